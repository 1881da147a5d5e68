"""Coupling: between a phase and an amplitude, between channels, and between regions."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from finn.cfc import band_coupling, filter_margin
from finn.core import checks
from finn.core.types import Array, Band
from finn.sfc import GROUP_METRICS, METRICS, connectivity, group_connectivity
from finn.sources import parcel_connectivity
from finn.study._measure.measure import MEASURES, Epochs, Measure, Setup, offered, on_the_grid
from finn.study._measure.over_time import ConnectivityOverTime
from finn.study._options import MEASURING, NUMBER, TWO_NUMBERS, option

_WINDOW_SECONDS = 1.0
_FEWEST_CYCLES = 5
_FEWEST_BINS_FOR_SUBSETS = 4
_FEWEST_WINDOWS_OF_MIM = 4  # three components can fit any three

option(
    MEASURING,
    "phase_band",
    None,
    checks.band,
    "the band that gives the phase for pac and cross-pac; --band gives the amplitude",
    metavar=("LOW", "HIGH"),
    **TWO_NUMBERS,
)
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


@offered
@dataclass(frozen=True, kw_only=True)
class PhaseAmplitudeCoupling(Measure):
    name, title = "pac", "phase-amplitude coupling"
    caveat = (
        "A slow wave that is not a sine, sharp transients and evoked responses all look like "
        "coupling."
    )
    confounds = ("power",)

    phase_band: Band | None = None

    @property
    def _phase(self) -> Band:
        if self.phase_band is None:
            raise ValueError(
                f"{self.name} needs --phase-band LOW HIGH; --band is that of the amplitude."
            )
        return self.phase_band

    def with_own_bands(self, moved: Callable[[Band], Band]) -> Self:
        return replace(self, phase_band=moved(self.phase_band)) if self.phase_band else self

    def check(self, setup: Setup) -> None:
        needed = _FEWEST_CYCLES / (sum(self._phase) / 2 or 1)
        if setup.seconds < needed:
            flag = "--epoch and --baseline" if setup.is_locked else "--segment"
            raise ValueError(
                f"{self.name} needs {_FEWEST_CYCLES} cycles of --phase-band, which is "
                f"{needed:.3g} s, but gets {setup.seconds:g} s. Lengthen {flag}."
            )
        self.margin(setup)  # which refuses a band that cannot hold the coupling

    def analysed(self, setup: Setup) -> list[Band]:
        return [self._phase, *super().analysed(setup)]

    def margin(self, setup: Setup) -> float:
        """A tenth more than the filters need at the lowest rate serves every other rate too."""
        return 1.1 * max(filter_margin(setup.lowest_fs, self._phase, b.edges) for b in setup.bands)

    def compute(self, epochs: Epochs) -> Array:
        margin = epochs.margin / epochs.fs
        return np.stack(
            [
                band_coupling(epochs.data, epochs.fs, self._phase, band.edges, margin=margin)
                for band in epochs.setup.bands
            ],
            axis=-1,
        )

    def describe(self, setup: Setup) -> str:
        low, high = self._phase
        return (
            "Phase-amplitude coupling was the modulation index (Tort et al. 2008) of the "
            f"amplitude at {setup.band_words} by the phase at {low:g}–{high:g} Hz, in "
            f"{setup.seconds:g} s."
        )


@offered
class CouplingBetweenSites(PhaseAmplitudeCoupling):
    name, title = "cross-pac", "phase-amplitude coupling between sites"
    of, symmetry = "pairs", "directed"
    caveat = (
        "Where two sites share the slow rhythm, the second's own coupling shows as coupling "
        "between them. Compare it with that site's pac, which is given beside it."
    )

    def compute(self, epochs: Epochs) -> Array:
        data, bands, (first, second) = epochs.data, epochs.setup.bands, epochs.pairs.T
        values = np.empty((len(data), len(first), len(bands)))
        for source, (column, band) in itertools.product(np.unique(first), enumerate(bands)):
            values[:, first == source, column] = band_coupling(
                data[:, [source]],
                epochs.fs,
                self._phase,
                band.edges,
                amplitude_data=data[:, second[first == source]],
                margin=epochs.margin / epochs.fs,
            )
        return values

    def describe(self, setup: Setup) -> str:
        return (
            f"{super().describe(setup)} Between sites, the first signal of each pair gave the "
            "phase and the second the amplitude."
        )


@dataclass(frozen=True, kw_only=True)
class SpectralConnectivity(Measure):
    """Any metric of `finn.sfc`, each of which describes itself.

    The observations are the windows of one segment, or the epochs of one event.
    """

    equal_counts = True

    key: str
    window: float | None = None

    def __post_init__(self) -> None:
        metric = self._metric
        vars(self).update(
            name=self.key,
            title=metric.title,
            of="regions" if self.key in GROUP_METRICS else "pairs",
            symmetry=metric.symmetry,
            caveat=metric.sign,
            confounds=("power", "reference", *["conduction"] * metric.zero_lag),
            of_parcels=None if self.key == "imcoh" else Measure.of_parcels,
        )

    @property
    def _metric(self) -> Any:
        return {**METRICS, **GROUP_METRICS}[self.key]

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
        title = f"{self.title[0].upper()}{self.title[1:]} ({self._metric.paper})"
        masking = (
            " Values that its rule for volume conduction masked, as weak coupling also makes it "
            "do, counted as 0, for no lagged coupling."
        )
        text = f"{title} at {setup.band_words} was computed {observations}. {self._metric.sign}"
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


def _connectivity(key: str, options: Mapping[str, Any]) -> Measure:
    kind: type[Measure] = SpectralConnectivity
    if options.get("over_time"):
        kind = ConnectivityOverTime
    elif options.get("space") == "cortex" and key in GROUP_METRICS:
        kind = InteractionOfParcels
    return kind.from_options({**options, "key": key})


MEASURES.update({key: partial(_connectivity, key) for key in (*METRICS, *GROUP_METRICS)})
