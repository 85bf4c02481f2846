"""Putting a proof's certificate to the separate checker."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

import stairverify as sv
from stairverify.certificates.folder import NETWORK_FILE
from stairverify_audit.__main__ import main as checker


def audited(verdict: sv.Verdict, box: sv.Box, label: int) -> dict[str, Any]:
    """The fields of a robust verdict's record. A certificate that does not hold is an error."""
    if (path := verdict.certificate) is None:
        return {"certificate": None, "uncertified": verdict.uncertified}
    started = time.process_time()
    if not _is_about(path, box, label) or checker([str(path.with_name(NETWORK_FILE)), str(path)]):
        raise sv.SolverError(f"the checker refuses {path} as its proof: please report this")
    return {
        "certificate": f"{path.parent.name}/{path.name}",
        "certificate_mb": path.stat().st_size / 10**6,
        "audit_seconds": time.process_time() - started,
    }


def _is_about(path: Path, box: sv.Box, label: int) -> bool:
    with np.load(path) as stated:
        header = json.loads(stated["header"].tobytes())
        is_box = np.array_equal([stated["lower"], stated["upper"]], [box.lower, box.upper])
    return is_box and (header["label"], header["ties"]) == (label, "unsafe")
