"""Simulate a study, analyse its files, and compare the outcome with the truth."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from finn import simulate
from finn.core.errors import listing
from finn.core.files import staged
from finn.core.types import PathLike
from finn.io import Recording, write_recording
from finn.simulate import SimulatedRecording, SimulatedStudy
from finn.study import StudyResult, run_study
from finn.study._model import ALPHA
from finn.study._output import checked_folder
from finn.study._settings import command_line

Comparison = list[tuple[str, str, str]]
"""Rows of (what, planted, found)."""


class DemoKind(NamedTuple):
    about: str
    simulate: Callable[..., SimulatedStudy]
    write: Callable[[SimulatedStudy, Path], Path]
    """Given the folder of the results, it returns the study's source."""
    options: Callable[[SimulatedStudy], dict[str, Any]]
    """What an experimenter would know: the hypothesis."""
    compare: Callable[[SimulatedStudy, StudyResult, Any], tuple[Comparison, str]]
    """Given the significant rows of the effects too. It also returns a remark."""


def run_demo(kind: str, out: PathLike, seed: int) -> str:
    """Return the comparison as text."""
    demo, folder = KINDS[kind], checked_folder(out, None)
    truth = demo.simulate(rng=seed)
    source = demo.write(truth, folder)
    result = run_study(source, out=folder, **demo.options(truth))
    hits = result.effects[result.effects["p_corrected"] < ALPHA]
    found, remark = demo.compare(truth, result, hits)
    rows = [("", "Planted", "Found"), _broken_channels(truth, result), *found]
    widths = [max(len(row[column]) for row in rows) for column in (0, 1)]
    lines = [f"{what:{widths[0]}}   {planted:{widths[1]}}   {got}" for what, planted, got in rows]
    return (
        f"Simulated {len(truth.recordings)} recordings of {len(truth.names)} channels, and ran:\n"
        f"  {command_line(result.settings | {'table': str(source)}, str(folder))}\n\n"
        + "\n".join([*lines, "", remark])
    )


