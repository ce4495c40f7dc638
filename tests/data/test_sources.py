import gzip
import hashlib
import io
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import unquote

import h5py
import imageio.v3 as iio
import numpy as np
import pytest
from omegaconf import OmegaConf

from stc.cli.configs import build, config_folder
from stc.data import download, public, sources
from stc.data.synthetic import draw_section
from stc.errors import InputError

IMAGE, TRUTH = draw_section(0, (64, 64))
REAL = {stack: download.registry(stack) for stack in public.STACKS}
ISBI = "/" + public.STACKS["isbi2012"].repository


def png(array):
    return iio.imwrite("<bytes>", array, extension=".png")


def mask(number):
    return np.roll(TRUTH > 0, number, 0)


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Stands in for the data's host on loopback, with 30 small sections."""
    files, registry = {}, {stack: {} for stack in REAL}

    def offer(stack, name, content):
        files[f"/{public.STACKS[stack].repository}/{REAL[stack][name][1]}"] = content
        registry[stack][name] = hashlib.sha256(content).hexdigest(), REAL[stack][name][1]

    for n in range(1, 31):
        offer("isbi2012", f"images/{n:02}.png", png(np.roll(IMAGE, n, 0)))
        offer("isbi2012", f"labels/{n:02}.png", png(mask(n) * np.uint8(255)))

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            host.asked.append(self.path)
            self.send_response(200 if self.path in files else 404)
            self.end_headers()
            self.wfile.write(files.get(self.path, b""))

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as host:
        host.files, host.asked, host.offer = files, [], offer
        threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(download, "HOST", f"http://127.0.0.1:{host.server_port}")
        monkeypatch.setattr(download, "registry", registry.get)
        monkeypatch.setattr(download, "cache_folder", lambda stack: tmp_path / "cache" / stack)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("STC_DATA", raising=False)
        yield host
        host.shutdown()


def test_the_stack_is_downloaded_once_and_mended(server, tmp_path):
    data = sources.auto()
    assert [section.name for section in data.test] == [str(n) for n in range(21, 31)]
    assert (data.name, len(data.train), data.pixel_size, data.notice) == ("isbi2012", 20, 4, "")
    assert np.array_equal(data.test[0].truth > 0, mask(21))
    assert len(server.asked) == 60
    (tmp_path / "cache/isbi2012/labels/07.png").write_bytes(b"damaged")
    download.fetch("isbi2012")
    assert server.asked[60:] == [f"{ISBI}/label/6.png"]


def test_a_wrong_checksum_is_refused_and_not_cached(server, tmp_path):
    server.files[f"{ISBI}/image/0.png"] = png(IMAGE)
    with pytest.raises(InputError, match=r"image/0\.png.*wrong checksum.*data\.root="):
        sources.isbi2012()
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_auto_falls_back_after_one_failed_request(server, monkeypatch, caplog):
    server.files.clear()
    monkeypatch.setattr(sources, "draw_section", lambda seed, shape: draw_section(seed, (32, 32)))
    data = sources.auto()
    assert (data.name, len(server.asked)) == ("synthetic", 1)
    assert "SYNTHETIC" in data.notice and "SYNTHETIC" in caplog.text
    with pytest.raises(InputError, match="Cannot download"):
        sources.auto(maps="maps")


def test_a_wrong_folder_is_an_error_not_a_fallback(server, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"absent.*data\.root"):
        sources.auto(str(tmp_path / "absent"))
    monkeypatch.setenv("STC_DATA", str(tmp_path))
    with pytest.raises(InputError, match="STC_DATA"):
        sources.auto()
    assert not server.asked


def test_the_checksums_are_those_of_the_real_files(isbi):
    assert len(REAL["isbi2012"]) == 60
    for name, (digest, _) in REAL["isbi2012"].items():
        assert hashlib.sha256((isbi / name).read_bytes()).hexdigest() == digest


def test_real_maps_choose_the_sections(shared):
    data = sources.isbi2012(str(shared / "isbi2012"), str(shared / "isbi2012/maps-cnn"), raw=False)
    assert [section.name for section in data.train] == ["17", "18", "19", "20"]
    assert sum(section.truth.max() for section in data.test) == 1081
    assert data.test[0].image is None
    assert np.allclose(data.test[0].probabilities * 255, iio.imread(shared / "isbi2012/maps-cnn/21.png"))


