"""How often the whole pipeline is wrong, on simulated studies whose truth is known.

Run as ``python -m benchmarks.error_rates [null|demo] [STUDIES]``.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

from finn import FinnWarning, simulate
from finn.study import run_study
from finn.study._demo import write_study

MEASURES = {"power": None, "msc": None, "wpli": None, "imcoh": "C3", "psi": "C3", "dac": "C3"}


def analyses(truth: simulate.SimulatedStudy, measures: list[str]):
    with tempfile.TemporaryDirectory() as folder:
        table = write_study(truth, Path(folder))
        for measure in measures:
            options = {"measure": measure, "seed_channel": MEASURES[measure], "notch": truth.mains}
            yield measure, run_study(table, band=truth.band, progress=False, **options)


def null(n_studies: int) -> None:
    """No true effect, but subjects differ in how their two recordings differ."""
    counts = {measure: [] for measure in MEASURES}
    for seed in range(n_studies):
        truth = simulate.study(coupling=(0.75, 0.75), fs=200, rng=1000 + seed)
        for measure, result in analyses(truth, list(MEASURES)):
            tested = result.effects.dropna(subset="p")
            any_hit = (tested["p_corrected"] < 0.05).any()
            counts[measure].append(((tested["p"] < 0.05).sum(), len(tested), any_hit))
    print("| Measure | Tests | Significant before correction | Studies with a hit after Holm |")
    print("|---|---|---|---|")
    for measure, rows in counts.items():
        hits, tests, any_hit = np.transpose(rows)
        # A study's channels are correlated, so the error comes from the spread between studies.
        error = (hits / tests).std(ddof=1) / np.sqrt(n_studies)
        rate = f"{hits.sum() / tests.sum():.1%} ± {error:.1%}"
        print(f"| {measure} | {tests.sum()} | {rate} | {any_hit.sum()} of {n_studies} |")


def demo(n_studies: int) -> None:
    """The study of ``finn demo``, on seeds 0, 1, 2 and so on."""
    totals: dict[str, int] = {}
    for seed in range(n_studies):
        truth = simulate.study(rng=seed)
        ((_, result),) = analyses(truth, ["dac"])
        broken = {
            (f"{item.subject}_{item.condition}.vhdr", name)
            for item in truth.recordings
            for name in item.broken
        }
        flagged = set(zip(result.bad_channels["file"], result.bad_channels["channel"], strict=True))
        hits = result.effects[result.effects["p_corrected"] < 0.05]
        in_region = result.values["channel"].isin(truth.targets)
        for what, count in {
            "broken channels": len(broken),
            "broken channels found": len(broken & flagged),
            "good channels": len(truth.recordings) * len(truth.names) - len(broken),
            "good channels flagged": len(flagged - broken),
            "coupled channels": len(truth.targets),
            "coupled channels found": hits.query("estimate > 0")["channel"]
            .isin(truth.targets)
            .sum(),
            "studies with the right direction": result.values["value"][in_region].mean() > 0,
            "studies with a chance hit": not hits["channel"].isin(truth.targets).all(),
        }.items():
            totals[what] = totals.get(what, 0) + int(count)
    for what, count in totals.items():
        print(f"{count:6} {what}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("null", "demo"))
    parser.add_argument("studies", type=int, nargs="?", default=40)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FinnWarning)
    {"null": null, "demo": demo}[arguments.kind](arguments.studies)
