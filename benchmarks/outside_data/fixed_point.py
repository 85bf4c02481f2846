"""Fixed-point networks on whole pixels, from the real weights that their authors published.

With b bits, weights have b - 1 bits after the point, and biases and activations b - 2. Pixels
have 8. A layer is `clip(floor(h @ weights + bias + 1/2))`, in units of the activations' last bit.
"""

import h5py
import numpy as np
import onnx
from onnx import helper, numpy_helper

import stairverify as sv
from outside_data.files import read_images, write, write_csv
from stairverify.files import atomic_write

# The test images of Henzinger, Lechner and Žikelić (AAAI 2021), at ε = 1, 2, 3 and 4.
IMAGES = {
    "mnist": [range(100), range(100, 200), range(200, 300), range(300, 400)],
    "fashion": [range(100), range(100, 200), range(200, 250), range(300, 350)],
}
# QVIP's answers (Zhang et al., ASE 2022). The other correctly classified images are robust.
UNSAFE = {
    "mnist": "104 115 151 158 233 257 266 282 290 300 303 320 324 352 359 376 386",
    "fashion": "4 28 42 73 117 135 136 151 166 219 227 248 311 312 313 315 320 337",
}
OPEN = ("fashion", 338)


def benchmark(folder):
    """The two 6-bit networks as ONNX, with their instances and answers."""
    rows = []
    for name, images in ("mnist", "mnist"), ("fashion", "sources/fashion"):
        layers = quantized_layers(folder / f"sources/{name}.h5", 6)
        write(folder / f"integer/{name}.onnx", as_onnx(layers).SerializeToString())
        pixels, labels = read_images(folder / images)
        predicted = _as_network(layers)(pixels[:400].astype(float)).argmax(axis=1)
        kept = [
            (image, epsilon)
            for epsilon, span in enumerate(IMAGES[name], start=1)
            for image in span
            if predicted[image] == labels[image]
        ]
        chosen = [image for image, _ in kept]
        with atomic_write(folder / f"integer/{name}.npz") as stream:
            np.savez_compressed(stream, x=pixels[chosen], y=labels[chosen])
        rows += [(name, row, *pair, _answer(name, pair[0])) for row, pair in enumerate(kept)]
    write_csv(folder / "integer/answers.csv", "network row test_image epsilon answer", rows)


def deeper_networks(folder):
    for source, bits in ("3x100", 4), ("3x100", 8), ("64-32", 8):
        layers = quantized_layers(folder / f"sources/{source}.h5", bits)
        network = _as_network(layers, rounds_scores=source == "64-32")
        network.save(folder / f"integer/{source}_{bits}bit.npz")


def _answer(name, image):
    if (name, image) == OPEN:
        return "open"
    return "unsafe" if str(image) in UNSAFE[name].split() else "robust"


def real_layers(path):
    """Each layer's weights, as (inputs, outputs), and its bias."""
    arrays = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: arrays.update({name: item}))
        kernels, biases = (
            [item[()] for name, item in arrays.items() if name.endswith(f"{kind}:0")]
            for kind in ("kernel", "bias")
        )
    return list(zip(kernels, biases, strict=True))


def quantized_layers(path, bits):
    """For each layer: its weights, their unit, the bias and the output's range."""
    real = real_layers(path)
    half, layers = 2 ** (bits - 1), []
    for at, (kernel, bias) in enumerate(real):
        unit = 1 / half if at else 2.0**-9
        levels = (-half, half - 1) if at == len(real) - 1 else (0, 2 * half - 1)
        layers.append(
            (_whole(kernel * half, half) * unit, unit, _whole(bias * half / 2, half), levels)
        )
    return layers


def _whole(values, half):
    """Halves round away from zero."""
    values = values.astype(float)
    return np.clip(np.sign(values) * np.floor(np.abs(values) + 0.5), -half, half - 1)


def _as_network(layers, rounds_scores=True):
    built = []
    for at, (weights, unit, bias, (low, high)) in enumerate(layers, start=1):
        # Sums are multiples of the unit, so none lies on a threshold.
        steps = sv.steps(np.arange(low, high) + 0.5 - unit / 2, np.arange(low, high + 1))
        built.append(
            sv.Layer(weights.T, bias, steps if at < len(layers) or rounds_scores else None)
        )
    return sv.Network(built)


def as_onnx(layers, score_unit=None):
    """With a unit, the scores are multiplied by it, and not rounded."""
    steps = []
    for weights, _, bias, levels in layers:
        steps += ("MatMul", [weights]), ("Add", [bias + 0.5]), ("Floor", []), ("Clip", levels)
    if score_unit:
        steps[-4:] = ("MatMul", [weights * score_unit]), ("Add", [bias * score_unit])
    return chain(steps)


def chain(steps):
    """A model of operators in a row, each with its constants."""
    nodes, constants, value = [], [], "x"
    for operator, arrays in steps:
        names = [f"c{len(constants) + at}" for at in range(len(arrays))]
        constants += map(numpy_helper.from_array, map(np.float32, arrays), names)
        nodes.append(helper.make_node(operator, [value, *names], [value := f"v{len(nodes)}"]))
    matrices = [constant.dims for constant in constants if len(constant.dims) == 2]
    x, y = (
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, size])
        for name, size in (("x", matrices[0][0]), (value, matrices[-1][1]))
    )
    graph = helper.make_graph(nodes, "dense", [x], [y], constants)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
