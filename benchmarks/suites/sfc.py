"""Rows for finn.sfc."""

import numpy as np

from benchmarks.rows import WORKERS, Contender, Row, floor, noise

FS = 1000
METRICS = ["msc", "imcoh", "wpli"]
# Without the bins at 0 Hz and Nyquist, where there is no lag to weigh.
BINS = slice(1, 500)


def with_finn(make_data, **options):
    def prepare(folder):
        from finn.sfc import connectivity

        data = make_data(folder)
        connectivity(noise((4, 2, 1000)), FS, metrics=METRICS)  # loads Numba

        def call():
            found = connectivity(data, FS, metrics=METRICS, workers=WORKERS, **options)
            return [result.values for result in found.values()]

        return call

    return prepare


def with_mne(_):
    from mne_connectivity import spectral_connectivity_epochs

    data = noise((300, 64, FS))

    def call():
        options = {"sfreq": FS, "mode": "fourier", "fmin": 1, "verbose": "error"}
        found = spectral_connectivity_epochs(data, method=["coh", "imcoh", "wpli"], **options)
        coh, imcoh, wpli = (result.get_data("dense") for result in found)
        return coh**2, imcoh, wpli

    return call


def lower_triangle(matrices):
    return np.array([matrix[np.tril_indices(len(matrix), -1)][::7, -500:-1] for matrix in matrices])


def plain(x, y):
    """The three metrics for one pair of (epochs, samples)."""
    fx, fy = (np.fft.rfft((z - z.mean(1, keepdims=True)) * np.hanning(FS)) for z in (x, y))
    cross = (fx * fy.conj())[:, BINS]
    c = cross.mean(0) / np.sqrt((abs(fx) ** 2).mean(0) * (abs(fy) ** 2).mean(0))[BINS]
    return np.array([abs(c) ** 2, c.imag, abs(cross.imag.mean(0)) / abs(cross.imag).mean(0)])


def disk_row(n_epochs) -> Row:
    def write_input(folder):
        data = np.lib.format.open_memmap(folder / "input.npy", "w+", float, (n_epochs, 64, FS))
        for start in range(0, n_epochs, 100):
            np.random.default_rng(start).standard_normal(out=data[start : start + 100])
        data.flush()

    def opened(folder):
        return np.load(folder / "input.npy", mmap_mode="r")

    return Row(
        f"The same from disk, {n_epochs:,} epochs",
        [Contender("finn", with_finn(opened))],
        digest=lambda out: np.array([matrix[3, 40, BINS] for matrix in out]),
        tolerance=1e-9,
        calls=1,
        write_input=write_input,
        expected=lambda folder: plain(opened(folder)[:, 3], opened(folder)[:, 40]),
    )


def wide_data(_):
    return noise((300, 256, FS))


GROUP_METRICS, SETS = ["cacoh", "mic", "mim"], np.arange(32).reshape(2, 16)


def coupled_sets(n_samples):
    """One source reaches both sets, the second three samples later."""
    rng = np.random.default_rng(1)
    source, patterns = rng.standard_normal((100, 1, n_samples + 3)), rng.normal(0, 0.4, (2, 16, 1))
    shared = np.hstack([patterns[0] * source[..., 3:], patterns[1] * source[..., :-3]])
    return shared + noise(shared.shape)


def groups_row(fs) -> Row:
    def ours(_):
        from finn.sfc import group_connectivity

        data = coupled_sets(fs)
        options = {"metrics": GROUP_METRICS, "freq_range": (1, fs / 2 - 1), "workers": WORKERS}

        def call():
            found = group_connectivity(data, fs, first=SETS[0], second=SETS[1], **options)
            return [result.values for result in found.values()]

        return call

    def theirs(_):
        from mne_connectivity import spectral_connectivity_epochs

        data, indices = coupled_sets(fs), ([SETS[0]], [SETS[1]])
        options = {
            "sfreq": fs,
            "mode": "fourier",
            "fmin": 1,
            "fmax": fs / 2 - 1,
            "verbose": "error",
        }

        def call():
            found = spectral_connectivity_epochs(
                data, method=GROUP_METRICS, indices=indices, **options
            )
            return [abs(result.get_data()[0]) for result in found]

        return call

    return Row(
        f"100 epochs × two sets of 16 channels × {fs:,} samples: CaCoh, MIC, MIM and patterns",
        [Contender("finn", ours), Contender("mne-connectivity", theirs, 20)],
        digest=np.array,
        tolerance=1e-9,
    )


def over_time_row(n_epochs) -> Row:
    shape, freqs = (n_epochs, 32, 500), np.linspace(11, 49, 20)
    first, second = np.triu_indices(32, 1)

    def ours(_):
        from finn.sfc import event_related_connectivity

        data, options = noise(shape), {"freqs": freqs, "metrics": ["wpli"], "workers": WORKERS}
        event_related_connectivity(data[:2, :2], 250, **options)  # loads Numba
        return lambda: event_related_connectivity(data, 250, **options)["wpli"].values

    def theirs(_):  # with n_jobs=2 it takes eight times as long
        from mne_connectivity import spectral_connectivity_epochs

        data, options = noise(shape), {"sfreq": 250, "mode": "cwt_morlet", "verbose": "error"}
        return lambda: spectral_connectivity_epochs(
            data, method="wpli", indices=(first, second), cwt_freqs=freqs, **options
        ).get_data()

    return Row(
        f"wPLI over time: {n_epochs:,} trials × 32 channels × 2 s, all pairs × 20 frequencies",
        [Contender("finn", ours), Contender("mne-connectivity", theirs, 20)],
        digest=lambda out: out[::7, :, 150:350],  # finn takes each epoch's mean off before padding
        tolerance=1e-4,  # MNE cuts its wavelets off at five standard deviations
        calls=1,
    )


ROWS = {
    "sfc": Row(
        "300 epochs × 64 channels × 1,000 samples, all pairs, coherence, imaginary coherence, wPLI",
        [
            Contender("finn", with_finn(lambda _: noise((300, 64, FS)))),
            Contender("mne-connectivity", with_mne, 40),
            floor((3, 64, 64, 501), float),
        ],
        digest=lower_triangle,
        tolerance=1e-9,
        calls=2,
    ),
    "sfc-over-time": over_time_row(100),
    "sfc-over-time-many": over_time_row(1000),
    "sfc-groups": groups_row(1000),
    "sfc-groups-short": groups_row(250),
    "sfc-disk-small": disk_row(300),
    "sfc-disk-large": disk_row(3000),
    "sfc-256": Row(
        "The same for 256 channels, one band (13-30 Hz)",
        [Contender("finn", with_finn(wide_data, band=(13, 30)))],
        digest=lambda out: np.array([matrix[3, 200] for matrix in out]),
        tolerance=1e-9,
        calls=1,
        expected=lambda _: plain(*wide_data(_)[:, [3, 200]].swapaxes(0, 1))[:, 12:30].mean(axis=1),
    ),
}
