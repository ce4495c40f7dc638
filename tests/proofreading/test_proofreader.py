"""On labels and maps that the tests draw, with no model."""

import itertools
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from stc.arrays.labels import touching
from stc.errors import InputError
from stc.graph.regions import RegionGraph
from stc.io.opening import array_stack
from stc.migrations import importing
from stc.project.plan import Section
from stc.project.store import Store
from stc.proofreading import deciding
from stc.proofreading.corrections import MERGE, SPLIT, Correction
from stc.proofreading.notes import Notes
from stc.proofreading.proofreader import Proofreader
from stc.proofreading.questions import best_question
from stc.volume.boxes import whole
from stc.volume.lazy import LazyStack


def reader(labels, maps=None, linked=True, corrections=(), keep=None):
    """Of these labels, imported as those of an earlier release are."""
    maps = np.where(labels == 0, 0.9, 0.05).astype(np.float32) if maps is None else maps
    ids, given = (
        array_stack(a, kind, axes="zyx", pixel_size=12) for a, kind in ((labels, "labels"), (maps, "map"))
    )
    every = range(len(labels))
    rows = [{"file": "a", "stem": "a", "status": "optimal"} for _ in every]
    with mock.patch.object(importing, "written_page", lambda *where: Section(ids, where[-1])):
        project = importing.imported(
            Path(), Store.in_memory(), rows, {"config": {"link": linked}}, [Section(given, z) for z in every]
        )
    return Proofreader({z: (project, z) for z in every}, corrections, keep)


def shown(proofreader):
    return np.stack([proofreader.labels(z, whole(proofreader.shape)) for z in proofreader.places])


def merge(a, b):
    return Correction(MERGE, (a,), (b,))


def split(a, b):
    return Correction(SPLIT, (a,), (b,))


def holds(labels, correction):
    a, b = labels[correction.a[0]], labels[correction.b[0]]
    return a and b and (a == b) == (correction.kind == MERGE)


def stripes(sections=1):
    """The neurons 1, 2 and 3 side by side, with lines at x = 20 and x = 41."""
    row = np.repeat([1, 0, 2, 0, 3], [20, 1, 20, 1, 20])
    return np.tile(row, (sections, 30, 1))


def test_a_merge_takes_out_the_line_and_touches_nothing_else():
    proofreader = reader(stripes())
    proofreader.add(merge((0, 5, 30), (0, 25, 3)))
    np.testing.assert_array_equal(shown(proofreader)[0], np.tile(np.repeat([2, 0, 3], [41, 1, 20]), (30, 1)))


def test_a_split_follows_a_faint_membrane_across_its_gap():
    labels, maps = np.ones((1, 60, 90), int), np.full((1, 60, 90), 0.05, np.float32)
    maps[0, :, 29:32], maps[0, 25:33] = 0.45, 0.05
    proofreader = reader(labels, maps)
    proofreader.add(split((0, 3, 3), (0, 50, 40)))
    found = shown(proofreader)[0]
    assert (found[:, :24] == 2).all() and (found[:, 37:] == 1).all() and not touching(found).any()


def test_a_point_in_a_thin_spur_parts_the_spur_and_not_the_lobe_that_it_hangs_on():
    labels = np.zeros((1, 80, 170), int)
    labels[0, 10:70, 5:65] = labels[0, 34:46, 65:75] = labels[0, 10:70, 75:135] = 1
    labels[0, 37:43, 135:160] = labels[0, 36:44, 150:160] = 1
    proofreader = reader(labels)
    proofreader.add(split((0, 40, 35), (0, 40, 155)))
    found = shown(proofreader)[0]
    assert (found[10:70, 75:130] == 1).all() and (found[36:44, 152:160] == 2).all()


@pytest.mark.parametrize("rim", [(2, 20), (59, 100), (30, 119)])
def test_a_point_at_the_rim_of_a_wide_neuron_parts_only_a_sliver(rim):
    proofreader = reader(np.pad(np.ones((60, 120), int), 1)[None])
    proofreader.add(correction := split((0, 30, 60), (0, *rim)))
    found = shown(proofreader)
    assert holds(found, correction) and (found[0, 1:-1, 1:-1] != 1).sum() < 100


