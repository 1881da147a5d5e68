import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn import FinnWarning
from finn.core.files import staged
from finn.core.signal import Signal
from finn.core.threads import run_tasks, spans
from finn.filters import apply_fir


@given(st.lists(st.integers(1, 5), max_size=4), st.integers(1, 40))
def test_row_groups_cover_each_row_once_in_order(row_shape, most):
    numbers = np.arange(np.prod(row_shape, dtype=int)).reshape(*row_shape, 1)
    signal = Signal(numbers)
    groups = [signal.read(rows, 0, 1).ravel() for rows in signal.row_groups(most)]
    assert max(map(len, groups)) <= most
    np.testing.assert_array_equal(np.concatenate(groups), numbers.ravel())


@given(st.integers(0, 200), st.integers(1, 50))
def test_spans_cover_the_range(total, most):
    parts = [range(total)[span] for span in spans(total, most)]
    assert [item for part in parts for item in part] == list(range(total))
    assert all(0 < len(part) <= most for part in parts)


def test_a_failing_task_is_raised():
    with pytest.raises(ZeroDivisionError):
        run_tasks(lambda task: 1 / task, [1, 2, 0, 3], workers=2)


def test_staged_files_are_rolled_back_together(tmp_path, monkeypatch):
    for name in "ab":
        (tmp_path / name).write_text("old")
    rename = Path.replace

    def fail_on_the_last_move(source, destination):
        if source.parent.name == "new" and source.name == "b":
            raise OSError("locked")
        return rename(source, destination)

    def write():
        with staged(tmp_path) as scratch:
            for name in "ab":
                (scratch / name).write_text("new")

    monkeypatch.setattr(Path, "replace", fail_on_the_last_move)
    with pytest.raises(OSError, match="locked"):
        write()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "b": "old"}


def test_progress_is_silent_in_a_pipe_unless_forced(capsys):
    apply_fir(np.ones(9), [1.0])
    assert capsys.readouterr().err == ""
    apply_fir(np.ones(9), [1.0], progress=True)
    assert "Filtering" in capsys.readouterr().err


def test_warnings_point_at_the_callers_line():
    with pytest.warns(FinnWarning) as caught:
        apply_fir(np.ones(9), [1.0, 2.0, 3.0])
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_heavy_libraries_load_only_when_used():
    script = (
        "import sys, finn, finn.cli\n"
        "assert 'numpy' not in sys.modules\n"
        "for name in dir(finn): getattr(finn, name)\n"
        "print(*{'matplotlib', 'mne', 'pandas', 'numba', 'zarr', 'glmm'} & set(sys.modules))"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert loaded.stdout.strip() == b""
