"""The time of separation against the number of inputs n and of pieces k, and against an LP."""

import argparse
import time
import timeit
from pathlib import Path

import highspy
import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify.mip.separation.layer import separate_layer
from stairverify.mip.solvers import highs
from stairverify.mip.solvers.interface import Program, Rows
from stairverify.model.pieces import Pieces

INPUTS = (100, 1_000, 10_000, 100_000)
PIECES = (2, 8, 32, 256)
NEURONS = 64
KINDS = ("steps", "general")


def layer_case(n, k, kind):
    """A layer whose neurons reach all k pieces, at a point that every neuron has to cut off."""
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(NEURONS, n))
    weights /= np.abs(weights).sum(axis=1, keepdims=True)
    slopes = rng.normal(size=k) * (kind == "general")
    act = sv.PiecewiseLinear(np.linspace(-1, 1, k + 1)[1:-1], slopes, np.linspace(-1, 1, k))
    layer = sv.Layer(weights, np.zeros(NEURONS), act)
    pieces = Pieces.between(layer.table, -np.ones(NEURONS), np.ones(NEURONS))
    # Like an LP's solution: x is near a corner, and z mixes pieces that it cannot.
    x = np.sign(rng.normal(size=n)) * (1 - rng.random(n) / 4)
    z = np.full((NEURONS, k), 1 / k)
    return layer, pieces, (x, np.full(NEURONS, 1.0), z)


def best_of_several(run):
    repeats = int(np.clip(0.2 / timeit.timeit(run, number=1), 3, 50))
    return min(timeit.repeat(run, number=1, repeat=repeats))


def seconds_for_each_neuron(n, k, kind):
    layer, pieces, point = layer_case(n, k, kind)
    arguments = layer.weights, layer.bias, -np.ones(n), np.ones(n), pieces, point, 1e-9
    return best_of_several(lambda: sum(1 for _ in separate_layer(*arguments))) / NEURONS


def lp_seconds(w, pieces, x, z):
    """The paper's LP (7): the dual of splitting x into one part for each piece.

    Its variables are alpha (free), then beta, gamma and two thetas (not negative) for each piece.
    They are capped at 1, since for a point outside the hull the LP is unbounded.
    """
    n, k = x.size, z.size
    each, rows = sparse.eye_array(n * k), sparse.kron(sparse.eye_array(k), w[:, None])
    shared = sparse.kron(np.ones((k, 1)), sparse.eye_array(n))
    matrix = sparse.hstack([shared, each, -each, rows, -rows], format="csr")
    target = np.kron(pieces.slope[0], w)
    cost = np.concatenate([x, *[np.repeat(z, n)] * 2, z * pieces.right[0], -z * pieces.left[0]])
    lower = np.append(-np.ones(n), np.zeros(cost.size - n))
    program = Program(Rows(matrix, target, target), lower, np.ones(cost.size), lower > 0)
    fastest = np.inf
    for solver in "simplex", "ipm":
        model = highs.linear_solver(program)
        model.set(presolve="choose", simplex_scale_strategy=2, solver=solver)
        start = time.perf_counter()
        assert model.solve(-cost, highspy.kHighsInf).optimal
        fastest = min(fastest, time.perf_counter() - start)
    return fastest


def plot(times, path):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    titles = "Piecewise constant", "A different slope on every piece"
    for axes, kind, title in zip(figure.subplots(1, 2, sharey=True), KINDS, titles, strict=True):
        for k in PIECES:
            axes.loglog(INPUTS, [1e6 * times[kind, n, k] for n in INPUTS], "o-", label=f"k = {k}")
        axes.set(title=title, xlabel="inputs n")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("microseconds a neuron")
    figure.axes[0].legend()
    figure.savefig(path, dpi=110)


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--plot", type=Path)
    options = arguments.parse_args()
    threadpool_limits(1)

    times = {}
    for kind in KINDS:
        for k in PIECES:
            row = np.array([seconds_for_each_neuron(n, k, kind) for n in INPUTS])
            times |= {(kind, n, k): seconds for n, seconds in zip(INPUTS, row, strict=True)}
            growth = (row[1:] / row[:-1]).max()
            print(
                f"{kind}, k = {k}: {np.round(1e6 * row, 1)} µs; ten times n: {growth:.1f} at most"
            )
    if options.plot:
        plot(times, options.plot)

    layer, pieces, (x, y, z) = layer_case(784, 32, "steps")
    box, w = sv.Box.around(np.zeros(784), 1), layer.weights[0]
    together = seconds_for_each_neuron(784, 32, "steps")
    alone = best_of_several(lambda: sv.separate(w, 0, layer.activation, box, x, y[0], z[0]))
    lp = lp_seconds(w, pieces, x, z[0])
    print(f"n = 784, k = 32: LP (7) takes {lp:.2f} s")
    for name, seconds in ("in a layer", together), ("sv.separate", alone):
        print(f"{name}: {1e6 * seconds:.0f} µs a neuron, {lp / seconds:,.0f} times as fast")


if __name__ == "__main__":
    main()
