"""Spikes, ripples, sleep's events and laminar probes in a study."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.null_lfp import THETA, locked_spikes, rest, sleep, theta_field, write_spikes
from finn.io import Recording, read_recording, write_recording
from finn.spectral import find_ripples, find_slow_oscillations, find_spindles
from finn.spikes import phase_locking
from finn.study import load_result, run_study
from finn.study._measure.points import UsedWindows

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::finn.FinnWarning")]
QUICK = {"bad_channels": "marked", "workers": 1, "progress": False}


def table_of(make, n_subjects=4):
    """`make(subject, level)` gives a Recording, or some of its row's cells."""
    rows = []
    for subject, level in np.ndindex(n_subjects, 2):
        made = make(subject, level)
        cells = made if isinstance(made, dict) else {"file": made}
        rows.append(cells | {"subject": subject, "condition": "ab"[level]})
    return pd.DataFrame(rows)


def means(result, measure, by="condition"):
    own = result.values[result.values["measure"] == measure]
    return own.groupby(by, observed=True)["value"].mean()


def test_ppc_is_the_mean_cosine_over_pairs_from_different_whole_epochs(rng):
    times, phases = np.sort(rng.uniform(0, 10, 200)), rng.vonmises(0, 1, (1, 200))
    phases[0, ::7] = np.nan
    whole = np.array([[True], [True], [False], [True]])
    found = UsedWindows(np.array([[1.0], [2], [5], [7]]), 1.5, np.zeros(4), whole).ppc(
        times, phases
    )
    epoch = np.select([(times >= a) & (times < a + 1.5) for a in (7, 2, 1)], [3, 2, 1], 0)
    pairs = (epoch != epoch[:, None]) & (epoch * epoch[:, None] > 0)
    assert found == pytest.approx(np.nanmean(np.cos(phases - phases.T)[pairs]))


def test_a_night_by_stage_has_the_counts_of_the_search(shared_data, tmp_path):
    eeg = 1e-6 * np.loadtxt(shared_data / "sleep-prerau" / "segment_data.csv")
    onsets, stages = pd.read_csv(shared_data / "sleep-prerau" / "segment_stages.csv").to_numpy().T
    labels = [{1: "N3", 2: "N2", 4: "REM"}.get(stage, "other") for stage in stages[:-1]]
    events = pd.DataFrame({"onset": onsets[:-1], "duration": np.diff(onsets), "label": labels})
    events.to_csv(tmp_path / "stages.csv", index=False)
    write_recording(Recording(eeg[None], 100, ["C3"]), tmp_path / "night.vhdr")
    (tmp_path / "t.csv").write_text("file,subject,events_file\nnight.vhdr,1,stages.csv\n")
    result = run_study(
        tmp_path / "t.csv",
        measure="spindle-rate,slow-oscillation-rate",
        event=["N2", "N3"],
        segment=30,
        out=tmp_path / "out",
        **QUICK,
    )
    stage = np.array(labels)[
        onsets.searchsorted(np.arange(len(eeg)) / 100, "right").clip(1, 29) - 1
    ]
    asleep = np.where(np.isin(stage, ["N2", "N3"]), eeg, np.nan)
    for name, find in [("spindle", find_spindles), ("slow-oscillation", find_slow_oscillations)]:
        at = stage[(100 * find(asleep, 100)["peak_time"]).astype(int)]
        found = means(result, f"{name}-rate", "event")
        for each in ("N2", "N3"):
            expected = 6000 * (at == each).sum() / (stage == each).sum()
            assert found[each] == pytest.approx(expected, rel=0.1, abs=0.1)
    assert np.sign(result.effects["estimate"]).tolist() == [-1, 1]
    assert result.epochs["with_gaps"].sum() == 2  # two true movements, and no K-complex
    assert "Lacourse" in result.methods


def test_conditions_share_a_threshold(rng):
    def make(subject, level):
        recording = rest((60, 30)[level], 20, rng)
        return Recording(recording.data * (1, 0.3)[level], 1000, ["CA1"])

    table = table_of(make)
    result = run_study(table, measure="ripple-rate", highpass=None, **QUICK)
    found = means(result, "ripple-rate", "file")
    for pair in np.arange(8).reshape(4, 2):
        fields = [table["file"][row].data for row in pair]
        own = [find_ripples(field, 1000) for field in fields]
        level = np.average([each.attrs["threshold"][0] for each in own], weights=[2, 1])
        counts = [len(find_ripples(field, 1000, threshold=level)) for field in fields]
        assert found.iloc[pair].tolist() == pytest.approx([counts[0], 2 * counts[1]])
        assert counts[1] < len(own[1])


