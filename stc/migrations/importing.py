"""Makes a project of a result that has only its images, as those of the releases 7e607a7 and 5afb5b5 do.

Its ids become the lookup table, so no label changes. Edges are judged by the map and by overlap alone.
"""

import functools
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from skimage.measure import label

from stc.arrays.labels import lines_between, nearest_labels, overlaps_of
from stc.errors import InputError
from stc.fragments.downsampled import stride_for
from stc.fragments.drawing import LINE, draw
from stc.fragments.measuring import Regions
from stc.fragments.watershed import fragments
from stc.graph.costs import mean_height
from stc.graph.regions import RegionGraph, node_ids
from stc.io.opening import open_stacks
from stc.io.stack import Stack
from stc.pipeline.measuring import abutting, save_block
from stc.pipeline.results import Findings
from stc.pipeline.solving import save_graph
from stc.pipeline.tiles import Tile
from stc.preprocess.normalisation import Normalisation
from stc.project.plan import Plan, Section
from stc.project.project import DESCRIPTION, IMPORTED, SOLVED, STAGES, Lookup, Project
from stc.project.store import Store, digest
from stc.proofreading.file import fingerprint_of
from stc.volume.blocking import READ_SIDE, Blocking

Row = dict[str, Any]  # a section's entry in summary.json


def written_page(folder: Path, kind: str, rows: Sequence[Row], z: int) -> Section:
    """Where a section lies in the "labels" or "probabilities" of a result."""
    stem = rows[z]["stem"]
    pages = [index for index, row in enumerate(rows) if row["stem"] == stem]
    paths = [folder / kind / f"{stem}{suffix}" for suffix in (".zarr", ".tif")]
    path = next(filter(Path.exists, paths), paths[-1])
    stack = _opened(
        path, "labels" if kind == "labels" else "map", len(pages), path.exists() and path.stat().st_mtime_ns
    )
    if stack.shape[0] != len(pages):
        raise InputError(
            f"{path} does not have the {len(pages)} sections of its summary.json. Copy the result again."
        )
    return Section(stack, pages.index(z))


def imported(
    folder: Path, store: Store, rows: Sequence[Row], summary: dict[str, Any], inputs: Sequence[Section] | None
) -> Project:
    """The project in `store`, which is made if it is not there. `inputs` are None if they are gone."""
    if store.has(DESCRIPTION):
        return Project.open(store)
    failed = [z for z, row in enumerate(rows) if row["status"] == "failed"]
    first = written_page(folder, "labels", rows, next(z for z in range(len(rows)) if z not in failed)).stack
    shape, linked = [len(rows), *first.shape[1:]], bool(summary["config"].get("link"))
    if inputs and inputs[0].stack.shape[1:] != first.shape[1:]:
        raise InputError(f"{first.path} does not fit {inputs[0].stack.path}. Give its own input.")
    is_2d = len(rows) == 1 and (inputs[0].stack.is_2d if inputs else len(first.source.shape) == 2)
    project = Project(store, shape, linked, is_2d, dict.fromkeys(STAGES, IMPORTED), failed)
    size, largest, stamp = inputs[0].pixel_size if inputs else summary["config"].get("pixel_size"), 0, ""
    solution = project.stages["solution"]
    for z, row in enumerate(rows):
        ids = np.zeros(1, np.int64)
        if z not in failed:
            levels = Normalisation((shape[1], shape[2]), (0, shape[1], 0, shape[2]))
            plan = Plan(
                levels, None, Blocking.even(shape[1:], (READ_SIDE,) * 2), 1.0, row.get("model", ""), size
            )
            fingerprint = fingerprint_of(inputs[z]) if inputs else {"size": shape[1:]}
            project.stages["fragments"].save(f"{z}.json", {"plan": asdict(plan), "fingerprint": fingerprint})
            maps = inputs[z] if inputs and inputs[z].stack.kind == "map" else None
            if not maps and any(folder.glob("probabilities/*")):
                maps = written_page(folder, "probabilities", rows, z)
            ids = _import_section(project, z, written_page(folder, "labels", rows, z), maps)
        if linked:
            project.stages["links"].save(f"{z}.npz", _overlaps(project, z), compress=True)
        save_graph(project, z, mean_height, 0)
        distinct, profiles = np.unique(ids, return_inverse=True)
        solution.save(f"{z}.lookup.npz", Lookup(profiles.astype(np.int32), distinct).arrays(), compress=True)
        largest, stamp = max(largest, int(distinct[-1])), digest([stamp, ids.tolist()])
    volumes = sorted(summary.get("linking", ()), key=lambda volume: volume["file"] != rows[0]["file"])[:1]
    volumes = volumes or [{"status": "optimal", "objective": 0, "bound": 0}] * len(rows)
    solution.save(SOLVED, {"largest_id": largest, "stamp": stamp, "volumes": volumes, "rows": rows})
    store.save(DESCRIPTION, project.description)
    return project


