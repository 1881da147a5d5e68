"""Studies whose files differ from each other in ways that must not matter."""

import json

import numpy as np
import pandas as pd
import pytest

from finn import FinnWarning
from finn.io import Recording, write_recording
from finn.study import Measure, run_study

pytestmark = pytest.mark.slow

NAMES = ["Fz", "C3", "Cz", "C4", "Pz", "Oz"]
ALPHA = {"band": (8, 13), "measure": "power"}
ONSETS = np.arange(3.0, 37, 2)


def noise(seed, rows=6, fs=100, seconds=40):
    return 1e-5 * np.random.default_rng(seed).standard_normal((rows, seconds * fs))


def recording(seed, labels=("a", "b"), onsets=ONSETS, duration=0.0):
    events = {"onset": onsets, "duration": duration, "label": np.resize(labels, len(onsets))}
    return Recording(noise(seed), 100, NAMES, events=events)


@pytest.fixture
def table_of(tmp_path):
    def write(recordings, suffix=".vhdr", **columns):
        files = [str(tmp_path / f"{index}{suffix}") for index in range(len(recordings))]
        for each, file in zip(recordings, files, strict=True):
            if suffix.endswith(".fif"):
                each.to_mne().save(file, verbose="error")
            else:
                write_recording(each, file)
        return pd.DataFrame({"file": files, "subject": range(len(files))} | columns)

    return write


def paired(n_subjects, levels=("off", "on"), column="condition"):
    return {"subject": np.repeat(range(n_subjects), len(levels)), column: [*levels] * n_subjects}


def test_each_file_may_spell_an_event_in_its_own_way(table_of):
    spellings = [("S1", "S2"), ("Stimulus/S  1", "Stimulus/S  2"), ("s 1", "s 2")] * 2
    table = table_of([recording(seed, labels) for seed, labels in enumerate(spellings)])
    result = run_study(table, **ALPHA, event={"a": "S1", "b": "S2"}, epoch=(0, 1))
    assert result.epochs["used"].tolist() == [9, 8] * 6


def test_another_event_does_not_stand_in_where_the_wanted_one_is_absent(table_of):
    labels = [("go", "Response/go", "b")] * 5 + [("Response/go", "b")]
    table = table_of([recording(seed, own) for seed, own in enumerate(labels)])
    with pytest.warns(FinnWarning, match=r"no event of 'go' in .*5\.vhdr"):
        result = run_study(table, **ALPHA, event={"go": "go", "b": "b"}, epoch=(0, 1))
    assert result.epochs.query("condition == 'go'")["used"].sum() == 5 * 6


@pytest.mark.parametrize(
    ("onsets", "options", "how"),
    [([3, 3, 20, 25], {"epoch": (0, 1)}, "coincide"), ([3, 8], {"segment": 2}, "overlap")],
)
def test_events_that_share_their_data_warn(table_of, onsets, options, how):
    table = table_of([recording(seed, onsets=onsets, duration=10.0) for seed in range(5)], ".edf")
    with pytest.warns(FinnWarning, match=f"The events 'a'.* 'b' {how}"):
        run_study(table, **ALPHA, event={"a": "a", "b": "b"}, **options)


def test_a_task_without_the_events_is_named(table_of):
    labels = [("a", "b"), ("start",)] * 5
    table = table_of([recording(*each) for each in enumerate(labels)], **paired(5, ("go", "rest")))
    with pytest.raises(ValueError, match=r"condition 'rest' holds any.*--where condition=go"):
        run_study(table, **ALPHA, event={"a": "a", "b": "b"}, epoch=(0, 1))


def test_a_group_is_tested_beside_the_change_from_the_baseline(table_of):
    table = table_of([recording(seed) for seed in range(6)], group=["x", "y"] * 3)
    result = run_study(table, **ALPHA, event={"a": "a"}, epoch=(0, 1), baseline=(-1, 0))
    assert list(result.effect_titles.values()) == ["change from the baseline", "group: y − x"]


def test_a_time_course_is_whole_when_its_baseline_is_nearly_as_long(table_of):
    table = table_of([recording(seed) for seed in range(5)])
    result = run_study(table, measure="erp", event={"a": "a"}, epoch=(0, 1.01), baseline=(-1, 0))
    assert result.effects["time"].max() == 1
    assert result.effects["estimate"].notna().all()


@pytest.mark.parametrize(("where", "title"), [(None, "10 − 5"), ("dose=10,5", "5 − 10")])
def test_a_numeric_second_factor_takes_its_order_from_where(table_of, where, title):
    columns = {"subject": np.repeat(range(5), 4), "condition": [*"aabb"] * 5, "dose": [10, 5] * 10}
    table = table_of([Recording(noise(i, seconds=20), 100, NAMES) for i in range(20)], **columns)
    assert f"dose: {title}" in run_study(table, **ALPHA, where=where).effect_titles.values()


def test_the_first_file_does_not_decide_a_channels_type(table_of):
    names, types = [*NAMES, "X"], [["eeg"] * 7] + [["eeg"] * 6 + ["emg"]] * 9
    recordings = [Recording(noise(i, 7), 100, names, types=own) for i, own in enumerate(types)]
    table = table_of(recordings, "_raw.fif", **paired(5))
    with pytest.warns(FinnWarning, match="the commonest was taken: X as emg"):
        averaged = run_study(table, **ALPHA, reference="average").values
    with pytest.warns(FinnWarning, match="X as emg"):
        recorded = run_study(table, **ALPHA).values
    is_same = np.isclose(averaged["value"], recorded["value"])
    assert is_same[averaged["channel"] == "X"].all()
    assert not is_same[averaged["channel"] == "Cz"].any()


def test_a_grid_is_averaged_although_two_scalp_electrodes_were_recorded_with_it(table_of):
    names, types = [f"G{i}" for i in range(1, 9)] + ["Cz", "Fz"], ["ecog"] * 8 + ["eeg"] * 2
    recordings = [
        Recording(noise(i, 10) + 3 * noise(99 + i, 1), 100, names, types=types) for i in range(10)
    ]
    table = table_of(recordings, "_raw.fif", **paired(5))
    values = run_study(table, **ALPHA, reference="average").values
    expected = 10 * np.log10(100 * 7 / 8 * 5 / 50)  # 10 µV over 50 Hz, in 5 Hz
    assert values.query("channel == 'G1'")["value"].mean() == pytest.approx(expected, abs=0.4)


class Level(Measure):
    """Each channel has its own constant value."""

    name, needs_band = "level", False

    def compute(self, epochs):
        return np.where(np.isnan(epochs.data).any(axis=-1), np.nan, np.arange(6.0) ** 2)


def test_a_gap_in_one_channel_does_not_move_its_region(table_of):
    recordings = [Recording(noise(seed, seconds=60), 100, NAMES) for seed in range(10)]
    recordings[1].data[1, 1500:1510] = np.nan
    table = table_of(recordings, **paired(5))
    with pytest.warns(FinnWarning, match="Nothing of level could be tested"):
        result = run_study(table, measure=Level(), region={"middle": "C3,Cz,C4"}, highpass=None)
    np.testing.assert_allclose(result.values["value"], (1 + 4 + 9) / 3)


def test_a_band_may_be_an_array(table_of, tmp_path):
    table = table_of([recording(seed) for seed in range(10)], **paired(5))
    run_study(table, band=np.array([8, 13]), measure="power", out=tmp_path / "out", report=False)
    assert json.loads((tmp_path / "out/settings.json").read_text())["band"] == [8, 13]
