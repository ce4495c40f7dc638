"""Follows the tutorial word for word, with the installed commands, on a drawn stand-in for its stack."""

import csv
import json
import re
import shlex
import subprocess
import sys
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from stc.arrays.labels import slices_of
from stc.data.synthetic import draw_section

ROOT, BIN = Path(__file__).parents[1], Path(sys.executable).parent
INSTALLING = ("make ", "source ", "pip install ")  # CI does these
# Opens the window as `stc-view` does, and closes it again.
VIEW = """
import napari
from stc.napari.command import main
def run():
    assert napari.current_viewer().layers["neurons"].data[0].max() > 0
    napari.current_viewer().close()
napari.run = run
main()
"""


def draw_stack(folder):
    image, ids = draw_section(0, (128, 128))
    grey = np.interp(image, (image.min(), image.max()), (0, 255)).astype(np.uint8)
    for part, pixels in (("images", grey), ("labels", slices_of(ids).astype(np.uint16))):
        (folder / part).mkdir(parents=True)
        for number in range(1, 101):
            Image.fromarray(np.roll(pixels, number, 1)).save(folder / part / f"{number:03}.tif")


def served_table(arguments, **how):
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, **how) as server:
        try:
            address = re.search(r"http://127\.0\.0\.1:\d+/\S+/", server.stdout.readline())[0]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"{address}precomputed/images/neurons/segment_properties/info") as answer:
                return json.load(answer)
        finally:
            server.terminate()


@pytest.mark.slow
def test_the_tutorial(screen, tmp_path):
    pytest.importorskip("napari")
    draw_stack(tmp_path / "public/ac4")
    how = {"cwd": tmp_path, "env": screen | {"STC_DATA": str(tmp_path / "public")}}
    text, table = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8"), None
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        lines = (shlex.split(line) for line in block.splitlines() if not line.startswith(INSTALLING))
        for program, *rest in lines if language == "sh" else [["python", "-c", block]]:
            arguments = [BIN / program, *(ROOT / each if each == "infer.py" else each for each in rest)]
            if program == "stc-serve":
                table = served_table(arguments, **how)
                continue
            if program == "stc-view":
                arguments[:1] = sys.executable, "-c", VIEW
            done = subprocess.run(arguments, capture_output=True, text=True, timeout=600, **how)
            assert done.returncode == 0, done.stderr
    with (tmp_path / "out-2/neurons.csv").open(newline="") as file:
        neurons = list(csv.DictReader(file))
    assert {row["id"] for row in neurons} == {*table["inline"]["ids"]}
    assert max(float(row["cable_um"] or 0) for row in neurons) > 0
    assert json.loads((tmp_path / "out-2/model/model.json").read_text())["lessons"]
