"""What the command makes of its inputs."""

import csv
import json
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models.v04.image import Image
from ome_zarr_models.v04.image_label import ImageLabel
from skimage.measure import regionprops

import stc
from stc.export import summary as overview
from stc.io import writers
from stc.jobs import pool
from stc.models.parts import ModelParts, Outline
from stc.pipeline import measuring
from tests import forms

MAPS = "classifier=maps method=threshold output=out"


def segments():
    with Path("out/segments.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_stack_of_images_gives_the_whole_folder_and_the_labels_of_the_api(infer, save, drawn, summary):
    images, truths, _ = drawn
    save("s.tif", images[:2])
    save("truth.tif", truths[:2].astype(np.uint16))
    printed = infer("+input=s.tif output=out truth=truth.tif")
    expected = stc.load_model("cnn").segment(images[:2])
    labels = tifffile.imread("out/labels/s.tif")
    assert np.array_equal(labels, expected.labels) and labels[1][labels[1] > 0].min() > labels[0].max() > 1
    assert np.array_equal(tifffile.imread("out/membranes/s.tif"), expected.membranes * 255)
    assert np.array_equal(tifffile.imread("out/probabilities/s.tif"), expected.probabilities)

    regions = [(z + 1, region) for z in range(2) for region in regionprops(labels[z])]
    for row, (section, region) in zip(segments(), regions, strict=True):
        assert list(row.values())[:4] == ["s.tif", str(section), str(region.label), str(int(region.area))]
        assert np.allclose([float(row["centroid_y"]), float(row["centroid_x"])], region.centroid, atol=0.006)
    rows = summary()["sections"]
    assert [(row["file"], row["section"]) for row in rows] == [("s.tif", 1), ("s.tif", 2)]
    assert sum(row["neurons"] for row in rows) == labels.max()
    assert max(row["gap"] for row in rows) == expected.gap <= 0.005
    assert summary()["seconds"] > sum(row["seconds"]["total"] for row in rows) > 0
    assert summary()["version"] == stc.__version__ and summary()["config"]["input"] == "s.tif"
    assert "s.tif, section 2" in Path("out/report.html").read_text()
    assert "VoI" in printed.out and "out/report.html" in printed.out
    assert "s.tif: 2 sections of 128 x 160" in printed.err


def test_sections_count_along_a_folder_and_scores_match_the_referee(infer, save, drawn, summary, referee):
    images, truths, maps = drawn
    for n in range(3):
        save(f"maps/{n + 9}.tif", maps[n])
        save(f"truth/{n + 9}.tif", (truths[n] > 0).astype(np.uint8))
        save(f"raw/{n + 9}.tif", images[n])
    save("raw/1.tif", images[0])
    infer(f"input=maps sections=2-3 truth=truth raw=raw {MAPS}")
    assert sorted(path.name for path in Path("out").glob("*/*.tif")) == ["10.tif"] * 2 + ["11.tif"] * 2
    assert [row["section"] for row in summary()["sections"]] == [2, 3]
    expected = referee.score((truths[n], tifffile.imread(f"out/labels/{n + 9}.tif")) for n in (1, 2))
    assert summary()["scores"].keys() >= expected.keys()
    for key in ("rand_error", "voi", "ted", "neurons"):
        assert summary()["scores"][key] == pytest.approx(expected[key], abs=1e-4)


def test_a_truth_may_hold_just_the_chosen_sections(infer, save, drawn, summary):
    save("maps.tif", drawn[2])
    save("truth.tif", drawn[1][1:].astype(np.uint16))
    infer(f"input=maps.tif sections=2-3 truth=truth.tif {MAPS}")
    assert tifffile.imread("out/labels/maps.tif").shape == (2, 128, 160) and summary()["scores"]["voi"] < 0.3


def test_zarr_gives_calibrated_ome_zarr_with_the_labels_of_tiff(infer, save, drawn, monkeypatch):
    monkeypatch.setattr(writers, "CHUNK", 48)
    padded = np.pad(drawn[0][:2], ((0, 0), (20, 0), (30, 11)))
    save("in/a.tif", padded)
    zarr.save_array("in/b.zarr", padded)
    infer("input=in output=out method=threshold pixel_size=4 tile=64 halo=16")
    for kind, model in (("labels", ImageLabel), ("membranes", Image), ("probabilities", Image)):
        group = zarr.open_group(f"out/{kind}/b.zarr", mode="r")
        level = model.from_zarr(group).attributes.multiscales[0].datasets[0]
        assert level.coordinateTransformations[0].scale == [1, 4, 4]
        assert np.array_equal(group[level.path], tifffile.imread(f"out/{kind}/a.tif"))


def placement(path):
    multiscale = ImageLabel.from_zarr(zarr.open_group(path, mode="r")).attributes.multiscales[0]
    scale, *shift = multiscale.datasets[0].coordinateTransformations
    return [axis.unit for axis in multiscale.axes], scale.scale, shift[0].translation if shift else None


@pytest.mark.parametrize(
    ("options", "scale", "translation"),
    [
        ("", [50, 4, 4], [1000, 8000, 12000]),
        ("sections=2,4 pixel_size=4.1", [100, 4, 4], [1050, 8000, 12000]),
        ("sections=3", [50, 4, 4], [1100, 8000, 12000]),
        ("sections=1,2,4", [1, 4, 4], [0, 8000, 12000]),
    ],
)
def test_labels_overlay_a_zarr_input(options, scale, translation, infer, drawn, tmp_path):
    forms.placed_zarr([50, 4, 4], [1000, 8000, 12000])(tmp_path, drawn[2][[0, 1, 2, 0], :64, :64])
    printed = infer(f"input=s.zarr {options} {MAPS}")
    uneven = scale[0] == 1
    units = [None if uneven else "nanometer", "nanometer", "nanometer"]
    assert placement("out/labels/s.zarr") == (units, scale, translation)
    assert printed.err.count("unevenly spaced") == uneven


def test_an_output_keeps_the_unit_of_its_ome_zarr(infer, drawn, tmp_path):
    forms.placed_zarr([0.004, 0.004], [8, -12], "micrometer")(tmp_path, drawn[2][0, :64, :64])
    infer(f"input=s.zarr {MAPS}")
    assert placement("out/labels/s.zarr") == (["micrometer"] * 2, [0.004, 0.004], [8, -12])


def test_a_precomputed_map_is_scored_against_n5_and_comes_back_in_place(infer, drawn, summary, tmp_path):
    forms.precomputed(offset=(100, 200, 7))(tmp_path, drawn[2][:2])
    forms.n5()(tmp_path, drawn[1][:2].astype(np.uint64))
    infer(f"input=s truth=s.n5 {MAPS}")
    # OME-Zarr places the centre of the first voxel, and precomputed its corner.
    assert placement("out/labels/s.zarr") == (["nanometer"] * 3, [40, 5, 5], [300, 1002.5, 502.5])
    assert summary()["scores"]["voi"] < 0.3


@pytest.mark.parametrize(
    ("given", "size"), [("input=placed.tif pixel_size=5", 5), ("input=bare.tif raw=placed.tif", 4)]
)
def test_a_tiff_keeps_the_spacing_and_the_origin(given, size, infer, save, drawn):
    calibration = {"axes": "ZYX", "unit": "um", "spacing": 0.05, "xorigin": -30, "yorigin": 12, "zorigin": -2}
    placed = drawn[0 if "raw=" in given else 2][:, :64, :64].astype(np.float32)
    save("placed.tif", placed, imagej=True, resolution=(250, 250), metadata=calibration)
    save("bare.tif", drawn[2][:, :64, :64])
    infer(f"{given} sections=2-3 {MAPS}")
    with tifffile.TiffFile(next(Path("out/labels").iterdir())) as tiff:
        kept = [tiff.imagej_metadata[key] for key in ("unit", "spacing", "xorigin", "yorigin", "zorigin")]
        assert kept == ["nm", 50, -30, 12, -3] and tiff.pages[0].resolution == (1 / size, 1 / size)


def test_another_pixel_size_comes_back_on_its_own_grid(infer, save, drawn, summary):
    maps, truth = (part[0].repeat(2, 0).repeat(2, 1) for part in (drawn[2], drawn[1]))
    save("fine.tif", maps, imagej=True, resolution=(500, 500), metadata={"unit": "um"})
    save("truth.tif", truth.astype(np.uint16))
    printed = infer("input=fine.tif truth=truth.tif classifier=maps output=out")
    with tifffile.TiffFile("out/labels/fine.tif") as tiff:
        assert tiff.asarray().shape == maps.shape
        assert tiff.pages[0].resolution == (0.5, 0.5) and tiff.imagej_metadata["unit"] == "nm"
    assert "rescaled by 0.5" in printed.err and summary()["scores"]["voi"] < 0.3


def test_ids_do_not_wrap(infer, save, monkeypatch):
    def each_pixel_alone(self, probabilities, *_, **__):
        no_edges = np.full(probabilities.shape, np.nan)
        return Outline(probabilities > 0.5, "heuristic", 0.0, 0.0, {}, {"edge_prior": no_edges})

    monkeypatch.setattr(ModelParts, "outline", each_pixel_alone)
    monkeypatch.setattr("stc.export.series.sample", lambda count: [])
    monkeypatch.setattr("stc.export.report.html.sample", lambda count: [])
    board = np.indices((2, 260, 260)).sum(axis=0) % 2
    save("board.tif", (0.1 + 0.8 * board).astype(np.float32))
    infer(f"input=board.tif axes=zyx {MAPS}")
    labels = tifffile.imread("out/labels/board.tif")
    assert (
        np.array_equal(np.sort(labels[board == 0]), np.arange(1, 67601)) and segments()[-1]["id"] == "67600"
    )


def test_bad_files_and_sections_are_listed_and_the_rest_is_done(infer, save, drawn, summary):
    stack = drawn[2].copy()
    stack[1, 5, 5], stack[2] = np.nan, 0.5
    save("in/=a.tif", stack)
    iio.imwrite("in/=a.png", (drawn[2][0] * 255).astype(np.uint8))
    Path("in/b.tif").write_text("no image")
    printed = infer(f"input=in {MAPS}", status=1)
    assert "b.tif" in printed.err and "section 2: has NaN" in printed.err and "constant" in printed.err
    assert [row["status"] for row in summary()["sections"]] == ["heuristic", "heuristic", "failed", "blank"]
    assert len(summary()["errors"]) == 2
    assert tifffile.imread("out/labels/=a_tif.tif").any(axis=(1, 2)).tolist() == [True, False, False]
    assert tifffile.imread("out/labels/=a_png.tif").any()
    assert {row["file"] for row in segments()} == {"'=a.png", "'=a.tif"}
    assert "cannot be counted" in infer(f"input=in sections=1 {MAPS}", status=2).err


def test_a_bad_truth_or_pixel_size_spoils_no_other_result(infer, save, drawn, summary):
    for n, name in enumerate("abc"):
        save(f"in/{name}.tif", drawn[2][n])
        save(f"truth/{name}.tif", drawn[1][n].astype(np.uint16))
    save("in/c.tif", drawn[2][2], imagej=True, resolution=(1 / 60, 1 / 60), metadata={"unit": "nm"})
    save("truth/b.tif", drawn[0][1])
    printed = infer(f"input=in truth=truth {MAPS}", status=1)
    assert "c.tif: pixels of 60 nm" in printed.err and "b.tif: not scored" in printed.err
    assert [("scores" in row, row["neurons"] > 0) for row in summary()["sections"]] == [
        (True, True),
        (False, True),
    ]


def test_a_section_that_failed_is_tried_again_alone(infer, save, drawn, results, monkeypatch):
    save("s.tif", drawn[2])
    infer("input=s.tif classifier=maps method=threshold output=whole")
    solved, fragment, failing = [], measuring.fragment_tile, {0}

    def flaky(parts, options, section, *rest):
        if section.z in failing:
            raise MemoryError
        solved.append(section.z)
        return fragment(parts, options, section, *rest)

    monkeypatch.setattr(measuring, "fragment_tile", flaky)
    assert "s.tif, section 1: MemoryError" in infer(f"input=s.tif {MAPS}", status=1).err
    failing.clear()
    infer(f"input=s.tif {MAPS}")
    assert solved == [1, 2, 0] and results(Path("out")) == results(Path("whole"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "input=sample"),
        ("input=none.tif", "none.tif"),
        ("input=s.tif output=s.tif/out", "Cannot write to s.tif/out"),
        ("input=s.tif model=nowhere", "nowhere"),
        ("input=s.tif model=cnn classifier=forest", "Leave out classifier=forest"),
        ("input=s.tif raw=s.tif", "classifier=maps"),
        ("input=s.tif truth=small.tif", "small.tif"),
        ("input=s.tif sections=2", "1 to 1"),
        ("input=s.tif pixel_size=90", "pixel_size="),
        ("input=s.tif tile=8", "64 or more"),
        ("input=s.tif solver.gap=-1", "gap"),
        ("input=sample classifier=maps", "not a map"),
    ],
)
def test_a_mistake_gets_a_short_message_and_no_output(infer, save, drawn, line, message):
    save("s.tif", drawn[0][0])
    save("small.tif", drawn[1][0, :50].astype(np.uint16))
    printed = infer(line, status=2)
    error = printed.err[printed.err.index("Error") :]
    assert message in error and len(error.splitlines()) <= 2
    assert not printed.out and not Path("outputs").exists()


