import io
from xml.etree import ElementTree

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

from finn import FinnWarning
from finn.electrodes.positions import standard_names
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
    with pytest.warns(FinnWarning, match=r"'Fpzz' \(did you mean 'Fpz'"):
        topoplot([1, 2, 3, 4], ["C3", "Cz", "C4", "Fpzz"])
    with pytest.raises(ValueError, match="needs 3 channels with a position, got 1"):
        topoplot([1, 2, 3], ["Cz", "EMG", "LFP"])
    with pytest.warns(FinnWarning, match=r"'A 333' \(did you mean 'A3"):
        topoplot([1, 2, 3, 4], ["A1", "B1", "C1", "A 333"], positions="biosemi128")
    with pytest.raises(ValueError, match="Did you mean 'biosemi64'"):
        topoplot([1, 2, 3], CAP[:3], positions="biosemi 64")


@pytest.mark.slow
@settings(max_examples=10)
@given(st.dictionaries(st.integers(0, 330), st.floats(-1e6, 1e6), min_size=4, max_size=40))
def test_no_cap_makes_the_colours_overshoot(values):
    ax = topoplot(list(values.values()), [standard_names()[index] for index in values])
    assert min(values.values()) <= np.nanmin(field(ax)) <= np.nanmax(field(ax))
    assert np.nanmax(field(ax)) <= max(values.values())
    pyplot.close(ax.figure)


def test_a_lone_nan_is_bridged_and_a_group_of_them_is_not():
    def at_cz(missing):
        values = np.where(np.isin(CAP, missing), np.nan, 5)
        return field(topoplot(values, CAP))[160, 160]

    assert at_cz(["Cz"]) == 5
    assert np.isnan(at_cz(["Cz", "C3", "C4", "Fz"]))


def marks(ax):
    return ax.lines[0].get_xydata()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["biosemi256", "GSN-HydroCel-256"])
def test_a_montage_by_name_as_an_object_or_in_part(name):
    montage = mne.channels.make_standard_montage(name)
    names, right = montage.ch_names, [p[0] for p in montage.get_positions()["ch_pos"].values()]
    whole = marks(topoplot(right, names, positions=name))
    assert np.corrcoef(whole[:, 0], right)[0, 1] > 0.9
    info = mne.create_info(names, 100, "eeg").set_montage(montage)
    for positions in (montage, info):
        part = topoplot(right[:4], [n.lower() for n in names[:4]], positions=positions)
        np.testing.assert_allclose(marks(part), whole[:4], atol=1e-6)


def test_a_digitisers_axes_are_turned_by_the_landmarks():
    places = {"front": [1, 0, 1], "left": [0, 1, 1], "back": [-1, 0, 1], "right": [0, -1, 1]}
    landmarks = {"nasion": [1, 0, 0], "lpa": [0, 1, 0], "rpa": [0, -1, 0]}
    montage = mne.channels.make_dig_montage(places, **landmarks)
    found = marks(topoplot(range(4), list(places), positions=montage))
    np.testing.assert_allclose(found, [(0, 0.5), (-0.5, 0), (0, -0.5), (0.5, 0)], atol=1e-6)


@pytest.mark.parametrize("height", [[], [0]])
def test_a_flat_layout_keeps_its_origin(height):
    positions = [[*xy, *height] for xy in [(0, 0), (-30, 0), (30, 0), (0, 60)]]
    found = marks(topoplot(range(4), list("abcd"), positions=positions))
    np.testing.assert_allclose(found, [(0, 0), (-0.425, 0), (0.425, 0), (0, 0.85)])


@pytest.mark.parametrize("limits", [None, (-1, 4)])
@pytest.mark.parametrize("unit", [1, 1e-26])
def test_zero_is_white_and_there_are_contours_in_any_unit(limits, unit):
    limits = limits and (limits[0] * unit, limits[1] * unit)
    ax = topoplot(np.linspace(-1, 3, 15) * unit, CAP, limits=limits, label="dB")
    assert min(ax.images[0].to_rgba(0.0)) > 0.95
    assert len(ax.collections[0].levels) >= 4
    assert ax.images[0].colorbar.ax.get_ylabel() == "dB"


@pytest.mark.slow
def test_maps_share_a_scale_and_save_as_vectors(rng):
    figure, axes = pyplot.subplots(1, 2, layout="constrained")
    for ax, size in zip(axes, (1, 9), strict=True):
        values, is_last = size * rng.uniform(-1, 1, 15), ax is axes[1]
        options = {"limits": (-2, 2), "colorbar": is_last, "legend": is_last}
        topoplot(values, CAP, p=rng.random(15), ax=ax, **options)
    assert axes[0].images[0].to_rgba(0.7) == axes[1].images[0].to_rgba(0.7)
    assert (len(figure.axes), axes[0].get_legend()) == (3, None)
    assert axes[1].images[0].colorbar.extend == "both"
    svg, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(svg, format="svg")
    figure.savefig(pdf, format="pdf")
    images = list(ElementTree.fromstring(svg.getvalue()).iterfind(".//{*}image"))
    assert len(images) == 3  # the two fields and the bar; all else is lines
    assert pdf.getvalue().startswith(b"%PDF")


def test_a_shared_reference_is_mapped_and_depth_contacts_are_not():
    expected = marks(topoplot(range(15), CAP))
    np.testing.assert_array_equal(marks(topoplot(range(15), [f"{n}-CPz" for n in CAP])), expected)
    with pytest.raises(ValueError, match="with a position, got 0"):
        topoplot(range(18), [f"{shaft}{n}" for shaft in "ACF" for n in range(1, 7)])


def test_channels_at_one_place_warn():
    with pytest.warns(FinnWarning, match="overlap: T3, T7"):
        topoplot(range(4), ["T3", "T7", "Cz", "Pz"])


LABELLED = pd.Series([3.0, -1, 0, 2, 1], ["Fz", "C3", "Cz", "C4", "Oz"])


@pytest.mark.parametrize(
    ("values", "names"),
    [
        (LABELLED.sort_index(), list(LABELLED.index)),
        (LABELLED.sort_index(), None),
        (LABELLED.sort_index().rename(str.upper), [f"{name}." for name in LABELLED.index]),
        (pd.concat({"alpha": LABELLED.sort_index()}), list(LABELLED.index)),
        (xr.DataArray(LABELLED.sort_index()), list(LABELLED.index)),
        (LABELLED.reset_index(drop=True), list(LABELLED.index)),
    ],
)
def test_labelled_values_are_placed_by_their_labels(values, names):
    p = pd.Series([0.5, 0.5, 0.5, 0.01], ["Oz", "C3", "Cz", "Fz"])
    plain = topoplot(LABELLED.to_numpy(), list(LABELLED.index), p=[0.01, 0.5, 0.5, np.nan, 0.5])
    ax = topoplot(values, names, p=p)
    np.testing.assert_allclose(ax.images[0].get_array(), plain.images[0].get_array(), atol=1e-9)
    for ours, theirs in zip(ax.lines, plain.lines, strict=True):
        marks = [sorted(line.get_xydata().round(9).tolist()) for line in (ours, theirs)]
        assert marks[0] == marks[1]


def test_a_channel_with_two_values_is_refused():
    with pytest.raises(ValueError, match="several values for Fz"):
        topoplot(pd.concat([LABELLED, LABELLED[:1]]), list(LABELLED.index))


def test_absolute_decibels_span_the_colours():
    assert topoplot(LABELLED - 110).images[0].get_clim() == (-111, -107)
