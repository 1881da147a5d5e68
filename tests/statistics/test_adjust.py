import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from finn.statistics import adjust_p


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30))
def test_corrections_equal_their_definitions(p):
    n, ascending = len(p), sorted(p)
    holm = [max((n - i) * q for i, q in enumerate(ascending) if q <= value) for value in p]
    expected = {
        "holm": holm,
        "bonferroni": np.multiply(p, n),
        "fdr": stats.false_discovery_control(p),
    }
    for method, values in expected.items():
        adjusted = adjust_p([[np.nan, *p]], method=method)
        np.testing.assert_allclose(adjusted, [[np.nan, *np.minimum(values, 1)]], atol=1e-300)


def test_impossible_p_values_are_refused():
    with pytest.raises(ValueError, match="between 0 and 1, got 5"):
        adjust_p([0.1, 5])
