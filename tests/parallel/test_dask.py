"""On a cluster of real processes on loopback, results equal the local ones."""

import json
import os
import signal
import subprocess
import sys
import time
import types
from functools import partial

import dask
import dask.array
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import finn
from finn import basic, filters, spectral
from finn.parallel import JobError, timed_pool

pytestmark = pytest.mark.slow  # the cluster alone takes seconds to start

TRANSFORMS = {
    "fir": lambda data, **more: filters.bandpass(data, 200, 8, 13, decimate=7, **more),
    "downsample": lambda data, **more: basic.downsample(data, 200, 77, **more),
    "spectrogram": lambda data, **more: (
        spectral.multitaper_spectrogram(data, 200, window=1, step=0.333, **more).power
    ),
    "cwt": lambda data, **more: spectral.cwt(data, 200, freqs=[30, 8], decimate=3, **more).values,
    "squeeze": lambda data, **more: (
        spectral.synchrosqueeze(data, 200, freq_range=(20, 40), voices=8, **more).values
    ),
}


@pytest.fixture
def die_once(tmp_path):
    def kill_this_worker():
        try:
            (tmp_path / "died").touch(exist_ok=False)
        except FileExistsError:
            return
        os.kill(os.getpid(), signal.SIGKILL)

    yield kill_this_worker
    assert (tmp_path / "died").exists()


def assert_close(found, expected):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(found[...], expected, rtol=0, atol=1e-9 * np.nanmax(abs(expected)))


def cut(length, borders):
    return tuple(np.diff([0, *sorted(min(border, length) for border in borders), length]).tolist())


@pytest.mark.filterwarnings("ignore:The filter has")
@given(
    length=st.integers(1, 400),
    borders=st.lists(st.integers(0, 400), max_size=8),
    half=st.integers(0, 40),
    decimate=st.integers(1, 30),
    pad=st.sampled_from(["reflect", "zeros", "edge", "periodic"]),
    axis=st.integers(0, 2),
    max_memory=st.sampled_from([None, 300]),
)
def test_fir_for_any_chunking(length, borders, half, axis, **options):
    data = np.moveaxis(np.random.default_rng(0).integers(1, 99, (3, 2, length), np.int16), 2, axis)
    chunks = [(1, 2), (2,)]
    chunks.insert(axis, cut(length, borders))
    apply = partial(filters.apply_fir, taps=np.hamming(2 * half + 1), axis=axis, **options)
    assert_close(apply(dask.array.from_array(data, chunks)).compute(scheduler="sync"), apply(data))


@pytest.mark.parametrize("name", TRANSFORMS)
@settings(max_examples=6)
@given(borders=st.lists(st.integers(0, 6000), max_size=12))
def test_transforms_for_any_chunking_and_across_gaps(name, borders):
    data = np.random.default_rng(0).standard_normal((2, 6000))
    data[0, 2990:3010] = np.nan
    lazy = TRANSFORMS[name](dask.array.from_array(data, (1, cut(6000, borders))))
    assert_close(lazy.compute(), TRANSFORMS[name](data))


@pytest.mark.parametrize("name", TRANSFORMS)
def test_nothing_is_read_until_it_is_asked_for(name):
    def zeros_or_failure(block_id):
        if block_id[1] > 5:
            raise OSError("This part cannot be read.")
        return np.zeros((2, 10_000))

    data = dask.array.map_blocks(
        zeros_or_failure, chunks=(2, (10_000,) * 50), meta=np.empty((0, 0))
    )
    lazy = TRANSFORMS[name](data)
    assert not lazy[..., :100].compute().any()
    with pytest.raises(OSError, match="cannot be read"):
        lazy[..., -1].compute()


@pytest.mark.parametrize("out", [None, np.empty])
def test_a_mask_is_a_gap(rng, out):
    data = np.ma.masked_equal(rng.integers(0, 1000, 3000), 7)
    found = filters.apply_fir(dask.array.from_array(data, 700), np.ones(5), out=out)
    assert np.isnan(found).any()
    assert_close(np.asarray(found), filters.apply_fir(data, np.ones(5)))


