from dataclasses import replace

import numpy as np
import pytest

from benchmarks.retargeting import limb_errors
from mocap.body.person import tree_of
from mocap.body.retarget.animation import Scene
from mocap.body.retarget.figure import CONVENTIONS, build_figure
from mocap.body.retarget.humanoid import Humanoid
from mocap.geometry.vectors import angle_between, rotate
from mocap.io.motion.character import NO_PARENT


@pytest.fixture(scope="module")
def humanoid(dancer):
    return Humanoid(dancer.people["0"].shape)


def joints(character, clip):
    posed = character.armature.posed(clip)
    return {bone: posed[:, node, :3, 3] for bone, node in character.bones.items()}


def worst_limb(body, character, clip):
    scene = Scene.on_floor(body.world, False)
    return limb_errors(body.people["0"], scene, joints(character, clip)).max()


def test_the_bodys_t_pose_has_no_rotation(dancer, humanoid):
    tree = tree_of(dancer.people["0"].shape)
    pose = tree.rest[None].copy()
    pose[:, tree.columns(("arm_add_l", "arm_add_r", "pelvis_rotation"))] = -np.pi / 2
    rotations = humanoid.rest.local_rotations(humanoid.pose(pose))[0]
    degrees = np.degrees(np.arccos((np.trace(rotations, axis1=1, axis2=2).clip(-1, 3) - 1) / 2))
    by_bone = dict(zip(humanoid.rest.bones, degrees, strict=True))
    assert max(angle for bone, angle in by_bone.items() if "Thumb" not in bone) < 20
    assert max(by_bone[bone] for bone in ("Hips", "Head", "LeftUpperLeg", "RightUpperArm")) < 4


@pytest.mark.parametrize("bones", CONVENTIONS)
def test_our_figures_joints_are_the_bodys(dancer, humanoid, animate, bones):
    figure, track = build_figure(humanoid, CONVENTIONS[bones]), dancer.people["0"]
    at, tree = joints(figure, animate(dancer, figure)), tree_of(track.shape)
    scene = Scene.on_floor(dancer.world, False).from_ground
    origins = tree.forward(track.pose).origins @ scene[:, :3].T + scene[:, 3]
    pairs = {"Head": "head", "LeftThumbDistal": "thumb3_l", "RightRingDistal": "ring_finger3_r"}
    for bone, segment in (pairs | {"LeftFoot": "talus_l"}).items():
        tolerance = 0.01 if bone == "LeftFoot" else 1e-5  # the body's knee glides
        np.testing.assert_allclose(at[bone], origins[:, tree.names.index(segment)], atol=tolerance)


@pytest.mark.parametrize("seed", range(4))
def test_any_rest_pose_axes_and_proportions_move_alike(dancer, humanoid, animate, disguise, seed):
    plain = build_figure(humanoid)
    character = disguise(plain, seed)
    clip = animate(dancer, character)
    assert worst_limb(dancer, character, clip) < 0.01
    ours, theirs = joints(plain, animate(dancer, plain)), joints(character, clip)
    for start, end in (
        ("LeftIndexProximal", "LeftLittleProximal"),
        ("RightThumbIntermediate", "RightThumbDistal"),
        ("LeftFoot", "LeftToes"),
        ("Hips", "Head"),
    ):
        assert angle_between(ours[end] - ours[start], theirs[end] - theirs[start]).max() < 0.01


def test_a_limb_that_hangs_from_elsewhere_still_follows(dancer, humanoid, animate):
    plain = build_figure(humanoid)
    armature, loose = plain.armature, [plain.bones["LeftFoot"], plain.bones["RightUpperArm"]]
    parents, translations = armature.parents.copy(), armature.translations.copy()
    parents[loose], translations[loose] = NO_PARENT, armature.rest[loose, :3, 3]
    flat = replace(plain, armature=replace(armature, parents=parents, translations=translations))
    assert worst_limb(dancer, flat, animate(dancer, flat)) < 0.01


def test_the_avatars_limbs_point_where_the_bodys_do(dancer, animate, avatar):
    assert worst_limb(dancer, avatar.character, animate(dancer, avatar.character)) < 0.1


def test_a_mixamo_clip_drives_the_avatar_by_its_names_alone(dancer, humanoid, animate, avatar):
    figure, theirs = build_figure(humanoid, CONVENTIONS["mixamo"]), avatar.character
    clip = animate(dancer, figure)
    names = [name.removeprefix("mixamorig:") for name in figure.armature.names]
    nodes = [theirs.armature.names.index(name) for name in names]
    assert worst_limb(dancer, theirs, replace(clip, turned=nodes, moved=nodes[:1])) < 3
    for node, own in zip(nodes, figure.armature.rest, strict=True):
        axes = own[:3, :3].T, theirs.armature.rest[node, :3, :3].T
        limit = 5 if theirs.armature.names[node].endswith(("Arm", "Leg", "Foot")) else 20
        assert np.degrees(angle_between(*axes)).max() < limit, theirs.armature.names[node]


def test_mixamos_bones_point_along_y(humanoid):
    armature = build_figure(humanoid, CONVENTIONS["mixamo"]).armature
    for node, name in enumerate(armature.names):
        if len(children := armature.children(node)) == 1:
            assert angle_between(armature.translations[children[0]], np.eye(3)[1]) < 1e-6, name
    hips, thigh = armature.rest[[0, armature.names.index("mixamorig:LeftUpLeg")], 1, 3]
    assert hips - thigh == pytest.approx(0.07, abs=0.01)


def test_unreals_bones_have_the_mannequins_axes_and_a_root(dancer, humanoid, animate):
    figure = build_figure(humanoid, CONVENTIONS["unreal"])
    armature, clip = figure.armature, animate(dancer, figure)
    offsets = dict(zip(armature.names, armature.translations, strict=True))
    # The mannequin's own offsets from each bone's parent, in centimetres.
    for name, offset in {
        "pelvis": (0, 1, 97),
        "thigh_l": (-4, 0, -9),
        "calf_l": (-43, 0, 0),
        "calf_r": (43, 0, 0),
        "ball_l": (-10, -17, 0),
        "ball_r": (10, 17, 0),
        "lowerarm_l": (30, 0, 0),
        "hand_r": (-27, 0, 0),
        "pinky_01_l": (10, 2, 5),
        "pinky_01_r": (-10, -2, -5),
    }.items():
        assert np.degrees(angle_between(offsets[name], np.array(offset, float))) < 20, name
    root, pelvis = armature.posed(clip)[:, :2].swapaxes(0, 1)
    assert armature.names[0] == "root"
    np.testing.assert_allclose(root[:, :3, 3], pelvis[:, :3, 3] * [1, 0, 1], atol=1e-6)
    assert rotate(root[:, :3, :3], np.eye(3)[2])[:, 1] == pytest.approx(1)
