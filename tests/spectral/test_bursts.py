import itertools

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample

from finn import basic, filters
from finn.spectral import _bursts, find_bursts

FS, BAND = 200, (13, 30)
TIMES = np.arange(4000) / FS
NOISE = np.random.default_rng(0).standard_normal((2, 3, len(TIMES)))
NOISE.flags.writeable = False


def rhythm(*stretches):
    return np.sin(2 * np.pi * 20 * TIMES) * sum((a <= TIMES) & (b > TIMES) for a, b in stretches)


def crossing(inside, outside, threshold):
    return 0.5 if np.isnan(outside) else np.interp(threshold, [outside, inside], [1, 0])


def plain(envelope, threshold, least, keep_cut):
    first, padded = 0, np.pad(envelope, 31, constant_values=np.nan)  # by two cycles
    for is_high, run in itertools.groupby(envelope > threshold):
        stop = first + len(list(run))
        is_whole = np.isfinite(padded[first : stop + 62]).all()
        if is_high and (is_whole or keep_cut):
            onset = max(0, first - crossing(padded[first + 31], padded[first + 30], threshold))
            end = stop - 1 + crossing(padded[stop + 30], padded[stop + 31], threshold)
            top = first + envelope[first:stop].argmax()
            if end - onset >= least:
                yield onset / FS, (end - onset) / FS, top / FS, envelope[top]
        first = stop


@pytest.mark.slow
@settings(max_examples=12)
@given(
    percentile=st.floats(5, 95),
    least=st.integers(0, 30),
    gap=st.integers(0, 3999),
    keep_cut=st.booleans(),
)
def test_equals_a_plain_search_of_the_public_envelope(percentile, least, gap, keep_cut):
    data = NOISE.copy()
    data[0, 1, gap] = np.nan
    envelope = basic.envelope(filters.bandpass(data, FS, *BAND))
    thresholds = np.nanpercentile(envelope, percentile, axis=(0, 2))
    expected = [
        (channel, epoch, *burst)
        for channel, epoch in np.ndindex(3, 2)
        for burst in plain(envelope[epoch, channel], thresholds[channel], least, keep_cut)
    ]
    options = {"min_duration": least / FS, "keep_cut": keep_cut}
    found = find_bursts(data, FS, BAND, percentile=percentile, **options)
    np.testing.assert_allclose(found, np.reshape(expected, (-1, 6)))
    np.testing.assert_allclose(found.attrs["threshold"], thresholds)
    np.testing.assert_allclose(found.attrs["seconds"], np.isfinite(envelope).sum(axis=(0, 2)) / FS)
    assert find_bursts(data, FS, BAND, threshold=found.attrs["threshold"], **options).equals(found)


def test_planted_bursts_are_found_and_cut_ones_left_out():
    data = 3 * rhythm((0, 1), (4, 4.5), (7, 8), (11, 14), (19, 20))
    data[12 * FS + 100] = np.nan
    found = find_bursts(data, FS, BAND, threshold=1.5)
    assert list(found) == ["channel", "onset", "duration", "peak_time", "amplitude"]
    np.testing.assert_allclose(found[["onset", "duration"]], [[4, 0.5], [7, 1]], atol=0.015)
    np.testing.assert_allclose(found["amplitude"], 3, rtol=0.15)
    assert len(find_bursts(data, FS, BAND, threshold=1.5, keep_cut=True)) == 6


def test_the_shortest_burst_is_one_cycle_of_the_lowest_frequency():
    assert 1 / 13 <= find_bursts(NOISE, FS, BAND)["duration"].min() < 1 / 13 + 0.2 / FS


def test_the_number_of_bursts_does_not_depend_on_the_sampling_rate(rng):
    slow = rng.standard_normal((4, 20_000))
    counts = [
        len(find_bursts(resample(slow, 200 * fs, axis=1), fs, (15, 25))) for fs in (150, 160, 500)
    ]
    assert np.ptp(counts) < 0.02 * min(counts)


def test_a_band_slower_than_the_data_is_refused_at_once():
    with pytest.raises(ValueError, match="longer than the 20 s of data"):
        find_bursts(NOISE, FS, (0.0001, 0.0002))


