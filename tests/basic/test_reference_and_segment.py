import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn.basic import common_average_reference, segment


def test_average_reference_leaves_out_excluded_channels_and_gaps(rng):
    data = rng.standard_normal((2, 5, 70_000))
    data[:, 4] *= 1e6
    data[0, 1, 10] = np.nan
    before = data.copy()
    expected = data - np.nanmean(data[:, :4], axis=1, keepdims=True)
    for exclude in ([4], [-1], {4}, np.arange(5) == 4):
        np.testing.assert_allclose(common_average_reference(data, exclude=exclude), expected)
    np.testing.assert_array_equal(data, before)


def test_average_reference_dtypes():
    extremes = np.array([[32767, -32768], [-32768, 32767], [32767, 32767]], np.int16)
    np.testing.assert_allclose(common_average_reference(extremes), extremes - extremes.mean(axis=0))
    assert common_average_reference(extremes.astype("f4")).dtype == np.float32


@pytest.mark.parametrize(
    ("shape", "exclude", "message"),
    [
        ((9,), (), "at least 2 channels"),
        ((3, 9), [0, 1], "leaves 1 of 3"),
        ((3, 9), [3], "index 3"),
        ((3, 9), ["Cz"], "channel indices"),
        ((9000, 8), (), "transposed"),
    ],
)
def test_average_reference_refusals(shape, exclude, message):
    with pytest.raises((ValueError, TypeError), match=message):
        common_average_reference(np.zeros(shape), exclude=exclude)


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
