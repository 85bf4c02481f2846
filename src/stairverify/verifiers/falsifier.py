"""One thread's search for witnesses, beside the nodes that it bounds."""

import numpy as np

from stairverify.model.arrays import Array
from stairverify.search.attacks.annealing import input_between
from stairverify.search.attacks.gradient import Attack
from stairverify.search.attacks.steps import first_sums
from stairverify.search.bounding import Bounded, Bounder
from stairverify.verifiers.first_look import attack
from stairverify.verifiers.inquiry import Inquiry

_PLAIN_ATTACK_AFTER = 1_200  # passes, so that it takes about a tenth of the time
_LONG = 2e9  # work, after which the share may be so many times as large
_SHARES, _EVEN_ODDS = (0.2, 5), 3
_TRIED = 4  # nodes of a batch
_MOST_RUNS_AHEAD = 4  # times those of all other cases, for the one that has come nearest


class Falsifier:
    def __init__(self, inquiry: Inquiry, bounder: Bounder, rng: np.random.Generator) -> None:
        self.inquiry, self.cases, self.bounder, self.rng = inquiry, bounder.tree.cases, bounder, rng
        self.problem, self.profile, self.settings = (
            bounder.problem,
            bounder.profile,
            bounder.settings,
        )
        self.is_blocked = False  # rounding alone can make a best input violate
        self._attacks: dict[int, Attack] = {}
        self._work, self._share = 0.0, self.settings.attack_share

    def near(self, bounded: Bounded) -> None:
        """Try the best nodes' maximizers and attack from there, within the share of the work."""
        bounder, rows = self.bounder, np.flatnonzero(bounded.open)
        if not rows.size:
            return
        if self.inquiry.deciding and (self._work > _LONG or bounded.hints.quadratic is not None):
            # Once the bound is good, the verdict is likely that of the side nearer to zero.
            odds = bounded.priority[rows].max() / max(-self.inquiry.lower, 1e-300)
            self._share = self.settings.attack_share * np.clip(odds / _EVEN_ODDS, *_SHARES)
        if not self._is_due():
            return
        is_late = bounder.work > _PLAIN_ATTACK_AFTER * self.profile.work(2)
        if (
            is_late
            and self.settings.attack
            and self.inquiry.deciding
            and not self.inquiry.was_attacked
        ):
            attack(self.inquiry, self.inquiry.box, rounds=1)
        before, rows = bounder.work, rows[np.argsort(-bounded.priority[rows], kind="stable")]
        self._offer(bounded.x(rows[:_TRIED]))
        bounder.count(_TRIED, 10)
        cases, firsts = np.unique(bounded.relaxation.case[rows], return_index=True)
        while self.settings.attack and self.problem.inputs and not self.inquiry.finished:
            chosen = self._choose(cases[np.argsort(firsts)].tolist())
            self._attack(chosen, bounded.x(rows[firsts[cases == chosen]])[0])
            self._work, before = self._work + bounder.work - before, bounder.work
            if not self._is_due():
                break
        self._work += bounder.work - before

    def in_leaves(self, bounded: Bounded, rows: Array) -> None:
        """Look for an input in nodes with every level fixed, which is quicker than their LPs."""
        if self.profile.has_slopes or not (rows.size and self.profile.can_anneal):
            return
        problem, relaxation = self.problem, bounded.relaxation
        first, sums = problem.stages[0], first_sums(problem)
        for row in rows[np.argsort(-bounded.priority[rows], kind="stable")][:_TRIED]:
            limits = relaxation.lower[row, first.neurons], relaxation.upper[row, first.neurons]
            self.bounder.count(first.size, 10)
            if (x := input_between(problem, sums, *limits)) is not None:
                self._offer(x)
                return

    def _is_due(self) -> bool:
        is_behind = self._work <= self._share * self.bounder.work
        return is_behind and not self.inquiry.finished

    def _choose(self, cases: list[int]) -> int:
        if new := [case for case in cases if case not in self._attacks]:
            case = self.cases[new[0]]
            self._attacks[new[0]] = Attack(self.profile, case.targets, self.rng)
            return new[0]
        least = min(cases, key=lambda case: self._attacks[case].runs)
        nearest = max(cases, key=lambda case: self._attacks[case].elite_margins[0])
        is_ahead = (
            self._attacks[nearest].runs >= _MOST_RUNS_AHEAD * len(cases) * self._attacks[least].runs
        )
        return least if is_ahead else nearest

    def _attack(self, chosen: int, hint: Array) -> None:
        inquiry, case, attack = self.inquiry, self.cases[chosen], self._attacks[chosen]
        sure = inquiry.deciding and inquiry.trusts_network and case.targets is case.margin
        self.bounder.work += attack.run(hint, 0.0 if sure else np.inf, inquiry.deadline)
        self._offer(attack.elite)
        if inquiry.network.arithmetic == "runtime" and not inquiry.finished:
            self.is_blocked |= attack.with_rounding(case.rows) >= 0

    def _offer(self, values: Array) -> None:
        self.inquiry.offer(self.problem.full_input(values))
