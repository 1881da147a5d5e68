"""ICA: of the eyes where they would make an effect, and of eyes, heart and muscles on request."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec

import numpy as np

from finn.artifacts import EyeComponents, fit_eye_artifacts
from finn.core.errors import warn
from finn.core.types import Array
from finn.study._clean.bias import STRICT, changed_cells
from finn.study._clean.step import Step
from finn.study._clean.transients import Transients
from finn.study._inputs import Study
from finn.study._options import AUTO, CLEANING, SWITCH, one_of, option, switch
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
_OTHERS = {"heart": "the heartbeat", "muscle": "muscle activity"}
_LEAST_RATE = 100  # Hz, for those
for _name, _what in _OTHERS.items():
    option(
        CLEANING, _name, "keep", one_of("keep", "ica"), f"ica removes {_what}", metavar="keep|ica"
    )
option(
    CLEANING,
    "iclabel",
    False,
    switch,
    "let ICLabel tell the components of eyes, heart and muscles; needs the extra iclabel",
    **SWITCH,
)
_BY_ICLABEL = (
    "to which ICLabel (Pion-Tonachini et al. 2019) gave a probability of 0.8 or more for the {}"
)


@dataclass(frozen=True)
class _OtherComponents:
    """Those of the heart and the muscles in a recording's own decomposition."""

    model: EyeComponents


def _check(study: Study) -> Study:
    has_scalp = np.isin(study.recorded.kinds, ("eeg", "mag", "grad")).any()
    asked = [name for name in ("eyes", *_OTHERS) if study.options[name] == "ica"]
    if has_iclabel := study.options["iclabel"]:
        if not asked:
            raise ValueError("--iclabel needs --eyes ica, --heart ica or --muscle ica.")
        if not study.recorded.scalp.any():
            raise ValueError("--iclabel needs EEG channels with positions: see --montage.")
        if not (find_spec("mne_icalabel") and find_spec("onnxruntime")):
            raise ValueError(
                '--iclabel needs an extra: in finn\'s folder, pip install ".[iclabel]".'
            )
    for name in asked:
        if not has_scalp:
            raise ValueError(f"--{name} ica needs EEG or MEG channels, and the study has none.")
        if (name in _OTHERS or has_iclabel) and (slowest := study.slowest).fs < _LEAST_RATE:
            raise ValueError(
                f"--{name} ica needs {_LEAST_RATE} Hz, and {slowest.file} has {slowest.fs:g} Hz."
            )
    return study


def _changed_by_blinks(study: Study) -> Array:
    found = [signal.found(Transients)[0] for signal in study.signals]
    blinks = [
        {"times": f.blinks[:, 0], "sizes": f.blinks[:, 1], "shape": f.blink_shape} for f in found
    ]
    return changed_cells(study, blinks, STRICT)


def _remove_components(study: Study) -> Study:
    asked = study.options["eyes"]
    if asked != "ica" and not _changed_by_blinks(study).any():
        study = study.choosing(eyes="keep")
    elif asked == "keep":
        warn(
            "Blinks differ between what is compared, and --eyes keep kept them in. They can give "
            "effects, mostly frontal and under 13 Hz."
        )
    eyes = ["eyes"] * (study.options["eyes"] != "keep")
    others = [name for name in _OTHERS if study.options[name] == "ica"]
    if not eyes + others:
        return study
    found = study.survey(
        "Components", _survey, remove=eyes + others, iclabel=study.options["iclabel"]
    )
    fitted = {signal.index: own for signal, own in zip(study.signals, found, strict=True)}
    if eyes:
        study = _remove_eyes(study, [_only(own, eyes) for own in found])
    if others:
        study = _remove_others(study, [_only(fitted[s.index], others) for s in study.signals])
    return study


def _only(model: EyeComponents | str, origins: Sequence[str]) -> EyeComponents | str:
    if isinstance(model, str):
        return model
    own = tuple(each for each in model.origins if each in origins)
    return replace(model, removed=model.removed[np.isin(model.origins, origins)], origins=own)


def _remove_others(study: Study, fitted: list[EyeComponents | str]) -> Study:
    """Remove heart and muscle components.

    Each file loses those of all of its subject's files, so that all lose as much of the brain.
    """
    subjects, signals = study.design.subjects([signal.index for signal in study.signals]), []
    for signal, own, subject in zip(study.signals, fitted, subjects, strict=True):
        if isinstance(own, str):
            signals.append(signal.leaving_out(f"its components cannot be found ({own})"))
            continue
        rest = [m for m, s in zip(fitted, subjects, strict=True) if s == subject and m is not own]
        for model in (own, *rest):
            if not isinstance(model, str) and len(model.removed):
                signal = signal.then(_subtract, mixes=True, model=model)
        signals.append(signal.noting(_OtherComponents(own)))
    return study.with_signals(signals)


