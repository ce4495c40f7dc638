"""Proofreading by neuron: the brush, the list, the surface, and questions about one neuron."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import stc
from stc.api.session import Session
from stc.api.stored_result import StoredResult
from stc.cli import infer
from stc.graph.regions import RegionGraph, node_ids
from stc.proofreading.questions import best_question
from tests.proofreading.test_editor import JOB, LINK, mistakes


@pytest.fixture(scope="module")
def result(flawed):
    return stc.load_model("maps-fly").segment(flawed[2], pixel_size=4, axes="zyx", **LINK)


def deepest(mask):
    return np.unravel_index(ndimage.distance_transform_edt(np.pad(mask, 1))[1:-1, 1:-1].argmax(), mask.shape)


def test_the_brush_moves_an_outline_and_nothing_else(result):
    editor, before = result.edit(), result.labels
    y, x = deepest(before[1] == before[1, 110, 40])
    editor.redraw([(1, y, x), (1, y, x + 50)], radius=4)
    after, rows, columns = editor.labels, *np.indices(before.shape[1:])
    reach = np.hypot(rows - y, columns - columns.clip(x, x + 50))
    assert len(np.unique(before[1][reach <= 4])) > 2 and (after[1][reach <= 4] == before[1, y, x]).all()
    assert ((after == before) | (reach <= 7))[1].mean() > 0.995 and np.array_equal(after[::2], before[::2])
    editor.split((1, y, x), (1, y, x + 50))
    assert 0 != editor.labels[1, y, x] != editor.labels[1, y, x + 50] != 0
    assert editor.undo() and editor.undo() and np.array_equal(editor.labels, before)
    with pytest.raises(stc.InputError, match="one section"):
        editor.redraw([(0, y, x), (1, y, x)])


POINTS = st.tuples(st.integers(0, 127), st.integers(0, 159))


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(st.sampled_from(["merge", "split", "redraw", "redraw", "learn"]), POINTS, POINTS),
        max_size=7,
    )
)
def test_every_statement_holds_through_strokes_of_the_brush_and_learning(result, steps):
    editor = result.edit()
    for kind, a, b in steps:
        try:
            given = {"learn": (), "redraw": ([(1, *a), (1, *b)], 6)}.get(kind, ((1, *a), (1, *b)))
            getattr(editor, kind)(*given)
        except stc.InputError as error:
            assert any(cause in str(error) for cause in ("contradicts", "two places"))
        for each in (each for each in editor.history if each.b):
            first, second = editor.labels[each.a[0]], editor.labels[each.b[0]]
            assert first and second and (first == second) == (each.kind == "merge")


def test_the_list_and_the_surface_follow_the_corrections_and_agree_with_the_export(command, flawed):
    tifffile.imwrite("maps.tif", flawed[2], photometric="minisblack")
    command(infer.main, f"{JOB} link=true section_thickness=30 output=out".split())
    session = Session(StoredResult.open(Path("out")))
    same, _ = mistakes(np.asarray(stc.open_result("out").labels), flawed[1])
    session.pick(same[0])
    before = session.surface().volume
    session.gesture("merge", same[:1])
    session.gesture("merge", same[1:])
    session.gesture("redraw", [same[0], (same[0][0], 64, 80)])
    session.annotate(same[1], name="both")
    assert [line.split(" · ")[0] for line in session.history()] == ["1. merge", "2. redraw", "3. name: both"]
    labels, neurons = np.asarray(stc.open_result("out").labels), session.neurons(0)
    assert (
        [each.id for each in neurons]
        == [labels[each.point] for each in neurons]
        == np.unique(labels)[1:].tolist()
    )
    np.testing.assert_allclose(
        [e.size for e in neurons], np.bincount(labels.ravel())[[e.id for e in neurons]] * 480e-9, rtol=0.15
    )
    assert [each.id for each in neurons if each.notes.name] == [session.picked_id]
    stc.export_result("out")
    np.testing.assert_array_equal(tifffile.imread("out/labels/maps.tif"), labels)
    written, surface = (
        trimesh.load(f"out/meshes/maps/{session.picked_id}.ply", process=False),
        session.surface(),
    )
    np.testing.assert_allclose(surface.vertices[:, ::-1] * (4, 4, 30), written.vertices, atol=0.01)
    assert surface.volume > before and "taken back" in session.take_back(0) and session.changed == same[0]


def test_questions_about_a_neuron_start_where_it_ends():
    """Neuron 1 ends in section 1, under neuron 2. Its border with 3, and that of 3 with 4, are less sure."""
    sections, ids = np.array([0, 0, 0, 1, 2]), np.array([1, 3, 4, 1, 2])
    edges, apart = np.array([[0, 1], [0, 3], [1, 2], [3, 4]]), np.array([0.6, 0.001, 0.5, 0.7])
    nodes = np.array([*map(node_ids, sections.tolist(), np.arange(1, 6))])
    graph = RegionGraph(
        nodes,
        edges,
        {"pixels": np.full(5, 1e3), "max_inner": np.zeros(5)},
        {"contact": np.ones(4), "apart": apart},
    )
    points = np.column_stack([sections, np.arange(5), np.arange(5)])

    def asked(about, skipped=()):
        found = best_question(graph, points, ids, [], lambda _: 0, skipped, (5, 5), about)
        return found, {int(ids[found.a[1]]), int(ids[found.b[1]])}

    (first, pair), overall = asked(1), asked(None)[1]
    assert (overall, pair, asked(1, [(first.a, first.b)])[1]) == ({3, 4}, {1, 2}, {1, 3})
