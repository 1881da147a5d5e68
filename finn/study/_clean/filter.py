"""Choosing the high-pass, the low-pass and the notches, alike for all files."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import finite_mean
from finn.core.errors import warn
from finn.core.types import Array, Band
from finn.study._clean.alpha import band_shift
from finn.study._clean.bias import LENIENT, differs
from finn.study._clean.fir import ATTENUATION, filter_taps, filtered
from finn.study._clean.reference import require_alike
from finn.study._clean.rejection import judged_rows
from finn.study._clean.spectra import MAINS_LINES, SAME_EDGE, RecordedSpectra
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._options import AUTO, CLEANING, NUMBER, REPEATED, option, positive_or_off
from finn.study._signal import Unusable

_HALF_A_NOTCH = _NOTCH_EDGE = 0.5  # Hz
# Hum is there if it stands out by the first, and matters if that differs by the second.
_CLEAR_LINE, _LEAST_HUM_CHANGE = 3.0, 0.5  # dB
_HUM_REACH = 2.0  # Hz; a line this near a band leaks into it
_FILTER_REACH = 0.5  # as a share of its edge, for a band that filters or wavelets take
_HUM_IN_A_RANGE = 0.2  # of the limit of --reject


@dataclass(frozen=True)
class _Notched:
    """The finding of why finn chose a notch."""

    why: str


def _frequencies(name: str, value: Any) -> tuple[float, ...] | None:
    listed = value if np.iterable(value) and not isinstance(value, str) else [value]
    words = [w for each in listed for w in (each.split(",") if isinstance(each, str) else [each])]
    return tuple(sorted({positive_or_off(name, word) or 0 for word in words} - {0})) or None


_option = functools.partial(option, CLEANING)
_option(
    "highpass",
    AUTO,
    positive_or_off,
    "keep frequencies above this, or none (default: 1, but 0.1 for erp, and lower for a band that "
    "begins under 1 Hz)",
    metavar="HZ",
)
_option("lowpass", None, positive_or_off, "keep frequencies below this", metavar="HZ")
_option(
    "notch",
    AUTO,
    _frequencies,
    "a mains frequency to remove with its harmonics, or none; may be repeated (default: 50 or 60, "
    "if that hum reaches a band or would make an effect)",
    metavar="HZ",
    **REPEATED,
)
_option(
    "notch_drift",
    0.2,
    lambda name, value: 0.0 if value == 0 else checks.positive(name, value),
    "how far the mains frequency may wander, which widens the notches",
    metavar="HZ",
    **NUMBER,
)


def default_highpass(usual: float | None, ranges: Sequence[Band]) -> float | None:
    """A measure's `usual` edge, unless that would cut into one of the bands that it analyses."""
    lowest = min((low for low, high in ranges if high < np.inf), default=np.inf)
    return usual if usual is None or usual <= lowest else lowest / 2 or None


def filter_edges(study: Study) -> tuple[float | None, float | None, tuple[float, ...], float]:
    """The high-pass, the low-pass, the mains and their drift, as far as they are settled."""
    high, low, mains, drift = (
        None if study.options[name] == AUTO else study.options[name]
        for name in ("highpass", "lowpass", "notch", "notch_drift")
    )
    return high, low, mains or (), drift or 0


def _check(study: Study) -> Study:
    (highpass, lowpass, mains, _), slowest = filter_edges(study), study.slowest
    for name, edge in [
        ("highpass", highpass),
        ("lowpass", lowpass),
        *(("notch", m) for m in mains),
    ]:
        if edge is not None:
            checks.frequency(f"{slowest.file}: {name}", edge, slowest.fs)
    if highpass and lowpass and lowpass <= highpass:
        raise ValueError(
            f"The low-pass at {lowpass:g} Hz must lie above the high-pass at {highpass:g} Hz."
        )
    for fs in {signal.fs for signal in study.signals}:
        filter_taps(fs, *filter_edges(study))
    stops = list(_stop_bands(study))
    return study.with_signals(signal.noting(*stops) for signal in study.signals)


