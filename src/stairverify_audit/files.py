"""Reading an archive of plain arrays, and refusing what does not hold."""

import hashlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
# An archive may unpack to 16 MB and so many times its own size, up to a limit.
MOST_RATIO, MOST_BYTES = 100, 2**31


class RefusalError(Exception):
    """Its message names the cause."""


def require(holds: Any, complaint: str) -> None:
    if not holds:
        raise RefusalError(complaint)


class Archive:
    def __init__(self, path: Path, kind: str, *versions: int) -> None:
        size = path.stat().st_size
        require(path.is_file() and size <= MOST_BYTES, "it is no file, or is larger than 2 GiB")
        packed, self.arrays = zipfile.ZipFile(io.BytesIO(content := path.read_bytes())), {}
        self.digest = hashlib.sha256(content).hexdigest()
        unpacked = sum(member.file_size for member in packed.infolist())
        require(unpacked <= min(2**24 + MOST_RATIO * size, MOST_BYTES), "it unpacks to too much")
        for member in packed.infolist():
            # Not numpy.load, which allocates whatever a damaged header claims before it reads.
            stream = io.BytesIO(content := packed.open(member).read(member.file_size))
            np.lib.format.read_magic(stream)
            shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
            flat = np.frombuffer(content, dtype, offset=stream.tell())
            is_number = flat >= 0 if "allowance" in member.filename else np.isfinite(flat)
            require(is_number.all(), "it holds a NaN, an infinity or a negative allowance")
            self.arrays[member.filename[:-4]] = flat.reshape(shape, order="F" if by_column else "C")
        self.header = json.loads(self.arrays["header"].tobytes(), parse_constant=int)
        is_known = self.header["format"] == kind and self.header["version"] in versions
        require(is_known, f"its format is not {kind}, version {' or '.join(map(str, versions))}")

    def floats(self, name: str, *shape: int) -> Array:
        return self.arrays[name].astype(np.float64, casting="safe").reshape(shape or -1)
