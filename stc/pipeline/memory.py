"""A whole stack, in memory and in this process: what a job does with workers and files."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from stc.fragments.links import Evidence
from stc.fragments.mending import slices_of_pieces
from stc.graph.blockwise import Volume, join_blocks, lay_out, solve_block
from stc.methods.protocol import Options
from stc.pipeline import seams
from stc.pipeline.ids import id_ranges, linked_ids, with_ids
from stc.pipeline.joined import Joined
from stc.pipeline.plan import Section, Tiling, plan_section
from stc.pipeline.results import Outcome, SectionResult, conclude
from stc.pipeline.solving import solve_tile
from stc.pipeline.volumes import Slices, evidence_of, linker_for, read_slices
from stc.volume.boxes import whole

if TYPE_CHECKING:
    from stc.models.parts import ModelParts


@dataclass(frozen=True)
class Solved:
    """A section before it has ids."""

    joined: Joined
    tiles: list[Outcome]
    joining: float  # seconds

    def read(self, name: str) -> np.ndarray:
        return self.joined.read(name, whole(self.joined.plan.levels.shape))


@dataclass(frozen=True)
class Segmented:
    labels: np.ndarray  # (sections, height, width)
    probabilities: np.ndarray
    sections: list[SectionResult]
    linking: Outcome | None = None  # of the 3D multicut
    evidence: Sequence[Evidence] = ()  # for it


def solve_section(
    parts: "ModelParts", name: str, section: Section, options: Options, tiling: Tiling
) -> Solved:
    plan = plan_section(section, name, parts.scale, tiling)
    tiles = [solve_tile(parts, options, section, plan, tile) for tile in range(len(plan.grid))]
    started, masks = time.perf_counter(), [tile.membranes for tile in tiles].__getitem__
    pictures = [{"probabilities": tile.probabilities, **tile.cues} for tile in tiles]
    joined = Joined(plan, seams.join(plan.grid, masks), masks, lambda tile, name: pictures[tile][name])
    return Solved(joined, [tile.outcome for tile in tiles], time.perf_counter() - started)


def segment_apart(
    parts: "ModelParts", name: str, sections: Sequence[Section], options: Options, tiling: Tiling
) -> Segmented:
    found = _empty(len(sections), sections[0].stack.shape)
    for z, section in enumerate(sections):
        solved = solve_section(parts, name, section, options, tiling)
        found.labels[z], found.probabilities[z] = solved.read("labels"), solved.read("probabilities")
        joined = solved.joined
        found.sections.append(conclude(joined.plan, solved.tiles, joined.neurons.areas, solved.joining))
    for z, ids in enumerate(id_ranges(result.neurons for result in found.sections)):
        found.labels[z] = with_ids(found.labels[z], ids, found.labels.dtype)
    return found


def segment_linked(
    parts: "ModelParts",
    name: str,
    sections: Sequence[Section],
    options: Options,
    tiling: Tiling,
    thickness: float,
) -> Segmented:
    solved = [solve_section(parts, name, section, options, tiling) for section in sections]
    started, linker = time.perf_counter(), linker_for(parts, name, thickness)
    depths = (thickness * np.arange(len(solved))).tolist()
    evidence = [evidence_of(z, lambda z: solved[z].joined.sheet, depths, linker) for z in range(len(solved))]
    found = link(solved, evidence, options, tiling.block)
    assert found.linking
    seconds = dict.fromkeys(("link", "total"), time.perf_counter() - started)
    return replace(found, linking=replace(found.linking, seconds=seconds), evidence=evidence)


def link(solved: list[Solved], evidence: list[Evidence], options: Options, block: int) -> Segmented:
    volume = Volume([len(each.centroids) for each in evidence], evidence.__getitem__, options.bias)
    layout = lay_out(len(solved), solved[0].joined.sheet.shape, block)
    blocks = [solve_block(volume, each, options.time_limit) for each in layout]
    partition = join_blocks(volume, blocks, options.time_limit)
    found = _empty(len(solved), solved[0].joined.plan.levels.shape)
    for z, neurons in enumerate(np.split(linked_ids(partition.segments), volume.firsts[1:-1])):
        joined = solved[z].joined
        of_pieces, ids = slices_of_pieces(evidence[z], neurons)
        labels = read_slices(joined, of_pieces, whole(found.labels.shape))
        slices = Slices.measured(of_pieces, ids, labels.shape, labels.__getitem__)
        found.labels[z] = with_ids(labels, slices.ids, found.labels.dtype)
        found.probabilities[z] = solved[z].read("probabilities")
        result = conclude(joined.plan, solved[z].tiles, slices.areas, solved[z].joining)
        found.sections.append(replace(result, warnings=result.warnings + evidence[z].warnings.tolist()))
    return replace(found, linking=Outcome(partition.status, partition.objective, partition.bound))


def _empty(count: int, shape: tuple[int, ...]) -> Segmented:
    return Segmented(
        np.zeros((count, *shape[-2:]), np.uint32), np.zeros((count, *shape[-2:]), np.float32), []
    )
