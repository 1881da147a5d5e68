"""EEG studies with a planted effect and planted faults."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from finn.core import checks
from finn.core.fft import bins_in_band
from finn.core.results import ShortRepr
from finn.core.types import Array, Seed
from finn.electrodes.positions import standard_positions
from finn.simulate._noise import pink_noise, shaped_noise

_CAP = """
    Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz
    C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 PO3 PO4 O1 Oz O2
"""
NAMES = tuple(_CAP.split())
CONDITIONS = ("rest", "task")
_SOURCE, _TARGET = "C3", "P4"
_BAND = (13.0, 30.0)
_LAG = 0.012
_MAINS = 50.0
_GROUPS = ("control", "patient")
_CUES, _CUE_SECONDS = ("rest", "move"), 3.0
_TASK_BAND, _FALL, _RAMP = (16.0, 24.0), (0.4, 1.4), 0.1

# Distances are chords on a head of radius 1.
_REGION_RADIUS = 0.5
_CONDUCTION_RADIUS = 0.35
# Amplitudes are in units of the background, which is this many volts.
_BACKGROUND = 15e-6
_RHYTHM, _SENSOR_NOISE, _HUM, _OFFSET, _BURST, _LOOSE_CONTACT = 0.9, 0.15, 0.8, 30.0, 8.0, 3.0


@dataclass(frozen=True)
class SimulatedRecording(ShortRepr):
    """One recording of a simulated study.

    Attributes
    ----------
    subject, condition
    data : ndarray, shape (channels, samples)
        In volts.
    coupling
        The magnitude of the coherency between the two regions' rhythms.
    broken
        For each broken channel's name, ``"noisy"`` or ``"flat"``.
    bursts
        The start of each one-second artifact burst, in seconds.
    events
        (onset in seconds, label) for each cue of a task.
    """

    subject: str
    condition: str
    data: Array
    coupling: float
    broken: dict[str, str]
    bursts: tuple[float, ...]
    events: tuple[tuple[float, str], ...] = ()


@dataclass(frozen=True)
class SimulatedStudy(ShortRepr):
    """Recordings, and the truth about them.

    Attributes
    ----------
    recordings
        Each subject in each condition, or in its one group.
    fs, names, conditions
        The sampling rate in Hz, the channels, and the conditions with the baseline first.
    sources, targets
        The channels over the leading and the following region, the central one first.
    band, lag, mains
        The rhythm's band in Hz, its delay in seconds, and the hum's frequency in Hz.
    window
        In a task, from when to when after the cue the rhythm falls, in seconds.
    parcel
        On the cortex, where the alpha source lies. `sources` and `targets` are then parcels too.
    """

    recordings: tuple[SimulatedRecording, ...]
    fs: float
    names: tuple[str, ...]
    conditions: tuple[str, ...]
    sources: tuple[str, ...]
    targets: tuple[str, ...]
    band: tuple[float, float]
    lag: float
    mains: float
    window: tuple[float, float] | None = None
    parcel: str | None = None


def study(
    *,
    n_subjects: int = 10,
    duration: float = 120,
    fs: float = 250,
    coupling: tuple[float, float] = (0.75, 0.92),
    variability: float = 0.15,
    broken_channels: float = 1.5,
    bursts: float = 1.0,
    rng: Seed = None,
) -> SimulatedStudy:
    """Simulate 32-channel EEG in which a left central beta rhythm leads a right parietal one.

    The background is 1/f noise, spread by volume conduction, with offsets and 50 Hz hum. The two
    conditions differ in the coupling only, not in power.

    Parameters
    ----------
    n_subjects
        Each is recorded at "rest" and in a "task".
    duration, fs
        Seconds in a recording, and the sampling rate in Hz.
    coupling
        The coherency of the two rhythms in each condition, between 0 and 1. Equal values give a
        study with no true effect.
    variability
        How much subjects differ, and how much each differs between conditions: the standard
        deviation of log amplitudes and of the coupling's log odds.
    broken_channels, bursts
        The mean number of broken channels in a recording, and of artifact bursts in a minute.
    rng
        A seed or a Generator.

    Returns
    -------
    SimulatedStudy

    Examples
    --------
    >>> from finn.simulate import study
    >>> truth = study(n_subjects=2, duration=10, rng=0)
    >>> truth.sources[0], truth.targets[0], truth.recordings[0].data.shape
    ('C3', 'P4', (32, 2500))
    """
    lab = Lab(n_subjects, duration, fs, variability, broken_channels, bursts, rng)
    coherencies, recordings = strengths(coupling), []
    for subject in lab.subjects:
        traits = lab.traits()
        for condition, strength in zip(CONDITIONS, coherencies, strict=True):
            recordings.append(lab.coupled_recording(subject, condition, strength, traits))
    return lab.study(recordings, CONDITIONS)


def network_study(
    *,
    n_subjects: int = 24,
    duration: float = 60,
    fs: float = 250,
    coupling: tuple[float, float] = (0.5, 0.9),
    variability: float = 0.15,
    broken_channels: float = 1.0,
    bursts: float = 1.0,
    rng: Seed = None,
) -> SimulatedStudy:
    """Simulate controls and patients at rest, who differ in the network of `study`.

    Parameters
    ----------
    n_subjects
        In all. They are in turn a "control" and a "patient", which is each one's `condition`.
    coupling
        The coherency of the two regions' rhythms in each group.
    duration, fs, variability, broken_channels, bursts, rng
        As in `study`.

    Returns
    -------
    SimulatedStudy

    Examples
    --------
    >>> from finn.simulate import network_study
    >>> [each.condition for each in network_study(n_subjects=3, duration=10, rng=0).recordings]
    ['control', 'patient', 'control']
    """
    lab = Lab(n_subjects, duration, fs, variability, broken_channels, bursts, rng)
    groups = itertools.cycle(zip(_GROUPS, strengths(coupling), strict=True))
    recordings = [
        lab.coupled_recording(subject, *next(groups), lab.traits()) for subject in lab.subjects
    ]
    return lab.study(recordings, _GROUPS)


def task_study(
    *,
    n_subjects: int = 12,
    n_trials: int = 20,
    fs: float = 250,
    change: float = -6.0,
    variability: float = 0.15,
    broken_channels: float = 1.0,
    bursts: float = 1.0,
    rng: Seed = None,
) -> SimulatedStudy:
    """Simulate a cued task, in which a left central beta rhythm falls after each cue to move.

    Parameters
    ----------
    n_subjects
        Each has one recording, with a cue about every 3 s.
    n_trials
        Of "rest" and of "move", in random order.
    change
        Of the rhythm from 0.4 to 1.4 s after "move", in dB. 0 gives a study with no true effect.
    fs, variability, broken_channels, bursts, rng
        As in `study`.

    Returns
    -------
    SimulatedStudy
        Its `sources` are the channels over the rhythm. It has no `targets`.

    Examples
    --------
    >>> from finn.simulate import task_study
    >>> truth = task_study(n_subjects=2, n_trials=5, rng=0)
    >>> truth.sources[0], len(truth.recordings[0].events)
    ('C3', 10)
    """
    n_cues = len(_CUES) * checks.integer("n_trials", n_trials)
    duration, gain = (n_cues + 1.5) * _CUE_SECONDS, 10 ** (checks.number("change", change) / 20)
    lab = Lab(n_subjects, duration, fs, variability, broken_channels, bursts, rng)
    times, random, recordings = np.arange(lab.n_samples) / lab.fs, lab.random, []
    corners = np.repeat(_FALL, 2) + _RAMP * np.array([-1, 1, -1, 1])
    for subject in lab.subjects:
        *levels, depth = np.exp(lab.traits())
        seconds = _CUE_SECONDS * np.arange(1, n_cues + 1) + random.uniform(-0.2, 0.2, n_cues)
        onsets = np.round(seconds * lab.fs) / lab.fs
        labels = random.permutation(np.tile(_CUES, n_cues // len(_CUES)))
        fall = sum(np.interp(times, corners + t, [0, 1, 1, 0]) for t in onsets[labels == "move"])
        rhythm = band_noise((lab.n_samples,), lab.fs, _TASK_BAND, random) * gain ** (depth * fall)
        data = lab.background(levels) + _RHYTHM * np.outer(lab.region_gains[0], rhythm)
        events = tuple(zip(onsets.tolist(), labels.tolist(), strict=True))
        recordings.append(replace(lab.recorded(subject, "task", data, 0.0), events=events))
    return replace(lab.study(recordings, _CUES), targets=(), band=_TASK_BAND, lag=0.0, window=_FALL)


def strengths(coupling: tuple[float, float]) -> list[float]:
    if np.shape(coupling) != (2,):
        raise TypeError(f"coupling must be a pair, one value for each condition; got {coupling!r}.")
    return [checks.fraction("coupling", value) for value in coupling]


class Lab:
    """Simulates what all studies share: the cap, the background EEG and the recorder's faults."""

    def __init__(
        self,
        n_subjects: int,
        duration: float,
        fs: float,
        variability: float,
        broken_channels: float,
        bursts: float,
        rng: Seed,
    ) -> None:
        self.subjects = [f"S{n + 1:02d}" for n in range(checks.integer("n_subjects", n_subjects))]
        self.fs = checks.positive("fs", fs)
        checks.frequency("The mains frequency", _MAINS, self.fs)
        self.n_samples = checks.samples("duration", duration, self.fs, least=round(2 * self.fs))
        self._variability = checks.not_negative("variability", variability)
        self._broken = checks.not_negative("broken_channels", broken_channels)
        self._bursts = checks.not_negative("bursts", bursts)
        self.random = checks.generator(rng)

        places = standard_positions(NAMES)
        self._distances = np.linalg.norm(places[:, None] - places, axis=-1)
        self._regions = (
            self._distances[[NAMES.index(_SOURCE), NAMES.index(_TARGET)]] / _REGION_RADIUS
        )
        self.region_gains = np.where(self._regions < 1, 1 - 0.3 * self._regions**2, 0)
        conduction = np.exp(-0.5 * (self._distances / _CONDUCTION_RADIUS) ** 2)
        self._conduction = conduction / np.linalg.norm(conduction, axis=1, keepdims=True)

    def traits(self) -> Array:
        """The log of each source's amplitude, and last that of the effect's strength."""
        return self.random.normal(0, self._variability, len(NAMES) + 1)

    def background(self, levels: list[float]) -> Array:
        sources = pink_noise((len(NAMES), self.n_samples), rng=self.random)
        return (self._conduction * levels) @ sources

    def coupled_recording(
        self, subject: str, condition: str, strength: float, traits: Array
    ) -> SimulatedRecording:
        *levels, odds = np.exp(traits + self.traits())
        coherency = strength * odds / (1 - strength + strength * odds)
        data = self.background(levels)
        rhythms = coupled_rhythms(self.n_samples, self.fs, coherency, self.random)
        data += _RHYTHM * self.region_gains.T @ rhythms
        return self.recorded(subject, condition, data, float(coherency))

    def recorded(
        self, subject: str, condition: str, data: Array, coupling: float
    ) -> SimulatedRecording:
        _add_recorder_noise(data, self.fs, self.random)
        starts = _add_bursts(data, self.fs, self._distances, self._bursts, self.random)
        broken = _break_channels(data, self._broken, self.random)
        return SimulatedRecording(subject, condition, _BACKGROUND * data, coupling, broken, starts)

    def study(
        self, recordings: list[SimulatedRecording], conditions: tuple[str, ...]
    ) -> SimulatedStudy:
        sources, targets = (
            tuple(NAMES[index] for index in np.argsort(region)[: (region < 1).sum()])
            for region in self._regions
        )
        return SimulatedStudy(
            tuple(recordings), self.fs, NAMES, conditions, sources, targets, _BAND, _LAG, _MAINS
        )


