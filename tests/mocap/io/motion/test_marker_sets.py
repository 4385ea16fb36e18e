import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mocap.io.importing import import_path
from mocap.io.joint_names import standard_names
from mocap.io.motion.marker_sets import pelvis_markers
from mocap.pipeline.export import export
from mocap.skeleton import LIMB_JOINTS

# The left side of a standing person in millimetres: forward, to the left and up.
MARKERS = {
    "asis": (0, 120, 1000), "psis": (-160, 45, 1000), "thigh": (-48, 200, 700),
    "knee": (-48, 144, 500), "medial knee": (-48, 29, 500), "shank": (-48, 180, 300),
    "ankle": (-48, 128, 90), "medial ankle": (-48, 45, 90), "heel": (-110, 86, 40),
    "toe": (100, 86, 40), "acromion": (-48, 180, 1450), "elbow": (-48, 230, 1100),
    "radius": (-20, 200, 850), "ulna": (-76, 200, 850),
}  # fmt: skip
# The hip is Harrington's for a pelvis 240 wide and 160 deep; the shoulder is 17% of 360 down.
CENTRES = {
    "hip": (-48.3, 86.5, 917.1), "knee": (-48, 86.5, 500), "ankle": (-48, 86.5, 90),
    "heel": MARKERS["heel"], "metatarsal": MARKERS["toe"], "shoulder": (-48, 180, 1388.8),
    "wrist": (-48, 200, 850),
}  # fmt: skip
SETS = {
    "Plug-in Gait": "?ASI ?PSI ?THI ?KNE - ?TIB ?ANK - ?HEE ?TOE ?SHO ?ELB ?WRA ?WRB",
    "Helen Hayes": "?.ASIS - ?.Thigh ?.Knee - ?.Shank ?.Ankle - ?.Heel ?.Toe ?.Shoulder - - -",
    "gait2392": "?.ASIS - - ?.Knee.Lat ?.Knee.Med - ?.Ankle.Lat ?.Ankle.Med ?.Heel ?.Toe.Med "
    "?.Acromium ?.Elbow ?.Wrist.Lat ?.Wrist.Med",
    "Rajagopal": "?ASI ?PSI - ?LFC - - ?LMAL - ?CAL ?TOE ?ACR ?LEL ?FAradius ?FAulna",
    "HBM legs": "?ASIS ?PSIS ?LTHI ?LEK ?MEK ?LSHA ?LM ?MM ?HEE ?MT2 - - - -",
    "CMU": "?FWT ?BWT ?THI ?KNE - - ?ANK - ?HEE ?TOE ?SHO ?ELB ?WRA ?WRB",
    "Motive": "Waist?Front Waist?Back ?Thigh ?KneeOut - ?Shin ?AnkleOut - ?Heel ?ToeIn "
    "?ShoulderTop ?ElbowOut ?WristIn ?WristOut",
    "Qualisys sports": "Q_Waist?Front - Q_?ThighFrontLow Q_?KneeOut Q_?KneeIn - Q_?AnkleOut - "
    "Q_?HeelBack Q_?Forefoot2 Q_?ShoulderTop Q_?ElbowOut Q_?WristIn Q_?WristOut",
    "Qualisys CAST": "?_IAS ?_IPS - ?_FLE ?_FME - ?_FAL ?_TAM ?_FCC ?_FM2 ?_SAE ?_HLE ?_RSP ?_USP",
    "Xsens": "p#ASI - - p#KneeLatEpicondyle p#KneeMedEpicondyle - p#LatMalleolus p#MedMalleolus "
    "p#HeelFoot p#FirstMetatarsal p#Acromion p#ArmLatEpicondyle p#RadialStyloid p#UlnarStyloid",
}
POSES = Rotation.random(6, random_state=0)


def place(point, side="L"):
    """[6, 3] in six random orientations."""
    return POSES.apply(np.multiply(point, [1, 1 if side == "L" else -1, 1])) + 500


