"""Cutting a track into windows of evidence, at the model's frame rate, body size and axes."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass

import numpy as np

from calib.arrays import median
from mmdm import body
from mmdm.classical.baseline import estimate
from mmdm.classical.smoother import smooth
from mmdm.evidence import MASKED, MEASURED, MIN_NOISE, UNOBSERVED, Evidence, estimate_jitter
from mmdm.prior.context import Context
from mmdm.prior.retrieval import Exemplars
from mmdm.resampling import resample
from mocap.data import Motion, Source, Track
from mocap.rows import Rows
from mocap.stages.completion.joint_mapping import JointMapping

_MAX_RATE = 36.0  # frames a second: the highest rate that the prior is trained on
_MAX_FRAME_GAP = 2.0  # seconds; a longer gap in the frame numbers splits a track into segments
_SAMPLE_STRETCHES, _SAMPLE_ROWS = 16, 128  # the sample that gives a person's size and noise
_EXEMPLAR_TILES = 6  # retrieval looks through this many windows' length of the take
_DEFAULT_NOISE = 0.01  # metres, where the motion is too short or too gappy to estimate it
# Triangulation errors are correlated in time: n consecutive frames count as n ** (1 - this).
_CORRELATION_EXPONENT = 0.7
# The smoother for downsampling is light, since it only has to follow the motion within a bin.
_POOLING_PROCESS_NOISE, _POOLING_TIME_CONSTANT = 50.0, 1.0  # m^2/s^3, seconds


@dataclass(frozen=True)
class TrackWindow:
    """The source's frames `start` to `start + size`, and the track's rows among them."""

    start: int
    size: int
    rows: slice
    offsets: np.ndarray  # int [rows] each row's frame number minus `start`

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Spread values [rows, ...] over the window's frames [size, ...], with zeros between."""
        dense = np.zeros((self.size, *values.shape[1:]), values.dtype)
        dense[self.offsets] = values
        return dense


