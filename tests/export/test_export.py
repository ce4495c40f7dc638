"""`stc-export`, on solids whose measures are known on paper, read back by other people's readers."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorstore
import tifffile
import trimesh
import zarr

import stc
from stc.cli import infer
from stc.export import meshing, precomputed
from tests.export.conftest import BALL, BLOCKS, ORIGIN, OTHER, ROD, VOXEL, stamps, table

HOSTILE = '=cmd|"/c calc"!A1 <img src=x onerror="document.title=1">,\n{{7*7}}'
IN_BALL, IN_OTHER = (10, 95, 31), (4, 100, 75)


def volume(kind, stem="s", level=0):
    spec = {"driver": "neuroglancer_precomputed", "scale_index": level}
    path = Path("out/precomputed", stem, kind).absolute()
    return tensorstore.open(spec | {"kvstore": f"file://{path}/"}).result()[..., 0]


def contents():
    timed = ("summary.json", "report.html", "corrections.json")
    return {name: Path("out", name).read_bytes() for name in stamps("out") if name not in timed}


@pytest.mark.parametrize("block", [precomputed.BLOCK, (16, 128, 128)])
def test_shapes_have_their_measures_and_the_place_of_the_input(result, run, solids, monkeypatch, block):
    """The second kind of block cuts the solids along each axis."""
    monkeypatch.setattr(precomputed, "BLOCK", block)
    monkeypatch.setattr(precomputed, "CHUNK", 64)
    run()
    rows, length = {int(row["id"]): row for row in table("out/neurons.csv")}, np.linalg.norm([520, 270, 920])
    for neuron, radius, side, middle in ((ROD, 80, length, (390, 265, 590)), (BALL, 200, 0, (400, 760, 250))):
        mesh, row = trimesh.load(f"out/meshes/s/{neuron}.ply"), rows[neuron]
        assert mesh.is_volume and mesh.body_count == 1 and row["touches_border"] == "false"
        assert mesh.volume == pytest.approx(np.pi * radius**2 * (side + 4 / 3 * radius), rel=0.03)
        assert mesh.area == pytest.approx(2 * np.pi * radius * (side + 2 * radius), rel=0.06)
        assert (float(row["volume_um3"]), float(row["surface_um2"])) == pytest.approx(
            (mesh.volume / 1e9, mesh.area / 1e6), rel=0.01
        )
        np.testing.assert_allclose(mesh.center_mass[::-1], np.add(middle, ORIGIN), atol=5)
    number, _, *place, radii, parents = np.loadtxt(f"out/skeletons/s/{ROD}.swc").T
    assert (parents < number).all() and (parents == -1).sum() == 1 and 60 < np.median(radii) < 90
    assert np.mean(solids[*np.rint((np.transpose(place[::-1]) - ORIGIN) / VOXEL).astype(int).T] == ROD) > 0.9
    assert float(rows[ROD]["cable_um"]) * 1000 == pytest.approx(length + 160, rel=0.1)
    (contact,) = table("out/contacts.csv")
    assert (int(contact["id_a"]), int(contact["id_b"])) == BLOCKS and rows[20]["touches_border"] == "true"
    assert (
        float(contact["area_um2"]) == pytest.approx(0.4 * 0.32) and float(contact["x_nm"]) == 124.5 * 8 - 800
    )
    labels = volume("neurons")
    assert labels.domain.origin == (-100, 200, 10) and np.array_equal(labels.read().result().T, solids)
    np.testing.assert_array_equal(volume("neurons", level=1).read().result().T, solids[:, ::2, ::2])


def test_only_what_a_correction_changes_is_written_again_and_equals_a_fresh_export(result, run):
    run()
    first = stamps("out")
    run()
    assert stamps("out") == first
    with stc.open_result("out").edit() as editor:  # it stays open
        editor.merge(IN_BALL, IN_OTHER)
        stc.export_result("out")
        corrected = np.asarray(editor.labels)
    second = stamps("out")
    changed = {name for name in first if second.get(name) != first[name]}
    assert {name for name in changed if name.startswith("meshes")} == {
        f"meshes/s/{n}.ply" for n in (BALL, OTHER)
    }
    assert f"meshes/s/{OTHER}.ply" not in second and not [name for name in changed if "/image/" in name]
    assert "labels/s.zarr/0/4/0/0" in changed and "labels/s.zarr/0/15/0/0" not in changed
    np.testing.assert_array_equal(zarr.open_array("out/labels/s.zarr/0")[:], corrected)
    np.testing.assert_array_equal(volume("neurons").read().result().T, corrected)
    assert len(trimesh.load(f"out/meshes/s/{BALL}.ply").split()) == 2
    assert json.loads(Path("out/summary.json").read_text())["linking"][0]["neurons"] == 4
    stepwise = contents()
    for name in (".stc", "meshes", "skeletons", "precomputed", "labels", "membranes"):
        shutil.rmtree(result / name)
    run()
    assert contents() == stepwise


def test_a_correction_leaves_the_blocks_beside_it_in_the_same_sections(command, run, solids, monkeypatch):
    monkeypatch.setattr(precomputed, "BLOCK", (16, 128, 128))
    wide = np.concatenate([solids[:12], *[np.where(solids[:12] == ROD, n, 0) for n in (30, 31, 32)]], 2)
    tifffile.imwrite("s.tif", np.where(wide > 0, 10, 240).astype(np.uint8))
    np.save("ids.npy", wide)
    job = "input=s.tif model=maps-fly segments=ids.npy link=true output=out engine.workers=1"
    command(infer.main, f"{job} pixel_size=8 section_thickness=40 tile=128 halo=16".split())
    run()
    for correct in (lambda e: e.merge(IN_BALL, IN_OTHER), lambda e: e.split((10, 95, 20), (10, 95, 42))):
        before = stamps("out")
        with stc.open_result("out").edit() as editor:
            correct(editor)
            corrected = np.asarray(editor.labels)
        run()
        changed = {name for name, time in stamps("out").items() if before.get(name) != time}
        level = "precomputed/s/neurons/8_8_40"
        assert f"{level}/0-128_0-128_0-12" in changed
        assert f"{level}/512-600_0-128_0-12" in before.keys() - changed
        np.testing.assert_array_equal(volume("neurons").read().result().T, corrected)
        np.testing.assert_array_equal(tifffile.imread("out/membranes/s.tif"), (corrected == 0) * 255)
    stepwise = contents()
    for name in (".stc", "meshes", "skeletons", "precomputed", "labels", "membranes"):
        shutil.rmtree(Path("out", name))
    run()
    assert contents() == stepwise


def test_a_killed_export_leaves_nothing_that_passes_for_current(result, run, monkeypatch):
    run()
    before = contents()
    with stc.open_result("out").edit() as editor:
        editor.merge(IN_BALL, IN_OTHER)
        with monkeypatch.context() as patch:
            patch.setattr(meshing, "contacts_in", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
            run(status=130)
        editor.undo()
    run()
    assert contents() == before


def test_every_disk_takes_the_names_also_where_an_earlier_release_has_exported(result, run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(meshing, "RULES", 2)
        run()
    Path(f"out/precomputed/s/neurons/mesh/{BALL}:0").touch()
    run()
    assert not [path for path in result.rglob("*") if {*path.name} & {*'<>:"\\|?*'}]


def test_it_can_be_limited_and_refuses_what_it_cannot_do(result, run):
    for line, cause in (
        ("neurons=77", "no neuron 77"),
        ("min_volume=big", "no volume"),
        ("size=1", "no option"),
    ):
        assert cause in run(line, 2).err
    run("min_volume=0.02")
    assert {path.stem for path in Path("out/meshes/s").iterdir()} == {str(n) for n in (ROD, BALL, *BLOCKS)}
    assert [row["id"] for row in table("out/neurons.csv") if not row["cable_um"]] == [str(OTHER)]
    run(f"neurons={OTHER}")
    assert all(row["surface_um2"] for row in table("out/neurons.csv"))


def test_other_files_stay_and_a_new_job_removes_the_shapes_of_the_last(result, run, command):
    Path("out/contacts.csv").write_text("mine")
    assert "was not written by stc-export" in run(status=2).err
    Path("out/contacts.csv").rename("mine.csv")
    run()
    Path("out/meshes/s/5 in Blender.blend").write_text("mine")
    job = "input=s.zarr model=maps-fly link=true output=out engine.workers=1 overwrite=true"
    assert "Run stc-export again" in command(infer.main, job.split()).err
    assert [name for name in stamps("out") if name.startswith(("mesh", "skel", "prec", "cont"))] == [
        "meshes/s/5 in Blender.blend"
    ]


def test_notes_stay_text_and_outlive_a_new_run(result, run, command, browser):
    with stc.open_result("out").edit() as editor:
        editor.annotate(IN_BALL, name="first", finished=True)
        editor.annotate((10, 96, 30), name=HOSTILE, type="Bergmann glia")
        with pytest.raises(stc.InputError, match="text of up to"):
            editor.annotate(IN_BALL, name=3)
    command(
        infer.main,
        ["input=s.zarr", "model=maps-fly", "link=true", "output=out", "engine.workers=1", "overwrite=true"],
    )
    run()
    (row,) = (row for row in table("out/neurons.csv") if row["name"])
    assert (row["name"], row["type"], row["finished"]) == (f"'{HOSTILE}", "Bergmann glia", "true")
    assert int(row["id"]) == stc.open_result("out").labels[IN_BALL]
    inline = json.loads(Path("out/precomputed/s/neurons/segment_properties/info").read_text())["inline"]
    names, tags = inline["properties"][:2]
    assert names["values"][inline["ids"].index(row["id"])] == HOSTILE and tags["tags"] == [
        "bergmann_glia",
        "finished",
    ]

    tab, faults = browser.new_page(offline=True), []
    tab.on("pageerror", faults.append)
    tab.goto(Path("out/report.html").absolute().as_uri())
    tab.click("#in-3d")
    drawn = (
        "scene.getContext('2d').getImageData(0, 0, 900, 900).data.filter((n, at) => at % 4 == 3 && n).length"
    )
    everything = tab.evaluate(drawn)
    assert HOSTILE in tab.text_content("#solid-list") and not tab.locator("img").count()
    tab.uncheck("#solid-list input >> nth=0")
    tab.wait_for_timeout(200)
    assert 5000 < tab.evaluate(drawn) < everything - 5000 and not faults


def test_single_files_without_linking_become_one_volume_with_no_shapes(command, run, solids):
    Path("in").mkdir()
    for z in (5, 6, 7):
        tifffile.imwrite(f"in/{z}.tif", (solids[z] == 0) * np.uint8(255))
    command(infer.main, ["input=in", "model=maps-fly", "pixel_size=8", "output=out", "engine.workers=1"])
    before = stamps("out")
    stc.open_result("out").edit().split((1, 95, 20), (1, 95, 42))
    assert "no meshes" in run(f"--input {Path('in').rename('moved')}").err
    np.testing.assert_array_equal(volume("neurons", "moved").read().result().T, stc.open_result("out").labels)
    assert [name for name, time in before.items() if "labels" in name and stamps("out")[name] != time] == [
        "labels/6.tif"
    ]


@pytest.mark.parametrize("name", ["first-image", "linked", "corrected", "proofread"])
def test_a_result_of_a_release_is_exported_with_its_labels(command, name):
    shutil.unpack_archive(Path(__file__).parents[1] / "releases/results.zip", ".")
    labels = np.asarray(stc.open_result(Path(name).rename("out")).labels)
    stc.export_result("out")
    (stem,) = (path.name for path in Path("out/precomputed").iterdir())
    np.testing.assert_array_equal(volume("neurons", stem).read().result().T.reshape(labels.shape), labels)
    assert len([*Path("out").glob("meshes/*/*.ply")]) == (labels.ndim == 3) * (len(np.unique(labels)) - 1)


@pytest.mark.slow
def test_workers_on_dask_write_the_same_files(result, run):
    run()
    alone = contents()
    shutil.rmtree("out/.stc")
    run("engine=dask engine.workers=2")
    assert contents() == alone
