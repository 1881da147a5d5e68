import tracemalloc

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from finn import FinnWarning, io
from finn.spectral import (
    Morlet,
    Morse,
    _event_related,
    baseline_windows,
    cone_of_influence,
    cwt,
    event_related_power,
)
from finn.spectral._epoch_wavelets import EpochSubsets

FS, FREQS = 200, [30, 8, 14]
EPOCHS = np.random.default_rng(0).standard_normal((21, 2, 600))
EPOCHS.flags.writeable = False


def measure(epochs=EPOCHS, **options):
    return event_related_power(epochs, FS, **{"freqs": FREQS, "start": -1.5, **options})


@pytest.fixture(scope="module")
def coefficients():
    return cwt(EPOCHS, FS, freqs=FREQS, wavelet=Morlet()).values


def plain_itc(values):
    return np.abs((values / np.abs(values)).mean(axis=0))


@pytest.mark.parametrize("pad", ["reflect", "zeros", "edge", "periodic"])
def test_is_the_mean_over_the_epochs_transforms(pad):
    values = cwt(EPOCHS, FS, freqs=FREQS, pad=pad, decimate=7).values
    result = measure(wavelet=Morse(), pad=pad, decimate=7)
    np.testing.assert_allclose(result.power, (np.abs(values) ** 2).mean(axis=0), rtol=1e-7)
    np.testing.assert_allclose(result.itc, plain_itc(values), atol=1e-7)
    np.testing.assert_allclose(result.times, -1.5 + np.arange(0, 600, 7) / FS)
    np.testing.assert_array_equal(result.cone, cone_of_influence(Morse(), FREQS))
    assert result.n_epochs.tolist() == [21, 21]


def test_both_averages_against_a_baseline_outside_the_span(coefficients):
    options = {"baseline": (-1, -0.5), "span": (0.01, 1), "decimate": 4}
    power = np.abs(coefficients) ** 2
    kept, before = np.s_[..., 302:501:4], np.s_[..., 2::4]
    times = -1.5 + np.arange(2, 600, 4) / FS
    first, last = baseline_windows(Morlet(), FREQS, (-1, -0.5)).T[..., None]
    inside = (first <= times) & (times <= last)
    mean, decibels = power.mean(axis=0), 10 * np.log10(power).mean(axis=0)
    np.testing.assert_allclose(
        measure(**options).power,
        10 * np.log10(mean[kept] / mean[before].mean(axis=-1, keepdims=True, where=inside)),
        atol=1e-6,
    )
    result = measure(average="db", itc=False, **options)
    expected = decibels[kept] - decibels[before].mean(axis=-1, keepdims=True, where=inside)
    np.testing.assert_allclose(result.power, expected, atol=1e-6)
    assert result.itc is None
    np.testing.assert_allclose(result.times[[0, -1]], [0.01, 0.99])


@pytest.mark.parametrize("unit", [1e-15, 1e12])
def test_the_mean_of_decibels_holds_in_any_unit(coefficients, unit):
    expected = 20 * np.log10(unit * np.abs(coefficients)).mean(axis=0)
    np.testing.assert_allclose(measure(unit * EPOCHS, average="db").power, expected, atol=1e-6)


@settings(max_examples=25)
@given(
    times=st.lists(st.floats(-1.5, 1.49), min_size=1, max_size=9)
    | st.builds(np.arange, st.floats(-1.5, 0), st.just(1.49), st.sampled_from([0.064, 0.0333]))
)
def test_any_times_take_their_nearest_samples(coefficients, times):
    nearest = np.floor((np.array(times) + 1.5) * FS + 0.500001).astype(int)
    result = measure(times=times)
    np.testing.assert_array_equal(result.times, times)
    np.testing.assert_allclose(result.itc, plain_itc(coefficients)[..., nearest], atol=1e-7)


@pytest.mark.slow
def test_only_the_mean_of_decibels_averages_zero_in_noise(rng):
    noise = rng.standard_normal((5, 1500, 400))
    options = {"freqs": [40], "start": -1, "baseline": (-0.9, -0.1), "span": (0, 0.9)}
    of_db, of_power = (
        measure(noise, average=each, decimate=10, itc=False, **options).power.mean(axis=(1, 2))
        for each in ("db", "power")
    )
    error = of_db.std() / np.sqrt(len(of_db))
    assert abs(of_db.mean()) < 3 * error
    assert of_power.mean() < -10 * error


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [0, 0.3])
def test_subsets_take_away_the_bias_of_unequal_counts(rng, amplitude):
    data = rng.standard_normal((100, 150, 200)) + amplitude * np.sin(0.3 * np.pi * np.arange(200))

    def itc(epochs, **options):
        return measure(epochs, freqs=[30], start=0, span=(0.2, 0.8), decimate=20, **options).itc

    few = itc(data[:15], itc_trials=15)
    np.testing.assert_array_equal(few, itc(data[:15]))
    for many, is_biased in [(itc(data[15:], itc_trials=15, rng=0), False), (itc(data[15:]), True)]:
        differences = (few - many).mean(axis=(1, 2))
        t = differences.mean() / differences.std() * np.sqrt(len(differences))
        assert (abs(t) > 3) == is_biased


