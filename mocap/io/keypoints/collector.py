"""A buffer that validates and collects one camera's keypoints in file order."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from mocap.errors import MocapError
from mocap.io.limits import MAX_FRAMES, MAX_JOINTS, MAX_PEOPLE, check_limit
from mocap.rows import RowWriter

_XY, _CONFIDENCE = slice(0, 2), 2  # a keypoint's columns
_FLUSH_ROWS = 1024
_MAX_PIXELS = 1e6  # A coordinate beyond this is far outside any image.


class KeypointCollector:
    """Collects runs: the people that a file lists consecutively under one frame label.

    A frame may have several runs, and the runs may come in any order.
    """

    def __init__(self, where: object) -> None:
        self.where = where
        self.joint_labels: tuple[str, ...] | None = None  # if the file names its joints
        self.size: tuple[int, int] | None = None  # of the images, if the file states it
        self.labels: list[str] = []  # [runs] frame numbers or image names
        self.counts = array("i")  # [runs] the number of people
        self.rows: RowWriter | None = None  # float32 [sum(counts), J, 3]; None while empty
        self._pending: list[np.ndarray] = []

    def add(self, label: str, people: Sequence[Any]) -> None:
        """Add people, each as x, y, confidence for every joint, flat or as rows."""
        if not self.labels or self.labels[-1] != label:
            self.labels.append(label)
            self.counts.append(0)
            check_limit(self.where, len(self.labels), MAX_FRAMES, "frames")
        if self.counts[-1] + len(people) > MAX_PEOPLE:
            total = self.counts[-1] + len(people)
            check_limit(self.where, total, MAX_PEOPLE, f"people in frame {label}")
        for person in people:
            values = as_numbers(person).reshape(-1)
            if len(values) % 3:
                raise ValueError(f"{len(values)} numbers are not x, y, confidence of each joint")
            points = values.reshape(-1, 3)
            if (points[:, _CONFIDENCE] > 0).any():
                self._append(points, label)

    def flush(self) -> None:
        if self.rows is not None and self._pending:
            self.rows.append(_normalise(np.stack(self._pending)))
            self._pending.clear()

    def _append(self, points: np.ndarray, label: str) -> None:
        if self.rows is None:
            check_limit(self.where, len(points), MAX_JOINTS, "keypoints a person")
            self.rows = RowWriter(points.shape, np.float32)
        if len(points) != self.rows.shape[1]:
            raise MocapError(
                f"{self.where}: a person in frame {label} has {len(points)} keypoints, and earlier "
                f"ones have {self.rows.shape[1]}. Keep the results of one model only."
            )
        self._pending.append(points)
        self.counts[-1] += 1
        if len(self._pending) >= _FLUSH_ROWS:
            self.flush()


def as_numbers(values: Any) -> np.ndarray:
    """A float64 array of a file's nested lists."""
    try:
        return np.asarray(values, np.float64)
    except TypeError:
        raise ValueError("its keypoints hold something other than numbers") from None


def mark_unseen(keypoints: np.ndarray) -> np.ndarray:
    """Set each keypoint [..., 3] with no confidence or no valid position to NaN, NaN, 0."""
    seen = (keypoints[..., _CONFIDENCE] > 0) & (np.abs(keypoints[..., _XY]) < _MAX_PIXELS).all(
        axis=-1
    )
    seen &= keypoints[..., _XY].any(axis=-1)  # YOLO puts unsure points at 0, 0 with a confidence
    keypoints[~seen] = (np.nan, np.nan, 0.0)
    return keypoints


def _normalise(keypoints: np.ndarray) -> np.ndarray:
    # Heatmap peaks can exceed 1.
    keypoints[..., _CONFIDENCE] = np.minimum(keypoints[..., _CONFIDENCE], 1.0)
    return mark_unseen(keypoints)
