"""With default settings, what differs between the files but not in the brain gives no effect."""

import re

import numpy as np
import pandas as pd
import pytest

from finn import FinnWarning
from finn.core.errors import collect_warnings
from finn.filters import lowpass
from finn.io import Recording, read_recording, write_recording
from finn.study import run_study

pytestmark = pytest.mark.slow

ALPHA = {"band": (8, 13), "measure": "power"}
DELTA = {"band": (1, 4), "measure": "power"}
EVENTS = {"event": ["a", "b"], "epoch": (0, 1)}
CERTAIN = 0.002


def by_channel(result, column="estimate"):
    return result.effects.set_index("channel")[column]


def assert_nothing(result, within, n_untested=0):
    """Among so many tests some p is under 0.05 by chance, but a fault's is far smaller."""
    assert result.effects["p"].isna().sum() == n_untested
    assert result.effects["estimate"].abs().max() < within
    assert result.effects["p_corrected"].min() > CERTAIN


def test_a_clean_study_is_left_as_it_is_and_gives_no_warning(lab):
    table = lab.study(lambda *_: lab.eeg(15))
    options = {"bands": "delta,alpha,high=40-70", "measure": "power,wpli"}
    found = run_study(table, **options)
    untouched = run_study(table, **options, eyes="keep", notch=None, bad_stretches=False)
    pd.testing.assert_frame_equal(found.effects, untouched.effects)
    assert found.warnings == untouched.warnings == ()
    assert not re.search("notch|Movements|component|restored|padding", found.methods)


# Blinks


def test_blinks_that_are_commoner_in_one_condition_are_removed(lab):
    def make(subject, is_task):
        times = np.arange(1, 38, 2.5 if is_task else 9)
        return lab.eeg(15) + lab.blinks(times + lab.rng.uniform(0, 1, len(times)))

    result = run_study(lab.study(make, 7), **DELTA)
    assert_nothing(result, 1)
    assert result.settings["eyes"] == result.settings["chosen_by_finn"]["eyes"] == "ica"
    assert re.search(r"extended infomax, 1\d components", result.methods)


@pytest.mark.parametrize(
    ("n_with_eog", "words"), [(5, "the EOG and the frontal"), (3, "the EOG, where there was one,")]
)
def test_blinks_are_removed_with_the_help_of_an_eog(lab, n_with_eog, words):
    def make(subject, is_task):
        blinks = lab.blinks(np.arange(1, 38, 2.5 if is_task else 9))
        data, count = lab.eeg(16) + blinks[[*range(15), 0]], 15 + (subject < n_with_eog)
        return data[:count], {"names": [*lab.cap, "VEOG"][:count]}

    with collect_warnings():  # of the files that lack the EOG
        result = run_study(lab.study(make, 5), **DELTA)
    assert by_channel(result, "estimate")[["Fp1", "Fp2"]].abs().max() < 1
    assert words in result.methods


def test_a_long_dropout_is_not_taken_for_another_unit(lab):
    def make(subject, level):
        data = lab.eeg(seconds=80)
        data[:, 12 * lab.fs : 78 * lab.fs] *= (subject, level) != (0, 0)
        return data

    with collect_warnings() as said:
        result = run_study(lab.study(make, 4), **ALPHA)
    assert not any("amplitudes" in message for message in said)
    assert result.epochs["used"].tolist() == [1] + [8] * 7


def test_blinks_that_change_nothing_stay_and_cost_no_true_effect(lab):
    def make(subject, is_task):
        data = lab.eeg(15) + lab.blinks(np.arange(1, 38, 3) + lab.rng.uniform(0, 1, 13))
        data[3] += 20 * is_task * lab.noise(1, band=(1, 4))[0]
        return data

    result = run_study(lab.study(make), **DELTA)
    assert result.settings["eyes"] == "keep"
    assert by_channel(result, "p_corrected")["F3"] < CERTAIN


def test_blinks_that_follow_one_event_are_removed_though_they_are_no_commoner(lab):
    def make(*_):
        events = lab.trials()
        delays = np.where(events["label"] == "b", 0.6, lab.rng.uniform(0, 1, 24))
        return lab.eeg(15, 78) + lab.blinks(events["onset"] + delays, 78), {"events": events}

    result = run_study(lab.study(make, 8, ()), **EVENTS, measure="erp", lowpass=10)
    assert result.settings["eyes"] == "ica"
    assert result.effects["estimate"].abs().max() < 8  # it would be over 100 µV


