"""A folder of certificates, with the one network that they are about."""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from stairverify.certificates.transcript import Step, Transcript
from stairverify.errors import InputError
from stairverify.files import PathLike, atomic_write
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.convolution import Convolution
from stairverify.model.network import Network
from stairverify.model.violation import Ties, Violation
from stairverify_audit.network import MOST_WEIGHTS
from stairverify_audit.statement import FIELDS, VERSION

NETWORK_FILE = "network.npz"
BY_A_SOLVER = "the proof rests on a solver: use the method auto"
IN_PARTS = "the proof evaluates the inputs of the region, or splits it, and not one box"
_LARGEST = np.finfo(np.float64).max


class NoCertificateError(Exception):
    """Its message says why a proof has none."""


class CertificateFolder:
    """Making one saves the network there, unless that is done."""

    def __init__(self, path: PathLike, network: Network) -> None:
        self.path, self._network = Path(path), network
        content, self._digest = saved(network)
        target = self.path / NETWORK_FILE
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if not target.exists():
                with atomic_write(target) as stream:
                    stream.write(content)
            elif target.stat().st_size != len(content) or target.read_bytes() != content:
                raise InputError(
                    f"{target} is another network, or this one as it was read with other options: "
                    "name another folder for these certificates"
                )
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror or error}") from None

    def write(
        self,
        transcript: Transcript,
        box: Box,
        violations: Sequence[Violation],
        label: int | None = None,
        ties: Ties = "unsafe",
    ) -> Path:
        """With a label, the checker works out the violations. The statement gives the name."""
        kept = (layer.operator for layer in self._network.layers)
        if (
            sum(w.shape[0] * w.kernel[0].size for w in kept if isinstance(w, Convolution))
            > MOST_WEIGHTS
        ):
            raise NoCertificateError("the network's convolutions are too large for the checker")
        if transcript.is_too_long:
            raise NoCertificateError("the proof is too long to keep")
        if (steps := transcript.steps(len(violations))) is None:
            raise NoCertificateError(BY_A_SOLVER)
        header = {"format": "stairverify-certificate", "version": VERSION, "network": self._digest}
        members = {"header": _json(header | {"label": label, "ties": ties}), **_box(box)}
        if label is None:
            for name in ("coefficients", "offsets", "strict"):
                members[name] = np.concatenate([getattr(each, name) for each in violations])
            sizes = [each.offsets.size for each in violations]
            members["violation"] = np.repeat(np.arange(len(sizes)), sizes)
        name = hashlib.sha256(b"".join(part.tobytes() for part in members.values())).hexdigest()
        path = self.path / f"proof-{name[:16]}.npz"
        try:
            with atomic_write(path) as stream:
                _write_archive(stream, members | _tables(steps))
        except OSError as error:
            raise NoCertificateError(
                f"it could not be written: {error.strerror or error}"
            ) from None
        return path


@lru_cache(maxsize=1)
def saved(network: Network) -> tuple[bytes, str]:
    """The content of its file, and that file's SHA-256 digest."""
    network.write(stream := io.BytesIO())
    return stream.getvalue(), hashlib.sha256(stream.getbuffer()).hexdigest()


def _json(header: dict[str, Any]) -> Array:
    return np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)


def _box(box: Box) -> dict[str, Array]:
    grid, clip = box.grid, box.clip_range.clip(-_LARGEST, _LARGEST)
    step, origin = (grid.step, grid.origin) if grid else (np.zeros(box.size), box.lower)
    return {"lower": box.lower, "upper": box.upper, "step": step, "origin": origin, "clip": clip}


def _tables(steps: Iterable[Step]) -> dict[str, Array]:
    rules, codes, lengths = list(FIELDS), [], []
    parts: dict[str, list[Array]] = {}
    for rule, witness in steps:
        codes.append(rules.index(rule))
        for name, array in witness.items():
            lengths.append(array.size)
            if array.size:
                parts.setdefault(f"{rule}.{name}", []).append(array)
    tables: dict[str, Array] = {
        "steps": np.array(codes, np.uint8),
        "lengths": np.array(lengths, np.uint32),
    }
    return tables | {name: np.concatenate(arrays) for name, arrays in parts.items()}


def _write_archive(stream: Any, members: dict[str, Array]) -> None:
    """Duals, in single precision, would hardly compress."""
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in members.items():
            np.save(content := io.BytesIO(), array)
            method = zipfile.ZIP_STORED if array.dtype == np.float32 else zipfile.ZIP_DEFLATED
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), content.getbuffer(), method, 1)