def blank_project(shape: Sequence[int]) -> Project:
    """Stands for a file of one section that failed."""
    project = Project(Store.in_memory(), shape, False, True, dict.fromkeys(STAGES, IMPORTED), [0])
    save_graph(project, 0, mean_height, 0)
    project.stages["solution"].save(
        "0.lookup.npz", Lookup(np.zeros(1, np.int32), np.zeros(1, np.int64)).arrays()
    )
    project.stages["solution"].save(SOLVED, {"largest_id": 0, "stamp": ""})
    return project


@functools.lru_cache(4)
def _opened(path: Path, kind: str, count: int, changed: int) -> Stack:
    return open_stacks(path, kind, axes="zyx" if count > 1 else "yx", max_pixels=2**62)[0][0]


def _import_section(project: Project, z: int, labels: Section, maps: Section | None) -> np.ndarray:
    """Cuts each label into fragments. Returns the id of each fragment's number."""
    tiles, ids, firsts = project.plan(z).tiles, [np.zeros(1, np.int64)], [0]
    for tile, window in enumerate(tiles):
        old = labels.stack.read(labels.z, window).astype(np.int64)
        probabilities = maps.stack.read(maps.z, window) if maps else (old == 0).astype(np.float32)
        cut, dense = fragments(probabilities), np.searchsorted(np.unique(np.r_[0, old.ravel()]), old)
        gaps, wrong = np.where(lines_between(cut), LINE, 1) * (old > 0), np.zeros(old.shape, bool)
        while True:  # a line must be filled again, with its own label
            gaps[wrong] = 1
            nodes = label(np.where(gaps > 0, dense, 0), connectivity=1)
            node, own, _ = overlaps_of(nodes, dense)
            if not (wrong := draw(np.where(gaps > 0, nodes, gaps), np.r_[0, own]) != dense).any():
                break
        found = Tile(
            Regions.of((nearest_labels(nodes) - 1).clip(0), probabilities, {}, {}), gaps, Findings(), {}
        )
        save_block(project, z, tile, found)
        ids.append(np.zeros(len(found.regions.graph), np.int64))
        ids[-1][node - 1] = np.unique(np.r_[0, old.ravel()])[own]
        firsts.append(firsts[-1] + len(ids[-1]))
    every = np.concatenate(ids)
    seams = {"firsts": np.array(firsts), "pairs": abutting(project, z, firsts, every)}
    project.stages["fragments"].save(f"{z}.seams.npz", seams)
    return every


def _overlaps(project: Project, z: int) -> dict[str, np.ndarray]:
    """With the section before it. The more of the smaller fragment is shared, the surer the match."""
    graphs = [RegionGraph.of_pairs(np.zeros((0, 2)), {})]
    before = [n for n in range(z) if n not in project.failed]
    for window in project.plan(z).tiles if before else ():
        ours, theirs, shared = overlaps_of(
            project.fragments(z, window), project.fragments(before[-1], window)
        )
        share = shared / np.minimum(np.bincount(ours, shared)[ours], np.bincount(theirs, shared)[theirs])
        contact = shared / stride_for(project.pixel_size) ** 2
        stats = {"contact": contact, "apart": contact * (1 - share), "across": np.ones(len(share))}
        graphs.append(RegionGraph.of_pairs(np.c_[node_ids(z, ours), node_ids(before[-1], theirs)], stats))
    return RegionGraph.union(graphs).arrays() | {"warnings": np.zeros(0, str)}
