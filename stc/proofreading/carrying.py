"""This module carries finished neurons, ids and notes over to a new segmentation of the same stack."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy import ndimage

from stc.arrays.labels import overlaps_of
from stc.fragments.blocks import shapes_of
from stc.fragments.drawing import ROUNDS
from stc.graph.regions import node_ids, places_of
from stc.project.project import GAP, GIVEN, Paint, Project
from stc.proofreading.corrections import CHANGES, KEEP, Correction, of_kind
from stc.proofreading.drafts import Draft
from stc.proofreading.edits import Edits
from stc.proofreading.neurons import sizes_of
from stc.proofreading.notes import Notes
from stc.proofreading.proofreader import Places, Proofreader
from stc.proofreading.stored import ProjectFiles
from stc.volume.blocking import blocks
from stc.volume.boxes import Window, corner_of, grown, overlap, whole

COVERED = 0.7  # the share of a fragment under finished neurons, from which the crumbs that are left go too
UNCHANGED = 0.95  # the share of their union that a neuron and its heir have in common

Sections = Mapping[int, int]  # a project's index of each z along the input


def carry_over(old: Proofreader, places: Places) -> tuple[Proofreader, list[str]]:
    """Returns the corrections on a new result, and the named or corrected neurons that have changed.

    It stores the ids that the new neurons go by in their projects, which must have had no reader before.
    """
    sections: dict[Project, dict[int, int]] = {}
    for z, (project, index) in places.items():
        sections.setdefault(project, {})[z] = index
    kept = filter(None, (_finished(old, project, own) for project, own in sections.items()))
    said = [replace(each, outcomes={}) for each in old.corrections if each.kind != KEEP]
    new, changed, names = Proofreader(places, [*kept, *said], thickness=old.thickness), [], {}
    for project, own in sections.items():
        shared = _overlaps(old, new, own)
        names[project], heirs = _inherited(shared, old.volume_at(min(own))[0], new.volume_at(min(own))[0])
        notes = {
            neuron: found for z in _one_of_each_volume(project, own) for neuron, found in old.notes(z).items()
        }
        _mend_notes(new, own, notes, heirs)
        corrected = {old.id_near(p) for e in of_kind(old.standing, *CHANGES) for p in e.points if p[0] in own}
        for neuron in sorted(({*notes} | corrected) & _changed(shared, heirs)):
            changed.append(f"{neuron} {notes.get(neuron, Notes()).name}".rstrip())
    for project, ids in names.items():
        project.stages["solution"].save(GIVEN, {"ids": ids})
    return new, changed


def _one_of_each_volume(project: Project, sections: Sections) -> list[int]:
    return [min(sections)] if project.linked else [*sections]


def _finished(old: Proofreader, project: Project, sections: Sections) -> Correction | None:
    """Returns the step that paints the finished neurons into a project, voxel for voxel, if there are any."""
    draft, heirs = Draft(Edits(ProjectFiles(project))), dict[int, int]()
    for z, index in sections.items():
        edits, own = old.volume_at(z)[0], old.places[z][1]
        finished = [neuron for neuron in edits.notes if edits.is_finished(neuron)]
        for neuron, window, mask, free in _profiles(edits, own, finished):
            heirs[neuron] = heirs.get(neuron) or draft.new_neuron()
            _paint(draft, index, window, mask, free, heirs[neuron])
    if not heirs:
        return None
    draft.outcome.seal(
        Edits(draft.edits.stored).basis_of(
            step := Correction(KEEP, ((min(sections), 0, 0),)), draft.outcome.neurons
        )
    )
    return replace(step, outcomes={draft.edits.stored.key: draft.outcome})


def _profiles(
    edits: Edits, z: int, neurons: list[int]
) -> Iterator[tuple[int, Window, np.ndarray, np.ndarray]]:
    """Yields each connected shape of these neurons: its id, a window, its mask, and where none of them is."""
    shapes, lookup, frame = edits.shapes(z), edits.lookup(z), whole(edits.project.shape)
    for neuron in neurons:
        if len(boxes := shapes[(edits.ids(z) == neuron) & (shapes[:, 0] > 0), 2:].astype(int)):
            around = tuple(map(slice, boxes[:, :2].min(0).tolist(), (boxes[:, 2:].max(0) + 1).tolist()))
            window = overlap(grown(around, 3 * ROUNDS), frame)
            labels = lookup.ids[edits.project.profiles(z, window, lookup)]
            pieces, count = ndimage.label(labels == neuron, np.ones((3, 3)))
            for piece in range(1, count + 1):
                yield neuron, window, pieces == piece, ~np.isin(labels, neurons)


def _paint(draft: Draft, z: int, window: Window, mask: np.ndarray, free: np.ndarray, neuron: int) -> None:
    """Makes a fragment of the mask, with membrane round it."""
    edits, corner = draft.edits, corner_of(window)
    (before, probabilities), rim = edits.read(z, window), ndimage.maximum_filter(mask, 3) & free
    stats, places = shapes_of(mask.astype(np.int32), 1, probabilities, window), np.argwhere(mask) + corner
    node = draft.new_fragment(
        z, None, [stats["pixels"][0], stats["max_inner"][0], *places.min(0), *places.max(0)]
    )
    draft.assign(np.array([node]), neuron)
    draft.paint(z, Paint(corner, np.where(mask, places_of(node)[1], np.where(rim, GAP, 0)).astype(np.int32)))
    numbers, lost = np.unique(before[(mask | rim) & (before > 0)], return_counts=True)
    shapes = edits.shapes(z)
    is_gone = lost >= COVERED * shapes[numbers, 0]
    draft.assign(node_ids(z, numbers[is_gone]), 0)
    for number in numbers[~is_gone].tolist():
        draft.measure(z, number, shapes[number, 2:])


def _overlaps(old: Proofreader, new: Proofreader, sections: Sections) -> Counter[tuple[int, int]]:
    """Returns the voxels that each old label shares with each new neuron, where either may be 0."""
    shared, readers = Counter[tuple[int, int]](), (old.labels, new.labels)
    for z in sections:
        for window in blocks(whole(old.shape)):
            ours, theirs, counts = overlaps_of(
                *(read(z, window).astype(np.int64) + 1 for read in readers)
            ).tolist()
            shared.update({(a - 1, b - 1): count for a, b, count in zip(ours, theirs, counts, strict=True)})
    return shared


def _inherited(shared: Counter[tuple[int, int]], old: Edits, new: Edits) -> tuple[np.ndarray, dict[int, int]]:
    """Returns the id that each new neuron goes by, and for each old label the neuron that has most of it."""
    ids, heirs, taken = np.zeros(new.stored.largest_id + 2, np.uint64), dict[int, int](), set[int]()
    for (label, neuron), _ in shared.most_common():
        if label and neuron:
            heirs.setdefault(label, neuron)
            if not ids[neuron] and label not in taken:
                ids[neuron] = label
                taken.add(label)
    unused = np.flatnonzero(ids == 0)[1:]  # the last is a spare, so that later ids lie above all old ones
    ids[unused] = (
        int(old.project.public_ids(np.arange(old.stored.largest_id + 1)).max()) + 1 + np.arange(len(unused))
    )
    return ids, heirs


def _mend_notes(
    new: Proofreader, sections: Sections, notes: Mapping[int, Notes], heirs: Mapping[int, int]
) -> None:
    """Adds notes wherever the old ones, which are points, have landed beside their neurons' heirs."""
    edits, places = new.volume_at(min(sections))[0], {index: z for z, index in sections.items()}
    neurons, _, points = sizes_of(edits, [*places])
    found = {
        n: each for z in _one_of_each_volume(edits.project, sections) for n, each in new.notes(z).items()
    }
    for neuron, (z, y, x) in zip(neurons.tolist(), points.tolist(), strict=True):
        if neuron in found or any(heirs.get(label) == neuron for label in notes):
            own, present = (
                [each for label, each in notes.items() if heirs.get(label) == neuron],
                found.get(neuron, Notes()),
            )
            name, type = (
                " + ".join(dict.fromkeys(filter(None, (getattr(e, key) for e in own))))
                for key in ("name", "type")
            )
            wanted = vars(Notes(name, type, any(each.finished for each in own)))
            new.annotate(
                (places[z], y, x),
                **{key: None if v == vars(present)[key] else v for key, v in wanted.items()},
            )


def _changed(shared: Counter[tuple[int, int]], heirs: Mapping[int, int]) -> set[int]:
    """Returns the old labels that differ from their heirs. The width of membranes does not count."""
    olds, news = Counter[int](), Counter[int]()
    for (label, neuron), count in shared.items():
        if label and neuron:
            olds[label] += count
            news[neuron] += count
    same = {
        n
        for n, heir in heirs.items()
        if shared[n, heir] >= UNCHANGED * (olds[n] + news[heir] - shared[n, heir])
    }
    return {label for label, _ in shared} - same - {0}