def test_dry_run_and_unknown_chunks():
    data = dask.array.ones(1000, chunks=100)
    assert finn.dry_run(filters.lowpass, data, 200, 10, decimate=4).shape == (250,)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        filters.lowpass(data[data > 0], 200, 10)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_workers_write_zarr_and_the_caller_fills_an_array(client, rng, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    data = rng.standard_normal((3, 20_000))
    lazy, expected = dask.array.from_array(data, (2, 4567)), TRANSFORMS[name](data)
    with dask.config.set(scheduler=client):
        assert_close(TRANSFORMS[name](lazy, out="result.zarr"), expected)
        assert_close(TRANSFORMS[name](lazy, out=np.empty), expected)


def test_a_transform_survives_a_killed_worker(client, rng, tmp_path, die_once):
    def read(block, block_id):
        if block_id == (0, 3):
            die_once()
        return block

    data = rng.standard_normal((2, 30_000))
    lazy = dask.array.from_array(data, (1, 5000)).map_blocks(read, meta=data[:0, :0])
    with dask.config.set(scheduler=client):
        assert_close(TRANSFORMS["cwt"](lazy, out=tmp_path / "x.zarr"), TRANSFORMS["cwt"](data))


def test_jobs_survive_a_killed_worker(client, die_once):
    def job(index, task_like):
        if index == 5:
            die_once()
        return index, task_like

    arguments = [(index, (sum, [1, index])) for index in range(12)]
    expected = list(arguments)
    assert timed_pool(job, arguments, client=client, release_input=True) == expected
    assert arguments == [None] * 12


def test_failures_on_a_cluster(client):
    with pytest.raises(JobError, match=r"(?s)Job 2.*ZeroDivisionError.*Traceback") as failure:
        timed_pool(lambda x: 1 / x, zip([1, 2, 0, 4]), client=client, workers=1)
    assert failure.value.results == {0: 1, 1: 0.5}
    calls = [lambda: os._exit(1), (x for x in "unsendable"), lambda: 7]
    found = timed_pool(
        lambda call: call(), zip(calls), client=client, workers=1, on_error="collect"
    )
    assert (found[0].reason, found[1].reason, found[2]) == ("crashed", "raised", 7)


def test_a_function_that_the_workers_cannot_import_is_an_error(client, monkeypatch):
    module = types.ModuleType("only_here")
    exec("def job(): pass", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    with pytest.raises(JobError, match="No module named 'only_here'"):
        timed_pool(module.job, [()], client=client)


@pytest.mark.parametrize("option", ["lifetime", "max_memory", "rng"])
def test_options_that_cannot_be_kept_are_refused(client, option):
    with pytest.raises(ValueError, match=f"{option}=1.* cannot be kept on a cluster"):
        timed_pool(abs, [(1,)], client=client, **{option: 1})


def test_client_may_be_an_address_and_on_result_is_called(client):
    heard = {}
    address = client.scheduler.address
    assert timed_pool(abs, [(-1,), (-2,)], client=address, on_result=heard.__setitem__) == [1, 2]
    assert heard == {0: 1, 1: 2}


@pytest.fixture
def own_cluster(tmp_path):
    """A scheduler and one worker on loopback, which a test may kill."""
    from distributed import Client

    command, file = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", file]
    ports = ["--port", "0", "--dashboard-address", "127.0.0.1:0"]
    processes = {
        "scheduler": subprocess.Popen([*command, "scheduler", *ports, *shared]),
        "worker": subprocess.Popen([*command, "worker", "--no-nanny", "--nthreads=1", *shared]),
    }
    try:
        deadline = time.monotonic() + 60
        while not (file.exists() and file.read_text()) and time.monotonic() < deadline:
            time.sleep(0.05)
        address = json.loads(file.read_text())["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=60)
        yield address, processes
    finally:
        for process in processes.values():
            process.kill()
            process.wait()


def test_a_cluster_with_no_worker_says_so():
    from distributed import LocalCluster

    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        pytest.raises(ConnectionError, match="has no worker"),
    ):
        timed_pool(abs, [(-1,)], client=cluster.scheduler_address, cluster_timeout=1)


@pytest.mark.parametrize(
    ("victim", "blow", "message"),
    [
        ("scheduler", "SIGKILL", "no longer answers"),
        ("scheduler", "SIGSTOP", "no longer answers"),
        ("worker", "SIGKILL", "All workers"),
    ],
)
def test_a_lost_cluster_is_an_error_and_finished_jobs_are_kept(own_cluster, victim, blow, message):
    (address, processes), kept = own_cluster, []

    def keep(index, _):
        kept.append(index)
        processes[victim].send_signal(getattr(signal, blow))

    options = {"workers": 1, "on_error": "collect", "on_result": keep, "cluster_timeout": 2}
    with pytest.raises(ConnectionError, match=message):
        timed_pool(time.sleep, [(0.6,), (60,), (60,)], client=address, **options)
    assert kept == [0]
