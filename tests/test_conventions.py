"""Every function that takes signals, held to the rules of docs/conventions.md.

A new function needs only a line in the table of convention_cases.py.
"""

import dataclasses
import functools
import inspect
import pickle
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr

import finn
from finn import artifacts, basic, sfc
from tests import convention_cases
from tests.convention_cases import (
    CASES,
    EXEMPT,
    FS,
    GAP,
    LONG,
    NAMES,
    OF_VALUES,
    assert_close,
    assert_same,
    public_functions,
    rebuilt,
    recording,
)

pytestmark = pytest.mark.filterwarnings("ignore:The Laplacian has too few electrodes")


def each_case(rule="", *, option=None, where=lambda case: True):
    chosen = {
        name: case
        for name, case in CASES.items()
        if rule not in case.departs and (not option or case.takes(option)) and where(case)
    }
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def test_every_public_function_is_in_a_table_or_exempt():
    listed = [*{name.split()[0] for name in CASES}, *OF_VALUES, *EXEMPT]
    assert sorted(listed) == sorted(name for name, _ in public_functions())


# Kinds of input


def mapped(data, folder):
    np.save(folder / "data.npy", data)
    return np.load(folder / "data.npy", mmap_mode="r")


def in_hdf5(data, folder):
    with h5py.File(folder / "data.h5", "w") as file:
        file.create_dataset("data", data=data.astype(">f8"), chunks=True)
    return h5py.File(folder / "data.h5")["data"]


KINDS = {
    "list": lambda data, _: data.tolist(),
    "writable": lambda data, _: data.copy(),
    "strided": lambda data, _: np.repeat(data[..., ::-1], 2, axis=-1)[..., ::-2],
    "column-major": lambda data, _: np.asfortranarray(data),
    "big-endian": lambda data, _: data.astype(">f8"),
    "int16": lambda data, _: data.astype(np.int16),
    "masked": lambda data, _: np.ma.masked_array(data),
    "pandas": lambda data, _: pd.DataFrame(data) if data.ndim == 2 else pd.Series(data),
    "memory-mapped": mapped,
    "hdf5": in_hdf5,
    "zarr": lambda data, _: zarr.array(data),
}


@pytest.fixture(scope="module", params=KINDS)
def stored(request, tmp_path_factory):
    return KINDS[request.param](recording(), tmp_path_factory.mktemp("input"))


@pytest.fixture(scope="module")
def plain():
    """Each case's result for the read-only float64 recording."""
    results = {}

    def result_of(case):
        if id(case) not in results:
            results[id(case)] = case(recording())
        return results[id(case)]

    return result_of


@pytest.mark.slow
@each_case()
def test_any_array_like_gives_the_same_and_is_not_changed(case, stored, plain):
    assert_same(case, case(stored), plain(case))
    assert np.array_equal(stored, recording())


@each_case("offset")
def test_unsigned_counts_do_not_wrap(case):
    counts = recording() + 2**15
    assert_same(case, case(counts.astype(np.uint16)), case(counts))


@pytest.mark.parametrize("name", OF_VALUES)
def test_values_may_be_any_array_like_in_any_unit(name, tmp_path):
    function, values, power = OF_VALUES[name]
    expected = function(values)
    for kind in KINDS.keys() - ({"int16"} if power is None else set()):
        argument = KINDS[kind](values, tmp_path)
        assert_close(function(argument), expected)
        assert np.array_equal(argument, values)
    for dtype in (np.float32, np.float64) if power is not None else ():
        assert_close(function((values * 1e-15).astype(dtype)) / 1e-15**power, expected * 1.0, 1e-4)


@each_case("transposed")
def test_transposed_data_is_refused(case):
    for data in (recording().T, recording()[0, :, None]):
        with pytest.raises(ValueError, match="transposed"):
            case(data)


@each_case()
def test_what_is_no_signal_is_refused_by_name(case):
    for data in ("text", None, 1.0, [[1.0, 2.0], [3.0]]):
        with pytest.raises(
            (TypeError, ValueError), match=r"(data|epochs|source|low|high|chunk) must"
        ):
            case(data)


@functools.cache
def container(kind):
    import mne

    info = mne.create_info(NAMES, FS, "eeg")
    return {
        "Raw": lambda: mne.io.RawArray(recording(), info, verbose="error"),
        "Epochs": lambda: mne.EpochsArray(np.stack([recording()] * 2), info, verbose="error"),
        "Evoked": lambda: mne.EvokedArray(recording(), info, verbose="error"),
        "Recording": lambda: finn.io.Recording(recording(), FS, NAMES),
    }[kind]()


