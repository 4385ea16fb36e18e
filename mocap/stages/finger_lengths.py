"""Bone-length constraints on fingers, which the motion model does not know.

The stages treat a finger's points one by one. These two steps treat them as a hand. They return a
motion without fingers as it is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from calib.arrays import median
from mocap.data import Motion, Source, Track, collect
from mocap.geometry.vectors import length, unit
from mocap.rows import blocks, sample_rows
from mocap.skeleton import FINGER_JOINTS, SIDES, bones, has_fingers

Arrays = dict[str, np.ndarray]

_SAMPLE_FRAMES, _MIN_SAMPLES = 2000, 5  # for the median of a bone's length
_MAX_LENGTH_ERROR = 0.4  # of the median length
_MIN_LENGTH_TOLERANCE = 0.008  # metres
_MAX_WRONG_BONES = 0.3  # of a hand's measured bones; with more, the views show different poses
_BRIDGE_SECONDS = 0.25  # from the nearest measurement, so that gaps of twice this are filled
# What a track's fields hold for a joint that is missing.
_MISSING = {"positions": np.nan, "source": Source.MISSING, "uncertainty": np.nan}
_UNMEASURED = {"confidence": 0, "error": 1, "views": 0, "covariance": np.nan}


def reject_finger_outliers(motion: Motion) -> Motion:
    """Drop the triangulated points that give a bone an impossible length, or their whole hand."""
    names = motion.joint_names
    starts, ends = _finger_bones(names).T
    hands = [np.isin(names, [n for n in FINGER_JOINTS if n.startswith(side)]) for side in SIDES]

    def reject(track: Track, part: slice, sizes: np.ndarray) -> Arrays:
        points = track.positions[part]
        error = np.abs(length(points[:, ends] - points[:, starts]) - sizes)
        wrong, known = np.zeros((2, *points.shape[:2]), bool)
        wrong[:, ends] = error > np.maximum(_MAX_LENGTH_ERROR * sizes, _MIN_LENGTH_TOLERANCE)
        known[:, ends] = np.isfinite(error)
        for hand in hands:
            lost = wrong[:, hand].sum(axis=1) > _MAX_WRONG_BONES * known[:, hand].sum(axis=1)
            wrong |= np.outer(lost, hand)
        return _blank(track, part, wrong, _MISSING | _UNMEASURED)

    return _map_blocks(motion, reject)


def constrain_fingers(motion: Motion) -> Motion:
    """Leave long gaps open, and give the bones their median lengths from the wrist outwards.

    Before refinement, measured points do not move.
    """
    names, reach = motion.joint_names, max(round(_BRIDGE_SECONDS * motion.fps), 1)
    pairs, is_finger = _finger_bones(names), np.isin(names, FINGER_JOINTS)

    def constrain(track: Track, part: slice, sizes: np.ndarray) -> Arrays:
        assert track.measured is not None
        first = max(part.start - reach, 0)
        seen = np.isfinite(track.measured[first : part.stop + reach][..., 0])
        counts = np.cumsum(np.pad(seen, ((reach + 1, reach), (0, 0))), axis=0)
        near = (counts[2 * reach + 1 :] > counts[: len(seen)])[
            part.start - first : part.stop - first
        ]
        arrays = _blank(track, part, is_finger & ~near, _MISSING)
        points, given = arrays["positions"], arrays["positions"].copy()
        free = (arrays["source"] == Source.GENERATED) | (motion.stage == "refined")
        for (start, end), size in zip(pairs, sizes, strict=True):
            placed = points[:, start] + size * unit(given[:, end] - given[:, start])
            rows = free[:, end] & np.isfinite(placed[:, 0])
            points[rows, end] = placed[rows]
        return arrays

    return _map_blocks(motion, constrain)


def _finger_bones(names: tuple[str, ...]) -> np.ndarray:
    """int [B, 2]: each bone's parent and child, with parents first."""
    pairs = [(a, b) for a, b in bones(names) if names[a] in FINGER_JOINTS]
    return np.array(pairs, int).reshape(-1, 2)


def _blank(track: Track, part: slice, where: np.ndarray, values: dict[str, float]) -> Arrays:
    """Some rows of those fields that the track has, with `values` at the joints `where` [T, J]."""
    arrays = {name: np.array(rows[part]) for name, rows in track.arrays().items() if name in values}
    for name, block in arrays.items():
        block[where] = values[name]
    return arrays


def _map_blocks(motion: Motion, change: Callable[[Track, slice, np.ndarray], Arrays]) -> Motion:
    """Replace fields of every track. `change` also gets the bones' median lengths [B]."""
    if not has_fingers(motion.joint_names):
        return motion
    people, (starts, ends) = {}, _finger_bones(motion.joint_names).T
    for name, track in motion.people.items():
        measured = track.positions if track.measured is None else track.measured
        sample = sample_rows(measured, _SAMPLE_FRAMES)
        lengths = length(sample[:, ends] - sample[:, starts])
        sizes = median(lengths, _MIN_SAMPLES, axis=0, empty=np.nan)
        parts = (change(track, part, sizes) for part in blocks(len(track.frames)))
        people[name] = replace(track, **collect(parts))
    return replace(motion, people=people)
