"""Measures of weighted networks without direction."""

from finn.graphs._measures import MEASURES, graph_measures

__all__ = ["MEASURES", "graph_measures"]
