"""Blinks and eye movements are removed by ICA: where they would make an effect, or on request."""

import numpy as np

from finn.artifacts import EyeComponents, fit_eye_artifacts
from finn.core.errors import warn
from finn.core.types import Array
from finn.study._clean.step import STRICT, Step
from finn.study._clean.transients import Transients, changed_cells
from finn.study._inputs import Study
from finn.study._options import AUTO, CLEANING, one_of, option
from finn.study._signal import Stream, StudySignal, Unusable
from finn.study._space import Status
from finn.study._words import counted

option(
    CLEANING,
    "eyes",
    AUTO,
    one_of(AUTO, "keep", "ica"),
    "ica removes blinks and eye movements; auto does so if they would make an effect",
    metavar="auto|keep|ica",
)


def _check(study: Study) -> Study:
    has_scalp = np.isin(study.recorded.kinds, ("eeg", "mag", "grad")).any()
    if study.options["eyes"] == "ica" and not has_scalp:
        raise ValueError("--eyes ica needs EEG or MEG channels, and the study has none.")
    return study


def _changed_by_blinks(study: Study) -> Array:
    found = [signal.found(Transients)[0] for signal in study.signals]
    blinks = [
        {"times": f.blinks[:, 0], "sizes": f.blinks[:, 1], "shape": f.blink_shape} for f in found
    ]
    return changed_cells(study, blinks, STRICT)


def _remove_eyes(study: Study) -> Study:
    asked = study.options["eyes"]
    if asked != "ica" and not _changed_by_blinks(study).any():
        return study.choosing(eyes="keep")
    if asked == "keep":
        warn(
            "Blinks differ between what is compared, and --eyes keep kept them in. They can give "
            "effects, mostly frontal and under 13 Hz."
        )
        return study
    fitted = study.survey("Eye components", _survey)
    subjects = study.design.subjects([signal.index for signal in study.signals])
    signals = []
    for signal, own, subject in zip(study.signals, fitted, subjects, strict=True):
        if isinstance(own, str) and asked == "ica":
            signals.append(signal.leaving_out(f"its eye artifacts cannot be removed ({own})"))
            continue
        # Removing a component takes some of the brain's signal too. A file without blinks must
        # lose as much as those that it is compared with, and so borrows their components.
        others = [model for model, s in zip(fitted, subjects, strict=True) if s == subject]
        candidates = [own, *others, *fitted * bool(study.design.between)]
        models = [each for each in candidates if not isinstance(each, str)]
        model = next((each for each in models if len(each.removed)), None)
        signal = signal.noting(*[own] * (not isinstance(own, str)), *[model] * (model is not None))
        signals.append(signal.then(_subtract, mixes=True, model=model) if model else signal)
    has_any = any(len(each.removed) for each in fitted if not isinstance(each, str))
    return study.choosing(eyes="ica" if has_any else asked).with_signals(signals)


def _survey(signal: StudySignal) -> EyeComponents | str:
    """The components, or why this recording gives none."""
    try:
        return fit_eye_artifacts(
            signal.open(),
            signal.fs,
            signal.space.names,
            types=signal.space.kinds.tolist(),
            exclude=np.flatnonzero(~signal.having(Status.USED)).tolist(),
            positions=signal.space.positions,
        )
    except ValueError as refusal:
        return str(refusal)


def _subtract(before: Stream, start: int, stop: int, model: EyeComponents) -> Array:
    return model.apply(before.read(start, stop))


def _describe(study: Study) -> str:
    if not (signals := [signal for signal in study.signals if signal.found(EyeComponents)]):
        if study.asked["eyes"] == AUTO and study.options["eyes"] == "keep":
            return (
                "Eye artifacts were not removed, as no blinks were found that differed enough "
                "between what was compared to change a measured value."
            )
        return "Eye artifacts were not removed."
    found = [signal.found(EyeComponents) for signal in signals]
    sizes, counts = np.array([(len(own[0].scores), len(own[-1].removed)) for own in found]).T
    if not counts.any():
        return "Independent component analysis found no eye component, so none was removed."
    n_with_eog = sum(((s.space.kinds == "eog") & s.having(Status.USED)).any() for s in signals)
    eyes = "the frontal channels"
    if n_with_eog:
        eyes = f"the EOG{', where there was one,' * (n_with_eog < len(signals))} and {eyes}"
    sentences = [
        "Eye artifacts were removed by independent component analysis (extended infomax, "
        f"{_span(sizes)} components) of a sample of each recording, high-passed at 1 Hz and "
        f"without its bad channels and gaps. Components that correlated with {eyes} were removed: "
        f"{_span(counts)} in a recording, {counts.mean():.1f} on average."
    ]
    if study.asked["eyes"] == AUTO:
        sentences.insert(0, "Blinks differed between what was compared.")
    if n_borrowed := sum(own[0] is not own[-1] for own in found):
        sentences.append(
            f"{counted(n_borrowed, 'recording')} without such components had those of a "
            "recording that was compared with them removed, so that all lost alike."
        )
    return " ".join(sentences)


def _span(counts: Array) -> str:
    return " to ".join(map(str, sorted({counts.min(), counts.max()})))


def _find_what_is_left(study: Study) -> Study:
    """What ICA left, or could not work on, must not pass for an effect."""
    if study.options["eyes"] == "keep":
        return study
    space, cause = study.space, "blinks that differ between what is compared, and were not removed"
    changed = _changed_by_blinks(study)
    spoilt = [
        Unusable(*band, cause, in_file=False, channels=tuple(space.names_of(channels)))
        for band, channels in zip(study.ranges, changed.T, strict=True)
        if channels.any()
    ]
    return study.with_signals(signal.noting(*spoilt) for signal in study.signals)


EYES = Step(order=50, check=_check, apply=_remove_eyes, describe=_describe)
BLINKS_LEFT = Step(order=100, apply=_find_what_is_left)
