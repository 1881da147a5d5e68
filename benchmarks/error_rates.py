"""How often a whole study is wrong, on simulated files whose truth is known.

``python -m benchmarks.error_rates null`` analyses studies without any effect, and ``demo`` the
study of ``finn demo``. Both take the seeds 0, 1, 2 and so on.
"""

import argparse
import json
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.null_studies import DESIGNS, write_study
from finn import FinnWarning, simulate
from finn.cli._demo import KINDS
from finn.study import run_study

ALPHA, LIMIT = 0.05, 0.065
_REGIONS = {"central": "C3,Cz,C4", "parietal": "P3,Pz,P4", "occipital": "O1,O2"}
# The studies of a design take these in turn. Each is (measures, more around events, options).
ANALYSES = [
    ("power,msc,wpli,plv,burst-rate,burst-duration", "", {"bands": "beta"}),
    (
        "relative-power,imcoh,psi,dac,pac,cross-pac",
        "erp",
        {"bands": "beta", "seed_channel": "C3", "phase_band": (3, 5)},
    ),
    (
        "spectrum,wpli,imcoh",
        "time-frequency,itc,erp",
        {"band": (8, 30), "pairs": "all", "correction": "cluster"},
    ),
    ("exponent,cacoh,mic,mim", "time-frequency", {"band": (13, 30), "region": _REGIONS}),
    ("peak-frequency,ciplv,ppc,pli,wpli_debiased", "itc", {"bands": "alpha", "pairs": "all"}),
    (
        "spectrum,envelope_correlation,granger,granger_net",
        "",
        {"bands": "alpha,beta", "seed_channel": "C3"},
    ),
]


def null_study(design: str, seed: int) -> list[dict]:
    """For each measure and effect: its least corrected p, and the share under 0.05 before that."""
    measures, around_events, options = ANALYSES[seed % len(ANALYSES)]
    options = options | DESIGNS[design].options
    if "epoch" in options and around_events:
        measures += f",{around_events}"
    measures = options.pop("measure", measures)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", FinnWarning)
        table = write_study(design, seed, Path(folder))
        result = run_study(table, measure=measures, workers=1, progress=False, **options)
    study = {"design": design, "seed": seed, "correction": result.settings["correction"]}
    families = result.effects.dropna(subset="p").groupby(["measure", "effect"])
    return [
        study
        | {"measure": measure, "effect": effect, "p": own["p_corrected"].min()}
        | {"share": (own["p"] < ALPHA).mean()}
        for (measure, effect), own in families
    ]


def rate(families: pd.DataFrame) -> tuple[float, float, float]:
    """The share with a hit, and its 95% interval.

    The measures of a study share its data. So Wilson's interval is given as many independent
    families as the spread between the studies is worth.
    """
    hits = families["p"] < ALPHA
    share, n = hits.mean(), len(hits)
    excess = (hits - share).groupby([families["design"], families["seed"]]).sum()
    if hits.nunique() == 1:
        n = len(excess)
    elif excess.any():
        n = min(n, share * (1 - share) * n**2 / (excess**2).sum())
    z = 1.96
    centre, half = share + z**2 / (2 * n), z * np.sqrt(share * (1 - share) / n + z**2 / (4 * n**2))
    return share, max(0, (centre - half) / (1 + z**2 / n)), (centre + half) / (1 + z**2 / n)


def least_p(effects: pd.DataFrame, design: str, seed: int) -> list[dict]:
    """For each measure of a study, its least corrected p, as `print_by_measure` takes them."""
    least = effects.groupby("measure")["p_corrected"].min()
    return [{"design": design, "seed": seed, "measure": m, "p": p} for m, p in least.items()]


def print_by_measure(null_study, designs, n_studies: int) -> None:
    """For benchmarks with few designs. `null_study(design, seed)` gives a study's families."""
    for design in designs:
        families = pd.DataFrame(f for seed in range(n_studies) for f in null_study(design, seed))
        for measure, own in [*families.dropna().groupby("measure"), ("all", families.dropna())]:
            share, low, high = rate(own)
            print(f"{design}, {measure}: {share:.1%} ({low:.1%} to {high:.1%}) of {len(own)}")


def print_rates(families: pd.DataFrame) -> None:
    for by in ("design", "measure", "correction"):
        print(f"\n| {by.capitalize()} | Studies | Families | With a hit | 95% interval | Limit |")
        print("|---|---|---|---|---|---|")
        for name, own in families.groupby(by, sort=False):
            title, limit = (
                (DESIGNS[name].title, DESIGNS[name].limit)
                if by == "design"
                else (f"`{name}`", LIMIT)
            )
            share, low, high = rate(own)
            print(
                f"| {title} | {own.groupby(['design', 'seed']).ngroups:,} | {len(own):,} "
                f"| {share:.1%} | {100 * low:.1f} to {high:.1%} "
                f"| {100 * limit:g}%{' MISSED' * bool(low > limit)} |"
            )


def null(n_studies: int, designs: list[str], log: Path) -> None:
    log.touch()
    done = [json.loads(line) for line in log.read_text().splitlines()]
    seen = {(study[0]["design"], study[0]["seed"]) for study in done}
    for seed in range(n_studies):
        for design in (each for each in designs if (each, seed) not in seen):
            done.append(null_study(design, seed))
            with log.open("a") as file:
                print(json.dumps(done[-1]), file=file)
    print_rates(pd.DataFrame([family for study in done for family in study]))


def demo(n_studies: int) -> None:
    kind, totals = KINDS["seed"], Counter()
    for seed in range(n_studies):
        truth = simulate.study(rng=seed)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", FinnWarning)
            table = kind.write(truth, Path(folder))
            result = run_study(table, workers=1, progress=False, **kind.options(truth))
        broken = {
            (f"{each.subject}_{each.condition}.vhdr", name)
            for each in truth.recordings
            for name in each.broken
        }
        flagged = set(zip(result.bad_channels["file"], result.bad_channels["channel"], strict=True))
        hits = result.effects[result.effects["p_corrected"] < ALPHA]
        is_planted = hits["channel"].isin(truth.targets)
        in_region = result.values["channel"].isin(truth.targets)
        counts = {
            "broken channels": len(broken),
            "broken channels found": len(broken & flagged),
            "good channels": len(truth.recordings) * len(truth.names) - len(broken),
            "good channels flagged": len(flagged - broken),
            "coupled channels": len(truth.targets),
            "coupled channels found": (is_planted & (hits["estimate"] > 0)).sum(),
            "studies with the right direction": result.values["value"][in_region].mean() > 0,
            "studies with a chance hit": not is_planted.all(),
        }
        totals.update({what: int(count) for what, count in counts.items()})
    for what, count in totals.items():
        print(f"{count:6} {what}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("null", "demo"))
    parser.add_argument("studies", type=int, nargs="?", help="default: 200 a design, or 20 demos")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--log", type=Path, help="a file that keeps each outcome, to resume from")
    given = parser.parse_args()
    if given.kind == "demo":
        demo(given.studies or 20)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            n_studies = 200 if given.studies is None else given.studies
            null(n_studies, given.designs, given.log or Path(scratch, "log"))
