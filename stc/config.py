"""All options of a segmentation, in one type. Hydra fills it for `stc-infer`, and Python's callers do too."""

import functools
import inspect
import math
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from stc.errors import InputError

METHODS = ("stc", "paper", "graphcut", "gala", "threshold")
# The fields that lie in one of Hydra's groups, and their keys there.
IN_GROUPS = {
    "method": ("method", "name"),
    "continuity": ("method", "continuity"),
    "gap": ("solver", "gap"),
    "time_limit": ("solver", "time_limit"),
}


@dataclass(frozen=True)
class Config:
    """What to segment, and how. Each of the first five is a path or, in Python, an array.

    Attributes:
        input: A file, file.h5/path, store, folder, pattern or URL; "sample" is a synthetic section.
        raw: The raw images that go with a membrane map.
        mask: 0 where there is no tissue. It replaces the search for bars, resin and folds.
        segments: Someone else's labels to start from, whose ids are kept.
        truth: Labels to score against.
        corrections: A file of corrections, which hold in the result.
        output: The folder of the result; None is one under outputs/, named after the input and the options.
        overwrite: Whether to replace the results that the folder holds.
        format: Of the images written: "tiff", or "zarr" with a pyramid. None is Zarr for a store, else TIFF.
        sections: Those to take, counted from 1 along the whole input, such as "21-30" or "1,3,5-7".
        region: The box to take, y and then x, in pixels from 0 without the end: "2000:3000,500:1500".
        axes: Such as "zyx", where the input leaves them open.
        channel: The one to read, counted from 0.
        offsets: For each channel of affinities, its steps along z, y and x in voxels.
        invert: Whether membranes are bright in the image, or dark in the map.
        pixel_size: In nm. None is the file's, or else that of the model's training data.
        section_thickness: The nm from one section to the next.
        max_pixels: The most that one section may have.
        model: A folder that `stc-train` wrote, or a name such as "cnn-fly". None is the classifier's own.
        classifier: "cnn" or "forest" for images; "maps" or "affinities" if the input is those.
        method: "stc", "paper", "graphcut", "gala" or "threshold".
        bias: From -0.5 to 0.5. Above 0 gives more splits and fewer merges.
        gap: The share of the optimum within which the solver of method="paper" may stop.
        time_limit: The seconds that the solver may take for each tile or block.
        continuity: Whether no membrane may end loosely: Eq. 7, or the multicut's cycle inequalities.
        link: Whether a neuron has one id through all sections, which must be aligned.
        join: Whether linked files are consecutive parts of one volume.
        isotropic: Whether linked voxels that are about cubes are segmented in 3D.
        adapt: Whether to even out how bold the net's map is on this tissue.
        tile: The side of what is solved at a time, in the model's pixels.
        halo: What a tile sees beyond that, in the same pixels.
        block: How many linked sections are solved at a time.
        device: "auto", or a device of PyTorch such as "cpu" or "cuda:1".
        engine: Where the tasks run: a function's path as "_target_", and its arguments.
        logger: Where `stc-infer` logs the run.
    """

    method: str = "stc"
    bias: float = 0.0
    gap: float = 0.005
    time_limit: float = 60.0
    continuity: bool = True
    link: bool = False
    join: bool = False
    isotropic: bool = True
    adapt: bool = True
    model: str | None = None
    classifier: str | None = None

    input: Any = None
    raw: Any = None
    mask: Any = None
    segments: Any = None
    truth: Any = None
    corrections: str | None = None
    output: str | None = None
    overwrite: bool = False
    format: str | None = None

    sections: str | None = None
    region: str | None = None
    axes: str | None = None
    channel: int | None = None
    offsets: Any = None
    invert: bool = False
    pixel_size: float | None = None
    section_thickness: float | None = None
    max_pixels: int = 2**30

    tile: int = 1024
    halo: int = 80
    block: int = 64
    device: str = "auto"
    engine: Mapping[str, Any] = field(default_factory=lambda: {"_target_": "stc.jobs.engines.local"})
    logger: Mapping[str, Any] = field(default_factory=lambda: {"backend": "none"})

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"There is no method {self.method!r}. Choose from {', '.join(METHODS)}.")
        for name in ("bias", "gap", "time_limit"):
            if not isinstance(value := getattr(self, name), Real):
                raise InputError(
                    f"{name}={value!r} is not a number. Give one, such as {getattr(Config, name)}."
                )
            object.__setattr__(self, name, float(value))  # or 0 and 0.0 would be two jobs
        if not -0.5 <= self.bias <= 0.5:
            raise InputError(f"bias={self.bias} is out of range. Give a value from -0.5 to 0.5.")
        if not 0 <= self.gap <= 1:
            raise InputError(f"The solver's gap {self.gap} is out of range. Give a share from 0 to 1.")
        if math.isnan(self.time_limit) or self.time_limit < 0:
            raise InputError(f"The time limit {self.time_limit} is out of range. Give seconds, 0 or more.")
        for name, unit, least in (("tile", "pixels", 64), ("halo", "pixels", 16), ("block", "sections", 2)):
            if not isinstance(value := getattr(self, name), Integral) or int(value) < least:
                raise InputError(f"{name}={value} is not a usable size. Give whole {unit}, {least} or more.")

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Config":
        """Returns the one that has these `options`."""
        given = {each.name: options[each.name] for each in fields(cls) if each.name in options}
        grouped = {
            name: options[group][key] for name, (group, key) in IN_GROUPS.items() if key in options[group]
        }
        return cls(**given | grouped)

    @property
    def options(self) -> dict[str, Any]:
        """Its fields as the command line names them, and as a result records them."""
        options = {name: value for name, value in vars(self).items() if name not in IN_GROUPS}
        for name, (group, key) in IN_GROUPS.items():
            options.setdefault(group, {})[key] = getattr(self, name)
        return options


def target_of(node: Mapping[str, Any], *later: Any) -> functools.partial:
    """Returns the function at a node's "_target_", with the node's other keys as its arguments.

    `later` stand for the arguments that each call will add. Hydra's `instantiate` resolves values twice,
    which breaks a path that holds `${`.
    """
    arguments = {**node}
    target = pkgutil.resolve_name(arguments.pop("_target_"))
    try:
        inspect.signature(target).bind(*later, **arguments)
    except TypeError as error:  # after ++ or ~ on the command line
        raise InputError(f"{target.__name__}: {error}. --cfg job lists the options.") from None
    return functools.partial(target, **arguments)
