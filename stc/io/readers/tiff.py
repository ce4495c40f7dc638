"""TIFF in all its variants: what its pages mean."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from stc.errors import InputError
from stc.io.axes import MAX_CHANNELS
from stc.io.readers.ome import described, images_of, xml_of
from stc.io.readers.tiff_geometry import data_bar, stated_rulers
from stc.io.readers.tiff_pages import open_quietly, read_pages
from stc.io.rulers import Ruler
from stc.io.source import Source, ends_early, read_raw, unknown_codec

_LETTERS = {"Y": "y", "X": "x", "Z": "z", "T": "t", "C": "c", "S": "s"}
TIFFFILE_AS_IMAGEJ = "1.11a"  # the version that tifffile writes
_RAMP_STEP = 16  # of 255; neighbours in a lookup table such as Fire differ by less


def open_source(path: Path) -> Source:
    with open_quietly(path) as file:
        if not file.pages or not _chain_is_whole(file):
            raise InputError("is truncated or damaged: pages are missing. Copy or export it again.")
        ome, imagej = xml_of(file), file.imagej_metadata or {}
        images = images_of(path, ome)  # first, as tifffile would read XML of any kind
        parts = _full_size(_series(path, file, ome, imagej))
        series, page = parts[0], parts[0].keyframe
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise unknown_codec(getattr(page.compression, "name", page.compression))
        if page.photometric == tifffile.PHOTOMETRIC.SEPARATED:
            raise InputError("is stored as printing inks (CMYK). Save it as greyscale or RGB.")
        dtype = np.dtype(series.dtype).newbyteorder(file.byteorder)
        shape, axes = _joined(parts) if len(parts) > 1 else (series.shape, _axes(file, series, imagej))
        image = described(path, images, page.imagelength, page.imagewidth)
        planes = image.planes.get(path.name, [])
        if planes and [z - planes[0][0] for z, _ in planes] != [number for _, number in planes]:
            raise InputError(
                "holds sections of an OME-TIFF that are not in a row. Save the stack as one file."
            )
        if len(parts) == 1 and series.dataoffset is not None and dtype.kind != "b":
            read = partial(read_raw, path, series.dataoffset, dtype, shape)
            truncated = ends_early(path, series.dataoffset, dtype, shape)
        else:
            pages = [each for part in parts for each in part if each is not None]
            if len(parts) > 1:  # tifffile groups pages by their encoding, whatever their order
                pages.sort(key=lambda each: each.treeindex)
            read = partial(read_pages, path, np.array([each.offset for each in pages]), shape)
            truncated = len(pages) * page.size != math.prod(shape) or not all(map(_is_whole, pages))
        through, down, across = stated_rulers(
            file, page, image.rulers(start := planes[0][0] if planes else 0)
        )
        by_letter = dict.fromkeys("zq?", through) | {"y": down, "x": across}
        ruled = "zyx" if planes and axes in ("", "yx") else axes or "yx"
        return Source(
            shape,
            dtype,
            read,
            axes,
            rulers=tuple(by_letter.get(letter, Ruler()) for letter in ruled),
            palette=_palette(page, imagej),
            white_is_zero=_white_is_zero(page),
            truncated=truncated,
            data_bar=data_bar(file, page),
            offset_in_voxels=True,
            copies_width=True,
            set_name=str(path.with_name(min(image.planes))) if planes else "",
            first_section=start,
        )


def _chain_is_whole(file: tifffile.TiffFile) -> bool:
    """Whether the last page says that it is the last. At a broken link, tifffile just stops counting."""
    file.filehandle.seek(file.pages.next_page_offset or 0)
    return file.filehandle.read(file.tiff.offsetsize) == bytes(file.tiff.offsetsize)


def _is_whole(page: Any) -> bool:
    ends = [start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=False)]
    return len(ends) >= math.prod(page.keyframe.chunked) and max(ends) <= page.parent.filehandle.size


def _series(path: Path, file: Any, ome: str, imagej: dict[str, Any]) -> list[Any]:
    """tifffile's series, without the descriptions that do not hold for this file's own pages."""
    first, count = file.pages.first, len(file.pages)
    images = imagej.get("images") or math.prod(imagej.get(n, 1) for n in ("channels", "slices", "frames"))
    if len(set(re.findall('FileName="([^"]*)"', ome))) > 1 or "BinaryOnly" in ome:
        file.is_ome = False  # one file of a set, whose others are inputs too
    file.is_uniform = False  # tifffile would judge this by four of the pages
    if count == 1 and first.is_final:
        start, size = first.dataoffsets[0], file.filehandle.size
        if first.offset < start < size - first.nbytes:  # more pixels follow, as in ImageJ's stacks over 4 GB
            if start + images * first.nbytes > size:
                raise InputError("is truncated or damaged: sections are missing. Copy or export it again.")
            return file.series
    # Programs that split or join stacks copy the description, with its count of pages.
    if images != count:
        file.is_imagej = False
    if file.is_shaped and _described_pages(path) != count:
        file.is_shaped = False
    return file.series


def _described_pages(path: Path) -> int:
    """Opens the file a second time, as tifffile keeps the series that it has once found."""
    with open_quietly(path) as file:
        file.is_uniform = False
        if len(file.pages) > 1 and any(each.get("truncated") for each in file.shaped_metadata or ()):
            raise InputError("holds several stacks without page headers. Save each as a file of its own.")
        levels = [level for part in file.series for level in part.levels if not level.keyframe.is_subifd]
        return sum(level.size // level.keyframe.size for level in levels)


def _full_size(series: list[Any]) -> list[Any]:
    """All but thumbnails. A stack that was saved a page at a time has one series for each page."""
    largest = max((part.keyframe for part in series), key=lambda page: page.imagelength * page.imagewidth)
    parts = [p for p in series if p.keyframe is largest or not p.keyframe.is_reduced]
    parts = [p for p in parts if 16 * p.keyframe.size > largest.size and not _is_preview(p, largest)]
    if len({(p.keyframe.shape, p.dtype, p.keyframe.photometric) for p in parts}) > 1:
        raise InputError("holds pages of different sizes or types. Save each as a file of its own.")
    if len(parts) > 1 and any("C" in part.axes for part in parts):
        raise InputError("holds several images with channels. Save each as a file of its own.")
    return parts


def _is_preview(part: Any, image: Any) -> bool:
    """Cameras put a smaller copy for the screen before or after the image, and do not flag it as one."""
    page = part.keyframe
    smaller = page.imagelength < image.imagelength and page.imagewidth < image.imagewidth
    for_screens = page.dtype == np.uint8 and (page.dtype, page.photometric) != (
        image.dtype,
        image.photometric,
    )
    return smaller and for_screens and len(part) == 1 and page.index in (0, len(page.parent.pages) - 1)


def _joined(parts: list[Any]) -> tuple[tuple[int, ...], str]:
    """Shape and axes of several series as one stack."""
    first, page = parts[0], parts[0].keyframe
    if first.kind == "shaped" and first.axes in ("QYX", "SYX") and len({p.shape for p in parts}) == 1:
        # Bare arrays, appended one by one: each is a few sections, or the classes of one.
        return (len(parts), *first.shape), "t?yx" if first.shape[-1] > MAX_CHANNELS else ""
    return (sum(map(len, parts)), *page.shape), "z" + "".join(_LETTERS[a] for a in page.axes)


def _axes(file: tifffile.TiffFile, series: Any, imagej: dict[str, Any]) -> str:
    axes = "".join(_LETTERS.get(letter, "q") for letter in series.axes)
    if series.kind == "shaped":
        if "axes" in (file.shaped_metadata or ({},))[0]:
            return axes if set("yx") <= set(axes) else ""
        if not axes.endswith("yxs"):
            # A bare array: tifffile made up the axes, and calls three or four sections a colour image.
            return axes.replace("s", "?") if axes.endswith("syx") else ""
    if axes in ("cyx", "cyxs") and not _is_composite(imagej):
        return "?" + axes[1:]  # what a plain stack becomes when it is saved for ImageJ or as OME
    return axes


def _is_composite(imagej: dict[str, Any]) -> bool:
    """Newer versions of tifffile call every plain stack so. ImageJ's own have its version, or colours."""
    is_bare = imagej.get("ImageJ") == TIFFFILE_AS_IMAGEJ and not {"LUTs", "Ranges"} & imagej.keys()
    return imagej.get("mode") == "composite" and not is_bare


def _palette(page: Any, imagej: dict[str, Any]) -> np.ndarray | None:
    if page.photometric != tifffile.PHOTOMETRIC.PALETTE or page.colormap is None:
        return None
    # The standard asks for 16 bits, yet some programs write 8.
    palette = (page.colormap.T >> 8 * int(page.colormap.max() > 255)).astype(np.uint8)
    is_ramp = abs(np.diff(palette.astype(int), axis=0)).max() < _RAMP_STEP
    false_colours = imagej and is_ramp and np.ptp(palette, axis=1).any()
    return None if false_colours else palette


def _white_is_zero(page: Any) -> bool:
    if page.bitspersample == 1 and page.software.startswith("tifffile"):
        return False  # it tags every boolean array so, and stores True as 1 all the same
    return page.tags.valueof("PhotometricInterpretation") == tifffile.PHOTOMETRIC.MINISWHITE
