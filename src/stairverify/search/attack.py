"""An attack for step functions: exact forward passes, and slopes averaged over a window.

The window shrinks with the step. Early on it sees the staircase's trend; at the end only the
jumps within reach, so the last steps carry many neurons just over a threshold each.
"""

import numpy as np

from stairverify.bounds.subnetwork import Subnetwork
from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.search.ascent import P

_STEPS = 40
_BATCH_ENTRIES, _LARGEST_BATCH = 2**17, 24


class Attack:
    """Maximizes the least of a subnetwork's objectives. It remembers its best inputs."""

    def __init__(self, subnetwork: Subnetwork, rng: np.random.Generator) -> None:
        self.subnetwork, self.rng = subnetwork, rng
        self.inputs = subnetwork.free.size
        self.lower, self.upper = (limit[: self.inputs] for limit in subnetwork.limits)
        self.batch = int(np.clip(_BATCH_ENTRIES // subnetwork.size, 3, _LARGEST_BATCH))
        self.elite = np.tile(self.lower / 2 + self.upper / 2, (self.batch // 3, 1))
        self.elite_margins = np.full(len(self.elite), -np.inf)

    def run(self, hint: Array, enough: float, deadline: Deadline) -> Array:
        """The best inputs so far, after climbing from them, from `hint` and from random points."""
        rng, width, kept = self.rng, self.upper - self.lower, len(self.elite)
        x = self.lower + width * rng.random((self.batch, self.inputs))
        x[:kept], x[kept : 2 * kept] = self.elite, hint
        # Each climb has its own first step, as a share of the box, and window, of the bounds.
        step = np.exp(rng.uniform(np.log(P.get("a0", 0.03)), np.log(0.5), (self.batch, 1)))
        step[2 * kept :] = 0.5
        window = np.exp(
            rng.uniform(np.log(P.get("w0", 0.03)), np.log(P.get("w1", 0.3)), (self.batch, 1))
        )
        best, best_margins = x.copy(), np.full(self.batch, -np.inf)
        momentum = np.zeros(x.shape)
        steps = P.get("as", _STEPS)
        for done in range(steps):
            left = 1 - done / steps
            margins, gradient = self._evaluate(x, window * (P.get("wl", 0.3) + left))
            better = margins > best_margins
            best[better], best_margins[better] = x[better], margins[better]
            if best_margins.max() >= enough or deadline.passed:
                break
            gradient *= width
            gradient /= np.abs(gradient).mean(axis=1, keepdims=True) + 1e-300
            momentum = P.get("mo", 0.5) * momentum + (1 - P.get("mo", 0.5)) * np.nan_to_num(
                gradient
            )
            x = (x + step * left**2 * P.get("am", 2) * width * momentum).clip(
                self.lower, self.upper
            )
        pool, margins = np.vstack([best, self.elite]), np.append(best_margins, self.elite_margins)
        # Equal margins mean the same levels, and variety is worth more than a copy.
        ranked = np.unique(-margins, return_index=True)[1]
        chosen = np.resize(ranked, kept)
        self.elite, self.elite_margins = pool[chosen], margins[chosen]
        return self.subnetwork.full_input(self.elite)

    def _evaluate(self, x: Array, window: Array) -> tuple[Array, Array]:
        subnetwork = self.subnetwork
        v = np.empty((len(x), subnetwork.size))
        v[:, : self.inputs] = x
        slopes = []
        for stage in subnetwork.stages:
            t = (stage.weights @ v[:, stage.reads].T).T + stage.bias
            reach = window * (stage.upper - stage.lower) + 1e-300
            v[:, stage.writes], ahead, behind = stage.table(np.stack([t, t + reach, t - reach]))
            slopes.append((ahead - behind) / (2 * reach))
        last = subnetwork.objectives
        values = (last.weights @ v[:, last.reads].T).T + last.bias
        gradient = np.zeros(v.shape)
        gradient[:, last.reads] = last.weights[values.argmin(axis=1)]
        for stage, slope in zip(reversed(subnetwork.stages), reversed(slopes), strict=True):
            gradient[:, stage.reads] += (gradient[:, stage.writes] * slope) @ stage.weights
        return values.min(axis=1), gradient[:, : self.inputs]
