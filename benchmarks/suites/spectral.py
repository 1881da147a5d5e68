"""Rows for finn.spectral."""

import os
import warnings
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.rows import WORKERS, Contender, Row, floor, noise, on_one_and_both

NIGHT_FS, WINDOW, STEP = 200, 1000, 200
NIGHT = 8 * 3600 * NIGHT_FS
RECORDINGS = Path(__file__).resolve().parents[3] / "shared" / "data" / "eegmmidb"
FS, TOP, SAMPLES = 1000, 350, 750_000
# Ten voices down from the top, as GhostiPy spaces them.
FREQS = TOP / 2 ** (np.arange(85) / 10)


def finn_call(name, make_data, fs, field, **options):
    def prepare(_):
        from finn import spectral

        data, function = make_data(), getattr(spectral, name)
        return lambda: getattr(function(data, fs, workers=WORKERS, **options), field)

    return prepare


def ghostipy_spectrogram(_):
    import ghostipy

    data = noise(NIGHT)
    options = {"nperseg": WINDOW, "noverlap": WINDOW - STEP, "n_tapers": 9, "min_lambda": 0.9}
    return lambda: ghostipy.mtm_spectrogram(data, 1, fs=NIGHT_FS, n_fft_threads=WORKERS, **options)[
        0
    ]


def mne_spectrogram(n_jobs, _):
    from mne.time_frequency import psd_array_multitaper

    windows = sliding_window_view(noise(NIGHT), WINDOW)[::STEP]
    options = {"bandwidth": 2, "normalization": "full", "verbose": False}
    return lambda: psd_array_multitaper(windows, NIGHT_FS, n_jobs=n_jobs, **options)[0].T


def finn_spectrogram(**options):
    return finn_call("multitaper_spectrogram", lambda: noise(NIGHT), NIGHT_FS, "power", **options)


