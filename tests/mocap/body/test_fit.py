from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mocap
from mocap.body import stage
from mocap.body.landmarks import STANDING_TILT_DEGREES
from mocap.body.person import tree_of
from mocap.skeleton import BODY_JOINTS, FINGER_JOINTS

COUNT = 60
WAVE = np.sin(2 * np.pi * np.arange(COUNT) / 30)
WALK = {
    "pelvis_tx": np.linspace(0, 2, COUNT),
    "pelvis_ty": 0.95,
    "pelvis_list": 4 * WAVE,
    **{f"hip_flexion_{side}": 10 + 25 * sign * WAVE for side, sign in (("r", 1), ("l", -1))},
    **{f"knee_angle_{side}": 30 + 25 * sign * WAVE for side, sign in (("r", 1), ("l", -1))},
    "ankle_angle_r": 10 * WAVE,
    "arm_flex_l": 30 * WAVE,
    "elbow_flex_l": 50 + 20 * WAVE,
    "elbow_flex_r": 40,
    "neck_rotation": 30 * WAVE,
}


def angles_of(motion):
    return mocap.fit(motion).coordinates("0")


def changed(motion, change, **fields):
    """The motion after `change(points)`, which gets a view [T, 3] of each point by name."""
    track = motion.people["0"]
    positions = track.positions.copy()
    change(dict(zip(motion.joint_names, positions.swapaxes(0, 1), strict=True)))
    return replace(motion, people={"0": replace(track, positions=positions, **fields)})


def without(motion, *parts, rows=slice(None)):
    def hide(points):
        for name in points:
            if name.endswith(parts):
                points[name][rows] = np.nan

    return changed(motion, hide)


@pytest.fixture(scope="module")
def walk(perform):
    return perform(COUNT, size=0.85, up=(0.0, 0.0, 1.0), **WALK)


def test_the_angles_and_the_size_come_back(walk):
    body = mocap.fit(walk)
    angles, track = body.coordinates("0"), body.people["0"]
    for name in WALK.keys() - {"pelvis_tx", "pelvis_ty"}:
        assert np.abs(angles[name] - WALK[name]).mean() < (4 if "hip" in name else 2), name
    assert track.shape.height == pytest.approx(0.85 * 1.7, abs=0.02) and track.shape.mass is None
    assert np.abs(track.positions - walk.people["0"].positions).max() < 0.01
    posed = tree_of(track.shape).forward(track.pose)
    knee = posed.origins[:, tree_of(track.shape).names.index("tibia_l")]
    expected = track.positions[:, body.joint_names.index("left_knee")]
    np.testing.assert_allclose(body.world.from_ground(knee), expected, atol=0.003)


def test_a_body_is_saved_and_loaded_whole(walk, tmp_path):
    body = mocap.fit(walk)
    loaded = mocap.load(mocap.save(body, tmp_path / "body.h5"))
    assert isinstance(loaded, mocap.Body) and loaded.coordinate_names == body.coordinate_names
    for name, rows in body.people["0"].arrays().items():
        np.testing.assert_array_equal(loaded.people["0"].arrays()[name], rows)
    first, second = (each.people["0"].shape.markers["left_heel"] for each in (body, loaded))
    assert first[0] == second[0] and (first[1] == second[1]).all()


@pytest.mark.parametrize("heading", [37, 90, 180, -120])
def test_turning_a_take_changes_no_anatomical_angle(walk, heading):
    track, rng = walk.people["0"], np.random.default_rng(0)
    noisy = track.positions + rng.normal(0, 0.01, track.positions.shape)
    turn = Rotation.from_euler("z", heading, degrees=True).as_matrix()
    first, second = (
        angles_of(replace(walk, people={"0": replace(track, positions=points)}))
        for points in (noisy, noisy @ turn.T)
    )
    for name in first.keys() - {"pelvis_rotation", "pelvis_tx", "pelvis_ty", "pelvis_tz"}:
        np.testing.assert_allclose(first[name], second[name], atol=0.5, err_msg=name)


def test_windows_leave_no_seam_and_whole_turns_are_counted(perform, monkeypatch):
    motion = perform(COUNT, **WALK, pelvis_rotation=np.linspace(0, 700, COUNT))
    whole = angles_of(motion)
    monkeypatch.setattr(stage, "_WINDOW_FRAMES", 13)
    for name, values in angles_of(motion).items():
        np.testing.assert_allclose(values, whole[name], atol=0.5, err_msg=name)
    assert whole["pelvis_rotation"][-1] == pytest.approx(700, abs=2)


def test_a_joint_from_the_wrong_marker_is_named(walk):
    def misplace(points):
        points["left_knee"][:] = points["right_knee"] + [0, 0, 0.05]

    assert mocap.fit(walk).notes == ()
    (note,) = mocap.fit(changed(walk, misplace)).notes
    assert "left_knee by" in note and "right_" not in note


