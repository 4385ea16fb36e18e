"""Spatio-temporal bundle adjustment: Gauss-Newton on the cameras' poses and clocks together.

A small error of a clock moves each keypoint along its velocity, which makes offset and drift
parameters like any other. The joints are eliminated by the Schur complement, the loss is Cauchy's,
and Gaussian priors hold the cameras near their given values, which also keeps the world's frame.
Errors are fractions of the person's size in the image.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib import arrays, rotations
from calib.people.association import triangulate
from mocap.rig.correction.estimate import (
    CLOCK,
    DRIFT,
    FOCAL,
    OFFSET,
    PARAMETERS,
    POSITION,
    ROTATION,
    Estimate,
)
from mocap.rig.correction.sample import Sample, correct, ideal_pose

# The priors' standard deviations; chosen.
_ROTATION_SIGMA, _BUMP_SIGMA = np.radians(1.5), np.radians(5.0)
_POSITION_SIGMA = 0.02  # of the camera's distance from the people
_FOCAL_SIGMA = 0.03
_OFFSET_SIGMA, _DRIFT_SIGMA = 10.0, 0.01  # seconds, and seconds a second
# A detector repeats its errors, so against the priors a sample counts as so many joints; chosen.
_INDEPENDENT_POINTS = 25
_CAUCHY_SCALE = 2.0  # times the median error; chosen
_MIN_NOISE = 0.001  # chosen, to keep the weights finite on exact input
_AGREEMENT_SCALE = 0.015  # the error at which a detection counts a half; chosen
_ITERATIONS, _MIN_DECREASE = 10, 0.003  # a step that lowers the cost by a smaller share is the last
_BLOCKS = 12  # of consecutive frames, whose errors are taken to be independent; chosen


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, its errors on a sample, and the normal equations there.

    The K unknowns are each camera's `PARAMETERS`, and then each bump's rotation.
    """

    estimate: Estimate
    sample: Sample
    points: np.ndarray  # [N, J, 3]
    errors: np.ndarray  # [N, V, J]; NaN where unseen
    costs: np.ndarray  # [T, V] weighted squared residuals
    hessians: np.ndarray  # [T, K, K] J^T J of each frame
    gradients: np.ndarray  # [T, K] J^T r
    precision: np.ndarray  # [K] of the priors

    @cached_property
    def camera_errors(self) -> np.ndarray:
        """[V] each camera's median error; NaN for one that shares nobody."""
        by_camera = self.errors.swapaxes(0, 1).reshape(self.errors.shape[1], -1)
        return arrays.median(by_camera, empty=np.nan)

    @cached_property
    def agreement(self) -> np.ndarray:
        """[V] 0 to 1: a soft share of each camera's people that the other cameras confirm."""
        counts, errors = self.sample.counts, arrays.median(self.errors)
        # Two cameras often agree by chance, so a pair counts less where a third sees somebody.
        possible = np.clip((counts > 0).sum(1) - 1, 1, 2)[self.sample.rows]
        weights = np.clip(np.isfinite(errors).sum(1) - 1, 0, possible) / possible
        second_most = np.sort(counts, 1)[:, -2:-1]
        confirmed = weights @ (1 / (1 + (errors / _AGREEMENT_SCALE) ** 2))
        return confirmed / np.maximum(np.minimum(counts, second_most).sum(0), _BLOCKS)

    @cached_property
    def unmatched(self) -> np.ndarray:
        """[V] the share of a camera's frames with people in which no other confirms any."""
        matched = np.zeros(self.sample.counts.shape, bool)
        np.logical_or.at(matched, self.sample.rows, np.isfinite(self.sample.sizes))
        shared = self.sample.shared
        return (shared & ~matched).sum(0) / np.maximum(shared.sum(0), 1)

    def unknowns(self, free: np.ndarray) -> np.ndarray:
        """bool [K] from bool [V, PARAMETERS]: bumps are always free."""
        return np.append(free, np.ones(3 * len(self.estimate.bumps), bool))

    @cached_property
    def information(self) -> np.ndarray:
        return self.hessians.sum(0) + np.diag(self.precision)

    def solve(self, free: np.ndarray, fixed: np.ndarray | None = None) -> tuple[Estimate, float]:
        """The Gauss-Newton update, and the decrease in cost that it predicts.

        The parameters that are not `free` take the values in `fixed`, or else keep theirs.
        """
        used, origin = self.unknowns(free), _flatten(self.estimate)
        target = origin.copy()
        if fixed is not None:
            target[: free.size] = fixed.ravel()
        step = np.where(used, 0, target - origin)
        gradient = self.gradients.sum(0) - self.precision * origin
        remaining = (gradient - self.information @ step)[used]
        step[used] = np.linalg.solve(self.information[np.ix_(used, used)], remaining)
        cameras, turns = np.split(np.where(used, origin + step, target), [free.size])
        bumps = zip(self.estimate.bumps, turns.reshape(-1, 3), strict=True)
        updated = replace(
            self.estimate,
            values=cameras.reshape(free.shape),
            bumps=tuple(replace(bump, rotation=rotation) for bump, rotation in bumps),
        )
        return updated, float(step @ (2 * gradient - self.information @ step))

    def covariance(self, free: np.ndarray) -> np.ndarray:
        """[K, K] by the sandwich estimator over blocks of frames; zero for fixed parameters."""
        used = self.unknowns(free)
        inverse = np.linalg.inv(self.information[np.ix_(used, used)])
        blocks = np.array([g.sum(0) for g in np.array_split(self.gradients[:, used], _BLOCKS)])
        blocks -= blocks.mean(0)
        scatter = blocks.T @ blocks * _BLOCKS / (_BLOCKS - 1) + np.diag(self.precision[used])
        covariance = np.zeros((len(used), len(used)))
        covariance[np.ix_(used, used)] = inverse @ scatter @ inverse
        return covariance

    def sigmas(self, free: np.ndarray) -> np.ndarray:
        """[V, PARAMETERS] the standard deviations."""
        return np.sqrt(np.abs(np.diag(self.covariance(free))[: free.size])).reshape(free.shape)


