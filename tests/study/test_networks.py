"""Graph measures, connectivity over time, coupling between sites, and rectified EMG."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import null_networks
from finn.cfc import band_coupling
from finn.graphs import graph_measures
from finn.io import Recording
from finn.study import Measure, load_result, run_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::finn.FinnWarning")]

HIPPOCAMPUS = Path(__file__).parents[3] / "shared" / "data" / "hippocampus"
PLAIN = {"workers": 1, "progress": False, "reference": "recorded"}
EVENTS = {"event": ["a", "b"], "epoch": (0, 1)}
RELATIVE = ["clustering", "betweenness", "path-length", "efficiency", "modularity", "leaf-fraction"]


def hits(result, measure=None):
    found = result.effects.query("p_corrected < 0.05")
    return found if measure is None else found[found["measure"] == measure]


def values_of(result, measure):
    return result.arrays[measure]["values"][..., 0, 0]


class Covariance(Measure):
    """Links that a gain on all channels makes stronger by one factor."""

    name, of, needs_band = "covariance", "pairs", False

    def compute(self, epochs):
        first, second = 1e6 * epochs.data[:, epochs.pairs.T].swapaxes(0, 1)
        return np.mean(first * second, axis=-1)


def in_modules(lab, modules, seconds=40):
    return lab.eeg(8, seconds) + 8 * lab.noise(8, seconds)[modules]


def test_stronger_links_change_strength_alone(lab):
    """Each subject's second file is the first, with links that are 50% stronger."""
    data = [in_modules(lab, [0, 0, 0, 0, 1, 1, 1, 1]) for _ in range(6)]
    table = lab.study(lambda subject, level: data[subject] * 1.5 ** (level / 2))
    result = run_study(table, measure=Covariance, graph=["strength", *RELATIVE], **PLAIN)
    assert len(hits(result, "covariance:strength")) == 8
    assert hits(result, "covariance:mean-strength")["channel"].tolist() == ["all"]
    for name in RELATIVE:
        weaker, stronger = (values_of(result, f"covariance:{name}")[at::2] for at in (0, 1))
        assert stronger == pytest.approx(weaker, rel=1e-3)

    weights = np.zeros((8, 8))
    weights[np.triu_indices(8, 1)] = values_of(result, "covariance")[:4].mean(axis=0)
    expected = graph_measures(weights + weights.T, ["clustering"], n_null=100, rng=0)
    assert values_of(result, "covariance:clustering")[0] == pytest.approx(expected["clustering"])


def test_links_that_stand_out_more_from_their_noise_change_no_shape():
    rng, rows = np.random.default_rng(0), []
    for subject in range(16):
        data = null_networks.network(1 + subject % 2 / 2, 120, rng)
        file = Recording(data, null_networks.FS, null_networks.NAMES)
        rows.append({"file": file, "subject": subject, "condition": subject % 2})
    options = {"measure": "ppc", "band": (8, 24), "graph": "efficiency", "bad_channels": "marked"}
    result = run_study(pd.DataFrame(rows), **options, **PLAIN)
    d = result.effects.groupby("measure")["d"].first()
    assert d["ppc:mean-strength"] > 5
    assert abs(d["ppc:efficiency"]) < 1.3  # 2.5 standard errors; at equal counts it is 2.4
    assert "stood out alike" in result.methods