def test_the_sample_prints_its_scores_and_report(infer, summary):
    printed = infer("input=sample output=out logger=csv")
    assert f"VoI {summary()['scores']['voi']:.4f}" in printed.out and "out/report.html" in printed.out
    assert Path("out/labels/sample.tif").exists() and "voi" in Path("out/logs/sections.csv").read_text()


def test_a_sweep_gives_each_job_its_folder(infer, save, drawn, summary):
    save("s.tif", drawn[2][0])
    infer(f"-m input=s.tif bias=0,0.2 {MAPS}")
    assert [summary(f"out/{n}")["config"]["bias"] for n in (0, 1)] == [0, 0.2]


def test_the_report_shows_all_of_a_tiled_section_with_its_confidence(
    infer, save, drawn, summary, monkeypatch
):
    shown, draw = [], overview.html.drawn
    monkeypatch.setattr(overview.html, "drawn", lambda page: shown.append(page) or draw(page))
    save("s.tif", np.pad(drawn[0][0], 10))
    printed, (row,) = (
        infer("input=s.tif output=out tile=64 halo=16 pixel_size=4 model=cnn-fly"),
        summary()["sections"],
    )
    assert row["tiles"] > 1 and np.array_equal(shown[0].labels, tifffile.imread("out/labels/s.tif"))
    assert np.corrcoef(shown[0].image[10:-10, 10:-10].ravel(), drawn[0][0].ravel())[0, 1] > 0.999
    assert 0.5 < row["confidence"] <= 1 and not shown[0].facts
    assert f'["confidence", "{row["confidence"]:.3g}"]' in Path("out/report.html").read_text()
    assert f"confidence {row['confidence']:.2f}" in printed.out


def test_files_that_are_added_to_a_job_get_its_model(infer, save, drawn, summary, monkeypatch):
    for name, choice in (("a", "maps-fib"), ("b", "maps-mouse")):
        monkeypatch.setattr(pool, "choose", lambda *_, choice=choice: choice)
        save(f"in/{name}.tif", drawn[2][0])
        infer(f"input=in {MAPS}")
    assert [row["model"] for row in summary()["sections"]] == ["maps-fib"] * 2


def test_unfinished_work_of_the_first_release_is_done_anew(infer, save, drawn, results):
    save("s.tif", drawn[2])
    infer("input=s.tif classifier=maps method=threshold output=whole")
    tiles = Path("out/.stc/work/s/0/tiles")
    tiles.mkdir(parents=True)
    (tiles / "0.npz").write_bytes(b"of another solver")
    (tiles.parent / "plan.json").write_text("{}")
    record = json.loads(Path("whole/project/job.json").read_text())
    record["files"]["s"] = {key: record["files"]["s"][key] for key in ("key", "outputs")}
    Path("out/.stc/job.json").write_text(json.dumps(record))
    infer(f"input=s.tif {MAPS}")
    assert results(Path("out")) == results(Path("whole"))
