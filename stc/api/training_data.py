"""Writes what the user has marked as files for `data=folder`."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from stc.api.session import Session
from stc.arrays.scale import Scale
from stc.errors import InputError
from stc.models.folder import read_info
from stc.proofreading.corrections import INTERIOR, MEMBRANE, OF_ORGANELLES, done_sections, of_kind
from stc.proofreading.strokes import painted
from stc.volume.boxes import whole


def write_training_data(session: Session, folder: Path) -> dict[str, Any]:
    """Writes the marked sections as training data, and returns the options of a training that reads them."""
    finished, corrections = session.finished, session.proofreader.standing
    first = finished.sections[session.sections[0]]
    done, is_map = done_sections(corrections), first.stack.kind == "map"
    strokes = [each for each in of_kind(corrections, MEMBRANE, INTERIOR) if each.sections.isdisjoint(done)]
    info = read_info(finished.model)
    organelles = of_kind(corrections, *OF_ORGANELLES) if info["classifier"] == "cnn" and not is_map else []
    if is_map and not done:
        raise InputError("A model for maps learns from whole sections. Correct one, and mark it as done.")
    if len({each.kind for each in strokes}) == 1 and not done:
        raise InputError("The strokes are all of one kind. Paint both membranes and interiors, or undo them.")
    if not (done or strokes or organelles):
        raise InputError(
            "There is nothing to learn from. Correct some neurons, mark a section as done, or paint strokes."
        )
    window = whole(first.stack.shape)
    size = first.pixel_size or Scale.of(info["pixel_size"], info).assumed  # as the result was made
    options: dict[str, Any] = {"data.pixel_size": size, "data.raw": bool(not is_map or first.raw)}

    def write(key: str, part: str, z: int, pixels: np.ndarray) -> None:
        (folder / part).mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(
            folder / part / f"{z + 1:06}.tif", pixels, photometric="minisblack", compression="zlib"
        )
        options[f"data.{key}"] = folder / part

    with_strokes, with_organelles = (
        {each.a[0][0] for each in part if not is_map} for part in (strokes, organelles)
    )
    for z in sorted({*done, *with_strokes, *with_organelles}):
        if image := finished.image(z):
            write("images", "images", z, image.stack.read(image.z))
        if is_map:
            write("maps", "maps", z, finished.probabilities(z, window))
        if z in done:
            write("labels", "labels", z, session.proofreader.labels(z, window).astype(np.uint32))
        if z in with_strokes:
            write("strokes", "strokes", z, painted(strokes, z, window))
        if z in with_organelles:  # their values follow those of membrane and interior
            write("organelles", "organelles", z, painted(organelles, z, window).clip(2) - 2)
    return options
