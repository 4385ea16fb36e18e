"""A writer of binary FBX 7.4: one person's skeleton, skinned mesh and animation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np

from mocap.data import collect
from mocap.io.motion.character import NO_PARENT, Armature, Clip, Figure, SkinnedMesh
from mocap.io.motion.euler import (
    EulerOrder,
    choose_euler_orders,
    continuous_euler_angles,
    euler_angles,
)
from mocap.io.motion.fbx_binary import CREATION_TIME, FILE_ID, VERSION, Node, Value, write_nodes
from mocap.io.motion.trajectories import SOFTWARE
from mocap.rows import Rows, blocks

_CENTIMETRES = 100.0  # in a metre; the unit that FBX and its readers assume
_TICKS = 46_186_158_000  # in a second
_SCENE = np.int64(0)  # the id of the root of all models
_TAKE = "Take"
# The format's enumerations. It names a rotation order by the axis that is applied first.
_ROTATION_ORDERS = ("XYZ", "XZY", "YZX", "YXZ", "ZXY", "ZYX")
_TIME_MODES = {120: 1, 100: 2, 60: 3, 50: 4, 48: 5, 30: 6, 25: 10, 24: 11, 96: 15, 72: 16}
_TIME_MODES_NTSC = {30: 9, 24: 13, 60: 17}  # these rates over 1.001
_CUSTOM_TIME_MODE = 14
_LINEAR_KEYS = 0x4
_INHERIT_RSRS = 1  # a child takes its parent's whole matrix
_CLASS_OF_KIND = {
    "AnimationStack": "AnimStack",
    "AnimationLayer": "AnimLayer",
    "AnimationCurveNode": "AnimCurveNode",
    "AnimationCurve": "AnimCurve",
}


class _Scene:
    """The file's objects, and the connections from each to its parents."""

    def __init__(self) -> None:
        self.objects: list[Node] = []
        self.connections: list[Node] = []

    def add(self, kind: str, name: str, subtype: str, body: Iterable[Node]) -> np.int64:
        """Add an object, and give its id."""
        category = "SubDeformer" if subtype == "Cluster" else _CLASS_OF_KIND.get(kind, kind)
        identifier = np.int64(1000 + len(self.objects))
        self.objects.append(Node(kind, (identifier, f"{name}\0\1{category}", subtype), body))
        return identifier

    def connect(self, child: np.int64, parent: np.int64, *target: str) -> None:
        """Connect an object to another, or to that one's `target` property."""
        self.connections.append(Node("C", ("OP" if target else "OO", child, parent, *target)))


def write_fbx(figure: Figure, file: BinaryIO) -> None:
    """Write centimetres, Y up. The topmost bone has no parent, as game engines require."""
    scene, clip = _Scene(), figure.clip
    orders = choose_euler_orders(clip.rotations)
    times = np.rint(clip.times * _TICKS).astype("<i8")
    bones = _add_bones(scene, figure.character.armature, orders, clip.moved)
    _add_skinned_mesh(scene, figure, bones)
    _add_take(scene, clip, orders, times, bones)
    span = (np.int64(0), times[-1])
    settings = _global_settings(clip.rate, times[-1])
    take = [*_leaves(FileName=f"{_TAKE}.tak"), Node("LocalTime", span), Node("ReferenceTime", span)]
    sections = [
        *_header(),
        Node("GlobalSettings", (), [*_leaves(Version=1000), settings]),
        _documents(),
        Node("References", (), []),
        _definitions(scene.objects),
        Node("Objects", (), scene.objects),
        Node("Connections", (), scene.connections),
        Node("Takes", (), [*_leaves(Current=_TAKE), Node("Take", (_TAKE,), take)]),
    ]
    write_nodes(sections, file)


def _leaves(**values: Value) -> list[Node]:
    return [Node(name, (value,)) for name, value in values.items()]


def _properties(*rows: tuple[Value, ...]) -> Node:
    """Each row holds a property's name, type, label and flags, and then its values."""
    return Node("Properties70", (), [Node("P", row) for row in rows])


def _integer(name: str, value: int) -> tuple[Value, ...]:
    return name, "int", "Integer", "", value


def _number(name: str, value: float) -> tuple[Value, ...]:
    return name, "double", "Number", "", float(value)


def _time(name: str, ticks: int) -> tuple[Value, ...]:
    return name, "KTime", "Time", "", np.int64(ticks)


