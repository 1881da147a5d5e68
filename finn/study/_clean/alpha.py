"""Each subject's alpha peak, by which its bands move."""

from dataclasses import dataclass

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.errors import collect_warnings, listing, warn
from finn.core.types import Array
from finn.spectral import fit_aperiodic
from finn.study._clean.spectra import periodograms, piece_starts
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._options import MEASURING, SWITCH, option, switch
from finn.study._signal import StudySignal, Trials
from finn.study._space import Status
from finn.study._words import counted

USUAL_PEAK, _SEARCHED = 10.0, (7.0, 14.0)
_FREQS = np.arange(2, 30.1, 0.25)
_PIECES_OF_AN_EVENT, _PIECE_SECONDS = 120, (1.0, 2.0)
_LEAST_HEIGHT = 0.1  # of log10 power

option(
    MEASURING,
    "individual_bands",
    False,
    switch,
    f"move every band by the subject's alpha peak less {USUAL_PEAK:g} Hz",
    **SWITCH,
)


@dataclass(frozen=True)
class AlphaPeak:
    """Of the subject, from all of its files."""

    subject: str
    freq: float | None


def band_shift(signal: StudySignal) -> float:
    """The Hz by which a recording's bands move."""
    return sum((peak.freq or USUAL_PEAK) - USUAL_PEAK for peak in signal.found(AlphaPeak))


def _check(study: Study) -> Study:
    if study.options["individual_bands"] and study.slowest.fs < 2.5 * _SEARCHED[1]:
        raise ValueError(f"{study.slowest.file} is sampled too slowly for --individual-bands.")
    return study


def _find_peaks(study: Study) -> Study:
    if not study.options["individual_bands"]:
        return study
    own = [{"trials": study.trials[signal.index]} for signal in study.signals]
    spectra = np.array(study.survey("Alpha peaks", _survey, own))
    subjects = study.design.rows([s.index for s in study.signals], 0)["subject"].to_numpy(str)
    peaks = {
        name: AlphaPeak(name, _peak(finite_mean(spectra[subjects == name], axis=0)))
        for name in subjects.tolist()
    }
    if lacking := [name for name, peak in peaks.items() if peak.freq is None]:
        warn(f"There is no clear alpha peak in subject {listing(lacking)}, so the bands stay.")
    return study.with_signals(map(StudySignal.noting, study.signals, map(peaks.get, subjects)))


def _survey(signal: StudySignal, trials: Trials) -> Array:
    """The mean log spectrum at `_FREQS`, of the good channels at the back of the head."""
    space, stream, fs = signal.space, signal.open(), signal.fs
    good = space.main & signal.having(Status.USED)
    behind = good & (space.positions[:, 1] < -0.2 * np.linalg.norm(space.positions, axis=1))
    chosen = behind if behind.any() else good
    length = round(np.clip(len(trials.extent) / fs, *_PIECE_SECONDS) * fs)
    freqs, logs = np.fft.rfftfreq(length, 1 / fs), []
    for event in np.unique(trials.events):
        for piece in stream.pieces(
            piece_starts(trials, event, length, _PIECES_OF_AN_EVENT), length
        ):
            power = finite_mean(periodograms(piece[chosen] - piece[chosen, :1], fs)[1], axis=0)
            logs.append(np.log10(np.where(power > 0, power, np.nan)))
    return np.asarray(np.interp(_FREQS, freqs, finite_mean(np.array(logs), axis=0), right=np.nan))


def _peak(logs: Array) -> float | None:
    if (known := np.isfinite(logs)).sum() < len(logs) / 3:
        return None
    with collect_warnings():
        fit = fit_aperiodic(
            _FREQS[known],
            10 ** (logs[known] - logs[known].mean()),
            peak_widths=(1, 8),
            min_height=_LEAST_HEIGHT,
            progress=False,
        )
    freq = float(fit.peak_frequency(_SEARCHED))
    return round(freq, 1) if np.isfinite(freq) else None


def _describe(study: Study) -> str:
    peaks = dict.fromkeys(peak for signal in study.signals for peak in signal.found(AlphaPeak))
    if not peaks:
        return ""
    found = listing((f"{each.freq:g} Hz in {each.subject}" for each in peaks if each.freq), 999)
    lacking = [each.subject for each in peaks if each.freq is None]
    return (
        f"Each subject's bands were moved by its alpha peak less {USUAL_PEAK:g} Hz, but not into "
        "the range of a high-pass. "
        f"That was the highest peak at {_SEARCHED[0]:g}–{_SEARCHED[1]:g} Hz over the aperiodic fit "
        "(Donoghue et al. 2020) to the mean spectrum of all its recordings, at the posterior "
        "channels if it had any."
        + f" The peaks were {found}."
        * bool(found)
        + f" For {counted(len(lacking), 'subject')} without a clear peak ({listing(lacking, 99)}), "
        f"{USUAL_PEAK:g} Hz was taken." * bool(lacking)
    )


ALPHA_PEAKS = Step(order=62, check=_check, apply=_find_peaks, describe=_describe)
