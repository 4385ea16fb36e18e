"""Back-projection of detections into the tracker's records, a block of frames at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mocap.data import Detections, MatchedPerson
from mocap.geometry.algebra import kernel, store
from mocap.geometry.keypoint_blocks import small_blocks
from mocap.geometry.observations import NOISE, MeasurementModel, X, Y, back_project, variance_at
from mocap.geometry.point_fit import INLIER_SIGMAS, covariance_matrices, fit_joints
from mocap.rows import read_rows
from mocap.skeleton import mirror_order
from mocap.stages.matching.joint_set import MAX_JOINTS, JointSet
from mocap.stages.matching.state import DETECTION

# A larger clutter sigma accepts looser matches, both right and wrong.
_MIN_CLUTTER_SIGMA = 0.15  # metres by which another person's joint is typically off
_CLUTTER_TO_NOISE = 5  # it is also at least this many times the take's noise
_MIN_JOINTS = 3  # A detection with fewer is not used.


def max_detections_per_frame(detections: Detections) -> int:
    """An upper bound on the detections of one frame in all of its views."""
    return sum(int(view.counts.max(initial=0)) for view in detections.views)


def concatenate_ranges(stops: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Concatenate range(stop - count, stop) for each stop and count."""
    return np.repeat(stops - np.cumsum(counts), counts) + np.arange(counts.sum())


@kernel
def fill_records(
    cameras: np.ndarray,
    views: np.ndarray,
    observed: np.ndarray,
    slots: np.ndarray,
    records: np.ndarray,
) -> None:
    """Fill the blank DETECTION records[slots] from observations [N, J, 4] of `views` [N]."""
    for n in range(len(slots)):
        detection, view, count = records[slots[n]], views[n], 0
        for j in range(observed.shape[1]):
            x, y, noise = observed[n, j, X], observed[n, j, Y], observed[n, j, NOISE]
            store(detection.point[j], (x, y, noise))
            store(detection.ray[j], back_project(cameras[view], x, y))
            if noise > 0:
                count += 1
                detection.precision += 1.0 / variance_at(cameras[view], noise, 1.0)
        detection.camera, detection.label = view, -1
        detection.sparse = count < min(_MIN_JOINTS, observed.shape[1])


@dataclass(frozen=True, eq=False)
class DetectionBatch:
    """The detections of some frames, ordered by frame and then by view."""

    records: np.ndarray  # DETECTION [N]
    bounds: np.ndarray  # int [T, V + 1]: view v of frame t is bounds[t, v] up to bounds[t, v + 1]
    slots: list[np.ndarray]  # for each view, the indices of its detections in `records`
    indices: list[np.ndarray]  # and in the view's keypoints


@dataclass(frozen=True, eq=False)
class PoseSample:
    """A matched person's triangulated joints in a few frames."""

    points: np.ndarray  # [N, joints, 3] metres; NaN = unknown
    variance: np.ndarray  # [N, joints] m^2
    inliers: np.ndarray  # bool [N, joints, V]


@dataclass(frozen=True, eq=False)
class MatchInput:
    """A take's aligned detections, with all that is needed to turn them into rays."""

    detections: Detections
    model: MeasurementModel  # with the noise of `joints`
    joints: JointSet
    swapped: np.ndarray  # bool [V] cameras that have left and right swapped throughout
    _cache: dict[int, DetectionBatch] = field(default_factory=dict, init=False)

    @property
    def frames(self) -> np.ndarray:
        return self.detections.views[0].frames

    @cached_property
    def period(self) -> float:
        """The median seconds from one row to the next."""
        steps = np.diff(self.frames)
        return (float(np.median(steps)) if len(steps) else 1.0) / self.detections.fps

    @cached_property
    def body(self) -> np.ndarray:
        """BODY [1]"""
        return self.joints.to_record(max(_MIN_CLUTTER_SIGMA, _CLUTTER_TO_NOISE * self.median_noise))

    @property
    def median_noise(self) -> float:
        """The median camera's noise, in metres at the person."""
        return float(np.median(self.model.noise_metres))

    @cached_property
    def max_detections(self) -> int:
        return max_detections_per_frame(self.detections)

    def blocks(self) -> Iterator[slice]:
        width = max(len(self.detections.joint_names), MAX_JOINTS)
        return small_blocks(len(self.frames), self.max_detections * width)

    def indices(self, view: int, rows: np.ndarray) -> np.ndarray:
        """The indices, in a view's keypoints, of the detections of some increasing rows."""
        source = self.detections.views[view]
        return concatenate_ranges(source.starts[rows + 1], source.counts[rows])

    def read_keypoints(self, view: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a view's keypoints [N, joints, 3] in some increasing rows, and their `indices`."""
        indices = self.indices(view, rows)
        keypoints = self.joints.select(read_rows(self.detections.views[view].keypoints, indices))
        if self.swapped[view]:
            keypoints = keypoints[:, mirror_order(self.joints.names)]
        return keypoints, indices

    def read_batch(self, rows: np.ndarray) -> DetectionBatch:
        counts = np.stack([view.counts[rows] for view in self.detections.views], 1).astype(np.int64)
        ends = np.cumsum(counts).reshape(counts.shape)
        bounds = np.concatenate([ends[:, :1] - counts[:, :1], ends], axis=1)
        records, slots, indices = np.zeros(counts.sum(), DETECTION), [], []
        for v in range(counts.shape[1]):
            keypoints, index = self.read_keypoints(v, rows)
            slots.append(concatenate_ranges(ends[:, v], counts[:, v]))
            indices.append(index)
            views = np.full(len(index), v)
            observed = self.model.observe(views, keypoints)
            fill_records(self.model.cameras, views, observed, slots[v], records)
        return DetectionBatch(records, bounds, slots, indices)

    def read_block(self, part: slice) -> DetectionBatch:
        """Read one of `blocks`. The last one read is cached, as the next pass starts with it."""
        if part.start not in self._cache:
            self._cache.clear()
            self._cache[part.start] = self.read_batch(np.arange(part.start, part.stop))
        return self._cache[part.start]

    def sample_poses(self, person: MatchedPerson, frames: np.ndarray) -> PoseSample:
        """Triangulate `joints` in some increasing frames, which may lie outside the person's."""
        inside = np.isin(frames, person.frames)
        keypoints = np.zeros((len(frames), *person.keypoints.shape[1:]), "f4")
        rows = np.searchsorted(person.frames, frames[inside])
        keypoints[inside] = read_rows(person.keypoints, rows)
        return self.triangulate(keypoints)

    def triangulate(self, keypoints: np.ndarray) -> PoseSample:
        """Triangulate `joints` from one person's keypoints [N, V, J, 3]."""
        observations = self.model.observe_poses(self.joints.select(keypoints))
        fits, inliers = fit_joints(self.model.cameras, observations, INLIER_SIGMAS)
        return PoseSample(fits["point"], np.einsum("...ii", covariance_matrices(fits)), inliers)
