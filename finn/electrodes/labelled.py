"""Channels that bring their own labels: MNE's Epochs, and pandas and xarray arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from finn.core.arrays import multichannel
from finn.core.containers import is_mne_epochs, names_for
from finn.electrodes.names import checked_names


class Channels(NamedTuple):
    array: Any
    """(..., channels, samples), with two channels or more."""
    names: list[str] | None
    types: Sequence[str] | None
    bad: list[int]
    """Those that the data itself marks."""

    @property
    def labels(self) -> list[str]:
        """The names, for a step that cannot do without."""
        return checked_names(self.names, self.array.shape[-2])


def unpack_channels(
    data: Any, names: Sequence[str] | None, types: Sequence[str] | None = None
) -> Channels:
    """Check `data`, and take what is not given from its labels."""
    names, bad = names_for(data, names), []
    if is_mne_epochs(data):
        types = data.get_channel_types() if types is None else types
        bad = np.flatnonzero(np.isin(data.ch_names, data.info["bads"])).tolist()
        data = data.get_data(copy=False, verbose="error")
    array = multichannel(data)
    labels = None if names is None else checked_names(names, array.shape[-2])
    return Channels(array, labels, types, bad)
