"""A store is whole or refused, and touches nothing else."""

import errno
import itertools
import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

from finn.io import load, save
from finn.io._store import arrays as stored_arrays
from finn.io._store import chunks
from finn.io._store.chunks import checksum

OLD, NEW = ([np.full((4, 40), n), np.full(3, n), f"value {n}"] for n in (1, 2))


@pytest.fixture(autouse=True)
def _tiny_chunks(monkeypatch):
    for module in (chunks, stored_arrays):
        monkeypatch.setattr(module, "CHUNK_BYTES", 400)
    monkeypatch.setattr(stored_arrays, "_FIRST_ARRAYS", 1)


@pytest.fixture
def store(tmp_path):
    save(OLD, tmp_path / "store")
    return tmp_path / "store"


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


# For each step of a save in turn, a forked process is killed just before it.
KILLER = """
import itertools, os, shutil, signal, sys
from pathlib import Path
import numpy as np
from finn.io import load, save
from finn.io._store import arrays as stored_arrays, chunks

chunks.CHUNK_BYTES = stored_arrays.CHUNK_BYTES = 400
stored_arrays._FIRST_ARRAYS = 1
old, new = ([np.full((3, 40), n), np.full(3, n), n] for n in (1, 2))
store, replacing = Path(sys.argv[1]) / "store", sys.argv[2] == "True"
for fatal in itertools.count():
    save(old, store, overwrite=True)
    assert len([*store.parent.iterdir(), *store.iterdir()]) == 4, "a killed save left something"
    if not replacing:
        shutil.rmtree(store)
    if not (child := os.fork()):
        steps = itertools.count()
        def watch(event, _):
            if event.startswith(("open", "os.", "fcntl")) and next(steps) == fatal:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(watch)
        save(new, store, overwrite=True)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    found = set(np.concatenate(load(store), axis=None).tolist()) if store.exists() else {0}
    print(*found, status)
    if status != -signal.SIGKILL:
        break
"""


@pytest.mark.slow
@pytest.mark.parametrize("replacing", [False, True])
def test_a_kill_at_any_step_leaves_the_old_value_or_the_new(tmp_path, replacing):
    command = [sys.executable, "-c", KILLER, tmp_path, str(replacing)]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    killed = -signal.SIGKILL
    outcomes = [line for line, _ in itertools.groupby(lines)]
    assert outcomes == [f"{int(replacing)} {killed}", f"2 {killed}", "2 0"]
    assert len(lines) > 25


@pytest.mark.parametrize("name", ["store", "another"])
def test_a_full_disk_at_any_file_changes_nothing(store, tmp_path, monkeypatch, name):
    before, sync = contents(tmp_path), os.fsync
    for room in itertools.count():
        files = itertools.count()

        def failing(descriptor, room=room, files=files):
            if not os.path.isdir(descriptor) and next(files) >= room:  # noqa: PTH112
                raise OSError(errno.ENOSPC, "No space left on device")
            sync(descriptor)

        monkeypatch.setattr(os, "fsync", failing)
        try:
            save(NEW, tmp_path / name, overwrite=True)
            break
        except OSError:
            assert contents(tmp_path) == before
    assert room > 8
    np.testing.assert_equal(load(tmp_path / name), NEW)


def test_a_write_that_the_system_cuts_short(store, tmp_path):
    resource = pytest.importorskip("resource")
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            save(NEW, store, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_saves_and_loads_at_the_same_time_see_whole_values(store):
    def keep_saving(value):
        for _ in range(10):
            save(value, store, overwrite=True)

    with ThreadPoolExecutor() as pool:
        saves = [pool.submit(keep_saving, value) for value in (OLD, NEW)]
        while not all(each.done() for each in saves):
            found = load(store)
            np.testing.assert_equal(found, OLD if found[2] == OLD[2] else NEW)
    assert [each.exception() for each in saves] == [None, None]


DAMAGES = {
    "missing": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-5]),
    "longer": lambda file: file.write_bytes(file.read_bytes() + b"0"),
    "one bit": lambda file: file.write_bytes(
        bytes([file.read_bytes()[0] ^ 1]) + file.read_bytes()[1:]
    ),
}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("name", ["0/c.0.1", "packed/c.0", "structure.json", "manifest.json"])
def test_a_damaged_or_missing_file_is_named(store, name, damage):
    (file,) = store.rglob(name)
    DAMAGES[damage](file)
    with pytest.raises(ValueError, match=name):
        load(store)
    with pytest.raises(ValueError, match=name):
        [array[...] for array in load(store, lazy=True)[:2]]


