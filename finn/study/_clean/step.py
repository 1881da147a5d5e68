"""What a step of the cleaning is."""

from collections.abc import Callable
from dataclasses import dataclass

from finn.study._inputs import Study


@dataclass(frozen=True, kw_only=True)
class Step:
    """One thing that is done to every recording, with its checks and its words.

    A step changes no samples itself. It gives each signal an operation, with `StudySignal.then`,
    which is carried out block by block as the recording is read.
    """

    order: int
    """Its place among the steps. From the filter on, they run once for each high-pass."""
    apply: Callable[[Study], Study] = lambda study: study
    describe: Callable[[Study], str] = lambda study: ""
    """Its sentences for the methods, from the findings on the signals that were used in the end."""
    check: Callable[[Study], Study] = lambda study: study
    """Refuses before any work, and settles what follows from the headers."""
