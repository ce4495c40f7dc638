import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import stc.jobs.series  # noqa: F401 - it lists the stages, so it must be imported before a test patches one
from stc.cli.infer import main
from stc.data.synthetic import draw_section


@pytest.fixture(scope="session")
def drawn():
    """Three small sections: images, their truths, and membrane maps."""
    images, truths = map(np.stack, zip(*(draw_section(seed, (128, 160)) for seed in range(3)), strict=True))
    maps = ndimage.gaussian_filter((truths == 0).astype(np.float32), (0, 1, 1)) * 0.9 + 0.05
    return images, truths, maps.clip(0, 1)


@pytest.fixture
def save(tmp_path):
    def write(name, pixels, **options):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(tmp_path / name, pixels, photometric="minisblack", **options)

    return write


@pytest.fixture
def infer(command):
    return lambda line, status=0: command(main, ["engine.workers=1", *line.split()], status)


@pytest.fixture
def summary(tmp_path):
    return lambda folder="out": json.loads((tmp_path / folder / "summary.json").read_text())


@pytest.fixture(scope="session")
def results():
    """The bytes of a folder's results, but for the files that hold times."""

    def read(folder):
        files = [path for path in folder.rglob("*") if path.is_file() and ".stc" not in path.parts]
        timed = ("summary.json", "result.json", "report.html")
        return {str(f.relative_to(folder)): None if f.name in timed else f.read_bytes() for f in files}

    return read
