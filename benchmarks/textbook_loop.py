"""`bigm-lp` against the textbook loop, and the share of separation in `cayley-lp`.

The textbook loop encodes every neuron and solves a fresh LP for each rival class. It gets the same
DeepPoly bounds and the same solver, so the verdicts must be equal.
"""

import time
from collections import Counter

import highspy
import numpy as np
from instances import instances, parser
from scipy import sparse

import stairverify as sv
from stairverify.mip.solvers import highs
from stairverify.mip.solvers.interface import Program, Rows
from stairverify.model.pieces import Pieces
from stairverify.search.deeppoly import bound_rows


def bounds_on_every_neuron(net, box, depth):
    layer = net.layers[depth]
    head = sv.Network([*net.layers[:depth], sv.Layer(layer.weights, layer.bias)])
    found = bound_rows(head, box, np.eye(layer.size)).objectives
    return found.lower, found.upper


def textbook_program(net, box):
    """Columns: x, then for each hidden layer its z and y. The last y come last."""
    hidden = net.layers[:-1]
    grid, sides, lower, upper = [], [], [box.lower], [box.upper]
    for depth, layer in enumerate(hidden):
        pieces = Pieces.between(layer.table, *bounds_on_every_neuron(net, box, depth))
        owner = np.nonzero(pieces.real)[0]
        places, weights = (owner, np.arange(owner.size)), sparse.csr_array(layer.weights)
        ones, left, right, level = (
            sparse.csr_array((values[pieces.real], places))
            for values in (1.0 * pieces.real, pieces.left, pieces.right, pieces.intercept)
        )
        zero = np.zeros(layer.size)
        for blocks, low, high in (
            ([None, ones, None], zero + 1, zero + 1),
            ([weights, -left, None], -layer.bias, zero + np.inf),
            ([weights, -right, None], zero - np.inf, -layer.bias),
            ([None, level, -sparse.eye_array(layer.size)], zero, zero),
        ):
            grid.append([None] * 2 * depth + blocks + [None] * 2 * (len(hidden) - depth - 1))
            sides.append((low, high))
        lower += [np.zeros(owner.size), pieces.intercept.min(axis=1)]
        upper += [np.ones(owner.size), pieces.intercept.max(axis=1)]
    rows = Rows(sparse.block_array(grid, format="csr"), *np.hstack(sides))
    lower, upper = np.concatenate(lower), np.concatenate(upper)
    return Program(rows, lower, upper, np.zeros(lower.size, dtype=bool))


def textbook_verifies(net, box, label):
    program, last, margins = textbook_program(net, box), net.layers[-1], []
    for rival in np.delete(np.arange(last.size), label):
        difference = last.weights[rival] - last.weights[label]
        objective = np.pad(difference, (program.lower.size - difference.size, 0))
        model = highs.linear_solver(program)
        model.set(presolve="choose", simplex_scale_strategy=2)  # the defaults
        point = model.solve(objective, highspy.kHighsInf).point
        margins.append(objective @ point + last.bias[rival] - last.bias[label])
    return max(margins) < 0


def main():
    seconds, count = Counter(), 0
    for name, question in instances(parser(__doc__, images=10).parse_args()):
        start = time.perf_counter()
        verified = textbook_verifies(*question)
        seconds["textbook"] += time.perf_counter() - start
        bigm, cayley = (sv.verify(*question, method) for method in ("bigm-lp", "cayley-lp"))
        if verified != (bigm.status == "robust"):
            raise SystemExit(f"the verdicts differ on {name}")
        seconds["bigm-lp"] += bigm.statistics.seconds
        seconds["cayley-lp"] += cayley.statistics.seconds
        seconds["separation"] += cayley.statistics.separation_seconds
        count += 1
    print(f"{count} instances, the same verdicts. Seconds an image:")
    print(", ".join(f"{name} {total / count:.4f}" for name, total in seconds.items()))
    print(f"bigm-lp is {seconds['textbook'] / seconds['bigm-lp']:.0f} times as fast")
    print(f"separation is {seconds['separation'] / seconds['cayley-lp']:.1%} of cayley-lp")


if __name__ == "__main__":
    main()
