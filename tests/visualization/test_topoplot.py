import numpy as np
import pytest

from finn import FinnWarning
from finn.visualization import topoplot

CAP = ["Fp1", "Fp2", "F3", "Fz", "F4", "T3", "C3", "Cz", "C4", "T4", "P3", "Pz", "P4", "O1", "O2"]


def field(ax):
    return ax.images[0].get_array().filled(np.nan)


@pytest.mark.parametrize(("name", "x", "y"), [("F3", -1, 1), ("P4", 1, -1)])
def test_nose_is_up_and_left_is_left(name, x, y):
    ax = topoplot([label == name for label in CAP], CAP)
    row, column = np.unravel_index(np.nanargmax(field(ax)), field(ax).shape)
    assert ax.images[0].origin == "lower"
    assert not ax.xaxis_inverted()
    assert np.sign(np.array([column, row]) - len(field(ax)) // 2).tolist() == [x, y]


def test_colours_stay_in_the_range_of_the_values(rng):
    values = rng.uniform(2, 3, 15) * 1e-12
    values[3] = np.nan
    ax = topoplot(values, CAP)
    assert np.nanmin(values) <= np.nanmin(field(ax)) < np.nanmax(field(ax)) <= np.nanmax(values)
    assert ax.images[0].get_clim() == (np.nanmin(values), np.nanmax(values))


def test_each_channel_gets_its_mark():
    names = ["Cz", "C3", "C4", "Fz", "Pz"]
    p, corrected = [0.001, 0.02, 0.5, np.nan, 0.001], [0.01, 0.2, 1, np.nan, 0.01]
    ax = topoplot([1, 1, 1, 1, np.nan], names, p=p, p_corrected=corrected)
    marks = {line.get_label(): (line.get_xydata().round(1).tolist(), line) for line in ax.lines}
    assert {label: places for label, (places, _) in marks.items()} == {
        "significant after correction": [[0, 0]],
        "significant before correction only": [[-0.4, 0]],
        "not significant": [[0.4, 0]],
        "untested": [[0, 0.4], [0, -0.4]],
    }
    assert marks["significant after correction"][1].get_markerfacecolor() == "white"
    assert marks["not significant"][1].get_markerfacecolor() == "black"
    assert len(ax.get_legend().get_texts()) == 4


@pytest.mark.parametrize(
    "values", [[np.nan] * 3, [0, 0, 0], [2, 2, 2], [1, np.nan, np.nan], [1, 2, 3]]
)
def test_degenerate_maps_draw(values):
    ax = topoplot(values, ["C3", "Cz", "C4"], show_names=True)
    ax.figure.canvas.draw()
    assert np.isfinite(field(ax)).any() == np.isfinite(values).any()


def test_names_and_labels_stay_text():
    names = [r"$\oops$", "b", "c"]
    ax = topoplot([1, 2, 3], names, positions=np.eye(3, 2), label=names[0], show_names=True)
    ax.figure.canvas.draw()
    assert ax.texts[0].get_text() == names[0]


def test_unknown_names_are_reported_with_the_nearest():
    with pytest.warns(FinnWarning, match="'Fpzz' Did you mean 'Fpz'"):
        topoplot([1, 2, 3, 4], ["C3", "Cz", "C4", "Fpzz"])
    with pytest.raises(ValueError, match="needs 3 channels with a position, got 1"):
        topoplot([1, 2, 3], ["Cz", "EMG", "LFP"])
