"""Areas that show nothing but noise: resin, holes, grid bars and dirt.

A pale cell body can be as smooth, and myelin as dark. So smoothness only makes a candidate, which must
also have a grey or an edge that no part of a cell has.
"""

import numpy as np
from scipy import ndimage
from skimage.morphology import convex_hull_image

from stc.preprocess.cells import Cells, Greys, in_spreads, squares
from stc.volume.boxes import Window

SPAN = 7  # cells along the square in which smoothness is judged, and so across the narrowest area
# The deviation in that square, in spreads of the tissue. The first keeps an area from leaking into
# cytoplasm, the second finds it in a noisy image.
SMOOTH = (0.16, 0.27)
FLAT = 0.09  # with less, an area is empty whatever its faint pattern
SMALLEST = 70  # cells in an area
MIDDLING = 350  # cells; clear patches of cytoplasm are smaller
LARGE = 1000  # cells; smooth patches of myelin, of mitochondria and of most dendrites are smaller
WIDE = 11  # cells across a blot of dirt; dark organelles are not smooth over this width
VERY_WIDE = 33  # cells; nor is any myelin over this one
HUGE = 128**2  # cells: 2 x 2 um, more than a pale dendrite
NOISE = 0.3  # correlation of neighbouring cells; cytoplasm has more
COARSE_NOISE = 0.08  # the same for cells of twice the side and more, which a camera's blur does not reach
LINED = 0.55  # spreads by which a ring of membrane around an area is darker than the tissue
STRAIGHT = 20  # cells in a straight stretch of an edge
# A foreign grey is this many times as far from the tissue's median as `Greys.dark` or `Greys.pale`.
BEYOND, FAR_BEYOND = 1.25, 2.0
RIM = 4  # cells around an area in which a membrane would lie


def empty_areas(cells: Cells, greys: Greys) -> np.ndarray:
    known = ~np.isnan(cells.grey)
    grey = in_spreads(cells, greys)
    variance = ndimage.uniform_filter(grey**2, SPAN) - ndimage.uniform_filter(grey, SPAN) ** 2
    variance[~ndimage.minimum_filter(known, SPAN)] = np.inf
    found, edge = np.zeros(grey.shape, bool), ~ndimage.binary_erosion(known)
    # Most smooth areas are cytoplasm. Away from the edge, only one with such a grey can be foreign.
    dark, pale = greys.ends
    suspect = ndimage.maximum_filter(edge | (grey < BEYOND * dark) | (grey > BEYOND * pale), SPAN)
    for smooth in SMOOTH:
        cores = ndimage.label(variance < smooth**2)[0]
        boxes = ndimage.find_objects(cores)
        for number in np.unique(cores[suspect & (cores > 0)]):
            box = boxes[number - 1]
            if (cores[box].shape[0] + SPAN - 1) * (cores[box].shape[1] + SPAN - 1) < SMALLEST:
                continue
            near = around(box, SPAN + RIM)
            area = ndimage.maximum_filter(cores[near] == number, SPAN)
            is_new = area.sum() >= SMALLEST and found[near][area].mean() < 0.8
            if is_new and _is_foreign(area, grey[near], known[near], bool(edge[near][area].any()), greys):
                found[near] |= area
    return found


def is_only_noise(cells: Cells) -> bool:
    """Whether at each scale the section is what noise would be: uncorrelated, and as often dark as bright."""
    grey = cells.grey
    if min(grey.shape) < 24:  # may lie within one cell body
        return False
    while min(grey.shape) >= 12:
        steps = np.diff(grey, 2, axis=0)[:, 1:-1] + np.diff(grey, 2, axis=1)[1:-1]
        steps = steps[~np.isnan(steps)]
        if steps.size < 64 or not steps.std():
            return grey is not cells.grey
        chance = 4 / np.sqrt(steps.size)  # what the estimates are off by, at the most
        scores = (steps - steps.mean()) / steps.std()  # importing scipy.stats would take longer than all this
        skew, kurtosis = np.mean(scores**2 * scores), np.mean((scores**2) ** 2) - 3
        skewed = abs(skew) > 0.1 + 2.5 * chance or kurtosis > 0.5 + 5 * chance
        if skewed or _correlation(grey) > (NOISE if grey is cells.grey else COARSE_NOISE + chance):
            return False
        grey = squares(grey, 2).mean(axis=-1)
    return True


def around(box: tuple[slice, ...], margin: int) -> Window:
    rows, columns = (slice(max(span.start - margin, 0), span.stop + margin) for span in box)
    return rows, columns


