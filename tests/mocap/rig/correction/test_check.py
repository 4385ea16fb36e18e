"""Each fault is put into a simulated take, and must be found, undone and said."""

from dataclasses import replace

import numpy as np
import pytest

from calib import read_rig, rotations
from calib.people.association import triangulate
from mocap.io.frame_range import cut
from mocap.pipeline.calibration_files import save_refined
from mocap.pipeline.match_input import prepare
from mocap.pipeline.settings import TakeSettings
from mocap.research.evaluation.datasets import load_benchmark
from mocap.research.simulation.detector import DetectorNoise
from mocap.research.simulation.scene import simulate, simulate_detections
from mocap.rig.correction.equations import Equations
from mocap.rig.correction.estimate import Estimate
from mocap.rig.correction.findings import RigCheck
from mocap.rig.correction.fit import evaluate
from mocap.rig.correction.hypotheses import explain
from mocap.rig.correction.sample import Sampler
from mocap.rig.sync.timeline import source_frames
from mocap.skeleton import BODY_JOINTS, mirror_order


@pytest.fixture(scope="module")
def trio():
    return simulate(people=2, cameras=3, seconds=4, seed=7)


@pytest.fixture(scope="module")
def pair():
    return simulate(people=1, cameras=2, seconds=4, seed=7)


def check(scene, **options):
    detections, rig = prepare(scene.detections, scene.rig, TakeSettings(**options))
    return detections, rig, detections.stats["rig_check"]


def kinds(findings):
    return [(x["camera"], x["kind"]) for x in findings]


def with_view(scene, v, **fields):
    views = list(scene.detections.views)
    views[v] = replace(views[v], **fields)
    return replace(scene, detections=replace(scene.detections, views=tuple(views)))


def with_clock(scene, v, frames_late=0.0, drift=0.0):
    frames = scene.detections.views[v].frames
    return with_view(scene, v, times=(frames * (1 + drift) - frames_late) / 30)


def with_camera(scene, v, degrees=(0, 0, 0), shift=0.0):
    cameras = list(scene.rig.cameras)
    rotation = rotations.from_vector(np.radians(degrees)) @ cameras[v].rotation
    translation = -rotation @ (cameras[v].centre + shift)
    cameras[v] = replace(cameras[v], rotation=rotation, translation=translation)
    return replace(scene, rig=replace(scene.rig, cameras=tuple(cameras)))


def mirrored(scene, v):
    view = scene.detections.views[v]
    keypoints = view.keypoints[:, mirror_order(BODY_JOINTS)]
    keypoints[..., 0] = view.size[0] - 1 - keypoints[..., 0]
    return with_view(scene, v, keypoints=keypoints)


def bumped(scene, v, frame, degrees):
    view, camera = scene.detections.views[v], scene.rig.cameras[v]
    keypoints, after = view.keypoints.copy(), np.repeat(view.frames, view.counts) >= frame
    points = camera.centre + camera.rays(keypoints[after, :, :2])
    keypoints[after, :, :2] = with_camera(scene, v, degrees).rig.cameras[v].project(points)
    return with_view(scene, v, keypoints=keypoints)


@pytest.mark.parametrize(("people", "cameras"), [(1, 2), (1, 3), (3, 5)])
def test_a_sound_rig_is_left_alone(people, cameras):
    scene = simulate(people=people, cameras=cameras, seconds=3, seed=cameras)
    detections, rig, found = check(scene)
    assert found["checked"] == ["clocks", "cameras"]
    assert found["corrected"] == found["uncertain"] == [] and detections.notes == ()
    assert rig.to_dict() == scene.rig.to_dict()
    for view, given in zip(detections.views, scene.detections.views, strict=True):
        assert view.keypoints is given.keypoints


@pytest.mark.parametrize("frames", [0.5, -3, 31.4])
def test_an_offset_is_found_to_a_fraction_of_a_frame(trio, frames):
    detections, _, found = check(with_clock(trio, 1, frames))
    assert kinds(found["corrected"]) == [("cam2", "offset")]
    assert detections.stats["offsets"]["cam2"] * 30 == pytest.approx(frames, abs=0.15)
    assert "cam2 is out of sync" in detections.notes[0]


def test_drift_is_followed_through_a_long_take():
    scene = with_clock(simulate(people=1, cameras=2, seconds=100, seed=3), 1, 9, 0.004)
    stats = check(scene)[0].stats
    frames, numbers = source_frames(scene.detections, stats["offsets"], stats["drifts"])
    assert len(frames) == 3000 and (numbers["cam2"] == frames)[1:-1].all()


def test_people_who_stand_still_move_no_clock(trio):
    people = {
        name: replace(track, positions=np.repeat(track.positions[:1], len(track.frames), 0))
        for name, track in trio.truth.people.items()
    }
    still = simulate_detections(replace(trio.truth, people=people), trio.rig)
    assert check(with_clock(still, 1, 4))[2]["corrected"] == []


