"""Whether mains hum needs a notch that nobody asked for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.errors import warn
from finn.core.types import Array, Band
from finn.study._clean.alpha import band_shift
from finn.study._clean.bias import LENIENT, differs
from finn.study._clean.filter import with_stop_bands
from finn.study._clean.rejection import judged_rows
from finn.study._clean.spectra import MAINS_LINES, RecordedSpectra
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._options import AUTO

# Hum is there if it stands out by the first, and matters if that differs by the second.
_CLEAR_LINE, _LEAST_HUM_CHANGE = 3.0, 0.5  # dB
_HUM_REACH = 2.0  # Hz; a line this near a band leaks into it
_FILTER_REACH = 0.5  # as a share of its edge, for a band that filters or wavelets take
_HUM_IN_A_RANGE = 0.2  # of the limit of --reject


@dataclass(frozen=True)
class _Notched:
    """The finding of why finn chose a notch."""

    why: str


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
    return with_stop_bands(study.choosing(notch=tuple(sorted(mains))))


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


def _describe(study: Study) -> str:
    if notched := study.signals[0].found(_Notched):
        return notched[0].why
    passes = [line < (study.options["lowpass"] or np.inf) for _, line in MAINS_LINES]
    if study.is_cut or study.asked["notch"] != AUTO or not _stands_out(study, 0.5)[passes].any():
        return ""
    return "Mains hum was left in, as it would not have made an effect."


HUM = Step(order=65, apply=_choose_notch, describe=_describe)
