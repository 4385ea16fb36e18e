import numpy as np
import pygltflib
import pytest
from scipy.spatial.transform import Rotation

from mocap.body.stage import as_body
from mocap.pipeline.export import export
from mocap.skeleton import BODY_JOINTS

NTSC = 30000 / 1001
BONE_AT_JOINT = {"left_wrist": "LeftHand", "right_knee": "RightLeg", "left_ankle": "LeftFoot"}


def test_glb_holds_everybody_on_one_timeline(motion, y_up, tmp_path):
    motion = as_body(motion)
    file = pygltflib.GLTF2().load(export(motion, tmp_path, "glb")[0])

    def read(index):
        start = file.bufferViews[index].byteOffset
        data = file.binary_blob()[start : start + file.bufferViews[index].byteLength]
        return np.frombuffer(data, "<f4").reshape(file.accessors[index].count, -1)

    (animation,) = file.animations
    curves = {
        (c.target.node, c.target.path): animation.samplers[c.sampler] for c in animation.channels
    }
    assert len(file.skins) == len(file.meshes) == 2
    hips = file.skins[1].joints[0]
    assert read(curves[hips, "translation"].input)[[0, -1], 0] == pytest.approx(
        [10 / NTSC, 59 / NTSC]
    )
    assert read(curves[hips, "scale"].output)[:, 0].tolist() == [0, 0, 1, 1]
    found = {}

    def place(node, origin, parent):
        quaternions = read(curves[node, "rotation"].output)
        assert ((quaternions[1:] * quaternions[:-1]).sum(axis=1) > 0.9).all()
        found[file.nodes[node].name], own = origin, parent * Rotation.from_quat(quaternions.copy())
        for child in file.nodes[node].children:
            place(child, origin + own.apply(file.nodes[child].translation), own)

    place(hips, read(curves[hips, "translation"].output), Rotation.identity())
    for joint, bone in BONE_AT_JOINT.items():
        expected = y_up(motion.people["1"].positions[:, BODY_JOINTS.index(joint)])
        np.testing.assert_allclose(found[f"mixamorig:{bone}"], expected, atol=0.01)
