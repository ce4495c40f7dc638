"""What a real Neuroglancer shows of a result, and of its exports."""

import functools
import io
import json
import threading
from contextlib import contextmanager
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest
import trimesh
from PIL import Image
from scipy import ndimage

import stc
from stc.cli import infer
from stc.export import multiscale
from stc.web.server import NEUROGLANCER
from tests import forms
from tests.export.conftest import BALL, ORIGIN, VOXEL
from tests.web.conftest import served

pytest.importorskip("neuroglancer")


class Files(SimpleHTTPRequestHandler):
    def end_headers(self):
        self.send_header("Access-Control-Allow-Origin", "*")
        super().end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def hosted():
    """The working folder on loopback, as a lab would publish it."""
    with ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Files, directory=Path.cwd())) as host:
        threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{host.server_port}/"
        host.shutdown()


def shown(browser, url, state=None):
    """The tab, once everything in view has loaded."""
    tab = browser.new_page(viewport={"width": 900, "height": 500})
    tab.goto(url + (f"{NEUROGLANCER}/index.html#!{quote(json.dumps(state))}" if state else ""))
    tab.wait_for_function("window.viewer && viewer.layerManager.managedLayers.length && viewer.isReady()")
    tab.wait_for_timeout(500)
    tab.wait_for_function("viewer.isReady()")
    return tab


@pytest.mark.slow
def test_neuroglancer_shows_the_section_upright_with_meshes_and_the_table(result, browser, solids):
    stc.open_result("out").edit().annotate((10, 95, 31), name="<b>ball</b>")
    with served(edits=False) as server:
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
@pytest.mark.parametrize("subdivisions", [None, 2, 7])
def test_neuroglancer_shows_a_published_mesh_in_its_place_and_size(result, run, browser, subdivisions):
    """The exported ball, and balls of so few and so many vertices that their faces are stored otherwise."""
    run()
    centre = (np.add((400, 760, 250), ORIGIN) + np.divide(VOXEL, 2))[::-1]
    if subdivisions:
        ball = trimesh.creation.icosphere(subdivisions, 200)
        for ending, content in zip(
            ("", ".index"), multiscale.encoded(ball.vertices + centre, ball.faces), strict=True
        ):
            Path(f"out/precomputed/s/neurons/mesh/{BALL}{ending}").write_bytes(content)
    with served(edits=False) as server, hosted() as host:
        layer = {"type": "segmentation", "source": f"precomputed://{host}out/precomputed/s/neurons"}
        state = {
            "dimensions": {axis: [1e-9, "m"] for axis in "xyz"},
            "layers": [layer | {"name": "ball", "segments": [str(BALL)], "segmentDefaultColor": "#00ff00"}],
            "layout": {"type": "3d", "orthographicProjection": True},
            "position": (centre - (100, 0, 0)).tolist(),
            "projectionScale": 800,
            "showAxisLines": False,
            "showDefaultAnnotations": False,
        }
        scene = shown(browser, server.url, state).locator(".neuroglancer-rendered-data-panel")
        red, green, blue = np.array(Image.open(io.BytesIO(scene.screenshot())).convert("RGB"), int).T
    is_ball = ndimage.binary_opening(green > np.maximum(red, blue) + 20, np.ones((5, 5)))  # and no lettering
    places = (np.argwhere(is_ball) - np.divide(red.shape, 2)) * 800 / red.shape[1]
    np.testing.assert_allclose([places.min(0), places.max(0)], [(-100, -200), (300, 200)], atol=12)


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
    with served(edits=False) as server, hosted() as host:
        sources = {
            "input": f"{form}://{host}{path}{'/raw' * (form == 'n5')}",
            "labels": f"zarr://{host}out/labels/s.zarr",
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
