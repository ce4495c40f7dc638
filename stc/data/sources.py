"""The data sets of the paper's run: ISBI 2012, and synthetic sections where that cannot be had."""

import logging
from dataclasses import replace

from stc.data import download, public, reading
from stc.data.dataset import Dataset, LabelledSection
from stc.data.pairing import pages
from stc.data.synthetic import PIXEL_SIZE, draw_section
from stc.errors import InputError
from stc.io.opening import array_stack

SYNTHETIC_NOTICE = "Trained on SYNTHETIC sections. Its scores say nothing about real tissue."

log = logging.getLogger(__name__)


def auto(root: str | None = None, maps: str | None = None, raw: bool = True) -> Dataset:
    """Loads ISBI 2012 if it can be had, else synthetic sections. A folder that is named must be right."""
    if not download.find("isbi2012", root):
        try:
            root = str(download.fetch("isbi2012"))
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


def isbi2012(root: str | None = None, maps: str | None = None, raw: bool = True) -> Dataset:
    return public.load("isbi2012", root, maps, raw)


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
    return Dataset("synthetic", *parts, PIXEL_SIZE, notice=SYNTHETIC_NOTICE)
