"""A track's Kalman filter: iterated, in information form, with robust weights on the rays.

The state has two levels, which are updated in turn. The root, the body as a whole, moves at a
constant velocity. Each joint makes a random walk relative to it. The velocity has no covariance: it
is smoothed from the root's corrections, as in an alpha-beta filter.

Any number of rays updates the filter, so a person whom only one camera sees is still tracked. Their
depth then comes from their size in its image.
"""

from __future__ import annotations

import math

import numpy as np

from mocap.geometry.algebra import (
    ZERO,
    Record,
    Symmetric,
    Vector,
    add_diagonal,
    add_outer,
    add_scaled,
    distance,
    dot,
    inline,
    inverse,
    matvec,
    scale_matrix,
    store,
    subroutine,
    subtract,
    symmetric,
    trace,
    vector,
)
from mocap.geometry.observations import NOISE, variance_at
from mocap.stages.matching.likelihoods import keypoint_index

# More process noise follows quicker motion, and confuses people who are close more easily.
MAX_JOINT_SIGMA = 0.35  # metres from the root, for a joint of which nothing is known
_ROOT_DIFFUSION = 0.03  # m^2/s
_VELOCITY_SIGMA = 0.6  # m/s, for an established track
_INITIAL_VELOCITY_SIGMA = 3.0  # m/s
_VELOCITY_SMOOTHING_TIME = 0.2  # seconds
_VELOCITY_DECAY_TIME = 1.0  # seconds, while no camera sees the person
_JOINT_CORRELATION_TIME = 0.04  # seconds for which a joint keeps its direction

# In the update, more iterations converge better and take longer.
_INLIER_GATE = 9.0  # This squared Mahalanobis distance also scales the robust weights.
_ENOUGH_INLIERS = 6  # Once this many rays agree on a joint, the rest are skipped.
_ROOT_ITERATIONS, _JOINT_ITERATIONS = 2, 4
_GATE_SHRINKAGE = 8  # each iteration divides the prediction's share of the gate by this
_CONVERGED = 4.0  # the squared Mahalanobis length of a joint's step

# In a single view, depth comes from size. Trusting it more limits drift along the ray, but takes
# bending and crouching for a change of depth.
_RELATIVE_DEPTH_SIGMA = 0.12
_SIZE_MEASUREMENT_TIME = 0.4  # seconds that count as one independent measurement
_DEPTH_FORGETTING_TIME = 0.5  # seconds in which the last triangulated depth loses its value
_SIZE_PRIOR_LENGTH = 0.3  # metres added to both sizes, so that few bones give a ratio near 1
_MIN_SIZE_RATIO, _MAX_SIZE_RATIO = 0.8, 1.25

# Tighter limits on the bone lengths resist outliers, and forget a wrong start more slowly.
_BONE_VARIANCE = 0.05**2  # m^2: a measurement with this variance has half the weight
_MAX_BONE_RESIDUAL = 0.05  # metres
_BONE_WARM_UP = 0.1  # seconds of measurement before residuals are clipped


@subroutine
def predict(body: Record, track: Record, dt: float) -> None:
    """Advance the track by `dt` seconds, and add the process noise."""
    velocity, elapsed = vector(track.velocity), track.since_update
    velocity_variance = _VELOCITY_SIGMA**2 + (_INITIAL_VELOCITY_SIGMA / track.updates) ** 2
    growth = _ROOT_DIFFUSION * dt + velocity_variance * ((elapsed + dt) ** 2 - elapsed**2)
    store(track.root_cov, add_diagonal(symmetric(track.root_cov), growth))
    store(track.root, add_scaled(vector(track.root), dt, velocity))
    for j in range(body.joints):
        store(track.pose[j], add_scaled(vector(track.pose[j]), dt, velocity))
        cov = add_diagonal(
            symmetric(track.joint_cov[j]),
            body.speed[j] ** 2 * dt * max(dt, _JOINT_CORRELATION_TIME),
        )
        store(
            track.joint_cov[j], scale_matrix(cov, min(3.0 * MAX_JOINT_SIGMA**2 / trace(cov), 1.0))
        )
    if track.since_update > 0:
        store(track.velocity, add_scaled(ZERO, math.exp(-dt / _VELOCITY_DECAY_TIME), velocity))
    track.since_update, track.since_multiview = track.since_update + dt, track.since_multiview + dt


@inline
def _add_rays(
    cameras: np.ndarray,
    body: Record,
    track: Record,
    detections: np.ndarray,
    joint: int,
    point: Vector,
    gate_variance: float,
    extra_variance: float,
    information: Symmetric,
    gradient: Vector,
) -> tuple[Symmetric, Vector, int]:
    """Add a joint's rays to the normal equations for a step from `point`, and count the inliers.

    The weights are Geman-McClure's. `extra_variance` (m^2) is added to each ray's variance, and
    `gate_variance` only to the scale by which outliers are judged.
    """
    inliers = 0
    for rank in range(track.views):
        detection = detections[track.ranked[rank]]
        camera, i = cameras[detection.camera], keypoint_index(body, joint, detection.swap)
        ray, to = vector(detection.ray[i]), subtract(vector(camera.centre), point)
        depth = -dot(to, ray)
        if detection.point[i, NOISE] > 0 and depth > 0:
            residual = add_scaled(to, depth, ray)
            variance = variance_at(camera, detection.point[i, NOISE], depth) + extra_variance
            square, scale = dot(residual, residual), variance + gate_variance
            weight = scale * scale / (variance * (scale + square / _INLIER_GATE) ** 2)
            information = add_outer(add_diagonal(information, weight), -weight, ray)
            gradient = add_scaled(gradient, weight, residual)
            inliers = inliers + (square < _INLIER_GATE * scale)
            if inliers == _ENOUGH_INLIERS:
                break
    return information, gradient, inliers


