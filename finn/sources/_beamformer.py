"""The LCMV beamformer, kept as one quadratic form for each parcel."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import multichannel, number_array_like
from finn.core.containers import names_for
from finn.core.errors import listing
from finn.core.memory import require_memory
from finn.core.mixing import mix_channels
from finn.core.results import ShortRepr
from finn.core.threads import one_blas_thread
from finn.core.types import Array, ArrayLike, Precision
from finn.electrodes.names import channel_indices
from finn.sources._head import Head, require_enough_channels, require_head, sources_by_parcel

_SENSOR_NOISE = 0.01  # as a share of the cortex's power at the sensors
_LEAST_RANK = 10
# Shares of the largest eigenvalue: what is rounding error in float32, and in float64.
_NO_VARIANCE, _NOTHING = 2e-7, 1e-12
_SILENT = 1e-9  # the same for a source's orientations


@dataclass(frozen=True, eq=False)
class Inverse(ShortRepr):
    """A spatial filter from the channels to the parcels. `beamformer` makes one.

    Attributes
    ----------
    names : list of str
        The channels that it takes, in order.
    parcels : list of str
        In the order of the results.
    bad : list of str
        The channels that were left out. Their values are ignored, and may be NaN.
    rank : int
        The number of independent signals that the filter works on.
    forms : ndarray, shape (parcels, good channels, good channels)
        The mean of WᵀW over each parcel's sources, where W is a source's three filters.
    root : ndarray, shape (good channels, rank)
        Times its transpose, the covariance that the filter was made from.
    """

    names: list[str]
    parcels: list[str]
    bad: list[str]
    rank: int
    forms: Array
    root: Array

    @property
    def good(self) -> Array:
        """The indices of the channels that are not `bad`."""
        return np.flatnonzero(~np.isin(self.names, self.bad))

    def power(self, covariance: ArrayLike) -> Array:
        """Give each parcel's power: the mean over its sources of the sum over their orientations.

        Its level depends on a parcel's depth, so compare conditions, and never parcels.

        Parameters
        ----------
        covariance : array-like, shape (..., channels, channels)
            A covariance or a cross-spectrum. NaN in a good channel makes every parcel NaN.

        Returns
        -------
        ndarray, shape (..., parcels)
        """
        matrices, good = _matrices(covariance, self.names, "covariance"), self.good
        real = matrices.real[..., good[:, None], good].reshape(*matrices.shape[:-2], -1)
        real[np.isinf(real)] = np.nan
        power = real @ self.forms.reshape(len(self.forms), -1).T
        return power.astype(np.float32) if real.dtype == np.float32 else power

    def filters(self, *, components: int = 1) -> Array:
        """Give the weights of the channels that make each parcel's strongest components.

        Parameters
        ----------
        components
            How many. They are the principal components of the parcel's sources, in the data that
            the beamformer was made from. Their signs mean nothing.

        Returns
        -------
        ndarray, shape (parcels, components, channels)
            Zero for bad channels, and for components beyond those that a parcel has.
        """
        if (count := checks.integer("components", components)) > self.rank:
            raise ValueError(f"components must be at most the rank, {self.rank}; got {count}.")
        return self._components[0][:, :count].copy()

    @property
    def shares(self) -> Array:
        """The share of each parcel's power that each component holds, as (parcels, `rank`)."""
        return self._components[1] / self._components[1].sum(axis=1, keepdims=True)

    @cached_property
    def _components(self) -> tuple[Array, Array]:
        """The filters and the powers of all, the strongest first."""
        with one_blas_thread():
            halves = self.root.T @ self.forms
            powers, vectors = (each[..., ::-1] for each in np.linalg.eigh(halves @ self.root))
            is_real = powers > _NOTHING * powers[:, :1]
            weights = vectors.mT @ halves / np.sqrt(np.where(is_real, powers, np.inf))[..., None]
        # The largest weight is positive, so that the sign does not depend on the library.
        largest = np.take_along_axis(weights, np.abs(weights).argmax(axis=2)[..., None], axis=2)
        filters = np.zeros((len(self.parcels), self.rank, len(self.names)))
        filters[..., self.good] = weights * np.sign(largest)
        return filters, powers * is_real

    def signals(
        self, data: ArrayLike, *, components: int = 1, precision: Precision = None
    ) -> Array:
        """Give the time courses of each parcel's strongest components.

        Parameters
        ----------
        data : array-like, shape (..., channels, samples)
            A gap in a good channel is a gap in every parcel.
        components
            As in `filters`. The variances of all `rank` of them add up to `power`. Since a sign
            means nothing, do not average signals over subjects.
        precision
            As in `finn.filters.apply_fir`.

        Returns
        -------
        ndarray, shape (..., parcels, components, samples)
        """
        array, good = multichannel(data), self.good
        require_channels(data, array.shape[-2], self.names, "data")
        filters = self.filters(components=components)[..., good]
        weights = filters.reshape(-1, len(good))

        def mix(block: Array) -> Array:
            used = block[:, good]
            used[np.isinf(used)] = np.nan
            return weights @ used  # in float64, where the channels' offsets cancel

        options: dict[str, Any] = {"out": None, "max_memory": None, "precision": precision}
        mixed = mix_channels(array, mix, n_outputs=len(weights), **options)
        return mixed.reshape(*array.shape[:-2], *filters.shape[:2], -1)


