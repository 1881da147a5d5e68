"""Type aliases for signatures."""

import os
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Lists, arrays, and HDF5 or Zarr arrays share no base class or protocol.
ArrayLike: TypeAlias = Any
DType: TypeAlias = np.dtype[Any]
Band: TypeAlias = Sequence[float]
Precision: TypeAlias = Literal["single", "double"] | None
Seed: TypeAlias = int | np.random.Generator | None
PathLike: TypeAlias = str | os.PathLike[str]
