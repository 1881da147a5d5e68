"""How often a correction is wrong on real recordings, whose labels are drawn at random.

``python -m benchmarks.real_nulls TABLE [DRAWS]`` measures the recordings of a study's table once,
in segments, and then relabels subjects, blocks or segments. ``--power`` adds an effect instead.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from finn import FinnWarning
from finn.statistics import adjust_p, glmm_map, scalp_adjacency
from finn.statistics._clusters import Neighbors
from finn.statistics._effects import read_map
from finn.statistics._permutation import PermutationTest
from finn.statistics._subjects import comparison
from finn.study import run_study

CORRECTIONS = ("holm", "fdr", "max", "cluster")
PERMUTATIONS = 500
MEASURES = {
    "power,relative-power,burst-rate,burst-duration": {"bands": "beta"},
    "exponent,peak-frequency": {"band": (4, 30)},
    "pac,cross-pac": {"band": (25, 45), "phase_band": (4, 8), "seed_channel": "Cz"},
    "msc,imcoh,plv,ciplv,ppc,pli,wpli,wpli_debiased,envelope_correlation,psi,dac": {
        "bands": "beta",
        "seed_channel": "Cz",
    },
    "granger,granger_net": {"bands": "beta", "seed_channel": "Cz"},
}
WIDE = ["FC5", "FC3", "FC1", "C5", "C3", "C1", "CP5", "CP3", "CP1"]


def measured(table, wanted=None):
    """The subject of each segment, the channels, and for each measure (segments, channels)."""
    rows, found = pd.read_csv(table), {}
    rows["file"] = [str(table.parent / each) for each in rows["file"]]
    rows["condition"] = np.where(rows.index % 2, "a", "b")  # which is needed, and not used
    for measures, options in MEASURES.items():
        if names := [each for each in measures.split(",") if each in (wanted or [each])]:
            result = run_study(
                rows, measure=names, segment=4, reference="average", workers=1, **options
            )
            for name, own in result.arrays.items():
                index = pd.MultiIndex.from_frame(own["rows"][["subject", "segment"]])
                found[name] = pd.DataFrame(own["values"][:, :, 0, 0], index, own["channel"])
    joined = pd.concat(found, axis=1).sort_index()
    values = {name: joined[name].to_numpy() for name in found}
    return pd.factorize(joined.index.get_level_values(0))[0], own["channel"], values


def groups(n_second):
    return lambda subjects, rng: (rng.permutation(subjects.max() + 1) < n_second)[subjects]


def within(pattern):
    """`pattern(count, rng)` labels one subject's segments."""
    return lambda subjects, rng: np.concatenate([pattern(n, rng) for n in np.bincount(subjects)])


DESIGNS = {
    "6 subjects against 6": groups(6),
    "7 subjects against 5": groups(5),
    "Blocks of 20 s": within(
        lambda n, rng: rng.permutation(np.arange(6) % 2)[np.arange(n) * 6 // n]
    ),
    "Mixed segments": within(lambda n, rng: rng.permutation(n) % 2),
    "A rare condition, 1 in 6": within(lambda n, rng: rng.permutation(n) < n // 6),
}


def corrected(subjects, labels, values, neighbors, rng):
    """For each measure, (corrections, channels): p under the study's default model."""
    table = pd.DataFrame({"subject": subjects, "condition": np.where(labels, "b", "a")})
    cohorts = table.groupby("subject")["condition"].agg(lambda own: (own == "b").all())
    formula = f"~ condition + ({'1' if cohorts.any() else '1 + condition'} | subject)"
    # One fit serves all measures, and the permutations need none of their own.
    stacked = np.stack(list(values.values()), axis=1)
    every_p = glmm_map(stacked, table, formula, workers=1, progress=False).p_calibrated[1]
    design = read_map(stacked, table, formula, None, None, "simple", None)[1]
    compared, found = comparison(design, subjects, [1]), {}
    for (name, own), p in zip(values.items(), every_p, strict=True):
        found[name] = [adjust_p(p, method=method) for method in CORRECTIONS[:2]]
        for joined in (None, neighbors):
            test = PermutationTest(
                cohorts.to_numpy(), joined, PERMUTATIONS, 0.05, True, rng, 1, False
            )
            found[name].append(test([(slice(0, len(p)), own)], np.isfinite(p), compared, "")[0])
    return found


def null_rates(subjects, names, values, designs, n_draws):
    neighbors, rows = Neighbors(scalp_adjacency(names), (len(names),), True), []
    for title in designs:
        rng = np.random.default_rng(list(DESIGNS).index(title))
        for draw in range(n_draws):
            labels = DESIGNS[title](subjects, rng)
            for name, p in corrected(subjects, labels, values, neighbors, rng).items():
                hits = np.less(p, 0.05).any(axis=1)
                rows += [(title, name, draw, *each) for each in zip(CORRECTIONS, hits, strict=True)]
    hits = pd.DataFrame(rows, columns=["design", "measure", "draw", "correction", "hit"])
    for by in ("design", "measure"):
        shares = hits.pivot_table("hit", by, "correction", sort=False)
        print(shares.to_string(float_format="{:.1%}".format), end="\n\n")
    counts = hits.groupby(["design", "measure", "correction"])["hit"].sum()
    print(f"The highest of {len(counts)} rates, with their 95% intervals:")
    for case, count in counts.nlargest(8).items():
        low, high = stats.binomtest(int(count), n_draws).proportion_ci()
        print(f"{', '.join(case)}: {count / n_draws:.1%} ({low:.1%} to {high:.1%})")


def power(subjects, names, values, n_draws):
    """Of a true hit, for band power that is raised by some dB in one of the labels."""
    neighbors, rng = (
        Neighbors(scalp_adjacency(names), (len(names),), True),
        np.random.default_rng(0),
    )
    print(f"| Design | Effect | {' | '.join(CORRECTIONS)} |")
    for title, size in (("6 subjects against 6", 7), ("Mixed segments", 0.5)):
        for channels in (["C3"], WIDE):
            is_true, hits = np.isin(names, channels), []
            for _ in range(n_draws):
                labels = DESIGNS[title](subjects, rng)
                raised = {"power": values["power"] + size * np.outer(labels, is_true)}
                p = corrected(subjects, labels, raised, neighbors, rng)["power"]
                hits.append(np.less(p, 0.05)[:, is_true].any(axis=1))
            shares = " | ".join(f"{share:.0%}" for share in np.mean(hits, axis=0))
            print(f"| {title} | {size} dB at {len(channels)} | {shares} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="of 12 recordings with 10-10 names")
    parser.add_argument("draws", type=int, nargs="?", default=200)
    parser.add_argument("--measures", nargs="+")
    parser.add_argument("--designs", type=int, nargs="+", default=range(len(DESIGNS)))
    parser.add_argument("--power", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", FinnWarning)
    if given.power:
        power(*measured(given.table, ["power"]), given.draws)
    else:
        titles = [list(DESIGNS)[index] for index in given.designs]
        data = measured(given.table, given.measures)
        null_rates(*data, titles, given.draws)
