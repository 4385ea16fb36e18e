from dataclasses import replace

import numpy as np
import pytest

import mocap
from calib.camera import ideal_camera
from mocap.analysis.verdict.metrics import measure_take
from mocap.analysis.verdict.rules import assess
from mocap.body.monocular import ONE_VIEW, has_path
from mocap.errors import MocapError
from mocap.geometry.vectors import angle_between, length, unit
from mocap.monocular import lifting, matching
from mocap.monocular.footage import Background
from mocap.research.simulation.detector import DetectorNoise
from mocap.research.simulation.scene import simulate_detections
from mocap.rig.from_people import standing_height
from mocap.skeleton import BODY_JOINTS

LIMBS, HIPS = slice(3, 15), slice(9, 11)


def height_of(track):
    return standing_height(dict(zip(BODY_JOINTS, track.positions.swapaxes(0, 1), strict=True)))


def from_pelvis(points):
    return (points - points[:, HIPS].mean(axis=1, keepdims=True))[:, LIMBS]


@pytest.fixture(scope="module")
def scene(film):
    return film()


@pytest.fixture(scope="module")
def matches(scene):
    return mocap.match(scene.detections, scene.rig, height=height_of(scene.truth.people["0"]))


@pytest.fixture(scope="module")
def motion(matches):
    return mocap.triangulate(matches)


def test_a_walker_is_lifted_into_the_calibrations_world(scene, motion):
    ours, truth = motion.people["0"].positions, scene.truth.people["0"].positions
    assert length(from_pelvis(ours) - from_pelvis(truth)).mean() < 0.06
    assert length(ours - truth).mean() < 0.15


def test_the_covariance_is_long_in_depth(motion):
    track = motion.people["0"]
    variances, axes = np.linalg.eigh(track.covariance)
    rays = unit(track.positions - motion.rig.cameras[0].centre)
    assert (variances[..., 2] > 4 * variances[..., 1]).all()
    np.testing.assert_allclose(abs((axes[..., 2] * rays).sum(-1)), 1, atol=1e-3)


def test_without_a_calibration_the_take_gives_up_and_the_floor(scene):
    found = mocap.match(scene.detections, None, height=height_of(scene.truth.people["0"]))
    (ours,), (true,) = found.rig.cameras, scene.rig.cameras
    assert np.degrees(angle_between(ours.rotation @ found.rig.up, true.rotation[:, 2])) < 4
    assert ours.centre[2] == pytest.approx(true.centre[2], abs=0.3)
    assert ours.focal == pytest.approx(true.focal, rel=0.2)


def test_one_view_has_no_scale_of_its_own(scene):
    with pytest.raises(MocapError, match=r"only one camera.*height="):
        mocap.match(scene.detections, scene.rig)


def test_windows_leave_no_seams(matches, motion, monkeypatch):
    monkeypatch.setattr(lifting, "_WINDOW_SECONDS", 0.1)
    change = mocap.triangulate(matches).people["0"].positions - motion.people["0"].positions
    assert length(change).max() < 0.1
    assert length(np.diff(change, axis=0)).max() < 0.02


def test_a_child_beside_an_adult_is_small_and_not_far(film):
    scene = film(people=2, seed=2)
    adult, other = scene.truth.people.values()
    child = replace(other, positions=other.positions * np.float32(0.7))
    truth = replace(scene.truth, people={"0": adult, "1": child})
    seen = simulate_detections(truth, scene.rig, DetectorNoise.noise_only(0.003)).detections
    heights = [height_of(adult), height_of(child)]
    found = mocap.match(seen, scene.rig, height=np.mean(heights))
    assert list(found.stat(ONE_VIEW).heights.values()) == pytest.approx(heights, rel=0.05)


