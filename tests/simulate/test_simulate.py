import numpy as np
import pytest
from scipy import signal

from finn import simulate


@pytest.mark.parametrize("exponent", [0, 1, 2])
def test_noise_has_its_slope_and_variance(exponent):
    noise = simulate.pink_noise((2000, 512), exponent=exponent, rng=0)
    freqs, power = signal.periodogram(noise)
    slope = np.polyfit(np.log(freqs[1:-1]), np.log(power.mean(axis=0)[1:-1]), 1)[0]
    assert slope == pytest.approx(-exponent, abs=0.02)
    assert noise.var() == pytest.approx(1, rel=0.05)


def test_a_seed_gives_the_same_study():
    first, again, other = (simulate.study(n_subjects=1, duration=4, rng=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.recordings[1].data, again.recordings[1].data)
    assert not np.array_equal(first.recordings[1].data, other.recordings[1].data)


def test_the_source_leads_the_target_by_the_stated_lag():
    truth = simulate.study(n_subjects=1, fs=500, broken_channels=0, bursts=0, rng=0)
    source, target = (
        signal.sosfiltfilt(
            signal.butter(4, truth.band, "band", fs=500, output="sos"),
            truth.recordings[1].data[truth.names.index(names[0])],
        )
        for names in (truth.sources, truth.targets)
    )
    delay = signal.correlate(target, source).argmax() - (len(source) - 1)
    assert delay / 500 == pytest.approx(truth.lag, abs=1e-9)
