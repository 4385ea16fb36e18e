import json
import struct
from copy import deepcopy

import numpy as np
import pytest

from mocap.body.stage import as_body
from mocap.errors import MocapError
from mocap.io.motion.character import HUMANOID
from mocap.io.motion.character_file import read_character
from mocap.io.motion.gltf import parse_glb
from mocap.pipeline.export import export

# Each rig's trunk, arm and leg. "{S}" and "{s}" stand for L and l, and "{Side}" for Left.
RIGS = {
    "rigify": "DEF-spine DEF-spine.001 DEF-spine.002 DEF-spine.003 DEF-spine.004 DEF-spine.006;"
    "DEF-shoulder.{S} DEF-upper_arm.{S} DEF-forearm.{S} DEF-hand.{S};"
    "DEF-thigh.{S} DEF-shin.{S} DEF-foot.{S} DEF-toe.{S}",
    "vroid": "J_Bip_C_Hips J_Bip_C_Spine J_Bip_C_Chest J_Bip_C_UpperChest J_Bip_C_Neck "
    "J_Bip_C_Head;J_Bip_{S}_Shoulder J_Bip_{S}_UpperArm J_Bip_{S}_LowerArm J_Bip_{S}_Hand;"
    "J_Bip_{S}_UpperLeg J_Bip_{S}_LowerLeg J_Bip_{S}_Foot J_Bip_{S}_ToeBase",
    "biped": "Bip01_Pelvis Bip01_Spine Bip01_Spine1 Bip01_Spine2 Bip01_Neck Bip01_Head;"
    "Bip01_{S}_Clavicle Bip01_{S}_UpperArm Bip01_{S}_Forearm Bip01_{S}_Hand;"
    "Bip01_{S}_Thigh Bip01_{S}_Calf Bip01_{S}_Foot Bip01_{S}_Toe0",
    "daz": "hip abdomenLower abdomenUpper chestLower neckLower head;"
    "{s}Collar {s}ShldrBend {s}ForearmBend {s}Hand;{s}ThighBend {s}Shin {s}Foot {s}Toe",
    "smpl": "pelvis spine1 spine2 spine3 neck head;{S}_Collar {S}_Shoulder {S}_Elbow {S}_Wrist;"
    "{S}_Hip {S}_Knee {S}_Ankle {S}_Foot",
    "numbered": "mixamorig:Hips_01 mixamorig:Spine_02 mixamorig:Spine1_03 mixamorig:Spine2_04 "
    "mixamorig_Neck_05 mixamorig1Head_06;{Side}Shoulder_7 {Side}Arm_8 {Side}ForeArm_9 "
    "{Side}Hand_10;{Side}UpLeg_11 {Side}Leg_12 {Side}Foot_13 {Side}ToeBase_14",
}


@pytest.fixture(scope="module")
def body(walker, with_fingers):
    return as_body(with_fingers(walker(6), curl=20))


@pytest.fixture(scope="module")
def original(body, tmp_path_factory):
    """The document and the buffer of our own figure. Its first nodes are the humanoid's bones."""
    path = export(body, tmp_path_factory.mktemp("figure"), "glb", hands=True)[0]
    return parse_glb(path.read_bytes())


@pytest.fixture
def document(original):
    return deepcopy(original[0])


@pytest.fixture
def save(original, tmp_path):
    def write(document, name="hero.glb"):
        text, buffer = json.dumps(document).encode(), original[1]
        text += b" " * (-len(text) % 4)
        chunks = struct.pack("<I4s", len(text), b"JSON") + text
        chunks += struct.pack("<I4s", len(buffer), b"BIN\0") + buffer
        (tmp_path / name).write_bytes(struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks)
        return tmp_path / name

    return write


ALL = {bone: node for node, bone in enumerate(HUMANOID)}
MAIN = {bone: n for bone, n in ALL.items() if not bone.endswith(("Proximal", "mediate", "Distal"))}


def anonymous(document):
    for index, node in enumerate(document["nodes"]):
        node["name"] = f"j{index}"
    return document


@pytest.mark.parametrize("bones", ["mixamo", "unreal"])
def test_our_own_names_are_recognised_with_their_fingers(body, tmp_path, bones):
    found = read_character(export(body, tmp_path, "glb", hands=True, bones=bones)[0]).character
    assert found.bones == {bone: node + (bones == "unreal") for bone, node in ALL.items()}


@pytest.mark.parametrize("rig", RIGS)
def test_common_names_are_recognised(document, save, rig):
    trunk, arm, leg = RIGS[rig].split(";")
    limbs = (
        limb.format(Side=side, S=side[0], s=side[0].lower())
        for limb in (arm, leg)
        for side in ("Left", "Right")
    )
    anonymous(document)
    for node, name in zip(MAIN.values(), " ".join([trunk, *limbs]).split(), strict=True):
        document["nodes"][node]["name"] = name
    assert read_character(save(document)).character.bones == MAIN


