"""Recordings and tables."""

from finn.io._read import read_recording
from finn.io._recording import Recording
from finn.io._table import read_table
from finn.io._write import write_recording

__all__ = ["Recording", "read_recording", "read_table", "write_recording"]
