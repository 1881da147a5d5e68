"""The pipeline from recordings to a significance map."""

from finn.study._result import StudyResult
from finn.study._run import run_study

__all__ = ["StudyResult", "run_study"]
