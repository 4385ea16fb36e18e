from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mocap
from calib import read_rig, rotations, write_rig
from mocap.io.frame_range import cut
from mocap.research.simulation.scene import simulate
from mocap.research.simulation.scene_files import write_take
from mocap.skeleton import BODY_JOINTS, mirror_order

OUT = Path("mocap-out")


def rotate_last(file):
    rig = read_rig(file)
    *others, last = rig.cameras
    turn = rotations.from_vector(np.radians([2.0, 0, 0]))
    last = replace(last, rotation=turn @ last.rotation, translation=turn @ last.translation)
    write_rig(replace(rig, cameras=(*others, last)), file)
    return rig


def test_a_corrected_calibration_is_saved_and_the_users_is_kept(command, small_take):
    given = small_take / "calibration.toml"
    true, before = rotate_last(given), given.read_bytes()
    command("import", small_take, "--fps", 30, "--out", small_take)
    assert "calibration-refined.toml" in command("match", "--out", small_take).err
    saved = small_take / "calibration-refined.toml"
    assert given.read_bytes() == before
    ours = read_rig(saved).cameras[-1]
    assert rotations.degrees_between(ours.rotation, true.cameras[-1].rotation) < 0.5
    assert "up to date" in command("match", "--out", small_take).out

    rotate_last(saved)
    before = saved.read_bytes()
    assert "refined-again.toml" in command("match", "--out", small_take, "--calib", saved).err
    assert saved.read_bytes() == before


def test_a_height_calibrates_cameras_that_are_late_and_mirrored(command, tmp_path):
    scene = simulate(people=1, cameras=3, seconds=8, seed=3, fps=15)
    first, _, third = scene.detections.views
    flipped = first.keypoints[:, mirror_order(BODY_JOINTS)]
    flipped[..., 0] = first.size[0] - 1 - flipped[..., 0]
    late = cut(scene.detections, range(9, 120)).views[1]  # the files count from its first frame
    views = (replace(first, keypoints=flipped), late, third)
    write_take(replace(scene, detections=replace(scene.detections, views=views)), tmp_path / "t")
    (tmp_path / "t" / "calibration.toml").unlink()
    flags = ["--fps", 15, "--method", "classical"]
    assert "--height" in command("run", "t", *flags, status=1).err
    assert "95%" in command("run", "t", *flags, "--height", "175cm").err

    motion = mocap.load(OUT / "refined.h5")
    found = [(x["camera"], x["kind"]) for x in motion.stats["rig_check"]["corrected"]]
    assert found == [("cam1", "mirror"), ("cam2", "offset")]
    assert motion.stats["offsets"]["cam2"] * 15 == pytest.approx(9, abs=0.2)
    ours, true = (m.people["0"].positions[:100].reshape(-1, 3) for m in (motion, scene.truth))
    ours, true = ours - ours.mean(0), true - true.mean(0)
    ours = ours @ rotations.nearest(true.T @ ours).T
    errors = np.linalg.norm(ours * (ours * true).sum() / (ours**2).sum() - true, axis=-1)
    assert errors.mean() < 0.04
    assert read_rig(OUT / "calibration.toml").names == motion.rig.names
    assert "Wrote" not in command("run", "t", *flags, "--height", "1.75").out
