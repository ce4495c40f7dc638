import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import imageio.v3 as iio
import numpy as np
import pytest
from omegaconf import OmegaConf

from stc.cli.configs import build, config_folder
from stc.data import download, sources
from stc.data.synthetic import draw_section
from stc.errors import InputError

IMAGE, TRUTH = draw_section(0, (64, 64))
REAL_CHECKSUMS = download.checksums()


def png(array):
    return iio.imwrite("<bytes>", array, extension=".png")


def mask(number):
    return np.roll(TRUTH > 0, number, 0)


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Stands in for the data's host on loopback, with 30 small sections."""
    files, checksums = {}, {}
    for n in range(30):
        for kind, array in (("image", np.roll(IMAGE, n + 1, 0)), ("label", mask(n + 1) * np.uint8(255))):
            content = files[f"/data/membrane/train/{kind}/{n}.png"] = png(array)
            checksums[f"{kind}s/{n + 1:02}.png"] = hashlib.sha256(content).hexdigest()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            host.asked.append(self.path)
            self.send_response(200 if self.path in files else 404)
            self.end_headers()
            self.wfile.write(files.get(self.path, b""))

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as host:
        host.files, host.asked = files, []
        threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(download, "SOURCE", f"http://127.0.0.1:{host.server_port}")
        monkeypatch.setattr(download, "checksums", lambda: checksums)
        monkeypatch.setattr(download, "cache_folder", lambda: tmp_path / "cache")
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
    (tmp_path / "cache/labels/07.png").write_bytes(b"damaged")
    download.fetch()
    assert server.asked[60:] == ["/data/membrane/train/label/6.png"]


def test_a_wrong_checksum_is_refused_and_not_cached(server, tmp_path):
    server.files["/data/membrane/train/image/0.png"] = png(IMAGE)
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
    assert len(REAL_CHECKSUMS) == 60
    for name, digest in REAL_CHECKSUMS.items():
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
    else:
        data = build(config, **({"size": 64} if name == "synthetic" else {}))
        assert (len(data.train), len(data.test)) == (20, 10)
