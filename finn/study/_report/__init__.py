"""The last stage: the study in words and figures. Its only input is the `StudyResult`."""

from finn.study._report.methods import methods
from finn.study._report.page import FIGURES, PAGE, PICTURE, write_report
from finn.study._report.terminal import summary

__all__ = ["FIGURES", "PAGE", "PICTURE", "methods", "summary", "write_report"]
