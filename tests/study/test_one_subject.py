"""A study of one subject, whose files or runs of epochs take the place of subjects."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from finn.core.errors import FinnWarning
from finn.statistics import glmm_map
from finn.study import load_result, run_study
from finn.study._one_subject import doubt_about, with_units

ALPHA = {"measure": "power", "bands": "alpha"}


def rows_of(*files):
    """Each file is a text with a letter for the condition of each epoch."""
    rows = [(f"f{n}", "s", letter) for n, file in enumerate(files) for letter in file]
    return pd.DataFrame(rows, columns=["file", "subject", "condition"]).astype("category")


def units_of(*files):
    return with_units(rows_of(*files), ["condition"])["subject"].cat.codes.tolist()


def test_files_are_the_units_where_each_condition_has_three():
    assert units_of(*["aa", "bb"] * 3) == np.repeat(range(6), 2).tolist()
    assert units_of("abab", "baab", "abba") == np.repeat(range(3), 4).tolist()


def test_runs_are_cut_in_the_middle_of_blocks_or_else_lie_within_them():
    assert units_of("aabbaabbaabb") == [0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3]
    assert units_of("a" * 8, "b" * 8) == np.repeat(range(8), 2).tolist()


@given(st.lists(st.text("abc", min_size=12, max_size=40), min_size=1, max_size=4))
def test_a_unit_is_one_stretch_of_one_file_and_each_condition_has_three(files):
    rows = rows_of(*files)
    try:
        rows = with_units(rows, ["condition"])
    except ValueError:
        assume(False)
    assert rows["subject"].cat.codes.is_monotonic_increasing
    assert rows.groupby("subject")["file"].nunique().max() == 1
    assert rows.groupby("condition")["subject"].nunique().min() >= 3


def test_every_run_of_shuffled_trials_holds_all_conditions():
    order = "".join(np.random.default_rng(0).choice(list("abcd"), 80))
    rows = with_units(rows_of(order), ["condition"])
    assert rows.groupby("subject")["condition"].nunique().eq(4).all()


def test_a_blocked_factor_sets_the_length_of_runs_beside_a_shuffled_one():
    rows = rows_of("".join(np.random.default_rng(0).choice(list("ab"), 160)))
    rows = with_units(rows.assign(half=np.arange(160) // 80), ["condition", "half"])
    assert rows["subject"].value_counts().tolist() == [20] * 8
    assert "few long stretches" in doubt_about(rows, ["condition", "half"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "order",
    [
        ("a" * 10 + "b" * 10) * 6,
        "ab" * 60,
        "".join(np.random.default_rng(0).choice(["a", "b"], 120, p=[0.8, 0.2])),
    ],
    ids=["blocks", "in turn", "mixed"],
)
def test_a_drift_gives_no_more_than_five_per_cent(order):
    rng, shape = np.random.default_rng(1), (len(order), 2000)
    drift = 0.3 * rng.standard_normal(shape).cumsum(axis=0)
    rows = with_units(rows_of(order), ["condition"])
    formula = "value ~ condition + (1 + condition | subject)"
    found = glmm_map(drift + rng.standard_normal(shape), rows, formula, progress=False)
    assert 0.02 < (found.p[1] < 0.05).mean() < 0.062


def with_alpha_at_c3(lab, strength, seconds):
    data = lab.eeg(8, seconds)
    data[lab.few.index("C3")] += 20 * strength * lab.noise(1, seconds, (9, 12))[0]
    return data


@pytest.mark.slow
def test_one_recording_with_events(lab, tmp_path):
    events, in_b = lab.trials(30), np.arange(190 * lab.fs) // (3 * lab.fs) % 2 == 0
    table = lab.study(lambda *_: (with_alpha_at_c3(lab, in_b, 190), {"events": events}), 1, ())
    result = run_study(table, event=["a", "b"], epoch=(0, 2), out=tmp_path / "out", **ALPHA)
    hits = result.effects.query("p_corrected < 0.05")
    assert hits["channel"].tolist() == ["C3"]
    assert 9 < hits["df"].item() < 12
    assert "1 recording of 1 subject, sampled at 200 Hz, was analysed" in result.methods
    assert (
        "12 runs of neighbouring epochs took the place of subjects in the test. E" in result.methods
    )
    assert load_result(tmp_path / "out").values["subject"].nunique() == 1
    with pytest.raises(ValueError, match="pools its epochs"):
        run_study(table, event=["a", "b"], epoch=(0, 2), measure="wpli", bands="alpha")


@pytest.mark.slow
def test_one_file_for_each_condition_compares_those_recordings_and_says_so(lab, tmp_path):
    dead = np.array(lab.few)[:, None] == "Cz"  # restored from C3, it would share the effect
    table = lab.study(lambda _, level: with_alpha_at_c3(lab, level, 120) * ~(dead * level == 1), 1)
    with pytest.warns(FinnWarning, match="compares those recordings"):
        result = run_study(table, out=tmp_path / "out", **ALPHA)
    assert result.effects.query("p_corrected < 0.05")["channel"].tolist() == ["C3"]
    assert set(result.effects["reason"]) == {"", "Fewer than 3 runs have values in task."}
    assert "8 runs of neighbouring segments" in result.methods
    assert "compares those recordings" in result.methods
