"""Detection of second tracks on one person, which duplicate detections or a faulty camera start."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from calib.arrays import extent, median, subsample
from mocap.geometry.vectors import length
from mocap.rows import read_rows
from mocap.stages.matching.tracklets import PosedTrack, Tracklet

_SAMPLE_POSES = 24
# The joints of two bodies are farther apart than this fraction of a person's size, even in a hug.
_MIN_DISTANCE = 0.1
# A brief track may be this far away, if it is a shifted copy of the same pose to within this error.
_BRIEF_SECONDS, _MAX_SHIFT, _SAME_POSE = 2.0, 0.2, 0.04


def _coincide(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """bool [N] whether poses [N, J, 3] lie on other poses, or on one pose [J, 3]."""
    return median(length(others - points)) < _MIN_DISTANCE * extent(others)


def _are_copies(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """bool [N] whether poses [N, J, 3] are the others, slightly shifted."""
    shifts, sizes = median(others - points, axis=1, empty=np.nan), extent(others)
    errors = median(length(others - points - shifts[:, None]))
    return (length(shifts) < _MAX_SHIFT * sizes) & (errors < _SAME_POSE * sizes)


def lies_on(tracklet: Tracklet, still: Tracklet) -> bool:
    """Whether most of the tracklet's poses are where a motionless figure is, at any time."""
    on = _coincide(tracklet.sample[0], median(still.sample[0], axis=0, empty=np.nan))
    return 2 * on.sum() > len(on)


def is_duplicate(tracklet: Tracklet, tracks: Sequence[PosedTrack]) -> bool:
    """Whether most of the tracklet's poses lie on those of a track that more cameras see."""
    own = subsample(tracklet.posed_rows, _SAMPLE_POSES)
    if not len(own):
        return False
    rows, points = tracklet.track.rows[own], read_rows(tracklet.track.points, own)
    rank = (tracklet.track.numbers[own] >= 0).sum(), len(tracklet.track.rows), -tracklet.label
    for label, track in enumerate(tracks):
        if label == tracklet.label or track.rows[0] > rows[-1] or track.rows[-1] < rows[0]:
            continue
        at = np.searchsorted(track.rows, rows).clip(max=len(track.rows) - 1)
        shared = track.rows[at] == rows
        if ((track.numbers[at[shared]] >= 0).sum(), len(track.rows), -label) < rank:
            continue
        poses = points[shared], read_rows(track.points, at[shared])
        on = _coincide(*poses) | (_are_copies(*poses) & (tracklet.seconds < _BRIEF_SECONDS))
        if 2 * on.sum() > len(rows):
            return True
    return False
