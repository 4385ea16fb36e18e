"""Run by Blender: `-- RESULT.json CLIP.fbx ANIMATED.glb CHARACTER.glb` compares their limbs."""

import json
import math
import sys

import bpy

LIMBS = [
    (side + start, side + end)
    for side in ("Left", "Right")
    for start, end in (("Arm", "ForeArm"), ("ForeArm", "Hand"), ("UpLeg", "Leg"), ("Leg", "Foot"))
]


def load(importer, path, **options):
    before = set(bpy.data.objects)
    importer(filepath=path, **options)
    (rig,) = (each for each in set(bpy.data.objects) - before if each.type == "ARMATURE")
    return rig


def directions(rig, prefix=""):
    heads = {bone.name: rig.matrix_world @ bone.head for bone in rig.pose.bones}
    return [heads[prefix + end] - heads[prefix + start] for start, end in LIMBS]


def copy_pose(clip, character):
    """As a game engine does: each bone gets the rotation from its parent, by its name alone."""
    for source in clip.pose.bones:
        bone = character.pose.bones[source.name.removeprefix("mixamorig:")]
        if bone.parent:
            local = source.parent.matrix.inverted() @ source.matrix
            rest = bone.parent.bone.matrix_local.inverted() @ bone.bone.matrix_local
        else:
            local = character.matrix_world.inverted() @ clip.matrix_world @ source.matrix
            rest = bone.bone.matrix_local
        bone.rotation_quaternion = rest.to_quaternion().inverted() @ local.to_quaternion()
    bpy.context.view_layer.update()


if __name__ == "__main__":
    result, fbx, animated, original = sys.argv[sys.argv.index("--") + 1 :]
    bpy.ops.wm.read_factory_settings(use_empty=True)
    clip = load(bpy.ops.import_scene.fbx, fbx, anim_offset=0)
    rigs = {"retargeted": animated, "copied": original}
    rigs = {name: load(bpy.ops.import_scene.gltf, path) for name, path in rigs.items()}
    errors = {name: [] for name in rigs}
    for frame in range(int(clip.animation_data.action.frame_range[1])):
        bpy.context.scene.frame_set(frame)
        copy_pose(clip, rigs["copied"])
        for name, rig in rigs.items():
            pairs = zip(directions(clip, "mixamorig:"), directions(rig), strict=True)
            errors[name] += [math.degrees(a.angle(b)) for a, b in pairs]
    with open(result, "w") as file:
        json.dump({name: max(angles) for name, angles in errors.items()}, file)
