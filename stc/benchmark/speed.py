"""Times each method from map to labels, and scores what it returns."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from statistics import median
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from stc.arrays.labels import neurons_of
from stc.benchmark import peers
from stc.benchmark.memory import peak_bytes
from stc.config import Config
from stc.data.dataset import LabelledSection
from stc.methods.paper import build_graph
from stc.methods.planar.edge_features import edge_features
from stc.methods.protocol import Outline
from stc.metrics.scoring import score_section, summarise
from stc.models.folder import load_parts
from stc.models.parts import ModelParts
from stc.training.gold import gold_standard
from stc.training.structured import StructuredExample, learn_weights

Method = Callable[[LabelledSection], tuple[np.ndarray, Outline | None]]


@cache
def parts_of(model: str) -> ModelParts:
    return load_parts(model, device="cpu")


@dataclass(frozen=True)
class OwnMethod:
    model: str
    options: Config

    def __call__(self, section: LabelledSection) -> tuple[np.ndarray, Outline]:
        outline = parts_of(self.model).outline(section.probabilities, section.image, self.options)
        return neurons_of(outline.membranes), outline


@dataclass(frozen=True)
class Peer:
    multicut: peers.Multicut

    def __call__(self, section: LabelledSection) -> tuple[np.ndarray, None]:
        return self.multicut(section), None


def measure(
    model: str, fit: list[LabelledSection], test: list[LabelledSection], quick: bool
) -> dict[str, Any]:
    """Measures every figure of the benchmark. The sections have images, maps and truth."""
    stc, paper = OwnMethod(model, Config("stc")), OwnMethod(model, Config("paper"))
    methods: dict[str, Method] = {
        "stc": stc,
        "paper": paper,
        "paper, exact": OwnMethod(model, Config("paper", gap=0.0)),
    }
    tuned = peers.fit(fit)
    methods |= {name: Peer(multicut) for name, multicut in tuned.items()}
    results = compare(methods, fit[0], test, repeats=1 if quick else 3)
    for name, method in tqdm(methods.items(), "Memory", leave=False, disable=None):
        results[name]["peak_mb"] = _in_new_process(method, test[0])["peak_mb"]
    for name, multicut in tuned.items():
        results[name]["settings"] = {"beta": multicut.beta, "blob_level": multicut.blob_level}
    return {
        "methods": results,
        "weights": _weights(stc, fit[0]),
        "worst_cases": _worst_cases(model, test[0], 2.0 if quick else stc.options.time_limit),
    }


def compare(
    methods: dict[str, Method], warm_up: LabelledSection, test: list[LabelledSection], repeats: int
) -> dict[str, Any]:
    """Times and scores the methods.

    They take turns on each section, so that a change in the machine's speed hits all alike.
    """
    for method in methods.values():
        method(warm_up)
    rows: dict[str, list[dict[str, Any]]] = {name: [] for name in methods}
    for section in tqdm(test, "Timing", unit="section", leave=False, disable=None):
        for name, method in methods.items():
            runs = sorted((_timed(method, section) for _ in range(repeats)), key=lambda run: run[0])
            seconds, (labels, outline) = runs[repeats // 2]
            scores = score_section(np.asarray(section.truth), labels)
            rows[name].append(
                {"section": section.name, "seconds": seconds, "scores": scores, **_proof(outline)}
            )
    return {
        name: {
            "seconds": median(row["seconds"] for row in found),
            "stages": {key: median(row["stages"].get(key, 0) for row in found) for key in found[0]["stages"]},
            "largest_gap": max((row["gap"] for row in found if row["gap"] is not None), default=None),
            "scores": summarise(row["scores"] for row in found),
            "sections": found,
        }
        for name, found in rows.items()
    }


def _proof(outline: Outline | None) -> dict[str, Any]:
    if outline is None:
        return {"status": "heuristic", "gap": None, "stages": {}}
    return {"status": outline.status, "gap": outline.gap, "stages": outline.seconds}


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def _weights(method: OwnMethod, section: LabelledSection) -> dict[str, float]:
    """Times the fit of the six weights on one section, from its map and under the model's edge classifier."""
    from stc.training.paper import faint_terms  # here, so that the processes that measure memory stay lean

    parts = parts_of(method.model)
    p = np.asarray(section.probabilities)
    truth = np.asarray(section.truth)

    def fit() -> None:
        graph, response = build_graph(torch.from_numpy(p))
        features = edge_features(graph, p, response, section.image if parts.uses_raw else None)
        terms = faint_terms(graph, parts.paper.edge_classifier.predict(features), p)
        learn_weights([StructuredExample.of(graph, terms, gold_standard(graph, truth), truth)])

    fit()  # warms up
    return {"seconds": _timed(fit)[0], "segment_seconds": _timed(method, section)[0]}


def _worst_cases(model: str, like: LabelledSection, time_limit: float) -> dict[str, Any]:
    shape = np.asarray(like.truth).shape
    maps = {
        "uniform noise": np.random.default_rng(0).random(shape, np.float32),
        "0.5": np.full(shape, 0.5, np.float32),
    }
    cases = {}
    for name in ("stc", "paper"):
        ours = OwnMethod(model, Config(name, time_limit=time_limit))
        for kind, probabilities in maps.items():
            result = _in_new_process(ours, LabelledSection(kind, probabilities=probabilities), like)
            cases[f"{name}, map of {kind}"] = {**result, "time_limit": time_limit}
    return cases


def _in_new_process(*arguments: Any) -> dict[str, Any]:
    """Runs one measurement in a process of its own, as peak memory is a property of a process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run_once, *arguments).result()


def _run_once(
    method: Method, section: LabelledSection, warm_up: LabelledSection | None = None
) -> dict[str, Any]:
    if warm_up:
        method(warm_up)
    start = time.perf_counter()
    outline = method(section)[1]
    return {"seconds": time.perf_counter() - start, "peak_mb": peak_bytes() / 1e6, **_proof(outline)}
