"""Uses the plugin as a user would. test_napari.py runs it, in a folder with maps.tif and ids.npy."""

import sys
import time
from pathlib import Path

import napari
import numpy as np
import tifffile
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from scipy import ndimage

from stc.api.session import OUTLINE
from stc.napari import command as view
from tests.proofreading.test_editor import mistakes

LEFT = Qt.MouseButton.LeftButton


class Hand:
    def __init__(self, viewer):
        self.viewer = viewer
        self.panel = next(iter(viewer.window.dock_widgets.values()))
        self.canvas = viewer.window._qt_viewer.canvas.native
        viewer.window.resize(1300, 950)
        QTest.qWait(200)

    def wait(self, seconds=200):
        deadline = time.monotonic() + seconds
        while self.panel.is_busy or (self.panel.dock and self.panel.dock.is_following):
            assert time.monotonic() < deadline
            QTest.qWait(20)

    def press(self, name):
        QTest.mouseClick(self.panel.buttons[name], LEFT)

    def key(self, letter):
        QTest.keyClick(self.canvas, letter)
        self.wait()

    def drag(self, *points, held=Qt.KeyboardModifier.NoModifier):
        """A click, if there is one point."""
        world = np.array([self.viewer.layers["neurons"].data_to_world(point) for point in points])
        self.viewer.dims.set_point(0, world[0, 0])
        camera, middle = self.viewer.scene.camera, np.array([self.canvas.height(), self.canvas.width()]) / 2
        places = (world[:, 1:] - camera.center[1:]) * camera.zoom + middle
        first, *rest = (QPoint(round(x), round(y)) for y, x in places)
        QTest.mousePress(self.canvas, LEFT, held, first)
        for place in rest:
            QTest.qWait(30)
            QTest.mouseMove(self.canvas, place)
        QTest.mouseRelease(self.canvas, LEFT, held, [first, *rest][-1])
        QTest.qWait(30)
        self.wait()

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
    form.thickness.setValue(30)
    form.link.setChecked(True)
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
    viewer.dims.set_point(0, 30 * different[0][0])
    shown = viewer.screenshot(flash=False)
    for point in different:
        hand.drag(point)
    assert "contradicts correction 1" in hand.said and viewer.scene.camera.center == centre, hand.said
    for key, expected in ("u", first), ("r", labels):
        hand.key(key)
        hand.key(key)
        np.testing.assert_array_equal(hand.labels, expected)
        viewer.scene.camera.center, viewer.layers["marks"].data = centre, np.zeros((0, 3))
        viewer.dims.set_point(0, 30 * different[0][0])
        assert np.array_equal(viewer.screenshot(flash=False), shown) == (key == "r")
    assert not np.array_equal(before, shown)

    by_neuron(hand, same, different)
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
    assert hand.said == "This section is done."
    viewer.dims.set_point(0, 0)
    assert not hand.panel.buttons["Section done"].isChecked()
    hand.press("Save labels")
    hand.wait()
    hand.press("Export")
    hand.wait()
    assert "<b>a name" in Path("out/neurons.csv").read_text(), hand.said
    last = hand.labels
    np.testing.assert_array_equal(tifffile.imread("out/proofread/input.tif"), last)
    viewer.window.remove_dock_widget(hand.panel)
    hand.drag((1, 20, 20), (1, 20, 60))
    QTest.keyClick(hand.canvas, "k")  # neither may count any more
    assert viewer.scene.camera.mouse_pan
    viewer.close()
    return last


