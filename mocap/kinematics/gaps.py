"""Gap filling by linear interpolation of bone vectors, for formats that cannot hold a gap.

This is a fallback for export; the completion stage fills gaps far more accurately.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mocap.data import Track, frame_span, read_dense
from mocap.kinematics.skeleton_model import IK_JOINTS, joints_by_name
from mocap.rows import Rows, RowWriter, blocks
from mocap.skeleton import SIDES, bones

_HEAD_BONES = (
    *((f"{side}_shoulder", "head_top") for side in SIDES),
    ("left_ear", "right_ear"),
)


def fill_gaps(track: Track, joint_names: Sequence[str]) -> Rows:
    """Give the positions [T, IK_JOINTS, 3] on every frame from the track's first to its last.

    A missing joint is placed from a known neighbour, by the vector between the two interpolated
    in time. What is still missing then is interpolated in world coordinates. Only a joint that
    is never observed stays NaN.
    """
    edges = [*bones(IK_JOINTS), *(tuple(map(IK_JOINTS.index, pair)) for pair in _HEAD_BONES)]
    starts, ends = np.array(edges).T

    def read_joints(part: slice) -> np.ndarray:
        positions = read_dense(track, track.positions, part)
        return np.stack(list(joints_by_name(positions, joint_names).values()), axis=1)

    def read_bone_vectors(part: slice) -> np.ndarray:
        points = read_joints(part)
        return points[:, ends] - points[:, starts]

    attached, filled = (RowWriter((len(IK_JOINTS), 3), np.float32) for _ in range(2))
    for part, bone_vectors in _interpolate_blocks(read_bone_vectors, frame_span(track)):
        attached.append(_attach_missing(read_joints(part), starts, ends, bone_vectors))
    for _, points in _interpolate_blocks(attached.__getitem__, frame_span(track)):
        filled.append(points)
    return filled.finish()


def _attach_missing(
    points: np.ndarray, starts: np.ndarray, ends: np.ndarray, bone_vectors: np.ndarray
) -> np.ndarray:
    """Place each missing joint by the first bone that leads to it, working outwards."""
    while missing := np.isnan(points).sum():
        for edge, (start, end) in enumerate(zip(starts, ends, strict=True)):
            for known, other, sign in ((start, end, 1), (end, start, -1)):
                rows = np.flatnonzero(np.isnan(points[:, other, 0]))
                points[rows, other] = points[rows, known] + sign * bone_vectors[rows, edge]
        if np.isnan(points).sum() == missing:
            break
    return points


def _interpolate_blocks(
    read: Callable[[slice], np.ndarray], count: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield blocks [T, N, 3] with NaN interpolated linearly, and held constant at both ends."""
    parts = list(blocks(count))
    # A gap may span blocks, so a backward pass first finds the known sample after each block.
    following = np.full((read(slice(0, 1)).shape[1], 4), np.nan)
    previous = following.copy()
    after = []
    for part in reversed(parts):
        after.append(following)
        following = _known_samples(read(part), part, following, last=False)
    for part in parts:
        block, following = read(part), after.pop()
        filled, times = block.copy(), np.arange(part.start, part.stop)
        for column in np.flatnonzero(np.isnan(block[..., 0]).any(axis=0)):
            inside = np.column_stack([times, block[:, column]])
            known = np.vstack([previous[column], inside, following[column]])
            known = known[~np.isnan(known[:, 1])]
            for axis in range(3 if len(known) else 0):
                filled[:, column, axis] = np.interp(times, known[:, 0], known[:, axis + 1])
        previous = _known_samples(block, part, previous, last=True)
        yield part, filled


def _known_samples(
    block: np.ndarray, part: slice, otherwise: np.ndarray, *, last: bool
) -> np.ndarray:
    """Each column's first or last known sample in a block, as [N, 4]: row, x, y, z.

    A column with none keeps its entry of `otherwise`.
    """
    known = ~np.isnan(block[..., 0])
    rows = len(block) - 1 - known[::-1].argmax(axis=0) if last else known.argmax(axis=0)
    found = np.column_stack([part.start + rows, block[rows, np.arange(block.shape[1])]])
    return np.where(known.any(axis=0)[:, None], found, otherwise)