@pytest.mark.filterwarnings("ignore:.*rests on unreliable values")
def test_blinks_that_grow_with_a_covariate_are_removed(lab):
    def make(subject, _):
        return lab.eeg(15) + lab.blinks(np.linspace(2, 38, 2 + 2 * subject))

    table = lab.study(make, 8, (), age=lambda subject: 30 + 5 * subject)
    result = run_study(table, **DELTA, formula="value ~ age + (1 | subject)")
    assert result.settings["eyes"] == "ica"
    assert result.effects["estimate"].abs().max() < 0.06  # it would be 0.2 dB a year


def test_where_ica_cannot_work_the_channels_that_blinks_reach_are_untested(lab):
    rows = [0, 1, 8, 11, 13, 14]

    def make(subject, is_task):
        data = lab.eeg(15) + is_task * lab.blinks(np.arange(1, 38, 2.5))
        return data[rows], {"names": [lab.cap[row] for row in rows]}

    result = run_study(lab.study(make), bands="delta,beta", measure="power")
    delta, beta = (
        own.set_index("channel") for _, own in result.effects.groupby("band", sort=False)
    )
    assert delta["reason"][["Fp1", "Fp2"]].str.contains("blinks that differ").all()
    assert delta["p"][["Pz", "O1", "O2"]].notna().all()
    assert beta["p"].notna().all()
    assert result.effects["p_corrected"].min() > CERTAIN


def test_a_frontal_rhythm_is_not_taken_for_blinks(lab):
    def make(*_):
        data, events = lab.eeg(15, 78), lab.trials()
        for onset in events["onset"][1::2]:
            lab.add(data[:7], onset + 0.2, 70 * np.hanning(120) * lab.sine(6, 1)[:120])
        return data, {"events": events}

    result = run_study(lab.study(make, 6, ()), **EVENTS, bands="theta", measure="power")
    assert result.settings["eyes"] == "keep"
    assert (by_channel(result, "p_corrected")[lab.cap[:7]] < CERTAIN).all()


# Movements and hum


@pytest.mark.filterwarnings("ignore:.*the share of segments lost")
@pytest.mark.parametrize(("rows", "size"), [(slice(None), 150), (slice(2, 3), 500)])
def test_movements_and_pops_in_one_condition_become_gaps(lab, rows, size):
    def make(subject, is_task):
        data = lab.eeg(8, 80)
        for segment in lab.rng.choice(8, 3, replace=False) if is_task else ():
            jolt = size * lab.noise(8, 1, (2, 9)) * np.hanning(lab.fs)
            lab.add(data[rows], 10 * segment + lab.rng.uniform(2, 7), jolt[rows])
        return data

    result = run_study(lab.study(make), bands="theta", measure="power")
    assert_nothing(result, 0.6)
    assert "so in all recordings they were treated as gaps (18 stretches)" in result.methods
    n_lost = (result.values["excluded"] == "gap").sum()
    assert n_lost == 18 * len(range(8)[rows])


def test_what_an_event_evokes_is_no_movement_however_large(lab):
    def make(*_):
        data, events = lab.eeg(8, 78), lab.trials()
        for onset in events["onset"][1::2]:
            lab.add(data, onset + 0.2, 400 * np.hanning(80))
        return data, {"events": events}

    result = run_study(lab.study(make, 6, ()), **EVENTS, measure="erp", lowpass=10)
    assert result.epoch_table["used"].all()
    assert result.effects["estimate"].max() == pytest.approx(400, rel=0.05)


@pytest.mark.parametrize(("mains", "measure", "within"), [(60, "power", 0.3), (50, "msc", 0.02)])
def test_hum_that_differs_is_notched_up_to_the_ends_of_the_files(lab, mains, measure, within):
    table = lab.study(lambda _, is_task: lab.eeg() + (3 + 25 * is_task) * lab.sine(mains + 0.03))
    result = run_study(table, band=(40, 70), measure=measure)
    assert_nothing(result, within)
    assert result.settings["notch"] == mains
    assert run_study(table, band=(8, 30), measure=measure).settings["notch"] is None
    with pytest.warns(FinnWarning, match="hum differs"):
        assert run_study(table, band=(40, 70), measure=measure, notch="none").settings["notch"]


