import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special, stats

from finn import FinnWarning, simulate
from finn.spectral import _bands
from finn.spikes import _locking, phase_locking, spike_field_coherence, spike_phases

FS, THETA = 1000, (6, 10)
TIMES = np.arange(60_000) / FS
FIELD = simulate.pink_noise((3, len(TIMES)), rng=0)
FIELD.flags.writeable = False
SPIKES = dict(zip("ab", np.random.default_rng(0).uniform(0, 60, (2, 400)), strict=True))


def scipys_phase(field, band):
    sos = signal.butter(4, band, "band", fs=FS, output="sos")
    return np.angle(signal.hilbert(signal.sosfiltfilt(sos, field)))


def locked(field, band, depth, rng):
    phase = scipys_phase(field, band)
    return TIMES[rng.random(len(TIMES)) < 0.02 * (1 + depth * np.cos(phase - 1))]


def test_von_mises_phases_give_the_ratio_of_bessel_functions(rng):
    cycles = rng.integers(10, 400, 20_000) + rng.vonmises(-2, 1.5, 20_000) / (2 * np.pi)
    found = phase_locking({0: cycles / 7.3}, np.cos(2 * np.pi * 7.3 * TIMES), FS, THETA).iloc[0]
    length = special.i1(1.5) / special.i0(1.5)
    expected = [length, length**2, -2, 20_000 / 60]
    np.testing.assert_allclose(found[["plv", "ppc", "phase", "rate"]].tolist(), expected, atol=0.02)


@settings(max_examples=15)
@given(st.floats(0.05, 0.95), st.sampled_from([(1, 4), (6, 10), (44, 46), (30, 90), (150, 250)]))
def test_the_phase_of_a_sine_is_right_between_samples(place, band):
    freq, times = np.interp(place, [0, 1], band), SPIKES["a"] / 10 + 7
    found = spike_phases({0: times}, np.cos(2 * np.pi * freq * TIMES[:20_000]), FS, band)[0]
    assert np.abs(np.exp(1j * found) - np.exp(2j * np.pi * freq * times)).max() < 0.002


def test_phases_are_those_of_scipys_filter_and_hilbert_transform():
    samples = np.rint(SPIKES["a"] * FS).astype(int)
    expected = scipys_phase(FIELD, THETA)[:, samples]
    found = spike_phases({0: samples / FS}, FIELD, FS, THETA)[0]
    assert np.cos(found - expected).mean() > 0.97


@pytest.mark.parametrize("segment", [None, 2.5])
def test_ppc_is_the_mean_cosine_over_pairs(segment):
    field = FIELD.copy()
    field[1, 20_000:30_000] = np.nan
    found = phase_locking(SPIKES, field, FS, THETA, segment=segment).set_index(["unit", "channel"])
    for unit, phases in spike_phases(SPIKES, field, FS, THETA).items():
        own = np.arange(400) if segment is None else SPIKES[unit] // segment
        for channel, row in enumerate(phases):
            cosines = np.cos(row[:, None] - row)[own[:, None] != own]
            assert found["ppc"][unit, channel] == pytest.approx(np.nanmean(cosines))
            assert found["n_left_out"][unit, channel] == np.isnan(row).sum()


def test_segments_remove_the_bias_of_bursts(rng):
    bursts = {k: rng.uniform(0, 59, (50, 1)) + np.arange(4) * 0.004 for k in range(200)}
    bursts = {unit: times.ravel() for unit, times in bursts.items()}
    plain, apart = (phase_locking(bursts, FIELD[0], FS, THETA, segment=s) for s in (None, 1))
    assert plain["ppc"].mean() == pytest.approx(3 / 199, abs=0.004)
    assert abs(apart["ppc"].mean()) < 0.004


