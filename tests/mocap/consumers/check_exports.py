"""Opens the exports in OpenSim, Pose2Sim, Blender and the glTF validator: `make test-consumers`."""

import json
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.peers import POSE2SIM, peer_python
from mocap.body.opensim.export import inverse_kinematics
from mocap.body.stage import as_body
from mocap.io.importing import import_path
from mocap.io.joint_names import marker_names
from mocap.io.stagefile.hdf5 import load
from mocap.pipeline.export import export

HERE = Path(__file__).parent
ROOT = HERE.parents[2]
BONE_AT_JOINT = {
    f"{side}_{joint}": side.title() + bone
    for side in ("left", "right")
    for joint, bone in (("elbow", "ForeArm"), ("wrist", "Hand"), ("knee", "Leg"), ("ankle", "Foot"))
}
TAKES = {
    "shelf": ["shelf/keypoints", "--fps", "25"],
    "treadmill-one": ["treadmill-one/videos"],
    "treadmill-two": ["treadmill-two/videos"],
}


@pytest.fixture(scope="module", params=["synthetic", *TAKES])
def take(request, walker, tmp_path_factory):
    """A motion with Z up, and its files by suffix."""
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "synthetic":
        motion = walker(first=300, fps=30000 / 1001, people=2)
        motion.people["0"].positions[8, -1] = np.nan
    else:
        motion = run_pipeline(request.getfixturevalue("data"), request.param)
    assert motion.up.tolist() == [0, 0, 1]
    paths = export(motion, folder, "all")
    return motion, {p.suffix: [q for q in paths if q.suffix == p.suffix] for p in paths}


def run_pipeline(data, name):
    """The pipeline's result. Its folder is kept, so that the next check need not run it again."""
    source, *options = TAKES[name]
    out = ROOT / "build" / "consumers" / name
    command = [ROOT / ".venv/bin/mocap", "run", data / source, *options, "--out", out]
    subprocess.run(command, check=True, capture_output=True)
    return load(out / "refined.h5")


def run_consumer(program, arguments, tmp_path, **environment):
    """Run one of the in_* scripts, and give the JSON that it writes."""
    result = tmp_path / "result.json"
    command = [str(word) for word in (*program, result, *arguments)]
    done = subprocess.run(command, capture_output=True, cwd=tmp_path, env=os.environ | environment)
    assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")[-3000:]
    return json.loads(result.read_text())


@pytest.mark.parametrize("suffix", [".trc", ".c3d"])
def test_opensim_reads_the_markers(take, suffix, tmp_path):
    motion, files = take
    program = [ROOT / ".venv-opensim/bin/python", HERE / "in_opensim.py"]
    tables = run_consumer(program, files[suffix], tmp_path)
    for track, table in zip(motion.people.values(), tables, strict=True):
        positions = np.reshape(table["positions"], (-1, *track.positions.shape[1:]))
        times = np.subtract(table["times"], table["times"][0])
        if suffix == ".trc":
            positions = positions[..., [0, 2, 1]] * [1, -1, 1]
        else:
            rows = track.frames - track.frames[0]
            positions, times = positions[rows] / 1000, times[rows]
        assert table["names"] == marker_names(motion.joint_names)
        assert table["unit"] == {".trc": "m", ".c3d": "mm"}[suffix]
        assert table["rate"] == pytest.approx(motion.fps)
        np.testing.assert_allclose(times, (track.frames - track.frames[0]) / motion.fps, atol=1e-5)
        np.testing.assert_allclose(positions, track.positions, atol=2e-6)


def test_opensim_poses_the_model_on_the_keypoints(take, rajagopal, tmp_path):
    motion, _ = take
    paths = inverse_kinematics(motion, tmp_path / "kinematics")
    program = [ROOT / ".venv-opensim/bin/python", HERE / "in_opensim.py"]
    tables = run_consumer(program, [path for path in paths if path.suffix == ".mot"], tmp_path)
    markers = marker_names(motion.joint_names)
    for track, table in zip(motion.people.values(), tables, strict=True):
        np.testing.assert_allclose(table["times"], track.frames / motion.fps, atol=1e-6)
        names = [name for name in table["markers"] if name in markers]
        assert len(names) >= 12
        posed = np.stack([table["markers"][name] for name in names], axis=1)
        ours = track.positions[:, [markers.index(name) for name in names]]
        known = np.isfinite(ours).all(axis=-1)
        posed, ours = (points[known] - points[known].mean(axis=0) for points in (posed, ours))
        _, distance = Rotation.align_vectors(posed, ours)  # the model is on the levelled floor
        error = distance / np.sqrt(len(ours))
        print(f"\n{error * 1000:.0f} mm root mean square")
        assert error < 0.03


