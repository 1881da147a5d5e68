"""Referencing and segments."""

from finn.basic._reference import common_average_reference
from finn.basic._segment import segment

__all__ = ["common_average_reference", "segment"]
