"""MLPerf Tiny's int8 models, each with an .npz of inputs `x` and labels `y` beside it.

`attack` sets `verify` beside a plain attack, at one level. `exact` times verdicts about LiteRT's
reference kernels, and our pass beside those kernels.
"""

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify.proof.integer_pass import IntegerPass

LEVELS = {"clip": (-128, 127), "step": 1}
REGIONS = {
    "nothing moves": {},
    "brightness 40": {"brightness": 40},
    "one feature by 12": {"features": 1, "epsilon": 12},
}


def plain_attack(net, x, label, steps=40, length=0.5):
    """PGD by the gradient's sign, with each staircase's slope over one step to either side."""
    widths = [
        np.array([np.median(np.diff(f.breakpoints)) for f in layer.table.functions])[
            layer.table.kind
        ]
        for layer in net.layers
    ]
    point, (low, high) = x, np.clip([x - 1, x + 1], *LEVELS["clip"])
    for _ in range(steps + 1):
        sums, outputs = net.trace(tried := np.rint(point))
        scores = net.runtime(tried)
        if np.delete(scores, label).max() >= scores[label]:
            return True
        gradients = [np.zeros(size) for size in net.sizes]
        rival = np.where(np.arange(net.output_size) == label, -np.inf, outputs[-1]).argmax()
        gradients[-1][[rival, label]] = 1, -1
        for at, layer in reversed(list(enumerate(net.layers))):
            slopes = layer.table(sums[at] + widths[at]) - layer.table(sums[at] - widths[at])
            pulled = layer.operator.T @ (gradients[at + 1] * slopes / (2 * widths[at]))
            ends = np.cumsum([net.sizes[source] for source in net.sources[at]])
            for source, part in zip(net.sources[at], np.split(pulled, ends[:-1]), strict=True):
                gradients[source] += part
        point = np.clip(point + 2 * length * np.sign(gradients[0]), low, high)
    return False


def attack(path, inputs, labels, _):
    net, tally, slowest = sv.load(path), Counter(), 0
    for x, label in zip(inputs, labels, strict=True):
        verdict = sv.verify(net, sv.region(x, 1, **LEVELS), label, time_limit=2)
        tally[f"plain {plain_attack(net, x.ravel(), label)}, ours {verdict.status}"] += 1
        slowest = max(slowest, verdict.statistics.seconds * (verdict.status == "unsafe"))
    print(f"{path.stem}: {dict(tally)}; the slowest counterexample took {slowest:.2f} s")


def exact(path, inputs, labels, regions):
    net = sv.load(path, runtime="litert-reference")
    for name in regions:
        asked = [sv.region(x, **LEVELS, **REGIONS[name]) for x in inputs]
        verdicts = [
            sv.verify(net, *each, time_limit=60) for each in zip(asked, labels, strict=True)
        ]
        seconds = [verdict.statistics.seconds for verdict in verdicts]
        tally = dict(Counter(verdict.status for verdict in verdicts))
        times = f"median {np.median(seconds):.3f} s, most {max(seconds):.3f} s"
        print(f"{path.stem}, {name}: {tally}; {times}")
        if asked[0].count > 1:
            print(f"  for each point: {beside_the_kernels(net, asked[0])}")


def beside_the_kernels(net, region):
    points = np.vstack(list(region.points(512)))[:16_000]
    compiled = IntegerPass(net, region.hull)
    start = time.process_time()
    compiled(points, compiled.memory())
    ours, start = (time.process_time() - start) / len(points), time.process_time()
    for x in points[:80]:
        net.runtime(x)
    theirs = (time.process_time() - start) / 80
    return f"{1000 * ours:.3f} ms, the kernels {1000 * theirs:.2f} ms, {theirs / ours:.1f} times"


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("part", choices=["attack", "exact"])
    arguments.add_argument("models", type=Path, nargs="+")
    arguments.add_argument("--regions", nargs="+", choices=REGIONS, default=REGIONS)
    options = arguments.parse_args()
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    for path in options.models:
        data = np.load(path.with_suffix(".npz"))
        part = attack if options.part == "attack" else exact
        part(path, data["x"].astype(float), data["y"], options.regions)
