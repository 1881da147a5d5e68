"""What the scripts in ``demo/`` share: their arguments, the user's file, and saving the figure."""

import argparse
import re
import sys
from pathlib import Path
from types import TracebackType
from typing import Any

from finn.core.types import Array
from finn.io import Recording, read_recording


class Demo:
    """Reads the command line. Without a `file`, a demo simulates its data.

    Each of `flags` is a name with its default and help. The arguments are in `options`.
    """

    def __init__(
        self, about: str | None, file: str = "a recording", **flags: tuple[Any, str]
    ) -> None:
        self._name = Path(sys.argv[0]).stem
        parser = argparse.ArgumentParser(prog=f"{self._name}.py", description=about)
        parser.add_argument("file", nargs="?", help=f"{file} (default: example data)")
        if "recording" in file:
            parser.add_argument("--fs", type=float, help="the rate in Hz, if the file has none")
            parser.add_argument("--unit", help="such as uV, if the file has none")
        for flag, (default, text) in flags.items():
            if default is False:
                parser.add_argument(f"--{flag}", action="store_true", help=text)
            else:
                kind = str if default is None else type(default)
                parser.add_argument(f"--{flag}", type=kind, default=default, help=text)
        self.options = parser.parse_args()
        self.file = self.options.file
        sys.excepthook = self._explain

    def read(self, file: Any = None, **options: Any) -> Recording:
        given = {"fs": self.options.fs, "unit": self.options.unit}
        return read_recording(file or self.file, **given | options)

    def signal(self) -> tuple[Array, float, str]:
        """The channel that --channel names, with its rate and unit: µV where that is known."""
        recording = self.read(channels=[self.options.channel or 0])
        is_volts = recording.types[0] not in ("mag", "grad", "misc")
        if is_volts and (self.options.unit or not self.options.fs):
            return 1e6 * recording.data[0], recording.fs, "µV"
        return recording.data[0], recording.fs, ""

    def save(self, figure: Any) -> None:
        figure.savefig(path := Path(f"{self._name}.png").resolve())
        print(f"The figure is in {path}")

    def _explain(
        self, kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        """A refusal gets one line, which names a flag in place of an argument."""
        if isinstance(error, ValueError | OSError):
            text = re.sub(r"\b(fs|unit)=(?!\d)", r"--\1", str(error))
            print(f"{self._name}.py: error: {text}", file=sys.stderr)
        else:
            sys.__excepthook__(kind, error, trace)


CHANNEL = (None, "the name of the channel to use (default: the first)")