@each_case()
@pytest.mark.parametrize("kind", ["Raw", "Epochs", "Evoked", "Recording"])
def test_a_container_is_refused_with_a_call_that_works(case, kind, plain):
    if kind == "Epochs" and case.takes_epochs:
        return  # see the next test
    if kind == "Epochs" and "unpack_channels" in inspect.getsource(case.function):
        return  # see tests/basic/test_references.py
    gives_arrays = ("analytic_signal", "envelope", "phase", "rebuilt")
    if kind == "Epochs" and case.function.__name__ in gives_arrays:
        assert_same(case, case(container(kind)), case(container(kind).get_data()))
        return
    with pytest.raises(
        TypeError, match=rf"must be an array, got .* {kind}\. (Call|Pass) "
    ) as error:
        case(container(kind))
    call = str(error.value).partition(". Call ")[2]
    if kind in ("Raw", "Recording") and case.function.__module__.startswith("finn"):
        arguments = case.arguments(container(kind))
        known = inspect.signature(case.function).bind(*arguments, **case.options).arguments
        known |= case.options | dict.fromkeys(["data", kind.lower()], container(kind))
        assert_same(case, eval(call, vars(convention_cases) | {"finn": finn}, known), plain(case))


@each_case(where=lambda case: case.takes_epochs)
def test_mne_epochs_bring_their_rate_names_and_start(case):
    import mne

    data = np.stack([recording(seed=seed) for seed in range(6)])
    epochs = mne.EpochsArray(data, mne.create_info(NAMES, FS, "eeg"), tmin=-2, verbose="error")
    _, _, *rest = case.arguments(data)
    options = case.options | ({"trial_axis": 0} if case.takes("trial_axis") else {})
    result, expected = (
        case.function(*own, *rest, **options) for own in ((epochs, None), (data, FS))
    )
    assert_same(case, result, expected)
    result, expected = case.first(result), case.first(expected)
    assert getattr(result, "names", NAMES) == NAMES
    if getattr(result, "times", None) is not None:
        np.testing.assert_allclose(result.times, expected.times - 2)
    with pytest.raises(ValueError, match="fs is 100, but that of the Epochs is 200"):
        case.function(epochs, 100, *rest, **options)


@pytest.mark.parametrize("name", OF_VALUES)
def test_a_container_is_refused_in_place_of_values(name):
    with pytest.raises(TypeError, match=r"got an MNE Raw.*\.get_data\(\)"):
        OF_VALUES[name][0](container("Raw"))


@pytest.mark.parametrize(
    "call",
    [
        lambda raw: sfc.coherency(raw),
        lambda raw: finn.visualization.plot_traces(raw, FS),
        lambda raw: finn.visualization.topoplot(raw, NAMES),
        lambda raw: finn.io.Recording(raw, FS, NAMES),
        lambda raw: artifacts.review_bad_channels(
            artifacts.find_bad_channels(recording(), FS), raw, FS
        ),
    ],
)
def test_a_container_is_refused_outside_the_tables_too(call):
    with pytest.raises(TypeError, match=r"got an MNE Raw.*raw\.get_data\(\)"):
        call(container("Raw"))


# Precision and units


def is_single(values):
    return values.dtype in (np.float32, np.complex64)


@each_case("precision")
@pytest.mark.parametrize("dtype", ["<f4", ">f4"])
def test_float32_stays_float32(case, dtype, plain):
    values = case.main(case(recording().astype(dtype)))
    assert is_single(values)
    assert not is_single(case.main(plain(case)))
    # On average, since rounding may move a lone value into the next bin.
    expected = case.main(plain(case))
    assert np.array_equal(np.isnan(values), np.isnan(expected))
    assert np.nanmean(np.abs(values - expected)) < 1e-4 * np.nanmean(np.abs(expected))


@each_case(option="precision")
def test_precision_overrides_the_dtype(case, plain):
    assert is_single(case.main(case(recording(), precision="single")))
    assert_same(case, case(recording().astype(np.float32), precision="double"), plain(case))
    with pytest.raises(ValueError, match="precision"):
        case(recording(), precision="half")


