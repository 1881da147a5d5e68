"""The table of functions that test_conventions.py checks, with what a gap may do to each."""

import dataclasses
import functools
import inspect
from collections.abc import Callable

import numpy as np
import pandas as pd

from finn import artifacts, basic, cfc, filters, graphs, sfc, sources, spectral, spikes, statistics

PACKAGES = (basic, filters, spectral, cfc, sfc, artifacts, statistics, sources, graphs, spikes)
FS = 200
NAMES = ["Fz", "C3", "Cz", "C4", "P3", "Pz", "P4", "Oz"]
TAPS = filters.design_fir(FS, None, 30)
LONG = 33_000  # enough samples to be cut into several tasks
GAP = slice(1210, 1230)


@functools.cache
def recording(n_samples=2400, seed=0):
    """Whole numbers, which every dtype holds exactly: a shared rhythm with bursts on its peaks."""
    rng = np.random.default_rng(seed)
    t = np.arange(n_samples) / FS
    lags = 0.35 * np.arange(len(NAMES))[:, None]
    phases = 2 * np.pi * 6.1 * t + 0.03 * rng.standard_normal(n_samples).cumsum() - lags
    slow = np.cos(phases) + 0.3 * np.cos(2 * phases)
    fast = 0.2 * (1 + 0.8 * np.cos(phases)) * np.cos(2 * np.pi * 50 * t)
    data = np.round(12_000 * (slow + fast + 0.1 * rng.standard_normal(slow.shape)))
    data[3, 400:440] = rng.integers(-32_000, 32_000, 40)  # steps that overflow int16
    data.flags.writeable = False
    return data


def assert_close(values, expected, share=1e-9):
    """Within a share of the largest value, and NaN in the same places."""
    assert values.shape == expected.shape
    largest = np.abs(expected[np.isfinite(expected)].astype(complex)).max(initial=0)
    np.testing.assert_allclose(values, expected, rtol=0, atol=share * largest)


def assert_same(case, result, expected, share=1e-9):
    for name, values in case.arrays(result).items():
        assert values.dtype == case.arrays(expected)[name].dtype or "precision" in case.departs
        assert_close(values, case.arrays(expected)[name], share)


# What a gap in channel 1 may do. Each rule is given the case, the data, and both results.


def within(seconds, *, share=1e-9):
    """NaN no further than this from the gap, and the values beyond as they were."""

    def check(case, data, clean, result):
        values, before = case.main(result), case.main(clean)
        n = values.shape[-1]
        times = getattr(result, "times", np.arange(n) * data.shape[-1] / n / FS)
        far = (times < GAP.start / FS - seconds - 1e-9) | (times > GAP.stop / FS + seconds + 1e-9)
        assert np.isnan(values[1][..., ~far]).any()
        assert_close(values[1][..., far], before[1][..., far], share)
        assert_close(values[[0, -1]], before[[0, -1]])

    return check


def fades_beyond_the_cone(share):
    """The cone at 40 Hz lasts 0.063 s. Just beyond it the bridge over the gap still shows."""

    def check(*arguments):
        within(0.065, share=share)(*arguments)
        within(0.4, share=1e-6)(*arguments)

    return check


def parts_the_row(case, data, clean, result):
    values = case.main(result)
    assert np.isnan(values[1, GAP]).all()
    for part in (slice(GAP.start), slice(GAP.stop, None)):
        assert_close(values[1, part], case.main(case(data[1, part])))
    assert_close(values[0], case.main(clean)[0])


def spoils_the_row(case, data, clean, result):
    for name, values in case.arrays(result).items():
        assert np.isnan(values[1]).all()
        assert_close(values[0], case.arrays(clean)[name][0])


def stays_in_place(case, data, clean, result):
    values, before = case.main(result), case.main(clean)
    assert np.array_equal(np.isnan(values), np.isnan(before) | np.isnan(data))
    assert_close(np.delete(values, GAP, axis=-1), np.delete(before, GAP, axis=-1))


def reaches_its_neighbours(case, data, clean, result):
    assert np.isnan(result).sum() == np.isnan(result[:2, GAP]).sum() == 40
    assert_close(result[~np.isnan(result)], clean[~np.isnan(result)])


def is_cut_like_the_rest(case, data, clean, result):
    assert_close(np.concatenate(result, axis=-1), data, 0)


