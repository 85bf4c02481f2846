"""The Lagrangian bound. Every proof of the search rests on this function or on an LP's duals."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from stairverify.bounds.subnetwork import Stage, Subnetwork
from stairverify.model.arrays import Array
from stairverify.search.sides import Sides

_VERTICES = 8  # at a time, which bounds the memory for activations with many bends

# From a stage's number and weights on its t and y: for each query, their most over its graphs.
Support = Callable[[int, Array, Array], Array]


def lagrangian_bounds(
    subnetwork: Subnetwork, queries: Sides, pulls: Array, support: Support | None = None
) -> Array:
    """For each query, an upper bound on sign * quantity that holds for any column of `pulls`.

    Each equation `t = W v + b` is relaxed with its pull as the multiplier. What is left splits
    into one maximum over the box and one over each neuron's graph, both taken at a vertex.
    `support` gives the second where each query has narrower limits of its own.
    """
    inputs = subnetwork.free.size
    on_t = -pulls
    on_t[:inputs] = 0
    on_t[queries.index, np.arange(len(queries))] += queries.sign
    on_v = np.zeros(pulls.shape)
    on_v[:inputs] = on_t[:inputs]
    bounds = np.zeros(len(queries))
    for k, stage in reversed(list(enumerate(subnetwork.all_stages))):
        pull, t, y = pulls[stage.writes], on_t[stage.writes], on_v[stage.writes]
        # The slack also pays for the rounding in this function: see `relative_error`.
        bounds += stage.bias @ pull + stage.slack @ (np.abs(pull) + np.abs(t))
        on_v[stage.reads] += stage.weights.T @ pull
        bounds += support(k, t, y) if support else _support(stage, t, y)
    lower, upper = (limit[:inputs] for limit in subnetwork.limits)
    x = on_v[:inputs]
    # Rounded outward, for a query about an input itself.
    radius = upper / 2 - lower / 2 + 4 * np.spacing(np.maximum(np.abs(lower), np.abs(upper)))
    bounds += (lower / 2 + upper / 2) @ x + radius @ np.abs(x)
    return np.where(np.isfinite(bounds), bounds, np.inf)


def _support(stage: Stage, on_t: Array, on_y: Array) -> Array:
    above, below = stage.envelope.above, stage.envelope.below
    vertices = np.stack([np.hstack([above.t, below.t]), np.hstack([above.y, -below.y])], axis=2)
    directions = np.stack([on_t, on_y], axis=1)
    blocks = np.split(vertices, range(_VERTICES, vertices.shape[1], _VERTICES), axis=1)
    return reduce(np.maximum, ((b @ directions).max(axis=1) for b in blocks)).sum(axis=0)
