"""Augmentation of clean motion [T, 19, 3]: other builds, asymmetric gaits, treadmills and slopes.

None of it makes a planted foot slide. The ranges give varied people who still look
like people.
"""

from __future__ import annotations

import numpy as np

from mmdm import body
from mocap.geometry.vectors import axis_angle_rotation, dot, length, orthonormal_frame, unit

_SHOULDERS, _KNEES, _ANKLES = (body.indices(part) for part in ("shoulder", "knee", "ankle"))
_ARMS, _SOLES = body.indices("elbow", "wrist"), body.indices("heel", "big_toe")
_UPPER_BODY = body.indices("nose", "ear", "shoulder", "elbow", "wrist")
_FEET = body.FEET.reshape(-1, 2)
_SIDES = np.array([[1, 1, 1], [-1, 1, 1]])  # an offset for the left side, and for the right

_BONE_SCALE_SIGMA, _ASYMMETRY_SIGMA, _KNEE_SHIFT_SIGMA = 0.05, 0.025, 0.015  # relative
# Metres to the left, up and forward. Detectors differ by as much as people do.
_UPPER_BODY_SIGMA, _HIP_SIGMA, _SHOULDER_SIGMA = (0.004, 0.025, 0.015), (0.012, 0.01, 0.007), 0.01
# Metres by which each joint by itself is off as well. Without this the network learns that people
# are symmetric, and levels a tilted pelvis.
_ONE_SIDED = body.indices("nose", "ear", "shoulder", "hip")
_ONE_SIDED_SIGMA = np.where(np.isin(_ONE_SIDED, body.TORSO), 0.014, 0.008)[:, None]
_ARM_POSTURE_PROBABILITY, _ARM_POSTURE_SIGMA = 0.3, 0.2  # radians
_GAIT_PROBABILITY, _MIN_HIP_HEIGHT = 0.25, 0.65  # metres above the lower ankle: upright
_MAX_CROUCH, _MAX_FOOT_LIFT, _LIFT_CHANGE = 0.1, 0.25, 0.4  # metres, metres, relative
_KNEE_BIAS = 0.03  # metres forward, which decide how a straight knee bends
_TILT_PROBABILITY, _TILT_SIGMA = 0.3, 0.03  # radians: the up axis is seldom exact
_TREADMILL_PROBABILITY = 0.12


