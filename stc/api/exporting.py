"""Exporting a result from Python."""

import functools
import logging
import math
import operator
import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path

from stc.api.stored_result import StoredResult
from stc.errors import InputError
from stc.export import job
from stc.export.folder import ResultFolder
from stc.jobs import engines
from stc.pipeline.runner import Engine

log = logging.getLogger(__name__)


def export_result(
    folder: str | os.PathLike[str],
    *,
    neurons: Iterable[int] | None = None,
    min_volume: float = 0.0,
    workers: int | None = 1,
) -> None:
    """Exports a result as `stc-export` does. An editor may have it open.

    Args:
        folder: A folder that `stc-infer` wrote.
        neurons: The ids of the neurons that get a mesh and a skeleton. None stands for all.
        min_volume: The least volume of a neuron that gets them, in cubic micrometres.
        workers: The number of processes, or None for one on each core. A script that starts several needs
            Python's `if __name__ == "__main__":`.
    """
    engine = functools.partial(engines.local, workers=workers)
    export(StoredResult.open(Path(folder)), checked_choice(neurons, min_volume), engine)


def checked_choice(neurons: Iterable[int] | None, min_volume: float) -> job.Choice:
    if isinstance(min_volume, bool) or not (isinstance(min_volume, Real) and 0 <= min_volume < math.inf):
        raise InputError(f"min_volume={min_volume} is no volume. Give cubic micrometres, such as 0.01.")
    try:
        ids = None if neurons is None else sorted(map(operator.index, neurons))
    except TypeError:
        raise InputError(f"neurons={neurons} is no list of ids. Give whole numbers.") from None
    return job.Choice(ids, float(min_volume))


def export(finished: StoredResult, choice: job.Choice, engine: Engine) -> None:
    folder = ResultFolder(finished.folder)
    with folder.locked(), engines.explained(folder.shown):
        if folder.result() != finished.summary:
            raise InputError(f"A job has changed {folder.shown} since it was opened. Open it again.")
        if not finished.config.link:
            log.warning(
                "Without link=true no neuron spans sections, so there are no meshes, skeletons or contacts."
            )
        stored = [job.StoredSeries(*each) for each in finished.every_series()]
        job.export(folder, stored, finished.corrections().corrections, choice, engine)
