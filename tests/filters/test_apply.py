import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from finn import FinnWarning
from finn.filters import (
    apply_fir,
    bandpass,
    bandstop,
    design_fir,
    design_notch,
    highpass,
    lowpass,
    notch,
)

NUMPY_PAD = {"reflect": "reflect", "zeros": "constant", "edge": "edge", "periodic": "wrap"}


def direct(data, taps, pad="reflect", zero_phase=True):
    def one(row):
        if not zero_phase:
            return np.convolve(row, taps)[: len(row)]
        return np.convolve(np.pad(row, len(taps) // 2, NUMPY_PAD[pad]), taps, "valid")

    return np.apply_along_axis(one, -1, np.asarray(data, float))


def symmetric_taps(rng, half):
    side = rng.standard_normal(half + 1)
    return np.concatenate([side[:0:-1], side])


def assert_close(result, expected, tolerance=1e-12):
    assert result.shape == expected.shape
    np.testing.assert_allclose(
        result, expected, rtol=0, atol=tolerance * np.nanmax(np.abs(expected), initial=0)
    )


@pytest.mark.filterwarnings("ignore:The filter has")
@given(
    n=st.integers(2, 3000),
    half=st.integers(0, 400),
    decimate=st.sampled_from([1, 1, 2, 3, 7, 50, 1000]),
    pad=st.sampled_from(list(NUMPY_PAD)),
    zero_phase=st.booleans(),
    max_memory=st.sampled_from([None, 1, 20_000]),
    n_gaps=st.sampled_from([0, 0, 1, 4]),
    picks=st.data(),
)
def test_equals_direct_convolution(n, half, decimate, pad, zero_phase, max_memory, n_gaps, picks):
    rng = np.random.default_rng(n)
    data, taps = rng.standard_normal((3, n)), symmetric_taps(rng, half)
    data[0, rng.integers(n, size=n_gaps)] = np.nan
    start = picks.draw(st.integers(0, n - 1))
    stop = picks.draw(st.integers(start + 1, n))
    options = {"pad": pad, "zero_phase": zero_phase}
    result = apply_fir(
        data, taps, decimate=decimate, start=start, stop=stop, max_memory=max_memory, **options
    )
    whole = direct(data, taps, **options)
    np.testing.assert_allclose(
        result, whole[:, start:stop:decimate], rtol=0, atol=1e-12 * np.nanmax(np.abs(whole))
    )


@pytest.mark.slow
@pytest.mark.parametrize("decimate", [1, 30])
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-12), ("single", 1e-5)])
def test_long_signal_meets_the_error_bound(rng, precision, tolerance, decimate):
    data, taps = rng.standard_normal((2, 700_001)), design_fir(1000, 4, 12)
    data[1, 350_000] = np.nan
    result = apply_fir(data, taps, precision=precision, decimate=decimate)
    assert result.dtype == {"double": np.float64, "single": np.float32}[precision]
    assert_close(result, direct(data, taps)[:, ::decimate], tolerance)


def test_an_offset_does_not_cost_single_precision(rng):
    data = (rng.standard_normal(20_000) + 1e4).astype(np.float32)
    taps = design_fir(250, 1, None)
    assert_close(apply_fir(data, taps), direct(data, taps), 1e-5)


@pytest.mark.parametrize("gap", [np.nan, np.inf])
def test_a_gap_spreads_exactly_as_far_as_the_taps(rng, gap):
    data, taps = rng.standard_normal((2, 50_000)), symmetric_taps(rng, 100)
    clean = apply_fir(data, taps)
    data[0, 20_000] = gap
    clean[0, 19_900:20_101] = np.nan
    assert_close(apply_fir(data, taps), clean)


def test_a_channel_that_is_all_gap_leaves_the_others(rng):
    data = rng.standard_normal((3, 500))
    data[1] = np.nan
    assert_close(apply_fir(data, [0.25, 0.5, 0.25]), direct(data, [0.25, 0.5, 0.25]))


@pytest.mark.parametrize("dtype", ["i2", ">i2", "u2", "i4", "i8", ">f8"])
@pytest.mark.parametrize("decimate", [1, 4])
def test_full_scale_integers_give_the_result_of_floats(rng, dtype, decimate):
    data = rng.choice([0 if dtype == "u2" else -32768, 32767], size=(2, 4000))
    taps = symmetric_taps(rng, 20)
    result = apply_fir(data.astype(dtype), taps, decimate=decimate)
    assert result.dtype == np.float64
    np.testing.assert_array_equal(result, apply_fir(data.astype(float), taps, decimate=decimate))


@pytest.mark.parametrize("dtype", ["<f4", ">f4"])
def test_float32_stays_float32(dtype):
    assert apply_fir(np.ones(9, dtype), [1.0]).dtype == np.float32


@pytest.mark.parametrize("pad", ["reflect", "edge", "periodic"])
def test_a_constant_survives_decimation_at_the_edges(pad):
    constant = np.full(10_001, 1234.5)
    np.testing.assert_array_equal(lowpass(constant, 1000, 20, decimate=7, pad=pad), 1234.5)
    np.testing.assert_array_equal(highpass(constant, 1000, 20, decimate=7, pad=pad), 0)


