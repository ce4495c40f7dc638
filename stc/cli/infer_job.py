"""Runs the job that the config of `stc-infer` describes, and tells the result."""

import logging
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

from omegaconf import DictConfig, OmegaConf

from stc.cli.launch import launch
from stc.cli.tracking import Tracker, open_tracker
from stc.config import Config
from stc.export.pages import page_of
from stc.export.summary import REPORT, shown_sections
from stc.export.tables import Exported
from stc.jobs.job import infer
from stc.pipeline.confidence import advice

SOME_FAILED = 1
DOUBTFUL_SYNAPSES = (
    "The model is unsure of this tissue's synapses. Before you use their tables, answer some questions on "
    "them and learn: stc-serve %s --edit"
)

log = logging.getLogger(__name__)


def run(options: DictConfig) -> int:
    plain: Any = OmegaConf.to_container(options, resolve=True)
    config = Config.from_options(plain)
    if config.output is not None and launch().number is not None:
        config = replace(config, output=str(Path(config.output, str(launch().number))))
    folder, summary, parts = infer(config)
    _tell(summary, folder)
    with open_tracker(options.logger, folder, plain, "infer", config.input == "sample") as tracker:
        _track(tracker, summary, parts)
    return SOME_FAILED if summary["errors"] else 0


def _tell(summary: dict[str, Any], folder: Path) -> None:
    done = [row for row in summary["sections"] if row["status"] != "failed"]
    neurons = sum(each["neurons"] for each in summary.get("linking", done))
    facts = [
        f"{len(done)} section{'' if len(done) == 1 else 's'}",
        f"{neurons} neurons in 3D" if "linking" in summary else f"{neurons} profiles",
    ]
    if wired := [volume for volume in summary.get("linking", ()) if "synapses" in volume]:
        facts.append(f"{sum(volume['synapses'] for volume in wired)} synapses")
    confidences = {
        row["section"]: row["confidence"] for row in done if row["status"] != "blank" and "confidence" in row
    }
    if confidences:
        facts.append(
            f"confidence {median(confidences.values()):.2f} (lowest {min(confidences.values()):.2f})"
        )
    print(f"Segmented {', '.join(facts)}, in {summary['seconds']:.1f} s")
    if gaps := [row["gap"] for row in done if row["gap"] is not None and row["status"] != "blank"]:
        found = f"within {max(gaps):.2%} of the optimum" if max(gaps) else "the optimum"
        in_blocks = any(volume["blocks"] > 1 for volume in summary.get("linking", ()))
        scope = " block by block" if in_blocks else ""
        print(f"Solver: {found} of the model's costs{scope}, which does not prove the neurons right")
    if scores := summary.get("scores"):
        print("Scores: Rand error {rand_error:.4f}, VoI {voi:.4f}, TED {ted:.4f}".format(**scores))
        if "voi_3d" in scores:
            print("In 3D: Rand error {rand_error_3d:.4f}, VoI {voi_3d:.4f}".format(**scores))
    print(f"Labels: {folder / 'labels'}\nReport: {folder / REPORT}")
    if len(done) > 1 and "linking" not in summary:
        print("Each section has ids of its own. If they are an aligned stack, link=true gives 3D neurons.")
    if any(volume["synapses_in_doubt"] for volume in wired):
        log.warning(DOUBTFUL_SYNAPSES, folder)
    if warning := advice(confidences):
        log.warning("%s", warning)
    if count := len(summary["errors"]):
        log.error("%d of the files or sections failed; %s lists them.", count, folder / "summary.json")


def _track(tracker: Tracker, summary: dict[str, Any], parts: list[Exported]) -> None:
    table = []
    for row in summary["sections"]:
        numbers = {**row.get("scores", {}), **{key: row.get(key) for key in ("neurons", "gap", "confidence")}}
        numbers["seconds"] = row["seconds"]["total"]
        tracker.scalars(numbers, "section", row["section"])
        table.append({key: row[key] for key in ("file", "section", "status")} | numbers)
    tracker.table("sections", table)
    if "scores" in summary:
        tracker.table("scores", [summary["scores"]])
        tracker.summary({f"test/{key}": value for key, value in summary["scores"].items()})
    for page in (page_of(layer) for layer, *_ in shown_sections(parts)) if tracker.shares_data else ():
        masks = {"labels": page.labels} | ({} if page.truth is None else {"truth": page.truth})
        tracker.masks("segmentation", page.probabilities if page.image is None else page.image, masks)
