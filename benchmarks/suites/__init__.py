"""One module of rows for each package. Each contender imports its library in its own process."""

import importlib
import pkgutil

from benchmarks.rows import Row


def all_rows() -> dict[str, Row]:
    modules = (f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__))
    return {
        name: row
        for module in modules
        for name, row in importlib.import_module(module).ROWS.items()
    }
