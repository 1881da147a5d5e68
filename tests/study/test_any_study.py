"""A quick version of ``python -m benchmarks.any_study``."""

import pytest

from benchmarks.any_study import try_study


@pytest.mark.slow
def test_random_options_on_messy_files_give_a_result_or_a_refusal():
    assert "finished" in [try_study(seed) for seed in range(2)]