@pytest.mark.parametrize("degrees", [(0, 2, 0), (6, -4, 1)])
def test_a_rotated_camera_and_a_late_one(trio, degrees):
    _, rig, found = check(with_clock(with_camera(trio, 2, degrees), 1, 3))
    assert kinds(found["corrected"]) == [("cam2", "offset"), ("cam3", "pose")]
    for ours, true in zip(rig.cameras, trio.rig.cameras, strict=True):
        assert rotations.degrees_between(ours.rotation, true.rotation) < 0.5
        np.testing.assert_allclose(ours.centre, true.centre, atol=1e-9)


def test_a_moved_camera_leaves_the_others_where_they_are(trio):
    _, rig, found = check(with_camera(trio, 1, shift=0.2))
    assert kinds(found["corrected"]) == [("cam2", "pose")]
    assert np.linalg.norm(rig.cameras[1].centre - trio.rig.cameras[1].centre) < 0.15


@pytest.mark.parametrize(
    ("take", "v", "frame", "degrees"),
    [("trio", 1, 70, (2, 0, 0)), ("trio", 2, 40, (1, 8, 0)), ("pair", 0, 50, (-2, 1, 0))],
)
def test_a_bump_is_undone_from_its_frame(request, take, v, frame, degrees):
    scene = request.getfixturevalue(take)
    detections, rig, found = check(bumped(scene, v, frame, degrees))
    assert kinds(found["corrected"]) == [(rig.names[v], "bump")]
    assert found["corrected"][0]["frame"] == frame
    errors = detections.views[v].keypoints - scene.detections.views[v].keypoints
    assert np.nanmedian(np.abs(errors[-20:, :, 1])) < 3
    for at, true in (frame - 1, scene), (frame, with_camera(scene, v, degrees)):
        filmed = RigCheck.of(detections).as_filmed(rig.cameras[v], at)
        assert rotations.degrees_between(filmed.rotation, true.rig.cameras[v].rotation) < 1.1


@pytest.mark.parametrize(("take", "v"), [("pair", 0), ("trio", 2)])
def test_a_mirrored_image_is_flipped_back(request, take, v):
    scene = request.getfixturevalue(take)
    detections, rig, found = check(mirrored(scene, v))
    assert kinds(found["corrected"]) == [(rig.names[v], "mirror")]
    original = scene.detections.views[v]
    np.testing.assert_allclose(detections.views[v].keypoints, original.keypoints, atol=1e-3)
    x, y = rig.cameras[v].project([0.3, 0.2, 1])
    filmed = RigCheck.of(detections).as_filmed(rig.cameras[v], 0)
    assert filmed.project([0.3, 0.2, 1]) == pytest.approx([original.size[0] - 1 - x, y])


def test_the_flags_turn_corrections_off_and_the_faults_are_still_said(trio):
    faulty = with_clock(with_camera(trio, 2, (2, 0, 0)), 1, 3)
    detections, rig, found = check(faulty, rig="fixed")
    assert rig.to_dict() == faulty.rig.to_dict() and kinds(found["uncertain"]) == [("cam3", "pose")]
    assert any('without `rig="fixed"`' in note for note in detections.notes)
    detections, _, found = check(faulty, sync="none")
    assert "offsets" not in detections.stats and kinds(found["uncertain"]) == [("cam2", "offset")]
    detections = check(trio, sync="cam2=0.1")[0]
    assert detections.stats["offsets"]["cam2"] == 0.1
    assert "started 0.100 s (3.0 frames) early" in detections.notes[0]
    assert check(faulty, sync="none", rig="fixed")[2]["checked"] == []


def test_exchanged_names_and_another_take_are_not_corrected(trio):
    a, b, c = trio.rig.cameras
    cameras = (replace(b, name=a.name), replace(a, name=b.name), c)
    found = check(replace(trio, rig=replace(trio.rig, cameras=cameras)))[2]
    assert found["corrected"] == []
    assert kinds(found["uncertain"]) == [("cam1", "disagreement"), ("cam2", "disagreement")]
    short, other = (simulate(people=1, cameras=3, seconds=1, seed=seed) for seed in (7, 8))
    view = other.detections.views[2]
    found = check(with_view(short, 2, counts=view.counts, keypoints=view.keypoints))[2]
    assert found["corrected"] == [] and kinds(found["uncertain"]) == [("cam3", "disagreement")]


def test_hypotheses_are_compared_though_one_camera_matches_nobody(trio):
    start = Estimate.as_given(with_camera(trio, 2, (30, 0, 0)).rig.cameras, np.zeros(3))
    fit = evaluate(start, Sampler(trio.detections).sample(start, np.arange(0, 120, 5)))
    assert np.isnan(fit.camera_errors[2])
    assert explain(Equations(fit, [0, 1, 2]), True).estimate.changed_views() == []


def test_too_few_joints_are_no_disagreement(pair):
    for v, view in enumerate(pair.detections.views):
        keypoints = view.keypoints.copy()
        keypoints[:, 3:] = np.nan, np.nan, 0
        pair = with_view(pair, v, keypoints=keypoints)
    found = check(pair)[2]
    assert found["checked"] == found["corrected"] == found["uncertain"] == []


