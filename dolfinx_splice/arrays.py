"""Names for the kinds of arrays, for annotations, and a way through long ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt

Floats = npt.NDArray[np.float64]
Ints = npt.NDArray[np.integer[Any]]
Bools = npt.NDArray[np.bool_]


def runs(count: int, size: int) -> Iterator[slice]:
    """Consecutive parts of ``count`` items, each of ``size`` but for the last."""
    return (slice(start, start + size) for start in range(0, count, size))
