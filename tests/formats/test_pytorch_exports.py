"""Small trained models, as PyTorch and Brevitas export them, against their own forward pass."""

import numpy as np
import pytest
from formats.onnx_models import assert_within_allowance, striped_images

import stairverify as sv
from stairverify.formats.models import read_model

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
INPUTS = striped_images(40, seed=1)[0]


@pytest.fixture
def torch():
    torch = pytest.importorskip("torch", reason="needs envs/exporters.txt")
    torch.manual_seed(0)
    torch.set_num_threads(1)
    return torch


def as_tensor(torch, inputs):
    return torch.tensor(inputs.reshape(-1, 1, 6, 6), dtype=torch.float32)


def trained(torch, *layers):
    model, (inputs, labels) = torch.nn.Sequential(*layers), striped_images(128, seed=0)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(60):
        optimizer.zero_grad()
        logits = model(as_tensor(torch, inputs))
        torch.nn.functional.cross_entropy(logits, torch.tensor(labels)).backward()
        optimizer.step()
    return model.eval()


def cnn(nn):
    first = nn.Conv2d(1, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU(), nn.MaxPool2d(2)
    return *first, nn.Conv2d(4, 4, 2), nn.ReLU(), nn.Flatten(), nn.Linear(16, 3)


def assert_agrees(torch, model, path, tolerance, share=1.0):
    """On all inputs but a few, where quantized values tie."""
    imported = read_model(path).checked(INPUTS)
    assert_within_allowance(imported, INPUTS[:8])
    with torch.no_grad():
        expected = model(as_tensor(torch, INPUTS)).numpy()
    assert len(set(expected.argmax(axis=1))) == 3
    assert (np.abs(imported.network(INPUTS) - expected).max(axis=1) <= tolerance).mean() >= share
    box = sv.Box.around(INPUTS[0], 1e-4)
    assert sv.verify(imported.network, box, int(expected[0].argmax())).status == "robust"
    return imported


@pytest.mark.parametrize("dynamo", [False, True])
def test_a_float_model_with_a_fixed_batch(torch, dynamo, tmp_path):
    nn = torch.nn
    resized = nn.ConvTranspose2d(1, 1, 2, 2), nn.Upsample(size=6, mode="bilinear")
    model, example = trained(torch, *resized, *cnn(nn)), as_tensor(torch, INPUTS[:4])
    torch.onnx.export(model, (example,), tmp_path / "model.onnx", dynamo=dynamo)
    imported = assert_agrees(torch, model, tmp_path / "model.onnx", 1e-4)
    assert (imported.batch, imported.runtime) == (4, "onnxruntime")


def assigned(torch, x):
    y = x.clone()
    y[:, [0, 2]] = x[:, [1, 3]]
    y[..., 1:3] += 1
    y[:, :, 0, 0] = 0
    return y


def numbers(torch, *shape):
    return torch.arange(np.prod(shape)).reshape(shape) * 7 % 4


OPERATIONS = {
    "assignment": assigned,
    "einsum": lambda t, x: t.einsum("bchw,ck->bkh", x, numbers(t, 4, 5) - 1.5),
    "shuffle": lambda t, x: t.pixel_unshuffle(t.pixel_shuffle(x, 2).roll(1, 2), 2),
    "mask": lambda t, x: x.masked_fill(numbers(t, 4, 4) > 1, 0.5).tril().cumsum(1),
    "scatter": lambda t, x: x.scatter_add(3, numbers(t, 1, 4, 4, 2), x[..., :2]),
    "gather": lambda t, x: x.gather(2, numbers(t, 1, 4, 3, 4)).norm(1, dim=1),
    "fold": lambda t, x: t.nn.functional.fold(t.nn.functional.unfold(x, 2), 4, 2),
    "cases": lambda t, x: t.where(x > 0.5, x, 0.1 * x) + x * (x < 0),
    "shrink": lambda t, x: t.nn.functional.softshrink(x) + t.nn.functional.hardshrink(x),
    "fake quantization": lambda t, x: t.fake_quantize_per_tensor_affine(x, 0.13, 3, 0, 127),
}


@pytest.mark.parametrize("dynamo", [False, True])
@pytest.mark.parametrize("name", [*OPERATIONS, "relu", "tanh"])
def test_operations_beyond_layers(torch, name, dynamo, tmp_path):
    class Model(torch.nn.Module):
        def forward(self, x):
            return OPERATIONS[name](torch, x) if name in OPERATIONS else self.rnn(x[0])[0]

    model, inputs = Model(), torch.randn(5, 1, 4, 4, 4)
    if name not in OPERATIONS:
        model.rnn = torch.nn.RNN(4, 3, 2, name, batch_first=True, bidirectional=True)
    torch.onnx.export(model.eval(), (inputs[0],), tmp_path / "model.onnx", dynamo=dynamo)
    imported = read_model(tmp_path / "model.onnx").checked()
    assert imported.runtime == "onnxruntime"
    for x in inputs:
        expected = model(x).detach().numpy().ravel()
        np.testing.assert_allclose(imported.network(x.numpy().ravel()), expected, atol=1e-4)


def test_eager_post_training_quantization(torch, tmp_path):
    quantization = torch.ao.quantization
    model = trained(torch, quantization.QuantStub(), *cnn(torch.nn), quantization.DeQuantStub())
    model = quantization.fuse_modules(model, [["1", "2", "3"], ["5", "6"]])
    model.qconfig = quantization.get_default_qconfig("x86")
    quantization.prepare(model, inplace=True)(as_tensor(torch, INPUTS))
    model, example = quantization.convert(model), as_tensor(torch, INPUTS[:1])
    torch.onnx.export(model, (example,), tmp_path / "model.onnx", dynamo=False)
    assert assert_agrees(torch, model, tmp_path / "model.onnx", 1e-4, 0.8).runtime == "onnxruntime"


@pytest.mark.parametrize("exporter", ["export_qonnx", "export_onnx_qcdq"])
def test_brevitas(torch, exporter, tmp_path):
    layers = pytest.importorskip("brevitas.nn", reason="needs envs/exporters.txt")
    model = trained(
        torch,
        layers.QuantIdentity(bit_width=6),
        layers.QuantConv2d(1, 4, 3, weight_bit_width=4),
        torch.nn.BatchNorm2d(4),
        layers.QuantReLU(bit_width=3),
        torch.nn.MaxPool2d(2),
        torch.nn.Flatten(),
        layers.QuantLinear(16, 3, weight_bit_width=4),
    )
    export = getattr(pytest.importorskip("brevitas.export"), exporter)
    path = tmp_path / "model.onnx"
    export(model, as_tensor(torch, INPUTS[:1]), export_path=str(path), dynamo=False)
    assert_agrees(torch, model, path, 1e-4, 0.9)


@pytest.mark.parametrize("dynamo", [False, True])
def test_a_picture_beside_a_count(torch, dynamo, tmp_path):
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.convolution, self.last = torch.nn.Conv2d(1, 2, 3), torch.nn.Linear(34, 3)

        def forward(self, picture, count):
            features = self.convolution(picture).relu().flatten(1)
            return self.last(torch.cat([count.float() / 4, features], 1))

    model, counts = Model().eval(), np.random.default_rng(0).integers(9, size=(len(INPUTS), 2))
    given, path = (as_tensor(torch, INPUTS), torch.tensor(counts)), tmp_path / "model.onnx"
    example = tuple(each[:1] for each in given)
    torch.onnx.export(model, example, path, input_names=["picture", "count"], dynamo=dynamo)
    net = sv.load(path)
    assert [(e.name, e.dtype) for e in net.inputs] == [("picture", "float32"), ("count", "int64")]
    np.testing.assert_allclose(net(np.hstack([INPUTS, counts])), model(*given).detach(), atol=1e-5)
