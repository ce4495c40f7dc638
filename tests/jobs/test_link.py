import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models.v04.image import Image
from scipy import ndimage

import stc
from stc.config import Config
from stc.data.synthetic import draw_volume
from stc.export import steps as exporting
from stc.io.opening import array_stack
from stc.metrics import volume_scores
from stc.models.folder import load_parts
from stc.pipeline import measuring, solving
from stc.pipeline.method import segment_in_memory
from stc.project.plan import Section

LINK = "model=maps-fly pixel_size=4 link=true section_thickness=30 output=out"


@pytest.fixture(scope="module")
def volume():
    images, ids = draw_volume(2, 4, (160, 300))
    return ndimage.gaussian_filter((ids == 0).astype(np.float32), (0, 1, 1)) * 0.9 + 0.05, images, ids


@pytest.fixture
def singles(volume, save):
    for z, section in enumerate(volume[0]):
        save(f"in/{z + 1}.tif", section)
    return lambda *numbers: np.stack([tifffile.imread(f"out/labels/{n}.tif") for n in numbers])


def table(name):
    return list(csv.DictReader(Path("out", name).read_text().splitlines()))


def test_a_stack_gives_the_labels_of_the_api_with_tables_and_3d_scores(volume, save, infer, summary):
    maps, _, ids = volume
    save("maps.tif", maps)
    save("ids.tif", ids.astype(np.uint16))
    printed = infer(f"input=maps.tif truth=ids.tif block=2 {LINK}")
    labels = tifffile.imread("out/labels/maps.tif")
    options = {"pixel_size": 4, "section_thickness": 30, "block": 2, "axes": "zyx", "link": True}
    np.testing.assert_array_equal(labels, stc.load_model("maps-fly").segment(maps, **options).labels)
    np.testing.assert_array_equal(tifffile.imread("out/membranes/maps.tif") > 0, labels == 0)
    for key, value in volume_scores(ids, labels).items():
        assert summary()["scores"][key] == pytest.approx(value, abs=1e-4)
    (linked,) = summary()["linking"]
    assert (linked["neurons"], linked["blocks"], linked["status"]) == (labels.max(), 2, "optimal")
    assert f"{labels.max()} neurons in 3D" in printed.out and "block by block" in printed.out
    assert [int(row["id"]) for row in table("neurons.csv")] == [*range(1, labels.max() + 1)]
    for row, (z, y, x) in zip(table("neurons.csv"), ndimage.find_objects(labels), strict=True):
        own = labels == int(row["id"])
        most = (ndimage.maximum_filter(own, (1, 5, 5)) & (own | (labels == 0))).sum()  # with dividing lines
        assert int(row["voxels"]) == own.sum() < float(row["volume_um3"]) / (0.004**2 * 0.03) < most
        assert float(row["extent_x_um"]) == pytest.approx((x.stop - x.start) * 0.004)
        spans = [int(row[key]) for key in ("sections", "first_section", "last_section", "min_y", "max_y")]
        assert spans == [own.any((1, 2)).sum(), z.start + 1, z.stop, y.start, y.stop - 1]
    areas = np.zeros((4, labels.max() + 1), int)
    for row in table("segments.csv"):
        areas[int(row["section"]) - 1, int(row["id"])] += int(row["area"])
    assert all(
        (own[1:] == np.bincount(s.ravel(), minlength=len(own))[1:]).all()
        for own, s in zip(areas, labels, strict=True)
    )
    assert "side view at y = 80" in Path("out/report.html").read_text()

    assert "differs in: link" in infer(f"input=maps.tif truth=ids.tif {LINK} link=false", 2).err
    infer(f"input=maps.tif {LINK} link=false overwrite=true sections=1")
    assert not Path("out/neurons.csv").exists()