def vary_person(motion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Change the proportions and the posture. Where a joint that it needs is NaN, nothing does."""
    motion = _scale_limbs(motion, rng)
    hips, shoulders = motion[:, body.HIPS], motion[:, _SHOULDERS]
    leftward = hips[:, 0] - hips[:, 1] + shoulders[:, 0] - shoulders[:, 1]
    to_world = orthonormal_frame(leftward, shoulders.mean(1) - hips.mean(1)).swapaxes(1, 2)
    out = motion.copy()
    out[:, _UPPER_BODY] += (rng.normal(0, _UPPER_BODY_SIGMA) @ to_world)[:, None]
    out[:, body.HIPS] += (rng.normal(0, _HIP_SIGMA) * _SIDES) @ to_world
    wider = (np.array([rng.normal(0, _SHOULDER_SIGMA), 0, 0]) * _SIDES) @ to_world
    out[:, [*_SHOULDERS, *_ARMS]] += np.tile(wider, (1, 3, 1))
    one_sided = rng.random() ** 0.5 * rng.normal(0, _ONE_SIDED_SIGMA, (len(_ONE_SIDED), 3))
    before = out[:, _SHOULDERS]
    out[:, _ONE_SIDED] += one_sided @ to_world
    out[:, _ARMS] += np.tile(out[:, _SHOULDERS] - before, (1, 2, 1))
    if rng.random() < _ARM_POSTURE_PROBABILITY:
        for side in range(2):
            axis, angle = unit(rng.normal(size=3)), rng.normal(0, _ARM_POSTURE_SIGMA)
            rotation = to_world.swapaxes(1, 2) @ axis_angle_rotation(axis, angle) @ to_world
            arm, shoulder = _ARMS[side::2], out[:, [_SHOULDERS[side]]]
            out[:, arm] = shoulder + (out[:, arm] - shoulder) @ rotation
    hip_height = hips[..., 2].mean(1) - motion[:, _ANKLES, 2].min(1)
    if rng.random() < _GAIT_PROBABILITY and np.median(hip_height) > _MIN_HIP_HEIGHT:
        _vary_gait(out, to_world[:, None, 0], rng)
    return np.where(np.isfinite(out), out, motion)


def vary_world(motion: np.ndarray, window: slice, rng: np.random.Generator) -> np.ndarray:
    """Turn to a random heading, perhaps tilted, and perhaps on a belt that carries the `window`."""
    x, _, z = np.eye(3)
    rotation = axis_angle_rotation(z, 2 * np.pi * rng.random())
    if rng.random() < _TILT_PROBABILITY:
        rotation = axis_angle_rotation(x, rng.normal(0, _TILT_SIGMA)) @ rotation
    if rng.random() < _TREADMILL_PROBABILITY:
        path = motion[window, body.HIPS[0]]
        step = (path[-1] - path[0]) * (1 - z) / max(len(path) - 1, 1)
        motion = motion - np.arange(len(motion))[:, None, None] * step
    return (motion.reshape(-1, 3) @ rotation.T).reshape(motion.shape)


def _scale_limbs(motion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Scale the arms' bones and the feet, and move the knees along the legs."""
    factors = np.repeat(rng.normal(1, _BONE_SCALE_SIGMA, 3), [2, 2, len(_SOLES)])
    factors += rng.normal(0, _ASYMMETRY_SIGMA, len(factors))
    out = motion.copy()
    for joint, factor in zip([*_ARMS, *_SOLES], factors, strict=True):
        parent = body.PARENTS[joint]
        out[:, joint] = out[:, parent] + factor * (motion[:, joint] - motion[:, parent])
    shifts = rng.normal(0, _KNEE_SHIFT_SIGMA) + rng.normal(0, _KNEE_SHIFT_SIGMA, (2, 1))
    out[:, _KNEES] += shifts * (motion[:, _ANKLES] - motion[:, body.HIPS])
    return out


def _vary_gait(motion: np.ndarray, left: np.ndarray, rng: np.random.Generator) -> None:
    """Lower the body and change each foot's lift, in place; the knees follow by two-bone IK."""
    hip, knee, ankle = motion[:, body.HIPS], motion[:, _KNEES], motion[:, _ANKLES]
    thigh, shank, leg = length(knee - hip), length(ankle - knee), unit(ankle - hip)
    bend = knee - hip - dot(knee - hip, leg)[..., None] * leg + _KNEE_BIAS * np.cross(leg, left)
    motion[:, [*_UPPER_BODY, *body.HIPS], 2] -= _MAX_CROUCH * rng.random() ** 2
    lift = np.clip(ankle[..., 2] - np.quantile(ankle[..., 2], 0.1), 0, _MAX_FOOT_LIFT)
    motion[:, _FEET, 2] += (lift * rng.uniform(-_LIFT_CHANGE, _LIFT_CHANGE, 2))[:, None]

    hip, ankle = motion[:, body.HIPS], motion[:, _ANKLES]
    leg, span = unit(ankle - hip), np.maximum(length(ankle - hip), 0.05)
    along = np.minimum((thigh**2 - shank**2 + span**2) / (2 * span), thigh)
    across = np.sqrt(np.maximum(thigh**2 - along**2, 0))
    bend = unit(bend - dot(bend, leg)[..., None] * leg)
    motion[:, _KNEES] = hip + along[..., None] * leg + across[..., None] * bend
    motion[:, _FEET] -= (np.maximum(span - thigh - shank, 0)[..., None] * leg)[:, None]
