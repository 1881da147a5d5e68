import dataclasses

import numpy as np
import pytest

from finn.spectral import cwt, multitaper_spectrogram, multitaper_spectrum
from finn.visualization import plot_scalogram, plot_spectrogram, plot_spectrum

TONE = np.sin(2 * np.pi * 23 * np.arange(3000) / 100)


def cells(ax):
    """The values that are drawn, and the edges in time and frequency."""
    mesh = ax.collections[0]
    corners = mesh.get_coordinates()
    return mesh.get_array(), corners[0, :, 0], corners[:, 0, 1]


def test_spectra_are_drawn_in_db_with_intervals_and_literal_names(rng):
    spectrum = multitaper_spectrum(rng.standard_normal((2, 500)), 100, confidence=0.95)
    ax = plot_spectrum(spectrum, names=["_a", r"$\oops$"], unit=r"$\oops$", log_freq=True)
    ax.figure.canvas.draw()
    np.testing.assert_allclose(ax.lines[1].get_xdata(), spectrum.freqs[1:])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 10 * np.log10(spectrum.power[1, 1:]))
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(10 * np.log10(spectrum.upper[1, 1:].max()))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_a", r"$\oops$"]
    assert ax.get_xscale() == "log"


@pytest.mark.parametrize("log_freq", [False, True])
def test_a_long_spectrum_is_thinned_but_keeps_its_line(log_freq):
    spectrum = multitaper_spectrum(np.tile(TONE, 20), 100)
    freqs, power = plot_spectrum(spectrum, db=False, log_freq=log_freq).lines[0].get_data()
    assert len(freqs) <= 4000
    assert power.max() == spectrum.power.max()
    assert freqs[power.argmax()] == pytest.approx(23, abs=0.1)


def test_a_spectrogram_shows_its_values_at_their_places(rng):
    result = multitaper_spectrogram(rng.standard_normal((2, 3000)), 100)
    ax = plot_spectrogram(result, channel=1, start=4, stop=20, freq_range=(0.1, 25))
    shown, times, freqs = cells(ax)
    np.testing.assert_allclose(shown, 10 * np.log10(result.power[1, 1:129, 2:18]))
    np.testing.assert_allclose(times, np.arange(4, 21))
    np.testing.assert_allclose((freqs[1:] + freqs[:-1]) / 2, result.freqs[1:129])
    assert ax.get_xlabel() == "Time (s)"


def test_a_night_on_disk_is_averaged_down_and_shown_in_hours(tmp_path):
    power = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.float32, (65, 36_000))
    power[:] = np.arange(36_000)
    power[:, 18:40] = np.nan
    short = multitaper_spectrogram(TONE, 100, window=1)
    ax = plot_spectrogram(
        dataclasses.replace(short, power=power, times=np.arange(36_000) + 0.5), db=False
    )
    shown, times, _ = cells(ax)
    assert shown.shape == (65, 2000)
    np.testing.assert_allclose(shown[7, 3:], np.arange(54, 36_000).reshape(-1, 18).mean(axis=1))
    np.testing.assert_allclose(shown[7, :3].filled(np.nan), [8.5, np.nan, 46.5])
    assert (ax.get_xlabel(), times[0], times[-1]) == ("Time (h)", 0, 10)


def test_artifacts_gaps_and_silence_do_not_move_the_colours(rng):
    data = rng.standard_normal(30_000)
    clean = plot_spectrogram(multitaper_spectrogram(data, 100)).collections[0].get_clim()
    data[5000], data[9000], data[20_000:21_000] = 1e6, np.nan, 0
    ax = plot_spectrogram(multitaper_spectrogram(data, 100))
    np.testing.assert_allclose(ax.collections[0].get_clim(), clean, atol=0.5)
    np.testing.assert_array_equal(np.flatnonzero(cells(ax)[0].mask.any(axis=0)), range(86, 91))


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("db", [True, False])
def test_nothing_to_show_still_draws(value, db):
    data = np.full(500, value)
    for ax in (
        plot_spectrum(multitaper_spectrum(data, 100, confidence=0.9), db=db),
        plot_spectrogram(multitaper_spectrogram(data, 100), db=db, log_freq=True),
        plot_scalogram(cwt(data, 100, freqs=[10]), db=db),
    ):
        ax.figure.canvas.draw()
        assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()


@pytest.mark.parametrize("output", ["complex", "amplitude", "power"])
def test_a_scalogram_shows_power_in_ascending_rows_under_its_cone(output):
    result = cwt(10 * TONE[:1000], 100, freqs=[30, 5, 23], output=output)
    ax = plot_scalogram(result, limits=(-10, 30))
    shown, _, freqs = cells(ax)
    assert shown[1, 500] == pytest.approx(20)
    assert freqs[1] < 23 < freqs[2]
    assert (ax.get_yscale(), ax.collections[0].get_clim()) == ("log", (-10, 30))
    times, heights = ax.collections[1].get_paths()[0].vertices.T
    np.testing.assert_allclose((times * heights)[times > 0], 30 * result.cone[0])
    assert len(plot_scalogram(result, cone=False).collections) == 1


def test_refusals():
    two = multitaper_spectrogram([TONE, TONE], 100)
    for call, message in [
        (lambda: plot_spectrogram(two), "channel must pick"),
        (lambda: plot_spectrogram(two, channel=2), "channel must pick"),
        (lambda: plot_spectrogram(two, channel=0, start=99), "No time lies"),
        (lambda: plot_spectrogram(two, channel=0, freq_range=(60, 70)), "No frequency"),
        (lambda: plot_spectrogram(two, channel=0, limits=(1, 1)), "low below high"),
        (lambda: plot_scalogram(two), "must be a Scalogram"),
        (lambda: plot_spectrum(multitaper_spectrum(TONE, 100), names=["a", "b"]), "one name"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
