"""Reads what a project's tiles have measured of clefts and mitochondria, and finds whose they are now."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from stc.project.project import Lookup, Project
from stc.volume.boxes import corner_of

Table = dict[str, np.ndarray]  # columns of one length, by name


@dataclass(frozen=True)
class Volume:
    """A linked project under its corrections."""

    project: Project
    lookup: Callable[[int], Lookup]
    pages: Sequence[int]  # where each of its sections lies, in steps of the voxel's depth
    voxel: Sequence[float]  # nm, stated or assumed

    def in_nm(self, points: np.ndarray) -> np.ndarray:
        """Turns rows of (section, y, x) into nm from the centre of the first voxel."""
        points = np.reshape(points, (-1, 3))
        return np.c_[np.array(self.pages)[points[:, 0].astype(int)], points[:, 1:]] * self.voxel

    def neurons_at(self, points: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Returns the neuron at each (section, y, x), given the number of the stored fragment there."""
        neurons = np.zeros(len(points), np.int64)
        for z in np.unique(points[:, 0]).tolist():
            own, lookup = np.flatnonzero(points[:, 0] == z), self.lookup(z)
            found = numbers[own].astype(np.int64)
            for paint in lookup.paints:
                places = points[own, 1:] - paint.corner
                inside = np.flatnonzero(((places >= 0) & (places < paint.picture.shape)).all(1))
                painted = paint.picture[*places[inside].T]
                found[inside[painted > 0]] = painted[painted > 0]
            neurons[own] = lookup.ids[lookup.profiles[found]]
        return neurons


def read_table(project: Project, name: str, columns: Sequence[str], is_stored: bool = True) -> Table:
    """Returns the rows of all tiles with their "z", in the section's pixels and its numbers of fragments."""
    parts = [np.zeros((0, len(columns) + 1))]
    for z in range(project.shape[0]) if is_stored else ():
        tiles = project.plan(z).tiles
        for tile, box in enumerate(tiles):
            rows = project.stages[project.of_tiles].load(f"{z}-{tile}.npz", name).get(name, parts[0][:, 1:])
            shifts = dict(zip("yx", corner_of(box), strict=True)) | dict.fromkeys(
                "ab", project.firsts(z)[tile]
            )
            shift = [shifts.get(column.rpartition("_")[2], 0) for column in columns]
            parts.append(np.c_[np.full(len(rows), z), rows + shift])
    return dict(zip(("z", *columns), np.vstack(parts).T, strict=True))


def points_of(table: Table, side: str) -> np.ndarray:
    return np.column_stack([table["z"], table[f"{side}_y"], table[f"{side}_x"]]).astype(np.int64)


def close_pairs(places: np.ndarray, radii: np.ndarray, depth: float, owners: np.ndarray) -> np.ndarray:
    """Returns the pairs of discs that have one owner, overlap from above, and lie at most `depth` apart."""
    apart = 4 * (depth + radii.max(initial=0)) * np.unique(owners, axis=0, return_inverse=True)[1].ravel()
    pairs = KDTree(np.c_[places, apart]).query_pairs(
        np.hypot(depth, 2 * radii.max(initial=0)), output_type="ndarray"
    )
    steps = places[pairs[:, 0]] - places[pairs[:, 1]]
    return pairs[(abs(steps[:, 0]) <= depth) & (np.hypot(*steps[:, 1:].T) <= radii[pairs].sum(1))]


def strongest(groups: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Returns the row of each group, counted from 0, that has the highest strength."""
    order = np.argsort(-strengths, stable=True)
    return order[np.unique(groups[order], return_index=True)[1]]
