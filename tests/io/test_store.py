"""What goes into a store comes back."""

import copy
import dataclasses
import datetime
import json
import pickle
import tracemalloc
import zoneinfo
from collections import OrderedDict
from pathlib import Path

import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import finn
from finn.io import Recording, load, read_recording, save, write_recording
from finn.io._lazy import LazyArray
from finn.io._store import arrays as stored_arrays
from finn.io._store import chunks
from finn.study import run_study


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    if isinstance(theirs, pd.DataFrame):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True, check_index_type=True)
        assert ours.attrs == theirs.attrs
    elif isinstance(theirs, pd.Series):
        pd.testing.assert_series_equal(ours, theirs, check_exact=True)
    elif isinstance(theirs, np.ma.MaskedArray):
        assert_same([ours.data, ours.mask], [theirs.data, theirs.mask])
    elif isinstance(theirs, np.ndarray | np.generic):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        if theirs.dtype == np.longdouble:  # its bytes include padding
            np.testing.assert_array_equal(ours, theirs)
        elif theirs.dtype.hasobject:
            assert_same(ours.tolist(), theirs.tolist())
        else:
            assert ours.tobytes() == theirs.tobytes()
    elif isinstance(theirs, dict):
        assert_same(list(ours.items()), list(theirs.items()))
    elif isinstance(theirs, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif dataclasses.is_dataclass(theirs):
        for field in dataclasses.fields(theirs):
            assert_same(getattr(ours, field.name), getattr(theirs, field.name))
    else:
        assert repr(ours) == repr(theirs) or ours == theirs != 0


@pytest.fixture
def tiny_chunks(monkeypatch):
    """Small arrays then span many chunks, and all but the first are packed if they can be."""
    for module in (chunks, stored_arrays):
        monkeypatch.setattr(module, "CHUNK_BYTES", 256)
    monkeypatch.setattr(stored_arrays, "_FIRST_ARRAYS", 1)


dtypes = hnp.scalar_dtypes() | hnp.unicode_string_dtypes() | hnp.array_dtypes(max_size=2)
arrays = hnp.arrays(dtypes, hnp.array_shapes(min_dims=0, min_side=0))
keys = st.none() | st.integers() | st.text() | st.binary() | st.tuples(st.booleans(), st.floats())
leaves = (
    keys | st.floats() | st.complex_numbers() | arrays | hnp.scalar_dtypes().flatmap(hnp.from_dtype)
)
values = st.recursive(
    leaves,
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(keys, inner),
    max_leaves=8,
)


@pytest.mark.slow
@given(values, st.booleans())
def test_any_nested_value_comes_back(tmp_path_factory, value, is_packed):
    path = tmp_path_factory.getbasetemp() / "nested"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored_arrays, "_FIRST_ARRAYS", 0 if is_packed else 64)
        save(value, path, overwrite=True)
    assert_same(load(path), value)


def test_keys_stay_keys_and_never_become_paths(tmp_path):
    names = ["../x", "a/b", "", 1, "1", "/", "zarr.json", "A", "a", "\0", "\ud800", 1.5, None, (1,)]
    value = {key: np.full(3, index) for index, key in enumerate(names)} | {"dict": {"tuple": [1]}}
    save(value, tmp_path / "in" / "store")
    assert_same(load(tmp_path / "in" / "store"), value)
    assert [path.name for path in (*tmp_path.iterdir(), *(tmp_path / "in").iterdir())] == [
        "in",
        "store",
    ]


def test_less_usual_values(tmp_path):
    ragged = np.empty((2, 1), object)
    ragged[:, 0] = np.arange(2), ("a", None)
    paris = zoneinfo.ZoneInfo("Europe/Paris")
    value = [
        [
            -(10**40),
            -0.0,
            np.str_("é"),
            np.str_(""),
            np.longdouble(1),
            b"x" * 5000,
            bytearray(b"a"),
        ],
        [
            {1},
            frozenset("a"),
            OrderedDict(a=1),
            range(1, 9, 2),
            slice(3),
            Path("a/b"),
            np.dtype(">f4"),
        ],
        [datetime.datetime(2024, 10, 27, 2, 30, tzinfo=paris, fold=1), datetime.date(2024, 1, 2)],
        [datetime.time(1, tzinfo=datetime.UTC), datetime.timedelta(1, 2, 3)],
        [pd.Timestamp("2024-01-01", tz=paris), pd.Timedelta(5), pd.NA, pd.NaT],
        [ragged, np.array(["a", "bc"], "T"), np.ma.masked_less([1, 2], 2), np.ma.array([1.0])],
        [np.zeros(3, np.dtype([("a", "u1"), ("b", "f8", (2,))], align=True)), np.ones(2, "g")],
    ]
    save(value, tmp_path / "store")
    assert_same(load(tmp_path / "store"), value)
    assert_same(load(tmp_path / "store", lazy=True)[0], value[0])


