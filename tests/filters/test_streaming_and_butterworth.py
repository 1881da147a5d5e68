import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from finn.filters import StreamingFir, butterworth


@given(
    n_taps=st.integers(1, 300),
    decimate=st.sampled_from([1, 2, 7, 400]),
    cuts=st.lists(st.integers(0, 1500), max_size=12).map(sorted),
    row_shape=st.sampled_from([(), (3,), (2, 2)]),
    gap=st.none() | st.integers(0, 1499),
)
def test_any_split_gives_the_causal_result(n_taps, decimate, cuts, row_shape, gap):
    rng = np.random.default_rng(n_taps)
    data, taps = rng.standard_normal((*row_shape, 1500)), rng.standard_normal(n_taps)
    if gap is not None:
        data.flat[gap] = np.nan
    stream = StreamingFir(taps, decimate=decimate)
    joined = np.concatenate([stream.process(part) for part in np.split(data, cuts, -1)], axis=-1)
    expected = np.apply_along_axis(np.convolve, -1, data, taps)[..., :1500:decimate]
    np.testing.assert_allclose(joined, expected, atol=1e-12)


def test_a_stream_takes_single_samples_from_a_reused_buffer(rng):
    data = rng.integers(-32768, 32767, (4, 200), dtype=np.int16)
    taps, buffer = rng.standard_normal(20), np.empty((4, 1), np.int16)
    stream, results = StreamingFir(taps), []
    for sample in data.T:
        buffer[:, 0] = sample
        results.append(stream.process(buffer))
    expected = signal.lfilter(taps, 1, data.astype(float))
    np.testing.assert_allclose(np.hstack(results), expected, atol=1e-9)
    with pytest.raises(ValueError, match=r"leading axes are \(4,\)"):
        stream.process(data[:3])
    stream.reset()
    single = stream.process(data[0].astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected[0], atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("order", [1, 3, 4])
@pytest.mark.parametrize(
    ("low", "high", "kind"),
    [(None, 20, "lowpass"), (5, None, "highpass"), (5, 20, "bandpass"), (5, 20, "bandstop")],
)
def test_butterworth_agrees_with_scipy(rng, low, high, kind, order):
    data = rng.standard_normal((2, 3, 700))
    sections = signal.butter(
        order, (low, high) if low and high else low or high, kind, fs=100, output="sos"
    )
    options = {"stop": kind == "bandstop", "order": order}
    np.testing.assert_allclose(
        butterworth(data, 100, low, high, **options), signal.sosfiltfilt(sections, data)
    )
    causal = butterworth(data.T, 100, low, high, zero_phase=False, axis=0, **options)
    np.testing.assert_allclose(causal.T, signal.sosfilt(sections, data))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_theta_at_30_khz(dtype):
    time = np.arange(360_000) / 30_000
    tones = np.sin(2 * np.pi * np.array([[np.sqrt(32)], [4], [8], [30]]) * time).astype(dtype)
    result = butterworth(tones, 30_000, 4, 8)
    assert result.dtype == dtype
    expected = tones * np.array([[1], [0.5], [0.5], [0]])
    np.testing.assert_allclose(result[:, 150_000:210_000], expected[:, 150_000:210_000], atol=1e-4)


def test_butterworth_takes_each_stretch_by_itself(rng):
    data = rng.standard_normal((2, 1000))
    data[0, [400, 402, 406]] = np.nan
    result = butterworth(data, 100, 5, 20)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(data))
    for part in np.s_[(0, slice(400)), (0, slice(407, None)), 1]:
        np.testing.assert_allclose(result[part], butterworth(data[part], 100, 5, 20))


@pytest.mark.parametrize(
    ("data", "cutoffs", "message"),
    [([], (5, 20), "empty"), ([1, 2], (5, 50), "Nyquist"), ([1, 2], (20, 5), "below high")],
)
def test_butterworth_refusals(data, cutoffs, message):
    with pytest.raises(ValueError, match=message):
        butterworth(data, 100, *cutoffs)