def test_a_folder_is_one_volume_and_a_failed_section_is_bridged_then_mended(
    volume, singles, infer, monkeypatch
):
    fragment = measuring.fragment_tile

    def flaky(parts, options, section, *rest):
        return 1 / 0 if section.stack.stem == "2" else fragment(parts, options, section, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(measuring, "fragment_tile", flaky)
        infer(f"input=in {LINK}", 1)
    assert volume_scores(volume[2][[0, 2, 3]], singles(1, 3, 4))["voi_3d"] < 0.3
    infer(f"input=in {LINK}")
    mended = singles(1, 2, 3, 4)
    assert volume_scores(volume[2], mended)["voi_3d"] < 0.3
    Path("out/labels/3.tif").unlink()
    infer(f"input=in {LINK}")
    np.testing.assert_array_equal(singles(1, 2, 3, 4), mended)
    shutil.copy("in/4.tif", "in/5.tif")  # it could change every id
    assert "overwrite=true" in infer(f"input=in {LINK}", 2).err


@pytest.mark.parametrize(
    "task", ["stitch", "link", "judge", "solve", "join", "outline", "number", "describe"]
)
def test_a_job_that_stops_in_any_step_resumes(singles, infer, results, monkeypatch, task):
    line = f"input=in sections=1-3 block=2 method=threshold {LINK}"
    infer(f"{line} output=whole")
    module = next(each for each in (measuring, solving, exporting) if hasattr(each, task))
    original = getattr(module, task)

    def last(*arguments):
        original(*arguments)
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(module, task, last)
        infer(line, 2)
    infer(line)
    assert results(Path("out")) == results(Path("whole"))


def test_zarr_has_a_pyramid_the_geometry_and_the_image(volume, singles, save, infer):
    save("raw.tif", volume[1])
    infer(f"input=in raw=raw.tif format=zarr sections=2-4 {LINK}")
    for kind in ("labels", "membranes", "image"):
        group = zarr.open_group(f"out/{kind}/in.zarr", mode="r")
        Image.from_zarr(group)
        levels = group.attrs["multiscales"][0]["datasets"]
        assert [
            [step.get("scale") or step["translation"] for step in level["coordinateTransformations"]]
            for level in levels
        ] == [[[30, size, size], [30, 0, 0]] for size in (4, 8, 16)]
        np.testing.assert_array_equal(group["2"][:], group["0"][:, ::4, ::4])
    np.testing.assert_array_equal(group["0"][:], volume[1][1:])
    assert volume_scores(volume[2][1:], zarr.open("out/labels/in.zarr/0", mode="r")[:])["voi_3d"] < 0.3


def test_what_is_unknown_or_no_3d_truth_gives_no_figure(volume, save, infer, summary):
    save("maps.tif", volume[0][:2])
    save("mask.tif", (volume[2][:2] > 0) * np.uint8(255))
    printed = infer("input=maps.tif truth=mask.tif model=maps-fly pixel_size=4 link=true output=out")
    assert "30 nm is assumed" in printed.err and "no 3D scores" in printed.err
    assert "voi_3d" not in summary()["scores"] and {row["volume_um3"] for row in table("neurons.csv")} == {""}


def test_the_spacing_comes_from_the_file(volume, save, infer):
    save(
        "maps.tif",
        volume[0][:2],
        imagej=True,
        resolution=(0.25, 0.25),
        metadata={"unit": "nm", "spacing": 10, "axes": "ZYX"},
    )
    infer("input=maps.tif model=maps-fly link=true output=out")
    assert json.loads(Path("out/summary.json").read_text())["linking"][0]["section_thickness"] == 10


def test_sections_of_two_sizes_and_an_unknown_format_are_refused(volume, singles, save, infer):
    assert "Choose from tiff, zarr" in infer(f"input=in {LINK} format=n5", 2).err
    save("in/5.tif", volume[0][0, :100])
    assert "one size" in infer(f"input=in {LINK}", 2).err and not Path("out").exists()


def test_a_faint_membrane_in_two_sections_does_not_join_two_wide_neurons():
    maps = np.full((8, 260, 400), 0.01, np.float32)
    maps[:, :, 198:202], maps[3:5, :, 198:202] = 0.95, 0.2
    stack = array_stack(ndimage.gaussian_filter(maps, (0, 1, 1)), "map", axes="zyx", pixel_size=6)
    sections, parts = [Section(stack, z) for z in range(8)], load_parts("cnn-mouse")
    project = segment_in_memory(
        parts, "cnn-mouse", sections, Config(link=True, section_thickness=30)
    ).context.project
    assert [project.labels(z, np.s_[130:131, 0:400])[0, [50, 350]].tolist() for z in range(8)] == [[1, 2]] * 8
