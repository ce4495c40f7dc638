"""Measures drawn shapes, whose volume, surface, length and contact area are known on paper."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from stc.shapes import skeletons
from stc.shapes.bodies import Body, cell_for, count_cells, grid_of
from stc.shapes.contacts import Contacts, contacts_in, reach_for
from stc.shapes.meshes import mesh_of
from stc.shapes.skeletons import skeleton_of
from tests.solids import capsule, is_closed, points_of

VOXELS = [(40, 4, 4), (30, 6, 6), (50, 10, 10), (8, 8, 8)]
SLANTS = [(1, 0, 0), (0, 0, 1), (0, 1, 1), (1, 0, 1), (1, -1, 1), (4, 1, 0), (-1, 2, 5), (9, 1, -1)]


def body_of(mask, voxel):
    cell = cell_for(voxel)
    _, cells, counts = count_cells(mask.astype(np.uint8), cell)
    return Body(np.column_stack(np.unravel_index(cells, grid_of(mask.shape, cell))), counts, cell, voxel)


@pytest.mark.parametrize("voxel", VOXELS)
@pytest.mark.parametrize("direction", [(0, 0, 0), *SLANTS[:5]])
def test_a_ball_or_a_rod_has_its_volume_surface_and_length(voxel, direction):
    radius, length = (80, 900) if any(direction) else (250, 0)
    half = np.multiply(direction, length / 2 / max(np.linalg.norm(direction), 1))
    middle = abs(half) + radius + 33
    body = body_of(capsule(points_of(2 * middle, voxel), middle - half, middle + half, radius), voxel)
    mesh = mesh_of(body)
    assert is_closed(mesh.faces)
    assert mesh.volume == pytest.approx(np.pi * radius**2 * (length + 4 / 3 * radius), rel=0.05)
    assert mesh.area == pytest.approx(2 * np.pi * radius * (length + 2 * radius), rel=0.08)
    np.testing.assert_allclose((mesh.vertices.min(0) + mesh.vertices.max(0)) / 2, middle, atol=max(voxel) / 2)
    if length:
        skeleton = skeleton_of(body, mesh)
        assert skeleton.cable == pytest.approx(length + 2 * radius, rel=0.1)
        assert np.median(skeleton.radii) == pytest.approx(radius, rel=0.25)
        assert (skeleton.parents == -1).sum() == 1


@pytest.mark.parametrize("largest_box", [skeletons.LARGEST_BOX, 5000])
def test_a_fork_is_one_tree_with_three_tips_and_a_ball_beside_it_another(monkeypatch, largest_box):
    monkeypatch.setattr(skeletons, "LARGEST_BOX", largest_box)
    voxel, fork = (30, 6, 6), np.array([300, 800, 700])
    tips, points = (
        np.array([[300, 100, 700], [100, 1400, 200], [500, 1400, 1200]]),
        points_of((600, 1500, 1300), voxel),
    )
    mask = np.any([capsule(points, fork, tip, 50) for tip in tips], 0)
    body = body_of(mask | capsule(points, (300, 150, 150), (300, 150, 150), 70), voxel)
    skeleton = skeleton_of(body, mesh_of(body))
    assert (skeleton.parents < np.arange(len(skeleton.parents))).all() and (skeleton.parents == -1).sum() == 2
    assert (np.bincount(skeleton.edges.ravel()) == 3).sum() == 1
    assert skeleton.cable == pytest.approx(np.linalg.norm(tips - fork, axis=1).sum() + 290, rel=0.12)


@given(st.integers(0, 10**6), st.sampled_from(VOXELS), st.floats(0, 2))
def test_any_shape_has_a_closed_surface(seed, voxel, smoothness):
    rng = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(rng.standard_normal(rng.integers(1, (30, 30, 130))), smoothness)
    mesh = mesh_of(body_of(noise >= np.quantile(noise, rng.uniform(0.4, 1)), voxel))
    assert is_closed(mesh.faces) and np.isfinite(mesh.vertices).all() and mesh.volume > 0


@given(st.integers(0, 10**6))
def test_cells_hold_what_a_sum_finds(seed):
    rng = np.random.default_rng(seed)
    cell, grid = rng.integers(1, 4, (2, 3))
    labels = rng.integers(0, 4, cell * grid)
    ids, cells, counts = count_cells(labels, cell.tolist())
    for label in (1, 2, 3):
        expected = (labels == label).reshape(np.c_[grid, cell].ravel()).sum((1, 3, 5)).ravel()
        np.testing.assert_array_equal(np.bincount(cells, counts * (ids == label), grid.prod()), expected)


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
