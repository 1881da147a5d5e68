"""Each demo runs as a user would run it, and finds what it planted."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

from finn import io, parallel, simulate

DEMOS = Path(__file__).parent.parent / "demo"

pytestmark = pytest.mark.slow  # each analyses data of a realistic size, and draws it


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run_demo(name, *arguments):
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *map(str, arguments)])
        variables = runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
        assert pyplot.imread(f"{name}.png").std() > 0.02
        assert f"The figure is in {tmp_path.resolve() / name}.png" in capsys.readouterr().out
        return type("Demo", (), variables)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # each demo sets its own
    yield run_demo
    pyplot.close("all")


@pytest.fixture(autouse=True)
def _no_dialog(monkeypatch):
    def refuse(*_):
        raise RuntimeError("There is no display.")

    monkeypatch.setattr("finn.artifacts.review_bad_channels", refuse)


def test_each_demo_has_a_test():
    assert not {f"test_{path.stem}" for path in DEMOS.glob("*.py")} - set(globals())


@pytest.mark.parametrize("name", [path.stem for path in sorted(DEMOS.glob("*.py"))])
def test_help(run, name, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(name, "--help")
    assert capsys.readouterr().out.startswith(f"usage: {name}.py")


def test_a_missing_rate_is_one_line_that_names_the_flag(tmp_path):
    np.save(tmp_path / "lfp.npy", np.zeros(1000))
    command = [sys.executable, DEMOS / "sleep.py", "lfp.npy"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    (line,) = ended.stderr.splitlines()
    assert (ended.returncode, "--fs" in line) == (1, True)


@pytest.mark.filterwarnings("ignore::finn.FinnWarning")
def test_pipeline(run):
    demo = run("pipeline")
    assert demo.significant == sorted(demo.study.targets)


@pytest.mark.filterwarnings("ignore::finn.FinnWarning")
def test_networks(run):
    peaks = [own.nlargest(1, "estimate").iloc[0] for own in run("networks").effects.values()]
    assert [peak["channel"] for peak in peaks] == ["all", "C3", "Pz", "C3"]
    assert all(peak["p_corrected"] < 0.05 for peak in peaks)
    assert 0.3 <= peaks[1]["time"] <= 0.6


def test_filtering(run):
    assert run("filtering").hum_removed > 25


def test_streaming(run):
    assert run("streaming").difference < 1e-12


def test_out_of_core(run):
    demo = run("out_of_core")
    expected = 400 * demo.rhythms[:, ::300]
    assert np.abs(1e6 * np.load("theta.npy") - expected)[:, 200:-200].mean() < 25


def test_bad_channels(run):
    demo = run("bad_channels")
    broken = set(demo.study.recordings[0].broken)
    assert broken
    assert {demo.names[channel] for channel in demo.found.bad} == broken


def test_coupling_metrics(run):
    demo = run("coupling_metrics")
    coupled, uncoupled = demo.by_noise
    assert (coupled[:3] > 2 * uncoupled[:3]).all()
    assert (coupled[0, :3] > coupled[-1, :3]).all()
    assert (demo.by_length[1, 0, 1:] > 3 * demo.by_length[1, -1, 1:]).all()


def test_comodulogram(run):
    demo = run("comodulogram")
    assert demo.slow_peak == pytest.approx(7, abs=1)
    assert demo.fast_peak == pytest.approx(80, abs=5)
    assert demo.found.p_corrected[demo.row, demo.column] < 0.05
    assert demo.fit.preferred_phase == pytest.approx(np.pi / 2, abs=0.2)


def test_connectivity_metrics(run):
    demo = run("connectivity_metrics")
    np.testing.assert_allclose(demo.by_shift["msc"], 0.8, atol=0.03)
    np.testing.assert_allclose(
        demo.by_shift["imcoh"], 0.88 * np.sin(np.radians(demo.degrees)), atol=0.05
    )
    np.testing.assert_allclose(demo.by_mixing["msc"], demo.mixing, atol=0.03)
    assert np.abs(demo.by_mixing["imcoh"]).max() < 0.05
    assert np.isnan(demo.by_mixing["dac"]).all()


def test_cortex(run):
    demo = run("cortex")
    near = demo.head.adjacency().toarray() | np.eye(68, dtype=bool)
    found, planted = (np.searchsorted(demo.parcels, each) for each in (demo.pair, demo.PLANTED))
    assert demo.peak in planted
    assert near[np.ix_(found, planted)].any(axis=0).all()


def test_cortex_of_real_recordings(run, shared_data):
    opened, closed = (shared_data / "eegmmidb" / f"S001R0{k}.edf" for k in (1, 2))
    demo = run("cortex", opened, "--second", closed)
    assert demo.parcels[demo.peak].startswith(("lateraloccipital", "pericalcarine", "cuneus"))


def test_graphs(run, shared_data):
    demo = run("graphs")
    assert demo.p["as it is", "path-length"][0] < 0.001
    for stronger, sharper in (demo.p["÷ shuffled", name] for name in demo.MEASURES):
        assert sharper < 0.01 < stronger
    own = run("graphs", shared_data / "eegmmidb" / "S001R02.edf").results["÷ shuffled"]
    assert own["path-length"] > 1


def test_mixed_model(run):
    demo = run("mixed_model")
    effect = demo.model.coefficients.iloc[1]
    assert 0 < effect["lower"] < 1.5 < effect["upper"]
    assert effect["se"] > 1.5 * demo.too_simple.coefficients["se"].iloc[1]
    demo.table.to_csv("own.csv", index=False)
    assert run("mixed_model", "own.csv").effect["estimate"] == pytest.approx(effect["estimate"])


def test_topoplot(run):
    demo = run("topoplot")
    assert demo.strongest_beta in demo.study.sources + demo.study.targets


def test_data_manager(run):
    demo = run("data_manager")
    assert demo.is_same
    assert demo.coupling.values[0, 1, 20] > 0.9


def test_pool(run):
    results = run("pool").results
    assert isinstance(results.pop(3), parallel.JobError)
    np.testing.assert_allclose(results, [0.1, 0.3, 0.5, 0.7, 0.9], atol=0.04)


def test_sleep(run):
    assert run("sleep").deepest == pytest.approx(1.05, abs=0.25)


def test_hippocampus(run):
    np.testing.assert_allclose(run("hippocampus").peaks["Ripple"], 180, atol=10)


def test_speed_spectrogram(run):
    np.testing.assert_allclose(
        run("speed_spectrogram").gamma_peaks, 43.5 + 7 * np.arange(10), atol=4
    )


def test_movement(run):
    demo = run("movement", "--simulated")
    np.testing.assert_allclose(demo.changes.mean(axis=0), -2.5, atol=0.7)


def test_movement_lowers_mu_and_beta_in_real_recordings(run, shared_data):
    demo = run("movement", shared_data / "eegmmidb-motor")
    assert demo.changes.shape == (12, 2, 2)
    np.testing.assert_allclose(demo.changes.mean(axis=0), -2, atol=0.7)
    assert (demo.t < -3).all()


def test_beta_bursts(run):
    demo = run("beta_bursts", "--simulated")
    assert demo.peak == pytest.approx(18, abs=0.5)
    assert np.median(np.abs(demo.own["peak_time"].to_numpy()[:, None] - demo.planted).min(1)) < 0.1


@pytest.mark.filterwarnings("ignore::finn.FinnWarning")  # the file's unit is wrong
def test_beta_bursts_of_a_real_lead(run, shared_data):
    demo = run("beta_bursts", shared_data / "bids-dbs")
    np.testing.assert_allclose(demo.peaks, 18, atol=1)
    assert 0.15 < demo.own["duration"].sum() / 19 <= 0.25


def test_spikes(run):
    demo = run("spikes")
    assert demo.locking["p"][0] < 0.01 < demo.locking["p"][1]
    assert np.cos(demo.locking["phase"][0]) < -0.95
    np.save("lfp.npy", demo.field)
    Path("spikes.csv").write_text("unit,time\n" + "".join(f"4,{t}\n" for t in demo.best[demo.name]))
    own = run("spikes", "lfp.npy", "--fs", 1000, "--spikes", "spikes.csv")
    assert own.locking["ppc"][0] == pytest.approx(demo.locking["ppc"][0])


def test_events(run):
    demo = run("events")
    assert [len(events) for events in demo.found.values()] == [30, 30, 30]
    assert demo.csd[:, 120].argmin() + 1 == 10
    np.save("eeg.npy", demo.eeg)
    own = run("events", "eeg.npy", "--fs", 100, "--unit", "uV")
    assert [len(events) for events in own.found.values()] == [30, 30]


def test_theta_cycles(run):
    demo = run("theta_cycles")
    middles = (demo.cycles.starts + demo.cycles.stops)[demo.whole] // 2
    confusion = np.histogram2d(demo.planted[middles], demo.kinds, bins=4)[0]
    assert sorted(confusion.argmax(axis=1)) == [0, 1, 2, 3]
    assert confusion.max(axis=1).sum() > 0.9 * confusion.sum()


@pytest.mark.filterwarnings("ignore::finn.FinnWarning")
@pytest.mark.parametrize(
    "name", ["filtering", "bad_channels", "comodulogram", "topoplot", "sleep", "out_of_core"]
)
def test_a_real_recording(run, shared_data, name):
    assert run(name, shared_data / "eegmmidb" / "S004R02.edf").fs == 160


@pytest.mark.filterwarnings("ignore::finn.FinnWarning")
def test_real_studies(run, shared_data):
    assert run("pipeline", shared_data / "eegmmidb" / "study.csv", "--mains", 60).seed == "C3"
    assert run("movement", shared_data / "eegmmidb-motor" / "S001R03.edf").changes.mean() < 0


@pytest.mark.filterwarnings("ignore::finn.FinnWarning")
@pytest.mark.parametrize(
    "name", ["hippocampus", "streaming", "data_manager", "coupling_metrics", "connectivity_metrics"]
)
def test_a_bare_array(run, name):
    np.save("lfp.npy", simulate.phase_amplitude_coupling(20, 1000, 6, shape=2, rng=0))
    assert run(name, "lfp.npy", "--fs", 1000).demo.file == "lfp.npy"


def test_own_files(run):
    lfp = 1e-4 * simulate.phase_amplitude_coupling(20, 1000, 8, shape=1, rng=0)
    io.write_recording(io.Recording(lfp, 1000, ["CA1"]), "lfp.vhdr")
    assert len(run("theta_cycles", "lfp.vhdr").kinds) == pytest.approx(160, abs=15)
    np.ones((120_000, 2), np.int16).tofile("own.dat")
    assert run("out_of_core", "own.dat", "--channels", 2).theta.shape == (2, 400)