@pytest.mark.parametrize("lazy", [False, True])
def test_data_frames(tmp_path, lazy):
    times = pd.date_range("2024-03-30", periods=3, name="day")
    frame = pd.DataFrame(
        {
            "f": np.array([1, np.nan, 3], "f4"),
            "text": ["007", None, "nan"],
            "objects": pd.Series(["a", "b", "c"], dtype=object),
            "mixed": [1, "a", (2, None)],
            "string": pd.array(["a", None, ""], "string"),
            "level": pd.Categorical(["on", None, "off"], ["on", "off", "unused"], ordered=True),
            "count": pd.array([1, None, 2**62], "Int64"),
            "flag": pd.array([True, None, False]),
            "time": times,
            "zoned": times.tz_localize("Europe/Paris"),
            "span": times - times[0],
            "month": times.to_period("M"),
            "bin": pd.cut([1, 5, 9], 2),
            7: [1j, 2, 3],
        }
    )
    frame.attrs["unit"] = "µV"
    value = [
        frame,
        frame.set_index(["text", "level"]).rename_axis(columns="measure"),
        frame.set_index(times)[["f", "f"]],
        frame.set_index("level").T,
        frame[:0],
        frame[[]],
        pd.DataFrame(),
        frame.set_index("bin")["count"],
    ]
    save(value, tmp_path / "store")
    assert_same(load(tmp_path / "store", lazy=lazy), value)


def read_whole(value):
    """What a value is once its lazy arrays have been read."""
    if isinstance(value, LazyArray | np.memmap | zarr.Array | dask.array.Array):
        value = np.array(value[...])
    elif dataclasses.is_dataclass(value):
        value = copy.copy(value)
        for field in dataclasses.fields(value):
            object.__setattr__(value, field.name, read_whole(getattr(value, field.name)))
    elif type(value) in (list, tuple):
        value = type(value)(map(read_whole, value))
    elif type(value) is dict:
        value = {key: read_whole(item) for key, item in value.items()}
    return value


