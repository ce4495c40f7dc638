"""Gives each stack of a job its model, where a shipped name stands for several."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from stc.jobs.pool import Pool
from stc.jobs.series import SeriesRun
from stc.pipeline.choice import spread
from stc.pipeline.context import Setup
from stc.project.plan import Section, announce


def model_for(sections: Sequence[Section], setup: Setup, choose: Callable[[list[Section]], str]) -> str:
    """Has `choose` pick one from a few of the sections, and tells the user."""
    model = choose([sections[index] for index in spread(len(sections))])
    of_files = {section.stack: section for section in sections}
    announce(model, setup.scales[model], [*of_files.values()], len(setup.scales) > 1)
    return model


def choose_models(runs: list[SeriesRun], pool: Pool) -> None:
    """Files of one pixel size and type count as one stack, and get one model: also those added later."""
    alike = defaultdict(list)
    for run in runs:
        alike[run.sections[0].pixel_size, run.sections[0].stack.source.dtype].append(run)
    for group in alike.values():
        places = [(run.context.project, z) for run in group for z in range(len(run.sections))]
        planned = (each.plan(z).model for each, z in places if each.stages["fragments"].has(f"{z}.json"))
        known = next((name for name in planned if name in pool.setup.scales), None)
        sections = [section for run in group for section in run.sections]
        model = model_for(sections, pool.setup, lambda some: known or pool.choose(some))  # noqa: B023
        for run in group:
            run.context = replace(run.context, model=model)
