"""Measures drawn shapes, whose volume, surface, length and contact area are known on paper."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from stc.shapes.bodies import Body
from stc.shapes.bridging import bridge
from stc.shapes.contacts import Contacts, contacts_in, reach_for
from stc.shapes.meshes import mesh_of
from stc.shapes.runs import NO_RUNS, runs_of
from stc.shapes.skeletons import skeleton_of
from stc.shapes.solids import Solid
from tests.solids import capsule, is_closed, points_of, tube

VOXELS = [(40, 4, 4), (30, 6, 6), (50, 10, 10), (8, 8, 8)]
SLANTS = [(1, 0, 0), (0, 0, 1), (0, 1, 1), (1, 0, 1), (1, -1, 1), (4, 1, 0), (-1, 2, 5), (9, 1, -1)]


def solid_of(mask, voxel, outside=None):
    runs, beyond = (NO_RUNS if m is None else runs_of(m, (0, 0, 0), m.shape)[1] for m in (mask, outside))
    return Solid(runs, mask.shape, voxel, beyond).filled()


def measured(mask, voxel, outside=None):
    """Its volume, surface and cable; and its skeleton."""
    mesh = mesh_of(solid := solid_of(mask, voxel, outside))
    skeleton = skeleton_of(solid, mesh)
    assert is_closed(mesh.faces) and (skeleton.parents < np.arange(len(skeleton.parents))).all()
    return (solid.volume, mesh.area, skeleton.cable), skeleton


def ends_of(skeleton):
    return (np.bincount(skeleton.edges.ravel()) == 1).sum()


def assert_near(found, volume, surface, cable):
    assert found[0] == pytest.approx(volume, rel=0.05)
    assert found[1] == pytest.approx(surface, rel=0.12)
    assert found[2] == pytest.approx(cable, rel=0.2)


def drawn_case(seed):
    """A generator, a radius from 40 nm to 1 µm, a voxel that keeps the drawing small, and a direction."""
    rng = np.random.default_rng(seed)
    radius = 40 * 25 ** (seed % 8 / 7)
    side = max(radius / 14, 8)
    voxel = (max(rng.choice([30, 40, 50]), 2 * side), side, side) if rng.random() < 0.5 else (side,) * 3
    direction = rng.normal(size=3)
    return rng, radius, voxel, direction / np.linalg.norm(direction)


def hollowed(mask, cavity):
    """The wall stays at least a voxel thick, but the cavity opens onto the volume's faces."""
    return mask & ~(cavity & ndimage.binary_erosion(mask, border_value=1))


@pytest.mark.parametrize("seed", range(32))
def test_a_tube_has_its_volume_surface_and_length(seed):
    rng, radius, voxel, direction = drawn_case(seed)
    length, is_cut = max(radius * rng.uniform(4, 7), 600), seed // 8 % 2
    extent, axis = abs(direction) * length + 2 * radius + 3 * max(voxel), abs(direction).argmax()
    if is_cut:  # by two opposite faces
        extent += 2 * radius * (1 / abs(direction[axis]) - 1)
        extent[axis] = round(abs(direction[axis]) * length / voxel[axis]) * voxel[axis] - 0.01
        length = extent[axis] / abs(direction[axis])
    points, middle, drawn = points_of(extent, voxel), (extent - voxel) / 2, np.inf if is_cut else length
    mask = tube(points, middle, direction, radius, drawn)
    if seed >= 16:
        mask = hollowed(mask, tube(points, middle, direction, radius / 2, drawn - radius))
    found, skeleton = measured(mask, voxel)
    ends = 0 if is_cut else 2 * np.pi * radius**2
    assert_near(found, np.pi * radius**2 * length, 2 * np.pi * radius * length + ends, length)
    assert ends_of(skeleton) == 2 and not skeleton.is_soma.any()
    assert np.median(skeleton.radii) == pytest.approx(radius, abs=max(voxel) / 2 + radius / 20)


@pytest.mark.parametrize("seed", range(100, 116))
def test_a_tree_has_its_volume_surface_and_length(seed):
    """Two branches of half its radius leave a trunk at right angles. The volume may end across the trunk."""
    rng, radius, voxel, direction = drawn_case(seed)
    radius, is_cut = max(radius, 80), seed % 3 == 0
    voxel = tuple(np.maximum(voxel, radius / 9))
    length, reach, axis = max(7 * radius, 900), max(4 * radius, 500), abs(direction).argmax()
    across = np.cross(direction, np.eye(3)[axis] + 1e-3)
    across /= np.linalg.norm(across)
    extent = abs(direction) * length + 2 * abs(across) * reach + 3 * radius + 3 * max(voxel)
    if is_cut:
        extent[axis] = round(abs(direction[axis]) * length / voxel[axis]) * voxel[axis] - 0.01
        length = extent[axis] / abs(direction[axis])
    points, middle, drawn = points_of(extent, voxel), (extent - voxel) / 2, np.inf if is_cut else length
    mask = tube(points, middle, direction, radius, drawn)
    for side in (-1, 1):
        mask |= tube(
            points, middle + side * (direction * length / 7 + across * reach / 2), across, radius / 2, reach
        )
    if rng.random() < 0.5:
        mask = hollowed(mask, tube(points, middle, direction, radius / 2, drawn - radius))
    found, skeleton = measured(mask, voxel)
    free = reach - 0.95 * radius  # of a branch, outside the curved trunk. Its end makes up for its base
    volume = np.pi * radius**2 * (length + free / 2)
    assert_near(
        found, volume, 2 * np.pi * radius * (length + free + (0 if is_cut else radius)), length + 2 * reach
    )
    assert ends_of(skeleton) == 4 and (skeleton.parents == -1).sum() == 1


