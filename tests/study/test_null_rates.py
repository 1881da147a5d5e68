"""A quick version of ``python -m benchmarks.error_rates null``, which catches gross faults."""

import itertools

import pandas as pd
import pytest
from scipy import stats

from benchmarks import error_rates, null_lfp
from benchmarks.null_studies import DESIGNS
from finn.study._measure import MEASURES

OF_LFP = set(",".join(null_lfp.DESIGNS.values()).split(","))


def test_the_benchmark_tries_every_measure():
    tried = {name for each in error_rates.ANALYSES for name in ",".join(each[:2]).split(",")}
    assert tried - {""} == set(MEASURES) - OF_LFP


@pytest.mark.slow
def test_null_studies_seldom_have_a_hit():
    """Each design gets two of the analyses, in turn. The benchmark gives it all of them."""
    slow, seeds = ["artifacts", "patients"], itertools.count()  # ICA takes its time
    families = pd.DataFrame(
        family
        for design in DESIGNS
        for seed in ([0] if design in slow else itertools.islice(seeds, 2))
        for family in error_rates.null_study(design, seed)
    )
    assert set(families["measure"]) == set(MEASURES) - OF_LFP
    assert error_rates.rate(families)[1] <= 0.065  # the lower end of its interval
    # A bias makes one family certain, long before it moves the rate.
    assert families["p"].min() > 0.001 / len(families)


@pytest.mark.slow
def test_null_studies_of_spikes_and_sleep_have_no_gross_bias():
    families = pd.DataFrame(f for each in null_lfp.DESIGNS for f in null_lfp.null_study(each, 0))
    assert set(families.dropna()["measure"]) == OF_LFP
    assert families["p"].min() > 0.001 / len(families)


def families_with(hits):
    """`hits` is a list for each study."""
    return pd.DataFrame(
        {"design": "few", "seed": seed, "p": 0.01 if hit else 0.5}
        for seed, own in enumerate(hits)
        for hit in own
    )


@pytest.mark.parametrize("copies", [1, 4])
def test_measures_that_always_agree_count_as_one_in_the_interval(copies):
    found = error_rates.rate(families_with([[seed < 10] * copies for seed in range(200)]))
    wilson = stats.binomtest(10, 200).proportion_ci(method="wilson")
    assert found == pytest.approx((0.05, wilson.low, wilson.high), abs=1e-5)
