"""The steps that a ledger takes, in the numbering of the whole network."""

from dataclasses import dataclass, field

import numpy as np

from stairverify.model.arrays import Array
from stairverify.model.network import Network
from stairverify_audit.files import MOST_BYTES
from stairverify_audit.statement import FIELDS

Witness = dict[str, Array]
Step = tuple[str, Witness]


@dataclass(eq=False)
class _Part:
    """A pass over the whole box, a search that starts from one, or a lone step."""

    start: "_Part | None" = None
    steps: list[Step] = field(default_factory=list)
    refuted: set[int] = field(default_factory=set)
    is_pass: bool = True
    live: list[Array] = field(default_factory=list)  # in a pass: of the input, then of each layer

    @property
    def stages(self) -> list[int]:
        """The layers that have live neurons."""
        return [layer for layer, live in enumerate(self.live[1:]) if live.size]


class Transcript:
    """A ledger's log. It gives up once the steps take too much memory."""

    def __init__(self, network: Network) -> None:
        self._sizes, self._bytes = network.sizes, 0
        self._parts: list[_Part] = []
        self._lines: dict[int, list[int]] = {}  # for each set, the layers that it has
        self._substitutions: list[Witness] = []  # of the layer at hand
        self._merges = False

    @property
    def is_too_long(self) -> bool:
        return self._bytes > MOST_BYTES / 2

    def __call__(self, rule: str, /, **witness: Array) -> None:
        if self.is_too_long:
            self._parts.clear()
        elif rule == "root":
            self._parts.append(_Part())
            self._merges, self._substitutions = bool(witness["merges"]), []
        elif rule == "order":
            self._parts.append(_Part(steps=[(rule, {})], is_pass=False))
        elif rule == "substitute":
            self._substitutions.append(witness)
        elif rule == "layer":
            self._add_substitutions(len(self._parts[-1].live) - 1)
            self._parts[-1].live.append(witness["live"])
        elif rule == "conclude":
            self._add_substitutions(len(self._sizes) - 1 + self._merges)
            self._parts[-1].refuted.update(witness["refuted"].tolist())
            if self._parts[-1].start:
                self._add(rule, {})
        elif rule == "slopes":
            self._add(rule, self._slopes(**witness))
        elif rule == "twins":
            self._add(rule, self._twins(**witness))
        elif rule == "search":
            self._add(rule, self._search(**witness))
        else:
            self._add(rule, _sparse(**witness) if rule == "bound" else witness)

    def steps(self, violations: int) -> list[Step] | None:
        """Those of the latest parts that refute all violations. None if they do not."""
        left, needed = set(range(violations)), list[_Part]()
        for part in reversed(self._parts):
            if part.refuted & left or any(later.start is part for later in needed):
                left, needed = left - part.refuted, [part, *needed]
        return None if left else [step for part in needed for step in part.steps]

    def _add(self, rule: str, witness: Witness) -> None:
        arrays = {n: np.array(witness.get(n, ()), kind).ravel() for n, kind in FIELDS[rule].items()}
        self._parts[-1].steps.append((rule, arrays))
        self._bytes += sum(array.nbytes + 100 for array in arrays.values())

    def _number(self, lines: Array) -> Array:
        self._lines.setdefault(int(lines), [])
        return np.array(list(self._lines).index(int(lines)))

    def _slopes(self, lines: Array, slopes: Array) -> Witness:
        part, number, known = self._parts[-1], self._number(lines), self._lines[int(lines)]
        known.append(layer := part.stages[len(known)])
        whole = np.zeros((2, self._sizes[layer + 1]))
        whole[:, part.live[layer + 1]] = slopes
        return {"lines": number, "layer": np.array(layer), "slopes": whole}

    def _twins(self, lines: Array, stage: Array, other: Array, **witness: Array) -> Witness:
        part = self._parts[-1]
        ours, theirs = part.stages[int(stage)], part.stages[int(other)]
        witness["neuron"] = part.live[ours + 1][witness["neuron"]]
        witness["twin"] = part.live[theirs + 1][witness["twin"]]
        return witness | {
            "lines": self._number(lines),
            "layer": np.array(ours),
            "other": np.array(theirs),
        }

    def _search(self, root: Array, levels: Array, picks: Array, **witness: Array) -> Witness:
        start = [part for part in self._parts if part.is_pass][int(root)]
        self._parts.append(_Part(start, is_pass=False))
        sources, base = start.stages[0] + 1 if levels else 0, (start.stages or [0])[-1]
        firsts = np.cumsum([0, *self._sizes])
        live = np.concatenate([*map(np.add, start.live, firsts)][sources:])
        whole = np.zeros((len(picks), self._sizes[base + 1]))
        if picks.size:
            whole[:, start.live[base + 1]] = picks
        numbers = {"sources": np.array(sources), "base": np.array(base)}
        return witness | numbers | {"live": live, "picks": whole}

    def _add_substitutions(self, layer: int) -> None:
        """Only the last one for each limit counts. Neighbours stay together, as they came."""
        if not (found := self._substitutions):
            return
        table = {name: np.concatenate([each[name] for each in found]) for name in found[0]}
        limits = (2 * table["neuron"] + (table["sign"] > 0))[::-1]
        last = np.sort(limits.size - 1 - np.unique(limits, return_index=True)[1])
        variables = np.cumsum([live.size for live in self._parts[-1].live])
        table["stop"] = np.searchsorted(variables, table["stop"])
        for lines in np.unique(table["lines"][last]):
            rows = last[table["lines"][last] == lines]
            numbers = {"lines": self._number(lines), "layer": np.array(layer)}
            self._add("substitute", {name: part[rows] for name, part in table.items()} | numbers)
        self._substitutions = []


def _sparse(duals: Array, **witness: Array) -> Witness:
    name = "duals" if duals.dtype == np.float32 else "fine_duals"
    return witness | {"nonzero": np.packbits(duals != 0), name: duals[duals != 0]}
