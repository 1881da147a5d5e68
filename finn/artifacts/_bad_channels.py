"""Finding channels whose power sets them apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from finn.basic import segment
from finn.core import checks
from finn.core.arrays import multichannel
from finn.core.errors import listing, warn
from finn.core.fft import bins_in_band
from finn.core.progress import Progress
from finn.core.signal import Signal
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike, Band
from finn.electrodes.names import checked_names
from finn.spectral import multitaper_spectrum

FEWEST_CHANNELS = 4

_WINDOW_SECONDS = 2.0
_BLOCK_BYTES = 32 * 2**20
# Each keeps 5 Hz from every multiple of 50 and 60 Hz.
_HIGH_BANDS = ((65.0, 95.0), (125.0, 145.0))
# Near-identical channels would make any small difference look extreme, so the spread of log
# power is taken to be at least this: at 3 deviations, a factor of three.
_LEAST_SPREAD = np.log(3) / 3
# Where a working channel has its signal, whatever its amplifier's low-pass.
_SIGNAL_BAND = (4.0, 30.0)
_MAD_TO_SD = 1.4826
_MAD_EFFICIENCY = 0.37
_FLAT_RATIO = 1e-10


@dataclass(frozen=True)
class BadChannels:
    """The verdict on each channel.

    Attributes
    ----------
    good, bad : ndarray of int
        Channel indices, ascending.
    scores : ndarray, shape (channels,)
        Deviations from the other channels, in the band where the channel stands out most.
        Positive is too much power. Flat channels are -inf, and those with no data NaN.
    reasons : dict
        For the index of each bad channel, a tuple of reasons in words.
    bands
        The (low, high) bands that were compared, in Hz.
    """

    good: Array
    bad: Array
    scores: Array
    reasons: dict[int, tuple[str, ...]]
    bands: tuple[tuple[float, float], ...]


def find_bad_channels(
    data: ArrayLike,
    fs: float,
    *,
    names: Sequence[str] | None = None,
    bands: Sequence[Band] | None = None,
    threshold: float = 3.0,
    robust: bool = True,
    workers: int | None = None,
    progress: bool | None = None,
) -> BadChannels:
    """Find channels with far more or less band power than the others (Scherer et al. 2022).

    Parameters
    ----------
    data : array-like, shape (channels, samples)
        Four or more channels of one kind, in any unit. Windows with a gap are skipped.
    fs
        Sampling rate in Hz.
    names
        Channel names, for messages.
    bands
        (low, high) pairs in Hz. They should lie outside the band that you analyse, or a strong
        effect looks like a fault. The default is 65-95 and 125-145 Hz as far as they fit under
        0.45 `fs`, and a band above beta at lower rates.
    threshold
        A channel is bad beyond this many deviations in any band.
    robust
        Score log power by its median and MAD, allowing for the number of channels. Low power
        above 30 Hz then counts only in a channel that is weak at 4-30 Hz too. False gives the
        plain z-score of power, which cannot pass 3 with ten channels or fewer and lets two bad
        channels hide each other.
    workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    BadChannels
        Flat channels and those with no data are bad too, and do not affect the others' scores.

    Examples
    --------
    >>> data = np.random.default_rng(0).standard_normal((16, 5000))
    >>> data[3] *= 10
    >>> data[7] = 0
    >>> find_bad_channels(data, 250).reasons
    {3: ('high power at 65-95 Hz',), 7: ('flat',)}
    """
    signal = Signal(multichannel(data))
    if len(signal.row_shape) != 1 or signal.n_rows < FEWEST_CHANNELS:
        raise ValueError(
            f"data must have shape (channels, samples) with at least {FEWEST_CHANNELS} channels "
            f"to compare, got {tuple(signal.array.shape)}."
        )
    fs = checks.positive("fs", fs)
    threshold = checks.positive("threshold", threshold)
    labels = range(signal.n_rows) if names is None else checked_names(names, signal.n_rows)
    compared = checked_bands(bands, fs)

    signal_band = (min(_SIGNAL_BAND[0], fs / 8), _SIGNAL_BAND[1])
    power = _mean_band_power(signal, fs, (*compared, signal_band), workers, progress)
    empty = np.isnan(power[:, 0])
    strongest = np.where(empty, 0, power.max(axis=1))
    typical = np.median(strongest[strongest > 0]) if strongest.any() else 0
    flat = ~empty & (strongest <= _FLAT_RATIO * typical)
    alive = ~(empty | flat)

    deviations = np.zeros((signal.n_rows, len(compared)))
    deviations[empty], deviations[flat] = np.nan, -np.inf
    if alive.sum() > 2:
        living = power[alive]
        deviations[alive] = _scores(living, compared) if robust else _z_scores(living[:, :-1])
    reasons: dict[int, tuple[str, ...]] = {}
    for channel, row in enumerate(deviations):
        if not alive[channel]:
            reasons[channel] = ("no data",) if empty[channel] else ("flat",)
        elif (np.abs(row) > threshold).any():
            reasons[channel] = tuple(
                f"{'high' if score > 0 else 'low'} power at {low:g}-{high:g} Hz"
                for score, (low, high) in zip(row, compared, strict=True)
                if abs(score) > threshold
            )

    bad = np.array(list(reasons), dtype=np.intp)
    if len(bad) > signal.n_rows / 5:
        warn(
            f"{len(bad)} of {signal.n_rows} channels are bad "
            f"({listing(labels[channel] for channel in bad)}). Look at the recording."
        )
    scores = np.take_along_axis(deviations, np.abs(deviations).argmax(axis=1)[:, None], axis=1)
    return BadChannels(
        np.delete(np.arange(signal.n_rows), bad), bad, scores[:, 0], reasons, compared
    )


def checked_bands(bands: Sequence[Band] | None, fs: float) -> tuple[tuple[float, float], ...]:
    """Resolve a ``bands=`` argument."""
    if bands is None:
        top = 0.45 * fs  # clear of the recorder's own anti-alias filter
        fitting = tuple((low, min(high, top)) for low, high in _HIGH_BANDS if top >= low + 5)
        return fitting or ((min(32.0, 0.7 * top), min(45.0, top)),)
    if not len(bands):
        raise ValueError("bands is empty; give (low, high) pairs in Hz, or None for the default.")
    pairs: ArrayLike = [bands] if np.isscalar(bands[0]) else bands
    return tuple(checks.band("The bad-channel band", band, fs) for band in pairs)


def _mean_band_power(
    signal: Signal,
    fs: float,
    bands: Sequence[tuple[float, float]],
    workers: int | None,
    progress: bool | None,
) -> Array:
    """(channels, bands): the mean density over all windows without a gap."""
    length = min(round(_WINDOW_SECONDS * fs), signal.n_samples)
    rows = next(signal.row_groups(signal.n_rows))
    total, counts = np.zeros((signal.n_rows, len(bands))), np.zeros((signal.n_rows, 1))
    blocks = spans(signal.n_samples // length, _BLOCK_BYTES // (8 * signal.n_rows * length))
    with Progress(len(blocks), "Bad channels", progress, unit="block") as bar:
        for block in blocks:
            windows = segment(
                signal.read(rows, block.start * length, block.stop * length), fs, length / fs
            )
            # The first taper alone: it leaks least from slow waves and from mains hum.
            spectrum = multitaper_spectrum(
                windows,
                fs,
                time_bandwidth=2.5,
                n_tapers=1,
                precision="double",
                workers=workers,
                progress=False,
            )
            counts[:, 0] += np.isfinite(spectrum.power[..., 0]).sum(axis=0)
            for column, band in enumerate(bands):
                inside = spectrum.power[..., bins_in_band(spectrum.freqs, band)]
                if not inside.size:
                    raise ValueError(
                        f"The bad-channel band {band[0]:g}-{band[1]:g} Hz must be at least "
                        f"{fs / length:g} Hz wide."
                    )
                total[:, column] += np.nansum(inside.mean(axis=-1), axis=0)
            bar.advance()
    return total / np.where(counts > 0, counts, np.nan)


def _z_scores(power: Array) -> Array:
    spread = power.std(axis=0)
    return (power - power.mean(axis=0)) / np.where(spread > 0, spread, np.inf)


def _scores(power: Array, bands: Sequence[tuple[float, float]]) -> Array:
    """Score (channels, bands + 1), whose last column is the signal band.

    Some amplifiers low-pass a few channels harder than the rest. Those are healthy, so little
    power at high frequencies counts only if the signal itself is weak too.
    """
    scores = _robust_scores(power)
    has_signal = power[:, -1:] >= np.median(power[:, -1]) / 2
    is_high = np.array([low >= _SIGNAL_BAND[1] for low, _ in bands])
    excused = has_signal & is_high & (scores[:, :-1] < 0)
    return np.where(excused, np.maximum(scores[:, :-1], scores[:, -1:].clip(max=0)), scores[:, :-1])


def _robust_scores(power: Array) -> Array:
    """Median and MAD scores of log power.

    The MAD of a few channels is itself uncertain, so the spread is widened as Student's t widens
    an interval, to keep three deviations as rare as they are for a normal variable.
    """
    from scipy import special

    levels = np.log(np.maximum(power, np.finfo(float).tiny))
    levels -= np.median(levels, axis=0)
    # One degree of freedom more than the MAD's efficiency gives matches small samples best.
    widening = special.stdtrit(1 + _MAD_EFFICIENCY * len(power), special.ndtr(3)) / 3
    spread = _MAD_TO_SD * np.median(np.abs(levels), axis=0) * widening
    return levels / np.maximum(spread, _LEAST_SPREAD)
