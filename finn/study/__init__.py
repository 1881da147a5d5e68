"""From recordings to corrected effects and a report, in stages.

inputs → clean → epochs → measure → derive → model → result → report
"""

from finn.study._measure import Epochs, Measure, Setup
from finn.study._power import study_power
from finn.study._result import StudyResult, load_result
from finn.study._run import run_study

__all__ = ["Epochs", "Measure", "Setup", "StudyResult", "load_result", "run_study", "study_power"]
