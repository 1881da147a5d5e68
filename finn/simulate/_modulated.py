"""A slow rhythm that drifts, and a fast one whose amplitude follows its phase."""

from collections.abc import Sequence

import numpy as np

from finn.core import checks
from finn.core.types import Array, Seed
from finn.simulate._noise import pink_noise, shaped_noise

# The drift's spectrum is a Gaussian this wide, relative to the rhythm: it lasts a few cycles.
_DRIFT_BANDWIDTH = 0.15


def drifting_rhythm(
    duration: float,
    fs: float,
    freq: float,
    *,
    drift: float = 0.1,
    shape: int | Sequence[int] = (),
    rng: Seed = None,
) -> Array:
    """A rhythm whose frequency and amplitude wander, so that it forgets its phase as real ones do.

    Parameters
    ----------
    duration
        In seconds.
    fs
        Sampling rate in Hz.
    freq
        The mean frequency in Hz.
    drift
        From 0 to 1: the standard deviation of the logarithm of the frequency, and of the
        amplitude. At 0.1 the phase is forgotten in about ten cycles; 0 gives a pure sine.
    shape
        Leading axes, such as (trials, channels). The rows are independent.
    rng
        A seed or a Generator.

    Returns
    -------
    ndarray, shape (..., samples)
        With a mean amplitude of 1 and a random phase at the start.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.simulate import drifting_rhythm
    >>> theta = drifting_rhythm(100, 250, 6, rng=0)
    >>> round(np.count_nonzero(np.diff(theta > 0)) / 2 / 100)
    6
    """
    fs = checks.positive("fs", fs)
    freq = checks.frequency("freq", freq, fs)
    size = _size(shape, duration, fs)
    amplitude, phase = _drifting(size, freq / fs, drift, checks.generator(rng))
    return amplitude * np.cos(phase)


def phase_amplitude_coupling(
    duration: float,
    fs: float,
    phase_freq: float = 6.0,
    amplitude_freq: float = 80.0,
    *,
    depth: float = 0.5,
    preferred_phase: float = 0.0,
    drift: float = 0.1,
    fast_amplitude: float = 0.25,
    noise: float = 0.5,
    shape: int | Sequence[int] = (),
    rng: Seed = None,
) -> Array:
    """A `drifting_rhythm`, a fast rhythm that it modulates, and 1/f noise.

    With φ the slow phase, the fast rhythm's envelope is
    ``fast_amplitude * (1 + depth * cos(φ - preferred_phase))``.

    Parameters
    ----------
    duration, fs, drift, shape, rng
        As in `drifting_rhythm`.
    phase_freq, amplitude_freq
        The frequencies of the slow and the fast rhythm, in Hz.
    depth
        From 0 to 1: (max - min) / (max + min) of the envelope. Noise lowers the measured depth.
    preferred_phase
        The slow phase at which the envelope is largest, in radians: 0 is the peak, ±π the trough.
    fast_amplitude, noise
        The fast rhythm's mean amplitude, and the noise's standard deviation. The slow rhythm's
        amplitude is 1.

    Returns
    -------
    ndarray, shape (..., samples)

    Examples
    --------
    >>> from finn.simulate import phase_amplitude_coupling
    >>> phase_amplitude_coupling(2, 500, 6, 80, depth=0.8, shape=30, rng=0).shape
    (30, 1000)
    """
    fs = checks.positive("fs", fs)
    slow = checks.frequency("phase_freq", phase_freq, fs)
    fast = checks.positive("amplitude_freq", amplitude_freq)
    if not 2 * slow < fast < fs / 2 - slow:
        raise ValueError(
            f"amplitude_freq must lie between {2 * slow:g} and {fs / 2 - slow:g} Hz, to keep its "
            f"side-bands above phase_freq and below Nyquist; got {fast:g} Hz."
        )
    depth = checks.fraction("depth", depth)
    preferred = checks.number("preferred_phase", preferred_phase)
    fast_amplitude = checks.not_negative("fast_amplitude", fast_amplitude)
    noise = checks.not_negative("noise", noise)
    size = _size(shape, duration, fs)

    generator = checks.generator(rng)
    amplitude, phase = _drifting(size, slow / fs, drift, generator)
    start = generator.uniform(-np.pi, np.pi, (*size[:-1], 1))
    carrier = np.cos(start + 2 * np.pi * fast / fs * np.arange(size[-1]))
    envelope = fast_amplitude * (1 + depth * np.cos(phase - preferred))
    return amplitude * np.cos(phase) + envelope * carrier + noise * pink_noise(size, rng=generator)


def _size(shape: int | Sequence[int], duration: float, fs: float) -> tuple[int, ...]:
    rows = (checks.integer("shape", size) for size in np.atleast_1d(shape))
    return (*rows, checks.samples("duration", duration, fs, least=2))


def _drifting(
    size: tuple[int, ...], cycles_per_sample: float, drift: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The amplitude and the unwrapped phase of a drifting rhythm."""
    drift = checks.fraction("drift", drift)
    spectrum = np.exp(
        -0.5 * (np.fft.rfftfreq(size[-1]) / _DRIFT_BANDWIDTH / cycles_per_sample) ** 2
    )
    amplitude, pace = np.exp(drift * shaped_noise((2, *size), spectrum, rng) - drift**2 / 2)
    start = rng.uniform(-np.pi, np.pi, (*size[:-1], 1))
    return amplitude, start + 2 * np.pi * cycles_per_sample * np.cumsum(pace, axis=-1)
