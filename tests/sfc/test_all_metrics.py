"""Properties that every metric has, and the metrics of phases and envelopes."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne_connectivity import envelope_correlation, phase_slope_index, spectral_connectivity_epochs
from scipy import io, signal

from finn import sfc, simulate

COPIES = {
    **dict.fromkeys(["msc", "plv", "ppc"], 1),
    **dict.fromkeys(["imcoh", "wpli", "psi", "ciplv", "pli", "wpli_debiased"], 0),
    **{"envelope_correlation": 0, "granger": 0, "granger_net": 0, "dac": np.nan},
}
ALL = list(COPIES)
SIGNED = [key for key in ALL if sfc.METRICS[key].symmetry == "antisymmetric"]


def network(rng, seconds=30):
    pair = simulate.lagged_coupling(seconds, 100, lag=0.012, rng=rng)
    return np.vstack([pair, simulate.pink_noise(pair.shape, rng=rng)])


def values(source, fs=100, metrics=ALL, band=(13, 30), **options):
    found = sfc.connectivity(source, fs, metrics=metrics, band=band, **options)
    return {name: result.values for name, result in found.items()}


def assert_same(first, second, tolerance=1e-9):
    assert first.keys() == second.keys()
    for name in first:
        np.testing.assert_allclose(first[name], second[name], tolerance, tolerance, err_msg=name)


def test_agrees_with_mne_connectivity(rng):
    epochs = network(rng).reshape(4, 30, 100).swapaxes(0, 1)
    names = {name: name for name in ("plv", "ciplv", "ppc", "pli")}
    names["wpli_debiased"] = "wpli2_debiased"
    options = {"sfreq": 100, "mode": "fourier", "verbose": False}
    theirs = spectral_connectivity_epochs(
        epochs, method=["cohy", *names.values()], fmin=5, fmax=49, **options
    )
    lower = np.tril_indices(4, -1)
    ours = values(epochs, metrics=names, band=None, freq_range=(5, 49))
    ours = {"coherency": sfc.coherency(epochs, 100, freq_range=(5, 49)).values} | ours
    for (name, matrix), expected in zip(ours.items(), theirs, strict=True):
        expected = expected.get_data("dense")[lower]
        np.testing.assert_allclose(matrix[lower], expected, rtol=0, atol=1e-9, err_msg=name)

    slope = phase_slope_index(epochs, fmin=12.5, fmax=30.5, **options).get_data("dense")
    raw = sfc.phase_slope_index(epochs, 100, band=(13, 30), normalize=False).values
    np.testing.assert_allclose(raw[lower], slope[lower][:, 0], rtol=0, atol=1e-9)


def test_envelope_correlation_agrees_with_mne_connectivity(rng):
    spectra = sfc.fourier(network(rng), 100, freq_range=(5, 9))
    by_freq = spectra.values.T
    expected = envelope_correlation(by_freq, log=True, absolute=False).get_data("dense")[..., 0]
    found = sfc.connectivity(spectra, metrics=["envelope_correlation"])["envelope_correlation"]
    np.testing.assert_allclose(found.values, expected.transpose(1, 2, 0), rtol=0, atol=1e-9)


def test_envelope_correlation_sees_shared_power_and_ignores_mixing(rng):
    gain = np.exp(rng.standard_normal((400, 1, 1)))
    shared = gain * rng.standard_normal((400, 2, 100))
    mixed = simulate.zero_lag_mixing(400, 100, rng=rng)
    correlation = ["envelope_correlation"]
    assert values(shared, metrics=correlation)[correlation[0]][0, 1] > 0.5
    assert abs(values(mixed, metrics=correlation)[correlation[0]][0, 1]) < 0.05


def test_dac_agrees_with_finnpy(rng, optional_module):
    theirs = optional_module("finnpy.sfc.fd")
    outcomes = set()
    for lag in (-0.01, 0, 0.001, 0.004, 0.015):
        spectra = sfc.fourier(simulate.lagged_coupling(60, 200, lag=lag, rng=rng), 200)
        ours = sfc.directional_absolute_coherency(spectra, band=(13, 30)).values[0, 1]
        # Its sign is the opposite, and it leaves out the top bin.
        expected = -theirs.run_dac(*spectra.values.swapaxes(0, 1), spectra.freqs, 13, 31)
        np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-9)
        outcomes.add(str(np.sign(ours)))
    assert outcomes == {"-1.0", "1.0", "nan"}


def test_tapers_are_averaged_within_the_observation(rng):
    x, y = epochs = network(rng)[:2].reshape(2, 30, 100)
    windows = signal.windows.dpss(100, 2, 3)[:, None]
    fx, fy = (np.fft.rfft((z - z.mean(1, keepdims=True)) * windows)[..., 13:31] for z in epochs)
    s, px, py = (fx * fy.conj()).mean(0), (abs(fx) ** 2).mean(0), (abs(fy) ** 2).mean(0)

    def slope(keep):
        c = s[keep].mean(0) / np.sqrt(px[keep].mean(0) * py[keep].mean(0))
        return (c[:-1].conj() * c[1:]).sum().imag

    expected = {
        "msc": np.mean(abs(s.mean(0)) ** 2 / px.mean(0) / py.mean(0)),
        "wpli": np.mean(abs(s.imag.mean(0)) / abs(s.imag).mean(0)),
        "plv": np.mean(abs((s / abs(s)).mean(0))),
        "pli": np.mean(abs(np.sign(s.imag).mean(0))),
        "psi": slope(...) / np.sqrt(29) / np.std([slope(row) for row in ~np.eye(30, dtype=bool)]),
    }
    assert_same(values((x, y), metrics=expected, time_bandwidth=2, pairs=[(0, 1)]), expected)


def test_several_tapers_give_one_epoch_a_coherence_but_no_wpli(rng):
    epoch = rng.standard_normal((1, 2, 1000))
    assert 0.05 < values(epoch, metrics=["msc"], taper="multitaper")["msc"][0, 1] < 0.2
    with pytest.raises(ValueError, match="single observation"):
        sfc.weighted_phase_lag_index(epoch, 100, taper="multitaper")


@pytest.mark.slow
@given(
    seed=st.integers(0, 999), tapers=st.sampled_from([None, 2]), window=st.sampled_from([1, 0.75])
)
def test_swapping_the_signals(seed, tapers, window):
    x, y = network(np.random.default_rng(seed), 15)[:2]
    options = {"time_bandwidth": tapers, "window": window}
    forward = values((x, y), **options)
    assert_same(values((y, x), **options), {name: each.T for name, each in forward.items()}, 1e-8)
    assert_same(
        values((x, y), pairs=[(1, 0), (0, 1)], **options),
        {name: each[[1, 0], [0, 1]] for name, each in forward.items()},
        1e-8,
    )
    for name in set(ALL) - {"granger"}:
        np.testing.assert_array_equal(forward[name].T, forward[name] * (-1) ** (name in SIGNED))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (0.37, 0), (-3e-7, 0), (0.37, 1000)])
@pytest.mark.parametrize("tapers", [None, 2])
def test_copies_give_the_documented_values(rng, dtype, factor, offset, tapers):
    x = (offset + simulate.pink_noise(3000, exponent=2, rng=rng)).astype(dtype)
    found = values((x, factor * x), time_bandwidth=tapers)
    exact = set(ALL) - {"msc", "imcoh", "plv", "ppc"}
    assert_same({name: found[name][0, 1] for name in exact}, {n: COPIES[n] for n in exact}, 0)
    assert_same({name: each[0, 1] for name, each in found.items()}, COPIES, 1e-3)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-9)])
def test_units_and_offsets_do_not_matter(rng, dtype, tolerance):
    data = network(rng)
    scaled = values(((data + 5) * [[1e-15], [1e-6], [1], [1e-15]]).astype(dtype))
    assert {each.dtype for each in scaled.values()} == {np.dtype(dtype)}
    assert_same(scaled, values(data), tolerance)


@pytest.mark.parametrize("level", [0.1, np.nan])
def test_a_flat_or_missing_channel_spoils_only_its_own_pairs(rng, level):
    data = network(rng)
    expected = values(data)
    data[2] = level
    for matrix in expected.values():
        matrix[2], matrix[:, 2] = np.nan, np.nan
    assert_same(values(data), expected)


def test_gaps_drop_their_segments_pair_by_pair(rng):
    data = network(rng)
    data[0, 100:200] *= 1e9  # dropped along with channel 1's gap, so it must leave no trace
    expected = values(data[:, 200:], pairs=[(0, 1)]), values(data, pairs=[(2, 3)])
    data[0, 50], data[1, 150] = np.nan, np.inf
    found = values(data, pairs=[(0, 1), (2, 3)], max_memory=30_000)
    assert_same(found, {name: np.r_[expected[0][name], expected[1][name]] for name in ALL})


def test_a_flat_segment_has_no_phase_to_count(rng):
    data, phases = network(rng)[:2], ["plv", "ppc", "pli", "ciplv", "envelope_correlation"]
    expected = values(data[:, 100:], metrics=phases)
    data[:, :100] = 0
    assert_same(values(data, metrics=phases), expected)


@pytest.mark.parametrize("options", [{"max_memory": 1}, {"max_memory": 40_000}, {"workers": 1}])
def test_memory_and_workers_change_nothing(rng, options):
    data = network(rng, 12)
    assert_same(values(data, step=0.5, **options), values(data, step=0.5), 1e-8)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda data: data.astype(">f8"),
        lambda data: data.astype(np.int16),
        lambda data: np.repeat(data, 2, axis=1)[:, ::2],
    ],
)
def test_kinds_of_input(rng, convert):
    data = np.round(3000 * network(rng, 10))
    assert_same(values(convert(data)), values(data))


def test_blocks_of_epochs_pool_the_same_stretch_of_each(rng):
    epochs = rng.standard_normal((20, 3, 250))
    found = sfc.connectivity(epochs, 100, metrics=ALL, band=(13, 30), block=1)
    np.testing.assert_allclose(found["msc"].times, [0.5, 1.5])
    assert_same(
        {name: each.values[1] for name, each in found.items()}, values(epochs[..., 100:200])
    )


def test_two_sets_of_trials_as_a_tuple(shared_data):
    trials = io.loadmat(shared_data / "kramer" / "ECoG-1.mat")
    found = sfc.coherency((trials["E1"], trials["E2"]), 500, taper="boxcar")
    assert abs(found.values[0, 1, 24]) == pytest.approx(0.773, abs=5e-4)
    assert found.n_observations[0, 1] == 100
    with pytest.raises(ValueError, match="pass a tuple"):
        sfc.coherency([trials["E1"][:3], trials["E2"][:3]], 500)


@pytest.mark.slow
@pytest.mark.parametrize("as_tuple", [False, True])
def test_a_recording_on_disk_is_never_held_whole(rng, tmp_path, as_tuple):
    np.save(tmp_path / "32MB.npy", rng.standard_normal((2, 2_000_000)))
    stored = np.load(tmp_path / "32MB.npy", mmap_mode="r")
    source = tuple(stored) if as_tuple else stored
    options = {"metrics": ["wpli", "psi"], "max_memory": 4e6, "workers": 1}
    values(source, **options)  # makes the FFT plans, which are kept
    tracemalloc.start()
    values(source, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * options["max_memory"]


@pytest.mark.parametrize(("fs", "band"), [(100, (10, 10.3)), (256, (7.9, 8.6)), (77, (4.1, 4.8))])
def test_the_advised_window_works(rng, fs, band):
    data = rng.standard_normal((2, 100 * fs))
    with pytest.raises(ValueError, match="Use a window of") as refusal:
        sfc.phase_slope_index(data, fs, band=band)
    window = float(str(refusal.value).split("window of ")[1].split()[0])
    assert len(sfc.phase_slope_index(data, fs, band=band, window=window).freqs) >= 2


@pytest.mark.parametrize("through_fourier", [False, True])
def test_a_flat_segment_is_a_gap(rng, through_fourier):
    data = rng.standard_normal((3, 3000)) + rng.standard_normal(3000)
    found = []
    for filler in (np.nan, 7.5):
        data[1, 500:1500] = filler
        source = sfc.fourier(data, 100) if through_fourier else data
        found.append(sfc.connectivity(source, 100, metrics=list(sfc.METRICS), band=(10, 30)))
    for key, expected in found[0].items():
        np.testing.assert_array_equal(found[1][key].values, expected.values)
        assert found[1][key].n_observations[0, 1] == 20


@pytest.mark.parametrize("lost", [slice(530, 590), slice(550, 760), slice(584, 600)])
def test_a_dropout_in_a_part_of_a_segment_is_a_gap(rng, lost):
    data = rng.standard_normal((3, 3000)) + rng.standard_normal(3000)
    found = []
    for filler in (np.nan, 40):
        data[:2, lost] = filler
        found.append(sfc.magnitude_squared_coherence(data, 100).values)
    np.testing.assert_array_equal(*found)


def test_a_train_of_spikes_has_no_dropouts(rng):
    data = rng.standard_normal((2, 3000))
    data[1] = data[0] > 1.3
    found = sfc.magnitude_squared_coherence(data, 100, band=(10, 30))
    assert found.n_observations[0, 1] == 30