def adjust(estimate: Estimate, sample: Sample, free: np.ndarray) -> Fit:
    """Fit the parameters marked by bool [V, PARAMETERS], and the bumps' rotations."""
    fit = evaluate(estimate, sample)
    for _ in range(_ITERATIONS):
        estimate, decrease = fit.solve(free)
        if decrease <= _MIN_DECREASE * fit.costs.sum():
            break
        fit = evaluate(estimate, sample)
    return fit


def evaluate(estimate: Estimate, sample: Sample) -> Fit:
    """Triangulate the sample's joints with the estimate, and linearise the problem there."""
    views, times = range(len(estimate.given)), sample.times[sample.rows]
    offsets, drifts = (estimate.values[:, CLOCK] - sample.clocks).T
    plane = sample.plane + sample.velocity * (times[:, None] * drifts - offsets)[..., None, None]
    plane = np.stack(
        [correct(estimate, v, sample.frames[sample.rows], plane[:, v]) for v in views], 1
    )
    cameras = {v: ideal_pose(estimate, v) for v in views}
    points = triangulate(cameras, plane)
    # From here on, one row for each joint of a person in a camera that sees it.
    n, j, v = np.nonzero(np.isfinite(plane[..., 0].swapaxes(1, 2) + points[..., :1]))
    rotation = np.array([camera.rotation for camera in cameras.values()])[v]
    centres = np.array([camera.centre for camera in cameras.values()])
    local = np.einsum("oij,oj->oi", rotation, points[n, j] - centres[v])
    projected, size = local[:, :2] / local[:, 2:], sample.sizes[n, v][:, None]
    d_local = np.concatenate([np.broadcast_to(np.eye(2), (len(n), 2, 2)), -projected[..., None]], 2)
    d_local /= (local[:, 2:] * size)[..., None]
    d_camera = np.empty((len(n), 2, PARAMETERS))
    d_camera[..., ROTATION] = -d_local @ rotations.cross_matrix(local)
    d_camera[..., POSITION] = -d_local @ rotation
    d_camera[..., FOCAL] = projected / size
    d_camera[..., OFFSET] = sample.velocity[n, v, j] / size
    d_camera[..., DRIFT] = -d_camera[..., OFFSET] * times[n, None]
    residuals = (plane[n, v, j] - projected) / size
    _, first, point, seen = np.unique(
        n * points.shape[1] + j, return_index=True, return_inverse=True, return_counts=True
    )
    errors = np.full(plane.shape[:-1], np.nan)
    # A point seen in m views absorbs 3 of its 2m degrees of freedom, which shrinks its errors.
    lengths = errors[n, v, j] = np.linalg.norm(residuals, axis=-1) / np.sqrt(1 - 1.5 / seen[point])
    noise = max(float(arrays.median(lengths, empty=0)), _MIN_NOISE)
    weights = min(1, _INDEPENDENT_POINTS / max(len(first), 1)) / (
        noise**2 + (lengths / _CAUCHY_SCALE) ** 2
    )
    rows = np.concatenate([d_camera, residuals[..., None]], 2) * np.sqrt(weights)[:, None, None]
    costs = np.zeros(sample.counts.shape)
    np.add.at(costs, (sample.rows[n], v), (rows[..., -1] ** 2).sum(1))
    hessians, gradients = _eliminate_points(rows, sample.rows[n], v, point, first, costs.shape)
    if estimate.bumps:
        basis = _bump_basis(estimate, sample.frames)
        hessians = basis.swapaxes(1, 2) @ hessians @ basis
        gradients = (gradients[:, None] @ basis)[:, 0]
    precision = _prior_precision(estimate, float(arrays.median(local[:, 2], empty=1)))
    return Fit(estimate, sample, points, errors, costs, hessians, gradients, precision)


