"""Picking one result to draw, out of several."""

from typing import TypeAlias

import numpy as np

from finn.core import checks

Index: TypeAlias = int | tuple[int, ...]


def one_of(shape: tuple[int, ...], index: Index) -> tuple[int, ...]:
    """Check an ``index=`` into a result's leading axes. A lone result needs none."""
    given = tuple(checks.integer("index", part, least=None) for part in np.atleast_1d(index))
    if not given and all(size == 1 for size in shape):
        return (0,) * len(shape)
    if len(given) != len(shape) or any(not -n <= i < n for i, n in zip(given, shape, strict=True)):
        raise ValueError(
            f"index must pick one result from leading axes of shape {shape}, as "
            f"index={(0,) * len(shape)} does; got {index!r}."
        )
    return given
