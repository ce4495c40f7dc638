"""The strokes and raw data of an ilastik pixel classification project."""

from dataclasses import replace

from stc.data import reading
from stc.data.dataset import Dataset, LabelledSection
from stc.data.ilastik_project import read_project
from stc.data.pairing import pages, pair
from stc.errors import InputError
from stc.io.units import check_pixel_size


@reading.data_options()
def load(
    project: str | None = None,
    maps: str | None = None,
    raw: bool = True,
    pixel_size: float | None = None,
    invert: bool = False,
    channel: int | None = None,
) -> Dataset:
    """Reads the painted sections of every data set in the project. Strokes give no test set."""
    if project is None:
        raise InputError("data=ilastik needs data.project=, the path of an .ilp file.")
    reading.check_inputs(raw, maps)
    check_pixel_size(pixel_size)
    lanes = read_project(project, channel)
    stacks = [replace(stack, invert=invert) for stack, _ in lanes]
    # The option goes to whichever has channels to choose from, the raw data before the maps.
    map_channel = None if any(stack.channels > 1 for stack in stacks) else channel
    if maps:
        partners = pair(stacks, reading.open_all(maps, "map", channel=map_channel))
    elif map_channel:
        raise InputError(f"{project}: its raw data has one channel. Leave out channel={channel}.")
    else:
        partners = [None] * len(pages(stacks))
    strokes = [painted.get(z) for stack, painted in lanes for z in range(stack.shape[0])]
    sections, size = [], pixel_size or reading.common_pixel_size(stacks)
    for page, partner, painted in zip(pages(stacks), partners, strokes, strict=True):
        if painted is not None and (partner or not maps):
            image, padded = reading.read(page)
            probabilities = reading.read(partner)[0] if partner else None
            own = None if pixel_size else reading.own_pixel_size(page, size)
            section = LabelledSection(
                page.name, image if raw else None, probabilities, painted, pixel_size=own
            )
            sections.append(reading.without_padding(section, padded))
    train = [section for section in sections if section]
    reading.check_classes(train, project)
    return Dataset("ilastik", train, [], size)
