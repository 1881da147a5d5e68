"""`StudyResult.plot` draws the numbers of the result's tables."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from finn.core.errors import collect_warnings
from finn.study import run_study

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def result(new_lab):
    lab = new_lab()
    table = lab.study(lambda *_: (lab.eeg(8, 78), {"events": lab.trials()}), 5, ())
    options = {"event": {"$a^$": "a", "_b": "b"}, "epoch": (-0.5, 1), "baseline": (-0.5, -0.1)}
    options |= {"bands": "alpha,beta", "pairs": "all", "lowpass": 40, "outlier_threshold": None}
    with collect_warnings():
        return run_study(table, measure="erp,time-frequency,spectrum,power,imcoh", **options)


def drawn(result, channel, **options):
    ax = result.plot(channel, ax=Figure().subplots(), **options)
    ax.figure.savefig(io.BytesIO(), format="svg")  # a name that was read as a formula fails here
    return ax


def test_a_waveform_is_the_mean_over_subjects_with_its_interval(result):
    ax = drawn(result, "cz")
    arrays = result.arrays["erp"]
    rows, values = arrays["rows"], arrays["values"][:, arrays["channel"].index("Cz"), 0]
    of_b = rows["event"] == "_b"
    means = [
        values[of_b & (rows["subject"] == each)].mean(axis=0) for each in rows["subject"].unique()
    ]
    np.testing.assert_allclose(
        ax.lines[1].get_xydata().T, [arrays["time"], np.mean(means, 0)], atol=1e-9
    )
    upper = stats.ttest_1samp(means, 0).confidence_interval().high
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(upper.max())
    assert "Cz" in ax.get_title()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$a^$", "_b"]


def test_an_image_and_a_spectrum_hold_the_estimates(result):
    own = result.effects.query("channel == 'C4'")
    ax = drawn(result, "C4", measure="time-frequency")
    expected = own.query("measure == 'time-frequency'")["estimate"]
    np.testing.assert_allclose(ax.collections[0].get_array().ravel(), expected)
    curve = drawn(result, "C4", measure="spectrum", view="effect").lines[0].get_ydata()
    np.testing.assert_allclose(
        curve[np.isfinite(curve)], own.query("measure == 'spectrum'")["estimate"]
    )


def test_a_pair_is_drawn_as_it_is_held_and_turned_in_the_matrix(result):
    row = result.effects.query("measure == 'imcoh' and band == 'beta'").iloc[0]
    options = {"measure": "imcoh", "partner": row["channel"], "band": "beta"}
    ax = drawn(result, row["partner"], **options)
    assert f"{row['channel']}→{row['partner']}, beta" in ax.get_title()
    first, second = (line.get_ydata().mean() for line in ax.lines[:2])
    assert second - first == pytest.approx(row["estimate"])
    matrix = drawn(result, row["partner"], **options, view="map").collections[0].get_array()
    assert (matrix[0, 1], matrix[1, 0]) == (row["estimate"], -row["estimate"])


def test_a_head_is_drawn_at_the_nearest_time(result):
    ax = drawn(result, "Cz", time=0.301, view="map")
    assert ax.get_title().endswith(", 0.3 s")
    largest = (
        result.effects.query("measure == 'erp' and abs(time - 0.3) < 1e-6")["estimate"].abs().max()
    )
    assert ax.images[0].get_clim() == pytest.approx((-largest, largest))


@pytest.mark.parametrize("formula", [None, "value ~ condition * group + (1 | subject)"])
def test_an_effect_is_drawn_from_the_levels_that_it_compares(lab, formula):
    groups = ["a", "a in b"]  # which read like a condition and like a simple effect
    table = lab.study(lambda *_: lab.eeg(8, 20), 8, ("a", "b", "c"), group=lambda n: groups[n % 2])
    contrast = {"pairwise": "pairwise", "simple": "simple", "own": {"b": -1, "c": 1}}
    contrast["there"] = {"b/a in b": -1, "c/a in b": 1, "conditiona/a in b": 0}
    options = {"measure": "power", "bands": "alpha", "region": {"one": ["Cz"]}}
    with collect_warnings():
        result = run_study(table, formula=formula, contrast=contrast, **options)
    for row in result.effects.dropna(subset="estimate").itertuples():
        ax = drawn(result, "one", effect=row.effect, view="subjects")
        means = [line.get_ydata().mean() for line in ax.lines if line.get_marker() == "o"]
        weights = [1, -1, -1, 1] if ":" in row.effect else [-1, 1]
        assert np.dot(weights, means) == pytest.approx(row.estimate), row.effect
        [dot] = drawn(result, "one", effect=row.effect, view="map").collections[1].get_offsets()
        assert dot[0] == row.estimate
    assert len(drawn(result, "one", effect="condition:group").get_xticks()) == 6


def test_a_trial_covariate_has_its_line(lab):
    def make(subject, _):
        data, trials = lab.eeg(8, 78), lab.trials()
        trials["rt"] = 3 * subject + lab.rng.uniform(0, 1, len(trials))
        for at, rt in zip(trials["onset"], trials["rt"], strict=True):
            lab.add(data[3], at + 0.2, np.full(80, 40 * (rt - 3 * subject)))
        trials.to_csv(lab.folder / f"{subject}.tsv", sep="\t", index=False)
        return data

    table = lab.study(make, 6, (), events_file=lambda subject: f"{subject}.tsv")
    options = {"event": {"any": ["a", "b"]}, "epoch": (0, 1), "time_window": {"it": (0.3, 0.5)}}
    with collect_warnings():
        result = run_study(table, measure="erp", formula="value ~ rt + (1 | subject)", **options)
    ax = drawn(result, "Cz", effect="rt")
    [(run, rise)] = np.diff(ax.lines[-1].get_xydata(), axis=0)
    estimate = result.effects.query("channel == 'Cz' and effect == 'rt'")["estimate"].item()
    assert rise / run == pytest.approx(estimate, rel=0.05)
    assert "a fifth of its values, ranked by rt" in ax.get_xlabel()
    with pytest.raises(ValueError, match="without --time-window"):
        result.plot("Cz", view="effect")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"channel": "Czz"}, "not one of the channels"),
        ({"measure": "wpli"}, "no measure 'wpli'; it has 'erp'"),
        ({"effect": "age"}, "no effect 'age'"),
        ({"partner": "C3"}, "no partner 'C3'"),
        ({"time": 300}, "time must be from -0.5 to"),
        ({"freq": 10}, "no freq 10"),
        ({"measure": "power", "band": "delta"}, "no band 'delta'; it has 'alpha'"),
        ({"measure": "power", "view": "image"}, "no view 'image'"),
        ({"measure": "spectrum", "band": "alpha", "freq": 25}, "does not hold 25 Hz"),
        ({"measure": "imcoh", "partner": "Cz"}, "no value for Cz with Cz"),
    ],
)
def test_what_the_result_lacks_is_refused(result, options, words):
    with pytest.raises(ValueError, match=words):
        result.plot(**{"channel": "Cz"} | options)
