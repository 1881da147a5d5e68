"""The progress bar behind ``progress=``."""

import sys
import threading
import time
from typing import Any, Self

_QUIET_SECONDS = 2.0


class Progress:
    """Counts finished work, from any thread.

    With ``show=None`` the bar appears once the work has lasted two seconds, and only where
    someone is watching. True shows it at once and anywhere, and False never.
    """

    def __init__(
        self, total: int | None, label: str, show: bool | None, unit: str | None = None
    ) -> None:
        self._total, self._label, self._unit = total, label, unit
        self._enabled = _is_watched() if show is None else bool(show)
        self._due = time.monotonic() + (0 if show else _QUIET_SECONDS)
        self._done = 0
        self._bar: Any = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        self.advance(0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, amount: int = 1) -> None:
        if not self._enabled:
            return
        with self._lock:
            self._done += amount
            if self._bar is not None:
                self._bar.update(amount)
            elif time.monotonic() >= self._due:
                from tqdm.auto import tqdm

                self._bar = tqdm(
                    total=self._total,
                    initial=self._done,
                    desc=self._label,
                    unit=self._unit or "",
                    unit_scale=self._unit is None,
                    leave=False,
                )


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
