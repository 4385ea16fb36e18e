from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mocap.world.floor import find_floor, place_on_floor


@pytest.mark.parametrize("seed", range(5))
def test_the_floor_is_under_the_feet_whatever_is_up(walker, seed):
    rng = np.random.default_rng(seed)
    motion = walker(up=rng.normal(size=3))
    track = motion.people["0"]
    track.positions[:] += (motion.up * rng.uniform(1, 9) + rng.normal(0, 0.1, 3)).astype(np.float32)
    floor = find_floor(motion)
    points = floor.from_world(track.positions)
    assert np.linalg.det(floor.axes) == pytest.approx(1)
    assert abs(points[..., 2].min()) < 0.05
    assert points[:, 0, 2] == pytest.approx(1.6, abs=0.1)
    assert np.linalg.norm(points[..., :2], axis=-1).max() < floor.radius


def degrees_off(floor, up):
    return np.degrees(np.arccos(min(floor.axes[2] @ up, 1)))


@pytest.mark.parametrize("seed", range(4))
def test_footprints_level_a_tilted_floor(stepper, seed):
    rng, turns = np.random.default_rng(seed), np.arange(20) * 0.3
    motion = stepper(np.column_stack([np.cos(turns), np.sin(turns), 0 * turns]), 0.003, seed)
    world = Rotation.random(rng=rng).as_matrix()
    track = motion.people["0"]
    truth = track.positions.copy()
    track.positions[:] = truth @ world.T + rng.normal(0, 3, 3)
    motion = replace(motion, up=world @ Rotation.from_euler("x", 3 * seed, True).apply([0, 0, 1]))
    floor = find_floor(motion)
    assert degrees_off(floor, world[:, 2]) < 0.3
    placed = place_on_floor(motion, floor).people["0"].positions
    np.testing.assert_allclose(placed[..., 2], truth[..., 2], atol=0.015)
    assert np.abs(placed[..., :2].mean(axis=(0, 1))).max() < 0.2


@pytest.mark.parametrize(
    "footprints",
    [
        [[0, 0, 0]] * 2 + [[0.5, 0, 0.15]] * 12,
        [[0.3 * step, 0, 0.15 * max(step - 2, 0)] for step in range(9)],
        [[0.4 * step, 0, 0.1 * (step > 3)] for step in range(10)],
    ],
    ids=["box", "stairs", "stage"],
)
def test_higher_levels_neither_tilt_nor_raise_the_floor(stepper, footprints):
    floor = find_floor(stepper(footprints, 0.003))
    assert degrees_off(floor, [0, 0, 1]) < 0.5
    assert abs(floor.from_world(np.zeros(3))[2]) < 0.015


def test_people_without_legs_are_taken_to_stand(walker):
    motion = walker()
    legs = [j for j, name in enumerate(motion.joint_names) if j >= 11]
    motion.people["0"].positions[:, legs] = np.nan
    floor = find_floor(motion)
    assert not floor.measured and abs(floor.origin[2]) < 0.1
