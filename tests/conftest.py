import os

import pytest

from finn.statistics._r import MissingEngineError, check_r


@pytest.fixture(scope="session")
def needs_r():
    try:
        check_r()
    except MissingEngineError as error:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(error))