@pytest.mark.parametrize("axis", [0, 1, 2, -2])
@pytest.mark.parametrize("max_memory", [None, 3000])
def test_any_axis(rng, axis, max_memory):
    data, taps = rng.standard_normal((40, 35, 30)), symmetric_taps(rng, 5)
    expected = np.moveaxis(direct(np.moveaxis(data, axis, -1), taps)[..., ::2], -1, axis)
    assert_close(apply_fir(data, taps, axis=axis, decimate=2, max_memory=max_memory), expected)


@pytest.mark.filterwarnings("ignore:The filter has")
def test_strided_read_only_list_and_masked_input(rng):
    data, taps = rng.standard_normal((6, 900)), symmetric_taps(rng, 9)
    data.flags.writeable = False
    for view in (data[::2, ::-3], np.asfortranarray(data), data.tolist(), data[0, :1]):
        assert_close(apply_fir(view, taps), direct(view, taps))
    masked = np.ma.masked_greater(data, 3)
    assert_close(apply_fir(masked, taps), direct(masked.filled(np.nan), taps))


@pytest.mark.parametrize("store", ["memmap", "hdf5", "hdf5-chunked", "zarr"])
@pytest.mark.parametrize("axis", [0, 1])
def test_disk_to_disk(rng, tmp_path, store, axis):
    rows = rng.integers(-3000, 3000, (5, 20_000), dtype=np.int16)
    taps = design_fir(1000, 20, 40)
    stored = rows if axis == 1 else np.ascontiguousarray(rows.T)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        if store == "memmap":
            np.save(tmp_path / "in.npy", stored)
            data, out = np.load(tmp_path / "in.npy", mmap_mode="r"), tmp_path / "out.npy"
        elif store == "zarr":
            chunks = (2, 3000) if axis == 1 else (3000, 2)
            data = zarr.create_array(tmp_path / "in.zarr", data=stored, chunks=chunks)
            out = tmp_path / "out.zarr"
        else:
            data = file.create_dataset("in", data=stored, chunks=store == "hdf5-chunked" or None)

            def out(shape, dtype):
                return file.create_dataset("out", shape, dtype)

        result = apply_fir(data, taps, axis=axis, decimate=5, out=out, max_memory=60_000)[...]
    assert_close(result if axis == 1 else result.T, direct(rows, taps)[:, ::5])


class Recorder:
    """Zeros on a pretend disk, channels last, that note what is read."""

    dtype = np.dtype(np.int16)

    def __init__(self, shape):
        self.shape, self.reads = shape, []

    def __getitem__(self, index):
        self.reads.append(index)
        return np.broadcast_to(np.int16(0), self.shape)[index]


def test_interleaved_channels_are_read_together_in_bounded_memory():
    data, out = Recorder((2_000_000, 16)), np.empty((20_000, 16))
    taps = design_fir(1000, None, 3)
    apply_fir(Recorder((300_000, 16)), taps, axis=0, decimate=100, max_memory=2**22)
    tracemalloc.start()
    apply_fir(data, taps, axis=0, decimate=100, out=out, max_memory=2**22, workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert all(channels == slice(0, 16) for _, channels in data.reads)
    assert sum(time.stop - time.start for time, _ in data.reads) < 1.05 * data.shape[0]
    assert peak < 64e6 / 3


@pytest.mark.slow
def test_workers_and_concurrent_callers_change_nothing(rng):
    data, taps = rng.standard_normal((3, 900_000)), symmetric_taps(rng, 50)
    alone = apply_fir(data, taps, workers=1)
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(lambda n: apply_fir(data, taps, workers=n), [1, 2, 3, 2]):
            np.testing.assert_array_equal(result, alone)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_units_do_not_matter(rng, dtype):
    data = rng.standard_normal(3000).astype(dtype)
    assert_close(lowpass(data * dtype(1e-15), 100, 10) * 1e15, lowpass(data, 100, 10), 1e-5)


def test_asymmetric_taps_warn_unless_causal(rng):
    data, taps = rng.standard_normal(100), [1.0, 0.5, 0.1]
    with pytest.warns(FinnWarning, match="not symmetric"):
        assert_close(apply_fir(data, taps), direct(data, taps))
    assert_close(apply_fir(data, taps[:2], zero_phase=False), direct(data, taps[:2], None, False))


@pytest.mark.parametrize(
    ("data", "taps", "options", "message"),
    [
        ([], [1], {}, "data is empty"),
        (np.zeros((0, 9)), [1], {}, "data is empty"),
        (3.0, [1], {}, "single number"),
        ([[1, 2], [3]], [1], {}, "rows differ in length"),
        (["a"], [1], {}, "real numbers"),
        ([1j, 2], [1], {}, "real numbers"),
        (np.zeros((100, 1)), [1], {}, "looks transposed"),
        (np.zeros((5000, 32)), [1], {}, "looks transposed"),
        ([1, 2], [0.5, 0.5], {}, "even length"),
        ([1, 2], [], {}, "at least one value"),
        ([1, 2], [np.nan], {}, "finite"),
        ([1, 2], [1], {"decimate": 0}, "decimate must be at least 1"),
        ([1, 2], [1], {"decimate": 1.5}, "whole number"),
        ([1, 2], [1], {"pad": "mirror"}, "pad must be one of"),
        ([1, 2], [1], {"axis": 1}, "axis=1 does not exist"),
        ([1, 2], [1], {"stop": 3}, "none beyond"),
        ([1, 2], [1], {"precision": "half"}, "precision must be one of"),
        ([1, 2], [1], {"workers": 0}, "workers must be at least 1"),
    ],
)
def test_bad_input(data, taps, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        apply_fir(data, taps, **options)


def test_taps_longer_than_the_data_give_a_warning():
    with pytest.warns(FinnWarning, match="only 500 samples.*transition="):
        apply_fir(np.ones(500), design_fir(250, 0.1, None))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: highpass(x, 250, 0.1), "data lasts 4 s"),
        (lambda x: bandpass(x, 250, 2e-4, 3e-4), "data lasts 4 s"),
        (lambda x: notch(x, 250, 50, zero_phase=False), "data lasts 4 s"),
        (lambda x: notch(x, 1e9, 50), "taps, too many"),
        (lambda x: notch(x, 5e5, 50), "5,000 harmonics"),
        (lambda x: lowpass(x, 250, 30, decimate=5), "would alias"),
        (lambda x: lowpass(x, 250, 20, transition=10, decimate=5), "would alias"),
        (lambda x: highpass(x, 250, 30, decimate=5), "would alias"),
    ],
)
def test_designs_that_cannot_work_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones(1000))