def spectrogram_row(*peers: Contender, **like_peer) -> Row:
    return Row(
        "Spectrogram as above, with the peer's weights, detrending and tapers",
        [Contender("finn", finn_spectrogram(weighting="eigen", **like_peer)), *peers],
        # The peers do not pad to 1,024 samples, so only multiples of 25 Hz are bins of both.
        digest=lambda power: power[:: len(power) // 4],
        tolerance=1e-9,
        calls=1,
    )


def default_spectrogram_row() -> Row:
    """No peer removes a straight line, so SciPy checks the values."""

    def expected(_):
        from scipy.signal import detrend, windows

        some = detrend(sliding_window_view(noise(NIGHT), WINDOW)[:: 100 * STEP])
        spectra = np.fft.rfft(some[:, None] * windows.dpss(WINDOW, 5, 9), 1024)
        return 2 / NIGHT_FS * (np.abs(spectra) ** 2).mean(axis=1).T[1:-1]

    return Row(
        "Spectrogram, 8 h at 200 Hz, 5 s windows, 1 s step, 9 tapers, default options",
        [
            Contender("finn", finn_spectrogram()),
            Contender("GhostiPy", ghostipy_spectrogram, 6, False),
            *on_one_and_both("MNE", mne_spectrogram, 12, False),
            floor((513, (NIGHT - WINDOW) // STEP + 1), float),
        ],
        digest=lambda power: power[1:-1, ::100],
        tolerance=1e-9,
        calls=1,
        expected=expected,
    )


def welch_row() -> Row:
    def recording():
        return noise(64 * 600 * 500).reshape(64, -1)

    def with_scipy(_):
        from scipy.signal import welch

        data = recording()
        return lambda: welch(data, 500, nperseg=1000)[1]

    return Row(
        "Welch's spectrum, 64 channels, 10 min at 500 Hz, 2 s windows",
        [
            Contender("finn", finn_call("welch_spectrum", recording, 500, "power")),
            Contender("SciPy", with_scipy, 3),
        ],
        digest=lambda power: power,
        tolerance=1e-9,
    )


def cwt_double_row() -> Row:
    def with_ghostipy(_):
        import ghostipy

        data = noise(SAMPLES)
        options = {"freq_limits": [1, TOP], "method": "ola", "n_workers": WORKERS}
        return lambda: ghostipy.cwt(data, fs=FS, **options)[0]

    return Row(
        "CWT, 750,000 samples, 85 scales over 1-350 Hz, double",
        [
            Contender("finn", finn_call("cwt", lambda: noise(SAMPLES), FS, "values", freqs=FREQS)),
            Contender("GhostiPy", with_ghostipy, 5),
            floor((len(FREQS), SAMPLES), complex),
        ],
        # GhostiPy's slow rows are inexact near the seams of its blocks; these columns avoid them.
        digest=lambda values: values[FREQS < FS / 4, 20_000:40_000:7],
        tolerance=1e-6,
        calls=2,
    )


def cwt_single_row() -> Row:
    def with_finn(**options):
        return finn_call("cwt", lambda: noise(SAMPLES, np.float32), FS, "values", **options)

    def with_fcwts_wavelet(folder):
        from finn.spectral import Morlet

        freqs = np.geomspace(TOP, 1, len(FREQS))
        return with_finn(freqs=freqs, wavelet=Morlet(4 * np.pi))(folder)

    def with_fcwt(_):
        import fcwt

        data = noise(SAMPLES, np.float32)
        return lambda: fcwt.cwt(data, FS, 1, TOP, len(FREQS), nthreads=WORKERS, scaling="log")[1]

    def magnitudes(values):
        """fCWT has another normalisation, and reads its wavelet from a table."""
        part = np.abs(values[:, 100_000:-100_000:101])
        return part / part.mean()

    return Row(
        "CWT, 750,000 samples, 85 scales over 1-350 Hz, single",
        [
            Contender("finn, fCWT's Morlet", with_fcwts_wavelet),
            Contender("fCWT", with_fcwt, 3.5),
            Contender("finn, default Morse", with_finn(freqs=FREQS), None, False),
            floor((len(FREQS), SAMPLES), np.complex64),
        ],
        digest=magnitudes,
        tolerance=1e-2,
    )


def synchrosqueeze_row() -> Row:
    n, voices = 60_000, 32
    freqs = 2 ** (np.arange(int(voices * np.log2(TOP)) + 1) / voices)

    def chirp():
        return np.cos(2 * np.pi * np.cumsum(np.geomspace(3, 200, n)) / FS) + 0.1 * noise(n)

    def with_finn(_):
        from finn.spectral import synchrosqueeze

        data = chirp()

        def call():
            result = synchrosqueeze(data, FS, freq_range=(1, TOP), voices=voices, workers=WORKERS)
            return result.values, result.freqs

        return call

    def with_ssqueezepy(_):
        os.environ["SSQ_PARALLEL"] = "1"
        from ssqueezepy import Wavelet, ssq_cwt

        data = chirp()
        wavelet = Wavelet(("gmw", {"gamma": 3, "beta": 20, "dtype": "float64"}))
        scales = (20 / 3) ** (1 / 3) * FS / (2 * np.pi * freqs[::-1])
        return lambda: ssq_cwt(data, wavelet, scales=scales, fs=FS)[::2]

    return Row(
        "Synchrosqueezing, 60,000 samples, 32 voices over 1-350 Hz, double",
        [
            Contender("finn", with_finn),
            Contender("ssqueezepy", with_ssqueezepy, 2.5),
            floor((len(freqs), n), complex),
        ],
        # The two scale their values differently; their ridges must agree to within a row.
        digest=lambda out: np.log2(out[1][np.abs(out[0][:, 5000:-5000:50]).argmax(axis=0)]),
        tolerance=1.1 / voices / np.log2(200),
        calls=2,
    )


def disk_row(hours) -> Row:
    n, step, rows = hours * 3600 * FS, 10, [10, 40, 84]
    columns = [5000, n // step // 2, n // step - 5000]

    def with_finn(folder):
        options = {"output": "power", "decimate": step, "out": folder / "output.npy"}
        return finn_call("cwt", lambda: noise(n), FS, "values", freqs=FREQS, **options)(folder)

    def expected(_):
        data, half = noise(n), 2**15
        ratio = np.fft.fftfreq(2 * half, 1 / FS).clip(min=0) / FREQS[rows, None]
        wavelets = np.fft.fftshift(np.fft.ifft(2 * ratio**20 * np.exp(20 / 3 * (1 - ratio**3))), 1)
        parts = np.array([data[column * step - half :][: 2 * half] for column in columns])
        return np.abs(wavelets @ parts.T) ** 2

    return Row(
        f"CWT, {hours} h at 1 kHz, 85 scales, power decimated by 10, to disk",
        [Contender("finn", with_finn)],
        digest=lambda power: power[np.ix_(rows, columns)],
        tolerance=1e-6,
        calls=1,
        expected=expected,
    )


def event_related_row(fs, shape, step, freqs, goal=None) -> Row:
    middle = shape[2] // step // 2

    def with_finn(**options):
        def prepare(_):
            from finn.spectral import event_related_power

            epochs = noise(shape)

            def call():
                result = event_related_power(
                    epochs, fs, freqs=freqs, decimate=step, workers=WORKERS, **options
                )
                return result.power, result.itc

            return call

        return prepare

    def with_mne(n_jobs, _):
        from mne.time_frequency import tfr_array_morlet

        epochs = noise(shape)
        options = {"n_cycles": 7, "decim": step, "output": "avg_power_itc", "verbose": False}

        def call():
            both = tfr_array_morlet(epochs, fs, freqs, n_jobs=n_jobs, **options)
            return both.real, both.imag

        return call

    def digest(output):
        """MNE scales each row in its own way, and pads with zeros, which these times do not see."""
        power, itc = (each[..., middle - 10 : middle + 10] for each in output)
        return np.stack([power / power.mean(axis=(0, 2), keepdims=True), itc])

    return Row(
        f"Power and ITC, {shape[0]} epochs × {shape[1]} channels × {shape[2]:,} samples, "
        f"{len(freqs)} frequencies, decimated by {step}",
        [
            Contender("finn", with_finn()),
            *on_one_and_both("MNE", with_mne, goal),
            Contender("finn, mean dB", with_finn(average="db"), None, False),
        ],
        digest=digest,
        tolerance=1e-4,
        calls=1,
    )


def aperiodic_row() -> Row:
    freqs, band = np.arange(161) / 2, (2, 35)

    def write_spectra(folder):
        """Of six public recordings, or where they are absent of 1/f noise with a rhythm."""
        from scipy.signal import welch

        from finn import io, simulate

        if files := sorted(RECORDINGS.glob("*.edf"))[:6]:
            data = np.concatenate([io.read_recording(file).data[:, :9600] for file in files])
        else:
            data = np.array([simulate.pink_noise(9600, rng=seed) for seed in range(384)])
            data += simulate.drifting_rhythm(60, 160, 10, rng=0)
        np.save(folder / "spectra.npy", welch(data, 160, nperseg=320)[1])

    def with_finn(folder):
        from finn.spectral import fit_aperiodic

        power, options = np.load(folder / "spectra.npy"), {"max_peaks": 4, "workers": WORKERS}
        kept = slice(2 * band[0], 2 * band[1] + 1)  # fooof does not look beyond the range
        return lambda: fit_aperiodic(freqs[kept], power[:, kept], **options).exponent

    def with_fooof(folder):
        with warnings.catch_warnings(record=True):  # it announces its successor
            from fooof import FOOOFGroup

        power, group = np.load(folder / "spectra.npy"), FOOOFGroup(max_n_peaks=4, verbose=False)

        def call():
            group.fit(freqs, power, list(band))
            return group.get_params("aperiodic_params", "exponent")

        return call

    return Row(
        "Aperiodic fits of 384 spectra, 2-35 Hz, up to 4 peaks",
        [Contender("finn", with_finn), Contender("fooof", with_fooof, 20)],
        digest=lambda exponents: exponents,
        tolerance=0.02,
        calls=1,
        write_input=write_spectra,
    )


ROWS = {
    "spectrogram": default_spectrogram_row(),
    "spectrogram-ghostipy": spectrogram_row(
        Contender("GhostiPy", ghostipy_spectrogram, 6), detrend="off"
    ),
    "spectrogram-mne": spectrogram_row(
        *on_one_and_both("MNE", mne_spectrogram, 12), detrend="constant", periodic=True
    ),
    "welch": welch_row(),
    "event-related": event_related_row(500, (100, 64, 1500), 5, np.geomspace(4, 80, 30), 12),
    "event-related-short": event_related_row(160, (45, 64, 960), 8, np.geomspace(8, 30, 16)),
    "aperiodic": aperiodic_row(),
    "cwt-double": cwt_double_row(),
    "cwt-single": cwt_single_row(),
    "synchrosqueeze": synchrosqueeze_row(),
    "cwt-disk-1h": disk_row(1),
    "cwt-disk-10h": disk_row(10),
}