@pytest.mark.parametrize("depth", [7, 10, 14])
def test_a_tiny_profile_that_the_map_does_not_show_takes_no_half_of_its_cell(depth):
    proofreader = reader(np.pad(np.ones((110, 240), int), 1)[None])
    proofreader.add(correction := split((0, 55, 60), (0, depth, 200)))
    found = shown(proofreader)
    assert holds(found, correction) and (found[0, 1:-1, 1:-1] != 1).mean() < 0.05


def test_a_point_at_the_rim_still_parts_along_a_clear_membrane():
    labels, maps = np.ones((1, 40, 90), int), np.full((1, 40, 90), 0.05, np.float32)
    labels[0, 0], maps[0, :, 29:33] = 0, 0.8
    proofreader = reader(labels, maps)
    proofreader.add(split((0, 2, 15), (0, 20, 60)))
    found = shown(proofreader)[0, 1:]
    assert (found[:, :27] == 2).all() and (found[:, 35:] == 1).all()


def test_a_split_works_inside_one_fragment():
    proofreader = reader(np.ones((1, 20, 40), int))
    proofreader.add(split((0, 10, 15), (0, 10, 25)))
    found = shown(proofreader)[0]
    assert len({found[10, 2], found[10, 38], 0}) == 3 and ndimage.label(found)[1] == 2


def test_a_split_in_3d_cuts_the_thin_bridge_and_follows_both_branches_over_a_blank_section():
    labels = np.zeros((7, 30, 62), int)
    labels[:, 5:25, 2:22] = labels[:, 5:25, 40:60] = labels[2, 14:16, 22:40] = 1
    labels[4] = 0
    proofreader = reader(labels)
    proofreader.add(split((0, 15, 10), (1, 15, 50)))
    found = np.delete(shown(proofreader), 4, 0)
    left, right = np.unique(found[:, 6:24, 3:19]), np.unique(found[:, 6:24, 43:59])
    assert sorted([*left, *right]) == [1, 2]


@pytest.mark.parametrize("by_old_rules", [False, True])
def test_a_split_parts_a_sheet_that_touches_a_neuron_through_many_sections(by_old_rules):
    labels, maps = np.zeros((24, 44, 60), int), np.full((24, 44, 60), 0.05, np.float32)
    labels[:, 2:42, 2:42] = labels[:, 2:42, 43:56] = 1
    maps[:, :, 41:44] = 0.2
    proofreader = reader(labels, maps)
    proofreader.add(replace(split((12, 22, 20), (12, 22, 49)), by_old_rules=by_old_rules))
    found = shown(proofreader)
    sheet, rest = (np.mean(found[:, 2:42, x] == found[12, 22, 49]) for x in (slice(45, 56), slice(2, 40)))
    # A correction that was stored without its outcome must keep the crumb that it took off then.
    assert rest < 0.05 and (sheet < 0.1 if by_old_rules else sheet > 0.95)


def test_what_already_holds_changes_no_label_but_is_kept():
    proofreader = reader(stripes())
    proofreader.add(merge((0, 5, 3), (0, 25, 10)))
    proofreader.add(split((0, 5, 30), (0, 5, 50)))
    assert (shown(proofreader) == stripes()).all() and len(proofreader.corrections) == 2


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (split((0, 5, 5), (0, 5, 30)), merge((0, 5, 30), (0, 5, 5))),
        (merge((0, 15, 10), (0, 15, 30)), split((0, 15, 30), (0, 15, 10))),
    ],
)
def test_a_contradiction_is_refused_by_name(first, second):
    proofreader = reader(stripes())
    proofreader.add(split((0, 1, 30), (0, 1, 50)))
    proofreader.add(first)
    before = shown(proofreader)
    with pytest.raises(InputError, match=f"contradicts correction 2, the {first.kind} of") as refusal:
        proofreader.add(second)
    assert str(first.a[0]) in str(refusal.value) and (shown(proofreader) == before).all()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (split((0, 5, 5), (0, 5, 30)), merge((0, 20, 10), (0, 20, 35))),
        (merge((0, 15, 10), (0, 15, 30)), split((0, 16, 10), (0, 16, 30))),
    ],
)
def test_what_can_be_true_together_is_cut_again(first, second):
    proofreader = reader(stripes())
    for correction in (first, second):
        proofreader.add(correction)
    found = shown(proofreader)
    assert holds(found, first) and holds(found, second) and (found[:, :, 42:] == 3).all()


