"""A store that a released finn wrote, with one of each of its results. Never write it again.

Beside the results it holds what `described` said of them at the time.
"""

import dataclasses
import hashlib
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from finn.io import load

STORE = Path(__file__).parent / "results-version-1.zip"


def described(value):
    """Plain text and containers, which no change to a result class can alter."""
    if dataclasses.is_dataclass(value):
        fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        return {"class": type(value).__name__, **described(fields)}
    if isinstance(value, dict):
        return {str(key): described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if isinstance(value, pd.DataFrame | pd.Series):
        return f"{value.shape} {hashlib.sha256(value.to_csv().encode()).hexdigest()[:12]}"
    if getattr(value, "shape", ()):
        array = np.asarray(value[...])
        digest = hashlib.sha256(repr(array.tolist()).encode()).hexdigest()[:12]
        return f"{array.shape} {array.dtype} {digest}"
    return str(value)


def assert_holds(now, then):
    """Fields may have been added since."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key])
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    else:
        assert now == then


@pytest.mark.parametrize("lazy", [False, True])
def test_every_released_result_opens_whole_and_can_be_shown(lazy, tmp_path):
    shutil.unpack_archive(STORE, tmp_path)
    stored = load(tmp_path, lazy=lazy)
    assert len({type(result) for result in stored["results"]}) == 24
    assert_holds(described(stored["results"]), stored["described"])
    for result in stored["results"]:
        assert repr(result)
        if hasattr(result, "to_frame"):
            assert len(result.to_frame())
            assert result.to_xarray().data_vars