def drops_its_segment(case, data, clean, result):
    """For the pairs with channel 1 alone."""
    without = case(np.delete(recording(), np.s_[6 * FS : 7 * FS], axis=-1))
    for name, values in case.arrays(result).items():
        assert_close(values[1], case.arrays(without)[name][1])
        assert_close(values[2:, 2:], case.arrays(clean)[name][2:, 2:])
    assert case.first(result).n_observations[0].tolist() == [12, 11, *[12] * 6]


def drops_its_segment_for_both_sets(case, data, clean, result):
    assert_same(case, result, case(np.delete(recording(), np.s_[6 * FS : 7 * FS], axis=-1)))
    assert case.first(result).n_observations == 11


def leaves_its_bins_empty(case, data, clean, result):
    touched = (result.starts < GAP.stop) & (result.stops > GAP.start)
    assert 0 < np.isnan(result.values).sum() == np.isnan(result.values[touched, 1]).sum() <= 2
    assert_close(result.values[~touched], clean.values[~touched])


def spoils_its_segment(case, data, clean, result):
    values, before = case.main(result), case.main(clean)
    lost = np.isnan(values).all(axis=-1)
    assert lost.sum() == 1
    assert_close(values[~lost], before[~lost])


def is_left_out(case, data, clean, result):
    """The rows are epochs here."""
    assert_same(case, result, case(np.delete(data, 1, axis=0)))
    assert (result.n_epochs, clean.n_epochs) == (7, 8)


def loses_its_spikes(case, data, clean, result):
    assert np.isfinite(result.values).all()
    assert (result.n_left_out[:, 1] > clean.n_left_out[:, 1]).all()
    assert_close(np.delete(result.values, 1, axis=1), np.delete(clean.values, 1, axis=1))


def is_skipped(count=None):
    """The values stay about the same, and the field `count` tells that fewer were used."""

    def check(case, data, clean, result):
        values, before = case.main(result), case.main(clean)
        assert np.array_equal(np.isnan(values), np.isnan(before))
        assert 0 < np.nanmean(np.abs(values - before)) < 0.01 * np.nanmean(np.abs(before))
        if count:
            used, before = (getattr(case.first(each), count) for each in (result, clean))
            assert (used <= before).all()
            assert (used < before).any()
            assert (used == before).any()

    return check


@dataclasses.dataclass(frozen=True)
class Case:
    function: Callable
    arguments: Callable
    """From the signal to the positional arguments."""
    gap: Callable
    units: dict = dataclasses.field(default_factory=lambda: {"": 1})
    """The power of the data's unit in each field of the result; "" is the result itself."""
    options: dict = dataclasses.field(default_factory=dict)
    whole_axes: int | None = 1
    """The last axes, which it takes together. Those before them pass through; None if none do."""
    departs: dict = dataclasses.field(default_factory=dict)
    """The rules that do not apply, each with the reason."""

    def __call__(self, data, **options):
        return self.function(*self.arguments(data), **self.options, **options)

    def takes(self, option):
        names = set(inspect.signature(self.function).parameters)
        if "like_apply_fir" in names:
            names.update(inspect.signature(filters.apply_fir).parameters)
        if "like_connectivity" in names:
            names.update(inspect.signature(sfc.connectivity).parameters)
        return option in names

    @property
    def takes_epochs(self):
        fs = inspect.signature(self.function).parameters.get("fs")
        return fs is not None and fs.annotation == float | None

    def first(self, result):
        return next(iter(result.values())) if isinstance(result, dict) else result

    def arrays(self, result):
        parts = result if isinstance(result, dict) else {"": result}
        return {
            (key, field): np.asarray(getattr(part, field) if field else part)
            for key, part in parts.items()
            for field in self.units
        }

    def main(self, result):
        return next(iter(self.arrays(result).values()))


def given(*rest):
    return lambda data: (data, *rest)


def twice(data):
    return data, data


def against_a_fixed_rhythm(data):
    """A signal's vector length with itself is merely its mean."""
    n_samples = getattr(data, "shape", recording().shape)[-1]
    return recording(LONG)[0, :n_samples].astype(np.float32), data


def streamed(data, *, precision=None, workers=None):
    return filters.StreamingFir(TAPS, precision=precision, workers=workers).process(data)


def rebuilt(data, *, precision=None, workers=None, out=None, max_memory=None):
    scalogram = spectral.cwt(data, FS, freq_range=(40, 60), precision=precision)
    return spectral.inverse(scalogram, workers=workers, out=out, max_memory=max_memory)


