"""The first stage: the table, every header, one set of channels, and the design."""

from finn.study._inputs.design import FEWEST_SUBJECTS, StudyDesign, check_design
from finn.study._inputs.study import Study, read_inputs

__all__ = ["FEWEST_SUBJECTS", "Study", "StudyDesign", "check_design", "read_inputs"]
