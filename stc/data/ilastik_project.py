"""Strokes and raw data of an ilastik pixel classification project. Its pickles are never read."""

import logging
import re
from dataclasses import replace
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any

import h5py
import numpy as np

from stc.data.annotations import membrane_first
from stc.errors import InputError
from stc.io import paths
from stc.io.axes import parse_axistags
from stc.io.formats import open_source
from stc.io.opening import ReadOptions, build_stack
from stc.io.readers.hdf5 import as_text, open_file, tagged_rulers
from stc.io.rulers import Ruler
from stc.io.source import Index, Source, reading
from stc.io.stack import Stack

log = logging.getLogger(__name__)

Strokes = dict[int, np.ndarray]
_MEMBRANE = re.compile("membran|boundar|border|edge|wall", re.IGNORECASE)
_NEGATED = re.compile(r"\b(no|non|not)([^a-z]|membran|boundar)", re.IGNORECASE)


def read_project(path: str | Path, channel: int | None = None) -> list[tuple[Stack, Strokes]]:
    """Reads each painted data set with its strokes by section index: 1 membrane, 2 interior.

    `channel` holds for the data sets that have several.
    """
    options = ReadOptions(channel=channel)
    with reading(path):
        project = paths.find(path)[0][0]
        if not project.is_file() or not h5py.is_hdf5(project):
            raise InputError("is not an ilastik project. Give the .ilp file that ilastik saved.")
        with open_file(project) as file:
            if "PixelClassification/LabelSets" not in file:
                raise InputError("holds no strokes of pixel classification. Give a project of that workflow.")
            lanes = []
            for name, blocks in sorted(file["PixelClassification/LabelSets"].items()):
                if len(blocks):
                    info = file[f"Input Data/infos/lane{int(name.removeprefix('labels')):04}/Raw Data"]
                    stack = _raw_data(project, info, options)
                    lanes.append((stack, _strokes(blocks, info, stack)))
            names = [as_text(name) for name in file.get("PixelClassification/LabelNames", ())]
        stems = paths.unique_stems([Path(f"{stack.stem}.raw") for stack, _ in lanes])
        lanes = [
            (replace(stack, stem=stem), marks) for (stack, marks), stem in zip(lanes, stems, strict=True)
        ]
        return _two_classes([lane for lane in lanes if lane[1]], names, project)


def parse_block_slice(text: Any) -> Index:
    """Parses the place of a block from text such as "[25:26,7:11,6:28,0:1]"."""
    written = as_text(text).replace(" ", "")
    if not re.fullmatch(r"\[[0-9]{1,9}:[0-9]{1,9}(,[0-9]{1,9}:[0-9]{1,9})*\]", written):
        raise InputError(f"a block of strokes has the unreadable place {written[:40]!r}. Save it again.")
    return tuple(slice(*map(int, part.split(":"))) for part in written[1:-1].split(","))


def _field(info: h5py.Group, key: str) -> str:
    return as_text(info[key][()]) if key in info else ""


def _raw_data(project: Path, info: h5py.Group, options: ReadOptions) -> Stack:
    if _field(info, "location") == "ProjectInternal":
        found = [(project, f"Input Data/local_data/{_field(info, 'datasetId')}")]
    else:
        found = _locate(project, _field(info, "filePath"))
    sources = []
    for file, inner in found:
        with reading(file):
            sources.append(open_source(file, inner))
    source = sources[0] if len(sources) == 1 else _join(sources)
    axes, resolutions = parse_axistags(_field(info, "axistags"))
    rulers = dict(zip(axes, tagged_rulers(axes, resolutions, _field(info, "axis_units")), strict=False))
    if len(axes) == len(source.shape) + 1:
        axes = axes.replace("c", "")  # ilastik gives grey pictures a channel axis
    if len(axes) > len(source.shape) and len(sources) == 1:
        axes = axes.replace("z", "").replace("t", "")
    if any(each.unit for each in rulers.values()):
        source = replace(source, rulers=tuple(rulers.get(axis, Ruler()) for axis in axes))
    has_channels = dict(zip(axes, source.shape, strict=False)).get("c", 1) > 1
    options = replace(options, axes=axes, channel=options.channel if has_channels else None)
    try:
        with reading(found[0][0]):
            return build_stack(source, found[0][0], "image", options)
    except InputError as error:  # the project settles the axes, so that is no way out here
        raise InputError(re.sub(r", or set axes=[^.]*", "", str(error))) from error.__cause__