def in_cycles(data):
    return data, 2 * np.pi * np.arange(recording().shape[-1]) / 205


def fir(function, *edges, low=None, high=None, **design):
    reach = len(filters.design_fir(FS, low, high, **design)) // 2 / FS
    return Case(function, given(FS, *edges), within(reach))


def pair_index(function, units=None, arguments=twice):
    departs = {"offset": "it takes band-filtered signals"}
    return Case(function, arguments, is_skipped(), units or {"": 0}, departs=departs)


def connectivity(function, **options):
    return Case(function, given(FS), drops_its_segment, {"values": 0}, options, None)


def of_spikes(function, power, *rest):
    def arguments(data):
        return TRAINS, data, FS, *rest

    return Case(function, arguments, loses_its_spikes, {"values": power}, whole_axes=None)


def wavelets(function, share, **options):
    options = {"freqs": [50, 40, 45], **options}
    return Case(function, given(FS), fades_beyond_the_cone(share), {"values": 1}, options)


ANY_SHAPE = "it takes values or chunks of any shape"
ALL_METRICS = ["msc", "imcoh", "wpli", "psi", "dac", "plv", "ciplv", "ppc", "pli"]
ALL_METRICS += ["wpli_debiased", "envelope_correlation"]
MAP = given(FS, [6], [50, 60])
TRAINS = dict(enumerate(np.random.default_rng(2).uniform(0, 12, (2, 300))))
RING = [(0, 7), (1, 0), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (7, 2)]

