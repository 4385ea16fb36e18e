"""Guidance of the prior's samples by least-squares projections.

They move positions [..., T, J, 3] towards the person's own cycles, the rays and masked
measurements, the distance constraints, and physics: planted feet, a floor, and free flight. The
cycles and physics move no measured joint.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmdm import body
from mmdm.compiling import compiled
from mmdm.evidence import MASKED, MEASURED, RAY, UNOBSERVED, Evidence

_GATE = 3.0  # Within this Mahalanobis distance an observation exerts no correction.
_CONSTRAINT_ITERATIONS = 4  # More meet the lengths more closely, and take longer.

# Tuned on the 1 s gaps of CMU `val`.
_ERROR_PER_MATCH_DISTANCE = 2.5
_PATH_CUTOFF = 1.0  # Hz, of the smoothing spline through a lost body's mid-hip
_CYCLE_SHARPNESS = 4  # It is above 2 since the network has seen the retrieved path already.

# The constants of physics were checked on CMU `val`.
_CONTACT_RAMP = (0.5, 0.8)  # the probabilities between which a foot goes from free to held
_PLANTED_SPEED = 0.03  # m/s: the standard deviation of a held foot's velocity
_CORRECTION_TIME = 0.1  # seconds over which a correction fades
_MIN_CONTACT_FRAMES = 6  # of measured feet, for a floor or a treadmill
_MIN_BELT_SPEED = 0.2  # m/s; slower ground stands still
_FLOOR_SPREAD = 0.05  # metres; planted feet that lie further apart in height are on steps
_FLOOR_MARGIN = 0.005  # metres that a joint may sink below its level when planted
_FLIGHT_ACCELERATION = 0.5  # m/s^2: the standard deviation of the centre of mass's, in flight
_FLIGHT_CORRELATION = 0.9  # of the network's errors in consecutive frames


@dataclass(frozen=True)
class Guide:
    """All the guidance of one window."""

    evidence: Evidence
    inlier_weight: np.ndarray  # [T, J]
    lengths: np.ndarray  # [L] of body.LINKS; NaN = unconstrained
    rate: float
    gravity: float
    cycles: np.ndarray  # [T, J, 3] the path that was retrieved from the person's own cycles
    match_distance: np.ndarray  # [T, J] metres
    follows_cycles: bool = True

    def __call__(
        self, positions: np.ndarray, scale: np.ndarray, contact: np.ndarray | None
    ) -> np.ndarray:
        """Guide one motion [T, J, 3] with the expected error `scale` [T, J].

        `contact` [T, J] holds the probabilities of `Encoding.contact`; None leaves out physics.
        """
        free = self.evidence.kind != MEASURED
        if self.follows_cycles:
            positions = project_to_cycles(positions, scale, free, self.cycles, self.match_distance)
        positions = project_to_evidence(positions, self.evidence, self.inlier_weight)
        positions = project_to_lengths(positions, scale, self.lengths)
        positions = smooth_lost_path(
            positions, (self.evidence.kind == UNOBSERVED).all(1), self.rate
        )
        if contact is None or not free.any():
            return positions
        low, high = _CONTACT_RAMP
        held = np.clip((contact - low) / (high - low), 0, 1)
        airborne = held[:, body.HIPS].mean(1)
        positions = project_to_flight(positions, scale, free, airborne, self.rate, self.gravity)
        positions = project_to_floor(positions, free, held)
        return plant_feet(positions, scale, free, held, self.rate)


def project_to_cycles(
    positions: np.ndarray,
    scale: np.ndarray,
    free: np.ndarray,
    cycles: np.ndarray,
    match_distance: np.ndarray,
) -> np.ndarray:
    """Move `free` joints to their retrieved path where that is surer than the network.

    The path's error is estimated from its match distance, but not below that joint's mean where it
    is measured. So only a movement that does repeat is copied, however unusual it is.
    """
    typical = (match_distance * ~free).sum(0) / np.maximum((~free).sum(0), 1)
    error = _ERROR_PER_MATCH_DISTANCE * np.maximum(match_distance, typical)
    share = free / (1 + (error / scale) ** _CYCLE_SHARPNESS)
    return positions + share[..., None] * (cycles - positions)


def smooth_lost_path(positions: np.ndarray, lost: np.ndarray, rate: float) -> np.ndarray:
    """Smooth the path over the floor where the whole body is `lost` [T], lest a turn lurch."""
    rows = np.flatnonzero(lost[1:-1]) + 1
    if not len(rows):
        return positions
    out = positions.copy()
    path = out[:, body.HIPS, :2].mean(1)
    acceleration = np.diff(np.eye(len(path)), 2, axis=0) * (rate / (2 * np.pi * _PATH_CUTOFF)) ** 2
    stiffness = (acceleration.T @ acceleration)[rows]
    shift = np.linalg.solve(stiffness[:, rows] + np.eye(len(rows)), -stiffness @ path)
    out[rows, :, :2] += shift[:, None]
    return out


def project_to_evidence(
    positions: np.ndarray, evidence: Evidence, inlier_weight: np.ndarray
) -> np.ndarray:
    """Move positions [..., T, J, 3] to the gate around their ray or their masked measurement.

    Each correction is scaled by the observation's `inlier_weight` [T, J].
    """
    guided = (evidence.kind == RAY) | (evidence.kind == MASKED)
    precision = evidence.precision[guided]
    residual = evidence.point[guided] - positions[..., guided, :]
    gradient = np.einsum("nab,...nb->...na", precision, residual)
    mahalanobis = np.sqrt(np.maximum((residual * gradient).sum(-1), 1e-12))
    # Steepest descent with an exact line search moves across a ray, and not along it.
    curvature = np.einsum("...na,nab,...nb->...n", gradient, precision, gradient)
    step = (gradient * gradient).sum(-1) / np.maximum(curvature, 1e-12)
    step = inlier_weight[guided] * np.maximum(1 - _GATE / mahalanobis, 0) * step
    out = positions.copy()
    out[..., guided, :] += step[..., None] * gradient
    return out


def project_to_lengths(positions: np.ndarray, scale: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Move positions [..., J, 3] towards the `lengths` [L] of body.LINKS (NaN = unconstrained).

    This is extended position-based dynamics (XPBD) with Jacobi iterations. A joint's inverse mass
    is the square of its expected error `scale` [..., J], so the less certain end moves further.
    """
    known, joints = lengths > 0, np.eye(len(body.JOINTS))
    incidence = joints[body.LINKS[known, 0]] - joints[body.LINKS[known, 1]]
    compliance = body.LINK_TOLERANCES[known] ** 2
    inverse_mass = scale**2
    # Under-relaxed by the root of each joint's number of links, which all move it at once.
    denominator = (inverse_mass * np.abs(incidence).sum(0) ** 0.5) @ np.abs(incidence).T
    denominator = denominator + compliance
    multiplier = np.zeros(())
    points = np.moveaxis(positions, -1, 0).copy()  # joints last, for few large matrix products
    for _ in range(_CONSTRAINT_ITERATIONS):
        links = points @ incidence.T
        current = np.sqrt(np.square(links).sum(0)) + 1e-9
        change = (lengths[known] - current - compliance * multiplier) / denominator
        points += inverse_mass * ((links * (change / current)) @ incidence)
        multiplier = multiplier + change
    return np.moveaxis(points, 0, -1)


