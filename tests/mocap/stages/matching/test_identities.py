"""Who is who, and which side is which, where the tracker alone cannot tell."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mocap.research.simulation.camera_ring import look_at_camera
from mocap.research.simulation.crowd import Walker
from mocap.research.simulation.detector import DetectorNoise
from mocap.research.simulation.events import compare, draw_event
from mocap.research.simulation.scene import simulate, simulate_detections
from mocap.skeleton import BODY_JOINTS
from mocap.stages.matching.joint_set import SWAP_ALL, SWAP_HIPS, SWAP_LEGS, SWAP_UPPER, swap_orders
from mocap.stages.matching.labels import run_pass
from mocap.stages.matching.sides import find_swaps
from mocap.stages.matching.stage import match
from mocap.stages.matching.summary import AMBIGUITIES
from mocap.stages.triangulation.stage import triangulate

QUIET = DetectorNoise.noise_only(0.006)


@pytest.fixture(scope="module")
def alone():
    return simulate(people=1, cameras=3, seconds=6, detector_noise=QUIET)


def film(scene, *people):
    track = scene.truth.people["0"]
    frames = np.arange(len(people[0]))
    tracks = {str(i): replace(track, frames=frames, positions=p) for i, p in enumerate(people)}
    return simulate_detections(replace(scene.truth, people=tracks), scene.rig, QUIET)


def match_scene(scene):
    return match(scene.detections, scene.rig)


def spans(matches):
    return sorted((int(p.frames[0]), int(p.frames[-1])) for p in matches.people.values())


def scaled(poses, factor):
    floor = poses.mean(axis=1, keepdims=True) * [1, 1, 0]
    return floor + factor * (poses - floor)


@pytest.mark.parametrize("swap", [SWAP_ALL, SWAP_LEGS | SWAP_HIPS, SWAP_LEGS, SWAP_UPPER])
@pytest.mark.parametrize("frames", [range(40, 150), range(130), range(60, 180)])
def test_a_long_swap_in_most_views_is_undone(alone, edit, swap, frames):
    def exchange(v, frame, owner, keypoints):
        when = np.isin(frame, frames) & (v < 2)
        keypoints[when] = keypoints[when][:, swap_orders(BODY_JOINTS)[swap]]

    found = triangulate(match_scene(edit(alone, exchange))).people["0"].positions
    assert np.nanmean(np.linalg.norm(found - alone.truth.people["0"].positions, axis=-1)) < 0.015


@pytest.mark.parametrize("view", [0, 1])
@pytest.mark.parametrize("spread", [2, 5], ids=["shoulders too wide", "rays that miss"])
@pytest.mark.parametrize("tracker_errs", [False, True])
def test_two_level_cameras_with_opposite_sides_are_paired_rightly(
    alone, edit, monkeypatch, view, spread, tracker_errs
):
    poses = np.tile(Walker.draw(np.random.default_rng(0)).pose(*np.zeros((3, 1))), (180, 1, 1))
    places = {"a": [7, -spread, 1.0], "b": [7, spread, 1.0]}
    cameras = [look_at_camera(n, np.array(at), np.array([0, 0, 1.0])) for n, at in places.items()]
    scene = film(replace(alone, rig=replace(alone.rig, cameras=tuple(cameras))), poses)

    def exchange(v, frame, owner, keypoints):
        if v == view:
            keypoints[:] = keypoints[:, swap_orders(BODY_JOINTS)[SWAP_ALL]]

    def believe_the_detector(take, labels, *arguments, **options):
        """As the tracker does when a real detector's bias misleads it in the first frame."""
        histories = run_pass(take, labels, *arguments, **options)
        for swap in labels.swap:
            swap[:] = 0
        return histories

    if tracker_errs:
        monkeypatch.setattr("mocap.stages.matching.identities.run_pass", believe_the_detector)
    found = triangulate(match_scene(edit(scene, exchange))).people["0"].positions
    assert np.nanmean(np.linalg.norm(found - poses, axis=-1)) < 0.025


def test_a_few_wrongly_paired_frames_do_not_swap_the_second_before(alone, monkeypatch):
    """In those frames the pose turns smoothly to its other side, and then it jumps back."""
    found = []

    def mispair(track, take):
        for row, degrees in enumerate((35, 70, 105, 140, 175), 25):
            centre = track.points[row].mean(axis=0)
            turn = Rotation.from_euler("z", degrees, degrees=True)
            track.points[row] = centre + turn.apply(track.points[row] - centre)
            track.pairing[row], track.votes[row] = -1.5, 0
        found.append(find_swaps(track, take))
        return found[-1]

    monkeypatch.setattr("mocap.stages.matching.identities.find_swaps", mispair)
    match_scene(alone)
    assert not found[0][:25].any() and not found[0][30:].any()


def test_legs_that_are_really_crossed_stay_crossed(alone):
    poses = alone.truth.people["0"].positions[:, swap_orders(BODY_JOINTS)[SWAP_LEGS]]
    true = alone.truth.people["0"].positions
    poses = 0.7 * poses + 0.3 * true  # The knees cross by 8 cm.
    found = triangulate(match_scene(film(alone, poses))).people["0"].positions
    assert np.nanmean(np.linalg.norm(found - poses, axis=-1)) < 0.015


