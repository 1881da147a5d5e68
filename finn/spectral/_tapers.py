"""Slepian tapers."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from finn.core import checks
from finn.core.errors import warn
from finn.core.memory import require_memory
from finn.core.types import Array

_CACHED_VALUES = 2**20


@dataclass(frozen=True)
class Tapers:
    """`windows` (tapers, samples) of unit energy, and the share of it that each keeps in band."""

    windows: Array
    concentrations: Array


def tapers(n_samples: int, time_bandwidth: float, *, n_tapers: int | None = None) -> Tapers:
    """Symmetric discrete prolate spheroidal sequences (Slepian 1978).

    Parameters
    ----------
    n_samples
        Length of each taper.
    time_bandwidth
        The window's duration times the half bandwidth of the smoothing.
    n_tapers
        By default ``floor(2 * time_bandwidth) - 1``; later ones leak.

    Returns
    -------
    Tapers
        Its arrays are read-only.

    Examples
    --------
    >>> tapers(500, 3).windows.shape
    (5, 500)
    """
    n_samples = checks.integer("n_samples", n_samples)
    time_bandwidth = checks.positive("time_bandwidth", time_bandwidth)
    if n_samples <= 2 * time_bandwidth:
        raise ValueError(
            f"A time_bandwidth of {time_bandwidth:g} needs at least "
            f"{math.floor(2 * time_bandwidth) + 1} samples, got {n_samples}."
        )
    usual = math.floor(2 * time_bandwidth + 1e-9) - 1
    if n_tapers is None and usual < 1:
        raise ValueError(f"time_bandwidth must be at least 1, got {time_bandwidth:g}.")
    count = usual if n_tapers is None else checks.integer("n_tapers", n_tapers)
    if count > n_samples:
        raise ValueError(f"n_tapers can be at most the {n_samples} samples, got {count}.")
    if count > usual + 1:
        warn(f"n_tapers={count} is over twice the time_bandwidth, so the last tapers leak badly.")
    require_memory(4 * 8 * count * n_samples, "Average the spectra of segments instead.")
    compute = _cached_slepians if count * n_samples <= _CACHED_VALUES else _slepians
    return compute(n_samples, time_bandwidth, count)


def _slepians(n_samples: int, time_bandwidth: float, count: int) -> Tapers:
    from scipy.signal.windows import dpss

    windows, concentrations = dpss(n_samples, time_bandwidth, count, norm=2, return_ratios=True)
    result = Tapers(np.ascontiguousarray(windows), np.array(concentrations))
    result.windows.flags.writeable = result.concentrations.flags.writeable = False
    return result


_cached_slepians = functools.lru_cache(maxsize=8)(_slepians)
