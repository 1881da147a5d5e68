"""settings.json, from which a run can be repeated."""

import json
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import finn
from finn.core.errors import listing, suggestion, warn
from finn.core.files import existing_file
from finn.core.types import PathLike
from finn.study._clean.review import FILE_NAME, is_reviewed, review_path
from finn.study._inputs import Study
from finn.study._measure.choice import NAMED_BANDS
from finn.study._model import ALPHA, PERMUTATION_TESTS, Modelled
from finn.study._options import AUTO, OPTIONS, Option

# Giving one of these sets aside what was said before of the others.
_ALTERNATIVES = [("band", "bands"), ("seed_channel", "pairs")]
# The keys that tell what came of a run, and set nothing.
_OUTCOMES = (
    "finn_version",
    "table",
    "baseline",
    "alpha",
    "sampling_rates",
    "reviewed",
    "other_formulas",
    "own_measures",
    "chosen_by_finn",
)


def with_stored(path: PathLike, table: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The source and the options of an earlier run, unless the given ones replace them."""
    file = existing_file("settings", path)
    try:
        stored = json.loads(file.read_bytes())
    except ValueError as error:
        raise ValueError(f"Cannot read the settings in {file}: {error}.") from None
    if not isinstance(stored, dict) or "measure" not in stored:
        raise ValueError(f"{file} is not the settings.json of a study.")
    if stored.get("own_measures") and "measure" not in given:
        raise ValueError(
            f"The study of {file} used a measure of your own, {listing(stored['own_measures'])}. "
            "Give it again, as in run_study(settings=..., measure=YourMeasure())."
        )
    _set_aside_what_is_gone(stored, file, given)

    options, chosen = {}, stored.get("chosen_by_finn") or {}
    for name, declared in OPTIONS.items():
        value = stored.get(declared.stored_as, declared.default)
        # What finn chose is left to it again, unless it has been edited. Null is "off" or "unused".
        is_left = value is declared.default or (name in chosen and chosen[name] == value)
        if not is_left and (value is not None or name == "highpass"):
            options[name] = value
    if stored.get("other_formulas") and "chosen_by_finn" not in stored:
        options.pop("formula", None)
    options.pop("review", None)
    if stored.get("reviewed") and not Path(options.get("review_file", "")).is_file():
        options["review_file"] = file.with_name(FILE_NAME)
    if table is None and (table := stored.get("table")) is None:
        raise ValueError(f"The study of {file} was given its table in Python; give it again.")
    return table, overridden(options, given)


def overridden(options: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The options with the changes, and without those that a change takes the place of."""
    gone = {name for names in _ALTERNATIVES if changes.keys() & names for name in names}
    return {name: value for name, value in options.items() if name not in gone} | dict(changes)


def _set_aside_what_is_gone(stored: dict[str, Any], file: Path, given: Mapping[str, Any]) -> None:
    """Take out what this finn no longer offers, and say what will take today's default."""
    gone = [f"--masked {stored.pop('masked')}"] if "masked" in stored else []
    if stored.get("restored") == "keep":
        gone.append(f"--restored {stored.pop('restored')}")
    keys = [*(declared.stored_as for declared in OPTIONS.values()), *_OUTCOMES]
    for key in stored:
        if key not in keys:
            raise ValueError(f"{file} has the unknown setting {key!r}.{suggestion(key, keys)}")
    unstated = [o.flag for n, o in OPTIONS.items() if o.stored_as not in stored and n not in given]
    notes = [f"It states {listing(gone)}, which finn no longer has."] * bool(gone)
    notes += [f"It does not state {listing(unstated, 99)}."] * bool(unstated)
    notes += ["Those take today's defaults."] * bool(notes)
    if (version := stored.get("finn_version", finn.__version__)) != finn.__version__:
        notes.insert(0, f"It is from finn {version}, and this is {finn.__version__}.")
    if notes:
        warn(f"{file}: {' '.join(notes)}")


def used_settings(
    study: Study, given: Mapping[str, Any], measures: Sequence[Modelled]
) -> dict[str, Any]:
    """Flat, with null for an option that played no part."""
    used = dict(study.options)
    requests, fits = [each.request for each in measures], [each.fit for each in measures]
    for request in reversed(requests):
        own = request.measure.used_options(request.setup)
        used |= {name: value for name, value in own.items() if name in used}
    reviewed = [s.file for s in (*study.signals, *study.left_out) if is_reviewed(s)]
    seeds = [each.places.seed for each in requests if each.places.seed]
    bands, mains, table = used["band"], used["notch"], study.table
    used |= {
        "measure": ",".join(request.name for request in requests),
        "band": bands[0] if bands and len(bands) == 1 else bands,
        "notch": None if mains == AUTO else mains[0] if len(mains or ()) == 1 else mains or "none",
        "seed_channel": seeds[0] if seeds else None,
        "condition": table.condition,
        "formula": fits[0].formula,
        "review_file": str(path.absolute()) if reviewed and (path := review_path(study)) else None,
    }
    if used["correction"] not in PERMUTATION_TESTS:
        used |= {"n_permutations": None, "rng": None}
    chosen = {
        name: value
        for name, value in used.items()
        if value != OPTIONS[name].default and _is_left_to_finn(name, given)
        if (value is not None or name == "highpass") and name != "review_file"
    }
    cases = study.design.cases
    settings = {
        "finn_version": finn.__version__,
        "table": None if table.origin is None else str(table.origin.absolute()),
        **{OPTIONS[name].stored_as: value for name, value in used.items()},
        "other_formulas": {
            request.name: fit.formula
            for request, fit in zip(requests, fits, strict=True)
            if fit.formula != fits[0].formula
        },
        "own_measures": [request.name for request in requests if not request.is_finns],
        "baseline": cases["condition"].cat.categories[0] if "condition" in cases else None,
        "alpha": ALPHA,
        "sampling_rates": sorted({signal.fs for signal in study.signals}),
        "reviewed": reviewed,
        "chosen_by_finn": chosen,
    }
    return json.loads(json.dumps(settings, default=lambda value: np.asarray(value).tolist()))


def _is_left_to_finn(name: str, given: Mapping[str, Any]) -> bool:
    default = OPTIONS[name].default
    value = given.get(name, default)
    return value is default or (np.isscalar(value) and value == default)  # it may be an array


def command_line(settings: Mapping[str, Any], out: str) -> str:
    """The command that gives these settings."""
    words = ["finn", "study", settings["table"] or "TABLE"]
    for name, declared in OPTIONS.items():
        value = settings.get(declared.stored_as, declared.default)
        is_default = value == declared.default or name in settings["chosen_by_finn"]
        if not is_default and name != "review" and (value is not None or name == "highpass"):
            words += [word for use in _uses(declared, value) for word in use]
    return shlex.join([*words, "--out", out])


def _uses(declared: Option, value: Any) -> list[list[str]]:
    """Each time that a flag is given, with its arguments."""

    def spelled(item: Any) -> str:
        return f"{item:.15g}" if isinstance(item, float) else "none" if item is None else str(item)

    flag = declared.flag
    if isinstance(value, bool):
        return [[flag if value else flag.replace("--", "--no-")]]
    if declared.spelling.get("nargs"):
        return [[flag, *map(spelled, pair)] for pair in np.reshape(value, (-1, 2)).tolist()]
    if isinstance(value, dict):
        mark = "-" if declared.flag == "--bands" else ","
        texts = {
            key: v if isinstance(v, str) else mark.join(map(spelled, v)) for key, v in value.items()
        }
        is_plain = {
            k: text == k or NAMED_BANDS.get(k) == tuple(value[k]) for k, text in texts.items()
        }
        return [
            [flag, k if is_plain[k] else f"{k}={text}" if k else text] for k, text in texts.items()
        ]
    if flag == "--factors":
        return [[flag, "/".join(value)]]
    if isinstance(value, list):
        return [[flag, ",".join(":".join(v) if isinstance(v, list) else spelled(v) for v in value)]]
    return [[flag, spelled(value)]]
