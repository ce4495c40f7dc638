"""Teaches the 3D refiner and its edge classifier, from isotropic volumes with 3D ids."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage.segmentation import find_boundaries

from stc.arrays.labels import UNLABELLED, slices_of
from stc.arrays.samples import Sample
from stc.arrays.spill import spilled
from stc.data import reading
from stc.data.strokes import simulate_strokes
from stc.data.volumes import LabelledVolume, LinkedSection
from stc.errors import InputError
from stc.fragments.volumetric import HALF, KINDS, Volumetric
from stc.models.folder import TISSUES, load_parts
from stc.models.parts import ModelParts
from stc.nets.forest import fit_forest
from stc.pipeline.context import volumetric_for
from stc.pipeline.planes import along_all_axes, along_axis
from stc.preprocess.scale import nearest, resample
from stc.training.crops import CropModule, Example
from stc.training.edges import fit_edge_classifier
from stc.training.nets import fit_net
from stc.training.recipe import Recipe
from stc.volume.voxels import Voxel, zooms_for

MOST_VOXELS, MOST_SECTIONS = 12 * 10**6, 200  # that are learnt from; more would only take longer
ADAPTING_STEPS, ADAPTING_RATE = 200, 1e-3
WIDEST_MEMBRANE = 3  # voxels from a neuron, up to which a 0 is membrane and not an untraced cell


def fit_volumetric(parts: ModelParts, volumes: list[LabelledVolume], recipe: Recipe) -> Volumetric:
    """The refiner learns from each volume's first sections, the classifier from its maps of all.

    Unlike a CNN's, these are hardly cleaner where it has learnt, and a volume has few edges to spare.
    """
    base = None if recipe.scratch else volumetric_for(parts)
    size = base.voxel_size if base else volumes[0].thickness
    layers: list[Example] = []
    judged: list[Sample] = []
    for volume in volumes:
        first, last = (_samples(parts, volume, part, size, recipe) for part in volume.parted())
        own = next(first)
        layers += map(_layers, itertools.chain([own], first))
        judged += [own, *last]
    schedule = recipe.volume_refiner
    if base:
        schedule = replace(schedule, steps=min(schedule.steps, ADAPTING_STEPS), rate=ADAPTING_RATE)
    data, loggers = CropModule(layers, [], KINDS, schedule, recipe.seed), recipe.log.lightning_loggers()
    start = base.refiner if base else None
    net = fit_net("volume", data, recipe.checkpoints, recipe.one_device, loggers, start)[0]
    # A refiner that reads only the maps of one net for all tissues can be believed in full.
    found = Volumetric(
        net, parts.stc.edge_classifier, size, 1.0 if parts.is_general and not recipe.mix else HALF
    )
    samples = [Sample(found.refined(s.probabilities, s.image), s.image, s.truth) for s in judged]
    classifier = fit_edge_classifier(
        samples, base.edge_classifier if base else None, recipe.trees, recipe.seed
    )
    return replace(found, edge_classifier=classifier)


def _samples(
    parts: ModelParts, volume: LabelledVolume, sections: list[LinkedSection], size: float, recipe: Recipe
) -> Iterator[Sample]:
    """Those sections with each kind of map, on the grid of that voxel size."""
    sections, width = sections[-MOST_SECTIONS:], volume.pixel_size or volume.thickness
    voxel, zooms = (volume.thickness, width, width), zooms_for((volume.thickness, width, width), size)
    window = _best_window(sections, round((MOST_VOXELS / len(sections) / min(math.prod(zooms), 1)) ** 0.5))
    ids = np.stack([each.ids[window] for each in sections])
    shape = tuple(max(round(side * zoom), 1) for side, zoom in zip(ids.shape, zooms, strict=True))
    image, given = (
        np.stack([reading.read(page)[0][window] for page in pages if page]) if pages[0] else None
        for pages in ([each.image for each in sections], [each.map for each in sections])
    )
    truth = np.unique(np.r_[0, nearest(ids, shape).ravel()], return_inverse=True)[1][1:].reshape(shape)
    truth[~ndimage.binary_dilation(truth > 0, iterations=WIDEST_MEMBRANE)] = UNLABELLED
    if not (truth > 0).any():
        raise InputError("data.link=true finds no neuron in a part of the volume. Label all its sections.")
    scaled = None if image is None else spilled(resample(image, shape))
    if given is not None:
        yield Sample(resample(given, shape), scaled, truth)
    elif parts.pixels is None or image is None:
        raise InputError("A maps model learns linking from your maps. Name them with data.maps=PATH.")
    else:
        yield Sample(along_all_axes(parts.pixels, parts.pixel_size, image, voxel, shape)[0], scaled, truth)
    if recipe.mix and image is not None:
        for number, other in enumerate(_other_maps(image, ids, voxel, shape, recipe)):
            yield Sample(other, scaled, truth)
            if number % 2:  # users' maps often come without their images
                yield Sample(other, None, truth)


def _other_maps(
    image: np.ndarray, ids: np.ndarray, voxel: Voxel, shape: tuple, recipe: Recipe
) -> Iterator[np.ndarray]:
    """Yields those of each tissue's CNN and of a forest: along all axes, and of the sections alone."""
    rng = np.random.default_rng(recipe.seed)
    for parts in (load_parts(f"cnn-{tissue}", recipe.device) for tissue in TISSUES):
        assert parts.pixels
        yield along_all_axes(parts.pixels, parts.pixel_size, image, voxel, shape)[0]
        yield along_axis(parts.pixels, parts.pixel_size, image, voxel, shape, 0)[0]
    painted = [(image[z], simulate_strokes(slices_of(ids[z]), rng)) for z in rng.choice(len(ids), 4)]
    forest = fit_forest(painted, recipe.trees, recipe.seed)
    yield along_all_axes(forest, None, image, voxel, shape)[0]
    yield along_axis(forest, None, image, voxel, shape, 0)[0]


def _best_window(sections: list[LinkedSection], side: int) -> tuple[slice, ...]:
    """A square about the middle of the labels."""
    labelled = sum(each.ids != 0 for each in sections[:: max(len(sections) // 8, 1)]) + np.float32(1e-9)
    starts = (np.array(ndimage.center_of_mass(labelled)) - side / 2).clip(
        max=np.subtract(labelled.shape, side)
    )
    return tuple(slice(start, start + side) for start in starts.clip(0).astype(int).tolist())


def _layers(sample: Sample) -> Example:
    """A voxel is membrane if it has a face on another id."""
    membrane, labelled = find_boundaries(sample.truth) | (sample.truth == 0), sample.truth != UNLABELLED
    image = 0 * sample.probabilities if sample.image is None else sample.image
    channels = [sample.probabilities, image, membrane & labelled, ~membrane & labelled]
    return Example(spilled(np.stack(channels, dtype=np.float32)))