class TrackReader:
    """Reads one track by windows. It estimates the person's size and noise from a sample."""

    def __init__(self, motion: Motion, track: Track, rays: bool, person: str = "") -> None:
        self.track, self.fps, self.person = track, motion.fps, zlib.crc32(person.encode())
        self.joint_names = motion.joint_names
        self.mapping = JointMapping(motion.joint_names, motion.up)
        self.stride = math.ceil(motion.fps / _MAX_RATE)  # source frames in one model frame
        self.rate = motion.fps / self.stride
        self.camera_centres = None
        if rays and motion.rig and track.ray_camera is not None:
            self.camera_centres = (
                np.array([c.centre for c in motion.rig.cameras]) @ self.mapping.upright.T
            )
        self._tiles: dict[int, Exemplars] = {}  # by their first frames
        self.sample = self._read_sample()
        points = self.mapping.to_model(self.sample)
        self.lengths = median(body.bone_lengths(points), axis=0, empty=np.nan)
        self.size = body.body_size(self.lengths)
        self.jitter = estimate_jitter(points)  # metres; NaN if unknown
        noise = self.jitter if self.jitter > 0 else _DEFAULT_NOISE * self.size
        self.noise = max(noise, MIN_NOISE * self.size)

    @property
    def measurements(self) -> Rows:
        """[T, J, 3] the positions before any completion."""
        return self.track.positions if self.track.measured is None else self.track.measured

    def _read_sample(self) -> np.ndarray:
        """[N, J, 3] evenly spread stretches, with NaN rows between them and at skipped frames."""
        frames, parts = self.track.frames, []
        count = min(_SAMPLE_STRETCHES, math.ceil(len(frames) / _SAMPLE_ROWS))
        for start in np.linspace(0, max(len(frames) - _SAMPLE_ROWS, 0), count).astype(int):
            rows = slice(start, start + _SAMPLE_ROWS)
            breaks = np.append(np.flatnonzero(np.diff(frames[rows]) > 1) + 1, len(frames[rows]))
            parts.append(np.insert(self.measurements[rows], breaks, np.nan, axis=0))
        return np.concatenate(parts)

    def segments(self) -> list[slice]:
        """Split the track's rows at long gaps in the frame numbers."""
        frames = self.track.frames
        cuts = np.flatnonzero(np.diff(frames) > _MAX_FRAME_GAP * self.fps + 1) + 1
        return [slice(a, b) for a, b in zip([0, *cuts], [*cuts, len(frames)], strict=True)]

    def window_starts(self, segment: slice, frames: int, hop: int) -> np.ndarray:
        """The first source frames of windows of `frames` model frames, at most `hop` apart."""
        first, last = self.track.frames[[segment.start, segment.stop - 1]]
        last_offset = max(int(last - first) + 1 - frames * self.stride, 0)
        count = math.ceil(last_offset / (hop * self.stride)) + 1
        return first + np.linspace(0, last_offset, count).round().astype(np.int64)

    def window(self, segment: slice, start: int, frames: int) -> TrackWindow:
        """Locate the window of `frames` model frames that begins at the source frame `start`."""
        size, numbers = frames * self.stride, self.track.frames[segment]
        a, b = np.searchsorted(numbers, [start, start + size])
        return TrackWindow(
            start, size, slice(segment.start + a, segment.start + b), numbers[a:b] - start
        )

    def seen(self, rows: slice) -> np.ndarray:
        """bool [T, J]: True where a joint has a measurement or a ray."""
        seen = np.isfinite(self.measurements[rows]).all(-1)
        if self.camera_centres is not None and self.track.ray_camera is not None:
            seen |= self.track.ray_camera[rows] >= 0
        return seen

    def evidence(self, window: TrackWindow) -> Evidence:
        """Read the window, scaled to the reference body and downsampled to `rate`."""
        evidence = self._add_rays(self._read_points(window.rows), window.rows).scale(1 / self.size)
        dense = evidence.map(window.scatter)
        if self.stride == 1:
            return dense
        discount = 1.0 if self.track.covariance is None else self.stride**-_CORRELATION_EXPONENT
        return _downsample(dense, self.stride, self.fps, discount)

    def context(self, segment: slice, window: TrackWindow) -> Context:
        """The person's poses in the tiles of the segment that lie nearest to the window."""
        first, last = (int(n) for n in self.track.frames[[segment.start, segment.stop - 1]])
        count, own = (last - first) // window.size + 1, round((window.start - first) / window.size)
        begin = max(min(own - _EXEMPLAR_TILES // 2, count - _EXEMPLAR_TILES), 0)
        starts = [first + tile * window.size for tile in range(count)[begin:][:_EXEMPLAR_TILES]]
        self._tiles = {
            start: self._tiles.get(start) or self._read_exemplars(segment, start, window.size)
            for start in starts
        }
        exemplars = Exemplars.concatenate([*self._tiles.values()])
        gravity = body.GRAVITY / self.size
        generated = self._read_generated(window)
        return Context(exemplars, window.start / self.fps, gravity, generated, self.person)

    def _read_exemplars(self, segment: slice, start: int, size: int) -> Exemplars:
        evidence = self.evidence(self.window(segment, start, size // self.stride))
        used = slice((self.track.frames[segment.stop - 1] - start) // self.stride + 1)
        times = start / self.fps + np.arange(len(evidence.kind)) / self.rate
        positions, measured = estimate(evidence, self.rate).positions, evidence.kind == MEASURED
        return Exemplars.from_positions(positions[used], measured[used], times[used])

    def _read_generated(self, window: TrackWindow) -> np.ndarray:
        """[T, 19, 3] the generated joints at the model's frames and size; NaN for the others."""
        generated = (self.track.source[window.rows] == Source.GENERATED)[..., None]
        points = np.where(generated, self.track.positions[window.rows], np.nan)
        dense = np.full((window.size, len(body.JOINTS), 3), np.nan)
        dense[window.offsets] = self.mapping.to_model(points) / self.size
        return dense[self.stride // 2 :: self.stride]

    def _read_points(self, rows: slice) -> Evidence:
        track, mapping = self.track, self.mapping
        positions = mapping.to_model(self.measurements[rows])
        masked = track.source[rows] != Source.MEASURED
        if track.mask is not None:
            masked |= track.mask[rows]
        precision = np.tile(np.eye(3) / self.noise**2, (*positions.shape[:2], 1, 1))
        if track.covariance is not None:
            covariance = mapping.select(track.covariance[rows])
            known = np.isfinite(covariance).all((-1, -2))
            rotated = covariance[known].reshape(-1, 9) @ np.kron(mapping.upright, mapping.upright).T
            precision[known] = _invert_symmetric(
                rotated.reshape(-1, 3, 3) + MIN_NOISE**2 * np.eye(3)
            )
        return Evidence.from_points(positions, precision, mapping.select(masked, True))

    def _add_rays(self, evidence: Evidence, rows: slice) -> Evidence:
        track, mapping = self.track, self.mapping
        camera, direction, noise = track.ray_camera, track.ray_direction, track.ray_noise
        if self.camera_centres is None or camera is None or direction is None or noise is None:
            return evidence
        index = mapping.select(camera[rows], -1)
        angles = np.where(index >= 0, mapping.select(noise[rows]), np.nan)
        rays = mapping.to_model(direction[rows])
        return evidence.with_rays(self.camera_centres[index], rays, angles, self.lengths)

    def to_rows(self, values: np.ndarray, window: TrackWindow) -> np.ndarray:
        """Interpolate values [T, ...] at the model's frames to the window's rows."""
        if self.stride == 1:
            return values[window.offsets]
        return resample(values, (window.offsets - self.stride // 2) / self.stride)


def _invert_symmetric(matrices: np.ndarray) -> np.ndarray:
    """Invert symmetric [N, 3, 3] by cofactors: several times faster than LAPACK at this size."""
    cofactors = np.cross(matrices[:, [1, 2, 0]], matrices[:, [2, 0, 1]])
    return cofactors / np.einsum("nc,nc->n", matrices[:, 0], cofactors[:, 0])[:, None, None]


def _downsample(evidence: Evidence, stride: int, fps: float, discount: float) -> Evidence:
    """Pool each `stride` frames into one, and scale the summed precision by `discount`.

    The residuals from a lightly smoothed path are pooled, so fast motion is not blurred.
    """

    def to_bins(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, stride, *values.shape[1:])

    known = evidence.kind != UNOBSERVED
    origin = evidence.point[known].mean(0) if known.any() else np.zeros(3)
    path = origin + smooth(
        evidence.point - origin,
        evidence.precision,
        fps,
        _POOLING_PROCESS_NOISE,
        _POOLING_TIME_CONSTANT,
        mean_reverting=False,
    )
    kind, precision = to_bins(evidence.kind).max(1), to_bins(evidence.precision).sum(1)
    residual = evidence.point - path
    gradient = to_bins(np.einsum("tjab,tjb->tja", evidence.precision, residual)).sum(1)
    point, known = np.zeros_like(gradient), kind != UNOBSERVED
    shift = np.linalg.solve(precision[known], gradient[known][..., None])[..., 0]
    point[known] = path[stride // 2 :: stride][known] + shift
    pooled = Evidence(point, precision * discount, kind)
    counts = to_bins(evidence.kind == MEASURED).sum(1)
    return _keep_velocity(pooled, path[stride // 2 :: stride], counts, stride)


def _keep_velocity(pooled: Evidence, path: np.ndarray, counts: np.ndarray, stride: int) -> Evidence:
    """Extrapolate a lone bin of several measurements to its neighbours, as masked observations.

    Pooling would lose its velocity. `counts` [T, J] are the measurements in each bin.
    """
    empty = np.pad(pooled.kind == UNOBSERVED, ((1, 1), (0, 0)), constant_values=True)
    bins, joints = np.nonzero((counts > 1) & empty[:-2] & empty[2:])
    n = counts[bins, joints]
    inflation = 1 + 12 * stride**2 / (n**2 - 1)  # of a fitted line's variance, one bin away
    for neighbours in (bins - 1, bins + 1):
        inside = (neighbours >= 0) & (neighbours < len(path))
        at = neighbours[inside], joints[inside]
        pooled.point[at], pooled.kind[at] = path[at], MASKED
        pooled.precision[at] = (pooled.precision[bins, joints] / inflation[:, None, None])[inside]
    return pooled
