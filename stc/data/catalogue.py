"""The public labelled stacks: where each comes from, who made it, and how it is split."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from stc.arrays.channels import CLEFT, MITOCHONDRION, VESICLES
from stc.arrays.labels import without_specks

# The folder in which a stack holds the masks of each channel.
MASK_FOLDERS = {MITOCHONDRION: "mitochondria", CLEFT: "synapses", VESICLES: "vesicles"}
LEAST_ISLAND = 10  # px; the cerebellum's tracing leaves smaller specks within its membranes

# A folder of masks is made from one of the source's folders, by a test of its pixels.
Recoding = tuple[str, Callable[[np.ndarray], np.ndarray]]


@dataclass(frozen=True)
class PublicStack:
    """A labelled stack that can be downloaded. Its ranges count sections from 1."""

    title: str
    repository: str  # OWNER/NAME/COMMIT on GitHub
    credit: str
    lab: str  # stacks of one lab look alike, so they are left out together
    pixel_size: float  # nm
    count: int
    train: range
    validation: range = range(0)
    test: range = range(0)
    share: float = 1.0  # of the crops in a mix of stacks, by how much variety it holds
    thickness: float | None = None  # nm, of a stack whose ids hold across sections
    has_neurons: bool = True  # False where only organelles are labelled
    hides_glia: bool = False  # whether its masks have 0 on glia too, which other labs trace as cells
    recoded: Mapping[str, Recoding] = field(default_factory=dict)


def _masks(*folders: str, level: int = 0) -> dict[str, Recoding]:
    return {folder: (folder, lambda pixels: pixels > level) for folder in folders}


_CYTOSEG = (
    "Block-face SEM of mouse cerebellum, imaged and labelled at NCMIR, UC San Diego (Giuly, Martone and "
    "Ellisman 2012, BMC Bioinformatics 13:29). No terms are stated."
)

STACKS = {
    "isbi2012": PublicStack(
        "ISBI 2012",
        "zhixuhao/unet/b45af4d458437d8281cc218a07fd4380818ece4a/data/membrane/train",
        "ISBI 2012 training stack: ssTEM of a Drosophila larva, imaged and labelled by Albert Cardona "
        "and colleagues (Cardona et al. 2010, PLoS Biology 8(10)), with TrakEM2 (Cardona et al. 2012, "
        "PLoS ONE 7(6)). For non-commercial use.",
        lab="larva",
        pixel_size=4.0,
        count=30,
        train=range(1, 21),
        test=range(21, 31),
        share=1.25,
        hides_glia=True,
    ),
    "ac4": PublicStack(
        "AC4",
        "Rhoana/icon_archived/9ccb0971b4bfe3cc7c092ec3a082760aec70d8d5",
        "AC4: serial SEM of mouse cortex, imaged in the Lichtman lab and labelled by Daniel Berger "
        "(Kasthuri et al. 2015, Cell 162:648). For research, with credit; its host states ODC-By 1.0.",
        lab="cortex",
        pixel_size=6.0,
        count=100,
        train=range(1, 81),
        validation=range(82, 101, 2),  # another block of this cortex, AC3, is its test
        share=4.0,
        thickness=30.0,
    ),
    "fib": PublicStack(
        "FlyEM FIB-SEM",
        "janelia-flyem/neuroproof_examples/ce839e17deaf4c01153827c6d028dfecfbb4b958",
        "FIB-SEM of the Drosophila medulla, imaged and labelled by Janelia FlyEM (Parag et al. 2015, "
        "PLoS ONE e0125825). CC BY.",
        lab="medulla",
        pixel_size=10.0,
        count=250,
        train=range(1, 171),
        validation=range(176, 201),  # sections 10 nm apart are nearly alike, hence the gaps between the parts
        test=range(215, 251, 5),
        share=2.0,
        thickness=10.0,
    ),
    "vnc": PublicStack(
        "Drosophila VNC",
        "unidesigner/groundtruth-drosophila-vnc/68c1639eb3bc5eb2834e8f130ec7821e0c82439d",
        "ssTEM of a Drosophila larva's ventral nerve cord (Gerhard, Funke, Martel, Cardona and Fetter 2013, "
        "doi:10.6084/m9.figshare.856713). CC BY-NC-SA 3.0, which a model that learns from it carries too.",
        lab="larva",
        pixel_size=4.6,
        count=20,
        train=range(1, 16),
        test=range(17, 21),
        share=1.5,
        hides_glia=True,
        recoded={"labels": ("labels", lambda pixels: np.isin(pixels, (191, 255)))}
        | _masks("mitochondria", "synapses"),
    ),
    "cerebellum": PublicStack(
        "cerebellum",
        "rgiuly/cytoseg/423325e0f7207d15c9ded4b81401603aab650dfd",
        _CYTOSEG,
        lab="cerebellum",
        pixel_size=6.0,  # its source states none; this follows from the width of its parallel fibres
        count=20,
        train=range(1, 11),
        test=range(11, 21),
        share=0.8,
        recoded={
            "labels": ("labels", lambda pixels: ~without_specks(pixels == 2, LEAST_ISLAND)),
            "mitochondria": ("labels", lambda pixels: pixels > 2),
        },
    ),
    "cerebellum-b": PublicStack(
        "second cerebellum",
        "rgiuly/cytoseg/476d0740bb85cdd2cfde86657542ddd82a2132c4",
        _CYTOSEG,
        lab="cerebellum",
        pixel_size=6.0,
        count=16,
        train=range(1, 17),
        share=0.8,
        recoded={
            "labels": ("labels", lambda pixels: pixels != 2),
            "mitochondria": ("labels", lambda pixels: pixels == 141),
            "vesicles": ("labels", lambda pixels: pixels == 138),
        },
    ),
    "hippocampus": PublicStack(
        "hippocampus",
        "GraphLabEMproj/unet/8ff48f4ab4c0487d29710e35faa27eb80e6a4f22",
        "FIB-SEM of rodent hippocampus, imaged by Graham Knott at EPFL (Lucchi et al. 2013, CVPR) and "
        "labelled at Lobachevsky University (Sokolov, Vasiliev and Getmanskaya 2023, Computer Optics "
        "47:778). No terms are stated.",
        lab="hippocampus",
        pixel_size=5.0,
        count=32,
        train=range(1, 30),
        test=range(30, 33),
        share=1.5,
        recoded={"labels": ("labels", lambda pixels: pixels <= 127)}
        | _masks("mitochondria", "synapses", "vesicles", level=127),
    ),
    "adult-fly": PublicStack(
        "FAFB mitochondria",
        "ngchc/DA-MitoSeg/6d66579175809a700b2f47b292595e1f9937a849",
        "ssTEM of an adult fly's brain (FAFB), imaged in the Bock lab, with mitochondria labelled at USTC "
        "(Wu, Chen, Xiong, Chen and Sun 2021, MICCAI). No terms are stated.",
        lab="adult fly",
        pixel_size=12.0,  # by eye, as is the next
        count=2,
        train=range(1, 3),
        share=0.5,
        has_neurons=False,
        recoded=_masks("mitochondria"),
    ),
    "granule-layer": PublicStack(
        "CDeep3M mitochondria",
        "CRBS/cdeep3m/abf995802608073532f324ce57425fa1b7cf9d19",
        "Block-face SEM of brain with somata, imaged and labelled at NCMIR (Haberl et al. 2018, Nature "
        "Methods 15:677). For research and non-profit use.",
        lab="cerebellum",
        pixel_size=12.0,
        count=5,
        train=range(1, 6),
        share=0.3,
        has_neurons=False,
        recoded=_masks("mitochondria"),
    ),
}
