import errno
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from finn.core.files import held_folder, staged
from finn.core.text import write_table


def test_a_folder_is_held_by_one_run_and_left_clean(tmp_path):
    with held_folder(tmp_path), pytest.raises(ValueError, match="Another run"):
        held_folder(tmp_path).__enter__()
    with held_folder(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


def test_a_full_disk_is_named(tmp_path):
    with (
        pytest.raises(OSError, match=r"No space is left for .*inner") as caught,
        staged(tmp_path),
        staged(tmp_path / "inner"),
    ):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert caught.value.errno == errno.ENOSPC


def test_a_killed_run_frees_its_folder_and_its_leftovers_go(tmp_path):
    script = """
import pathlib, sys
from finn.core.files import held_folder, staged
folder = pathlib.Path(sys.argv[1])
with held_folder(folder), staged(folder), staged(folder / "cache"):
    print(flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "run"], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(ValueError, match="Another run"):
            held_folder(tmp_path / "run").__enter__()
        with held_folder(tmp_path):  # a run in the folder above leaves this one's work alone
            assert len(list(tmp_path.rglob(".finn-partial-*"))) == 2
        other.kill()
    with held_folder(tmp_path / "run"):
        assert not list(tmp_path.rglob(".finn-partial-*"))


@pytest.mark.parametrize(("name", "delimiter"), [("table.csv", ","), ("table.tsv", "\t")])
def test_a_written_table_keeps_its_numbers_and_runs_no_formula(tmp_path, name, delimiter):
    words = ["=1+1", "-2", 'a,"b"\tc', "-x\ry", None]
    numbers = {
        "double": [-1e-300, 0.1 + 0.2, -np.inf, np.nan, 3],
        "single": np.float32([0.1, -1e-9, 2, np.nan, 0]),
        "count": pd.array([1, -2, None, 4, 5], "Int64"),
        "flag": [True, False, True, True, False],
    }
    table = pd.DataFrame({"@text": words, "level": pd.Categorical(words), **numbers})
    write_table(table, tmp_path / name)
    kinds = {"single": "float32", "count": "Int64"}
    back = pd.read_csv(tmp_path / name, sep=delimiter, dtype=kinds)
    pd.testing.assert_frame_equal(back[list(numbers)], table[list(numbers)], check_exact=True)
    for column in ("'@text", "level"):
        assert back[column].fillna("").tolist() == ["'=1+1", "-2", 'a,"b"\tc', "'-x\ry", ""]
