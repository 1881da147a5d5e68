"""Combining the tapers' spectra into one density, and its jackknife interval."""

from typing import Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.memory import require_memory
from finn.core.threads import spans
from finn.core.types import Array
from finn.spectral._multitaper import Multitaper

Weighting: TypeAlias = Literal["unity", "eigen", "adaptive"]

_EIGENSPECTRA_BYTES = 2**23


class Density:
    """Estimates the power density of windows."""

    def __init__(
        self, multitaper: Multitaper, weighting: Weighting, confidence: float | None = None
    ) -> None:
        checks.choice("weighting", weighting, ("unity", "eigen", "adaptive"))
        tapers = multitaper.tapers
        self._multitaper, self._adaptive = multitaper, weighting == "adaptive"
        self._weights = np.ones(tapers.count) if weighting == "unity" else tapers.concentrations
        self._quantile = None if confidence is None else _t_quantile(confidence, tapers.count)
        self.n_results = 1 if confidence is None else 3
        self._bytes_per_window = 8 * tapers.count * len(multitaper.freqs)
        self._streams = not self._adaptive and confidence is None
        if not self._streams:
            require_memory(
                2 * self._bytes_per_window,
                "Adaptive weights and intervals need every taper's spectrum at once: pass a "
                "freq_range, or use fewer tapers.",
            )

    def __call__(self, windows: Array) -> tuple[Array, ...]:
        """From (windows, samples) to (power,) or (power, lower, upper), each (windows, freqs)."""
        detrended, whole = self._multitaper.detrended(windows)
        results = np.zeros((self.n_results, len(windows), len(self._multitaper.freqs)))
        if self._streams:
            self._add_weighted(detrended, results[0])
        else:
            for part in spans(len(windows), _EIGENSPECTRA_BYTES // self._bytes_per_window):
                self._from_eigenspectra(detrended[part], results[:, part])
        return tuple(self._multitaper.to_density(result, whole) for result in results)

    def _add_weighted(self, windows: Array, total: Array) -> None:
        """Fixed weights need only a few tapers at a time."""
        gains = np.sqrt(self._weights / self._weights.sum())
        for which, _, _, spectra in self._multitaper.transforms(windows, gains):
            parts = spectra.view(windows.dtype)
            summed = np.einsum("wkf,wkf->wf", parts, parts)
            total[which] += summed[:, ::2]
            total[which] += summed[:, 1::2]

    def _from_eigenspectra(self, windows: Array, results: Array) -> None:
        power = results[0]
        each = np.empty((len(windows), len(self._weights), power.shape[1]))
        for which, orders, _, spectra in self._multitaper.transforms(windows):
            np.square(spectra.real, out=each[which, orders], dtype=float)
            each[which, orders] += np.square(spectra.imag, dtype=float)

        weights = self._weights[:, None]
        if self._adaptive:
            from finn.spectral._kernels import adaptive_weights

            variances = np.einsum("wt,wt->w", windows, windows, dtype=float) / windows.shape[1]
            weights = adaptive_weights(each, self._weights, variances)
        each *= weights
        np.divide(each.sum(axis=1), weights.sum(axis=-2), out=power)
        if self._quantile is not None:
            factor = np.exp(np.minimum(self._quantile * _log_error(each, weights, power), 50))
            results[1], results[2] = power / factor, power * factor


def _t_quantile(confidence: float, n_tapers: int) -> float:
    from scipy.special import stdtrit

    level = checks.number("confidence", confidence)
    if not 0 < level < 1:
        raise ValueError(f"confidence must be above 0 and below 1, such as 0.95; got {level:g}.")
    if n_tapers < 2:
        raise ValueError("A confidence interval needs at least 2 tapers; raise time_bandwidth.")
    return float(stdtrit(n_tapers - 1, (1 + level) / 2))


def _log_error(weighted: Array, weights: Array, power: Array) -> Array:
    """The jackknife standard error of log power (Thomson and Chave 1991); 0 without power."""
    count = weighted.shape[1]
    total, total_weight = weighted.sum(axis=1), weights.sum(axis=-2)
    sums, squares = np.zeros_like(power), np.zeros_like(power)
    with np.errstate(divide="ignore", invalid="ignore"):
        for order in range(count):
            without = (total - weighted[:, order]) / (total_weight - weights[..., order, :])
            shift = np.log(without / power)
            sums += shift
            squares += shift**2
        variance = (squares - sums**2 / count) * (count - 1) / count
    return np.where(power > 0, np.sqrt(np.maximum(variance, 0)), 0)
