"""An effect planted in tiny studies is found where it is, with its sign and size, and nowhere else.

The background is independent noise in each channel, so that the sizes have closed forms.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from finn import sfc
from finn.io import Recording, write_recording
from finn.study import run_study

pytestmark = pytest.mark.slow

FS, N_SUBJECTS = 100, 10
NAMES = ["F3", "F4", "C3", "C4", "P3", "P4"]
F3, F4, C3, C4, P3, P4 = range(6)
REGIONS = {"front": ["F3", "F4"], "middle": ["C3", "C4"], "back": ["P3", "P4"]}
BANDS = {"alpha": (8, 13), "beta": (18, 28)}
DOUBLED = 20 * np.log10(2)
CERTAIN = 0.001
PAIRED = [
    {"subject": f"s{subject}", "condition": condition}
    for subject in range(N_SUBJECTS)
    for condition in ("off", "on")
]
ONE_EACH = [{"subject": f"s{subject}"} for subject in range(N_SUBJECTS)]
GROUPS = [
    {"subject": f"s{subject}", "group": "control" if subject < 6 else "patient"}
    for subject in range(14)
]


def write(folder, rows, plant, seconds=40, events=None):
    """`plant(data, row, rng)` changes white noise of 1 µV in place. Subjects differ in level."""
    for index, row in enumerate(rows):
        rng = np.random.default_rng(index)
        data = rng.standard_normal((len(NAMES), seconds * FS))
        plant(data, row, rng)
        level = 1e-6 * (1 + 0.02 * (int(row["subject"][1:]) % 3 - 1))
        write_recording(Recording(level * data, FS, NAMES, events=events), folder / f"{index}.vhdr")
    return pd.DataFrame(rows).assign(file=[str(folder / f"{i}.vhdr") for i in range(len(rows))])


def effects_of(table, **options):
    # Among six equal channels, the search for bad ones would take small differences seriously.
    return run_study(table, bad_threshold=1000, workers=1, progress=False, **options).effects


def shaped(signal, gain):
    """`gain` is a function of the frequency."""
    freqs = np.fft.rfftfreq(signal.shape[-1], 1 / FS)
    return np.fft.irfft(np.fft.rfft(signal) * gain(freqs), signal.shape[-1])


def with_alpha_times(factor, signal):
    return shaped(signal, lambda freqs: np.where((freqs > 6.5) & (freqs < 14.5), factor, 1))


def found(effects, *labels, **where):
    """The estimates of the certain effects, by their labels.

    Among so many checks some cell is certain by chance, but its effect is then small. The other
    channels must hold no more small p-values than chance gives.
    """
    for name, value in where.items():
        effects = effects[effects[name] == value]
    assert effects["p_corrected"].notna().any()
    hits = effects[effects["p_corrected"] < CERTAIN]
    elsewhere = effects.loc[~effects["channel"].isin(hits["channel"]), "p"].dropna()
    assert (elsewhere < 0.05).sum() <= stats.binom.isf(0.002, len(elsewhere), 0.05)
    hits = hits[~(hits["estimate"].abs() < hits["estimate"].abs().max() / 8)]
    return hits.set_index(list(labels))["estimate"].to_dict()


def near(expected, tolerance):
    return pytest.approx(expected, abs=tolerance)


# Measures of single channels, in two conditions


def test_power_relative_power_and_spectrum(tmp_path):
    def plant(data, row, rng):
        data[P3] = with_alpha_times(2 if row["condition"] == "on" else 1, data[P3])

    table = write(tmp_path, PAIRED, plant)
    effects = effects_of(table, measure="power,relative-power,spectrum", bands=BANDS)
    assert set(effects["effect"]) == {"conditionon"}
    assert found(effects, "channel", "band", measure="power") == near(
        {("P3", "alpha"): DOUBLED}, 0.3
    )
    # Of the 44 Hz from 1 to 45 Hz, 8 Hz now count four times.
    shares = {("P3", "alpha"): 20 / 68 - 5 / 44, ("P3", "beta"): 10 / 68 - 10 / 44}
    assert found(effects, "channel", "band", measure="relative-power") == near(shares, 0.015)
    lines = {("P3", freq): DOUBLED for freq in np.arange(8, 13.1, 0.5)}
    assert found(effects, "channel", "freq", measure="spectrum") == near(lines, 1)


def test_exponent(tmp_path):
    def plant(data, row, rng):
        exponents = np.ones((len(NAMES), 1))
        exponents[F4] += 0.5 * (row["condition"] == "on")
        data[:] = shaped(data, lambda freqs: (np.maximum(freqs, 1) / 40) ** (-exponents / 2))

    effects = effects_of(write(tmp_path, PAIRED, plant), measure="exponent", band=(3, 30))
    assert found(effects, "channel") == near({"F4": 0.5}, 0.06)


def test_peak_frequency(tmp_path):
    def plant(data, row, rng):
        peaks = np.full((len(NAMES), 1), 11.0)
        peaks[P4] -= 1.5 * (row["condition"] == "on")
        data[:] = shaped(data, lambda freqs: 1 + 5 * np.exp(-((freqs - peaks) ** 2)))

    effects = effects_of(write(tmp_path, PAIRED, plant), measure="peak-frequency", bands="alpha")
    assert found(effects, "channel") == near({"P4": -1.5}, 0.15)


def test_burst_rate_and_duration(tmp_path):
    def plant(data, row, rng):
        times = np.arange(data.shape[1]) / FS
        periods, widths = np.ones((len(NAMES), 1)), np.full((len(NAMES), 1), 0.8)
        if row["condition"] == "on":
            periods[C3], widths[C4] = 2, 0.4
        progress = (times + rng.random((len(NAMES), 1))) % periods / widths
        rhythms = np.sin(2 * np.pi * np.linspace(20.5, 25.5, len(NAMES))[:, None] * times)
        data += 10 * np.sin(np.pi * progress.clip(0, 1)) ** 2 * rhythms

    table = write(tmp_path, PAIRED, plant)
    effects = effects_of(table, measure="burst-rate,burst-duration", band=(16, 30))
    assert found(effects, "channel", measure="burst-rate") == near({"C3": -0.5}, 0.03)
    # The threshold leaves a quarter of all time in bursts, and C4's share it as 2 to 1.
    assert found(effects, "channel", measure="burst-duration") == near({"C4": -1 / 6}, 0.015)


def test_phase_amplitude_coupling(tmp_path):
    def plant(data, row, rng):
        times = np.arange(data.shape[1]) / FS
        slow = np.cos(2 * np.pi * 4 * times)
        depths = 0.8 * (np.arange(len(NAMES)) == F3)[:, None] * (row["condition"] == "on")
        data += 10 * slow + 20 * (1 + depths * slow) * np.cos(2 * np.pi * 22.3 * times)

    table = write(tmp_path, PAIRED, plant)
    effects = effects_of(table, measure="pac", phase_band=(3, 5), band=(14, 30))
    shares = (1 + 0.8 * np.cos(np.linspace(0, 2 * np.pi, 18, endpoint=False))) / 18
    index = 1 + shares @ np.log(shares) / np.log(18)
    assert found(effects, "channel") == pytest.approx({"F3": index}, rel=0.1)


# Connectivity

LAG = 1  # samples
COHERENCE = 0.8  # squared


def couple(data, sender, receiver):
    """Around beta the receiver follows the sender, and keeps its power."""

    def weight(freqs):
        return COHERENCE * np.exp(-(((freqs - 23) / 8) ** 8))

    echo = shaped(np.roll(data[sender], LAG), lambda freqs: np.sqrt(weight(freqs)))
    data[receiver] = echo + shaped(data[receiver], lambda freqs: np.sqrt(1 - weight(freqs)))


def c3_drives_p4(data, row, rng):
    if row["condition"] == "on":
        couple(data, C3, P4)


@pytest.fixture(scope="module")
def coupled(tmp_path_factory):
    return write(tmp_path_factory.mktemp("coupled"), PAIRED, c3_drives_p4, seconds=80)


@pytest.fixture(scope="module")
def all_pairs(coupled):
    return effects_of(coupled, measure=list(sfc.METRICS), bands=BANDS, pairs="all", segment=40)


@pytest.mark.parametrize("metric", [name for name in sfc.METRICS if name != "granger"])
def test_each_metric_finds_the_pair_and_the_band(all_pairs, metric):
    hits = found(all_pairs, "channel", "partner", "band", measure=metric)
    assert list(hits) == [("C3", "P4", "beta")]
    assert hits["C3", "P4", "beta"] > 0


def test_granger_finds_the_sender(all_pairs):
    beta = all_pairs.query("measure == 'granger' and band == 'beta'")
    sizes = beta.set_index(["channel", "partner"])["estimate"]
    assert found(beta, "channel", "partner")["C3", "P4"] > 3 * sizes.drop(("C3", "P4")).abs().max()


def test_coherences_have_their_sizes(all_pairs):
    sizes = all_pairs.query("channel == 'C3' and partner == 'P4' and band == 'beta'")
    sizes = sizes.set_index("measure")["estimate"]
    phases = 2 * np.pi * np.arange(18, 29) * LAG / FS
    assert sizes["msc"] == near(COHERENCE - 1 / 40, 0.03)  # 40 windows of noise give 1/40
    assert sizes["dac"] == near(COHERENCE, 0.03)
    assert sizes["imcoh"] == near(np.sqrt(COHERENCE) * np.sin(phases).mean(), 0.03)


def test_the_sign_follows_the_seed(coupled):
    signed = [name for name, metric in sfc.METRICS.items() if metric.symmetry == "antisymmetric"]
    effects = effects_of(coupled, measure=signed, band=BANDS["beta"], seed_channel="P4", segment=40)
    for metric in signed:
        hits = found(effects, "channel", measure=metric)
        assert list(hits) == ["C3"]
        assert hits["C3"] < 0


def test_without_a_seed_both_ends_gain(coupled):
    effects = effects_of(coupled, measure="msc", bands=BANDS, segment=40)
    gain = (COHERENCE - 1 / 40) / 5
    assert found(effects, "channel", "band") == near(
        {("C3", "beta"): gain, ("P4", "beta"): gain}, 0.01
    )


@pytest.fixture(scope="module")
def between_regions(coupled):
    measures = [*sfc.GROUP_METRICS, "msc"]
    return effects_of(
        coupled, measure=measures, bands=BANDS, region=REGIONS, pairs="all", segment=40
    )


@pytest.mark.parametrize(
    ("metric", "size"),
    [
        ("cacoh", COHERENCE**0.5),
        ("mic", COHERENCE**0.5),
        ("mim", COHERENCE),
        ("msc", COHERENCE / 4),
    ],
)
def test_measures_between_regions(between_regions, metric, size):
    hits = found(between_regions, "channel", "partner", "band", measure=metric)
    assert list(hits) == [("middle", "back", "beta")]
    # Noise alone gives each of them a floor, by which the gain falls short of the true value.
    assert 0.6 * size < hits["middle", "back", "beta"] < size


def test_the_network_statistic_finds_a_network_in_patients(tmp_path):
    def plant(data, row, rng):
        if row["group"] == "patient":
            couple(data, C3, P4)
            couple(data, C3, F3)

    effects = effects_of(
        write(tmp_path, GROUPS, plant),
        condition="group",
        measure="wpli,imcoh",
        bands=BANDS,
        pairs="all",
        correction="cluster",
    )
    # F3 and P4 follow C3 by the same lag, which leaves none between them.
    for metric, signs in {"wpli": [1, 1], "imcoh": [-1, 1]}.items():
        hits = effects[(effects["measure"] == metric) & (effects["p_corrected"] < 0.05)]
        assert set(hits["band"]) == {"beta"}
        strong = hits[hits["estimate"].abs() > 0.3].set_index(["channel", "partner"])["estimate"]
        assert np.sign(strong).to_dict() == dict(
            zip([("F3", "C3"), ("C3", "P4")], signs, strict=True)
        )


# Designs


def alpha_effects(folder, rows, decibels, **options):
    """`decibels(row)` is added to the alpha power of P3."""

    def plant(data, row, rng):
        data[P3] = with_alpha_times(10 ** (decibels(row) / 20), data[P3])

    return effects_of(write(folder, rows, plant), measure="power", bands=BANDS, **options)


def at_p3(effects, **where):
    """By effect. No other channel or band may have one."""
    hits = found(effects, "channel", "band", "effect", **where)
    assert {key[:2] for key in hits} == {("P3", "alpha")}
    return {key[2]: size for key, size in hits.items()}


def test_groups(tmp_path):
    effects = alpha_effects(
        tmp_path, GROUPS, lambda row: -4 * (row["group"] == "patient"), condition="group"
    )
    assert at_p3(effects) == near({"conditionpatient": -4}, 0.4)


def test_a_covariate_with_no_condition(tmp_path):
    rows = [row | {"age": 20 + 4 * index} for index, row in enumerate(GROUPS)]
    formula = "value ~ age + (1 | subject)"
    effects = alpha_effects(tmp_path, rows, lambda row: 10 - 0.2 * row["age"], formula=formula)
    assert at_p3(effects) == near({"age": -0.2}, 0.015)


def test_group_by_condition(tmp_path):
    rows = [row | {"condition": condition} for row in GROUPS for condition in ("off", "on")]
    effects = alpha_effects(
        tmp_path, rows, lambda row: 6 * (row["group"] == "patient" and row["condition"] == "on")
    )
    # Each main effect is the mean over the other factor.
    sizes = {"conditionon": 3, "grouppatient": 3, "conditionon:grouppatient": 6}
    assert at_p3(effects) == near(sizes, 0.5)


def test_three_levels_with_the_omnibus_test(tmp_path):
    doses = {"none": 0, "low": 0, "high": 4}
    rows = [row | {"condition": dose} for row in ONE_EACH for dose in doses]
    hits = at_p3(alpha_effects(tmp_path, rows, lambda row: doses[row["condition"]]))
    assert hits == pytest.approx({"conditionhigh": 4, "condition": np.nan}, abs=0.3, nan_ok=True)


def test_a_region_is_the_mean_of_its_channels_values(tmp_path):
    effects = alpha_effects(
        tmp_path, PAIRED, lambda row: 6 * (row["condition"] == "on"), region=REGIONS
    )
    assert found(effects, "channel", "band") == near({("back", "alpha"): 3}, 0.3)


def test_annotated_periods(tmp_path):
    events = {"onset": [0, 20, 50, 60], "duration": [20, 30, 10, 20], "label": ["W", "N2"] * 2}

    def plant(data, row, rng):
        asleep = np.r_[20 * FS : 50 * FS, 60 * FS : 80 * FS]
        data[P3, asleep] = with_alpha_times(0.5, data[P3])[asleep]

    table = write(tmp_path, ONE_EACH, plant, 80, events)
    effects = effects_of(table, event={"wake": "W", "sleep": "N2"}, measure="power", bands=BANDS)
    assert at_p3(effects) == near({"conditionsleep": -DOUBLED}, 0.4)


# Events

ONSETS = 20 + 3 * np.arange(40)
EVENTS = {"onset": ONSETS, "duration": 0, "label": ["stay", "go"] * 20}
SECONDS = 160
AROUND = {"epoch": (-1.5, 1.5), "baseline": (-1.5, -0.3)}


def after_go(start, stop):
    """The samples, as (trials, times)."""
    return FS * ONSETS[1::2, None] + np.arange(round(start * FS), round(stop * FS))


def beta_triples(data, row, rng):
    if row.get("condition") != "off":
        samples = after_go(0.4, 1.2)
        data[C4, samples] = shaped(data[C4], lambda freqs: np.where(freqs > 15, 3, 1))[samples]


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    return write(tmp_path_factory.mktemp("task"), ONE_EACH, beta_triples, SECONDS, EVENTS)


TRIPLED = 20 * np.log10(3)
GO_AGAINST = pytest.mark.parametrize(
    ("event", "effect"), [(["stay", "go"], "conditiongo"), (["go"], "(Intercept)")]
)


@GO_AGAINST
def test_power_after_an_event(task, event, effect):
    options = {"epoch": (0.4, 1.2), "baseline": (-1, -0.2), "measure": "power", "bands": BANDS}
    effects = effects_of(task, event=event, **options)
    hits = found(effects, "channel", "band", "effect")
    assert hits.pop(("C4", "beta", effect)) == near(TRIPLED, 0.7)
    assert not hits


@GO_AGAINST
def test_a_time_frequency_cluster(task, tmp_path, event, effect):
    options = {"measure": "time-frequency", "band": (6, 30), "correction": "cluster"}
    effects = effects_of(task, event=event, **AROUND, **options)
    assert set(effects["effect"]) == {effect}
    inside = effects.query("channel == 'C4' and freq > 19 and 0.5 < time < 1.1")
    assert (inside["p_corrected"] < 0.05).all()
    # The noise alone moves the size by some tenths of a dB, so its own share is taken off.
    noise = write(tmp_path, ONE_EACH, lambda *_: None, SECONDS, EVENTS)
    by_chance = effects_of(noise, event=event, **AROUND, **options).loc[inside.index]
    assert (inside["estimate"] - by_chance["estimate"]).mean() == near(TRIPLED, 0.1)
    core = effects.query("p_corrected < 0.05 and abs(estimate) > @TRIPLED / 2")
    assert set(core["channel"]) == {"C4"}
    assert core["freq"].min() == near(15, 2)
    assert (core["time"].min(), core["time"].max()) == near((0.4, 1.2), 0.051)


def test_event_by_condition(tmp_path):
    table = write(tmp_path, PAIRED, beta_triples, SECONDS, EVENTS)
    effects = effects_of(
        table, event=["stay", "go"], epoch=(0.4, 1.2), measure="power", bands=BANDS
    )
    sizes = {"conditionon": TRIPLED / 2, "eventgo": TRIPLED / 2, "conditionon:eventgo": TRIPLED}
    expected = {("C4", "beta", effect): size for effect, size in sizes.items()}
    assert found(effects, "channel", "band", "effect") == near(expected, 0.7)


@GO_AGAINST
def test_an_evoked_potential(tmp_path, event, effect):
    def wave(times):
        return -5 * np.exp(-(((times - 0.3) / 0.05) ** 2))

    def plant(data, row, rng):
        data[P3, after_go(0, 0.6)] += wave(np.arange(60) / FS)

    table = write(tmp_path, ONE_EACH, plant, SECONDS, EVENTS)
    effects = effects_of(table, event=event, epoch=(-0.2, 0.6), baseline=(-0.2, 0), measure="erp")
    hits = found(effects, "channel", "time", effect=effect)
    assert min(hits, key=hits.get) == ("P3", near(0.3, 0.011))
    assert all(channel == "P3" and 0.2 < time < 0.4 for channel, time in hits)
    own = effects[effects["channel"] == "P3"]
    assert own["estimate"].to_numpy() == near(wave(own["time"].to_numpy()), 0.4)


def test_a_reset_of_phase(tmp_path):
    def plant(data, row, rng):
        data[P4, after_go(0.2, 0.8)] += np.hanning(60) * np.cos(2 * np.pi * 12 * np.arange(60) / FS)

    table = write(tmp_path, ONE_EACH, plant, SECONDS, EVENTS)
    options = {"measure": "itc", "band": (6, 30), "correction": "cluster"}
    effects = effects_of(table, event=["stay", "go"], epoch=(-0.5, 1.5), **options)
    core = effects.query("p_corrected < 0.05 and abs(estimate) > 0.4")
    assert set(core["channel"]) == {"P4"}
    assert core["freq"].median() == near(12, 1)
    assert core["time"].mean() == near(0.5, 0.03)
    assert core["estimate"].min() > 0
    assert 0.6 < core["estimate"].max() < 0.85  # from a floor of 0.2, with 20 trials


def test_coupling_after_an_event(tmp_path):
    def plant(data, row, rng):
        throughout = data.copy()
        couple(throughout, C3, P4)
        data[P4, after_go(0, 1)] = throughout[P4, after_go(0, 1)]

    table = write(tmp_path, ONE_EACH, plant, SECONDS, EVENTS)
    options = {"measure": "msc", "bands": BANDS, "pairs": "all"}
    effects = effects_of(table, event=["stay", "go"], epoch=(0, 1), **options)
    expected = {("C3", "P4", "beta"): COHERENCE - 1 / 20}
    assert found(effects, "channel", "partner", "band") == near(expected, 0.04)