def test_a_change_of_modules_is_found_reported_and_repeated(lab, tmp_path):
    def make(subject, level):
        """From a ring, in which each is linked to its neighbours, to two modules."""
        sources = 20 * lab.noise(8)
        ring = (sources + np.roll(sources, 1, axis=0)) / np.sqrt(2)
        return 9 * lab.noise(8) + (sources[np.arange(8) // 4] if level else ring)

    table = lab.study(make)
    options = {"measure": "ppc", "bands": "alpha,beta", "graph": "modularity,clustering"}
    result = run_study(table, out=tmp_path / "out", correction="cluster", **options, **PLAIN)
    assert (hits(result, "ppc:modularity")["estimate"] > 0).tolist() == [True, True]
    assert "same weights shuffled" in result.methods
    assert "floor of noise" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert load_result(tmp_path / "out").effects.equals(result.effects)
    again = run_study(settings=tmp_path / "out" / "settings.json", out=tmp_path / "out", workers=1)
    assert again.effects.equals(result.effects)


def test_networks_have_the_same_nodes_and_equal_counts(lab):
    def make(subject, level):
        data = lab.eeg(8, 120 if level else 20)
        data[2] *= (subject, level) != (1, 1)
        return data

    options = {"measure": "wpli_debiased", "bands": "alpha", "graph": "strength,efficiency"}
    result = run_study(lab.study(make, 8), **options, **PLAIN)
    assert result.arrays["wpli_debiased:strength"]["channel"] == [*lab.few[:2], *lab.few[3:]]
    assert any("same nodes" in each and lab.few[2] in each for each in result.warnings)
    # Noise about 0 is clipped, so a mean of more segments would have far less strength.
    short, long = values_of(result, "wpli_debiased:mean-strength").reshape(-1, 2).mean(axis=0)
    assert long == pytest.approx(short, rel=0.2)


def with_trials(lab, wave, count=30):
    """`wave()` gives what each event b adds to the channels, from 0.3 s."""

    def make(subject, level):
        data, events = lab.eeg(8, 6 * count + 6), lab.trials(count)
        for onset in events.query("label == 'b'")["onset"]:
            lab.add(data, onset + 0.3, wave())
        return data, {"events": events}

    return lab.study(make, 8, conditions=())


def lagged_burst(lab, phase):
    wave, times = np.zeros((8, 60)), np.arange(60) / lab.fs
    wave[2:4] = 12 * np.sin(2 * np.pi * 20 * times + phase - np.c_[[0, np.pi / 2]])
    return wave


OVER_TIME = {"measure": "wpli", "band": (10, 40), "over_time": True, "pairs": "all"}
OVER_TIME |= EVENTS | PLAIN | {"correction": "cluster", "baseline": (-0.5, -0.1)}


def test_lagged_coupling_is_found_at_its_pair_frequency_and_time(lab, tmp_path):
    table = with_trials(lab, lambda: lagged_burst(lab, lab.rng.uniform(0, 2 * np.pi)))
    result = run_study(table, subtract_evoked=True, out=tmp_path / "out", **OVER_TIME)
    peak = hits(result).nlargest(1, "estimate").iloc[0]
    assert (peak["channel"], peak["partner"]) == tuple(lab.few[2:4])
    assert 17 < peak["freq"] < 24
    assert 0.3 <= peak["time"] <= 0.6
    assert "mean waveform" in result.methods

    options = OVER_TIME | {"baseline": None, "time_window": "burst=0.3,0.6", "correction": "holm"}
    result = run_study(table, graph="strength", **options | {"band": (19, 21)})
    assert set(hits(result, "wpli:strength")["channel"]) == set(lab.few[2:4])


def test_over_time_each_condition_rests_on_one_set_of_equal_size(lab):
    events = lab.trials(12).assign(label=["b"] * 6 + ["a"] * 18)
    table = lab.study(lambda *_: (lab.eeg(8, 78), {"events": events}), 3, conditions=())
    result = run_study(table, **OVER_TIME | {"correction": "holm", "baseline": None})
    counts = result.epoch_table.groupby(["event", "reason"], observed=True).size()
    assert counts.to_dict() == {("a", ""): 18, ("a", "surplus"): 36, ("b", ""): 18}
    assert set(result.arrays["wpli"]["rows"]["n_epochs"]) == {6}
    assert "reduced at random" in result.methods
    assert "36 not needed at equal counts" in result.methods


def test_an_evoked_response_alone_is_gone_once_subtracted(lab):
    table = with_trials(lab, lambda: lagged_burst(lab, 0))
    options = OVER_TIME | {"measure": "wpli,power,time-frequency"}
    assert set(hits(run_study(table, **options))["measure"]) == {"wpli", "power", "time-frequency"}
    assert hits(run_study(table, subtract_evoked=True, **options)).empty


def test_subtracting_takes_no_more_power_from_a_rare_condition(lab):
    events = lab.trials(20).assign(label=["b"] * 3 + ["a"] * 37)
    table = lab.study(lambda *_: (9 * lab.noise(8, 126), {"events": events}), 8, conditions=())
    options = {"measure": "power", "band": (10, 60), **EVENTS, **PLAIN}
    effects = run_study(table, subtract_evoked=True, **options).effects
    assert abs(effects["estimate"].mean()) < 0.3  # it would be 1.6 dB


def test_cross_pac_takes_the_phase_from_the_first(lab):
    def make(subject, level):
        data, slow = lab.eeg(), lab.noise(1, band=(5, 7))[0]
        data[0] += 15 * slow
        data[5] += 6 * lab.noise(1, band=(50, 70))[0] * (1 + 0.8 * level * np.tanh(slow))
        return data

    pairs = [(lab.few[a], lab.few[b]) for a, b in [(0, 5), (5, 0), (0, 3)]]
    options = {"measure": "cross-pac", "phase_band": (5, 7), "band": (45, 75), "pairs": pairs}
    result = run_study(lab.study(make), **options, **PLAIN)
    found = hits(result, "cross-pac")
    assert found[["channel", "partner"]].to_numpy().tolist() == [list(pairs[0])]
    assert list(result.arrays) == ["cross-pac", "pac"]


def test_the_hippocampus_gives_its_known_coherence_and_coupling(tmp_path):
    if not HIPPOCAMPUS.is_dir():
        pytest.skip("../shared/data is absent")
    sites = np.array([np.load(HIPPOCAMPUS / f"{name}.npy") for name in ("ca1", "ec3")])
    between = band_coupling(sites[:, None], 1250, (6, 10), (60, 100), amplitude_data=sites)
    known = np.array([[0.0010, 0.0030], [0.0012, 0.0030]])
    assert between == pytest.approx(known, rel=0.2)  # those are from Butterworth filters

    table = pd.DataFrame({"subject": "rat", "condition": ["weak"] * 3 + ["amplified"] * 3})
    table["file"] = [tmp_path / f"{row}.csv" for row in table.index]
    for gain, file in enumerate(table["file"], 1):
        samples = 100 * gain * sites.T / sites.std()
        pd.DataFrame(samples, columns=["CA1", "EC3"]).to_csv(file, index=False)
    options = {"fs": 1250, "unit": "uV", "pairs": "CA1:EC3,EC3:CA1", "segment": 60, **PLAIN}
    result = run_study(table, measure="msc", band=(7.5, 8.5), **options)
    assert np.nanmean(values_of(result, "msc")) == pytest.approx(0.948, abs=0.02)
    result = run_study(table, measure="cross-pac", phase_band=(6, 10), band=(60, 100), **options)
    within, across = (np.nanmean(values_of(result, name), axis=0) for name in ("pac", "cross-pac"))
    assert within == pytest.approx(known.diagonal(), rel=0.2)
    assert across == pytest.approx([known[0, 1], known[1, 0]], rel=0.2)


def test_rectifying_shows_the_drive_and_keeps_the_muscle_out_of_the_reference(lab):
    def make(subject, level):
        data, drive = lab.eeg(), lab.noise(1, band=(18, 24))[0]
        data[2] += 4 * drive
        muscle = 300 * lab.noise(1, band=(45, 95)) * (1 + 0.6 * level * np.tanh(drive))
        # By its name this would be one more electrode.
        return np.r_[data, muscle + 2000 * lab.sine(2)], {"names": [*lab.few, "Oz"]}

    table = lab.study(make)
    options = {"band": (18, 24), "workers": 1, "reference": "average", "lowpass": 35}
    result = run_study(table, measure="msc,power", seed_channel="Oz", rectify="Oz", **options)
    assert hits(result, "msc").nlargest(1, "estimate")["channel"].item() == lab.few[2]
    assert hits(result, "msc")["estimate"].max() > 0.3
    assert result.bad_channels.empty
    assert "full-wave rectified" in result.methods
    without = run_study(table, measure="power", drop="Oz", **options)
    assert values_of(result, "power")[:, :8] == pytest.approx(values_of(without, "power"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"graph": "clusterin"}, "clustering"),
        ({"graph": "strength", "measure": "imcoh"}, "no direction or sign"),
        ({"graph": "strength,efficiency", "measure": "msc"}, "strength of msc.*--measure ppc"),
        (
            {"graph": "path-length", "measure": "mim", "region": {"a": "C3", "b": "C4", "c": "P3"}},
            "strength of mim.*--measure mic",
        ),
        ({"graph": "strength", "measure": "power"}, "measure of pairs"),
        ({"graph": "strength", "seed_channel": "C3"}, "all pairs"),
        ({"graph": "strength", "region": {"a": "C3", "b": "C4"}}, "needs 3 regions"),
        ({"graph": "strength", "baseline": (-1, 0), **EVENTS}, "--baseline"),
        ({"graph": "strength", "over_time": True, **EVENTS}, "--time-window"),
        ({"over_time": True}, "--epoch"),
        ({"over_time": True, "measure": "psi", **EVENTS}, "cannot follow"),
        ({"over_time": True, "measure": "power", **EVENTS}, "time-frequency"),
        ({"over_time": True, "window": 0.5, **EVENTS}, "no --window"),
        ({"subtract_evoked": True}, "--epoch"),
        ({"subtract_evoked": True, "measure": "erp", **EVENTS}, "what erp measures"),
        ({"measure": "cross-pac", "phase_band": (3, 5)}, "seed channel"),
        ({"measure": "cross-pac", "seed_channel": "C3"}, "--phase-band"),
        ({"rectify": "FDI"}, "--rectify"),
    ],
)
def test_what_cannot_be_done_is_refused_by_cause(lab, options, cause):
    table = lab.study(lambda *_: (lab.eeg(8, 80), {"events": lab.trials()}), 4)
    with pytest.raises(ValueError, match=cause):
        run_study(table, **{"measure": "wpli", "bands": "beta"} | PLAIN | options)


def test_a_measure_that_shuffling_cannot_change_is_untested(lab):
    table = lab.study(lambda *_: in_modules(lab, [0, 0, 0, 0, 1, 1, 1, 1]))
    regions = {"front": "F3,F4", "middle": "C3,C4", "back": "P3,P4"}
    result = run_study(table, measure="plv", bands="alpha", region=regions, graph="path-length")
    assert result.effects.query("measure == 'plv:path-length'")["p"].isna().all()
