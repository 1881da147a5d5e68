"""Mixed models and corrections for multiple comparisons."""

from finn.statistics._adjust import adjust_p
from finn.statistics._glmm import glmm
from finn.statistics._map import MixedModelMap, glmm_map
from finn.statistics._result import MixedModel

__all__ = ["MixedModel", "MixedModelMap", "adjust_p", "glmm", "glmm_map"]
