"""What the strokes teach, shown on one section within seconds. It changes nothing in the result."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stc.api.model import Model
from stc.api.session import Place, Session
from stc.data.strokes import held_to, membrane_weight
from stc.errors import InputError
from stc.models.folder import load_parts
from stc.nets.tuning import tuned
from stc.pipeline.tiles import read_window
from stc.preprocess.scale import nearest, resample
from stc.proofreading.corrections import INTERIOR, MEMBRANE, of_kind
from stc.proofreading.strokes import painted
from stc.volume.blocking import even_blocks
from stc.volume.boxes import Window, box_at, corner_of

STEPS, RATE = 36, 2e-3
GENTLE_RATE = 2e-4  # for a net that knows the tissue
SIDE, MOST_BLOCKS = 1024, 8  # px of the model that are shown; and how many such blocks are learnt from


@dataclass(frozen=True)
class Preview:
    corner: tuple[int, int, int]  # its page, and its first row and column
    probabilities: np.ndarray
    labels: np.ndarray


def preview(session: Session, middle: Place) -> Preview:
    """Of the section at that place; of a large one, the part round it. No merge or split is applied."""
    finished, page = session.finished, int(np.clip(round(middle[0]), 0, len(session.sections) - 1))
    section, size = finished.sections[session.sections[page]], session.frame.voxel[-1]
    if section.stack.kind != "image" or not (net := (parts := load_parts(finished.model)).net):
        raise InputError("A preview needs raw images and a CNN. Use Learn and segment.")
    parts = parts.for_tuning(size)
    zoom = size / (parts.pixel_size or size)
    rate = GENTLE_RATE if parts.stc.edge_classifier.forest else RATE
    parts = replace(parts, pixels=tuned(net, _lessons(session, zoom), STEPS, rate))
    shape = np.minimum(session.proofreader.shape, round(SIDE / zoom))
    corner = np.rint(np.subtract(middle[1:], shape / 2)).clip(0, session.proofreader.shape - shape)
    window = box_at(corner.tolist(), shape.tolist())
    mask = section.kept(window) if section.kept else None
    result = Model({"preview": parts}).segment(
        section.stack.read(section.z, window), pixel_size=size, mask=mask
    )
    return Preview((page, *corner_of(window)), result.probabilities, result.labels)  # type: ignore[arg-type]


def _lessons(session: Session, zoom: float) -> list[np.ndarray]:
    """The blocks with the latest strokes, as `tuned` takes them."""
    found = []
    for z, window in itertools.islice(_painted_blocks(session, round(SIDE / zoom)), MOST_BLOCKS):
        project, index = session.proofreader.places[z]
        image, _, padded = read_window(session.finished.sections[z], project.plan(index), window)
        shape = max(round(padded.shape[0] * zoom), 1), max(round(padded.shape[1] * zoom), 1)
        pictures = (
            resample(np.asarray(each), shape) for each in (image, project.boundaries(index, window) / 255)
        )
        strokes = nearest(painted(session.proofreader.standing, z, window) * ~padded, shape)
        found.append((*pictures, strokes, nearest(~padded, shape)))
    if not all(any((each[2] == kind).any() for each in found) for kind in (1, 2)):
        raise InputError("A preview learns from strokes. Paint both membranes and interiors first.")
    weight, lessons = membrane_weight([each[2] for each in found]), []
    for image, present, strokes, tissue in found:
        targets = held_to(present, np.stack([weight * (strokes == 1), strokes == 2])) * tissue
        lessons.append(np.concatenate([image[None], targets], dtype=np.float32))
    return lessons


def _painted_blocks(session: Session, side: int) -> Iterator[tuple[int, Window]]:
    """Each once, the latest first."""
    windows, seen = even_blocks(session.proofreader.shape, side), set()
    for stroke in reversed(of_kind(session.proofreader.standing, MEMBRANE, INTERIOR)):
        z, y, x = stroke.a[0]
        for number, (rows, columns) in enumerate(windows):
            is_in = rows.start <= y < rows.stop and columns.start <= x < columns.stop
            if is_in and (z, number) not in seen and session.finished.image(z):
                seen.add((z, number))
                yield z, (rows, columns)
