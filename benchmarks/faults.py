"""Faults of graded strength, to put into one channel of a recording."""

import numpy as np

from finn.simulate import pink_noise


def _stretches(n_samples, fs, share, rng):
    """A mask of whole seconds that cover `share` of the time."""
    seconds = np.arange(n_samples) // round(fs)
    count = max(1, round(share * (seconds[-1] + 1)))
    return np.isin(seconds, rng.choice(seconds[-1], count, replace=False))


def noise(row, fs, strength, rng):
    return row + strength * row.std() * rng.standard_normal(len(row))


def pink(row, fs, strength, rng):
    return row + strength * row.std() * pink_noise(len(row), rng=rng)


def bursts(row, fs, share, rng):
    return np.where(_stretches(len(row), fs, share, rng), noise(row, fs, 3, rng), row)


def gain(row, fs, factor, rng):
    return factor * row


def drift(row, fs, strength, rng):
    return row + strength * row.std() * pink_noise(len(row), exponent=2, rng=rng)


def hum(row, fs, strength, rng):
    return row + strength * row.std() * np.sin(2 * np.pi * 60 * np.arange(len(row)) / fs)


def flat(row, fs, share, rng):
    return np.full_like(row, row[0])


def dropouts(row, fs, share, rng):
    return np.where(_stretches(len(row), fs, share, rng), 0, row)


def nan(row, fs, share, rng):
    return np.where(_stretches(len(row), fs, share, rng), np.nan, row)


def clipping(row, fs, share, rng):
    return row.clip(*np.quantile(row, [share / 2, 1 - share / 2]))


def unrelated(row, fs, share, rng):
    """The channel's own signal from another time, so that only its correlations change."""
    start = rng.integers(round((1 - share) * len(row)) + 1)
    stretch = slice(start, start + round(share * len(row)))
    changed = row.copy()
    changed[stretch] = np.roll(row, rng.integers(len(row) // 4, len(row) // 2))[stretch]
    return changed


# Each kind's function and its strengths, from weak to strong. Noise, drift and hum are in the
# channel's standard deviations. A bridge copies the next channel before it adds noise.
FAULTS = {
    "white noise": (noise, (0.25, 0.5, 2)),
    "1/f noise": (pink, (0.5, 1, 3)),
    "noise bursts": (bursts, (0.02, 0.05, 0.2)),
    "high gain": (gain, (2, 3, 10)),
    "low gain": (gain, (0.5, 0.3, 0.1)),
    "drift": (drift, (3, 10, 30)),
    "mains hum": (hum, (1, 3, 10)),
    "flat": (flat, (1, 1, 1)),
    "dropouts": (dropouts, (0.02, 0.1, 0.4)),
    "NaN": (nan, (0.02, 0.1, 0.4)),
    "clipping": (clipping, (0.01, 0.05, 0.3)),
    "uncorrelated": (unrelated, (0.2, 0.5, 1)),
    "bridge": (noise, (0.05, 0.02, 0.005)),
}


def inject(data, fs, faults, rng):
    """Return a copy with each (kind, grade) in a channel of its own, and those channels.

    A bridge takes two channels, and both are returned.
    """
    broken, channels = data.copy(), []
    free = rng.permutation(len(data) // 2) * 2  # every other one, to leave room for bridges
    shift = rng.integers(2)
    for (kind, grade), even in zip(faults, free, strict=False):
        change, strengths = FAULTS[kind]
        channel, partner = even + shift, even + 1 - shift
        source = partner if kind == "bridge" else channel
        broken[channel] = change(data[source], fs, strengths[grade], rng)
        channels.append({int(channel), int(source)})
    return broken, channels