def test_a_rate_counts_only_usable_time(rng):
    def make(subject, level):
        recording = sleep(300, 12, 1, rng)
        for start in range(3000, 27000, 6000) if level else ():
            recording.data[:, start : start + 2300] = np.nan
        return recording

    result = run_study(table_of(make), measure="spindle-rate,slow-oscillation-rate", **QUICK)
    for name in ("spindle-rate", "slow-oscillation-rate"):
        found = means(result, name)
        assert found["b"] == pytest.approx(found["a"], rel=0.05)
        assert found["a"] == pytest.approx(12, rel=0.1)


def test_coupling_follows_the_phase_and_not_the_count(rng, tmp_path):
    table = table_of(lambda subject, level: sleep(400, (12, 4)[level], 1 - level, rng))
    result = run_study(table, measure="spindle-coupling", out=tmp_path, **QUICK)
    found = means(result, "spindle-coupling")
    assert found["a"] > 0.8
    assert abs(found["b"]) < 0.1
    assert result.effects["p"].item() < 0.001


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "ripple-rate"}, "below half of the lowest sampling rate, 100 Hz"),
        ({"measure": "slow-oscillation-rate", "highpass": 1}, "high-pass at 1 Hz"),
        ({"measure": "spindle-coupling", "highpass": 0.5}, "--slow-band"),
        ({"measure": "spindle-rate", "lowpass": 13}, "low-pass at 13 Hz"),
        ({"measure": "spindle-rate", "spindle_band": (25, 35)}, "at or below 30"),
        ({"measure": "firing-rate"}, "column spikes_file, which names none for recording-1"),
        ({"measure": "power", "bands": "alpha", "reference": "csd"}, "column 'depth'"),
    ],
)
def test_what_cannot_be_measured_is_refused(rng, options, message):
    with pytest.raises(ValueError, match=message):
        run_study(table_of(lambda *_: sleep(40, 6, 1, rng)), **options, **QUICK)


@pytest.fixture
def animals(rng, tmp_path):
    """In b, units fire twice as fast, in bursts, and lock. The first unit has three spikes."""

    def make(subject, level):
        recording, phase = theta_field(120, rng)
        recording.data[1, 2500:2600] = np.nan
        trains = {"quiet": np.array([5.0, 15, 35])} | {
            f"u{unit}": locked_spikes(phase, 100, 10 + 10 * level, 0.8 * level, rng, 1 + 2 * level)
            for unit in range(2 + subject)
        }
        path = write_spikes(trains, tmp_path / f"{subject}_{level}.csv")
        return {"file": recording, "spikes_file": path}

    return table_of(make)


def test_each_unit_is_an_observation_within_its_subject(animals, tmp_path):
    out = tmp_path / "out"
    result = run_study(animals, measure="spike-ppc,firing-rate", band=THETA, out=out, **QUICK)
    locking = means(result, "spike-ppc", ["channel", "condition"])["CA1"]  # whose phase they follow
    assert locking.tolist() == pytest.approx([0, 0.16], abs=0.02)
    rates = result.values.query("measure == 'firing-rate' and spike_unit != 'quiet'")
    assert rates.groupby("condition")["value"].mean().tolist() == pytest.approx([10, 20], rel=0.05)
    assert len(rates) == 2 * (2 + 3 + 4 + 5)
    assert (rates["n_epochs"] == 12).all()
    assert result.effects["channel"].tolist() == ["CA1", "CA3", "all units"]
    assert (result.effects["df"] < 3.01).all()
    assert (result.effects["p"] < 0.01).all()
    assert (result.epochs["used"] == 12).all()
    assert load_result(out).values["spike_unit"].tolist() == result.values["spike_unit"].tolist()

    first, spikes = animals["file"][1], pd.read_csv(animals["spikes_file"][1])
    train = {0: spikes.query("unit == 'u0'")["time"]}
    expected = phase_locking(train, first.data, 100, THETA, segment=10)["ppc"][0]
    own = result.values.query("file == 'recording-2' and spike_unit == 'u0' and channel == 'CA1'")
    assert own["value"].item() == pytest.approx(expected, abs=0.002)


