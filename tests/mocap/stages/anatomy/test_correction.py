from dataclasses import replace

import numpy as np
import pytest

import mocap
from mocap import rows
from mocap.body.person import shared_generic_tree
from mocap.body.scaling import standing_joints
from mocap.data import Detections, View
from mocap.geometry.vectors import Y_UP, Z_UP, align_up, length
from mocap.io.layouts import LAYOUTS
from mocap.pipeline import graph
from mocap.pipeline.config import load_settings
from mocap.research.simulation.camera_ring import ring_rig
from mocap.skeleton import LIMB_JOINTS, mirror_order
from mocap.stages.anatomy.correction import LASTING_ERROR, at_joint_centres, to_joint_centres
from mocap.stages.anatomy.features import MOVED
from mocap.stages.detection.blazepose.pose import JOINT_NAMES

RIG = ring_rig(3, 4.0, np.random.default_rng(0))
ANKLE, HEEL, TOE = (JOINT_NAMES.index(f"left_{part}") for part in ("ankle", "heel", "big_toe"))
IS_MOVED = np.isin(JOINT_NAMES, MOVED)


def standing():
    """[J, 3] the generic body on the floor with Z up. As BlazePose's, its ankles are 2 cm high."""
    joints = standing_joints(shared_generic_tree())
    points = np.vstack([joints[name] for name in JOINT_NAMES]) @ align_up(np.array(Y_UP), Z_UP).T
    for parts, rise in ((("heel", "big_toe"), -0.03), (("ankle",), 0.02)):
        points[[name.endswith(parts) for name in JOINT_NAMES], 2] += rise
    return points - [0, 0, points[:, 2].min() - 0.02]


def seen(points, camera=RIG.cameras[0]):
    """[..., J, 6] exact landmarks."""
    hips = points[..., [name.endswith("hip") for name in JOINT_NAMES], :]
    relative = (points - hips.mean(axis=-2, keepdims=True)) @ camera.rotation.T
    confidence = np.full((*points.shape[:-1], 1), 0.9)
    return np.concatenate([camera.project(points), confidence, relative], axis=-1)


def matched(points, frames=40, noise=1.5):
    """The matches of somebody who stands at these points [J, 3]."""
    rng, views = np.random.default_rng(0), []
    for camera in RIG.cameras:
        landmarks = seen(points + np.zeros((frames, 1, 1)), camera).astype("f4")
        landmarks[..., :2] += rng.normal(0, noise, landmarks[..., :2].shape)
        view = View(camera.name, np.arange(frames), np.ones(frames, "i4"), landmarks[..., :3])
        views.append(replace(view, relative=landmarks[..., 3:], size=camera.size))
    detections = Detections(joint_names=JOINT_NAMES, fps=30, views=tuple(views))
    return mocap.match(detections, RIG, sync="none", rig_mode="fixed")


@pytest.fixture(scope="module")
def matches():
    return matched(standing())


@pytest.mark.parametrize("columns", [3, 6])
def test_keypoints_move_by_a_little_and_ankles_move_down(columns):
    landmarks = seen(standing())[:, :columns]
    keypoints, sigmas = to_joint_centres(landmarks, JOINT_NAMES)
    metres = (keypoints - landmarks[:, :3])[:, :2] * 1.6 / np.ptp(landmarks[:, 1])
    assert 0.005 < metres[ANKLE, 1] < 0.04 and length(metres).max() < 0.08
    assert length(metres[~IS_MOVED]).max() < 1e-6 and (keypoints[:, 2] == np.float32(0.9)).all()
    assert np.array_equal(np.isfinite(sigmas), IS_MOVED)
    assert 0.004 < np.nanmin(sigmas) <= np.nanmax(sigmas) < 0.08


@pytest.mark.parametrize("seed", range(5))
def test_place_size_and_roll_in_the_image_change_nothing(seed):
    rng = np.random.default_rng(seed)
    landmarks = seen(standing() + rng.normal(0, 0.03, (len(JOINT_NAMES), 3)))
    angle, zoom, shift = rng.uniform(0, 2 * np.pi), rng.uniform(0.2, 4), rng.uniform(0, 900, 2)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    other = landmarks.copy()
    other[:, :2], other[:, 3:5] = zoom * landmarks[:, :2] @ turn + shift, landmarks[:, 3:5] @ turn
    (first, sigmas), (second, same) = (to_joint_centres(x, JOINT_NAMES) for x in (landmarks, other))
    np.testing.assert_allclose(second[:, :2], zoom * first[:, :2] @ turn + shift, atol=0.02)
    np.testing.assert_allclose(same, sigmas, rtol=1e-3)


def test_left_and_right_are_treated_alike():
    def mirrored(values):
        return (values * [-1, 1, 1, -1, 1, 1][: values.shape[1]])[mirror_order(JOINT_NAMES)]

    landmarks = seen(standing())
    direct, _ = to_joint_centres(landmarks, JOINT_NAMES)
    other, _ = to_joint_centres(mirrored(landmarks), JOINT_NAMES)
    np.testing.assert_allclose(mirrored(other), direct, atol=1e-3)


