"""The normal equations of a spatio-temporal bundle adjustment, linearised at a fit.

The joints' positions, the detector's errors and the ordinary errors of any calibration are
eliminated by Schur complements. What remains is the likelihood of the rig's faults, which every
hypothesis shares.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib import arrays
from mocap.rig.correction.estimate import (
    ASPECT,
    CLOCK,
    DISTORTION,
    DRIFT,
    FOCAL,
    OFFSET,
    PARAMETERS,
    POSITION,
    PRINCIPAL_POINT,
    ROTATION,
    STRETCH,
    Estimate,
    rotation_jacobian,
)
from mocap.rig.correction.fit import Fit, camera_medians, evaluate
from mocap.rig.correction.likelihood import Likelihood
from mocap.rig.correction.noise import (
    INTERVAL_SHIFT,
    SKELETON_SIGMAS,
    KeypointErrors,
    cauchy_weights,
    find_runs,
    measure_errors,
    typical_error,
)

# A keypoint's row has these columns after its camera's parameters.
_SHIFT = slice(PARAMETERS, PARAMETERS + 2)
_SCALE, _STRETCH, _RESIDUAL = range(_SHIFT.stop, _SHIFT.stop + 3)
_WIDTH = _RESIDUAL + 1
# A joint moves at most this many times as far as the typical one; more comes from lack of parallax.
_MAX_LEVERAGE = 2.0
# Effective sample size: taken as independent, a sample's errors count as those of so many joints.
INDEPENDENT_JOINTS = 25


def parameter_sigmas(
    degrees: float = 0.0,
    position: float = 0.0,
    focal: float = 0.0,
    aspect: float = 0.0,
    principal_point: float = 0.0,
    distortion: float = 0.0,
    offset: float = 0.0,
    drift: float = 0.0,
) -> np.ndarray:
    """[PARAMETERS] standard deviations. The position's is relative to the people's distance."""
    sigmas = np.zeros(PARAMETERS)
    sigmas[ROTATION], sigmas[POSITION], sigmas[CLOCK] = (
        np.radians(degrees),
        position,
        (offset, drift),
    )
    sigmas[FOCAL], sigmas[PRINCIPAL_POINT], sigmas[DISTORTION] = focal, principal_point, distortion
    sigmas[ASPECT] = aspect
    return sigmas


# Even a good calibration is off by this much. With a real detector, that is no fault.
_ORDINARY = parameter_sigmas(0.08, 0.001, focal=0.005, distortion=0.01, offset=0.001)


class Equations:
    """The equations of K unknowns, all zero for the rig as given. These arrays index them:

    - `cameras` [V, PARAMETERS]. The reference camera's clock is the take's, so its clock's
      unknowns shift all the other clocks together. An offset is that at the sample's start.
    - `skeletons` [V, 4], how the detector shifts, scales and stretches the skeleton.
    - `steps` [S, V, 3], the rotations at the estimate's steps.
    - `turns` [C, V, 3], a further rotation in each interval of the take.
    """

    def __init__(self, fit: Fit, views: list[int], noise: KeypointErrors | None = None) -> None:
        """`noise` is that of another fit to the same sample. By default it is measured."""
        self._noise = noise
        self.fit, self.views, self.runs = fit, views, find_runs(fit)
        count, steps = len(fit.estimate.given), len(fit.estimate.steps)
        self._columns = np.arange(count * _WIDTH).reshape(count, _WIDTH)
        further = np.arange((steps + len(self.runs.starts)) * count * 3).reshape(-1, count, 3)
        self.steps, self.turns = np.split(self._columns.size + further, [steps])
        self.cameras, self.size = self._columns[:, :PARAMETERS], self._columns.size + further.size
        self.skeletons = self._columns[:, PARAMETERS:_RESIDUAL]
        self._start = fit.sample.times[0] if len(fit.sample.times) else 0.0
        self.distances = np.nan_to_num(camera_medians(fit.depths), nan=1.0)  # [V] of the people
        self.apparent_sizes = np.nan_to_num(camera_medians(fit.sample.sizes), nan=0.0)  # [V]

    @property
    def person_size(self) -> float:
        """The typical diagonal of a person, in the rig's unit."""
        return float(np.median((self.apparent_sizes * self.distances)[self.views]))

    @cached_property
    def origin(self) -> np.ndarray:
        """[K] the unknowns at the fit."""
        estimate, origin = self.fit.estimate, np.zeros(self.size)
        origin[self.cameras] = estimate.values
        origin[self.cameras[:, OFFSET]] -= (
            estimate.given_offsets + self._start * estimate.values[:, DRIFT]
        )
        origin[self.cameras[:, CLOCK]] -= origin[self.cameras[self.views[0], CLOCK]]
        origin[self.steps] = np.reshape([x.rotations for x in estimate.steps], self.steps.shape)
        return origin

    def to_estimate(self, unknowns: np.ndarray) -> Estimate:
        estimate, (reference, *others) = self.fit.estimate, self.views
        values = unknowns[self.cameras]
        values[others, CLOCK] += values[reference, CLOCK]
        values[reference, CLOCK] = 0
        values[:, OFFSET] += estimate.given_offsets + self._start * values[:, DRIFT]
        pairs = zip(estimate.steps, unknowns[self.steps], strict=True)
        steps = tuple(replace(step, rotations=rotations) for step, rotations in pairs)
        return replace(estimate, values=values, steps=steps)

    def spread(self, sigmas: np.ndarray, views: list[int]) -> np.ndarray:
        """[K] a prior that gives these views' parameters the `parameter_sigmas`."""
        prior = np.zeros(self.size)
        prior[self.cameras[views]] = sigmas
        prior[self.cameras[views, POSITION]] *= self.distances[views, None]
        return prior

    @cached_property
    def noise(self) -> KeypointErrors:
        return self._noise or measure_errors(self.fit, self.runs)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood under the detector's noise model."""
        noise = self.noise
        weights = noise.weights / noise.sigmas[:, None] / np.sqrt(noise.white)
        products = self._eliminate_joint_errors(self._weighted(weights))
        return self._to_likelihood(products).beyond(self._ordinary_sigmas())

    def least_squares(self) -> Likelihood:
        """The likelihood with independent errors, whose maximum makes the residuals smallest."""
        errors, joints = self.fit.errors, np.isfinite(self.fit.points[..., 0]).sum()
        sigma, share = typical_error(errors), min(1, INDEPENDENT_JOINTS / max(joints, 1))
        rows = self._weighted(cauchy_weights(errors, sigma) * np.sqrt(share) / sigma)
        return self._to_likelihood(self._assemble(rows.products()))

    @cached_property
    def uncorrected(self) -> Fit:
        """The fit with the calibration as given."""
        return evaluate(self.fit.estimate.with_given_geometry(), self.fit.sample)

    @cached_property
    def movement(self) -> np.ndarray:
        """[K, K] such that x @ movement @ x is the mean squared distance that the joints move.

        They move from where the given calibration puts them. There, triangulation outvotes a
        detection that disagrees, so to correct its camera moves them little.
        """
        errors = np.fmin(arrays.median(self.uncorrected.errors), 1)[..., None]
        errors[np.isfinite(self.fit.sample.sizes).sum(1) < 3] = 0
        votes = cauchy_weights(errors, typical_error(self.fit.errors)) ** 2
        rows = self._weighted(self.noise.weights * votes / votes.max(1, keepdims=True))
        moves = rows.roots.swapaxes(-1, -2) @ rows.coupling
        leverages = (moves[..., self._columns[:, _SHIFT]] ** 2).sum((-1, -2, -3))
        seen = leverages > 0
        limit = _MAX_LEVERAGE**2 * arrays.median(leverages[seen], empty=1)
        # A person counts by the cube of their size in all images, so a bystander hardly does.
        sizes = self.runs.arrange(np.nansum(self.fit.sample.sizes, axis=1))
        weights = seen * sizes[:, None] ** 3
        weights *= limit / np.maximum(leverages, limit) / (weights.sum() or 1)
        moves *= np.sqrt(weights)[..., None, None]
        moves = moves.reshape(len(moves), np.prod(moves.shape[1:-1]), self._columns.size)
        return self._assemble(moves.swapaxes(1, 2) @ moves)

    @cached_property
    def _rows(self) -> np.ndarray:
        """[N, V, J, 2, _WIDTH] each keypoint's Jacobian and residual, over the person's size."""
        fit, sample = self.fit, self.fit.sample
        plane, times = fit.projected, sample.times[sample.rows] - self._start
        cameras = map(fit.estimate.camera, range(plane.shape[1]))
        axes = np.array([camera.rotation for camera in cameras])[:, None]
        rows = np.zeros((*plane.shape, _WIDTH))
        rows[..., ROTATION] = rotation_jacobian(plane)
        rows[..., POSITION] = plane[..., None] * axes[:, :, 2:] - axes[:, :, :2]
        rows[..., POSITION] /= fit.depths[..., None, None]
        rows[..., FOCAL], rows[..., PRINCIPAL_POINT] = plane, np.eye(2)
        rows[..., ASPECT] = plane * STRETCH
        rows[..., DISTORTION] = plane * (plane**2).sum(-1, keepdims=True)
        rows[..., OFFSET] = sample.velocity
        rows[..., DRIFT] = -sample.velocity * times[:, None, None, None]
        known = np.isfinite(plane).sum(2, keepdims=True).clip(1)
        rows[..., _SCALE] = plane - np.nansum(plane, axis=2, keepdims=True) / known
        rows[..., _STRETCH] = rows[..., _SCALE] * STRETCH
        rows /= sample.sizes[..., None, None, None]
        rows[..., _SHIFT], rows[..., _RESIDUAL] = np.eye(2), fit.residuals
        rows[np.isnan(fit.errors)] = 0
        return rows

    def _weighted(self, weights: np.ndarray) -> _WeightedRows:
        rows = self.runs.arrange(self._rows * weights[..., None, None])
        return _WeightedRows.of(np.ascontiguousarray(rows.transpose(0, 3, 1, 2, 4, 5)))

    def _eliminate_joint_errors(self, rows: _WeightedRows) -> np.ndarray:
        """[K, K] the products of all columns, less each joint's slow error and bias."""
        runs, joints, _, columns = rows.by_joint.shape
        shifts = self._columns[:, _SHIFT].ravel()
        # A joint's error moves its keypoint as a shift of the skeleton does.
        errors = -rows.by_joint[..., shifts].swapaxes(-1, -2) @ rows.by_joint
        for v, own in enumerate(self._columns):
            errors[:, :, 2 * v : 2 * v + 2, own] += rows.own[:, :, v, _SHIFT]
        precision = np.diag(np.repeat(self.noise.sigmas, 2) ** -2)
        slow, bias = precision / self.noise.slow, precision / self.noise.bias
        solved = np.linalg.inv(errors[..., shifts] + slow) @ errors
        stacked = (runs, joints * len(shifts), columns)
        products = rows.products() - errors.reshape(stacked).swapaxes(1, 2) @ solved.reshape(
            stacked
        )
        lasting = np.zeros((joints, len(shifts), self.size))
        for interval, remaining in zip(self.runs.intervals, slow @ solved, strict=True):
            unknowns, sources = self._mappings[interval]
            lasting[..., unknowns] += remaining[..., sources]
        solved = np.linalg.inv(lasting[..., shifts] + bias) @ lasting
        explained = lasting.reshape(-1, self.size).T @ solved.reshape(-1, self.size)
        return self._assemble(products) - explained

    @cached_property
    def _mappings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each interval, the unknowns that act in it and the column that each acts through."""
        frames = np.array([step.frame for step in self.fit.estimate.steps])
        mappings = []
        for start, turns in zip(self.runs.starts, self.turns, strict=True):
            rotations = np.concatenate([self.steps[frames <= start], turns[None]])
            sources = np.broadcast_to(self._columns[:, ROTATION], rotations.shape)
            mappings.append(
                (np.append(self._columns, rotations), np.append(self._columns, sources))
            )
        return mappings

    def _assemble(self, products: np.ndarray) -> np.ndarray:
        """[K, K] the sum of the runs' products of columns [G, V * _WIDTH, V * _WIDTH]."""
        total = np.zeros((self.size, self.size))
        for interval, (unknowns, sources) in enumerate(self._mappings):
            summed = products[self.runs.intervals == interval].sum(0)
            total[np.ix_(unknowns, unknowns)] += summed[np.ix_(sources, sources)]
        return total

    def _to_likelihood(self, hessian: np.ndarray) -> Likelihood:
        """Complete the products of all columns [K, K] with the jumps and the reference clock."""
        gradient = hessian[:, self._columns[:, _RESIDUAL]].sum(1) + hessian @ self.origin
        for step, unknowns in zip(self.fit.estimate.steps, self.steps, strict=True):
            products = step.jumps.swapaxes(1, 2) @ step.jumps
            hessian[unknowns[:, :, None], unknowns[:, None]] += products[:, :3, :3]
            gradient[unknowns] += products[:, :3, 3]
        clocks = self.cameras[self.views, CLOCK]
        for values in (gradient, hessian, hessian.T):
            values[clocks[0]] = values[clocks[1:]].sum(0)
        return Likelihood(hessian, gradient)

    def _ordinary_sigmas(self) -> np.ndarray:
        """[K] the errors that the detector and the calibration have even in a sound rig."""
        prior = self.spread(_ORDINARY, self.views)
        prior[self.skeletons] = SKELETON_SIGMAS
        # The camera's tilt and pan shift the skeleton, and its roll leans it.
        levers = np.column_stack(
            [self.apparent_sizes, self.apparent_sizes, np.ones(len(self.cameras))]
        )
        prior[self.turns] = INTERVAL_SHIFT * self.noise.sigmas[:, None] * levers
        return prior * self.noise.roughness