def _flatten(estimate: Estimate) -> np.ndarray:
    return np.append(estimate.values, [bump.rotation for bump in estimate.bumps])


def _eliminate_points(
    rows: np.ndarray,
    frame: np.ndarray,
    view: np.ndarray,
    point: np.ndarray,
    first: np.ndarray,
    shape: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's reduced normal equations, from O observations in the order of their points.

    `rows` [O, 2, PARAMETERS + 1] are the weighted Jacobians by the camera, and the residuals.
    `first` is each point's first observation.
    """
    frames, views = shape
    size = views * PARAMETERS
    hessians, gradients = np.zeros((frames, size, size)), np.zeros((frames, size))
    if not len(rows):
        return hessians, gradients
    dense = np.zeros((len(first), views, 2, PARAMETERS + 1))
    dense[point, view] = rows
    d_point = -dense[..., POSITION].reshape(len(first), -1, 3)
    normal = d_point.swapaxes(1, 2) @ d_point
    normal += 1e-9 * np.einsum("nii->n", normal)[:, None, None] * np.eye(3)
    whitened = d_point @ np.linalg.inv(np.linalg.cholesky(normal)).swapaxes(1, 2)
    coupling = whitened.reshape(-1, views, 2, 3).swapaxes(2, 3) @ dense  # [points, V, 3, .]
    point_rhs = coupling[..., -1].sum(1)
    coupling = coupling[..., :-1].swapaxes(1, 2).reshape(len(first), 3, size)
    diagonal = np.arange(views)
    for t in np.unique(frame):
        own = frame[first] == t
        by_view = dense[own].swapaxes(0, 1).reshape(views, -1, PARAMETERS + 1)
        products, coupled = by_view.swapaxes(1, 2) @ by_view, coupling[own].reshape(-1, size)
        hessians[t] = -coupled.T @ coupled
        blocks = hessians[t].reshape(views, PARAMETERS, views, PARAMETERS)
        blocks[diagonal, :, diagonal] += products[:, :-1, :-1]
        gradients[t] = products[:, :-1, -1].ravel() - coupled.T @ point_rhs[own].ravel()
    return hessians, gradients


def _bump_basis(estimate: Estimate, frames: np.ndarray) -> np.ndarray:
    """[T, V * PARAMETERS, K] how the unknowns make up the cameras' parameters in each frame."""
    size = estimate.values.size
    basis = np.tile(np.eye(size, size + 3 * len(estimate.bumps)), (len(frames), 1, 1))
    for b, bump in enumerate(estimate.bumps):
        row, column = bump.view * PARAMETERS + ROTATION.start, size + 3 * b
        basis[frames >= bump.frame, row : row + 3, column : column + 3] = np.eye(3)
    return basis


def _prior_precision(estimate: Estimate, distance: float) -> np.ndarray:
    sigmas = np.empty(estimate.values.shape)
    sigmas[:, ROTATION], sigmas[:, POSITION] = _ROTATION_SIGMA, _POSITION_SIGMA * distance
    sigmas[:, FOCAL], sigmas[:, CLOCK] = _FOCAL_SIGMA, (_OFFSET_SIGMA, _DRIFT_SIGMA)
    return np.append(sigmas, np.full(3 * len(estimate.bumps), _BUMP_SIGMA)) ** -2