def write_study(truth: SimulatedStudy, folder: Path) -> Path:
    """Write BrainVision files and their table, and return the table's path."""
    lines = ["file,subject,condition"]
    with staged(folder) as scratch:
        for recording in truth.recordings:
            name = f"{recording.subject}_{recording.condition}.vhdr"
            write_recording(Recording(recording.data, truth.fs, list(truth.names)), scratch / name)
            lines.append(f"{name},{recording.subject},{recording.condition}")
        (scratch / "study.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder / "study.csv"


def write_bids(truth: SimulatedStudy, folder: Path, task: str) -> Path:
    """One recording for each subject. Without events, its condition is the subject's group."""

    def write(path: Path, *rows: Any) -> None:
        text = "".join("\t".join(map(str, row)) + "\n" for row in rows)
        path.write_bytes(text.encode())

    sidecar = {
        "TaskName": task,
        "SamplingFrequency": truth.fs,
        "PowerLineFrequency": truth.mains,
        "EEGReference": "n/a",
        "SoftwareFilters": "n/a",
    }
    description = {"Name": f"A simulated study of {task}", "BIDSVersion": "1.9.0"}
    with staged(folder.parent) as scratch:
        root = scratch / folder.name
        for recording in truth.recordings:
            stem = root / f"sub-{recording.subject}/eeg/sub-{recording.subject}_task-{task}"
            write_recording(
                Recording(recording.data, truth.fs, list(truth.names)), f"{stem}_eeg.vhdr"
            )
            channels = [(name, "EEG", "µV") for name in truth.names]
            write(Path(f"{stem}_channels.tsv"), ("name", "type", "units"), *channels)
            if events := [(onset, 0, label) for onset, label in recording.events]:
                write(Path(f"{stem}_events.tsv"), ("onset", "duration", "trial_type"), *events)
        n_columns = 1 if truth.window else 2
        people = [(f"sub-{each.subject}", each.condition) for each in truth.recordings]
        write(
            root / "participants.tsv",
            *(row[:n_columns] for row in [("participant_id", "group"), *people]),
        )
        write(root / f"task-{task}_eeg.json", [json.dumps(sidecar, indent=2)])
        write(root / "dataset_description.json", [json.dumps(description, indent=2)])
    return folder


def _broken_channels(truth: SimulatedStudy, result: StudyResult) -> tuple[str, str, str]:
    def is_flagged(recording: SimulatedRecording, file: str, name: str) -> bool:
        is_own = (
            f"{recording.subject}_{recording.condition}." in file
            or f"-{recording.subject}_" in file
        )
        return is_own and name in recording.broken

    flagged = list(zip(result.bad_channels["file"], result.bad_channels["channel"], strict=True))
    n_found = sum(is_flagged(each, *bad) for each in truth.recordings for bad in flagged)
    n_broken = sum(len(recording.broken) for recording in truth.recordings)
    return (
        "Broken channels",
        str(n_broken),
        f"{n_found} of them, and {len(flagged) - n_found} others",
    )


def _compare_seed(truth: SimulatedStudy, result: StudyResult, hits: Any) -> tuple[Comparison, str]:
    values = result.values[result.values["channel"].isin(hits["channel"])]
    means = values.groupby("condition", observed=False)["value"].mean()
    seed, region = truth.sources[0], sorted(truth.targets)
    levels = listing(f"{condition} {mean:+.2f}" for condition, mean in means.items())
    rows = [
        (f"Coupled to {seed}", " ".join(region), " ".join(sorted(hits["channel"]))),
        (
            "Direction",
            f"{seed} leads by {1000 * truth.lag:g} ms",
            f"{seed} {'leads' if means.mean() > 0 else 'follows'}",
        ),
        (
            "Stronger in",
            truth.conditions[1],
            f"{means.abs().fillna(0).idxmax()} (mean DAC: {levels})",
        ),
    ]
    remark = (
        f"DAC masked {result.values['masked'].sum():,} of {len(result.values):,} values, where "
        "coupling is weak or has no lag. They count as 0."
    )
    if chance := sorted(set(hits["channel"]) - set(region)):
        remark += f"\nNot planted: {listing(chance)}. The correction allows that in 5% of studies."
    return _unless_empty(rows, hits), remark


def _compare_task(truth: SimulatedStudy, result: StudyResult, hits: Any) -> tuple[Comparison, str]:
    core = hits[hits["estimate"].abs() >= hits["estimate"].abs().max() / 2]
    sizes = core["channel"].value_counts()
    (low, high), (start, stop) = truth.band, truth.window or (0, 0)
    freqs, times = (core[axis].quantile([0.025, 0.975]).tolist() for axis in ("freq", "time"))
    rows = [
        (
            "Channels",
            " ".join(sorted(truth.sources)),
            " ".join(sorted(sizes.index[sizes > sizes.max() / 5])),
        ),
        ("Frequencies", f"{low:g} to {high:g} Hz", f"{freqs[0]:.0f} to {freqs[1]:.0f} Hz"),
        ("Times", f"{start:g} to {stop:g} s", f"{times[0]:.1f} to {times[1]:.1f} s"),
        ("In move", "power falls", f"power {'falls' if core['estimate'].mean() < 0 else 'rises'}"),
    ]
    remark = (
        "Found is where the significant clusters reach half their largest effect. A cluster "
        "always spreads further than its effect does."
    )
    return _unless_empty(rows, hits), remark


def _compare_network(
    truth: SimulatedStudy, result: StudyResult, hits: Any
) -> tuple[Comparison, str]:
    planted = {frozenset((first, second)) for first in truth.sources for second in truth.targets}
    found = set(map(frozenset, zip(hits["channel"], hits["partner"], strict=True)))
    rows = [
        (
            "Pairs",
            str(len(planted)),
            f"{len(planted & found)} of them, and {len(found - planted)} others",
        ),
        ("Band", "beta", listing(hits["band"].unique())),
        ("Stronger in", truth.conditions[1], truth.conditions[int(hits["estimate"].mean() > 0)]),
    ]
    remark = (
        f"The planted pairs join {' '.join(truth.sources)} with {' '.join(truth.targets)}. A "
        "network is significant as a whole, so it takes in pairs that pass its threshold by chance."
    )
    return _unless_empty(rows, hits), remark


def _compare_cortex(
    truth: SimulatedStudy, result: StudyResult, hits: Any
) -> tuple[Comparison, str]:
    def largest(measure: str, band: str) -> str:
        own = hits[(hits["measure"] == measure) & (hits["band"] == band)]
        ends = own.nlargest(1, "estimate")[["channel", "partner"]].stack().dropna()
        return " and ".join(sorted(ends)) or "none"

    pair = " and ".join(sorted([*truth.sources, *truth.targets]))
    rows = [
        ("More alpha power", str(truth.parcel), largest("power", "alpha")),
        ("More beta coupling", pair, largest("mim", "beta")),
    ]
    counts = hits["measure"].value_counts()
    remark = (
        f"Found is the largest significant estimate. In all, {counts.get('power', 0)} cells of "
        f"power and {counts.get('mim', 0)} of mim are significant, as each source leaks into the "
        "parcels around it. Its peak may lie in one of those."
    )
    return rows, remark


def _unless_empty(rows: Comparison, hits: Any) -> Comparison:
    return [(what, planted, "none" if hits.empty else found) for what, planted, found in rows]


KINDS = {
    "seed": DemoKind(
        "coupling to one channel in two conditions (the default)",
        simulate.study,
        lambda truth, folder: write_study(truth, folder / "simulated"),
        lambda truth: {
            "band": truth.band,
            "measure": "dac",
            "seed_channel": truth.sources[0],
        },
        _compare_seed,
    ),
    "task": DemoKind(
        "a time-frequency map around cues",
        simulate.task_study,
        lambda truth, folder: write_bids(truth, folder / "simulated-task", "cued"),
        lambda truth: {
            "event": list(truth.conditions),
            "epoch": (-0.6, 2),
            "baseline": (-0.6, -0.2),
            "band": (8, 35),
            "measure": "time-frequency",
            "correction": "cluster",
        },
        _compare_task,
    ),
    "network": DemoKind(
        "all pairs, in patients against controls",
        simulate.network_study,
        lambda truth, folder: write_bids(truth, folder / "simulated-network", "rest"),
        lambda truth: {
            "condition": "group",
            "bands": "theta,beta",
            "measure": "wpli",
            "pairs": "all",
            "correction": "cluster",
        },
        _compare_network,
    ),
    "cortex": DemoKind(
        "a source and a lagged pair in parcels of the cortex; needs the extra sources",
        simulate.cortex_study,
        lambda truth, folder: write_study(truth, folder / "simulated-cortex"),
        lambda truth: {
            "space": "cortex",
            "bands": "alpha,beta",
            "measure": "power,mim",
            "pairs": "all",
            "correction": "max",
        },
        _compare_cortex,
    ),
}
