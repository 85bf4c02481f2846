"""The proved difference between two models, with twin cuts and as a plain join, in the same time.

    python benchmarks/twin_cuts.py DATA

Beside them is what the runtimes attain, and what free rounding does: an ascent in which each
quantizer may add any error of up to half a step. No relaxation that allows that can prove less.
See docs/performance.md.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from hard_set import mnist
from instances import load_search
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify.formats.models import read_model
from stairverify.formats.pairs import read_pair
from stairverify.model.violation import Violation
from stairverify.search.twins import gains
from stairverify.verifiers import check

STEPS = 40


def proved(pair, box, rows, twins, seconds):
    """A search for a difference that lies between what is attained and what can be proved."""
    limit = max(3 * np.abs(rows @ pair.network(box.nominal)).max(), 1e-4)
    violations = [Violation([row], [-limit]) for row in rows]
    verdict = check(pair.network, box, violations, time_limit=seconds, twins=twins, progress=False)
    return limit + verdict.upper, limit + verdict.lower


def with_free_rounding(network, x, errors, row):
    """The row's value, and its gradients in the input and in each layer's rounding errors."""
    values, slopes, halves = [x], [], []
    for layer, sources, error in zip(network.layers, network.sources, errors, strict=True):
        t, table = (
            layer.operator @ np.concatenate([values[s] for s in sources]) + layer.bias,
            layer.table,
        )
        piece = table.locate(t)
        start, end, gain = table.left[piece], table.right[piece], gains(table)
        is_step = np.isfinite(start + end) & (not table.slope.any())
        start, end = np.where(is_step, [start, end], t)
        halves.append(gain * (end - start) / 2)
        slopes.append(np.where(is_step, gain, table.slope[piece]))
        values.append(table(t) + gain * (t - (start + end) / 2) + halves[-1] * error)
    gradients = [*map(np.zeros_like, values[:-1]), row]
    for number in reversed(range(len(errors))):
        pulled = network.layers[number].operator.T @ (gradients[number + 1] * slopes[number])
        ends = np.cumsum([network.sizes[source] for source in network.sources[number]])
        for source, part in zip(network.sources[number], np.split(pulled, ends[:-1]), strict=True):
            gradients[source] = gradients[source] + part
    return row @ values[-1], gradients[0], map(np.multiply, gradients[1:], halves)


def floor(network, box, rows):
    best = 0.0
    for row in rows[:: len(rows) // 4]:
        x, errors = box.nominal, [np.zeros(layer.size) for layer in network.layers]
        for size in np.linspace(0.5, 0, STEPS):
            value, on_x, on_errors = with_free_rounding(network, x, errors, row)
            x, best = box.clip(x + size * (box.upper - box.lower) * np.sign(on_x)), max(best, value)
            errors = [
                (e + size * np.sign(g)).clip(-1, 1) for e, g in zip(errors, on_errors, strict=True)
            ]
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the outside data")
    parser.add_argument("--levels", type=float, default=4, help="ε, in grey levels")
    parser.add_argument("--images", type=int, nargs="+", default=[100, 101, 102])
    parser.add_argument("--seconds", type=float, default=2)
    options = parser.parse_args()
    threadpool_limits(1)
    load_search()
    warnings.simplefilter("ignore")
    pixels, rows = mnist(options.data)[0], np.kron([[1, -1], [-1, 1]], np.eye(10))
    print("| Float model | Against | Plain join | Twin cuts | Free rounding | Attained |")
    print("|---|---|---:|---:|---:|---:|")
    for name in "strided", "lenet", "residual":
        first = read_model(options.data / f"int8/{name}_float.onnx").checked()
        for other in "float.onnx", "int8.onnx", "int8.tflite":
            path = options.data / f"int8/{name}_{other}"
            pair = read_pair(first, lambda given, path=path: read_model(path, given).checked())
            figures = []
            for image in options.images:
                box = sv.Box.around(pixels[image] / 255, options.levels / 255, (0, 1))
                (plain, a), (tied, b) = (
                    proved(pair, box, rows, t, options.seconds) for t in ({}, pair.twins)
                )
                figures.append([plain, tied, floor(pair.network, box, rows), max(a, b)])
            cells = (f"{figure:.2g}" for figure in np.mean(figures, axis=0).round(6))
            print(f"| `{name}` | `{other}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
