"""Picking one result to draw, out of several."""

from typing import TypeAlias

from finn.core import checks

Index: TypeAlias = int | tuple[int, ...] | None


def one_of(shape: tuple[int, ...], channel: Index) -> tuple[int, ...]:
    """Check a ``channel=`` against a result's leading axes. A lone result needs none."""
    if channel is None and all(size == 1 for size in shape):
        return (0,) * len(shape)
    parts = () if channel is None else channel if isinstance(channel, tuple) else (channel,)
    given = [checks.integer("channel", part, least=None) for part in parts]
    if len(given) != len(shape) or any(not -n <= i < n for i, n in zip(given, shape, strict=True)):
        raise ValueError(
            f"channel must pick one result from leading axes of shape {shape}, as "
            f"channel={(0,) * len(shape)} does; got {channel!r}."
        )
    return tuple(i % n for i, n in zip(given, shape, strict=True))