@pytest.mark.parametrize("faint", [0, 1])
def test_of_two_ways_to_merge_across_a_split_the_solver_takes_that_with_a_membrane(faint):
    labels = np.tile(np.repeat([1, 0, 2], [30, 1, 30]), (1, 60, 1))
    maps = np.where(labels == 0, 0.9, 0.05).astype(np.float32)
    maps[0, 29:32][labels[0, 29:32] == faint + 1] = 0.6
    proofreader = reader(labels, maps)
    proofreader.add(split((0, 15, 15), (0, 15, 45)))
    proofreader.add(merge((0, 45, 15), (0, 45, 45)))
    quarters = shown(proofreader)[0, 10::40, 10::40].ravel().tolist()
    assert [quarters.count(each) for each in quarters] == [[1, 3, 3, 3], [3, 1, 3, 3]][faint]


def test_a_split_of_the_two_neurons_of_a_merge_holds_beside_it_and_names_it():
    proofreader = reader(stripes(2))
    proofreader.add(far := merge((0, 5, 10), (0, 5, 50)))
    remark = proofreader.add(parting := split((1, 25, 10), (1, 25, 50)))
    assert str(far) in remark and holds(shown(proofreader), far) and holds(shown(proofreader), parting)


def test_an_id_is_never_used_again_and_never_moves():
    proofreader = reader(stripes())
    proofreader.add(split((0, 3, 10), (0, 26, 10)))
    proofreader.add(split((0, 3, 50), (0, 26, 50)))
    second = shown(proofreader)[:, :, 42:]
    proofreader.remove(0)
    assert (
        np.array_equal(shown(proofreader)[:, :, 42:], second) and 5 in second and 4 not in shown(proofreader)
    )
    assert proofreader.undo() and proofreader.undo()
    proofreader.add(split((0, 3, 30), (0, 26, 30)))
    assert {*shown(proofreader).ravel().tolist()} == {0, 1, 2, 3, 4, 6}


def test_a_merge_takes_out_the_membrane_in_every_section():
    labels = np.tile(np.repeat([1, 0, 2], [20, 5, 20]), (3, 30, 1))
    proofreader = reader(labels)
    proofreader.add(merge((0, 5, 5), (0, 5, 40)))
    assert (shown(proofreader) == 1).all()


def test_notes_stay_with_their_neuron_and_a_merge_loses_no_name():
    proofreader = reader(stripes())
    proofreader.annotate((0, 15, 18), "A", "axon", True)
    proofreader.add(Correction("redraw", ((0, 15, 26), (0, 15, 14)), value=3))
    assert shown(proofreader)[0, 15, 18] == 2 and proofreader.notes(0) == {1: Notes("A", "axon", True)}
    proofreader.annotate((0, 3, 30), "B", None, None)
    proofreader.add(merge((0, 3, 30), (0, 3, 5)))
    assert proofreader.notes(0) == {2: Notes("A + B", "axon", False)}
    assert proofreader.undo() and proofreader.notes(0)[1].finished


def test_an_outcome_outlasts_the_code_that_worked_it_out(monkeypatch):
    first = reader(stripes())
    first.add(split((0, 3, 10), (0, 26, 10)))
    monkeypatch.delattr(deciding, "resolve")
    np.testing.assert_array_equal(shown(reader(stripes(), corrections=first.corrections)), shown(first))


@pytest.mark.parametrize(
    ("correction", "said"),
    [
        (merge((0, 5, 5), (0, 5, 62)), "outside the image"),
        (merge((0, 5, 5), (-1, 5, 30)), "outside the image"),
        (split((0, 5, 5), (0, 5, 5)), "on both sides"),
        (merge((0, 5, 5), (1, 5, 5)), "link=true"),
        (merge((2, 5, 5), (2, 5, 50)), "in no neuron"),
    ],
)
def test_what_cannot_hold_is_refused(correction, said):
    with pytest.raises(InputError, match=said):
        reader(stripes(3) * np.reshape([1, 1, 0], (3, 1, 1)), linked=False).add(correction)


def test_unlinked_sections_keep_their_own_ids():
    proofreader = reader(labels := stripes(2) * np.reshape([1, 4], (2, 1, 1)), linked=False)
    proofreader.add(merge((0, 5, 5), (0, 5, 30)))
    assert (shown(proofreader)[1] == labels[1]).all() and (shown(proofreader)[0] != labels[0]).any()


