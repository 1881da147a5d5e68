"""Where values live: channels, derivations, parcels or regions, and the places made of them."""

import enum
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from finn.core.errors import collect_warnings
from finn.core.types import Array
from finn.core.units import usual_unit
from finn.electrodes.kinds import BRAIN_KINDS, POTENTIALS
from finn.electrodes.positions import is_placed
from finn.statistics import pair_adjacency, scalp_adjacency

PARCEL = "parcel"
"""The kind of what takes a channel's place on the cortex."""
OF_THE_BRAIN = (*BRAIN_KINDS, PARCEL)
INTRACRANIAL = tuple(kind for kind in POTENTIALS if kind != "eeg")
VOLTAGE_UNIT, LAPLACIAN_UNIT, NO_UNIT = "µV", "µV/cm²", "a.u."
CSD_UNIT = "µV/mm²"  # which is V/m²
# Each unit's size in SI units. Any other is the file's own, and its numbers stay as they are.
_SIZES = dict(usual_unit(kind) for kind in ("eeg", "mag", "grad")) | {LAPLACIAN_UNIT: 1e-2}


def in_unit(text: str, *units: str) -> str:
    """Put channels' own units where a text has µV: "1 µV²" becomes "1 fT² or 1 (fT/cm)²"."""

    def spelled(found: re.Match[str]) -> str:
        own = [f"({unit})" if found[2] and "/" in unit else unit for unit in units]
        return " or ".join(f"{found[1]}{unit}{found[2]}" for unit in own)

    return re.sub(rf"((?:\b1 )?){VOLTAGE_UNIT}((?:²(?:/Hz)?)?)", spelled, text)


class Status(enum.IntEnum):
    """What became of a channel or a value. The names, in lower case, are those of values.csv."""

    USED = 0
    OUTLIER = enum.auto()
    MASKED = enum.auto()
    UNDEFINED = enum.auto()
    GAP = enum.auto()
    REJECTED = enum.auto()
    FEW = enum.auto()
    RESTORED = enum.auto()
    REFERENCE = enum.auto()
    BAD = enum.auto()
    # Values that never existed, and so have no row in values.csv.
    ALONE = enum.auto()
    SEED = enum.auto()
    ABSENT = enum.auto()
    UNMEASURED = enum.auto()
    # Only of an epoch: equal counts did not need it.
    SURPLUS = enum.auto()


@dataclass(frozen=True)
class Space:
    """Sensors, derivations, parcels or regions. Each array has one entry for each."""

    names: list[str]
    kinds: Array
    units: Array
    """The unit in which its amplitudes are shown, such as "µV" or "fT/cm"."""
    positions: Array
    """NaN for one that is not mapped."""
    in_all_files: Array = field(compare=False)
    noun: str = "channel"
    adjacency: Array | None = field(default=None, compare=False)
    """For parcels, a matrix of which are neighbours."""
    leakage: Array | None = field(default=None, compare=False)
    """For parcels, a matrix of the share of each one's power that arises in each."""

    def __len__(self) -> int:
        return len(self.names)

    @property
    def placed(self) -> Array:
        return is_placed(self.positions)

    @property
    def scalp(self) -> Array:
        return self.placed & (self.kinds == "eeg")

    @property
    def main_kind(self) -> str:
        """The commonest kind that records the brain, or else the commonest of all."""
        kinds = [kind for kind in self.kinds if kind in OF_THE_BRAIN] or list(self.kinds)
        return str(Counter(kinds).most_common(1)[0][0])

    @property
    def main(self) -> Array:
        return np.asarray(self.kinds == self.main_kind)

    @property
    def studied(self) -> Array:
        """A mask of those that record brain or muscle; of all, in a study that has no such."""
        mask = np.isin(self.kinds, (*OF_THE_BRAIN, "emg"))
        return mask if mask.any() else ~mask

    @property
    def scale(self) -> Array:
        """The factors that turn SI units into `units`."""
        return np.array([1 / _SIZES.get(unit, 1.0) for unit in self.units])

    @property
    def median_spread(self) -> float:
        """Given `leakage`: how far from a parcel its power arises on average, in metres."""
        centres = self.positions[self.placed]
        distances = np.linalg.norm(centres[:, None] - centres, axis=2)
        shares = np.asarray(self.leakage)[np.ix_(self.placed, self.placed)]
        return float(np.median(np.vecdot(shares, distances)))

    def names_of(self, which: Array) -> list[str]:
        """Given a mask or indices."""
        return [self.names[channel] for channel in np.arange(len(self))[which]]

    def pick(self, which: Array) -> "Space":
        """Given indices."""
        lists = (self.kinds, self.units, self.positions, self.in_all_files)
        matrices = (
            m if m is None else m[np.ix_(which, which)] for m in (self.adjacency, self.leakage)
        )
        kinds, units, positions, in_all_files = (each[which] for each in lists)
        return Space(
            self.names_of(which), kinds, units, positions, in_all_files, self.noun, *matrices
        )

    def neighbours(self) -> Any:
        """A sparse matrix, which is empty if no position is known."""
        from scipy import sparse

        if self.adjacency is not None:
            return sparse.csr_array(self.adjacency)
        if not self.placed.any():
            return sparse.csr_array((len(self), len(self)), dtype=bool)
        with collect_warnings():  # the report names the channels that have no position
            return scalp_adjacency(self.names, positions=self.positions)


@dataclass(frozen=True)
class Places:
    """What the values of one measure belong to: the members of a Space, or pairs of them."""

    space: Space
    arrangement: Literal["single", "seed", "partners", "pairs"]
    """A value for each member: by itself, with the seed, or with all partners. Or for pairs."""
    terms: Array
    """The channels or pairs that each place is the mean of: rows of (place, first, second)."""
    node: Array
    """Each place's index in `space`."""
    partner: Array | None = None
    """For pairs, the index of the second."""
    seed: str | None = None
    symmetry: str = "symmetric"

    def __len__(self) -> int:
        return len(self.node)

    @property
    def noun(self) -> str:
        return self.space.noun if self.partner is None else "pair"

    @property
    def channel_labels(self) -> Array:
        return np.array(self.space.names, dtype=object)[self.node]

    @property
    def partner_labels(self) -> Array:
        if self.partner is None:
            return np.full(len(self), self.seed, dtype=object)
        return np.array(self.space.names, dtype=object)[self.partner]

    @property
    def has_neighbours(self) -> bool:
        return self.partner is not None or (
            self.noun in ("channel", PARCEL) and any(self.space.placed)
        )

    @property
    def has_arbitrary_signs(self) -> bool:
        """Whether a value's sign depends on which channel of its pair happens to come first."""
        return self.partner is not None and self.symmetry == "antisymmetric"

    def neighbours(self) -> Any:
        """A sparse matrix. Pairs that share a member are neighbours, and regions have none."""
        from scipy import sparse

        if self.partner is not None:
            return pair_adjacency(np.c_[self.node, self.partner])
        if self.has_neighbours:
            return self.space.neighbours()
        return sparse.csr_array((len(self), len(self)), dtype=bool)

    def touching(self, channels: Array) -> Array:
        """A mask of the places whose own channels include one in a mask. Partners do not count."""
        ends = self.terms[:, 1:2] if self.arrangement == "partners" else self.terms[:, 1:]
        return np.isin(np.arange(len(self)), self.terms[channels[ends].any(axis=1), 0])