def test_both_versions_of_vrm_state_their_bones(body, document, save, tmp_path):
    vrma, _ = parse_glb(export(body, tmp_path, "vrma", hands=True)[0].read_bytes())
    humanoid = vrma["extensions"]["VRMC_vrm_animation"]["humanoid"]
    assert humanoid["humanBones"]["leftThumbMetacarpal"] == {"node": ALL["LeftThumbProximal"]}
    assert all(node["rotation"] == [0, 0, 0, 1] for node in vrma["nodes"])
    targets = [channel["target"] for channel in vrma["animations"][0]["channels"]]
    assert [t for t in targets if t["path"] != "rotation"] == [{"node": 0, "path": "translation"}]
    listed = [{"bone": bone[0].lower() + bone[1:], "node": node} for bone, node in ALL.items()]
    old = {"VRM": {"humanoid": {"humanBones": listed}}}
    for extensions in ({"VRMC_vrm": {"humanoid": humanoid}}, old):
        path = save(anonymous(document) | {"extensions": extensions}, "hero.vrm")
        assert read_character(path).character.bones == ALL
    assert export(body, tmp_path, character=path)[0].name == "person_0_hero.vrm"


def test_unknown_bones_are_named_and_a_mapping_supplies_them(body, document, save, tmp_path):
    for bone in ("LeftLowerArm", "RightFoot", "LeftToes"):
        document["nodes"][ALL[bone]]["name"] = f"j.{ALL[bone]}"
    path, mapping, notes = save(document), tmp_path / "bones.toml", []
    with pytest.raises(MocapError, match=r"hero\.glb.*LeftLowerArm, RightFoot\..*mapping="):
        read_character(path)
    mapping.write_text(f"leftLowerArm = 'j.8'\nright_foot = 'j.{ALL['RightFoot']}'")
    export(body, tmp_path, character=path, mapping=mapping, hands=True, notes=notes)
    assert "known as LeftToes." in notes[0]
    found = read_character(path, mapping).character.bones
    mapping.write_text(f"Bone;Node\nLeftLowerArm;j.8\nRightFoot;j.{ALL['RightFoot']}")
    assert read_character(path, mapping).character.bones == found
    for table, cause in (
        ({"LeftElbowArm": "j.8"}, "no humanoid bone.*LeftLowerArm"),
        ({"LeftLowerArm": "j.88"}, "does not have.*j.8"),
        ({"LeftLowerArm": "j.8", "RightFoot": "j.8"}, "twice"),
    ):
        with pytest.raises(MocapError, match=cause):
            read_character(path, table)


def test_everything_else_in_the_file_is_untouched(body, original, document, save, tmp_path):
    document["extensions"] = {"VENDOR_physics": {"springs": [1, None, "髪"]}}
    document["nodes"][3]["extras"] = {"empty": []}
    notes = []
    written, buffer = parse_glb(
        export(body, tmp_path, character=save(document), notes=notes)[0].read_bytes()
    )
    assert buffer.startswith(original[1])
    for key in document.keys() - {"buffers"}:
        grows = key in ("accessors", "bufferViews", "animations")
        assert (written[key][: len(document[key])] if grows else written[key]) == document[key]
    assert written["animations"][1]["name"] == "Take 2" and "'Take 2'" in notes[-1]
    turned = {channel["target"]["node"] for channel in written["animations"][1]["channels"]}
    assert turned == set(MAIN.values())  # the fingers were not asked for


def test_a_bones_matrix_is_split_so_that_it_can_be_animated(body, document, save, tmp_path):
    rest = read_character(save(document)).character.armature.rest
    hips = document["nodes"][0]
    del hips["translation"], hips["rotation"]
    hips["matrix"] = rest[0].T.ravel().tolist()
    again = read_character(export(body, tmp_path, character=save(document))[0])
    assert "matrix" not in again.document["nodes"][0]
    np.testing.assert_allclose(again.character.armature.rest, rest, atol=1e-9)


def test_a_compressed_mesh_is_kept_though_it_cannot_be_read(body, document, save, tmp_path):
    for accessor in document["meshes"][0]["primitives"][0]["attributes"].values():
        del document["accessors"][accessor]["bufferView"]
    written = read_character(export(body, tmp_path, character=save(document), ground=True)[0])
    assert written.document["meshes"] == document["meshes"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d["nodes"][5].update(children=[0]) or d["nodes"][52].clear(), "own ancestor"),
        (lambda d: d["nodes"][5].update(children=[999]), "not valid glTF"),
        (lambda d: d["nodes"][8].update(translation=[0, 0, 0]), "at the same place"),
        (lambda d: d["accessors"][1].update(count=10**9), "cannot be read"),
        (lambda d: d.update(images=[{"uri": "skin.png"}]), "separate file skin.png"),
        (lambda d: d.pop("nodes"), "0 nodes"),
    ],
)
def test_a_faulty_file_is_refused_by_name_and_cause(document, save, change, cause):
    change(document)
    with pytest.raises(MocapError, match=rf"hero\.glb.*{cause}"):
        read_character(save(document))


def test_another_format_or_a_part_of_a_file_is_refused(document, save):
    path = save(document)
    for content, cause in ((path.read_bytes()[:-9], "cut off"), (b"Kaydara FBX", "not binary")):
        path.write_bytes(content)
        with pytest.raises(MocapError, match=cause):
            read_character(path)