def _stop_bands(study: Study) -> Iterator[Unusable]:
    highpass, lowpass, all_mains, drift = filter_edges(study)
    if highpass:
        yield Unusable(0, highpass, f"--highpass {highpass:g}", in_file=False)
    if lowpass:
        yield Unusable(lowpass, np.inf, f"--lowpass {lowpass:g}", in_file=False)
    for mains in all_mains:
        for k in range(1, int(study.slowest.fs / 2 / mains) + 1):
            half = max(_HALF_A_NOTCH, min(k * drift, mains / 4)) + _NOTCH_EDGE
            cause = f"the notch at {k * mains:g} Hz"
            yield Unusable(k * mains - half, k * mains + half, cause, in_file=False)


def _choose_notch(study: Study) -> Study:
    """Notch the mains whose hum would make an effect, change values, or get epochs rejected."""
    if study.is_cut or study.options["notch"] not in (AUTO, None):
        return study
    top = min(study.options["lowpass"] or np.inf, study.slowest.fs / 2 - _HUM_REACH)
    lines = [signal.found(RecordedSpectra)[0].lines for signal in study.signals]
    # Each line is followed on the channels that show it in a fifth of the files.
    shows = (np.concatenate(lines) > _CLEAR_LINE).mean(axis=0) >= 0.2
    shows &= study.recorded.studied[:, None] & _reaching(study, study.ranges, top)
    means = [finite_mean(np.where(shows, own, np.nan), axis=1) for own in lines]
    mains = _mains_of(study, differs(study, means, _LEAST_HUM_CHANGE, LENIENT))
    if mains and study.options["notch"] is None:
        warn("Mains hum differs between what is compared, and --notch none kept it in.")
    if study.options["notch"] is None:
        return study
    why = "By a lenient test, the mains hum stood out unequally in what was compared."
    # In a waveform, hum averages out. In a band it adds to every value, and shrinks a true effect.
    in_bands = _reaching(study, [band for band in study.ranges if band[1] < np.inf], top)
    if not mains and (mains := _mains_of(study, _stands_out(study, 0.2) & in_bands)):
        why = "The mains hum would have reached the analysed bands."
    if not mains and (mains := _hum_in_the_range(study, top)):
        why = "The mains hum would have counted towards the limit for rejection."
    if not mains:
        return study
    study = study.with_signals(signal.noting(_Notched(why)) for signal in study.signals)
    return _check(study.choosing(notch=tuple(sorted(mains))))


def _reaching(study: Study, ranges: Sequence[Band], top: float) -> Array:
    """A mask of the MAINS_LINES under `top` that lie in these ranges, or leak into them."""
    lines = np.array(MAINS_LINES)[:, 1:]
    lows, highs = np.reshape(ranges, (-1, 2)).T
    if study.filters_bands:
        lows, highs = lows * (1 - _FILTER_REACH), highs * (1 + _FILTER_REACH)
    reach = _HUM_REACH + max(abs(band_shift(signal)) for signal in study.signals)
    return np.asarray(((lows - reach <= lines) & (lines <= highs + reach) & (lines < top)).any(1))


def _stands_out(study: Study, share: float) -> Array:
    """A mask of the MAINS_LINES that are plain in over this share of the channels and files."""
    found = np.concatenate([s.found(RecordedSpectra)[0].lines for s in study.signals])
    lines = found[:, study.recorded.studied]
    return np.asarray(
        (lines > 2 * _CLEAR_LINE).sum((0, 1)) > share * np.isfinite(lines).sum((0, 1))
    )


def _mains_of(study: Study, lines: Array) -> set[float]:
    """The mains behind a mask of the MAINS_LINES. Multiples of 300 Hz are of both."""
    found = [MAINS_LINES[index] for index in np.flatnonzero(lines)]
    mains = {each for each, line in found if line % 300} or {each for each, _ in found}
    return mains & {signal.header.mains for signal in study.signals} or mains