def test_hum_beside_a_band_that_a_filter_takes_gives_no_coupling(lab):
    def make(_, is_task):
        rhythm = lab.sine(6)
        fast = 3 * lab.noise(8, band=(60, 90)) * (1 + 0.8 * rhythm)
        return lab.eeg() + 15 * rhythm + fast + 60 * is_task * lab.sine(50)

    options = {"measure": "pac", "phase_band": (4, 8), "band": (56, 90), "bad_channels": "marked"}
    table = lab.study(make)
    assert_nothing(run_study(table, **options), 0.002)
    with pytest.warns(FinnWarning, match="hum differs"):
        assert run_study(table, **options, notch=None).effects["p"].max() < CERTAIN


def test_hum_that_is_alike_in_all_does_not_shrink_an_effect_in_its_band(lab):
    def make(_, is_task):
        return (1 + is_task) * lab.eeg() + 30 * lab.sine(50)

    result = run_study(lab.study(make), band=(40, 70), measure="power")
    assert result.effects["estimate"].mean() == pytest.approx(6.02, abs=0.2)


def test_a_gamma_rhythm_is_not_taken_for_hum(lab):
    table = lab.study(lambda _, is_task: lab.eeg() + 4 * is_task * lab.noise(8, band=(47, 53)))
    result = run_study(table, band=(40, 60), measure="power")
    assert result.settings["notch"] is None
    assert (result.effects["p_corrected"] < CERTAIN).all()


def test_a_line_beside_the_band_does_not_leak_into_it(lab):
    table = lab.study(lambda _, is_task: lab.eeg() + 900 * is_task * lab.sine(60))
    assert_nothing(run_study(table, band=(35, 48), measure="power"), 0.4)


def test_each_notch_counts_and_frequencies_in_one_are_untested(lab):
    table = lab.study(lambda _, is_task: lab.eeg() + 25 * is_task * (lab.sine(50) + lab.sine(60)))
    result = run_study(table, band=(46, 64), measure="power,spectrum", notch=[50, 60])
    power, spectrum = (own for _, own in result.effects.groupby("measure"))
    assert power["estimate"].abs().max() < 0.4
    untested = spectrum[spectrum["p"].isna()]
    assert sorted(set(untested["freq"])) == [*np.arange(49, 51.1, 0.5), *np.arange(59, 61.1, 0.5)]
    assert untested["reason"].str.contains("lies in the notch at [56]0 Hz").all()
    assert result.effects["p_corrected"].min() > CERTAIN


def test_a_notch_does_not_lower_a_bands_power(lab):
    table = lab.study(lambda *_: 10 * lab.rng.standard_normal((8, 40 * lab.fs)))
    levels = run_study(table, band=(45, 55), measure="power", notch=50).values["value"]
    assert levels.mean() == pytest.approx(10, abs=0.15)  # 1 µV²/Hz, over 10 Hz


# Defaults that follow from the question


def test_a_baseline_does_not_see_the_response(lab):
    def make(*_):
        data, events = lab.eeg(8, 78), lab.trials()
        for onset in events["onset"][1::2]:
            lab.add(data, onset, 60 * np.hanning(80) * lab.sine(6, 1)[:80])
        return data, {"events": events}

    options = {"event": "b", "epoch": (0, 1.8), "baseline": (-0.3, 0), "band": (5, 8)}
    result = run_study(lab.study(make, 8, ()), **options, measure="time-frequency")
    assert abs(result.effects.query("time > 1.2")["estimate"].mean()) < 0.4
    assert result.effects.query("time == 0.2")["estimate"].mean() > 5


@pytest.mark.parametrize(("segment", "band"), [(2, "theta"), (1, "beta")])
def test_short_segments_are_smoothed_no_more_than_they_must_be(lab, segment, band):
    table = lab.study(lambda _, is_task: lab.eeg() + 12 * is_task * lab.noise(8, band=(9.7, 10.7)))
    assert_nothing(run_study(table, bands=band, measure="power", segment=segment), 0.5)


def test_a_channel_is_not_judged_in_the_analysed_band(lab):
    def make(subject, is_task):
        data = lab.eeg(15)
        data[7] += is_task * (2 + subject) * lab.noise(1, band=(62, 88))[0]
        return data

    result = run_study(lab.study(make), band=(65, 85), measure="power")
    assert result.bad_channels.empty
    assert by_channel(result, "n")["C3"] == 48


def test_the_high_pass_lies_under_the_lowest_band(lab):
    def make(subject, is_task):
        return 3 * lab.rng.standard_normal((8, 60 * lab.fs)) + 5 * is_task * lab.sine(0.6, 60)

    result = run_study(lab.study(make), band=(0.3, 4), measure="power", segment=20)
    assert result.settings["highpass"] == 0.15
    true = 10 * np.log10(1 + 12.5 / (0.09 * 3.7))
    assert result.effects["estimate"].mean() == pytest.approx(true, abs=0.3)


