"""Scores synapses against published points, before and after a user's answers; and masks of mitochondria."""

import logging
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial.distance import cdist

from stc.api.model import load_model
from stc.benchmark.tissues import TESTS, left_out, read_stack
from stc.errors import InputError
from stc.proofreading.proofreader import Proofreader
from stc.proofreading.synapse_steps import mark_synapse, points_of, reject_synapse
from stc.wiring.synapses import Synapses

REACH, ANSWERS = 300.0, 100  # nm within which a synapse counts as found
VOXEL, SECTIONS = (30, 6, 6), range(1, 51)  # of ac3


@dataclass(frozen=True)
class Published:
    points: np.ndarray  # nm
    surveyed: np.ndarray  # the voxels in which they are complete

    def covers(self, places: np.ndarray) -> np.ndarray:
        return self.surveyed[
            *np.rint(places / VOXEL).astype(int).clip(0, np.subtract(self.surveyed.shape, 1)).T
        ]

    def f1(self, places: np.ndarray) -> float:
        """Returns the F1 of places matched one to one with the points. Neither counts outside the survey."""
        partners = maximum_bipartite_matching(sparse.csr_array(cdist(places, self.points) < REACH), "column")
        hits, false = (
            self.covers(self.points[partners[partners >= 0]]).sum(),
            self.covers(places[partners < 0]).sum(),
        )
        return float(2 * hits / max(hits + false + self.covers(self.points).sum(), 1))


def measure(root: Path, model: str, trained: Path | None) -> list[dict[str, Any]]:
    """Scores synapses and mitochondria.

    `root` holds ac3 with synapses.csv and surveyed/, and stacks with mitochondria/. Any may be missing.
    """
    logging.getLogger("stc").setLevel(logging.ERROR)
    rows = []
    if (root / "ac3/synapses.csv").is_file():
        rows += _synapses(root / "ac3", model, "default")
        rows += _synapses(root / "ac3", left_out(trained, "cortex"), "lab left out") if trained else []
    for stack in (each for each in TESTS if (root / each.folder / "mitochondria").is_dir()):
        images, masks = read_stack(root / stack.folder, stack.sections, "mitochondria")
        models: dict[str, str | Path] = {"default": model}
        for name, own in (
            models | ({"lab left out": left_out(trained, stack.lab)} if trained and stack.lab else {})
        ).items():
            found = np.asarray(
                load_model(own, "cpu").segment(images, pixel_size=stack.pixel_size, axes="zyx").mitochondria
            )
            iou = float((found & (masks > 0)).sum() / (found | (masks > 0)).sum())
            rows.append({"stack": stack.folder, "model": name, "figure": "IoU of mitochondria", "value": iou})
    if not rows:
        raise InputError(
            f"{root} holds neither ac3/synapses.csv nor a test stack's mitochondria. Check --wiring."
        )
    return rows


def _synapses(folder: Path, model: str | Path, name: str) -> list[dict[str, Any]]:
    (images, ids), surveyed = read_stack(folder, SECTIONS), read_stack(folder, SECTIONS, "surveyed")[1] > 0
    points = np.loadtxt(folder / "synapses.csv", delimiter=",", skiprows=1, ndmin=2) * VOXEL
    editor = load_model(model, "cpu").edit(
        images, pixel_size=VOXEL[1], section_thickness=VOXEL[0], link=True, axes="zyx"
    )
    proofreader, is_early = editor._proofreader, np.arange(len(ids))[:, None, None] < len(ids) // 2
    found = proofreader.synapses().accepted
    figures = {
        "F1": Published(points, surveyed).f1(found.centres),
        "Usual direction": usual_direction(found, ids),
    }
    for half, asked in (("second", is_early), ("first", ~is_early)):
        other = Published(points, surveyed & ~asked)
        figures[f"F1 in the {half} half"] = other.f1(found.centres)
        count = _answer(proofreader, Published(points, surveyed & asked))
        editor.learn()
        figures[f"F1 in the {half} half, after {count} answers in the other"] = other.f1(
            proofreader.synapses().accepted.centres
        )
        while editor.undo():
            pass
    return [
        {"stack": folder.name, "model": name, "figure": key, "value": value} for key, value in figures.items()
    ]


def _answer(proofreader: Proofreader, truth: Published) -> int:
    """Answers the questions within the survey, and returns how many there were."""
    found, count = proofreader.synapses(), 0
    found.checked |= ~truth.covers(found.centres)
    # Of the candidates near a published point, the user takes the likeliest for it.
    is_near = cdist(found.centres, truth.points) < REACH
    true = {*(is_near * found.scores[:, None]).argmax(0)[is_near.any(0)].tolist()} if len(found) else set()
    while count < ANSWERS and (row := found.most_doubtful()) is not None:
        (pre, post), found.checked[row], count = points_of(proofreader, found, row), True, count + 1
        mark_synapse(proofreader, pre, post) if row in true else reject_synapse(proofreader, pre)
    return count


def usual_direction(found: Synapses, ids: np.ndarray) -> float:
    """Returns the share of synapses that agree with the main role of a true neurite that has several."""
    sent, received = (Counter(side.tolist()) for side in ids[*found.points.T])
    counts = np.array([(sent[n], received[n]) for n in (sent + received).keys() - {0}]).reshape(-1, 2)
    counts = counts[counts.sum(1) > 1]
    return float(counts.max(1, initial=0).sum() / max(counts.sum(), 1))
