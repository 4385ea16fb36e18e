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
        others = read_rows(track.points, at[shared])
        distances = median(length(others - points[shared]))
        if 2 * (distances < _MIN_DISTANCE * extent(others)).sum() > len(rows):
            return True
    return False
