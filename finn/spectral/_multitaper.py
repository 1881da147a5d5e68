"""What all multitaper estimates share: from windows to their tapered spectra, and to a density."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Literal, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core import checks
from finn.core.arrays import centre
from finn.core.fft import BATCH_BYTES, bins_in_band, borrow_fft, quick_length
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import run_tasks, spans, worker_count
from finn.core.types import Array, Band, DType
from finn.spectral._tapers import Slepians

Detrend: TypeAlias = Literal["linear", "constant", "off"]

# The default smoothing is this many Hz to each side, as far as these time-bandwidths allow.
_HALF_BANDWIDTH = 1.0
_LEAST_TIME_BANDWIDTH, USUAL_TIME_BANDWIDTH = 1.5, 5.0
# Tapers that are not held are made anew for each group of windows, so those groups are larger.
_LARGE_GROUP_BYTES = 2**25
# Compiled loops halve the time, which makes up for loading Numba from this many tapered samples.
_WORTH_COMPILING = 2**26

Weighting: TypeAlias = Literal["auto", "unity", "eigen", "adaptive"]

_EIGENSPECTRA_BYTES = 2**23
# A taper leaks by the step at its ends. One whose ends have under this share of its mean square
# lets about a millionth of the power out of its band.
_TIGHT_ENDS = 4e-5
# As leakage rises from the first to the second share of an estimate, tight tapers take over.
_HARMLESS_LEAKAGE, _HARMFUL_LEAKAGE = 0.04, 0.12
_BLOCKS_AROUND = 3


def default_time_bandwidth(duration: float) -> float:
    return min(max(duration * _HALF_BANDWIDTH, _LEAST_TIME_BANDWIDTH), USUAL_TIME_BANDWIDTH)


def time_bandwidth_of(
    product: float | None, half_bandwidth: float | None, duration: float, default: float
) -> float:
    """Resolve the ``time_bandwidth=`` and ``half_bandwidth=`` arguments."""
    if half_bandwidth is None:
        return default if product is None else product
    if product is not None:
        raise ValueError("Give time_bandwidth or half_bandwidth, not both: each sets the other.")
    half_bandwidth = checks.positive("half_bandwidth", half_bandwidth)
    if half_bandwidth * duration < 1 - 1e-9:
        raise ValueError(
            f"half_bandwidth must be at least {1 / duration:g} Hz for {duration:g} s of data, "
            f"got {half_bandwidth:g}."
        )
    return half_bandwidth * duration


class Multitaper:
    """The tapers and the frequency axis for `n_windows` windows of one length."""

    def __init__(
        self,
        tapers: Slepians,
        fs: float,
        nfft: int,
        freq_range: Band | None,
        detrend: Detrend,
        dtype: DType,
        n_windows: int,
    ) -> None:
        self.tapers, self.fs, self.nfft, self.dtype = tapers, fs, nfft, dtype
        self.detrend = checks.choice("detrend", detrend, ("linear", "constant", "off"))
        self._is_compiled = n_windows * tapers.count * nfft >= _WORTH_COMPILING
        self.half_bandwidth = tapers.time_bandwidth * fs / tapers.n_samples
        require_memory(4 * nfft * dtype.itemsize, "Use a shorter window or a smaller min_nfft.")

        self.freqs = np.arange(nfft // 2 + 1) * fs / nfft
        self.kept = slice(0, len(self.freqs))
        if freq_range is not None:
            self.kept = bins_in_band(self.freqs, checks.band("freq_range", freq_range, fs))
            self.freqs = self.freqs[self.kept].copy()
        if not self.freqs.size:
            raise ValueError(
                f"No frequency bin lies in the band {freq_range}: they are {fs / nfft:g} Hz "
                "apart. Widen the band or use a longer signal."
            )
        ends = (0,) if nfft % 2 else (0, nfft // 2)
        kept = range(self.kept.start, self.kept.stop)
        self.real_bins = [kept.index(end) for end in ends if end in kept]
        """Where 0 Hz and Nyquist are, which have no mirror image."""

        group_bytes = BATCH_BYTES if tapers.held else _LARGE_GROUP_BYTES
        self.group_size = max(1, group_bytes // (nfft * dtype.itemsize))
        """How many windows to hand over at once."""

    def detrended(self, windows: Array) -> tuple[Array, Array]:
        """Return (windows, samples) without their trend, and which have no gap; others are 0."""
        out = np.empty(windows.shape, self.dtype)
        if self._is_compiled and windows.dtype in (np.float32, np.float64):
            from finn.spectral._kernels import detrend

            return out, detrend(windows, self.detrend != "off", self.detrend == "linear", out)
        whole = centre(windows, out)
        if self.detrend == "off":
            np.copyto(out, windows, casting="unsafe", where=whole[:, None])
        elif self.detrend == "linear":
            out -= np.einsum("wt,t->w", out, self._ramp)[:, None] * self._ramp
        return out, whole

    @functools.cached_property
    def _ramp(self) -> Array:
        ramp = np.linspace(-1, 1, self.tapers.n_samples)
        return (ramp / math.sqrt(np.einsum("t,t", ramp, ramp))).astype(self.dtype, copy=False)

    def transforms(
        self, windows: Array, gains: Array | None = None
    ) -> Iterator[tuple[slice, slice, Array, Array]]:
        """Yield (which windows, which orders, those tapers, spectra) until all pairs are done.

        Each taper is scaled by its gain. The spectra, (windows, orders, all bins), last only until
        the next step.
        """
        room = max(1, BATCH_BYTES // (self.nfft * self.dtype.itemsize))
        n_orders = spans(self.tapers.batches()[0].stop, room)[0].stop
        batches = spans(len(windows), room // n_orders)
        with borrow_fft((batches[0].stop, n_orders, self.nfft), self.dtype) as plan:
            for orders, tapers in self._taper_batches(n_orders, gains):
                for which in batches:
                    used = np.s_[: which.stop - which.start, : len(tapers)]
                    self._taper(windows[which], tapers, plan.samples)
                    yield which, orders, tapers, plan.forward()[used]

    def add_power(self, spectra: Array, total: Array) -> None:
        """Add the squared magnitudes of (windows, orders, freqs) to (windows, freqs)."""
        parts = spectra.view(self.dtype)
        if self._is_compiled:
            from finn.spectral._kernels import add_squares

            add_squares(parts, total)
        elif parts.size:
            summed = np.einsum("wkf,wkf->wf", parts, parts)
            total += summed[:, ::2]
            total += summed[:, 1::2]

    def to_density(self, power: Array, whole: Array) -> Array:
        """Turn (windows, freqs) squared magnitudes into a one-sided density, in place."""
        power *= 2 / self.fs
        power[:, self.real_bins] /= 2
        power[~whole] = np.nan
        return power

    def of_whole_rows(
        self,
        estimate: Callable[[Array], tuple[Array, ...]],
        n_results: int,
        signal: Signal,
        workers: int | None,
        progress: bool | None,
    ) -> Array:
        """Gather what `estimate` gives for (rows, samples), as (results, ..., freqs)."""
        shape = (n_results, *signal.row_shape, len(self.freqs))
        require_memory(math.prod(shape) * self.dtype.itemsize, "Pass a freq_range.")
        results = np.empty(shape, self.dtype)

        def run(rows: Rows) -> None:
            parts = estimate(signal.read(rows, 0, signal.n_samples))
            for result, part in zip(results, parts, strict=True):
                result[rows.index] = part.reshape(*rows.shape, -1)
            bar.advance(rows.count)

        with Progress(signal.n_rows, "Spectra", progress) as bar:
            run_tasks(run, list(signal.row_groups(self.group_size)), worker_count(workers))
        return results

    def hann_power(self, windows: Array, bins: slice) -> Array:
        """The squared magnitudes, (windows, bins), under one Hann window of unit energy."""
        power = np.zeros((len(windows), bins.stop - bins.start))
        with borrow_fft((len(windows), 1, self.nfft), self.dtype) as plan:
            self._taper(windows, hann(windows.shape[1]).astype(self.dtype)[None], plan.samples)
            self.add_power(plan.forward()[..., bins], power)
        return power

    def _taper(self, windows: Array, tapers: Array, out: Array) -> None:
        if self._is_compiled:
            from finn.spectral._kernels import taper

            taper(windows, tapers, out)
        else:
            n_windows, n = windows.shape
            np.multiply(windows[:, None], tapers, out=out[:n_windows, : len(tapers), :n])
            out[..., n:] = 0

    def _taper_batches(self, most: int, gains: Array | None) -> Iterator[tuple[slice, Array]]:
        for made in self.tapers.batches():
            tapers = self.tapers.windows(made)
            for part in spans(len(tapers), most):
                orders = slice(made.start + part.start, made.start + part.stop)
                scaled = tapers[part] if gains is None else tapers[part] * gains[orders, None]
                yield orders, np.ascontiguousarray(scaled, self.dtype)


class Density:
    """Estimates the power density of windows."""

    def __init__(
        self, multitaper: Multitaper, weighting: Weighting, confidence: float | None = None
    ) -> None:
        checks.choice("weighting", weighting, ("auto", "unity", "eigen", "adaptive"))
        if weighting == "auto" and confidence is not None:
            weighting = "adaptive"  # the jackknife needs a weight for each taper
        tapers = multitaper.tapers
        self.multitaper, self._adaptive = multitaper, weighting == "adaptive"
        self._weights = (
            np.ones(tapers.count) if weighting in ("auto", "unity") else tapers.concentrations
        )
        self._leakage = _Leakage(multitaper) if weighting == "auto" else None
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
        detrended, whole = self.multitaper.detrended(windows)
        if self._leakage:
            power = self._without_leakage(detrended, self._leakage)
            return (self.multitaper.to_density(power, whole),)
        results = np.zeros((self.n_results, len(windows), len(self.multitaper.freqs)))
        if self._streams:
            self._add_weighted(detrended, results[0])
        else:
            for part in spans(len(windows), _EIGENSPECTRA_BYTES // self._bytes_per_window):
                self._from_eigenspectra(detrended[part], results[:, part])
        return tuple(self.multitaper.to_density(result, whole) for result in results)

    def _add_weighted(self, windows: Array, total: Array) -> None:
        """Fixed weights need only a few tapers at a time."""
        gains = np.sqrt(self._weights / self._weights.sum())
        for which, _, _, spectra in self.multitaper.transforms(windows, gains):
            self.multitaper.add_power(spectra[..., self.multitaper.kept], total[which])

    def _without_leakage(self, windows: Array, leakage: "_Leakage") -> Array:
        """The power with equal weights, but from the low-leakage tapers where the others leak.

        These "tight" tapers come first, so one pass gives both sums.
        """
        multitaper, (n_windows, n) = self.multitaper, windows.shape
        bins, ends = leakage.bins, np.empty(count := multitaper.tapers.count)
        tight, equal = sums = np.zeros((2, n_windows, bins.stop - bins.start), windows.dtype)
        sources = np.empty((n_windows, leakage.n_blocks))
        gains = np.full(count, count**-0.5)
        for which, orders, tapers, spectra in multitaper.transforms(windows, gains):
            ends[orders] = count * n * tapers[:, 0] ** 2
            cut = np.count_nonzero(ends[orders] < _TIGHT_ENDS)
            multitaper.add_power(spectra[:, :cut, bins], tight[which])
            multitaper.add_power(spectra[:, cut:, bins], equal[which])
            if orders.stop == count:  # the last taper sees the ends best
                parts = spectra[:, -1].view(multitaper.dtype)
                sources[which] = _block_sums(np.square(parts), 2 * leakage.width)
        kept = slice(multitaper.kept.start - bins.start, multitaper.kept.stop - bins.start)
        equal += tight
        tight_level, equal_level = leakage.levels(sums)
        if n_tight := int(np.count_nonzero(ends < _TIGHT_ENDS)):
            scale = count / n_tight
        else:
            tight, scale = multitaper.hann_power(windows, bins), 1
            tight_level = leakage.levels(tight)
        leaked = leakage.spread(sources) * (ends.sum() / n)
        shares = _tight_shares(leaked, equal_level, scale * tight_level)
        power, rows = equal[:, kept], np.flatnonzero(shares.any(axis=1))
        shares = shares[rows].repeat(leakage.width, axis=1)[:, kept]
        power[rows] = (1 - shares) * power[rows] + scale * shares * tight[rows, kept]
        return power

    def _from_eigenspectra(self, windows: Array, results: Array) -> None:
        power = results[0]
        each = np.empty((len(windows), len(self._weights), power.shape[1]))
        for which, orders, _, every in self.multitaper.transforms(windows):
            spectra = every[..., self.multitaper.kept]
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


class _Leakage:
    """Predicts the broadband leakage into each frequency, in blocks of a half bandwidth.

    A taper that ends at the height h passes h² / (2 sin²(πΔ)) at Δ cycles per sample from its band.
    Negative frequencies are further away, and add at most as much again.
    """

    def __init__(self, multitaper: Multitaper) -> None:
        nfft, kept = multitaper.nfft, multitaper.kept
        width = max(1, round(multitaper.half_bandwidth * nfft / multitaper.fs))
        n_blocks = -(-(nfft // 2 + 1) // width)
        first, stop = kept.start // width - _BLOCKS_AROUND, -(-kept.stop // width) + _BLOCKS_AROUND
        self.bins = slice(max(0, first * width), min(stop * width, nfft // 2 + 1))
        """More than are kept, so that no value depends on the range."""
        self.width, self.n_blocks = width, n_blocks
        self._kept = slice(max(0, first), min(stop, n_blocks))
        self._sizes = _block_sums(np.ones(self.bins.stop - self.bins.start), width)
        self._size = 2 * quick_length(n_blocks)
        distances = np.minimum(np.arange(self._size), self._size - np.arange(self._size))
        sines = np.sin(np.pi * np.minimum(np.maximum(distances, 2) * width / nfft, 0.5))
        self._kernel = np.fft.rfft((distances > 1) / (nfft * self._size * sines**2)).real.repeat(2)

    def levels(self, power: Array) -> Array:
        """The mean of (..., `bins`) in each block."""
        return _block_sums(power, self.width) / self._sizes

    def spread(self, sources: Array) -> Array:
        """The power that leaks into the blocks of `bins` from (windows, all blocks), for h = 1."""
        with borrow_fft((len(sources), self._size), np.dtype(float)) as plan:
            plan.samples[:, : self.n_blocks], plan.samples[:, self.n_blocks :] = sources, 0
            plan.forward().view(float)[...] *= self._kernel
            return plan.backward()[:, self._kept].copy()


def _block_sums(values: Array, width: int) -> Array:
    """The sums of each `width` values along the last axis, and of those that are left over."""
    n_whole, rest = divmod(values.shape[-1], width)
    sums = np.empty((*values.shape[:-1], n_whole + bool(rest)), values.dtype)
    whole = values[..., : n_whole * width].reshape(*values.shape[:-1], n_whole, width)
    # NumPy's own sums are slow on short rows.
    np.matmul(whole, np.ones(width, values.dtype), out=sums[..., :n_whole])
    if rest:
        sums[..., -1] = values[..., -rest:].sum(axis=-1)
    return sums


def _tight_shares(leaked: Array, equal: Array, tight: Array) -> Array:
    """The weight of the `tight` estimate against the `equal` one, 0 to 1, as (windows, blocks).

    The prediction is noisy, so it is also set against the tight estimate, which holds no
    leakage. That is taken over several blocks, lest it be chosen for being low by chance.
    """
    padded = np.pad(tight, ((0, 0), (_BLOCKS_AROUND, _BLOCKS_AROUND)), "reflect")
    around = sliding_window_view(padded, tight.shape[1], axis=1)
    level = np.minimum(equal, np.einsum("wkb->wb", around) / around.shape[1])
    shares = leaked / np.where(level > 0, level, np.inf) - _HARMLESS_LEAKAGE
    return np.clip(shares / (_HARMFUL_LEAKAGE - _HARMLESS_LEAKAGE), 0, 1)


def hann(n_samples: int) -> Array:
    """The periodic Hann window, with unit energy."""
    window = np.hanning(n_samples + 1)[:-1]
    return window / np.linalg.norm(window)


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