def band_noise(
    shape: tuple[int, ...], fs: float, band: tuple[float, float], rng: np.random.Generator
) -> Array:
    freqs = np.fft.rfftfreq(shape[-1], 1 / fs)
    amplitudes = np.zeros(len(freqs))
    amplitudes[bins_in_band(freqs, band)] = 1
    return shaped_noise(shape, amplitudes, rng)


def coupled_rhythms(n_samples: int, fs: float, coherency: float, rng: np.random.Generator) -> Array:
    leader, own = band_noise((2, n_samples), fs, (_BAND[0] - 1, _BAND[1] + 1), rng)
    delay = np.exp(-2j * np.pi * np.fft.rfftfreq(n_samples, 1 / fs) * _LAG)
    echo = np.fft.irfft(np.fft.rfft(leader) * delay, n_samples)
    return np.stack([leader, coherency * echo + np.sqrt(1 - coherency**2) * own])


def _add_recorder_noise(data: Array, fs: float, rng: np.random.Generator) -> None:
    column = (len(data), 1)
    phase = 2 * np.pi * (_MAINS * np.arange(data.shape[1]) / fs + rng.random())
    data += _HUM * rng.lognormal(0, 0.5, column) * np.sin(phase)
    data += _SENSOR_NOISE * rng.standard_normal(data.shape) + rng.normal(0, _OFFSET, column)


def _add_bursts(
    data: Array, fs: float, distances: Array, per_minute: float, rng: np.random.Generator
) -> tuple[float, ...]:
    """Movements: a second of large slow and beta activity around one electrode."""
    length, n_samples = round(fs), data.shape[1]
    starts = np.sort(
        rng.integers(n_samples - length, size=rng.poisson(per_minute * n_samples / fs / 60))
    )
    for start in starts:
        spread = np.exp(-0.5 * (rng.choice(distances) / _REGION_RADIUS) ** 2)
        wave = band_noise((length,), fs, (1, 28), rng) * np.hanning(length)
        data[:, start : start + length] += _BURST * spread[:, None] * wave
    return tuple((starts / fs).tolist())


def _break_channels(data: Array, mean_count: float, rng: np.random.Generator) -> dict[str, str]:
    broken = {}
    for channel in np.flatnonzero(rng.random(len(data)) < mean_count / len(data)):
        if rng.random() < 1 / 3:
            data[channel], broken[NAMES[channel]] = data[channel, 0], "flat"
        else:
            data[channel] += _LOOSE_CONTACT * rng.standard_normal(data.shape[1])
            broken[NAMES[channel]] = "noisy"
    return broken
