import json
import os
import pickle
import shlex
import subprocess
import sys
import time
from hashlib import sha256

import numpy as np
import pandas as pd
import pytest

from finn import FinnWarning, cli
from finn.study import Measure, _cache, _cube, _workers, run_study
from finn.study._measure import blocks
from finn.study._settings import command_line

pytestmark = pytest.mark.slow

POWER = {"band": (8, 13), "measure": "power", "report": False}


@pytest.fixture
def attended(monkeypatch):
    """(file, task) for all that is done in this process. The job after `limit` is interrupted."""

    class Tasks(list):
        limit = None

    def spy(job, source, tasks):
        if done.limit is not None and len(done) >= done.limit:
            raise KeyboardInterrupt
        done.extend((source.file, task.func.__name__) for task in tasks.values())
        return attend(job, source, tasks)

    done, attend = Tasks(), _workers._attend
    monkeypatch.setattr(_workers, "_attend", spy)
    return done


def assert_same(first, second):
    for name in ("effects", "values", "bad_channels", "epochs"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)
    assert (first.warnings, first.settings) == (second.warnings, second.settings)


def test_an_interrupted_study_resumes_and_only_changes_are_recomputed(
    make_study, attended, tmp_path
):
    table, out, raw = make_study(), tmp_path / "out", tmp_path / "raw"

    def run(**options):
        attended.clear()
        return run_study(table, **POWER | {"out": out} | options)

    def tasks():
        return {task for _, task in attended}

    for attended.limit in (5, 37):
        with pytest.raises(KeyboardInterrupt):
            run()
    attended.limit = None
    resumed = run()
    assert len(attended) == 2 * 9
    assert_same(resumed, run(out=None))

    run(correction="fdr", outlier_threshold=3, formula="value ~ condition + (1 | subject)")
    assert not attended
    run(measure="power,imcoh", seed_channel="Cz")
    assert len(attended) == 12
    run(band=(13, 30))
    assert tasks() == {"measure_recording"}
    run(highpass=2, reference="average")
    assert tasks() == {"measure_recording", "inspect"}

    before = (raw / "s1_0.eeg").stat()
    np.fromfile(raw / "s2_1.eeg", "<f4")[::-1].reshape(-1, 10)[:, ::-1].tofile(raw / "s1_0.eeg")
    os.utime(raw / "s1_0.eeg", ns=(before.st_atime_ns, before.st_mtime_ns))
    changed = run()
    assert {file for file, _ in attended} == {"raw/s1_0.vhdr"}
    assert_same(changed, run(out=None))


def test_a_damaged_or_foreign_cache_is_computed_again(plain_study, attended, tmp_path):
    class RunsCode:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    first = run_study(plain_study, **POWER, out=tmp_path)
    cut, foreign, *_ = (tmp_path / _cache.DEFAULT_FOLDER).glob("*.finn")
    cut.write_bytes(cut.read_bytes()[:-9])
    foreign.write_bytes(sha256(pickle.dumps(RunsCode())).digest() + pickle.dumps(RunsCode()))
    attended.clear()
    assert_same(run_study(plain_study, **POWER, out=tmp_path), first)
    assert len(attended) == 2
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("where", "n_entries"), [("pool", 40), ("cluster", 3)])
def test_a_killed_run_resumes_to_the_same_result(plain_study, tmp_path, request, where, n_entries):
    spread = ["--workers", "2"]
    if where == "cluster":
        spread = ["--scheduler", request.getfixturevalue("client").scheduler.address]
    options = ["--band", "8", "13", "--measure", "power,spectrum", "--no-report", "--out"]
    arguments = ["study", str(plain_study), *options]
    with subprocess.Popen(
        [sys.executable, "-m", "finn", *arguments, tmp_path / "a", *spread]
    ) as run:
        while (
            run.poll() is None and len(list(tmp_path.glob("a/.finn-finished/*.finn"))) < n_entries
        ):
            time.sleep(0.005)
        run.kill()
    assert not (tmp_path / "a" / "effects.csv").exists()
    assert cli.main([*arguments, str(tmp_path / "a"), *spread]) == 0
    assert cli.main([*arguments, str(tmp_path / "b"), "--workers", "1"]) == 0
    for name in ("effects.csv", "values.csv", "settings.json"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


def test_a_dead_worker_is_replaced_on_a_cluster_and_named_in_the_pool(
    plain_study, client, tmp_path
):
    class KillsAWorker(Measure):
        name = "level"

        def compute(self, epochs):
            if os.getpid() != parent and not marker.exists():
                marker.touch()
                os._exit(1)
            return epochs.data.std(axis=-1)

    parent, marker = os.getpid(), tmp_path / "died"
    options = {"band": (8, 13), "measure": KillsAWorker()}
    local = run_study(plain_study, workers=1, **options)
    assert_same(run_study(plain_study, scheduler=client.scheduler.address, **options), local)
    marker.unlink()
    with pytest.raises(ChildProcessError, match=r"worker on raw/s\d_\d.vhdr died"):
        run_study(plain_study, workers=2, **options)


def test_only_a_large_study_starts_processes_unasked(plain_study, monkeypatch):
    class Started(Exception):
        pass

    def start(*_, **__):
        raise Started

    monkeypatch.setattr("finn.parallel.timed_pool", start)
    monkeypatch.setattr(_workers, "worker_count", lambda count: count or 2)
    run_study(plain_study, **POWER)
    monkeypatch.setattr(_workers, "SMALL_STUDY", 1)
    with pytest.raises(Started):
        run_study(plain_study, **POWER)


def test_an_address_that_is_none_gets_one_message(plain_study, tmp_path, capsys):
    arguments = ["study", str(plain_study), "--band", "8", "13", "--measure", "power"]
    assert cli.main([*arguments, "--out", str(tmp_path / "out"), "--scheduler", "no://x"]) == 1
    assert "no://x" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::finn.FinnWarning")
def test_blocks_do_not_change_the_values(make_study, monkeypatch):
    def interrupt(subject, condition, signals):
        signals["Fz"][2000:2100] = 0
        signals["Cz"] *= subject > 0

    table = make_study(interrupt, n_subjects=3)
    options = {"band": (8, 13), "measure": "power,spectrum,plv", "pairs": "all", "segment": 4}
    options |= {"notch": 50, "reference": "average"}
    whole = run_study(table, **options).values
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1)
    monkeypatch.setattr(_cube, "IN_MEMORY_BYTES", 1)
    in_blocks = run_study(table, **options).values
    assert whole["excluded"].equals(in_blocks["excluded"])
    np.testing.assert_allclose(in_blocks["value"], whole["value"], atol=1e-4)