def marker_set(name):
    points = {
        label.replace("?", side[0]).replace("#", side): place(point, side[0])
        for label, point in zip(SETS[name].split(), MARKERS.values(), strict=True)
        for side in ("Left", "Right")
        if label != "-"
    }
    sacrum = {"Qualisys sports": "Q_WaistBack", "Xsens": "pSacrum"}.get(name, "V.Sacral")
    return points | {sacrum: place((-160, 0, 1000))}


def assert_near(motion, name, point, millimetres):
    errors = np.linalg.norm(joint(motion, name) - place(point, name[0].upper()), axis=1)
    assert errors.max() < millimetres


@pytest.fixture
def load(tmp_path):
    def write_and_import(points, unit="mm", **options):
        table = np.hstack(list(points.values())) / {"mm": 1, "m": 1000}[unit]
        rows = [",".join(map(str, [i, i / 100, *row])) for i, row in enumerate(table.tolist())]
        head = [
            "PathFileType,4",
            "DataRate,Units",
            f"100,{unit}",
            "Frame#,Time," + ",,,".join(points),
        ]
        (tmp_path / "a.trc").write_text("\n".join(head + rows))
        return import_path(tmp_path / "a.trc", up="z", **options)

    return write_and_import


def joint(motion, name, person="0"):
    return 1000 * motion.people[person].positions[:, motion.joint_names.index(name)]


@pytest.mark.parametrize(("unit", "prefix"), [("mm", ""), ("m", "Ann:")])
@pytest.mark.parametrize("name", SETS)
def test_the_centres_of_a_marker_set_are_estimated(load, name, unit, prefix):
    motion = load({prefix + label: xyz for label, xyz in marker_set(name).items()}, unit)
    absent = {"Helen Hayes": ["wrist"], "HBM legs": ["shoulder", "wrist"]}.get(name, [])
    for part, centre in CENTRES.items():
        for side in ("left", "right"):
            if part in absent:
                assert f"{side}_{part}" not in motion.joint_names
                continue
            tolerance = 9 if part in ("knee", "ankle") else 0.5
            expected = place(centre, side[0].upper())
            np.testing.assert_allclose(joint(motion, f"{side}_{part}"), expected, atol=tolerance)
    assert "Hips: Harrington's regression" in motion.notes[0]
    found = pelvis_markers(motion.joint_names)
    np.testing.assert_allclose(joint(motion, found["left_asis"]), place(MARKERS["asis"]), atol=0.01)
    np.testing.assert_allclose(joint(motion, found["sacrum"]), place((-160, 0, 1000)), atol=0.01)


@pytest.mark.parametrize("label", ["LKJC", "LFEO"])
def test_a_centre_that_the_file_holds_is_used_unless_it_is_empty(load, label):
    held = place((0, 70, 480))
    motion = load(marker_set("Helen Hayes") | {label: held, "RKJC": 0 * held})
    np.testing.assert_allclose(joint(motion, "left_knee"), held, atol=0.01)
    np.testing.assert_allclose(joint(motion, "right_knee"), place(CENTRES["knee"], "R"), atol=9)
    assert "Left knee: the file's own centres" in motion.notes[0]


def test_a_gap_in_a_marker_is_a_gap_in_its_centre(load):
    points = marker_set("HBM legs")
    points["LASIS"][2] = 0
    assert np.isnan(joint(load(points), "right_hip")[:, 0]).tolist() == [0, 0, 1, 0, 0, 0]


def test_points_called_hips_on_the_trochanters_are_not_the_centres(load):
    trochanters = {f"{side}.Hip": place((-48, 170, 910), side) for side in "LR"}
    motion = load(marker_set("Helen Hayes") | trochanters)
    np.testing.assert_allclose(joint(motion, "left_hip"), place(CENTRES["hip"]), atol=0.5)


def both(label, point):
    return {label.replace("?", side): place(point, side) for side in "LR"}