def test_a_moving_camera_gives_angles_but_no_path(scene, monkeypatch):
    monkeypatch.setattr(matching, "read_background", lambda *_: Background(True, np.zeros(0)))
    body = mocap.fit(mocap.triangulate(mocap.match(scene.detections, None, height=1.7)))
    coordinates = body.coordinates("0")
    assert not has_path(body)
    assert np.ptp(coordinates["knee_angle_r"]) > 20
    assert np.isnan([coordinates["pelvis_tx"], coordinates["pelvis_rotation"]]).all()
    assert np.ptp(body.people["0"].positions[:, HIPS].mean(axis=1), axis=0).max() < 0.1
    assert "The camera moves" in [finding.title for finding in assess(measure_take(body)).findings]


def test_a_calibrated_camera_may_lie_on_its_side(film, scene, motion):
    (level,), quarter = scene.rig.cameras, np.array([[0, 1.0, 0], [-1, 0, 0], [0, 0, 1]])
    turned = replace(
        ideal_camera("phone", (720, 1280), level.focal),
        rotation=quarter @ level.rotation,
        translation=quarter @ level.translation,
    )
    seen, truth = film(cameras=[turned]), scene.truth.people["0"]
    found = mocap.triangulate(mocap.match(seen.detections, seen.rig, height=height_of(truth)))
    assert length(found.people["0"].positions - motion.people["0"].positions).mean() < 0.08
    assert "on its side" in mocap.match(seen.detections, None, height=1.7).notes[-1]


def test_without_legs_the_arms_are_lifted_and_the_camera_is_level(scene):
    (view,), truth = scene.detections.views, scene.truth.people["0"].positions
    keypoints = view.keypoints.copy()
    keypoints[:, HIPS.start :] = np.nan, np.nan, 0
    upper = replace(scene.detections, views=(replace(view, keypoints=keypoints),))
    motion = mocap.triangulate(mocap.match(upper, None, height=1.7))
    ours, (camera,) = motion.people["0"].positions, motion.rig.cameras
    assert camera.rotation[1] @ motion.up == pytest.approx(-1)
    arms = (x[:, 5:9] - x[:, [3, 4, 3, 4]] for x in (ours, truth))
    seen = next(arms) @ camera.rotation.T, next(arms) @ scene.rig.cameras[0].rotation.T
    assert length(np.subtract(*seen)).mean() < 0.1


def test_the_verdict_names_what_lies_in_depth(perform, motion, camera_at):
    standing = replace(perform(up=(0, 0, 1.0)), stats=motion.stats)  # facing +X
    for centre, words in (
        ((4, 0, 1), "from the front or from behind"),
        ((0, 4, 1), "from the side"),
    ):
        take = replace(standing, rig=replace(motion.rig, cameras=(camera_at(centre),)))
        verdict = assess(measure_take(take))
        assert verdict.level.label == "care"
        assert any(f"seen mostly {words}" in finding.facts for finding in verdict.findings)


@pytest.mark.parametrize("frames, counts", [(90, 0), (2, 1), (1, 1)])
def test_takes_with_next_to_nothing_in_them(scene, frames, counts):
    (view,) = scene.detections.views
    keypoints = view.keypoints[: frames * counts]
    view = replace(
        view,
        frames=view.frames[:frames],
        counts=np.full(frames, counts, "i4"),
        keypoints=keypoints,
        size=None,
    )
    found = mocap.triangulate(
        mocap.match(replace(scene.detections, views=(view,)), None, height=1.7)
    )
    assert len(found.people) == counts


def test_somebody_whom_one_of_several_cameras_sees_is_lifted(film, camera_at):
    cameras = camera_at((5.0, 0, 1.6), name="a"), camera_at((0, 5.0, 1.6), name="b")
    scene = film(seconds=5, cameras=cameras)
    first, second = scene.detections.views
    is_seen = (second.frames < 40) | (second.frames >= 110)
    second = replace(second, counts=is_seen.astype("i4"), keypoints=second.keypoints[is_seen])
    detections = replace(scene.detections, views=(first, second))
    matches = mocap.match(detections, scene.rig, sync="none", rig_mode="fixed")
    (track,) = mocap.triangulate(matches).people.values()
    errors = length(track.positions - scene.truth.people["0"].positions)[:, LIMBS]
    assert (track.views[~is_seen] == 1).all() and (track.views[is_seen, LIMBS] == 2).all()
    assert errors[~is_seen].mean() < 0.08
