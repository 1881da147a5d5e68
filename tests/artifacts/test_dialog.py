import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qtpy.QtCore import QEventLoop, QPoint, Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QDialogButtonBox

from finn.artifacts import find_bad_channels, review_bad_channels

pytestmark = pytest.mark.filterwarnings("error:constrained_layout")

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


@pytest.fixture(scope="session")
def qapp_args():
    return ["finn", "-platform", "offscreen"]


@pytest.fixture
def data(make_eeg):
    data = make_eeg(len(NAMES), fs=500)
    data[4] *= 10
    data[9, 10_000:11_000] = 0
    return data


@pytest.fixture
def review(qapp, data):
    """Open the dialog, let `act(dialog)` use it, and press Enter if it is still open."""

    def run(act, data=data, names=NAMES, **options):
        def use():
            dialog = QApplication.activeModalWidget()
            dialog.overview_canvas.draw()
            act(dialog)
            if dialog.isVisible():
                press(dialog, Qt.Key_Return)

        found = find_bad_channels(data, 500, names=names)
        QTimer.singleShot(0, use)
        return found, review_bad_channels(found, data, 500, **options)

    return run


def press(dialog, *keys):
    for key in keys:
        QTest.keyClick(dialog.focusWidget(), key)


def click_dot(dialog, view, channel, button=Qt.LeftButton):
    canvas, dots = dialog.overview_canvas, dialog.overview.views[view]
    x, y = dots.axes.transData.transform(dots.points[channel]) / canvas.device_pixel_ratio
    QTest.mouseClick(canvas, button, pos=QPoint(round(x), canvas.height() - round(y)))


def click_choice(dialog, choice):
    QTest.mouseClick(dialog.choices.button(choice), Qt.LeftButton)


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
        loud = dialog.detail.spectrum.get_ydata().mean()
        press(dialog, Qt.Key_N)
        assert "dropouts" in dialog.verdict.text()
        assert loud - dialog.detail.spectrum.get_ydata().mean() == pytest.approx(20, abs=1)
        times, values = dialog.detail.trace.get_data()
        assert times[0] < 20 < 22 < times[-1]
        np.testing.assert_array_equal(values, data[9, np.round(times * 500).astype(int)])
        press(dialog, Qt.Key_PageDown)
        assert dialog.detail.trace.get_xdata()[-1] == pytest.approx(30, abs=0.01)

    review(act)


@pytest.mark.parametrize(
    "leave",
    [
        lambda dialog: press(dialog, Qt.Key_Escape),
        lambda dialog: click_choice(dialog, QDialogButtonBox.Cancel),
        lambda dialog: dialog.close(),
    ],
)
def test_cancel_keeps_the_automatic_result(review, leave):
    found, chosen = review(lambda dialog: (click_dot(dialog, 0, 0), leave(dialog)))
    assert chosen is found
    assert found.bad.tolist() == [4, 9]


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
        dialog.detail_canvas.draw()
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
    assert 'pip install "finn-toolbox[gui]"' in no_qt
    assert "needs a display" in no_display
