"""Rows for finn.artifacts."""

import numpy as np

from benchmarks.rows import WORKERS, Contender, Row

NOISY, FLAT = [5, 40], [17]
EXTENDED = {"extended": True}


def recording(fs, seconds):
    """64 channels that share a few sources, with faults that every detector should find."""
    from mne.channels import make_standard_montage

    from finn.electrodes.positions import standard_positions
    from finn.simulate import pink_noise

    rng = np.random.default_rng(0)
    names = make_standard_montage("biosemi64").ch_names
    weights = np.column_stack([np.ones(64), standard_positions(names)])
    data = weights @ pink_noise((4, fs * seconds), rng=rng)
    data += 0.2 * rng.standard_normal(data.shape)
    data[NOISY] += 5 * rng.standard_normal(data[NOISY].shape)
    data[FLAT] = 0
    return 1e-5 * data, fs, names


def detection_row(title, fs, seconds) -> Row:
    def with_finn(_):
        from finn.artifacts import find_bad_channels

        data, _, names = recording(fs, seconds)
        return lambda: find_bad_channels(data, fs, names=names, workers=WORKERS).bad

    def with_pyprep(ransac):
        def prepare(_):
            from benchmarks.bad_channels import pyprep_bads, pyprep_raw

            raw = pyprep_raw(*recording(fs, seconds))
            return lambda: pyprep_bads(raw, ransac)

        return prepare

    def with_z_score(_):
        from scipy import signal, stats

        data, _, _ = recording(fs, seconds)

        def detect():
            freqs, power = signal.welch(data, fs, nperseg=2 * fs, noverlap=0)
            return np.abs(stats.zscore(power[:, (freqs >= 65) & (freqs <= 72)].mean(axis=1))) > 3

        return detect

    return Row(
        title,
        [
            Contender("finn", with_finn),
            Contender("PyPREP", with_pyprep(ransac=True), 10),
            Contender("PyPREP without RANSAC", with_pyprep(ransac=False), 10),
            Contender("z-score of SciPy's Welch power", with_z_score, compared=False),
        ],
        digest=lambda bad: np.isin(np.arange(64), list(bad)).astype(float),
        tolerance=0,
        calls=2,
    )


def disk_row(seconds) -> Row:
    """An interleaved int16 file, as a high-density probe writes it."""
    fs, n_channels = 30_000, 384

    def write_input(folder):
        second = np.random.default_rng(0).integers(-300, 300, (fs, n_channels), np.int16)
        second[:, NOISY] *= 10
        with (folder / "probe.bin").open("wb") as file:
            for _ in range(seconds):
                second.tofile(file)

    def with_finn(folder):
        from finn.artifacts import find_bad_channels

        data = np.memmap(folder / "probe.bin", np.int16, "r").reshape(-1, n_channels).T
        find_bad_channels(data[:8, : 2 * fs], fs, threshold=99)  # load the libraries
        return lambda: find_bad_channels(data, fs, workers=WORKERS).scores > 3

    return Row(
        f"bad channels, 384 × {seconds} s at 30 kHz, on disk",
        [Contender("finn", with_finn)],
        digest=np.flatnonzero,
        tolerance=0,
        calls=1,
        write_input=write_input,
        expected=lambda _: NOISY,
    )


def blinking(fs, seconds):
    """64 channels with 18 bursty sources, sensor noise, and a blink every three seconds."""
    from mne.channels import make_standard_montage
    from scipy import signal

    from finn.electrodes.positions import standard_positions

    rng = np.random.default_rng(0)
    names = make_standard_montage("biosemi64").ch_names
    sources = signal.lfilter([1], [1, -0.8], rng.laplace(size=(18, fs * seconds)))
    data = rng.standard_normal((64, 18)) @ sources + rng.standard_normal((64, fs * seconds))
    reach = np.exp(4 * (standard_positions(names)[:, 1] - 1))
    blinks = np.resize(np.pad(np.hanning(fs // 3), (0, 3 * fs - fs // 3)), fs * seconds)
    return 1e-6 * (data + 200 * np.outer(reach, blinks)), names


def eyes_row(fs, seconds) -> Row:
    def with_finn(_):
        from finn.artifacts import remove_eye_artifacts

        data, names = blinking(fs, seconds)
        return lambda: data - remove_eye_artifacts(data, fs, names).data

    def with_mne(**method):
        def prepare(_):
            import mne

            mne.set_log_level("error")
            data, names = blinking(fs, seconds)
            raw = mne.io.RawArray(data, mne.create_info(names, fs, "eeg"))

            def clean():
                ica = mne.preprocessing.ICA(20, rng=0, **method).fit(raw.copy().filter(1, None))
                eyes = ica.find_bads_eog(raw, "Fpz")[0]
                return data - ica.apply(raw.copy(), exclude=eyes).get_data()

            return clean

        return prepare

    return Row(
        f"eye artifacts, 64 × {seconds // 60} min at {fs} Hz",
        [
            Contender("finn", with_finn),
            Contender("MNE, extended infomax", with_mne(method="infomax", fit_params=EXTENDED)),
            Contender("MNE, FastICA", with_mne(method="fastica"), 2),
        ],
        digest=lambda removed: removed[:, ::10] - removed.mean(axis=1, keepdims=True),
        tolerance=0.03,
        calls=1,
    )


ROWS = {
    "bad-channels-short": detection_row("bad channels, 64 × 1 min at 160 Hz", 160, 60),
    "bad-channels": detection_row("bad channels, 64 × 3 min at 500 Hz", 500, 180),
    "bad-channels-disk": disk_row(30),
    "eyes": eyes_row(160, 120),
}
