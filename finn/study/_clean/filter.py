"""The high-pass, the low-pass and the notches, alike for all files."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.types import Band
from finn.study._clean.fir import ATTENUATION, filter_taps, filtered
from finn.study._clean.reference import require_alike
from finn.study._clean.spectra import SAME_EDGE
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._options import AUTO, CLEANING, NUMBER, REPEATED, option, positive_or_off
from finn.study._signal import Unusable

_HALF_A_NOTCH = _NOTCH_EDGE = 0.5  # Hz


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


def with_stop_bands(study: Study) -> Study:
    """Refuse filters that cannot be made, and note the frequencies that the others remove."""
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
    if not done:
        had_some = study.is_cut or any(u.in_file for s in study.signals for u in s.found(Unusable))
        return f"Signals were not filtered{' any further' * had_some}."
    return (
        f"Signals were {' and '.join(done)}, with zero-phase Kaiser-window FIR filters "
        f"({ATTENUATION} dB)."
    )


FILTER = Step(order=70, check=with_stop_bands, apply=_filter_alike, describe=_describe)
