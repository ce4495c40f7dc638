"""`region=` and volumes on the web, against the run on a crop that NumPy has cut."""

import csv
import json
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import tensorstore
import tifffile
import zarr

import stc
from stc.cli import infer
from stc.data.synthetic import draw_section
from stc.errors import InputError
from stc.io import remote
from stc.io.opening import open_stacks

BOX, REGION = np.s_[1:4, 40:200, 70:250], "region=40:200,70:250"
JOB = ["model=cnn-fly", "link=true", "pixel_size=4", "section_thickness=40", "engine.workers=1"]


@pytest.fixture(scope="module")
def drawn():
    image, ids = draw_section(3, (256, 288))
    return tuple(np.stack([np.roll(each, z, 1) for z in range(5)]) for each in (image, ids))


def write_zarr(path, pixels, version=3):
    array = zarr.create_array(path, data=pixels, chunks=(2, 64, 64), zarr_format=version)
    array.attrs.update(resolution=[40, 4, 4], offset=[400, 40, 80])


def write_with_tensorstore(path, pixels, driver):
    spec = {"driver": driver, "kvstore": {"driver": "file", "path": str(path)}}
    if driver == "n5":
        spec["metadata"] = {"resolution": [4, 4, 40], "offset": [80, 40, 400]}
    else:
        pixels = pixels[None]
        spec["scale_metadata"] = {"resolution": [4, 4, 40], "voxel_offset": [20, 10, 10], "encoding": "raw"}
        spec["scale_metadata"]["size"] = pixels.shape[:0:-1]
    corner = [20, 10, 10, 0] if pixels.ndim == 4 else [0] * 3
    domain = tensorstore.IndexDomain(inclusive_min=corner, shape=pixels.T.shape)
    tensorstore.open(spec, create=True, dtype=pixels.dtype, domain=domain).result()[...] = pixels.T


def write_ome(path, pixels):
    steps = [{"type": "scale", "scale": [40, 4, 4]}, {"type": "translation", "translation": [400, 40, 80]}]
    axes = [{"name": axis, "type": "space", "unit": "nanometer"} for axis in "zyx"]
    pyramid = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}
    group = zarr.create_group(path, zarr_format=2, attributes={"multiscales": [pyramid]})
    group.create_array("0", data=pixels, chunks=(2, 64, 64))


class Unsteady(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        self.send_error(503) if self.server.fails(self.path) else super().do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(remote, "RETRIES", {"max_retries": 3, "initial_delay": "1ms", "max_delay": "2ms"})
    monkeypatch.setattr(remote, "PAUSE", 0)
    remote._context.cache_clear()
    remote._array.cache_clear()
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Unsteady, directory=tmp_path)) as own:
        own.url, own.asked = f"http://127.0.0.1:{own.server_port}", []
        own.fails = lambda path: own.asked.count(path) == 1 and len(own.asked) % 5 == 0
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield own
        own.shutdown()


def labels(folder):
    return np.asarray(stc.open_result(folder).labels)


def corners(folder):
    with Path(folder, "neurons.csv").open(encoding="utf-8") as file:
        return np.array([[int(row["min_y"]), int(row["min_x"])] for row in csv.DictReader(file)])


def test_a_region_equals_the_run_on_that_crop_and_lies_in_its_place(command, drawn):
    for name, pixels in zip(("em", "ids"), drawn, strict=True):
        tifffile.imwrite(f"{name}.tif", pixels, photometric="minisblack")
        tifffile.imwrite(f"{name}-crop.tif", pixels[BOX], photometric="minisblack")
    command(infer.main, [*JOB, "input=em.tif", "truth=ids.tif", REGION, "sections=2-4", "output=a"])
    command(infer.main, [*JOB, "input=em-crop.tif", "truth=ids-crop.tif", "output=b"])
    assert labels("a").max() > 3
    assert np.array_equal(labels("a"), labels("b"))
    scores = [json.loads(Path(each, "summary.json").read_text())["scores"] for each in "ab"]
    assert scores[0] == scores[1]
    assert np.array_equal(corners("a"), corners("b") + np.array([40, 70]))
    (written,), _ = open_stacks("a/labels/em.tif", "labels")
    assert [ruler.start for ruler in written.rulers] == pytest.approx([40, 160, 280])


