import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import QEvent, QEventLoop, QPoint, QPointF, Qt, QTimer
from qtpy.QtGui import QMouseEvent, QWheelEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QDialogButtonBox, QMessageBox

from finn.artifacts import find_bad_channels, review_bad_channels
from finn.artifacts._dialog.content import checked_events, gather
from finn.core.signal import Signal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:constrained_layout")]

NAMES = [
    "Fp1",
    "Fp2",
    "F3",
    "F4",
    "T7",
    "C3",
    "Cz",
    "C4",
    "T8",
    "P3",
    "P4",
    "O1",
    "O2",
    "EMG & $\\x$",
]


@pytest.fixture
def data(make_eeg):
    data = make_eeg(len(NAMES), fs=500)
    data[4] *= 10
    data[9, 10_000:11_000] = 0
    return data


@pytest.fixture
def review(qapp, data):
    """Open the dialog, let `act(dialog)` use it, and press Enter if it is still open."""

    def run(act, data=data, names=NAMES, stretches=(), **options):
        def use():
            dialog = QApplication.activeModalWidget()
            dialog.overview_canvas.draw()
            act(dialog)
            if dialog.isVisible():
                press(dialog, Qt.Key_Return)

        found = replace(find_bad_channels(data, 500, names=names), stretches=stretches)
        QTimer.singleShot(0, use)
        return found, review_bad_channels(found, data, 500, **options)

    return run


def press(dialog, *keys, held=Qt.NoModifier):
    for key in keys:
        QTest.keyClick(dialog.focusWidget(), key, held)


def span(dialog):
    return dialog.timeline.traces.axes.get_xlim()


