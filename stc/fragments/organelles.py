"""Measures a tile's synaptic clefts and mitochondria by fragment, so that they follow any correction."""

import numpy as np
from scipy import ndimage

from stc.arrays.depth import depth_inside
from stc.arrays.labels import faces_between, nearest_labels
from stc.arrays.sums import moments_and_boxes
from stc.volume.boxes import corner_of, grown, overlap, whole

MITOCHONDRION_LEVEL = 0.5  # the probability from which a pixel is in one
FAINTEST_CLEFT = 0.15  # the probability from which a pixel may belong to one
LEAST_CLEFT = 600.0  # nm² of a section
BESIDE = 18.0  # nm by which the net may draw a cleft beside the boundary
VESICLE_REACH = 200.0  # nm from a cleft within which vesicles count
INSIDE = 30.0  # nm; a patch's two points lie about so far within their fragments
FACES_PER_LENGTH = 4 / np.pi  # of a boundary at any slant, on average

# A patch is where a cleft lies on the contact of two fragments, "a" and "b", in one section.
PATCH_COLUMNS = (
    *("a", "a_y", "a_x", "a_vesicles", "b", "b_y", "b_x", "b_vesicles"),  # a fragment, a point, and nm²
    *("y", "x", "length", "cleft", "peak"),  # its middle; nm; the same times the probability; the highest
)
# A piece is the part of a mitochondrion's profile that lies in one fragment.
PIECE_COLUMNS = ("a", "a_y", "a_x", "pixels", "y", "x", "min_y", "min_x", "max_y", "max_x")


def cleft_patches(fragments: np.ndarray, cleft: np.ndarray, vesicles: np.ndarray, pixel: float) -> np.ndarray:
    """Returns a row of `PATCH_COLUMNS` for each patch. `pixel` is the size of one in nm."""
    blobs, rows = ndimage.label(cleft > FAINTEST_CLEFT)[0], []
    for number, box in enumerate(ndimage.find_objects(blobs), 1):
        if np.count_nonzero(blobs[box] == number) * pixel**2 < LEAST_CLEFT:
            continue
        near = overlap(grown(box, round(2 * INSIDE / pixel) + 1), whole(blobs.shape))
        own = fragments[near].clip(0)
        strength = ndimage.maximum_filter(
            np.where(blobs[near] == number, cleft[near], 0), 2 * round(BESIDE / pixel) + 1
        )
        filled, depth = nearest_labels(own), depth_inside(own > 0, round(INSIDE / pixel) + 1)
        faces = faces_between(filled)
        faces = faces[:, strength.flat[faces[0]] > 0]
        pairs, pair = np.unique(np.sort(filled.flat[faces].T), axis=0, return_inverse=True)
        for index, ends in enumerate(pairs.tolist()):
            on = faces[0, pair.ravel() == index]
            values = strength.flat[on]
            middle = np.average(np.unravel_index(on, own.shape), 1, values)
            centre, row = middle + corner_of(near), []
            for fragment in ends:
                inside = np.argwhere(own == fragment)
                point = inside[(depth[*inside.T] - np.hypot(*(inside - middle).T) / 2).argmax()] + corner_of(
                    near
                )
                row += [fragment, *point, _vesicles_near(centre, fragment, fragments, vesicles, pixel)]
            length = pixel / FACES_PER_LENGTH
            rows.append([*row, *centre, len(on) * length, values.sum() * length, values.max()])
    return np.reshape(rows, (-1, len(PATCH_COLUMNS))).astype(float)


def _vesicles_near(
    centre: np.ndarray, fragment: int, fragments: np.ndarray, vesicles: np.ndarray, pixel: float
) -> float:
    (y, x), reach = np.rint(centre).astype(int).tolist(), round(VESICLE_REACH / pixel)
    near = slice(max(y - reach, 0), y + reach + 1), slice(max(x - reach, 0), x + reach + 1)
    return float(vesicles[near][fragments[near] == fragment].sum()) * pixel**2


def mitochondrion_pieces(fragments: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Returns a row of `PIECE_COLUMNS` for each piece. The lines between fragments go to the nearest."""
    blobs, rows = ndimage.label(mask)[0], []
    for number, box in enumerate(ndimage.find_objects(blobs), 1):
        stored = np.where(blobs[box] == number, fragments[box].clip(0), 0)
        present, dense = np.unique(
            np.r_[0, (nearest_labels(stored) * (blobs[box] == number)).ravel()], return_inverse=True
        )
        moments, boxes = moments_and_boxes(dense[1:].reshape(stored.shape).astype(np.int32), len(present))
        for fragment, (pixels, *sums), ends in zip(present[1:], moments[1:], boxes[1:], strict=True):
            middle, inside, corner = np.divide(sums, pixels), np.argwhere(stored == fragment), corner_of(box)
            point = inside[np.hypot(*(inside - middle).T).argmin()]
            rows.append([fragment, *point + corner, pixels, *middle + corner, *ends + corner * 2])
    return np.reshape(rows, (-1, len(PIECE_COLUMNS))).astype(float)