@dataclass(frozen=True, eq=False)
class _WeightedRows:
    """The rows of G runs of F frames and J joints, ready for the joints' elimination."""

    own: np.ndarray  # [G, J, V, _WIDTH, _WIDTH] the products of each camera's own columns
    roots: np.ndarray  # [G, J, F, 3, 3] R such that a joint's covariance is R.T @ R
    coupling: np.ndarray  # [G, J, F, 3, V * _WIDTH] how the columns move a joint, whitened by R

    @classmethod
    def of(cls, rows: np.ndarray) -> _WeightedRows:
        """Reduce rows [G, J, F, V, 2, _WIDTH]."""
        runs, joints, frames, views, _, _ = rows.shape
        by_view = rows.swapaxes(2, 3).reshape(runs, joints, views, 2 * frames, _WIDTH)
        # A joint moves its keypoints as the opposite movement of the cameras does.
        jacobians = rows[..., POSITION].reshape(runs, joints, frames, 2 * views, 3)
        normal = jacobians.swapaxes(-1, -2) @ jacobians
        damping = 1e-9 * np.einsum("...ii", normal) + 1e-30
        roots = np.linalg.inv(np.linalg.cholesky(normal + damping[..., None, None] * np.eye(3)))
        whitened = roots[..., None, :, :] @ rows[..., POSITION].swapaxes(-1, -2)
        coupling = (
            (whitened @ rows).swapaxes(-2, -3).reshape(runs, joints, frames, 3, views * _WIDTH)
        )
        return cls(by_view.swapaxes(-1, -2) @ by_view, roots, coupling)

    @property
    def by_joint(self) -> np.ndarray:
        """[G, J, 3 F, V * _WIDTH] the coupling."""
        runs, joints, frames, _, columns = self.coupling.shape
        return self.coupling.reshape(runs, joints, 3 * frames, columns)

    def products(self) -> np.ndarray:
        """[G, V * _WIDTH, V * _WIDTH] the products of all columns, less the joints."""
        runs, joints, length, columns = self.by_joint.shape
        flat = self.coupling.reshape(runs, joints * length, columns)
        products = -flat.swapaxes(1, 2) @ flat
        for v, own in enumerate(self.own.sum(1).swapaxes(0, 1)):
            block = slice(v * _WIDTH, (v + 1) * _WIDTH)
            products[:, block, block] += own
        return products
