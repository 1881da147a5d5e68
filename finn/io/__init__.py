"""Recordings, tables, and storing results."""

from finn.io._bids import read_bids
from finn.io._epochs import EpochedRecording, read_epochs
from finn.io._events_file import read_events
from finn.io._read import fingerprint, read_recording
from finn.io._recording import Recording
from finn.io._spikes import read_spikes
from finn.io._store.api import load, save
from finn.io._table import read_table
from finn.io._write import write_recording

__all__ = [
    "EpochedRecording",
    "Recording",
    "fingerprint",
    "load",
    "read_bids",
    "read_epochs",
    "read_events",
    "read_recording",
    "read_spikes",
    "read_table",
    "save",
    "write_recording",
]
