"""IDF1, the identity F1 score of multi-object tracking, against a scene's ground truth."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from mocap.data import Motion, Track

_MATCH_DISTANCE = 0.15  # No two people come within this many metres of each other.


def _count_matching_frames(found: Track, true: Track) -> int:
    """Count the frames in which the mean error of the known joints is below _MATCH_DISTANCE."""
    _, found_rows, true_rows = np.intersect1d(found.frames, true.frames, return_indices=True)
    errors = np.linalg.norm(found.positions[:][found_rows] - true.positions[:][true_rows], axis=-1)
    return int((np.nansum(errors, axis=1) < _MATCH_DISTANCE * np.isfinite(errors).sum(1)).sum())


def idf1(motion: Motion, truth: Motion) -> float:
    """The F1 score of 3D poses under the best one-to-one pairing of identities for the take."""
    found, true = list(motion.people.values()), list(truth.people.values())
    shared = np.array([[_count_matching_frames(a, b) for b in true] for a in found], int)
    shared = shared.reshape(len(found), len(true))
    poses = sum(int(np.isfinite(t.positions[:]).any(axis=(1, 2)).sum()) for t in found + true)
    return 2 * int(shared[linear_sum_assignment(shared, maximize=True)].sum()) / max(poses, 1)
