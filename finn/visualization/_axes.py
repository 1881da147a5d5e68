"""What all figures share: their axes and legends, and picking one result of several to draw."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from finn.core import checks
from finn.electrodes.names import find_channel

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

Index: TypeAlias = int | str | tuple[int | str, ...] | None


def axes_or_new(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def plain_legend(ax: "Axes", lines: "Sequence[Artist]", **options: Any) -> None:
    """Add a legend of the labels as they are. Matplotlib would typeset "$x$", and skip "_x"."""
    legend = ax.legend(lines, ["line"] * len(lines), **options)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)


def one_of(
    shape: tuple[int, ...], channel: Index, names: Sequence[str] | None = None
) -> tuple[int, ...]:
    """The index that ``channel=`` picks from a result's leading axes; the last has the `names`.

    A lone result needs none.
    """
    parts = () if channel is None else channel if isinstance(channel, tuple) else (channel,)
    if parts and isinstance(name := parts[-1], str):
        if names is None:
            raise TypeError(
                f"channel must be an index, got {name!r}: the result was computed without names=."
            )
        index = find_channel(name, names, "channel")
        parts = (*parts[:-1], index) if shape else parts[:-1]
    if not parts and all(size == 1 for size in shape):
        return (0,) * len(shape)
    given = [checks.integer("channel", part, least=None) for part in parts]
    if len(given) != len(shape) or any(not -n <= i < n for i, n in zip(given, shape, strict=True)):
        raise ValueError(
            f"channel must pick one result from leading axes of shape {shape}, as "
            f"channel={(0,) * len(shape)} does; got {channel!r}."
        )
    return tuple(i % n for i, n in zip(given, shape, strict=True))


def renamed(own: Sequence[str] | None, names: Sequence[str] | None) -> Sequence[str] | None:
    """The `names` to show, or else the result's `own`. Its own in another order are refused."""
    if own is None or names is None:
        return own if names is None else names
    if any(new != old and new in own for new, old in zip(names, own, strict=False)):
        raise ValueError("names has the result's own names in another order. Leave it out.")
    return names


def name_of(which: tuple[int, ...], names: Sequence[str] | None) -> str:
    """The name of what `one_of` picked, for a title; Matplotlib would read $ as a formula."""
    return "" if names is None else names[which[-1] if which else 0].replace("$", r"\$")
