"""Phase-amplitude coupling: a comodulogram, and a profile with its fit."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from finn.cfc import Comodulogram, ModulationFit
from finn.cfc._metrics import METRICS
from finn.core import checks
from finn.core.types import Array, Band
from finn.visualization._axes import Index, axes_or_new, name_of, one_of
from finn.visualization._effects import cell_borders
from finn.visualization._scales import checked_limits
from finn.visualization._thinning import cell_edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_comodulogram(
    comodulogram: Comodulogram,
    *,
    channel: Index = None,
    show: Literal["values", "z"] = "values",
    alpha: float = 0.05,
    corrected: bool = True,
    limits: Band | None = None,
    cmap: str = "viridis",
    colorbar: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a map of coupling, with phase frequency across and amplitude frequency upward.

    With surrogates, the significant cells are outlined. NaN cells are grey.

    Parameters
    ----------
    comodulogram
        From `finn.cfc.comodulogram`.
    channel
        Which map, if there are several: a name, or an index into the leading axes.
    show
        Colour by ``"values"``, or by ``"z"`` against the surrogates.
    alpha, corrected
        Outline the cells whose `p_corrected`, or else `p`, is under `alpha`.
    limits
        (low, high) of the colour scale; by default the map's own, from 0 for values.
    cmap
        A Matplotlib colour map.
    colorbar
        Whether to add one.
    ax
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> from finn import cfc, simulate
    >>> from finn.visualization import plot_comodulogram
    >>> signal = simulate.phase_amplitude_coupling(30, 500, rng=0)
    >>> found = cfc.comodulogram(signal, 500, [4, 6, 8], [60, 80, 100], n_surrogates=50, rng=0)
    >>> plot_comodulogram(found).get_xlabel()
    'Phase frequency (Hz)'
    """
    from matplotlib import colormaps

    if not isinstance(comodulogram, Comodulogram):
        raise TypeError(
            "comodulogram must be the result of finn.cfc.comodulogram, "
            f"got {type(comodulogram).__name__}."
        )
    as_z = checks.choice("show", show, ("values", "z")) == "z"
    alpha = checks.fraction("alpha", alpha)
    shown = comodulogram.z if as_z else comodulogram.values
    if shown is None:
        raise ValueError('show="z" needs a comodulogram that was computed with n_surrogates=.')
    which = one_of(shown.shape[:-2], channel, comodulogram.names)
    low, high = (None if as_z else 0, None) if limits is None else checked_limits(limits)
    colors = colormaps.get_cmap(cmap).with_extremes(bad="0.85")
    x, across = _edges_and_order(comodulogram.phase_freqs, comodulogram.phase_bands)
    y, upward = _edges_and_order(comodulogram.amplitude_freqs, comodulogram.amplitude_bands)
    cells = np.ix_(across, upward)

    ax = axes_or_new(ax, (5.2, 4.2))
    mesh = ax.pcolormesh(x, y, shown[which][cells].T, cmap=colors, vmin=low, vmax=high)
    ax.set(xlabel="Phase frequency (Hz)", ylabel="Amplitude frequency (Hz)")
    if name := name_of(which, comodulogram.names):
        ax.set_title(name, loc="left")
    if colorbar:
        label = METRICS[comodulogram.metric].title + (", z-score" if as_z else "")
        ax.figure.colorbar(mesh, ax=ax, label=label)
    p = comodulogram.p_corrected if corrected else comodulogram.p
    if p is not None:
        _outline(ax, p[which][cells] < alpha, x, y)
        kind = "corrected" if corrected else "uncorrected"
        ax.set_title(f"Outlined: {kind} p < {alpha:g}", loc="right", fontsize="small")
    return ax


def _edges_and_order(freqs: Array, bands: Array) -> tuple[Array, Array]:
    """The ascending borders, halfway between frequencies, and the frequency in each cell."""
    centres, order = np.unique(freqs, return_index=True)
    return bands[0] if len(centres) == 1 else cell_edges(centres, log=False).clip(min=0), order


def _outline(ax: "Axes", inside: Array, x: Array, y: Array) -> None:
    """Outline the cells that are `inside`. A contour would cut corners and miss lone cells."""
    from matplotlib.collections import LineCollection

    segments = list(cell_borders(inside.T, x, y).reshape(-1, 3, 2)[:, :2])
    # White on black shows on every colour.
    for color, width in (("black", 2.6), ("white", 1.2)):
        lines = LineCollection(segments, colors=color, linewidths=width, capstyle="projecting")
        ax.add_collection(lines, autolim=False)


def plot_modulation(
    fit: ModulationFit, *, channel: Index = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the mean amplitude against the slow phase, with the fitted curve and preferred phase.

    Parameters
    ----------
    fit
        From `finn.cfc.fit_modulation`.
    channel
        Which signal, if there are several: a name, or an index into the leading axes.
    ax
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Phase runs from -180° to 180°, with the slow rhythm's peak at 0°.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.cfc import fit_modulation
    >>> from finn.visualization import plot_modulation
    >>> t = np.arange(10_000) / 1000
    >>> low = np.cos(2 * np.pi * 6 * t)
    >>> fit = fit_modulation(low, (1 - 0.5 * low) * np.cos(2 * np.pi * 80 * t))
    >>> plot_modulation(fit).get_ylabel()
    'Mean amplitude'
    """
    if not isinstance(fit, ModulationFit):
        raise TypeError(
            f"fit must be the result of finn.cfc.fit_modulation, got {type(fit).__name__}."
        )
    which = one_of(fit.profile.shape[:-1], channel, fit.names)
    # The first point comes again at the end, to close the circle.
    degrees = np.degrees(np.append(fit.phases, fit.phases[0] + 2 * np.pi))
    profile, curve = (np.append(each[which], each[which][0]) for each in (fit.profile, fit.curve))
    preferred = np.degrees(fit.preferred_phase[which])

    ax = axes_or_new(ax, (5.2, 3.6))
    ax.fill_between(degrees, profile, color="0.8", linewidth=0, label="Profile")
    if np.isfinite(curve).all():
        ax.plot(degrees, curve, color="C0", label=f"Fit, depth {fit.depth[which]:.2f}")
        ax.set_ylim(0, 1.1 * max(profile.max(), curve.max()))
    else:
        ax.text(0.5, 0.5, "No fit: the coupling is undefined", ha="center", transform=ax.transAxes)
    if np.isfinite(preferred):
        label = f"Preferred phase {round(preferred)}°"
        ax.axvline(preferred, color="C3", linestyle="--", label=label, clip_on=False, zorder=3)
    ax.set(xlim=(-180, 180), xticks=range(-180, 181, 90))
    ax.set(xlabel="Phase (°), 0 at the slow peak", ylabel="Mean amplitude")
    if name := name_of(which, fit.names):
        ax.set_title(name, loc="left")
    ax.legend(loc="best", fontsize="small")
    return ax
