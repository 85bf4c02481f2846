"""Memory for vector loops."""

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.arrays import Array

_CACHE_LINE = 64


@kernel(allocates=True)
def aligned_zeros(size: int) -> Array:
    """So many bytes, from the start of a cache line. A vector across two takes twice as long."""
    spare = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -np.int64(spare.ctypes.data) % _CACHE_LINE
    return spare[start : start + size]
