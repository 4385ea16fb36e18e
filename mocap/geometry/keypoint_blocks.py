"""Block-wise reading of matched keypoints, which keeps memory bounded on a long take."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from calib.arrays import subsample
from mocap import rows as storage
from mocap.data import MatchedPerson
from mocap.rows import blocks, read_rows

# Larger blocks use more memory, and smaller ones more calls. No result depends on them.
_BLOCK_KEYPOINTS = 400_000
_MIN_BLOCK_ROWS = 16


def multiview_rows(person: MatchedPerson) -> np.ndarray:
    """The rows in which two or more cameras see the person."""
    counts = [(person.detection[part] >= 0).sum(1) >= 2 for part in blocks(len(person.frames))]
    return np.flatnonzero(np.concatenate(counts)) if counts else np.zeros(0, int)


def sample_keypoints(people: Sequence[MatchedPerson], count: float) -> np.ndarray:
    """[N, V, J, 3]: about `count` poses, spread evenly over all the people's `multiview_rows`."""
    rows = [multiview_rows(person) for person in people]
    total = max(sum(map(len, rows)), 1)
    poses = [
        read_rows(person.keypoints, subsample(own, math.ceil(count * len(own) / total)))
        for person, own in zip(people, rows, strict=True)
    ]
    return np.concatenate(poses)


def small_blocks(length: int, keypoints_per_row: int) -> Iterator[slice]:
    """`blocks`, shortened where rows are wide, so that working arrays stay at a few megabytes."""
    fitting = max(_BLOCK_KEYPOINTS // max(keypoints_per_row, 1), _MIN_BLOCK_ROWS)
    return blocks(length, min(storage.BLOCK_ROWS, fitting))
