"""One number for each subject and effect: the first of two stages (Holmes and Friston 1998).

Each column of the design is a part that varies within subjects times a part that does not. A
subject's own least-squares fit gives a value for each within part, and across subjects those values
follow the between parts.
"""

from dataclasses import dataclass

import numpy as np

from finn.core.errors import listing
from finn.core.types import Array
from finn.statistics._algebra import TOLERANCE, independent_columns
from finn.statistics._coding import model_matrix
from finn.statistics._design import Design


@dataclass(frozen=True)
class Comparison:
    """How one effect is tested."""

    within: Array
    """(rows, columns). A subject's value is its coefficient of the first column."""
    between: Array
    """(subjects, columns). The test is of the last column, and the others are nuisance."""


def find_subjects(design: Design) -> Array:
    """For each row, the group that all other groups are nested in. Without groups, the row."""
    if not design.random:
        return np.arange(len(design.offset))
    for item in design.random:
        if all(_is_constant(item.members, other.members) for other in design.random):
            return item.members
    groups = listing(dict.fromkeys(item.group for item in design.random))
    raise ValueError(f"The groups {groups} are crossed; name the one to permute with subject=.")


def comparisons(design: Design, subjects: Array) -> list[Comparison]:
    """One for each column of the fixed effects."""
    terms, variables = design.formula.fixed, design.variables
    steady = {node for node, item in variables.items() if _is_constant(item.values, subjects)}
    within = model_matrix(terms, variables, len(subjects), blank=steady).values
    between = model_matrix(terms, variables, len(subjects), blank=set(variables) - steady).values
    within_part, between_part = _first_equal(within), _first_equal(between)

    found = []
    for column, own in enumerate(within_part):
        parts = _separable_parts(within, [own, *np.setdiff1d(within_part, own)], subjects)
        basis = within[:, parts]
        # Parts that have no term with this effect's between part are averaged over: an additive
        # group effect compares the subjects' means, and not only their baselines.
        held = np.isin(parts, within_part[between_part == between_part[column]])
        basis[:, ~held] -= basis[:, held] @ np.linalg.lstsq(basis[:, held], basis[:, ~held])[0]

        # What each column of the design adds to a subject's value.
        shares = np.nan_to_num(subject_values(design.fixed.values, subjects, basis)).round(10)
        nuisance = np.delete(shares, column, axis=1)
        nuisance = nuisance[:, independent_columns(nuisance)]
        found.append(Comparison(basis, np.column_stack([nuisance, shares[:, column]])))
    return found


def subject_values(values: Array, subjects: Array, within: Array) -> Array:
    """(rows, cells) to (subjects, cells), with NaN where a subject's rows cannot tell."""
    summaries = np.full((subjects.max() + 1, values.shape[1]), np.nan)
    rows_of = np.split(np.argsort(subjects, kind="stable"), np.bincount(subjects).cumsum()[:-1])
    for rows, summary in zip(rows_of, summaries, strict=True):
        own = values[rows]
        present = np.isfinite(own)
        patterns, pattern_of = distinct_columns(present)
        matrices = patterns.T[:, :, None] * within[rows]
        weights = np.linalg.pinv(matrices, rtol=TOLERANCE)[:, :1]
        can_tell = np.abs(weights @ matrices - np.eye(1, within.shape[1])).max(axis=(1, 2)) < 1e-6
        sums = np.einsum("cr,rc->c", weights[pattern_of, 0], np.where(present, own, 0))
        summary[:] = np.where(can_tell[pattern_of], sums, np.nan)
    return summaries


def distinct_columns(mask: Array) -> tuple[Array, Array]:
    """The distinct columns of a boolean matrix, and for each column which of them it is."""
    packed = np.ascontiguousarray(np.packbits(mask, axis=0).T)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return mask[:, first], which


def _separable_parts(within: Array, parts: list[int], subjects: Array) -> list[int]:
    """The first part, the constant, and those others that nearly all subjects can tell from them.

    The order of sessions in a crossover is none of these. It is left to the second stage.
    """

    def able_subjects(chosen: list[int]) -> int:
        return int(np.isfinite(subject_values(within[:, :1], subjects, within[:, chosen])).sum())

    chosen = parts[:1]
    for part in parts[1:]:
        is_constant = np.ptp(within[:, part]) == 0
        if is_constant or able_subjects([*chosen, part]) > 0.9 * able_subjects(chosen):
            chosen.append(part)
    return chosen


def _is_constant(values: Array, groups: Array) -> bool:
    one_of_each = np.zeros(groups.max() + 1, values.dtype)
    one_of_each[groups] = values
    return bool(np.array_equal(one_of_each[groups], values))


def _first_equal(matrix: Array) -> Array:
    """For each column, the index of the first that equals it."""
    return np.array([(column == matrix.T).all(axis=1).argmax() for column in matrix.T])
