"""The writer of BVH (Biovision Hierarchy) files."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import repeat
from typing import TextIO

import numpy as np

from mocap.io.motion.character import Armature, Clip
from mocap.io.motion.euler import EulerOrder, choose_euler_orders, continuous_euler_angles


def write_bvh(armature: Armature, clip: Clip, file: TextIO) -> None:
    """Write an armature that has its nodes in depth-first order, and no rotations at rest.

    The format has no start time, so the first pose is held from the start of the timeline.
    """
    orders = choose_euler_orders(clip.rotations)
    file.writelines(f"{line}\n" for line in ("HIERARCHY", *_format_joint(armature, 0, orders)))
    file.write(f"MOTION\nFrames: {clip.start + len(clip)}\nFrame Time: {1 / clip.rate:.10f}\n")
    row = " ".join(["%.6f"] * 3 + ["%.4f"] * 3 * len(orders)) + "\n"
    for part, angles in continuous_euler_angles(clip.rotations, orders):
        table = np.hstack([clip.translations[part][:, 0], angles.reshape(len(angles), -1)])
        lines = [row % tuple(values) for values in (table.round(6) + 0.0).tolist()]
        if part.start == 0:
            file.writelines(repeat(lines[0], clip.start))
        file.writelines(lines)


def _format_joint(armature: Armature, node: int, orders: list[EulerOrder]) -> Iterator[str]:
    channels = [f"{axis}position" for axis in "XYZ" if node == 0]
    channels += [f"{'XYZ'[axis]}rotation" for axis in orders[node]]
    # Some readers add the root's offset to its position, and others do not, so it is zero.
    offset = armature.translations[node] if node else np.zeros(3)
    body = [_format_offset(offset), f"CHANNELS {len(channels)} {' '.join(channels)}"]
    for child in armature.children(node):
        body += _format_joint(armature, child, orders)
    if node in armature.tips:
        body += ["End Site", "{", f"\t{_format_offset(armature.tips[node])}", "}"]
    yield f"{'JOINT' if node else 'ROOT'} {armature.names[node]}"
    yield from ("{", *(f"\t{line}" for line in body), "}")


def _format_offset(vector: np.ndarray) -> str:
    return "OFFSET " + " ".join(f"{value:.6f}" for value in vector.round(6) + 0.0)
