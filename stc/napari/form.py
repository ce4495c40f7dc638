"""The part of the panel that says what to segment, and how."""

from pathlib import Path
from typing import Any

from napari.layers import Image
from qtpy.QtWidgets import QCheckBox, QComboBox, QDoubleSpinBox, QFormLayout, QLineEdit, QWidget

from stc.config import Config
from stc.errors import InputError
from stc.napari.layers import SIZES


class Form(QWidget):
    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self.layer, self.model, self.output = QComboBox(), QComboBox(), QLineEdit()
        self.model.setEditable(True)
        self.model.addItems(["cnn", "forest", "maps"])
        self.model.setToolTip("A shipped model, or a model folder. With maps, the layer is a membrane map.")
        self.pixel_size, self.thickness, self.link = _nanometres(), _nanometres(), QCheckBox("Link in 3D")
        self.output.setPlaceholderText("outputs/LAYER")
        rows = QFormLayout(self)
        rows.setContentsMargins(0, 0, 0, 0)
        rows.addRow("Image", self.layer)
        rows.addRow("Model", self.model)
        rows.addRow("Pixel size", self.pixel_size)
        rows.addRow(self.link, self.thickness)
        self.thickness.setToolTip("From one section to the next")
        rows.addRow("Folder", self.output)
        viewer.layers.events.inserted.connect(self.list_layers)
        viewer.layers.events.removed.connect(self.list_layers)
        self.list_layers()

    def list_layers(self, _: Any = None) -> None:
        chosen = self.layer.currentData()
        self.layer.clear()
        for layer in self._viewer.layers:
            if isinstance(layer, Image):
                self.layer.addItem(layer.name, layer)
                if layer is chosen:
                    self.layer.setCurrentIndex(self.layer.count() - 1)

    def read(self) -> tuple[Any, str | None, Path, Config]:
        """Returns the pixels, their file, the output folder and the other options."""
        if (layer := self.layer.currentData()) is None:
            raise InputError("No image is open. Drag one into the window.")
        if layer.rgb:
            raise InputError(f"{layer.name} is in colour. Run stc-infer on its file, and open the result.")
        pixel_size, thickness = layer.metadata.get(SIZES, (None, None))
        config = Config(
            model=self.model.currentText(),
            pixel_size=self.pixel_size.value() or pixel_size,
            link=self.link.isChecked(),
            section_thickness=self.thickness.value() or thickness,
        )
        output = Path(self.output.text() or Path("outputs", Path(layer.name).name))
        return layer.data[0] if layer.multiscale else layer.data, layer.source.path, output, config


def _nanometres() -> QDoubleSpinBox:
    box = QDoubleSpinBox()
    box.setRange(0, 999)
    box.setSuffix(" nm")
    box.setSpecialValueText("from the file")
    return box
