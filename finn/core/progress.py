"""The progress bar behind ``progress=``."""

import sys
import threading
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
        self._bar: Any = None
        self._lock = threading.Lock()
        if _is_watched() if show is None else show:
            from tqdm import tqdm

            self._bar = tqdm(
                total=total,
                desc=label,
                unit=unit or "",
                unit_scale=unit is None,
                leave=False,
                delay=0 if show else _QUIET_SECONDS,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, amount: int = 1) -> None:
        if self._bar is not None:
            with self._lock:
                self._bar.update(amount)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
