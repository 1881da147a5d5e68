"""The engine that runs lme4, lmerTest and car, through rpy2."""

import functools
import os
import shutil
import threading
import warnings
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.statistics._algebra import conditioner
from finn.statistics._problem import Inference, Problem, Solution

_PACKAGES = ("lme4", "car", "lmerTest")
_INSTALL_RPY2 = 'pip install "rpy2>=3.5.17,<3.6"'
_INSTALL_R = "sudo apt install r-base-dev r-cran-lme4 r-cran-car r-cran-lmertest"
# There is one R in a process, and it is not safe for threads.
_lock = threading.Lock()


class MissingEngineError(ImportError, ValueError):
    """R or a part of it is absent. It is a ValueError too, like every refusal of an argument."""


def check_r() -> None:
    """Start R, or say what to install."""
    with _lock:
        _fit_function()


class RSolver:
    """Called with the response, the offset and the null, it gives a `Solution` or a ValueError."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._to_beta = conditioner(problem.fixed)
        self._to_effects = [conditioner(grouping.effects) for grouping in problem.random]

    def __call__(self, response: Array, offset: Array, null: Array) -> Solution:
        problem, to_beta = self._problem, self._to_beta
        pairs = zip(problem.random, self._to_effects, strict=True)
        arrays: dict[str, Any] = {
            "response": response,
            "offset": offset,
            "fixed": problem.fixed @ to_beta,
            "to_beta": to_beta,
            "members": [grouping.members for grouping in problem.random],
            "effects": [grouping.effects @ to_effects for grouping, to_effects in pairs],
            "hypotheses": [hypothesis @ to_beta for hypothesis in problem.hypotheses],
            "null": np.linalg.solve(to_beta, null),
        }
        with _lock:
            found = _fit_function()(
                **{name: _to_r(value) for name, value in arrays.items()},
                family=problem.family.name,
                link=problem.family.link,
                wald=problem.wald,
            )
            return self._solution(dict(zip(found.names, found, strict=True)))

    def _solution(self, found: dict[str, Any]) -> Solution:
        def sentences(name: str) -> list[str]:
            return [f"R: {' '.join(text.split()).rstrip('.')}." for text in found[name]]

        def numbers(vector: Any) -> Array:
            return np.fromiter(vector, float)

        if "error" in found:
            raise ValueError(sentences("error")[0])
        return Solution(
            Inference(
                numbers(found["beta"]),
                numbers(found["se"]),
                numbers(found["df"]),
                numbers(found["tests"]).reshape(-1, 2),
            ),
            [
                back @ numbers(matrix).reshape(back.shape) @ back.T
                for back, matrix in zip(self._to_effects, found["covariances"], strict=True)
            ],
            float(found["dispersion"][0]),
            bool(found["converged"][0]),
            bool(found["singular"][0]),
            sentences("notes"),
        )


def _to_r(value: Array | list[Array]) -> Any:
    """A list, or a vector in R's order. The low-level interface ignores users' converters."""
    from rpy2 import rinterface

    if isinstance(value, list):
        return rinterface.ListSexpVector([_to_r(item) for item in value])
    return rinterface.FloatSexpVector.from_memoryview(value.astype(float).ravel("F").data)


@functools.cache
def _fit_function() -> Any:
    """The R function of `_lme4.R`, once R and its packages are known to be there."""
    r = _started_r()
    is_installed = r.baseenv["requireNamespace"]
    if missing := [name for name in _PACKAGES if not is_installed(name, quietly=True)[0]]:
        names = ", ".join(f'"{name}"' for name in missing)
        debian = " ".join(f"r-cran-{name.lower()}" for name in missing)
        raise MissingEngineError(
            f"engine='r' needs the R packages {', '.join(missing)}. In R, run "
            f"install.packages(c({names})); or on Debian and Ubuntu: sudo apt install {debian}"
        )
    script = resources.files("finn.statistics").joinpath("_lme4.R").read_text(encoding="utf-8")
    # Away from the global environment, where users of rpy2 may have redefined anything.
    return r.baseenv["eval"](r.parse(script), r.baseenv["asNamespace"]("stats"))


def _started_r() -> Any:
    """rpy2's low-level interface, with R running."""
    # Checked first, since an R that cannot find its home ends the whole process.
    home = os.environ.get("R_HOME")
    if not (
        Path(home, "library", "base").is_dir() if home else shutil.which("R") or os.name == "nt"
    ):
        where = f"in R_HOME, {home}" if home else "on the PATH"
        raise MissingEngineError(
            f"engine='r' needs R, and there is none {where}. Get it from r-project.org, or on "
            f"Debian and Ubuntu: {_INSTALL_R}. Then: {_INSTALL_RPY2}"
        )
    libraries = os.environ.get("LD_LIBRARY_PATH")
    try:
        from rpy2 import rinterface
        from rpy2.rinterface_lib import embedded

        if not embedded.isinitialized():
            # R would load the working folder's .RData, which can be of any size.
            embedded.set_initoptions((*embedded.get_initoptions(), "--no-restore"))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Environment variable .* redefined by R")
            rinterface.initr()
    except ModuleNotFoundError as error:
        raise MissingEngineError(f"engine='r' needs rpy2. Install it: {_INSTALL_RPY2}") from error
    except Exception as error:  # rpy2 fails in many ways with an R that it was not built for
        raise MissingEngineError(
            f"rpy2 could not start R ({error}). With R installed, build it again: "
            'pip install --force-reinstall --no-cache-dir "rpy2>=3.5.17,<3.6"'
        ) from error
    finally:
        # rpy2 puts the system's libraries first, which breaks a Python that is started later.
        os.environ.pop("LD_LIBRARY_PATH", None)
        if libraries is not None:
            os.environ["LD_LIBRARY_PATH"] = libraries
    return rinterface