def place(dialog, time):
    canvas = dialog.timeline.canvas
    x = dialog.timeline.traces.axes.transData.transform((time, 0))[0] / canvas.device_pixel_ratio
    return QPoint(round(x), canvas.height() // 2)


def drag(dialog, start, stop):
    canvas, end = dialog.timeline.canvas, place(dialog, stop)
    QTest.mousePress(canvas, Qt.LeftButton, pos=place(dialog, start))
    move = QMouseEvent(QEvent.MouseMove, QPointF(end), Qt.NoButton, Qt.LeftButton, Qt.NoModifier)
    QApplication.sendEvent(canvas, move)
    assert shaded(dialog)
    QTest.mouseRelease(canvas, Qt.LeftButton, pos=end)


def turn_wheel(dialog, notches, held=Qt.NoModifier):
    at, angle = QPointF(100, 100), QPoint(0, 120 * notches)
    event = QWheelEvent(at, at, QPoint(), angle, Qt.NoButton, held, Qt.NoScrollPhase, False)
    QApplication.sendEvent(dialog.timeline.canvas, event)


def shaded(dialog):
    times = (path.vertices[:, 0] for path in dialog.timeline.traces.marks.get_paths())
    return [(each.min(), each.max()) for each in times]


def click_dot(dialog, view, channel, button=Qt.LeftButton):
    canvas, dots = dialog.overview_canvas, dialog.overview.views[view]
    x, y = dots.axes.transData.transform(dots.points[channel]) / canvas.device_pixel_ratio
    QTest.mouseClick(canvas, button, pos=QPoint(round(x), canvas.height() - round(y)))


def click_choice(dialog, choice):
    QTest.mouseClick(dialog.choices.button(choice), Qt.LeftButton)


def discard(dialog):
    press(dialog, Qt.Key_Escape)
    QTest.mouseClick(dialog.findChild(QMessageBox).button(QMessageBox.Discard), Qt.LeftButton)


def assert_shows(dialog, bad):
    assert [i for i, button in enumerate(dialog.channels.buttons) if button.isChecked()] == bad
    for dots in dialog.overview.views:
        (crosses,) = (line for line in dots.axes.lines if line.get_marker() == "X")
        np.testing.assert_array_equal(crosses.get_xydata(), dots.points[bad])


def test_dots_buttons_and_the_head_toggle_and_all_views_follow(review):
    def act(dialog):
        assert_shows(dialog, [4, 9])
        click_dot(dialog, 0, 2)
        assert_shows(dialog, [2, 4, 9])
        QTest.mouseClick(dialog.channels.buttons[4], Qt.LeftButton)
        assert_shows(dialog, [2, 9])
        click_dot(dialog, 1, 12)
        click_dot(dialog, 0, 6, Qt.RightButton)
        QTest.mouseClick(dialog.overview_canvas, Qt.LeftButton, pos=QPoint(1, 1))
        assert_shows(dialog, [2, 9, 12])
        assert dialog.verdict.text().startswith("Cz is good")
        click_choice(dialog, QDialogButtonBox.Ok)

    found, chosen = review(act)
    marked = ("marked in review",)
    assert chosen.reasons == {2: marked, 9: found.reasons[9], 12: marked}
    assert chosen.bad.tolist() == [2, 9, 12]
    assert sorted([*chosen.good, *chosen.bad]) == list(range(14))
    assert found.bad.tolist() == [4, 9]


def test_the_keyboard_is_enough(review):
    def act(dialog):
        press(dialog, Qt.Key_Space, Qt.Key_Right, Qt.Key_Space)
        assert_shows(dialog, [5, 9])
        press(dialog, Qt.Key_R, Qt.Key_N, Qt.Key_Space, Qt.Key_End, Qt.Key_Down, Qt.Key_Space)
        press(dialog, Qt.Key_B)
        assert dialog.overview.power.axes.get_title(loc="left") == "125–145 Hz"
        dialog.overview_canvas.draw()  # with the name that looks like mathtext

    assert review(act)[1].bad.tolist() == [4, 13]


def test_the_selected_channel_shows_its_fault(review, data):
    def act(dialog):
        (limit,) = (x for x in dialog.overview.power.axes.lines if x.get_label() == "threshold")
        assert dialog.overview.power.points[0, 1] > limit.get_ydata()[0]
        assert "high power at 65-95 Hz" in dialog.verdict.text()
        loud = dialog.spectrum.line.get_ydata().mean()
        press(dialog, Qt.Key_N)
        assert "dropouts" in dialog.verdict.text()
        assert loud - dialog.spectrum.line.get_ydata().mean() == pytest.approx(20, abs=1)
        start, stop = span(dialog)
        assert start < 20 < 22 < stop
        press(dialog, Qt.Key_PageDown)
        assert span(dialog) == (20, 30)

    review(act)


@pytest.mark.parametrize(
    "leave",
    [
        lambda dialog: discard(dialog),
        lambda dialog: click_choice(dialog, QDialogButtonBox.Cancel),
        lambda dialog: dialog.close(),
    ],
)
def test_cancel_keeps_the_automatic_result(review, leave):
    found, chosen = review(lambda dialog: (click_dot(dialog, 0, 0), leave(dialog)))
    assert chosen is found
    assert found.bad.tolist() == [4, 9]


@pytest.mark.parametrize("answer", [Qt.Key_Escape, Qt.Key_Return])
def test_escape_asks_only_about_changes_and_keeps_them_by_default(review, answer):
    def act(dialog):
        press(dialog, Qt.Key_Space, Qt.Key_Escape)
        QTest.keyClick(dialog.findChild(QMessageBox), answer)

    assert review(act)[1].bad.tolist() == [9]
    found, chosen = review(lambda dialog: press(dialog, Qt.Key_Escape))
    assert chosen is found


def test_all_channels_are_shown_with_the_bad_ones_told_apart(review):
    def crossed(traces):
        return [t.get_text() for t in traces.axes.get_yticklabels() if t.get_text()[0] == "×"]

    def act(dialog):
        traces, canvas = dialog.timeline.traces, dialog.timeline.canvas
        press(dialog, Qt.Key_Right)
        assert traces.lines[4].get_color() == traces.lines[9].get_color() != "0.45"
        press(dialog, Qt.Key_A)
        QApplication.processEvents()
        assert list(traces.lines) == list(range(14))
        assert crossed(traces) == ["× T7", "× P3"]
        y = traces.axes.transData.transform((0, -2))[1] / canvas.device_pixel_ratio
        QTest.mouseClick(canvas, Qt.LeftButton, pos=QPoint(30, canvas.height() - round(y)))
        assert crossed(traces) == ["× F3", "× T7", "× P3"]
        press(dialog, Qt.Key_A)
        assert len(traces.lines) == 7

    assert review(act)[1].bad.tolist() == [2, 4, 9]


def test_events_and_the_files_bad_stretches_are_drawn_but_not_returned(review):
    events = {
        "onset": [7, 1, 3, 5, 6, 25],
        "duration": [0, 0.5, 1, 1, 1, 0],
        "label": ["stop", "go $", "BAD_move", "Bad Interval", "BAD_absent", "late"],
        "channel": [None, None, None, "f3", "X9", None],
    }

    def act(dialog):
        press(dialog, Qt.Key_A)
        press(dialog, Qt.Key_Home, held=Qt.ShiftModifier)
        marks = dialog.timeline.traces.events
        assert [line[0, 0] for line in marks.lines.get_segments()] == [1, 7]
        boxes = [path.get_extents().extents.tolist() for path in marks.hatching.get_paths()]
        assert boxes == [[3, -14, 4, 1], [5, -2.5, 6, -1.5]]
        labels = [label.get_text().strip() for label in marks.labels]
        assert labels == ["go $", "BAD_move", "Bad Interval", "stop"]
        dialog.timeline.canvas.draw()

    assert review(act, events=events)[1].stretches == ()


def test_the_filter_for_display_hides_hum_and_drift_and_keeps_a_gap(review, data):
    times = np.arange(data.shape[1]) / 500
    data = data + 50 * np.sin(2 * np.pi * 60 * times) + 30 * times
    data[0, 2500:2510] = np.nan

    def act(dialog):
        press(dialog, Qt.Key_Home)
        press(dialog, Qt.Key_Home, held=Qt.ShiftModifier)
        press(dialog, Qt.Key_I, Qt.Key_F, Qt.Key_F)
        traces = dialog.timeline.traces
        shown = traces.lines[0].get_ydata() * float(traces.scale_label.get_text().split()[0])
        assert np.isnan(shown).sum() == 10
        assert np.nanstd(shown) < 3

    review(act, data)


def test_a_channel_is_drawn_among_its_neighbours_to_the_scale_of_the_bar(review, data):
    def act(dialog):
        traces = dialog.timeline.traces
        click_dot(dialog, 0, 11, Qt.RightButton)
        shown = [NAMES[channel] for channel in traces.lines]
        assert (len(shown), shown[3]) == (7, "O1")
        assert {"O2", "P3"} < set(shown) <= set(NAMES[4:13])
        press(dialog, Qt.Key_I, Qt.Key_I)
        heights = []
        for key in (Qt.Key_Plus, Qt.Key_Minus, Qt.Key_Minus):
            press(dialog, key)
            number, unit = traces.scale_label.get_text().split()
            heights.append(float(number) * 1e-6 / np.ptp(traces.scale_bar.get_ydata()))
            times, values = traces.lines[11].get_data()
            samples = 1e-5 * data[11, np.round(times * 500).astype(int)]
            np.testing.assert_allclose(np.diff(values) * heights[-1], np.diff(samples))
            assert unit == "µV"
        assert heights[0] < heights[1] < heights[2]
        press(dialog, Qt.Key_End)
        assert list(traces.lines) == [13]

    review(act, 1e-5 * data, unit="SI")


def test_scrolling_and_zooming_by_keys_buttons_and_wheel(review):
    def act(dialog):
        timeline = dialog.timeline
        press(dialog, Qt.Key_Home, held=Qt.ShiftModifier)
        assert span(dialog) == (0, 10)
        turn_wheel(dialog, -2)
        assert span(dialog) == (2, 12)
        QTest.mouseClick(timeline.canvas, Qt.LeftButton, pos=place(dialog, 4))
        QTest.mouseClick(timeline.buttons["Less time"], Qt.LeftButton)
        assert span(dialog) == pytest.approx((3, 8), abs=0.03)
        turn_wheel(dialog, 1, Qt.ControlModifier)
        assert np.ptp(span(dialog)) == pytest.approx(2)
        QTest.keyClick(timeline.bar, Qt.Key_End)
        assert span(dialog) == (28, 30)
        press(dialog, *[Qt.Key_O] * 6)
        assert span(dialog) == (0, 30)
        scale = timeline.traces.scale_label.get_text()
        turn_wheel(dialog, 1, Qt.ShiftModifier)
        assert timeline.traces.scale_label.get_text() != scale
        QTest.mouseClick(timeline.buttons["Flatter"], Qt.LeftButton)
        assert timeline.traces.scale_label.get_text() == scale

    assert review(act)[1].stretches == ()


def test_stretches_are_dragged_joined_and_removed(review):
    def act(dialog):
        press(dialog, Qt.Key_Home, held=Qt.ShiftModifier)
        assert shaded(dialog) == [(1, 2)]
        drag(dialog, 4, 3)
        drag(dialog, 3.5, 5)
        drag(dialog, 9, 11)  # beyond the view's edge
        QTest.mouseClick(dialog.timeline.canvas, Qt.RightButton, pos=place(dialog, 1.5))
        np.testing.assert_allclose(shaded(dialog), [(3, 5), (9, 10)], atol=0.03)
        assert dialog.marked.text().startswith("Stretches: 3")

    found, chosen = review(act, stretches=((1, 2), (25.0001, 26)))
    np.testing.assert_allclose(chosen.stretches[:2], [(3, 5), (9, 10)], atol=0.03)
    assert chosen.stretches[2:] == ((25.0001, 26),)
    assert found.stretches == ((1, 2), (25.0001, 26))


def test_stretches_from_the_keyboard(review):
    def act(dialog):
        press(dialog, Qt.Key_Home, held=Qt.ShiftModifier)
        press(dialog, Qt.Key_S, Qt.Key_Delete, Qt.Key_M)  # at 21 s
        press(dialog, *[Qt.Key_Left] * 3, held=Qt.ShiftModifier)
        assert shaded(dialog) == [(20.4, 21)]
        press(dialog, Qt.Key_M, Qt.Key_M, Qt.Key_PageUp, Qt.Key_Escape)
        assert dialog.isVisible()
        press(dialog, Qt.Key_R)
        assert dialog.marked.text() == "Stretches: 2, 3.0 s"
        press(dialog, Qt.Key_Z, held=Qt.ControlModifier)
        press(dialog, Qt.Key_M)
        press(dialog, Qt.Key_Right, held=Qt.ShiftModifier)  # and Enter ends it

    chosen = review(act, stretches=((28, 29), (20, 22)))[1]
    assert chosen.stretches == ((10.4, 10.6), (20.4, 21), (28, 29))


def test_each_step_through_a_night_reads_only_what_it_shows(qtbot, data):
    class Night:
        shape, dtype, n_read = (len(NAMES), 2**32), data.dtype, 0

        def __getitem__(self, index):
            self.n_read += index[1].stop - index[1].start
            return data[index[0], np.arange(index[1].start, index[1].stop) % data.shape[1]]

    from finn.artifacts._dialog.window import ReviewDialog

    found, night = find_bad_channels(data, 500, names=NAMES), Night()
    places, events = np.full((14, 3), np.nan), checked_events(None, NAMES)
    content = gather(found, Signal(data), 500, places, [None] * 14, events, 1, False)
    qtbot.addWidget(dialog := ReviewDialog(replace(content, signal=Signal(night)), "Night"))
    night.n_read = 0
    press(dialog, Qt.Key_End, held=Qt.ShiftModifier)
    assert (span(dialog)[1], night.n_read) == (2**32 / 500, 7 * 5000)
    press(dialog, *[Qt.Key_O] * 7)
    assert np.ptp(span(dialog)) == pytest.approx(500)
    assert max(len(line.get_xdata()) for line in dialog.timeline.traces.lines.values()) < 4000
    QApplication.processEvents()  # or the dialog would be collected in the middle of a drawing


def test_reset(review):
    def act(dialog):
        press(dialog, Qt.Key_Space, Qt.Key_Home, Qt.Key_Space)
        click_choice(dialog, QDialogButtonBox.Reset)
        assert_shows(dialog, [4, 9])

    found, chosen = review(act)
    assert chosen is not found
    assert chosen.reasons == found.reasons


def test_256_channels_fit_a_laptop_and_each_can_be_reached(review, make_eeg):
    data = make_eeg(256, fs=500, seconds=4)
    data[7], data[8] = 0, np.nan

    def act(dialog):
        assert len(dialog.overview.views) == 1
        assert dialog.minimumSizeHint().width() <= 1280
        assert dialog.minimumSizeHint().height() <= 700
        click_dot(dialog, 0, 7)
        press(dialog, Qt.Key_N)
        dialog.timeline.canvas.draw()
        press(dialog, Qt.Key_End, Qt.Key_Space)
        assert not dialog.channels.buttons[255].visibleRegion().isEmpty()

    assert review(act, data, names=None)[1].bad.tolist() == [8, 255]


def test_inside_a_running_application_and_nothing_is_kept(review, make_eeg):
    loop, results, data = QEventLoop(), [], make_eeg(14, fs=500)
    reference = weakref.ref(data)
    waiting = [data]
    del data

    def open_it():
        results.append(review(lambda dialog: press(dialog, Qt.Key_Space), waiting.pop())[1])
        QTimer.singleShot(0, lambda: loop.exit(7))

    QTimer.singleShot(0, open_it)
    assert loop.exec() == 7
    assert results[0].bad.tolist() == [0]
    assert reference() is None


def test_ctrl_c_reaches_the_caller(review):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        review(interrupt)
    assert QApplication.activeModalWidget() is None


def test_refusals(qapp, data):
    found = find_bad_channels(data, 500)
    with pytest.raises(ValueError, match="the 14 channels that were judged"):
        review_bad_channels(found, data[1:], 500)
    with pytest.raises(TypeError, match="result of find_bad_channels"):
        review_bad_channels([4], data, 500)
    with ThreadPoolExecutor() as pool, pytest.raises(RuntimeError, match="main thread"):
        pool.submit(review_bad_channels, found, data, 500).result()


def run_script(script, **environment):
    setup = """
import sys, numpy as np
from finn.artifacts import find_bad_channels, review_bad_channels
data = np.random.default_rng(0).standard_normal((8, 1000))
found = find_bad_channels(data, 250)
"""
    displays = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    inherited = {name: value for name, value in os.environ.items() if name not in displays}
    command = [sys.executable, "-c", setup + script]
    options = {"capture_output": True, "text": True, "timeout": 300}
    return subprocess.run(command, env=inherited | environment, check=True, **options).stdout


def test_twice_in_a_script_with_no_application_of_its_own():
    script = """
from qtpy.QtCore import QTimer
from finn.artifacts._dialog.window import ReviewDialog
ReviewDialog.showEvent = lambda dialog, _: QTimer.singleShot(0, dialog.accept)
print([review_bad_channels(found, data, 250) is found for _ in range(2)])
"""
    assert run_script(script, QT_QPA_PLATFORM="offscreen") == "[False, False]\n"


def test_no_qt_and_no_display_are_python_errors():
    script = """
sys.modules["qtpy"] = None
for kind in (ImportError, RuntimeError):
    try:
        review_bad_channels(found, data, 250)
    except kind as error:
        print(error)
    sys.modules.pop("qtpy")
"""
    no_qt, no_display = run_script(script, QT_QPA_PLATFORM="xcb").splitlines()
    assert 'pip install "PyQt5!=5.15.12,!=5.15.13" QtPy' in no_qt
    assert "needs a display" in no_display
