"""A result, in memory or opened from its folder."""

import logging
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from stc.api.editor import Editor
from stc.api.stored_result import StoredResult, keeper, settle
from stc.arrays.channels import MITOCHONDRION
from stc.errors import InputError
from stc.pipeline.results import STATUSES
from stc.proofreading.proofreader import Places
from stc.volume.lazy import LazyArray

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Result:
    """A segmentation, as arrays on the input's grid: (height, width), or (sections, height, width).

    Those from `open_result` read only what is indexed, and `np.asarray` reads them whole.
    """

    labels: (
        np.ndarray
    )  # one id per profile, or if linked per neuron; 0 = membrane. uint32, unless given ids are wider
    probabilities: np.ndarray  # float32, 1 = membrane
    status: str  # of the worst section: "optimal", "within_gap", "time_limit", "heuristic" or "blank"
    gap: float | None  # the largest optimality gap of a section; None for methods that prove nothing
    seconds: dict[str, float]  # by stage, with "total"
    confidence: np.ndarray = field(default_factory=lambda: np.zeros(0))  # from 0 to 1, for each section
    model: str = ""  # of the tissues of a shipped model, the one that was chosen
    mitochondria: np.ndarray | None = (
        None  # their mask, read on demand; None if the model has no such channel
    )
    editor: InitVar[Callable[[], Editor] | None] = None

    def __post_init__(self, editor: Callable[[], Editor] | None) -> None:
        object.__setattr__(self, "_editor", editor)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_editor": None}

    @property
    def membranes(self) -> np.ndarray:
        """A mask that is true where there is no neuron."""
        return self.labels.where_zero() if isinstance(self.labels, LazyArray) else self.labels == 0

    def edit(self, author: str | None = None) -> Editor:
        """Returns an editor of the labels. That of a stored result writes each step to its corrections.json.

        Args:
            author: The name that the corrections get. The default is that of the user's login.
        """
        if not (editor := vars(self).get("_editor")):
            raise InputError("This result has only its arrays. Use Model.edit, or open_result on a folder.")
        found: Editor = editor()
        found.author = author or found.author
        return found


def mitochondria_in(places: Places, is_2d: bool) -> Any:
    if not any(MITOCHONDRION in project.channels for project, _ in places.values()):
        return None
    shape = next(iter(places.values()))[0].shape[1:]
    return LazyArray.of(
        lambda z, window: places[z][0].mitochondria(places[z][1], window), [*places], shape, bool, is_2d
    )


def open_result(folder: str | os.PathLike[str], file: str | None = None) -> Result:
    """Opens a stored result, with the corrections that it holds now.

    Args:
        folder: A folder that `stc-infer` wrote.
        file: The name or stem of the input file, where the job had several stacks. The default is the first.
    """
    finished = StoredResult.open(Path(folder), file)
    rows, opened = [*finished.rows.values()], finished.corrections(strict=False)
    proofreader = finished.proofreader(opened)
    labels, probabilities = (
        LazyArray.of(read, [*finished.places], proofreader.shape, dtype, finished.is_2d)
        for read, dtype in ((proofreader.labels, proofreader.label_type), (finished.probabilities, "f4"))
    )

    def editor() -> Editor:
        file, obstacle = finished.claimed(opened)
        if obstacle:
            log.warning("%s", obstacle)
        corrections = proofreader.corrections if file.corrections is opened.corrections else file.corrections
        own = proofreader.taken_up(corrections, keeper(file, finished.places), file.largest_ids)
        settle(file, own)
        return Editor(own, finished.is_2d, file)

    seconds: Counter[str] = Counter()
    for row in rows:
        seconds.update(row["seconds"])
    status = max((row["status"] for row in rows), key=(*STATUSES, "failed").index)
    gap = max(
        (row["gap"] for row in rows if row["gap"] is not None and row["status"] != "blank"), default=None
    )
    mitochondria = mitochondria_in(finished.places, finished.is_2d)
    confidence = np.array([row.get("confidence", np.nan) for row in rows])
    return Result(
        labels, probabilities, status, gap, dict(seconds), confidence, finished.model, mitochondria, editor
    )
