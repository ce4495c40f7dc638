"""What one would run instead: the plain and the learned multicut of elf, tuned on labelled sections."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.segmentation import expand_labels
from sklearn.ensemble import RandomForestClassifier

from stc.data.dataset import LabelledSection
from stc.extras import require
from stc.metrics.overlap import overlap_scores

BETAS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7)  # the multicut's bias toward cutting
BLOB_LEVELS = (1.0, 0.7)  # wide areas of the map above this are membrane; 1 leaves none
SMALLEST_SEGMENT = 40  # px


@dataclass(frozen=True)
class Fragments:
    """A map's watershed fragments, and the edges between them."""

    ids: np.ndarray
    graph: Any
    strength: np.ndarray  # the mean of the map on each edge
    length: np.ndarray


@dataclass(frozen=True)
class Multicut:
    """A multicut by elf, on the edges' strength or, with a forest, on its prediction from their features."""

    forest: Any = None
    beta: float = 0.5
    blob_level: float = 1.0

    def __call__(self, section: LabelledSection) -> np.ndarray:
        fragments = _fragments(section)
        cut = (
            fragments.strength if self.forest is None else _judge(self.forest, _features(section, fragments))
        )
        return self.partition(section, fragments, cut)

    def partition(self, section: LabelledSection, fragments: Fragments, cut: np.ndarray) -> np.ndarray:
        solver = elf_module("multicut")
        costs = solver.compute_edge_costs(cut, fragments.length, beta=self.beta, weighting_scheme="all")
        labels = (1 + np.asarray(solver.multicut_kernighan_lin(fragments.graph, costs), np.int64))[
            fragments.ids
        ]
        if self.blob_level < 1:
            blobs = ndimage.gaussian_filter(section.probabilities, 2) > self.blob_level
            labels *= ~ndimage.binary_opening(blobs, iterations=2)
        return labels * (np.bincount(labels.ravel()) >= SMALLEST_SEGMENT)[labels]


def fit(sections: list[LabelledSection], trees: int = 200) -> dict[str, Multicut]:
    """Returns both multicuts, with the settings that give the least VoI on `sections`, at least two."""
    fragments = [_fragments(section) for section in sections]
    x = [_features(*both) for both in zip(sections, fragments, strict=True)]
    y = [_separates(*both) for both in zip(sections, fragments, strict=True)]

    def forest(without: int | None = None) -> RandomForestClassifier:
        inputs, targets = (np.concatenate([a for i, a in enumerate(part) if i != without]) for part in (x, y))
        return RandomForestClassifier(trees, random_state=0).fit(inputs, targets)

    def tune(cuts: list[np.ndarray]) -> Multicut:
        def voi(peer: Multicut) -> float:
            cases = zip(sections, fragments, cuts, strict=True)
            return sum(overlap_scores(np.asarray(c[0].truth), peer.partition(*c))["voi"] for c in cases)

        return min((Multicut(None, *setting) for setting in itertools.product(BETAS, BLOB_LEVELS)), key=voi)

    # A forest is too sure of the sections that it has seen, so each is predicted by one that has not.
    unseen = [_judge(forest(without=i), x[i]) for i in range(len(sections))]
    return {
        "learned multicut": replace(tune(unseen), forest=forest()),
        "plain multicut": tune([f.strength for f in fragments]),
    }


def elf_module(module: str) -> Any:
    require("elf", "benchmark")
    return require(f"elf.segmentation.{module}", "benchmark")


def _fragments(section: LabelledSection) -> Fragments:
    watershed = elf_module("watershed").distance_transform_watershed
    ids = watershed(section.probabilities, threshold=0.3, sigma_seeds=1.0, min_size=25)[0].astype(np.uint32)
    graph = elf_module("features").compute_rag(ids, n_threads=1)
    edges = elf_module("features").compute_boundary_mean_and_length(
        graph, ids, section.probabilities, n_threads=1
    )
    return Fragments(ids, graph, edges[:, 0], edges[:, 1])


def _features(section: LabelledSection, fragments: Fragments) -> np.ndarray:
    """Returns the features of elf's own multicut workflow, from the map and the image."""
    assert section.image is not None
    elf, graph, ids = elf_module("features"), fragments.graph, fragments.ids
    grey = np.clip(0.5 + section.image / 6, 0, 1)  # elf expects 0-1
    columns = [
        elf.compute_boundary_features_with_filters(graph, ids, layer, n_threads=1)
        for layer in (grey, section.probabilities)
    ]
    columns.append(elf.compute_boundary_features(graph, ids, section.probabilities, n_threads=1))
    columns.append(elf.compute_region_features(np.asarray(graph.uv_ids()), grey, ids, n_threads=1))
    return np.nan_to_num(np.column_stack(columns))


def _separates(section: LabelledSection, fragments: Fragments) -> np.ndarray:
    """Tells for each edge whether its two fragments lie mostly in different neurons."""
    neurons = expand_labels(section.truth, max(fragments.ids.shape))
    pairs, areas = np.unique(np.c_[fragments.ids.ravel(), neurons.ravel()], axis=0, return_counts=True)
    owner = dict(pairs[np.argsort(areas)].tolist())  # the largest overlap comes last, and stays
    return np.array([owner[u] != owner[v] for u, v in np.asarray(fragments.graph.uv_ids()).tolist()])


def _judge(forest: Any, features: np.ndarray) -> np.ndarray:
    return forest.predict_proba(features)[:, -1]