def _locate(project: Path, stored: str) -> list[tuple[Path, str]]:
    """Finds the files of raw data. ilastik lists a sequence with the path separator of its own system."""
    found = []
    # A colon after a single letter belongs to a Windows drive.
    for entry in (each for part in stored.split(";") for each in re.split(r"(?<=..):", part)):
        parts = PureWindowsPath(entry).parts
        # A project that moved to another machine often has its data beside it, under the path's last parts.
        places = [entry.replace("\\", "/"), *("/".join(parts[i:]) for i in range(1, len(parts)))]
        for place in filter(None, places):
            try:
                found += paths.find(project.parent / place)
                break
            except InputError:
                continue
        else:
            raise InputError(f"its raw data {entry!r} is missing. Put that file beside the project.")
    return found


def _join(sources: list[Source]) -> Source:
    """Joins a sequence of files into one stack."""
    first = sources[0]
    if any((source.shape, source.dtype) != (first.shape, first.dtype) for source in sources):
        raise InputError("its raw data is a sequence of files that differ in size or type. Make them alike.")
    truncated = any(source.truncated for source in sources)
    read = partial(_read_sequence, sources)
    rulers = (Ruler(), *first.rulers) if len(first.rulers) == len(first.shape) else first.rulers
    return replace(first, shape=(len(sources), *first.shape), read=read, rulers=rulers, truncated=truncated)


def _read_sequence(sources: list[Source], index: Index) -> np.ndarray:
    return np.stack([source.read(index[1:]) for source in sources[index[0]]])


def _strokes(blocks: h5py.Group, info: h5py.Group, stack: Stack) -> Strokes:
    sizes = dict(zip(stack.axes, stack.source.shape, strict=True)) | {"c": 1}
    counted = [axis for axis in stack.axes if axis in "zt"]
    strokes: Strokes = {}
    for block in blocks.values():
        place = parse_block_slice(block.attrs.get("blockSlice"))
        axes, _ = parse_axistags(block.attrs.get("axistags", _field(info, "axistags")))
        if "c" not in axes and len(axes) < len(place):
            axes += "c"
        cuts = dict(zip(axes, place, strict=False))
        if (
            len(axes) != len(place)
            or block.shape != tuple(cut.stop - cut.start for cut in place)
            or any(cut.stop > sizes.get(axis, 1) for axis, cut in cuts.items())
            or any(sizes[axis] > 1 and axis not in cuts for axis in counted)
            or block.dtype.kind not in "ui"
        ):
            raise InputError(
                f"its strokes do not fit the raw data {stack.path}, of shape {stack.source.shape}. "
                "Put back the data that was painted on."
            )
        pixels = np.moveaxis(block[()], [axes.index("y"), axes.index("x")], [-2, -1])
        for position in np.ndindex(pixels.shape[:-2]):
            if (painted := pixels[position] > 0).any():
                at = dict(zip([axis for axis in axes if axis not in "yx"], position, strict=True))
                z = 0
                for axis in counted:
                    z = z * sizes[axis] + (cuts[axis].start + at[axis] if axis in cuts else 0)
                section = strokes.setdefault(z, np.zeros(stack.shape[1:], np.uint8))
                section[cuts["y"], cuts["x"]][painted] = pixels[position][painted]
    return dict(sorted(strokes.items()))


def _two_classes(
    lanes: list[tuple[Stack, Strokes]], names: list[str], project: Path
) -> list[tuple[Stack, Strokes]]:
    sections = [marks for _, strokes in lanes for marks in strokes.values()]
    used = sorted({int(value) for marks in sections for value in np.unique(marks)} - {0})
    if len(used) < 2:
        raise InputError(f"has strokes of {len(used)} class(es). Paint both membrane and interior.")
    named = [i for i, name in enumerate(names, 1) if _MEMBRANE.search(name) and not _NEGATED.search(name)]
    if named and not set(named) & set(used):
        raise InputError(f"its class {names[named[0] - 1]!r} has no strokes. Paint some membranes.")
    table = np.full(256, 2, np.uint8)
    table[0] = 0
    if named and set(used) - set(named):
        log.info(
            "%s: the class %r is taken as membrane, all others as interior", project, names[named[0] - 1]
        )
        table[named] = 1
        sections = [table[marks] for marks in sections]
    elif len(used) == 2:
        table[used[0]] = 1
        images = [stack.read(z) for stack, strokes in lanes for z in strokes]
        sections = membrane_first([table[marks] for marks in sections], project, images)
    else:
        raise InputError(f"has {len(used)} classes. In ilastik, name the one for membranes 'Membrane'.")
    renumbered = iter(sections)
    return [(stack, {z: next(renumbered) for z in strokes}) for stack, strokes in lanes]
