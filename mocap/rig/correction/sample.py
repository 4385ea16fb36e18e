"""A bounded sample of a take: its people in some frames, associated across the cameras."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from calib import arrays
from calib.people.association import MultiViewKeypoints, associate
from mocap.data import Detections
from mocap.rig.correction.estimate import CLOCK, Estimate, mirror_axis
from mocap.rig.keypoint_arrays import MAX_JOINTS, body_columns, confident_pixels
from mocap.rig.sync.excerpt import busiest_interval
from mocap.rig.sync.timeline import (
    bracket_instants,
    fit_clock,
    frame_interval,
    frame_times,
    interpolate_keypoints,
)
from mocap.skeleton import mirror_order

# Detections are associated up to this fraction of a person's size, or about 4 degrees of rotation.
THRESHOLD = 0.2
# The sample's size trades time against certainty. Closer frames repeat each other's errors.
_TARGET_DETECTIONS, _MIN_FRAMES, _MAX_FRAMES, _MAX_RATE = 400, 24, 96, 15.0
_BUSIEST_SECONDS = 40.0  # The offsets are searched for in an interval of this length.
_MAX_PEOPLE = 6  # The most confident detections of an image are used.
_PAIRS_PER_CAMERA, _MAX_PAIRS = 1.2, 12  # These pairs of cameras propose groups of detections.
_STALE_FRAMES = 0.4  # A sample is read again if a clock has moved by more frames.
_MAX_LOADED_VALUES = 1_000_000  # A view with fewer values is read from its file only once.
# Velocities are central differences over this time to either side. A shorter one gives more noise,
# and a longer one misses the swing of a limb.
_VELOCITY_SECONDS = 0.06
# In that time a person may move, and a joint leave a straight path, by these fractions of the size.
_MAX_MOTION, _MAX_BEND = 0.4, 0.05


@dataclass(frozen=True, eq=False)
class Sample:
    """N people, each in one of T frames and seen by two or more of the V cameras."""

    frames: np.ndarray  # int [T] of the take
    times: np.ndarray  # [T] seconds
    clocks: np.ndarray  # [V, 2] the offsets and drifts at which the cameras were read
    counts: np.ndarray  # int [T, V] the people in each image, associated or not
    rows: np.ndarray  # int [N] each person's index in `frames`
    plane: np.ndarray  # [N, V, J, 2] normalised by the given intrinsics; NaN where unseen
    velocity: np.ndarray  # [N, V, J, 2] a second; 0 where unknown
    sizes: np.ndarray  # [N, V] the detections' diagonals

    @property
    def shared(self) -> np.ndarray:
        """bool [T, V] whether a camera sees somebody while another does."""
        occupied = self.counts > 0
        return occupied & (occupied.sum(1, keepdims=True) > 1)


class Sampler:
    """Reads a take's body joints at any time, as an `Estimate` says that they should be read."""

    def __init__(self, detections: Detections) -> None:
        columns, names = body_columns(detections.joint_names)
        self.columns, self.joints = columns[:MAX_JOINTS], names[:MAX_JOINTS]
        self.fps = detections.fps
        self.views = [
            replace(view, keypoints=view.keypoints[:])
            if np.prod(view.keypoints.shape) <= _MAX_LOADED_VALUES
            else view
            for view in detections.views
        ]
        self._start, self._step, _ = fit_clock(
            next(v for v in self.views if len(v.frames)), self.fps
        )
        self.busiest = busiest_interval(detections, _BUSIEST_SECONDS)
        people = [view.counts[view.counts > 0].mean() for view in self.views if view.counts.any()]
        per_frame = np.minimum(people, _MAX_PEOPLE).sum()
        self._size = int(np.clip(_TARGET_DETECTIONS / per_frame, _MIN_FRAMES, _MAX_FRAMES))

    def active(self, estimate: Estimate) -> list[int]:
        """The cameras that take part in the fit."""
        return [v for v, x in enumerate(self.views) if x.counts.any() and v not in estimate.ignored]

    def times(self, frames: np.ndarray) -> np.ndarray:
        return self._start + frames * self._step

    def shared_frames(self, estimate: Estimate) -> np.ndarray:
        """The take's frames in which two or more cameras see somebody."""
        occupied = []
        for view, (offset, drift) in zip(self.views, estimate.values[:, CLOCK], strict=True):
            times = (frame_times(view, self.fps)[view.counts > 0] + offset) / (1 + drift)
            occupied.append(np.unique(np.round((times - self._start) / self._step)))
        frames, cameras = np.unique(np.concatenate(occupied), return_counts=True)
        return frames[cameras >= 2].astype(np.int64)

    def choose(self, frames: np.ndarray) -> np.ndarray:
        """Evenly spaced ones of these frames, as many as a sample holds."""
        most = max(round(len(frames) * _MAX_RATE / self.fps), _MIN_FRAMES)
        return arrays.subsample(frames, min(self._size, most))

    def is_stale(self, sample: Sample, estimate: Estimate) -> bool:
        """Whether the clocks are too far from the sample's to extrapolate its keypoints."""
        offsets, drifts = (estimate.values[:, CLOCK] - sample.clocks).T
        lags = offsets - sample.times[:, None] * drifts
        return bool(np.abs(lags).max(initial=0) * self.fps > _STALE_FRAMES)

    def read(self, estimate: Estimate, v: int, times: np.ndarray) -> np.ndarray:
        """[T, P, J, 2] a camera's people at increasing times, normalised as it was given."""
        view, camera, (offset, drift) = self.views[v], estimate.given[v], estimate.values[v, CLOCK]
        brackets = bracket_instants(view, self.fps, times * (1 + drift) - offset)
        pixels = confident_pixels(interpolate_keypoints(view, brackets, self.columns), _MAX_PEOPLE)
        if v in estimate.mirrored:
            pixels[..., 0] = 2 * mirror_axis(camera) - pixels[..., 0]
        if v in estimate.swapped:
            pixels = pixels[:, :, mirror_order(self.joints)]
        return camera.normalise(pixels) * (np.nan if v in estimate.ignored else 1)

    def sample(
        self,
        estimate: Estimate,
        frames: np.ndarray,
        threshold: float = THRESHOLD,
        moving: bool = True,
    ) -> Sample:
        """The people whom the cameras agree on to within `threshold` of their size.

        Without `moving`, their velocities are not measured.
        """
        times, views = self.times(frames), range(len(self.views))
        found = [self._read_moving(estimate, v, times, moving) for v in views]
        width = max(people.shape[1] for people in found)
        both = np.full((len(frames), len(views), width, len(self.joints), 4), np.nan)
        for v, people in enumerate(found):
            both[:, v, : people.shape[1]] = people
        plane = np.stack([estimate.correct(v, frames, both[:, v, ..., :2]) for v in views], 1)
        keypoints = MultiViewKeypoints(plane)
        used = [v for v in views if keypoints.occupied[:, v].any()]
        cameras = {v: estimate.ideal_camera(v) for v in (used if len(used) > 1 else views)}
        pairs = min(round(_PAIRS_PER_CAMERA * len(views)), _MAX_PAIRS)
        groups = associate(keypoints, cameras, threshold, pairs)
        members = groups.gather(both)
        return Sample(
            frames,
            times,
            estimate.values[:, CLOCK],
            keypoints.usable.sum(-1),
            groups.frames,
            members[..., :2],
            np.nan_to_num(members[..., 2:]),
            groups.gather(keypoints.sizes),
        )

    def _read_moving(
        self, estimate: Estimate, v: int, times: np.ndarray, moving: bool
    ) -> np.ndarray:
        """[T, P, J, 4] positions and velocities.

        The difference spans whole frames, so its noise is uncorrelated with the position's.
        """
        interval = frame_interval(self.views[v], self.fps)
        step = interval * max(1, round(_VELOCITY_SECONDS / interval))
        people = self.read(estimate, v, times)
        if not moving:
            return np.concatenate([people, np.zeros_like(people)], -1)
        ends = np.full((2, *people.shape), np.nan)
        for end, shift in zip(ends, (-step, step), strict=True):
            others = self.read(estimate, v, times + shift)
            moves = arrays.median(np.linalg.norm(people[:, :, None] - others[:, None], axis=-1))
            t, p, q = arrays.mutual_best(moves, _MAX_MOTION * arrays.extent(people)[..., None])
            end[t, p] = others[t, q]
        # A misdetected joint at one end would look like a fast one.
        bend = np.linalg.norm(ends.mean(0) - people, axis=-1) / arrays.extent(people)[..., None]
        velocity = np.where(bend[..., None] < _MAX_BEND, (ends[1] - ends[0]) / (2 * step), np.nan)
        return np.concatenate([people, velocity], -1)
