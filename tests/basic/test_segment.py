import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn.basic import epochs, segment


@given(length=st.integers(1, 120), hop=st.integers(1, 120))
def test_segments_are_views_of_the_right_samples(length, hop):
    data = np.arange(600).reshape(2, 300)
    segments = segment(data, 100, length / 100, step=hop / 100)
    expected = [data[:, start : start + length] for start in range(0, 301 - length, hop)]
    np.testing.assert_array_equal(segments, expected)
    assert np.shares_memory(segments, data)
    assert not segments.flags.writeable


def test_durations_round_to_the_nearest_sample():
    assert segment(np.zeros(290), 100, 0.29).shape == (10, 29)


def test_a_segment_longer_than_the_data_is_refused():
    with pytest.raises(ValueError, match="duration is 2 s, but the data lasts 1 s"):
        segment(np.zeros(100), 100, 2)


@given(
    onsets=st.lists(st.floats(-2, 5), min_size=1, max_size=5),
    start=st.floats(-4, 1),
    duration=st.floats(0.02, 5),
    max_memory=st.sampled_from([None, 5000]),
)
@pytest.mark.filterwarnings("ignore:Most onsets")
def test_epochs_hold_the_right_samples(onsets, start, duration, max_memory):
    data, stop = np.arange(1800).reshape(2, 3, 300), start + duration
    padded = np.pad(data * 1.0, [(0, 0), (0, 0), (2000, 2000)], constant_values=np.nan)
    firsts = [2000 + round(onset * 100) + round(start * 100) for onset in onsets]
    expected = [padded[..., first : first + round((stop - start) * 100)] for first in firsts]
    cut = epochs(data, 100, onsets, start, stop, max_memory=max_memory)
    np.testing.assert_array_equal(cut, expected, strict=True)


def test_epochs_agree_with_mne(rng):
    import mne

    data, samples = rng.standard_normal((3, 2000)), np.array([200, 777, 1500])
    raw = mne.io.RawArray(data, mne.create_info(3, 160, "eeg"), verbose="error")
    events = np.c_[samples, [0] * 3, [1] * 3]
    theirs = mne.Epochs(raw, events, tmin=-0.5, tmax=1, baseline=None, verbose="error")
    expected = theirs.get_data(verbose="error")[..., :-1]
    np.testing.assert_array_equal(epochs(data, 160, samples / 160, -0.5, 1), expected)


def test_only_the_epochs_are_read(tmp_path):
    class Night:
        shape, dtype, read = (4, 10**9), np.dtype("i2"), 0

        def __getitem__(self, index):
            values = np.broadcast_to(np.int16(3), self.shape)[index]
            self.read += values.size
            return values

    night = Night()
    cut = epochs(night, 1000, [9e5, 5.5], -1, 1, out=tmp_path / "epochs.zarr")
    np.testing.assert_array_equal(cut[...], np.full((2, 4, 2000), 3))
    assert night.read == cut.size


@pytest.mark.parametrize(
    ("onsets", "stop", "message"),
    [
        ([], 1, "onsets is empty"),
        ([1, np.nan], 1, r"onsets\[1\] is nan"),
        ([[100, 0, 1]], 1, "For MNE's events"),
        (["T1"], 1, "onsets must hold real numbers"),
        ([1], -1, "stop must lie at least a sample"),
    ],
)
def test_epochs_refusals(onsets, stop, message):
    with pytest.raises((ValueError, TypeError), match=message):
        epochs(np.zeros(500), 100, onsets, 0, stop)


def test_onsets_in_samples_are_noticed():
    for onsets in ([0, 150, 300], [25_150, 25_300], [150.5]):
        with pytest.raises(ValueError, match="divide them by fs"):
            epochs(np.zeros(500), 100, onsets, 0, 1)
    assert np.isnan(epochs(np.zeros(500), 100, [2, 6, 8], 0, 1)[:, 0]).tolist() == [0, 1, 1]
