"""The public labelled stacks, and how each is split."""

from dataclasses import dataclass, replace

from stc.arrays.labels import slices_of
from stc.arrays.spill import spilled
from stc.data import download, reading
from stc.data.dataset import Dataset, LabelledSection
from stc.data.pairing import pages, pair
from stc.data.volumes import LabelledVolume, LinkedSection
from stc.errors import InputError


@dataclass(frozen=True)
class PublicStack:
    """The ranges count sections from 1."""

    title: str
    pixel_size: float  # nm
    count: int
    train: range
    validation: range
    test: range
    credit: str
    thickness: float | None = None  # nm, of a stack whose ids hold across sections


STACKS = {
    "isbi2012": PublicStack(
        "ISBI 2012",
        pixel_size=4.0,
        count=30,
        train=range(1, 21),
        validation=range(0),
        test=range(21, 31),
        credit="ISBI 2012 training stack: ssTEM of a Drosophila larva, imaged and labelled by Albert Cardona "
        "and colleagues (Cardona et al. 2010, PLoS Biology 8(10)), with TrakEM2 (Cardona et al. 2012, "
        "PLoS ONE 7(6)). For non-commercial use.",
    ),
    "ac4": PublicStack(
        "AC4",
        pixel_size=6.0,
        count=100,
        train=range(1, 81),
        validation=range(82, 101, 2),
        test=range(0),  # another block of this cortex, AC3, is its test
        credit="AC4: serial SEM of mouse cortex, imaged in the Lichtman lab and labelled by Daniel Berger "
        "(Kasthuri et al. 2015, Cell 162:648). For research, with credit; its host states ODC-By 1.0.",
        thickness=30.0,
    ),
    "fib": PublicStack(
        "FlyEM FIB-SEM",
        pixel_size=10.0,
        count=250,
        train=range(1, 171),
        validation=range(176, 201),  # sections 10 nm apart are nearly alike, hence the gaps between the parts
        test=range(215, 251, 5),
        credit="FIB-SEM of the Drosophila medulla, imaged and labelled by Janelia FlyEM (Parag et al. 2015, "
        "PLoS ONE e0125825). CC BY.",
        thickness=10.0,
    ),
}


@reading.data_options()
def load(
    name: str, root: str | None = None, maps: str | None = None, raw: bool = True, link: bool = False
) -> Dataset:
    """From `root`, $STC_DATA, the cache or the web. With maps, only the sections that have one."""
    reading.check_inputs(raw, maps)
    stack, folder = STACKS[name], download.find(name, root) or download.fetch(name)
    way_out = f"Point {'data.root' if root else '$STC_DATA'} at the {stack.title} stack"
    if not all((folder / part).is_dir() for part in ("images", "labels")):
        raise InputError(f"{folder} has no images/ and labels/. {way_out}.")
    images = reading.open_all(str(folder / "images"), "image", pixel_size=stack.pixel_size)
    labels = pair(images, reading.open_all(str(folder / "labels"), "labels"))
    if len(labels) != stack.count or not all(labels):
        raise InputError(
            f"{folder} has {len(labels)} images and {sum(map(bool, labels))} labels. "
            f"{way_out}, which has {stack.count} of each; for other data use data=folder."
        )
    rows = list(zip(pages(images), reading.paired_maps(images, maps), labels, strict=True))

    def sections(numbers: range) -> list[LabelledSection]:
        found = []
        for page, its_map, label in (rows[number - 1] for number in numbers):
            if label and (its_map or not maps):
                image = reading.read(page)[0] if raw else None
                probabilities = reading.read(its_map)[0] if its_map else None
                section = LabelledSection(page.name, image, probabilities, truth=slices_of(label.read()))
                found.append(section.on_disk())
        return found

    if not (train := sections(stack.train)):
        raise InputError(f"{maps} has no map to train on. Add one of sections 1-{stack.train[-1]}.")
    validation, test = sections(stack.validation), sections(stack.test)
    dataset = Dataset(name, train, test, stack.pixel_size, stack.credit, validation=validation)
    if not (link and stack.thickness):
        return dataset
    linked = [
        LinkedSection(number, page if raw else None, its_map, spilled(label.read()))
        for number, (page, its_map, label) in enumerate(rows[: stack.validation[-1]], 1)
        if label and (its_map or not maps)
    ]
    return replace(dataset, volumes=[LabelledVolume(linked, stack.thickness, stack.train.stop)])


def load_all(root: str | None = None, link: bool = False, without: str | None = None) -> Dataset:
    """All the stacks as one. Each section keeps its pixel size; that of the whole is the middle one."""
    if without not in (None, *STACKS):
        raise InputError(f"data.without={without} is none of the stacks. Choose from {', '.join(STACKS)}.")
    stacks = [load(name, root, link=link) for name in STACKS if name != without]
    for index, each in enumerate(stacks):
        if not each.validation:  # the stages behind a CNN learn from these, and must meet every tissue
            kept = len(each.train) * 4 // 5
            stacks[index] = replace(each, train=each.train[:kept], validation=each.train[kept:])

    def joined(part: str) -> list[LabelledSection]:
        return [
            replace(section, name=f"{each.name}/{section.name}", pixel_size=each.pixel_size, stack=each.name)
            for each in stacks
            for section in getattr(each, part)
        ]

    sizes = sorted(stack.pixel_size for stack in STACKS.values())
    credit = " ".join(each.credit for each in stacks)
    return Dataset(
        "all",
        joined("train"),
        joined("test"),
        sizes[len(sizes) // 2],
        credit,
        validation=joined("validation"),
        volumes=[volume for each in stacks for volume in each.volumes],
    )
