"""Fixtures for the tests and the docstring examples."""

import gc
import importlib
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parent.parent / "shared" / "data"


def pytest_configure(config):
    # Each run builds the template head anew, and its workers inherit the folder.
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        os.environ["FINN_CACHE"] = cache.name
        config.add_cleanup(cache.cleanup)


def pytest_collection_modifyitems(items):
    # These docstrings' examples build the template head, or run a study.
    for item in items:
        if item.nodeid.startswith(("finn/sources", "finn/study")) or "_cortex.py" in item.nodeid:
            item.add_marker("slow")


def pytest_collection_finish():
    # Otherwise every full collection of garbage goes through all the imported packages and tests.
    gc.freeze()
    gc.set_threshold(50_000)


def skip_outside_ci(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        skip_outside_ci("the public recordings in ../shared/data are absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def optional_module():
    """Imports a module that pip alone cannot be asked to install."""

    def load(name):
        try:
            return importlib.import_module(name)
        except ImportError as error:
            skip_outside_ci(f"{name} cannot be imported ({error}); `make test` installs it")

    return load


@pytest.fixture(scope="session")
def needs_r():
    from finn.statistics._r import MissingEngineError, check_r

    try:
        check_r()
    except MissingEngineError as error:
        skip_outside_ci(str(error))


@pytest.fixture(scope="module")
def client():
    """A Dask cluster of two processes on loopback."""
    import dask
    from distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        Client(n_workers=2, threads_per_worker=1, **options) as started,
    ):
        yield started


@pytest.fixture(scope="session")
def simulated_table(tmp_path_factory):
    from finn import simulate
    from finn.cli._demo import write_study

    truth = simulate.study(n_subjects=8, duration=60, coupling=(0.6, 0.9), broken_channels=0, rng=3)
    return write_study(truth, tmp_path_factory.mktemp("simulated"))


@pytest.fixture(autouse=True)
def closed_figures():
    """Matplotlib warns of over twenty open figures, which the docstrings' examples would leave."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def rng():
    return np.random.default_rng(20)
