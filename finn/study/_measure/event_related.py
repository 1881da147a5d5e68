"""Measures that follow the time around an event."""

import math
from functools import partial
from typing import ClassVar

import numpy as np

from finn.core.types import Array
from finn.spectral import (
    EventRelatedPower,
    Morlet,
    baseline_windows,
    cone_of_influence,
    event_related_power,
)
from finn.study._measure.measure import (
    FROM_ALL_COMPONENTS,
    Epochs,
    Measure,
    Setup,
    decibels,
    offered,
)

_ROWS_PER_OCTAVE = 8
_TIMES_PER_SECOND = 20
# At 1.5 times the cone's half-width, what is cut off holds a hundred-thousandth of the energy.
_CONES_IN_A_MARGIN = 1.5
_SAMPLES_PER_LOWPASS_CYCLE = 5


@offered
class TimeFrequency(Measure):
    name, title, unit = "time-frequency", "time-frequency power", "dB"
    needs_events = equal_counts = True
    caveat = (
        "Wavelets spread a change over about a cycle to each side, so it seems to start earlier "
        "than it does. An evoked potential counts as power too, unless it is subtracted."
    )
    confounds: ClassVar[tuple[str, ...]] = ("reference", "slope")
    of_parcels: ClassVar[str | None] = FROM_ALL_COMPONENTS

    def check(self, setup: Setup) -> None:
        if not all(band.low > 0 for band in setup.bands):
            raise ValueError(f"{self.name} needs a band that starts above 0 Hz.")

    def freqs(self, setup: Setup) -> list[Array]:
        counts = [_ROWS_PER_OCTAVE * math.log2(band.high / band.low) for band in setup.bands]
        return [
            np.geomspace(band.low, band.high, round(count) + 1).round(2)
            for band, count in zip(setup.bands, counts, strict=True)
        ]

    def time_step(self, setup: Setup) -> float:
        return 1 / _TIMES_PER_SECOND

    def margin(self, setup: Setup) -> float:
        lowest = min(band.low for band in setup.bands)
        return _CONES_IN_A_MARGIN * float(cone_of_influence(Morlet(), [lowest])[0])

    def baseline_times(self, setup: Setup, baseline: tuple[float, float]) -> Array:
        return baseline_windows(Morlet(), np.concatenate(self.freqs(setup)), baseline)

    def pools(self, setup: Setup) -> bool:
        return True

    def _transform(self, epochs: Epochs, *, itc: bool) -> tuple[EventRelatedPower, Array]:
        """Bands may overlap, so this also gives the row of each of their frequencies."""
        freqs, rows = np.unique(np.concatenate(self.freqs(epochs.setup)), return_inverse=True)
        transform = partial(
            event_related_power,
            fs=epochs.fs,
            freqs=freqs,
            start=epochs.start,
            times=epochs.times,
            itc=itc,
            progress=False,
        )
        return transform(epochs.data) if itc else epochs.power(transform, axis=0), rows

    def _wavelets(self, setup: Setup) -> str:
        return (
            f"Morlet wavelets (w0 = {Morlet().w0:g}) at {setup.band_words}, {_ROWS_PER_OCTAVE} to "
            f"the octave and {_TIMES_PER_SECOND} times a second"
        )

    def compute(self, epochs: Epochs) -> Array:
        found, rows = self._transform(epochs, itc=False)
        # With the dB taken before the baseline's mean, nothing happening averages 0.
        return decibels(found.power[:, rows] * epochs.scale[:, None, None] ** 2)

    def describe(self, setup: Setup) -> str:
        return (
            f"Time-frequency power came from {self._wavelets(setup)}. It was averaged over the "
            "epochs of each recording and condition, and turned into dB at each time."
        )


@offered
class InterTrialCoherence(TimeFrequency):
    """The phases of the same transform."""

    name, title, unit = "itc", "inter-trial coherence", ""
    caveat = (
        "An evoked potential raises inter-trial coherence just as a reset of phase does, and so "
        "does a fall in the ongoing power."
    )
    confounds = ("power", "reference")
    of_parcels = Measure.of_parcels

    def compute(self, epochs: Epochs) -> Array:
        found, rows = self._transform(epochs, itc=True)
        return np.asarray(found.itc)[:, rows]

    def describe(self, setup: Setup) -> str:
        return f"Inter-trial coherence came from {self._wavelets(setup)}."


@offered
class EvokedPotential(Measure):
    name, title, unit = "erp", "evoked potential", "µV"
    needs_band, needs_events = False, True
    highpass, is_linear = 0.1, True
    caveat = (
        "A high-pass above about 0.3 Hz distorts slow components, and can add false ones before "
        "them. A difference within the baseline shows as one after it."
    )
    confounds = ("reference",)
    of_parcels = None

    def time_step(self, setup: Setup) -> float:
        """Every sample, or after a low-pass as few as still draw the waves."""
        needed = _SAMPLES_PER_LOWPASS_CYCLE * (setup.lowpass or setup.lowest_fs)
        return max(1, int(setup.lowest_fs / needed)) / setup.lowest_fs

    def margin(self, setup: Setup) -> float:
        return 2 / setup.lowest_fs

    def compute(self, epochs: Epochs) -> Array:
        """Files at other rates than the lowest are interpolated."""
        places = ((np.asarray(epochs.times) - epochs.start) * epochs.fs).round(6)
        before, share = places.astype(int), places % 1
        values = epochs.data.take(before, axis=-1)
        if share.any():
            values += share * (epochs.data.take(before + 1, axis=-1) - values)
        values *= epochs.scale[:, None]
        return values

    def describe(self, setup: Setup) -> str:
        return (
            f"Evoked potentials were taken epoch by epoch, {1 / self.time_step(setup):g} times "
            "a second, in µV."
        )
