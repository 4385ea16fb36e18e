"""Augmentation of clean motion [T, 19, 3]: other builds, unusual gaits, treadmills and slopes.

None of it makes a planted foot slide. The ranges give varied people who still look
like people.
"""

from __future__ import annotations

import numpy as np

from mmdm import body
from mocap.geometry.vectors import axis_angle_rotation, dot, length, orthonormal_frame, ramp, unit

_SHOULDERS, _KNEES, _ANKLES = (body.indices(part) for part in ("shoulder", "knee", "ankle"))
_ARMS, _SOLES = body.indices("elbow", "wrist"), body.indices("heel", "big_toe")
_UPPER_BODY = body.indices("nose", "ear", "shoulder", "elbow", "wrist")
_ABOVE_KNEES = [*_UPPER_BODY, *body.HIPS]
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
_GAIT_PROBABILITY, _MIN_HIP_HEIGHT = 0.3, 0.65  # metres above the lower ankle: upright
_MAX_CROUCH, _MAX_FOOT_LIFT, _LIFT_CHANGE = 0.1, 0.25, 0.4  # metres, metres, relative
_KNEE_BIAS = 0.03  # metres forward, which decide how a straight knee bends
_CROUCH_PROBABILITY, _TOE_WALKING_PROBABILITY = 0.6, 0.35  # among the varied gaits
_MAX_HEEL_RISE = np.radians(35)
# A knee's offset is its distance from the line between hip and ankle. A centimetre is 2.7 degrees.
# CMU's skeletons stand with their knees bent by over 20 degrees, and real people by about 4. So
# a leg's least offset, unless it is a crouch's, is mostly moved to this mean and deviation.
_STRAIGHT_PROBABILITY, _LEAST_OFFSET, _CROUCH_OFFSET = 0.9, (0.005, 0.014), 0.16
# A hyperextended knee lies up to so many metres further back, which fades between two offsets.
_HYPEREXTENSION_PROBABILITY, _MAX_KNEE_RETREAT, _RETREAT_FADE = 0.12, 0.09, (0.04, 0.17)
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
    _straighten_knees(out, to_world[:, None, 0], rng)
    if rng.random() < _GAIT_PROBABILITY and np.median(hip_height) > _MIN_HIP_HEIGHT:
        _vary_gait(out, to_world[:, None, 0], rng)
    offsets, forward = _knee_offsets(out, to_world[:, None, 0])
    retreat = _MAX_KNEE_RETREAT * _draw_sides(_HYPEREXTENSION_PROBABILITY, rng)
    out[:, _KNEES] -= (retreat * (1 - ramp(offsets, *_RETREAT_FADE)))[..., None] * forward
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


def _knee_offsets(motion: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each knee's signed offset [T, 2], and the direction [T, 2, 3] in which it bends."""
    hip, knee, ankle = motion[:, body.HIPS], motion[:, _KNEES], motion[:, _ANKLES]
    leg = unit(ankle - hip)
    offset = knee - hip - dot(knee - hip, leg)[..., None] * leg
    ahead = unit(np.cross(leg, left))
    # A knee that is slightly behind the line still bends forwards.
    bias = _KNEE_BIAS + (-dot(offset, ahead)).clip(0, _KNEE_BIAS)
    forward = unit(offset + bias[..., None] * ahead)
    return dot(offset, forward), forward


def _straighten_knees(motion: np.ndarray, left: np.ndarray, rng: np.random.Generator) -> None:
    """Move the knees back, in place, nearly as shorter bones would between the same joints."""
    offsets, forward = _knee_offsets(motion, left)
    least = np.quantile(offsets, 0.05, axis=0)
    if rng.random() < _STRAIGHT_PROBABILITY:
        excess = (least - rng.normal(*_LEAST_OFFSET)).clip(0) * (least < _CROUCH_OFFSET)
        ratios = (offsets / least.clip(0.01)).clip(1)
        motion[:, _KNEES] -= (2 * excess / (1 + ratios**2))[..., None] * forward


def _draw_sides(probability: float, rng: np.random.Generator) -> np.ndarray:
    """[2] how much each leg has a trait, from 0 to 1. One leg alone has it as often as both do."""
    sides = rng.choice([(1, 0), (0, 1), (1, 1), (1, 1)])
    return (rng.random() < probability) * sides * rng.uniform(0.2, 1) * rng.uniform(0.8, 1, 2)


def _raise_heels(motion: np.ndarray, angles: np.ndarray) -> None:
    """Turn each foot about its toe by `angles` [2], and move the body with the ankles, in place."""
    offsets = motion[:, _FEET] - motion[:, _FEET[-1:]]  # ankles, heels and toes
    turned = np.cross(unit(np.cross(offsets[:, 1], offsets[:, 0]))[:, None], offsets)
    cosines, sines = np.cos(angles)[:, None], np.sin(angles)[:, None]
    moves = np.nan_to_num(offsets * (cosines - 1) + turned * sines)
    motion[:, _FEET] += moves
    motion[:, _ABOVE_KNEES] += moves[:, 0, angles.argmin()].mean(axis=0)


def _vary_gait(motion: np.ndarray, left: np.ndarray, rng: np.random.Generator) -> None:
    """Lower the body, and lift the feet and heels, in place; the knees follow by two-bone IK."""
    hip, knee, ankle = motion[:, body.HIPS], motion[:, _KNEES], motion[:, _ANKLES]
    thigh, shank, (_, bend) = length(knee - hip), length(ankle - knee), _knee_offsets(motion, left)
    if rng.random() < _CROUCH_PROBABILITY:
        motion[:, _ABOVE_KNEES, 2] -= _MAX_CROUCH * rng.random() ** 2
    lift = np.clip(ankle[..., 2] - np.quantile(ankle[..., 2], 0.1), 0, _MAX_FOOT_LIFT)
    motion[:, _FEET, 2] += (lift * rng.uniform(-_LIFT_CHANGE, _LIFT_CHANGE, 2))[:, None]
    _raise_heels(motion, _MAX_HEEL_RISE * _draw_sides(_TOE_WALKING_PROBABILITY, rng))

    hip, ankle = motion[:, body.HIPS], motion[:, _ANKLES]
    leg, span = unit(ankle - hip), np.maximum(length(ankle - hip), 0.05)
    along = np.minimum((thigh**2 - shank**2 + span**2) / (2 * span), thigh)
    across = np.sqrt(np.maximum(thigh**2 - along**2, 0))
    bend = unit(bend - dot(bend, leg)[..., None] * leg)
    motion[:, _KNEES] = hip + along[..., None] * leg + across[..., None] * bend
    motion[:, _FEET] -= (np.maximum(span - thigh - shank, 0)[..., None] * leg)[:, None]
