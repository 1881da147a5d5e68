"""An EEG study whose effects are planted in parcels of the cortex."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.types import Array, Seed
from finn.simulate._noise import pink_noise
from finn.simulate._study import (
    CONDITIONS,
    NAMES,
    Lab,
    SimulatedStudy,
    band_noise,
    coupled_rhythms,
    strengths,
)

if TYPE_CHECKING:
    from finn.sources import Head

_ALPHA = (8.0, 13.0)
_BACKGROUND_SOURCES = 400
_RHYTHM = 0.15  # at the sensors, in units of the background


def cortex_study(
    *,
    source: str | None = "lateraloccipital-rh",
    change: float = 6.0,
    pair: tuple[str, str] | None = ("precentral-lh", "superiorparietal-rh"),
    coupling: tuple[float, float] = (0.1, 0.9),
    n_subjects: int = 10,
    duration: float = 60,
    fs: float = 125,
    variability: float = 0.15,
    broken_channels: float = 1.0,
    bursts: float = 0.5,
    rng: Seed = None,
) -> SimulatedStudy:
    """Simulate 32-channel EEG with an alpha source, and a lagged beta pair, in named parcels.

    The head is that of `finn.sources.template_head`, so this needs the extra ``sources``. The
    background comes from 400 sources all over the cortex, which differ between subjects.

    Parameters
    ----------
    source, change
        The parcel with a rhythm at 8-13 Hz, or None; and by how many dB that rises in the "task".
    pair, coupling
        The parcels with rhythms at 13-30 Hz, the leader first, or None; and their coherency at
        "rest" and in the "task".
    n_subjects, duration, fs, variability, broken_channels, bursts, rng
        As in `study`.

    Returns
    -------
    SimulatedStudy
        Its `sources` and `targets` are the parcels of the pair, and `parcel` is the source's.

    Examples
    --------
    >>> from finn.simulate import cortex_study
    >>> truth = cortex_study(source="cuneus-lh", pair=None, n_subjects=2, duration=10, rng=0)
    >>> truth.parcel, truth.recordings[0].data.shape
    ('cuneus-lh', (32, 1250))
    """
    from finn.sources import template_head

    if pair is not None and np.shape(pair) != (2,):
        raise TypeError(f"pair must be the names of two parcels, got {pair!r}.")
    lab = Lab(n_subjects, duration, fs, variability, broken_channels, bursts, rng)
    gains, coherencies = (1, 10 ** (checks.number("change", change) / 20)), strengths(coupling)
    head, random, recordings = template_head(NAMES), lab.random, []
    of_source = _fields(head, "source", () if source is None else (source,))
    of_pair = _fields(head, "pair", pair or ())
    for subject in lab.subjects:
        traits, places = lab.traits(), random.choice(len(head.points), _BACKGROUND_SOURCES)
        fields = np.vecdot(head.leadfield[:, places], random.standard_normal((len(places), 3)))
        axes, sizes, _ = np.linalg.svd(fields - fields.mean(axis=0), full_matrices=False)
        mixing = axes * sizes / np.sqrt(np.mean(sizes**2))
        for condition, gain, coherency in zip(CONDITIONS, gains, coherencies, strict=True):
            level, alpha, beta = np.exp((traits + lab.traits())[:3])
            data = level * mixing @ pink_noise((len(NAMES), lab.n_samples), rng=random)
            rhythm = band_noise((of_source.shape[1], lab.n_samples), lab.fs, _ALPHA, random)
            data += alpha * gain * of_source @ rhythm
            if pair:
                data += beta * of_pair @ coupled_rhythms(lab.n_samples, lab.fs, coherency, random)
            recordings.append(lab.recorded(subject, condition, data, coherency * bool(pair)))
    ends = tuple(pair or ())
    return replace(
        lab.study(recordings, CONDITIONS), sources=ends[:1], targets=ends[1:], parcel=source
    )


def _fields(head: "Head", argument: str, parcels: tuple[str, ...]) -> Array:
    """The (channels, parcels) field of each parcel's central source, at its best orientation."""
    fields = np.empty((len(head.names), len(parcels)))
    for field, parcel in zip(fields.T, parcels, strict=True):
        own = np.flatnonzero(head.parcels == checks.choice(argument, parcel, head.parcel_names))
        offsets = head.points[own] - head.points[own].mean(axis=0)
        central = head.leadfield[:, own[np.linalg.norm(offsets, axis=1).argmin()]]
        field[:] = np.linalg.svd(central - central.mean(axis=0))[0][:, 0]
    return fields * _RHYTHM * np.sqrt(len(fields))
