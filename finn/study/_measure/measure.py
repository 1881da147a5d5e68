"""What a measure is, and what it is given."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, TypeVar, cast

import numpy as np

from finn.core.errors import collect_warnings, warn
from finn.core.types import Array, Band

if TYPE_CHECKING:
    from finn.study._inputs import Study

T = TypeVar("T")
M = TypeVar("M", bound="Measure")

SHARE_OF_POWER = 0.995
"""Of a parcel. With more components, a change of power moves by about 0.002 dB."""
FROM_ALL_COMPONENTS = (
    "came from the mean over each parcel's sources of the power in three orientations, summed "
    f"over the principal components that held {SHARE_OF_POWER:.1%} of it"
)


class NamedBand(NamedTuple):
    """A band in Hz, with its name in the tables."""

    label: str
    low: float
    high: float

    @property
    def edges(self) -> tuple[float, float]:
        return self.low, self.high


@dataclass(frozen=True)
class Setup:
    """What a `Measure` is told of the study. It is the same for all recordings.

    Attributes
    ----------
    bands
        Each has a `label`, and `low` and `high` in Hz. Empty for a measure that needs no band.
    seconds
        How long each epoch or segment lasts, without its margin.
    is_locked
        Whether the epochs lie around events.
    lowest_fs
        The lowest sampling rate in the study, in Hz.
    lowpass
        The low-pass filter's edge in Hz, or None.
    passband
        The range in Hz that every filter has spared, in the study and in any of its files.
    notches
        The (low, high) ranges within it that a notch has removed from some file.
    """

    bands: tuple[NamedBand, ...]
    seconds: float
    is_locked: bool
    lowest_fs: float
    lowpass: float | None
    passband: Band = (0.0, np.inf)
    notches: tuple[Band, ...] = ()

    @property
    def band_words(self) -> str:
        """The bands, for a sentence."""
        return band_words(self.bands)


def band_words(bands: Iterable[NamedBand]) -> str:
    ranges = [f"{band.low:g}–{band.high:g} Hz" for band in bands]
    return " and ".join(filter(None, [", ".join(ranges[:-1]), *ranges[-1:]]))


@dataclass(frozen=True, eq=False)
class Epochs:
    """Cleaned epochs or segments of one recording, as `Measure.compute` gets them.

    Attributes
    ----------
    data : ndarray, shape (epochs, channels, samples)
        In SI units, with `margin` more samples at both ends. It is read-only. A channel with a gap
        has NaN, and its value is not used.
    fs, margin
        The sampling rate in Hz, and the samples in each margin.
    start
        The time of the first sample of `data`, in seconds from the event.
    names, scale
        For each channel its name, and the factor that turns its samples into µV, or into the
        unit that takes its place: fT, fT/cm, or µV/cm² after the Laplacian.
    setup
        What holds for the whole study, such as the bands.
    times
        For a measure with a `time_step`: when values are wanted, in seconds from the event.
    pairs
        For a measure of pairs: the indices of their channels, as (pairs, 2). For one of regions:
        a list of (indices, indices).
    settled
        What the measure's `settle` returned for this subject.
    inverse, sensors
        On the cortex, where `data` has each parcel's strongest component: the subject's
        `finn.sources.Inverse`, and the epochs of the channels that it takes. Otherwise None.
    """

    data: Array
    fs: float
    margin: int
    start: float
    names: list[str]
    scale: Array
    setup: Setup
    times: Array | None = None
    pairs: Any = None
    settled: Any = None
    inverse: Any = field(default=None, kw_only=True)
    sensors: Any = field(default=None, kw_only=True)
    _shared: dict[Any, Any] = field(default_factory=dict, repr=False)

    def shared(self, key: Any, compute: Callable[[], T]) -> T:
        """Compute something once for all the measures that ask for it by the same key.

        Parameters
        ----------
        key
            Anything hashable that tells what is computed.
        compute
            A function of no arguments.
        """
        if key not in self._shared:
            with collect_warnings() as warnings:
                self._shared[key] = compute(), warnings
        value, warnings = self._shared[key]
        for message in warnings:  # they are each measure's own, whichever came first
            warn(message)
        return value

    def power(self, estimate: Callable[[Array], T], axis: int) -> T:
        """Estimate power, which on the cortex is a sum over each parcel's components.

        Parameters
        ----------
        estimate
            Given (epochs, channels, samples), returns a result with `power`, such as a Spectrum.
        axis
            That of the channels in its `power`.
        """
        found: Any = estimate(self.data)
        if self.inverse is None:
            return cast(T, found)
        shown, total = np.isin(self.inverse.parcels, self.names), np.moveaxis(found.power, axis, 0)
        filters = self.scale[0] * self.inverse.filters(components=self.inverse.rank)[shown]
        is_short = self.inverse.shares[shown].cumsum(axis=1) < SHARE_OF_POWER
        # One component of all parcels at a time takes no more memory than `data` does.
        for component in np.flatnonzero(is_short.any(axis=0)):
            rows = np.flatnonzero(is_short[:, component])
            weaker: Any = estimate((filters[rows, component + 1] @ self.sensors).astype("f4"))
            total[rows] += np.moveaxis(weaker.power, axis, 0) / self.scale[0] ** 2
        return cast(T, found)


@dataclass(frozen=True, kw_only=True)
class Measure:
    """What a study computes from each epoch. Subclass it, and pass an instance to `run_study`.

    Only `name` and `compute` are needed. The values are then modelled, corrected and mapped, and
    described in the methods.

    Attributes
    ----------
    name, title, unit
        For the tables, for sentences ("line length"), and for axes ("µV"; empty if it has none).
        In the unit and in sentences, "µV" stands for each channel's own unit, such as fT.
    needs_band
        Whether it gives a value for each band.
    of
        What a value belongs to: ``"channels"``, ``"pairs"`` of them, or pairs of ``"regions"``.
    symmetry
        For pairs: ``"symmetric"``, ``"antisymmetric"`` or ``"directed"``.
    highpass
        The high-pass edge in Hz that it gets by default.
    needs_events
        Whether it has a meaning only around events.
    equal_counts
        If it `pools` epochs: whether it is biased by their number. It is then averaged over random
        subsets of the same size in all that is compared.
    averaged
        Whether each file gives only the mean over its epochs, for each event.
    is_linear
        Whether the mean of its values is its value of the epochs' mean, which is quicker to get.
    caveat
        What a reader of the report should know before believing an effect.
    confounds
        What the report checks, as it can pass for an effect: ``"power"``, ``"slope"``,
        ``"reference"`` or ``"conduction"``.
    of_parcels
        How it is taken on the cortex, to end a sentence. None if it depends on a signal's sign,
        which is arbitrary there.
    by_size
        Whether it finds events by their size, so that the files' units matter to it.
    of_sleep
        Whether slow waves must be kept, which could otherwise be taken for blinks or movements.
    counts_points, of_units, has_site
        For finn's own measures of spikes and brief events: whether it counts points that `find`
        gives; whether each sorted unit has rows of its own; and whether values belong to channels.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.study import Measure
    >>> class LineLength(Measure):
    ...     name, title, unit, needs_band = "line-length", "line length", "µV", False
    ...
    ...     def compute(self, epochs):
    ...         return epochs.scale * np.abs(np.diff(epochs.data)).mean(axis=-1)
    >>> LineLength().label
    'line length (µV)'
    """

    name: ClassVar[str] = ""
    title: ClassVar[str] = ""
    unit: ClassVar[str] = ""
    needs_band: ClassVar[bool] = True
    of: ClassVar[Literal["channels", "pairs", "regions"]] = "channels"
    symmetry: ClassVar[str] = "symmetric"
    highpass: ClassVar[float | None] = 1.0
    needs_events: ClassVar[bool] = False
    equal_counts: ClassVar[bool] = False
    averaged: ClassVar[bool] = False
    is_linear: ClassVar[bool] = False
    caveat: ClassVar[str] = ""
    confounds: ClassVar[tuple[str, ...]] = ()
    of_parcels: ClassVar[str | None] = "was taken from each parcel's strongest component"
    by_size: ClassVar[bool] = False
    of_sleep: ClassVar[bool] = False
    counts_points: ClassVar[bool] = False
    of_units: ClassVar[bool] = False
    has_site: ClassVar[bool] = True

    @classmethod
    def from_options(cls, given: Mapping[str, Any]) -> Self:
        """Return an instance with those of the `given` options that it has a field for."""
        return cls(**{each.name: given[each.name] for each in fields(cls) if each.name in given})

    def compute(self, epochs: Epochs) -> Array:
        """Return the values as (epochs, channels or pairs, bands or `freqs`, times).

        Axes that the measure does not have may be left out; one that `pools` has none for epochs.
        NaN is an undefined value. The masked values of a `numpy.ma` array are counted as such.

        Parameters
        ----------
        epochs
            Some of one recording's epochs, or, if the measure `pools`, all those of one event.
        """
        raise NotImplementedError

    def describe(self, setup: Setup) -> str:
        """Return its sentences for the methods paragraph.

        Parameters
        ----------
        setup
            As for every method that follows.
        """
        bands = f" at {setup.band_words}" if setup.bands else ""
        return f"The measure was {self.label}{bands}."

    def check(self, setup: Setup) -> None:
        """Raise a ValueError, or warn, before any work. A band that it refuses goes untested."""

    def margin(self, setup: Setup) -> float:
        """Return the seconds that it needs beyond both ends of an epoch."""
        return 0.0

    def samples(self, setup: Setup, fs: float) -> int:
        """Return the samples that it needs in a segment, at the sampling rate `fs`."""
        return max(1, round(setup.seconds * fs))

    def freqs(self, setup: Setup) -> list[Array] | None:
        """Return the frequencies within each band, if it gives a value for each of them."""
        return None

    def time_step(self, setup: Setup) -> float | None:
        """Return the seconds from one value to the next, if it follows the epoch through time."""
        return None

    def baseline_times(self, setup: Setup, baseline: tuple[float, float]) -> Array:
        """Return the (first, last) time whose values stand for a baseline, for each of the `freqs`.

        Values that look ahead of their time must end earlier, or they would see what follows.
        """
        return np.array([baseline])

    def pools(self, setup: Setup) -> bool:
        """Return whether one value takes all epochs of an event, and not each by itself."""
        return False

    def takes_one_subset(self, setup: Setup) -> bool:
        """Return whether `equal_counts` takes one subset of epochs, and not a mean over several.

        If values are skewed, such a mean has another shape than a single value, which a test would
        take for an effect.
        """
        return False

    def analysed(self, setup: Setup) -> list[Band]:
        """Return the ranges in Hz that filters should spare."""
        return [band.edges for band in setup.bands]

    def with_own_bands(self, moved: Callable[[Band], Band]) -> Self:
        """Return it with the bands among its own options moved, for ``--individual-bands``.

        Parameters
        ----------
        moved
            Given a band, returns that of one subject.
        """
        return self

    def used_options(self, setup: Setup) -> dict[str, Any]:
        """Return what it chose for the options that were left to it."""
        return {}

    def preview(self, epochs: Epochs) -> Array:
        """Return sums over the `epochs`, if it must see all of a subject's files first."""
        raise NotImplementedError

    def settle(self, total: Array) -> Any:
        """Turn the `total` of a subject's previews into `Epochs.settled`."""
        return total

    def check_inputs(self, study: "Study") -> "Study":
        """Refuse files that cannot give it, and note what else it reads. For finn's own."""
        return study

    @property
    def has_preview(self) -> bool:
        """Whether it has a `preview` of its own."""
        return type(self).preview is not Measure.preview

    @property
    def has_signed_links(self) -> bool:
        """Whether a pair's value changes its sign when one of the two signals does."""
        return self.of == "pairs" and self.of_parcels is None

    @property
    def label(self) -> str:
        """The title with the unit."""
        title = self.title or self.name
        return f"{title} ({self.unit})" if self.unit else title


MEASURES: dict[str, Callable[[Mapping[str, Any]], Measure]] = {}
"""By name, what makes each of finn's own measures from the study's options."""


def offered(measure: type[M]) -> type[M]:
    """Make a class a value of ``--measure``."""
    MEASURES[measure.name] = measure.from_options
    return measure


def on_the_grid(band: Band, seconds: float, fs: float) -> tuple[float, float]:
    """Move a band with the bins, which shift when `seconds` is no whole number of samples.

    Otherwise a file at 599.999 Hz would lose an edge bin that a file at 600 Hz keeps.
    """
    shift = seconds * fs / max(1, round(seconds * fs))
    low, high = (min(edge * shift, fs / 2) for edge in band)
    return low, high


def decibels(power: Array) -> Array:
    return 10 * np.log10(np.where(power > 0, power, np.nan))
