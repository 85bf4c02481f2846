"""No two results may contradict each other. If they do, a verifier is wrong."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import product

from stairverify.errors import StairverifyError
from stairverify.experiment.records import Record

MIP_TOLERANCE = 1e-5  # a MIP's bound holds only up to its solver's feasibility tolerance
SHOWN = 10


class ConflictError(StairverifyError):
    """One result refutes another."""


def check(records: Iterable[Record]) -> None:
    by_image = defaultdict(list)
    for record in records:
        by_image[record["network_sha256"], str(record.get("feed", {})), record["image"]].append(
            record
        )
    conflicts = [
        (proof, witness)
        for group in by_image.values()
        for proof, witness in product(group, filter(_has_witness, group))
        # A smaller ε gives a box inside the larger one.
        if witness["epsilon"] <= proof["epsilon"] and _refutes(witness, proof)
    ]
    if conflicts:
        # Every witness was replayed, so the proof is at fault.
        conflicts.sort(key=lambda pair: bool(pair[0].get("function")))
        first = conflicts[0][0]
        blame = f"Your method {first['method']}" if first.get("function") else "A verifier"
        lines = [
            f"{proof['network']}, image {proof['image']}: {_claim(proof, 'upper')}, but "
            f"{_claim(witness, 'lower')}"
            for proof, witness in conflicts[:SHOWN]
        ]
        raise ConflictError(
            f"CONFLICTING VERDICTS ({len(conflicts)}). {blame} is wrong, so no table is made."
            + " Please report this." * (not first.get("function"))
            + "".join(f"\n{line}" for line in lines)
        )


def _has_witness(record: Record) -> bool:
    attained = record["target"] is not None and record["lower"] is not None
    return attained or record["misclassified"] or record["status"] == "unsafe"


def _refutes(witness: Record, proof: Record) -> bool:
    if proof["status"] == "robust":
        return witness["misclassified"] or witness["status"] == "unsafe" or witness["lower"] >= 0
    if proof["target"] is None or proof["target"] != witness["target"]:
        return False
    if proof["upper"] is None or witness["lower"] is None:
        return False
    return witness["lower"] > proof["upper"] + MIP_TOLERANCE * (1 + abs(proof["upper"]))


def _claim(record: Record, side: str) -> str:
    if side == "lower" and record["misclassified"]:
        return "the image is misclassified"
    verb = {"upper": "bounds it by", "lower": "reaches"}[side]
    says = record["status"] or f"for class {record['target']} {verb} {record[side]}"
    return f"{record['method']} at ε = {record['epsilon']} ({record['experiment']}): {says}"