def _header() -> list[Node]:
    stamp = _leaves(
        Version=1000, Year=1970, Month=1, Day=1, Hour=10, Minute=0, Second=0, Millisecond=0
    )
    extension = [
        *_leaves(FBXHeaderVersion=1003, FBXVersion=VERSION, EncryptionType=0),
        Node("CreationTimeStamp", (), stamp),
        *_leaves(Creator=SOFTWARE),
    ]
    rest = _leaves(FileId=FILE_ID, CreationTime=CREATION_TIME, Creator=SOFTWARE)
    return [Node("FBXHeaderExtension", (), extension), *rest]


def _global_settings(fps: float, end: int) -> Node:
    modes = _TIME_MODES | {rate / 1.001: mode for rate, mode in _TIME_MODES_NTSC.items()}
    mode = next((m for rate, m in modes.items() if abs(fps / rate - 1) < 1e-6), _CUSTOM_TIME_MODE)
    axes = {"UpAxis": 1, "FrontAxis": 2, "CoordAxis": 0, "OriginalUpAxis": 1}
    return _properties(
        *(_integer(name, axis) for name, axis in axes.items()),
        *(_integer(f"{name}Sign", 1) for name in axes),
        _number("UnitScaleFactor", 1),
        _number("OriginalUnitScaleFactor", 1),
        ("TimeMode", "enum", "", "", mode),
        _time("TimeSpanStart", 0),
        _time("TimeSpanStop", end),
        _number("CustomFrameRate", fps),
    )


def _documents() -> Node:
    active = _properties(("ActiveAnimStackName", "KString", "", "", _TAKE))
    document = Node(
        "Document", (np.int64(1), "Scene", "Scene"), [active, Node("RootNode", (_SCENE,))]
    )
    return Node("Documents", (), [*_leaves(Count=1), document])


def _definitions(objects: list[Node]) -> Node:
    counts = Counter(["GlobalSettings", *(node.name for node in objects)])
    kinds = [Node("ObjectType", (kind,), _leaves(Count=count)) for kind, count in counts.items()]
    return Node("Definitions", (), [*_leaves(Version=100, Count=counts.total()), *kinds])


def _model(*rows: tuple[Value, ...]) -> list[Node]:
    shared = ("InheritType", "enum", "", "", _INHERIT_RSRS), _integer("DefaultAttributeIndex", 0)
    return [
        *_leaves(Version=232),
        _properties(*shared, *rows),
        *_leaves(Shading=True, Culling="CullingOff"),
    ]


def _add_bones(
    scene: _Scene, armature: Armature, orders: list[EulerOrder], moved: list[int]
) -> list[np.int64]:
    """Add the bones at rest, and return their ids."""
    bones: list[np.int64] = []
    for bone, (name, parent) in enumerate(zip(armature.names, armature.parents, strict=True)):
        offset = _CENTIMETRES * armature.translations[bone]
        (angles,) = np.degrees(euler_angles(armature.rotations[[bone]], orders[bone]))
        order = _ROTATION_ORDERS.index("".join("XYZ"[axis] for axis in reversed(orders[bone])))
        body = _model(
            ("RotationActive", "bool", "", "", 1),
            ("RotationOrder", "enum", "", "", order),
            ("Lcl Translation", "Lcl Translation", "", "A+" if bone in moved else "A", *offset),
            ("Lcl Rotation", "Lcl Rotation", "", "A+", *angles[np.argsort(orders[bone])]),
        )
        bones.append(scene.add("Model", name, "LimbNode", body))
        scene.connect(bones[-1], _SCENE if parent == NO_PARENT else bones[parent])
        attribute = scene.add("NodeAttribute", name, "LimbNode", _leaves(TypeFlags="Skeleton"))
        scene.connect(attribute, bones[-1])
    return bones


def _matrix(transform: np.ndarray) -> np.ndarray:
    """A transform [4, 4] in centimetres, listed by columns as FBX does."""
    matrix = transform.T.copy()
    matrix[3, :3] *= _CENTIMETRES
    return matrix


