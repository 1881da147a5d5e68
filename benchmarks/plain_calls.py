"""Time each function on arrays beside the plain NumPy or SciPy call that does its work.

``python -m benchmarks.plain_calls [NAME ...]`` prints CPU times on one thread, for four shapes of
data. The limit is twice the plain call's time, and 1 ms for the checks. A function that no plain
call matches is shown alone, so that a shape on which it is slow stands out.
"""

import contextlib
import sys
import time
import warnings
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal, stats

from benchmarks.rows import noise
from finn import artifacts, basic, cfc, filters, graphs, sfc, sources, spectral, spikes, statistics
from finn.core.threads import core_share

FS = 250
SHAPES = {"short": (1, 8, 500), "many": (500, 8, 500), "long": (2, 10**6), "wide": (256, 5000)}
CAP = ["Fz", "C3", "Cz", "C4", "P3", "Pz", "P4", "Oz"]
TAPS, FREQS = filters.design_fir(FS, 8, 30, transition=4), [10, 20, 40]
SECTIONS = signal.butter(4, (8, 30), "bandpass", fs=FS, output="sos")


def convolved(x, taps):
    return signal.oaconvolve(x, taps.reshape(*[1] * (x.ndim - 1), -1), "same", axes=-1)


def wavelets(x):
    t = np.arange(-FS // 2, FS // 2 + 1) / FS
    return [convolved(x, np.exp(2j * np.pi * f * t - (f * t / 1.6) ** 2)) for f in FREQS]


def tapered(x):
    return np.fft.rfft(x[..., None, :] * spectral.tapers(x.shape[-1], 2).windows)


def multitaper(x):
    return (abs(tapered(x - x.mean(axis=-1, keepdims=True))) ** 2).mean(axis=-2)


def segment_spectra(x):
    segments = np.moveaxis(x.reshape(*x.shape[:-1], -1, FS), -2, 0).reshape(-1, x.shape[-2], FS)
    return np.fft.rfft((segments - segments.mean(axis=-1, keepdims=True)) * np.hanning(FS))


def coherency(x):
    spectra = segment_spectra(x).T.copy()
    cross = spectra @ spectra.conj().mT
    sizes = np.sqrt(cross.diagonal(axis1=1, axis2=2).real)
    return cross / (sizes[:, None] * sizes[..., None])


def vector_length(low, high):
    return abs((abs(signal.hilbert(high)) * np.exp(1j * np.angle(signal.hilbert(low)))).mean(-1))


def calls(x):
    """Yield (function, arguments after the data, options, plain call or None)."""
    n, names = x.shape[-1], [f"A{number + 1}" for number in range(x.shape[-2])]
    yield basic.common_average_reference, (), {}, lambda: x - x.mean(axis=-2, keepdims=True)
    yield basic.rereference, (names, ["A1"]), {}, lambda: x - x[..., :1, :]
    yield basic.bipolar, (names,), {}, lambda: x[..., :-1, :] - x[..., 1:, :]
    if len(names) > 2:
        yield basic.current_source_density, (1e-4,), {}, lambda: np.diff(x, 2, axis=-2) / -1e-8
    if len(names) == len(CAP):
        yield basic.surface_laplacian, (CAP,), {}, lambda: np.eye(len(CAP)) @ x
        yield artifacts.restore_channels, (CAP, ["Cz"]), {}, lambda: np.eye(len(CAP)) @ x
    firsts, windows = np.arange(0, n - 64, 40), np.moveaxis(sliding_window_view(x, 64, -1), -2, 0)
    yield basic.epochs, (FS, firsts / FS, 0, 64 / FS), {}, lambda: windows[firsts]
    yield basic.segment, (FS, 1), {}, lambda: x.reshape(*x.shape[:-1], -1, FS)
    yield basic.downsample, (FS, 50), {}, lambda: signal.resample_poly(x, 1, 5, axis=-1)
    yield basic.downsample, (FS, 100), {}, lambda: signal.resample_poly(x, 2, 5, axis=-1)
    yield basic.analytic_signal, (), {}, lambda: signal.hilbert(x)
    yield basic.envelope, (), {}, lambda: abs(signal.hilbert(x))
    yield basic.phase, (), {}, lambda: np.angle(signal.hilbert(x))
    phase = np.angle(np.exp(0.0617j * np.arange(n)))

    def binned():
        slots = ((np.unwrap(phase) / (2 * np.pi) + 0.5) * 20).astype(int)
        return [np.bincount(slots, row) for row in x.reshape(-1, n)], np.bincount(slots)

    yield basic.cycle_means, (phase,), {}, binned

    yield filters.apply_fir, (TAPS,), {}, lambda: convolved(x, TAPS)
    yield filters.bandpass, (FS, 8, 30), {"transition": 4}, lambda: convolved(x, TAPS)
    notch = filters.design_notch(FS, 50, width=6)
    yield filters.notch, (FS, 50), {"width": 6}, lambda: convolved(x, notch)
    yield filters.butterworth, (FS, 8, 30), {}, lambda: signal.sosfiltfilt(SECTIONS, x)

    welch, smoothing = partial(signal.welch, x, FS, nperseg=2 * FS), {"time_bandwidth": 2}
    seconds = x.reshape(*x.shape[:-1], -1, FS)
    yield spectral.welch_spectrum, (FS,), {}, welch
    yield spectral.band_power, (FS, (8, 12)), smoothing, lambda: multitaper(x)
    yield spectral.multitaper_spectrum, (FS,), smoothing, lambda: multitaper(x)
    yield (
        spectral.line_test,
        (FS,),
        {"min_nfft": 0, **smoothing},
        lambda: stats.f.sf(multitaper(x), 2, 4),
    )
    smoothing = {"window": 1, **smoothing}
    yield spectral.multitaper_spectrogram, (FS,), smoothing, lambda: multitaper(seconds)
    yield spectral.cwt, (FS,), {"freqs": FREQS}, lambda: wavelets(x)
    yield spectral.event_related_power, (FS,), {"freqs": FREQS}, lambda: wavelets(x)
    yield spectral.synchrosqueeze, (FS,), {"freq_range": (20, 40), "voices": 4}, None
    yield spectral.find_bursts, (FS, (13, 30)), {}, None
    yield spectral.find_spindles, (FS,), {}, None
    yield spectral.find_slow_oscillations, (FS,), {"data": 1e-4 * x}, None
    yield spectral.find_ripples, (FS,), {"band": (60, 90)}, None

    yield cfc.band_coupling, (FS, (6, 10), (50, 80)), {}, lambda: vector_length(x, x)
    yield cfc.comodulogram, (FS, [8], [60]), {}, lambda: vector_length(x, x)
    yield cfc.coupling_over_time, (FS, [8], [60]), {"window": 1}, lambda: vector_length(x, x)
    if x.ndim == 3:
        yield cfc.event_related_coupling, (FS, [8], [60]), {}, lambda: vector_length(x, x)
    slow = filters.butterworth(x, FS, 6, 10)
    for index in (cfc.modulation_index, cfc.direct_modulation_index):
        yield index, (x,), {"data": slow}, lambda: vector_length(slow, x)
    for index in (cfc.phase_locking_value, cfc.mean_vector_length, cfc.fit_modulation):
        yield index, (x,), {"data": slow}, lambda: vector_length(slow, x)

    yield sfc.fourier, (FS,), {"window": 1}, lambda: segment_spectra(x)
    yield sfc.coherency, (FS,), {"window": 1}, lambda: coherency(x)
    yield sfc.magnitude_squared_coherence, (FS,), {"window": 1}, lambda: abs(coherency(x)) ** 2
    if x.ndim == 3:
        over_time = {"fs": FS, "freqs": FREQS, "metrics": ["msc"]}
        yield sfc.event_related_connectivity, (), over_time, lambda: wavelets(x)
    sets = {"window": 1, "first": [0], "second": [1], "metrics": ["mim"]}
    yield sfc.group_connectivity, (FS,), sets, None
    yield sfc.weighted_phase_lag_index, (FS,), {"window": 1}, None
    yield sfc.phase_slope_index, (FS,), {"window": 1, "band": (8, 30)}, None

    flat = x.ravel()
    yield artifacts.remove_outliers, (), {"data": flat}, lambda: stats.sigmaclip(flat, 3, 3)
    yield artifacts.outlier_mask, (), {}, None
    yield artifacts.mark_dropouts, (FS,), {}, lambda: np.where(np.diff(x, append=0), x, np.nan)
    yield artifacts.mark_bad_stretches, (FS,), {}, None
    yield sources.covariance, (), {}, lambda: (centred := x - x.mean(-1)[..., None]) @ centred.mT
    p = stats.norm.cdf(flat)
    yield statistics.adjust_p, (), {"data": p}, lambda: stats.false_discovery_control(p)
    weights = abs(x @ x.mT)
    yield graphs.graph_measures, (["strength"],), {"data": weights}, lambda: weights.sum(-1)
    if x.ndim == 2:
        yield artifacts.find_bad_channels, (FS,), {}, welch
        trains = {"data": {"unit": (firsts + 32) / FS}}
        average = partial(np.mean, axis=0)
        arguments = x, FS, -32 / FS, 32 / FS
        yield spikes.spike_triggered_average, arguments, trains, lambda: average(windows[firsts])
        yield spikes.spike_field_coherence, (x, FS), trains, welch
        for each in (spikes.spike_phases, spikes.phase_locking):
            yield each, (x, FS, (8, 30)), trains, lambda: signal.hilbert(convolved(x, TAPS))


def milliseconds(call) -> float:
    """The best of three calls, of which the first may import and compile."""
    times = []
    for _ in range(3):
        start = time.thread_time()
        call()
        times.append(time.thread_time() - start)
    return 1000 * min(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    core_share.set(1)
    table = {}
    for shape_name, shape in SHAPES.items():
        data = noise(shape)
        for function, arguments, options, plain in calls(data):
            if sys.argv[1:] and function.__name__ not in sys.argv[1:]:
                continue
            others = {key: value for key, value in options.items() if key != "data"}
            cell = "refused"
            with contextlib.suppress(ValueError):  # as too short a trial is
                ours = milliseconds(
                    partial(function, options.get("data", data), *arguments, **others)
                )
                cell = f"{ours:.1f}"
            if plain and cell != "refused":
                theirs = milliseconds(plain)
                cell += f" / {theirs:.1f}" + " OVER" * (ours > 2 * theirs + 1)
            table.setdefault(function.__name__, {}).setdefault(shape_name, []).append(cell)
    print(f"| finn / plain, in ms | {' | '.join(f'{k} {v}' for k, v in SHAPES.items())} |")
    print("|---" * (1 + len(SHAPES)) + "|")
    for name, cells in table.items():
        print(f"| `{name}` | {' | '.join('; '.join(cells.get(each, [])) for each in SHAPES)} |")
