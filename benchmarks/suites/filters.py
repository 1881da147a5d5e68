"""Rows for finn.filters and finn.basic."""

from pathlib import Path

import numpy as np

from benchmarks.rows import WORKERS, Contender, Row, floor, noise

FS, LOW, HIGH = 1000, 2, 40
RAW_FS, DECIMATE = 30_000, 300
DISK_CHANNELS = 256


def counts(shape, seed=0):
    return np.random.default_rng(seed).integers(-3000, 3000, shape, np.int16)


def mne_taps():
    """The 1,651 taps that filter_data designs for this band."""
    from mne.filter import create_filter

    return create_filter(None, FS, LOW, HIGH, verbose=False)


def mne_filter(make_data, n_jobs):
    def prepare(_):
        from mne.filter import filter_data

        data = make_data()
        options = {"pad": "reflect", "n_jobs": n_jobs, "verbose": False}
        return lambda: filter_data(data, FS, LOW, HIGH, **options)

    return prepare


def eeg_row(title, shape, dtype, mne_goal, scipy_goal=None) -> Row:
    def with_finn(_):
        from finn.filters import apply_fir

        data, taps = noise(shape, dtype), mne_taps()
        return lambda: apply_fir(data, taps, workers=WORKERS)

    def with_scipy(_):
        from scipy import fft, signal

        data, taps = noise(shape, dtype), mne_taps().astype(dtype)[None]
        return fft.set_workers(WORKERS)(lambda: signal.oaconvolve(data, taps, "same", axes=-1))

    # MNE filters only float64, and shares work out by channel.
    jobs = (1, WORKERS) if shape[0] > 1 else (1,)
    return Row(
        title,
        [
            Contender("finn", with_finn),
            *(
                Contender(f"MNE, n_jobs={n}", mne_filter(lambda: noise(shape), n), mne_goal)
                for n in jobs
            ),
            Contender("SciPy oaconvolve", with_scipy, scipy_goal),
            floor(shape, dtype),
        ],
        digest=lambda out: out[:, 1000:-1000:101],  # SciPy pads with zeros
        tolerance=1e-12 if dtype == np.float64 else 1e-5,
    )


def short_row() -> Row:
    def tones():
        """The two designs differ, so the signal stays out of their transitions."""
        return np.sin(2 * np.pi * np.outer([7, 23, 90], np.arange(30 * FS) / FS)).sum(axis=0)

    def with_finn(_):
        from finn.filters import bandpass

        data = tones()
        return lambda: bandpass(data, FS, LOW, HIGH, workers=WORKERS)

    return Row(
        "1 channel × 30 s, design included, repeated calls",
        [
            Contender("finn", with_finn),
            Contender("MNE", mne_filter(tones, 1), 8),
            floor(30 * FS, float),
        ],
        digest=lambda out: out[2000:-2000],
        tolerance=5e-3,
        calls=300,
    )


def theta_taps():
    from finn.filters import design_spline

    return design_spline(80_001, RAW_FS, [4, 6, 10, 12], [0, 1, 1, 0], p=2)


def decimation_row(precision, goal) -> Row:
    shape = (16, 120 * RAW_FS)

    def with_finn(_):
        from finn.filters import apply_fir

        data, taps = counts(shape), theta_taps()
        options = {"decimate": DECIMATE, "pad": "zeros", "precision": precision}
        return lambda: apply_fir(data, taps, workers=WORKERS, **options)

    def with_ghostipy(_):
        import ghostipy

        data = counts(shape)
        taps = ghostipy.firdesign(80_001, [4, 6, 10, 12], [0, 1, 1, 0], fs=RAW_FS, p=2)
        options = {"ds": DECIMATE, "output_index_bounds": [40_000, 40_000 + shape[1]]}
        return lambda: ghostipy.filter_data_fir(data, taps, threads=WORKERS, **options)

    return Row(
        f"16 channels × 2 min × 30 kHz int16, 80,001 taps, decimate 300, {precision}",
        [
            Contender("finn", with_finn),
            Contender("GhostiPy", with_ghostipy, goal),
            Contender("floor: copy the input", lambda _: counts(shape).copy, None, False),
        ],
        digest=lambda out: out,
        tolerance=1e-12 if precision == "double" else 1e-5,
    )


