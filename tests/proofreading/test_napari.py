"""The real plugin in a real window, on a virtual screen, driven by mouse and key events."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

pytest.importorskip("napari")


@pytest.mark.slow
def test_the_whole_loop_by_mouse_and_keys(screen, flawed, tmp_path):
    """In a process of its own, as Qt cannot outlive its screen."""
    tifffile.imwrite(tmp_path / "maps.tif", flawed[2], photometric="minisblack")
    np.save(tmp_path / "ids.npy", flawed[1])
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-m", "tests.proofreading.drive"],
        cwd=tmp_path,
        env=screen | {"PYTHONPATH": str(root)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0 and done.stderr.count("Traceback") == 1, done.stderr  # one is provoked
    kinds = [
        each["kind"] for each in json.loads((tmp_path / "out/corrections.json").read_text())["corrections"]
    ]
    assert kinds[:3] + kinds[4:] == ["split", "merge", "name", "membrane", "done"]
