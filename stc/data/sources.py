"""The data sets that need no files from the user: ISBI 2012, and synthetic sections."""

import logging
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from stc.data import download, reading
from stc.data.dataset import Dataset, LabelledSection
from stc.data.pairing import pages, pair
from stc.data.synthetic import PIXEL_SIZE, draw_section
from stc.errors import InputError
from stc.io.opening import array_stack
from stc.io.stack import Stack

ISBI_CREDIT = (
    "ISBI 2012 training stack: ssTEM of a Drosophila larva, imaged and labelled by Albert Cardona and "
    "colleagues (Cardona et al. 2010, PLoS Biology 8(10)). For non-commercial use."
)
ISBI_SECTIONS, ISBI_TRAIN, ISBI_PIXEL_SIZE = 30, 20, 4.0
SYNTHETIC_NOTICE = "Trained on SYNTHETIC sections. Its scores say nothing about real tissue."

log = logging.getLogger(__name__)


def auto(root: str | None = None, maps: str | None = None, raw: bool = True) -> Dataset:
    """ISBI 2012 where it can be had, else synthetic sections. A folder that the user names must be right."""
    if root is None and not os.environ.get("STC_DATA"):
        try:
            root = str(download.fetch())
        except InputError as error:
            if maps is not None:  # they belong to the real sections
                raise
            rule = "=" * 100
            log.warning(
                "no ISBI 2012 data.\n%s\nUSING SYNTHETIC SECTIONS INSTEAD.\n%s\n%s", rule, error, rule
            )
            return replace(
                synthetic(raw=raw), notice=f"The ISBI 2012 stack was not to be had. {SYNTHETIC_NOTICE}"
            )
    return isbi2012(root, maps, raw)


@reading.data_options()
def isbi2012(root: str | None = None, maps: str | None = None, raw: bool = True) -> Dataset:
    """Sections 1-20 to train on and 21-30 to test on, from `root`, $STC_DATA, the cache or the web."""
    given = root or os.environ.get("STC_DATA")
    folder = Path(given).expanduser() if given else download.fetch()
    way_out = f"Point {'data.root' if root else '$STC_DATA'} at the ISBI 2012 stack"
    if not all((folder / part).is_dir() for part in ("images", "labels")):
        raise InputError(f"{folder} has no images/ and labels/. {way_out}.")
    images = reading.open_all(str(folder / "images"), "image", pixel_size=ISBI_PIXEL_SIZE)
    masks = pair(images, reading.open_all(str(folder / "labels"), "labels"))
    if len(masks) != ISBI_SECTIONS or not all(masks):
        raise InputError(
            f"{folder} has {len(masks)} images and {sum(map(bool, masks))} labels. "
            f"{way_out}, which has {ISBI_SECTIONS} of each; for other data use data=folder."
        )
    truths = [ndimage.label(mask.read() > 0)[0] for mask in masks if mask]
    train, test = _split(images, truths, ISBI_TRAIN, maps, raw)
    return Dataset("isbi2012", train, test, ISBI_PIXEL_SIZE, credit=ISBI_CREDIT)


@reading.data_options()
def synthetic(
    train: int = 20, test: int = 10, size: int = 512, seed: int = 0, maps: str | None = None, raw: bool = True
) -> Dataset:
    """Draws `train` and `test` square sections. Maps for them are named by number, from 1."""
    if not all(isinstance(n, int) for n in (train, test, size, seed)) or min(train - 1, test, seed) < 0:
        raise InputError("data.train must be a whole number from 1; data.test and data.seed from 0.")
    if not 64 <= size <= 8192:
        raise InputError(f"data.size={size} is out of range. Choose 64 to 8192 pixels.")
    images, truths = [], []
    for number in range(1, train + test + 1):
        pixels, truth = draw_section(seed << 32 | number, (size, size))
        images.append(replace(array_stack(pixels, "image"), stem=f"{number:02}"))
        truths.append(truth)
    return Dataset(
        "synthetic", *_split(images, truths, train, maps, raw), PIXEL_SIZE, notice=SYNTHETIC_NOTICE
    )


def _split(
    images: list[Stack], truths: list[np.ndarray], train: int, maps: str | None, raw: bool
) -> tuple[list[LabelledSection], list[LabelledSection]]:
    """The first `train` sections and the rest; with maps, those of them that have one."""
    reading.check_inputs(raw, maps)
    partners = reading.paired_maps(images, maps)
    parts: tuple[list[LabelledSection], list[LabelledSection]] = [], []
    for index, (page, partner, truth) in enumerate(zip(pages(images), partners, truths, strict=True)):
        if partner or not maps:
            image = reading.read(page)[0] if raw else None
            probabilities = reading.read(partner)[0] if partner else None
            parts[index >= train].append(LabelledSection(page.name, image, probabilities, truth=truth))
    if not parts[0]:
        raise InputError(f"{maps} has maps of test sections only. Add a map for one of sections 1-{train}.")
    return parts
