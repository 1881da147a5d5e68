"""The firing of sorted units, and its locking to the field. Each unit is an observation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.errors import collect_warnings, listing
from finn.core.spike_times import spike_samples
from finn.core.types import Array
from finn.io import read_spikes
from finn.spikes import spike_phases
from finn.study._inputs import Study
from finn.study._measure.measure import Setup, offered
from finn.study._measure.points import FEWEST_POINTS, PointMeasure, UsedWindows
from finn.study._signal import StudySignal
from finn.study._workers import warn_about_files

_NESTED = "Each unit was one observation within its subject."


@dataclass(frozen=True)
class _Units:
    """The finding of a recording's spikes: those that lie within it, in seconds."""

    times: dict[str, Array]


class _OfUnits(PointMeasure):
    of_units = True

    def pools(self, setup: Setup) -> bool:
        return True

    def check_inputs(self, study: Study) -> Study:
        if super().check_inputs(study).signals[0].found(_Units):  # another measure read them
            return study
        files = study.table.companions
        if lacking := [s.file for s in study.signals if "spikes_file" not in files[s.index]]:
            raise ValueError(
                f"{self.name} needs each recording's spikes in the table's column spikes_file, "
                f"which names none for {listing(lacking)}."
            )
        return study.with_signals(map(StudySignal.noting, study.signals, _units_of(study)))

    def find(self, study: Study, setup: Setup) -> list[Any]:
        return [signal.found(_Units)[0].times for signal in study.signals]


def _units_of(study: Study) -> list[_Units]:
    found, warnings = [], {}
    for signal in study.signals:
        path = study.table.companions[signal.index]["spikes_file"]
        with collect_warnings() as warnings[signal.file]:
            spikes = read_spikes(path)
            try:
                places, _ = spike_samples(spikes, signal.n_samples, signal.fs)
            except ValueError as error:
                raise ValueError(f"{path.name}, the spikes of {signal.file}: {error}") from None
        own = zip(spikes, places, strict=True)
        found.append(_Units({str(unit): each / signal.fs for unit, each in own}))
    warn_about_files(warnings)
    return found


@offered
class FiringRate(_OfUnits):
    name, title, unit, needs_band = "firing-rate", "firing rate", "1/s", False
    has_site = False
    caveat = (
        "A sorter misses units that hardly fire, and loses spikes when the probe drifts. Sort a "
        "subject's conditions together."
    )

    def count(
        self, signal: StudySignal, setup: Setup, points: Any, spans: Sequence[UsedWindows]
    ) -> Array:
        def of_units(event: UsedWindows) -> Array:
            n_epochs = event.whole.sum(axis=0)
            rates = np.array([event.rates(times) for times in points.values()])
            return np.asarray(rates @ event.whole / np.where(n_epochs, n_epochs, np.nan))

        return np.array([np.vstack(list(map(of_units, s.by_event()))) for s in spans])[..., None]

    def describe(self, setup: Setup) -> str:
        return (
            "The firing rate was a unit's number of spikes in a second, over the time in which "
            f"the field was usable. {_NESTED}"
        )


@offered
class SpikePPC(_OfUnits):
    name, title = "spike-ppc", "spike-field PPC"
    caveat = (
        "A stronger rhythm has a clearer phase, which raises PPC. Above about 50 Hz, what is left "
        "of a spike in its own electrode's field can pass for locking."
    )
    confounds = ("power",)

    def check(self, setup: Setup) -> None:
        if not all(band.low > 0 and band.high < setup.lowest_fs / 2 for band in setup.bands):
            raise ValueError(
                f"{self.name} needs a band above 0 Hz and below half of the sampling rate."
            )

    def margin(self, setup: Setup) -> float:
        return 1 / min((band.low for band in setup.bands if band.low), default=np.inf)

    def count(
        self, signal: StudySignal, setup: Setup, points: Any, spans: Sequence[UsedWindows]
    ) -> Array:
        events, of_bands = [span.by_event() for span in spans], []
        for band in setup.bands:
            phases = spike_phases(points, signal.open(), signal.fs, band.edges, progress=False)
            of_bands.append(
                [[e.ppc(points[u], phases[u]) for e in own for u in points] for own in events]
            )
        return np.moveaxis(np.array(of_bands), 0, -1)

    def describe(self, setup: Setup) -> str:
        cut = (
            " In bands that reach above 20 Hz, a unit's spikes were cut out of each channel whose "
            "spike-triggered average showed them."
        ) * any(band.high > 20 for band in setup.bands)
        return (
            f"Locking to the field at {setup.band_words} was the pairwise phase consistency (PPC) "
            f"over pairs of spikes from different {'epochs' if setup.is_locked else 'segments'} "
            f"(Vinck et al. 2012), for units with {FEWEST_POINTS} spikes or more.{cut} {_NESTED}"
        )
