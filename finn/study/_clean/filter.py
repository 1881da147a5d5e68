"""The high-pass, the low-pass and the notches, as one pass over each block."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import finite_mean, true_runs
from finn.core.errors import warn
from finn.core.types import Array, Band
from finn.filters import apply_fir, design_fir, design_notch
from finn.study._clean.alpha import band_shift
from finn.study._clean.reference import require_alike
from finn.study._clean.rejection import judged_rows
from finn.study._clean.spectra import MAINS_LINES, SAME_EDGE, RecordedSpectra
from finn.study._clean.step import LENIENT, Step, differs
from finn.study._inputs import Study
from finn.study._options import AUTO, CLEANING, NUMBER, REPEATED, option, positive_or_off
from finn.study._signal import Stream, Unusable

_ATTENUATION = 60
_HALF_A_NOTCH = _NOTCH_EDGE = 0.5  # Hz
# Hum is there if it stands out by the first, and matters if that differs by the second.
_CLEAR_LINE, _LEAST_HUM_CHANGE = 3.0, 0.5  # dB
_HUM_REACH = 2.0  # Hz; a line this near a band leaks into it
_HUM_IN_A_RANGE = 0.2  # of the limit of --reject
_HUM_FIT_SECONDS = 0.5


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
    "if that hum would make an effect)",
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


def _edges(study: Study) -> tuple[float | None, float | None, tuple[float, ...], float]:
    """The high-pass, the low-pass, the mains and their drift, as far as they are settled."""
    high, low, mains, drift = (
        None if study.options[name] == AUTO else study.options[name]
        for name in ("highpass", "lowpass", "notch", "notch_drift")
    )
    return high, low, mains or (), drift or 0


def _check(study: Study) -> Study:
    (highpass, lowpass, mains, _), slowest = _edges(study), study.slowest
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
        _taps(fs, *_edges(study))
    stops = list(_stop_bands(study))
    return study.with_signals(signal.noting(*stops) for signal in study.signals)


def _stop_bands(study: Study) -> Iterator[Unusable]:
    highpass, lowpass, all_mains, drift = _edges(study)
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
    """Notch the mains whose hum would make an effect, or would get epochs rejected."""
    if study.is_cut or study.options["notch"] not in (AUTO, None):
        return study
    top = min(study.options["lowpass"] or np.inf, study.slowest.fs / 2 - _HUM_REACH)
    reach = _HUM_REACH + max(abs(band_shift(signal)) for signal in study.signals)
    analysed = [
        index
        for index, (_, line) in enumerate(MAINS_LINES)
        if line < top and any(a - reach <= line <= b + reach for a, b in study.ranges)
    ]
    lines = [s.found(RecordedSpectra)[0].lines[..., analysed] for s in study.signals]
    # Each line is followed on the channels that show it in most of the files.
    shows = (np.concatenate(lines) > _CLEAR_LINE).mean(axis=0) >= 0.2
    shows &= study.recorded.studied[:, None]
    means = [finite_mean(np.where(shows, own, np.nan), axis=1) for own in lines]
    is_unequal = differs(study, means, _LEAST_HUM_CHANGE, LENIENT)
    mains = {MAINS_LINES[index][0] for index in np.compress(is_unequal, analysed)}
    stated = {signal.header.mains for signal in study.signals}
    mains = mains & stated or mains  # 300 Hz is a harmonic of both
    if mains and study.options["notch"] is None:
        warn("Mains hum differs between what is compared, and --notch none kept it in.")
    if study.options["notch"] is None:
        return study
    why = _Notched("The mains hum differed between what was compared.")
    if not mains and (mains := _hum_in_the_range(study, top)):
        why = _Notched("The mains hum would have counted towards the limit for rejection.")
    if mains:
        study = study.with_signals(signal.noting(why) for signal in study.signals)
        return _check(study.choosing(notch=tuple(sorted(mains))))
    return study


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
    signals = []
    for signal in study.signals:
        taps, spread = _taps(signal.fs, *_edges(study))
        mains = _edges(study)[2]
        lines = sorted(
            {k * each for each in mains for k in range(1, 21) if k * each < signal.fs / 2}
        )
        filtered = signal.then(_filter, taps=taps, spread=spread, lines=lines)
        signals.append(signal if len(taps) == 1 else filtered)
    return study.with_signals(signals)


def _as_narrow_as_any_file(study: Study) -> Study:
    """A waveform holds all frequencies, so files that were filtered differently would differ."""
    stops = [[each for each in s.found(Unusable) if each.in_file] for s in study.signals]
    highpass, lowpass, _, _ = _edges(study)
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
    return _taps(study.slowest.fs, *_edges(study))[1] / study.slowest.fs


def _has_hum(study: Study) -> bool:
    """Whether a line that passes the low-pass stands out in most of the channels and files."""
    passes = [line < (study.options["lowpass"] or np.inf) for _, line in MAINS_LINES]
    lines = np.concatenate([s.found(RecordedSpectra)[0].lines for s in study.signals])
    clear, known = (lines > 2 * _CLEAR_LINE).sum(axis=(0, 1)), np.isfinite(lines).sum(axis=(0, 1))
    return bool((2 * clear > known)[passes].any())


def _describe(study: Study) -> str:
    highpass, lowpass, mains, drift = _edges(study)
    edges = [("high", highpass), ("low", lowpass)]
    done = [f"{name}-pass filtered at {at:g} Hz (pass-band edge)" for name, at in edges if at]
    if mains:
        done.append(
            f"notch filtered at {' and '.join(f'{each:g}' for each in mains)} Hz and the harmonics "
            f"(at least {2 * _HALF_A_NOTCH:g} Hz wide, and allowing the mains to drift by "
            f"{drift:g} Hz)"
        )
    why = "".join(f" {each.why}" for each in study.signals[0].found(_Notched))
    if not mains and not study.is_cut and study.asked["notch"] == AUTO and _has_hum(study):
        why = " Mains hum was left in, as it would not have made an effect."
    if not done:
        had_some = study.is_cut or any(u.in_file for s in study.signals for u in s.found(Unusable))
        return f"Signals were not filtered{' any further' * had_some}.{why}"
    return (
        f"Signals were {' and '.join(done)}, with zero-phase Kaiser-window FIR filters "
        f"({_ATTENUATION} dB).{why}"
    )


@functools.lru_cache(maxsize=16)
def _taps(
    fs: float, highpass: float | None, lowpass: float | None, mains: tuple[float, ...], drift: float
) -> tuple[Array, int]:
    """All filters in one, and by how many samples a gap spreads to each side.

    It does not spread through the high-pass. That subtracts a slow wave, which is still slow when
    the gap is bridged by anything continuous. But near a gap, a notch would leave hum in.
    """
    taps = design_fir(fs, None, lowpass, attenuation=_ATTENUATION) if lowpass else np.ones(1)
    for each in mains:
        taps = _in_series(taps, design_notch(fs, each, drift=drift, attenuation=_ATTENUATION))
    spread = len(taps) // 2
    if highpass:
        taps = _in_series(taps, design_fir(fs, highpass, None, attenuation=_ATTENUATION))
    return taps, spread


def _in_series(first: Array, second: Array) -> Array:
    if len(first) == 1:
        return second
    length = len(first) + len(second) - 1
    both = np.fft.irfft(np.fft.rfft(first, length) * np.fft.rfft(second, length), length)
    return (both + both[::-1]) / 2


def _filter(
    before: Stream, start: int, stop: int, taps: Array, spread: int, lines: list[float]
) -> Array:
    reach = len(taps) // 2
    block = before.around(start - reach, stop + reach)
    gaps = _bridge_gaps(block)
    if lines:
        _continue_hum(block, before.live.start - (start - reach), lines, before.fs, spread)
        _continue_hum(block[:, ::-1], stop + reach - before.live.stop, lines, before.fs, spread)
    filtered = apply_fir(
        block, taps, axis=1, start=reach, stop=reach + stop - start, progress=False
    )
    for row, first, last in gaps:
        filtered[row, max(0, first - spread - reach) : max(0, last + spread - reach)] = np.nan
    return filtered


def _continue_hum(block: Array, n_mirrored: int, lines: list[float], fs: float, most: int) -> None:
    """Turn the hum in a block's mirrored start round, or its jump in phase would pass the notch."""
    if n_mirrored <= 0:
        return
    real = block[:, n_mirrored : n_mirrored + round(_HUM_FIT_SECONDS * fs)]
    phases = 2 * np.pi / fs * np.outer(np.arange(max(real.shape[1], most + 1)), lines)
    fitted, times = phases[: real.shape[1]], np.linspace(-1, 1, real.shape[1])
    basis = np.column_stack([np.sin(fitted), np.cos(fitted), np.vander(times, 3)])
    odd = np.linalg.lstsq(basis, real.T)[0][: len(lines)]
    count = min(n_mirrored, most)
    block[:, n_mirrored - count : n_mirrored] -= 2 * (np.sin(phases[count:0:-1]) @ odd).T


def _bridge_gaps(block: Array) -> list[tuple[int, int, int]]:
    """Fill each gap from the samples at its ends, and return them as (row, start, stop)."""
    gaps, length = [], block.shape[1]
    for row in np.flatnonzero(~np.isfinite(block).all(axis=1)).tolist():
        samples = block[row]
        for first, last in true_runs(~np.isfinite(samples)).tolist():
            ends = [samples[place] for place in (first - 1, last) if 0 <= place < length] or [0]
            samples[first:last] = np.linspace(ends[0], ends[-1], last - first)
            gaps.append((row, first, last))
    return gaps


HUM = Step(order=65, apply=_choose_notch)
FILTER = Step(order=70, check=_check, apply=_filter_alike, describe=_describe)