def test_a_weak_rhythm_gives_no_peak_of_noise(lab):
    def make(subject, is_task):
        return lab.eeg(8, 60) + (1.2 if is_task else 9) * lab.noise(8, 60, (10.7, 11.3))

    with collect_warnings():
        result = run_study(lab.study(make), band=(7, 13), measure="peak-frequency")
    means = result.values.groupby("condition")["value"].mean()
    assert means["rest"] == pytest.approx(11, abs=0.1)
    assert not abs(means["task"] - 11) > 0.4
    assert not (result.effects["p_corrected"] < CERTAIN).any()


def test_a_peak_on_the_edge_of_the_range_does_not_tilt_the_exponent(lab):
    table = lab.study(lambda _, is_task: lab.eeg() + 14 * is_task * lab.noise(8, band=(9.5, 12)))
    assert_nothing(run_study(table, band=(9, 40), measure="exponent"), 0.25)


# Filters that the files already had


@pytest.mark.parametrize("is_stated", [True, False])
def test_no_band_is_measured_beyond_one_groups_low_pass(lab, is_stated):
    def make(subject, is_task):
        data = lowpass(lab.eeg(), lab.fs, 32) if is_task else lab.eeg()
        return data, {"lowpass": 32} if is_task and is_stated else {}

    table = lab.study(make, suffix="_raw.fif")
    cause = r"30-45 Hz reaches beyond the low-pass at (about )?3\d.* in 0_1_raw\.fif, 1_1"
    with pytest.warns(FinnWarning, match=cause):
        result = run_study(table, bands="alpha,gamma", measure="power,relative-power")
    assert_nothing(result, 0.5, n_untested=16)
    assert result.effects.query("band == 'gamma'")["reason"].str.contains("low-pass").all()
    assert set(result.values["band"]) == {"alpha"}
    assert re.search(r"in the power at 1–3\d[.\d]* Hz", result.methods)
    with pytest.raises(ValueError, match=cause):
        run_study(table, bands="gamma", measure="exponent")
    spectrum = run_study(table, band=(20, 45), measure="spectrum").effects
    assert (
        spectrum["p"].notna().equals(spectrum["freq"] <= spectrum.dropna(subset="p")["freq"].max())
    )
    assert spectrum["estimate"].abs().max() < 2


def test_waveforms_are_compared_through_the_narrowest_filter(lab):
    def make(subject, is_task):
        data = lab.eeg(8, 78) / 10
        for onset in lab.trials()["onset"]:
            lab.add(data, onset + 0.3, 30 * np.hanning(5))
        fields = {"events": lab.trials()} | ({"lowpass": 20} if is_task else {})
        return lowpass(data, lab.fs, 20) if is_task else data, fields

    result = run_study(lab.study(make, suffix="_raw.fif"), event="a", epoch=(0, 0.5), measure="erp")
    assert result.effects["estimate"].abs().max() < 1.5  # it would be 17 µV
    assert "low-pass filtered at 20 Hz" in result.methods


# Files that cannot be compared as they are


def test_numbers_that_no_recording_has_need_their_unit(lab):
    table = lab.study(lambda *_: 1e6 * lab.eeg())
    with collect_warnings():
        with pytest.raises(ValueError, match=r"Their unit is wrong.*--unit"):
            run_study(table, **ALPHA)
        assert run_study(table, bands="alpha", measure="msc").effects["p"].notna().all()


@pytest.mark.parametrize("reference", ["average", "laplacian"])
@pytest.mark.filterwarnings("ignore:The Laplacian has too few")
def test_compared_files_are_re_referenced_from_the_same_channels(lab, reference):
    def make(subject, is_task):
        data = lab.eeg(15)
        data[10:12] += 25 * lab.noise(1, band=(8, 13))
        data[10:12] += 70 * is_task * lab.rng.standard_normal((2, data.shape[1]))
        return data

    assert_nothing(run_study(lab.study(make), **ALPHA, reference=reference), 0.8, n_untested=2)


