"""Compares the FBX with the BVH in Blender, ufbx and Autodesk's FBX SDK: `make test-fbx`."""

import json
import os
import platform
import subprocess
from pathlib import Path

import numpy as np
import pygltflib
import pytest
from scipy.spatial.transform import Rotation

from mocap.io.motion.bvh import forward_kinematics, parse_bvh
from mocap.io.stagefile.hdf5 import load
from mocap.pipeline.export import export

HERE = Path(__file__).parent
TOOLS = Path(os.environ.get("FBX_TOOLS", HERE.parents[2] / ".venv-fbx"))


@pytest.fixture(scope="module")
def files(walker, with_fingers, tmp_path_factory):
    """Each FBX file with its BVH and its rate. $TAKES adds stage files, separated like $PATH."""
    motions = [
        with_fingers(walker(fps=30.0), curl=np.linspace(0, 60, 60), twist=np.linspace(-60, 60, 60)),
        walker(first=300, fps=30000 / 1001, up=(0.2, -0.9, -0.4)),
        walker(count=20, fps=12.5),
        *(load(Path(path)) for path in os.environ.get("TAKES", "").split(os.pathsep) if path),
    ]
    return [
        (path, parse_bvh(path.with_suffix(".bvh").read_text(), path.name), motion.fps)
        for motion in motions
        for path in export(motion, tmp_path_factory.mktemp("x"), "fbx,bvh", hands=True)
        if path.suffix == ".fbx"
    ]


def read_with(script, files, tmp_path, *separator):
    command = [TOOLS / "bin/python", HERE / script, *separator, tmp_path / "result.json"]
    subprocess.run([*command, *(path for path, _, _ in files)], check=True, capture_output=True)
    return zip(files, json.loads((tmp_path / "result.json").read_text()), strict=True)


def names_of(bvh):
    return [f"mixamorig:{name}" for name in bvh.names]


def assert_joints_match(bvh, positions, rows=slice(None)):
    same = [not name.endswith("ToeBase") for name in bvh.names]  # Mixamo's is on the floor
    distance = np.linalg.norm(positions - bvh.forward()[0][rows], axis=-1)[:, same].max()
    print(f"\n{len(bvh.names)} joints, {len(positions)} frames: at most {distance * 1000:.4f} mm")
    assert distance < 0.001


def pose(bvh, translations, quaternions):
    """World positions [T, B, 3] from each bone's own translations and quaternions [B, T, ...]."""
    rotations = np.stack([Rotation.from_quat(own).as_matrix() for own in quaternions], axis=1)
    return forward_kinematics(bvh.parents, np.stack(translations, axis=1), rotations)[0]


def test_blender(files, tmp_path):
    for (_, bvh, fps), scene in read_with("in_blender_fbx.py", files, tmp_path, "--"):
        assert set(scene["bones"]) == set(names_of(bvh))
        positions = np.stack([scene["bones"][name] for name in names_of(bvh)], axis=1)
        assert_joints_match(bvh, positions)
        assert scene["fps"] == pytest.approx(fps, 1e-4)
        joints = (positions.min(axis=1) + positions.max(axis=1))[:, ::2] / 2
        assert np.abs(scene["centre"] - joints).max() < 0.15  # the skin follows the bones
        print(f"the lowest vertex is at {min(scene['lowest']) * 100:.1f} cm")


def test_ufbx(files, tmp_path):
    for (_, bvh, fps), scene in read_with("in_ufbx.py", files, tmp_path):
        bones = [scene["bones"][name] for name in names_of(bvh)]
        assert [bone["parent"] for bone in bones[1:]] == [names_of(bvh)[p] for p in bvh.parents[1:]]
        positions = pose(bvh, *([b[key] for b in bones] for key in ("translations", "quaternions")))
        assert_joints_match(bvh, positions * scene["metres"])
        assert scene["fps"] == pytest.approx(fps, 1e-4)
        assert (scene["y_up"], scene["clusters"], scene["warnings"]) == (True, len(bones), 0)


def test_autodesk_sdk(files, tmp_path):
    """FBX2glTF is built on the SDK. It samples at 24 Hz, so only the times of frames count."""
    program = TOOLS / "node_modules/fbx2gltf/bin" / platform.system() / "FBX2glTF"
    for path, bvh, fps in files:
        subprocess.run([program, "-b", "-i", path, "-o", tmp_path / "x"], check=True)
        document = pygltflib.GLTF2.load(tmp_path / "x.glb")
        (take,), (skin,) = document.animations, document.skins
        assert len(skin.joints) == len(bvh.names)

        def read(index, document=document):
            accessor = document.accessors[index]
            view = document.bufferViews[accessor.bufferView]
            data = np.frombuffer(
                document.binary_blob(), "<f4", view.byteLength // 4, view.byteOffset
            )
            return data.reshape(accessor.count, -1)

        rows = read(take.samplers[0].input)[:, 0] * fps
        shared = (np.abs(rows - rows.round()) < 1e-3) & (rows < len(bvh.forward()[0]) - 0.5)
        curves = {
            (document.nodes[c.target.node].name, c.target.path): read(
                take.samplers[c.sampler].output
            )
            for c in take.channels
        }
        nodes = {node.name: node for node in document.nodes}
        translations, quaternions = (
            [
                curves.get((name, key), np.tile(getattr(nodes[name], key), (len(rows), 1)))[shared]
                for name in names_of(bvh)
            ]
            for key in ("translation", "rotation")
        )
        positions = pose(bvh, translations, quaternions)
        assert_joints_match(bvh, positions, rows[shared].round().astype(int))
