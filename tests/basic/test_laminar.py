import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn.basic import current_source_density

SPACING = 50e-6
DEPTHS = SPACING * np.arange(16)[:, None]


@given(st.floats(-1e4, 1e4), st.floats(-1, 1), st.floats(-1, 1))
def test_a_parabola_gives_its_curvature_whatever_the_reference(bend, slope, offset):
    field = np.tile(bend * DEPTHS**2 + slope * DEPTHS + offset, 20)
    found = current_source_density(field, SPACING)
    np.testing.assert_allclose(found, np.full((14, 20), -2 * bend), atol=1e-5)


def test_a_sheet_of_current_is_a_sink_at_its_own_depth():
    """A sheet that draws I per area makes the potential I |z| over twice the conductivity."""
    current, conductivity = 0.2, 0.3
    field = np.tile(current * np.abs(DEPTHS - DEPTHS[6]) / (2 * conductivity), 20)
    density = conductivity * current_source_density(field, SPACING)[:, 0]
    np.testing.assert_allclose(density * SPACING, -current * (np.arange(1, 15) == 6), atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "spacing", "message"),
    [((2, 9), SPACING, "at least 3"), ((4, 9), 50, "in metres"), ((4, 9), 0.05, "in metres")],
)
def test_refusals(shape, spacing, message):
    with pytest.raises(ValueError, match=message):
        current_source_density(np.zeros(shape), spacing)
