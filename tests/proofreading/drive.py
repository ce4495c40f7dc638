"""Uses the plugin as a user would. test_napari.py runs it, in a folder with maps.tif and ids.npy."""

import sys
import time
from pathlib import Path

import napari
import numpy as np
import tifffile
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest

from stc.cli import view
from tests.proofreading.test_editor import mistakes

LEFT = Qt.MouseButton.LeftButton


class Hand:
    def __init__(self, viewer):
        self.viewer = viewer
        (self.panel,) = viewer.window.dock_widgets.values()
        self.canvas = viewer.window._qt_viewer.canvas.native
        viewer.window.resize(1300, 950)
        QTest.qWait(200)

    def wait(self, seconds=200):
        deadline = time.monotonic() + seconds
        while self.panel.is_busy:
            assert time.monotonic() < deadline
            QTest.qWait(20)

    def press(self, name):
        QTest.mouseClick(self.panel.buttons[name], LEFT)

    def key(self, letter):
        QTest.keyClick(self.canvas, letter)
        self.wait()

    def drag(self, *points):
        """A click, if there is one point."""
        self.viewer.dims.set_point(0, points[0][0])
        camera, middle = self.viewer.scene.camera, np.array([self.canvas.height(), self.canvas.width()]) / 2
        places = (np.array(points)[:, 1:] - camera.center[1:]) * camera.zoom + middle
        first, *rest = (QPoint(round(x), round(y)) for y, x in places)
        QTest.mousePress(self.canvas, LEFT, pos=first)
        for place in rest:
            QTest.qWait(30)
            QTest.mouseMove(self.canvas, place)
        QTest.mouseRelease(self.canvas, LEFT, pos=[first, *rest][-1])
        QTest.qWait(30)

    @property
    def labels(self):
        return np.asarray(self.viewer.layers["neurons"].data)

    @property
    def said(self):
        return self.panel.status.text()


def segment_and_correct():
    viewer = napari.Viewer()
    viewer.add_image(tifffile.imread("maps.tif"), name="<b>maps")
    viewer.window.add_plugin_dock_widget("stc-seg")
    hand = Hand(viewer)
    form = hand.panel.form
    form.model.setCurrentText("maps-fly")
    form.pixel_size.setValue(4)
    QTest.keyClicks(form.output, "out")
    hand.press("Segment")
    assert hand.panel.bar.isVisible() and not hand.panel.buttons["Segment"].isEnabled()
    hand.press("Cancel")
    hand.wait()
    assert "Cancelled" in hand.said and not Path("out/summary.json").exists(), hand.said
    hand.press("Segment")
    hand.wait()
    first = hand.labels
    np.testing.assert_array_equal(first, tifffile.imread("out/labels/input.tif"))

    same, different = mistakes(first, np.load("ids.npy"))
    centre, before = viewer.scene.camera.center, viewer.screenshot(flash=False)
    for key, points in (("s", different), ("m", same)):
        hand.key(key)
        for point in points:
            hand.drag(point)
    labels = hand.labels
    assert labels[same[0]] == labels[same[1]] and labels[different[0]] != labels[different[1]], hand.said
    shown = viewer.screenshot(flash=False)
    for point in different:
        hand.drag(point)
    assert "contradicts correction 1" in hand.said and viewer.scene.camera.center == centre, hand.said
    for key, expected in ("u", first), ("r", labels):
        hand.key(key)
        hand.key(key)
        np.testing.assert_array_equal(hand.labels, expected)
        assert np.array_equal(viewer.screenshot(flash=False), shown) == (key == "r")
    assert not np.array_equal(before, shown)

    hand.key("n")
    a, b = (tuple(point) for point in viewer.layers["marks"].data.astype(int))
    hand.key("y")
    assert hand.labels[a] == hand.labels[b]
    hand.key("b")
    viewer.reset_view()
    hand.drag((1, 20, 20), (1, 20, 60), (1, 60, 60))
    assert viewer.layers["strokes"].data[1][[20, 40, 40], [40, 60, 40]].tolist() == [1, 1, 0]
    hand.key("k")
    assert hand.panel.buttons["Section done"].isChecked()
    viewer.dims.set_point(0, 0)
    assert not hand.panel.buttons["Section done"].isChecked()
    hand.press("Save labels")
    hand.wait()
    last = hand.labels
    np.testing.assert_array_equal(tifffile.imread("out/proofread/input.tif"), last)
    viewer.window.remove_dock_widget(hand.panel)
    hand.drag((1, 20, 20), (1, 20, 60))
    QTest.keyClick(hand.canvas, "k")  # neither may count any more
    assert viewer.scene.camera.mouse_pan
    viewer.close()
    return last


def open_again(expected):
    seen = []
    napari.run = lambda: seen.append(Hand(napari.current_viewer()).labels)
    sys.argv = ["stc-view", "out"]
    try:
        view.main()
    except SystemExit as stop:
        assert stop.code == 0
    np.testing.assert_array_equal(seen[0], expected)
    napari.current_viewer().close()


if __name__ == "__main__":
    open_again(segment_and_correct())
