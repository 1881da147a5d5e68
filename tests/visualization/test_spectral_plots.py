import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure

from finn.spectral import (
    Morlet,
    cone_of_influence,
    cwt,
    event_related_power,
    find_bursts,
    fit_aperiodic,
    multitaper_spectrogram,
    multitaper_spectrum,
)
from finn.visualization import (
    plot_aperiodic,
    plot_bursts,
    plot_event_related_power,
    plot_scalogram,
    plot_spectrogram,
    plot_spectrum,
    plot_traces,
)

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
    assert (ax.get_xlabel(), times[0], times[-1]) == ("Time (h)", 0, 36_000)


def test_artifacts_gaps_and_silence_do_not_move_the_colours(rng):
    data = rng.standard_normal(30_000)
    clean = plot_spectrogram(multitaper_spectrogram(data, 100)).collections[0].get_clim()
    data[5000], data[9000], data[20_000:21_000] = 1e6, np.nan, 0
    ax = plot_spectrogram(multitaper_spectrogram(data, 100))
    np.testing.assert_allclose(ax.collections[0].get_clim(), clean, atol=0.5)
    np.testing.assert_array_equal(np.flatnonzero(cells(ax)[0].mask.any(axis=0)), range(86, 91))


@pytest.mark.slow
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


def test_names_in_results_pick_channels_and_label_them(rng):
    data, names = rng.standard_normal((2, 1000)), ["C3", r"$\oops$"]
    legend = plot_spectrum(multitaper_spectrum(data, 100, names=names)).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == names
    for plot, result in [
        (plot_spectrogram, multitaper_spectrogram(data, 100, names=names)),
        (plot_scalogram, cwt(data, 100, freqs=[10, 20], names=names)),
    ]:
        ax = plot(result, channel=names[1])
        ax.figure.canvas.draw()
        assert ax.get_title() == r"\$\oops\$"
        np.testing.assert_array_equal(cells(ax)[0], cells(plot(result, channel=1))[0])
        with pytest.raises(TypeError, match="without names="):
            plot(dataclasses.replace(result, names=None), channel="C3")


def test_event_related_power_is_centred_on_zero_under_the_cone_of_the_epochs(rng):
    epochs, options = rng.standard_normal((9, 2, 400)), {"freqs": [20, 5, 10], "start": -2}
    result = event_related_power(epochs, 100, baseline=(-1.5, -0.5), span=(-1.8, 1), **options)
    ax = plot_event_related_power(result, channel=1)
    values, _, freq_edges = cells(ax)
    np.testing.assert_array_equal(values, result.power[1, [1, 2, 0]])
    assert sum(ax.collections[0].get_clim()) == 0
    shaded = ax.collections[1].get_paths()[0].vertices[:, 0]
    assert shaded.max() == pytest.approx(-2 + cone_of_influence(Morlet(), freq_edges[0]))

    itc = cells(plot_event_related_power(result, channel=0, show="itc"))[0]
    np.testing.assert_array_equal(itc, result.itc[0, [1, 2, 0]])
    plain = event_related_power(epochs[:, 0], 100, itc=False, **options)
    drawn = cells(plot_event_related_power(plain))[0]
    np.testing.assert_allclose(drawn, 10 * np.log10(plain.power[[1, 2, 0]]))
    with pytest.raises(ValueError, match="itc=True"):
        plot_event_related_power(plain, show="itc")


def test_an_aperiodic_fit_lies_on_its_spectrum():
    freqs = np.arange(2, 40, 0.5)
    power = [freqs * np.nan, freqs**-2 * 10 ** np.exp(-((freqs - 10) ** 2))]
    fit = fit_aperiodic(freqs, power, names=["dead", "Oz"])
    measured, model, floor = (line.get_ydata() for line in plot_aperiodic(fit, channel="Oz").lines)
    np.testing.assert_allclose(measured, 10 * np.log10(power[1]))
    np.testing.assert_allclose(model, measured, atol=0.2)
    np.testing.assert_allclose(floor, -20 * np.log10(freqs), atol=0.2)
    assert plot_aperiodic(fit, channel=0).get_title() == "dead"


def test_bursts_are_shaded_where_the_envelope_is_over_the_threshold(rng):
    given = rng.standard_normal((2, 2, 1000)), 100, (13, 30)
    bursts = find_bursts(*given, names=["a", "b"])
    ax = plot_bursts(bursts, *given, channel=(1, 1))
    shaded = [path.vertices[:, 0].min() for path in ax.collections[0].get_paths()]
    np.testing.assert_allclose(shaded, bursts.query("channel == 'b' and epoch == 1")["onset"])
    envelope, threshold = ax.lines[1].get_ydata(), ax.lines[2].get_ydata()[0]
    onsets = np.ceil(np.multiply(shaded, 100)).astype(int)
    assert (envelope[onsets] > threshold).all()
    assert (envelope[onsets - 1] <= threshold).all()
    with pytest.raises(ValueError, match="of 2 channels, but data has 1"):
        plot_bursts(bursts, given[0][0, 0], *given[1:])


@pytest.mark.parametrize("order", [1, -1])
def test_a_night_and_its_traces_share_an_axis_of_seconds(order, rng):
    night = rng.standard_normal(3 * 3600 * 10)
    spectrogram = multitaper_spectrogram(night, 10, window=30, step=30)
    top, bottom = Figure().subplots(2, sharex=True)
    draws = [
        lambda: plot_traces(night, 10, ax=top),
        lambda: plot_spectrogram(spectrogram, ax=bottom),
    ]
    for draw in draws[::order]:
        draw()
    assert bottom.collections[0].get_coordinates()[0, -1, 0] == pytest.approx(3 * 3600, abs=30)
    for limits, unit, text in [((0, 10_800), "h", "1"), ((3590, 3610), "s", "3600")]:
        top.set_xlim(limits)
        assert top.get_xlabel() == bottom.get_xlabel() == f"Time ({unit})"
        assert {t.get_position()[0]: t.get_text() for t in bottom.get_xticklabels()}[3600] == text


def test_a_single_trace_keeps_its_amplitude():
    ax = plot_traces([40, 50, 45], 10, names=["Cz"], unit="µV")
    assert (ax.lines[0].get_ydata().tolist(), ax.get_ylabel()) == ([40, 50, 45], "Cz (µV)")


def test_each_frequency_can_be_normalized(rng):
    walk = rng.standard_normal(10_100).cumsum()
    spectrogram = multitaper_spectrogram(walk, 100, window=1, step=1)
    shown = plot_spectrogram(spectrogram, normalize=True).collections[0].get_array()
    np.testing.assert_allclose(np.ma.median(shown, axis=1), 0, atol=1e-9)
