import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calib.camera import Rig
from mocap.research.simulation.camera_ring import ring_rig
from mocap.skeleton import BODY_JOINTS
from mocap.world.vertical import MAX_DOUBT, estimate_up, up_of_file

Y_UP = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # from Z up


def as_bodies(poses, without=()):
    pairs = zip(BODY_JOINTS, poses.swapaxes(0, 1), strict=True)
    return {name: points for name, points in pairs if not name.endswith(without)}


@pytest.fixture
def postures(walker, pose_body):
    return {
        "walking": walker().people["0"].positions,
        "sitting": pose_body(5, hip=90, knee=90, lean=-10) - [0, 0, 0.4],
        "lying": pose_body(5, lean=-90) - [0, 0, 0.85],
        "on a bed": pose_body(5, lean=-90) - [0, 0, 0.25],
    }


@pytest.mark.parametrize("without", [(), ("knee", "ankle", "heel", "toe"), ("shoulder", "ear")])
@pytest.mark.parametrize("posture", ["walking", "sitting", "lying", "on a bed"])
def test_level_cameras_find_up_in_any_world(postures, posture, without):
    for seed, cameras in enumerate((2, 3, 4)):
        rng = np.random.default_rng(seed)
        rotation, shift = Rotation.random(random_state=rng).as_matrix(), rng.normal(size=3)
        rig = ring_rig(cameras, 5, rng).transformed(1, rotation, shift)
        bodies = as_bodies(postures[posture] @ rotation.T + shift, without)
        assert estimate_up(bodies, rig=rig).up @ rig.up > np.cos(np.radians(5))


def test_a_lying_person_is_reported_and_leaves_the_axis_exact(postures):
    rig = ring_rig(3, 5, np.random.default_rng(0))
    estimate = estimate_up(as_bodies(postures["on a bed"]), rig=rig)
    assert estimate.up.tolist() == [0, 0, 1] and not estimate.upright
    assert estimate.doubt() < MAX_DOUBT < estimate.doubt(np.array([-1.0, 0, 0]))


def test_a_tilted_world_is_not_snapped_to_its_axis(postures):
    tilt = Rotation.from_euler("x", 11, degrees=True).as_matrix()
    rig = ring_rig(2, 5, np.random.default_rng(0)).transformed(1, tilt)
    up = estimate_up(as_bodies(postures["walking"] @ tilt.T), rig=rig).up
    assert up @ rig.up > np.cos(np.radians(3))


def test_one_camera_and_nobody_leave_doubt():
    camera = ring_rig(1, 5, np.random.default_rng(0)).cameras[0]
    rig = Rig((camera,)).transformed(1, camera.rotation, camera.translation)
    assert estimate_up({}, rig=rig).doubt() > MAX_DOUBT


def test_a_convention_yields_to_a_walk_but_not_to_somebody_who_lies_along_another_axis(
    postures, pose_body
):
    assert estimate_up(as_bodies(postures["walking"]), (0, 1, 0)).up.tolist() == [0, 0, 1]
    lying = (pose_body(5, lean=-90, heading=90) - [0, 1.0, 0.85]) @ Y_UP.T  # the feet at z = 0
    estimate = estimate_up(as_bodies(lying), (0, 1, 0))
    assert estimate.up.tolist() == [0, 1, 0] and not estimate.upright
    assert estimate_up({}, (0, 1, 0)).up.tolist() == [0, 1, 0]


def test_a_file_in_a_cameras_axes_has_its_up_found_from_the_posture(pose_body):
    sideways = (pose_body(5, hip=30, knee=60) - [0, 0, 0.9])[..., [2, 0, 1]] + [0, -0.1, 1]
    up, _ = up_of_file(as_bodies(sideways), np.array([0.0, 1, 0]), is_rig=False)
    assert up.tolist() == [1, 0, 0]


def test_a_file_of_legs_that_kneel_has_its_up_found_from_the_floor(pose_body):
    kneeling = pose_body(5, hip=15, knee=105) - [1.5, 0, 0.45]
    legs = as_bodies(kneeling, ("shoulder", "elbow", "wrist", "ear", "nose", "heel", "toe"))
    up, note = up_of_file(legs, np.array([0.0, 1, 0]), is_rig=False)
    assert up.tolist() == [0, 0, 1] and "`up=`" in note