@subroutine
def _size_ratio(body: Record, track: Record, history: Record) -> float:
    """The person's known bone lengths over those of the current pose; 1 if there are none."""
    known = current = 0.0
    for bone in range(body.bones):
        a, b = body.ends[bone, 0], body.ends[bone, 1]
        if (
            body.upright[bone]
            and history.bone_time[bone] > 0
            and track.inliers[a]
            and track.inliers[b]
        ):
            known += history.bone_length[bone]
            current += distance(vector(track.pose[a]), vector(track.pose[b]))
    ratio = (known + _SIZE_PRIOR_LENGTH) / (current + _SIZE_PRIOR_LENGTH)
    return min(max(ratio, _MIN_SIZE_RATIO), _MAX_SIZE_RATIO)


@subroutine
def update_root(
    cameras: np.ndarray, body: Record, track: Record, history: Record, detections: np.ndarray
) -> None:
    """Shift the whole pose towards the rays of the track's detections, and update its velocity."""
    prior, shift, elapsed = inverse(symmetric(track.root_cov)), ZERO, track.since_update
    cov, size_gradient = symmetric(track.root_cov), ZERO
    sight = subtract(vector(track.root), vector(cameras[detections[track.ranked[0]].camera].centre))
    if track.views == 1:  # measure the depth along the line of sight by the person's size
        weight = elapsed / _SIZE_MEASUREMENT_TIME / (_RELATIVE_DEPTH_SIGMA * dot(sight, sight)) ** 2
        prior, stretch = add_outer(prior, weight, sight), _size_ratio(body, track, history) - 1.0
        size_gradient = add_scaled(ZERO, weight * stretch * dot(sight, sight), sight)
    for iteration in range(_ROOT_ITERATIONS):
        information, gradient = prior, subtract(size_gradient, matvec(prior, shift))
        gate = trace(cov) / 3 if iteration == 0 else 0.0
        for j in range(body.joints):
            point = add_scaled(vector(track.pose[j]), 1.0, shift)
            extra = (
                trace(symmetric(track.joint_cov[j])) / 3 / body.joint_weight
                if body.joints > 1
                else 0.0
            )
            information, gradient, _ = _add_rays(
                cameras, body, track, detections, j, point, gate, extra, information, gradient
            )
        cov = inverse(information)
        shift = add_scaled(shift, 1.0, matvec(cov, gradient))
    if track.views == 1:  # the size's error persists between frames, so the variance has a floor
        forgotten = 1.0 - math.exp(-track.since_multiview / _DEPTH_FORGETTING_TIME)
        shortfall = _RELATIVE_DEPTH_SIGMA**2 * forgotten
        shortfall -= dot(sight, matvec(cov, sight)) / dot(sight, sight) ** 2
        cov = add_outer(cov, max(shortfall, 0.0), sight)
    else:
        track.since_multiview = 0.0
    store(track.root_cov, cov)
    for j in range(body.joints):
        store(track.pose[j], add_scaled(vector(track.pose[j]), 1.0, shift))
    gain = max(1.0 - math.exp(-elapsed / _VELOCITY_SMOOTHING_TIME), 1.0 / track.updates)
    interval = max(elapsed, _JOINT_CORRELATION_TIME / 4)
    store(track.velocity, add_scaled(vector(track.velocity), gain / interval, shift))


@subroutine
def update_joints(cameras: np.ndarray, body: Record, track: Record, detections: np.ndarray) -> None:
    """Update each joint from its rays, and put the root at the joints' weighted mean."""
    root, total = ZERO, 0.0
    for j in range(body.joints):
        predicted, cov = vector(track.pose[j]), symmetric(track.joint_cov[j])
        prior, point, gate = inverse(cov), predicted, trace(cov) / 3
        for _ in range(_JOINT_ITERATIONS):
            prior_gradient = matvec(prior, subtract(predicted, point))
            information, gradient, inliers = _add_rays(
                cameras, body, track, detections, j, point, gate, 0.0, prior, prior_gradient
            )
            cov, gate = inverse(information), gate / _GATE_SHRINKAGE
            step, track.inliers[j] = matvec(cov, gradient), inliers
            point = add_scaled(point, 1.0, step)
            if dot(step, gradient) < _CONVERGED:
                break
        store(track.pose[j], point)
        store(track.joint_cov[j], cov)
        weight = 1.0 / (trace(cov) + MAX_JOINT_SIGMA**2)
        root, total = add_scaled(root, weight, point), total + weight
    store(track.root, add_scaled(ZERO, 1.0 / total, root))
    track.updates, track.since_update = track.updates + 1, 0.0


@subroutine
def update_bone_lengths(body: Record, track: Record, history: Record, dt: float) -> None:
    """Add this frame's bone lengths to their running means, weighted by the joints' certainty."""
    for bone in range(body.bones):
        a, b = body.ends[bone, 0], body.ends[bone, 1]
        if track.inliers[a] >= 2 and track.inliers[b] >= 2:
            length = distance(vector(track.pose[a]), vector(track.pose[b]))
            variance = trace(symmetric(track.joint_cov[a])) + trace(symmetric(track.joint_cov[b]))
            weight = dt / (1.0 + variance / _BONE_VARIANCE)
            residual = length - history.bone_length[bone]
            if history.bone_time[bone] > _BONE_WARM_UP:
                residual = min(max(residual, -_MAX_BONE_RESIDUAL), _MAX_BONE_RESIDUAL)
            history.bone_time[bone] += weight
            history.bone_length[bone] += residual * weight / history.bone_time[bone]
