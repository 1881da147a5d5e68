"""What each stage must do, where a slip would leave the results looking plausible."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

import finn
from finn import FinnWarning
from finn.core.errors import collect_warnings
from finn.study import Measure, _cache, run_study
from finn.study._cache import Cache

pytestmark = pytest.mark.slow

ALPHA = {"band": (8, 13), "measure": "power"}


class Watcher(Measure):
    """It keeps what it is given."""

    name, needs_band = "watcher", False

    def __init__(self, **traits):
        vars(self).update(seen=[], **traits)

    def pools(self, setup):
        return self.equal_counts

    def compute(self, epochs):
        self.seen.append(epochs.data.copy())
        spreads = epochs.data.std(axis=-1)
        return spreads.mean(axis=0) if self.equal_counts else spreads


@pytest.mark.parametrize(("options", "lost"), [({}, [10]), ({"notch": 50}, [*range(8, 13)])])
def test_a_gap_spreads_through_the_notch_but_not_through_the_high_pass(lab, options, lost):
    def make(*_):
        data = lab.eeg()
        data[0, 21 * lab.fs] = np.nan
        return data

    values = run_study(lab.study(make, 3), **ALPHA, segment=2, **options).values
    assert sorted(set(values.query("excluded == 'gap'")["epoch"])) == lost


def test_subsets_are_drawn_from_all_over_the_recording(lab):
    events = lab.trials(15).assign(label=["a"] * 25 + ["b"] * 5)
    ramp = np.linspace(0, 95, 95 * lab.fs)  # each sample tells its time
    table = lab.study(lambda *_: (lab.eeg(8, 95) / 100 + ramp, {"events": events}), 3, ())
    watcher, options = Watcher(equal_counts=True), {"highpass": None, "bad_threshold": 1000}
    with collect_warnings():
        run_study(table, event=["a", "b"], epoch=(0, 1), measure=watcher, **options)
    subsets = [np.round(1e6 * each[:, 0, 0] / 3).astype(int) for each in watcher.seen[:5]]
    assert sorted(np.concatenate(subsets)) == list(range(1, 26))
    assert np.mean([np.ptp(each) for each in subsets]) > 10


def test_the_steps_run_in_their_order(lab):
    """A dropout is found before the filter hides it, a bad channel stays out of the average, and
    is restored before it; and a marked stretch does not make its channel bad."""

    def make(*_):
        data = lab.eeg(15) + lab.rng.uniform(-3000, 3000, (15, 1))
        data[4] += 80 * lab.rng.standard_normal(data.shape[1])
        data[9, 1000:1100] = data[9, 1000]
        data[12, 6000:7000] += 300 * lab.rng.standard_normal(1000)
        marks = {"onset": [30], "duration": [5], "label": ["BAD_pop"]}
        return data, {"events": marks}

    watcher = Watcher()
    result = run_study(lab.study(make, 3), measure=watcher, reference="average", segment=5)
    assert set(result.bad_channels["channel"]) == {"Fz"}
    first = 1e6 * watcher.seen[0]
    assert np.isnan(first).any(axis=-1).nonzero()[1].tolist() == [9]
    assert np.abs(np.nanmean(np.delete(first, 4, axis=1), axis=1))[[0, 2]].max() < 1e-6
    assert np.nanmax(np.abs(first)) < 80  # no offset, and no step where the average loses a channel
    neighbours = first[0, [3, 5, 8]].mean(axis=0)
    assert np.corrcoef(first[0, 4], neighbours)[0, 1] > 0.5


def test_blinks_are_removed_before_bad_stretches_are_looked_for(lab):
    table = lab.study(lambda *_: lab.eeg(15) + 3 * lab.blinks(np.arange(2, 38, 4.1)), 3)
    assert run_study(table, **ALPHA, eyes="ica", bad_stretches=True).values["value"].notna().all()


def test_neighbours_of_opposite_sign_form_two_clusters(lab):
    gains = np.c_[[1, 1, 2, 0.5, 1, 1, 1, 1]]
    table = lab.study(lambda _, is_task: lab.eeg() * gains**is_task, 8)
    effects = run_study(table, **ALPHA, correction="cluster", bad_threshold=99).effects
    clusters = effects.set_index("channel")["cluster"]
    assert 0 != clusters["C3"] != clusters["Cz"] != 0


def test_bands_are_no_neighbours(lab):
    table = lab.study(lambda _, is_task: lab.eeg() * (1 + is_task), 7)
    effects = run_study(table, bands="alpha,beta", measure="spectrum", correction="cluster").effects
    assert effects.groupby("band")["cluster"].nunique().tolist() == [1, 1]
    assert effects["cluster"].nunique() == 2


def test_each_region_takes_its_own_channels_whatever_their_order_in_the_files(lab):
    def make(subject, is_task):
        order = lab.rng.permutation(8)
        data = np.c_[1:9] * (lab.sine(10) + 0.01 * lab.noise(8))
        return data[order], {"names": [lab.few[row] for row in order]}

    regions = {"z": "P4,F4", "a": "C3", "m": "Pz,Cz,F3"}
    with collect_warnings():
        found = run_study(lab.study(make, 3), **ALPHA, region=regions, bad_threshold=1e6).values
    sizes = {"z": [8, 2], "a": [3], "m": [7, 4, 1]}
    expected = {name: np.mean(10 * np.log10(np.square(own) / 2)) for name, own in sizes.items()}
    assert found.groupby("channel")["value"].mean().to_dict() == pytest.approx(expected, abs=0.05)


def test_a_subjects_conditions_share_the_threshold_of_bursts_but_subjects_do_not(lab):
    table = lab.study(lambda subject, is_task: lab.eeg() * (1 + subject) * (1 + is_task / 2), 4)
    values = run_study(table, bands="beta", measure="burst-rate").values
    rates = values.groupby(["subject", "condition"])["value"].mean().unstack()
    assert (rates["task"] > 2 * rates["rest"]).all()
    assert rates["task"].max() < 1.15 * rates["task"].min()


# The cache


def test_a_change_of_code_or_of_a_library_changes_every_key(tmp_path, monkeypatch):
    shutil.copytree(Path(finn.__file__).parent / "filters", tmp_path / "filters")
    monkeypatch.setattr(finn, "__file__", str(tmp_path / "__init__.py"))
    monkeypatch.setattr(_cache, "code_digest", _cache.code_digest.__wrapped__)
    keys, version = [Cache(tmp_path).key("job")] * 2, _cache.metadata.version
    with (tmp_path / "filters" / "_engine.py").open("a") as file:
        file.write("# mended\n")
    keys.append(Cache(tmp_path).key("job"))
    for library in ("mne", "scipy"):
        later = lambda name, own=library: version(name) + "1" * (name == own)  # noqa: E731
        monkeypatch.setattr(_cache.metadata, "version", later)
        keys.append(Cache(tmp_path).key("job"))
    assert len(set(keys)) == 4


def test_studies_share_a_cache_and_nothing_else_in_it_is_touched(lab, monkeypatch):
    table, shared = lab.study(lambda *_: lab.eeg(), 3), lab.folder / "shared"
    mine = [shared / "notes" / "a.txt", shared / "b.txt", shared / f"{40 * 'a'}.finn"]
    for path in mine:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    monkeypatch.setattr(_cache, "MOST_UNUSED_BYTES", 0)

    def entries_after(**options):
        run_study(table, **ALPHA | options, cache=shared)
        return {path.name: path.stat().st_mtime_ns for path in shared.glob("*.finn")}

    first = entries_after()
    table.write_text(table.read_text().replace("rest", "before"))
    assert entries_after(out=lab.folder / "out", report=False) == first
    assert not (lab.folder / "out" / _cache.DEFAULT_FOLDER).exists()
    with FileLock(shared / "finn-run-other.lock"):
        assert entries_after(band=(13, 30)).items() > first.items()
    assert len(entries_after(band=(4, 8))) == len(first)
    assert all(path.read_text() == "mine" for path in mine)
    assert not list(shared.glob("*.lock"))


def test_a_new_measure_and_a_new_step_are_one_file_each(lab, tmp_path):
    package = tmp_path / "copy" / "finn"
    shutil.copytree(Path(finn.__file__).parent, package, ignore=shutil.ignore_patterns("*.pyc"))
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
    examples = [part.partition("```")[0] for part in page.split("```py\n# finn/")[1:]]
    assert len(examples) == 2
    for example in examples:
        (package / example.partition("\n")[0]).write_text(f"# {example}", "utf-8")
    flags = "--measure slope --clip 20 --no-report --out".split()  # noqa: SIM905
    command = ["-m", "finn", "study", lab.study(lambda *_: lab.eeg()), *flags, tmp_path / "out"]
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    subprocess.run([sys.executable, *command], cwd=package.parent, env=environment, check=True)
    methods = finn.study.load_result(tmp_path / "out").methods
    assert "Samples beyond ±20 µV were clipped." in methods
    assert "mean slope (µV/s)" in methods


def test_a_file_in_which_every_pair_lacks_a_channel_has_no_values(lab):
    def make(subject, _):
        return lab.eeg(8, 78) * np.c_[[1, 1, subject > 0, 1, 1, 1, 1, 1]], {"events": lab.trials()}

    options = {"event": ["a", "b"], "epoch": (0, 1), "baseline": (-1, 0), "pairs": "C3:P4"}
    with pytest.warns(FinnWarning, match="no epoch could be used .* in 0_0.vhdr"):
        result = run_study(lab.study(make, 4, ()), **options, bands="beta", measure="wpli")
    assert result.values["excluded"].tolist() == ["restored"] * 2 + [""] * 6
    assert result.epoch_table.query("subject == '0'")["reason"].eq("restored").all()


def test_too_many_time_courses_are_averaged_in_each_file_and_give_the_same_effect(lab, monkeypatch):
    table = lab.study(lambda *_: (lab.eeg(seconds=80), {"events": lab.trials()}), 4, ())
    options = {"measure": "erp", "event": ["a", "b"], "epoch": (0, 0.1), "baseline": (-0.1, 0)}
    by_epoch = run_study(table, **options)
    monkeypatch.setattr("finn.study._measure.request.MOST_BY_EPOCH", 1000)
    averaged = run_study(table, **options)
    assert (len(by_epoch.arrays["erp"]["rows"]), len(averaged.arrays["erp"]["rows"])) == (96, 8)
    assert averaged.values["n_epochs"].eq(12).all()
    assert averaged.epoch_table.equals(by_epoch.epoch_table)
    for column in ("estimate", "p"):
        np.testing.assert_allclose(averaged.effects[column], by_epoch.effects[column], 1e-6)
    assert ["were averaged" in each.methods for each in (by_epoch, averaged)] == [False, True]


def test_a_measure_between_regions_takes_one_of_them_as_its_seed(lab):
    table = lab.study(lambda *_: lab.eeg(), 3)
    regions = {"left": ["F3", "C3"], "right": ["F4", "C4"], "back": ["P3", "P4"]}
    options = {"measure": "mim", "bands": "beta", "region": regions}
    seeded = run_study(table, **options, seed_channel="left").effects.dropna(subset="p")
    paired = run_study(table, **options, pairs="left:right,left:back").effects
    assert seeded["channel"].tolist() == ["right", "back"]
    np.testing.assert_allclose(seeded["estimate"], paired["estimate"])
    with pytest.raises(ValueError, match="left:left is one region with itself"):
        run_study(table, **options, pairs="left:left")


@pytest.mark.filterwarnings("ignore::finn.FinnWarning")
def test_a_region_does_without_a_channel_that_the_laplacian_lacks(lab):
    def make(subject, _):
        count = len(lab.cap) - (subject == 0)
        return lab.eeg(count), {"names": lab.cap[:count]}

    options = {"measure": "power", "bands": "beta", "reference": "laplacian"}
    table = lab.study(make, 3)
    with_it = run_study(table, **options, region={"back": ["Pz", "O1", "O2"]})
    without = run_study(table, **options, region={"back": ["Pz", "O1"]})
    assert with_it.effects["estimate"].equals(without.effects["estimate"])
    assert "The regions were back (Pz, O1)." in with_it.methods
    assert "It left out O2, as" in with_it.methods
