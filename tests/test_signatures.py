"""Scripts depend on these signatures. More keyword-only options may follow."""

import inspect
import re

import pytest

from tests.convention_cases import PACKAGES, public_functions

FIR = "*, transition=None, attenuation=60"
PROMISED = f"""
common_average_reference(data, *, exclude=())
downsample(data, fs, target_fs, *, axis=-1, out=None)
segment(data, fs, duration, *, step=None)
epochs(data, fs, onsets, start, stop)
rereference(data, names, to)
bipolar(data, names=None, *, pairs=None)
surface_laplacian(data, names=None, *, positions=None)
current_source_density(data, spacing)
analytic_signal(data)
envelope(data)
phase(data)
lowpass(data, fs, cutoff, {FIR})
highpass(data, fs, cutoff, {FIR})
bandpass(data, fs, low, high, {FIR})
bandstop(data, fs, low, high, {FIR})
notch(data, fs, freq, *, width=1.0, harmonics=True)
design_fir(fs, low, high, *, stop=False, transition=None, attenuation=60)
design_spline(n_taps, fs, band_edges, gains, *, p=None)
estimate_taps(fs, transition, *, ripple=0.001, stop_gain=1e-06)
group_delay(taps)
frequency_response(taps, fs)
apply_fir(data, taps, *, decimate=1, pad='reflect', zero_phase=True, axis=-1, start=None, \
stop=None, out=None)
butterworth(data, fs, low, high, *, stop=False, order=4, zero_phase=True)
StreamingFir(taps, *, decimate=1)
tapers(n_samples, time_bandwidth, *, n_tapers=None, min_concentration=None, periodic=False)
welch_spectrum(data, fs=None, *, window=2.0, overlap=0.5, names=None)
multitaper_spectrum(data, fs=None, *, time_bandwidth=None, half_bandwidth=None)
multitaper_spectrogram(data, fs=None, *, window=5, step=1, time_bandwidth=None, \
half_bandwidth=None, n_tapers=None, weighting='unity', detrend='linear', min_nfft=0, \
freq_range=None, out=None)
band_power(data, fs, band)
Morse(gamma=3, beta=20)
Morlet(w0=7)
Bump(mu=5, sigma=0.6)
cwt(data, fs=None, *, freqs=None, freq_range=None, voices=10, output='complex', decimate=1, \
pad='reflect', out=None)
synchrosqueeze(data, fs=None, *, freq_range=None, voices=32)
conceft(data, fs=None, *, freq_range=None, voices=32)
inverse(scalogram, *, band=None)
find_ripples(data, fs, *, band=(150, 250))
find_spindles(data, fs, *, band=(12, 15))
find_slow_oscillations(data, fs)
phase_locking(spikes, data, fs, band)
spike_field_coherence(spikes, data, fs, *, window=1.0)
spike_triggered_average(spikes, data, fs, start, stop)
direct_modulation_index(low, high)
modulation_index(low, high, *, n_bins=18)
phase_locking_value(low, high)
mean_vector_length(low, high, *, normalize=False)
fit_modulation(low, high, *, shape='sine')
comodulogram(data, fs, phase_freqs, amplitude_freqs, *, metric='mi', amplitude_data=None, \
n_surrogates=0)
fourier(data, fs=None, *, window=None, step=None, taper='hann', time_bandwidth=None)
coherency(source, fs=None, *, pairs=None, block=None)
magnitude_squared_coherence(source, fs=None, *, band=None)
imaginary_coherence(source, fs=None, *, band=None)
weighted_phase_lag_index(source, fs=None, *, band=None, signed=False)
phase_slope_index(source, fs=None, *, band, normalize=True)
directional_absolute_coherency(source, fs=None, *, band)
connectivity(source, fs=None, *, metrics, band=None, pairs=None, block=None)
find_bad_channels(data, fs, *, names=None, bands=None, threshold=3.0, robust=True)
review_bad_channels(found, data, fs)
restore_channels(data, names, bad, *, method='neighbors', neighbors=None, positions=None)
outlier_mask(values, *, threshold=3.0, min_samples=5, axis=-1)
remove_outliers(values, *, threshold=3.0, min_samples=5)
template_head(names, *, positions=None)
head_from_mne(forward, *, labels=None)
beamformer(head, covariance, *, loading=0.05)
graph_measures(weights, measures, *, n_null=0)
glmm(table, formula, *, family='gaussian', engine='embedded', test=None, factors=None)
glmm_map(values, table, formula)
adjust_p(p, *, method='holm')
"""


@pytest.mark.parametrize("line", PROMISED.strip().splitlines(), ids=lambda line: line.split("(")[0])
def test_promised_names_order_and_defaults(line):
    name, _, arguments = line.removesuffix(")").partition("(")
    positional, _, options = arguments.partition(", *, ")
    (function,) = (getattr(package, name) for package in PACKAGES if name in package.__all__)
    found = {True: [], False: []}
    for each in inspect.signature(function).parameters.values():
        found[each.kind == each.POSITIONAL_OR_KEYWORD].append(
            str(each.replace(annotation=each.empty))
        )
    assert found[True] == positional.split(", ")
    assert set(filter(None, re.split(r", (?=\w+=)", options))) <= set(found[False])


@pytest.mark.parametrize(("name", "function"), list(public_functions()))
def test_options_are_keyword_only_with_the_shared_defaults(name, function):
    for each in inspect.signature(function).parameters.values():
        if each.name in ("fs", "names") and each.default is not each.empty:
            assert each.default is None  # Epochs, a Fourier and a Coherency know their own
        elif each.default is not each.empty:
            assert each.kind == each.KEYWORD_ONLY
        if each.name in ("workers", "progress", "precision", "rng", "out", "max_memory"):
            assert each.default is None
