"""Connectivity across the epochs, at each frequency and time."""

from dataclasses import dataclass

import numpy as np

from finn.core.types import Array
from finn.sfc import METRICS, event_related_connectivity
from finn.study._measure.event_related import TimeFrequency
from finn.study._measure.measure import Epochs, Measure, Setup
from finn.study._options import MEASURING, SWITCH, option, switch

option(
    MEASURING,
    "over_time",
    False,
    switch,
    "connectivity across the epochs at each frequency and time, from wavelets",
    **SWITCH,
)


@dataclass(frozen=True, kw_only=True)
class ConnectivityOverTime(TimeFrequency):
    """A metric of `finn.sfc`, on the frequencies and times of time-frequency power."""

    of, unit = "pairs", ""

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
        vars(self).update(
            name=self.key,
            title=metric.title,
            symmetry=metric.symmetry,
            caveat=caveat.strip(),
            confounds=("power", "reference", *["conduction"] * metric.zero_lag),
            of_parcels=None if self.key == "imcoh" else Measure.of_parcels,
        )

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
            f"{self.title[0].upper()}{self.title[1:]} ({metric.paper}) was computed across the "
            f"epochs of each recording and condition, from {self._wavelets(setup)}. {metric.sign}"
        ).strip()
