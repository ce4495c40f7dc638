"""The whole method, in its order. The API and the jobs both run `segment`."""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from stc.arrays.scale import Scale
from stc.config import Config
from stc.fragments.links import MOST_BACK
from stc.io.units import USUAL_THICKNESS
from stc.pipeline import blocks, measuring, solving
from stc.pipeline.context import Context, Setup
from stc.pipeline.modes import mode_of
from stc.pipeline.pictures import is_shown
from stc.pipeline.runner import Steps, Task, ThisThread, Workers
from stc.project.plan import Section
from stc.project.project import AFFINITIES, MAP, SEGMENTS, SOLVED, STAGES, Project
from stc.project.store import Store

if TYPE_CHECKING:
    from stc.models.parts import ModelParts


@dataclass
class Run:
    """One project on its way through the stages. It stays in the process that hands out the tasks."""

    context: Context
    sections: Sequence[Section]
    numbers: Sequence[int]  # the place of each along the input
    shown: Collection[int] = ()  # the sections that the report shows
    keeps_maps: bool = True  # whether the classifier's maps are still to be read from the unfinished work
    on_gpu: Setup | None = None  # that of the GPU workers, if they run the CNN
    failures: dict[int, str] = field(default_factory=dict)
    seconds: dict[int | None, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))

    def task(self, stage: Callable[..., Any], z: int | None, *arguments: Any) -> Task:
        """Makes the task of a stage for a section, or with None for the whole project."""
        own = arguments if z is None else (z, *arguments)
        return Task(stage, (self.context, *own), lambda future: self.ended(stage, z, future))

    def ended(self, stage: Callable[..., Any], z: int | None, future: Future) -> None:
        self.seconds[z].update(future.result())

    @property
    def sound(self) -> list[int]:
        return [z for z in range(len(self.sections)) if z not in self.failures]

    def surveys(self) -> list[Task]:
        done = self.context.project.stages["fragments"]
        missing = [z for z in self.sound if not done.has(f"{z}.json")]
        return [self.task(measuring.survey, z, self.sections[z]) for z in missing]

    def tiles(self) -> list[Task]:
        """Makes tasks for the tiles that are not stored, or whose unfinished work a later stage lacks."""
        project, scratch = self.context.project, self.context.unfinished(self.context.project.of_tiles)
        done, links = project.stages[project.of_tiles], project.stages["links"]
        to_link = project.linked and not all(links.has(f"{z}.npz") for z in range(len(self.sections)))
        missing = [
            (z, tile)
            for z in self.sound
            for needed in [self.keeps_maps or to_link or not done.has(f"{z}.seams.npz")]
            for tile in range(len(project.plan(z).tiles))
            if not done.has(f"{z}-{tile}.npz") or (needed and not scratch.has(f"tiles/{z}-{tile}.npz"))
        ]
        if not project.in_blocks:
            return [self._tile(*each) for each in missing]
        cuts, count = self.context.blocks.cuts[0], math.prod(self.context.blocks.counts[1:])
        return [
            *map(self._block, sorted({(bisect_right(cuts, z) - 1) * count + tile for z, tile in missing}))
        ]

    def _tile(self, z: int, tile: int) -> Task:
        section, for_report = (
            self.sections[z],
            z in self.shown and is_shown(self.context.project.plan(z), tile),
        )
        task = self.task(measuring.fragment, z, section, tile, for_report)
        return (
            self._fed(task, measuring.classify, z, section, tile) if section.stack.kind == "image" else task
        )

    def _block(self, number: int) -> Task:
        context = self.context
        near, tile = context.blocks.outer(number)[0], number % math.prod(context.blocks.counts[1:])
        plans = {z: context.project.plan(z) for z in range(near.start, near.stop)}
        sections = {z: self.sections[z] for z, plan in plans.items() if not plan.levels.blank}
        shown = {z for z in sections if z in self.shown and is_shown(plans[z], tile)}
        task = self.task(blocks.fragment_block, None, number, sections, shown)
        return (
            self._fed(task, blocks.predict_block, number, sections) if context.project.source == MAP else task
        )

    def _fed(self, task: Task, predict: Callable[..., Any], *arguments: Any) -> Task:
        """Returns the task with its prediction on the GPU, if there is one."""
        if not self.on_gpu:
            return task
        return replace(task, on_gpu=Task(predict, (replace(self.context, setup=self.on_gpu), *arguments)))

    def leave_out_failures(self) -> Project:
        self.context = replace(
            self.context, project=replace(self.context.project, failed=sorted(self.failures))
        )
        return self.context.project

    def distances(self, z: int) -> list[float]:
        before = self.numbers[max(z - MOST_BACK, 0) : z][::-1]
        return [(self.numbers[z] - number) * self.context.thickness for number in before]


