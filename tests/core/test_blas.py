import subprocess
import sys

import pytest

SCRIPT = """
import os
os.environ["OPENBLAS_NUM_THREADS"] = "2"
import numpy
from threadpoolctl import threadpool_info
from finn.core.threads import one_blas_thread

def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

before = threads()
with one_blas_thread():
    import scipy.linalg
    with one_blas_thread():
        assert threads() == {1}
assert threads() == before
with one_blas_thread():
    assert threads() == {1}
assert threads() == before
"""


@pytest.mark.slow
def test_a_library_that_loads_later_is_held_too_and_released():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
