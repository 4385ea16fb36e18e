from dataclasses import replace

import numpy as np
import pytest

from calib.rotations import degrees_between, from_vector
from mocap.data import Source
from mocap.geometry.vectors import length
from mocap.live.delays import DelayEstimator
from mocap.live.detection import Sighting
from mocap.live.estimator import PoseEstimator
from mocap.live.history import KeypointHistory
from mocap.pipeline.live_settings import LiveSettings
from mocap.research.simulation.scene import simulate
from mocap.skeleton import BODY_JOINTS, LIMB_JOINTS

LIMBS = [BODY_JOINTS.index(name) for name in LIMB_JOINTS]


@pytest.fixture(scope="module")
def scene():
    return simulate(people=2, cameras=3, seconds=2, seed=1)


def sightings(scene, row, hidden=()):
    """Each camera's people in a frame, without the hidden ones."""
    found = {}
    for view, owners in zip(scene.detections.views, scene.owners, strict=True):
        rows = slice(*view.starts[row : row + 2])
        keypoints = view.keypoints[rows][~np.isin(owners[rows], hidden)]
        found[view.name] = Sighting(row / scene.truth.fps, keypoints.copy())
    return found


def history_of(rig):
    return KeypointHistory(BODY_JOINTS, {camera.name: camera.size for camera in rig.cameras})


def estimator(rig, notify=print, **options):
    offsets = np.zeros(len(rig.cameras))
    return PoseEstimator(history_of(rig), rig, offsets, LiveSettings(**options), notify)


def nearest(scene, row, person):
    """The true person who is nearest, and their limbs' mean distance."""
    errors = {
        name: length(track.positions[row] - person.positions)[LIMBS].mean()
        for name, track in scene.truth.people.items()
    }
    return min(errors.items(), key=lambda entry: entry[1])


def test_people_are_fitted_in_metres_whatever_the_calibrations_unit(scene):
    notes = []
    live = estimator(replace(scene.rig.transformed(1000), metric=False, up=None), notes.append)
    steps = [live.step(sightings(scene, row)) for row in range(30)]
    assert "it is mm" in notes[0]
    for name in "01":
        owners, errors = zip(
            *(nearest(scene, row, steps[row].people[name]) for row in range(10, 30)), strict=True
        )
        assert len(set(owners)) == 1
        assert np.mean(errors) < 0.05
    person = steps[-1].people["0"]
    assert 0.7 < person.coordinates["pelvis_ty"] < 1.2
    assert np.isnan(person.coordinates["wrist_flex_r"])  # no point shows the hand


def test_it_goes_on_with_one_camera_and_the_others_rejoin(scene):
    live, first = estimator(scene.rig, people=1), scene.rig.names[0]
    for row in range(36):
        found = sightings(scene, row, hidden=[1])
        people = live.step({first: found[first]} if 18 <= row < 27 else found).people
        if row == 26:
            assert (people["0"].source == Source.GENERATED).all()
            assert nearest(scene, row, people["0"])[1] < 0.15
    assert (people["0"].source == Source.MEASURED).mean() > 0.7
    assert nearest(scene, row, people["0"])[1] < 0.06


def test_one_who_comes_later_or_is_lost_keeps_their_own_name(scene):
    live, seen = estimator(scene.rig), {"0": set(), "1": set()}
    for row in range(60):
        hidden = [0] if row < 8 else [1] if 12 <= row < 45 else []
        people = live.step(sightings(scene, row, hidden)).people
        for name, person in people.items():
            seen[name].add(nearest(scene, row, person)[0])
        if row == 40:
            assert list(people) == ["1"]
    assert list(people) == ["0", "1"]
    assert seen == {"0": {"1"}, "1": {"0"}}


def test_someone_whose_hips_are_never_seen_gets_a_body_without_leg_angles(scene):
    live = estimator(scene.rig)
    lower = [
        any(p in name for p in ("hip", "knee", "ankle", "heel", "toe")) for name in BODY_JOINTS
    ]
    for row in range(20):
        found = sightings(scene, row, hidden=[1])
        for sighting in found.values():
            sighting.keypoints[:, lower] = np.nan, np.nan, 0
        people = live.step(found).people
    errors = length(people["0"].positions - scene.truth.people["0"].positions[row])
    assert errors[~np.array(lower)].mean() < 0.06
    assert np.isnan(people["0"].coordinates["knee_angle_l"])
    assert np.isfinite(people["0"].coordinates["elbow_flex_l"])


def test_a_camera_that_cannot_be_placed_gives_a_message_and_no_pose(scene):
    first, second, third = scene.rig.cameras
    moved = replace(second, rotation=third.rotation, translation=third.translation + 1)
    notes = []
    live = estimator(replace(scene.rig, cameras=(first, moved)), notes.append)
    for row in range(0, 60, 3):
        found = sightings(scene, row, hidden=[1])
        slowed = {name: replace(found[name], time=row / 15) for name in scene.rig.names[:2]}
        assert not live.step(slowed).people
    assert "disagree on where" in notes[-1]


def test_a_camera_that_was_turned_since_its_calibration_is_corrected():
    scene, notes = simulate(people=1, cameras=3, seconds=6, fps=15, seed=2), []
    *others, last = scene.rig.cameras
    turn = from_vector(np.radians([3, 0, 0]))
    turned = replace(last, rotation=turn @ last.rotation, translation=turn @ last.translation)
    live = estimator(replace(scene.rig, cameras=(*others, turned)), notes.append)
    steps = [live.step(sightings(scene, row)) for row in range(90)]
    assert f"{last.name} is off its calibration" in notes[0]
    assert degrees_between(live.rig.cameras[-1].rotation, last.rotation) < 0.5
    assert nearest(scene, 89, steps[-1].people["0"])[1] < 0.05


@pytest.mark.parametrize("delays", [(0, 0, 0), (0.2, 0, 0.05)])
def test_each_cameras_delay_is_found_from_the_motion(scene, delays):
    history, late = history_of(scene.rig), dict(zip(scene.rig.names, delays, strict=True))
    estimate = DelayEstimator(scene.rig, history, np.zeros(3))
    for row in range(60):
        history.add(
            {n: replace(s, time=s.time + late[n]) for n, s in sightings(scene, row).items()}
        )
        estimate.update(row / 30)
    assert estimate.offsets == pytest.approx(max(delays) - np.array(delays), abs=0.015)