def test_corrections_carry_over_to_other_regions(command, drawn):
    write_zarr("em.zarr", drawn[0])
    command(infer.main, [*JOB, "input=em.zarr", REGION, "output=small"])
    with stc.open_result("small").edit() as editor:
        first = np.asarray(editor.labels)[0]
        largest = np.bincount(first[first > 0]).argsort()[-2:]
        a, b = (np.argwhere(first == n)[(first == n).sum() // 2] for n in largest)
        editor.merge((0, *a), (0, *b))
    a, b = ((0, *(point + np.array([40, 70])).tolist()) for point in (a, b))
    (entry,) = json.loads(Path("small/corrections.json").read_text())["corrections"]
    assert (entry["a"], entry["b"]) == ([[*a]], [[*b]])
    given = "corrections=small/corrections.json"
    command(infer.main, [*JOB, "input=em.zarr", given, "region=10:,20:", "output=large"])
    found = np.pad(labels("large"), [(0, 0), (10, 0), (20, 0)])
    assert found[a] == found[b] != 0
    command(infer.main, [*JOB, "input=em.zarr", given, "region=0:64,0:64", "output=aside"])
    with stc.open_result("aside").edit() as editor:
        assert not editor.history
    write_zarr("other.zarr", drawn[0][:, ::-1])
    assert "another image" in command(infer.main, [*JOB, "input=other.zarr", given, "output=c"], 2).err


def test_only_the_region_is_read_and_a_change_in_it_is_noticed(command, drawn):
    array = zarr.create_array("em.zarr", shape=(3, 10**6, 10**6), chunks=(1, 64, 64), dtype="u1")
    array[:, 640:768, 640:768] = drawn[0][:3, :128, :128]
    Path("em.zarr/c/0/10/12").write_bytes(b"damaged")
    job = [*JOB, "input=em.zarr", "region=640:768,640:768", "output=out"]
    command(infer.main, job)
    assert "already holds" in command(infer.main, job).err
    array[1, 700:710, 700:710] = 0
    assert "overwrite=true" in command(infer.main, job, 2).err


@pytest.mark.parametrize("region", ["5", "0:10", "9:3,0:5", "0:300,0:10", "256:,:", "-1:5,0:5"])
def test_a_wrong_region_is_refused(tmp_path, drawn, region):
    np.save(tmp_path / "em.npy", drawn[0])
    with pytest.raises(InputError, match="region="):
        open_stacks(tmp_path / "em.npy", "image", region=region)


@pytest.mark.parametrize(
    ("write", "inner"),
    [
        (write_zarr, ""),
        (partial(write_zarr, version=2), "/"),
        (write_ome, ""),
        (write_ome, "/0"),
        (partial(write_with_tensorstore, driver="n5"), ""),
        (partial(write_with_tensorstore, driver="neuroglancer_precomputed"), ""),
        (partial(write_with_tensorstore, driver="neuroglancer_precomputed"), "/4_4_40"),
    ],
)
def test_each_format_is_read_over_http(server, tmp_path, drawn, write, inner):
    write(tmp_path / "my em", drawn[0])
    (stack,), _ = open_stacks(f"{server.url}/my%20em{inner}", "image", region=REGION.partition("=")[2])
    assert np.array_equal([stack.read(z) for z in (1, 2, 3)], drawn[0][BOX])
    assert [(ruler.step, ruler.start) for ruler in stack.rulers] == [(40, 400), (4, 200), (4, 360)]


def test_a_job_over_http_equals_the_local_one_and_resumes(command, server, drawn):
    write_zarr("em.zarr", drawn[0])
    options = [*JOB, REGION, "sections=2-4"]
    command(infer.main, [*options, "input=em.zarr", "output=local"])
    job, unsteady = [*options, f"input=zarr://{server.url}/em.zarr", "output=web"], server.fails
    server.fails = lambda _: True
    assert "does not answer" in command(infer.main, job, 2).err
    server.fails = lambda path: "/c/1/" in path
    assert "does not answer" in command(infer.main, job, 1).err
    server.fails = unsteady
    command(infer.main, job)
    assert np.array_equal(labels("web"), labels("local"))
    assert not any("/c/2/" in path or path.endswith("/4") for path in server.asked)
    stc.export_result("web")
    assert any(Path("web/skeletons").rglob("*.swc"))


def test_an_address_without_a_volume_is_named(server):
    with pytest.raises(InputError, match=f"{server.url}/nothing: is no public"):
        open_stacks(f"{server.url}/nothing", "image")


def test_buckets_go_by_their_public_addresses():
    assert remote.address_of("s3://lab/a/b.n5")[0] == "https://lab.s3.amazonaws.com"
    server, path = remote.address_of("precomputed://gs://lab/a")
    assert f"{server}{path}" == "https://storage.googleapis.com/lab/a"
