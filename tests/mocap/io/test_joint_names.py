import numpy as np
import pytest

from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.io.joint_names import map_joints, marker_names, read_mapping, standard_names
from mocap.io.layouts import LAYOUTS
from mocap.pipeline.export import export
from mocap.skeleton import BODY_JOINTS


@pytest.fixture
def markers(tmp_path):
    """A TRC file with two knee markers, both of which are present only in the first frame."""
    rows = [
        "PathFileType,4",
        "DataRate,Units",
        "60,mm",
        "Frame#,Time,RKNE,,,RKNM,,",
        "7,0.000,100.5,500,-20,200.5,500,-20",
        "8,0.017,,,,201.5,501,-21",
        "9,0.033,102.5,502,-22",
    ]
    (tmp_path / "a.trc").write_text("\n".join(rows))
    return tmp_path / "a.trc"


@pytest.mark.parametrize(
    "labels",
    [
        "RShoulder RElbow RWrist RHip RKnee RAnkle",
        "right_shoulder right_elbow right_wrist right_hip right_knee right_ankle",
        "Ann:R.Shoulder Ann:R.Elbow Ann:R.Wrist Ann:R.Hip Ann:R.Knee Ann:R.Ankle R.Thigh R.Foot",
        "RSHOULDER RELBOW RWRIST RHIP RKNEE RANKLE",
        "RSJC REJC RWJC RHJC RKJC RAJC",
        "RightArm RightForeArm RightHand RightUpLeg RightLeg RightFoot RightShoulder",
        "mixamorig:RightArm mixamorigRightForeArm RightHand RightLeg RightShin RightFoot",
        "upperarm_r lowerarm_r hand_r thigh_r calf_r foot_r clavicle_r",
        "upper_arm.R forearm.R hand.R thigh.R shin.R foot.R shoulder.R",
        "rShldr rForeArm rHand rThigh rShin rFoot rCollar",
    ],
)
def test_common_spellings_are_recognised(labels):
    expected = [f"right_{part}" for part in ("shoulder", "elbow", "wrist", "hip", "knee", "ankle")]
    assert list(standard_names(labels.split())[:6]) == expected
    assert list(standard_names(labels.split()[::-1])[::-1][:6]) == expected


def test_a_thigh_marker_is_not_a_hip_and_names_stay_distinct():
    names = standard_names(["R.Thigh", "R.Knee", "RKnee", "", "Ribs", "Ribs"])
    assert names == ("r_thigh", "right_knee", "r_knee", "point_4", "ribs", "ribs_2")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_marker_names_round_trip(layout):
    assert standard_names(marker_names(LAYOUTS[layout])) == LAYOUTS[layout]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.toml", 'right_knee = "RKNE"'),
        ("m.toml", '[joints]\nRKNE = "right_knee"'),
        ("m.json", '{"RKNE": "right_knee"}'),
        ("m.csv", "right_knee;rkne\n\n"),
    ],
)
def test_a_mapping_in_either_direction(markers, tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8-sig")
    motion = import_path(markers, mapping=tmp_path / name)
    assert motion.joint_names == ("right_knee", "rknm")


def test_a_joint_between_two_markers(markers):
    motion = import_path(markers, mapping={"right_knee": ["RKNE", "RKNM"]})
    knee = motion.people["0"].positions[:, motion.joint_names.index("right_knee")]
    np.testing.assert_allclose(knee, [[0.1505, 0.5, -0.02]], 1e-6)
    with pytest.raises(MocapError, match=r"'LKNE'.*Choose from: RKNE, RKNM"):
        import_path(markers, mapping={"left_knee": "LKNE"})


def test_a_mapping_can_swap_the_sides(walker, tmp_path):
    (path,) = export(walker(2), tmp_path, "csv")
    motion = import_path(path, mapping={"left_knee": "right_knee", "right_knee": "left_knee"})
    assert motion.joint_names.index("left_knee") == BODY_JOINTS.index("right_knee")


@pytest.mark.parametrize("prefix", ["m_avg_", "Actor1", "body."])
def test_a_prefix_that_the_labels_share_is_dropped(prefix):
    labels = [f"{prefix}{name}" for name in ("L_Hip", "L_Knee", "R_Knee", "Spine1")]
    assert standard_names(labels) == ("left_hip", "left_knee", "right_knee", "spine1")


def test_a_header_row_in_a_mapping_is_skipped(tmp_path):
    for text in ("Joint name,marker\nright_wrist,Marker 1", "right_wrist,Marker 1"):
        (tmp_path / "a.csv").write_text(text)
        assert read_mapping(tmp_path / "a.csv") == {"right_wrist": ["Marker 1"]}


@pytest.mark.parametrize(
    "table",
    [{"right_wrist": ["rwrist.out"]}, {"RWrist": ["RWRISTOUT"]}, {"rwristout": ["Right_Wrist"]}],
)
def test_a_mapping_may_spell_its_names_in_any_case(table):
    joints = map_joints(["Ann:LHeel", "Ann:RWristOut"], table, "a.trc")
    assert joints.points[joints.names.index("right_wrist")] == (1,)


@pytest.mark.parametrize("typo", ["rigth_wrist", "right_wirst", "rightwrists"])
def test_a_mistyped_joint_is_refused_and_a_new_name_is_not(typo):
    with pytest.raises(MocapError, match=f"{typo}.*Write right_wrist"):
        map_joints(["A"], {typo: ["A"]}, "a.trc")
    assert map_joints(["A"], {"racket_tip": ["A"]}, "a.trc").names == ("racket_tip",)
