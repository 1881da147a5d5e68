"""The rates of ripples, spindles and slow oscillations, and the coupling of the last two."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from finn.core import checks
from finn.core.types import Array, Band
from finn.spectral import find_ripples, find_slow_oscillations, find_spindles
from finn.spikes import spike_phases
from finn.study._inputs import Study
from finn.study._measure.measure import Setup, offered
from finn.study._measure.points import FEWEST_POINTS, PointMeasure, UsedWindows
from finn.study._options import MEASURING, TWO_NUMBERS, option
from finn.study._signal import Stream, StudySignal
from finn.study._space import VOLTAGE_UNIT

_BANDS = {"ripple": (150.0, 250.0), "spindle": (12.0, 15.0), "slow": (0.3, 1.5)}
_SHARED = (
    "Each subject and channel had one threshold for all conditions, taken from the time that was "
    "analysed (with several files, the mean of theirs, weighted by that time)."
)
_POWER_CAVEAT = (
    "Over a shared threshold, more events are found whenever the band's power rises, and when one "
    "of a subject's files has a higher gain."
)

for _kind, (_low, _high) in _BANDS.items():
    option(
        MEASURING,
        f"{_kind}_band",
        None,
        checks.band,
        f"the band of {_kind}{' oscillation' * (_kind == 'slow')}s (default: {_low:g} {_high:g})",
        metavar=("LOW", "HIGH"),
        **TWO_NUMBERS,
    )


def _search(
    signal: StudySignal, finder: Callable[..., Any], spans: Array, **arguments: Any
) -> tuple[list[Array], Array, Array]:
    """Within the `spans` of samples: each channel's peak times, threshold and seconds searched."""
    whole = signal.open()

    def read(start: int, stop: int) -> Array:
        is_wanted = np.zeros(stop - start, bool)
        for first, last in spans[(spans[:, 0] < stop) & (spans[:, 1] > start)] - start:
            is_wanted[max(first, 0) : last] = True
        if not is_wanted.any():
            return np.full((len(whole), stop - start), np.nan)
        return np.where(is_wanted, whole.read(start, stop), np.nan)

    stream = Stream(read, whole.shape, whole.fs, whole.live)
    found = finder(stream, signal.fs, progress=False, **arguments)
    peaks, channels = found["peak_time"].to_numpy(), found["channel"].to_numpy()
    times = [np.sort(peaks[channels == channel]) for channel in range(len(whole))]
    return times, np.array(found.attrs["threshold"]), np.array(found.attrs["seconds"])


@dataclass(frozen=True, kw_only=True)
class _Rate(PointMeasure):
    unit, needs_band = "1/min", False
    by_size = True
    finder: ClassVar[Any]
    shares_threshold: ClassVar[bool] = True

    ripple_band: Band | None = None
    spindle_band: Band | None = None
    slow_band: Band | None = None
    kind: ClassVar[str]

    def band(self, kind: str = "") -> Band:
        return getattr(self, f"{kind or self.kind}_band") or _BANDS[kind or self.kind]

    def words(self, kind: str = "") -> str:
        return "{:g}–{:g} Hz".format(*self.band(kind))

    def analysed(self, setup: Setup) -> list[Band]:
        """An event is told from an artifact by the frequencies below its band."""
        low, high = self.band()
        return [(low / 2, high)]

    def check(self, setup: Setup) -> None:
        for low, high in self.analysed(setup):
            needs = f"{self.name} needs the frequencies from {low:g} to {high:g} Hz"
            if low <= 0 or high >= setup.lowest_fs / 2:
                raise ValueError(
                    f"{needs}, which must lie above 0 and below half of the lowest sampling rate, "
                    f"{setup.lowest_fs:g} Hz."
                )
            if low < setup.passband[0] or high > setup.passband[1]:
                side, edge = ("high", 0) if low < setup.passband[0] else ("low", 1)
                kind = "slow" if (low, high) == self.band("slow") else self.kind
                raise ValueError(
                    f"{needs}, but the study or a file has a {side}-pass at "
                    f"{setup.passband[edge]:g} Hz. Change that filter, or --{kind}-band."
                )

    def find(self, study: Study, setup: Setup) -> list[Any]:
        own = []
        for signal in study.signals:
            trials, margin = study.trials[signal.index], math.ceil(self.margin(setup) * signal.fs)
            edges = np.array([trials.extent.start - margin, trials.extent.stop + margin])
            spans = (trials.onsets[:, None] + edges).clip(signal.live.start, signal.live.stop)
            own.append({"spans": spans, "finder": type(self).finder, "band": self.band()})
        found = study.survey("Searching", _search, own)
        subjects = study.design.subjects([signal.index for signal in study.signals])
        if self.shares_threshold and len(set(subjects)) < len(subjects):
            levels, seconds = (np.nan_to_num([each[part] for each in found]) for part in (1, 2))
            for arguments, files in zip(own, subjects == subjects[:, None], strict=True):
                total = seconds[files].sum(axis=0)
                weights = seconds[files] / np.where(total > 0, total, np.nan)
                arguments["threshold"] = (weights * levels[files]).sum(axis=0)
            found = study.survey("Searching with shared thresholds", _search, own)
        return [times for times, _, _ in found]

    def count(
        self, signal: StudySignal, setup: Setup, points: Any, spans: Sequence[UsedWindows]
    ) -> Array:
        rates = np.array([[span.rates(times) for times in points] for span in spans])
        return 60 * rates.swapaxes(1, 2)[..., None]

    def rule(self) -> str:
        raise NotImplementedError

    def describe(self, setup: Setup) -> str:
        return f"{self.rule()} The {self.title} was their number in a minute without gaps."