@each_case()
@pytest.mark.parametrize(("dtype", "share"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_units_do_not_matter(case, dtype, share):
    """The signal becomes about 1e-15. A power of two moves no value into another bin."""
    data, unit = recording().astype(dtype), 2.0**-64
    expected, scaled = case.arrays(case(data)), case.arrays(case(data * dtype(unit)))
    for (key, field), values in scaled.items():
        assert_close(values / np.float64(unit) ** case.units[field], expected[key, field], share)


# Shapes and gaps


@each_case(where=lambda case: case.whole_axes)
def test_leading_axes_pass_through(case, plain):
    other = 3 * recording(seed=1)
    stacked = case.arrays(case(np.stack([other, recording()])[:, None]))
    for name, values in case.arrays(plain(case)).items():
        assert_close(stacked[name][1, 0], values)
    if case.whole_axes == 1:
        for name, values in case.arrays(case(other[5])).items():
            assert_close(stacked[name][0, 0, 5], values)


@each_case(where=lambda case: case.function.__module__.startswith("finn.sfc"))
def test_sfc_pools_epochs(case, plain):
    assert_same(case, case(basic.segment(recording(), FS, 1)), plain(case))


@each_case(option="axis")
def test_axis_moves_time(case, plain):
    assert_close(case(recording().T, axis=0).T, plain(case))


@each_case()
def test_a_gap_reaches_no_further_than_the_method(case, plain):
    data = recording().copy()
    data[1, GAP] = np.nan
    result = case(data)
    case.gap(case, data, plain(case), result)
    assert np.isnan(data).sum() == 20
    hidden = np.ma.masked_array(recording(), np.isnan(data))
    assert_same(case, case(hidden), result)


@pytest.mark.filterwarnings("ignore::finn.FinnWarning")
@each_case()
@pytest.mark.parametrize("value", [np.inf, 7])
def test_a_dead_channel_raises_nothing_and_spoils_no_other(case, value, plain):
    data = recording().copy()
    data[1] = value
    values = case.main(case(data))
    assert np.isfinite(values).any()
    if case.whole_axes == 1:
        assert_close(values[2:], case.main(plain(case))[2:])


@each_case(option="out")
def test_out_is_filled_in_blocks(case, plain, tmp_path):
    expected = case.main(plain(case))
    case(recording(), out=tmp_path / "out.npy", max_memory=2**17)
    assert_close(np.load(tmp_path / "out.npy"), expected)
    if case.function is not rebuilt:
        plan = finn.dry_run(case.function, *case.arguments(recording()), **case.options)
        assert (plan.shape, plan.dtype) == (expected.shape, expected.dtype)


# Threads and global state


class OneReaderAtATime:
    """Like a reader that seeks in one open file."""

    def __init__(self, data):
        self._data, self._busy = data, threading.Lock()
        self.shape, self.dtype = data.shape, data.dtype

    def __getitem__(self, index):
        assert self._busy.acquire(blocking=False), "read from two threads at once"
        time.sleep(0.002)
        self._busy.release()
        return self._data[index]


@pytest.mark.slow
@each_case(option="workers")
def test_results_do_not_depend_on_workers(case):
    data = recording(LONG)
    alone = case(data, workers=1)
    assert_same(case, case(data, workers=3), alone, 0)
    assert_same(case, case(OneReaderAtATime(data), workers=3), alone)


@pytest.mark.slow
@each_case()
def test_calls_from_several_threads_do_not_mix(case, plain):
    other = recording(seed=1)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(case, [recording(), other] * 2))
    for result, expected in zip(results, [plain(case), case(other)] * 2, strict=True):
        assert_same(case, result, expected, 0)


@each_case()
def test_a_call_prints_nothing_and_leaves_global_state(case, capfd):
    def state():
        return pickle.dumps((np.random.get_state(), random.getstate(), np.geterr()))  # noqa: NPY002

    before = state()
    unseeded = {name: value for name, value in case.options.items() if name != "rng"}
    result = case.first(case.function(*case.arguments(recording()), **unseeded))
    assert state() == before
    assert capfd.readouterr() == ("", "")
    assert isinstance(result, np.ndarray) or result.__dataclass_params__.frozen


@each_case(where=lambda case: "rng" in case.options)
def test_rng_takes_a_seed_or_a_generator(case, plain):
    def using(rng):
        return dataclasses.replace(case, options=case.options | {"rng": rng})(recording())

    assert_same(case, using(np.random.default_rng(0)), plain(case), 0)
    with pytest.raises(AssertionError):
        assert_same(case, using(1), plain(case))
    with pytest.raises(TypeError, match="rng must"):
        using(1.5)


@each_case()
def test_writing_to_a_result_does_not_reach_the_next_call(case):
    data = recording().copy()
    result = case.first(case(data))
    fields = vars(result) if dataclasses.is_dataclass(result) else {"": result}
    before = {name: each.copy() for name, each in fields.items() if isinstance(each, np.ndarray)}
    for name in before:
        if fields[name].flags.writeable:
            fields[name][...] = 0
    again = case.first(case(data))
    for name, values in before.items():
        np.testing.assert_array_equal(getattr(again, name) if name else again, values)