def _add_skinned_mesh(scene: _Scene, figure: Figure, bones: list[np.int64]) -> None:
    name, mesh, armature = f"{figure.name}_body", figure.character.mesh, figure.character.armature
    model = scene.add("Model", name, "Mesh", _model())
    geometry = scene.add("Geometry", name, "Mesh", _geometry(mesh))
    colour = _properties(("DiffuseColor", "Color", "", "A", *np.divide(figure.colour, 255)))
    surface = [*_leaves(Version=102, ShadingModel="lambert", MultiLayer=0), colour]
    skin = scene.add("Deformer", name, "Skin", _leaves(Version=101, Link_DeformAcuracy=50.0))
    scene.connect(model, _SCENE)
    scene.connect(geometry, model)
    scene.connect(scene.add("Material", name, "", surface), model)
    scene.connect(skin, geometry)
    for bone, transform in enumerate(armature.rest):
        vertices, slots = np.nonzero((mesh.nodes == bone) & (mesh.weights > 0))
        body = _leaves(
            Version=100,
            Indexes=vertices.astype("<i4"),
            Weights=mesh.weights[vertices, slots],
            Transform=_matrix(np.linalg.inv(transform)),
            TransformLink=_matrix(transform),
        )
        cluster = scene.add("Deformer", armature.names[bone], "Cluster", body)
        scene.connect(cluster, skin)
        scene.connect(bones[bone], cluster)
    placed = zip([model, *bones], [np.eye(4), *armature.rest], strict=True)
    nodes = [Node("PoseNode", (), _leaves(Node=n, Matrix=_matrix(at))) for n, at in placed]
    pose = _leaves(Type="BindPose", Version=100, NbPoseNodes=len(nodes))
    scene.add("Pose", name, "BindPose", [*pose, *nodes])


def _geometry(mesh: SkinnedMesh) -> list[Node]:
    corners = mesh.triangles.astype("<i4")
    corners[:, -1] = ~corners[:, -1]  # marks the end of a polygon
    layers = {
        "LayerElementNormal": _leaves(
            MappingInformationType="ByVertice",
            ReferenceInformationType="Direct",
            Normals=mesh.normals,
        ),
        "LayerElementMaterial": _leaves(
            MappingInformationType="AllSame",
            ReferenceInformationType="IndexToDirect",
            Materials=np.zeros(1, "<i4"),
        ),
    }
    vertices = _CENTIMETRES * mesh.vertices
    listed = [Node("LayerElement", (), _leaves(Type=kind, TypedIndex=0)) for kind in layers]
    return [
        *_leaves(Vertices=vertices, PolygonVertexIndex=corners, GeometryVersion=124),
        *(Node(kind, (0,), _leaves(Version=101, Name="") + body) for kind, body in layers.items()),
        Node("Layer", (0,), [*_leaves(Version=100), *listed]),
    ]


def _add_take(
    scene: _Scene,
    clip: Clip,
    orders: list[EulerOrder],
    times: np.ndarray,
    bones: list[np.int64],
) -> None:
    """Add a linear key on every frame for each of the clip's curves."""
    ends = {"Start": 0, "Stop": times[-1]}
    span = [
        _time(kind + end, ticks) for kind in ("Local", "Reference") for end, ticks in ends.items()
    ]
    stack = scene.add("AnimationStack", _TAKE, "", [_properties(*span)])
    layer = scene.add("AnimationLayer", "BaseLayer", "", [])
    scene.connect(layer, stack)

    def animate(bone: np.int64, kind: str, rows: Rows, axes: EulerOrder, scale: float) -> None:
        defaults = _properties(*((f"d|{axis}", "Number", "", "A", 0.0) for axis in "XYZ"))
        channel = scene.add("AnimationCurveNode", kind[0], "", [defaults])
        scene.connect(channel, layer)
        scene.connect(channel, bone, f"Lcl {kind}")
        for column, axis in enumerate(axes):
            curve = scene.add("AnimationCurve", "", "", _curve(times, rows, column, scale))
            scene.connect(curve, channel, f"d|{'XYZ'[axis]}")

    paths = _by_bone(clip.translations[part] for part in blocks(len(clip)))
    for bone, path in zip(clip.moved, paths, strict=True):
        animate(bones[bone], "Translation", path, (0, 1, 2), _CENTIMETRES)
    curves = _by_bone(block for _, block in continuous_euler_angles(clip.rotations, orders))
    for bone, angles, order in zip(clip.turned, curves, orders, strict=True):
        animate(bones[bone], "Rotation", angles, order, 1.0)


def _by_bone(parts: Iterable[np.ndarray]) -> Iterable[Rows]:
    """Regroup blocks [T, B, 3] as each bone's rows [T, 3]."""
    named = ({str(i): own for i, own in enumerate(b.astype("f4").swapaxes(0, 1))} for b in parts)
    return collect(named).values()


def _curve(times: np.ndarray, rows: Rows, column: int, scale: float) -> Iterator[Node]:
    """A generator, so that only the curve that is being written is in memory."""
    values = (scale * rows[:][:, column]).astype("<f4")
    yield from _leaves(
        Default=float(values[0]),
        KeyVer=4008,
        KeyTime=times,
        KeyValueFloat=values,
        KeyAttrFlags=np.array([_LINEAR_KEYS], "<i4"),
        KeyAttrDataFloat=np.zeros(4, "<f4"),
        KeyAttrRefCount=np.array([len(times)], "<i4"),
    )
