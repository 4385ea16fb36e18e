"""Each foot's ground reaction force and centre of pressure, from the motion alone.

The body's acceleration gives the total force and the total centre of pressure. How two feet share
them is undetermined, so the share and the two centres are the most probable ones under a Gaussian
prior, given that total. The legs also push against each other, by the force that loads their joints
least.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mocap.analysis.kinetics.dynamics import Dynamics, Loads
from mocap.analysis.kinetics.support import Soles
from mocap.analysis.stretches import Stretch
from mocap.body.contact import HORIZONTAL
from mocap.body.signals import low_pass, true_runs
from mocap.geometry.vectors import Y_UP, dot, length, ramp, unit
from mocap.skeleton import SIDES

# A foot takes up its load, and gives it off, within this time. It outlasts the double support of a
# usual walk, in which the load then passes from foot to foot at an even rate.
_LOADING_SECONDS = 0.2
_SHARE_SIGMAS = (0.08, 0.3)  # An even share has this standard deviation in a step and in standing.
# A centre of pressure has these standard deviations in metres: along a heel or a forefoot, along
# a flat foot, and across the foot.
_ALONG_SIGMAS, _ACROSS_SIGMA = (0.02, 0.06), 0.012
# The total moment errs by so many body weights times metres, and by this share of its value.
_MOMENT_SIGMA, _MOMENT_ERROR_SHARE = 0.015, 0.3
_BALANCE_CUTOFF_HZ = 3.0  # People shift their weight more slowly than this.
_FILTER_SECONDS = 0.03  # The filter spreads a landing's force this far into the flight.
_LEAST_SHARE = 1e-4  # It keeps a division by a foot's share finite.
# This share of the unexplained moment above this frequency is put down to the horizontal force.
_FORCE_BLAME, _SLOW_HZ = 0.5, 1.0
_SURE_FORCE = 0.5  # Below so many body weights, the corrections fade out.
_LEAST_LEVER = 0.25  # A lower centre of mass counts as so many metres above the feet.
_FRICTION = 1.0  # No horizontal force exceeds the vertical one by more than this factor.
_LEAST_FORCE = 0.05  # Below so many body weights, the centre of pressure is left to the prior.
_ON_FLOOR = 0.08  # A foot within so many metres of the floor presses on the floor itself.


def estimate_loads(stretch: Stretch, dynamics: Dynamics, soles: Soles, floor: float) -> Loads:
    """Share the force that the motion needs between the feet. `floor` is its height."""
    total = _within_contacts(dynamics.force, soles.down.max(axis=1), stretch.rate)
    dynamics = replace(dynamics, force=total)
    vertical, horizontal = total[:, 1].clip(0), total * HORIZONTAL
    horizontal *= np.minimum(_FRICTION * vertical / length(horizontal).clip(1e-9), 1)[:, None]
    shares, points = _shares_and_points(stretch, dynamics, soles, floor)
    forces = shares * (horizontal + np.outer(vertical, Y_UP))[:, None]
    residual = dynamics.moment - np.cross(points - dynamics.centre[:, None], forces).sum(axis=1)
    residual *= ramp(vertical, 0, _SURE_FORCE)[:, None]
    # A quick moment that is left over comes from errors in the horizontal force too. A slow one
    # comes from the segments' masses, and is left alone.
    quick = residual - low_pass(residual, stretch.rate, _SLOW_HZ)
    height = dynamics.centre[:, 1] - (shares * points).sum(axis=1)[:, 1]
    correction = _FORCE_BLAME * np.cross(Y_UP, quick) / height.clip(_LEAST_LEVER)[:, None]
    forces += shares * (correction * ramp(vertical, 0, _SURE_FORCE)[:, None])[:, None]
    forces += _mutual_push(stretch, forces, points, shares) * soles.down.min(axis=1)[:, None, None]
    return Loads(forces, points, shares * (residual * Y_UP)[:, None])


def _within_contacts(force: np.ndarray, is_down: np.ndarray, rate: float) -> np.ndarray:
    """The force [N, 3], with the impulse that the filter spread into a flight moved back."""
    result, size = force * is_down[:, None], max(round(_FILTER_SECONDS * rate), 1)
    rising = np.arange(1, size + 1)[:, None] / (size * (size + 1) / 2)
    for start, stop in true_runs(~is_down):
        reach = min(size, (stop - start) // 2)
        if start >= size:
            result[start - size : start] += rising[::-1] * force[start : start + reach].sum(axis=0)
        if stop + size <= len(force):
            result[stop : stop + size] += rising * force[stop - reach : stop].sum(axis=0)
    return result * is_down[:, None]


def _mutual_push(
    stretch: Stretch, forces: np.ndarray, points: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """[N, 2, 3] opposite forces along the line between the feet, which no motion shows.

    They minimise the squared moments about the hips, knees and ankles. Each leg's sum is divided
    by its share of the load, so that a foot which carries nothing does not push either.
    """
    joints = [[stretch.origin(name, s) for s in SIDES] for name in ("femur", "tibia", "talus")]
    levers = points - np.array(joints).swapaxes(1, 2)  # [3, N, 2, 3]
    directions = np.nan_to_num(unit((points[:, ::-1] - points) * HORIZONTAL))
    arms, weights = np.cross(levers, directions), 1 / shares[..., 0].clip(_LEAST_SHARE)
    slope = (weights * dot(arms, np.cross(levers, forces))).sum(axis=(0, 2))
    curvature = (weights * dot(arms, arms)).sum(axis=(0, 2))
    return -(slope / curvature.clip(1e-9))[:, None, None] * directions


def _shares_and_points(
    stretch: Stretch, dynamics: Dynamics, soles: Soles, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each foot's share [N, 2, 1] of the vertical force, and its centre of pressure [N, 2, 3]."""
    readiness = np.column_stack([_readiness(stretch, side) for side in SIDES])
    left = readiness[:, 0] / readiness.sum(axis=1).clip(1e-12)
    left_sigma = 4 * left * (1 - left) * np.interp(readiness.min(axis=1), (0, 1), _SHARE_SIGMAS)
    means, covariances = _pressure_prior(stretch, soles, floor)
    vertical = np.maximum(dynamics.force[:, 1], _LEAST_FORCE)
    # For each foot: how far the total centre of pressure, at that foot's height, lies from it.
    misses = np.stack([np.cross(Y_UP, dynamics.moment_about(means[:, i])) for i in (0, 1)], axis=1)
    # The prior has the quick changes. What is quick in its error is the accelerations' noise.
    error = left[:, None] * misses[:, 0] + (1 - left[:, None]) * misses[:, 1]
    error *= soles.down.any(axis=1, keepdims=True)
    misses -= (error - low_pass(error, stretch.rate, _BALANCE_CUTOFF_HZ))[:, None]
    misses /= vertical[:, None, None]
    noise = np.hypot(_MOMENT_SIGMA, _MOMENT_ERROR_SHARE * length(dynamics.moment)) / vertical
    noise = np.hypot(noise, stretch.lasting_error)  # With one camera, the body's lean is unsure.

    def weighted_miss(left: np.ndarray, extra: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        shares = np.column_stack([left, 1 - left])[..., None]
        covariance = (shares[..., None] ** 2 * covariances).sum(axis=1) + extra
        covariance += np.multiply.outer(noise**2, np.eye(3))
        miss = (shares * misses).sum(axis=1)
        return shares, np.linalg.solve(covariance, miss[..., None])[..., 0]

    shift = left_sigma[:, None] * (misses[:, 1] - misses[:, 0])
    _, weighted = weighted_miss(left, _outer(shift))
    shares, weighted = weighted_miss((left + left_sigma * dot(shift, weighted)).clip(0, 1), 0)
    points = means + shares * np.einsum("tfij,tj->tfi", covariances, weighted)
    return shares, soles.nearest(points) * HORIZONTAL + means * Y_UP


def _readiness(stretch: Stretch, side: str) -> np.ndarray:
    """[N] from 0 in the air to 1 in the middle of a stance."""
    readiness = np.zeros(len(stretch.times))
    for strike, toe_off in stretch.stances(side):
        rows = stretch.between(strike, toe_off)
        loading = np.minimum((stretch.times[rows] - strike) / _LOADING_SECONDS, 1)
        unloading = np.minimum((toe_off - stretch.times[rows]) / _LOADING_SECONDS, 1)
        readiness[rows] = loading * unloading
    return readiness


def _pressure_prior(stretch: Stretch, soles: Soles, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean [N, 2, 3] and the covariance [N, 2, 3, 3] of each foot's centre of pressure."""
    heel, toes = np.moveaxis(stretch.contacts + 1e-6, 2, 0)
    rolled = low_pass(toes / (heel + toes), stretch.rate, _BALANCE_CUTOFF_HZ).clip(0, 1)
    means = soles.heel + rolled[..., None] * (soles.ball - soles.heel)
    means[..., 1] = np.where(np.abs(means[..., 1] - floor) < _ON_FLOOR, floor, means[..., 1])
    along = np.interp(np.minimum(heel, toes) / np.maximum(heel, toes), (0, 1), _ALONG_SIGMAS)
    return means, _outer(along[..., None] * soles.forward) + _outer(_ACROSS_SIGMA * soles.across)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]