@pytest.mark.parametrize("kind", ["poisson", "few", "bursts", "rhythmic", "paused", "cut"])
def test_p_holds_its_level(kind, rng):
    def train():
        if kind == "bursts":
            return (rng.uniform(0, 59, (40, 1)) + np.arange(6) * 0.004).ravel()
        if kind == "rhythmic":
            return rng.normal(1 / 8, 0.01, 450).cumsum()
        times = rng.uniform(0, 60, 5 if kind == "few" else 200)
        return times[np.abs(times - 30) > 15] if kind == "paused" else times

    field = simulate.pink_noise((1 if kind == "cut" else 4, len(TIMES)), rng=rng)
    if kind == "paused":
        field[:, 15_000:45_000] = np.nan
    spikes = {unit: train() for unit in range(250)}
    options = {"band": (60, 90), "electrodes": dict.fromkeys(spikes, 0)} if kind == "cut" else {}
    if kind == "cut":
        spikes = {unit: spikes[unit] / 6 for unit in spikes}
        field = field[:, :10_000]
    p = phase_locking(spikes, field, FS, **{"band": THETA, **options})["p"]
    interval = stats.binomtest((p <= 0.05).sum(), len(p)).proportion_ci(0.99)
    assert interval.low < 0.05 < interval.high


def test_p_finds_the_channel_that_a_unit_follows(rng):
    found = phase_locking({0: locked(FIELD[1], THETA, 0.4, rng)}, FIELD, FS, THETA)
    assert found["p"][1] < 1 / 200 < found["p"].drop(1).min()
    assert found["phase"][1] == pytest.approx(1, abs=0.3)
    assert phase_locking(SPIKES, FIELD, FS, THETA, n_shifts=0)["p"].isna().all()


def test_the_textbook_cell_locks_to_gamma_however_it_is_thinned(kramer, rng):
    spikes, field = kramer
    # The known values filter each trial alone. Joined, a trial's phase would leak into the next's.
    apart = np.pad(field.reshape(100, -1), ((0, 0), (0, 1000))).ravel()
    moved = {"cell": spikes["cell"] + np.floor(spikes["cell"])}
    for band, ppc in {(44, 46): 0.021, (40, 50): 0.016, (9, 11): 0.0003}.items():
        found = phase_locking(spikes, field, FS, band).iloc[0]
        assert found["n_spikes"] == 8876
        alone = phase_locking(moved, apart, FS, band)["ppc"][0]
        assert alone == pytest.approx(ppc, rel=0.1, abs=0.0003)
        phases = scipys_phase(field, band)[np.rint(FS * spikes["cell"]).astype(int)]
        expected = (abs(np.exp(1j * phases).sum()) ** 2 - 8876) / (8876 * 8875)
        assert found["ppc"] == pytest.approx(expected, abs=0.001)
        assert band == (9, 11) or (abs(found["phase"]) < 0.15 and found["p"] < 0.01)
    thinned = {k: rng.choice(spikes["cell"], 100, replace=False) for k in range(400)}
    found = phase_locking(thinned, field, FS, (44, 46), n_shifts=0, electrodes={})
    whole = phase_locking(spikes, field, FS, (44, 46))["ppc"][0]
    assert abs(found["ppc"].mean() - whole) < 3 * found["ppc"].sem() < 0.005
    assert (found["plv"] ** 2).mean() > whole + 0.005


def test_a_leaking_spike_is_found_and_cut_but_true_locking_is_not(rng):
    field = FIELD.copy()
    spikes = {"leaks": rng.uniform(1, 59, 1500), "locks": locked(field[1], (60, 90), 0.9, rng)}
    for lag, size in enumerate([-1, -4, 1.5, 1], -1):
        field[0, np.rint(spikes["leaks"] * FS).astype(int) + lag] += size
    found, uncut, known = (
        phase_locking(spikes, field, FS, (60, 90), names=["x", "y", "z"], electrodes=electrodes)
        for electrodes in (None, {}, {"leaks": "x"})
    )
    assert found["cut"].tolist() == [True, *[False] * 5]
    assert uncut["ppc"][0] > 0.1 > 0.003 > abs(found["ppc"][0])
    assert found["ppc"][4] > 0.1
    assert found.equals(known)
    assert found[1:].equals(uncut[1:])
    phases = spike_phases(spikes, field, FS, (60, 90))["leaks"][0]
    assert abs(np.exp(1j * phases).mean()) == pytest.approx(found["plv"][0])
    coherence = spike_field_coherence(spikes, field, FS, freq_range=(60, 90))
    uncut = spike_field_coherence(spikes, field, FS, freq_range=(60, 90), electrodes={})
    assert coherence.values[0, 0].mean() < 0.15 < 0.4 < uncut.values[0, 0].mean()


