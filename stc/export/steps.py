"""The tasks that follow the method: correct, describe, and write the images."""

import itertools
import math
import shutil
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from stc.data.volumes import neuron_ids
from stc.errors import InputError
from stc.export import images, pages
from stc.export.images import Layer
from stc.export.placement import output_rulers
from stc.export.report import html
from stc.export.truth import truth_for
from stc.io import writers
from stc.pipeline.context import stage
from stc.pipeline.pictures import window_of
from stc.pipeline.results import conclude
from stc.pipeline.runner import Steps, Task
from stc.pipeline.solving import outcome_of
from stc.project.inputs import Input
from stc.project.plan import Section
from stc.project.project import Lookup, Project
from stc.project.store import remove
from stc.proofreading.corrections import Correction
from stc.proofreading.proofreader import Proofreader
from stc.volume.boxes import whole


def settle(
    project: Project,
    numbers: Sequence[int],
    corrections: Sequence[Correction],
    largest_ids: Mapping[str, int],
) -> tuple[list[Correction], dict[int, Lookup]]:
    """Returns the corrections with their outcomes, and each section's lookup table."""
    places = {number - 1: (project, z) for z, number in enumerate(numbers) if z not in project.failed}
    proofreader = Proofreader(places, corrections, largest_ids=largest_ids)
    return proofreader.corrections, {z: proofreader.lookup(place) for place, (_, z) in places.items()}


@stage("join")
def describe(layer: Layer, method: str, labels: Section | None, is_shown: bool) -> None:
    """Measures and scores a section, for the tables and the summary."""
    project, z, lookup, plan = layer.project, layer.z, layer.lookup, layer.project.plan(layer.z)
    outcome, warnings = outcome_of(project, z, method)
    profiles = project.measure(z, lookup)
    arrays = {f"profile_{name}": column for name, column in vars(profiles).items()}
    if project.linked:
        arrays |= {f"side_{name}": line for name, line in pages.side_line(layer, lookup).items()}
        arrays |= pages.thumbnail(layer, lookup)
    try:
        truth, more = truth_for(layer.section, labels, plan) if labels else (None, [])
    except InputError as error:  # no reason to lose the labels
        truth, more = None, [f"not scored: {str(error).rstrip('.')}"]
    result = conclude(plan, outcome, profiles.areas, warnings + more, layer.section.is_foreign)
    if labels and truth is not None:
        from stc.metrics.overlap import overlap_table
        from stc.metrics.scoring import score_section

        found = project.profiles(z, whole(truth.shape), lookup)
        result = replace(result, scores=score_section(truth, found))
        if project.linked:
            arrays["overlaps"] = overlap_table(
                neuron_ids(labels.stack.read(labels.z), truth), lookup.ids[found]
            )
        if is_shown:
            arrays["truth"] = truth[window_of(plan)]
    layer.facts.save(f"{z}.npz", arrays, compress=True)
    if is_shown:
        layer.facts.save(f"{z}.page.json", html.drawn(pages.page_of(layer)) if len(plan.tiles) else {})
    layer.facts.save(f"{z}.json", result.row())


def is_described(layer: Layer, is_shown: bool) -> bool:
    endings = (".json", ".npz", ".page.json") if is_shown else (".json", ".npz")
    return all(layer.facts.has(f"{layer.z}{ending}") for ending in endings)


def take_over_facts(earlier: Path, facts: Path, sections: Collection[int]) -> None:
    """Moves those that `describe` has made of these sections."""
    for z, ending in itertools.product(sections, (".npz", ".page.json", ".json")):
        with suppress(FileNotFoundError):
            (earlier / f"{z}{ending}").replace(facts / f"{z}{ending}")


def reopen(target: Path, staged: Path, kept: Sequence[bool], shape: tuple[int, ...], isotropic: bool) -> None:
    """Takes a Zarr image back for `write_images`, with the bands of the `kept` sections marked as written."""
    shutil.rmtree(staged, ignore_errors=True)
    staged.mkdir(parents=True)
    target.rename(staged / "image")
    depth, side, _ = writers.write_shape(isotropic)
    for first in (first for first in range(0, len(kept), depth) if all(kept[first : first + depth])):
        levels = () if isotropic else range(1, writers.pyramid_levels(shape))
        for name in (*range(0, shape[-2], side), *(f"level-{level}" for level in levels)):
            (staged / f"{first}-{name}").touch()


def write_images(
    files: list[tuple[Input, list[Layer], dict[str, Path]]], label_type: np.dtype, scratch: Path
) -> Steps:
    """Each file's missing targets. All workers share a Zarr image, and one writes a TIFF."""
    types = {"labels": label_type, "membranes": np.dtype(np.uint8)}
    tasks, levels, stores = [], defaultdict(list), []
    for each, layers, targets in files:
        missing = {kind: target for kind, target in targets.items() if not target.exists()}
        rulers, (height, width) = output_rulers(each) if missing else [], each.shape[-2:]
        tiffs = {}
        for kind, target in missing.items():
            target.parent.mkdir(exist_ok=True)
            dtype = images.image_type(layers) if kind == "image" else types.get(kind, np.dtype(np.float32))
            if not each.is_zarr:
                tiffs[kind] = dtype, target
                continue
            staged = scratch / each.stem / kind
            isotropic = layers[0].project.isotropic and len(each.shape) == 3
            count = writers.pyramid_levels(each.shape, isotropic) if each.format == "zarr" else 1
            if not (image := staged / "image").exists():
                remove(staged, scratch)
                writers.create_ome_zarr(
                    staged / "new", each.shape, dtype, rulers, each.stem, kind == "labels", count, isotropic
                )
                (staged / "new").rename(image)
            depth, side, _ = writers.write_shape(isotropic)
            for first, top in itertools.product(range(0, len(layers), depth), range(0, height, side)):
                own = slice(first, min(first + depth, len(layers)))
                band = own, slice(top, min(top + side, height)), slice(0, width)
                if not (mark := staged / f"{first}-{top}").exists():
                    tasks.append(Task(images.write_band, (kind, dtype, layers[own], band, image, mark)))
            for level in range(1, count):
                for first in range(0, math.ceil(len(layers) / (2**level if isotropic else 1)), depth):
                    if not (mark := staged / f"{first}-level-{level}").exists():
                        levels[level].append(Task(images.write_level, (image, level, first, isotropic, mark)))
            stores.append((image, target))
        if tiffs:
            tasks.append(Task(images.write_tiffs, (tiffs, layers, each.shape, rulers, scratch)))
    yield tasks
    yield from (levels[level] for level in sorted(levels))
    for image, target in stores:
        for litter in image.rglob("*.partial"):  # Zarr's own, from a writer that was killed
            litter.unlink()
        image.rename(target)
        shutil.rmtree(image.parent)
