"""`stc-serve` on loopback, and what a real Neuroglancer shows of it."""

import functools
import http.client
import io
import json
import threading
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest
from PIL import Image

import stc
from stc.api import serving
from stc.cli import infer, serve
from tests import forms
from tests.export.conftest import BALL, stamps

pytest.importorskip("neuroglancer")


@contextmanager
def served(stem="s", **roots):
    with serving.Server(Path("out"), stem) as server:
        server.roots |= {name: Path(path).resolve() for name, path in roots.items()}
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def ask(server, path, method="GET", **headers):
    connection = http.client.HTTPConnection(*server.server_address)
    connection.request(method, path, b"x" * (method != "GET"), headers)
    answer = connection.getresponse()
    return answer.status, answer.read()


def shown(browser, url, state=None):
    """The tab, once everything in view has loaded."""
    tab = browser.new_page(viewport={"width": 900, "height": 500})
    tab.goto(url + (f"{serving.VIEWER}/index.html#!{quote(json.dumps(state))}" if state else ""))
    tab.wait_for_function("window.viewer && viewer.layerManager.managedLayers.length && viewer.isReady()")
    tab.wait_for_timeout(500)
    tab.wait_for_function("viewer.isReady()")
    return tab


def test_it_gives_no_other_file_and_takes_none(result, run):
    run()
    Path("secret").write_text("secret")
    Path("out/precomputed/link").symlink_to(Path("secret").absolute())
    manifest = Path(f"out/precomputed/s/neurons/mesh/{BALL}:0")
    listed = manifest.read_bytes()
    manifest.unlink()  # as on Windows
    before = stamps(".")
    with served() as server:
        assert server.server_address[0] == "127.0.0.1"
        assert ask(server, "/precomputed/s/image/info") == (
            200,
            Path("out/precomputed/s/image/info").read_bytes(),
        )
        assert ask(server, f"/precomputed/s/neurons/mesh/{BALL}:0") == (200, listed)
        outside = [
            "../../secret",
            "%2e%2e/%2e%2e/secret",
            "..%5c..%5csecret",
            "link",
            "../summary.json",
            "s/",
            "%00",
        ]
        for path in [*outside, str(Path("secret").absolute())]:
            assert (
                ask(server, f"/precomputed/{path}")[0] == ask(server, f"/{serving.VIEWER}/{path}")[0] == 404
            ), path
        assert {ask(server, "/precomputed/s/image/info", each)[0] for each in ("PUT", "POST", "DELETE")} == {
            501
        }
        assert ask(server, "/precomputed/s/image/info", Host="elsewhere.example")[0] == 403
    assert stamps(".") == before


def test_the_command_exports_first_where_that_is_due(result, command, monkeypatch):
    monkeypatch.setattr(serving.Server, "serve_forever", lambda _: None)
    start = functools.partial(command, serve.main)
    assert "http://127.0.0.1:" in start(["out"]).out and Path(f"out/meshes/s/{BALL}.ply").exists()
    assert "brought up to date" not in start(["out"]).err
    stc.open_result("out").edit().annotate((10, 95, 31), name="ball")
    assert "brought up to date" in start(["out"]).err and ",ball," in Path("out/neurons.csv").read_text()
    assert "no result for t.tif" in start(["out", "--file", "t.tif"], 2).err


@pytest.mark.slow
def test_neuroglancer_shows_the_section_upright_with_meshes_and_the_table(result, run, browser, solids):
    stc.open_result("out").edit().annotate((10, 95, 31), name="<b>ball</b>")
    run()
    with served() as server:
        tab = shown(browser, server.url)
        assert "<b>ball</b>" in tab.inner_text(".neuroglancer-segment-list")
        section, scene = (tab.locator(".neuroglancer-rendered-data-panel").nth(n) for n in (0, 1))
        box, scale = section.bounding_box(), tab.evaluate("viewer.crossSectionScale.value = 0.6")
        for y, x in ((95, 31), (110, 112), (110, 138), (33, 74), (60, 20)):
            tab.mouse.move(
                box["x"] + box["width"] / 2 + (x - 75) / scale,
                box["y"] + box["height"] / 2 + (y - 65) / scale,
            )
            tab.wait_for_function(
                "(id) => { const under = viewer.layerSelectedValues.toJSON().neurons?.value ?? 0;"
                "return Number(under.key ?? under) === id }",
                arg=int(solids[10, y, x]),
            )
        assert (
            np.ptp(np.array(Image.open(io.BytesIO(scene.screenshot())).convert("RGB")), axis=2) > 60
        ).mean() > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("form", ["precomputed", "zarr", "n5"])
def test_in_neuroglancer_labels_lie_exactly_over_their_input(command, browser, form):
    ids = np.random.default_rng(0).integers(1, 250, (4, 40, 48)).astype(np.uint8)
    write = {
        "precomputed": forms.precomputed("", bytes, offset=(64, 32, 7)),
        "zarr": forms.placed_zarr([40, 5, 5], [280, 160, 320]),
        "n5": forms.n5("raw", resolution=[5, 5, 40], units=["nm"] * 3, axes=[*"xyz"]),
    }[form]
    path = write(Path(), ids)
    np.save("ids.npy", ids)
    job = f"input={path} model=cnn-fly segments=ids.npy link=true output=out engine.workers=1"
    command(infer.main, job.split())
    with served(input=path, labels="out/labels") as server:
        sources = {
            "input": f"{form}://{server.url}input{'/raw' * (form == 'n5')}",
            "labels": f"zarr://{server.url}labels/s.zarr",
        }
        layers = [{"type": "image", "name": name, "source": source} for name, source in sources.items()]
        dimensions = {axis: [size * 1e-9, "m"] for axis, size in zip("xyz", (5, 5, 40), strict=True)}
        corner = np.zeros(3) if form == "n5" else np.array([64, 32, 7])
        tab = shown(
            browser,
            server.url,
            {"dimensions": dimensions, "layers": layers, "layout": "xy", "position": (corner + 2).tolist()},
        )
        for step in (0.1, 0.4, 0.6, 0.9):
            place = (corner + np.array([20, 20, 1]) + step).tolist()
            tab.evaluate("(place) => { viewer.position.value = Float32Array.from(place) }", place)
            tab.wait_for_timeout(300)
            tab.wait_for_function("viewer.isReady()")
            values = tab.evaluate(
                "viewer.layerManager.managedLayers.map("
                "(each) => Number(each.layer.renderLayers[0].getValueAt(viewer.position.value)))"
            )
            assert values[0] == values[1] > 0, (step, values)
