"""SLEAP's analysis files (HDF5): dense arrays over tracks, nodes and frames."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import numpy as np

from mocap.io.keypoints.collector import KeypointCollector
from mocap.io.limits import MAX_FRAMES, MAX_JOINTS, check_limit
from mocap.rows import blocks

if TYPE_CHECKING:
    import h5py

_AXES = ("frame", "track", "node", "xy")  # The arrays are transposed to this order.
_MAX_TRACKS = 100_000  # SLEAP starts a new track whenever it loses somebody.
_POINTS_AT_ONCE = 1 << 20


def is_sleap(file: h5py.File) -> bool:
    shape = getattr(file.get("tracks"), "shape", None) or ()
    return "node_names" in file and len(shape) == len(_AXES)


def read_sleap(file: h5py.File, collector: KeypointCollector) -> None:
    """A point that a person placed has no score, and gets a confidence of 1."""
    tracks, scores, axes = file["tracks"], file.get("point_scores"), _stored_axes(file)
    size = dict(zip(axes, tracks.shape, strict=True))
    check_limit(collector.where, size["frame"], MAX_FRAMES, "frames")
    check_limit(collector.where, size["node"], MAX_JOINTS, "nodes")
    check_limit(collector.where, size["track"], _MAX_TRACKS, "tracks")
    score_axes = [axis for axis in axes if axis != "xy"]
    if size["xy"] != 2 or file["node_names"].shape != (size["node"],):
        raise ValueError("its tracks are not pixel coordinates of its nodes")
    if scores is not None and scores.shape != tuple(size[axis] for axis in score_axes):
        raise ValueError("its point_scores do not fit its tracks")
    collector.joint_labels = tuple(
        name.decode(errors="replace") if isinstance(name, bytes) else str(name)
        for name in file["node_names"][:]
    )
    rows = max(_POINTS_AT_ONCE // max(size["track"] * size["node"], 1), 1)
    for part in blocks(size["frame"], rows):
        points = _read_frames(tracks, axes, part)
        seen = np.isfinite(points).all(axis=-1)
        score = seen if scores is None else _read_frames(scores, score_axes, part)
        confidence = np.where(seen, np.nan_to_num(score, nan=1.0), 0.0)
        keypoints = np.concatenate([points, confidence[..., None]], axis=-1)
        for i, frame in enumerate(range(part.start, part.stop)):
            collector.add(str(frame), list(keypoints[i, seen[i].any(axis=-1)]))


def _stored_axes(file: h5py.File) -> list[str]:
    stated = file["tracks"].attrs.get("dims")
    if not isinstance(stated, str | bytes):
        transposed = file.attrs.get("transpose", True)
        return ["track", "xy", "node", "frame"] if transposed else ["frame", "node", "xy", "track"]
    axes = json.loads(stated)
    if not isinstance(axes, list) or sorted(map(str, axes)) != sorted(_AXES):
        raise ValueError(f"the axes of its tracks are not {', '.join(_AXES)}")
    return axes


def _read_frames(dataset: h5py.Dataset, axes: list[str], frames: slice) -> np.ndarray:
    block = dataset[tuple(frames if axis == "frame" else slice(None) for axis in axes)]
    return block.transpose([axes.index(axis) for axis in _AXES if axis in axes]).astype(float)
