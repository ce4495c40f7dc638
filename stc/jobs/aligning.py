"""The job of `stc-align`: from stitched sections to an aligned OME-Zarr volume, with its labels."""

import logging
import math
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.transform import downscale_local_mean
from tqdm import tqdm

from stc.data.pairing import Page, pages, pair
from stc.data.reading import open_all
from stc.errors import InputError
from stc.io import writers
from stc.io.rulers import Ruler
from stc.io.units import check_thickness
from stc.jobs.engines import Engine, explained
from stc.pipeline.runner import Task, Workers
from stc.registration.pairs import Match, match
from stc.registration.stack import Transform, transforms_of
from stc.volume.blocking import blocks
from stc.volume.boxes import Window, corner_of, overlap, shape_of, whole

MATCHING_PIXEL, LARGEST_SIDE = 12.0, 2048  # nm at which sections are matched; and px that they have at most
MOST_BACK = 4  # sections, so that three damaged ones in a row are bridged
SOUND = 0.6  # the share of blocks that agree, from which no earlier section is tried
SPLINE_REACH = 8  # px from which a cubic spline still feels a pixel
TRANSFORMS, SIDE_VIEWS = "transforms.npz", "side-views.png"

log = logging.getLogger(__name__)


def align(
    source: str,
    output: Path,
    engine: Engine,
    labels: str | None = None,
    section_thickness: float | None = None,
    **reading: Any,
) -> None:
    """Aligns sections, and writes `output` whole or not at all. `reading` has options of `open_stacks`."""
    check_thickness(section_thickness)
    if output.exists():
        raise InputError(f"{output} exists. Choose another output=, or delete it.")
    stacks = open_all(source, "image", **reading)
    if len(sections := pages(stacks)) < 2:
        raise InputError(f"{source} has one section, so there is nothing to align. Give a stack or a folder.")
    layers: dict[str, Sequence[Page | None]] = {"": sections}
    if labels:
        layers[f"labels/{Path(labels).stem}"] = pair(stacks, open_all(labels, "labels"))
    size, shapes = stacks[0].pixel_size, [page.stack.shape[1:] for page in sections]
    factor = max(
        round(MATCHING_PIXEL / (size or MATCHING_PIXEL / 2)), math.ceil(np.max(shapes) / LARGEST_SIDE), 1
    )
    rulers = [
        Ruler().with_step(step)
        for step in (section_thickness or stacks[0].section_thickness, *stacks[0].pixel_sides)
    ]
    output.absolute().parent.mkdir(parents=True, exist_ok=True)
    with (
        explained(output),
        engine(len(sections) // 8 + 1) as workers,
        tempfile.TemporaryDirectory(".partial", dir=output.absolute().parent) as scratch,
    ):
        calls = [(sections[max(z - MOST_BACK, 0) : z + 1], z, factor) for z in range(1, len(sections))]
        matches = [None, *_each(workers, "Matching", match_earlier, calls)]
        for page in (page for page, found in zip(sections[1:], matches[1:], strict=True) if not found):
            log.warning(
                "%s matches none of the sections before it, and moves as the last one does.", page.name
            )
        transforms, shape = transforms_of(matches, shapes, factor)
        folder, writes = Path(scratch, output.name), []
        for name, own in layers.items():
            dtype = np.result_type(*{page.stack.read(page.z, np.s_[:1, :1]).dtype for page in own if page})
            whole_shape = len(own), *shape
            writers.create_ome_zarr(
                folder / name, whole_shape, dtype, rulers, Path(name or output).stem, bool(name)
            )
            writes += [
                (page, z, transforms[z], shape, folder / name, bool(name))
                for z, page in enumerate(own)
                if page
            ]
        if labels:
            writers.write_json(folder / "labels/.zgroup", {"zarr_format": 2})
            writers.write_json(folder / "labels/.zattrs", {"labels": [Path(labels).stem]})
        lines = _each(workers, "Writing", write_section, writes)
        motions, bends = ([getattr(each, name) for each in transforms] for name in ("motion", "bends"))
        np.savez_compressed(folder / TRANSFORMS, motions=motions, bends=bends, spacing=transforms[0].spacing)
        _side_views(lines[: len(sections)], max(round(rulers[0].step / rulers[2].step), 1)).save(
            folder / SIDE_VIEWS
        )
        shutil.move(folder, output)


def match_earlier(sections: Sequence[Page], z: int, factor: int) -> tuple[int, Match] | None:
    """Matches the last of the sections, whose index is z, with the nearest before it that is sound."""
    own, best = _small(sections[-1], factor), None
    for back, page in enumerate(sections[-2::-1], 1):
        if (found := match(_small(page, factor), own)) and (not best or found.share > best[1].share):
            best = z - back, found
        if best and best[1].share >= SOUND:
            break
    return best


def write_section(
    page: Page, z: int, transform: Transform, shape: tuple[int, int], image: Path, is_labels: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Writes one aligned section, and returns its middle row before and after."""
    order, (height, width) = 0 if is_labels else 3, page.stack.shape[1:]
    windows = blocks(whole(shape), writers.CHUNK)
    writers.write_chunks(
        image, (((slice(z, z + 1), *w), _warped(page, transform, w, order)[None]) for w in windows)
    )
    before = page.stack.read(
        page.z, (slice(height // 2, height // 2 + 1), slice(0, min(width, LARGEST_SIDE)))
    )
    after = _warped(
        page, transform, (slice(shape[0] // 2, shape[0] // 2 + 1), slice(0, min(shape[1], LARGEST_SIDE))), 0
    )
    return before[0], after[0]


def _warped(page: Page, transform: Transform, window: Window, order: int) -> np.ndarray:
    """Returns a window of the aligned section, with 0 beyond the stored one."""
    places, frame = transform.places(window), whole(page.stack.shape)
    inside = ((places > -0.5) & (places < np.reshape(shape_of(frame), (2, 1, 1)) - 0.5)).all(0)
    if not inside.any():
        return np.zeros(inside.shape, page.stack.read(page.z, np.s_[:1, :1]).dtype)
    reached = (
        slice(int(along.min()) - SPLINE_REACH, int(along.max()) + SPLINE_REACH + 1) for along in places
    )
    source = overlap(tuple(reached), frame)
    pixels = page.stack.read(page.z, source)
    places -= np.reshape(corner_of(source), (2, 1, 1))
    if not order:  # by index, as ids of 64 bits would not survive a float
        nearest = np.ravel_multi_index(tuple((places + 0.5).astype(int)), pixels.shape, "clip")
        return np.where(inside, pixels.take(nearest), 0)
    found = ndimage.map_coordinates(pixels, places, np.float32, order, "mirror")
    found = found.clip(pixels.min(), pixels.max())
    return np.where(inside, found if pixels.dtype.kind == "f" else np.rint(found), 0).astype(pixels.dtype)


def _small(page: Page, factor: int) -> np.ndarray:
    """Reads a section a band at a time, made smaller by a factor."""
    (height, width), rows = (side - side % factor for side in page.stack.shape[1:]), 256 * factor
    bands = (
        page.stack.read(page.z, (slice(y, min(y + rows, height)), slice(0, width)))
        for y in range(0, height, rows)
    )
    return np.vstack([downscale_local_mean(band.astype(np.float32), factor) for band in bands])


def _each(workers: Workers, text: str, function: Any, calls: Sequence[tuple]) -> list[Any]:
    results: list[Any] = [None] * len(calls)
    with tqdm(total=len(calls), desc=text, unit="section", leave=False, disable=None) as bar:

        def task(number: int) -> Task:
            def done(future: Any) -> None:
                results[number] = future.result()
                bar.update()

            return Task(function, calls[number], done)

        workers.run([iter([map(task, range(len(calls)))])])
    return results


def _side_views(lines: Sequence[tuple[np.ndarray, np.ndarray]], stretch: int) -> Image.Image:
    """Returns the stack cut along its middle row: above as it was, and below as it is now."""
    rows = [*(before for before, _ in lines), np.zeros(0), *(after for _, after in lines)]
    width = max(map(len, rows))
    picture = np.array([np.pad(row.astype(float), (0, width - len(row))) for row in rows]).repeat(stretch, 0)
    return Image.fromarray(np.interp(picture, np.percentile(picture, (0, 99.9)), (0, 255)).astype(np.uint8))
