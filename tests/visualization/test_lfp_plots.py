import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from finn import visualization

FS = 1000
EVENTS = pd.DataFrame(
    {"channel": 0, "onset": [1.9, 4.9], "duration": 0.2, "peak_time": [2.0, 5.0], "freq": 20.0}
)
TIMES = np.arange(8000) / FS
SIGNAL = np.cos(2 * np.pi * 20 * TIMES + np.where(TIMES < 4, 0.8, -2.2))


@pytest.fixture(autouse=True)
def _close():
    yield
    pyplot.close("all")


def test_events_are_shaded_on_the_signal():
    ax = visualization.plot_events(EVENTS, SIGNAL, FS, start=1, stop=3)
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [TIMES[1000:3000], SIGNAL[1000:3000]])
    spans = [path.get_extents().intervalx for path in ax.collections[0].get_paths()]
    np.testing.assert_allclose(spans, [[1.9, 2.1], [4.9, 5.1]])


def test_the_mean_waveform_keeps_cycles_of_any_phase():
    times, mean = visualization.plot_event_average(EVENTS, SIGNAL, FS).lines[0].get_data()
    np.testing.assert_allclose(mean, -np.cos(2 * np.pi * 20 * times), atol=0.07)
    ax = visualization.plot_event_average(EVENTS, SIGNAL, FS, align="peak_time")
    assert np.abs(ax.lines[0].get_ydata()).max() < 0.1
    assert visualization.plot_event_average(EVENTS[:0], SIGNAL, FS).get_title() == "0 events"


def test_the_histogram_has_two_cycles():
    ax = visualization.plot_phase_histogram([0.1, 0.2, 0.3, -0.1, np.nan], n_bins=4)
    np.testing.assert_allclose(ax.patches[0].get_data().values, [75, 0, 0, 25] * 2)
    with pytest.raises(ValueError, match="radians"):
        visualization.plot_phase_histogram([90, 180])


def test_each_row_of_the_density_lies_at_its_contacts_depth():
    ax = visualization.plot_current_source_density(-np.eye(3, 10), 10, 1e-4, start=-0.5)
    np.testing.assert_allclose(ax.images[0].get_extent(), [-0.55, 0.45, 350, 50])
    assert ax.images[0].get_clim() == (-1, 1)