def test_a_chunk_from_another_store_is_noticed(store, tmp_path):
    save(NEW, tmp_path / "other")
    next((tmp_path / "other").rglob("c.0.0")).replace(next(store.rglob("c.0.0")))
    with pytest.raises(ValueError, match=r"c\.0\.0 is damaged"):
        load(store)


def test_lazy_arrays_read_only_what_is_indexed(store):
    for file in store.rglob("c.*"):
        if file.name != "c.0.1":
            file.unlink()
    big, small, _ = load(store, lazy=True)
    assert (big.shape, small.shape, big[:, 12:18].sum()) == ((4, 40), (3,), 24)


def test_only_a_store_is_ever_replaced(store, tmp_path):
    for name in ("empty", "data", "app"):
        (tmp_path / name).mkdir()
    (tmp_path / "data" / "thesis.txt").write_text("mine")
    (tmp_path / "app" / "manifest.json").write_text('{"version": 1}')
    (tmp_path / "link").symlink_to(tmp_path / "data")
    before = contents(tmp_path)
    for name in ("empty", "data", "app", "link", "data/thesis.txt", ".", "store/.."):
        with pytest.raises(ValueError, match="not a store that finn wrote"):
            save(NEW, tmp_path / name, overwrite=True)
    with pytest.raises(ValueError, match="pass overwrite=True"):
        save(NEW, store)
    assert contents(tmp_path) == before
    (store / "notes.txt").write_text("mine")
    save(NEW, store, overwrite=True)
    assert (store / "notes.txt").read_text() == "mine"


def edit_manifest(store, **changes):
    file = store / "manifest.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def test_a_newer_version_is_neither_read_nor_replaced(store):
    edit_manifest(store, version=2, data=None)
    for call in (lambda: load(store), lambda: save(NEW, store, overwrite=True)):
        with pytest.raises(ValueError, match=r"format version 2.*newer finn"):
            call()


def test_other_objects_need_allow_pickle_on_both_sides(tmp_path):
    value = {"a": [0, Fraction(1, 3)]}
    with pytest.raises(TypeError, match=r"value\['a'\]\[1\] is of type Fraction.*allow_pickle"):
        save(value, tmp_path / "store")
    with pytest.raises(TypeError, match="cannot be pickled"):
        save(threading.Lock(), tmp_path / "store", allow_pickle=True)
    assert not contents(tmp_path)
    save(value, tmp_path / "store", allow_pickle=True)
    assert load(tmp_path / "store", allow_pickle=True) == value
    for has_pickles in (True, False):
        edit_manifest(tmp_path / "store", has_pickles=has_pickles)
        with pytest.raises(ValueError, match="allow_pickle=True if you trust it"):
            load(tmp_path / "store")


@pytest.mark.parametrize(
    ("node", "message"),
    [
        ({"result": ["fractions.Fraction"]}, "not a result of finn"),
        ({"result": ["io.read_table"]}, "not a result of finn"),
        ({"result": ["core.output.ResultPlan"]}, "not a result of finn"),
        ({"result": ["io.Recording"]}, "lacks its field 'data'"),
        ({"print": ["hello"]}, "'print', which is unknown"),
        ({"packed": [0, "|O", [3]]}, "cannot be read from bytes"),
        ({"array": ["../0", "<i8", [4, 40]]}, "Cannot build"),
    ],
)
def test_a_store_can_name_nothing_but_finns_own_kinds(store, node, message):
    next(store.rglob("structure.json")).write_bytes(content := json.dumps(node).encode())
    edit_manifest(store, structure_checksum=checksum(content))
    with pytest.raises(ValueError, match=message):
        load(store)


def test_a_manifest_cannot_lead_out_of_its_store(store):
    edit_manifest(store, data="../other")
    with pytest.raises(ValueError, match=r"manifest\.json is damaged"):
        load(store)


def test_cycles_and_deep_nesting_are_refused_before_any_array_is_written(tmp_path, monkeypatch):
    deep = 0
    for _ in range(100):
        deep = {"in": deep}
    save(deep, tmp_path / "store")
    assert load(tmp_path / "store") == deep
    save([OLD, OLD], tmp_path / "store", overwrite=True)

    monkeypatch.setattr(stored_arrays.ArrayWriter, "write", lambda *_: pytest.fail("it wrote"))
    cycle = {"array": np.ones(3), "list": []}
    cycle["list"].append(cycle)
    for value, message in (
        (cycle, r"value\['list'\]\[0\] contains itself"),
        ([deep], "100 levels"),
    ):
        with pytest.raises(ValueError, match=message):
            save(value, tmp_path / "store", overwrite=True, allow_pickle=True)