@pytest.mark.parametrize("name", sorted(path.stem for path in (config_folder() / "data").iterdir()))
def test_each_config_fits_its_function(name):
    config = OmegaConf.load(config_folder() / "data" / f"{name}.yaml")
    if name in ("folder", "ilastik"):
        with pytest.raises(InputError, match=f"data={name} needs"):
            build(config)
    elif name not in ("ac4", "fib", "all"):  # these have a test of their own
        data = build(config, **({"size": 64} if name == "synthetic" else {}))
        assert (len(data.train), len(data.test)) == (20, 10)


def test_the_other_stacks_are_downloaded_and_mixed(server):
    image, ids = IMAGE[:24, :24], np.repeat([[5] * 12 + [9] * 12], 24, 0).astype(np.uint16)
    for n in range(1, 101):
        for kind, array in (("images", image), ("labels", ids)):
            server.offer("ac4", f"{kind}/{n:03}.tif", iio.imwrite("<bytes>", array, extension=".tif"))
    for n in range(1, 251):
        server.offer("fib", f"images/{n:03}.png", png(image))
    with h5py.File(packed := io.BytesIO(), "w") as file:  # four supervoxels of two neurons
        file["stack"] = np.broadcast_to(np.arange(24) // 6 + 1, (250, 24, 24))
        file["transforms"] = [[1, 7], [2, 7], [3, 8], [4, 8]]
    server.offer("fib", download.FIB_LABELS, gzip.compress(packed.getvalue()))
    codes = {"vnc": (0, 191), "cerebellum": (2, 0), "cerebellum-b": (2, 0), "hippocampus": (255, 0)}
    for stack, name in ((each, file) for each in [*REAL][3:] for file in REAL[each]):
        pixels = image if name.startswith("images/") else np.where(np.arange(24) < 4, 255, 0 * image)
        if name.startswith("originals/labels/"):
            pixels = np.where(np.isin(np.arange(24), (11, 12)), *codes[stack]) + 0 * image
        server.offer(
            stack, name, iio.imwrite("<bytes>", pixels.astype(np.uint8), extension=Path(name).suffix)
        )

    data = build(OmegaConf.load(config_folder() / "data/all.yaml"))
    last = {section.stack: section for section in data.train}
    assert {name: s.pixel_size for name, s in last.items()} == {
        n: s.pixel_size for n, s in public.STACKS.items()
    }
    for stack in ("ac4", *codes):
        assert last[stack].truth[0].tolist() == [1] * 11 + [0, 0] + [2] * 11, stack
    assert {*last["hippocampus"].masks} == {"mitochondrion", "cleft", "vesicles"} and not last["ac4"].masks
    assert last["adult-fly"].masks["mitochondrion"][0].tolist() == [1] * 4 + [0] * 20
    assert {"ac4/100", "fib/200"} <= {s.name for s in data.validation} and "fib/215" in [
        s.name for s in data.test
    ]
    assert all(name in data.credit for name in ("Cardona", "Berger", "FlyEM", "Knott"))
    assert {s.lab for s in public.load_all(without="vnc").train} == {s.lab for s in data.train} - {"larva"}
    asked = len(server.asked)
    assert build(OmegaConf.load(config_folder() / "data/fib.yaml")).pixel_size == 10
    assert len(server.asked) == asked


@pytest.mark.parametrize("stack", [*REAL][1:])
def test_addresses_and_checksums_are_those_of_the_sources(shared, stack):
    listed = {
        tuple(line.split("\t")[-2:]) for line in (shared / stack / "sources.tsv").read_text().splitlines()
    }
    assert {(unquote(path), digest) for digest, path in REAL[stack].values()} <= listed


def test_stacks_are_found_in_and_beside_the_named_folder(tmp_path, monkeypatch):
    for stack in ("isbi2012", "ac4"):
        (tmp_path / stack).mkdir()
    for named in (tmp_path, tmp_path / "isbi2012"):
        monkeypatch.setenv("STC_DATA", str(named))
        assert [download.find(stack) for stack in [*REAL][:3]] == [
            tmp_path / "isbi2012",
            tmp_path / "ac4",
            None,
        ]
