import h5py
import numpy as np
import psutil
import pytest

from finn import FinnWarning
from finn.parallel import keep_workers
from finn.statistics import _cells, _permutation, adjust_p, glmm, glmm_map

# The default test is meant here, on designs that it should warn of; test_robust.py tests that.
pytestmark = pytest.mark.filterwarnings("ignore:The degrees of freedom exceed")
SLOPES = "y ~ condition + (1 + condition | subject)"


def test_a_map_equals_its_single_fits(design, rng):
    table = design()
    values = table["y"].to_numpy()[:, None, None] + rng.standard_normal((160, 2, 3))
    values[rng.random(values.shape) < 0.2] = np.nan
    values[:, 0, 0], values[:, 0, 1] = np.nan, 1
    found = glmm_map(values, table.drop(columns="y"), SLOPES)
    single = glmm(table.assign(y=values[:, 1, 2]), SLOPES)
    assert found.effects == tuple(single.coefficients.index)
    for name in ("estimate", "se", "df", "p", "lower", "upper"):
        np.testing.assert_allclose(getattr(found, name)[:, 1, 2], single.coefficients[name])
    np.testing.assert_allclose(found.term_p[:, 1, 2], single.terms["p"])
    assert found.n[1, 2] == single.n
    assert np.isnan(found.p[:, 0, :2]).all()
    assert found.notes[0, 0] == ("No row has a value.",)


def test_a_cell_that_lost_a_level_never_changes_its_baseline(design):
    table = design(levels=("a", "b", "c"))
    values = np.column_stack([table["y"].where(table["condition"] != level) for level in "ab"])
    found = glmm_map(values, table, SLOPES)
    assert np.isnan(found.estimate).tolist() == [[True, False], [True, True], [True, False]]
    means = table.groupby("condition")["y"].mean()
    assert found.estimate[2, 1] == pytest.approx(means["c"] - means["a"])


def test_the_default_holds_the_error_rate_without_the_slope_too(design, rng):
    table = design(repeats=20)
    values = rng.standard_normal((320, 400)) + 0.5 * rng.standard_normal((16, 400)).repeat(20, 0)
    assert 0.025 < (glmm_map(values, table, SLOPES).p[1] < 0.05).mean() < 0.075
    formula = "~ condition + (1 | subject)"
    assert 0.025 < (glmm_map(values, table, formula).p[1] < 0.05).mean() < 0.075
    assert (glmm_map(values, table, formula, test="satterthwaite").p[1] < 0.05).mean() > 0.3


@pytest.mark.parametrize("method", ["holm", "bonferroni", "fdr"])
def test_failed_cells_do_not_count_as_tests(design, rng, method):
    values = rng.standard_normal((160, 2, 3))
    values[:, 0] = np.nan
    found = glmm_map(values, design(), SLOPES, correction=method)
    assert np.isnan(found.p_corrected[:, 0]).all()
    np.testing.assert_array_equal(found.p_corrected[1, 1], adjust_p(found.p[1, 1], method=method))


def test_a_map_of_counts_by_either_engine(unbalanced, rng, engine):
    counts = rng.poisson(np.exp(unbalanced[["eta"]].to_numpy()), (500, 2)).astype(float)
    counts[0, 0] = -1
    found = glmm_map(counts, unbalanced, "~ a + (1 | site)", family="poisson", engine=engine)
    single = glmm(unbalanced.assign(y=counts[:, 1]), "y ~ a + (1 | site)", family="poisson")
    np.testing.assert_allclose(found.term_statistic[:, 1], single.terms["statistic"], rtol=0.02)
    assert np.isnan(found.p[:, 0]).all()
    assert "must be counts" in found.notes[0][0]


@pytest.mark.slow
def test_processes_change_nothing(design, rng, monkeypatch):
    table, values = design(), rng.standard_normal((160, 40))
    values[rng.random(values.shape) < 0.1] = np.nan
    arguments = (values, table, "~ condition + (1 | subject/condition)")
    alone = glmm_map(*arguments, workers=1)
    monkeypatch.setattr(_cells, "_WORTH_PROCESSES", {"embedded": 0})
    monkeypatch.setattr(_cells, "_TASK_SECONDS", 0.004)
    before = set(psutil.Process().children())
    with keep_workers():
        np.testing.assert_equal(vars(glmm_map(*arguments, workers=2)), vars(alone))
        assert set(psutil.Process().children()) - before


def test_threads_change_nothing(design, rng, monkeypatch):
    table, values = design(), rng.standard_normal((160, 40))
    values[rng.random(values.shape) < 0.1] = np.nan
    monkeypatch.setattr(_cells, "_BLOCK_VALUES", 160 * 7)
    monkeypatch.setattr(_permutation, "_BLOCK_SCORES", 100)
    options = {"correction": "cluster", "rng": 1, "test": "robust"}
    alone, shared = (glmm_map(values, table, SLOPES, workers=n, **options) for n in (1, 2))
    np.testing.assert_equal(vars(shared), vars(alone))


@pytest.mark.parametrize("cells", [1, 4, 11, 31])
def test_blocks_of_an_array_on_disk_change_nothing(design, rng, monkeypatch, tmp_path, cells):
    table, values = design(), rng.standard_normal((160, 3, 2, 5), np.float32)
    values[:, 1] = np.nan
    table.loc[:3, "condition"] = None
    options = {"correction": "cluster", "test": "robust"}
    whole = glmm_map(values.astype(float), table, SLOPES, **options)
    monkeypatch.setattr(_cells, "_BLOCK_VALUES", 160 * cells)
    with h5py.File(tmp_path / "values.h5", "w") as file:
        cut = glmm_map(file.create_dataset("values", data=values), table, SLOPES, **options)
    for name in ("estimate", "lower", "p", "p_corrected", "clusters", "n", "n_subjects"):
        np.testing.assert_allclose(getattr(cut, name), getattr(whole, name))


