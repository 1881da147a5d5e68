"""Taking each condition's mean waveform from its epochs.

Of n epochs, that also takes 1/n of the power of all else. What is left is scaled to make up for
it, or conditions with unequal counts would differ.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.types import Array
from finn.study._measure.blocks import Block, Collector, pass_through
from finn.study._measure.request import Request
from finn.study._signal import StudySignal, Trials


def induced(request: Request, epochs: Array) -> Array:
    """Epochs that are pooled lose their own mean, so equal counts keep an equal bias."""
    if not request.subtracts_evoked:
        return epochs
    return _residuals(epochs, finite_mean(epochs, axis=0), np.isfinite(epochs).sum(axis=0))


def subtracting(
    signal: StudySignal, trials: Trials, request: Request
) -> Callable[[Block], tuple[Array, Array]]:
    """`Block.cut` for a request. For the mean waveforms it first goes through the recording."""
    margins = request.margins(signal.fs)
    if not request.subtracts_evoked:
        return lambda block: block.cut(*margins, request.reject)
    task = {"": partial(mean_waveforms, trials=trials, request=request)}
    (means, counts, *_), _ = pass_through(signal, task, margin=max(margins) / signal.fs)[""]

    def cut(block: Block) -> tuple[Array, Array]:
        (epochs, whole), events = block.cut(*margins, request.reject), trials.events[block.which]
        rest = _residuals(epochs, means[events], counts[events])
        return rest, whole & (counts[events, : whole.shape[1], 0] > 1)

    return cut


def mean_waveforms(signal: StudySignal, trials: Trials, request: Request) -> Collector:
    """Gives them as (events, channels, samples), and how many epochs each rests on.

    With those come a mask of the (trials, channels) that have no gap, and one of rejected trials.
    """
    margins = request.margins(signal.fs)
    sums = np.zeros((trials.n_events, signal.n_measured, len(trials.extent) + sum(margins)))
    counts, is_rejected = np.zeros((*sums.shape[:2], 1)), np.zeros(len(trials.onsets), bool)
    whole = np.zeros((len(trials.onsets), len(signal.space)), bool)
    while block := (yield):
        epochs, whole[block.which] = block.cut(*margins, request.reject)
        is_rejected[block.which] = block.rejected
        for event, epoch in zip(trials.events[block.which], epochs, strict=True):
            own = np.isfinite(epoch.sum(axis=-1, keepdims=True))
            sums[event] += epoch if own.all() else np.where(own, epoch, 0)
            counts[event] += own
    return sums / np.maximum(counts, 1), counts, whole, is_rejected


def _residuals(epochs: Array, means: Array, counts: Array) -> Array:
    return (epochs - means) * np.sqrt(counts / np.where(counts > 1, counts - 1, np.nan))