@pytest.mark.parametrize("small_toes", [True, False])
def test_pose2sim_augments_and_solves_the_trc(walker, small_toes, tmp_path):
    """Its augmenter needs the small toes. Without them it solves the keypoints themselves."""
    motion = walker(count=20, fps=60.0, first=300)
    track, names = motion.people["0"], motion.joint_names
    if small_toes:
        left, right = (names.index(f"{side}_hip") for side in ("left", "right"))
        outward = 0.3 * (track.positions[:, [left, right]] - track.positions[:, [right, left]])
        toes = 0.8 * track.positions[:, -2:] + 0.2 * track.positions[:, -4:-2] + outward
        track = replace(track, positions=np.concatenate([track.positions, toes], axis=1))
        names = (*names, "left_small_toe", "right_small_toe")
    (trc,) = export(replace(motion, joint_names=names, people={"0": track}), tmp_path / "pose-3d")
    program = [peer_python("pose2sim", POSE2SIM), HERE / "in_pose2sim.py"]
    angles = run_consumer(program, ["augment" if small_toes else "BLAZEPOSE"], tmp_path)
    assert (tmp_path / "pose-3d" / "person_0_LSTM.trc").exists() == small_toes
    rewritten = import_path(trc)  # Pose2Sim adds Neck and Hip to the file that it is given
    assert rewritten.joint_names == names + ("neck", "mid_hip") * small_toes
    y_up = track.positions[..., [0, 2, 1]] * [1, 1, -1]
    np.testing.assert_allclose(rewritten.people["0"].positions[:, : len(names)], y_up, atol=2e-6)
    step = np.sin(2 * np.pi * np.arange(20) / 60)
    for name, truth in (("knee_angle_l", 30 - 30 * step), ("knee_angle_r", 30 + 30 * step)):
        error = angles[name] - truth  # its augmenter bends the knees of exact joint centres
        assert abs(error.mean()) < 15 and error.std() < 5


@pytest.mark.parametrize("suffix", [".bvh", ".glb"])
def test_blender_reproduces_the_joint_positions(take, suffix, tmp_path, request):
    motion, files = as_body(take[0]), take[1]
    script = HERE / "in_blender.py"
    program = [ROOT / ".venv-blender/bin/python", script, "--"]
    if blender := os.environ.get("BLENDER"):
        program = [blender, "--background", "--python-exit-code", "1", "--python", script, "--"]
    scenes = run_consumer(program, [motion.fps, *files[suffix]], tmp_path)
    rigs = {name: rig for scene in scenes for name, rig in scene.items()}
    assert set(rigs) == {f"person_{person}" for person in motion.people}
    first = min(track.frames[0] for track in motion.people.values())
    joints = [name for name in BONE_AT_JOINT if name in motion.joint_names]
    errors = []
    for person, track in motion.people.items():
        rig = rigs[f"person_{person}"]
        rows = track.frames - first
        bones = np.stack([rig["bones"][BONE_AT_JOINT[name]] for name in joints], axis=1)[rows]
        ours = track.positions[:, [motion.joint_names.index(name) for name in joints]]
        errors.append(np.linalg.norm(bones - ours, axis=-1))  # Blender has Z up too
        rest = {name: np.array(position) for name, position in rig["rest"].items()}
        assert rest["Head"][2] > rest["Hips"][2] > rest["LeftFoot"][2]
        assert rest["LeftHand"][1:] == pytest.approx(rest["RightHand"][1:], abs=1e-3)
        assert rig["fps"] == pytest.approx(motion.fps, 1e-3)
        assert suffix == ".bvh" or rig["vertices"] > 1000
    means = ", ".join(f"{np.nanmean(error) * 1000:.1f}" for error in errors)
    mean = np.nanmean(np.concatenate(errors))
    print(f"\n{request.node.callspec.id}: {mean * 1000:.1f} mm; by person {means}")
    assert mean < 0.015


def test_blender_poses_a_character_and_our_clip_drives_it(take, data, tmp_path):
    """The avatar, as `character=` animates it, and with our FBX's rotations copied onto it."""
    avatar = data / "character/brunette-t.glb"
    body = as_body(take[0])
    fbx, animated = export(body, tmp_path, "fbx", person="0", character=avatar, rate=30)
    program = [ROOT / ".venv-blender/bin/python", HERE / "in_blender_character.py", "--"]
    errors = run_consumer(program, [fbx, animated, avatar], tmp_path)
    print(f"\nlimbs differ from the FBX's by at most, in degrees: {errors}")
    assert errors["retargeted"] < 0.5 and errors["copied"] < 3


def test_the_validator_finds_no_new_error_in_a_character_or_vrma(take, data, tmp_path):
    avatar, modules = data / "character/brunette-t.glb", str(ROOT / ".venv-gltf" / "node_modules")
    program = ["node", HERE / "in_validator.js"]
    before, vrma, after = (
        run_consumer(program, [path], tmp_path, NODE_PATH=modules)["issues"]
        for path in (avatar, *export(take[0], tmp_path, "vrma", person="0", character=avatar))
    )
    assert after["messages"] == before["messages"]
    assert vrma["numErrors"] == vrma["numWarnings"] == 0


def test_the_validator_reports_no_issue(take, tmp_path):
    modules = str(ROOT / ".venv-gltf" / "node_modules")
    report = run_consumer(
        ["node", HERE / "in_validator.js"], take[1][".glb"], tmp_path, NODE_PATH=modules
    )
    assert report["issues"]["messages"] == []
    assert report["info"]["hasSkins"] and report["info"]["animationCount"] == 1
