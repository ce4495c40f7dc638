"""`report.html`: one page with everything in it, to see at a glance whether a result is good."""

import base64
import io
import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from PIL import Image
from scipy import ndimage

from stc.export.report import pictures
from stc.export.report.gaps import closed_gaps
from stc.metrics import overlap, ted

MOST_PAGES = 16
GAP_COLOUR = "#ffe600"
FACT_NAMES = {"status": "solver", "gap": "optimality gap"}  # on this page, a gap is one in a membrane
SCORE_NAMES = {
    "rand_error": "Rand error",
    "voi": "VoI (bits)",
    "ted": "TED per neuron",
    "rand_error_3d": "3D Rand error",
    "voi_3d": "3D VoI (bits)",
}


@dataclass(frozen=True)
class ReportPage:
    """One section. `stages` is `Outline.stages` or empty; `facts` are listed beside the picture."""

    image: np.ndarray | None
    probabilities: np.ndarray
    labels: np.ndarray
    truth: np.ndarray | None
    stages: dict[str, np.ndarray]
    facts: dict[str, Any]
    ids: np.ndarray | None = None  # in a linked stack, the neuron of each label from 1


@dataclass(frozen=True)
class SideView:
    """One row of each section of a linked stack."""

    title: str
    grey: np.ndarray
    ids: np.ndarray
    stretch: float  # the height of a row, in pixels


def sample(count: int) -> list[int]:
    """Which of `count` sections the report shows: all, or an even spread from the first to the last."""
    return np.linspace(0, count - 1, min(count, MOST_PAGES)).round().astype(int).tolist()


def render(
    shown: list[dict[str, Any]],
    total_sections: int,
    summary: dict[str, Any],
    side: SideView | None = None,
    largest: dict[str, Any] | None = None,
    matrix: dict[str, Any] | None = None,
) -> str:
    """From pages that are `drawn` and `captioned`."""
    scope = f"{total_sections:,} section{'s' * (total_sections != 1)}"
    if len(shown) < total_sections:
        scope = f"Showing a sample of {len(shown)} of {scope}"
    details = {key: value for key, value in summary.items() if key not in ("sections", "scores", "errors")}
    # All text reaches the page as JSON and enters it through textContent, so none of it can be markup.
    report = {
        "scope": scope,
        "totals": _totals(summary),
        "details": json.dumps(details, indent=2, default=str, ensure_ascii=False),
        "errors": summary.get("errors", []),
        "pages": shown,
        "side": side and _side_page(side),
        "largest": largest,
    }
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("report.html")
    return template.render(report=report, matrix=matrix, gap_colour=GAP_COLOUR)