def segment(run: Run) -> Steps:
    """Yields the steps from pixels to the lookup table. Resuming only leaves out tasks whose files exist."""
    every = range(len(run.sections))

    def missing(store: Store, name: str, sections: Sequence[int] = every) -> list[int]:
        return [z for z in sections if not store.has(name.format(z))]

    # Find each section's tissue and its grey levels, and lay tiles over it.
    yield run.surveys()
    project = run.leave_out_failures()
    # Predict the membranes of each tile or 3D block, cut it into fragments by a watershed, and measure them.
    yield run.tiles()
    # Where two tiles saw one fragment, tie its parts by a seam.
    yield [
        run.task(measuring.stitch, z)
        for z in missing(project.stages[project.of_tiles], "{}.seams.npz", run.sound)
    ]

    project = run.leave_out_failures()
    links, solution = project.stages["links"], project.stages["solution"]
    scratch = run.context.unfinished("solution")
    if not run.sound or solution.has(SOLVED):
        return
    # Add the edges between sections. Without them, each section is a volume of its own.
    if project.linked and project.in_blocks:
        yield [run.task(blocks.link_slices, z) for z in missing(links, "{}.npz")]
    elif project.linked:
        yield [run.task(measuring.link, z, run.distances(z)) for z in missing(links, "{}.npz")]
    volumes = {0: every} if project.linked else {z: range(z, z + 1) for z in every}
    # Predict for each edge whether it parts two neurons, contracting the sure ones and predicting again.
    yield [run.task(solving.judge, z) for z in missing(solution, "{}.graph.npz")]
    if project.source == SEGMENTS:  # someone else has solved it
        yield [run.task(solving.adopt, None)]
        return
    # Solve the multicut of each block with SCIP, and then that of the graph which the blocks leave.
    unsolved = missing(scratch, "{}-joined.json", [*volumes])
    boxes = {z: solving.blocks_of(run.context, volumes[z]) for z in unsolved}
    yield [
        run.task(solving.solve, z, number, *box)
        for z in boxes
        for number, box in enumerate(boxes[z])
        if not scratch.has(f"{z}-block-{number}.npz")
    ]
    yield [run.task(solving.join, z, volumes[z], len(boxes[z])) for z in boxes]
    # Group the fragments into the profiles that are drawn, and give each the id of its neuron.
    yield [run.task(solving.outline, z) for z in missing(scratch, "{}.profiles.npz")]
    yield [run.task(solving.number, None)]


def segment_in_memory(
    parts: "ModelParts",
    name: str,
    sections: Sequence[Section],
    config: Config,
) -> Run:
    """Runs all steps of `segment` in this process, without any file."""
    stack, numbers, thickness = sections[0].stack, range(len(sections)), config.section_thickness
    mode = mode_of(sections, numbers, thickness, config, stack.path)
    mode.announce(stack.path)
    scale = Scale(None, None) if mode.source == AFFINITIES else parts.scale
    setup = Setup(name, "", {name: scale}, config, {name: parts})
    shape, hashes = (len(sections), *stack.shape[1:]), dict.fromkeys(STAGES, "")
    project = Project(
        Store.in_memory(), shape, config.link, stack.is_2d, hashes, (), mode.source, mode.isotropic
    )
    run = Run(
        Context(setup, name, project, Store.in_memory(), thickness or USUAL_THICKNESS, mode.voxel),
        sections,
        numbers,
    )
    Workers(ThisThread()).run([segment(run)])
    return run
