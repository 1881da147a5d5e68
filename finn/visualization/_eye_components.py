"""The patterns that were removed as eye artifacts."""

from typing import TYPE_CHECKING

import numpy as np

from finn.artifacts import EyeComponents
from finn.electrodes.positions import Positions, is_placed, resolve_positions
from finn.visualization._axes import axes_or_new
from finn.visualization._topoplot import FEWEST_MAPPED, topoplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAPS_IN_A_ROW = 4
_INCHES = 2.3


def plot_eye_components(
    components: EyeComponents, *, positions: Positions = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the pattern of each removed component on the head, under its index and score.

    A blink is strongest at the forehead and fades towards the back. A sideways glance has opposite
    signs at the two temples. Each map has its own scale, with red positive and white at zero.
    Channels without positions, such as MEG sensors, are drawn as bars in their order.

    Parameters
    ----------
    components
        The result of `finn.artifacts.remove_eye_artifacts` or `fit_eye_artifacts`.
    positions
        As in `topoplot`.
    ax
        Where to draw; by default in a new figure. The maps are its `child_axes`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.artifacts import fit_eye_artifacts
    >>> from finn.visualization import plot_eye_components
    >>> names = ["Fp1", "Fp2", "F7", "F8", "C3", "C4", "O1", "O2"]
    >>> data = np.random.default_rng(0).standard_normal((8, 6000))
    >>> blinks = np.tile(np.pad(np.hanning(30), 135), 20)
    >>> data += np.outer([30, 30, 12, 12, 3, 3, 1, 1], blinks)
    >>> len(plot_eye_components(fit_eye_artifacts(data, 100, names)).child_axes)
    1
    """
    if not isinstance(components, EyeComponents):
        raise TypeError(
            "components must be the result of remove_eye_artifacts or fit_eye_artifacts, got "
            f"{type(components).__name__}."
        )
    places, channels = resolve_positions(components.names, positions), components.channels
    mapped = channels[is_placed(places)[channels]]
    n_columns = int(np.clip(len(components.removed), 1, _MAPS_IN_A_ROW))
    n_rows = max(1, -(-len(components.removed) // n_columns))
    ax = axes_or_new(ax, (_INCHES * n_columns, 1.2 * _INCHES * n_rows))
    ax.set_axis_off()
    if not len(components.removed):
        ax.text(0.5, 0.5, "No component\nwas removed.", ha="center", transform=ax.transAxes)

    for index, component in enumerate(components.removed):
        row, column = divmod(index, n_columns)
        left, bottom = (column + 0.03) / n_columns, 1 - (row + 1) / n_rows
        panel = ax.inset_axes((left, bottom, 0.94 / n_columns, 0.86 / n_rows))
        pattern = components.patterns[component] / np.abs(components.patterns[component]).max()
        if len(mapped) >= FEWEST_MAPPED:
            topoplot(
                pattern[mapped],
                [components.names[channel] for channel in mapped],
                positions=places[mapped],
                limits=(-1, 1),
                colorbar=False,
                legend=False,
                ax=panel,
            )
        else:
            panel.bar(channels, pattern[channels], color="0.3")
            panel.set(xlabel="Channel", yticks=[], ylim=(-1.05, 1.05))
        score = components.scores[component]
        panel.set_title(f"Component {component}, r = {score:.2f}", fontsize="medium")
    return ax
