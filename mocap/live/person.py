"""One person from frame to frame: their joints triangulated, the gaps filled, the body fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mocap.body.landmarks import Joints
from mocap.body.model import PELVIS_POSITION
from mocap.body.observability import observed_coordinates
from mocap.body.person import PersonModel
from mocap.body.sliding import SlidingFit
from mocap.body.tree import Posed
from mocap.data import Shape, Source, World
from mocap.geometry.noise_estimation import fit_reweighted
from mocap.geometry.observations import NOISE, MeasurementModel, X, Y
from mocap.geometry.point_fit import INLIER_SIGMAS, covariance_matrices
from mocap.geometry.vectors import dot, length, unit
from mocap.skeleton import ADULT_LENGTHS, both_sides

_DEPTH_SIGMA = 0.15  # metres along its ray, of a joint that one camera sees
_RAY_FACTOR = 2.0  # on the noise across that ray, since no other view confirms it
_GUESSED_HIP_SIGMA = 0.08  # metres, of hips that are taken to be below the shoulders


@dataclass(frozen=True, eq=False)
class LivePerson:
    """One person's body at one instant.

    Args:
        positions: [J, 3]. The fitted body's points in metres, in the calibration's axes.
        source: uint8 [J]. MEASURED where two cameras agree on the point, or the only one sees it.
        coordinates: By name, in degrees or metres as in `Body`. NaN where nothing shows one.
        pose: [Q]. The same in radians and metres, with a plausible value in place of each NaN.
        shape: The segments' sizes, which settle in the first seconds.
    """

    positions: np.ndarray
    source: np.ndarray
    coordinates: dict[str, float]
    pose: np.ndarray
    shape: Shape


def describe_person(
    body: PersonModel, posed: Posed, positions: np.ndarray, seen: Joints, is_measured: np.ndarray
) -> LivePerson:
    """The person in one fitted frame. Only the coordinates that `seen` shows get a value."""
    pose = posed.poses[0]
    values = np.where(np.isin(body.tree.coordinates, PELVIS_POSITION), pose, np.degrees(pose))
    values[~observed_coordinates(body.tree, seen)[0]] = np.nan
    source = np.where(is_measured, Source.MEASURED, Source.GENERATED).astype(np.uint8)
    coordinates = dict(zip(body.tree.coordinates, values.tolist(), strict=True))
    return LivePerson(positions, source, coordinates, pose, body.shape)


def triangulate(model: MeasurementModel, keypoints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points [T, J, 3] of keypoints [T, V, J, 3], NaN where unknown, and their covariances."""
    fits, _ = fit_reweighted(model.cameras, model.observe_poses(keypoints), INLIER_SIGMAS)
    return fits["point"], covariance_matrices(fits)


class PersonTracker:
    """Fits one person's body causally. Its work per frame is bounded."""

    def __init__(self, joint_names: tuple[str, ...]) -> None:
        self._names, self._fit = joint_names, SlidingFit(joint_names)
        self.seen_at = self.measured_at = -np.inf  # the last times in one view, and in two
        self.positions = np.full((len(joint_names), 3), np.nan)  # in world axes, as last fitted

    def step(
        self, time: float, keypoints: np.ndarray, model: MeasurementModel, world: World
    ) -> LivePerson | None:
        """Add the keypoints [V, J, 3]. Returns None until enough of the body has been seen."""
        (points,), (covariance,) = triangulate(model, keypoints[None])
        is_measured = np.isfinite(points[:, 0])
        if is_measured.any():
            self.measured_at = time
        if not is_measured.all():
            self._fill_from_rays(points, covariance, model, keypoints)
        rotation = world.to_ground[:, :3]
        points, covariance = world.in_ground(points), rotation @ covariance @ rotation.T
        seen = Joints(self._names, points[None].copy())
        self._guess_hips(points, covariance)
        posed, self.seen_at = self._fit.step(time, points, covariance), time
        if posed is None or self._fit.model is None:
            return None
        fitted = Joints(self._fit.model.names, world.from_ground(posed.points))
        self.positions = np.concatenate([fitted[name] for name in self._names])
        return describe_person(self._fit.model, posed, self.positions, seen, is_measured)

    def _fill_from_rays(
        self,
        points: np.ndarray,
        covariance: np.ndarray,
        model: MeasurementModel,
        keypoints: np.ndarray,
    ) -> None:
        """Put each joint that was not triangulated on the ray nearest to where it last was."""
        observed, cameras = model.observe_poses(keypoints[None])[0], model.cameras
        rays = unit(
            observed[..., X, None] * cameras["right"]
            + observed[..., Y, None] * cameras["down"]
            + cameras["forward"]
        )
        depths = dot(self.positions[:, None] - cameras["centre"], rays)
        nearest = cameras["centre"] + depths[..., None] * rays
        misses = length(nearest - self.positions[:, None])
        misses = np.where((observed[..., NOISE] > 0) & (depths > 0), misses, np.inf)
        joints = np.flatnonzero(np.isnan(points[:, 0]) & np.isfinite(misses).any(axis=1))
        best = joints, misses[joints].argmin(axis=1)
        across = _RAY_FACTOR * observed[best][:, NOISE] * depths[best]
        along = _DEPTH_SIGMA * rays[best]
        points[joints] = nearest[best]
        covariance[joints] = across[:, None, None] ** 2 * np.eye(3)
        covariance[joints] += along[:, :, None] * along[:, None]

    def _guess_hips(self, points: np.ndarray, covariance: np.ndarray) -> None:
        """Someone at a desk shows no hips, and the body cannot be fitted without them."""
        hips, shoulders = (list(map(self._names.index, both_sides(p))) for p in ("hip", "shoulder"))
        if np.isnan(points[hips]).all():
            middle = points[shoulders].mean(axis=0)
            sideways = unit((points[shoulders] - middle) * [1, 0, 1]) * ADULT_LENGTHS["half_hips"]
            points[hips] = middle + sideways - [0, ADULT_LENGTHS["trunk"], 0]
            covariance[hips] = _GUESSED_HIP_SIGMA**2 * np.eye(3)