def beamformer(
    head: Head,
    covariance: ArrayLike | None,
    *,
    loading: float = 0.05,
    bad: Any = (),
    noise: ArrayLike | None = None,
    rank: int | None = None,
    invariant: bool = False,
) -> Inverse:
    """Make an LCMV beamformer (Van Veen et al. 1997), with unit noise gain in three orientations.

    Make one for each subject, from the data of all its conditions together, so that every trial
    counts alike. A filter for each condition shrinks real effects and invents others, and so do
    equal shares for conditions of unequal length. With MEG alone, each source's weakest
    orientation is left out.

    Parameters
    ----------
    head
        From `template_head` or `head_from_mne`.
    covariance : array-like, shape (channels, channels), or None
        Of the head's channels, in their order; of a cross-spectrum the real part counts. EEG may
        have any one reference, since the filter applies the average one to both data and head.
        None takes that of an evenly active cortex. Use it to compare people: a filter that adapts
        to each one suppresses what is strong in that person, and so hides where they differ.
    loading
        The share of the mean eigenvalue that is added to each, to make the filter robust.
    bad
        Channels to leave out, as names, indices or a mask. Flat ones and NaN are left out too.
    noise : array-like, shape (channels, channels)
        A covariance to whiten by, as of an empty room. Power is then in multiples of that noise.
        Without it, each type of channel is scaled to the mean variance of the first type, whose
        squared unit the power has.
    rank
        The number of independent signals in the data. By default, all above rounding error.
    invariant
        Make each source's three filters orthonormal, as MNE does by default. The result then does
        not depend on how the axes are turned, but it places a source less well.

    Returns
    -------
    Inverse

    Examples
    --------
    >>> import numpy as np
    >>> from finn.sources import beamformer, template_head
    >>> head = template_head("Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split())
    >>> field = head.leadfield[:, head.parcels == "postcentral-lh", 2].mean(axis=1)
    >>> rest, active = np.eye(19), np.eye(19) + np.outer(field, field) / field.var()
    >>> inverse = beamformer(head, (rest + active) / 2)
    >>> inverse.parcels[np.argmax(inverse.power(active) / inverse.power(rest))]
    'postcentral-lh'
    """
    require_head(head)
    loading = checks.not_negative("loading", loading)
    covariance = _of_an_even_cortex(head) if covariance is None else covariance
    given = {"covariance": covariance} | ({} if noise is None else {"noise": noise})
    matrices = {name: _one_matrix(each, head.names, name) for name, each in given.items()}
    is_good = np.all([_is_live(np.diag(each), head.types) for each in matrices.values()], axis=0)
    is_good[channel_indices("bad", bad, head.names, "The bad channel")] = False
    good = np.flatnonzero(is_good)
    require_enough_channels(len(good), "good channels")
    parcels = head.parcel_names
    require_memory(8 * len(parcels) * len(good) ** 2, "Use fewer parcels.")
    data, *floor = (_checked(each[np.ix_(good, good)], name) for name, each in matrices.items())

    types = np.asarray(head.types)[good]
    with one_blas_thread():
        whitener = _whitener(types, data, *floor)
        variances, axes = _principal_axes(whitener @ data @ whitener.T, rank)
        if len(variances) < _LEAST_RANK:
            raise ValueError(
                f"covariance has rank {len(variances)}, and a beamformer needs {_LEAST_RANK}. Use "
                "more samples, remove fewer components, and leave out any channel that dwarfs the "
                "rest. Simulated data needs noise on the sensors."
            )
        reduce = axes.T @ whitener
        precisions = 1 / (variances + loading * variances.sum() / len(good))
        forms = np.empty((len(parcels), len(good), len(good)))
        for form, own in zip(forms, sources_by_parcel(head), strict=True):
            fields = head.leadfield.take(own, axis=1)[good].reshape(len(good), -1)
            fields = (fields.T @ reduce.T).reshape(len(own), 3, -1)
            if "eeg" not in types:
                fields = _without_the_weakest(fields)
            filters = _source_filters(fields, precisions, invariant).reshape(3 * len(own), -1)
            form[:] = reduce.T @ (filters.T @ filters / len(own)) @ reduce
        root = data @ reduce.T / np.sqrt(variances)
    left_out = np.array(head.names)[~is_good].tolist()
    return Inverse(list(head.names), parcels, left_out, len(variances), forms, root)


def _is_live(variances: Array, types: Any) -> Array:
    """Which channels are neither NaN nor flat. A filter leaves rounding error in a flat one."""
    is_live = np.isfinite(variances) & (variances > 0)
    for kind in set(np.array(types)[is_live]):
        own = is_live & (np.array(types) == kind)
        is_live[own] = variances[own] > _NOTHING * np.median(variances[own])
    return is_live