def test_units_by_region_around_events_and_against_a_baseline(rng, tmp_path):
    onsets = np.arange(3.0, 57, 3)
    events = pd.DataFrame({"onset": onsets, "duration": 0.0, "label": ["x", "y"] * 9})

    def make(subject, level):
        data = theta_field(60, rng)[0].data
        steady, extra = np.arange(0.05, 60, 0.1), onsets[1::2, None] + [0.11, 0.22, 0.33]
        trains = {1: steady, 2: np.r_[steady, extra.ravel()]}
        return {
            "file": Recording(data, 100, ["CA1", "CA3"], events=events),
            "spikes_file": write_spikes(trains, tmp_path / f"{subject}_{level}.csv"),
        }

    result = run_study(
        table_of(make),
        measure="firing-rate,spike-ppc",
        band=THETA,
        event=["x", "y"],
        epoch=(0, 1),
        baseline=(-1, 0),
        region={"hippocampus": "CA1,CA3"},
        **QUICK,
    )
    found = means(result, "firing-rate", ["event", "spike_unit"])
    assert found.tolist() == pytest.approx([0, 0, 0, 3])
    assert set(result.effects["channel"]) == {"all units", "hippocampus"}


def test_a_difference_of_channels_leaves_the_firing_rate_alone(animals):
    options = {"band": THETA, "difference": "d=CA1:CA3", **QUICK}
    result = run_study(animals, measure="spike-ppc,firing-rate", **options)
    assert result.effects["channel"].tolist() == ["CA1", "CA3", "d", "all units"]


def test_spikes_in_milliseconds_and_a_lone_animal_are_refused(animals):
    with pytest.raises(ValueError, match="one subject needs each condition in 3"):
        run_study(animals[:2], measure="firing-rate", **QUICK)
    write_spikes({1: np.linspace(0.5, 119_000.5, 300)}, animals["spikes_file"][2])
    with pytest.raises(ValueError, match=r"1_0.csv, the spikes of recording-3.*milliseconds"):
        run_study(animals, measure="firing-rate", **QUICK)


def probes(folder, rng, depths, **columns):
    """The field is a parabola over depth, so that its density is -2 µV/mm² times a sine."""
    names = [f"L{number}" for number in range(len(depths))]
    pd.DataFrame({"name": names, "type": "lfp", "depth": depths, **columns}).to_csv(
        folder / "channels.csv", index=False
    )
    size = (pd.to_numeric(pd.Series(depths), errors="coerce").fillna(0).to_numpy() / 1000) ** 2

    def make(subject, level):
        sine = np.sin(2 * np.pi * 10 * np.arange(4000) / 100)
        data = 1e-6 * (1000 * size[:, None] * sine + 20 * rng.standard_normal(4000))
        write_recording(Recording(data, 100, names), path := folder / f"{subject}_{level}.vhdr")
        return {"file": path, "channels_file": folder / "channels.csv"}

    return table_of(make)


def test_csd_takes_the_contacts_by_depth_and_drops_what_they_share(tmp_path, rng):
    depths, status = [300, 0, 100, 200, 400, 500, 600, 800], ["good"] * 6 + ["bad", "good"]
    table, out = probes(tmp_path, rng, depths, status=status), tmp_path / "out"
    options = {"measure": "power", "band": (8, 12), "out": out, "save_cleaned": True}
    result = run_study(table, reference="csd", **options, **QUICK)
    found = means(result, "power", "channel").dropna()
    assert sorted(found.index) == ["L0", "L2", "L3", "L4"]
    assert found.tolist() == pytest.approx([10 * np.log10(2000**2 / 2)] * 4, abs=0.05)
    assert "1 (µV/mm²)²" in result.methods
    assert "Nicholson" in result.methods
    saved = read_recording(next(out.glob("cleaned/**/*.fif")))
    assert np.std(saved.data[0]) == pytest.approx(2000 / np.sqrt(2), rel=0.01)


@pytest.mark.parametrize(
    ("depths", "message"),
    [
        ([0, 0.1, 0.2, 0.3], "must be in µm, but the contacts are 0.1 apart"),
        ([0, 100, 100, 200], "L1 and L2 have one depth"),
        ([0, 100, 250, 500], "no three evenly spaced"),
        ([0, 100, 200, "deep"], "must be a number of µm, got 'deep'"),
    ],
)
def test_depths_that_give_no_density_are_refused(tmp_path, rng, depths, message):
    with pytest.raises(ValueError, match=message):
        run_study(probes(tmp_path, rng, depths), measure="power", bands="alpha", reference="csd")
