"""Transforms with no limited reach, which take each stretch between gaps as a whole."""

from collections.abc import Callable

import numpy as np

from finn.core.arrays import true_runs
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import run_tasks
from finn.core.types import Array, DType

_SAMPLES_PER_TASK = 2**18


def transform_stretches(
    compute: Callable[[Array, Array], None],
    source: Signal,
    dtype: DType,
    label: str,
    workers: int,
    progress: bool | None,
) -> Array:
    """Call ``compute(samples, out)`` on (rows, time) arrays without gaps. Gaps stay NaN."""
    n = source.n_samples
    require_memory(
        source.n_rows * n * dtype.itemsize, "Downsample, or take fewer channels at once."
    )
    result = np.empty(source.shape_with(n), dtype)
    target = Signal(result, source.axis)

    def run(rows: Rows) -> None:
        samples, view = source.read(rows, 0, n), target.view(rows, 0, n)
        out = np.empty(samples.shape, dtype) if view is None else view
        finite = np.isfinite(samples)
        if finite.all():
            compute(samples, out)
        else:
            out[...] = complex(np.nan, np.nan) if dtype.kind == "c" else np.nan
            for row in range(rows.count):
                for start, stop in true_runs(finite[row]):
                    stretch = np.s_[row : row + 1, start:stop]
                    compute(samples[stretch], out[stretch])
        if view is None:
            target.write(rows, 0, out)
        bar.advance(samples.size)

    with Progress(result.size, label, progress) as bar:
        run_tasks(run, list(source.row_groups(max(1, _SAMPLES_PER_TASK // n))), workers)
    return result