def test_spikes_in_gaps_or_outside_are_counted_and_left_out():
    field = np.array([FIELD[0], FIELD[0], np.full(60_000, 3.0), np.full(60_000, np.nan)])
    field[1, 20_000:40_000] = np.nan
    spikes = {"regular": np.arange(-1.5, 62), "lone": [5.5], "silent": []}
    found = phase_locking(spikes, field, FS, THETA)
    assert found["n_spikes"].tolist() == [60, 40, 0, 0, 1, 1, 0, 0, 0, 0, 0, 0]
    assert found["n_left_out"].tolist() == [4, 24, 64, 64, 0, 0, 1, 1, 0, 0, 0, 0]
    np.testing.assert_allclose(found["rate"][:2], 1, rtol=0.015)
    assert found[["ppc", "p"]].notna().sum().tolist() == [2, 2]
    phases = spike_phases(spikes, field, FS, THETA)["regular"]
    assert np.nanmax(np.abs(np.exp(1j * phases[0]) - np.exp(1j * phases[1]))) < 0.02


def test_storage_unit_blocks_and_threads_change_nothing(tmp_path, monkeypatch):
    expected = phase_locking(SPIKES, FIELD, FS, THETA, workers=1)
    assert phase_locking(SPIKES, FIELD, FS, THETA, workers=3).equals(expected)
    single = phase_locking(SPIKES, np.float32(1e-15 * FIELD), FS, THETA)
    assert single["ppc"].dtype == np.float32
    np.testing.assert_allclose(single["ppc"], expected["ppc"], atol=1e-6)
    monkeypatch.setattr(_locking, "_VALUES_AT_ONCE", 4000)
    monkeypatch.setattr(_bands, "_SAMPLES_PER_BLOCK", 1)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        stored = file.create_dataset("data", data=1e-15 * (FIELD + 1e3), chunks=(3, 500))
        pd.testing.assert_frame_equal(phase_locking(SPIKES, stored, FS, THETA), expected)


def test_neo_trains_are_taken_in_their_own_unit():
    import neo

    trains = {unit: neo.SpikeTrain(1000 * t, 60_000, "ms") for unit, t in SPIKES.items()}
    found, expected = (phase_locking(each, FIELD, FS, THETA) for each in (trains, SPIKES))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spikes": {0: np.rint(30_000 * SPIKES["a"])}}, "look like samples"),
        ({"spikes": {0: 1000 * SPIKES["a"]}}, "look like milliseconds"),
        ({"spikes": {0: 500 + SPIKES["a"]}}, "seconds from the first sample"),
        ({"spikes": {0: np.arange(60_000) % 50 // 49}}, "a count for each sample"),
        ({"spikes": {0: [1, np.nan]}}, "NaN"),
        ({"spikes": {0: np.ones((2, 3))}}, "list of times"),
        ({"spikes": {}}, "no units"),
        ({"spikes": SPIKES["a"]}, "For one unit"),
        ({"data": FIELD.reshape(3, 2, -1)}, "Join trials"),
        ({"band": (0, 4)}, "0 < low < high"),
        ({"electrodes": {"c": 0}}, "the unit 'c'"),
        ({"electrodes": {"a": 3}}, "only 3 channels"),
        ({"segment": 100}, "the data lasts 60 s"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        phase_locking(**{"spikes": SPIKES, "data": FIELD, "fs": FS, "band": THETA, **options})


def test_a_part_of_the_session_gives_a_warning():
    with pytest.warns(FinnWarning, match="lie outside the recording's 10 s"):
        phase_locking(SPIKES, FIELD[:, :10_000], FS, THETA)
