"""The result of a search for bad channels."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from finn.core import checks
from finn.core.results import Axes, Labelled
from finn.core.types import Array

_MARKED = "marked in review"


@dataclass(frozen=True, eq=False)
class BadChannels(Labelled):
    """The verdict on each channel.

    Attributes
    ----------
    good, bad : ndarray of int
        Channel indices, ascending.
    scores : ndarray, shape (channels,)
        Deviations of band power from that of the other channels, in the band where the channel
        stands out most. Positive is too much power. Flat channels are -inf. Those with no data,
        or with no others of their kind, are NaN.
    reasons : dict
        For the index of each bad channel, a tuple of reasons in words.
    bands
        The (low, high) bands that were compared, in Hz.
    bridges : ndarray of int, shape (pairs, 2)
        The pairs of channels that carry the same signal.
    power : ndarray, shape (channels, bands)
        The mean density in each band, in unit²/Hz.
    limits : ndarray, shape (channels, bands, 2)
        The power at the lower and the upper threshold. NaN for a channel that was not compared.
    names, types
        One for each channel. Without names, the indices as text.
    stretches
        The (start, stop) times, in seconds, that a person marked as bad in `review_bad_channels`.
    """

    good: Array
    bad: Array
    scores: Array
    reasons: dict[int, tuple[str, ...]]
    bands: tuple[tuple[float, float], ...]
    bridges: Array = field(repr=False)
    power: Array = field(repr=False)
    limits: Array = field(repr=False)
    names: tuple[str, ...] = field(repr=False)
    types: tuple[str, ...] = field(repr=False)
    stretches: tuple[tuple[float, float], ...] = ()

    @property
    def bad_names(self) -> list[str]:
        """The names of the bad channels, as ``raw.info["bads"]`` takes them."""
        return [self.names[channel] for channel in self.bad]

    def _axes(self) -> Axes:
        reasons = ["; ".join(self.reasons.get(channel, ())) for channel in range(len(self.names))]
        is_bad = np.isin(np.arange(len(self.names)), self.bad)
        low, high = np.reshape(self.bands, (-1, 2)).T
        return Axes(
            {"scores": "channel", "power": "channel band", "limits": "channel band limit"},
            channel={"channel": self.names, "type": self.types, "bad": is_bad, "reason": reasons},
            band={"low": low, "high": high},
            limit=["lower", "upper"],
        )

    def __str__(self) -> str:
        width = max((len(self.names[channel]) for channel in self.reasons), default=0)
        lines = [f"  {self.names[c]:{width}}  {'; '.join(why)}" for c, why in self.reasons.items()]
        if self.stretches:
            times = ", ".join(f"{start:.2f}-{stop:.2f}" for start, stop in self.stretches)
            lines.append(f"Bad stretches: {times} s")
        return "\n".join([f"Bad channels: {len(self.bad)} of {len(self.names)}", *lines])

    def with_bad(self, indices: Iterable[int]) -> "BadChannels":
        """Return the same measurements, with a person's choice of bad channels.

        Parameters
        ----------
        indices
            Of all the channels that are to be bad. Added ones get the reason "marked in review".
        """
        chosen = checks.indices("indices", list(indices), len(self.names))
        return replace(
            self,
            good=np.delete(np.arange(len(self.names)), chosen),
            bad=np.array(chosen, dtype=np.intp),
            reasons={channel: self.reasons.get(channel, (_MARKED,)) for channel in chosen},
        )
