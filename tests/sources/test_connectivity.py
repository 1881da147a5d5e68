import numpy as np
import pytest
from mne_connectivity import spectral_connectivity_epochs

from finn import graphs, sfc, sources, visualization

pytestmark = pytest.mark.slow  # the first to run builds the template

FS = 100


@pytest.fixture(scope="module")
def data(small, record):
    own = record(small, 0, 4000)
    return own + 0.5 * np.roll(own[::-1], 2, axis=1)


@pytest.fixture(scope="module")
def inverse(small, data):
    return sources.beamformer(small, sources.covariance(data), bad=[7])


def test_it_is_the_mim_of_mne_connectivity_between_the_parcels_components(inverse, data):
    found = sources.parcel_connectivity(inverse, data, FS, bands=[(13, 30), (8, 13)])
    epochs = data.reshape(64, -1, FS).swapaxes(0, 1)
    signals = inverse.signals(epochs, components=3)[:, [0, 9, 30]].reshape(-1, 9, FS)
    indices = [[0, 1, 2], [3, 4, 5]], [[6, 7, 8], [6, 7, 8]]
    options = {"sfreq": FS, "mode": "fourier", "fmin": 8, "fmax": 30, "verbose": "error"}
    bins = spectral_connectivity_epochs(
        signals, method="mim", indices=indices, **options
    ).get_data()
    expected = np.column_stack([bins[:, 5:].mean(axis=1), bins[:, :6].mean(axis=1)])
    np.testing.assert_allclose(found.values[[0, 9], 30], expected, rtol=1e-7)
    assert (found.n_observations == 40).all()
    assert found.to_frame()["first"][0] == inverse.parcels[0]


def test_a_fourier_with_tapers_gives_that_of_group_connectivity(inverse, data):
    transformed = sfc.fourier(data, FS, time_bandwidth=2)
    found = sources.parcel_connectivity(inverse, transformed, band=(8, 13), components=2)
    signals = inverse.signals(data, components=2)[[3, 20]].reshape(4, -1)
    expected = sfc.group_connectivity(
        signals, FS, first=[0, 1], second=[2, 3], metrics=["mim"], band=(8, 13), time_bandwidth=2
    )
    assert found.values[20, 3] == pytest.approx(expected["mim"].values, rel=1e-9)
    assert np.isfinite(graphs.graph_measures(found.values, ["efficiency"])["efficiency"])
    assert visualization.plot_connectivity_matrix(found).get_xlabel() == "Second signal"


def test_a_gap_drops_its_segment_unless_its_channel_is_bad(inverse, data):
    broken = data.copy()
    broken[7], broken[3, 150] = np.nan, np.nan
    found = sources.parcel_connectivity(inverse, broken, FS, band=(8, 13), workers=2)
    rest = np.delete(data, np.s_[100:200], axis=1)
    expected = sources.parcel_connectivity(inverse, 1e6 * rest, FS, band=(8, 13), workers=1)
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-8)
    assert found.n_observations[0, 1] == 39
    silent = sfc.Fourier(np.arange(20), np.zeros((10, 64, 20), complex))
    assert np.isnan(sources.parcel_connectivity(inverse, silent, band=(8, 13)).values).all()


def test_what_cannot_be_measured_is_refused(inverse, data):
    for source, options, message in [
        (data, {}, "either band"),
        (data, {"band": (8, 60)}, "Nyquist"),
        (data, {"bands": [(8, 13), (20.2, 20.4)]}, "holds 0 of the frequency bins"),
        (data[:, :300], {"band": (8, 13)}, "3 observations"),
        (data[1:], {"band": (8, 13)}, "has 63 channels"),
        (sfc.fourier(data, FS), {"band": (8, 13), "window": 2}, "its own fs and window"),
        (sfc.fourier(data, FS, names=inverse.names[::-1]), {"band": (8, 13)}, "another order"),
    ]:
        with pytest.raises(ValueError, match=message):
            sources.parcel_connectivity(inverse, source, FS, **options)
