"""Lagged coupling between all pairs of parcels, from the cross-spectra of the sensors."""

from collections.abc import Sequence

import numpy as np

from finn.core import checks
from finn.core.memory import release_pages
from finn.core.threads import one_blas_thread, run_tasks, spans, worker_count
from finn.core.types import Array, ArrayLike, Band
from finn.sfc import Connectivity, Fourier, fourier
from finn.sfc._bins import Bins
from finn.sources._beamformer import Inverse, require_channels

_VALUES_PER_BLOCK = 2**20
_NEGLIGIBLE_POWER = 1e-10


def parcel_connectivity(
    inverse: Inverse,
    source: ArrayLike,
    fs: float | None = None,
    *,
    band: Band | None = None,
    bands: Sequence[Band] | None = None,
    components: int = 3,
    window: float | None = None,
    workers: int | None = None,
) -> Connectivity:
    """Measure the multivariate interaction measure, MIM, between all pairs of parcels.

    It is taken between their strongest components (Pellegrini et al. 2023), and ignores what
    they share without a lag, as all leakage is. Like ``mim`` of `finn.sfc.group_connectivity`, it
    is biased upward when observations are few: compare only values with equal `n_observations`.

    Parameters
    ----------
    inverse
        From `beamformer`.
    source : array-like or finn.sfc.Fourier
        The sensors' samples, as (channels, samples) or (epochs, channels, samples). For other
        tapers, or to keep the coefficients on disk, pass the result of `finn.sfc.fourier`. An
        observation with a gap in a good channel is dropped.
    fs, band, bands, window, workers
        As in `finn.sfc.connectivity`. One of `band` and `bands` is needed.
    components
        For each parcel, as in `Inverse.filters`.

    Returns
    -------
    finn.sfc.Connectivity
        Its values are (parcels, parcels), or (parcels, parcels, bands), with NaN on the diagonal.

    Examples
    --------
    >>> import numpy as np
    >>> from finn import sources
    >>> names = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()
    >>> data = np.random.default_rng(0).standard_normal((19, 6000))
    >>> inverse = sources.beamformer(sources.template_head(names), sources.covariance(data))
    >>> sources.parcel_connectivity(inverse, data, 100, band=(8, 13)).values.shape
    (68, 68)
    """
    if not isinstance(inverse, Inverse):
        raise TypeError(f"inverse must come from beamformer, got {type(inverse).__name__}.")
    if band is None and bands is None:
        raise ValueError("Pass either band=(low, high), or bands= with a list of them.")
    filters = inverse.filters(components=components)[..., inverse.good]
    if not isinstance(source, Fourier):
        rate = checks.positive("fs", fs)
        edges = [checks.band("band", each, rate) for each in ([band] if bands is None else bands)]
        reach = 0, max((high for _, high in edges), default=rate / 2)
        source = fourier(source, rate, window=window, freq_range=reach, workers=workers)
    elif window is not None or fs not in (None, source.fs):
        raise ValueError("A Fourier has its own fs and window. Leave them out.")
    elif source.names != inverse.names and {*(source.names or ())} == {*inverse.names}:
        raise ValueError("source has the channels of inverse in another order.")
    require_channels(None, source.values.shape[-2], inverse.names, "source")
    chosen = Bins.chosen(source.freqs, source.fs, band=band, bands=bands)
    bins = chosen.indices

    values = np.empty((len(bins), len(filters), len(filters)))
    with one_blas_thread():
        cross, count = _cross_spectra(source.values, inverse.good, bins)
        if count * np.prod(source.values.shape[1:-2]) <= components:
            raise ValueError(
                f"{count} observations without a gap are too few for {components} components: any "
                "data would fit perfectly. Use more data, or a shorter window."
            )

        def fill(index: int) -> None:
            values[index] = _mim(filters, cross[index])

        run_tasks(fill, range(len(bins)), worker_count(workers))
    means = chosen.averaged(np.moveaxis(values, 0, -1), -1)
    means[np.diag_indices(len(means))] = np.nan
    return Connectivity(
        source.freqs[bins],
        means,
        np.full(means.shape[:2], count),
        metric="mim",
        band=chosen.band,
        bands=chosen.bands,
        names=list(inverse.parcels),
    )


def _cross_spectra(coefficients: ArrayLike, channels: Array, bins: Array) -> tuple[Array, int]:
    """Σ X·conj(Y) as (bin, channel, channel), and the number of observations without a gap."""
    cross, count = np.zeros((len(bins), len(channels), len(channels)), complex), 0
    n_observations, *rest = coefficients.shape
    for block in spans(n_observations, _VALUES_PER_BLOCK // int(np.prod(rest))):
        values = np.asarray(coefficients[block])[..., channels[:, None], bins]
        values = values[np.isfinite(values).reshape(len(values), -1).all(axis=1)]
        columns = np.ascontiguousarray(values.reshape(-1, len(channels), len(bins)).T, complex)
        cross += columns @ columns.conj().swapaxes(1, 2)
        count += len(values)
        release_pages(coefficients)
    return cross, count


def _mim(filters: Array, cross: Array) -> Array:
    """Σ (Im D)², where D is the cross-spectrum between two parcels' whitened components."""
    n_parcels, n_components, n_channels = filters.shape
    own = (filters.reshape(-1, n_channels) @ cross.real.copy()).reshape(filters.shape)
    powers, axes = np.linalg.eigh(own @ filters.swapaxes(1, 2))
    kept = powers > _NEGLIGIBLE_POWER * np.abs(powers[:, -1:])
    axes /= np.sqrt(np.where(kept, powers, np.inf))[:, None]
    white = (axes.swapaxes(1, 2) @ filters).reshape(-1, n_channels)
    lagged = (white @ cross.imag.copy() @ white.T).reshape((n_parcels, n_components) * 2)
    values, is_flat = np.einsum("aibj,aibj->ab", lagged, lagged), ~kept.any(axis=1)
    return np.where(is_flat | is_flat[:, None], np.nan, (values + values.T) / 2)
