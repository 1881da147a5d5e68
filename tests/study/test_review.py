import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

from finn import FinnWarning
from finn.cli import main
from finn.io import Recording, fingerprint, write_recording
from finn.study import run_study

pytestmark = pytest.mark.slow

POWER = {"band": (8, 30), "measure": "power"}
FIRST = "raw/s0_0.vhdr"
CZ_IS_GOOD_AND_FZ_BAD = (Qt.Key_Space, Qt.Key_Home, Qt.Key_Space, Qt.Key_Return)


@pytest.fixture(scope="session")
def qapp_args():
    return ["finn", "-platform", "offscreen"]


@pytest.fixture
def answers(qapp):
    """A list of the keys to press in each coming dialog. One dialog too many is an error."""
    waiting = []

    def answer():
        if dialog := QApplication.activeModalWidget():
            for key in waiting.pop(0):
                QTest.keyClick(dialog, key)

    timer = QTimer()
    timer.timeout.connect(answer)
    timer.start(0)
    yield waiting
    timer.stop()
    assert not waiting


def loud_cz(subject, condition, signals):
    if (subject, condition) == (0, "off"):
        signals["Cz"] *= 30


def bad_channels(result):
    return result.bad_channels[["file", "channel", "reason"]].to_numpy().tolist()


def test_decisions_are_stored_and_reused_until_the_file_changes(make_study, tmp_path, answers):
    table, out = make_study(loud_cz, n_subjects=3), tmp_path / "out"
    chosen = [[FIRST, "Fz", "marked in review"]]
    answers += [CZ_IS_GOOD_AND_FZ_BAD, [Qt.Key_Escape], *[[Qt.Key_Return]] * 4]
    options = ["--band", "8", "30", "--measure", "power", "--out", str(out), "--review"]
    assert main(["study", str(table), *options]) == 0
    assert "In 5 recordings, the bad channels were reviewed" in (out / "report.html").read_text(
        "utf-8"
    )

    answers.append([Qt.Key_Return])  # only the cancelled file is asked about again
    assert bad_channels(run_study(table, **POWER, out=out, review=True)) == chosen
    stored = {"review_file": out / "review.json"}
    assert bad_channels(run_study(table, **POWER, out=out, bad_threshold=9)) == chosen
    assert bad_channels(run_study(table, **POWER, **stored)) == chosen

    make_study(n_subjects=3)
    with pytest.warns(FinnWarning, match="s0_0.vhdr: It has changed since its review"):
        assert bad_channels(run_study(table, **POWER, **stored)) == []


def test_an_interrupted_review_keeps_what_was_decided(make_study, tmp_path, answers):
    answers.append(CZ_IS_GOOD_AND_FZ_BAD)
    with pytest.raises(IndexError):
        run_study(make_study(loud_cz, n_subjects=3), **POWER, out=tmp_path, review=True)
    assert json.loads((tmp_path / "review.json").read_bytes())["files"][FIRST]["bad"] == ["Fz"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": ', "Mend the file"),
        ("[1]", "something else"),
        ('{"format": "finn bad-channel review", "version": 2}', "later finn"),
        ('{"format": "finn bad-channel review", "version": 1, "files": {"a": 1}}', "'a' needs"),
    ],
)
def test_unusable_decisions_are_refused_and_kept(plain_study, tmp_path, text, message):
    (tmp_path / "review.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        run_study(plain_study, **POWER, out=tmp_path, review=True)
    assert (tmp_path / "review.json").read_text() == text


def test_a_review_needs_a_place_for_its_decisions(plain_study):
    with pytest.raises(ValueError, match="needs out= or review_file="):
        run_study(plain_study, **POWER, review=True)


def store(path, table, **decision):
    files = {FIRST: {"bad": [], "fingerprint": fingerprint(table.parent / FIRST), **decision}}
    path.write_text(json.dumps({"format": "finn bad-channel review", "version": 1, "files": files}))
    return path


def test_a_stretch_marked_in_review_is_left_out(plain_study, tmp_path):
    decisions = store(tmp_path / "review.json", plain_study, stretches=[[12.0, 13.5]])
    out = tmp_path / "out"
    result = run_study(plain_study, **POWER, review_file=decisions, out=out, report=False)
    lost = result.values[result.values["excluded"] == "gap"]
    assert set(zip(lost["file"], lost["segment"], strict=True)) == {(FIRST, 2)}
    assert len(lost) == 10
    again = run_study(settings=out / "settings.json")
    pd.testing.assert_frame_equal(again.effects, result.effects)


@pytest.mark.filterwarnings("ignore:.*unit is probably wrong")
def test_a_review_still_matches_when_the_file_is_read_otherwise(plain_study, tmp_path):
    decisions = store(tmp_path / "review.json", plain_study, bad=["F3", "Cz"])
    result = run_study(plain_study, **POWER, review_file=decisions, drop="F3", unit="nV")
    assert bad_channels(result) == [[FIRST, "Cz", "marked in review"]]


def test_a_review_file_of_version_1_still_applies(tmp_path):
    """The fixture is a released finn's, for these recordings. Never write it again."""
    table = write_recordings(tmp_path)
    stored = Path(__file__).with_name("review-version-1.json")
    result = run_study(table, **POWER, review_file=stored)
    assert len(result.settings["reviewed"]) == 6
    assert set(result.bad_channels["channel"]) == {"T5"}


def write_recordings(folder):
    """With labels whose order of sorting depends on how they are understood."""
    names = [f"{name}-CPz" for name in ("T5", "P8", "T4", "O1", "Fz", "C3")] + ["EOG"]
    rows = []
    for number in range(6):
        steps = np.arange(20 * 128) + 1000 * number + 7 * np.arange(7)[:, None] ** 3
        data = 1e-7 * (steps**3 % 9973 % 401 - 200)  # the same on every system and NumPy
        write_recording(Recording(data, 128, names), folder / f"{number}.vhdr")
        rows.append((f"{number}.vhdr", number // 2, "ab"[number % 2]))
    pd.DataFrame(rows, columns=["file", "subject", "condition"]).to_csv(
        folder / "study.csv", index=False
    )
    return folder / "study.csv"
