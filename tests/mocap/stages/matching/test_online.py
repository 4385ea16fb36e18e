import numpy as np

from mocap.geometry.point_fit import fit_joints
from mocap.research.simulation.detector import DetectorNoise
from mocap.research.simulation.scene import simulate
from mocap.skeleton import BODY_JOINTS, mirror_order
from mocap.stages.matching.online import OnlineMatcher
from mocap.stages.matching.settings import MatchSettings


def views_of(scene, row):
    return [
        view.keypoints[view.starts[row] : view.starts[row + 1]] for view in scene.detections.views
    ]


def error(matcher, keypoints, truth):
    fits, _ = fit_joints(matcher.model.cameras, matcher.model.observe_poses(keypoints[None]), 4.0)
    return np.nanmean(np.linalg.norm(fits["point"][0] - truth, axis=-1))


def test_each_number_stays_on_one_person(scene, monkeypatch):
    monkeypatch.setattr("mocap.stages.matching.online._MAX_LABELS", 3)
    matcher, on = OnlineMatcher(scene.detections, scene.rig, MatchSettings()), []
    for row in range(180):
        for number, keypoints in matcher.step(row / 30, views_of(scene, row)).items():
            errors = [
                error(matcher, keypoints, p.positions[row]) for p in scene.truth.people.values()
            ]
            on.append((number, np.argmin(errors)))
    assert len(set(on)) == 3 and len(on) > 3 * 160


def test_numbers_are_not_reused_and_ended_tracks_are_forgotten(scene, monkeypatch):
    monkeypatch.setattr("mocap.stages.matching.online._MAX_LABELS", 4)
    matcher, numbers = OnlineMatcher(scene.detections, scene.rig, MatchSettings()), []
    for visit in range(8):
        assert matcher.step(10 * visit - 1, [np.zeros((0, 19, 3))] * 5) == {}
        seen = [matcher.step(10 * visit + row / 30, views_of(scene, row)) for row in range(20)]
        assert seen[0] == {}
        numbers += seen[-1]
    assert sorted(numbers) == list(range(24))
    assert len(matcher._tracker.histories) < 8


def test_anatomy_and_one_view_overrule_a_swapped_majority():
    scene = simulate(people=1, cameras=3, seconds=3, detector_noise=DetectorNoise.noise_only(0.006))
    matcher = OnlineMatcher(scene.detections, scene.rig, MatchSettings())
    for row in range(90):
        views = views_of(scene, row)
        if row >= 30:
            views[:2] = [view[:, mirror_order(BODY_JOINTS)] for view in views[:2]]
        people = matcher.step(row / 30, views)
    assert error(matcher, people[0], scene.truth.people["0"].positions[-1]) < 0.02
