"""Rows for finn.artifacts."""

import numpy as np

from benchmarks.rows import WORKERS, Contender, Row

NOISY, FLAT = [5, 40], [17]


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


ROWS = {
    "bad-channels-short": detection_row("bad channels, 64 × 1 min at 160 Hz", 160, 60),
    "bad-channels": detection_row("bad channels, 64 × 3 min at 500 Hz", 500, 180),
    "bad-channels-disk": disk_row(30),
}
