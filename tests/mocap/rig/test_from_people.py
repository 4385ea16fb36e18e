from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import mocap
from calib import CalibrationError, Rig, read_rig, rotations
from calib.quality import Calibration
from mocap.data import View
from mocap.errors import MocapError
from mocap.io.stagefile.hdf5 import load
from mocap.research.simulation.camera_ring import look_at_camera
from mocap.research.simulation.detector import DetectorNoise
from mocap.research.simulation.scene import simulate, simulate_detections
from mocap.research.simulation.scene_files import write_take
from mocap.rig import from_take
from mocap.rig.from_people import _align_to_floor, calibrate_people, standing_height
from mocap.skeleton import mirror_order


@pytest.fixture(scope="module")
def scene():
    return simulate(people=2, cameras=3, seconds=8, seed=3, fps=15)


def centres(rig):
    return np.array([camera.centre for camera in rig.cameras])


def max_rotation_error(found, true):
    orientations = [
        a.rotation.T @ b.rotation for a, b in zip(found.cameras, true.cameras, strict=True)
    ]
    return max(rotations.degrees_between(a, b) for a in orientations for b in orientations)


def test_three_phones_out_of_sync_and_one_sideways_reach_3d(scene, tmp_path, command):
    roll, cameras = rotations.from_vector(np.array([0, 0, np.pi / 2])), list(scene.rig.cameras)
    cameras[0] = replace(
        cameras[0], rotation=roll @ cameras[0].rotation, translation=roll @ cameras[0].translation
    )
    filmed = simulate_detections(scene.truth, Rig(tuple(cameras)))
    views = list(filmed.detections.views)
    late = views[1]
    views[1] = View(
        late.name, late.frames[:-11], late.counts[11:], late.keypoints[late.starts[11] :]
    )
    write_take(replace(filmed, detections=replace(filmed.detections, views=views)), tmp_path / "t")
    (tmp_path / "t" / "calibration.toml").unlink()
    bodies = np.concatenate([track.positions for track in scene.truth.people.values()])
    height = standing_height(dict(zip(scene.truth.joint_names, bodies.swapaxes(0, 1), strict=True)))

    flags = ["--height", height, "--size", "1280x960", "--fps", 15, "--max-offset", 2]
    assert "+0.733" in command("calibrate", "people", "t/keypoints", *flags).out
    rig = read_rig(tmp_path / "mocap-out" / "calibration.toml")
    assert rig.metric and rig.up.tolist() == [0, 0, 1] and max_rotation_error(rig, filmed.rig) < 2
    np.testing.assert_allclose(pdist(centres(rig)), pdist(centres(filmed.rig)), rtol=0.05)
    np.testing.assert_allclose(centres(rig)[:, 2], centres(filmed.rig)[:, 2], atol=0.2)

    command("triangulate")
    motion = load(tmp_path / "mocap-out" / "triangulated.h5")
    assert len(motion.people) == 2 and motion.up.tolist() == [0, 0, 1]
    assert motion.stats["offsets"]["cam2"] == pytest.approx(11 / 15, abs=0.01)
    for track in motion.people.values():
        toes = track.positions[:, motion.joint_names.index("left_big_toe"), 2]
        assert abs(np.nanmedian(toes)) < 0.1


def test_two_cameras_that_aim_at_one_point_get_their_focal_lengths_from_the_limbs():
    pair = simulate(people=1, cameras=2, seconds=10, seed=5, fps=10)
    found = calibrate_people(pair.detections, 1.7)
    assert max_rotation_error(found.rig, pair.rig) < min(3, found.quality[1].rotation_sigma)
    for ours, true in zip(found.rig.cameras, pair.rig.cameras, strict=True):
        assert ours.focal == pytest.approx(true.focal, rel=0.08)


def test_people_who_stand_still_are_refused(scene):
    people = {
        name: replace(track, positions=np.repeat(track.positions[:1], len(track.frames), 0))
        for name, track in scene.truth.people.items()
    }
    still = simulate_detections(
        replace(scene.truth, people=people), scene.rig, DetectorNoise.noise_only(0.005)
    )
    with pytest.raises(CalibrationError, match="hardly move"):
        calibrate_people(still.detections, 1.7, scene.rig)