def test_a_hyperextended_knee_is_negative(perform):
    knee = 22 + 32 * WAVE
    found = angles_of(perform(COUNT, **WALK | {"knee_angle_r": knee}))["knee_angle_r"]
    assert found.min() == pytest.approx(knee.min(), abs=1)


def test_a_trunk_folded_onto_the_thighs_does_not_flip_the_hips(perform):
    fold = 50 - 50 * np.cos(np.linspace(0, 2 * np.pi, COUNT))
    legs = {f"{name}_{side}": 1.5 * fold for name in ("hip_flexion", "knee_angle") for side in "rl"}
    angles = angles_of(
        perform(COUNT, **legs, pelvis_tilt=-0.3 * fold, lumbar_extension=-0.75 * fold)
    )
    assert np.abs(np.diff(angles["hip_flexion_r"])).max() < 12


@pytest.mark.parametrize("flexion", [10, 80])
def test_a_leg_raised_sideways_past_the_horizontal_is_followed(perform, flexion):
    lift = 52 * np.cos(np.linspace(0, 2 * np.pi, COUNT)) - 52
    motion = perform(COUNT, hip_flexion_r=flexion, hip_adduction_r=lift, knee_angle_r=60)
    body = mocap.fit(motion)
    assert np.abs(np.diff(body.coordinates("0")["hip_flexion_r"])).max() < 12
    assert np.abs(body.people["0"].positions - motion.people["0"].positions).max() < 0.03


def test_a_toe_walker_reads_as_one(perform):
    walk = WALK | {"ankle_angle_r": 10 * WAVE - 10, "ankle_angle_l": -10}
    motion = perform(COUNT, **walk)
    uncertain = np.full(motion.people["0"].source.shape, 0.04)
    angles = angles_of(changed(motion, lambda _: None, uncertainty=uncertain))
    assert [angles[f"ankle_angle_{side}"].mean() for side in "rl"] == pytest.approx(
        [-10] * 2, abs=2
    )


@pytest.mark.parametrize("plane", [-6, 0, 4, 15])
@pytest.mark.parametrize("window", [400, 11])
def test_an_arm_raised_sideways_has_continuous_angles(perform, monkeypatch, plane, window):
    monkeypatch.setattr(stage, "_WINDOW_FRAMES", window)
    motion = perform(120, fps=60.0, elbow_flex_r=30)
    lift = 80 - 80 * np.cos(np.linspace(0, 2 * np.pi, 120))
    turns = Rotation.from_euler("y", plane, True) * Rotation.from_euler("x", -lift[:, None], True)
    turns = turns * Rotation.from_euler("y", -plane, True)

    def raise_arm(points):
        for name in ("right_elbow", "right_wrist"):
            points[name][:] = (
                turns.apply(points[name] - points["right_shoulder"]) + points["right_shoulder"]
            )

    motion = changed(motion, raise_arm)
    body = mocap.fit(motion)
    arm = np.array([body.coordinates("0")[f"arm_{name}_r"] for name in ("flex", "add", "rot")])
    assert np.abs(np.diff(arm)).max() < 15 and np.abs(arm[:, -1]).max() < 10
    assert np.abs(body.people["0"].positions - motion.people["0"].positions).max() < 0.04


def test_a_windmilling_arm_and_a_somersault_are_followed(perform):
    circle = np.linspace(0, 720, COUNT)
    motion = perform(COUNT, **WALK | {"arm_flex_l": circle, "pelvis_tilt": -circle / 2})
    body = mocap.fit(motion)
    assert np.abs(body.coordinates("0")["arm_flex_l"] - circle).max() < 8
    assert np.abs(body.people["0"].positions - motion.people["0"].positions).max() < 0.015


def test_a_coordinate_that_nothing_observed_has_no_value(walk):
    body = mocap.fit(without(without(walk, "knee", "ankle"), "left_wrist", rows=slice(20, 40)))
    angles = body.coordinates("0")
    for name in ("hip_flexion_r", "knee_angle_l", "ankle_angle_r", "mtp_angle_r", "pro_sup_l"):
        assert np.isnan(angles[name]).all(), name
    assert np.flatnonzero(np.isnan(angles["elbow_flex_l"])).tolist() == list(range(20, 40))
    pose = body.people["0"].pose
    assert np.isfinite(pose).all() and np.abs(np.diff(pose, axis=0)).max() < np.radians(20)


def test_legs_alone_give_no_tilt(walk):
    angles = angles_of(without(walk, "shoulder", "elbow", "wrist", "ear", "nose"))
    assert np.isnan(angles["pelvis_tilt"]).all() and np.isnan(angles["lumbar_bending"]).all()
    assert np.abs(angles["hip_flexion_r"] - WALK["hip_flexion_r"]).mean() < 2


