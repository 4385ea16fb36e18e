"""What was measured of a person: points in ground axes, each with its covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import median, subsample
from mocap.body.landmarks import Joints
from mocap.data import Motion, Source, Track, World
from mocap.geometry.vectors import length
from mocap.io.motion.marker_sets import pelvis_markers
from mocap.rows import read_rows
from mocap.skeleton import LIMB_BONES
from mocap.stages.anatomy.correction import LASTING_ERROR

SAMPLE_FRAMES = 60  # from which a person is measured
# A 90% radius is 2.5 standard deviations. The motion prior's result has usual poses already, so it
# counts for more against the body's own pose prior. Tuned on CMU `val`.
_RADIUS_SIGMAS = 4.0
_ANATOMICAL_RADIUS_SIGMAS = 6.0  # the same for joint centres, tuned on the rendered `val` takes
_MAD_TO_SIGMA = 1.4826  # the standard deviation of a normal distribution over its median deviation
_DRAW_RADIUS = 0.03  # metres. A sample is followed closely, however far the truth may be from it
_GENERATED_SIGMA = 0.03  # metres, of a generated point that states no uncertainty
_ISOTROPIC_SHARE = 0.5  # of the variance of the prior's result; the rest has the cameras' shape


@dataclass(frozen=True, eq=False)
class Observations:
    """One person's points in T frames, in metres along the ground axes."""

    names: tuple[str, ...]  # [M]
    times: np.ndarray  # [T] seconds, increasing
    points: np.ndarray  # [T, M, 3]; NaN where unknown
    covariance: np.ndarray  # [T, M, 3, 3]; NaN where it is not stated
    is_anatomical: bool = False  # whether the map to joint centres has placed the points

    @cached_property
    def joints(self) -> Joints:
        return Joints(self.names, self.points)

    def __getitem__(self, rows: slice) -> Observations:
        times, points, covariance = self.times[rows], self.points[rows], self.covariance[rows]
        return replace(self, times=times, points=points, covariance=covariance)

    def select(self, names: tuple[str, ...]) -> Observations:
        """These points alone. One that is absent is unknown."""
        columns = [self.names.index(name) if name in self.names else 0 for name in names]
        points = self.points[:, columns]
        points[:, [name not in self.names for name in names]] = np.nan
        return replace(self, names=names, points=points, covariance=self.covariance[:, columns])

    def typical_noise(self) -> float:
        """A point's standard deviation: as stated, or else from how the limbs' lengths vary."""
        stated = np.sqrt(np.einsum("tmii->tm", self.covariance) / 3)
        most = max(np.isfinite(self.points[..., 0]).sum() // 2, 1)
        lengths = np.array([length(self.joints[a] - self.joints[b]) for a, b in LIMB_BONES])
        deviations = np.abs(lengths - median(lengths, empty=np.nan)[:, None])
        from_limbs = _MAD_TO_SIGMA * median(deviations.ravel(), empty=0.0) / np.sqrt(2)
        return float(median(stated.ravel(), most, empty=float(from_limbs)))


def point_names(joint_names: tuple[str, ...]) -> tuple[str, ...]:
    """A motion's joint names, with the pelvis's markers under the names of their landmarks."""
    renamed = {own: landmark for landmark, own in pelvis_markers(joint_names).items()}
    return tuple(renamed.get(name, name) for name in joint_names)


def read_sample(motion: Motion, track: Track, world: World) -> Observations:
    """Read frames from all over a track, from which to measure the person."""
    rows = subsample(np.arange(len(track.frames)), SAMPLE_FRAMES)
    return read_observations(motion, track, world, rows)


def read_observations(motion: Motion, track: Track, world: World, rows: np.ndarray) -> Observations:
    """Read these rows of a track."""
    points = world.in_ground(read_rows(track.positions, rows).astype(float))
    points[~np.isfinite(points).all(axis=-1)] = np.nan
    covariance = np.full((*points.shape, 3), np.nan)
    if track.covariance is not None:
        rotation = world.to_ground[:, :3]
        stored = read_rows(track.covariance, rows).reshape(*points.shape[:2], 9)
        covariance = (stored @ np.kron(rotation, rotation).T).reshape(covariance.shape)
    covariance[read_rows(track.source, rows) == Source.GENERATED] = _GENERATED_SIGMA**2 * np.eye(3)
    lasting = motion.stat(LASTING_ERROR) or 0.0
    if track.uncertainty is not None:
        # An error that lasts is no reason to smooth, so it is taken out again.
        squares = read_rows(track.uncertainty, rows) ** 2 - lasting**2
        radius = np.sqrt(squares.clip(0))
        if any(motion.settings.get(step, {}).get("draw") for step in ("complete", "refine")):
            radius = np.minimum(radius, _DRAW_RADIUS)
        sigmas = _ANATOMICAL_RADIUS_SIGMAS if lasting else _RADIUS_SIGMAS
        variance = (radius[..., None, None] / sigmas) ** 2
        size = np.einsum("tmii->tm", covariance)[..., None, None] / 3
        form = _ISOTROPIC_SHARE * np.eye(3) + (1 - _ISOTROPIC_SHARE) * covariance / (size + 1e-18)
        stated = variance * np.where(np.isfinite(size), form, np.eye(3))
        covariance = np.where(np.isfinite(variance), stated, covariance)
    times = track.frames[rows] / motion.fps
    return Observations(point_names(motion.joint_names), times, points, covariance, lasting > 0)
