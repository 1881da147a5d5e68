import numpy as np
import pandas as pd
import pytest

from finn.sfc import Connectivity
from finn.visualization import plot_cortex, plot_cortex_network

pytestmark = pytest.mark.slow

PARCELS = ["rostralmiddlefrontal-lh", "precuneus-rh", "insula-rh"]


def pixels(ax):
    ax.figure.canvas.draw()
    return np.asarray(ax.figure.canvas.buffer_rgba())[..., :3].astype(int)


def test_a_parcel_shows_on_its_own_side_face_and_end():
    values = pd.Series([-1, 1], PARCELS[1::-1])
    red, _, blue = pixels(plot_cortex(values, PARCELS[:2], colorbar=False)).T
    (x_red, y_red), (x_blue, y_blue) = (
        np.median(np.argwhere(more > 40), axis=0) / red.shape for more in (red - blue, blue - red)
    )
    assert (x_red < 0.25, y_red < 0.5) == (True, True)  # left, from outside, at the front
    assert (x_blue > 0.75, y_blue > 0.5) == (True, True)  # right, from the midline, at the back


def test_only_significant_parcels_are_outlined():
    def outlined(significant):
        ax = plot_cortex([1, 2, np.nan], PARCELS, significant=significant)
        assert ax.collections[0].get_clim() == (-2, 2)
        return [len(lines.get_segments()) > 0 for lines in ax.collections[3::4]]

    assert outlined([False, False, True]) == [False, False, True, False]
    assert outlined([False] * 3) == [False] * 4


def test_the_strongest_links_join_their_parcels():
    values = np.array([[np.nan, 0.1, 0.5], [0.1, np.nan, 0.3], [0.5, 0.3, np.nan]])
    result = Connectivity([10], values, None, metric="mim", band=(8, 13), names=PARCELS)
    ax = plot_cortex_network(result, n_links=2)
    links = ax.collections[2]
    assert (ax.get_title(), links.get_array().tolist()) == (
        "Links: the 2 strongest of 3",
        [0.3, 0.5],
    )
    (x_frontal, y_frontal), (x_insula, y_insula) = links.get_segments()[-1]
    assert (x_frontal < 0 < x_insula, y_frontal > y_insula) == (True, True)
    assert plot_cortex_network(result, significant=values > 1).get_title() == "Significant links: 0"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot_cortex([1], ["precentral_lh"]), "Did you mean 'precentral-lh'"),
        (lambda: plot_cortex([1, 2], PARCELS), "there are 3 parcels"),
        (lambda: plot_cortex([1, 2], PARCELS[:1] * 2), "more than once"),
        (lambda: plot_cortex([1, 2]), "parcels must be a list"),
        (lambda: plot_cortex([1, 2, 3], PARCELS, significant=[0.01, 0.5, 1]), "p < 0.05"),
        (lambda: plot_cortex_network(np.ones((3, 3, 5)), PARCELS), "one matrix"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
