"""The layers that show a session."""

from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Image
from napari.utils import DirectLabelColormap

if TYPE_CHECKING:
    from stc.api.previewing import Preview
    from stc.api.session import Place, Session

STROKE_COLOURS = {None: "transparent", 1: "red", 2: "cyan", 3: "lime", 4: "magenta", 5: "white"}
PICKED_COLOURS = {None: "transparent", 1: "white", 2: "#ffb00030", 3: "#00b8ff30"}  # and a question's two
OPACITY = 0.35
MARK = 12  # px
SIZES = "stc sizes"  # in the metadata of a result's image, which has no file to state them
QUESTION_VIEW = 300  # px of the image that are shown round a question, at least


class Layers:
    def __init__(self, viewer: Any, session: "Session") -> None:
        self._viewer, self._session = viewer, session
        levels, self.placement = session.layers(), _placement(viewer, session)
        data: dict[str, Any] = {name: each if len(each) > 1 else each[0] for name, each in levels.items()}
        middle = levels["image"][-1][len(session.sections) // 2]
        low, high = np.percentile(middle[::4, ::4], [0.5, 99.5])
        limits, colours = (low, max(high, low + 1e-6)), DirectLabelColormap(color_dict=STROKE_COLOURS)
        viewer.dims.ndisplay = 2
        self.image = viewer.add_image(
            data["image"], name="image", rgb=False, contrast_limits=limits, **self.placement
        )
        thickness, _, pixel_size = session.finished.series.voxel
        self.image.metadata[SIZES] = pixel_size, thickness
        self.labels = viewer.add_labels(
            data["labels"], name="neurons", opacity=OPACITY, cache=False, **self.placement
        )
        outline = DirectLabelColormap(color_dict=PICKED_COLOURS)
        self.picked = viewer.add_labels(
            data["picked"], name="picked", colormap=outline, opacity=1, cache=False, **self.placement
        )
        self.strokes = viewer.add_labels(
            data["strokes"], name="strokes", colormap=colours, cache=False, **self.placement
        )
        self.organelles = [
            viewer.add_labels(data[name], name=name, visible=False, cache=False, **self.placement)
            for name in data.keys() & {"mitochondria"}
        ]
        self.synapses = viewer.add_points(
            ndim=3, name="synapses", size=MARK, symbol="x", face_color="red", **self.placement
        )
        self.marks = viewer.add_points(
            ndim=3, name="marks", size=MARK, face_color="yellow", border_color="black", **self.placement
        )
        for layer in self.all:
            layer.editable = False  # napari's own brush would make changes that no correction records
        viewer.dims.set_axis_label(-3, "section")
        self.previews: list[Any] = []
        self._hidden: list[Any] = []
        viewer.layers.selection.active = self.labels
        viewer.dims.events.ndisplay.connect(self._hide_in_3d, position="first")

    @property
    def all(self) -> list[Any]:
        return [
            self.image,
            self.labels,
            self.picked,
            self.strokes,
            *self.organelles,
            self.synapses,
            self.marks,
        ]

    @property
    def page(self) -> int:
        page = round(self.labels.world_to_data(self._viewer.dims.point)[0])
        return min(max(page, 0), len(self._session.sections) - 1)

    @property
    def middle(self) -> "Place":
        """The place in the middle of the view."""
        dims = self._viewer.dims
        point = np.array(dims.point)
        point[[*dims.displayed]] = self._viewer.scene.camera.center[-dims.ndisplay :]
        return self.labels.world_to_data(point)

    def refresh(self) -> None:
        for layer in (self.labels, self.picked, self.strokes):
            layer.refresh()
        self.labels.opacity = 0 if self._session.question else self.labels.opacity or OPACITY
        self.synapses.data = self._session.synapses()[1].mean(1)
        self.synapses.selected_data = set()
        self.show_marks(self._session.marks)

    def show_marks(self, places: Any) -> None:
        self.marks.data = np.reshape(places, (-1, 3))
        self.marks.selected_data = set()

    def go_to(self, place: "Place") -> None:
        """Brings a place to the middle of the view, whichever axes are shown."""
        dims, world = self._viewer.dims, np.array(self._viewer.dims.point)
        world[-3:] = self.labels.data_to_world(np.asarray(place, float))
        dims.ndisplay = 2
        dims.point = tuple(world)
        self._viewer.scene.camera.center = (0, *world[[*dims.displayed]])

    def go_to_marks(self) -> None:
        if len(marks := self._session.marks):
            self.go_to(np.where(np.isin(range(3), self._sliced), marks[0], marks.mean(0)))
            side = max(QUESTION_VIEW, 1.5 * np.ptp(marks[:, 1:], axis=0).max()) * self.labels.scale[-1]
            self._viewer.scene.camera.zoom = min(self._viewer.canvas.size) / side

    def flip(self) -> None:
        """Moves the view to the plane of the other mark."""
        here = np.rint(self.labels.world_to_data(self._viewer.dims.point))
        for mark in self._session.marks:
            if (mark != here)[self._sliced].any():
                self.go_to(np.where(np.isin(range(3), self._sliced), mark, self.middle))
                break

    def show_preview(self, preview: "Preview | None") -> None:
        """Shows a preview in place of the neurons of its section. With None, they show again."""
        if preview or self.previews:
            self._remove(self.previews)
            self.previews, self.labels.visible = [], not preview
        if preview:
            where = self.placement | {"translate": self.labels.data_to_world(np.array(preview.corner, float))}
            shown = {
                "name": "preview map",
                "colormap": "magenta",
                "blending": "additive",
                "contrast_limits": (0, 1),
            }
            self.previews = [
                self._viewer.add_labels(preview.labels[None], name="preview neurons", opacity=0.35, **where),
                self._viewer.add_image(preview.probabilities[None], opacity=0.6, rgb=False, **shown, **where),
            ]
            self.previews[0].editable = False
            self._viewer.layers.selection.active = self.strokes

    def remove(self) -> None:
        self._viewer.dims.events.ndisplay.disconnect(self._hide_in_3d)
        self._remove(self.all + self.previews)

    @property
    def _sliced(self) -> list[int]:
        """The axes, of our three, that have a slider."""
        dims = self._viewer.dims
        return [axis - dims.ndim + 3 for axis in dims.not_displayed if axis >= dims.ndim - 3]

    def _remove(self, layers: list[Any]) -> None:
        for layer in layers:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)

    def _hide_in_3d(self, event: Any) -> None:
        """Hides the stacks in 3D: they would be read whole, and drawn as a slab round the picked neuron."""
        if event.value == 3:
            self._hidden = [layer for layer in (*self.all[:-2], *self.previews) if layer.visible]
        for layer in self._hidden:
            layer.visible = event.value == 2


def _placement(viewer: Any, session: "Session") -> dict[str, Any]:
    """Returns the placement of the layers: in nm, unless the same stack is open in a place of its own.

    An open one that has no place gets ours.
    """
    frame, shape = session.frame, (len(session.sections), *session.proofreader.shape)
    ours = {"scale": frame.voxel, "translate": frame.origin}
    for layer in viewer.layers:
        if isinstance(layer, Image) and (1, *layer.level_shapes[0])[-3:] == shape and layer.ndim <= 3:
            if layer.ndim == 3 and ((layer.scale != 1).any() or layer.translate.any()):
                return {"scale": layer.scale, "translate": layer.translate, "units": layer.units}
            layer.scale, layer.translate = frame.voxel[-layer.ndim :], frame.origin[-layer.ndim :]
    return ours
