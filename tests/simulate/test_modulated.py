import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from finn.basic import analytic_signal
from finn.cfc import fit_modulation
from finn.filters import bandpass
from finn.simulate import drifting_rhythm, phase_amplitude_coupling


@settings(max_examples=10)
@given(st.floats(0.1, 1), st.floats(-np.pi, np.pi))
@example(0.5, np.pi)
@example(0.5, -np.pi)
def test_depth_and_preferred_phase_are_those_chosen(depth, preferred):
    data = phase_amplitude_coupling(40, 500, depth=depth, preferred_phase=preferred, noise=0, rng=0)
    low, high = (bandpass(data, 500, *band)[1000:-1000] for band in ((3, 10), (65, 95)))
    fit = fit_modulation(low, high)
    assert fit.depth == pytest.approx(depth, abs=0.01)
    assert np.cos(fit.preferred_phase - preferred) > np.cos(0.01)


def test_a_rhythm_keeps_its_frequency_and_forgets_its_phase():
    def memory(rhythm, seconds):
        unit = np.exp(1j * np.angle(analytic_signal(rhythm)))
        return abs(np.mean(unit[seconds * 100 :] * unit[: -seconds * 100].conj()))

    rhythm = drifting_rhythm(600, 100, 5, rng=0)
    analytic = analytic_signal(rhythm)
    freqs = np.diff(np.unwrap(np.angle(analytic)))[100:-100] * 100 / (2 * np.pi)
    assert (freqs.mean(), freqs.std()) == pytest.approx((5, 0.5), abs=0.05)
    assert np.abs(analytic).mean() == pytest.approx(1, abs=0.02)
    assert memory(rhythm, 2) < 0.1
    assert memory(drifting_rhythm(600, 100, 5, drift=0, rng=0), 2) == pytest.approx(1)


def test_rows_differ_and_seeds_repeat():
    data = phase_amplitude_coupling(1, 500, shape=(3, 2), rng=4)
    assert len(np.unique(data.reshape(6, 500)[:, 0])) == 6
    np.testing.assert_array_equal(data, phase_amplitude_coupling(1, 500, shape=(3, 2), rng=4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"amplitude_freq": 248}, "between 12 and 244 Hz"),
        ({"phase_freq": 300}, "Nyquist"),
        ({"depth": 1.5}, "depth must be between 0 and 1"),
        ({"drift": -1}, "drift must be between 0 and 1"),
        ({"noise": -1}, "noise must be 0 or more"),
        ({"shape": 0}, "shape must be at least 1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        phase_amplitude_coupling(1, 500, **options)
