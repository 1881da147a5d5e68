import numpy as np
import pytest

from finn.statistics import glmm_map
from finn.statistics._linear import BalancedModel


@pytest.mark.parametrize(
    ("formula", "repeats"),
    [
        ("~ condition + (1 | subject)", 1),
        ("~ condition + offset(order) + (1 | subject)", 3),
        ("~ 0 + condition + (1 | subject)", 2),
        ("~ condition + (1 + condition | subject)", 4),
        ("~ condition + order + (1 + order | subject)", 4),
    ],
)
def test_the_closed_form_is_the_fit(design, rng, monkeypatch, formula, repeats):
    table = design(9, list("abc"), repeats)
    table["order"] = np.arange(len(table)) % (3 * repeats)
    values = 100 + rng.standard_normal((len(table), 60))
    values += rng.standard_normal((27, 60)).repeat(repeats, axis=0) * np.linspace(0, 2, 60)
    values[0, 0], values[:, 1], values[:, 2] = np.nan, 5, table["order"]
    counts, fit = [], BalancedModel.fit

    def counted(*arguments):
        counts.append(len((found := fit(*arguments))[0]))
        return found

    monkeypatch.setattr(BalancedModel, "fit", counted)
    quick = glmm_map(values, table, formula)
    assert sum(counts) == 57
    monkeypatch.setattr(BalancedModel, "suits", lambda _: False)
    fitted = glmm_map(values, table, formula)
    for name in ("estimate", "se", "df", "term_statistic", "term_p", "singular", "converged"):
        np.testing.assert_allclose(getattr(quick, name), getattr(fitted, name), 1e-6, 1e-12)
    assert list(quick.notes) == list(fitted.notes)
