"""The default run on each tissue: as shipped, with its lab left out, and on degraded copies."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, stats
from tqdm import tqdm

from stc.api.model import Model, load_model
from stc.arrays.labels import slices_of
from stc.data.pairing import pages
from stc.data.reading import open_all
from stc.errors import InputError
from stc.metrics.scoring import score_section, summarise
from stc.pipeline.confidence import LOW

DEGRADED, DEGRADED_SIDE = 2, 512  # sections of each stack, and px of each
CLEARLY = 0.15  # bits of VoI by which two results must differ, for their order to count


@dataclass(frozen=True)
class TestStack:
    folder: str
    sections: range  # from 1
    pixel_size: float
    lab: str  # empty if no shipped model has learnt from it
    thickness: float | None = None  # nm, of a stack whose linked profiles are scored too


TESTS = (
    TestStack("isbi2012", range(21, 31), 4, "larva", 50),
    TestStack("vnc", range(17, 21), 4.6, "larva", 47),
    TestStack("ac3", range(5, 51, 5), 6, "cortex"),
    TestStack("fib", range(215, 251, 5), 10, "medulla"),
    TestStack("cerebellum", range(11, 21), 6, "cerebellum", 50),
    TestStack("hippocampus", range(30, 33), 5, "hippocampus"),
    TestStack("callosum", range(11, 22), 4.93, ""),
)


def _noisy(images: np.ndarray, share: float) -> np.ndarray:
    return images + np.random.default_rng(0).normal(0, share * images.std(), images.shape)


def _striped(images: np.ndarray, axis: int) -> np.ndarray:
    stripes = ndimage.gaussian_filter1d(np.random.default_rng(0).standard_normal(images.shape[axis]), 2)
    return images + np.expand_dims(stripes, 2 - axis) * (0.5 * images.std() / stripes.std())


def _charged(images: np.ndarray) -> np.ndarray:
    """Darkens a patch in the middle, a third as wide as the section, by up to two thirds."""
    y, x = np.indices(images.shape[1:]) / np.reshape(images.shape[1:], (2, 1, 1)) - 0.5
    return images * (1 - 2 / 3 * np.exp(-(y**2 + x**2) * 6**2))


# Each gives the images, and the factor by which their stated pixel size is wrong.
FAULTS: dict[str, Callable[[np.ndarray], tuple[np.ndarray, float]]] = {
    "control": lambda images: (images, 1),
    "pixel size x 1.5": lambda images: (images, 1.5),
    "pixel size / 1.5": lambda images: (images, 1 / 1.5),
    "stripes along x": lambda images: (_striped(images, 1), 1),
    "stripes along y": lambda images: (_striped(images, 2), 1),
    "charging": lambda images: (_charged(images), 1),
    "heavy noise": lambda images: (_noisy(images, 3), 1),
    "wrong polarity": lambda images: (-images, 1),
    "pixel size x 3": lambda images: (images, 3),
}


def measure(
    root: Path, model: str, trained: Path | None = None, stacks: tuple[TestStack, ...] = TESTS
) -> dict[str, Any]:
    """Scores a model on each tissue, as it is and on degraded copies.

    `root` holds a folder with images/ and labels/ for each stack; those that it lacks are skipped. `trained`
    is the output of `stc-train data=all`, which holds the models that have not seen a lab.
    """
    present = [stack for stack in stacks if (root / stack.folder).is_dir()]
    if not present:
        raise InputError(
            f"{root} holds none of {', '.join(stack.folder for stack in stacks)}. Check --tissues."
        )
    logging.getLogger("stc").setLevel(logging.ERROR)  # the faults are meant, and the table counts warnings
    rows, default = [], load_model(model, "cpu")
    for stack in tqdm(present, "Tissues", leave=False, disable=None):
        images, truths = read_stack(root / stack.folder, stack.sections)
        models = {"default": default}
        if trained and stack.lab:
            models["lab left out"] = load_model(left_out(trained, stack.lab), "cpu")
        for name, each in models.items():
            rows.append(_run(stack, name, each, images, truths))
            if stack.thickness:
                rows.append(_run(stack, f"{name}, linked", each, images, truths, link=True))
        few = np.s_[:: -(-len(images) // DEGRADED), :DEGRADED_SIDE, :DEGRADED_SIDE]
        for name, fault in FAULTS.items():
            faulty, factor = fault(images[few])
            rows.append(_run(stack, name, default, faulty, truths[few], factor))
    confidences, vois = (np.concatenate([row[key] for row in rows]) for key in ("confidences", "vois"))
    ranks = {"sections": len(vois), "rank_correlation": stats.spearmanr(confidences, vois)[0]}
    return {"rows": rows, **ranks, **_pairs(rows)}


def _pairs(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Counts how often the more confident of two clearly unequal results is better: in all, and per stack."""
    vois, confidences = (np.array([np.mean(row[key]) for row in rows]) for key in ("vois", "confidences"))
    differ = np.subtract.outer(vois, vois) >= CLEARLY
    is_right, stacks = np.less.outer(confidences, confidences), [row["stack"] for row in rows]
    within = differ & np.equal.outer(stacks, stacks)
    return {
        name: [int(is_right[own].sum()), int(own.sum())]
        for name, own in (("pairs", differ), ("within", within))
    }


def left_out(trained: Path, lab: str) -> Path:
    """Returns the folder of the model that has not seen that lab."""
    if not (found := sorted(trained.glob(f"without-*{lab}*"))):
        raise InputError(f"{trained} has no model without the {lab} stacks. Give the output of data=all.")
    return found[0]


def read_stack(folder: Path, sections: Sequence[int], part: str = "labels") -> tuple[np.ndarray, np.ndarray]:
    images = pages(open_all(str(folder / "images"), "image"))
    labels = pages(open_all(str(folder / part), "labels"))
    if min(len(images), len(labels)) < max(sections):
        raise InputError(f"{folder} has fewer than {max(sections)} labelled sections. Give the whole stack.")
    pixels, ids = (np.array([own[n - 1].read() for n in sections]) for own in (images, labels))
    return pixels.astype(np.float32), ids


def _run(
    stack: TestStack,
    run: str,
    model: Model,
    images: np.ndarray,
    ids: np.ndarray,
    factor: float = 1,
    link: bool = False,
) -> dict[str, Any]:
    size, thickness = stack.pixel_size * factor, stack.thickness
    result = model.segment(images, pixel_size=size, axes="zyx", link=link, section_thickness=thickness)
    scores = [
        score_section(slices_of(own), slices_of(found)) for own, found in zip(ids, result.labels, strict=True)
    ]
    return {
        "stack": stack.folder,
        "run": run,
        "model": Path(result.model).name,
        "scores": summarise(scores),
        "vois": [each["voi"] for each in scores],
        "confidences": result.confidence.tolist(),
        "warned": int((result.confidence < LOW).sum()),
    }
