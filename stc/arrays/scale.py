"""The pixel sizes of a model."""

from typing import Any, NamedTuple


class Scale(NamedTuple):
    """The pixel sizes of a model, in nm; None if its training data had none."""

    working: float | None  # what inputs are rescaled to
    assumed: float | None  # of an input that states none: that of the training data as it came
    voxel: float | None = None  # that of its 3D refiner, if it has one

    @classmethod
    def of(cls, working: float | None, info: dict[str, Any]) -> "Scale":
        return cls(working, info.get("data_pixel_size") or working, info.get("voxel_size"))
