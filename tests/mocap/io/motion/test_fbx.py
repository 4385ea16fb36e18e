import struct
import zlib

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mocap.io.motion.bvh import forward_kinematics, parse_bvh
from mocap.pipeline.export import export


def read_nodes(data, at):
    """A list of (name, values, children), by the format's published layout."""
    nodes = []
    while (header := struct.unpack_from("<IIIB", data, at))[0]:
        end, count, _, size = header
        name, values, at = data[at + 13 : at + 13 + size].decode(), [], at + 13 + size
        for _ in range(count):
            code, at = chr(data[at]), at + 1
            if code in "SR":
                size = 4 + struct.unpack_from("<I", data, at)[0]
                values.append(data[at + 4 : at + size].split(b"\0")[0].decode("latin1"))
            elif code in "CILD":
                layout = {"C": "<?", "I": "<i", "L": "<q", "D": "<d"}[code]
                size = struct.calcsize(layout)
                values += struct.unpack_from(layout, data, at)
            else:
                size = 12 + struct.unpack_from("<III", data, at)[2]
                raw = zlib.decompress(data[at + 12 : at + size])
                values.append(np.frombuffer(raw, code.replace("l", "q")))
            at += size
        nodes.append((name, values, read_nodes(data, at) if at < end else []))
        at = end
    return nodes


def fields(nodes):
    """Leaves and properties by name."""
    listed = [row for name, _, rows in nodes if name == "Properties70" for _, row, _ in rows]
    return {name: values for name, values, _ in nodes} | {row[0]: row[4:] for row in listed}


@pytest.mark.parametrize(("fps", "mode"), [(30.0, 6), (60000 / 1001, 17), (12.5, 14)])
def test_the_joints_are_the_bvhs_in_centimetres(walker, with_fingers, tmp_path, fps, mode):
    motion = with_fingers(walker(40, fps=fps), curl=np.arange(40))
    fbx, bvh = export(motion, tmp_path, "fbx,bvh", hands=True)
    bvh = parse_bvh(bvh.read_text(), bvh.name)
    sections = {name: children for name, _, children in read_nodes(fbx.read_bytes(), 27)}
    settings = fields(sections["GlobalSettings"])
    assert [settings[key][0] for key in ("TimeMode", "UpAxis", "UnitScaleFactor")] == [mode, 1, 1]
    objects = {values[0]: fields(children) for _, values, children in sections["Objects"]}
    models = [values for kind, values, _ in sections["Objects"] if kind == "Model"]
    bones = {name[10:]: key for key, name, _ in models if name.startswith("mixamorig:")}
    source = {tuple(values[2:]): values[1] for _, values, _ in sections["Connections"]}

    (take,) = (own for own in objects.values() if "LocalStop" in own)
    assert (take["LocalStart"], take["LocalStop"]) == ([0], [round(39 / fps * 46186158000)])

    def curves(bone, kind):
        own = [objects[source[source[bones[bone], kind], f"d|{axis}"]] for axis in "XYZ"]
        assert own[0]["KeyTime"][0] / 46186158000 == pytest.approx(np.arange(40) / fps)
        return np.column_stack([curve["KeyValueFloat"][0] for curve in own])

    offsets = np.tile([objects[bones[name]]["Lcl Translation"] for name in bvh.names], (40, 1, 1))
    offsets[:, 0], rotations = curves("Hips", "Lcl Translation"), []
    for name in bvh.names:
        order = ["xyz", "xzy", "yzx", "yxz", "zxy", "zyx"][objects[bones[name]]["RotationOrder"][0]]
        angles = curves(name, "Lcl Rotation")[:, ["xyz".index(axis) for axis in order]]
        rotations.append(Rotation.from_euler(order, angles, True).as_matrix())
    positions, _ = forward_kinematics(bvh.parents, offsets, np.stack(rotations, axis=1))
    same = [not name.endswith("ToeBase") for name in bvh.names]  # Mixamo's is on the floor
    np.testing.assert_allclose(positions[:, same] / 100, bvh.forward()[0][:, same], atol=2e-5)
    skinned = np.concatenate([o["Indexes"][0] for o in objects.values() if "Indexes" in o])
    (vertices,) = (o["Vertices"][0] for o in objects.values() if "Vertices" in o)
    assert sorted(skinned) == list(range(len(vertices) // 3))
