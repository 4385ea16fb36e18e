"""Detection of pictures of people, such as posters, on which all cameras agree as on a person."""

from __future__ import annotations

import numpy as np

from calib.arrays import median
from mocap.geometry.vectors import length
from mocap.stages.matching.inputs import MatchInput
from mocap.stages.matching.tracklets import Tracklet

_MIN_SECONDS = 1.0  # A shorter tracklet cannot show that it is motionless.
_MAX_MOTION = 2.0  # A picture's joints stay within this many standard deviations of their places.
_MIN_JOINTS = 6
# A body's relief is its joints' spread along their least principal axis over that along the
# greatest. With the nose among them, it is above 0.06 in every frame of the real takes we have.
_MAX_RELIEF = 0.045
_MAX_UP_COSINE = 0.9  # A flat body whose normal is nearer to up may be a sleeper, and is kept.


def is_picture(tracklet: Tracklet, take: MatchInput) -> bool:
    """Whether the tracklet shows a flat, motionless figure."""
    if tracklet.seconds < _MIN_SECONDS or "nose" not in take.joints.names:
        return False
    points, variance = tracklet.sample
    places = median(points, max(len(points) // 2, 1), axis=0, empty=np.nan)
    known = np.isfinite(places[:, 0])
    if known.sum() < _MIN_JOINTS or not known[take.joints.names.index("nose")]:
        return False
    motion = length(points - places)[:, known] / np.sqrt(variance[:, known])
    if median(motion, axis=0).max() > _MAX_MOTION:
        return False
    spreads, axes = np.linalg.eigh(np.cov(places[known].T))
    up = take.model.rig.up
    is_level = up is not None and abs(axes[:, 0] @ up) > _MAX_UP_COSINE
    return bool(spreads[0] < _MAX_RELIEF**2 * spreads[-1] and not is_level)
