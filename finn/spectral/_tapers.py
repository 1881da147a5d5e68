"""Choosing Slepian tapers."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from finn.core import checks
from finn.core.errors import warn
from finn.core.memory import require_memory
from finn.core.types import Array
from finn.spectral._slepians import TRANSITION_ORDERS, Slepians

_CACHED_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class Tapers:
    """`windows` (tapers, samples) of unit energy, and the share of it that each keeps in band."""

    windows: Array
    concentrations: Array


def tapers(
    n_samples: int,
    time_bandwidth: float,
    *,
    n_tapers: int | None = None,
    min_concentration: float | None = None,
    periodic: bool = False,
) -> Tapers:
    """Discrete prolate spheroidal sequences (Slepian 1978).

    Parameters
    ----------
    n_samples
        Length of each taper.
    time_bandwidth
        The window's duration times the half bandwidth of the smoothing.
    n_tapers, min_concentration
        One or the other: how many tapers, or the least share of its energy (0 to 1) that each
        must keep in band. By default ``floor(2 * time_bandwidth) - 1``; later ones leak.
    periodic
        Make each one sample longer and leave out the last, as MNE does. That sample's share of
        the energy is then missing. By default the tapers are symmetric.

    Returns
    -------
    Tapers

    Examples
    --------
    >>> tapers(500, 3).windows.shape
    (5, 500)
    >>> tapers(500, 3, min_concentration=0.999).concentrations.round(4)
    array([1.    , 1.    , 0.9997])
    """
    chosen = choose_tapers(n_samples, time_bandwidth, n_tapers, min_concentration, periodic)
    shape = (chosen.count, chosen.n_samples)
    require_memory(8 * math.prod(shape), "multitaper_spectrum does not need them all at once.")
    windows = np.empty(shape)
    for orders in chosen.batches():
        windows[orders] = chosen.windows(orders)
    return Tapers(windows, chosen.concentrations.copy())


def choose_tapers(
    n_samples: int,
    time_bandwidth: float,
    n_tapers: int | None,
    min_concentration: float | None,
    periodic: bool,
) -> Slepians:
    """Check the arguments of `tapers`."""
    n_samples = checks.integer("n_samples", n_samples)
    time_bandwidth = checks.positive("time_bandwidth", time_bandwidth)
    if n_samples <= 2 * time_bandwidth:
        raise ValueError(
            f"A time_bandwidth of {time_bandwidth:g} needs at least "
            f"{math.floor(2 * time_bandwidth) + 1} samples, got {n_samples}."
        )

    def first(count: int) -> Slepians:
        make = _cached_slepians if count * n_samples <= _CACHED_VALUES else Slepians
        return make(n_samples, time_bandwidth, count, bool(periodic))

    usual = math.floor(2 * time_bandwidth + 1e-9) - 1
    if min_concentration is not None:
        if n_tapers is not None:
            raise ValueError("Give n_tapers or min_concentration, not both: each sets the other.")
        least = checks.fraction("min_concentration", min_concentration)
        candidates = usual + (3 if least >= 0.5 else TRANSITION_ORDERS)
        count = _count_concentrated(first(min(candidates, n_samples)).concentrations, least)
    elif n_tapers is not None:
        count = checks.integer("n_tapers", n_tapers)
    elif (count := usual) < 1:
        raise ValueError(f"time_bandwidth must be at least 1, got {time_bandwidth:g}.")
    if count > n_samples:
        raise ValueError(f"n_tapers can be at most the {n_samples} samples, got {count}.")
    if n_tapers is not None and count > usual + 1:
        warn(f"n_tapers={count} is over twice the time_bandwidth, so the last tapers leak badly.")
    return first(count)


def _count_concentrated(concentrations: Array, least: float) -> int:
    if not 0 < least < 1:
        raise ValueError(f"min_concentration must be above 0 and below 1, got {least:g}.")
    if concentrations[0] < least:
        raise ValueError(
            f"No taper reaches min_concentration={least}: the best has {concentrations[0]:.9g}. "
            "Lower it, or raise time_bandwidth."
        )
    return int(np.count_nonzero(concentrations >= least))


_cached_slepians = functools.lru_cache(maxsize=8)(Slepians)
