"""Full-size instances that are only just unsafe, given to `auto` without its attack.

Bisection with the attack finds a counterexample near each image. The box that barely holds it must
never be proved, and nor must a lead that the best input of `maximize` reaches.
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
from hard_set import NETWORKS, TUNING, question
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify.model.violation import Violation
from stairverify.search.settings import Settings
from stairverify.verifiers import check

WITHOUT_ATTACK = Settings(attack=False), Settings(attack=False, most_bytes=0)
BISECTIONS, SHORT_LIMIT = 6, 0.3


def just_unsafe(net, box, label, clip, epsilon):
    """A box around the same image, with a counterexample on its edge."""
    low, high, found = 0, 4 * epsilon, None
    for _ in range(BISECTIONS):
        tried = sv.Box.around(box.nominal, (low + high) / 2, clip)
        verdict = sv.verify(net, tried, label, time_limit=SHORT_LIMIT, progress=False)
        if verdict.status == "unsafe":
            found, high = verdict.counterexample, np.abs(verdict.counterexample - box.nominal).max()
        else:
            low = (low + high) / 2
    if found is None:
        return None
    box = sv.Box.around(box.nominal, high, clip)
    return sv.Box(np.minimum(box.lower, found), np.maximum(box.upper, found))


def just_reached(net, box, label):
    """A violation that the best input found meets exactly. A small box makes that the maximum."""
    net, outputs = net.in_real_arithmetic, net(box.centre)
    lead = (
        np.eye(10)[np.where(np.arange(10) == label, -np.inf, outputs).argmax()] - np.eye(10)[label]
    )
    best = sv.maximize(net, box, lead, time_limit=3 * SHORT_LIMIT, progress=False)
    return net, box, [Violation([lead], [1e-9 - best.lower])]


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data", type=Path, help="the folder of outside data")
    arguments.add_argument("--images", type=int, default=4, help="the first so many")
    arguments.add_argument("--time-limit", type=float, default=2)
    options = arguments.parse_args()
    threadpool_limits(1)
    limits = {"time_limit": options.time_limit, "progress": False}
    print("| Network | Unsafe | Unknown | Proved |")
    for name, (_, clip, epsilon) in NETWORKS.items():
        counts = Counter()
        for image in TUNING[: options.images]:
            (net, box, label), settings = (
                question(options.data, name, image),
                WITHOUT_ATTACK[image % 2],
            )
            if edge := just_unsafe(net, box, label, clip, epsilon):
                counts[sv.verify(net, edge, label, settings, **limits).status] += 1
            small = sv.Box.around(box.nominal, epsilon / 8, clip)
            counts[check(*just_reached(net, small, label), settings=settings, **limits).status] += 1
        print(
            f"| {name} | {counts['unsafe']} | {counts['unknown']} | {counts['robust']} |",
            flush=True,
        )
        if counts["robust"]:
            raise SystemExit("a false proof")


if __name__ == "__main__":
    main()
