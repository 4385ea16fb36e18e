"""Run by Blender: `-- RESULT.json FPS FILE...` reports each armature's bones on every frame."""

import json
import sys

import bpy


def armatures(path, fps):
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene = bpy.context.scene
    scene.render.fps, scene.render.fps_base = round(fps), round(fps) / fps
    if path.endswith(".bvh"):
        bpy.ops.import_anim.bvh(filepath=path, frame_start=0, update_scene_fps=True)
    else:
        bpy.ops.import_scene.gltf(filepath=path)
    rigs = [thing for thing in scene.objects if thing.type == "ARMATURE"]
    last = round(max(action.frame_range[1] for action in bpy.data.actions))
    found = {rig.name: {"bones": {bone.name: [] for bone in rig.pose.bones}} for rig in rigs}
    for frame in range(last + 1):
        scene.frame_set(frame)
        for rig in rigs:
            for bone in rig.pose.bones:
                found[rig.name]["bones"][bone.name].append(list(rig.matrix_world @ bone.head))
    for rig in rigs:
        found[rig.name]["fps"] = scene.render.fps / scene.render.fps_base
        found[rig.name]["rest"] = {
            b.name: list(rig.matrix_world @ b.head_local) for b in rig.data.bones
        }
        found[rig.name]["vertices"] = sum(
            len(thing.data.vertices)
            for thing in scene.objects
            if thing.type == "MESH" and thing.find_armature() == rig
        )
    return found


if __name__ == "__main__":
    result, fps, *paths = sys.argv[sys.argv.index("--") + 1 :]
    with open(result, "w") as file:
        json.dump([armatures(path, float(fps)) for path in paths], file)
