"""Complex FIR filters, which give a band's analytic signal in one step and have a known reach."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core.fft import borrow_fft
from finn.core.threads import run_tasks
from finn.core.types import Array

# A Blackman window of this many seconds passes 1 Hz between its -3 dB points.
_BLACKMAN_SECONDS = 1.64
# A Kaiser window of this many seconds and this beta falls by 60 dB within 1 Hz.
_KAISER_SECONDS, _KAISER_BETA = 3.63, 5.65
# In Hz. A transition this wide makes a filter about as long as a phase filter of 2 Hz.
_STEEPEST = 4.5
_COMPLEX = np.dtype(complex)


@dataclass(frozen=True)
class BandFilter:
    """A low-pass moved up to `centre`. Frequencies are in cycles per sample."""

    centre: float
    reach: int
    """Samples to each side."""
    cutoff: float | None = None
    """Of a flat-topped low-pass. Without one, the filter is a bare window."""

    @classmethod
    def for_phase(cls, fs: float, centre: float, width: float) -> "BandFilter":
        """A rounded band, for the shortest filter: it is the one that decides the edges."""
        return cls(centre / fs, math.ceil(_BLACKMAN_SECONDS / width * fs / 2))

    @classmethod
    def for_amplitude(cls, fs: float, centre: float, width: float) -> "BandFilter":
        """A flat band, so that side-bands pass in full and the modulation keeps its depth."""
        low, high = centre - width / 2, centre + width / 2
        # Steeper near the strong slow rhythms and near Nyquist, and shut by 0 Hz.
        transition = min(width / 2, low, max(min(low / 2, fs / 2 - high), _STEEPEST))
        reach = math.ceil(_KAISER_SECONDS / transition * fs / 2)
        return cls(centre / fs, reach, (width + transition) / 2 / fs)

    def spectrum(self, size: int) -> Array:
        """The gain on `size` bins. It is real: 2 at the centre, and 0 at 0 Hz."""
        from scipy import fft, special

        lags = np.arange(-self.reach, self.reach + 1)
        if self.cutoff is None:
            window = lowpass = np.blackman(len(lags))
        else:
            window = special.i0(_KAISER_BETA * np.sqrt(1 - (lags / self.reach) ** 2))
            lowpass = window * np.sinc(2 * self.cutoff * lags)
        taps = 2 / lowpass.sum() * lowpass * np.exp(2j * np.pi * self.centre * lags)
        taps -= taps.sum() / window.sum() * window
        return fft.hfft(taps[self.reach :], size)


class FilterBank:
    """Filters that share one forward transform, and keep their spectra from call to call."""

    def __init__(self, filters: Sequence[BandFilter]) -> None:
        self.reach = max((each.reach for each in filters), default=0)
        self._filters = filters
        self._spectra: dict[tuple[int, int], Array] = {}

    def apply(self, samples: Array, margin: int, workers: int, *, envelope: bool = False) -> Array:
        """Filter (trials, samples) into each band's analytic signal, or its envelope.

        The result is (bands, trials, samples) without a `margin` of at least `reach` at each end.
        """
        n_trials, length = len(samples), samples.shape[1] - 2 * margin
        overlap = 2 * self.reach
        # With the margins between them the trials are out of each other's reach, even in one line.
        line = samples[:, margin - self.reach :][:, : length + overlap].ravel()
        size = 2 ** math.ceil(math.log2(min(max(3 * overlap, 2048), len(line))))
        hop = size - overlap
        n_frames = -(-(len(line) - overlap) // hop)
        padded = np.pad(line, (0, n_frames * hop + overlap - len(line)))
        with borrow_fft((n_frames, size), _COMPLEX) as plan:
            plan.samples[:] = sliding_window_view(padded, size)[::hop]
            frames = plan.forward() / size
        out = np.empty((len(self._filters), n_trials, length), float if envelope else complex)

        def run(band: int) -> None:
            if (band, size) not in self._spectra:
                self._spectra[band, size] = self._filters[band].spectrum(size).astype(complex)
            with borrow_fft((n_frames, size), _COMPLEX) as plan:
                np.multiply(frames, self._spectra[band, size], out=plan.spectra)
                filtered = plan.backward()[:, self.reach : -self.reach].ravel()
                analytic = sliding_window_view(filtered, length)[:: length + overlap][:n_trials]
                if envelope:
                    np.abs(analytic, out=out[band])
                else:
                    out[band] = analytic

        run_tasks(run, range(len(out)), workers)
        return out
