"""Checking a call's source and options, and sending it down the path for its domain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.memory import budget
from finn.core.threads import worker_count
from finn.core.types import ArrayLike, Band, Precision, Seed
from finn.sfc._domains import Coherency, Fourier
from finn.sfc._estimate import Estimator
from finn.sfc._from_coherency import chosen_part, from_coherency
from finn.sfc._from_fourier import FourierObservations
from finn.sfc._from_samples import SampleObservations, samples_of
from finn.sfc._metrics import Metric
from finn.sfc._observations import Observations
from finn.sfc._result import Connectivity, PairLayout
from finn.sfc._selection import chosen_bins, pair_list


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `connectivity` that are not about one metric."""

    source: ArrayLike
    fs: float | None
    band: Band | None = None
    freq_range: Band | None
    pairs: ArrayLike | None
    block: float | None
    window: float | None
    step: float | None
    taper: Any
    time_bandwidth: float | None
    n_surrogates: int = 0
    rng: Seed = None
    max_memory: float | None
    precision: Precision
    workers: int | None
    progress: bool | None

    def answer(self, metrics: dict[str, Metric]) -> dict[str, Connectivity]:
        band = None if self.band is None else checks.band("band", self.band)
        across_bins = [name for name, metric in metrics.items() if metric.across_bins]
        if isinstance(self.source, Coherency):
            part = self.part_of_coherency(across_bins)
            return {
                name: from_coherency(part, name, metric, band, self.precision)
                for name, metric in metrics.items()
            }

        source = self._observations()
        _require_observations(source, metrics)
        bins = chosen_bins(source.freqs, source.fs, band, self.freq_range, across_bins)
        if self.pairs is None:
            layout = PairLayout(
                np.column_stack(np.triu_indices(source.n_channels)), source.n_channels
            )
        else:
            layout = PairLayout(pair_list(self.pairs, source.n_channels), None)
        n_surrogates = checks.integer("n_surrogates", self.n_surrogates, least=0)
        estimator = Estimator(
            source,
            metrics,
            layout,
            bins,
            is_band=band is not None,
            shuffles=source.shuffles(n_surrogates, checks.generator(self.rng)),
            max_bytes=budget(self.max_memory),
            workers=worker_count(self.workers),
        )
        estimates = estimator.run(self.progress)
        blocks = 0 if self.block is None else slice(None)
        return {
            name: Connectivity(
                source.freqs[bins],
                found.values[blocks],
                estimator.counts[blocks],
                metric=name,
                signed=metrics[name].swapped == "negated",
                band=band,
                pairs=None if self.pairs is None else layout.pairs,
                times=source.block_times,
                p=None if found.p is None else found.p[blocks],
                p_corrected=None if found.p_corrected is None else found.p_corrected[blocks],
            )
            for name, found in estimates.items()
        }

    def part_of_coherency(self, across_bins: list[str]) -> Coherency:
        self._refuse_options("Coherency", block=self.block, n_surrogates=self.n_surrogates or None)
        fs = None if self.fs is None else checks.positive("fs", self.fs)
        bins = chosen_bins(self.source.freqs, fs, self.band, self.freq_range, across_bins)
        return chosen_part(self.source, self.pairs, bins)

    def _observations(self) -> Observations:
        if isinstance(self.source, Fourier):
            self._refuse_options("Fourier")
            return FourierObservations(self.source, self.fs, self.block, self.precision)
        return SampleObservations(
            samples_of(self.source, "source"),
            self.fs,
            window=self.window,
            step=self.step,
            taper=self.taper,
            time_bandwidth=self.time_bandwidth,
            block=self.block,
            precision=self.precision,
        )

    def _refuse_options(self, domain: str, **others: object) -> None:
        """An option that comes too late must not be ignored in silence."""
        is_default = isinstance(self.taper, str) and self.taper == "hann"
        options = {
            "window": self.window,
            "step": self.step,
            "taper": None if is_default else self.taper,
            "time_bandwidth": self.time_bandwidth,
        }
        for name, value in (options | others).items():
            if value is not None:
                raise ValueError(
                    f"{name}={value!r} cannot be applied to a {domain}, which is already computed. "
                    "Leave it out, or pass the samples."
                )


def _require_observations(source: Observations, metrics: dict[str, Metric]) -> None:
    count = source.n_epochs * source.per_epoch
    # Several tapers give the coherency something to average, but not the metrics of observations.
    tapers_will_do = source.n_tapers > 1 and all(
        metric.of_coherency or name == "granger" for name, metric in metrics.items()
    )
    if count < (1 if tapers_will_do else 2):
        raise ValueError(
            f"A single observation makes every coherence 1. {source.remedy_for_one_observation()}"
        )
