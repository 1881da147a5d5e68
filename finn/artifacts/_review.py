"""Opening the bad-channel dialog, with exceptions in place of Qt's aborts."""

import os
import subprocess
import sys
import threading
from dataclasses import replace
from typing import Any

from finn.artifacts._dialog.content import checked_events, gather
from finn.artifacts._verdict import BadChannels
from finn.core import checks
from finn.core.arrays import time_series
from finn.core.signal import Signal
from finn.core.threads import worker_count
from finn.core.types import ArrayLike
from finn.core.units import units_for
from finn.electrodes.positions import Positions, resolve_positions

_ADVICE = (
    "Run it on a desktop or through 'ssh -X', or go on with the automatic result without a review."
)
_INSTALL = 'pip install "PyQt5!=5.15.12,!=5.15.13" QtPy'
# The first finds no display, and the second crashes on one.
_BROKEN_PYQT = ("5.15.12", "5.15.13")
# Qt aborts when it cannot reach a display, so a throwaway process tries first.
_PROBE = """
import os, sys
from qtpy import QtCore, QtWidgets

def report(kind, context, message):
    print(message, flush=True)
    if kind == QtCore.QtMsgType.QtFatalMsg:
        os._exit(1)

QtCore.qInstallMessageHandler(report)
os._exit(0 if QtWidgets.QApplication([]).screens() else 1)
"""
_PROBE_SECONDS = 60
_SIGNAL_POLL_MS = 200

# Qt cannot be started twice, so an application of our making lives as long as the process.
_applications: list[Any] = []


def review_bad_channels(
    found: BadChannels,
    data: ArrayLike,
    fs: float,
    *,
    events: Any = None,
    positions: Positions = None,
    title: str = "Bad channels",
    unit: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> BadChannels:
    """Open a dialog to mark channels and stretches of time as bad, and wait until it closes.

    It needs a display and PyQt5: finn's extra ``gui`` installs it.

    Parameters
    ----------
    found
        The result of `find_bad_channels`, or of an earlier review. It is not changed.
    data : array-like, shape (channels, samples)
        What `found` was made from, in memory or on disk.
    fs
        Sampling rate in Hz.
    events
        A table such as ``Recording.events``, to be drawn with the traces: onset and duration in
        seconds, label, and optionally channel. Labels that begin with "bad" are bad stretches.
    positions
        For the head map: an array (channels, 2 or 3), or coordinates by name. By default, those
        of the 10-05 names in `found`.
    title
        The window's title.
    unit
        That of `data`, such as ``"µV"``, for the scale bar. ``"SI"`` is volts or tesla by each
        channel's type, as `finn.io.read_recording` gives them.
    workers, progress
        As in `finn.filters.apply_fir`, for the spectra that are computed first.

    Returns
    -------
    BadChannels
        After Accept, a new one in which added channels have the reason "marked in review",
        and whose `stretches` are the marked times. After Cancel, `found` itself.

    Raises
    ------
    ImportError, RuntimeError
        Without PyQt5, and without a display. Both are a ValueError too.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.artifacts import find_bad_channels, review_bad_channels
    >>> data = np.random.default_rng(0).standard_normal((16, 5000))
    >>> found = review_bad_channels(find_bad_channels(data, 250), data, 250)  # doctest: +SKIP
    """
    if not isinstance(found, BadChannels):
        raise TypeError(
            f"found must be the result of find_bad_channels, got {type(found).__name__}."
        )
    signal = Signal(time_series(data))
    if signal.row_shape != (len(found.names),):
        raise ValueError(
            f"data must have the {len(found.names)} channels that were judged, "
            f"got shape {signal.array.shape}."
        )
    fs = checks.positive("fs", fs)
    for band in found.bands:
        checks.band("The bad-channel band", band, fs)
    places = resolve_positions(found.names, positions)
    if not isinstance(unit, str | None):
        raise TypeError(f"unit must be a text such as 'µV', got {unit!r}.")
    units = [units_for(kind)[-1][0] if unit == "SI" else unit for kind in found.types]
    marks = checked_events(events, found.names)
    _start_qt()

    from finn.artifacts._dialog.window import ReviewDialog

    content = gather(found, signal, fs, places, units, marks, worker_count(workers), progress)
    dialog = ReviewDialog(content, title)
    try:
        if not _run(dialog):
            return found
        return replace(found.with_bad(dialog.choice.bad), stretches=dialog.choice.stretches)
    finally:
        signal.array = None  # PyQt holds on to closed widgets, and would to the recording


class MissingQtError(ImportError, ValueError):
    """PyQt5 is absent. It is a ValueError too, like every other refusal."""


class NoDisplayError(RuntimeError, ValueError):
    """No window can be opened. It is a ValueError too, like every other refusal."""


def _start_qt() -> None:
    """Make sure that there is a Qt application in which windows can be opened."""
    try:
        from qtpy import PYQT_VERSION
        from qtpy.QtWidgets import QApplication
    except ImportError as error:
        raise MissingQtError(
            f"The dialog needs PyQt5 and QtPy, which did not load ({error}). "
            f"Install them with: {_INSTALL}"
        ) from error
    if threading.current_thread() is not threading.main_thread():
        raise NoDisplayError("Qt opens windows only in the main thread; review channels there.")
    running = QApplication.instance()
    if running is None:
        if PYQT_VERSION in _BROKEN_PYQT:
            raise MissingQtError(f"PyQt5 {PYQT_VERSION} cannot open a window. Run: {_INSTALL}")
        _probe_display()
        _applications.append(QApplication(["finn"]))
    elif not isinstance(running, QApplication):
        raise NoDisplayError(
            f"The running {type(running).__name__} cannot show the dialog; make it a QApplication."
        )


def _run(dialog: Any) -> bool:
    """Show a dialog until it closes, and say whether it was accepted.

    PyQt aborts on an exception in a slot, and Ctrl-C is one. Both are raised from here instead.
    """
    from qtpy.QtCore import QCoreApplication, QEvent, Qt, QTimer

    failures: list[BaseException] = []

    def close_on(_: object, error: BaseException, __: object) -> None:
        failures.append(error)
        dialog.reject()

    # Python handles signals only while it runs.
    poll = QTimer(dialog)
    poll.timeout.connect(lambda: None)
    poll.start(_SIGNAL_POLL_MS)
    dialog.setAttribute(Qt.WidgetAttribute.WA_QuitOnClose, False)  # the caller's loop goes on
    hook, sys.excepthook = sys.excepthook, close_on
    try:
        accepted = bool(dialog.exec())
    finally:
        sys.excepthook = hook
        poll.stop()
        dialog.deleteLater()
        QCoreApplication.sendPostedEvents(dialog, QEvent.Type.DeferredDelete)  # no loop may follow
    if failures:
        raise failures.pop(0)
    return accepted


def _probe_display() -> None:
    try:
        probe = subprocess.run(
            [sys.executable, "-P", "-c", _PROBE],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PROBE_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise NoDisplayError(f"The display did not answer. {_ADVICE}") from None
    if probe.returncode:
        cause = (probe.stdout or probe.stderr).strip().partition("\n")[0].rstrip(". ")
        raise NoDisplayError(
            f"The dialog needs a display, but Qt found none ({cause or 'no screen'}). {_ADVICE}"
        )
