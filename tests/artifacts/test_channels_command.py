import pandas as pd
import pytest
from qtpy.QtCore import Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QMessageBox

from finn.cli import main
from finn.io import Recording, read_recording, write_recording

NAMES = ["Fz", "F3", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4", "EMG", "=1+1"]
CZ_IS_GOOD_AND_FZ_BAD = (Qt.Key_Space, Qt.Key_Home, Qt.Key_Space)
A_STRETCH = (Qt.Key_I, Qt.Key_PageUp, Qt.Key_M, Qt.Key_PageDown)
THEIRS = (
    "name\ttype\tunits\tlow_cutoff\tnote\tstatus\tstatus_description\r\n"
    'Pz\tEEG\tµV\t0.10\t"a\tb"\tbad\tgel ran\r\n'
    "Photo\tPD\tV\tn/a\tNA\tbad\t007\r\n"
    "CZ\tEEG\tµV\t1e-1\t\tgood\tn/a\r\n"
    'Fz\tEEG\tµV\t0.10\t5" cable\tgood\tn/a\r\n'
)


@pytest.fixture
def write(make_eeg, tmp_path):
    def write(name="rest.vhdr", loud="Cz"):
        data = 1e-5 * make_eeg(len(NAMES), fs=160, seconds=20)
        data[NAMES.index(loud)] *= 10
        write_recording(Recording(data, 160, NAMES), tmp_path / name)
        return tmp_path / name

    return write


@pytest.fixture
def out(tmp_path, request):
    return tmp_path / getattr(request, "param", "channels.tsv")


@pytest.fixture
def run(write, out, qapp, capsys):
    """Run the command, with a review if there are keys to press. Returns what it printed."""
    usual = write()

    def run(*keys, file=usual, flags=(), status=0, out=out):
        def answer():
            if dialog := QApplication.activeModalWidget():
                for key in keys:
                    QTest.keyClick(dialog, key)
                if question := dialog.findChild(QMessageBox):
                    question.button(QMessageBox.Discard).click()

        timer = QTimer()
        timer.timeout.connect(answer)
        timer.start(0)
        review = ["--review"] * bool(keys)
        place = ["--out", str(out)] if out else []
        assert main(["channels", str(file), *place, *review, *flags]) == status
        timer.stop()
        return "".join(capsys.readouterr())

    return run


def bad(path):
    return pd.read_csv(path, sep="\t").query("status == 'bad'")["name"].tolist()


def test_the_verdict_is_printed_and_written(write, tmp_path, capsys):
    assert main(["channels", str(write()), "--out", str(tmp_path / "new")]) == 0
    printed = capsys.readouterr().out
    assert "Bad channels: 1 of 11\n  Cz  high power at 65-72 Hz" in printed
    assert "Not compared with others: EMG, =1+1" in printed
    table = pd.read_csv(tmp_path / "new" / "channels.tsv", sep="\t", keep_default_na=False)
    assert list(table.columns[:3]) == ["name", "type", "units"]
    assert table.query("status == 'bad'")["name"].tolist() == ["Cz"]
    assert table.loc[9].tolist()[:7] == ["EMG", "EMG", "V", 160, "good", "n/a", "n/a"]
    assert table.loc[10, "name"] == "'=1+1"


def test_the_recording_is_never_replaced(write, capsys):
    before = (file := write()).read_bytes()
    assert main(["channels", str(file), "--out", str(file)]) == 1
    assert "must be a .tsv file" in capsys.readouterr().err
    assert file.read_bytes() == before


@pytest.mark.slow
def test_decisions_outlast_a_cancelled_review_and_later_runs(run, out):
    run(*CZ_IS_GOOD_AND_FZ_BAD, Qt.Key_Return)
    assert bad(out) == ["Fz"]
    saved = out.read_bytes()
    assert "was left as it is" in run(Qt.Key_Space, Qt.Key_Escape)
    assert out.read_bytes() == saved
    assert f"Decided as in {out}: Fz, Cz" in run(Qt.Key_Return)
    run()
    run(flags=["--bad-threshold", "4"])
    assert out.read_bytes() == saved


@pytest.mark.slow
def test_a_cancelled_review_writes_nothing(run, out):
    before = set(out.parent.iterdir())
    assert "cancelled" in run(Qt.Key_Space, Qt.Key_Escape)
    assert "cancelled" in run(Qt.Key_Escape, out=None)
    assert set(out.parent.iterdir()) == before


@pytest.mark.slow
@pytest.mark.parametrize("keys", [CZ_IS_GOOD_AND_FZ_BAD, A_STRETCH])
@pytest.mark.parametrize("other", ["other.vhdr", "day2/rest.vhdr"])
def test_one_recordings_marks_are_neither_given_to_another_nor_lost(run, write, out, keys, other):
    run(*keys, Qt.Key_Return)
    saved = out.read_bytes()
    assert "marks of another recording" in run(file=write(other), status=1)
    assert out.read_bytes() == saved


@pytest.mark.parametrize("out", ["rest_channels.tsv"], indirect=True)
def test_a_table_that_is_named_for_another_recording_is_refused(run, write, out):
    out.write_text("name\tstatus\nFz\tbad\n")
    assert "marks of another recording" in run(file=write("other.vhdr"), status=1)


@pytest.mark.slow
def test_a_review_is_read_with_the_recording_from_then_on(run, tmp_path):
    run(Qt.Key_Home, Qt.Key_Space, *A_STRETCH, Qt.Key_Return, out=None)
    recording = read_recording(tmp_path / "rest.vhdr")
    assert (list(recording.bad), len(recording.bad_stretches)) == (["Fz", "Cz"], 1)
    saved = (tmp_path / "rest_channels.tsv").read_bytes()
    assert "Cz  high power" in run(Qt.Key_Return, out=None)
    assert (tmp_path / "rest_channels.tsv").read_bytes() == saved


def test_a_status_changed_by_hand_is_a_decision(run, out):
    run()
    text = out.read_text().replace("bad\thigh power at 65-72 Hz", "good\tn/a")
    out.write_text(text.replace("good", "bad", 1))
    run()
    assert bad(out) == ["Fz"]


def test_what_an_earlier_search_found_gives_way_to_a_new_one(run, write, out):
    run()
    run(file=write("other.vhdr", loud="P3"))
    assert bad(out) == ["P3"]
    run(flags=["--bad-threshold", "900"])
    assert bad(out) == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_only_the_status_changes_in_a_table_of_others(run, out, encoding):
    out.write_bytes(THEIRS.encode(encoding))
    assert "Bad channels: 2 of 11" in run()
    expected = THEIRS.replace("\t\tgood\tn/a", "\t\tbad\thigh power at 65-72 Hz")
    assert out.read_bytes() == expected.encode(encoding)


def test_absent_columns_and_rows_are_added_at_the_end(run, out):
    out.write_text("name\tunits\nFz\tuV\nPz")
    run()
    assert out.read_text().splitlines() == [
        "name\tunits\tstatus\tstatus_description",
        "Fz\tuV\tn/a\tn/a",
        "Pz\tn/a\tn/a\tn/a",
        "Cz\tn/a\tbad\thigh power at 65-72 Hz",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("onset\tduration\n1\t2\n", "no column 'name'"),
        ("name\nA1\nA2\n", "are not this recording's"),
        ("name\nCz\nCz\n", "lists Cz twice"),
    ],
)
def test_a_table_of_something_else_is_refused_and_kept(run, out, text, cause):
    out.write_text(text)
    assert cause in run(status=1)
    assert out.read_text() == text


