"""How far the two engines of glmm are apart, on simulated unbalanced designs. Needs R.

Run as ``python -m benchmarks.engines [agreement|sparse|gamma] [DATA SETS]``.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

from finn import FinnWarning
from finn.statistics import glmm

FORMULA = "y ~ condition + (1 + condition | subject)"
ENGINES = ("embedded", "r")
DRAWS = {
    ("gaussian", "identity"): lambda rng, eta: rng.normal(eta),
    ("binomial", "logit"): lambda rng, eta: rng.binomial(1, special.expit(2 * eta)),
    ("binomial", "probit"): lambda rng, eta: rng.binomial(1, special.ndtr(eta)),
    ("binomial", "cloglog"): lambda rng, eta: rng.binomial(1, -np.expm1(-np.exp(eta - 0.5))),
    ("poisson", "log"): lambda rng, eta: rng.poisson(np.exp(1 + eta)),
    ("gamma", "log"): lambda rng, eta: rng.gamma(5, np.exp(eta) / 5),
    ("gamma", "inverse"): lambda rng, eta: rng.gamma(5, 1 / (3 + eta) / 5),
}


def simulated(seed, draw, *, n_subjects=20, rows=(4, 20), sd=0.5, effect=0.3):
    """Each subject has its own intercept and slope, and its own count of rows in each condition."""
    rng = np.random.default_rng(seed)
    cell = np.repeat(np.arange(2 * n_subjects), rng.integers(*rows, 2 * n_subjects, endpoint=True))
    subject, condition = np.divmod(cell, 2)
    intercepts, slopes = rng.normal(0, sd, (2, n_subjects))
    eta = intercepts[subject] + (effect + slopes[subject]) * condition
    return pd.DataFrame({"subject": subject, "condition": condition, "y": draw(rng, eta)})


def both(table, **options):
    """A fit by each engine, or None where it failed or did not converge."""
    models, trusting = (
        [],
        "satterthwaite" if options.get("family", "gaussian") == "gaussian" else "wald",
    )
    for engine in ENGINES:
        try:
            model = glmm(table, FORMULA, engine=engine, test=trusting, **options)
        except ValueError:
            model = None
        models.append(model if model and model.converged else None)
    return models


def differences(pairs):
    """Of the effect's estimate in standard errors; of its se and the slopes' sd as shares."""
    numbers = np.array(
        [[(*m.coefficients.iloc[1, :2], m.random["sd"][1]) for m in pair] for pair in pairs]
    )
    ours, theirs = numbers[:, 0], numbers[:, 1]
    return np.abs(ours - theirs) / np.maximum(ours, theirs)[:, [1, 1, 2]].clip(1e-3)


def agreement(count):
    print("| Family, link | Not converged: embedded, R | Estimate, in SEs | SE | SD of slopes |")
    print("|---|---|---|---|---|")
    for (family, link), draw in DRAWS.items():
        pairs = [both(simulated(seed, draw), family=family, link=link) for seed in range(count)]
        failed = [sum(pair[side] is None for pair in pairs) for side in (0, 1)]
        apart = differences([pair for pair in pairs if all(pair)])
        median, largest = np.median(apart, axis=0), apart.max(axis=0)
        shares = " | ".join(f"{median[i]:.2%} ({largest[i]:.2%})" for i in (1, 2))
        print(
            f"| {family}, {link} | {failed[0]}, {failed[1]} | "
            f"{median[0]:.4f} ({largest[0]:.4f}) | {shares} |",
            flush=True,
        )


def reml_criterion(table, model):
    """By its definition, up to a constant. Lower is better."""
    x = np.column_stack([np.ones(len(table)), table["condition"]])
    *sd, residual = model.random["sd"]
    correlation = model.correlations["correlation"].fillna(0)[0]
    effects = np.outer(sd, sd) * [[1, correlation], [correlation, 1]]
    same = np.equal.outer(*[table["subject"].to_numpy()] * 2)
    variance = same * (x @ effects @ x.T) + residual**2 * np.eye(len(x))
    left = table["y"].to_numpy() - x @ model.coefficients["estimate"].to_numpy()
    sizes = [np.linalg.slogdet(m)[1] for m in (variance, x.T @ np.linalg.solve(variance, x))]
    return sum(sizes) + left @ np.linalg.solve(variance, left)


def sparse(count):
    """Few subjects with few rows, where many fits are singular: whose optimum is better?"""
    draw = DRAWS["gaussian", "identity"]
    tables = [simulated(seed, draw, n_subjects=6, rows=(0, 4)) for seed in range(count)]
    fitted = [(table, pair) for table in tables if all(pair := both(table))]
    pairs = [pair for _, pair in fitted]
    lead = np.array([np.diff([reml_criterion(t, m) for m in pair])[0] for t, pair in fitted])
    se = differences(pairs)[:, 1]
    df = np.array([[m.coefficients["df"].iloc[1] for m in pair] for pair in pairs])
    print(f"{len(pairs)} of {count} fitted by both, {sum(p[0].singular for p in pairs)} singular")
    for name, chosen in {
        "the same optimum": np.abs(lead) <= 1e-4,
        "embedded better": lead > 1e-4,
        "R better": lead < -1e-4,
    }.items():
        apart = np.abs(df[chosen, 0] / df[chosen, 1] - 1)
        print(
            f"{name}: {chosen.sum()}; SE up to {se[chosen].max(initial=0):.1%} apart, "
            f"df over 5% apart in {np.sum(apart > 0.05)}"
        )


def gamma(count):
    print("| Shape | Engine | Converged | Median SD of slopes (true: 0.3) | False positives |")
    print("|---|---|---|---|---|")
    for shape in (1, 20):

        def draw(rng, eta, shape=shape):
            return rng.gamma(shape, np.exp(eta) / shape)

        tables = (simulated(seed, draw, sd=0.3, effect=0) for seed in range(count))
        pairs = [both(table, family="gamma") for table in tables]
        for engine, models in zip(ENGINES, zip(*pairs, strict=True), strict=True):
            found = [(m.random["sd"][1], m.terms["p"].iloc[0]) for m in models if m]
            sd, p = np.transpose(found)
            print(
                f"| {shape} | {engine} | {len(p)} | {np.median(sd):.2f} | {np.mean(p < 0.05):.1%} |"
            )


if __name__ == "__main__":
    studies = {"agreement": (agreement, 20), "sparse": (sparse, 120), "gamma": (gamma, 150)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=studies)
    parser.add_argument("count", type=int, nargs="?")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FinnWarning)
    study, default_count = studies[arguments.kind]
    study(arguments.count or default_count)