@pytest.mark.parametrize("point", [(45, 100, 700), (-140, 100, 700), (20, 170, 700)])
def test_a_thigh_marker_that_is_not_lateral_does_not_turn_the_knee(load, point):
    motion = load(marker_set("Plug-in Gait") | both("?THI", point))
    for side in ("left", "right"):
        assert_near(motion, f"{side}_knee", CENTRES["knee"], 10)
        assert_near(motion, f"{side}_ankle", CENTRES["ankle"], 10)


@pytest.mark.parametrize("point", [(-48, 200, 750), (-48, 150, 660), (-48, 250, 910)])
def test_a_marker_called_hip_on_the_thigh_is_not_the_hip(load, point):
    motion = load(marker_set("CMU") | both("?HIP", point))
    assert_near(motion, "right_hip", CENTRES["hip"], 1)


def test_pelvis_markers_on_a_wide_frame_do_not_widen_the_hips(load):
    motion = load(marker_set("Plug-in Gait") | both("?ASI", (0, 170, 1000)))
    assert_near(motion, "left_hip", CENTRES["hip"], 5)


def test_points_named_as_joints_are_skin_markers_if_the_hips_are_too_wide(load):
    points = both("?Hip", (-48, 175, 917)) | both("?Knee", MARKERS["knee"])
    motion = load(points | both("?Ankle", MARKERS["ankle"]))
    for part in ("hip", "knee", "ankle"):
        assert_near(motion, f"left_{part}", CENTRES[part], 10)


def test_a_joint_that_makes_an_impossible_bone_is_left_out(load):
    motion = load(marker_set("Helen Hayes") | {"L.Knee": place((-48, 144, 760))})
    assert "left_knee" not in motion.joint_names
    assert "left_knee would give this body impossible proportions" in motion.notes[1]
    assert_near(motion, "right_knee", CENTRES["knee"], 10)
    legs = both("?Knee", MARKERS["knee"]) | both("?Ankle", MARKERS["ankle"])
    assert "left_hip" not in load(legs | both("?Hip", (-48, 150, 660))).joint_names


def test_a_gap_in_the_files_own_centre_is_filled_without_a_jump(load):
    centre, points = (-40, 80, 495), marker_set("Plug-in Gait")
    points["RFEO"] = place(centre, "R")
    points["RFEO"][:2] = points["RTHI"][:2] = np.nan
    assert_near(load(points), "right_knee", centre, 0.1)


def test_computed_points_are_dropped(load):
    labels = "LTIA RTIA LFOO PELO midASIS LKneeAngles LAnkleMoment LGroundReactionForce LHJC"
    points = marker_set("Plug-in Gait")
    extra = dict.fromkeys([*labels.split(), "CentreOfMassFloor"], place(CENTRES["hip"]))
    assert load(points | extra).joint_names == load(points).joint_names
    assert "origin" in load(points | extra, mapping={"origin": "pelo"}).joint_names


def test_a_toe_marker_is_a_metatarsal_head_unless_it_is_at_the_tip(load):
    tip = load(marker_set("Plug-in Gait") | both("?TOE", (160, 86, 30)))
    assert_near(tip, "left_big_toe", (160, 86, 30), 0.1)
    assert "left_metatarsal" not in tip.joint_names


def test_the_toe_continues_the_sole_but_stays_above_the_ground(load):
    heel, ball = np.array([[-110, 86, 40], [-110, 86, 90], [-26, 86, 208]]), MARKERS["toe"]
    raised = np.array([[0, 0, 0], [0, 0, 50], [0, 0, 0]])
    points = {f"L{n}": MARKERS[k] + raised for n, k in (("KNE", "knee"), ("ANK", "ankle"))}
    points |= {"LHEE": heel, "LTOE": ball + raised}
    points |= {"R" + label[1:]: xyz * [1, -1, 1] for label, xyz in points.items()}
    expected = np.add((142, 86, 40), raised)
    np.testing.assert_allclose(joint(load(points), "left_big_toe"), expected, atol=0.1)


