"""Find networks in EEG, MEG, EMG and LFP recordings.

Subpackages load on first use, so ``import finn`` costs next to nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from finn.core.errors import FinnWarning

if TYPE_CHECKING:
    from finn.core.output import dry_run

__version__ = "0.2.0"
__all__ = ["FinnWarning", "dry_run"]

_SUBPACKAGES = (
    "artifacts",
    "basic",
    "cfc",
    "filters",
    "graphs",
    "io",
    "parallel",
    "sfc",
    "simulate",
    "sources",
    "spectral",
    "spikes",
    "statistics",
    "study",
    "visualization",
)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"finn.{name}")
    if name == "dry_run":
        return importlib.import_module("finn.core.output").dry_run
    raise AttributeError(f"module 'finn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, "__version__"])
