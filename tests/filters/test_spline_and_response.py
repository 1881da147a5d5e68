import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from finn.filters import design_spline, estimate_taps, frequency_response, group_delay


def amplitude(taps, fs, freqs):
    lags = np.arange(len(taps)) - len(taps) // 2
    return np.cos(2 * np.pi * np.outer(freqs, lags) / fs) @ taps


@given(st.lists(st.floats(-2, 2), min_size=3, max_size=3))
def test_any_gains_are_met_and_transitions_are_half_way_at_their_middle(levels):
    first, second, third = levels
    taps = design_spline(2001, 1000, [40, 50, 200, 230], [first, second, second, third])
    expected = [first, first, (first + second) / 2, second, second, (second + third) / 2, third]
    np.testing.assert_allclose(
        amplitude(taps, 1000, [0, 40, 45, 50, 200, 215, 500]), expected, atol=1e-5
    )
    np.testing.assert_array_equal(taps, taps[::-1])


def test_a_first_order_spline_is_a_straight_transition():
    taps = design_spline(8001, 100, [10, 30], [1, 0], p=1)
    np.testing.assert_allclose(amplitude(taps, 100, [12, 15, 25]), [0.9, 0.75, 0.25], atol=1e-5)


def test_the_default_order_follows_each_transition():
    both = design_spline(501, 1000, [10, 20, 100, 150], [0, 1, 1, 0])
    upper = design_spline(501, 1000, [100, 150], [1, 0], p=16)
    lower = design_spline(501, 1000, [10, 20], [1, 0], p=3)
    np.testing.assert_allclose(both, upper - lower, atol=1e-16)


@pytest.mark.parametrize(
    ("fs", "transition", "options", "expected"),
    [(30_000, 2, {}, 80_001), (1000, 7, {}, 763), (300, 2, {"stop_gain": 1e-4}, 601)],
)
def test_estimated_taps(fs, transition, options, expected):
    assert estimate_taps(fs, transition, **options) == expected


def test_response_and_delay_agree_with_scipy():
    for n_taps in (30, 31):
        taps = signal.firwin(n_taps, 10, fs=100)
        response = frequency_response(taps, 100)
        assert response.freqs[[0, -1]].tolist() == [0, 50]
        expected = signal.freqz(taps, worN=response.freqs, fs=100)[1]
        np.testing.assert_allclose(response.gain, expected, atol=1e-13)
        assert group_delay(taps) == pytest.approx(signal.group_delay((taps, 1), [5], fs=100)[1][0])


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (design_spline, (100, 100, [5, 10], [1, 0]), "must be odd"),
        (design_spline, (10**12 + 1, 100, [5, 10], [1, 0]), "too many to hold in memory"),
        (design_spline, (101, 100, [10, 5], [1, 0]), "must ascend"),
        (design_spline, (101, 100, [10, 60], [1, 0]), "Nyquist"),
        (design_spline, (101, 100, [5, 10], [1]), "one value for each"),
        (design_spline, (101, 100, [5, 10], [1, np.nan]), "finite"),
        (estimate_taps, (100, 0), "above 0"),
        (group_delay, ([1, 2, 3],), "not symmetric"),
    ],
)
def test_refusals(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
