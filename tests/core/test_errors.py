import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from finn import FinnWarning
from finn.core.errors import collect_warnings, warn
from finn.core.threads import run_tasks


def test_a_block_collects_its_own_warnings_and_those_of_its_tasks():
    with collect_warnings() as outer:
        warn("first")
        with collect_warnings() as inner:
            run_tasks(warn, ["task"] * 4, 2)
        warnings.warn("old", DeprecationWarning, stacklevel=1)
        warn("first")
    assert (outer, inner) == (["first"], ["task"])


def test_threads_that_overlap_keep_their_warnings_apart():
    entered, left = threading.Event(), threading.Event()

    def outlast():
        with collect_warnings() as messages:
            entered.set()
            left.wait(10)
            warn("second")
        return messages

    with warnings.catch_warnings(record=True) as shown, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        warnings.filterwarnings("error", "fatal")
        filters = list(warnings.filters)
        with collect_warnings() as first:
            second = pool.submit(outlast)
            entered.wait(10)
            warn("first")
        warn("meanwhile")
        with pytest.raises(FinnWarning):
            warn("fatal")
        left.set()
        assert (first, second.result()) == (["first"], ["second"])
        warn("afterwards")
        assert warnings.filters == filters
    assert [str(item.message) for item in shown] == ["meanwhile", "afterwards"]
