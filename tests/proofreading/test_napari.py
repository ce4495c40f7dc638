"""The real plugin in a real window, on a virtual screen, driven by mouse and key events."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

pytest.importorskip("napari")


@pytest.fixture(scope="module")
def screen(tmp_path_factory):
    if not shutil.which("Xvfb"):
        pytest.skip("needs Xvfb")
    server = subprocess.Popen(
        ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1400x1000x24"],
        stdout=subprocess.PIPE,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DISPLAY", f":{int(server.stdout.readline())}")
        patch.setenv("QT_QPA_PLATFORM", "xcb")
        for name in ("XDG_CONFIG_HOME", "XDG_CACHE_HOME"):
            patch.setenv(name, str(tmp_path_factory.mktemp("home")))
        yield dict(os.environ)
    server.terminate()
    server.communicate()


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