def disk_row(gibibytes, store) -> Row:
    """A flat file with channels last, or HDF5 with channels first."""
    n_samples = int(gibibytes * 2**30) // (2 * DISK_CHANNELS)
    axis = 0 if store == "flat" else 1
    channels, outputs = (
        [0, 101, 255],
        [200, n_samples // DECIMATE // 2, n_samples // DECIMATE - 200],
    )

    def opened(folder: Path, mode="r"):
        if store == "flat":
            return np.memmap(folder / "input", np.int16, mode, shape=(n_samples, DISK_CHANNELS))
        import h5py

        file = h5py.File(folder / "input", mode[0])
        return file.require_dataset("x", (DISK_CHANNELS, n_samples), np.int16)

    def write_input(folder):
        data = opened(folder, "w+")
        step = 2**25 // data.shape[1] or 1
        for start in range(0, len(data), step):
            data[start : start + step] = counts(
                (min(step, len(data) - start), data.shape[1]), start
            )
        data.flush()

    def expected(folder):
        data, taps = opened(folder), theta_taps()
        spans = [slice(m * DECIMATE - 40_000, m * DECIMATE + 40_001) for m in outputs]
        return [[taps @ (data[c, s] if axis else data[s, c]) for s in spans] for c in channels]

    def with_finn(folder):
        from finn.filters import apply_fir

        data, taps = opened(folder), theta_taps()
        options = {"decimate": DECIMATE, "axis": axis, "out": folder / "output.npy"}
        return lambda: apply_fir(data, taps, workers=WORKERS, **options)

    def read_only(folder):
        def call():
            buffer = bytearray(2**22)
            with (folder / "input").open("rb", buffering=0) as file:
                while file.readinto(buffer):
                    pass

        return call

    layout = "flat file, channels last" if store == "flat" else "HDF5, channels first"
    return Row(
        f"Disk to disk, {gibibytes:g} GiB of 256 channels, {layout}",
        [Contender("finn", with_finn), Contender("floor: read the file", read_only, None, False)],
        digest=lambda out: (out if axis else out.T)[np.ix_(channels, outputs)],
        tolerance=1e-12,
        calls=1,
        write_input=write_input,
        expected=expected,
    )


def hilbert_row() -> Row:
    shape = (16, 600_011)

    def with_finn(_):
        from finn.basic import analytic_signal

        data = noise(shape)
        return lambda: analytic_signal(data, workers=WORKERS)

    def with_scipy(_):
        from scipy import fft, signal

        data = noise(shape)
        return fft.set_workers(WORKERS)(lambda: signal.hilbert(data))

    return Row(
        "Analytic signal, 16 channels of prime length 600,011",
        [Contender("finn", with_finn), Contender("SciPy", with_scipy), floor(shape, complex)],
        digest=lambda out: out[:, ::101],
        tolerance=1e-12,
    )


def whole_rows_row(name, n_channels=32, minutes=100) -> Row:
    shape, picks = (n_channels, 60 * minutes * FS), np.s_[[0, n_channels - 1], ::1001]

    def write_input(folder):
        with (folder / "input").open("wb") as file:
            for seed in range(shape[0]):
                counts(shape[1], seed).astype(np.float32).tofile(file)

    def with_finn(folder):
        from finn import basic, filters

        data = np.memmap(folder / "input", np.float32, "r", shape=shape)
        options = {"out": folder / "output.npy", "workers": WORKERS}
        if name == "envelope":
            return lambda: basic.envelope(data, **options)
        return lambda: filters.butterworth(data, FS, LOW, HIGH, **options)

    def expected(_):
        from scipy import signal

        rows = np.array([counts(shape[1], seed) for seed in picks[0]], float)
        if name == "envelope":
            return np.abs(signal.hilbert(rows))[:, picks[1]]
        sections = signal.butter(4, (LOW, HIGH), "bandpass", fs=FS, output="sos")
        return signal.sosfiltfilt(sections, rows)[:, picks[1]]

    return Row(
        f"{name}, disk to disk, {n_channels} channels × {minutes} min × 1 kHz, float32 (768 MB)",
        [Contender("finn", with_finn)],
        digest=lambda out: out[picks],
        tolerance=1e-5,
        calls=1,
        write_input=write_input,
        expected=expected,
    )


def downsample_row() -> Row:
    def tones():
        """Again the designs differ, so the signal stays out of their transitions."""
        freqs = np.linspace(1, 90, 64)[:, None]
        return np.sin(2 * np.pi * freqs * np.arange(600 * FS) / FS)

    def with_finn(_):
        from finn.basic import downsample

        data = tones()
        return lambda: downsample(data, FS, 256, workers=WORKERS)

    def with_scipy(_):
        from scipy.signal import resample_poly

        data = tones()
        return lambda: resample_poly(data, 32, 125, axis=-1)

    def with_mne(_):
        from mne.filter import resample

        data = tones()
        return lambda: resample(data, 256, FS, npad=1000, verbose=False)

    return Row(
        "Downsample 64 channels × 10 min from 1000 to 256 Hz",
        [
            Contender("finn", with_finn),
            Contender("MNE resample", with_mne),
            Contender("SciPy resample_poly", with_scipy),
            floor((64, 600 * 256), float),
        ],
        digest=lambda out: out[:, 1000:-1000:101],
        tolerance=5e-3,
    )


_CAP = "64 channels × 10 min × 1 kHz, 1,651 taps"
ROWS = {
    "fir-double": eeg_row(f"{_CAP}, double", (64, 600 * FS), np.float64, 5, 4),
    "fir-single": eeg_row(f"{_CAP}, single", (64, 600 * FS), np.float32, 10),
    "fir-30s": short_row(),
    "fir-1h": eeg_row("1 channel × 1 h × 1 kHz", (1, 3600 * FS), np.float64, 3),
    "fir-24h": eeg_row("1 channel × 24 h × 1 kHz", (1, 24 * 3600 * FS), np.float64, 3),
    "decimate-double": decimation_row("double", 5),
    "decimate-single": decimation_row("single", 10),
    **{
        f"disk-{store}-{name}": disk_row(size, store)
        for store in ("flat", "hdf5")
        for name, size in (("small", 0.4), ("large", 4))
    },
    "downsample": downsample_row(),
    "hilbert": hilbert_row(),
    "disk-butterworth": whole_rows_row("butterworth"),
    "disk-envelope": whole_rows_row("envelope"),
    "disk-butterworth-long": whole_rows_row("butterworth", 4, 800),
    "disk-envelope-long": whole_rows_row("envelope", 4, 800),
}
