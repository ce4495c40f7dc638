"""What one would run instead of `link=true`: elf's 3D multicuts, and joining slices by their overlap."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.ensemble import RandomForestClassifier

from stc.arrays.labels import nearest_labels
from stc.benchmark.peers import elf_module
from stc.graph.multicut import components
from stc.metrics.overlap import overlap_table, scores_of_tables

BETAS = (
    0.2,
    0.35,
    0.5,
    0.65,
    0.8,
    0.9,
)  # the bias toward cutting, tuned apart for edges in and across sections
WEIGHTINGS = (1.0, 0.5)  # the power of an edge's size
SHARES = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)  # of an overlap, from which two slices are joined


@dataclass(frozen=True)
class Mapped:
    """A labelled volume, and what stc makes of its single sections."""

    images: np.ndarray
    ids: np.ndarray
    probabilities: np.ndarray
    slices: np.ndarray
    isotropic: bool = False


Peer = Callable[[Mapped], np.ndarray]


@dataclass(frozen=True)
class Fragments:
    """Watersheds of the sections, or of an isotropic volume as a whole, and the 3D graph between them."""

    ids: np.ndarray
    graph: Any
    features: np.ndarray  # the first is the mean of the map on each edge
    size: np.ndarray
    across: np.ndarray

    @classmethod
    def of(cls, volume: Mapped, learned: bool) -> "Fragments":
        elf, maps = elf_module("features"), volume.probabilities
        cutting, seeds = elf_module("watershed"), {"threshold": 0.3, "sigma_seeds": 1.0}
        if volume.isotropic:  # its default blur of the heights would move the thin membranes
            ids = cutting.distance_transform_watershed(maps, **seeds, sigma_weights=0.5)[0].astype(np.uint32)
        else:
            ids = cutting.stacked_watershed(maps, n_threads=1, **seeds, min_size=25)[0].astype(np.uint32)
        graph = elf.compute_rag(ids, n_threads=1)
        edges = elf.compute_boundary_mean_and_length(graph, ids, maps, n_threads=1)
        across = np.zeros(len(edges), bool) if volume.isotropic else elf.compute_z_edge_mask(graph, ids)
        columns = [edges, across]
        if learned:
            grey, ends = (volume.images / volume.images.max()).astype(np.float32), np.asarray(graph.uv_ids())
            columns += [
                elf.compute_boundary_features(graph, ids, layer, n_threads=1) for layer in (maps, grey)
            ]
            areas = np.bincount(ids.ravel()).clip(1)
            means = [np.bincount(ids.ravel(), layer.ravel()) / areas for layer in (maps, grey)]
            columns += [np.sort(values[ends], axis=1) for values in (areas, *means)]
            columns += [np.sort(edges[:, 1:] / areas[ends], axis=1), np.ptp(means[1][ends], axis=1)]
        return cls(ids, graph, np.nan_to_num(np.column_stack(columns)), edges[:, 1], across)

    def segments(self, cut: np.ndarray, within: float, across: float, power: float) -> np.ndarray:
        solver, scheme = elf_module("multicut"), "xyz" if self.across.any() else "all"
        costs = [
            solver.compute_edge_costs(cut, self.size, self.across, beta, scheme, power)
            for beta in (across, within)
        ]
        return 1 + np.asarray(
            solver.multicut_kernighan_lin(self.graph, np.where(self.across, *costs)), np.int64
        )


def fit(volume: Mapped) -> dict[str, Peer]:
    """Returns each peer with the settings that give the least 3D VoI on `volume`."""
    fragments = Fragments.of(volume, learned=True)
    table = np.vstack([*map(overlap_table, volume.ids, fragments.ids)])

    def tune(cut: np.ndarray) -> tuple[float, ...]:
        settings = itertools.product(BETAS, BETAS[:1] if volume.isotropic else BETAS, WEIGHTINGS)
        return min(settings, key=lambda setting: _voi(table, fragments.segments(cut, *setting)))

    shape = fragments.ids.max() + 1, table[:, 0].max() + 1
    neurons = sparse.csr_array((table[:, 2], (table[:, 1], table[:, 0])), shape).argmax(1)
    ends = np.asarray(fragments.graph.uv_ids())
    apart, labelled = np.not_equal(*neurons[ends].T), (neurons[ends] > 0).all(1)

    def forest(chosen: np.ndarray) -> RandomForestClassifier:
        trees = RandomForestClassifier(
            100, min_samples_leaf=3, max_samples=min(50_000, chosen.sum()), random_state=0
        )
        return trees.fit(fragments.features[chosen], apart[chosen])

    # A forest is too sure of the edges that it has seen, so each half of the volume is scored by the other's.
    upper, unseen = ends[:, 0] < np.median(ends[:, 0]), np.zeros(len(ends))
    for half in (upper, ~upper):
        unseen[half] = forest(labelled & ~half).predict_proba(fragments.features[half])[:, -1]

    def multicut(judge: RandomForestClassifier | None, setting: tuple[float, ...]) -> Peer:
        def run(volume: Mapped) -> np.ndarray:
            own = Fragments.of(volume, learned=judge is not None)
            cut = own.features[:, 0] if judge is None else judge.predict_proba(own.features)[:, -1]
            return own.segments(cut, *setting).astype(np.uint32)[own.ids]

        return run

    return {
        "elf, plain 3D multicut": multicut(None, tune(fragments.features[:, 0])),
        "elf, learned 3D multicut": multicut(forest(labelled), tune(unseen)),
        "stc's slices, joined by overlap": _fit_overlap(volume),
    }


def _fit_overlap(volume: Mapped) -> Peer:
    table, overlaps = np.vstack([*map(overlap_table, volume.ids, volume.slices)]), _overlaps(volume.slices)
    settings = itertools.product(SHARES, (np.min, np.max, np.mean))
    best = min(settings, key=lambda setting: _voi(table, _joined(*overlaps, *setting)))
    return lambda other: _joined(*_overlaps(other.slices), *best)[other.slices] * (other.slices > 0)


def _overlaps(slices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns rows of two slices and their overlap, and the area of each slice."""
    filled = np.stack([*map(nearest_labels, slices)])
    return np.vstack([*map(overlap_table, filled, filled[1:])]), np.bincount(filled.ravel())


def _joined(
    overlaps: np.ndarray, areas: np.ndarray, share: float, of: Callable[..., np.ndarray]
) -> np.ndarray:
    pairs = overlaps[overlaps[:, 2] >= share * of(areas[overlaps[:, :2]], axis=1), :2]
    return (1 + components(len(areas), pairs)).astype(np.uint32)


def _voi(table: np.ndarray, segments: np.ndarray) -> float:
    return scores_of_tables([np.column_stack([table[:, 0], segments[table[:, 1]], table[:, 2]])])["voi_3d"]
