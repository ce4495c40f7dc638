"""The labels that a job is scored against."""

import logging

import numpy as np

from stc.data.pairing import names
from stc.errors import InputError
from stc.inference.plan import Section
from stc.io.annotations import interpret
from stc.io.stack import Stack

LARGEST_TRUTH = 8192**2  # pixels; scoring holds a whole section in memory

log = logging.getLogger(__name__)


def read_truth(section: Section) -> np.ndarray | None:
    """None for a section in which nothing is labelled."""
    pixels, path = section.stack.read(section.z), section.stack.path
    if pixels.min() == pixels.max():
        return None
    truth = interpret([pixels], path)[0][1]
    if truth is None:
        raise InputError(f"{path} holds brush strokes. For truth= give a membrane mask or neuron ids.")
    return truth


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
    if all(read_truth(truth) is None for truth in present):
        raise InputError(
            f"{names(stacks)}: every pixel has the same label. Give a membrane mask or neuron ids."
        )
    if len(present) < len(truths):
        log.info("Only %d of the %d sections have a truth to score against.", len(present), len(truths))