@pytest.fixture(scope="module")
def every_result(tmp_path_factory, simulated_table):
    rng, tmp_path = np.random.default_rng(20), tmp_path_factory.mktemp("results")
    data, eeg = rng.standard_normal((8, 2000)), rng.laplace(size=(8, 3000))
    names = ["Fp1", "Fp2", "F7", "F8", "C3", "C4", "O1", "O2"]
    table = {"g": np.arange(40) // 4, "x": data[0, :40], "y": data[1, :40]}
    spectral, sfc, cfc, grid = finn.spectral, finn.sfc, finn.cfc, (200, [6], [60])
    study = finn.simulate.study(n_subjects=2, duration=20, rng=0)
    events = {"onset": [1], "label": ["go"]}
    write_recording(Recording(1e-5 * data[:1], 100, ["Cz"], events=events), tmp_path / "a.vhdr")
    head = finn.sources.Head(
        [f"E{k}" for k in range(20)], rng.normal(size=(20, 8, 3)), data[:, :3], list("aabbccdd")
    )
    return [
        *(head, finn.sources.beamformer(head, np.eye(20)), finn.sources.resolution(head)),
        finn.artifacts.fit_eye_artifacts(eeg, 100, names, rng=0),
        finn.artifacts.remove_eye_artifacts(eeg, 100, names, rng=0),
        finn.basic.bipolar(data[:3], ["A1", "A2", "A3"]),
        finn.basic.cycle_means(data[0], np.angle(np.exp(0.1j * np.arange(2000)))),
        finn.filters.frequency_response([1, 2, 1], 100),
        finn.io.EpochedRecording.from_recording(Recording(data[:, None], 100, ["Cz"])),
        *(spectral.Morse(), spectral.Morlet(), spectral.Bump(), spectral.tapers(100, 3)),
        spectral.multitaper_spectrum(data, 100),
        spectral.line_test(data, 100),
        spectral.event_related_power(data, 100, freqs=[5], baseline=(1, 2), decimate=50),
        spectral.fit_aperiodic(np.arange(50), data[0, :50] ** 2),
        spectral.multitaper_spectrogram(data, 100, out=tmp_path / "a.npy"),
        spectral.cwt(data, 100, freqs=[5, 10], out=tmp_path / "a.zarr"),
        spectral.cwt(dask.array.from_array(data, chunks=1000), 100, freqs=[5, 10]),
        *(make(data, 100) for make in (sfc.fourier, sfc.coherency, sfc.imaginary_coherence)),
        sfc.group_connectivity(data, 100, first=[0, 1], second=[2], metrics=["mic"])["mic"],
        sfc.event_related_connectivity([data, data**2], 100, freqs=[5], metrics=["msc"])["msc"],
        cfc.comodulogram(data[0], *grid, n_surrogates=20, rng=0),
        cfc.coupling_over_time(data[0], *grid, window=4),
        cfc.event_related_coupling(data, *grid),
        cfc.fit_modulation(np.exp(0.1j * np.arange(2000)), data[0]),
        finn.spikes.spike_field_coherence({3: [1.5, 2.25], 7: [4.5]}, data, 100),
        finn.spikes.spike_triggered_average({"a": [1.5, 2.25]}, data, 100, -0.1, 0.1),
        finn.artifacts.find_bad_channels(data * np.arange(8)[:, None], 200),
        finn.statistics.glmm(table, "y ~ x + (1 | g)", test="robust"),
        finn.statistics.glmm_map(data[:2, :40].T, table, "y ~ x + (1 | g)", test="robust"),
        *(study, study.recordings[0]),
        read_recording(tmp_path / "a.vhdr", lazy=True),
        run_study(simulated_table, band=(8, 13), measure="power"),
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::finn.FinnWarning")
def test_every_result_of_finn(every_result, tmp_path):
    packages = [getattr(finn, name) for name in finn._SUBPACKAGES]
    exported = [getattr(package, name) for package in packages for name in package.__all__]
    no_results = {finn.study.Measure, finn.study.Epochs, finn.study.Setup}
    assert (
        set(map(type, every_result)) == set(filter(dataclasses.is_dataclass, exported)) - no_results
    )
    save(every_result, tmp_path / "store")
    assert_same(load(tmp_path / "store"), read_whole(every_result))
    assert_same(read_whole(load(tmp_path / "store", lazy=True)), read_whole(every_result))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::finn.FinnWarning")
def test_every_result_prints_briefly_and_those_with_axes_give_tables(every_result):
    without_axes = {"Morse", "Morlet", "Bump", "MixedModel", "StudyResult"}
    without_axes |= {"SimulatedStudy", "SimulatedRecording", "Head", "Inverse"}
    for result in every_result:
        text, kind = repr(result), type(result).__name__
        assert "array(" not in text
        assert len(text.splitlines()) <= {
            "MixedModel": 25,
        }.get(kind, 12), text
        if kind not in without_axes:
            table, dataset = result.to_frame(), result.to_xarray()
            main = dataset[next(iter(dataset.data_vars))]
            assert len(table) == main.size
            np.testing.assert_array_equal(table[main.name], np.ravel(main))
            for label in set(main.coords) & set(table):
                expected = main[label].broadcast_like(main).transpose(*main.dims)
                np.testing.assert_array_equal(table[label], np.ravel(expected))


@pytest.mark.parametrize("sizes", [(7, 45), (1, 45), (3, 20), (2, 2), ((1, 6), (40, 0, 5))])
def test_dask_computes_each_chunk_few_times(rng, tmp_path, tiny_chunks, sizes):
    data, computed = rng.standard_normal((7, 45)), []

    def count(block):
        computed.append(block.size)
        return block

    lazy = dask.array.from_array(data, chunks=sizes).map_blocks(count, meta=data[:0, :0])
    save([lazy, dask.array.arange(3), dask.array.ones(())], tmp_path / "store")
    assert_same(load(tmp_path / "store"), [data, np.arange(3), np.ones(())])
    assert sum(computed) <= 4 * data.size


def test_dask_arrays_that_cannot_be_saved(tmp_path):
    counts = dask.array.arange(5)
    with pytest.raises(ValueError, match=r"value\[0\] has chunks of unknown size"):
        save([counts[counts > 2]], tmp_path / "store")
    with pytest.raises(ValueError, match="mask cannot be saved"):
        save(dask.array.ma.masked_greater(counts, 2), tmp_path / "store")
    assert not list(tmp_path.iterdir())


def test_a_result_is_stored_by_its_public_name_and_may_gain_fields(tmp_path, monkeypatch):
    save(finn.spectral.multitaper_spectrum(np.arange(99.0), 100), tmp_path / "store")
    (structure,) = tmp_path.rglob("structure.json")
    assert json.loads(structure.read_text())["result"][0] == "spectral.Spectrum"
    added = [("later", int, 7), ("notes", list, dataclasses.field(default_factory=list))]
    old = [(field.name, object) for field in dataclasses.fields(finn.spectral.Spectrum)]
    monkeypatch.setattr(finn.spectral, "Spectrum", dataclasses.make_dataclass("New", old + added))
    loaded = load(tmp_path / "store")
    assert (loaded.later, loaded.notes, loaded.freqs[0]) == (7, [], 0)
    monkeypatch.setattr(finn.spectral, "Spectrum", dataclasses.make_dataclass("Old", old[:1]))
    with pytest.raises(ValueError, match=r"does not know\. It needs a newer finn"):
        load(tmp_path / "store")


def test_views_and_arrays_on_disk(rng, tmp_path, tiny_chunks):
    data = rng.integers(0, 99, (7, 45)).astype(float)
    np.save(tmp_path / "a.npy", data)
    write_recording(Recording(data, 10, list("abcdefg"), ["misc"] * 7), tmp_path / "a.vhdr")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        sources = [
            data.T,
            data[::-2, 1::3],
            np.broadcast_to(data[0], (3, 45)),
            data.astype(">f4")[:2, :5],
            np.load(tmp_path / "a.npy", mmap_mode="r"),
            file.create_dataset("a", data=data, chunks=(7, 9)),
            file.create_dataset("b", data=data[0, :5]),
            zarr.array(data),
            read_recording(tmp_path / "a.vhdr", lazy=True).data,
        ]
        save(sources, tmp_path / "store")
        expected = [np.array(source[...]) for source in sources]
    assert_same(load(tmp_path / "store"), expected)
    save(load(tmp_path / "store", lazy=True), tmp_path / "store", overwrite=True)
    assert_same(load(tmp_path / "store"), expected)


@pytest.fixture(scope="module")
def lazy_pair(tmp_path_factory):
    data = np.arange(5 * 6 * 7).reshape(5, 6, 7)
    path = tmp_path_factory.mktemp("lazy") / "store"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "CHUNK_BYTES", 200)
        patch.setattr(stored_arrays, "_FIRST_ARRAYS", 1)
        save([data, data], path)
    return data, pickle.loads(pickle.dumps(load(path, lazy=True)))


@given(hnp.basic_indices((5, 6, 7), allow_newaxis=True) | hnp.integer_array_indices((5, 6, 7)))
def test_lazy_arrays_index_like_numpys(lazy_pair, index):
    data, stored = lazy_pair
    for lazy in stored:
        np.testing.assert_array_equal(lazy[index], data[index], strict=True)


@pytest.mark.parametrize("dtype", ["?", "<i2", ">f4", "f2", "c16", "M8[s]", "U3"])
def test_zarr_opens_the_arrays(tmp_path, tiny_chunks, dtype):
    data = np.arange(19 * 43).reshape(19, 43).astype(dtype)
    save({"big": data, "small": np.arange(5.0)}, tmp_path / "store")
    name = json.loads((tmp_path / "store" / "manifest.json").read_text())["data"]
    group = zarr.open_group(tmp_path / "store", mode="r")[name]
    assert (group["0"].attrs["item"], group["0"].nchunks > 1) == ("value['big']", True)
    np.testing.assert_array_equal(
        group["0"][...].view(dtype).reshape(19, 43)
        if dtype in ("M8[s]", "U3")
        else group["0"][...],
        data,
    )
    np.testing.assert_array_equal(group["packed"][...].view(float), np.arange(5))


@pytest.mark.slow
def test_many_small_items_are_few_files(tmp_path):
    value = {index: np.full(3, index) if index % 2 else str(index) for index in range(100_000)}
    save(value, tmp_path / "store")
    assert len(list(tmp_path.rglob("*"))) < 250
    loaded = load(tmp_path / "store")
    assert np.array_equal(list(loaded.values())[1::2], list(value.values())[1::2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "arrange", [lambda a: a, lambda a: a.T[::-1], lambda a: list(a.reshape(4096, -1))]
)
def test_memory_does_not_grow_with_the_data(tmp_path, arrange):
    data = np.zeros((128, 2**17))
    value = arrange(data)
    tracemalloc.start()
    save(value, tmp_path / "store")
    load(tmp_path / "store", lazy=True)[99][:5]
    saving = tracemalloc.get_traced_memory()[1]
    load(tmp_path / "store")
    loading = tracemalloc.get_traced_memory()[1] - data.nbytes
    tracemalloc.stop()
    assert max(saving, loading) < data.nbytes / 4


def version_1_value():
    frame = pd.DataFrame(
        {"subject": ["007", None], "on": pd.Categorical(["b", "a"]), "x": [1.5, 2]}
    )
    return {
        "array": np.arange(90, dtype="f4").reshape(2, 45),
        1: (None, True, "é", 2**70, float("inf"), 1j, b"\0", np.int8(3), [np.array(["a"])]),
        "frame": frame,
        "result": Recording(np.eye(2), 250, ["Cz", "EMG"], events={"onset": [0], "label": ["go"]}),
    }


def test_a_store_of_version_1_opens():
    """Every release must read this folder. Never write it again."""
    assert_same(load(Path(__file__).parent / "store-version-1"), version_1_value())