CASES = {
    "common_average_reference": Case(
        basic.common_average_reference, given(), stays_in_place, whole_axes=2
    ),
    "rereference": Case(
        basic.rereference, given(NAMES, ["Fz", "Oz"]), stays_in_place, whole_axes=2
    ),
    "bipolar": Case(
        basic.bipolar, given(NAMES), stays_in_place, {"data": 1}, {"pairs": RING}, whole_axes=2
    ),
    "surface_laplacian": Case(basic.surface_laplacian, given(NAMES), stays_in_place, whole_axes=2),
    "current_source_density": Case(
        basic.current_source_density, given(1e-4), reaches_its_neighbours, whole_axes=2
    ),
    "epochs": Case(
        basic.epochs, given(FS, [1, 5, 9], -1, 3), is_cut_like_the_rest, whole_axes=None
    ),
    "downsample": Case(basic.downsample, given(FS, 50), within(0.45)),
    "downsample by a fraction": Case(basic.downsample, given(FS, 128), within(0.3)),
    "segment": Case(
        basic.segment,
        given(FS, 1),
        is_cut_like_the_rest,
        whole_axes=None,
        departs={"precision": "it gives a view"},
    ),
    "analytic_signal": Case(basic.analytic_signal, given(), parts_the_row),
    "envelope": Case(basic.envelope, given(), parts_the_row),
    "phase": Case(basic.phase, given(), parts_the_row, {"": 0}),
    "cycle_means": Case(
        basic.cycle_means, in_cycles, leaves_its_bins_empty, {"values": 1}, {}, None
    ),
    "lowpass": fir(filters.lowpass, 30, high=30),
    "highpass": fir(filters.highpass, 20, low=20),
    "bandpass": fir(filters.bandpass, 20, 60, low=20, high=60),
    "bandstop": fir(filters.bandstop, 20, 60, low=20, high=60, stop=True),
    "notch": Case(filters.notch, given(FS, 50), within(1.1), options={"width": 4}),
    "apply_fir": Case(filters.apply_fir, given(TAPS), within(len(TAPS) // 2 / FS)),
    "butterworth": Case(filters.butterworth, given(FS, 4, 30), parts_the_row),
    "StreamingFir": Case(
        streamed, given(), within(len(TAPS) / FS), departs={"transposed": ANY_SHAPE}
    ),
    "multitaper_spectrum": Case(
        spectral.multitaper_spectrum,
        given(FS),
        spoils_the_row,
        {"power": 2, "lower": 2, "upper": 2},
        {"weighting": "adaptive", "confidence": 0.95},
    ),
    "multitaper_spectrogram": Case(
        spectral.multitaper_spectrogram, given(FS), within(1), {"power": 2}, {"window": 2}
    ),
    "band_power": Case(spectral.band_power, given(FS, (4, 8)), is_skipped(), {"": 2}),
    "welch_spectrum": Case(
        spectral.welch_spectrum, given(FS), is_skipped("n_windows"), {"power": 2}
    ),
    "line_test": Case(spectral.line_test, given(FS), spoils_the_row, {"amplitude": 1, "p": 0}),
    "cwt": wavelets(spectral.cwt, 0.02),
    "synchrosqueeze": wavelets(spectral.synchrosqueeze, 0.05, voices=8, decimate=4),
    "conceft": wavelets(spectral.conceft, 0.2, voices=8, decimate=4, n_mixtures=2, rng=0),
    "event_related_power": Case(
        spectral.event_related_power,
        given(FS),
        is_left_out,
        {"power": 2, "itc": 0},
        {"freqs": [50, 6], "decimate": 20, "itc_trials": 4, "rng": 0},
        None,
    ),
    "inverse": Case(rebuilt, given(), fades_beyond_the_cone(0.15)),
    "direct_modulation_index": pair_index(cfc.direct_modulation_index),
    "modulation_index": pair_index(cfc.modulation_index),
    "phase_locking_value": pair_index(cfc.phase_locking_value),
    "mean_vector_length": pair_index(cfc.mean_vector_length, {"": 1}, against_a_fixed_rhythm),
    "fit_modulation": pair_index(cfc.fit_modulation, {"profile": 1, "depth": 0}),
    **{
        f"comodulogram {metric}": Case(
            cfc.comodulogram,
            MAP,
            is_skipped("n_samples"),
            {"values": int(metric == "mvl"), "z": 0, "p_corrected": 0},
            {"metric": metric, "n_surrogates": 8, "rng": 0},
        )
        for metric in ("mi", "plv", "mvl")
    },
    "band_coupling": Case(cfc.band_coupling, given(FS, (4, 8), (40, 60)), spoils_the_row, {"": 0}),
    "coupling_over_time": Case(
        cfc.coupling_over_time, MAP, is_skipped("n_samples"), {"values": 0}, {"window": 5}
    ),
    "event_related_coupling": Case(
        cfc.event_related_coupling,
        MAP,
        is_skipped("n_trials"),
        {"values": 0, "p": 0},
        {"trial_axis": -2, "decimate": 50},
        whole_axes=2,
    ),
    "fourier": Case(sfc.fourier, given(FS), spoils_its_segment, {"values": 1}, whole_axes=None),
    "coherency": connectivity(sfc.coherency),
    "magnitude_squared_coherence": connectivity(sfc.magnitude_squared_coherence),
    "imaginary_coherence": connectivity(sfc.imaginary_coherence, band=(5, 7)),
    "weighted_phase_lag_index": connectivity(sfc.weighted_phase_lag_index, band=(5, 7)),
    "phase_slope_index": connectivity(sfc.phase_slope_index, band=(5, 7), normalize=False),
    "directional_absolute_coherency": connectivity(sfc.directional_absolute_coherency, band=(5, 7)),
    "connectivity": connectivity(sfc.connectivity, metrics=ALL_METRICS, band=(5, 7)),
    "group_connectivity": Case(
        sfc.group_connectivity,
        given(FS),
        drops_its_segment_for_both_sets,
        {"values": 0},
        {"first": [0, 1], "second": [2, 3], "metrics": ["cacoh", "mic", "mim"], "band": (5, 7)},
        None,
    ),
    "spike_triggered_average": of_spikes(spikes.spike_triggered_average, 1, -0.1, 0.1),
    "spike_field_coherence": of_spikes(spikes.spike_field_coherence, 0),
    "find_bad_channels": Case(
        artifacts.find_bad_channels,
        given(FS),
        is_skipped(),
        {"power": 2, "scores": 0, "bad": 0},
        {"max_missing": 0.5},
        None,
        {"precision": "its few numbers are always float64"},
    ),
    "mark_bad_stretches": Case(
        artifacts.mark_bad_stretches, given(FS), stays_in_place, whole_axes=2
    ),
    "mark_dropouts": Case(artifacts.mark_dropouts, given(FS), stays_in_place),
    **{
        f"restore_channels {method}": Case(
            artifacts.restore_channels,
            given(NAMES, ["Cz"]),
            stays_in_place,
            options={"method": method},
            whole_axes=2,
        )
        for method in ("neighbors", "spline")
    },
}

NO_SIGNAL = "it takes no signal"
NEEDS_BLINKS = "it needs blinks, and more data; see tests/artifacts/test_eyes.py"
NEEDS_A_HEAD = "it needs a head of 19 channels; see tests/sources"
GIVES_EVENTS = "it gives a table; see tests/spectral/test_transients.py"
EXEMPT = {
    "design_fir": NO_SIGNAL,
    "design_notch": NO_SIGNAL,
    "design_spline": NO_SIGNAL,
    "estimate_taps": NO_SIGNAL,
    "filter_margin": NO_SIGNAL,
    "frequency_response": NO_SIGNAL,
    "group_delay": NO_SIGNAL,
    "tapers": NO_SIGNAL,
    "default_bad_bands": NO_SIGNAL,
    "find_blinks": NEEDS_BLINKS,
    "fit_eye_artifacts": NEEDS_BLINKS,
    "remove_eye_artifacts": NEEDS_BLINKS,
    "event_related_connectivity": "it takes only epochs; see tests/sfc/test_event_related.py",
    "find_bad_stretches": "it lists what mark_bad_stretches marks; see tests/artifacts",
    "review_bad_channels": "it waits for a person; see tests/artifacts/test_dialog.py",
    "baseline_windows": NO_SIGNAL,
    "cone_of_influence": NO_SIGNAL,
    "find_bursts": "it gives a table; see tests/spectral/test_bursts.py",
    "find_ripples": GIVES_EVENTS,
    "find_spindles": GIVES_EVENTS,
    "find_slow_oscillations": GIVES_EVENTS,
    "phase_locking": "it gives a table; see tests/spikes/test_locking.py",
    "spike_phases": "it gives an array for each unit; see tests/spikes/test_locking.py",
    "formula_columns": NO_SIGNAL,
    "pair_adjacency": NO_SIGNAL,
    "scalp_adjacency": NO_SIGNAL,
    "equivalence_p": NO_SIGNAL,
    "detectable_effect": NO_SIGNAL,
    "simulate_power": "it gives a table; see tests/statistics/test_sizes.py",
    "glmm": "it takes a table, not an array",
    "template_head": NO_SIGNAL,
    "head_from_mne": NO_SIGNAL,
    "resolution": NO_SIGNAL,
    "beamformer": NEEDS_A_HEAD,
    "parcel_connectivity": NEEDS_A_HEAD,
}

DESIGN = pd.DataFrame({"subject": np.arange(24) // 4, "condition": ["a", "b"] * 12})


def fitted_p(values):
    return statistics.glmm_map(values, DESIGN, "y ~ condition + (1 | subject)", test="robust").p


def reliabilities(values):
    return statistics.split_half_reliability(values, DESIGN, "y ~ condition + (1 | subject)")[
        "value"
    ]


def fitted_exponents(power):
    return spectral.fit_aperiodic(np.arange(1, 25), power, max_peaks=1).exponent


def strengths(weights):
    return graphs.graph_measures(weights, ["strength"])["strength"]


# Functions of values with no time axis: (function, values, the power of the unit in its result).
SAMPLE = np.round(20 * np.random.default_rng(1).standard_t(3, (24, 3)))
OF_VALUES = {
    "outlier_mask": (functools.partial(artifacts.outlier_mask, axis=0), SAMPLE, 0),
    "remove_outliers": (artifacts.remove_outliers, SAMPLE[:, 0], 1),
    "glmm_map": (fitted_p, SAMPLE + 30 * DESIGN[["subject"]].to_numpy(), 0),
    "split_half_reliability": (reliabilities, SAMPLE + 30 * DESIGN[["subject"]].to_numpy(), 0),
    "fit_aperiodic": (fitted_exponents, 1 + np.abs(SAMPLE.T), 0),
    "graph_measures": (strengths, np.abs(SAMPLE.T @ SAMPLE) // 10, 1),
    "covariance": (sources.covariance, SAMPLE.T, 2),
    "adjust_p": (statistics.adjust_p, np.array([1, 2, 64, 8]) / 256, None),
}


def is_result_or_error(thing):
    is_plain = isinstance(thing, type) and issubclass(thing, tuple | Exception)
    return is_plain or dataclasses.is_dataclass(thing)


def public_functions():
    for package in PACKAGES:
        for name in package.__all__:
            if not (name.isupper() or is_result_or_error(getattr(package, name))):
                yield name, getattr(package, name)
