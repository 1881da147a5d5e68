"""How sharply a set of sensors sees the cortex."""

from dataclasses import dataclass

import numpy as np

from finn.core.results import Axes, Labelled
from finn.core.types import Array
from finn.sources._beamformer import Inverse, beamformer
from finn.sources._head import Head, require_head, sources_by_parcel


@dataclass(frozen=True, eq=False)
class Resolution(Labelled):
    """Where each parcel's estimate comes from, when all sources are equally active and independent.

    Attributes
    ----------
    parcels : list of str
        The names along each axis.
    leakage : ndarray, shape (parcels, origins)
        The share of a parcel's estimated power that arises in each parcel. Rows add up to 1.
    spread : ndarray, shape (parcels,)
        In metres: the mean distance from a parcel's centre to the centres of those origins, by
        their shares. It is 0 for a parcel into which nothing leaks.
    """

    parcels: list[str]
    leakage: Array
    spread: Array

    def _axes(self) -> Axes:
        fields = {"leakage": "parcel origin", "spread": "parcel"}
        return Axes(fields, parcel=self.parcels, origin=self.parcels)


def resolution(head: Head, *, inverse: Inverse | None = None) -> Resolution:
    """Tell what leaks into each parcel, and from how far.

    Parameters
    ----------
    head
        From `template_head` or `head_from_mne`.
    inverse
        A beamformer on this head. By default, the one for an evenly active cortex and 1% of noise
        on the sensors: the result is then the cap's own, and depends on no recording.

    Returns
    -------
    Resolution

    Examples
    --------
    >>> from finn.sources import resolution, template_head
    >>> head = template_head("Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split())
    >>> found = resolution(head)
    >>> found.leakage.shape, round(100 * found.spread.mean())  # in cm
    ((68, 68), 5)
    """
    require_head(head)
    fields = (
        head.leadfield[:, own].reshape(len(head.names), -1) for own in sources_by_parcel(head)
    )
    covariances = np.array([field.astype(float) @ field.T for field in fields])
    if inverse is None:
        inverse = beamformer(head, None)
    elif (inverse.names, inverse.parcels) != (head.names, head.parcel_names):
        raise ValueError("inverse was made for other channels or parcels than those of head.")
    leakage, centres = inverse.power(covariances).T, head.centres
    leakage /= leakage.sum(axis=1, keepdims=True)
    distances = np.linalg.norm(centres[:, None] - centres, axis=2)
    return Resolution(inverse.parcels, leakage, np.vecdot(leakage, distances))