def movement(scene, rig):
    """The mean distance in metres between the people as this rig and as the scene's place them."""
    pixels = np.stack([view.keypoints[:40, :, :2] for view in scene.detections.views], 1)
    ours, given = (triangulate(dict(enumerate(x.cameras)), pixels) for x in (rig, scene.rig))
    return np.nanmean(np.linalg.norm(ours - given, axis=-1))


@pytest.fixture(scope="module")
def exact_pair():
    return simulate(people=1, cameras=2, seconds=4, detector_noise=DetectorNoise.noise_only(0.004))


@pytest.mark.parametrize("factor", [1.05, 0.9])
def test_a_wrong_focal_length_is_not_taken_for_a_rotation(exact_pair, factor):
    first, second = exact_pair.rig.cameras
    zoomed = replace(second, matrix=second.matrix * [factor, factor, 1])
    wrong = replace(exact_pair, rig=replace(exact_pair.rig, cameras=(first, zoomed)))
    assert movement(exact_pair, check(wrong)[1]) < movement(exact_pair, wrong.rig) + 0.005


def test_exact_keypoints_show_which_of_two_cameras_was_rotated(exact_pair):
    _, rig, found = check(with_camera(exact_pair, 1, (2, 1, 0)))
    assert kinds(found["corrected"]) == [("cam2", "pose")] and movement(exact_pair, rig) < 0.02
    assert check(with_camera(exact_pair, 1, (4, 4, 0)))[2]["position_error"] > 0.03


def test_real_keypoints_do_not_show_it_and_the_position_stays_in_doubt(data):
    shelf = load_benchmark("shelf", data).with_cameras(("Camera3", "Camera4"))
    shelf = replace(shelf, detections=cut(shelf.detections, range(401, 601)))
    found = check(with_camera(shelf, 1, (-1.22, -0.32, -0.72)))[2]
    assert kinds(found["corrected"]) != [("Camera3", "pose")] and found["position_error"] > 0.05


def test_a_skeleton_that_is_drawn_too_large_changes_nothing(exact_pair):
    keypoints = exact_pair.detections.views[1].keypoints.copy()
    centres = keypoints[..., :2].mean(1, keepdims=True)
    keypoints[..., :2] = centres + 1.04 * (keypoints[..., :2] - centres)
    _, rig, found = check(with_view(exact_pair, 1, keypoints=keypoints))
    assert found["corrected"] == [] and rig.to_dict() == exact_pair.rig.to_dict()


def test_so_does_one_that_is_enlarged_about_a_fixed_point(exact_pair):
    """This is also what a zoom of either camera looks like, and a correction would gain nothing."""
    track = exact_pair.truth.people["0"]
    poses = track.positions - track.positions.mean(axis=1, keepdims=True) * [1, 1, 0]
    truth = replace(exact_pair.truth, people={"0": replace(track, positions=poses)})
    scene = simulate_detections(truth, exact_pair.rig, DetectorNoise.noise_only(0.004))
    keypoints = scene.detections.views[1].keypoints.copy()
    centre = keypoints[..., :2].mean((0, 1))
    keypoints[..., :2] = centre + 1.04 * (keypoints[..., :2] - centre)
    assert check(with_view(scene, 1, keypoints=keypoints))[2]["corrected"] == []


def test_a_camera_held_by_hand_is_said_and_not_corrected(exact_pair):
    view = exact_pair.detections.views[1]
    keypoints = view.keypoints.copy()
    keypoints[..., :2] += (np.sin(view.frames[:, None] / [13, 7]) * [25, 6])[:, None]
    found = check(with_view(exact_pair, 1, keypoints=keypoints))[2]
    assert "unsteady" in [kind for _, kind in kinds(found["uncertain"])]
    assert not [x for x in found["corrected"] if x["kind"] in ("pose", "bump")]


def test_the_jump_shows_a_bump_along_the_epipolar_lines(exact_pair):
    (bump,) = check(bumped(exact_pair, 1, 60, (0.5, 2, 0)))[2]["corrected"]
    assert (bump["camera"], bump["frame"]) == ("cam2", 60)
    assert np.degrees(bump["rotation"]) == pytest.approx([0.5, 2, 0], abs=0.3)


def test_a_saved_calibration_carries_its_uncertainty(pair, tmp_path):
    detections, rig, found = check(with_camera(pair, 1, (3, 1, 0)))
    save_refined(rig, detections, tmp_path, "given.toml")
    saved = read_rig(tmp_path / "calibration-refined.toml")
    again = check(replace(pair, rig=saved))[2]
    assert again["corrected"] == [] and again["position_error"] >= found["position_error"] > 0.03
    assert saved.transformed(1000).position_error == pytest.approx(1000 * found["position_error"])


def test_faults_are_named_with_every_correction_turned_off(trio):
    a, b, c = trio.rig.cameras
    rig = replace(trio.rig, cameras=(replace(b, name=a.name), replace(a, name=b.name), c))
    detections = check(replace(trio, rig=rig), sync="none", rig="fixed")[0]
    suspects = detections.stats["suspect_cameras"]
    assert set(suspects) == {"cam1", "cam2"} and suspects["cam1"].endswith("calibration of cam2")
    assert any("Correct the names" in note for note in detections.notes)
