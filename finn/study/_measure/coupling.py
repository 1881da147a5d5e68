"""Phase-amplitude coupling, within a site and between sites."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from finn.cfc import band_coupling, filter_margin
from finn.core import checks
from finn.core.types import Array, Band
from finn.study._measure.measure import Epochs, Measure, Setup, offered
from finn.study._options import MEASURING, TWO_NUMBERS, option

_FEWEST_CYCLES = 5

option(
    MEASURING,
    "phase_band",
    None,
    checks.band,
    "the band that gives the phase for pac and cross-pac; --band gives the amplitude",
    metavar=("LOW", "HIGH"),
    **TWO_NUMBERS,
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
        try:
            self.margin(setup)  # which refuses a band that cannot hold the coupling
        except ValueError as refusal:
            told = str(refusal).replace("amplitude_band", "The amplitude's band")
            raise ValueError(told.replace("phase_band", "--phase-band")) from None

    def analysed(self, setup: Setup) -> list[Band]:
        return [self._phase, *super().analysed(setup)]

    def margin(self, setup: Setup) -> float:
        """What the filters need at the lowest rate, and a tenth more for any other rate."""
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