def _remove_eyes(study: Study, fitted: list[EyeComponents | str]) -> Study:
    asked = study.options["eyes"]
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


def _survey(signal: StudySignal, remove: Sequence[str], iclabel: bool) -> EyeComponents | str:
    """The components, or why this recording gives none."""
    try:
        return fit_eye_artifacts(
            signal.open(),
            signal.fs,
            signal.space.names,
            types=signal.space.kinds.tolist(),
            exclude=np.flatnonzero(~signal.having(Status.USED)).tolist(),
            positions=signal.space.positions,
            remove=remove,
            iclabel=iclabel,
        )
    except ValueError as refusal:
        return str(refusal)


def _subtract(before: Stream, start: int, stop: int, model: EyeComponents) -> Array:
    return model.apply(before.read(start, stop))


def _describe(study: Study) -> str:
    if not (signals := [signal for signal in study.signals if signal.found(EyeComponents)]):
        has_scalp = np.isin(study.recorded.kinds, ("eeg", "eog", "mag", "grad")).any()
        were_sought = has_scalp and not (study.is_cut or study.keeps_slow_waves)
        if study.asked["eyes"] == AUTO and study.options["eyes"] == "keep" and were_sought:
            return (
                "Eye artifacts were not removed, as no blinks were found that differed enough "
                "between what was compared to change a measured value."
            )
        return f"Eye artifacts were not removed{' in this analysis' * study.is_cut}."
    found = [signal.found(EyeComponents) for signal in signals]
    sizes, counts = np.array([(len(own[0].scores), len(own[-1].removed)) for own in found]).T
    if not counts.any():
        return "Independent component analysis found no eye component, so none was removed."
    has_eog = [((s.space.kinds == "eog") & s.having(Status.USED)).any() for s in signals]
    eyes = "the frontal channels"
    if any(has_eog):
        eyes = f"the EOG{'' if all(has_eog) else ', where there was one,'} and {eyes}"
    rule = f"that correlated with {eyes}"
    if study.options["iclabel"] and not all(has_eog):
        rule = _BY_ICLABEL.format("eyes") + ", or with an EOG, that followed it," * any(has_eog)
    sentences = [
        "Eye artifacts were removed by independent component analysis (extended infomax, "
        f"{_span(sizes)} components) of a sample of each recording, high-passed at 1 Hz and "
        f"without its bad channels and gaps. Components {rule} were removed: "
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


def _describe_others(study: Study) -> str:
    models = [own.model for signal in study.signals for own in signal.found(_OtherComponents)]
    if not models:
        return ""
    source = "the same decomposition"
    if not any(signal.found(EyeComponents) for signal in study.signals):
        source = (
            "independent component analysis (extended infomax, "
            f"{_span(np.array([len(each.scores) for each in models]))} components) of a sample of "
            "each recording, high-passed at 1 Hz"
        )
    rules = {
        "heart": "Heart components were those that followed the beats of the ECG or, without one, "
        "had sharp and regular beats of their own",
        "muscle": "Muscle components were those with a spectrum that hardly fell above 7 Hz, and a "
        "pattern on few channels",
    }
    if study.options["iclabel"]:
        ecg = ", or with an ECG, that followed its beats" * ("ecg" in study.recorded.kinds)
        rules["heart"] = f"Heart components were those {_BY_ICLABEL.format('heart')}{ecg}"
        rules["muscle"] = f"Muscle components were those {_BY_ICLABEL.format('muscles')}"
    sentences = [f"Further artifacts were sought by {source}."]
    for name in (each for each in _OTHERS if study.options[each] == "ica"):
        counts = np.array([each.origins.count(name) for each in models])
        found = f"{_span(counts)} in a recording, {counts.mean():.1f} on average"
        sentences.append(f"{rules[name]}: {found if counts.any() else 'there were none'}.")
    if any(each.origins for each in models):
        sentences.append("Those of each recording were removed from all recordings of its subject.")
    return " ".join(sentences)


def _span(counts: Array) -> str:
    return " to ".join(map(str, sorted({counts.min(), counts.max()})))


def _find_what_is_left(study: Study) -> Study:
    """Leave untested the cells that blinks still change, where ICA failed or could not run."""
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


EYES = Step(order=50, check=_check, apply=_remove_components, describe=_describe)
HEART_AND_MUSCLE = Step(order=51, describe=_describe_others)
BLINKS_LEFT = Step(order=100, apply=_find_what_is_left)
