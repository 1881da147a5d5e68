"""Small studies in which nothing differs on average, but much differs by chance.

Subjects differ in level, slope, rhythms and coupling, and so do the files of one subject.
Amplitudes are log-normal and come in bursts. Each design adds what could pass for an effect.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from finn.io import Recording, write_recording

FS = 100
NAMES = ["C3", "Cz", "C4", "P3", "Pz", "P4", "O1", "O2"]
SEGMENT = 10
TRIAL_SECONDS, LEAD_SECONDS = 1.6, 2
_LAGS = np.array([0, 1, 0, 1, 2, 2, 1, 3])  # samples, behind a source that all channels share


@dataclass(frozen=True)
class File:
    subject: int
    factors: dict[str, str]
    seconds: int = 30
    spread: float = 1
    """How far the subject strays from the mean in level, slope and peak frequency."""
    is_restless: bool = False
    """Coupling is drawn anew for each segment, so subjects vary less around the same mean."""
    is_damaged: bool = False
    artifacts: float | None = None
    """How much there is of blinks, movements, hum and noisy channels. It needs a fuller cap."""
    trials: dict[str, int] | None = None
    responds: bool = True
    jumps: dict[str, float] | None = None
    """For each event, the share of its trials with a jump that is to be rejected."""
    has_covariate: bool = False
    """Trials have an `rt`, with which the amplitude rises in some subjects and falls in others."""
    blocks: int = 0
    """So many periods, a and b in turn."""
    drifts: bool = False


@dataclass(frozen=True)
class Design:
    title: str
    files: list[File]
    options: dict
    limit: float = 0.065


def paired(n_subjects: int, change: Callable[[File], File] = lambda file: file) -> list[File]:
    """`change` applies to the second condition."""
    return [
        file
        for subject in range(n_subjects)
        for file in (File(subject, {"condition": "a"}), change(File(subject, {"condition": "b"})))
    ]


def groups(*kinds: tuple[int, dict]) -> list[File]:
    members = [
        (group, traits) for group, (n, traits) in zip("ab", kinds, strict=True) for _ in range(n)
    ]
    return [File(i, {"condition": group}, **traits) for i, (group, traits) in enumerate(members)]


# Such short epochs hold too few cycles of theta.
_AFTER = {"epoch": (0, 0.8), "phase_band": (7, 10)}
_BY_TRIAL = {"measure": "power,relative-power,erp"}
_WHERE_ARTIFACTS_ARE = "slow=2-7,mains=40-60"
DESIGNS = {
    "few": Design("6 subjects", paired(6), {}),
    "many": Design("20 subjects", [replace(file, seconds=20) for file in paired(20)], {}),
    "long": Design(
        "One condition five times as long",
        [replace(f, seconds=100 if f.factors["condition"] == "b" else 20) for f in paired(8)],
        {},
    ),
    "sessions": Design(
        "Two sessions",
        [
            replace(file, factors=file.factors | {"session": session}, seconds=20)
            for file in paired(6)
            for session in ("first", "second")
        ],
        {},
    ),
    "groups": Design(
        "Groups of 15 and 5, the smaller more variable",
        groups((15, {"is_restless": True}), (5, {"spread": 2})),
        {},
        limit=0.07,
    ),
    "damage": Design(
        "Bad channels and gaps in one condition",
        [replace(f, seconds=50) for f in paired(8, lambda file: replace(file, is_damaged=True))],
        {},
    ),
    "rare": Design(
        "15 rare against 85 frequent trials",
        [File(subject, {}, trials={"frequent": 85, "rare": 15}) for subject in range(8)],
        {"event": ["frequent", "rare"], **_AFTER},
    ),
    "baseline": Design(
        "One event against its baseline",
        [File(subject, {}, trials={"cue": 20}, responds=False) for subject in range(8)],
        {"event": ["cue"], **_AFTER, "baseline": (-0.6, 0)},
    ),
    "trials": Design(
        "Groups with 45 and 15 trials",
        groups((6, {"trials": {"cue": 45}}), (6, {"trials": {"cue": 15}})),
        {"event": ["cue"], **_AFTER},
    ),
    "artifacts": Design(
        "More blinks, movements, hum and bad channels in one condition",
        [replace(f, seconds=100, artifacts=1 if i % 2 else 0.25) for i, f in enumerate(paired(6))],
        {"bands": _WHERE_ARTIFACTS_ARE, "segment": 5, "reference": "average"},
    ),
    "patients": Design(
        "More of them in one of two groups of 7",
        groups((7, {"seconds": 100, "artifacts": 0.25}), (7, {"seconds": 100, "artifacts": 1})),
        {"bands": _WHERE_ARTIFACTS_ARE, "segment": 5},
    ),
    "rejection": Design(
        "Rejection takes 5% of one condition and half of the other",
        [File(i, {}, trials={"a": 24, "b": 24}, jumps={"a": 0.05, "b": 0.5}) for i in range(8)],
        {"event": ["a", "b"], **_AFTER, "reject": 300, "bad_stretches": False},
    ),
    "covariate": Design(
        "A trial covariate whose slope and mean differ between subjects",
        [File(subject, {}, trials={"cue": 30}, has_covariate=True) for subject in range(8)],
        {"event": ["cue"], **_AFTER, **_BY_TRIAL, "formula": "value ~ rt + (1 + rt | subject)"},
    ),
    "blocks": Design(
        "One subject with drifting power, in 8 blocks",
        [File(0, {}, seconds=240, blocks=8, drifts=True)],
        {"event": ["a", "b"], "segment": 5, "measure": "power,relative-power,wpli"},
    ),
    "mixed": Design(
        "One subject with drifting power, in mixed trials",
        [File(0, {}, trials={"a": 80, "b": 40}, responds=False, drifts=True)],
        {"event": ["a", "b"], **_AFTER, **_BY_TRIAL},
    ),
}


def write_study(design: str, seed: int, folder: Path) -> pd.DataFrame:
    rng = np.random.default_rng([seed, *design.encode()])
    return write_files(DESIGNS[design].files, rng, folder)


def write_files(files: list[File], rng: np.random.Generator, folder: Path) -> pd.DataFrame:
    """Write the files, and return their table."""
    rows = []
    subjects = rng.standard_normal((files[-1].subject + 1, 6))
    for index, file in enumerate(files):
        traits = subjects[file.subject] + 0.5 * rng.standard_normal(6)
        path = folder / f"{index}.vhdr"
        make = _recording if file.artifacts is None else _with_artifacts
        write_recording(recording := make(file, traits, rng), path)
        rows.append({"file": str(path), "subject": f"s{file.subject}", **file.factors})
        if file.has_covariate:
            rows[-1]["events_file"] = str(path.with_suffix(".csv"))
            recording.events.to_csv(rows[-1]["events_file"], index=False)
    return pd.DataFrame(rows)


def _recording(file: File, traits: np.ndarray, rng: np.random.Generator) -> Recording:
    level, slope, peak = file.spread * traits[:3]
    coupling, alpha, response = traits[3:]
    labels = rng.permutation([k for k, n in (file.trials or {}).items() for _ in range(n)])
    onsets = LEAD_SECONDS + TRIAL_SECONDS * np.arange(len(labels))
    seconds = round(onsets[-1]) + 2 * LEAD_SECONDS if file.trials else file.seconds
    n_samples = seconds * FS
    if file.is_restless:
        drawn = rng.normal(0, np.hypot(1, 0.5), seconds // SEGMENT)  # as subject plus file
        coupling = np.repeat(drawn, SEGMENT * FS)

    freqs = np.fft.rfftfreq(n_samples, 1 / FS)
    gain = (np.maximum(freqs, 1) / 20) ** -(0.6 + 0.05 * slope)
    gain *= 1 + 2 * np.exp(0.3 * alpha - (freqs - 10.5 - 0.3 * peak) ** 2 / 2)
    data = np.fft.irfft(gain * np.fft.rfft(_coupled_noise(coupling, n_samples, rng)), n_samples)
    data *= np.exp(
        0.4 * _slow_noise(1, n_samples, rng) + 0.2 * _slow_noise(len(NAMES), n_samples, rng)
    )
    theta = np.cos(np.cumsum(2 * np.pi * (4 + 0.3 * _slow_noise(1, n_samples, rng)[0]) / FS))
    data = data * (1 + 0.2 * np.exp(0.3 * rng.standard_normal()) * theta) + theta

    events = [(onset, 0, label) for onset, label in zip(onsets, labels, strict=True)]
    for label in file.trials if file.trials and file.responds else ():
        size = 2 * np.exp(0.4 * response + 0.2 * rng.standard_normal())
        samples = np.round(FS * onsets[labels == label, None]).astype(int) + np.arange(10, 50)
        data[2:, samples] += size * np.hanning(40) * np.sin(np.arange(40) / 2)
    data *= 4e-6 * np.exp(0.25 * level + 0.05 * rng.standard_normal((len(NAMES), 1)))
    if file.is_damaged:
        events += _damage(data, rng)
    if file.drifts:
        walks = rng.normal(0, 0.4 / np.sqrt(n_samples), (len(NAMES) + 1, n_samples)).cumsum(axis=1)
        data *= np.exp(walks[0] + walks[1:] / 2)
    length = seconds / max(1, file.blocks)
    events += [(block * length, length, "ab"[block % 2]) for block in range(file.blocks)]
    of_trials = np.round(FS * onsets[:, None]).astype(int) + np.arange(round(FS * TRIAL_SECONDS))
    for samples, label in zip(of_trials, labels, strict=True) if file.jumps else ():
        if rng.random() < file.jumps[label]:
            data[rng.integers(len(NAMES)), samples[20:40]] += 6e-4 * np.sin(np.arange(20) / 3.2)
    events = pd.DataFrame(events, columns=["onset", "duration", "label"]) if events else None
    if file.has_covariate:
        own = rng.normal(0, 0.2, len(onsets))
        data[:, of_trials] *= np.exp(rng.standard_normal() * own)[:, None]
        events["rt"] = 1 + 0.2 * level + own
    return Recording(data, FS, NAMES, events=events)


def _with_artifacts(file: File, traits: np.ndarray, rng: np.random.Generator) -> Recording:
    """Twice the rate, and so half the length, with four frontal channels more."""
    data = np.vstack([_recording(file, traits, rng).data for _ in range(2)])[:12]
    fs, names, amount = 2 * FS, [*NAMES, "Fp1", "Fp2", "F3", "F4"], file.artifacts
    time = np.arange(data.shape[1]) / fs
    peaks = rng.uniform(1, time[-1] - 1, rng.poisson(20 * amount))
    blinks = np.exp(-(((time[:, None] - peaks) / 0.08) ** 2)) @ rng.lognormal(0, 0.2, len(peaks))
    data += 130e-6 * np.outer([0.1] * 3 + [0.03] * 5 + [1, 1, 0.45, 0.45], blinks)
    for start in rng.integers(0, len(time) - fs, rng.poisson(2 * amount)):
        sway = np.sin(np.outer(rng.uniform(2, 6, 12), 2 * np.pi * time[:fs]) + rng.uniform(0, 7))
        data[:, start : start + fs] += 250e-6 * np.hanning(fs) * sway
    hum = np.sin(2 * np.pi * rng.normal(50, 0.03) * time + rng.uniform(0, 7))
    data += 10e-6 * amount * rng.lognormal(0, 0.3, (12, 1)) * hum
    if rng.random() < amount / 2:
        data[NAMES.index("P4")] += 60e-6 * rng.standard_normal(len(time))
    return Recording(data, fs, names)


def _coupled_noise(coupling, n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """White, and with the same power however strong the lagged coupling is."""
    conducted, lagged = rng.standard_normal((2, n_samples))
    own = rng.standard_normal((len(NAMES), n_samples))
    share = 0.7 / (1 + np.exp(0.5 - coupling))
    echoes = np.array([np.roll(lagged, lag) for lag in _LAGS])
    return np.sqrt(0.25) * conducted + np.sqrt(share) * echoes + np.sqrt(0.75 - share) * own


def _slow_noise(n_rows: int, n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """Under 1.5 Hz, with a variance of 1."""
    n_bins = round(1.5 * n_samples / FS)
    spectrum = rng.standard_normal((n_rows, n_bins, 2)) @ [1, 1j]
    return np.fft.irfft(spectrum, n_samples) * n_samples / (2 * np.sqrt(n_bins))


def _damage(data: np.ndarray, rng: np.random.Generator) -> list[tuple]:
    """Often a noisy C4, some other flat channel, a dropout, and a movement that the file marks."""
    if rng.random() < 0.5:
        data[NAMES.index("C4")] += 10 * data.std() * rng.standard_normal(data.shape[1])
    if rng.random() < 0.3:
        data[rng.integers(len(NAMES))] = 0
    dropout, gap, movement = rng.integers(FS, data.shape[1] - 3 * FS, 3)
    data[:, movement : movement + FS] *= 20
    data[rng.integers(len(NAMES)), dropout : dropout + 2 * FS] = 0
    data[:, gap : gap + FS // 2] = np.nan
    return [(movement / FS, 1, "BAD_movement")]