def test_groups_are_re_referenced_from_the_same_channels(lab):
    def make(subject, _):
        data = lab.eeg(15)
        data[13:] += 30 * lab.noise(1, band=(8, 13))
        data[13:] *= subject < 6
        data[subject] = 0  # so few are good in every file
        return data

    table = lab.study(make, 12, (), group=lambda subject: "xy"[subject // 6])
    with collect_warnings():
        result = run_study(table, **ALPHA, reference="average", restored="drop")
    assert_nothing(result, 1, n_untested=2)


def test_groups_are_compared_on_the_same_partners(lab):
    def make(subject, _):
        data, rhythm = lab.eeg(15), 8 * lab.noise(1, band=(8, 13))[0]
        data[5:] += rhythm
        data[:3] += np.roll(rhythm, 5)
        data[[3 + subject % 12, 3 + (subject + 5) % 12]] = 0
        data[:2] *= subject < 7
        return data

    table = lab.study(make, 14, (), group=lambda subject: "xy"[subject // 7])
    with collect_warnings():
        result = run_study(table, band=(8, 13), measure="wpli")
    assert result.effects["estimate"].abs().max() < 0.06
    assert result.effects["p_corrected"].min() > CERTAIN


@pytest.mark.parametrize("n_dead", [6, 3])
def test_an_effect_rests_on_what_its_own_channel_recorded(lab, n_dead):
    def make(subject, is_task):
        data = lab.eeg(15)
        data[7] += 25 * is_task * lab.noise(1, band=(8, 13))[0]
        data[3] *= subject >= n_dead
        return data

    result = run_study(lab.study(make), **ALPHA)
    assert result.effects.query("p_corrected < 0.05")["channel"].tolist() == ["C3"]
    assert by_channel(result, "n")["F3"] == 8 * (6 - n_dead)


@pytest.mark.parametrize(("dead", "suffix"), [("Cz", "-FCz"), ("F7", "")])
def test_a_flat_channel_is_the_reference_only_if_it_can_be(lab, dead, suffix):
    def make(subject, is_task):
        data = lab.eeg(15)
        data[13:] += 25 * is_task * lab.noise(1, band=(8, 13))
        data[lab.cap.index(dead)] = 0
        return data, {"names": [name + suffix for name in lab.cap]}

    result = run_study(lab.study(make), **ALPHA, reference="average")
    assert np.isnan(by_channel(result)[dead])
    assert set(result.bad_channels["channel"]) == {dead}


def test_channels_against_two_references_are_not_averaged(lab):
    names = ["F3-A2", "C3-A2", "O1-A2", "F4-A1", "C4-A1", "O2-A1"]
    table = lab.study(lambda *_: (lab.eeg(6), {"names": names}), 2)
    with pytest.raises(ValueError, match="has the references A1, A2"):
        run_study(table, **ALPHA, reference="average")


def test_a_copy_of_a_recording_is_refused_in_any_format(lab):
    table = lab.study(lambda *_: lab.eeg(), 3)
    write_recording(read_recording(lab.folder / "1_0.vhdr"), lab.folder / "again.edf")
    table.write_text(table.read_text() + "again.edf,7,rest\n")
    with pytest.raises(ValueError, match=r"1_0\.vhdr and again\.edf hold the same samples"):
        run_study(table, **ALPHA)


def test_arrays_in_place_of_paths_are_explained(lab):
    table = pd.DataFrame({"file": [lab.eeg(), lab.eeg()], "subject": [1, 2]})
    with pytest.raises(TypeError, match=r"takes paths.*finn\.io\.Recording"):
        run_study(table, **ALPHA)


def test_an_effect_beside_a_covariate_holds_at_its_mean(lab):
    def make(subject, is_task):
        return lab.eeg() * 10 ** (is_task * (2 + 0.5 * (subject - 3.5)) / 20)

    table = lab.study(make, 8, weight=lambda subject: 60 + 5 * subject)
    result = run_study(table, **ALPHA, formula="value ~ weight * condition + (1 | subject)")
    effect = result.effects.query("effect == 'conditiontask'")["estimate"]
    assert effect.mean() == pytest.approx(2, abs=0.2)
    assert result.effect_titles["conditiontask"].endswith("weight is at its mean of 77.5")
    assert "weight was centred at the subjects' mean, 77.5" in result.methods
    assert set(result.values["weight"]) == set(range(60, 100, 5))


def with_events_in_bids(lab, events):
    for subject in range(3):
        stem = lab.folder / f"bids/sub-{subject}/eeg/sub-{subject}_task-see"
        write_recording(Recording(1e-6 * lab.eeg(8, 78), lab.fs, lab.few), f"{stem}_eeg.vhdr")
        table = events.rename(columns={"label": "trial_type"})
        table.to_csv(f"{stem}_events.tsv", sep="\t", index=False)
    return lab.folder / "bids"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epoch": (-200, 800)}, "If those are milliseconds, give --epoch -0.2 0.8"),
        ({"baseline": (-1e6, 0)}, r"^--baseline -1e\+06 0 reaches beyond"),
        ({"event": "face"}, "another column: kind holds 'face', 'house'"),
    ],
)
def test_settings_that_cannot_fit_are_refused_with_their_cause(lab, options, message):
    table = with_events_in_bids(lab, lab.trials().assign(kind=["face", "house"] * 12))
    with pytest.raises(ValueError, match=message):
        run_study(table, **ALPHA, **EVENTS | options)


def test_events_come_from_any_column_and_from_some_bits_of_the_trigger(lab):
    line = np.zeros(78 * lab.fs)
    for number, onset in enumerate(lab.trials()["onset"]):
        lab.add(line, onset, np.full(100, 1e6 * (1 + number % 2)))
        lab.add(line, onset + 0.2, np.full(20, 64e6 * (number % 2)))
    fields = {"names": [*lab.few, "STI101"], "types": ["eeg"] * 8 + ["stim"]}
    table = lab.study(lambda *_: (np.vstack([lab.eeg(8, 78), line]), fields), 3, (), "_raw.fif")
    found = run_study(table, **ALPHA, event={"a": 1, "b": 2}, epoch=(0, 1), trigger_mask="0x0F")
    assert found.epochs["used"].tolist() == [12] * 6

    table = with_events_in_bids(lab, lab.trials().assign(kind=["face", "face", "house"] * 8))
    found = run_study(table, **ALPHA, event=["face", "house"], epoch=(0, 1), event_column="kind")
    assert found.epochs["used"].tolist() == [16, 8] * 3


@pytest.mark.parametrize(("size", "is_removed"), [(120, False), (400, True)])
def test_the_large_waves_of_sleep_are_no_movements_but_larger_ones_are(lab, size, is_removed):
    def make(_, level):
        data = lab.eeg(seconds=60)
        for at in (5, 25, 45) * level:
            lab.add(data, at, size * np.sin(2 * np.pi * np.arange(lab.fs) / lab.fs))
        return data

    table = lab.study(make, conditions=("REM", "N2"))
    with collect_warnings():  # of the segments that one condition loses
        result = run_study(table, measure="power", bands="delta")
    assert ("Movements differed" in result.methods) == is_removed
    assert result.epoch_table["used"].all() != is_removed


@pytest.mark.parametrize(("n_quiet", "gain", "n_bad"), [(5, 0.4, 0), (1, 0.4, 2), (5, 0.02, 10)])
def test_a_channel_that_is_quiet_in_most_subjects_is_good(lab, n_quiet, gain, n_bad):
    """As one beside the recording reference is. In one subject, or all but dead, it is a fault."""

    def make(subject, _):
        data = lab.eeg(15)
        data[4] *= gain if subject < n_quiet else 1
        return data

    with collect_warnings():
        result = run_study(lab.study(make), **ALPHA)
    assert result.bad_channels["channel"].tolist() == ["Fz"] * n_bad
    assert ("Low power did not count at Fz" in result.methods) == (n_bad == 0)


def test_a_baseline_is_not_moved_into_the_response_to_the_trial_before(lab):
    def make(*_):
        data, onsets = lab.eeg(8, 78), np.arange(3, 75, 1.5)
        for onset in onsets:
            lab.add(data, onset + 0.3, 25 * np.hanning(120) * lab.sine(5, 1)[:120])
        return data, {"events": pd.DataFrame({"onset": onsets, "duration": 0, "label": "a"})}

    options = {"event": "a", "epoch": (-0.2, 0.8), "baseline": (-0.4, -0.2), "band": (4, 20)}
    result = run_study(lab.study(make, 6, ()), measure="time-frequency", **options)
    low, high = (result.effects.query(rows) for rows in ("freq < 7", "freq > 12"))
    assert low["reason"].str.contains("epoch of the trial before").all()
    assert high["p"].notna().all()
    assert high["estimate"].mean() == pytest.approx(0, abs=0.2)


def test_a_wire_far_from_the_probe_is_good(lab):
    fields = {"names": [*(f"site{n}" for n in range(7)), "PFC"], "types": ["lfp"] * 8}

    def make(*_):
        return 50 * np.vstack([lab.noise(1) + 0.3 * lab.noise(7), lab.noise(1)]), fields

    with collect_warnings():
        result = run_study(lab.study(make, 4), **ALPHA)
    assert result.bad_channels.empty
    assert "PFC correlated with no other channel in most subjects" in result.methods
