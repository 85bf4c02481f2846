"""Slow, plain answers that share no code with the package's algorithms."""

import itertools

import highspy
import numpy as np
from scipy import sparse

import stairverify as sv


def solve_lp(objective, matrix, row_lower, row_upper, lower, upper):
    """The maximum and its point, or (-inf, None) if there is no solution."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
    highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
    size, rows = len(objective), sparse.csr_array(np.reshape(matrix, (-1, len(objective))))
    highs.addVars(size, np.array(lower, float), np.array(upper, float))
    highs.changeColsCost(size, np.arange(size), -np.array(objective, float))
    sides = np.array(row_lower, float), np.array(row_upper, float)
    highs.addRows(rows.shape[0], *sides, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    highs.run()
    if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        return -np.inf, None
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return -highs.getObjectiveValue(), np.array(highs.getSolution().col_value)


def edges(act):
    return np.concatenate([[-np.inf], act.breakpoints, [np.inf]])


def disjunctive_range(w, b, act, box, x, z):
    """The least and greatest y over the hull at (x, z), or None if no y is in it."""
    n, k, h = box.size, act.pieces, edges(act)
    used = z > 0
    matrix = np.vstack([np.kron(np.ones(k), np.eye(n)), np.kron(np.eye(k), w)[used]])
    low = np.concatenate([x, z[used] * (h[:-1][used] - b)])
    high = np.concatenate([x, z[used] * (h[1:][used] - b)])
    rest = matrix, low, high, np.kron(z, box.lower), np.kron(z, box.upper)
    slopes = np.kron(act.slopes, w)
    most, point = solve_lp(slopes, *rest)
    if point is None:
        return None
    constant = z @ (act.slopes * b + act.intercepts)
    return constant - solve_lp(-slopes, *rest)[0], constant + most


def cayley_vertices(w, b, act, box):
    """Rows (x, y, z): the box's corners, and where its edges cross a breakpoint."""
    h, found = edges(act), []

    def add(x, piece, t):
        y = act.slopes[piece] * t + act.intercepts[piece]
        found.append(np.concatenate([x, [y], np.eye(act.pieces)[piece]]))

    for corner in map(np.array, itertools.product(*zip(box.lower, box.upper, strict=True))):
        t = w @ corner + b
        for piece in np.flatnonzero((h[:-1] <= t) & (t <= h[1:])):
            add(corner, piece, t)
        for j, (left, point) in itertools.product(np.flatnonzero(w), enumerate(act.breakpoints)):
            x = corner.copy()
            x[j] += (point - t) / w[j]
            if box.lower[j] < x[j] < box.upper[j]:
                add(x, left, point)
                add(x, left + 1, point)
    return np.array(found)


def linear_regions(net, box):
    """Each reachable choice of pieces, as its constraints on x and the affine output there."""
    neurons = [(k, j) for k, layer in enumerate(net.layers) for j in range(layer.size)]
    weights = [sparse.csr_array(layer.weights).toarray() for layer in net.layers]
    n = box.size

    def extend(done, forms, rows, low, high):
        if done == len(neurons):
            yield np.array(forms[-1]), (rows, low, high, box.lower, box.upper)
            return
        k, j = neurons[done]
        layer = net.layers[k]
        t = weights[k][j] @ np.vstack([forms[source] for source in layer.inputs or (k,)])
        t[n] += layer.bias[j]
        act = layer.activation[j] if isinstance(layer.activation, tuple) else layer.activation
        act = act or sv.PiecewiseLinear([], [1], [0])
        h = edges(act) - t[n]
        least = most = 0.0
        if act.pieces > 1 and t[:n].any():
            most = solve_lp(t[:n], rows, low, high, box.lower, box.upper)[0]
            least = -solve_lp(-t[:n], rows, low, high, box.lower, box.upper)[0]
        for piece in np.flatnonzero((h[:-1] <= most) & (least < h[1:])):
            y = act.slopes[piece] * t
            y[n] += act.intercepts[piece]
            grown = [*forms[: k + 1], [*forms[k + 1], y], *forms[k + 2 :]]
            binds = h[piece] > least or h[piece + 1] < most
            extra = ([t[:n]], [h[piece]], [h[piece + 1]]) if binds else ([], [], [])
            yield from extend(done + 1, grown, rows + extra[0], low + extra[1], high + extra[2])

    return list(extend(0, [np.eye(n, n + 1)] + [[] for _ in net.layers], [], [], []))


def true_maximum(net, box, objectives):
    """The supremum over the box of the largest of `objectives @ net(x)`, by enumeration."""
    return max(
        solve_lp(form[:-1], *constraints)[0] + form[-1]
        for output, constraints in linear_regions(net, box)
        for form in np.atleast_2d(objectives) @ output
    )


def true_radius(net, x, label, largest):
    """The distance from x to the nearest misclassified input, or inf if it is beyond `largest`."""
    n, radius = len(x), np.inf
    distance = np.block([[np.eye(n), -np.ones((n, 1))], [-np.eye(n), -np.ones((n, 1))]])
    for output, (rows, low, high, lower, upper) in linear_regions(net, sv.Box.around(x, largest)):
        for form in np.delete(output, label, axis=0) - output[label]:
            matrix = np.vstack([np.pad([*rows, form[:-1]], ((0, 0), (0, 1))), distance])
            sides = [*low, -form[-1], *[-np.inf] * 2 * n], [*high, np.inf, *x, *-x]
            bounds = [*lower, 0], [*upper, largest]
            radius = min(radius, -solve_lp(-np.eye(n + 1)[n], matrix, *sides, *bounds)[0])
    return radius


def rivals(net, label):
    identity = np.eye(net.output_size)
    return np.delete(identity, label, axis=0) - identity[label]


def is_counterexample(net, box, label, x):
    inside = (box.lower <= x).all() and (x <= box.upper).all()
    return inside and (rivals(net, label) @ net(x)).max() >= 0