def test_the_pelviss_markers_give_its_tilt(perform):
    spines = ("left_asis", "right_asis", "left_psis", "right_psis")
    motion = perform(
        COUNT, names=(*BODY_JOINTS, *spines), **WALK, pelvis_tilt=-15, lumbar_extension=15
    )
    motion = replace(motion, joint_names=(*BODY_JOINTS, "lasi", "rasi", "lpsi", "rpsi"))
    assert angles_of(motion)["pelvis_tilt"].mean() == pytest.approx(-15, abs=0.5)


def test_a_skin_marker_joins_its_segment_and_a_stray_point_none(walk):
    track, at = walk.people["0"], walk.joint_names.index
    shank = (track.positions[:, at("left_knee")] + track.positions[:, at("left_ankle")]) / 2
    positions = np.concatenate([track.positions, shank[:, None], 0 * shank[:, None]], axis=1)
    people = {"0": mocap.Track(track.frames, positions, np.ones(positions.shape[:2], np.uint8))}
    fitted = mocap.fit(replace(walk, joint_names=(*BODY_JOINTS, "m1", "m2"), people=people)).people[
        "0"
    ]
    assert fitted.shape.markers["m1"][0] == "tibia_l" and np.isnan(fitted.positions[:, -1]).all()


def test_captured_fingers_are_fitted(perform):
    hand = {
        "pro_sup_r": 60,
        "wrist_flex_r": 30,
        "forefinger2_flex_r": 45 + 40 * WAVE,
        "thumb2_flex_l": 30,
    }
    angles = angles_of(perform(COUNT, names=(*BODY_JOINTS, *FINGER_JOINTS), **WALK | hand))
    for name, truth in hand.items():
        assert np.abs(angles[name] - truth).mean() < 8, name


def test_the_stated_uncertainty_discounts_a_wrong_keypoint(walk):
    uncertainty = np.full(walk.people["0"].source.shape, 0.005)
    uncertainty[5:10, walk.joint_names.index("right_knee")] = 0.6

    def shift(points):
        points["right_knee"][5:10, 0] += 0.15

    angles = angles_of(changed(walk, shift, uncertainty=uncertainty))
    assert np.abs(angles["knee_angle_r"] - WALK["knee_angle_r"]).max() < 3


def test_a_draw_is_followed_however_uncertain_it_is(walk):
    uncertainty = np.full(walk.people["0"].source.shape, 0.02)
    uncertainty[15:45] = 0.4
    estimate = changed(walk, lambda _: None, uncertainty=uncertainty)
    draw = replace(estimate, settings={"refine": {"draw": True}})
    moved = [
        np.abs(mocap.fit(motion).people["0"].positions - walk.people["0"].positions).max()
        for motion in (draw, estimate)
    ]
    assert moved[0] < 0.02 < moved[1]


def test_people_without_a_pelvis_are_left_out_and_one_frame_is_enough(walk, perform):
    people = {"0": without(walk, "left_hip").people["0"], "1": perform(1).people["0"]}
    body = mocap.fit(replace(walk, people=people))
    assert list(body.people) == ["1"] and "Person 0 gets no body" in body.notes[-1]


def test_the_cameras_keypoints_improve_unrefined_points(small_scene):
    matches = mocap.match(small_scene.detections, small_scene.rig)
    motion = mocap.triangulate(matches)
    plain, with_views = (mocap.fit(motion, matches=given) for given in (None, matches))
    distance = np.linalg.norm(
        plain.people["0"].positions - with_views.people["0"].positions, axis=-1
    )
    assert 0 < np.nanmean(distance) < 0.01


@pytest.mark.parametrize(
    ("trial", "limit"), [("joints/walking1", 1.6), ("joints/DJ1", 1.6), ("walking1", 1.8)]
)
def test_a_gait_labs_points_give_its_angles(data, trial, limit):
    from benchmarks.body import Take, score_takes

    path = data / "lab" / "gait-lab" / f"{trial}.trc"
    errors = score_takes([Take(path.stem, mocap.import_path(path))], data / "lab" / "gait-lab")
    assert errors[0] < limit


def test_a_patients_knee_and_pelvis_read_as_the_labs_own(data):
    angles = angles_of(mocap.import_path(data / "lab" / "crouch" / "walk.c3d"))
    assert np.nanmin(angles["knee_angle_r"]) == pytest.approx(-8.6, abs=2)
    anterior_tilt = STANDING_TILT_DEGREES - np.nanmean(angles["pelvis_tilt"])
    assert anterior_tilt == pytest.approx(10.5, abs=1)