def test_subsets_use_each_epoch_equally_and_give_their_mean(coefficients):
    subsets = EpochSubsets.checked(8, True, 21, rng=4).of(21)
    assert all(len(set(subset)) == 8 for subset in subsets)
    assert np.ptp(np.bincount(subsets.ravel())) <= 1
    expected = np.mean([plain_itc(coefficients[subset]) for subset in subsets], axis=0)
    np.testing.assert_allclose(measure(itc_trials=8, rng=4).itc, expected, atol=1e-7)


def test_epochs_with_a_gap_or_no_signal_are_left_out_for_their_channel():
    data = EPOCHS.copy()
    data[3, 1, 17], data[5, 1, 0], data[8, 1] = np.nan, np.inf, 4
    result, without = measure(data), measure(np.delete(EPOCHS, [3, 5, 8], axis=0))
    assert result.n_epochs.tolist() == [21, 18]
    np.testing.assert_allclose(result.power, [measure().power[0], without.power[1]], rtol=1e-7)
    np.testing.assert_allclose(result.itc[1], without.itc[1], atol=1e-7)
    assert np.isnan(measure(data, itc_trials=20).itc).all(axis=(1, 2)).tolist() == [False, True]

    data[:, 1] = 4
    assert not measure(data).power[1].any()
    assert np.isnan(measure(data).itc[1]).all()
    assert np.isnan(measure(data, average="db").power[1]).all()
    data[..., 9] = np.nan
    with pytest.warns(FinnWarning, match="Every epoch has a gap"):
        assert np.isnan(measure(data).power).all()


def test_an_epoch_with_a_dropout_is_left_out_of_a_mean_of_decibels():
    data = EPOCHS.copy()
    data[2, 0, 500:] = 0
    assert measure(data, average="db").n_epochs.tolist() == [20, 21]


def test_channels_may_be_read_one_at_a_time(monkeypatch):
    data = np.stack([EPOCHS, EPOCHS[::-1] ** 3], axis=1)
    expected = measure(data, decimate=9).power
    np.testing.assert_array_equal(expected[0], measure(decimate=9).power)
    monkeypatch.setattr(_event_related, "DEFAULT_MAX_MEMORY", 1)
    np.testing.assert_array_equal(measure(data, decimate=9).power, expected)


def test_few_transforms_are_held_at_once(rng):
    data, freqs = rng.standard_normal((600, 600)), np.arange(10, 40)
    measure(data[:2])
    tracemalloc.start()
    measure(data, freqs=freqs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 16 * data.size * len(freqs)


@pytest.mark.parametrize("options", [{}, {"decimate": 70}, {"times": [1.0]}, {"times": [0.9, 1.0]}])
def test_a_baseline_sees_neither_the_response_nor_the_padding(options):
    times = np.arange(-220, 400) / FS
    phases = 2 * np.pi * (np.multiply.outer([5, 20], times) + np.arange(8)[:, None, None] / 8)
    epochs = np.sin(phases).sum(axis=1) * np.where((times > 0) & (times < 0.3), 3, 1)
    with pytest.warns(FinnWarning, match=r"No wavelet of 3 Hz.*start by -1\.486 s"):
        result = measure(epochs, freqs=[3, 5, 20], start=-1.1, baseline=(-0.2, 0), **options)
    assert np.isnan(result.power[0]).all()
    assert np.isfinite(result.itc).all()
    np.testing.assert_allclose(result.power[1:, np.abs(result.times - 1).argmin()], 0, atol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epochs": EPOCHS[0, 0]}, "finn.basic.epochs"),
        ({"baseline": (-1, -0.5), "start": 0}, "Is start=0 the time"),
        ({"baseline": (-0.5, -1)}, "first <= last"),
        ({"baseline": (-1.5, -1.4)}, "No wavelet of 30, 8, 14 Hz fits"),
        ({"span": (0, 2)}, "span must lie within"),
        ({"times": [np.nan]}, "times must lie within"),
        ({"times": [0], "decimate": 2}, "not both"),
        ({"itc_trials": 22}, "at most the 21"),
        ({"itc_trials": 5, "itc": False}, "itc=False"),
        ({"average": "median"}, "average must be"),
        ({"names": ["C3"]}, "2 channels"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        measure(**options)


def test_agrees_with_mne_on_a_recording(shared_data):
    recording = io.read_recording(shared_data / "eegmmidb-motor" / "S001R03.edf", channels=[8, 12])
    epochs = np.array([recording.data[:, first:][:, :640] for first in range(352, 18_000, 1328)])
    freqs = np.geomspace(8, 30, 9)
    ours = event_related_power(
        epochs, 160, freqs=freqs, start=-2, baseline=(-1.25, -0.5), decimate=4, pad="zeros"
    )
    theirs = mne.time_frequency.tfr_array_morlet(
        epochs, 160, freqs, n_cycles=7, decim=4, output="avg_power_itc", verbose=False
    )
    for row, (first, last) in enumerate(baseline_windows(Morlet(), freqs, (-1.25, -0.5))):
        ratio = mne.baseline.rescale(
            theirs.real[:, row], ours.times, (first, last), "logratio", verbose=False
        )
        np.testing.assert_allclose(ours.power[:, row], 10 * ratio, atol=1e-3)
    np.testing.assert_allclose(ours.itc, theirs.imag, atol=1e-3)
