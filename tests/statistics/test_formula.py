import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from finn.statistics._design import build_design
from finn.statistics._formula import parse_formula, term_label
from finn.statistics._table import Table

_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "a": _rng.choice(list("pqrst"), 40),
        "b": _rng.choice(list("uv"), 40),
        "x": _rng.uniform(100, 200, 40),
        "z": _rng.normal(size=40),
    }
)
EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "b", "x", "z", "log(x + 1)", "I(-z^2 * 3/x)", "scale(x)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            ["{} + {}", "{}:{}", "{} * {}", "{}/{}", "({} + {})", "(a + z + {} + {})^2"]
        ),
        inner,
        inner,
    ),
    max_leaves=5,
)


@settings(suppress_health_check=list(HealthCheck))
@given(
    EXPRESSIONS,
    st.sampled_from(["", " + 0", " - 1", " - a:b"]),
    st.sampled_from(["treatment", "sum", "helmert", "poly"]),
)
def test_matrices_and_labels_are_those_of_r(r, expression, ending, contrasts):
    text = f"~ {expression}{ending}"
    formula = parse_formula(text)
    ours = build_design(Table(TABLE, formula.predictors, None), formula, None, contrasts).fixed
    theirs = r(
        f"old <- options(contrasts = rep('contr.{contrasts}', 2)); m <- model.matrix({text}, d);"
        "options(old); as.data.frame(m)",
        TABLE,
    )
    assert ours.labels == list(theirs.columns)
    np.testing.assert_allclose(ours.values * ours.scales, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(x | g/h/k)", ["(Intercept) x | g", "(Intercept) x | h:g", "(Intercept) x | k:h:g"]),
        ("(x + z || g)", ["(Intercept) | g", "x | g", "z | g"]),
        ("(a * x - 1 | g:h) + (1 | k)", ["a x a:x | g:h", "(Intercept) | k"]),
    ],
)
def test_random_terms_expand_as_in_lme4(text, expected):
    found = parse_formula(f"y ~ {text}").random
    assert [
        f"{' '.join(map(term_label, r.terms))} | {':'.join(r.group)}" for r in found
    ] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ system(x)", r"calls system\(\)"),
        ("y ~ I(base::q())", "cannot be read"),
        ("y ~ `q`(x)", "cannot be read"),
        ("y ~ x; q", "cannot be read"),
        ("y ~ x\nz", "cannot be read"),
        ("y ~ I({x})", "cannot be read"),
        ("y ~ x ~ z", "cannot be read"),
        ("y + x", "must have the form"),
        ("y ~ x + (1 | g", r"'\)' is missing"),
        ("y ~ x +", "stops short"),
        ("y ~ x + 1 | g", "cannot stand there"),
        ("y ~ x * (1 | g)", "cannot stand there"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ 2 * x", "cannot be a term"),
        ("y ~ (x - 1)", "outside the brackets"),
        ("y ~ 0 + (1 | g)", "no fixed effect"),
        ("y ~ (1 | g + h)", "joined by : or /"),
    ],
)
def test_what_is_outside_the_grammar_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_formula(text)


@given(st.lists(st.sampled_from([*"ax01+-*:/^|(),`;$ ", "log(", "cbind(", "||"]), max_size=9))
def test_any_text_is_read_or_refused_clearly(pieces):
    with contextlib.suppress(ValueError):
        assert parse_formula("y ~ " + "".join(pieces)).fixed
