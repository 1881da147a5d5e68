"""Connectivity as a matrix, as one pair's spectrum, and as links on a circle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core import checks
from finn.core.errors import listing
from finn.core.types import Array, Band
from finn.electrodes.names import checked_names, find_channel
from finn.sfc import METRICS, Connectivity
from finn.visualization._axes import axes_or_new, plain_legend, renamed
from finn.visualization._scales import checked_limits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 40


def plot_connectivity_matrix(
    result: Connectivity,
    names: Sequence[str] | None = None,
    *,
    freq: float | None = None,
    band: Band | None = None,
    block: int | None = None,
    alpha: float = 0.05,
    limits: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each pair as a cell, with the first signal in the row.

    Grey cells have no value: masked, not computed, or a channel with itself.

    Parameters
    ----------
    result
        From `finn.sfc`.
    names
        One for each channel; by default the result's own.
    freq
        In Hz: the nearest bin is drawn. Needed unless the result is for a band.
    band
        Which (low, high) to draw, where the result was computed with ``bands=``.
    block
        Which block to draw, where the result has blocks.
    alpha
        Where surrogates were drawn, a dot marks each corrected p-value below this.
    limits
        The ends of the colour scale. By default it starts at 0, or has 0 in the middle.
    ax
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> from finn import sfc, simulate
    >>> from finn.visualization import plot_connectivity_matrix
    >>> found = sfc.imaginary_coherence(simulate.lagged_coupling(20, 200, rng=0), 200, band=(8, 13))
    >>> plot_connectivity_matrix(found, ["C3", "EMG"]).get_xlabel()
    'Second signal'
    """
    from matplotlib import colormaps

    view = _PairView.of(result, names, block)
    values, significant, label = view.matrix(freq, band, alpha)
    diverges = result.signed or result.metric == "envelope_correlation"
    if limits is None:
        largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1
        limits = (-largest if diverges else 0, largest)
    low, high = checked_limits(limits)
    colours = colormaps["RdBu_r" if diverges else "viridis"].with_extremes(bad="0.7")

    ax = axes_or_new(ax, (7, 5.8))
    image = ax.imshow(values, colours, vmin=low, vmax=high, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=label)
    if significant is not None:
        size = min(6, 110 / len(values))
        rows, columns = np.nonzero(significant)
        ax.plot(columns, rows, "ko", ms=size, mfc="white", mew=size / 8, scalex=False, scaley=False)
        ax.set_title(f"Dots: corrected p < {alpha:g}", fontsize="medium")
    ticks = range(0, len(values), -(-len(values) // _MOST_LABELS))
    labels, font = [view.names[tick] for tick in ticks], "small" if len(ticks) < 24 else "x-small"
    ax.set_xticks(ticks, labels, parse_math=False, fontsize=font, rotation=90)
    ax.set_yticks(ticks, labels, parse_math=False, fontsize=font)
    first = (
        f"First signal (leads where positive{view.proviso})" if result.signed else "First signal"
    )
    ax.set(xlabel="Second signal", ylabel=first)
    if view.is_directed:
        ax.set(xlabel="To", ylabel="From")
    return ax


def plot_connectivity_spectrum(
    result: Connectivity,
    pair: Sequence[int | str] | None = None,
    names: Sequence[str] | None = None,
    *,
    block: int | None = None,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one pair's values against frequency; for Granger causality, both directions.

    Parameters
    ----------
    result
        From `finn.sfc`, without ``band=``.
    pair
        (first, second), as indices or names. By default the result's first pair.
    names, block, alpha, ax
        As in `plot_connectivity_matrix`.

    Examples
    --------
    >>> from finn import sfc, simulate
    >>> from finn.visualization import plot_connectivity_spectrum
    >>> found = sfc.imaginary_coherence(simulate.lagged_coupling(20, 200, rng=0), 200)
    >>> plot_connectivity_spectrum(found, ("C3", "EMG"), ["C3", "EMG"]).get_ylabel()
    'Imaginary coherence'
    """
    view = _PairView.of(result, names, block)
    if result.band is not None or result.bands is not None:
        raise ValueError(
            "result holds values for bands. For a spectrum, leave out band= and bands=."
        )
    if pair is None:
        pair = (0, 1) if result.pairs is None else result.pairs[0].tolist()
    if isinstance(pair, str) or np.shape(pair) != (2,):
        raise TypeError(f"pair must be two channels, as in (0, 1); got {pair!r}.")
    first, second = map(view.index, pair)
    sign, alpha = -1 if result.signed else 1, checks.fraction("alpha", alpha)
    if view.row(result.values, first, second, sign) is None:
        raise ValueError(f"result does not hold the pair {tuple(pair)}.")

    ax = axes_or_new(ax, (7, 3.6))
    order = np.argsort(result.freqs)
    freqs = result.freqs[order]
    for x, y in [(first, second), (second, first)][: 1 + view.is_directed]:
        if (values := view.row(result.values, x, y, sign)) is None:
            continue
        label = f"{view.names[x]} {'→' if view.is_directed else '–'} {view.names[y]}"
        if result.signed:
            label += f" (positive: {view.names[x]} leads{view.proviso})"
        p = None if result.p_corrected is None else view.row(result.p_corrected, x, y, 1)
        marked = [] if p is None else (p[order] < alpha).tolist()
        ax.plot(freqs, values[order], "-o", markevery=marked, markersize=4, label=label)
    ax.axhline(0, color="0.5", linewidth=0.6)
    ax.margins(x=0)
    ax.set(xlabel="Frequency (Hz)", ylabel=view.title)
    ax.grid(True, alpha=0.3)
    lines = [line for line in ax.lines if line.get_marker() == "o"]
    title = None if result.p_corrected is None else f"Dots: corrected p < {alpha:g}"
    plain_legend(ax, lines, title=title)
    return ax


def plot_connectivity_circle(
    result: Connectivity,
    names: Sequence[str] | None = None,
    *,
    freq: float | None = None,
    band: Band | None = None,
    block: int | None = None,
    alpha: float = 0.05,
    n_links: int = 30,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the strongest links between the channels, which run clockwise from the top.

    With a signed metric or Granger causality, an arrow points from the leader to the follower.
    For imaginary coherence and wPLI that holds only if the lag is under half a cycle.

    Parameters
    ----------
    result, names, freq, band, block, ax
        As in `plot_connectivity_matrix`.
    alpha
        Where surrogates were drawn, only links with a corrected p-value below this are shown.
    n_links
        The most links to show.

    Examples
    --------
    >>> from finn import sfc, simulate
    >>> from finn.visualization import plot_connectivity_circle
    >>> found = sfc.imaginary_coherence(simulate.lagged_coupling(20, 200, rng=0), 200, band=(8, 13))
    >>> len(plot_connectivity_circle(found, ["C3", "EMG"]).patches)
    1
    """
    from matplotlib import cm, colors, patches, path

    view = _PairView.of(result, names, block)
    values, significant, label = view.matrix(freq, band, alpha)
    has_arrows = result.signed or view.is_directed
    present = np.isfinite(values) & (values > 0 if has_arrows else ~np.tri(len(values), dtype=bool))
    links = np.argwhere(present if significant is None else present & significant)
    strengths = values[tuple(links.T)]
    shown = np.argsort(np.abs(strengths), kind="stable")[-checks.integer("n_links", n_links) :]
    largest = np.abs(strengths).max(initial=0) or 1
    signs_differ = result.metric == "envelope_correlation"
    scale = cm.ScalarMappable(
        colors.Normalize(-largest if signs_differ else 0, largest),
        "coolwarm" if signs_differ else "viridis_r",
    )

    ax = axes_or_new(ax, (7, 6))
    places = _draw_channels(ax, view.names)
    codes = np.array([path.Path.MOVETO, path.Path.CURVE3, path.Path.CURVE3])
    for (first, second), strength in zip(links[shown], strengths[shown], strict=True):
        start, end = places[first], places[second]
        # Links between neighbours hug the rim; opposite directions bend apart.
        middle, sideways = (start + end) / 2, (end - start)[::-1] * (1, -1)
        bend = 0.7 * np.hypot(*middle) * middle + 0.06 * view.is_directed * sideways
        curve = path.Path([0.96 * start, bend, 0.96 * end], codes)
        arrow = patches.FancyArrowPatch(
            path=curve,
            arrowstyle="-|>" if has_arrows else "-",
            mutation_scale=14,
            linewidth=0.6 + 2 * abs(strength) / largest,
            color=scale.to_rgba(strength),
        )
        ax.add_patch(arrow)
    kind = "Links" if significant is None else f"Links with corrected p < {alpha:g}"
    strongest = f"the {len(shown)} strongest of " if len(shown) < len(links) else ""
    arrows = f"\nArrows start at the leader{view.proviso}" if view.proviso else ""
    ax.set_title(f"{kind}: {strongest}{len(links)}{arrows}", fontsize="medium")
    ax.figure.colorbar(scale, ax=ax, label=label, shrink=0.7)
    return ax


def _draw_channels(ax: "Axes", names: list[str]) -> Array:
    degrees = 90 - 360 * np.arange(len(names)) / len(names)
    places = np.column_stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    ax.plot(*places.T, "o", color="0.2", markersize=min(6, 400 / len(names)))
    for name, angle, (x, y) in zip(names, degrees, 1.05 * places, strict=True):
        is_left = angle < -90
        ax.text(
            x,
            y,
            name,
            rotation=angle + 180 * is_left,
            rotation_mode="anchor",
            horizontalalignment="right" if is_left else "left",
            verticalalignment="center",
            fontsize=min(10, 800 / len(names)),
            parse_math=False,
        )
    reach = 1.1 + 0.045 * min(12, max(map(len, names)))
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()
    return places


@dataclass(frozen=True)
class _PairView:
    """One block of a result, with a name for each channel."""

    result: Connectivity
    names: list[str]
    block: tuple[int, ...]

    @classmethod
    def of(
        cls, result: Connectivity, names: Sequence[str] | None, block: int | None
    ) -> "_PairView":
        if not isinstance(result, Connectivity):
            hint = " Pick one metric, as in found['msc']." if isinstance(result, dict) else ""
            raise TypeError(f"result must be a Connectivity, got {type(result).__name__}.{hint}")
        names = renamed(result.names, names)
        n_blocks = 0 if result.times is None else len(result.times)
        if (block is None) != (n_blocks == 0) or not -n_blocks <= (block or 0) < max(1, n_blocks):
            raise ValueError(f"result has {n_blocks} blocks, so block={block} does not pick one.")
        index = () if block is None else (checks.integer("block", block, least=None),)
        shape = result.values.shape[len(index) : None if result.band else -1]
        if result.pairs is not None:
            count = max(int(result.pairs.max()) + 1, 0 if names is None else len(names))
        elif len(shape) == 2 and shape[0] == shape[1]:
            count = shape[0]
        else:
            raise ValueError(
                "result must be a matrix of channels or list its pairs, but its values have shape "
                f"{result.values.shape}. Give its Coherency pairs=, and times= for blocks."
            )
        labels = list(map(str, range(count))) if names is None else checked_names(names, count)
        return cls(result, labels, index)

    @property
    def title(self) -> str:
        metric = METRICS.get(self.result.metric)
        title = self.result.metric if metric is None else metric.title
        return title[:1].upper() + title[1:]

    @property
    def proviso(self) -> str:
        """The caveat on a sign that wraps round with the phase, or nothing."""
        wraps = self.result.signed and self.result.metric in ("imcoh", "wpli")
        return ",\nif the lag is under half a cycle" if wraps else ""

    @property
    def is_directed(self) -> bool:
        """Whether each direction has a value of its own."""
        return self.result.metric in METRICS and METRICS[self.result.metric].symmetry == "directed"

    def matrix(
        self, freq: float | None, band: Band | None, alpha: float
    ) -> tuple[Array, Array | None, str]:
        """The values, which of them are significant if they were tested, and their label.

        Pairs that were not computed, and each channel with itself, are NaN.
        """
        result, (at, where) = self.result, self._pick(freq, band)
        values = self._square(result.values[self.block][at], -1 if result.signed else 1)
        label = f"{self.title}, {where}"
        if result.p_corrected is None:
            return values, None, label
        p = self._square(result.p_corrected[self.block][at], 1)
        # In their own precision: a p of 0.01 in float32 is not below 0.01.
        return values, p < result.p_corrected.dtype.type(checks.fraction("alpha", alpha)), label

    def row(self, array: Array, first: int, second: int, sign: int) -> Array | None:
        """One pair's part of `array`, times `sign` if it is held the other way round."""
        if self.result.pairs is None:
            return array[self.block][first, second]
        held = self.result.pairs.tolist()
        if [first, second] in held:
            return array[self.block][held.index([first, second])]
        if [second, first] in held and not self.is_directed:
            return sign * array[self.block][held.index([second, first])]
        return None

    def index(self, channel: Any) -> int:
        if not isinstance(channel, str):
            return checks.indices("pair", channel, len(self.names))[0]
        return find_channel(channel, self.names, "In pair,")

    def _pick(self, freq: float | None, band: Band | None) -> tuple[tuple[Any, ...], str]:
        """The index of a frequency or band along the result's last axis, and its label."""
        result = self.result
        if result.band is not None or result.bands is not None:
            if freq is not None:
                raise ValueError("result holds one value for a band, so leave out freq.")
            held = np.array(result.band or result.bands).reshape(-1, 2).tolist()
            wanted = held[0] if band is None else list(checks.band("band", band))
            if wanted not in held or (band is None and len(held) > 1):
                bands = listing("({:g}, {:g})".format(*each) for each in held)
                raise ValueError(f"band must pick one of the result's bands, {bands}; got {band}.")
            return () if result.band else (..., held.index(wanted)), "{:g}–{:g} Hz".format(*wanted)
        low, high = result.freqs.min(), result.freqs.max()
        if band is not None or freq is None or not low <= checks.number("freq", freq) <= high:
            raise ValueError(
                f"result has a value for each frequency, so freq must pick one from {low:g} to "
                f"{high:g} Hz; got freq={freq}, band={band}. Or compute it with band=."
            )
        nearest = int(np.abs(result.freqs - freq).argmin())
        return (..., nearest), f"{result.freqs[nearest]:g} Hz"

    def _square(self, values: Array, sign: int) -> Array:
        if self.result.pairs is None:
            square = values.astype(float)
        else:
            square = np.full((len(self.names),) * 2, np.nan)
            first, second = self.result.pairs.T
            if not self.is_directed:
                square[second, first] = sign * values
            square[first, second] = values
        np.fill_diagonal(square, np.nan)
        return square