def test_a_change_that_cannot_be_kept_has_not_happened():
    def keep(corrections, largest_ids):
        if len(corrections) != 1:
            raise InputError("full")

    proofreader = reader(stripes(), keep=keep)
    proofreader.add(merge((0, 5, 5), (0, 5, 30)))
    before = shown(proofreader)
    for action in (proofreader.undo, lambda: proofreader.add(merge((0, 5, 5), (0, 5, 50)))):
        with pytest.raises(InputError, match="full"):
            action()
        assert (shown(proofreader) == before).all() and len(proofreader.corrections) == 1


def blobs(seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(2, 24, 32)), (1, 2, 2))
    maps = np.exp(-((noise / noise.std() * 3) ** 2)).astype(np.float32)
    return ndimage.label(maps < 0.6)[0], maps


POINTS = st.tuples(st.integers(0, 1), st.integers(0, 23), st.integers(0, 31))
STEPS = st.one_of(
    st.builds(merge, POINTS, POINTS), st.builds(split, POINTS, POINTS), st.sampled_from(["undo", "redo"])
)


@settings(max_examples=60)
@given(st.integers(0, 5), st.booleans(), st.lists(STEPS, min_size=4, max_size=14))
@pytest.mark.slow
def test_every_standing_correction_holds_also_on_another_segmentation(seed, linked, steps):
    labels, maps = blobs(seed)
    if not linked:
        labels[1] += (labels[1] > 0) * labels.max()
    proofreader = reader(labels, maps, linked)
    for step in steps:
        before = shown(proofreader)
        try:
            getattr(proofreader, step)() if isinstance(step, str) else proofreader.add(step)
        except InputError:
            assert (shown(proofreader) == before).all()
        assert all(holds(shown(proofreader), each) for each in proofreader.standing)
    standing = proofreader.standing
    np.testing.assert_array_equal(shown(reader(labels, maps, linked, standing)), shown(proofreader))
    other = shown(reader(*blobs(seed + 1), linked, standing))
    assert all(holds(other, each) for each in standing if linked or len(each.sections) == 1)
    while proofreader.undo():
        pass
    np.testing.assert_array_equal(shown(proofreader), labels)


def test_questions_come_by_doubt_and_size_and_are_not_settled_ones():
    # The fragments 0, 1 and 2 are the stripes, and 3 is a part of the last.
    edges, apart = np.array([[0, 1], [1, 2], [0, 2], [2, 3]]), np.array([0.6, 0.7, 0.8, 0.1])
    graph = RegionGraph(
        np.arange(4),
        edges,
        {"pixels": np.array([600, 600, 300, 300]), "max_inner": np.zeros(4)},
        {"contact": np.ones(4), "apart": apart},
    )
    points, proofreader, asked = (
        np.array([[0, 15, 10], [0, 15, 30], [0, 5, 50], [0, 25, 50]]),
        reader(stripes()),
        [],
    )

    def ask(skipped=()):
        labels = shown(proofreader)
        return best_question(
            graph,
            points,
            labels[*points.T],
            proofreader.standing,
            labels.__getitem__,
            skipped,
            labels.shape[1:],
        )

    for answer in (merge, split, merge):
        question = ask()
        asked.append([points.tolist().index([*point]) for point in (question.a, question.b)])
        assert ask({(question.a, question.b)}) != question
        proofreader.add(answer(question.a, question.b))
    assert asked == [[0, 1], [1, 2], [2, 3]] and ask() is None


@pytest.mark.parametrize("step", [1, 4])
def test_a_lazy_stack_is_indexed_like_an_array(step):
    pixels = np.arange(3 * 21 * 30).reshape(3, 21, 30)
    lazy = LazyStack(lambda z, window: pixels[z - 7][window], [7, 8, 9], range(21), range(30), pixels.dtype)[
        :, ::step, ::step
    ]
    for key in itertools.product(
        [1, slice(None)], [-1, slice(1, 5), slice(3, 3)], [2, slice(None, None, -2)]
    ):
        np.testing.assert_array_equal(np.asarray(lazy[key]), pixels[:, ::step, ::step][key], strict=True)
