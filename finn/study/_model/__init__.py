"""The sixth stage: from a Cube to effects, corrected over all of its cells."""

from finn.study._model.family import corrected_together
from finn.study._model.fit import check_model, cluster_arguments, fit_model, model_arguments
from finn.study._model.options import ALPHA, CORRECTIONS, PERMUTATION_TESTS
from finn.study._model.table import CELL_LABELS, NUMBERS, TEXT_LABELS, Fit, Modelled

__all__ = [
    "ALPHA",
    "CELL_LABELS",
    "CORRECTIONS",
    "NUMBERS",
    "PERMUTATION_TESTS",
    "TEXT_LABELS",
    "Fit",
    "Modelled",
    "check_model",
    "cluster_arguments",
    "corrected_together",
    "fit_model",
    "model_arguments",
]
