"""The choices that define an analysis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from finn.core import checks
from finn.core.errors import warn
from finn.core.types import Band, Seed
from finn.statistics._model import ENGINES, Engine
from finn.statistics._permutation import (
    FEWEST_PERMUTATIONS,
    MAP_CORRECTIONS,
    PERMUTATION_TESTS,
    MapCorrection,
)

ALPHA = 0.05


@dataclass(frozen=True)
class Measure:
    title: str
    short: str
    """With its unit, for a colour bar or a column head."""
    is_signed: bool = False


MEASURES = {
    "dac": Measure("directional absolute coherency", "DAC", is_signed=True),
    "wpli": Measure("weighted phase lag index", "wPLI"),
    "imcoh": Measure("imaginary coherence", "imaginary coherence", is_signed=True),
    "psi": Measure("normalised phase slope index", "PSI", is_signed=True),
    "msc": Measure("magnitude squared coherence", "MSC"),
    "power": Measure("power", "power (dB)"),
}


@dataclass
class Settings:
    """The arguments of `run_study` that shape the result, checked as far as needs no file."""

    band: Band
    measure: str
    seed_channel: str | None
    highpass: float | None
    notch: float | None
    reference: str
    segment: float
    window: float
    bad_bands: Sequence[Band] | None
    bad_threshold: float
    outlier_threshold: float | None
    formula: str | None
    engine: Engine
    correction: MapCorrection
    n_permutations: int
    rng: Seed
    """Becomes a number, so that it can be written down."""

    def __post_init__(self) -> None:
        self.band = checks.band("band", self.band)
        checks.choice("measure", self.measure, MEASURES)
        checks.choice("reference", self.reference, ("recorded", "average"))
        checks.choice("correction", self.correction, MAP_CORRECTIONS)
        checks.choice("engine", self.engine, ENGINES)
        self.n_permutations = checks.integer(
            "n_permutations", self.n_permutations, least=FEWEST_PERMUTATIONS
        )
        if self.rng is None or isinstance(self.rng, np.random.Generator):
            self.rng = int(np.random.default_rng(self.rng).integers(2**32))
        self.rng = checks.integer("rng", self.rng, least=0)
        for name in ("segment", "window", "bad_threshold"):
            setattr(self, name, checks.positive(name, getattr(self, name)))
        for name in ("highpass", "notch", "outlier_threshold"):
            if getattr(self, name) is not None:
                setattr(self, name, checks.positive(name, getattr(self, name)))

        if not isinstance(self.seed_channel, str | None):
            raise TypeError(f"seed_channel must be a channel's name, got {self.seed_channel!r}.")
        if self.seed_channel is None and MEASURES[self.measure].is_signed:
            raise ValueError(
                f"{self.measure} has a direction, so it needs a seed channel (--seed-channel). "
                "Without one, use wpli or msc."
            )
        if self.seed_channel is not None and not self.is_connectivity:
            warn(f"Power has no seed, so the seed channel {self.seed_channel!r} was not used.")
            self.seed_channel = None
        if self.is_connectivity and self.n_windows < 2:
            raise ValueError(
                f"A segment of {self.segment:g} s holds fewer than two windows of "
                f"{self.window:g} s, which makes every coherence 1. Use a segment of "
                f"{10 * self.window:g} s, or a shorter window."
            )

    @property
    def is_connectivity(self) -> bool:
        return self.measure != "power"

    @property
    def is_permuted(self) -> bool:
        return self.correction in PERMUTATION_TESTS

    @property
    def n_windows(self) -> int:
        """The observations behind each connectivity value."""
        return int(self.segment / self.window + 1e-9)

    def for_each_recording(self) -> dict[str, object]:
        """All but those that only the statistics use."""
        later = ("outlier_threshold", "formula", "engine", "correction", "n_permutations", "rng")
        return {name: value for name, value in vars(self).items() if name not in later}

    def segment_samples(self, fs: float) -> int:
        """At any rate, enough samples for all of a segment's windows."""
        windows = self.n_windows * round(self.window * fs) if self.is_connectivity else 0
        return max(round(self.segment * fs), windows)

    def warn_of_clashes(self, bad_bands: Sequence[Band]) -> None:
        low, high = self.band
        analysed = f"the analysed band, {low:g}-{high:g} Hz"
        for first, last in bad_bands:
            if first <= high and low <= last:
                warn(
                    f"The bad-channel band {first:g}-{last:g} Hz overlaps {analysed}, so a real "
                    "effect can be taken for a bad channel. Choose another (--bad-band)."
                )
        if self.highpass is not None and self.highpass > low:
            warn(f"The high-pass at {self.highpass:g} Hz cuts into {analysed} (see --highpass).")

        def has_line(mains: float) -> bool:
            return high // mains * mains >= max(low, mains)

        if self.notch is not None and has_line(self.notch):
            warn(f"The notch at multiples of {self.notch:g} Hz removes a part of {analysed}.")
        if self.notch is None and (has_line(50) or has_line(60)):
            warn(f"Mains hum may lie in {analysed}, and there is no notch (see --notch).")
