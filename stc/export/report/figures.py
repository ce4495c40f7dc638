"""The paper's figures. A row is a dict with `maps`, `method` and scores, as in the study's table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stc.export.report import pictures

Row = dict[str, Any]

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#555555")
MARKERS = "osD^vP"


def ted_curve(rows: list[Row]) -> Figure:
    """TED against tolerance, from one row per run and `tolerance`."""
    groups = _by(rows, "maps")
    methods = list(_by(rows, "method"))
    figure = Figure((1.4 + 4 * len(groups), 3.8), layout="constrained")
    panels = figure.subplots(1, len(groups), squeeze=False, sharey=True)[0]
    legend = {}
    for axes, (maps, group) in zip(panels, groups.items(), strict=True):
        for method, curve in _by(group, "method").items():
            i = methods.index(method)
            points = np.array(sorted((row["tolerance"], row["ted"]) for row in curve))
            style = {"color": COLOURS[i % len(COLOURS)], "marker": MARKERS[i % len(MARKERS)], "ms": 4}
            (legend[method],) = axes.plot(*points.T, **style)
        _dress(axes, "y", title=f"{maps} maps", xlabel="Tolerance (px)")
    panels[0].set(ylabel="TED per true neuron", ylim=(0, None))
    figure.legend(legend.values(), legend, loc="outside right upper", frameon=False)
    return figure


def rand_and_voi(rows: list[Row]) -> Figure:
    """Means, with whiskers of one standard deviation over sections (`rand_error_sd`, `voi_sd`)."""
    figure = Figure()
    for group, (left, right) in _bar_panels(figure, rows, "Rand error", "VoI (bits)"):
        _bars(left, group, {"rand_error": (None, "#8a94a0")}, spread="rand_error_sd")
        parts = {"voi_split": "splits", "voi_merge": "merges"}
        styles = {key: (f"VoI of {kind}", pictures.ERROR_COLOURS[kind]) for key, kind in parts.items()}
        _bars(right, group, dict(styles), spread="voi_sd")
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def ted_breakdown(rows: list[Row]) -> Figure:
    """The four kinds of error, from their counts and `neurons`."""
    styles = {kind: (pictures.ERROR_NAMES[kind], colour) for kind, colour in pictures.ERROR_COLOURS.items()}
    shares = [row | {kind: row[kind] / max(row["neurons"], 1) for kind in styles} for row in rows]
    figure = Figure()
    for group, (axes,) in _bar_panels(figure, shares, "Errors per true neuron"):
        _bars(axes, group, dict(styles))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def overview(
    image: np.ndarray | None, probabilities: np.ndarray, stages: dict[str, np.ndarray], labels: np.ndarray
) -> Figure:
    """Six panels from section to neurons. `stages` is `Outline.stages`."""
    section = pictures.raw(np.zeros(labels.shape) if image is None else image)
    panels = {
        "No raw image" if image is None else "Raw section": [section],
        "Membrane map": [pictures.membrane_map(probabilities)],
        "Orientation as hue": [pictures.orientation(stages["orientation"], stages["response"])],
        "Graph": [section, pictures.graph(stages["faces"])],
        "Membranes": [pictures.grey(labels > 0)],
        "Neurons": [pictures.neurons(labels).convert("RGBA").convert("RGB")],
    }
    figure = Figure((12, 8.5), layout="compressed")
    for axes, (title, layers) in zip(figure.subplots(2, 3).flat, panels.items(), strict=True):
        for layer in layers:
            axes.imshow(np.asarray(layer.convert("RGBA")))
        axes.set(title=title, xticks=[], yticks=[])
    return figure


def priors(edge_prior: np.ndarray, region_prior: np.ndarray) -> Figure:
    """Both from 0 to 1; `edge_prior` is NaN off the edges."""
    figure = Figure((11, 5.2), layout="compressed")
    panels = {"Edge prior: outline of a neuron": edge_prior, "Region prior: interior": region_prior}
    for axes, (title, prior) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        shown = axes.imshow(prior, vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[], facecolor="black")
    figure.colorbar(shown, ax=figure.axes, label="Probability")
    return figure


def _by(rows: list[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def _bar_panels(figure: Figure, rows: list[Row], *scores: str) -> Iterator[tuple[list[Row], list[Axes]]]:
    """A line of panels for each kind of map, with a column for each score."""
    groups = _by(rows, "maps")
    figure.set(layout_engine="constrained", figwidth=4 + 3.2 * len(scores))
    figure.set_figheight(1 + 0.5 * len(groups) + 0.3 * len(rows))
    heights = [len(group) for group in groups.values()]
    grid = figure.subplots(len(groups), len(scores), squeeze=False, sharex="col", height_ratios=heights)
    for (maps, group), panels in zip(groups.items(), grid, strict=True):
        for axes, score in zip(panels, scores, strict=True):
            _dress(axes, "x", xlabel=score, ylim=(len(group) - 0.4, -0.6))
            axes.set_yticks(range(len(group)), [row["method"] for row in group])
            axes.label_outer()
        panels[0].set_title(f"{maps} maps", loc="left")
        yield group, panels


def _bars(
    axes: Axes, rows: list[Row], parts: dict[str, tuple[str | None, str]], spread: str | None = None
) -> None:
    """Stacks `parts`, each a key with its name and colour, and writes the total at the end."""
    places, total = np.arange(len(rows)), np.zeros(len(rows))
    for key, (name, colour) in parts.items():
        lengths = np.array([row[key] for row in rows])
        axes.barh(places, lengths, 0.7, total, color=colour, label=name)
        total = total + lengths
    whiskers = np.array([row[spread] if spread else 0 for row in rows])
    if spread:
        low = (total - whiskers).clip(0)
        axes.hlines(places, low, total + whiskers, "k", lw=1, label="Standard deviation over sections")
    for place, value, end in zip(places, total, total + whiskers, strict=True):
        axes.annotate(f"{value:.3f}", (end, place), (4, 0), textcoords="offset points", va="center", size=9)
    axes.margins(x=0.15)


def _dress(axes: Axes, grid: Any, **settings: Any) -> None:
    axes.set(axisbelow=True, **settings)
    axes.grid(axis=grid, color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
