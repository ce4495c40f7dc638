"""Loads the public labelled stacks, one at a time or all as one data set."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from stc.arrays.depth import depth_inside
from stc.arrays.labels import UNLABELLED, slices_of
from stc.arrays.spill import spilled
from stc.data import download, reading
from stc.data.catalogue import MASK_FOLDERS, STACKS
from stc.data.dataset import Dataset, LabelledSection
from stc.data.pairing import pages, pair
from stc.data.volumes import LabelledVolume, LinkedSection
from stc.errors import InputError

MIXED_PIXEL_SIZE = 6.0  # nm; the middle of the stacks' own sizes. At 7 nm VoI is higher, and at 5 nm no lower
WIDEST_MEMBRANE = 25.0  # nm from a neuron, beyond which a 0 is another cell
CROSS_SECTION_STEP = 3  # voxels between the planes that are cut across an isotropic stack


@reading.data_options()
def load(
    name: str, root: str | None = None, maps: str | None = None, raw: bool = True, link: bool = False
) -> Dataset:
    """Reads a stack from `root`, $STC_DATA, the cache or the web. With maps, only sections that have one."""
    reading.check_inputs(raw, maps)
    stack, folder = STACKS[name], download.find(name, root) or download.fetch(name)
    way_out = f"Point {'data.root' if root else '$STC_DATA'} at the {stack.title} stack"
    needed = "labels" if stack.has_neurons else "mitochondria"
    if not all((folder / part).is_dir() for part in ("images", needed)):
        raise InputError(f"{folder} has no images/ and {needed}/. {way_out}.")
    images = reading.open_all(str(folder / "images"), "image", pixel_size=stack.pixel_size)
    parts = {
        part: pair(images, reading.open_all(str(folder / part), "labels"))
        for part in ("labels", *MASK_FOLDERS.values())
        if (folder / part).is_dir()
    }
    if len(parts[needed]) != stack.count or not all(parts[needed]):
        raise InputError(
            f"{folder} has {len(parts[needed])} images and {sum(map(bool, parts[needed]))} {needed}. "
            f"{way_out}, which has {stack.count} of each; for other data use data=folder."
        )
    labels = parts.get("labels", [None] * stack.count)
    rows = list(zip(pages(images), reading.paired_maps(images, maps), labels, strict=True))

    def section(index: int) -> LabelledSection:
        page, its_map, label = rows[index]
        return LabelledSection(
            page.name,
            image=reading.read(page)[0] if raw else None,
            probabilities=reading.read(its_map)[0] if its_map else None,
            truth=slices_of(label.read()) if label else None,
            masks={
                channel: (mask.read() > 0).astype(np.int8)
                for channel, part in MASK_FOLDERS.items()
                if part in parts and (mask := parts[part][index])
            },
        ).on_disk()

    train, validation, test = (
        [section(number - 1) for number in numbers if rows[number - 1][1] or not maps]
        for numbers in (stack.train, stack.validation, stack.test)
    )
    if not train:
        raise InputError(f"{maps} has no map to train on. Add one of sections 1-{stack.train[-1]}.")
    dataset = Dataset(name, train, test, stack.pixel_size, stack.credit, validation=validation)
    if not (link and stack.thickness):
        return dataset
    linked = [
        LinkedSection(number, page if raw else None, its_map, spilled(label.read()))
        for number, (page, its_map, label) in enumerate(rows[: stack.validation[-1]], 1)
        if label and (its_map or not maps)
    ]
    return replace(dataset, volumes=[LabelledVolume(linked, stack.thickness, stack.train.stop, stack.lab)])


def load_all(root: str | None = None, link: bool = True, without: str | None = None) -> Dataset:
    """Reads all the stacks as one data set, but for those from the same lab as the stack `without`."""
    if without not in (None, *STACKS):
        raise InputError(f"data.without={without} is none of the stacks. Choose from {', '.join(STACKS)}.")
    names = [name for name, stack in STACKS.items() if not without or stack.lab != STACKS[without].lab]
    stacks = [load(name, _root_of(name, root), link=True) for name in names]
    stacks = [replace(each, train=_without_glia(each) + _cross_sections(each)) for each in stacks]

    def joined(part: str) -> list[LabelledSection]:
        return [
            replace(
                section,
                name=f"{each.name}/{section.name}",
                pixel_size=each.pixel_size,
                stack=each.name,
                lab=STACKS[each.name].lab,
                share=STACKS[each.name].share,
            )
            for each in stacks
            for section in getattr(each, part)
        ]

    return Dataset(
        "all",
        joined("train"),
        joined("test"),
        MIXED_PIXEL_SIZE,
        " ".join(dict.fromkeys(each.credit for each in stacks)),
        validation=joined("validation"),
        volumes=[volume for each in stacks for volume in each.volumes if link],
    )


def _root_of(name: str, root: str | None) -> str | None:
    """Returns `root` if it holds the stack. One that the user's folder lacks is downloaded."""
    if root and not Path(root).expanduser().is_dir():
        raise InputError(f"{root} is not a folder. Point data.root at the one that holds the stacks.")
    return root if root and (Path(root).expanduser() / name).is_dir() else None


def _without_glia(dataset: Dataset) -> list[LabelledSection]:
    """Returns the training sections, unlabelled where they would teach that a dark cell is membrane."""
    stack = STACKS[dataset.name]
    reach = WIDEST_MEMBRANE / stack.pixel_size

    def cleared(name: str, array: np.ndarray) -> np.ndarray:
        if name != "truth":
            return array
        return np.where(depth_inside(array == 0, math.ceil(reach) + 1) > reach, UNLABELLED, array)

    return [section.changed(cleared) for section in dataset.train] if stack.hides_glia else dataset.train


def _cross_sections(dataset: Dataset) -> list[LabelledSection]:
    """Cuts an isotropic stack along its other two axes, since a run reads it along those too."""
    found = []
    for volume in (each for each in dataset.volumes if each.is_isotropic):
        images = np.stack([np.asarray(section.image) for section in dataset.train])
        ids = np.stack([section.ids for section in volume.sections[: len(images)]])
        for axis, letter in ((1, "y"), (2, "x")):
            for place in range(0, images.shape[axis], CROSS_SECTION_STEP):
                image, truth = images.take(place, axis), slices_of(ids.take(place, axis))
                found.append(LabelledSection(f"{letter}={place}", image, truth=truth).on_disk())
    return found