@pytest.mark.parametrize(
    ("contrasts", "titles"),
    [
        ("treatment", ["a: a2 − a1, where b is no", "a: a3 − a1, where b is no"]),
        ("simple", ["a: a2 − a1", "a: a3 − a1"]),
        ("sum", ["a: a1 − the mean of all levels", "a: a2 − the mean of all levels"]),
        ("helmert", ["a: (a2 − a1) / 2", "a: (a3 − the mean of a1, a2) / 3"]),
        ("poly", ["a: trend of degree 1", "a: trend of degree 2"]),
    ],
)
def test_titles_say_what_is_compared(unbalanced, contrasts, titles):
    found = glmm_map(unbalanced["y"], unbalanced, "~ a * b", contrasts=contrasts)
    assert list(found.titles.values())[1:3] == titles
    cells = unbalanced.pivot_table("y", "a", "b")
    first, second, third = cells["no"] if contrasts == "treatment" else cells.mean(axis=1)
    expected = {
        "sum": second - (first + second + third) / 3,
        "helmert": (third - (first + second) / 2) / 3,
        "poly": (first - 2 * second + third) / 6**0.5,
    }
    assert found.estimate[2] == pytest.approx(expected.get(contrasts, third - first))


def test_effects_name_their_slopes_and_terms(unbalanced):
    found = glmm_map(unbalanced[["y", "eta"]], unbalanced, "~ a * x")
    assert found.titles["aa3:x"] == "(a: a3 − a1) × (slope of x)"
    assert found.titles["aa2"] == "a: a2 − a1, where x is 0"
    assert (found.slopes["aa2"], found.slopes["aa3:x"]) == ((), ("x",))
    assert found.effect_terms["aa3:x"] == "a:x"
    np.testing.assert_array_equal(found.term_df[:, 0], [2, 1, 2])
    np.testing.assert_array_equal(found.term_p_corrected[0], adjust_p(found.term_p[0]))
    assert len(found.to_frame()) == 12


def test_a_map_without_any_fit_warns(design):
    with pytest.warns(FinnWarning, match="No cell could be tested.*same value"):
        glmm_map(np.ones((160, 2)), design(), SLOPES)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((3, 160), {}, "one row for each of the table's 160"),
        ((160, 3), {"correction": "max", "family": "poisson"}, "need a Gaussian response"),
        ((160, 3), {"correction": "max", "n_permutations": 10}, "at least 100"),
        ((160, 3), {"correction": "max", "n_permutations": 10**9}, "at most 1,000,000"),
        ((160, 3), {"correction": "cluster", "adjacency": np.eye(2)}, "must cover the leading"),
        ((160, 3), {"correction": "cluster", "adjacency": ["Cz"]}, "1 entries"),
    ],
)
def test_refusals(design, shape, options, message):
    with pytest.raises(ValueError, match=message):
        glmm_map(np.ones(shape), design(), SLOPES, **options)


def test_labels_of_the_values_name_the_cells(design, rng):
    import xarray

    table, names = design(), ["Fz", "Oz", "Cz"]
    values = rng.standard_normal((160, 3, 2))
    array = xarray.DataArray(values, {"site": names, "freq": [8.0, 9.0]}, ("row", "site", "freq"))
    expected = glmm_map(values, table, SLOPES, names=names).to_frame()
    assert list(expected.columns[:3]) == ["effect", "channel", "axis_1"]
    found = glmm_map(array, table, SLOPES).to_frame()
    assert found[["channel", "p"]].equals(expected[["channel", "p"]])
    assert found["freq"][:2].tolist() == [8, 9]
    assert glmm_map(array[..., 0].to_pandas(), table, SLOPES).names == names
    with pytest.raises(ValueError, match="own labels have 'Fz'"):
        glmm_map(array, table, SLOPES, names=names[::-1])


@pytest.mark.slow
def test_names_give_the_neighbours_of_clusters(design, rng):
    table = design()
    values = rng.standard_normal((160, 3)) + np.outer(table["condition"] == "b", [3, 0, 3])
    found = glmm_map(values, table, SLOPES, names=["Fz", "Oz", "Cz"], correction="cluster")
    assert found.clusters[1, [0, 2]].tolist() == [1, 1]


@pytest.mark.slow
def test_the_result_tells_what_was_done(design, rng):
    table = design().eval("patient = subject < 3")
    values = rng.standard_normal((160, 4))
    values[table["subject"] > 0, 1] = values[:, 2] = np.nan
    options = {"correction": "max", "n_permutations": 500}
    found = glmm_map(values, table, SLOPES + " + patient", contrasts="simple", **options)
    assert found.test == "robust"
    facts = (found.welch, found.rearranged, found.n_permutations, found.smallest_p)
    assert [fact["condition"] for fact in facts] == [False, "flipped", 128, 1 / 128]
    assert [fact["patient"] for fact in facts] == [True, "shuffled and flipped", 628, 1 / 56]
    assert found.family_size["conditionb"] == 2
    reasons = ["", "Fewer than 2 subjects have values.", "No row has a value.", ""]
    assert found.why_untested("conditionb").tolist() == reasons