def test_settings_and_the_printed_command_repeat_a_run(plain_study, tmp_path, monkeypatch):
    monkeypatch.chdir(plain_study.parent)
    flags = """--bands alpha,mu=9-12 --band 13 30 --measure power,wpli --pairs a:b --segment 5
        --region a=Fz,F3 --region b=Pz,P4 --highpass none --reference Cz,C3 --drop EMG --rng 7
        --correction max --where condition=on,off --unit uV --bad-band 60 70 --no-report"""
    assert cli.main(["study", "study.csv", *flags.split(), "--out", str(tmp_path / "first")]) == 0
    monkeypatch.chdir(tmp_path)
    settings = json.loads((tmp_path / "first" / "settings.json").read_bytes())
    assert settings["baseline"] == "on"
    assert (
        cli.main(["study", "--settings", "first/settings.json", "--out", "stored", "--no-report"])
        == 0
    )
    assert cli.main([*shlex.split(command_line(settings, "printed"))[1:], "--no-report"]) == 0
    for name in ("effects.csv", "values.csv", "settings.json"):
        assert (
            len({(tmp_path / run / name).read_bytes() for run in ("first", "stored", "printed")})
            == 1
        )

    changed = run_study(
        settings="first/settings.json", band=(20, 30), measure="relative-power", pairs=None
    )
    assert set(changed.effects["band"]) == {"20-30 Hz"}
    assert changed.settings["segment"] == 5


def test_what_stored_settings_lack_or_finn_has_dropped_takes_todays_default(plain_study, tmp_path):
    released = {
        "table": str(plain_study),
        "band": [8.0, 30.0],
        "measure": "dac",
        "seed_channel": "Cz",
        "highpass": None,
        "window": 1.0,
        "outlier_threshold": 2.0,
        "n_permutations": None,
        "rng": None,
        "other_formulas": {},
        "baseline": "off",
        "reviewed": [],
        "masked": "drop",
        "restored": "keep",
    }
    (tmp_path / "settings.json").write_text(json.dumps(released))
    said = "--masked drop, --restored keep, which finn no.*not state.*--test.*today's defaults"
    with pytest.warns(FinnWarning, match=said):
        settings = run_study(settings=tmp_path / "settings.json", measure="dac,power").settings
    expected = {"test": "robust", "highpass": None, "restored": "balanced", "outlier_threshold": 2}
    assert expected.items() <= settings.items()

    (tmp_path / "settings.json").write_text(json.dumps(released | {"segmnet": 5}))
    with pytest.raises(ValueError, match="Did you mean 'segment'"):
        run_study(settings=tmp_path / "settings.json")
