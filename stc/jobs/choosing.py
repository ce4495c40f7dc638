"""Gives each stack of a job its model: a shipped one that is at home in it, or one adapted to it."""

import itertools
import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from stc.errors import InputError
from stc.jobs.folder import OutputFolder
from stc.jobs.pool import Pool
from stc.jobs.series import SeriesRun
from stc.models.folder import GENERAL, fingerprint, read_info
from stc.pipeline.choice import spread, usable
from stc.project.plan import announce
from stc.project.store import remove

ADAPTED = "adapted"  # the folder of such a model in a result

log = logging.getLogger(__name__)


def choose_models(runs: list[SeriesRun], pool: Pool, folder: OutputFolder) -> None:
    """Files of one pixel size and type count as one stack, and get one model: also those added later."""
    alike, scales = defaultdict(list), pool.setup.scales
    for run in runs:
        alike[f"{run.sections[0].pixel_size} nm, {run.sections[0].stack.source.dtype}"].append(run)
    for kind, group in alike.items():
        places = [(run.work.project, z) for run in group for z in range(len(run.sections))]
        planned = (each.plan(z).model for each, z in places if each.stages["fragments"].has(f"{z}.json"))
        sections = [section for run in group for section in run.sections]
        known = next((name for name in planned if name in scales), None)
        model = known or pool.choose([sections[index] for index in spread(len(sections))])
        adapts = model == GENERAL and bool(usable([model], pool.setup.options, sections[0]))
        of_files = {section.stack: section for section in sections}
        announce(model, scales[model], [*of_files.values()], len(scales) > 1, adapts)
        adapted = None
        if adapts:
            path = _place_for(kind, folder.path)
            if not (known and path.exists()):
                pool.adapt(sections, staged := folder.own / ADAPTED, {"adapted_to": kind})
                remove(path, folder.own)
                staged.rename(path)
            log.info(
                "The adapted model is %s. model= takes it for more of this tissue.", folder.shown / path.name
            )
            adapted = str(path), fingerprint(path)
        for run in group:
            run.work = replace(run.work, model=model, setup=replace(run.work.setup, adapted=adapted))
            run.on_gpu = run.on_gpu and replace(run.on_gpu, adapted=adapted)


def _place_for(kind: str, result: Path) -> Path:
    """The folder that holds the model for that kind of stack, or else the first that is free."""
    for number in itertools.count(1):
        path = result / (ADAPTED if number == 1 else f"{ADAPTED}-{number}")
        try:
            if not path.exists() or read_info(path).get("adapted_to") == kind:
                break
        except InputError:  # a folder of the user's own
            continue
    return path
