"""The layers that show a session."""

from typing import TYPE_CHECKING, Any

import numpy as np
from napari.utils import DirectLabelColormap

if TYPE_CHECKING:
    from stc.api.session import Session

STROKE_COLOURS = {None: "transparent", 1: "red", 2: "cyan"}
MARK = 12  # px
QUESTION_VIEW = 300  # px of the image that are shown round a question, at least


class Layers:
    def __init__(self, viewer: Any, session: "Session") -> None:
        self._viewer, self._session = viewer, session
        levels = session.layers()
        data: dict[str, Any] = {name: each if len(each) > 1 else each[0] for name, each in levels.items()}
        middle = levels["image"][-1][len(session.sections) // 2]
        low, high = np.percentile(middle[::4, ::4], [0.5, 99.5])
        self.image = viewer.add_image(
            data["image"], name="image", rgb=False, contrast_limits=(low, max(high, low + 1e-6))
        )
        self.labels = viewer.add_labels(data["labels"], name="neurons", opacity=0.35, cache=False)
        colours = DirectLabelColormap(color_dict=STROKE_COLOURS)
        self.strokes = viewer.add_labels(data["strokes"], name="strokes", colormap=colours, cache=False)
        self.marks = viewer.add_points(
            ndim=3, name="marks", size=MARK, face_color="yellow", border_color="black"
        )
        for layer in (self.labels, self.strokes, self.marks):
            layer.editable = False  # napari's own brush would make changes that no correction records
        viewer.layers.selection.active = self.labels

    @property
    def all(self) -> list[Any]:
        return [self.image, self.labels, self.strokes, self.marks]

    @property
    def page(self) -> int:
        page = round(self.labels.world_to_data(self._viewer.dims.point)[0])
        return min(max(page, 0), len(self._session.sections) - 1)

    def refresh(self) -> None:
        self.labels.refresh()
        self.strokes.refresh()
        self.show_marks(self._session.marks)

    def show_marks(self, places: Any) -> None:
        self.marks.data = np.reshape(places, (-1, 3))
        self.marks.selected_data = set()

    def go_to_marks(self) -> None:
        if len(marks := self._session.marks):
            self._viewer.dims.set_point(self._viewer.dims.ndim - 3, marks[0, 0])
            self._viewer.scene.camera.center = (0, *marks[:, 1:].mean(0))
            side = max(QUESTION_VIEW, 1.5 * np.ptp(marks[:, 1:], axis=0).max())
            self._viewer.scene.camera.zoom = min(self._viewer.canvas.size) / side

    def flip(self) -> None:
        """To the section of the other mark."""
        if others := [page for page in self._session.marks[:, 0] if page != self.page]:
            self._viewer.dims.set_point(self._viewer.dims.ndim - 3, others[0])

    def remove(self) -> None:
        for layer in self.all:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)
