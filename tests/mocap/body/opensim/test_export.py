import re
from dataclasses import replace

import numpy as np
import pytest

import mocap
from benchmarks.body import read_mot
from mocap.body.model import generic_tree
from mocap.body.opensim.model import load_model

WAVE = np.sin(2 * np.pi * np.arange(40) / 20)
ANGLES = {
    "pelvis_rotation": np.linspace(0, 400, 40),
    "pelvis_tilt": -8,
    "pelvis_tx": 7.0,
    "hip_flexion_r": 35 + 25 * WAVE,
    "knee_angle_r": 60 + 30 * WAVE,
    "hip_flexion_l": 8,
    "arm_flex_l": 40 + 40 * WAVE,
    "elbow_flex_l": 50 + 20 * WAVE,
}


@pytest.fixture(scope="module")
def body(perform):
    return mocap.fit(perform(fps=20.0, size=0.85, up=(0.0, 0.0, 1.0), **ANGLES))


def export(body, folder, **settings):
    notes, settings = [], mocap.KinematicsSettings(**settings)
    osim, mot = mocap.inverse_kinematics(body, folder, settings, notes=notes)
    return osim, read_mot(mot), " ".join(notes)


def marker_errors(osim, body):
    """Metres from the markers, as OpenSim poses the saved files, to the body's points."""
    import opensim

    model = opensim.Model(str(osim))
    table, state = opensim.TimeSeriesTable(str(osim.with_suffix(".mot"))), model.initSystem()
    model.getSimbodyEngine().convertDegreesToRadians(table)
    errors, points = [], body.world.in_ground(body.people["0"].positions)
    for row in (5, 15):
        for name, value in zip(
            table.getColumnLabels(), table.getMatrix().to_numpy()[row], strict=True
        ):
            model.getCoordinateSet().get(name).setValue(state, value, False)
        model.realizePosition(state)
        for marker, joint in (("RBigToe", "right_big_toe"), ("LElbow", "left_elbow")):
            found = model.getMarkerSet().get(marker).getLocationInGround(state).to_numpy()
            errors.append(np.linalg.norm(found - points[row, body.joint_names.index(joint)]))
    return np.array(errors), model.getTotalMass(state)


def test_forward_kinematics_is_opensims(generic, random_poses):
    posed = generic.tree.forward(random_poses)
    native = np.array([generic.body_transforms(pose) for pose in random_poses])
    np.testing.assert_allclose(posed.rotations, native[..., :3, :3], atol=5e-4)
    np.testing.assert_allclose(posed.origins, native[..., :3, 3], atol=5e-4)


def test_the_bodys_segments_turn_as_rajagopals(generic, random_poses):
    tree, theirs = generic_tree(), generic.tree
    poses = np.zeros((len(random_poses), len(tree.rest)))
    poses[:, tree.columns(theirs.coordinates)] = random_poses
    ours, native = tree.forward(poses), theirs.forward(random_poses)
    for name in ("torso", "toes_l", "toes_r", "ulna_l", "ulna_r"):
        i, j = tree.names.index(name), theirs.names.index(name)
        np.testing.assert_allclose(ours.rotations[:, i], native.rotations[:, j], atol=0.01)
        if "toes" in name:
            np.testing.assert_allclose(ours.origins[:, i], native.origins[:, j], atol=0.003)


def test_opensim_plays_the_bodys_own_angles_in_the_labs_frame(rajagopal, body, tmp_path):
    late = replace(body, world=replace(body.world, time_offset=0.96))
    osim, angles, notes = export(late, tmp_path / "a b é", mass=41)
    np.testing.assert_allclose(angles.pop("time"), 0.96 + np.arange(40) / 20)
    np.testing.assert_allclose(
        angles.pop("knee_angle_r_beta"), np.radians(angles["knee_angle_r"]), atol=1e-5
    )
    del angles["knee_angle_l_beta"]
    for name, values in angles.items():
        np.testing.assert_allclose(values, body.coordinates("0")[name], atol=1e-3)
    assert "mtp_angle_r" in notes and "mtp_angle_r" not in angles
    errors, mass = marker_errors(osim, body)
    assert errors.max() < 0.01 and mass == pytest.approx(41)


def test_signs_come_from_the_users_model(rajagopal, body, tmp_path):
    def reverse(found):
        return found[1] + " ".join(str(-float(x)) for x in found[2].split())

    knee = r"(<TransformAxis name=\"rotation1\">(?:(?!<axis>).)*?knee_angle_r<.*?<axis>)([^<]+)"
    text = re.sub(knee, reverse, rajagopal.read_text(encoding="utf-8"), count=1, flags=re.S)
    limits = r"(<Coordinate name=\"knee_angle_r\">.*?<range>)[^<]+"
    (tmp_path / "own.osim").write_text(re.sub(limits, r"\1-2.1 0.2", text, count=1, flags=re.S))
    osim, angles, _ = export(body, tmp_path, model=str(tmp_path / "own.osim"))
    own = body.coordinates("0")
    assert np.abs(angles["knee_angle_r"] + own["knee_angle_r"]).mean() < 4
    assert np.abs(angles["hip_flexion_r"] - own["hip_flexion_r"]).mean() < 3
    assert marker_errors(osim, body)[0][1::2].max() < 0.015


def test_a_scaled_model_keeps_its_sizes_and_its_mass(rajagopal, body, perform, tmp_path):
    scaled, _, _ = export(perform(2, size=0.87), tmp_path / "static", mass=47)
    osim, angles, _ = export(body, tmp_path, model=str(scaled))
    before, after = load_model(scaled), load_model(osim)
    assert after.mass == pytest.approx(47)
    for first, second in zip(before.tree.segments, after.tree.segments, strict=True):
        np.testing.assert_allclose(first.before, second.before, atol=1e-9)
    assert np.abs(angles["knee_angle_r"] - body.coordinates("0")["knee_angle_r"]).mean() < 2


def test_a_motion_without_a_pelvis_is_refused(perform, tmp_path):
    with pytest.raises(mocap.MocapError, match="both hips"):
        export(perform(names=("left_knee", "right_knee")), tmp_path)


def test_a_run_without_knee_markers_has_no_knee_columns(data, rajagopal, tmp_path):
    motion = mocap.import_path(data / "lab" / "opensim" / "subject02_running.trc")
    _, angles, notes = export(motion, tmp_path)
    assert "pelvis_tilt" in angles and "knee_angle_r" in notes
    assert [name for name in angles if name.startswith(("knee", "ankle"))] == []