def by_neuron(hand, same, different):
    """It leaves the corrections as it found them, but for a name."""
    viewer, panel, labels = hand.viewer, hand.panel, hand.labels
    dock, session = panel.dock, panel.session
    assert viewer.layers["neurons"].scale.tolist() == viewer.layers["<b>maps"].scale.tolist() == [30, 4, 4]
    hand.key("m")
    hand.drag((1, 20, 20), (1, 100, 120), held=Qt.KeyboardModifier.AltModifier)
    QTest.keyPress(hand.canvas, Qt.Key.Key_Space)
    centre = viewer.scene.camera.center
    hand.drag((1, 20, 20), (1, 40, 60), (1, 100, 120))
    QTest.keyRelease(hand.canvas, Qt.Key.Key_Space)
    assert (
        len(session.history()) == 2
        and viewer.scene.camera.center != centre
        and not viewer.scene.camera.mouse_pan
    )
    viewer.reset_view()

    hand.key("l")
    hand.drag(same[0])
    whole, row = len(dock.scene.layers[0].faces), dock.rows.currentIndex().row()
    assert dock.table.neurons[row].id == labels[same[0]], hand.said
    inside = labels[same[0][0]] == labels[same[0]]
    rim = inside & (ndimage.distance_transform_edt(inside) <= OUTLINE)
    np.testing.assert_array_equal(viewer.layers["picked"].data[same[0][0]], rim)
    outlined, viewer.layers["picked"].visible = viewer.screenshot(flash=False), False
    assert (outlined[..., :3] == 255).all(-1).sum() > (viewer.screenshot(flash=False) == 255).all(-1).sum()
    viewer.layers["picked"].visible = True
    dock.history.setCurrentRow(1)
    QTest.mouseClick(dock.take_back, LEFT)
    hand.wait()
    assert len(dock.scene.layers[0].faces) < whole and hand.labels[same[0]] != hand.labels[same[1]]
    viewer.dims.set_point(0, 30 * ((same[0][0] + 1) % 3))
    hand.key("u")
    assert panel.layers.page == same[0][0] and len(dock.scene.layers[0].faces) == whole

    scene, inside = dock.view.canvas.native, np.array(same[0]) * (30, 4, 4)
    dock.scene.scene.camera.center = tuple(inside)
    QTest.qWait(100)
    QTest.mouseClick(scene, LEFT, pos=QPoint(scene.width() // 2, scene.height() // 2))
    (mark,) = viewer.layers["marks"].data
    assert abs(np.argwhere(labels == labels[same[0]]) - mark).max(1).min() <= 2
    np.testing.assert_allclose(viewer.scene.camera.center[1:], 4 * mark[1:])

    dock.table.setData(dock.table.index(dock.rows.currentIndex().row(), 2), "<b>a name")
    hand.wait()
    dock.rows.sortByColumn(2, Qt.SortOrder.DescendingOrder)
    assert (dock.table.neurons[0].id, dock.table.neurons[0].notes.name) == (labels[same[0]], "<b>a name")
    hand.key("w")
    viewer.reset_view()
    hand.drag(same[0], end := (same[0][0], 20, 140))
    assert hand.labels[end] == labels[same[0]] != labels[end], hand.said
    hand.key("a")
    assert [line.partition(" · ")[0] for line in session.history()[-2:]] == ["4. redraw", "5. learn"], (
        hand.said
    )
    hand.key("u")
    hand.key("u")

    viewer.dims.ndisplay = 3
    assert [layer.name for layer in viewer.layers if layer.visible] == ["synapses", "marks", "surface"]
    viewer.dims.ndisplay = 2
    viewer.dims.transpose()
    hand.key("n")
    np.testing.assert_allclose(viewer.scene.camera.center[1:], 4 * viewer.layers["marks"].data.mean(0)[:0:-1])
    viewer.dims.transpose()
    assert viewer.layers["neurons"].visible and "surface" not in viewer.layers

    def fail():
        raise RuntimeError("SCIP: out of memory")

    session.save, save = fail, session.save
    hand.press("Save labels")
    hand.wait(20)
    assert "SCIP: out of memory" in hand.said and panel.buttons["Save labels"].isEnabled()
    session.save = save


def open_again(expected):
    seen = []
    napari.run = lambda: seen.append(Hand(napari.current_viewer()))
    sys.argv = ["stc-view", "out"]
    try:
        view.main()
    except SystemExit as stop:
        assert stop.code == 0
    (hand,) = seen
    np.testing.assert_array_equal(hand.labels, expected)
    options, buttons = hand.panel.form.read()[-1], hand.panel.buttons
    assert (options.pixel_size, options.section_thickness, options.link) == (4, 30, True)
    assert buttons["Merge"].parentWidget().y() < buttons["Segment"].parentWidget().y()
    assert hand.viewer.dims.axis_labels[0] == "section"
    napari.current_viewer().close()


if __name__ == "__main__":
    open_again(segment_and_correct())
