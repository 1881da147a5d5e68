"""What all multitaper estimates share: from windows of samples to their tapered spectra."""

import math
from collections.abc import Callable, Iterator
from typing import Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.arrays import centre
from finn.core.fft import BATCH_BYTES, bins_in_band, borrow_fft
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import run_tasks, spans, worker_count
from finn.core.types import Array, Band, DType
from finn.spectral._slepians import Slepians

Detrend: TypeAlias = Literal["linear", "constant", "off"]

_DEFAULT_TIME_BANDWIDTH = 5.0
# Tapers that are not held are made anew for each group of windows, so those groups are larger.
_LARGE_GROUP_BYTES = 2**25


def time_bandwidth_of(
    product: float | None, half_bandwidth: float | None, duration: float
) -> float:
    """Resolve the ``time_bandwidth=`` and ``half_bandwidth=`` arguments."""
    if half_bandwidth is None:
        return _DEFAULT_TIME_BANDWIDTH if product is None else product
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
    """The tapers and the frequency axis for windows of one length."""

    def __init__(
        self,
        tapers: Slepians,
        fs: float,
        nfft: int,
        freq_range: Band | None,
        detrend: Detrend,
        dtype: DType,
    ) -> None:
        self.tapers, self.fs, self.nfft, self.dtype = tapers, fs, nfft, dtype
        self.detrend = checks.choice("detrend", detrend, ("linear", "constant", "off"))
        self.half_bandwidth = tapers.time_bandwidth * fs / tapers.n_samples
        require_memory(4 * nfft * dtype.itemsize, "Use a shorter window or a smaller min_nfft.")

        self.freqs = np.arange(nfft // 2 + 1) * fs / nfft
        self._kept = slice(0, len(self.freqs))
        if freq_range is not None:
            self._kept = bins_in_band(self.freqs, checks.band("freq_range", freq_range, fs))
            self.freqs = self.freqs[self._kept].copy()
        if not self.freqs.size:
            raise ValueError(
                f"No frequency bin lies in the band {freq_range}: they are {fs / nfft:g} Hz "
                "apart. Widen the band or use a longer signal."
            )
        ends = (0,) if nfft % 2 else (0, nfft // 2)
        kept = range(self._kept.start, self._kept.stop)
        self.real_bins = [kept.index(end) for end in ends if end in kept]
        """Where 0 Hz and Nyquist are, which have no mirror image."""

        group_bytes = BATCH_BYTES if tapers.held else _LARGE_GROUP_BYTES
        self.group_size = max(1, group_bytes // (nfft * dtype.itemsize))
        """How many windows to hand over at once."""

    def detrended(self, windows: Array) -> tuple[Array, Array]:
        """Return (windows, samples) without their trend, and which have no gap; others are 0."""
        out = np.empty(windows.shape, self.dtype)
        whole = centre(windows, out)
        if self.detrend == "off":
            np.copyto(out, windows, casting="unsafe", where=whole[:, None])
        elif self.detrend == "linear":
            ramp = np.linspace(-1, 1, self.tapers.n_samples)
            ramp /= math.sqrt(np.einsum("t,t", ramp, ramp))
            ramp = ramp.astype(self.dtype, copy=False)
            out -= np.einsum("wt,t->w", out, ramp)[:, None] * ramp
        return out, whole

    def transforms(
        self, windows: Array, gains: Array | None = None
    ) -> Iterator[tuple[slice, slice, Array, Array]]:
        """Yield (which windows, which orders, those tapers, spectra) until all pairs are done.

        Each taper is scaled by its gain. The spectra, (windows, orders, freqs), last only until
        the next step.
        """
        n = windows.shape[1]
        room = max(1, BATCH_BYTES // (self.nfft * self.dtype.itemsize))
        n_orders = spans(self.tapers.batches()[0].stop, room)[0].stop
        batches = spans(len(windows), room // n_orders)
        with borrow_fft((batches[0].stop, n_orders, self.nfft), self.dtype) as plan:
            for orders, tapers in self._taper_batches(n_orders, gains):
                for which in batches:
                    used = np.s_[: which.stop - which.start, : len(tapers)]
                    np.einsum("wt,kt->wkt", windows[which], tapers, out=plan.samples[used][..., :n])
                    plan.samples[..., n:] = 0
                    yield which, orders, tapers, plan.forward()[used][..., self._kept]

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

    def _taper_batches(self, most: int, gains: Array | None) -> Iterator[tuple[slice, Array]]:
        for made in self.tapers.batches():
            tapers = self.tapers.windows(made)
            for part in spans(len(tapers), most):
                orders = slice(made.start + part.start, made.start + part.stop)
                scaled = tapers[part] if gains is None else tapers[part] * gains[orders, None]
                yield orders, scaled.astype(self.dtype, copy=False)
