"""A first look at each recording's spectrum, for filters and units that no header tells of."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from finn.core.arrays import finite_mean, true_runs
from finn.core.dropouts import dropouts, fewest_held
from finn.core.errors import collect_warnings, listing, warn
from finn.core.stop_bands import in_stop_band
from finn.core.types import Array
from finn.spectral import welch_spectrum
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._signal import StudySignal, Trials, Unusable

MAINS_LINES = [(mains, k * mains) for mains in (50.0, 60.0) for k in range(1, 21)]
"""Each mains frequency, with each of its harmonics."""
SAME_EDGE = 1.25
"""Two filters' edges that lie within this ratio count as one."""

_PIECES_OF_AN_EVENT, _PIECE_SECONDS = 16, (1.0, 4.0)
_LOUD_PIECE = 4  # times the median one's power; it holds an artifact
_SHOWN_STEP, _SHOWN_TOP = 0.5, 150.0  # Hz
_LEVEL_BAND = (4, 30)
_LOWEST_LOWPASS = 12  # Hz; an earlier fall is the end of large slow waves
# Skulls and amplifiers differ by less than the first, and nothing but units by more than the next.
_ODD_LEVEL, _OTHER_UNIT = 20.0, 40.0  # dB


@dataclass(frozen=True)
class RecordedSpectra:
    """From pieces spread over a recording's epochs, before any cleaning."""

    shown: Array
    """The mean over the main channels, in dB at the `shown_freqs`."""
    levels: dict[str, float]
    """For each kind of channel, the median one's power in dB."""
    lines: Array
    """(events, channels, MAINS_LINES): by how many dB each stands out from beside it."""
    stop_bands: Array
    """(bands, 2), in Hz."""
    hum: Array
    """(channels, MAINS_LINES): the amplitude of each line, in SI units."""


def piece_starts(trials: Trials, event: int, length: int, most: int) -> Array:
    """The first samples of at most `most` pieces, spread over the epochs of one event."""
    offsets = trials.extent.start + np.arange(0, max(1, len(trials.extent) - length + 1), length)
    return spread(np.unique(trials.onsets[trials.events == event, None] + offsets), most)


def spread(items: Array, most: int) -> Array:
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def periodograms(pieces: Array, fs: float) -> tuple[Array, Array]:
    """The frequencies, and the power density of each piece. It is NaN for one with a gap."""
    seconds = pieces.shape[-1] / fs
    with collect_warnings():
        found = welch_spectrum(pieces[..., None, :], fs, window=seconds, progress=False)
    return found.freqs, found.power[..., 0, :]


def shown_freqs(fs: float) -> Array:
    return np.arange(_SHOWN_STEP, min(_SHOWN_TOP, fs / 2), _SHOWN_STEP)


def as_shown(freqs: Array, power: Array, signal: StudySignal) -> Array:
    """(..., channels, freqs) in the report's form: in dB re the channels' units, at few freqs."""
    wanted = shown_freqs(signal.fs)
    nearest = np.round(wanted / freqs[1]).astype(int).clip(max=len(freqs) - 1)
    return _decibels(power[..., nearest] * signal.space.scale[:, None] ** 2).astype(np.float32)


def _decibels(power: Array) -> Array:
    return 10 * np.log10(np.where(power > 0, power, np.nan))


def _median(values: Array) -> Array:
    """Over the first axis, of the rows that have values."""
    known = values[np.isfinite(values).all(axis=tuple(range(1, values.ndim)))]
    return np.median(known, axis=0) if len(known) else np.full(values.shape[1:], np.nan)


def _survey(signal: StudySignal, trials: Trials) -> RecordedSpectra:
    stream, space, fs = signal.open(), signal.space, signal.fs
    length = max(8, round(np.clip(len(trials.extent) / fs, *_PIECE_SECONDS) * fs))
    freqs = np.fft.rfftfreq(length, 1 / fs)
    power = np.full((trials.n_events, len(space), len(freqs)), np.nan)
    for event in np.unique(trials.events):
        starts = piece_starts(trials, event, length, _PIECES_OF_AN_EVENT)
        pieces = np.array([piece - piece[:, :1] for piece in stream.pieces(starts, length)], "f4")
        # A dropout would pass for a smaller unit, and its steps for a missing filter.
        pieces[dropouts(pieces, fewest_held(fs))] = np.nan
        each = periodograms(pieces * space.scale[:, None].astype("f4"), fs)[1]
        totals = np.nan_to_num(each.sum(axis=-1), nan=np.inf)
        each[totals > _LOUD_PIECE * np.median(totals, axis=0)] = np.nan
        power[event] = finite_mean(each, axis=0) / space.scale[:, None] ** 2

    mean = finite_mean(power, axis=0)
    low, high = _LEVEL_BAND
    levels = finite_mean(_decibels(mean[:, (freqs >= low) & (freqs <= high)]), axis=1)
    usual = _median(mean[space.main & (mean > 0).any(axis=1)])
    runs = true_runs(in_stop_band(freqs, usual) & np.isfinite(usual))
    at_lines, beside, excess = np.stack([_line(freqs, power, hz) for _, hz in MAINS_LINES], axis=-1)
    return RecordedSpectra(
        finite_mean(as_shown(freqs, mean, signal)[space.main], axis=0),
        {str(kind): float(_median(levels[space.kinds == kind])) for kind in set(space.kinds)},
        _decibels(at_lines) - _decibels(beside),
        np.r_[0, freqs[1:-1], np.inf][runs - [0, 1]],
        np.sqrt(2 * finite_mean(excess, axis=0).clip(min=0)),
    )


