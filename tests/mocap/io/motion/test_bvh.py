from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mocap.data import Track
from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.io.motion.bvh import parse_bvh
from mocap.pipeline.export import export
from mocap.skeleton import BODY_JOINTS, LIMB_JOINTS

NTSC = 30000 / 1001


BVH = """HIERARCHY
ROOT a {
  OFFSET 9 9 9
  CHANNELS 6 Xposition Yposition Zposition Yrotation Xrotation Zrotation
  JOINT b c
  {
    OFFSET 0 2 0
    CHANNELS 3 Xrotation Zrotation Yrotation
    End Site { OFFSET 1 0 0 }
  }
}
MOTION
Frames: 1
Frame Time: .008333
1 2 3 10 20 30 40 50 60
"""


def test_bvh_kinematics_follow_each_joints_channel_order():
    bvh = parse_bvh(BVH, "a.bvh")
    positions, rotations = bvh.forward()
    root = Rotation.from_euler("YXZ", [10, 20, 30], degrees=True)
    child = root * Rotation.from_euler("XZY", [40, 50, 60], degrees=True)
    assert (bvh.names, bvh.parents.tolist(), bvh.fps) == (("a", "b c"), [-1, 0], 120)
    assert positions[0, 1] == pytest.approx(np.add([1, 2, 3], root.apply([0, 2, 0])))
    tip = bvh.end_site("b c", positions, rotations)[0]
    assert tip == pytest.approx(positions[0, 1] + child.apply([1, 0, 0]))
    commas = parse_bvh(BVH.replace(".", ",").replace("\n", "\r\n\r\n"), "")
    assert commas.fps == 120 and np.array_equal(commas.values, bvh.values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BVH, "`units=`"),
        (BVH[:-4], "row 1 does not hold 9 numbers"),
        (BVH.replace("  }\n", ""), "unclosed brace"),
        (BVH.replace(".008333", "0"), "frame time"),
        ("", "no MOTION"),
    ],
    ids=range(5),
)
def test_bad_files_are_refused_by_name_and_cause(write_text, text, message):
    with pytest.raises(MocapError, match=rf"a\.bvh.*{message}"):
        import_path(write_text("a.bvh", text))


@pytest.mark.parametrize(("count", "tail"), [(1, ""), (999999999999, ""), (9, "1 2 3")])
def test_the_rows_count_and_not_the_header(write_text, count, tail):
    text = BVH.replace("Frames: 1", f"Frames: {count}") + "0 0 0 0 0 0 0 0 0\n" + tail
    motion = import_path(write_text("a.bvh", text), units="m")
    assert len(motion.people["0"].frames) == 2
    assert f"announces {count} frames and holds 2" in motion.notes[0]


def test_a_wrist_may_be_an_end_site(write_text):
    path = write_text("a.bvh", BVH.replace("b c", "LeftForeArm"))
    motion = import_path(path, units="m")
    assert motion.joint_names[1:] == ("left_elbow", "left_wrist")
    _, elbow, wrist = motion.people["0"].positions[0]
    assert np.linalg.norm(wrist - elbow) == pytest.approx(1)


def test_each_root_is_a_person(motion, tmp_path, write_text):
    path = export(motion, tmp_path, "bvh")[0]
    hierarchy, rest = path.read_text().removeprefix("HIERARCHY").split("MOTION\n")
    lines = rest.splitlines()
    rows = [*lines[:2], *(f"{row} {row}" for row in lines[2:])]
    both = import_path(write_text("b.bvh", f"HIERARCHY{hierarchy * 2}MOTION\n" + "\n".join(rows)))
    one = import_path(path)
    assert (both.joint_names, list(both.people)) == (one.joint_names, ["0", "1"])
    assert np.array_equal(both.people["1"].positions, one.people["0"].positions)


def test_round_trip(motion, y_up, tmp_path):
    back = import_path(export(motion, tmp_path, "bvh")[1])
    assert (back.fps, back.up.tolist()) == (NTSC, [0, 1, 0])
    ours = y_up(motion.people["1"].positions[:, [BODY_JOINTS.index(name) for name in LIMB_JOINTS]])
    theirs = back.people["0"].positions[:, [back.joint_names.index(name) for name in LIMB_JOINTS]]
    assert np.linalg.norm(theirs[10:] - ours, axis=-1).mean() < 0.01  # they enter at frame 10


def test_bvh_channels_do_not_jump_in_turns_somersaults_and_deep_bends(motion, pose_body, tmp_path):
    ramp = np.linspace(0, 1, 200)
    positions = pose_body(200, heading=720 * ramp, hip=130 * ramp, knee=140 * ramp, elbow=30)
    somersault = pose_body(200, lean=720 * ramp, shoulder=170 * ramp, lift=15)
    source = np.ones(positions.shape[:2], np.uint8)
    people = {
        str(i): Track(np.arange(200), p, source) for i, p in enumerate([positions, somersault])
    }
    for path in export(replace(motion, people=people), tmp_path, "bvh"):
        assert np.abs(np.diff(parse_bvh(path.read_text(), "").values, axis=0)).max() < 8


@pytest.mark.parametrize("length", [0, 20])
def test_only_an_end_site_with_a_length_is_the_top_of_the_head(write_text, length):
    text = (
        "HIERARCHY\nROOT Head\n{\nOFFSET 0 160 0\nCHANNELS 1 Zrotation\n"
        f"End Site\n{{\nOFFSET 0 {length} 0\n}}\n}}\nMOTION\nFrames: 1\nFrame Time: 0.1\n0"
    )
    motion = import_path(write_text("a.bvh", text), units="cm")
    assert ("head_top" in motion.joint_names) == bool(length)