def project_to_flight(
    positions: np.ndarray,
    scale: np.ndarray,
    free: np.ndarray,
    airborne: np.ndarray,
    rate: float,
    gravity: float,
) -> np.ndarray:
    """Shift the `free` joints so that the centre of mass follows a parabola where `airborne` [T].

    It applies only where the whole torso is unmeasured.
    """
    lost = free[:, body.TORSO].all(1)
    if not (lost & (airborne > 0)).any():
        return positions
    centre = np.einsum("j,tjc->tc", body.MASS, positions)
    acceleration = np.diff(np.eye(len(centre)), 2, axis=0) * rate**2
    weighted = acceleration.T * airborne[1:-1] / _FLIGHT_ACCELERATION**2
    # The network's errors are slow, so the shift is an AR(1) process in units of `scale`.
    innovation = np.eye(len(centre)) - _FLIGHT_CORRELATION * np.eye(len(centre), k=-1)
    innovation /= np.sqrt(1 - _FLIGHT_CORRELATION**2) * scale[:, body.TORSO].mean(1)
    normal = weighted @ acceleration + innovation.T @ innovation
    gradient = weighted @ ([0, 0, -gravity] - acceleration @ centre)
    shift = np.zeros_like(centre)
    shift[lost] = np.linalg.solve(normal[np.ix_(lost, lost)], gradient[lost])
    return positions + free[..., None] * shift[:, None]