@pytest.mark.parametrize("gap", [3, 12, 25])
@pytest.mark.parametrize(("factor", "people"), [(1.0, 1), (1.1, 2), (0.9, 2)])
def test_somebody_with_other_limbs_in_the_same_place_is_another_person(alone, gap, factor, people):
    first = alone.truth.people["0"].positions.copy()
    second = scaled(first, factor)
    first[80:], second[: 80 + gap] = np.nan, np.nan
    matches = match_scene(film(alone, first, second))
    assert spans(matches) == ([(0, 179)] if people == 1 else [(0, 79), (80 + gap, 179)])
    assert matches.stat(AMBIGUITIES) == ()


def test_a_link_across_an_absence_is_reported_unless_the_limbs_confirm_it(alone, monkeypatch):
    poses = alone.truth.people["0"].positions.copy()
    poses[80:92] = np.nan
    monkeypatch.setattr(
        "mocap.stages.matching.linking.score_lengths",
        lambda a, b, noise: np.ones(np.broadcast(a, b).shape),
    )
    (ambiguity,) = match_scene(film(alone, poses)).stat(AMBIGUITIES)
    assert (ambiguity.people, ambiguity.first, ambiguity.last) == (("0",), 79, 92)


@pytest.mark.parametrize(("factor", "ambiguous"), [(1.0, True), (1.1, False)])
def test_two_people_who_vanish_together_are_told_apart_or_reported(alone, factor, ambiguous):
    poses = alone.truth.people["0"].positions
    poses = poses - poses.mean(axis=1, keepdims=True) * [1, 1, 0]
    angle = np.interp(np.arange(180), [60, 120], [0, np.pi / 2])
    offset = 0.5 * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])[:, None]
    people = poses + offset, scaled(poses, factor) - offset
    for person in people:
        person[60:120] = np.nan
    matches = match_scene(film(alone, *people))
    assert len(matches.people) == 2
    found = [(a.people, a.first, a.last) for a in matches.stat(AMBIGUITIES)]
    assert found == ([(("0", "1"), 59, 120)] if ambiguous else [])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("event", "people"), [("poster", 1), ("statue", 2)])
def test_a_picture_is_nobody_but_a_person_who_stands_still_is(event, people, seed):
    take = draw_event(seed, event=event)
    matches = match(take.detections, replace(take.rig, up=take.up))
    assert len(matches.people) == people and compare(take, triangulate(matches))[1] == ""
    assert any("picture" in note for note in matches.notes) == (event == "poster")


def test_a_brief_glimpse_of_a_picture_is_nobody_either(alone):
    poses = alone.truth.people["0"].positions
    flat = np.repeat(poses[:1], len(poses), axis=0) * [1, 0, 1] + [0, 2, 0]
    flat[20:60] = np.nan
    matches = match_scene(film(alone, poses, flat))
    assert len(matches.people) == 1 and "Left out 1 flat" in matches.notes[-1]


@pytest.mark.parametrize(("metres", "people"), [(0.1, 1), (0.3, 2)])
def test_a_second_track_on_one_body_is_dropped_but_a_hug_is_not(alone, metres, people):
    poses = alone.truth.people["0"].positions
    assert len(match_scene(film(alone, poses, poses + np.array([metres, 0, 0]))).people) == people


def test_a_brief_shifted_copy_is_dropped(alone):
    poses = alone.truth.people["0"].positions
    copy = poses + np.array([0.25, 0, 0])
    copy[40:] = np.nan
    assert len(match_scene(film(alone, poses, copy)).people) == 1


@pytest.mark.parametrize(("gap", "first"), [(0, 0), (12, 32)])
def test_a_brief_sighting_by_one_camera_must_lead_to_the_person(alone, edit, gap, first):
    def hide(v, frame, owner, keypoints):
        return (frame >= 20 + gap) | ((frame < 20) & (v == 0))

    assert spans(match_scene(edit(alone, hide))) == [(first, 179)]


@pytest.mark.parametrize("absent", ["left_wrist", "left_", "_hip", "nose"])
def test_a_detector_may_lack_any_joints(absent):
    take = draw_event(0, event="hidden", cameras=2)
    kept = [j for j, name in enumerate(BODY_JOINTS) if absent not in name]
    views = tuple(replace(v, keypoints=v.keypoints[:, kept]) for v in take.detections.views)
    names = tuple(BODY_JOINTS[j] for j in kept)
    assert (
        len(match(replace(take.detections, views=views, joint_names=names), take.rig).people) == 1
    )


def test_the_rows_follow_the_frames_in_which_somebody_is_seen(alone):
    poses = np.tile(alone.truth.people["0"].positions, (4, 1, 1))
    seen = np.r_[:60, 120:180, 400:460, 660:720]
    poses[np.setdiff1d(np.arange(720), seen)] = np.nan
    (person,) = match_scene(film(alone, poses)).people.values()
    np.testing.assert_array_equal(person.frames, np.r_[:180, 400:460, 660:720])
    np.testing.assert_array_equal(person.frames[(person.detection >= 0).any(axis=1)], seen)