def _line(freqs: Array, power: Array, line: float) -> Array:
    """The density at a line and beside it, and the power that the line adds.

    A rhythm of the brain is wider than the mains, and raises its flanks too.
    """
    distance = np.abs(freqs - line)
    near = max(0.5, 1.5 * freqs[1]) + line / 500
    flanks = (distance > near) & (distance <= near + max(1.5, 3 * freqs[1]))
    if line >= freqs[-1] or not flanks.any():
        return np.full((3, *power.shape[:-1]), np.nan)
    own, beside = power[..., distance <= near].mean(-1), power[..., flanks].mean(-1)
    return np.array([own, beside, (own - beside) * freqs[1] * (distance <= near).sum()])


def _look_at_spectra(study: Study) -> Study:
    own = [{"trials": study.trials[signal.index]} for signal in study.signals]
    found = study.survey("Spectra", _survey, own)
    study = study.with_signals(
        signal.noting(spectra, *_unstated_filters(signal, spectra.stop_bands))
        for signal, spectra in zip(study.signals, found, strict=True)
    )
    if study.needs_true_unit:
        _compare_levels(study, found)
        _refuse_impossible_units(study)
    return study


def _unstated_filters(signal: StudySignal, stop_bands: Array) -> Iterator[Unusable]:
    """The filters that the spectrum shows, unless the header gives about the same edge."""
    header, shown = signal.header, "that the spectrum shows"
    own = (stop.low for stop in signal.found(Unusable) if stop.cause.startswith("the low-pass"))
    top = min(own, default=np.inf)  # the header's, or that of the resampling
    for low, high in stop_bands.tolist():
        if high == np.inf and _LOWEST_LOWPASS < low < top / SAME_EDGE:
            yield Unusable(low, high, f"the low-pass at about {low:.3g} Hz {shown}")
        elif low == 0 and (header.highpass or 0) * SAME_EDGE < (edge := high / SAME_EDGE) < np.inf:
            yield Unusable(0, edge, f"the high-pass at about {edge:.2g} Hz {shown}")
        elif low > 0 and high < np.inf and any(low <= line <= high for _, line in MAINS_LINES):
            yield Unusable(low, high, f"the notch at {(low + high) / 2:.0f} Hz {shown}")


def _compare_levels(study: Study, spectra: list[RecordedSpectra]) -> None:
    """Refuse a file whose amplitudes are so far from the others' that its unit must differ."""
    odd: dict[str, float] = {}
    for kind in {study.recorded.main_kind, *set(study.recorded.kinds) & {"eeg", "mag", "grad"}}:
        levels = np.array([each.levels[kind] for each in spectra])
        if (known := np.sort(levels[np.isfinite(levels)])).size:
            excess = zip(study.signals, levels - known[(len(known) - 1) // 2], strict=True)
            odd |= {signal.file: own for signal, own in excess if abs(own) > _ODD_LEVEL}
    if not odd:
        return
    each = listing(f"{file} ({10 ** (own / 20):.3g} times)" for file, own in sorted(odd.items()))
    problem = f"The amplitudes of {each} are far from those of the other files"
    advice = "State each true unit with --unit FILE=UNIT, or leave those files out."
    if max(map(abs, odd.values())) > _OTHER_UNIT:
        raise ValueError(
            f"{problem}, so their units differ, which would pass for an effect. {advice}"
        )
    warn(f"{problem}, as with another gain. {advice}")


def _refuse_impossible_units(study: Study) -> None:
    """Refuse amplitudes that no recording has, unless the user stated the unit."""
    kinds = set(study.recorded.kinds[study.recorded.studied])
    wrong = {
        signal.file: size
        for signal in study.signals
        for kind, size in signal.header.impossible_amplitudes.items()
        if kind in kinds and not signal.reading["unit"]
    }
    if wrong:
        raise ValueError(
            f"No recording has amplitudes like those of {listing(wrong, 3)}, which read as "
            f"{next(iter(wrong.values())):.2g} volts or tesla. Their unit is wrong, and the values "
            "would carry it. State the true one, as with --unit uV."
        )


SPECTRA = Step(order=15, apply=_look_at_spectra)