def project_to_floor(positions: np.ndarray, free: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Lift the `free` joints to the floor, on which measured feet rest where `held` [T, J] is 1.

    There is no floor if too few feet rest, or if they do at different heights, as on steps.
    """
    height, floor = positions[..., 2], np.full(len(body.JOINTS), -np.inf)
    for pair in body.FEET.reshape(-1, 2):
        measured = ~free[:, pair]
        resting = np.sort(height[:, pair][measured & (held[:, pair] == 1)])
        if len(resting) < _MIN_CONTACT_FRAMES:
            continue
        low, high = resting[len(resting) // 10], resting[-1 - len(resting) // 10]
        if max(high - low, low - height[:, pair][measured].min()) < _FLOOR_SPREAD:
            floor[pair] = low - _FLOOR_MARGIN
    out = positions.copy()
    out[..., 2] = np.where(free, np.maximum(height, floor), height)
    return out


def plant_feet(
    positions: np.ndarray, scale: np.ndarray, free: np.ndarray, held: np.ndarray, rate: float
) -> np.ndarray:
    """Make `free` foot joints move with the ground where `held` [T, J], by a smooth correction.

    The ground's velocity is that of the measured feet that rest on it: zero, or a treadmill's.
    """
    paths, free, held = positions[:, body.FEET], free[:, body.FEET], held[1:, body.FEET]
    if not (free[1:] * held).any():
        return positions
    steps, resting = np.diff(paths, axis=0), held == 1
    measured = resting & ~free[1:] & ~free[:-1]
    resting = measured if measured.sum() >= _MIN_CONTACT_FRAMES else resting
    ground = np.median(steps[resting], axis=0) if resting.any() else np.zeros(3)
    ground *= np.linalg.norm(ground) * rate > _MIN_BELT_SPEED

    precision = scale[:, body.FEET] ** -2
    contact = held * (free[1:] | free[:-1]) * (rate / _PLANTED_SPEED) ** 2
    coupling = contact + np.minimum(precision[1:], precision[:-1]) * (_CORRECTION_TIME * rate) ** 2
    pull = contact[..., None] * (ground - steps)
    gradient = np.zeros_like(paths)
    gradient[1:] += pull
    gradient[:-1] -= pull
    diagonal = precision.copy()
    diagonal[1:] += coupling
    diagonal[:-1] += coupling
    coupling = coupling * (free[1:] & free[:-1])  # measured joints are fixed
    out = positions.copy()
    out[:, body.FEET] += _solve_tridiagonal(diagonal, -coupling, gradient * free[..., None])
    return out


@compiled()
def _solve_tridiagonal(diagonal: np.ndarray, beside: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The Thomas algorithm on symmetric systems [T, K] and [T - 1, K], for `right` [T, K, 3]."""
    frames, systems = diagonal.shape
    pivot, x = diagonal.copy(), right.copy()
    for k in range(systems):
        for t in range(1, frames):
            factor = beside[t - 1, k] / pivot[t - 1, k]
            pivot[t, k] -= factor * beside[t - 1, k]
            for c in range(3):
                x[t, k, c] -= factor * x[t - 1, k, c]
        for t in range(frames - 1, -1, -1):
            for c in range(3):
                if t + 1 < frames:
                    x[t, k, c] -= beside[t, k] * x[t + 1, k, c]
                x[t, k, c] /= pivot[t, k]
    return x
