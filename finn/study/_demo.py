"""Simulate a study, analyse its files, and compare the outcome with the truth."""

from pathlib import Path

from finn import simulate
from finn.core.errors import listing
from finn.core.files import staged
from finn.core.types import PathLike
from finn.io import Recording, write_recording
from finn.study._output import checked_folder
from finn.study._result import StudyResult
from finn.study._run import run_study
from finn.study._settings import ALPHA


def run_demo(out: PathLike, seed: int) -> str:
    """Return the comparison as text."""
    folder = checked_folder(out, None)
    truth = simulate.study(rng=seed)
    table = write_study(truth, folder / "simulated")
    # The pipeline gets the files and what an experimenter would know: hypothesis and mains.
    result = run_study(
        table,
        band=truth.band,
        measure="dac",
        seed_channel=truth.sources[0],
        notch=truth.mains,
        out=folder,
    )
    low, high = truth.band
    return (
        f"Simulated {len(truth.recordings)} recordings of {len(truth.names)} channels, and ran:\n"
        f"  finn study {table} --band {low:g} {high:g} --measure dac "
        f"--seed-channel {truth.sources[0]} --notch {truth.mains:g} --out {folder}\n\n"
        f"{comparison(truth, result)}"
    )


def write_study(truth: simulate.SimulatedStudy, folder: Path) -> Path:
    """Write BrainVision files and their table, and return the table's path."""
    lines = ["file,subject,condition"]
    with staged(folder) as scratch:
        for recording in truth.recordings:
            name = _file_name(recording)
            write_recording(Recording(recording.data, truth.fs, list(truth.names)), scratch / name)
            lines.append(f"{name},{recording.subject},{recording.condition}")
        (scratch / "study.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder / "study.csv"


def comparison(truth: simulate.SimulatedStudy, result: StudyResult) -> str:
    broken = {(_file_name(item), name) for item in truth.recordings for name in item.broken}
    flagged = set(zip(result.bad_channels["file"], result.bad_channels["channel"], strict=True))
    hits = result.effects[result.effects["p_corrected"] < ALPHA]
    means = (
        result.values[result.values["channel"].isin(hits["channel"])]
        .groupby("condition", observed=False)["value"]
        .mean()
    )
    seed, region = truth.sources[0], sorted(truth.targets)
    levels = listing(f"{condition} {mean:+.2f}" for condition, mean in means.items())
    stronger = f"{means.abs().fillna(0).idxmax()} (mean DAC: {levels})"
    fates = result.values["excluded"].value_counts()

    rows = [
        ("", "Planted", "Found"),
        (
            "Broken channels",
            str(len(broken)),
            f"{len(broken & flagged)} of them, and {len(flagged - broken)} others",
        ),
        (f"Coupled to {seed}", " ".join(region), " ".join(sorted(hits["channel"])) or "none"),
        (
            "Direction",
            f"{seed} leads by {1000 * truth.lag:g} ms",
            "none" if hits.empty else f"{seed} {'leads' if means.mean() > 0 else 'follows'}",
        ),
        ("Stronger in", _strongest_condition(truth), "none" if hits.empty else stronger),
    ]
    widths = [max(len(row[column]) for row in rows) for column in (0, 1)]
    lines = [
        f"{what:{widths[0]}}   {planted:{widths[1]}}   {found}" for what, planted, found in rows
    ]
    lines.append(
        f"\nDAC masked {fates['masked']:,} of {len(result.values):,} values, where coupling is "
        "weak or has no lag."
    )
    if chance := sorted(set(hits["channel"]) - set(region)):
        lines.append(
            f"Not planted: {listing(chance)}. The correction allows that in 5% of studies."
        )
    return "\n".join(lines)


def _file_name(recording: simulate.SimulatedRecording) -> str:
    return f"{recording.subject}_{recording.condition}.vhdr"


def _strongest_condition(truth: simulate.SimulatedStudy) -> str:
    def total(condition: str) -> float:
        return sum(item.coupling for item in truth.recordings if item.condition == condition)

    return max(truth.conditions, key=total)
