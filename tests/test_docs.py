"""Runs the commands and the Python of the README and the docs, on tiny files with the names they use."""

import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import stc
from stc.cli import export, infer, train
from stc.data.strokes import simulate_strokes
from stc.data.synthetic import draw_section
from tests import forms
from tests.io.test_ilastik import project
from tests.wired import wired

__all__ = ["wired"]

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "stc/models/README.md", *sorted(ROOT.glob("docs/*.md"))]
PROGRAMS = {"python train.py": train, "stc-train": train, "python infer.py": infer, "stc-infer": infer}
PROGRAMS |= {"stc-export": export}
# These install, need a cluster or a screen, or measure for minutes. CI and the tests of each part run them.
ELSEWHERE = re.compile(r"make |pip |source |python -m stc\.benchmark|stc-(view|serve) |.*engine=slurm")
SHORT = "cnn.steps=8 cnn.crop=48 refiner.steps=8 forest.trees=3 learning.iterations=2 logger=none"
SAMPLES = "data=synthetic data.train=2 data.test=1 data.size=64"


def examples(page, language):
    found = re.findall(rf"^( *)```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.M | re.S)
    return [re.sub(f"(?m)^{indent}", "", text).replace("\\\n", "") for indent, text in found]


@pytest.fixture
def files(tmp_path, command):
    images, truths = map(np.stack, zip(*(draw_section(seed, (96, 96)) for seed in (0, 1)), strict=True))
    strokes = np.stack([simulate_strokes(truth, np.random.default_rng(0), 0.05) for truth in truths])
    for name, pixels in (("stack", images), ("labels", truths.astype(np.uint16)), ("strokes", strokes)):
        tifffile.imwrite(f"{name}.tif", pixels, photometric="minisblack")
    membrane = ndimage.gaussian_filter((truths == 0).astype(np.float32), (0, 1, 1)).clip(0, 1)
    with h5py.File("stack_Probabilities.h5", "w") as file:
        file["exported_data"] = np.stack([1 - membrane, membrane], -1)
        file["exported_data"].attrs["axistags"] = forms.axistags("zyxc")
    project(tmp_path).rename("my.ilp")
    return {"truth": truths[0], "labels": truths[1]}


def commands(page):
    return [line for text in examples(page, "sh") for line in text.splitlines() if not ELSEWHERE.match(line)]


# The tutorial has a test of its own.
WITH_EXAMPLES = [p for p in PAGES if (commands(p) or examples(p, "python")) and p.stem != "tutorial"]


def test_the_pages_with_examples_are_found():
    assert {"README", "3d", "api", "export", "ilastik", "training"} <= {page.stem for page in WITH_EXAMPLES}


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, files, command, impatient):
    for line in commands(page):
        (program,) = (name for name in PROGRAMS if line.startswith(name))
        options = shlex.split(line.removeprefix(program), comments=True)
        if PROGRAMS[program] is train:
            options += SHORT.split() + ([] if " data=" in line else SAMPLES.split())
        else:
            options += ["engine.workers=1"] + ["overwrite=true"] * (PROGRAMS[program] is infer)
        command(PROGRAMS[program].main, options)
    for code in examples(page, "python"):
        exec(code, files)


@pytest.mark.parametrize(
    "code", [code for page in PAGES for code in examples(page, "py")], ids=lambda code: code.split()[1]
)
def test_examples_on_a_stored_wiring_diagram_run(code, wired):
    for name in re.findall(r"^import (\w+)", code, re.M):
        pytest.importorskip(name)
    wired()
    stc.export_result("out")
    exec(code.replace("skeletons/stack", "skeletons/em"), {"stc": stc})


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_somewhere():
    links = [
        (page, *link)
        for page in PAGES
        for link in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    ]
    assert links
    for page, name, anchor in links:
        target = page.parent / (name or page.name)
        assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, name, anchor)
