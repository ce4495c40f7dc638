import importlib.util
import logging
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the real sample files in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def isbi():
    root = Path(os.environ.get("STC_DATA") or SHARED)
    root = root / "isbi2012" if (root / "isbi2012").is_dir() else root
    if not (root / "images").is_dir():
        pytest.skip("needs the ISBI 2012 stack in $STC_DATA or ../shared/isbi2012")
    return root


@pytest.fixture(scope="session")
def referee(shared):
    """An independent implementation of the scores."""
    spec = importlib.util.spec_from_file_location("referee", shared / "referee.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session")
def breaches():
    """Names the equations that a labelling of faces breaks, judged from its pixels alone."""

    def check(graph, membrane, continuity=True):
        m = membrane[np.pad(graph.faces, 1)]
        chequered = (m[1:, 1:] == m[:-1, :-1]) & (m[1:, :-1] == m[:-1, 1:]) & (m[1:, 1:] != m[1:, :-1])
        inactive = np.bincount(graph.sides[membrane[graph.sides].all(1)].ravel(), minlength=len(membrane))
        broken = {
            "frame": not membrane[0],
            "Eq. 4": chequered.any(),
            "Eq. 7": continuity and (membrane & (inactive < 2))[1:].any(),
        }
        return [name for name, is_broken in broken.items() if is_broken]

    return check


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="needs playwright")
    binary = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    with api.sync_playwright() as playwright:
        binary = binary or playwright.chromium.executable_path
        if not Path(binary).exists():
            pytest.skip("needs Chromium on the PATH")
        quiet = [
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        quiet += ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]  # Neuroglancer needs WebGL
        chromium = playwright.chromium.launch(executable_path=binary, args=quiet)
        yield chromium
        chromium.close()


@pytest.fixture
def impatient(monkeypatch):
    """A model that has trained for a few steps has wild weights, on which the solver would use its minute."""
    from stc.models.parts import ModelParts

    outline = ModelParts.outline

    def brief(self, probabilities, image, options, stages=False):
        return outline(self, probabilities, image, replace(options, time_limit=0.5), stages)

    monkeypatch.setattr(ModelParts, "outline", brief)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command's `main` in this process, in `tmp_path`. Checks its status, returns its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("stc"), "handlers", [])

    def run(main, options, status=0):
        monkeypatch.setattr(sys, "argv", ["command.py", *options])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed

    return run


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