def test_a_keypoint_of_low_confidence_gets_a_larger_deviation():
    landmarks = np.array([seen(standing())] * 2)
    landmarks[1, [ANKLE, HEEL, TOE], 2] = 0.3
    _, sigmas = to_joint_centres(landmarks, JOINT_NAMES)
    assert sigmas[1, ANKLE] > 1.3 * sigmas[0, ANKLE]


def test_imported_blazepose_keypoints_are_moved_like_our_own():
    names, own = LAYOUTS["blazepose33"], seen(standing())[:, :3]
    columns = [names.index(name) for name in JOINT_NAMES]
    imported = np.ones((len(names), 3))
    imported[columns] = own
    moved, _ = to_joint_centres(imported, names)
    np.testing.assert_array_equal(moved[columns], to_joint_centres(own, JOINT_NAMES)[0])


@pytest.mark.parametrize("layout", sorted(set(LAYOUTS) - {"blazepose33"}))
def test_other_detectors_keypoints_stay(layout):
    keypoints = np.random.default_rng(0).uniform(0.5, 500, (2, len(LAYOUTS[layout]), 3))
    moved, sigmas = to_joint_centres(keypoints.astype("f4"), LAYOUTS[layout])
    assert np.array_equal(moved, keypoints.astype("f4")) and np.isnan(sigmas).all()


@pytest.mark.filterwarnings("error")
def test_odd_detections_lose_no_keypoint_and_gain_none():
    rng = np.random.default_rng(0)
    landmarks = np.array([seen(standing())] * 200, "f4")
    landmarks[:100, :, :2] = rng.uniform(0, 400, (100, len(JOINT_NAMES), 2))
    landmarks[0, :, :2] = 7  # all on one pixel
    is_unseen = rng.random(landmarks.shape[:2]) < rng.random((len(landmarks), 1))
    is_unseen[0], is_unseen[1] = False, True
    landmarks[is_unseen, :3] = np.nan, np.nan, 0
    keypoints, _ = to_joint_centres(landmarks, JOINT_NAMES)
    assert np.array_equal(np.isnan(keypoints[..., 0]), is_unseen)
    assert np.nanmax(length((keypoints - landmarks[..., :3])[100:])) < 40
    assert to_joint_centres(landmarks[:0], JOINT_NAMES)[0].shape == (0, len(JOINT_NAMES), 3)


def test_the_block_size_changes_no_result(matches, monkeypatch):
    whole = at_joint_centres(matches).people["0"]
    monkeypatch.setattr(rows, "BLOCK_ROWS", 7)
    parts = at_joint_centres(matches).people["0"]
    np.testing.assert_allclose(parts.keypoints, whole.keypoints, atol=1e-3)


def test_triangulation_gives_joint_centres_unless_told_not_to(matches):
    moved, plain = (
        mocap.triangulate(matches, mocap.TriangulateSettings(anatomy=on)) for on in (True, False)
    )
    ankles = [np.median(m.people["0"].positions[:, ANKLE], axis=0) for m in (moved, plain)]
    np.testing.assert_allclose(ankles[1], standing()[ANKLE], atol=0.003)
    assert 0.005 < ankles[1][2] - ankles[0][2] < 0.04
    assert moved.stat(LASTING_ERROR) > 0 and plain.stat(LASTING_ERROR) is None


def test_the_radius_holds_the_error_that_smoothing_cannot_remove(matches):
    motion = mocap.triangulate(matches)
    with_it, without = (mocap.refine(m) for m in (motion, replace(motion, stats={})))
    radius = np.hypot(without.people["0"].uncertainty, motion.stat(LASTING_ERROR))
    np.testing.assert_allclose(with_it.people["0"].uncertainty, radius, rtol=1e-5)
    limbs = [JOINT_NAMES.index(name) for name in LIMB_JOINTS]
    first, second = (mocap.fit(m).people["0"].positions[:, limbs] for m in (with_it, without))
    assert length(first - second).mean() < 0.003


def test_a_heel_that_is_placed_far_off_stretches_the_foot_less():
    points = standing()
    usual = length(points[HEEL] - points[TOE])
    for side in ("left", "right"):
        heel, toe = (JOINT_NAMES.index(f"{side}_{part}") for part in ("heel", "big_toe"))
        points[heel] += 0.4 * (points[heel] - points[toe])
    refined = mocap.refine(mocap.triangulate(matched(points, noise=8)))
    tracks = (motion.people["0"].positions for motion in (refined, mocap.fit(refined)))
    measured, fitted = (np.median(length(p[:, HEEL] - p[:, TOE])) for p in tracks)
    assert usual < fitted < measured - 0.008


def test_other_weights_make_the_triangulation_stale(tmp_path, monkeypatch):
    parent, other = tmp_path / "matches.h5", tmp_path / "weights"
    parent.write_text("a"), other.write_text("b")
    stages = graph.StageGraph(tmp_path, None, load_settings())
    before = stages.stage_dependencies("triangulated", parent)
    monkeypatch.setattr(graph, "weights_path", lambda _: other)
    assert before["weights"] != stages.stage_dependencies("triangulated", parent)["weights"]
