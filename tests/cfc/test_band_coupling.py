import numpy as np
import pytest

from finn import FinnWarning, filters
from finn.cfc import band_coupling, comodulogram, filter_margin
from finn.simulate import phase_amplitude_coupling

FS, BANDS = 250, ((4, 8), (65, 95))


@pytest.fixture
def stack():
    return phase_amplitude_coupling(6, FS, shape=(3, 4), rng=0)


@pytest.mark.parametrize("metric", ["mi", "dmi", "plv", "mvl", "ndpac", "hr", "gc", "glm"])
def test_each_value_is_that_of_a_comodulogram_of_one_cell(stack, metric):
    stack *= np.logspace(-6, 6, 12).reshape(3, 4, 1)
    cell = comodulogram(stack, FS, 6, 80, phase_width=4, amplitude_width=30, metric=metric)
    found = band_coupling(stack, FS, *BANDS, metric=metric)
    np.testing.assert_allclose(found, cell.values[..., 0, 0], rtol=1e-8)


def test_what_lies_beyond_the_filters_reach_does_not_count(stack):
    spare = FS - round(filter_margin(FS, *BANDS) * FS)
    expected = band_coupling(stack[..., spare:-spare], FS, *BANDS)
    stack[..., :spare] = stack[..., -spare:] = np.nan
    np.testing.assert_allclose(band_coupling(stack, FS, *BANDS, margin=1), expected, rtol=1e-9)
    stack[0, 1, spare] = stack[2, 3, -spare - 1] = np.nan
    lost = np.isnan(band_coupling(stack, FS, *BANDS, margin=1))
    assert np.argwhere(lost).tolist() == [[0, 1], [2, 3]]


def test_dropouts_give_nan_whether_flat_or_filtered(stack):
    stack[0, 0, 500:600] = stack[1, 1, 400:1100] = stack[2, 2] = 0
    stack[1, 1] = filters.lowpass(stack[1, 1] + 1e-9 * stack[1, 0], FS, 110)
    assert np.array_equal(np.isnan(band_coupling(stack, FS, *BANDS)), np.eye(3, 4))


def test_a_narrow_amplitude_band_is_refused_and_empty_bins_warn(stack):
    with pytest.raises(ValueError, match=r"cuts off the side-bands.* 12 Hz wide"):
        band_coupling(stack, FS, (4, 8), (75, 85))
    with pytest.warns(FinnWarning, match="12 of 12 signals: a phase bin is empty"):
        assert np.isnan(band_coupling(stack, FS, *BANDS, n_bins=2000)).all()


@pytest.mark.parametrize(
    ("bands", "margin", "message"),
    [
        (BANDS, 0.1, "margin must be at least 0.208 s"),
        (BANDS, 2.8, "0.4 s between its margins"),
        (((0.01, 0.02), (65, 95)), None, "0 s between its margins"),
        (((4, 8), (6, 40)), None, "must lie above phase_band"),
        (((0, 4), (65, 95)), None, "0 < low < high"),
        (((4, 8), (100, 130)), None, "Nyquist"),
    ],
)
def test_refusals(stack, bands, margin, message):
    with pytest.raises(ValueError, match=message):
        band_coupling(stack, FS, *bands, margin=margin)