def test_cameras_side_by_side_are_refused(scene):
    target = np.array([0, 0, 1.0])
    rig = Rig(tuple(look_at_camera(f"cam{i}", np.array([5, i / 4, 1.5]), target) for i in (1, 2)))
    with pytest.raises(CalibrationError, match="apart"):
        calibrate_people(simulate_detections(scene.truth, rig).detections, 1.7, rig)


def test_a_camera_of_another_take_and_an_empty_one_are_refused(scene):
    other = simulate(people=2, cameras=3, seconds=8, seed=4, fps=15).detections.views[1]
    empty = View(other.name, other.frames, 0 * other.counts, other.keypoints[:0])
    for second, message in [(other, "one take"), (empty, "in 0 frames")]:
        mixed = replace(scene.detections, views=(scene.detections.views[0], second))
        with pytest.raises(CalibrationError, match=message):
            calibrate_people(mixed, 1.7, scene.rig)


def test_the_floor_of_a_rig_calibrated_on_a_lying_person_is_level(scene, pose_body):
    first = scene.rig.cameras[0]
    lying = pose_body(10, lean=-90) @ first.rotation.T + first.translation
    rig = scene.rig.transformed(1, first.rotation, first.translation)
    bodies = dict(zip(scene.truth.joint_names, lying.swapaxes(0, 1), strict=True))
    levelled, _ = _align_to_floor(rig, bodies, 1.75)
    up = levelled.cameras[0].rotation @ levelled.up
    assert up @ first.rotation[:, 2] > np.cos(np.radians(3))


def test_a_camera_that_swaps_left_and_right_throughout_is_put_on_its_own_side():
    scene = simulate(
        people=1,
        cameras=3,
        seconds=4,
        seed=3,
        fps=15,
        detector_noise=DetectorNoise.noise_only(0.005),
    )
    *others, view = scene.detections.views
    swapped = view.keypoints[:][:, mirror_order(scene.detections.joint_names)]
    views = (*others, replace(view, keypoints=swapped))
    found = calibrate_people(replace(scene.detections, views=views), 1.7, scene.rig)
    assert max_rotation_error(found.rig, scene.rig) < 2


def test_a_telephoto_lens_is_not_taken_for_a_local_minimum(scene):
    *others, last = scene.rig.cameras
    far = look_at_camera(last.name, last.centre * [4, 4, 1], np.array([0, 0, 1.0]), focal=4000)
    detections = simulate_detections(scene.truth, Rig((*others, far))).detections
    assert calibrate_people(detections, 1.7).rig.cameras[-1].focal == pytest.approx(4000, rel=0.2)


def test_the_first_rig_stays_if_the_one_after_the_exact_sync_is_refused(scene, monkeypatch):
    calls = []

    def calibrate(*arguments, **options):
        calls.append(arguments)
        if len(calls) > 1:
            raise CalibrationError("refused")
        return Calibration(scene.rig, (), ())

    monkeypatch.setattr(from_take, "calibrate_people", calibrate)
    monkeypatch.setattr(from_take, "_STALE_FRAMES", -1)
    found = from_take.calibrate_take(scene.detections, "auto", 1.7)
    assert len(calls) == 2 and found.calibration.rig is scene.rig


def test_no_height_is_guessed_and_a_remembered_one_is_used(scene, tmp_path, command, monkeypatch):
    with pytest.raises(MocapError, match="needs their height"):
        mocap.match(scene.detections, None)
    write_take(scene, tmp_path / "t")
    refused = command("calibrate", "people", "t/keypoints", "--fps", 15, status=1)
    assert "--height 1.75" in refused.err and not (tmp_path / "mocap-out").exists()

    def calibrate(detections, sync, height, *_, **__):
        raise MocapError(f"Scaled to {height} m.")

    monkeypatch.setattr(from_take, "calibrate_take", calibrate)
    (tmp_path / "t" / "calibration.toml").unlink()
    command("run", "t/keypoints", "--fps", 15, "--height", 1.8, status=1)
    assert "Scaled to 1.8 m" in command("calibrate", "people", status=1).err
