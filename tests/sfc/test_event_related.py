import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from finn import sfc, spectral

FS, FREQS = 200, [12, 20, 35]
ALL = ["msc", "imcoh", "wpli", "plv", "ciplv", "ppc", "pli", "wpli_debiased"]


def trials(count=30, seed=0):
    data = np.random.default_rng(seed).standard_normal((count, 3, 400))
    data[:, 1, 200:260] += 2 * data[:, 0, 198:258]
    return data


def measured(data, metric="wpli", **options):
    options = {"freqs": FREQS} | options
    return sfc.event_related_connectivity(data, FS, metrics=[metric], **options)[metric]


@pytest.mark.slow
@pytest.mark.parametrize("metric", ALL)
def test_it_agrees_with_mne_connectivity(metric):
    from mne_connectivity import spectral_connectivity_epochs

    ours = measured(trials(), metric)
    theirs = spectral_connectivity_epochs(
        trials(),
        method={"msc": "coh", "wpli_debiased": "wpli2_debiased"}.get(metric, metric),
        indices=tuple(ours.pairs.T),
        sfreq=FS,
        mode="cwt_morlet",
        cwt_freqs=np.array(FREQS, float),
        verbose="error",
    ).get_data() ** (2 if metric == "msc" else 1)
    # MNE cuts its wavelets short, which can turn a lone lag that is next to 0.
    error = np.abs(ours.values - theirs)[..., 100:300]
    assert np.quantile(error, 0.99) < 1e-4


@pytest.mark.parametrize("metric", [*ALL, "envelope_correlation"])
def test_the_metrics_are_those_of_the_wavelet_coefficients(metric):
    data = trials()
    data -= data.mean(axis=-1, keepdims=True)
    waves = spectral.cwt(data, FS, freqs=FREQS, wavelet=spectral.Morlet()).values[..., 230]
    own = sfc.Fourier(np.array(FREQS, float), waves)
    found = measured(data, metric, times=[0.15], start=-1)
    expected = sfc.connectivity(own, metrics=[metric], pairs=found.pairs)[metric].values
    assert found.values[..., 0] == pytest.approx(expected, abs=1e-6)


def test_planted_coupling_is_at_its_pair_and_time_and_the_first_leads():
    found = measured(
        trials(80), "imcoh", start=-1, names=list("abc"), pairs=[("a", "b"), ("b", "c")]
    )
    pair, _, time = np.unravel_index(found.values.argmax(), found.values.shape)
    assert (pair, found.values.max() > 0.7) == (0, True)
    assert 0 < found.times[time] < 0.3


@settings(max_examples=10, deadline=None)
@given(st.integers(1, 9), st.integers(-64, 20), st.sampled_from([2**20, 2**27]))
def test_decimation_units_and_memory_change_nothing(step, power, memory):
    freqs = np.linspace(10, 40, 7)
    found = measured(trials() * 2.0**power, decimate=step, max_memory=memory, freqs=freqs)
    assert found.values == pytest.approx(
        measured(trials(), freqs=freqs).values[..., ::step], abs=1e-6
    )


def test_a_gap_costs_its_trial_in_its_own_pairs():
    data = trials()
    data[4, 2, 17] = np.nan
    found = measured(data)
    assert found.n_epochs.tolist() == [30, 29, 29]
    assert found.values[0] == pytest.approx(measured(trials()).values[0])
    assert found.values[1:] == pytest.approx(measured(np.delete(data, 4, axis=0)).values[1:])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_copies_have_no_lag_and_a_flat_channel_no_value(dtype):
    data = trials()
    data[:, 1], data[:, 2] = 0.3 * data[:, 0] + 5, 1
    found = measured((1e-13 * data).astype(dtype)).values
    assert found.dtype == dtype
    assert (found[0] == 0).all()
    assert np.isnan(found[1:]).all()


@pytest.mark.slow
def test_mne_epochs_bring_their_rate_names_and_start():
    import mne

    info = mne.create_info(["C3", "C4", "Pz"], FS, "eeg")
    epochs = mne.EpochsArray(trials(), info, tmin=-1, verbose="error")
    found = sfc.event_related_connectivity(epochs, freqs=FREQS, metrics=["wpli"])["wpli"]
    assert (found.names, found.times[0]) == (info.ch_names, -1)
    assert np.array_equal(found.values, measured(trials()).values)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_trials():
    peaks = []
    for data in (trials(2), trials(300), trials(3000)):
        tracemalloc.start()
        measured(data, max_memory=2**21, workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (trials()[0], {}, "epochs, channels, samples"),
        (trials(1), {}, "two epochs"),
        (trials(), {"metric": "psi"}, "compares frequencies"),
        (trials(), {"metric": "granger"}, "compares frequencies"),
        (trials(), {"freqs": [150]}, "Nyquist"),
        (trials(), {"times": [7]}, "within the epochs"),
        (trials(), {"pairs": [(0, 3)]}, "pairs"),
    ],
)
def test_bad_input_is_refused_by_cause(data, options, cause):
    with pytest.raises((ValueError, IndexError), match=cause):
        measured(data, **options)
