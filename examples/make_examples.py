"""Write the files in this folder: drawn shapes, and a 2-bit network that tells them apart."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from PIL import Image

FOLDER = Path(__file__).parent
SIDE = 12
CLASSES = ("ring", "cross", "square", "triangle")
WIDTHS = (SIDE * SIDE, 32, 16, len(CLASSES))
STEP = 1 / 3  # four levels on [0, 1]


def draw(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    labels = np.arange(count) % len(CLASSES)
    centres = (SIDE - 1) / 2 + rng.uniform(-1, 1, (2, count, 1, 1))
    y, x = np.mgrid[:SIDE, :SIDE][:, None] - centres
    size = rng.uniform(3, 4.5, (count, 1, 1))
    distances = np.stack(
        [
            np.hypot(x, y) - size,
            np.maximum(np.minimum(abs(x), abs(y)), np.maximum(abs(x), abs(y)) - size),
            np.maximum(abs(x), abs(y)) - size,
            np.maximum(0.87 * abs(x) - y / 2, y) - 0.6 * size,
        ]
    )[labels, np.arange(count)]
    return np.rint(255 * np.clip(1.3 - abs(distances), 0, 1)).astype(np.uint8), labels


def train(rng: np.random.Generator, steps: int = 4000) -> list[tuple[np.ndarray, np.ndarray]]:
    """Gradient descent on fresh noisy drawings, straight through the rounding."""
    layers = [(rng.normal(0, n**-0.5, (n, m)), np.full(m, 0.5)) for n, m in pairwise(WIDTHS)]
    for _ in range(steps):
        images, labels = draw(rng, 64)
        values = [np.clip(images.reshape(64, -1) / 255 + rng.normal(0, 0.2, (64, SIDE**2)), 0, 1)]
        sums = []
        for weights, bias in layers:
            sums.append(values[-1] @ weights + bias)
            values.append(np.rint(np.clip(sums[-1], 0, 1) / STEP) * STEP)
        odds = np.exp(sums[-1] - sums[-1].max(axis=1, keepdims=True))
        slope = (odds / odds.sum(axis=1, keepdims=True) - np.eye(len(CLASSES))[labels]) / 64
        for at, (weights, bias) in reversed(list(enumerate(layers))):
            before = slope @ weights.T * (abs(sums[at - 1] - 0.5) < 0.5) if at else slope
            weights -= 0.05 * values[at].T @ slope
            bias -= 0.05 * slope.sum(axis=0)
            slope = before
    return layers


def export(layers: list[tuple[np.ndarray, np.ndarray]]) -> onnx.ModelProto:
    constants = {"zero": 0, "one": 1, "step": STEP}
    nodes = [helper.make_node("Flatten", ["image"], ["values0"])]
    for at, (weights, bias) in enumerate(layers):
        constants |= {f"weights{at}": weights, f"bias{at}": bias}
        sums = "logits" if at == len(layers) - 1 else f"sums{at}"
        nodes.append(helper.make_node("Gemm", [f"values{at}", f"weights{at}", f"bias{at}"], [sums]))
        if sums != "logits":
            nodes += [
                helper.make_node("Clip", [sums, "zero", "one"], [f"clipped{at}"]),
                helper.make_node("QuantizeLinear", [f"clipped{at}", "step"], [f"levels{at}"]),
                helper.make_node("DequantizeLinear", [f"levels{at}", "step"], [f"values{at + 1}"]),
            ]
    graph = helper.make_graph(
        nodes,
        "shapes",
        [helper.make_tensor_value_info("image", TensorProto.FLOAT, ["batch", 1, SIDE, SIDE])],
        [helper.make_tensor_value_info("logits", TensorProto.FLOAT, ["batch", len(CLASSES)])],
        [numpy_helper.from_array(np.asarray(v, np.float32), name) for name, v in constants.items()],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=7)


def robustness_property(x: np.ndarray, label: int, epsilon: float) -> str:
    lines = [f"; Can a change of at most {epsilon} to ring.png make another class win?"]
    lines += [f"(declare-const X_{at} Real)" for at in range(x.size)]
    lines += [f"(declare-const Y_{at} Real)" for at in range(len(CLASSES))]
    for at, value in enumerate(x.ravel()):
        low, high = np.clip([value - epsilon, value + epsilon], 0, 1)
        lines.append(f"(assert (<= {low:.6f} X_{at} {high:.6f}))")
    rivals = " ".join(f"(>= Y_{at} Y_{label})" for at in range(len(CLASSES)) if at != label)
    return "\n".join([*lines, f"(assert (or {rivals}))", ""])


def main() -> None:
    rng = np.random.default_rng(0)
    onnx.save(export(train(rng)), FOLDER / "shapes.onnx")
    images, labels = draw(rng, 40)
    np.savez_compressed(FOLDER / "shapes.npz", x=images, y=labels)
    Image.fromarray(images[0]).save(FOLDER / "ring.png")
    (FOLDER / "ring.vnnlib").write_text(robustness_property(images[0] / 255, 0, 0.02))


if __name__ == "__main__":
    main()