def _totals(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Figures for the whole run, the sections that are not shown included."""
    sections = summary.get("sections", [])
    statuses = Counter(str(section.get("status")).replace("_", " ") for section in sections)
    counts = {
        "Neurons": sum(volume["neurons"] for volume in summary.get("linking", [])),
        "Synapses": sum(volume.get("synapses", 0) for volume in summary.get("linking", [])),
        "Neuron slices": sum(section.get("neurons", 0) for section in sections),
        **{f"Sections: {status}": count for status, count in statuses.items()},
        "Sections with warnings": sum(bool(section.get("warnings")) for section in sections),
    }
    return _scores(summary.get("scores") or {}) + [(name, f"{n:,}") for name, n in counts.items() if n]


def _scores(scores: dict[str, Any]) -> list[tuple[str, str]]:
    return [(name, f"{scores[key]:.3f}") for key, name in SCORE_NAMES.items() if key in scores]


def captioned(page: dict[str, Any], title: str, facts: dict[str, Any]) -> dict[str, Any]:
    return page | {"title": title, "facts": _facts(facts) + page["facts"]}


def _facts(facts: dict[str, Any]) -> list[tuple[str, str]]:
    return [(FACT_NAMES.get(key, key), text) for key, value in facts.items() if (text := _text(value))]


def drawn(page: ReportPage) -> dict[str, Any]:
    """Its pictures, as JSON can hold them."""
    gaps = closed_gaps(page.probabilities, page.labels)
    behind = pictures.membrane_map(page.probabilities) if page.image is None else pictures.raw(page.image)
    shown: dict[str, Any] = {
        "size": page.labels.shape[::-1],
        "behind": _uri(behind),
        "stages": [{"name": name, "about": about, "picture": _uri(p)} for name, about, p in _stages(page)],
        "closed": _uri(pictures.painted(gaps > 0, [GAP_COLOUR])),
        "gaps": [_ring(*box) for box in ndimage.find_objects(gaps)],
        "facts": _facts(page.facts),
    }
    if page.truth is not None:
        edits = ted.tolerant_edit_distance(page.truth, page.labels)
        colours = pictures.ERROR_COLOURS
        shown["scores"] = _scores(overlap.overlap_scores(page.truth, page.labels) | {"ted": edits.per_neuron})
        shown["legend"] = [
            (pictures.ERROR_NAMES[kind], getattr(edits, kind), colours[kind]) for kind in colours
        ]
        shown["mistakes"] = [(m.column + 0.5, m.row + 0.5, colours[m.kind]) for m in edits.mistakes]
        errors = pictures.painted(edits.where, list(colours.values()))
        about = "The true neurons." + " Grey is unlabelled, and not scored." * bool((page.truth < 0).any())
        shown["stages"] += [
            {"name": "Truth", "about": about, "picture": _uri(pictures.neurons(page.truth))},
            {
                "name": "Errors",
                "about": "What a shift of borders by 20 px cannot mend.",
                "picture": _uri(errors),
            },
        ]
    return shown


def _side_page(side: SideView) -> dict[str, Any]:
    neurons = {
        "name": "Neurons",
        "about": "The first section is on top.",
        "picture": _uri(pictures.linked(side.ids)),
    }
    return {
        "title": side.title,
        "size": (side.ids.shape[1], side.ids.shape[0] * side.stretch),
        "behind": _uri(pictures.raw(side.grey)),
        "stages": [neurons],
        "closed": _uri(pictures.painted(np.zeros((1, 1)), [])),
        "gaps": [],
        "facts": [],
    }


def _stages(page: ReportPage) -> Iterable[tuple[str, str, Image.Image]]:
    stages = page.stages
    yield "Map", "The probability of membrane: dark is likely.", pictures.membrane_map(page.probabilities)
    if "orientation" in stages:
        hues = pictures.orientation(stages["orientation"], stages["response"])
        yield "Orientation", "Hue is the direction of an edge, brightness its strength.", hues
    if "faces" in stages:
        yield "Graph", "Every outline that the solver could choose.", pictures.graph(stages["faces"])
    if "edge_prior" in stages:
        about = "Before solving: the brighter an outline, the likelier it is to border a neuron."
        yield "Edge prior", about, pictures.grey(stages["edge_prior"])
    if "region_prior" in stages:
        yield "Region prior", "Bright faces are likely to be interior.", pictures.grey(stages["region_prior"])
    yield "Membranes", "The boundaries between neurons.", pictures.painted(page.labels == 0, ["#00d5ff"])
    if page.ids is None:
        yield "Neurons", "One colour per neuron slice.", pictures.linked(page.labels)
    else:
        yield (
            "Neurons",
            "A neuron keeps its colour in all sections.",
            pictures.linked(np.r_[0, page.ids][page.labels]),
        )


def _ring(rows: slice, columns: slice) -> tuple[float, float, float]:
    """x, y and radius of a circle round a box."""
    radius = np.hypot(rows.stop - rows.start, columns.stop - columns.start) / 2 + 3
    return (columns.start + columns.stop) / 2, (rows.start + rows.stop) / 2, round(float(radius), 1)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    return "" if value is None else str(value)


def _uri(picture: Image.Image) -> str:
    """Flat colours stay exact as PNG; shades are several times smaller as JPEG."""
    kind = "png" if picture.mode == "P" else "jpeg"
    file = io.BytesIO()
    picture.save(file, kind, quality=80, compress_level=3)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
