from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mocap
from mocap.data import Track
from mocap.research.simulation.camera_ring import ring_rig
from mocap.world.estimate import TIME_OFFSET, world_of
from mocap.world.floor import floor_of_poses, place_on_floor

TO_Y_UP = np.array([[1.0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0]])
RIG = ring_rig(3, 5, np.random.default_rng(0))


def moved(motion, change):
    people = {k: replace(t, positions=change(t.positions)) for k, t in motion.people.items()}
    return replace(motion, people=people)


@pytest.fixture
def marching(walker, pose_body):
    """Makes one person who lifts each knee in turn at these spots [T, 3]."""

    def make(spots, swing=40):
        lift = swing * np.sin(np.arange(len(spots)) / 4)
        left, right = np.maximum(lift, 0), np.maximum(-lift, 0)
        angles = {"left_hip": left, "left_knee": 2 * left, "right_hip": right}
        poses = pose_body(len(spots), **angles, right_knee=2 * right) + spots[:, None]
        track = Track(np.arange(len(spots)), poses, np.ones(poses.shape[:2], np.uint8))
        return replace(walker(1), people={"0": track})

    return make


@pytest.mark.parametrize(("height", "floor"), [(0.02, 0), (-0.02, 0), (0.25, 0.25)])
def test_a_laboratorys_file_keeps_its_heights_and_its_clock(marching, height, floor):
    world = world_of(marching(np.full((90, 3), height)).with_stat(TIME_OFFSET, 0.95))
    np.testing.assert_allclose(world.to_ground, TO_Y_UP, atol=1e-12)
    assert world.floor_height == pytest.approx(floor, abs=0.01 if floor else 1e-9)
    assert world.time_offset == 0.95


@pytest.mark.parametrize("height", [-0.9, 1.5])
def test_a_file_without_a_floor_is_put_on_one(marching, height):
    world = world_of(marching(np.full((90, 3), height)))
    assert world.floor_height == pytest.approx(0)
    assert world.to_ground[1, 3] == pytest.approx(-height, abs=0.01)


def test_a_ramp_is_told_from_tilted_axes(marching):
    steps = np.repeat(np.arange(10), 25)[:, None] * [0.3, 0, 0]
    tilt = Rotation.from_euler("y", -8, degrees=True).as_matrix()
    ramp = world_of(marching(steps @ tilt.T))
    np.testing.assert_allclose(ramp.to_ground, TO_Y_UP, atol=1e-12)
    tilted = world_of(moved(marching(steps), lambda points: points @ tilt.T))
    np.testing.assert_allclose(tilted.floor.axes[2], tilt[:, 2], atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_floors_tilt_does_not_depend_on_the_heading(marching, seed):
    rng = np.random.default_rng(seed)
    spots = np.repeat(rng.uniform(-1, 1, (12, 3)) * [1, 1, 0.02], 20, axis=0)
    spots[:, 2] += 0.05 * spots[:, 0]
    motion, turn = replace(marching(spots), rig=RIG), Rotation.from_euler("z", rng.uniform(0, 6))
    turned = moved(motion, lambda points: points @ turn.as_matrix().T + rng.normal(size=3))
    normal = world_of(motion).floor.axes[2]
    assert normal[2] < 0.9999
    np.testing.assert_allclose(world_of(turned).floor.axes[2], turn.apply(normal), atol=1e-6)


def test_virtual_points_are_not_the_floor(marching):
    motion = replace(marching(np.zeros((90, 3))), rig=RIG)
    track = motion.people["0"]
    positions = np.hstack([track.positions, track.positions[:, -1:] - [0, 0, 0.15]])
    track = Track(track.frames, positions, np.ones(positions.shape[:2], np.uint8))
    motion = replace(motion, joint_names=(*motion.joint_names, "ltia"), people={"0": track})
    assert world_of(motion).floor.origin[2] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("bystander", ["stands", "passes"])
def test_people_on_a_treadmill_stand_on_it(marching, bystander):
    motion = replace(marching(np.tile([0, 0, 0.25], (300, 1))), rig=RIG)
    stands = marching(np.tile([2.0, 0, 0], (300, 1)), swing=0)
    passes = marching(np.linspace([-1, 2, 0], [0, 2, 0], 30))
    motion.people["1"] = (stands if bystander == "stands" else passes).people["0"]
    assert world_of(motion).floor.origin[2] == pytest.approx(0.25, abs=0.01)


def test_the_stored_world_is_used_until_the_people_are_moved(walker, tmp_path):
    motion = replace(walker(people=2), rig=RIG)
    stored = mocap.load(mocap.save(replace(motion, world=world_of(motion)), tmp_path / "a.h5"))
    assert world_of(stored) is stored.world
    assert world_of(replace(stored, people={"1": stored.people["1"]})) is stored.world
    raised = world_of(moved(stored, lambda points: points + 0.1 * motion.up))
    assert raised.floor.origin[2] == pytest.approx(stored.world.floor.origin[2] + 0.1, abs=1e-3)
    assert world_of(replace(stored, up=np.array([0.0, 1, 0]))).floor.axes[2, 1] > 0.9
    placed = place_on_floor(stored, stored.world.floor)
    np.testing.assert_allclose(
        world_of(placed).in_ground(placed.people["0"].positions),
        stored.world.in_ground(stored.people["0"].positions),
        atol=1e-5,
    )


def test_poses_out_of_sequence_give_the_floor(marching):
    rng = np.random.default_rng(0)
    motion = marching(rng.uniform(-2, 2, (60, 3)) * [1, 1, 0])
    tilt = Rotation.from_euler("x", 5, degrees=True).as_matrix()
    poses = (motion.people["0"].positions + 2 * motion.up) @ tilt.T
    floor = floor_of_poses(
        dict(zip(motion.joint_names, poses.swapaxes(0, 1), strict=True)), motion.up
    )
    np.testing.assert_allclose(floor.axes[2], tilt[:, 2], atol=0.005)
    assert floor.origin @ tilt[:, 2] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    "name",
    [
        "crouch/walk.c3d",
        "treadmill/walk.c3d",
        "forces/runner/run200.trc",
        "gait-lab/joints/DJ1.trc",
    ],
)
def test_real_laboratory_files_stay_on_their_own_floor(data, name):
    world = world_of(mocap.import_path(data / "lab" / name))
    assert not world.to_ground[:, 3].any() and world.floor_height == pytest.approx(0, abs=1e-9)
