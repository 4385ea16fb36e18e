from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mocap
from mocap.body.subject import load_subject

SQUAT = 40 - 40 * np.cos(np.linspace(0, 2 * np.pi, 40))


def biased(motion):
    """As a detector might see the person: the feet turned down about the ankles."""
    track, at = motion.people["0"], motion.joint_names.index
    positions, down = track.positions.copy(), Rotation.from_euler("z", -10, degrees=True)
    for side in ("left", "right"):
        ankle = positions[:, at(f"{side}_ankle")]
        for part in ("heel", "big_toe"):
            point = positions[:, at(f"{side}_{part}")]
            point[:] = ankle + down.apply(point - ankle)
    return replace(motion, people={"0": replace(track, positions=positions)})


def squat(perform, size=1.0):
    bends = {"hip_flexion": SQUAT / 2, "knee_angle": SQUAT, "ankle_angle": SQUAT / 2}
    return perform(
        size=size, **{f"{name}_{s}": value for name, value in bends.items() for s in "rl"}
    )


def test_a_static_trial_sets_the_zero_pose(perform, tmp_path):
    static, path, notes = biased(perform(knee_angle_r=6, hip_flexion_r=3)), tmp_path / "s.toml", []
    mocap.subject(static, path, mocap.SubjectSettings(mass=59), notes=notes)
    assert "stands still" in notes[0]
    before = mocap.fit(static).coordinates("0")
    after = mocap.fit(static, mocap.FitSettings(subject=str(path))).coordinates("0")
    assert before["ankle_angle_l"].mean() < -8 and before["knee_angle_r"].mean() > 5
    assert abs(after["ankle_angle_l"].mean()) < 2 and abs(after["knee_angle_r"].mean()) < 2


def test_the_subject_is_held_fixed_and_found_among_others(perform, tmp_path):
    path, notes = tmp_path / "subject.toml", []
    shape = mocap.subject(squat(perform), path, mocap.SubjectSettings(mass=59), notes=notes)
    assert notes == []
    people = {"0": squat(perform, 0.9).people["0"], "1": squat(perform, 1.02).people["0"]}
    body = mocap.fit(replace(perform(), people=people), mocap.FitSettings(subject=str(path)))
    assert [track.shape.mass for track in body.people.values()] == [None, 59]
    for name, scales in shape.scales.items():
        np.testing.assert_allclose(body.people["1"].shape.scales[name], scales, atol=1e-5)
    with pytest.raises(mocap.MocapError, match="Nobody in this take fits"):
        mocap.fit(squat(perform, 0.7), mocap.FitSettings(subject=str(path)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "height"),
        ("height = 168", "in metres"),
        ("height = 1,68", "line 1"),
        ("height = 1.68\nweight = 60", "weight"),
        ("height = 1.68\n[scales]\nwing = [1, 1, 1]", "lacks: wing"),
        ("height = 1.68\n[scales]\npelvis = [1, nan, 1]", "scales"),
    ],
)
def test_a_bad_subject_file_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "ann.toml").write_text(text)
    with pytest.raises(mocap.MocapError, match=rf"ann\.toml.*{message}"):
        load_subject(tmp_path / "ann.toml")


def test_the_command_takes_the_mass_from_an_opencap_session(command, perform, tmp_path):
    session = tmp_path / "session"
    (trc,) = mocap.export(squat(perform), session / "MarkerData", "trc")
    (session / "sessionMetadata.yaml").write_text("mass_kg: 61.5\nheight_m: 1.7\nsubjectID: a\n")
    command("import", trc)
    assert "61.5 kg" in command("subject").out
    (tmp_path / "my.toml").write_text("[subject]\nmass = 70")
    assert "70.0 kg" in command("subject", "--config", "my.toml").out
    command(
        "run",
        trc,
        "--subject",
        "mocap-out/subject.toml",
        "--config",
        "my.toml",
        "--method",
        "classical",
    )
    assert mocap.load(tmp_path / "mocap-out" / "body.h5").people["0"].shape.mass == 70
    assert "not 1.20 m" in command("subject", "--height", "1.2", status=1).err
