"""Connectivity between channels, regions or parcels, for whole epochs or over time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.types import Array
from finn.sfc import (
    GROUP_METRICS,
    METRICS,
    connectivity,
    event_related_connectivity,
    group_connectivity,
)
from finn.sources import parcel_connectivity
from finn.study._measure.event_related import TimeFrequency
from finn.study._measure.measure import MEASURES, Epochs, Measure, Setup, on_the_grid
from finn.study._options import MEASURING, NUMBER, SWITCH, option, switch
from finn.study._words import capitalised

_ALL_METRICS = {**METRICS, **GROUP_METRICS}
_WINDOW_SECONDS = 1.0
_FEWEST_BINS_FOR_SUBSETS = 4
_FEWEST_WINDOWS_OF_MIM = 4  # three components can fit any three

option(
    MEASURING,
    "window",
    None,
    checks.positive,
    "the length of the windows that connectivity is estimated from (default: 1; with --epoch, "
    "the whole epoch)",
    metavar="SECONDS",
    **NUMBER,
)
option(
    MEASURING,
    "over_time",
    False,
    switch,
    "connectivity across the epochs at each frequency and time, from wavelets",
    **SWITCH,
)


def _attributes(key: str) -> dict[str, Any]:
    """What a metric of `finn.sfc` says of itself, as the attributes of a `Measure`."""
    metric = _ALL_METRICS[key]
    floor = " Chance alone gives it a value above 0, so only its differences tell anything."
    return {
        "name": key,
        "title": metric.title,
        "of": "regions" if key in GROUP_METRICS else "pairs",
        "symmetry": metric.symmetry,
        "caveat": (metric.sign + floor * (metric.range[0] == 0)).strip(),
        "confounds": ("power", "reference", *["conduction"] * metric.zero_lag),
        "of_parcels": None if key == "imcoh" else Measure.of_parcels,
    }


@dataclass(frozen=True, kw_only=True)
class SpectralConnectivity(Measure):
    """Any metric of `finn.sfc`, each of which describes itself.

    The observations are the windows of one segment, or the epochs of one event.
    """

    equal_counts = True

    key: str
    window: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(_attributes(self.key))

    def _window(self, setup: Setup) -> float:
        return self.window or (setup.seconds if setup.is_locked else _WINDOW_SECONDS)

    def _n_windows(self, setup: Setup) -> int:
        return int(setup.seconds / self._window(setup) + 1e-9)

    def used_options(self, setup: Setup) -> dict[str, Any]:
        return {"window": self._window(setup)}

    def check(self, setup: Setup) -> None:
        window = self._window(setup)
        if setup.is_locked and not self._n_windows(setup):
            raise ValueError(f"A --window of {window:g} s does not fit into {setup.seconds:g} s.")
        if not setup.is_locked and self._n_windows(setup) < 2:
            raise ValueError(
                f"A segment of {setup.seconds:g} s holds fewer than two windows of {window:g} s, "
                f"which makes every coherence 1. Use a segment of {10 * window:g} s, or a shorter "
                "window."
            )

    def samples(self, setup: Setup, fs: float) -> int:
        """At any rate, enough for all the windows."""
        windows = self._n_windows(setup) * round(self._window(setup) * fs)
        return max(super().samples(setup, fs), windows)

    def pools(self, setup: Setup) -> bool:
        return setup.is_locked

    def takes_one_subset(self, setup: Setup) -> bool:
        """A mean over a wide band is hardly skewed, and nor is a metric with a sign."""
        narrowest = min(band.high - band.low for band in setup.bands)
        is_narrow = narrowest * setup.seconds < _FEWEST_BINS_FOR_SUBSETS - 1e-9
        return is_narrow and self.symmetry != "antisymmetric"

    def _arguments(self, epochs: Epochs) -> dict[str, Any]:
        setup, fs, data = epochs.setup, epochs.fs, epochs.data
        window = self._window(setup)
        arguments = {
            "fs": fs,
            "metrics": [self.name],
            "bands": [on_the_grid(band.edges, window, fs) for band in setup.bands],
            "window": window,
            "progress": False,
        }
        if setup.is_locked:
            return {"source": data, **arguments}
        joined = epochs.shared("joined", lambda: data.swapaxes(0, 1).reshape(data.shape[1], -1))
        return {"source": joined, "block": data.shape[-1] / fs, **arguments}

    def compute(self, epochs: Epochs) -> Array:
        arguments = self._arguments(epochs)
        if self.of == "regions":
            each = (group_connectivity(first=a, second=b, **arguments) for a, b in epochs.pairs)
            return np.stack([found[self.name].values for found in each], axis=-2)
        found: Any = connectivity(pairs=epochs.pairs, **arguments)[self.name]
        if self.key != "dac":
            return found.values
        return np.ma.MaskedArray(np.where(found.masked, 0, found.values), found.masked)

    def describe(self, setup: Setup) -> str:
        window = self._window(setup)
        observations = (
            f"across epochs, in Hann windows of {window:g} s"
            if setup.is_locked
            else f"for each segment, from {self._n_windows(setup)} Hann windows of {window:g} s"
        )
        metric = _ALL_METRICS[self.key]
        title = f"{capitalised(self.title)} ({metric.paper})"
        masking = (
            " Values that its rule for volume conduction masked, as weak coupling also makes it "
            "do, counted as 0, for no lagged coupling."
        )
        text = f"{title} at {setup.band_words} was computed {observations}. {metric.sign}"
        return text.strip() + masking * (self.key == "dac")


@dataclass(frozen=True, kw_only=True)
class InteractionOfParcels(SpectralConnectivity):
    """MIM on the cortex, where each parcel is a set of components."""

    def __post_init__(self) -> None:
        if self.key != "mim":
            raise ValueError(f"On the cortex, use mim in place of {self.key}.")
        super().__post_init__()
        how = "was taken between each parcel's three strongest components (Pellegrini et al. 2023)"
        vars(self).update(of="pairs", of_parcels=how)

    def compute(self, epochs: Epochs) -> Array:
        given, inverse = self._arguments(epochs), epochs.inverse
        how = {name: given[name] for name in ("bands", "window")}
        if inverse is None:  # as in the rehearsal
            return np.empty(0)
        ends = np.array(
            [inverse.parcels.index(n) if n in inverse.parcels else -1 for n in epochs.names]
        )
        first, second = ends[epochs.pairs.T]
        sets = [epochs.sensors] if epochs.setup.is_locked else epochs.sensors
        values = np.full((len(sets), len(first), len(how["bands"])), np.nan)
        for own, sensors in zip(values, sets, strict=True):
            if epochs.setup.is_locked or np.isfinite(sensors).all():
                own[:] = parcel_connectivity(inverse, sensors, epochs.fs, **how).values[
                    first, second
                ]
        values[:, (first < 0) | (second < 0)] = np.nan  # a muscle has no components
        return values

    def check(self, setup: Setup) -> None:
        super().check(setup)
        if not setup.is_locked and self._n_windows(setup) < _FEWEST_WINDOWS_OF_MIM:
            raise ValueError(
                f"Between parcels, mim needs {_FEWEST_WINDOWS_OF_MIM} windows in a segment, and "
                f"gets {self._n_windows(setup)}. Use a longer --segment, or a shorter --window."
            )


@dataclass(frozen=True, kw_only=True)
class ConnectivityOverTime(TimeFrequency):
    """A metric of `finn.sfc`, on the frequencies and times of time-frequency power."""

    unit = ""

    key: str
    window: float | None = None

    def __post_init__(self) -> None:
        metric = METRICS.get(self.key)
        if metric is None or metric.needs_band or metric.needs == "spectrum":
            raise ValueError(
                f"{self.key} needs a range of frequencies or sets of channels, so --over-time "
                "cannot follow it. Use a metric such as wpli, imcoh, msc or ppc."
            )
        if self.window:
            raise ValueError("--over-time uses wavelets, so it takes no --window.")
        caveat = (
            "Wavelets spread coupling over about a cycle to each side. An evoked response makes "
            "any two channels cohere across epochs, and --subtract-evoked cures that only if it is "
            f"the same in every epoch. {metric.sign}"
        )
        vars(self).update(_attributes(self.key), caveat=caveat.strip())

    def takes_one_subset(self, setup: Setup) -> bool:
        return True

    def compute(self, epochs: Epochs) -> Array:
        freqs, rows = np.unique(np.concatenate(self.freqs(epochs.setup)), return_inverse=True)
        found = event_related_connectivity(
            epochs.data,
            epochs.fs,
            freqs=freqs,
            metrics=[self.key],
            pairs=epochs.pairs,
            start=epochs.start,
            times=epochs.times,
            progress=False,
        )
        return found[self.key].values[:, rows]

    def describe(self, setup: Setup) -> str:
        metric = METRICS[self.key]
        return (
            f"{capitalised(self.title)} ({metric.paper}) was computed across the "
            f"epochs of each recording and condition, from {self._wavelets(setup)}. {metric.sign}"
        ).strip()


def _connectivity(key: str, options: Mapping[str, Any]) -> Measure:
    kind: type[Measure] = SpectralConnectivity
    if options.get("over_time"):
        kind = ConnectivityOverTime
    elif options.get("space") == "cortex" and key in GROUP_METRICS:
        kind = InteractionOfParcels
    return kind.from_options({**options, "key": key})


MEASURES.update({key: partial(_connectivity, key) for key in _ALL_METRICS})