@pytest.mark.parametrize("flexion", [10, 45, 120])
def test_an_elbow_with_one_marker_lies_inward_of_it(load, flexion):
    elbow, angle = np.array([-48, 180, 1100]), np.radians(flexion)
    wrist = elbow + 260 * np.array([np.sin(angle), 0, -np.cos(angle)])
    arms = both("?ELB", np.add(elbow, [0, 40, 0])) | both("?WRA", wrist) | both("?WRB", wrist)
    motion = load(marker_set("CMU") | arms)
    for side in ("left", "right"):
        assert_near(motion, f"{side}_elbow", elbow, 4)


@pytest.mark.filterwarnings("error")
def test_two_sets_in_one_file_are_two_people_whatever_the_block_size(load, monkeypatch):
    monkeypatch.setattr("mocap.rows.BLOCK_ROWS", 4)
    points = {f"Ann:{label}": xyz for label, xyz in marker_set("CMU").items()}
    motion = load(
        points | {f"Bob:{label}": xyz + 900 for label, xyz in marker_set("Xsens").items()}
    )
    for person, shift in (("0", 0), ("1", 900)):
        expected = place(CENTRES["knee"]) + shift
        np.testing.assert_allclose(joint(motion, "left_knee", person), expected, atol=9)


@pytest.mark.filterwarnings("error")
def test_any_subset_of_a_set_is_read_without_a_wrong_joint(load):
    points, rng = marker_set("gait2392"), np.random.default_rng(0)
    for _ in range(40):
        kept = {label: xyz for label, xyz in points.items() if rng.random() < 0.7}
        motion = load(kept)
        for part in ("hip", "knee", "ankle"):
            if f"left_{part}" in motion.joint_names:
                assert_near(motion, f"left_{part}", CENTRES[part], 60)


def test_a_mapping_overrides_the_estimate(load):
    points = marker_set("Helen Hayes")
    motion = load(points, mapping={"left_knee": "L.Knee"})
    np.testing.assert_allclose(joint(motion, "left_knee"), points["L.Knee"], atol=0.01)
    assert "left_knee_2" not in motion.joint_names


@pytest.mark.parametrize("kind", ["trc", "c3d", "csv"])
def test_an_exported_marker_set_comes_back_with_the_same_joints(load, tmp_path, kind):
    motion = load(marker_set("gait2392"))
    again = import_path(export(motion, tmp_path / "out", kind)[0], up="z")
    for name in LIMB_JOINTS:
        distances = [np.linalg.norm(joint(m, name), axis=1) for m in (motion, again)]
        np.testing.assert_allclose(*distances, atol=0.01)


@pytest.mark.parametrize(
    "labels",
    ["LARM RARM LLEG RLEG", "LARM LELB LFOREARM LHAND", "LASI LTHIGH LSHANK LFOOT LARM"],
)
def test_a_marker_on_a_limb_is_not_taken_for_a_joint(labels):
    assert not set(standard_names(labels.split())) & set(LIMB_JOINTS)


def test_points_named_as_a_rigs_bones_get_a_note(load):
    motion = load(
        {name: place((0, 0, 280 * i)) for i, name in enumerate(["LHAND", "LFOREARM", "LARM"])}
    )
    assert "LARM as left_shoulder" in motion.notes[0]


def test_the_laboratories_files_need_no_mapping(data):
    lacking = {"subject02_running": ("knee", "ankle"), "treadmill": ("shoulder", "elbow", "wrist")}
    for path in [*data.glob("lab/*/*.trc"), *data.glob("lab/*/*.c3d")]:
        absent = lacking.get(path.stem) or lacking.get(path.parent.name, ())
        names = import_path(path).joint_names
        assert [n for n in LIMB_JOINTS if n not in names] == [
            n for n in LIMB_JOINTS if n.endswith(absent)
        ]
