"""The writer of BVH (Biovision Hierarchy) files."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, TextIO

import numpy as np

from mocap.kinematics.euler import EulerOrder, choose_euler_orders, continuous_euler_angles
from mocap.kinematics.skeleton_model import Skeleton

if TYPE_CHECKING:
    from mocap.kinematics.animation import Animation


def write_bvh(animation: Animation, fps: float, file: TextIO) -> None:
    """Write metres, Y up, and Euler angles that are continuous over time."""
    orders = choose_euler_orders(animation.rotations)
    file.writelines(
        f"{line}\n" for line in ("HIERARCHY", *_format_joint(animation.skeleton, 0, orders))
    )
    file.write(f"MOTION\nFrames: {len(animation.root)}\nFrame Time: {1 / fps:.10f}\n")
    row = " ".join(["%.6f"] * 3 + ["%.4f"] * 3 * len(orders)) + "\n"
    for part, angles in continuous_euler_angles(animation.rotations, orders):
        table = np.hstack([animation.root[part], angles.reshape(len(angles), -1)])
        file.writelines(row % tuple(values.tolist()) for values in table.round(6) + 0.0)


def _format_joint(skeleton: Skeleton, bone: int, orders: list[EulerOrder]) -> Iterator[str]:
    name = skeleton.names[bone]
    channels = [f"{axis}position" for axis in "XYZ" if bone == 0]
    channels += [f"{'XYZ'[axis]}rotation" for axis in orders[bone]]
    body = [
        _format_offset(skeleton.offsets[bone]),
        f"CHANNELS {len(channels)} {' '.join(channels)}",
    ]
    for child in np.flatnonzero(skeleton.parents == bone):
        body += _format_joint(skeleton, int(child), orders)
    if name in skeleton.end_sites:
        body += ["End Site", "{", f"\t{_format_offset(skeleton.end_sites[name])}", "}"]
    yield from (f"{'JOINT' if bone else 'ROOT'} {name}", "{", *(f"\t{line}" for line in body), "}")


def _format_offset(vector: np.ndarray) -> str:
    return "OFFSET " + " ".join(f"{value + 0.0:.6f}" for value in vector)
