import functools
import itertools

import numpy as np
import pandas as pd
import pytest

from finn.io import Recording, write_recording

NAMES = ["Fz", "F3", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4", "EMG"]


def write_noise_study(
    folder,
    change=None,
    *,
    n_subjects=6,
    seconds=40,
    rate=lambda subject, condition: 160,
    conditions=("off", "on"),
):
    """Write a small study of white noise, in which Pz has twice the amplitude in "on".

    `change(subject, condition, signals)` may edit the dict of signals, or return another.
    """
    rows = []
    for subject, (level, condition) in itertools.product(range(n_subjects), enumerate(conditions)):
        rng = np.random.default_rng([subject, level])
        fs = rate(subject, condition)
        noise = 1e-6 * np.sqrt(fs) * rng.standard_normal((len(NAMES), round(seconds * fs)))
        signals = dict(zip(NAMES, noise, strict=True))
        signals["EMG"] *= 50
        if condition == "on":
            spectrum = np.fft.rfft(signals["Pz"])
            spectrum[: 35 * seconds] *= 2
            signals["Pz"] = np.fft.irfft(spectrum, noise.shape[1])
        signals = (change and change(subject, condition, signals)) or signals
        file = f"raw/s{subject}_{level}.vhdr"
        recording = Recording(np.array(list(signals.values())), fs, list(signals))
        write_recording(recording, folder / file, overwrite=True)
        rows.append((file, f"{subject:03d}", condition))
    table = folder / "study.csv"
    pd.DataFrame(rows, columns=["file", "subject", "condition"]).to_csv(table, index=False)
    return table


@pytest.fixture
def make_study(tmp_path):
    return functools.partial(write_noise_study, tmp_path)


@pytest.fixture(scope="session")
def plain_study(tmp_path_factory):
    """The default of `make_study`, for tests that leave its files as they are."""
    return write_noise_study(tmp_path_factory.mktemp("plain"))


@pytest.fixture
def edit_table():
    def edit(path, change):
        change(pd.read_csv(path, dtype=str)).to_csv(path, index=False)
        return path

    return edit


class Lab:
    """Writes studies of 1/f noise in µV, to which a test adds what it is about."""

    fs = 200
    cap = "Fp1 Fp2 F7 F3 Fz F4 F8 C3 Cz C4 P3 Pz P4 O1 O2".split()  # noqa: SIM905
    few = cap[3:4] + cap[5:6] + cap[7:13]

    def __init__(self, folder):
        self.folder, self.rng = folder, np.random.default_rng(11)

    def noise(self, rows, seconds=40, band=None):
        """Rows of unit variance, with a falling spectrum or within one band."""
        freqs = np.fft.rfftfreq(seconds * self.fs, 1 / self.fs)
        gain = 1 / np.hypot(freqs, 4) if band is None else (freqs >= band[0]) & (freqs <= band[1])
        white = np.fft.rfft(self.rng.standard_normal((rows, seconds * self.fs)))
        shaped = np.fft.irfft(gain * white)
        return shaped / np.sqrt(np.mean(shaped**2))

    def eeg(self, rows=8, seconds=40):
        return 9 * self.noise(rows, seconds) + 7 * self.noise(1, seconds)

    def sine(self, freq, seconds=40):
        times = np.arange(seconds * self.fs) / self.fs
        return np.sin(2 * np.pi * freq * times + self.rng.uniform(0, 7))

    def blinks(self, times, seconds=40):
        """On the channels of `cap`."""
        time = np.arange(seconds * self.fs) / self.fs
        wave = sum((130 * np.exp(-(((time - at) / 0.08) ** 2)) for at in times), 0 * time)
        return np.outer([1, 1, 0.5, 0.4, 0.4, 0.4, 0.5] + [0.1] * 3 + [0.02] * 5, wave)

    def add(self, data, at, wave):
        data[..., round(at * self.fs) :][..., : wave.shape[-1]] += wave

    def trials(self, count=12, also=()):
        """`count` events a and as many b, in turn, every 3 s from 3 s."""
        rows = [(3.0 + 3 * n, 0, "ab"[n % 2]) for n in range(2 * count)]
        return pd.DataFrame([*rows, *also], columns=["onset", "duration", "label"])

    def study(self, make, n_subjects=6, conditions=("rest", "task"), suffix=".vhdr", **columns):
        """`make(subject, level)` gives the samples, or those and more fields for the Recording."""
        rows = []
        for subject, level in np.ndindex(n_subjects, len(conditions) or 1):
            made = make(subject, level)
            data, fields = made if isinstance(made, tuple) else (made, {})
            names = {len(self.cap): self.cap, len(self.few): self.few}.get(len(data))
            recording = Recording(1e-6 * data, self.fs, **{"names": names} | fields)
            path = self.folder / f"{subject}_{level}{suffix}"
            if suffix.endswith(".fif"):
                recording.to_mne().save(path, overwrite=True, verbose="error")
            else:
                write_recording(recording, path, overwrite=True)
            row = {"file": path.name, "subject": subject}
            row |= {"condition": conditions[level]} if conditions else {}
            rows.append(row | {name: of(subject) for name, of in columns.items()})
        pd.DataFrame(rows).to_csv(self.folder / "study.csv", index=False)
        return self.folder / "study.csv"


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)


@pytest.fixture(scope="session")
def new_lab(tmp_path_factory):
    return lambda: Lab(tmp_path_factory.mktemp("lab"))
