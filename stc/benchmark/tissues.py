"""The default run on each tissue: as shipped, without the model for that tissue, and on degraded copies."""

import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, stats
from tqdm import tqdm

from stc.api.model import Model
from stc.arrays.labels import slices_of
from stc.data.pairing import pages
from stc.data.reading import open_all
from stc.errors import InputError
from stc.metrics.scoring import score_section, summarise
from stc.models.folder import GENERAL, candidates, load_parts, members
from stc.models.parts import ModelParts
from stc.pipeline.confidence import LOW

DEGRADED, DEGRADED_SIDE = 2, 512  # sections of each stack, and px of each
ALONE, COMPARED, CLEARLY = "one model", 4, 0.15  # each model by itself: on so many sections; bits of VoI


@dataclass(frozen=True)
class TestStack:
    folder: str
    sections: range  # from 1
    pixel_size: float
    tissue: str  # of the shipped model that has learnt from its like


TESTS = (
    TestStack("isbi2012", range(21, 31), 4, "fly"),
    TestStack("vnc", range(1, 5), 4.6, "fly"),
    TestStack("ac3", range(5, 51, 5), 6, "mouse"),
    TestStack("fib", range(215, 251, 5), 10, "fib"),
    TestStack("cerebellum", range(11, 21), 10, ""),
)


def _noisy(images: np.ndarray, share: float) -> np.ndarray:
    return images + np.random.default_rng(0).normal(0, share * images.std(), images.shape)


# Each gives the images, and the factor by which their stated pixel size is wrong.
FAULTS: dict[str, Callable[[np.ndarray], tuple[np.ndarray, float]]] = {
    "blurred, some noise": lambda images: (_noisy(ndimage.gaussian_filter(images, (0, 1.5, 1.5)), 0.5), 1),
    "heavy noise": lambda images: (_noisy(images, 3), 1),
    "wrong polarity": lambda images: (-images, 1),
    "pixel size x 3": lambda images: (images, 3),
    "pixel size / 3": lambda images: (images, 1 / 3),
}


def measure(
    root: Path, model: str, generals: Path | None = None, stacks: tuple[TestStack, ...] = TESTS
) -> dict[str, Any]:
    """`root` holds a folder with images/ and labels/ for each stack; those that it lacks are skipped."""
    present = [stack for stack in stacks if (root / stack.folder).is_dir()]
    if not present:
        raise InputError(
            f"{root} holds none of {', '.join(stack.folder for stack in stacks)}. Check --tissues."
        )
    logging.getLogger("stc").setLevel(logging.ERROR)  # the faults are meant, and the table counts warnings
    rows = []
    for stack in tqdm(present, "Tissues", leave=False, disable=None):
        images, truths = read_stack(root / stack.folder, stack.sections)
        rows.append(_run(stack, "default", shipped(model), images, truths))
        if stack.tissue:
            rows.append(
                _run(stack, "tissue left out", left_out(model, stack.tissue, generals), images, truths)
            )
        some = np.s_[:: -(-len(images) // COMPARED)]
        for name in candidates(model):
            rows.append(_run(stack, ALONE, Model({name: _parts(name)}), images[some], truths[some]))
        few = np.s_[:: -(-len(images) // DEGRADED), :DEGRADED_SIDE, :DEGRADED_SIDE]
        for name, fault in FAULTS.items():
            faulty, factor = fault(images[few])
            rows.append(_run(stack, name, shipped(model), faulty, truths[few], factor))
    confidences, vois = (np.concatenate([row[key] for row in rows]) for key in ("confidences", "vois"))
    ranks = {"sections": len(vois), "rank_correlation": stats.spearmanr(confidences, vois)[0]}
    return {"rows": rows, **ranks, **_pairs([row for row in rows if row["run"] == ALONE])}


def _pairs(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Of results that clearly differ, how often the more confident is better: in all, and in one stack."""
    vois, confidences = (np.array([np.mean(row[key]) for row in rows]) for key in ("vois", "confidences"))
    differ = np.subtract.outer(vois, vois) >= CLEARLY
    is_right, stacks = np.less.outer(confidences, confidences), [row["stack"] for row in rows]
    within = differ & np.equal.outer(stacks, stacks)
    return {
        name: [int(is_right[own].sum()), int(own.sum())]
        for name, own in (("pairs", differ), ("within", within))
    }


def shipped(model: str) -> Model:
    return Model({name: _parts(name) for name in candidates(model)})


def left_out(model: str, tissue: str, generals: Path | None) -> Model:
    """Without all that learnt from that tissue. `generals` may hold a general model that did not."""
    others = {name: _parts(name) for name in members(model) if name != f"{model}-{tissue}"}
    has_general = generals and model == "cnn" and (generals / tissue).is_dir()
    return Model(
        others | ({GENERAL: load_parts(generals / tissue, "cpu")} if generals and has_general else {})
    )


@functools.cache
def _parts(name: str) -> ModelParts:
    return load_parts(name, "cpu")


def read_stack(folder: Path, sections: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    images = pages(open_all(str(folder / "images"), "image"))
    labels = pages(open_all(str(folder / "labels"), "labels"))
    if min(len(images), len(labels)) < max(sections):
        raise InputError(f"{folder} has fewer than {max(sections)} labelled sections. Give the whole stack.")
    pixels, ids = (np.array([part[n - 1].read() for n in sections]) for part in (images, labels))
    return pixels.astype(np.float32), ids


def _run(
    stack: TestStack, run: str, model: Model, images: np.ndarray, ids: np.ndarray, factor: float = 1
) -> dict[str, Any]:
    result = model.segment(images, pixel_size=stack.pixel_size * factor, axes="zyx")
    scores = [score_section(slices_of(own), labels) for own, labels in zip(ids, result.labels, strict=True)]
    return {
        "stack": stack.folder,
        "run": run,
        "model": result.model,
        "scores": summarise(scores),
        "vois": [each["voi"] for each in scores],
        "confidences": result.confidence.tolist(),
        "warned": int((result.confidence < LOW).sum()),
    }