def _without_the_weakest(fields: Array) -> Array:
    """The fields without each source's weakest orientation, which MEG all but misses."""
    weakest = np.linalg.eigh(fields @ fields.mT)[1][..., :1]
    return fields - weakest * (weakest.mT @ fields)


def _source_filters(fields: Array, precisions: Array, invariant: bool) -> Array:
    """(Gᵀ·C⁻¹·G)⁻¹·Gᵀ·C⁻¹ with rows of length 1, from G as (sources, 3, rank), where C is diagonal.

    If `invariant`, orthonormal rows that span the same space.
    """
    weighted = fields * precisions
    if invariant:
        strengths, axes = np.linalg.eigh(weighted @ weighted.mT)
        filters = (axes * (strengths > _SILENT * strengths[:, -1:])[:, None]).mT @ weighted
    else:
        gram = weighted @ fields.mT
        # A ridge far below all else lets an orientation that was left out give no filter.
        ridge = _SILENT * np.einsum("sii->s", gram)
        filters = (
            np.linalg.inv(gram + np.where(ridge, ridge, 1)[:, None, None] * np.eye(3)) @ weighted
        )
    gains = np.vecdot(filters, filters)
    kept = gains > _NOTHING * gains.max(axis=1, keepdims=True)
    filters *= np.where(kept, gains, np.inf)[..., None] ** -0.5
    return filters


def _of_an_even_cortex(head: Head) -> Array:
    """The covariance if all sources were equally active and independent, with a little noise."""
    field, types = head.leadfield.reshape(len(head.names), -1).astype(float), np.asarray(head.types)
    whole = field @ field.T
    return whole + np.diag([_SENSOR_NOISE * np.diag(whole)[types == kind].mean() for kind in types])


def _whitener(types: Array, data: Array, noise: Array | None = None) -> Array:
    """The matrix that gives EEG the average reference, and brings all channels to one scale."""
    is_eeg = types == "eeg"
    reference = np.eye(len(types)) - np.outer(is_eeg, is_eeg) / max(1, is_eeg.sum())
    variances = np.diag(reference @ (data if noise is None else noise) @ reference)
    typical = np.array([variances[types == kind].mean() for kind in types])
    typical[typical <= 0] = typical.max() or 1  # a lone EEG channel is its own reference
    scaled = reference * np.sqrt(typical[0] / typical)[:, None]
    if noise is None:
        return scaled
    variances, axes = _principal_axes(scaled @ noise @ scaled.T, None)
    return (axes / np.sqrt(variances)).T @ scaled


def _principal_axes(matrix: Array, rank: int | None) -> tuple[Array, Array]:
    variances, axes = np.linalg.eigh(matrix)
    if rank is None:
        kept = variances > _NO_VARIANCE * variances[-1]
        return variances[kept], axes[:, kept]
    most = np.sum(variances > _NOTHING * variances[-1])
    if (count := checks.integer("rank", rank)) > most:
        raise ValueError(f"rank is {count}, but covariance has at most rank {most}.")
    return variances[-count:], axes[:, -count:]


def require_channels(given: Any, count: int, names: list[str], argument: str) -> None:
    if count != len(names):
        raise ValueError(
            f"{argument} has {count} channels, but the head has {len(names)}: {listing(names)}. "
            "Pass those, in that order, or use Head.pick."
        )
    names_for(given, names)


def _matrices(given: ArrayLike, names: list[str], argument: str) -> Array:
    matrices = np.asarray(number_array_like(given, argument)[...])
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(
            f"{argument} must end in the axes (channels, channels), got shape {matrices.shape}. "
            "finn.sources.covariance makes one from samples."
        )
    require_channels(given, matrices.shape[-1], names, argument)
    return matrices if matrices.dtype.kind in "fc" else matrices.astype(float)


def _one_matrix(given: ArrayLike, names: list[str], argument: str) -> Array:
    if (matrix := _matrices(given, names, argument)).ndim != 2:
        raise ValueError(
            f"{argument} must be one matrix, got shape {matrix.shape}. For one filter that all "
            "conditions share, pass their mean, weighted by their lengths."
        )
    return matrix.real.astype(float)


def _checked(matrix: Array, argument: str) -> Array:
    """The matrix made symmetric, or a refusal. It is judged as a correlation, free of units."""
    if np.isfinite(matrix).all():
        spread = np.sqrt(np.diag(matrix))
        correlation = matrix / spread / spread[:, None]
        is_symmetric = np.allclose(correlation, correlation.T, atol=1e-4)
        if is_symmetric and np.linalg.eigvalsh(correlation)[0] > -1e-3:
            return (matrix + matrix.T) / 2
    raise ValueError(
        f"{argument} must be finite, symmetric and without negative eigenvalues, as "
        "finn.sources.covariance gives it."
    )
