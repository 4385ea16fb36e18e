import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mocap.body.banded import BandedSystem
from mocap.body.euler import euler_angles
from mocap.body.inertia import inertia_of
from mocap.body.model import generic_tree, scaled_tree
from mocap.body.tree import Curve, Markers
from mocap.data import Shape


@pytest.fixture(scope="module")
def tree():
    generic, rng = generic_tree(fingers=True), np.random.default_rng(0)
    return scaled_tree(generic, {name: rng.uniform(0.8, 1.2, 3) for name in generic.names})


def test_a_curve_interpolates_and_extrapolates():
    curve = Curve(1, np.array([0.0, 1.0, 2.0]), np.array([0.0, 1.0, 4.0]))
    assert curve(np.array([[9, -1], [9, 1.5], [9, 3]])).tolist() == [-1, 2.5, 7]


def test_the_jacobian_matches_finite_differences(tree):
    rng, count, step = np.random.default_rng(1), len(tree.coordinates), 1e-7
    markers = Markers(np.arange(len(tree.names)), rng.normal(0, 0.1, (len(tree.names), 3)))
    pose, free = rng.uniform(-1, 1, count), np.flatnonzero(rng.random(count) < 0.8)
    posed = tree.forward(pose[None], markers, free)
    moved = tree.forward(pose + step * np.eye(count)[free], markers).points
    differences = np.moveaxis((moved - posed.points) / step, 0, -1)
    np.testing.assert_allclose(posed.jacobian[0], differences, atol=1e-5)


def test_the_left_side_mirrors_the_right():
    tree, rng = generic_tree(fingers=True), np.random.default_rng(2)
    angles = {name[:-2]: rng.uniform(-1, 1) for name in tree.coordinates if name.endswith("_r")}
    pose = [angles.get(name[:-2], 0.0) for name in tree.coordinates]
    origins = dict(zip(tree.names, tree.forward(np.array([pose])).origins[0], strict=True))
    for name in (name for name in tree.names if name.endswith("_r")):
        np.testing.assert_allclose(origins[name[:-1] + "l"], origins[name] * [1, 1, -1], atol=1e-12)


def test_a_bent_spine_keeps_the_shoulders_on_the_torsos_line():
    tree = generic_tree()
    pose = np.radians([[-40.0 * (name == "lumbar_extension") for name in tree.coordinates]])
    posed, torso = tree.forward(pose), tree.names.index("torso")
    shoulder = posed.origins[0, tree.names.index("humerus_r")] - posed.origins[0, torso]
    forward, up, _ = shoulder @ posed.rotations[0, torso]
    assert abs(forward) < 0.01 and 0.355 < up < 0.37


@pytest.mark.parametrize("order", ["ZXY", "YXZ"])
def test_euler_angles_give_the_rotation_back_also_at_gimbal_lock(order):
    angles = np.random.default_rng(3).uniform(-np.pi, np.pi, (60, 3))
    angles[:20, 1] = np.tile([np.pi / 2, -np.pi / 2], 10)
    rotations = Rotation.from_euler(order, angles).as_matrix()
    found = Rotation.from_euler(order, euler_angles(rotations, order)).as_matrix()
    np.testing.assert_allclose(found, rotations, atol=1e-6)


@pytest.mark.parametrize("frames", [1, 2, 3, 9])
def test_the_banded_solve_is_the_dense_one(frames):
    rng, size = np.random.default_rng(frames), 5
    system, rows, values = BandedSystem(frames, size, 2), [], []
    for reach, is_diagonal in ((0, False), (1, False), (2, True)):
        count = max(frames - reach, 0)
        shape = (count, size) if is_diagonal else (count, size, size)
        jacobians = tuple(rng.normal(size=shape) for _ in range(reach + 1))
        residual = rng.normal(size=(count, size))
        system.add(residual, jacobians)
        for n in range(count):
            row = np.zeros((size, frames, size))
            for lag, jacobian in enumerate(jacobians):
                row[:, n + lag] = np.diag(jacobian[n]) if is_diagonal else jacobian[n]
            rows.append(row.reshape(size, -1))
            values.append(residual[n])
    dense = np.vstack(rows)
    expected = -np.linalg.solve(
        dense.T @ dense + np.eye(frames * size), dense.T @ np.hstack(values)
    )
    np.testing.assert_allclose(system.solve(np.ones(frames)).ravel(), expected, atol=1e-9)


def test_inertia_grows_with_the_square_of_the_size():
    names = generic_tree().names
    small, large = (
        inertia_of(Shape(dict.fromkeys(names, np.full(3, size)), {}, 1.7)) for size in (1, 2)
    )
    assert small.masses.sum() == pytest.approx(1) and (small.moments > 0).all()
    np.testing.assert_allclose(large.moments, 4 * small.moments)
    assert small.masses @ small.centres[:, 2] == pytest.approx(0)
