import numpy as np
import pytest

from finn.filters import design_fir
from finn.visualization import plot_frequency_response, plot_traces


@pytest.mark.parametrize("fs", [250, 30_000])
def test_the_response_is_drawn_in_db(fs):
    for freq_range in (None, (0, 30)):
        ax = plot_frequency_response(design_fir(fs, 8, 13), fs, freq_range=freq_range)
        freqs, gain = ax.lines[0].get_data()
        assert ax.get_xlim() == (freq_range or (0, fs / 2))
        assert gain[(freqs >= 8) & (freqs <= 13)].max() == pytest.approx(0, abs=0.01)
        assert gain[freqs > 21].max() < -60
        assert len(freqs) < 20_000


def test_traces_are_stacked_on_one_scale_with_gaps_left_blank():
    data = np.array([[5, 5, 7, 5, 5], [0, np.nan, 0, -1, 0]])
    ax = plot_traces(data, 10, names=["a", r"$\oops$"], start=0.1, spacing=4)
    ax.figure.canvas.draw()
    np.testing.assert_allclose(ax.lines[0].get_data(), [[0.1, 0.2, 0.3, 0.4], [0, 0.5, 0, 0]])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [np.nan, -1, -1.25, -1])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", r"$\oops$"]
    assert data[0, 0] == 5


def test_a_long_trace_is_thinned_but_keeps_its_spike():
    data = np.zeros((2, 5_000_003), np.int16)
    data[1, 3_000_001] = 1000
    time, height = plot_traces(data, 1000, spacing=1000).lines[1].get_data()
    assert len(time) < 10_000
    assert height.max() == 0
    assert time[height.argmax()] == pytest.approx(3000, abs=1)


def test_labels_stay_text():
    taps = design_fir(250, 8, 13)
    ax = plot_frequency_response(taps, 250, label="$a_$")
    plot_frequency_response(taps, 250, label="_b", ax=ax).figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$a_$", "_b"]
