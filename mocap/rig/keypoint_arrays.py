"""Dense, padded arrays of a view's keypoints, for a bounded selection of frames and people."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from calib.arrays import subsample
from calib.epipolar import MIN_JOINTS
from mocap.data import Detections, View
from mocap.skeleton import BODY_JOINTS

MAX_JOINTS = 24  # At most this many joints of an unknown skeleton are used, to bound the time.
_MIN_CONFIDENCE = 0.3  # Below this, a detector mostly guesses at a hidden joint.
_READ_ROWS = 256  # Rows within a block of this many are read from the file in one slice.

_CONFIDENCE = 2  # a keypoint's column after x and y


def body_columns(joint_names: Sequence[str]) -> tuple[list[int], tuple[str, ...]]:
    """The indices and names of the main body joints, or of all joints of an unknown skeleton."""
    columns = [i for i, name in enumerate(joint_names) if name in BODY_JOINTS]
    columns = columns if len(columns) >= MIN_JOINTS else list(range(len(joint_names)))
    return columns, tuple(joint_names[i] for i in columns)


def shared_frames(detections: Detections, count: int) -> np.ndarray:
    """At most `count` frame numbers at which two or more cameras see somebody."""
    occupied = np.concatenate([view.frames[view.counts > 0] for view in detections.views])
    frames, cameras = np.unique(occupied, return_counts=True)
    return subsample(frames[cameras >= 2], count)


def dense(view: View, rows: np.ndarray, columns: Sequence[int] | None = None) -> np.ndarray:
    """float32 [len(rows), P, J, 3]: the detections of these rows of the view, padded as unseen.

    The last axis is x, y and confidence. `rows` must not decrease, except that -1 gives an empty
    frame.
    """
    joints = np.arange(view.keypoints.shape[1]) if columns is None else np.asarray(columns)
    used = np.flatnonzero(rows >= 0)
    counts = view.counts[rows[used]]
    shape = (len(rows), max(1, counts.max(initial=0)), len(joints), view.keypoints.shape[2])
    out = np.full(shape, np.nan, np.float32)
    out[..., _CONFIDENCE] = 0
    frame: np.ndarray = np.repeat(used, counts)
    slot = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    source = view.starts[rows[frame]] + slot
    for run in np.split(
        np.arange(len(source)), np.flatnonzero(np.diff(source // _READ_ROWS) > 0) + 1
    ):
        if len(run):
            start, stop = int(source[run].min()), int(source[run].max()) + 1
            out[frame[run], slot[run]] = view.keypoints[start:stop][source[run] - start][:, joints]
    return out


def rows_at(view: View, frames: np.ndarray) -> np.ndarray:
    """The view's row for each frame number; -1 where it has none."""
    if not len(view.frames):
        return np.full(len(frames), -1)
    rows = np.minimum(np.searchsorted(view.frames, frames), len(view.frames) - 1)
    return np.where(view.frames[rows] == frames, rows, -1)


def confident_pixels(keypoints: np.ndarray, max_people: int) -> np.ndarray:
    """[T, P, J, 3] to pixels [T, <= max_people, J, 2], best person first; NaN where unsure."""
    order = np.argsort(-keypoints[..., _CONFIDENCE].sum(-1), axis=1, kind="stable")[:, :max_people]
    best = np.take_along_axis(keypoints, order[..., None, None], 1).astype(float)
    return np.where(best[..., _CONFIDENCE, None] >= _MIN_CONFIDENCE, best[..., :2], np.nan)


def pixels_at(
    view: View, frames: np.ndarray, columns: Sequence[int], max_people: int
) -> np.ndarray:
    """The view's `confident_pixels` at these frame numbers."""
    return confident_pixels(dense(view, rows_at(view, frames), columns), max_people)