@pytest.mark.parametrize("direction", [(1, 0, 0), (2, 1, 1), (0, 0, 1)])
def test_a_dendrite_that_is_wider_than_the_stack_is_deep_runs_along_its_axis(direction):
    voxel, unit = (30, 20, 20), direction / np.linalg.norm(direction)
    mask = tube(points_of((360, 2400, 4000), voxel), (165, 1200, 2000), unit, 750, np.inf)
    (_, surface, cable), skeleton = measured(mask, voxel)
    length = 360 / unit[0] if unit[0] else 4000
    assert cable == pytest.approx(length, rel=0.1) and ends_of(skeleton) == 2
    assert surface == pytest.approx(
        750 * length * (2 * np.pi if unit[0] else 4 * np.arcsin(180 / 750)), rel=0.1
    )
    assert np.median(skeleton.radii) == pytest.approx(750, rel=0.1)


def test_a_mask_cuts_a_hollow_tube_as_the_border_does():
    voxel = (30, 10, 10)
    points = points_of((600, 600, 1500), voxel)
    outside = np.broadcast_to((points[2] < 200) | (points[2] >= 1300), (20, 60, 150))
    wall, cavity = (tube(points, (300, 300, 750), (0, 0, 1), radius, np.inf) for radius in (200, 100))
    found, _ = measured(wall & ~cavity & ~outside, voxel, outside)
    assert_near(found, np.pi * 200**2 * 1100, 2 * np.pi * 200 * 1100, 1100)
    assert solid_of(wall & ~outside, voxel, outside).is_cut and not solid_of(wall & ~outside, voxel).is_cut


def test_a_corner_that_a_neuron_cuts_off_is_no_cavity():
    _, y, x = np.indices((6, 30, 30))
    mask = abs(y + x - 20) < 3
    assert solid_of(mask, (1, 1, 1)).volume == mask.sum()


@pytest.mark.parametrize("seed", range(20))
def test_closed_cavities_are_those_that_a_flood_from_outside_misses(seed):
    rng = np.random.default_rng(seed)
    mask = np.pad(rng.random(rng.integers(1, 12, 3)) < 0.8, 1)
    mask[1, 1, 1] = True
    inside = solid_of(mask, (1, 1, 1)).holds(np.moveaxis(np.indices(mask.shape), 0, -1))
    np.testing.assert_array_equal(inside, ndimage.binary_fill_holes(mask))


def test_the_root_is_in_the_soma_whose_nucleus_is_filled():
    voxel, middle = (40, 40, 40), (1150, 1150, 3000)
    points = points_of((2300, 2300, 6000), voxel)
    cell = capsule(points, middle, middle, 1050) | tube(points, middle, (0, 0, 1), 125, 5600)
    (_, _, cable), skeleton = measured(cell & ~capsule(points, middle, middle, 800), voxel)
    assert cable == pytest.approx(5600, rel=0.05) and skeleton.is_soma.nonzero()[0].tolist() == [0]
    np.testing.assert_allclose([*skeleton.vertices[0], skeleton.radii[0]], [*middle, 1050], atol=80)


def test_spines_count_from_the_axis_and_a_distant_speck_changes_nothing():
    voxel = (30, 15, 15)
    points = points_of((1080, 2800, 3840), voxel)
    mask = tube(points, (525, 600, 1900), (0, 0, 1), 450, 3600)
    for x, length in ((900, 300), (1600, 500), (2300, 800), (3000, 1500)):
        head = 525, 930 + length, x
        mask |= capsule(points, (525, 600, x), head, 50) | capsule(points, head, head, 120)
    (_, _, cable), skeleton = measured(mask, voxel)
    assert ends_of(skeleton) == 6 and cable == pytest.approx(8500, rel=0.05)
    wide = np.pad(mask, [(0, 300), (0, 0), (0, 0)])
    wide[-2, -4:-2, -4:-2] = True
    assert measured(wide, voxel)[0][2] == pytest.approx(cable, rel=1e-3)


def test_a_ball_beside_a_rod_is_a_tree_of_its_own():
    points = points_of((400, 700, 900), VOXELS[1])
    mask = capsule(points, (200, 100, 100), (200, 100, 800), 60) | capsule(
        points, *[(200, 450, 450)] * 2, 150
    )
    (_, _, cable), skeleton = measured(mask, VOXELS[1])
    assert (skeleton.parents == -1).sum() == 2 and cable == pytest.approx(820 + 300, rel=0.1)


