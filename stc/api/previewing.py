"""What the strokes teach, shown on one section within seconds. It changes nothing in the result."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stc.api.model import Model
from stc.api.session import Place, Session
from stc.data.dataset import LabelledSection
from stc.errors import InputError
from stc.models.folder import load_parts
from stc.pipeline.tiles import read_window
from stc.proofreading.corrections import INTERIOR, MEMBRANE, of_kind
from stc.proofreading.strokes import painted
from stc.training import fine_tuning
from stc.training.blocks import rescaled
from stc.training.crops import Schedule
from stc.volume.blocking import even_blocks
from stc.volume.boxes import Window, box_at, corner_of

SIDE, MOST_BLOCKS = 1024, 8  # px of the model that are shown; and how many such blocks are learnt from


@dataclass(frozen=True)
class Preview:
    corner: tuple[int, int, int]  # its page, and its first row and column
    probabilities: np.ndarray
    labels: np.ndarray


def preview(session: Session, middle: Place) -> Preview:
    """Fine-tunes on the strokes, and segments the section at a place; of a large one, the part round it.

    No merge or split is applied.
    """
    finished, page = session.finished, int(np.clip(round(middle[0]), 0, len(session.sections) - 1))
    section, size = finished.sections[session.sections[page]], session.frame.voxel[-1]
    if section.stack.kind != "image" or not (net := (parts := load_parts(finished.model)).net):
        raise InputError("A preview needs raw images and a CNN. Use Learn and segment.")
    zoom = size / (parts.pixel_size or size)
    sections = fine_tuning.with_snapped_strokes(parts, _painted_sections(session, zoom))
    schedule = Schedule(net.widths, fine_tuning.PREVIEW_STEPS, crop=128, rate=fine_tuning.RATE)
    trainer = {"accelerator": parts.device.partition(":")[0], "devices": 1}
    tuned = fine_tuning.tuned_nets(parts, sections, [], schedule, trainer)[0]
    parts = replace(parts, pixels=tuned.to(parts.device).lay_out())
    shape = np.minimum(session.proofreader.shape, round(SIDE / zoom))
    corner = np.rint(np.subtract(middle[1:], shape / 2)).clip(0, session.proofreader.shape - shape)
    window = box_at(corner.tolist(), shape.tolist())
    mask = section.kept(window) if section.kept else None
    result = Model({"preview": parts}).segment(
        section.stack.read(section.z, window), pixel_size=size, mask=mask
    )
    return Preview((page, *corner_of(window)), result.probabilities, result.labels)  # type: ignore[arg-type]


def _painted_sections(session: Session, zoom: float) -> list[LabelledSection]:
    """Returns the blocks with the latest strokes, on the model's grid."""
    found = []
    for z, window in itertools.islice(_painted_blocks(session, round(SIDE / zoom)), MOST_BLOCKS):
        project, index = session.proofreader.places[z]
        image, _, padded = read_window(session.finished.sections[z], project.plan(index), window)
        strokes = painted(of_kind(session.proofreader.standing, MEMBRANE, INTERIOR), z, window) * ~padded
        found.append(rescaled(LabelledSection(str(z), image, strokes=strokes), zoom))
    if not all(any(np.any(each.strokes == kind) for each in found) for kind in (1, 2)):
        raise InputError("A preview learns from strokes. Paint both membranes and interiors first.")
    return [each for each in found if each.is_labelled]


def _painted_blocks(session: Session, side: int) -> Iterator[tuple[int, Window]]:
    """Yields each block in which a stroke starts once, the latest first."""
    windows, seen = even_blocks(session.proofreader.shape, side), set()
    for stroke in reversed(of_kind(session.proofreader.standing, MEMBRANE, INTERIOR)):
        z, y, x = stroke.a[0]
        for number, (rows, columns) in enumerate(windows):
            is_in = rows.start <= y < rows.stop and columns.start <= x < columns.stop
            if is_in and (z, number) not in seen and session.finished.image(z):
                seen.add((z, number))
                yield z, (rows, columns)
