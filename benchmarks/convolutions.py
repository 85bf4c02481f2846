"""Loading, bounding and searching large convolutional networks: CPU time and peak memory.

Each measurement has a process of its own. The networks have random weights, and are quantized to
int8 by onnxruntime with a scale for each channel. Further model files can be named.
"""

import argparse
import logging
import multiprocessing
import resource
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from instances import load_search, search_root
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify.model.violation import Violation
from stairverify.proof.ledger import Ledger
from stairverify.search.deeppoly import deeppoly

# (convolutions, channels, side); the second of each pair has ten times the neurons.
LARGE = 13, 64, 32
PAIRS = {
    "area, small": ((3, 8, 12), (3, 8, 38)),
    "area": ((4, 16, 32), (4, 16, 101)),
    "depth, small": ((3, 8, 12), (30, 8, 12)),
    "depth": ((4, 16, 16), (40, 16, 16)),
}


def write_model(folder, convolutions, channels, side):
    import onnx
    from onnx import helper, numpy_helper
    from onnxruntime import quantization

    rng, nodes, constants = np.random.default_rng(0), [], []

    def node(kind, *weights, **attributes):
        names = [f"w{len(constants) + at}" for at in range(len(weights))]
        constants.extend(map(numpy_helper.from_array, map(np.float32, weights), names))
        inputs = [f"x{len(nodes)}", *names]
        nodes.append(helper.make_node(kind, inputs, [f"x{len(nodes) + 1}"], **attributes))

    for depth in [3] + [channels] * (convolutions - 1):
        kernel = rng.normal(size=(channels, depth, 3, 3)) * np.sqrt(2 / (9 * depth))
        node("Conv", kernel, rng.normal(size=channels) / 10, pads=[1] * 4)
        node("Relu")
    node("GlobalAveragePool")
    node("Flatten")
    node("Gemm", rng.normal(size=(channels, 10)), rng.normal(size=10))
    shapes = {"x0": [1, 3, side, side], f"x{len(nodes)}": [1, 10]}
    ends = [
        [helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, s)] for n, s in shapes.items()
    ]
    graph = helper.make_graph(nodes, "deep", *ends, constants)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 19)], ir_version=10)
    feeds = iter([{"x0": rng.random(shapes["x0"], np.float32)} for _ in range(2)])

    class Reader(quantization.CalibrationDataReader):
        def get_next(self):
            return next(feeds, None)

    path = Path(folder) / f"{convolutions}x{channels}x{side}.onnx"
    onnx.save(model, path)
    logging.disable(logging.WARNING)  # advice on preprocessing
    quantization.quantize_static(path, path, Reader(), per_channel=True)
    return path


def timed(run):
    start = time.process_time()
    return run(), time.process_time() - start


def question(network, level):
    """One grey level around a random image, and the differences to its class."""
    low, high = (-128, 127) if network.input_type.kind == "i" else (0, 255 * level)
    x = low + (high - low) / 255 * np.random.default_rng(0).integers(256, size=network.input_size)
    return sv.Box.around(x, (high - low) / 255, (low, high)), int(network(x).argmax())


def bounding_pass(path, level):
    network = sv.load(path)
    box, label = question(network, level)
    rows = np.eye(network.output_size) - np.eye(network.output_size)[label]
    violations = [Violation([row], [0]) for row in np.delete(rows, label, axis=0)]
    tracemalloc.start()  # which slows a pass down, so a second one is timed
    deeppoly(Ledger(network, box, violations))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    ledger = Ledger(network, box, violations)
    (problem, cut_short), seconds = timed(lambda: deeppoly(ledger))
    return sum(network.sizes[1:]), seconds, peak / 1e6, *node_pass(ledger, problem), cut_short


def node_pass(ledger, problem):
    """The search's bound on one node: the least of a few times, and the peak memory."""
    relax, hints, bounder = search_root(ledger, problem)

    def bound():
        with np.errstate(all="ignore"):
            bounder.leads(relax(), hints.writable(), 3)

    seconds = min(timed(bound)[1] for _ in range(4))
    tracemalloc.start()
    bound()
    return seconds, tracemalloc.get_traced_memory()[1] / 1e6


def load_and_search(path, level, time_limit):
    network, loading = timed(lambda: sv.load(path))
    load_search()
    verdict = sv.verify(network, *question(network, level), time_limit=time_limit)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    return sum(network.sizes[1:]), loading, verdict.status, verdict.statistics.seconds, peak


def _on_one_core(function, *arguments):
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        return function(*arguments)


def apart(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_on_one_core, (function, *arguments))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", type=Path)
    parser.add_argument("--level", type=float, default=1.0, help="a grey level in their inputs")
    parser.add_argument("--time-limit", type=float, default=20.0)
    parser.add_argument("--only", choices=("search", "growth"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if options.only != "growth":
            print("| Network | Neurons | Load, s | Verdict | After, s | Peak, MB |")
            cases = [(apart(write_model, folder, *LARGE), 1 / 255)]
            for path, level in cases + [(path, options.level) for path in options.models]:
                row = apart(load_and_search, path, level, options.time_limit)
                print("| {} | {:,} | {:.1f} | {} | {:.1f} | {:.0f} |".format(path.name, *row))
        if options.only != "search":
            print("| Growth in | Neurons | DeepPoly, s | MB | A node, s | MB | Cut short |")
            for name, sizes in PAIRS.items():
                paths = [apart(write_model, folder, *size) for size in sizes]
                small, large = (apart(bounding_pass, path, 1 / 255) for path in paths)
                for row in small, large:
                    print(
                        "| {} | {:,} | {:.2f} | {:.0f} | {:.3f} | {:.0f} | {:,} |".format(
                            name, *row
                        )
                    )
                ratios = np.divide(large[:5], small[:5])
                print("| ratio |", " | ".join(f"{ratio:.1f}" for ratio in ratios), "| |")


if __name__ == "__main__":
    main()
