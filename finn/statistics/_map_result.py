"""What `glmm_map` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from finn.core.errors import listing
from finn.core.results import Axes, Labelled
from finn.core.types import Array
from finn.statistics._fit import SINGULAR_NOTE


@dataclass(frozen=True, eq=False)
class MixedModelMap(Labelled):
    """A mixed model for each cell. `to_frame` gives a row for each effect and cell.

    Attributes
    ----------
    effects
        The coefficients' labels, as in `MixedModel`, the intercept among them; then those of
        `compare`.
    families : dict
        For each of the latter, the name of the comparisons that were corrected together.
    repeats : dict
        For each of them that is the same test as an earlier effect, that one's label.
    noun
        What the notes call a subject.
    estimate, se, df, p, lower, upper : ndarray, shape (effects, ...)
        The last two bound the 95% interval, which is not corrected. All are NaN where the cell
        failed, or where its rows cannot tell that effect.
    t, d, effect_subjects : ndarray, shape (effects, ...)
        The estimate over its standard error; the standardised effect; and the subjects that have
        values, without the groups that the effect does not concern.
    d_kinds : dict
        For each effect, ``"d"`` if that is the mean effect over the SD of the subjects' own,
        ``"g"`` if it is Hedges' g between groups, and ``""`` for a slope between subjects. The SD
        is what the formula's groups and covariates leave.
    p_corrected : ndarray, shape (effects, ...)
        Corrected over the cells that have a p, for each effect by itself. With clusters, each cell
        has its cluster's p, and 1 outside all clusters.
    p_calibrated, term_p_calibrated : ndarray, or None after permutations
        What a correction over several tests starts from. With small groups, the smallest p-values
        are raised to the rate at which Welch's test really gives them.
    correction
        How it was corrected.
    terms
        The terms' labels, as in `MixedModel`.
    term_statistic, term_df, term_p, term_p_corrected : ndarray, shape (terms, ...)
        The type III tests: F or χ², its numerator's df, its p, and that corrected over the cells.
    n, n_subjects : ndarray, shape (...)
        The rows with a value, and the subjects that they are from.
    converged, singular : ndarray of bool, shape (...)
    notes : ndarray of object, shape (...)
        For each cell a tuple of sentences: why it failed, or what to know about its fit.
    test
        ``"robust"``, ``"satterthwaite"`` or ``"wald"``: the one that was used.
    clusters : ndarray of int, shape (effects, ...), or None
        With ``correction="cluster"``, each cell's cluster: 1 for the largest, and 0 outside any.
    titles : dict
        For each effect, what it compares in words: "task: on − off, where group is control".
    slopes : dict
        For each effect, the numeric predictors that it is a slope of.
    spans : dict
        For each effect, the product of their ranges, which makes a slope the change over them.
    effect_terms : dict
        For each effect, the label of its term.
    effect_levels : dict
        For the label of each effect and term, the table's columns that it rests on, each with the
        levels that it compares or holds at: ``{"task": ("off", "on"), "group": ("control",)}``. A
        covariate has no levels, and a factor that the effect averages over is absent.
    names
        The channels along the first axis of the cells, or None.
    coords : dict
        From a DataArray or DataFrame: the name of each axis of the cells, with its labels.
    welch : dict
        For the label of each effect and term, whether its df were limited to Welch's.
    family_size : dict
        Likewise, the number of cells that it was corrected over.
    rearranged, n_permutations, smallest_p : dict
        Likewise, where there was a permutation test: whether subjects were ``"flipped"``,
        ``"shuffled"``, or ``"shuffled and flipped"`` with the larger p kept; how many arrangements
        were used in all; and the least p that they can give.
    """

    effects: tuple[str, ...]
    estimate: Array
    se: Array
    df: Array
    p: Array
    p_corrected: Array
    correction: str
    terms: tuple[str, ...]
    term_statistic: Array
    term_p: Array
    n: Array
    converged: Array
    singular: Array
    notes: Array
    lower: Array | None = None
    upper: Array | None = None
    term_df: Array | None = None
    term_p_corrected: Array | None = None
    n_subjects: Array | None = None
    test: str | None = None
    clusters: Array | None = None
    titles: dict[str, str] = field(default_factory=dict)
    slopes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    effect_terms: dict[str, str] = field(default_factory=dict)
    names: list[str] | None = None
    coords: dict[str, Array] = field(default_factory=dict)
    welch: dict[str, bool] = field(default_factory=dict)
    family_size: dict[str, int] = field(default_factory=dict)
    rearranged: dict[str, str] = field(default_factory=dict)
    n_permutations: dict[str, int] = field(default_factory=dict)
    smallest_p: dict[str, float] = field(default_factory=dict)
    t: Array | None = None
    d: Array | None = None
    effect_subjects: Array | None = None
    d_kinds: dict[str, str] = field(default_factory=dict)
    families: dict[str, str] = field(default_factory=dict)
    noun: str = "subject"
    p_calibrated: Array | None = None
    term_p_calibrated: Array | None = None
    repeats: dict[str, str] = field(default_factory=dict)
    spans: dict[str, float] = field(default_factory=dict)
    effect_levels: dict[str, dict[str, tuple[str, ...]]] = field(default_factory=dict)

    def _axes(self) -> Axes:
        labels: dict[str, Any] = dict(self.coords) or {
            f"axis_{k}": None for k in range(self.n.ndim)
        }
        if self.names:
            labels = {"channel": self.names} | dict(list(labels.items())[1:])
        cells = " ".join(labels)
        fields = {
            "estimate se df p p_corrected lower upper clusters": f"effect {cells}",
            "t d effect_subjects": f"effect {cells}",
            "term_statistic term_df term_p term_p_corrected": f"term {cells}",
            "n n_subjects converged singular": cells,
        }
        return Axes(fields, effect=self.effects, term=self.terms, **labels)

    def why_untested(self, label: str) -> Array:
        """For each cell, why it has no corrected p, in words; "" where it has one.

        Parameters
        ----------
        label
            One of `effects`, or else of `terms`.
        """
        if label in self.effects:
            p = self.p_corrected[self.effects.index(label)]
        elif label in self.terms and self.term_p_corrected is not None:
            p = self.term_p_corrected[self.terms.index(label)]
        else:
            known = listing(dict.fromkeys(self.effects + self.terms))
            raise ValueError(f"label must be one of {known}; got {label!r}.")
        reasons, untested = np.full(self.n.shape, "", object), np.isnan(p)
        reasons[untested] = [
            " ".join(note for note in notes if note != SINGULAR_NOTE)
            or f"Too few {self.noun}s tell {label}."
            for notes in self.notes[untested]
        ]
        return reasons