def _hum_in_the_range(study: Study, top: float) -> set[float]:
    """The mains that takes up a good part of the range that ``--reject`` allows, in any file."""
    if not (limit := study.options["reject"]):
        return set()
    mains, lines = np.transpose(MAINS_LINES)
    hums = [s.found(RecordedSpectra)[0].hum[judged_rows(s)] * (lines < top) for s in study.signals]
    # 300 Hz is a harmonic of both, so only the larger counts.
    ranges = {
        m: 2e6 * np.nansum(np.vstack(hums)[:, mains == m], axis=1).max(initial=0)
        for m in set(mains.tolist())
    }
    largest = max(ranges, key=lambda each: ranges[each])
    return {largest} if ranges[largest] > _HUM_IN_A_RANGE * limit else set()


def _filter_alike(study: Study) -> Study:
    if (0, np.inf) in study.ranges:
        study = _as_narrow_as_any_file(study)
    signals, edges = [], filter_edges(study)
    for signal in study.signals:
        taps, spread = filter_taps(signal.fs, *edges)
        lines = sorted({k * m for m in edges[2] for k in range(1, 21) if k * m < signal.fs / 2})
        own = signal.then(filtered, taps=taps, spread=spread, lines=lines)
        signals.append(signal if len(taps) == 1 else own)
    return study.with_signals(signals)


def _as_narrow_as_any_file(study: Study) -> Study:
    """Filter all files as narrowly as any of them was.

    A waveform holds all frequencies, so files that were filtered differently would differ.
    """
    stops = [[each for each in s.found(Unusable) if each.in_file] for s in study.signals]
    highpass, lowpass, _, _ = filter_edges(study)
    lows = [max([highpass or 0, *(s.high for s in own if s.low == 0)]) for own in stops]
    top = lowpass or 0.45 * study.slowest.fs
    highs = [min([top, *(s.low for s in own if s.high == np.inf)]) for own in stops]
    if study.is_cut:  # too short for a high-pass, and often without a word of the one that it had
        for name, edges, narrowest in [("high", lows, max(lows)), ("low", highs, min(highs))]:
            alike = [
                narrowest if narrowest / SAME_EDGE <= e <= narrowest * SAME_EDGE else e
                for e in edges
            ]
            advice = f"Filter them alike before they are cut, or give --{name}pass {narrowest:.3g}."
            told = [f"{edge:.3g} Hz" if edge else None for edge in alike]
            require_alike(study, told, f"{name}-passes", advice)
        return study
    if max(lows) > SAME_EDGE * min(lows):
        study = study.choosing(highpass=max(lows))
    return study.choosing(lowpass=min(highs)) if max(highs) > SAME_EDGE * min(highs) else study


def gap_spread(study: Study) -> float:
    """The seconds by which the filters widen each gap to both sides."""
    return filter_taps(study.slowest.fs, *filter_edges(study))[1] / study.slowest.fs


def _describe(study: Study) -> str:
    highpass, lowpass, mains, drift = filter_edges(study)
    edges = [("high", highpass), ("low", lowpass)]
    done = [f"{name}-pass filtered at {at:g} Hz (pass-band edge)" for name, at in edges if at]
    if mains:
        done.append(
            f"notch filtered at {' and '.join(f'{each:g}' for each in mains)} Hz and the harmonics "
            f"(at least {2 * _HALF_A_NOTCH:g} Hz wide, and allowing the mains to drift by "
            f"{drift:g} Hz)"
        )
    why = "".join(f" {each.why}" for each in study.signals[0].found(_Notched))
    passes = [line < (lowpass or np.inf) for _, line in MAINS_LINES]
    was_open = not mains and not study.is_cut and study.asked["notch"] == AUTO
    if was_open and _stands_out(study, 0.5)[passes].any():
        why = " Mains hum was left in, as it would not have made an effect."
    if not done:
        had_some = study.is_cut or any(u.in_file for s in study.signals for u in s.found(Unusable))
        return f"Signals were not filtered{' any further' * had_some}.{why}"
    return (
        f"Signals were {' and '.join(done)}, with zero-phase Kaiser-window FIR filters "
        f"({ATTENUATION} dB).{why}"
    )


HUM = Step(order=65, apply=_choose_notch)
FILTER = Step(order=70, check=_check, apply=_filter_alike, describe=_describe)
