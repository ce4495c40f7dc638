"""The labels that a job is scored against."""

import logging
import re

import numpy as np

from stc.arrays.labels import UNLABELLED
from stc.data.alignment import Reader, find_misfit
from stc.data.annotations import PlaceholderError, interpret
from stc.data.pairing import names
from stc.errors import InputError
from stc.io.opening import open_stacks
from stc.io.stack import Stack
from stc.preprocess.normalisation import padding
from stc.project.plan import Plan, Section
from stc.volume.boxes import whole

LARGEST_TRUTH = 8192**2  # pixels; scoring holds a whole section in memory

log = logging.getLogger(__name__)


def truth_for(section: Section, labels: Section, plan: Plan) -> tuple[np.ndarray | None, list[str]]:
    """The truth of a section, None if nothing is labelled, and warnings. Raises if it is no use."""
    if plan.levels.blank:
        return None, ["not scored, as it is blank"]
    shown = section.raw if section.raw and plan.raw_levels else section
    pixels, path = shown.stack.read(shown.z), labels.stack.name
    outside = padding(pixels, plan.raw_levels or plan.levels)
    truth, warnings = read_truth(labels, pixels if shown.stack.kind == "image" else None, outside)
    if truth is None:
        return None, []
    index, count, read = neighbours_of(shown)

    def picture(other: int) -> np.ndarray | None:
        try:
            return pixels if other == index else read(other)
        except InputError:  # a damaged neighbour is no concern of this section
            return None

    misfit = find_misfit({index: truth}, picture, count, dense=True)
    if misfit:
        cause = f"{path}: {misfit.explain((labels.stack.path.suffix, shown.stack.path.suffix))}"
        if misfit.has_cause:
            raise InputError(cause)
        # The fault may as well lie with a useless map, whose poor score is then the right one.
        warnings.append(f"the scores may mean nothing. {cause.rstrip('.')}")
    box = labels.stack.box_in(labels.z) or whole(truth.shape)
    if share := np.mean(((truth == UNLABELLED) & ~outside)[box]):
        warnings.append(f"{share:.1%} of its truth is unlabelled, and left out of the scores")
    return truth, warnings


def read_truth(
    section: Section, image: np.ndarray | None = None, outside: np.ndarray | None = None
) -> tuple[np.ndarray | None, list[str]]:
    """None for a section in which nothing is labelled; and what was assumed about it."""
    pixels, path, box = section.stack.read(section.z), section.stack.name, section.stack.box_in(section.z)
    if pixels.min() == pixels.max():
        return None, []
    ignored: list[int] = []
    while True:
        try:
            truth = interpret([pixels], path, [image], outside=[outside], ignore=ignored, boxes=[box])[0][1]
            break
        except PlaceholderError as error:
            ignored.append(error.value)
    warnings = [f"id {value} of its truth is taken as unlabelled" for value in ignored]
    if truth is None:
        raise InputError(f"{path} holds brush strokes. For truth= give a membrane mask or neuron ids.")
    return truth, warnings


def check_truth(truths: list[Section | None], stacks: list[Stack]) -> None:
    present = [truth for truth in truths if truth]
    if not present:
        raise InputError(f"{names(stacks)}: none belongs to the chosen sections. Check truth= and sections=.")
    for truth in present:
        if np.prod(truth.stack.shape[1:]) > LARGEST_TRUTH:
            raise InputError(
                f"{truth.stack.path} is too large to score, over {LARGEST_TRUTH:,} pixels a section. "
                "Score a crop, or leave out truth=."
            )
    if all(read_truth(truth)[0] is None for truth in present):
        raise InputError(
            f"{names(stacks)}: every pixel has the same label. Give a membrane mask or neuron ids."
        )
    if len(present) < len(truths):
        log.info("Only %d of the %d sections have a truth to score against.", len(present), len(truths))


def neighbours_of(section: Section) -> tuple[int, int | None, Reader]:
    """A section's place among its neighbours, their count if it is known, and how to read them.

    The neighbours of a single section are the files beside it whose names differ only in their number.
    """
    stack = section.stack
    numbered = re.fullmatch(r"(.*?)(\d+)(\D*)", stack.path.stem)
    if stack.shape[0] > 1 or stack.in_memory or not numbered:
        return section.z, stack.shape[0], stack.read
    before, number, after = numbered.groups()

    def read(index: int) -> np.ndarray | None:
        paths = (stack.path.with_stem(f"{before}{index:0{digits}}{after}") for digits in (len(number), 1))
        path = next((path for path in paths if path.exists()), None)
        return open_stacks(path, stack.kind)[0][0].read(0) if path else None

    return int(number), None, read
