import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from finn.cli import main
from finn.core import memory
from finn.core.files import held_folder
from finn.io import Recording, load, write_recording
from finn.study import _output, _run, run_study
from finn.study._inputs.table import load_table
from finn.study._result import values as value_tables

FILES = {"effects.csv", "values.csv", "epochs.csv", "settings.json", "topoplot.png", "report.html"}
FILES |= {"subjects.csv", "reliability.csv"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.links, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8").partition("<script ")[0])

    def handle_starttag(self, tag, attributes):
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


def command(table, out, *options):
    return main(
        [
            "study",
            str(table),
            *(() if "--band" in options else ("--band", "8", "30")),
            *(() if "--measure" in options else ("--measure", "power")),
            "--out",
            str(out),
            *options,
        ]
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.slow
def test_the_files_hold_the_settings_really_used(make_study, tmp_path):
    out = tmp_path / "new" / "out"
    options = "--highpass none --notch 60 --reference average --segment 5 --bad-band 40 45"
    options += " --bad-threshold 4 --outlier-threshold none --correction fdr"
    assert command(make_study(), out, *options.split()) == 0
    assert set(contents(out)) == FILES
    effects = pd.read_csv(out / "effects.csv")
    assert " ".join(effects.columns) == (
        "channel effect estimate se df p p_corrected n measure band partner freq time lower upper "
        "unit cluster reason time_window t n_subjects d"
    )
    assert effects[["partner", "freq", "time"]].isna().all(axis=None)
    assert effects[["measure", "band"]].drop_duplicates().to_numpy().tolist() == [
        ["power", "8-30 Hz"]
    ]
    assert (effects["n"] == 6 * 2 * 8).all()
    assert len(pd.read_csv(out / "values.csv")) == effects["n"].sum()
    assert imread(out / "topoplot.png").std() > 0.05
    settings = json.loads((out / "settings.json").read_text(encoding="utf-8"))
    expected = {"highpass": None, "notch": 60, "bad_bands": [[40, 45]], "baseline": "off"}
    assert expected.items() <= settings.items()
    page = Page(out / "report.html")
    assert all(link.startswith(("data:", "#", "https://doi.org/")) for link in page.links)
    for phrase in (
        "notch filtered at 60 Hz",
        "re-referenced to the average",
        "segments of 5 s",
        "40–45 Hz lay more than 4 robust",
        "Outliers were not removed",
        "Benjamini-Hochberg",
        "Not mapped, as they have no position: EMG",
    ):
        assert phrase in page.text
    assert "high-pass" not in page.text


@pytest.mark.slow
def test_the_commands_defaults_are_the_functions(make_study, tmp_path):
    table = make_study()
    command(table, tmp_path / "command")
    run_study(table, band=(8, 30), measure="power", out=tmp_path / "function", workers=1)
    assert contents(tmp_path / "command") == contents(tmp_path / "function")


@pytest.mark.slow
def test_tables_as_people_save_them_give_the_clean_result(make_study, tmp_path):
    table = make_study()
    clean = run_study(table, band=(8, 30), measure="power")
    rows = pd.read_csv(table, dtype=str).rename(columns=lambda name: f" {name.upper()}")
    rows[" FILE"] = rows[" FILE"].str.replace("raw/", "Raw\\")
    rows.to_excel(tmp_path / "study.xlsx", index=False, startrow=2, startcol=1)
    table.write_text("Our study\n\n" + rows.to_csv(index=False, sep=";"), encoding="utf-16")
    for variant in (table, tmp_path / "study.xlsx"):
        result = run_study(variant, band=(8, 30), measure="power")
        pd.testing.assert_frame_equal(result.effects, clean.effects)
        assert list(result.values["subject"].unique())[:2] == ["000", "001"]


def test_columns_take_the_formulas_spelling(make_study, edit_table):
    table = edit_table(make_study(seconds=1), lambda rows: rows.assign(**{"AGE ": 1, "Sex": "f"}))
    rows = load_table(table, None, {}, "value ~ age + (1 | subject)").rows
    assert list(rows.columns) == ["file", "subject", "condition", "age", "Sex"]


def test_an_epoched_file_among_continuous_ones_is_refused(make_study, tmp_path):
    table = make_study(seconds=1)
    epochs = Recording(np.zeros((4, 1, 99)), 160, ["Cz"])
    write_recording(epochs, tmp_path / "raw" / "s1_0.vhdr", overwrite=True)
    with pytest.raises(ValueError, match=r"different kinds.*epochs: raw/s1_0\.vhdr"):
        run_study(table, band=(8, 30), measure="power")


@pytest.mark.slow
def test_users_text_stays_text(make_study, edit_table, tmp_path):
    def rename(subject, condition, signals):
        signals["=1+1"] = signals.pop("EMG")

    odd = r"<script>$\oops$ {{ 7*7 }}</script>"
    table = make_study(rename, conditions=("-1", odd))
    edit_table(table, lambda rows: rows.assign(**{"@note": "+A1"}))
    assert command(table, tmp_path / "out") == 0
    page = Page(tmp_path / "out" / "report.html")
    assert (tmp_path / "out" / "report.html").read_text("utf-8").count("<script>$") == 0
    assert odd in page.text
    values = pd.read_csv(tmp_path / "out" / "values.csv", dtype=str)
    assert "'=1+1" in set(values["channel"])
    assert values.loc[0, ["subject", "condition", "'@note"]].tolist() == ["000", "-1", "'+A1"]


@pytest.mark.slow
def test_a_study_without_positions_is_modelled_but_not_mapped(make_study, tmp_path):
    def as_depth_electrodes(subject, condition, signals):
        return {f"LFP{index}": signals[name] for index, name in enumerate(list(signals)[:9])}

    assert command(make_study(as_depth_electrodes), tmp_path / "out") == 0
    assert set(contents(tmp_path / "out")) == FILES
    effects = pd.read_csv(tmp_path / "out" / "effects.csv")
    assert effects.query("p_corrected < 0.05")["channel"].tolist() == ["LFP7"]


def set_cell(column, value):
    def change(rows):
        rows.loc[11, column] = value
        return rows

    return change


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (set_cell("file", "raw/s5_9.vhdr"), "", "s5_9.vhdr does not exist"),
        (set_cell("file", "study.csv"), "", "Cannot read"),
        (set_cell("file", "raw\\s0_0.vhdr"), "", "twice"),
        (set_cell("file", "RAW/../raw/S0_0.vhdr"), "", "twice, the first time as raw/s0_0.vhdr"),
        (set_cell("file", "C:\\raw\\s5_1.vhdr"), "", "on a Windows drive"),
        (set_cell("condition", "o n"), "", "both 'on' and 'o n'"),
        (set_cell("condition", "On"), "", "both 'on' and 'On'"),
        (set_cell("condition", "onn"), "", "'onn' has only one subject"),
        (set_cell("subject", ""), "", "Entry 12 of the table"),
        (lambda rows: rows[:2], "--segment 20", "one subject needs each condition in 3"),
        (lambda rows: rows[::2], "", "only one condition, 'off'"),
        (lambda rows: rows[:0], "", "lists no files"),
        (lambda rows: rows.drop(columns="subject"), "", "lacks the column 'subject'"),
        (lambda rows: rows.assign(value=1), "", "Rename the table's column 'value'"),
        (set_cell("subject", "5"), "", "'005' (entry 11) and '5' (entry 12)"),
        (None, "--measure powre", "Did you mean 'power'"),
        (None, "--bands mu", "a definition such as mu=8-12"),
        (None, "--measure itc", "itc needs --event"),
        (None, "--epoch 0 1", "--epoch needs --event"),
        (None, "--baseline -1 0", "--baseline needs --epoch"),
        (None, "--event a=T0", "The files have no events at all"),
        (None, "--measure pac", "pac needs --phase-band"),
        (None, "--measure mic", "measured between regions"),
        (None, "--measure mic --region a=Fz,F3 --region b=F3,Cz", "two have F3"),
        (None, "--measure pac --phase-band 2 4 --segment 1", "5 cycles of --phase-band"),
        (
            None,
            "--measure cacoh --reference average --region a=Fz,F3,F4,C3 --region b=Cz,C4,P3,Pz,P4",
            "hold every channel of the average",
        ),
        (None, "--region a=Fz,Czz", "Did you mean 'Cz'"),
        (None, "--measure msc --pairs Fz:Fz", "one channel with itself"),
        (None, "--measure msc --pairs Fz-Cz", "written as C3:C4"),
        (None, "--measure msc --pairs all --seed-channel Cz", "only one of them"),
        (
            None,
            "--reference averag",
            "one of recorded, average, laplacian, bipolar, csd, or channels",
        ),
        (None, "--drop Czz", "Did you mean 'Cz'"),
        (None, "--where condition=sham", "The values of condition are off, on"),
        (None, "--condition grup", "The columns are file, subject, condition"),
        (None, "--unit other.edf=uV", "which is not in the study"),
        (None, "--highpass 40 --lowpass 35", "must lie above the high-pass"),
        (None, "--correction max --permutations 1000000000", "1,000,000"),
        (None, "--correction cluster --region a=Fz --region b=Cz", "use the correction max"),
        (None, "--lowpass 20", "8-30 Hz reaches beyond --lowpass 20"),
        (None, "--highpass 10", "8-30 Hz reaches beyond --highpass 10"),
        (None, "--segment 0.1", "smoothed over 30 Hz, which is wider than the band"),
        (None, "--band 0.0001 0.0002 --measure burst-rate", "less than one of its cycles"),
        (None, "--trigger-mask high", "such as 255 or 0xFF"),
        (None, "--include EMGG", "Did you mean 'EMG'"),
        (None, "--measure pac --phase-band 8 12 --band 50 60", "20 Hz"),
        (
            lambda rows: rows.assign(age=[60 + n // 2 for n in range(12)]),
            "--formula value~condition*log(age)+(1|subject)",
            "where log(age) is 0, far from every subject. Centre it",
        ),
        (None, "--measure dac --seed-channel Czz", "Did you mean 'Cz'"),
        (None, "--measure psi", "needs a seed channel"),
        (None, "--band 60 90", "above the Nyquist frequency of 80 Hz"),
        (None, "--band 30 8", "low <= high"),
        (None, "--band 8 8.5 --measure dac --seed-channel Cz", "window of 4 s"),
        (None, "--bad-band 100 120", "Nyquist"),
        (None, "--notch 100", "notch must be below the Nyquist"),
        (None, "--segment 100", "less than one segment"),
        (None, "--segment 1 --measure msc", "fewer than two windows"),
        (None, "--formula value~age+(1|subject)", "no column 'age'"),
        (None, "--formula y~condition+(1|subject)", "response must be 'value'"),
        (None, "--formula value~1+(1|subject)", "no effect to map"),
        (set_cell("age", "31"), "--formula value~age+(1|subject)", "'age', but it is empty"),
        (
            lambda rows: rows.assign(age=[*map(str, range(20, 31)), "3l"]),
            "--formula value~age+(1|subject)",
            "looks numeric",
        ),
    ],
)
def test_one_clear_message_before_any_work(
    plain_study, edit_table, tmp_path, capsys, monkeypatch, change, options, message
):
    table, out = plain_study.with_name(f"{tmp_path.name}.csv"), tmp_path / "out"
    edit_table(shutil.copy(plain_study, table), change or (lambda rows: rows))
    out.mkdir()
    (out / "effects.csv").write_text("earlier")
    monkeypatch.setattr(_run, "_analyse", lambda *_: pytest.fail("the work was started"))
    assert command(table, out, *options.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("finn: error: ")
    assert message in line
    assert contents(out) == {"effects.csv": b"earlier"}


@pytest.mark.slow
def test_a_late_failure_keeps_the_earlier_result(make_study, tmp_path, monkeypatch):
    table, out = make_study(), tmp_path / "out"
    command(table, out)
    (out / "notes.txt").write_text("mine")
    earlier = contents(out)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(_output, "write_report", interrupt)
        assert command(table, out, "--segment", "5") == 130
    assert contents(out) == earlier
    assert command(table, out, "--segment", "5") == 0
    assert [name for name in earlier if contents(out)[name] == earlier[name]] == ["notes.txt"]


def test_results_never_replace_the_table_or_a_file(make_study, tmp_path):
    table = make_study().rename(tmp_path / "values.csv")
    for out, message in [(tmp_path, "would replace the table"), (table, "is a file")]:
        with pytest.raises(ValueError, match=message):
            run_study(table, band=(8, 30), measure="power", out=out)


@pytest.mark.slow
def test_nothing_of_an_earlier_run_is_left_beside_the_new_tables(make_study, tmp_path):
    table, out = make_study(), tmp_path / "out"
    command(table, out)
    (out / ".finn-partial-killed").mkdir()
    assert command(table, out, "--no-report") == 0
    left = {path.name for path in out.iterdir()}
    assert left == FILES - {"topoplot.png", "report.html"} | {"result.store", ".finn-finished"}


def test_a_second_run_in_one_folder_is_refused(plain_study, tmp_path):
    with held_folder(tmp_path), pytest.raises(ValueError, match=r"(?i)another run|in use"):
        run_study(plain_study, band=(8, 30), measure="power", out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_table_keeps_columns_that_are_named_like_the_labels(make_study, edit_table):
    table = edit_table(make_study(), lambda rows: rows.assign(time="pre", band="x"))
    values = run_study(table, band=(8, 30), measure="power").values
    assert values.loc[0, ["time", "band", "finn_band"]].tolist() == ["pre", "x", "8-30 Hz"]


@pytest.mark.slow
def test_values_too_many_for_a_spreadsheet_go_into_a_store(plain_study, tmp_path, monkeypatch):
    monkeypatch.setattr(value_tables, "SPREADSHEET_ROWS", 1000)
    options = {"band": (8, 30), "measure": "spectrum,power", "report": False}
    result = run_study(plain_study, out=tmp_path, **options)
    assert set(pd.read_csv(tmp_path / "values.csv")["measure"]) == {"power"}
    stored = load(tmp_path / "values.store")["spectrum"]
    assert stored["values"].shape == (len(stored["rows"]), 10, len(stored["freq"]), 1)
    np.testing.assert_array_equal(stored["values"], result.arrays["spectrum"]["values"])
    assert len(pd.read_csv(tmp_path / "effects.csv")) == 10 + 10 * len(stored["freq"])


def test_a_request_that_cannot_fit_is_refused_with_its_size(plain_study, monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 10**6)
    monkeypatch.setattr(_run, "_BYTES_PER_TEST", 10**4)
    monkeypatch.setattr(memory, "_available", lambda: 10**5)
    with pytest.raises(ValueError, match=r"needs .* MiB.*wpli has 240 rows of 180 cells.*--region"):
        run_study(
            plain_study,
            bands="delta,theta,alpha,beta,gamma",
            measure="wpli",
            pairs="all",
            segment=2,
        )