def test_channels_that_the_file_marks_are_bad(run, make_eeg, tmp_path):
    import mne

    info = mne.create_info(NAMES[:9], 160, "eeg")
    info["bads"] = ["P4"]
    raw = mne.io.RawArray(1e-5 * make_eeg(9, fs=160), info, verbose="error")
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    assert "1 of 9\n  P4  marked in the file" in run(file=tmp_path / "a_raw.fif")


@pytest.mark.slow
def test_stretches_are_saved_beside_the_table_and_shown_again(run, out):
    beside = out.with_name("channels_stretches.tsv")
    printed = run(*A_STRETCH, Qt.Key_Return)
    ((onset, duration, label),) = pd.read_csv(beside, sep="\t").itertuples(index=False)
    line = f"Bad stretches: {onset:.2f}-{onset + duration:.2f} s"
    assert (line in printed, label) == (True, "BAD_review")
    assert line in run(Qt.Key_Return)
    run(Qt.Key_S, Qt.Key_Delete, Qt.Key_Return)
    assert pd.read_csv(beside, sep="\t").empty
    beside.write_text("onset\tduration\ttrial_type\n1\tlong\tBAD_review\n")
    assert "Mend it" in run(status=1)


@pytest.mark.parametrize("out", ["sub-1/eeg/sub-1_task-a_channels.tsv"], indirect=True)
def test_stretches_beside_a_bids_table_are_marks_of_the_recording(run, write, out):
    file = write("sub-1/eeg/sub-1_task-a_eeg.vhdr")
    assert "only from" not in run(*A_STRETCH, Qt.Key_Return, file=file)
    saved = pd.read_csv(out.with_name(f"{out.stem}_stretches.tsv"), sep="\t")
    marks = read_recording(file).events.query("label == 'BAD_review'")
    times = ["onset", "duration"]
    assert marks[times].to_numpy() == pytest.approx(saved[times].to_numpy())
    assert len(marks) == 1
