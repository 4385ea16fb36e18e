"""A capsule mesh with rigid skinning: each bone has a capsule, which it alone moves."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from mocap.body.retarget.humanoid import FORWARD, UP, TPose, split_side
from mocap.geometry.vectors import length, shortest_arc
from mocap.io.motion.character import SIDES, SkinnedMesh

Points = Mapping[str, np.ndarray]  # [3] by bone

# The capsules' radii, as fractions of the hips' height.
_RADII = {
    "Hips": 0.095,
    "Spine": 0.1,
    "Chest": 0.11,
    "UpperChest": 0.115,
    "Neck": 0.048,
    "Head": 0.1,
    "Shoulder": 0.05,
    "UpperArm": 0.046,
    "LowerArm": 0.037,
    "Hand": 0.028,
    "UpperLeg": 0.072,
    "LowerLeg": 0.05,
    "Foot": 0.034,
    "Toes": 0.024,
}
_PALM_RADIUS, _FINGER_RADIUS, _NOSE_RADIUS = 0.016, 0.01, 0.02
_RING_VERTICES, _CAP_RINGS = 12, 4


def build_mesh(starts: Points, ends: Points, rest: TPose) -> SkinnedMesh:
    """A mesh around bones that stand on the floor. Its nodes are the indices of `rest.bones`."""
    capsules = [
        (node, _capsule(start, end - start, radius))
        for node, bone in enumerate(rest.bones)
        for start, end, radius in _capsules(bone, starts, ends, rest)
    ]
    size, first_slot = len(capsules[0][1]), np.array([1, 0, 0, 0])
    nodes = np.repeat([node for node, _ in capsules], size)
    return SkinnedMesh(
        np.concatenate([vertices for _, vertices in capsules]),
        np.concatenate([_triangles() + i * size for i in range(len(capsules))]),
        np.outer(nodes, first_slot),
        np.outer(np.ones(len(nodes)), first_slot),
    )


def _capsules(
    bone: str, starts: Points, ends: Points, rest: TPose
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """The two ends [3] and the radius of each capsule that a bone moves."""
    (side, part), start, end = split_side(bone), starts[bone], ends[bone]
    radius = _RADII.get(part, _FINGER_RADIUS) * rest.hip_height
    knuckles = [at for name, at in starts.items() if name.startswith(side) and "Proximal" in name]

    def on_floor(point: np.ndarray) -> np.ndarray:
        return point * [1, 0, 1] + radius * UP

    if part == "Head":
        crown = end - radius * UP
        yield crown - 0.3 * radius * UP, crown, radius
        yield crown, crown + radius * (FORWARD - 0.3 * UP), _NOSE_RADIUS * rest.hip_height
    elif part == "Hips":
        yield starts["LeftUpperLeg"], starts["RightUpperLeg"], _RADII["UpperLeg"] * rest.hip_height
        yield start, end, radius
    elif part == "UpperChest":
        yield start, end - radius * UP, radius
    elif part == "Hand" and knuckles:
        yield from ((start, at, _PALM_RADIUS * rest.hip_height) for at in knuckles)
    elif part == "Foot":
        heel = start + rest.heels[SIDES.index(side)] + radius * FORWARD
        ball = on_floor(end) - radius * FORWARD
        yield on_floor(heel), ball, radius
        yield start, ball, radius
    elif part == "Toes":
        yield on_floor(start), on_floor(end) - radius * FORWARD, radius
    else:
        yield start, end, radius


def _capsule(start: np.ndarray, axis: np.ndarray, radius: float) -> np.ndarray:
    """The vertices [V, 3] of one capsule: the rings, then the two poles."""
    cap = np.arange(_CAP_RINGS) * np.pi / 2 / _CAP_RINGS
    latitude, longitude = np.meshgrid(
        np.concatenate([-cap[::-1], cap]),
        np.arange(_RING_VERTICES) * 2 * np.pi / _RING_VERTICES,
        indexing="ij",
    )
    rings = np.stack(
        [
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
            np.cos(latitude) * np.cos(longitude),
        ],
        -1,
    )
    normals = np.vstack([rings.reshape(-1, 3), -UP, UP])
    at_far_end = np.concatenate([np.repeat([0, 1], _CAP_RINGS * _RING_VERTICES), [0, 1]])
    vertices = radius * normals + np.outer(at_far_end, length(axis) * UP)
    return start + vertices @ shortest_arc(UP, axis).T


def _triangles() -> np.ndarray:
    """The vertex indices [M, 3] of one capsule's triangles."""
    index = np.arange(2 * _CAP_RINGS * _RING_VERTICES).reshape(-1, _RING_VERTICES)
    neighbour = np.roll(index, -1, axis=1)
    bottom, top = np.full(_RING_VERTICES, index.size), np.full(_RING_VERTICES, index.size + 1)
    corners = [
        (index[:-1], neighbour[:-1], neighbour[1:]),
        (index[:-1], neighbour[1:], index[1:]),
        (bottom, neighbour[0], index[0]),
        (top, index[-1], neighbour[-1]),
    ]
    return np.concatenate([np.stack(three, axis=-1).reshape(-1, 3) for three in corners])
