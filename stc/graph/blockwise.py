"""The multicut of a volume: block by block, and then of the smaller graph that the blocks leave.

The scheme is that of Pape et al. 2017, "Solving large multicut problems for connectomics via domain
decomposition".
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stc.graph.constraints import CannotLink, MustLink
from stc.graph.gaec import average_linkage, gaec
from stc.graph.multicut import Partition, components, multicut
from stc.graph.regions import RegionGraph, boxes_of, places_of
from stc.volume.boxes import Box

SURE = 1.0  # log odds beyond the level of a cut
POOLED_EDGES = 10**6  # that are held before those between the same two segments are added up
GraphOf = Callable[[int], RegionGraph]  # a section's graph with costs, and its edges to earlier sections


@dataclass(frozen=True)
class Solved(Partition):
    ids: np.ndarray  # of the nodes that the `segments` are of


def solve(
    graph: RegionGraph,
    time_limit: float,
    cycles: bool = True,
    constraints: Sequence[MustLink | CannotLink] = (),
    feasible: np.ndarray | None = None,
) -> Partition:
    """Contracts what is sure, and solves the rest exactly. Without `cycles`, each edge decides alone.

    Sure is what both average linkage and GAEC join. One edge's probability would not do: a fragment that
    merges two neurons of its section is a sure match for both in the next. With `constraints`, nothing is
    contracted that the `feasible` segments, which meet them, hold apart.
    """
    costs = graph.edge_stat("cost")
    if not constraints and not (cycles and len(costs)):
        least = float(costs.clip(max=0).sum())
        return Partition(components(len(graph), graph.edges[costs >= 0]), "optimal", least, least)
    size, edges = len(graph), graph.edges
    joins = average_linkage(size, edges, costs, graph.edge_stats["weight"], SURE), gaec(size, edges, costs)
    is_sure = np.logical_and(*(np.equal(*components(size, each)[edges.T]) for each in joins))
    if constraints and feasible is not None:
        is_sure &= np.equal(*feasible[edges.T])
    rest = graph.contract(nodes := components(size, edges[is_sure]))
    left = dict.fromkeys(replace(each, a=int(nodes[each.a]), b=int(nodes[each.b])) for each in constraints)
    partition = multicut(len(rest), rest.edges, rest.edge_stats["cost"], [*left], time_limit=time_limit)
    return replace(partition, segments=partition.segments[nodes])


def solve_block(graph_of: GraphOf, inner: Box, outer: Box, time_limit: float, cycles: bool = True) -> Solved:
    """Solves a block for the nodes whose middle it holds. Only what is joined within it stays joined."""
    parts = []
    for z in range(outer[0].start, outer[0].stop):
        graph = graph_of(z)
        parts.append(graph.subgraph(_holds(outer, graph) | (places_of(graph.ids)[0] < z)))
    graph = RegionGraph.union(parts)
    graph = graph.subgraph(_holds(outer, graph))
    partition, own = solve(graph, time_limit, cycles), _holds(inner, graph)
    first, second = partition.segments[graph.edges.T]
    groups = components(len(graph), graph.edges[(first == second) & own[graph.edges].all(1)])
    segments = np.unique(groups[own], return_inverse=True)[1]
    return Solved(segments, partition.status, partition.objective, partition.bound, graph.ids[own])


def join_blocks(
    graphs: Iterable[RegionGraph], blocks: Sequence[Solved], time_limit: float, cycles: bool = True
) -> Solved:
    """Solves the graph that the blocks leave.

    The status is the worst of all the solves, and objective and bound are their sums. It holds two numbers
    for each fragment, and the edges between the blocks' segments.
    """
    if len(blocks) == 1:
        return blocks[0]
    firsts = np.cumsum([0, *(block.segments.max(initial=-1) + 1 for block in blocks)])
    ids = np.concatenate([block.ids for block in blocks])
    groups = np.concatenate([block.segments + first for block, first in zip(blocks, firsts, strict=False)])
    groups = groups.astype(np.int32)[ids.argsort()]
    ids.sort()
    between = (
        RegionGraph.of_pairs(groups[np.searchsorted(ids, g.ids[g.edges])], g.edge_stats) for g in graphs
    )
    graph, cut = _undecided(int(firsts[-1]), [*_pooled(between)])
    solves = [*blocks, last := solve(graph, time_limit, cycles)]
    status = "optimal" if all(each.status == "optimal" for each in solves) else "time_limit"
    objective, bound = sum(each.objective for each in solves), sum(each.bound for each in solves)
    return Solved(last.segments[groups], status, objective + cut, bound + cut, ids)


def _pooled(graphs: Iterable[RegionGraph]) -> Iterator[RegionGraph]:
    """Yields the graphs in unions of several, as two segments meet in many sections in a row."""
    waiting: list[RegionGraph] = []
    for graph in graphs:
        waiting.append(graph)
        if sum(len(each.edges) for each in waiting) > POOLED_EDGES:
            yield RegionGraph.union(waiting)
            waiting.clear()
    yield from waiting


def _undecided(size: int, parts: list[RegionGraph]) -> tuple[RegionGraph, float]:
    """Returns the union without the edges between groups that nothing attracts; and the cost of those.

    Most edges are of that kind, as the blocks have cut them already.
    """
    groups = components(
        size, np.vstack([each.ids[each.edges[each.edge_stat("cost") >= 0]] for each in parts])
    )
    kept, cut = [RegionGraph(np.arange(size), np.zeros((0, 2), int), {}, {})], 0.0
    for each in parts:
        inside = np.equal(*groups[each.ids[each.edges]].T)
        stats = {name: values[inside] for name, values in each.edge_stats.items()}
        kept.append(replace(each, edges=each.edges[inside], edge_stats=stats))
        cut += float(each.edge_stat("cost")[~inside].sum())
    return RegionGraph.union(kept), cut


def _holds(box: Box, graph: RegionGraph) -> np.ndarray:
    boxes = np.nan_to_num(boxes_of(graph), posinf=-1, neginf=-1)  # of a node that is only the end of an edge
    middles = np.column_stack([places_of(graph.ids)[0], (boxes[:, :2] + boxes[:, 2:]) / 2])
    lower, upper = np.array([(side.start, side.stop) for side in box]).T
    return ((middles >= lower) & (middles < upper)).all(1)
