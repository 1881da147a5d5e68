"""Running a block transform: in memory, into ``out=``, or as a Dask graph."""

from typing import Any

from finn.core.arrays import is_dask
from finn.core.blocks import LocalTransform, transform_blocks
from finn.core.lazy import lazy_transform
from finn.core.memory import budget
from finn.core.output import announce, is_zarr_path, open_output
from finn.core.signal import Signal


def run_transform(
    transform: LocalTransform,
    source: Signal,
    n_outputs: int,
    out: Any,
    *,
    max_memory: float | None,
    workers: int,
    progress: bool | None,
) -> Any:
    """Return the result, which has `n_outputs` samples along time."""
    shape = source.shape_with(n_outputs)
    shape = (*shape[: source.axis], *transform.inner_shape, *shape[source.axis :])
    # Dask's workers may be on other machines, from where only a path can be written to.
    if is_dask(source.array) and (out is None or is_zarr_path(out)):
        announce(shape, transform.dtype)
        lazy = lazy_transform(transform, source, shape, budget(max_memory))
        if out is None:
            return lazy
        with open_output(out, shape, transform.dtype, source, chunks=lazy.chunksize) as target:
            lazy.store(target.array, lock=False)
    else:
        with open_output(out, shape, transform.dtype, source) as target:
            transform_blocks(
                transform, source, target, max_memory=max_memory, workers=workers, progress=progress
            )
    return target.array