def rim(area: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """The mean grey of each ring of cells around an area, from the inside out."""
    distance = ndimage.distance_transform_cdt(~area, "taxicab")
    rings = [grey[distance == step] for step in range(1, RIM + 1)]
    return np.array([ring.mean() if ring.size else 0.0 for ring in rings])


def _is_foreign(area: np.ndarray, grey: np.ndarray, known: np.ndarray, at_edge: bool, greys: Greys) -> bool:
    level, size = float(np.median(grey[area])), area.sum()
    dark, pale = greys.ends
    if not at_edge and BEYOND * dark <= level <= BEYOND * pale:
        return False
    inner = ndimage.minimum_filter(area, 3)
    roughness = grey[inner].std()
    if roughness > FLAT and _correlation(np.where(inner, grey, np.nan)) > NOISE:
        return False
    if level < pale and roughness > FLAT and size < LARGE:
        return False
    if level < BEYOND * dark:  # a grid bar, or dirt
        is_bar = at_edge and (ndimage.minimum_filter(area, VERY_WIDE).any() or _is_straight(area, known, 3))
        return is_bar or (roughness < SMOOTH[0] and _is_blot(area, grey < BEYOND * dark))
    # Where cytoplasm fills much of a section, it sets the spread, and only its coarser texture tells it.
    coarse = squares(np.where(inner, grey, np.nan), 2).mean(axis=-1)
    if level < FAR_BEYOND * pale and roughness > FLAT / 2 and _correlation(coarse) > NOISE:
        return False
    # The smaller a pale area, the more it must stand out from the inside of a dendrite.
    stands_out = roughness < SMOOTH[0] and level > (FAR_BEYOND if size < MIDDLING else BEYOND) * pale
    if not (stands_out or size >= LARGE or (size >= MIDDLING and _is_straight(area, known, 1))):
        return False
    return _is_resin(area, rim(area, grey), level / pale, at_edge, known)


def _is_resin(area: np.ndarray, rings: np.ndarray, paleness: float, at_edge: bool, known: np.ndarray) -> bool:
    """Or a hole, rather than the inside of a cell. Clear cytoplasm has a `paleness` of 1."""
    is_cut = rings.min() > -LINED and rings[-1] < LINED  # neither membrane nor more cytoplasm lies around it
    is_lined = rings.min() < -1.5 * LINED  # in between, dark organelles may lie along a cut by chance
    if paleness > FAR_BEYOND and not is_lined:
        return True
    if paleness > BEYOND and (is_cut or (at_edge and area.sum() > HUGE)):
        return True
    if not at_edge or rings[-1] >= LINED:
        return False
    if is_cut:
        return paleness > 1 or _is_straight(area, known, 2)
    # No membrane is ruled straight, but that of a dendrite may seem so in a small section.
    return (not is_lined or (paleness > 1 and area.sum() > HUGE)) and _is_straight(area, known, 1)


def _is_blot(area: np.ndarray, dark: np.ndarray) -> bool:
    """Whether a dark area is wide, convex and ends where its smoothness does. Myelin goes on."""
    if not ndimage.minimum_filter(area, WIDE).any():
        return False
    beyond = ndimage.maximum_filter(area, 2 * RIM + 1) & ~ndimage.maximum_filter(area, 2 * RIM - 1)
    return bool(
        np.sum(dark & beyond) <= 0.05 * beyond.sum() and area.sum() > 0.9 * convex_hull_image(area).sum()
    )


def _correlation(grey: np.ndarray) -> float:
    """Of neighbouring cells, from how second differences grow with their step: shading has none."""
    near, far = (
        np.concatenate([(a[2 * n :] - 2 * a[n:-n] + a[: -2 * n]).ravel() for a in (grey, grey.T)])
        for n in (1, 3)
    )
    near, far = near[~np.isnan(near)], far[~np.isnan(far)]
    return 1 - float(np.mean(near**2) / np.mean(far**2)) if far.any() else 0.0


def _is_straight(area: np.ndarray, known: np.ndarray, lines: int) -> bool:
    """Whether most of the area's edge with the tissue lies within 1.5 cells of so many straight lines."""
    edge = rest = np.argwhere(area & ndimage.binary_dilation(known & ~area))
    for _ in range(lines):
        tried = rest[:: len(rest) // 32 + 1]
        starts, stops = tried[np.array(np.triu_indices(len(tried), 1))]
        lengths = np.hypot(*(stops - starts).T)
        if not (long := lengths >= STRAIGHT).any():
            break
        normals = (stops - starts)[long, ::-1] * (1, -1) / lengths[long, None]
        on_line = abs(rest @ normals.T - (starts[long] * normals).sum(axis=1)) <= 1.5
        rest = rest[~on_line[:, on_line.sum(axis=0).argmax()]]
    return len(rest) < 0.25 * len(edge)