@pytest.mark.parametrize("lost", [[5], [4, 5, 6], [2, 4, 6, 8]])
def test_a_thin_slanted_tube_is_drawn_across_lost_sections(lost):
    mask = tube(points_of((360, 300, 900), VOXELS[1]), (180, 150, 450), (0.6, 0, 0.8), 45, np.inf)
    labels, is_lost = mask.astype(np.int32), np.zeros(mask.shape, bool)
    labels[lost], is_lost[lost] = 0, True
    assert not bridge(labels, is_lost, range(12), 4, 5).any()
    assert (labels != mask)[lost].sum() < 0.15 * mask[lost].sum()


def test_a_gap_that_is_too_wide_or_open_at_one_end_stays_unknown():
    labels, is_lost = np.ones((9, 12, 12), np.int32), np.zeros((9, 12, 12), bool)
    labels[[0, 2, 3, 4, 7]], is_lost[[0, 2, 3, 4, 7]] = 0, True
    assert bridge(labels, is_lost, range(9), 3, 1).all((1, 2)).nonzero()[0].tolist() == [0, 2, 3, 4]
    assert labels.all((1, 2)).nonzero()[0].tolist() == [1, 5, 6, 7, 8]


@given(st.integers(0, 10**6), st.sampled_from(VOXELS), st.floats(0, 2))
def test_any_shape_has_a_closed_surface_and_a_skeleton(seed, voxel, smoothness):
    rng = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(rng.standard_normal(rng.integers(1, (20, 30, 130))), smoothness)
    found, skeleton = measured(noise >= np.quantile(noise, rng.uniform(0, 1)), voxel)
    assert np.isfinite(found).all() and np.isfinite(skeleton.radii).all() and found[0] > 0


@given(st.integers(0, 10**6))
def test_cells_hold_what_a_sum_finds(seed):
    rng = np.random.default_rng(seed)
    cell, grid = rng.integers(1, 4, (2, 3))
    mask = rng.random(cell * grid) < 0.6
    mask[0, 0, 0] = True
    body, found = (
        Body.of(Solid(runs_of(mask, (0, 0, 0), mask.shape)[1], mask.shape, 6 / cell), 6),
        np.zeros(grid),
    )
    found[*body.places.T] = body.shares
    np.testing.assert_allclose(found, mask.reshape(np.c_[grid, cell].ravel()).mean((1, 3, 5)))


@pytest.mark.parametrize("voxel", VOXELS)
def test_a_small_box_or_a_ball_within_another_neuron_touches_it_all_round(voxel):
    points, sides = points_of((500,) * 3, voxel), np.rint(np.divide((80, 120, 120), voxel)).astype(int)
    labels = 1 + capsule(points, *[(253,) * 3] * 2, 180)
    assert contacts_in(labels, labels.shape, voxel).areas == pytest.approx([4 * np.pi * 180**2], rel=0.12)
    labels[:] = 1
    labels[*map(slice, (3,) * 3, 3 + sides)], (a, b, c) = 2, sides * voxel
    assert contacts_in(labels, labels.shape, voxel).areas == pytest.approx(
        [2 * (a * b + b * c + a * c)], rel=0.15
    )


@pytest.mark.parametrize("voxel", VOXELS)
@pytest.mark.parametrize("gap", [0, 20])
def test_two_halves_of_a_ball_touch_over_a_disc_at_any_slant(voxel, gap):
    radius, points = 300, points_of((660,) * 3, voxel)
    ball = capsule(points, (327,) * 3, (327,) * 3, radius)
    for slant in SLANTS:
        height = sum((p - 327) * n for p, n in zip(points, slant / np.linalg.norm(slant), strict=True))
        labels = ball * (3 * (height < -gap / 2) + 7 * (height >= gap / 2))
        found = contacts_in(labels, labels.shape, voxel)
        assert found.pairs.tolist() == [[3, 7]]
        assert found.areas[0] == pytest.approx(np.pi * radius**2, rel=0.12), slant
        assert abs((found.points[0] * voxel - 327) @ slant) / np.linalg.norm(slant) <= max(voxel)


@pytest.mark.parametrize("axis", range(3))
def test_contacts_add_up_over_blocks_and_end_at_a_wide_gap(axis):
    voxel, labels = (30, 6, 6), np.zeros((40, 40, 40), np.int32)
    along, reach = np.moveaxis(labels, axis, 0), reach_for(voxel)[axis]
    along[:5], along[6:8], along[8 + reach :] = 1, 2, 3
    parts = []
    for start, stop in ((0, 5), (5, 40)):
        block = labels.take(range(start, min(stop + reach, 40)), axis)
        parts.append(contacts_in(block, [stop - start if n == axis else 40 for n in range(3)], voxel))
    found = Contacts.pooled(parts)
    assert found.pairs.tolist() == [[1, 2]]
    assert found.areas[0] == pytest.approx(40**2 * np.prod(voxel) / voxel[axis])
