"""The second dock: the picked neuron in 3D, the list of all neurons, and the history."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.components import ViewerModel
from napari.qt import QtViewer
from qtpy.QtCore import QAbstractTableModel, Qt
from qtpy.QtWidgets import QListWidget, QPushButton, QSplitter, QTableView, QVBoxLayout, QWidget

from stc.napari.background import Background

if TYPE_CHECKING:
    from stc.api.neurons import Neuron
    from stc.api.session import Place, Session
    from stc.napari.layers import Layers
    from stc.shapes.meshes import Mesh

ID, SIZE, NAME, TYPE, FINISHED = COLUMNS = ("id", "size", "name", "type", "finished")
CLICK = 4  # px of the screen, by which the mouse may move in a click
SURFACE, HEIGHT = "surface", 260


class Table(QAbstractTableModel):
    """The list of neurons. `annotate` gets a neuron, and what the user has typed or ticked for it."""

    def __init__(self, annotate: Callable[["Neuron", dict[str, Any]], None]) -> None:
        super().__init__()
        self.neurons: list[Neuron] = []
        self.unit, self._annotate, self._order = "", annotate, (SIZE, True)

    def show(self, neurons: Sequence["Neuron"]) -> None:
        self.beginResetModel()
        self.neurons = sorted(neurons, key=lambda each: _value(each, self._order[0]), reverse=self._order[1])
        self.endResetModel()

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        self._order = COLUMNS[column], order == Qt.SortOrder.DescendingOrder
        self.show(self.neurons)

    def rowCount(self, parent: Any = None) -> int:
        return len(self.neurons)

    def columnCount(self, parent: Any = None) -> int:
        return len(COLUMNS)

    def headerData(self, section: int, orientation: Any, role: Any = Qt.ItemDataRole.DisplayRole) -> Any:
        if role != Qt.ItemDataRole.DisplayRole or orientation != Qt.Orientation.Horizontal:
            return None
        return f"about {self.unit}" if COLUMNS[section] == SIZE else COLUMNS[section]

    def flags(self, index: Any) -> Any:
        column, flags = COLUMNS[index.column()], super().flags(index)
        if column == FINISHED:
            return flags | Qt.ItemFlag.ItemIsUserCheckable
        return flags | Qt.ItemFlag.ItemIsEditable if column in (NAME, TYPE) else flags

    def data(self, index: Any, role: Any = Qt.ItemDataRole.DisplayRole) -> Any:
        value = _value(self.neurons[index.row()], column := COLUMNS[index.column()])
        if column == FINISHED:
            state = Qt.CheckState.Checked if value else Qt.CheckState.Unchecked
            return state if role == Qt.ItemDataRole.CheckStateRole else None
        if role in (Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.EditRole):
            return f"{value:.3g}" if column == SIZE else str(value)
        return None

    def setData(self, index: Any, value: Any, role: Any = Qt.ItemDataRole.EditRole) -> bool:
        neuron, column = self.neurons[index.row()], COLUMNS[index.column()]
        value = Qt.CheckState(value) == Qt.CheckState.Checked if column == FINISHED else value
        if value != _value(neuron, column):
            self._annotate(neuron, {column: value})
        return True


class Neurons(QSplitter):
    """The dock of the picked neuron's surface, the list of neurons and the history.

    The surface also shows in the main `viewer`. `guarded` runs a step, and tells the user if it fails.
    """

    _session: "Session"
    _layers: "Layers"

    def __init__(self, table: Table, viewer: Any, guarded: Callable[[Callable[[], None]], None]) -> None:
        super().__init__()
        self._viewer, self._guarded = viewer, guarded
        self._surface: Mesh | None = None
        self._background = Background()
        self.is_following, self._is_outdated, self._listed_page = False, False, 0
        self.scene, self.table, self.rows = ViewerModel(), table, QTableView()
        self.scene.dims.ndisplay = 3
        self.view, self.history, self.take_back = (
            QtViewer(self.scene),
            QListWidget(),
            QPushButton("Take back"),
        )
        self.rows.setModel(table)
        self.rows.setSortingEnabled(True)
        self.rows.sortByColumn(COLUMNS.index(SIZE), Qt.SortOrder.DescendingOrder)
        self.rows.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.rows.setSelectionMode(QTableView.SelectionMode.SingleSelection)
        steps = QWidget()
        column = QVBoxLayout(steps)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(self.history)
        column.addWidget(self.take_back)
        for widget in (self.view, self.rows, steps):
            self.addWidget(widget)
        self.setMinimumHeight(HEIGHT)
        self.setSizes([2 * HEIGHT, 2 * HEIGHT, HEIGHT])

    def show_session(self, session: "Session", layers: "Layers") -> None:
        self._session, self._layers = session, layers
        self.table.unit = "µm³" if session.frame.is_stated else "voxels"
        self.follow()

    def follow_page(self) -> None:
        """Updates the dock for a new page if unlinked, as each section then has neurons of its own."""
        if not self._session.proofreader.linked and self._layers.page != self._listed_page:
            self.follow()

    def follow(self) -> None:
        """Brings the dock up to date, while the user goes on."""
        session, page = self._session, self._layers.page
        self.history.clear()
        self.history.addItems(session.history())
        self.history.scrollToBottom()
        self._listed_page, self._is_outdated = page, self.is_following
        if not self.is_following:
            self.is_following = True
            self._background.start(
                lambda: (session.neurons(page), session.surface()),
                lambda outcome: self._guarded(lambda: self._show(outcome)),
            )

    def show_surface_in(self, viewer: Any) -> None:
        colour = self._layers.labels.get_color(self._session.picked_id)
        _show_surface(viewer, self._surface if colour is not None else None, colour, self._layers.placement)

    def _show(self, outcome: Callable[[], Any]) -> None:
        self.is_following = False
        if self._is_outdated:
            self.follow()
            return
        (neurons, self._surface), before = outcome(), self.scene.layers.extent.world
        # Listing anew would close a cell that the user is typing in, and the next letters would be keys.
        if self.rows.state() != QTableView.State.EditingState:
            self.table.show(neurons)
            self.rows.clearSelection()
            picked = self._session.picked_id
            for row in (row for row, each in enumerate(self.table.neurons) if each.id == picked):
                self.rows.selectRow(row)
        for viewer in (self.scene, self._viewer):
            self.show_surface_in(viewer)
        if not np.array_equal(before, self.scene.layers.extent.world):
            self.scene.reset_view(reset_camera_angle=False)


def _show_surface(viewer: Any, mesh: "Mesh | None", colour: Any, placement: dict[str, Any]) -> None:
    """Shows a mesh in place of the last one. That goes last, or napari would turn the camera back."""
    old = [layer for layer in viewer.layers if layer.metadata.get("stc") == SURFACE]
    for layer in old:
        layer.name = f"last {SURFACE}"
    if mesh and viewer.dims.ndisplay == 3:
        # A layer's scale would distort the shading, so the vertices are scaled instead.
        voxel, placed = np.array(placement["scale"]), placement | {"scale": (1, 1, 1)}
        colours = np.tile(colour, (len(mesh.vertices), 1))
        options = {
            "name": SURFACE,
            "shading": "smooth",
            "vertex_colors": colours,
            "metadata": {"stc": SURFACE, "voxel": voxel},
        }
        viewer.add_surface(((mesh.vertices * voxel).astype(np.float32), mesh.faces), **options, **placed)
    for layer in old:
        viewer.layers.remove(layer)


def clicks_on_surface(then: Callable[["Place"], None]) -> Callable[[Any, Any], Iterator[None]]:
    """Returns a viewer's mouse callback, which tells where in the stack its surface was clicked."""

    def callback(viewer: Any, event: Any) -> Iterator[None]:
        pressed, ray = np.array(event.pos), (event.position, event.view_direction, event.dims_displayed)
        yield
        while event.type == "mouse_move":
            yield
        for layer in viewer.layers if abs(event.pos - pressed).max() <= CLICK else ():
            if layer.metadata.get("stc") == SURFACE and viewer.dims.ndisplay == 3:
                found = layer.get_value(ray[0], view_direction=ray[1], dims_displayed=ray[2], world=True)
                if found and found[1] is not None:
                    then(layer.vertices[layer.faces[found[1]]].mean(0) / layer.metadata["voxel"])
                break

    return callback


def _value(neuron: "Neuron", column: str) -> Any:
    return getattr(neuron if column in (ID, SIZE) else neuron.notes, column)
