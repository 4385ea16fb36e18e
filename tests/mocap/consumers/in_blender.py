"""Run by Blender: `-- RESULT.json FPS FILE...` reports each armature's bones on every frame."""

import json
import sys

import bpy


def short(bone):
    return bone.name.removeprefix("mixamorig:")


def read_armatures(path, fps):
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene = bpy.context.scene
    if path.endswith(".bvh"):
        bpy.ops.import_anim.bvh(filepath=path, update_scene_fps=True)
        start, step = 1, 1.0
    else:  # glTF counts in seconds, which Blender lays on the scene's own frames
        bpy.ops.import_scene.gltf(filepath=path)
        start, step = 0, scene.render.fps / fps
    rigs = [obj for obj in scene.objects if obj.type == "ARMATURE"]
    end = max(action.frame_range[1] for action in bpy.data.actions)
    found = {rig.name: {"bones": {short(bone): [] for bone in rig.pose.bones}} for rig in rigs}
    for row in range(round((end - start) / step) + 1):
        frame = start + row * step
        scene.frame_set(int(frame), subframe=frame % 1)
        for rig in rigs:
            for bone in rig.pose.bones:
                found[rig.name]["bones"][short(bone)].append(list(rig.matrix_world @ bone.head))
    for rig in rigs:
        found[rig.name]["fps"] = scene.render.fps / scene.render.fps_base / step
        found[rig.name]["rest"] = {
            short(b): list(rig.matrix_world @ b.head_local) for b in rig.data.bones
        }
        found[rig.name]["vertices"] = sum(
            len(obj.data.vertices)
            for obj in scene.objects
            if obj.type == "MESH" and obj.find_armature() == rig
        )
    return found


if __name__ == "__main__":
    result, fps, *paths = sys.argv[sys.argv.index("--") + 1 :]
    with open(result, "w") as file:
        json.dump([read_armatures(path, float(fps)) for path in paths], file)