@pytest.mark.parametrize(
    ("function", "edges"),
    [(lowpass, [45]), (bandpass, [10, 48]), (highpass, [10]), (bandstop, [35, 60]), (notch, [30])],
)
def test_decimation_removes_what_would_alias(function, edges):
    tones = np.sin(2 * np.pi * np.outer([20, 51, 85, 333], np.arange(40_000) / 1000))
    amplitudes = np.sqrt(2) * function(tones, 1000, *edges, decimate=10)[:, 1000:-1000].std(axis=1)
    np.testing.assert_allclose(amplitudes, [1, 0, 0, 0], atol=1e-3)


@pytest.mark.parametrize("seconds", [0.5, 1, 3, 12])
def test_the_notch_takes_the_hum_out_of_epochs_up_to_their_ends(rng, seconds):
    turns = 2 * np.pi * np.arange(round(seconds * 500)) / 500 + rng.uniform(0, 1, (6, 1))
    wanted = 1000 + np.sin(10 * turns) + np.sin(2.3 * turns)
    hum = np.sin(60.02 * turns) + 0.3 * np.sin(180.06 * turns)
    assert notch(hum, 500, 60).std() < 0.01 * hum.std()
    assert (notch(wanted + hum, 500, 60) - wanted).std() < 0.03 / min(seconds, 1)


@pytest.mark.parametrize(("n", "half"), [(13_000, 800), (25_000, 3000), (90_001, 825)])
def test_single_precision_with_any_taps_offsets_and_gaps(rng, n, half):
    """These sizes take the frames that pair even and odd samples."""
    data = (rng.standard_normal((3, n)) * [[1], [1e-12], [1]] + [[50], [0], [0]]).astype("f4")
    data[2, [1001, 1004]] = np.inf, np.nan
    taps = rng.standard_normal(2 * half + 1)
    expected = direct(np.where(np.isinf(data), np.nan, data), taps, zero_phase=False)
    for row, wanted in zip(apply_fir(data, taps, zero_phase=False), expected, strict=True):
        assert_close(row, wanted, 1e-5)


@pytest.mark.parametrize("options", [{}, {"decimate": 2}, {"start": 10, "stop": -10}])
def test_a_notch_leaves_no_hum_near_the_ends_of_long_data(options):
    t = np.arange(17_503) / 500
    hum = np.sin(2 * np.pi * 50.02 * t + 1) + 0.3 * np.sin(2 * np.pi * 100.04 * t)
    assert np.abs(notch(hum, 500, 50, **options)).max() < 0.02


def test_the_ends_of_a_notch_depend_on_neither_blocks_nor_range_and_keep_gaps_local(rng):
    data = rng.standard_normal((3, 9000))
    data[1, 20] = np.nan
    whole = notch(data, 200, 50)
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(apply_fir(data, design_notch(200, 50))))
    np.testing.assert_allclose(notch(data, 200, 50, max_memory=1), whole, atol=1e-12)
    np.testing.assert_allclose(notch(data, 200, 50, start=-50), whole[:, -50:], atol=1e-12)
    np.testing.assert_allclose(notch(data, 200, 50, stop=50), whole[:, :50], atol=1e-12)
    with pytest.raises(TypeError, match="decimat"):
        notch(data, 200, 50, decimat=2)