def test_channels_without_signal_or_threshold_have_no_bursts():
    data = np.array([NOISE[0, 0], np.full(4000, 7), np.full(4000, np.nan), NOISE[0, 1]])
    assert set(find_bursts(data, FS, BAND, names=list("abcd"))["channel"]) == {"a", "d"}
    assert set(find_bursts(data, FS, BAND, threshold=[np.nan, 0, 0, 0.5])["channel"]) == {3}
    none = find_bursts(data, FS, BAND, threshold=100)
    assert none.empty
    assert none.dtypes.equals(find_bursts(data, FS, BAND).dtypes)


def test_storage_unit_and_grouping_change_nothing(tmp_path, monkeypatch):
    expected = find_bursts(NOISE, FS, BAND)
    monkeypatch.setattr(_bursts, "_SAMPLES_AT_ONCE", 500)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        stored = file.create_dataset("data", data=(1e-15 * NOISE).astype(">f8"))
        found = find_bursts(stored, FS, BAND, workers=1)
    pd.testing.assert_frame_equal(found.assign(amplitude=1e15 * found["amplitude"]), expected)
    assert find_bursts(NOISE.astype(np.float32), FS, BAND)["amplitude"].dtype == np.float32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (0, 30)}, "0 < low < high < 100"),
        ({"threshold": [1, 2]}, "each of the 3 channels"),
        ({"threshold": -1}, "negative"),
        ({"percentile": 100}, "such as 75"),
        ({"min_duration": -1}, "min_duration"),
        ({"data": NOISE[0].T}, "transposed"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        find_bursts(**{"data": NOISE, "fs": FS, "band": BAND, **options})


@pytest.mark.parametrize("band", [(13, 30), (19, 21)])
def test_a_cut_burst_never_passes_for_whole(band):
    phases = np.linspace(0, np.pi, 12)[:, None]
    data = np.sin(2 * np.pi * 20 * TIMES + phases) * (np.abs(TIMES - 10) > 8)
    assert find_bursts(data, FS, band, threshold=0.7).empty


@pytest.mark.parametrize("keep_cut", [False, True])
@pytest.mark.parametrize("options", [{}, {"percentile": 1}, {"threshold": 0}, {"threshold": 0.4}])
def test_blocks_give_the_bursts_of_the_whole_row(options, keep_cut, monkeypatch):
    data = np.random.default_rng(1).standard_normal((2, 2, 60_001))
    data[0, 0, [5, 9000, 9100, 30_000]] = data[1, 0, 41_000:] = data[0, 1] = np.nan
    expected = find_bursts(data, FS, BAND, keep_cut=keep_cut, **options)
    monkeypatch.setattr(_bursts, "_SAMPLES_AT_ONCE", 10_000)
    monkeypatch.setattr(_bursts, "_HILBERT_MARGIN", 4096)
    monkeypatch.setattr(_bursts, "_MARGINS_PER_BLOCK", 3)
    found = find_bursts(data, FS, BAND, keep_cut=keep_cut, **options)
    assert found.attrs["seconds"] == expected.attrs["seconds"]
    # What an end's jump adds to the envelope falls as 1 / distance, and stops at the margin.
    np.testing.assert_allclose(found.attrs["threshold"], expected.attrs["threshold"], atol=1e-4)
    pairs = pd.merge_asof(
        *(each.sort_values("onset") for each in (found, expected)),
        on="onset",
        by=["channel", "epoch"],
        direction="nearest",
        tolerance=0.2 / FS,
    )
    same = np.abs(pairs["duration_x"] - pairs["duration_y"]) < 0.2 / FS
    assert same.sum() >= 0.998 * max(len(found), len(expected))
    np.testing.assert_allclose(pairs["amplitude_x"][same], pairs["amplitude_y"][same], atol=3e-4)


@settings(max_examples=25)
@given(st.lists(st.floats(0, 1e6) | st.just(np.nan), min_size=1), st.floats(0.01, 99.99))
def test_the_percentile_of_blocks_is_numpys(values, percentile):
    values = np.array([*values, 1.0])
    parts = [(0, 0, each[None]) for each in np.array_split(values, 3)]
    found = _bursts._percentile(lambda: iter(parts), percentile)
    assert found == pytest.approx(np.nanpercentile(values, percentile))
