"""Mixed models and corrections for multiple comparisons."""

from finn.statistics._adjust import adjust_p
from finn.statistics._clusters import pair_adjacency, scalp_adjacency
from finn.statistics._formula import FormulaColumns, formula_columns
from finn.statistics._glmm import MixedModel, glmm
from finn.statistics._map import glmm_map
from finn.statistics._map_result import MixedModelMap
from finn.statistics._power import simulate_power
from finn.statistics._robust import RobustTestError
from finn.statistics._sizes import detectable_effect, equivalence_p, split_half_reliability

__all__ = [
    "FormulaColumns",
    "MixedModel",
    "MixedModelMap",
    "RobustTestError",
    "adjust_p",
    "detectable_effect",
    "equivalence_p",
    "formula_columns",
    "glmm",
    "glmm_map",
    "pair_adjacency",
    "scalp_adjacency",
    "simulate_power",
    "split_half_reliability",
]