@offered
class RippleRate(_Rate):
    name, title, kind, finder = "ripple-rate", "ripple rate", "ripple", find_ripples
    caveat = (
        f"{_POWER_CAVEAT} Epileptic oscillations and faint muscle activity can pass for ripples."
    )

    def margin(self, setup: Setup) -> float:
        return 0.25 + 6 / self.band()[0]

    def rule(self) -> str:
        return (
            f"Ripples (Karlsson and Frank 2009) were times at which the smoothed {self.words()} "
            "envelope stayed 3 standard deviations over its mean for 15 ms, and the spectrum had "
            f"a peak in that band and little power above it. {_SHARED}"
        )


@offered
class SpindleRate(_Rate):
    name, title, kind, finder = "spindle-rate", "spindle rate", "spindle", find_spindles
    of_sleep = True
    caveat = f"{_POWER_CAVEAT} Fewer are found where other frequencies are strong, as in N3."

    def check(self, setup: Setup) -> None:
        if (high := self.band()[1]) > 30:
            raise ValueError(f"--spindle-band must end at or below 30 Hz, got {high:g} Hz.")
        super().check(setup)

    def margin(self, setup: Setup) -> float:
        return 1.5

    def rule(self) -> str:
        return (
            f"Spindles (after Lacourse et al. 2019) lasted 0.5 to 2 s, in which the {self.words()} "
            "band's RMS was 1.5 standard deviations over its mean, and the band had a quarter of "
            f"the power at 1–33 Hz and a correlation of 0.65 with that signal. {_SHARED}"
        )


@offered
class SlowOscillationRate(_Rate):
    name, title, kind = "slow-oscillation-rate", "slow oscillation rate", "slow"
    finder, shares_threshold, of_sleep = find_slow_oscillations, False, True
    caveat = (
        "Slow oscillations are counted by their size in µV, so age, the skull and the reference "
        "change their rate."
    )

    def analysed(self, setup: Setup) -> list[Band]:
        return [self.band()]

    def check_inputs(self, study: Study) -> Study:
        if (others := study.space.units != VOLTAGE_UNIT)[study.space.main].any():
            raise ValueError(
                f"{self.name} counts waves by their size in µV, but the channels are in "
                f"{study.space.units[others & study.space.main][0]}."
            )
        return super().check_inputs(study)

    def margin(self, setup: Setup) -> float:
        return 1.75 + 0.5 / self.band()[0]

    def count(
        self, signal: StudySignal, setup: Setup, points: Any, spans: Sequence[UsedWindows]
    ) -> Array:
        rates = super().count(signal, setup, points, spans)
        return np.where((signal.space.units == VOLTAGE_UNIT)[:, None], rates, np.nan)

    def rule(self) -> str:
        return (
            f"Slow oscillations (after Massimini et al. 2004) were waves of the {self.words()} "
            "signal with a trough of 40 to 200 µV that lasted 0.3 to 1.5 s, then a crest of 10 to "
            "150 µV that lasted 0.1 to 1 s, and 75 to 350 µV between the two."
        )


@offered
class SpindleCoupling(SpindleRate):
    name, title, unit = "spindle-coupling", "spindle coupling", ""
    caveat = (
        "Larger slow waves have a clearer phase, which raises the coupling. It says how "
        "consistent the spindles' phase is, and not which phase that is."
    )

    def analysed(self, setup: Setup) -> list[Band]:
        return [self.band("slow"), *super().analysed(setup)]

    def margin(self, setup: Setup) -> float:
        return max(super().margin(setup), 1 / self.band("slow")[0])

    def pools(self, setup: Setup) -> bool:
        return True

    def count(
        self, signal: StudySignal, setup: Setup, points: Any, spans: Sequence[UsedWindows]
    ) -> Array:
        trains, band = dict(enumerate(points)), self.band("slow")
        phases = spike_phases(trains, signal.open(), signal.fs, band, electrodes={}, progress=False)

        def of_channels(event: UsedWindows) -> list[Array]:
            rows = [slice(channel, channel + 1) for channel in trains]
            return [event.ppc(points[r.start], phases[r.start][r], r) for r in rows]

        return np.array([list(map(of_channels, span.by_event())) for span in spans])

    def describe(self, setup: Setup) -> str:
        return (
            f"{self.rule()} Spindle coupling was the pairwise phase consistency (Vinck et al. "
            f"2012) of the {self.words('slow')} phase at their peaks, over pairs from different "
            f"{'epochs' if setup.is_locked else 'segments'}, where there were {FEWEST_POINTS} "
            "spindles or more. It estimates the squared vector length, whatever their number."
        )
