"""A procedural crowd: random-waypoint paths with collision avoidance, and a sinusoidal gait.

The numbers here only look plausible. None is fitted to recorded motion.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from mmdm.body import indices
from mocap.skeleton import ADULT_LENGTHS, BODY_JOINTS, SIDES

_STEP = 0.1  # seconds between the points of a path
_WARM_UP_STEPS = 20  # discarded, so that people are apart and moving in the first frame
_SPEED = (0.7, 1.3)  # m/s
_STEERING_GAIN, _TURNING_GAIN = 0.25, 0.3  # shares of the velocity and heading errors in one step
_SLOWING_DISTANCE, _ARRIVAL_DISTANCE = 0.1, 0.3  # metres from the waypoint
_NEW_WAYPOINT_PROBABILITY = 0.02  # in each step before arrival
_SEPARATION_ITERATIONS = 3
_WALKED = 3  # a path's channel for the distance walked
_SPEED_LOOKBACK = 0.2  # seconds

_STRIDE = 1.3  # metres in two steps
_PARTS = ("trunk", "thigh", "shank", "upper_arm", "forearm", "half_shoulders", "half_hips")
_LENGTHS = np.array([ADULT_LENGTHS[part] for part in _PARTS])
_BODY_SCALE, _BONE_SCALE = (0.88, 1.1), (0.94, 1.06)
# Slow sinusoids drive each arm's gesture and abduction (left, then right), and the trunk's lean.
_GESTURE, _ABDUCTION, _FORWARD_LEAN, _SIDEWAYS_LEAN, _OSCILLATORS = 0, 2, 4, 5, 6
_FREQUENCY = (0.5, 1.8)  # radians a second
_FOOT_CLEARANCE = 0.02  # metres between the lowest keypoint and the floor
_HIPS = indices("hip")


def walk_paths(
    people: int, seconds: float, radius: float, spacing: float, rng: np.random.Generator
) -> CubicSpline:
    """Simulate paths within `radius` of the origin, which stay about `spacing` metres apart.

    Returns a spline from time to [people, 4]: x, y, heading and the distance walked.
    """

    def draw_points() -> np.ndarray:
        angle, distance = rng.uniform(0, 2 * np.pi, people), radius * np.sqrt(rng.random(people))
        return np.stack([np.cos(angle), np.sin(angle)], -1) * distance[:, None]

    steps = int(np.ceil(seconds / _STEP)) + 3
    position, goal, top_speed = draw_points(), draw_points(), rng.uniform(*_SPEED, (people, 1))
    velocity, heading, walked = np.zeros((people, 2)), np.zeros(people), rng.uniform(0, 9, people)
    path = np.empty((_WARM_UP_STEPS + steps, people, 4))
    for point in path:
        remaining = np.linalg.norm(goal - position, axis=-1, keepdims=True)
        velocity += _STEERING_GAIN * (
            top_speed * (goal - position) / (remaining + _SLOWING_DISTANCE) - velocity
        )
        distracted = rng.random((people, 1)) < _NEW_WAYPOINT_PROBABILITY
        goal = np.where((remaining < _ARRIVAL_DISTANCE) | distracted, draw_points(), goal)
        moved = position + velocity * _STEP
        for _ in range(_SEPARATION_ITERATIONS):
            apart = moved[:, None] - moved[None]
            gap = np.linalg.norm(apart, axis=-1, keepdims=True) + 1e-9
            moved = moved + (apart / gap * np.maximum(spacing - gap, 0)).sum(1) / 2
        velocity, position = (moved - position) / _STEP, moved
        speed = np.linalg.norm(velocity, axis=-1)
        turn = (np.arctan2(velocity[:, 1], velocity[:, 0]) - heading + np.pi) % (2 * np.pi) - np.pi
        heading = heading + _TURNING_GAIN * np.minimum(speed, 1) * turn
        walked = walked + speed * _STEP
        point[:] = np.column_stack([position, heading, walked])
    return CubicSpline(np.arange(steps) * _STEP, path[_WARM_UP_STEPS:])


def _limb(length: float, forward: np.ndarray, outward: np.ndarray | float = 0.0) -> np.ndarray:
    """[T, 3] a hanging limb, rotated forward (+x) and outward (+y) by angles in radians."""
    sideways = np.sin(outward) + 0 * forward
    parts = np.sin(forward) * np.cos(outward), sideways, -np.cos(forward) * np.cos(outward)
    return length * np.stack(parts, -1)


@dataclass(frozen=True, eq=False)
class Walker:
    """One procedural body."""

    lengths: np.ndarray  # [7] metres, in the order of _PARTS
    frequencies: np.ndarray  # [_OSCILLATORS] radians a second
    phases: np.ndarray  # [_OSCILLATORS] radians

    @classmethod
    def draw(cls, rng: np.random.Generator) -> Walker:
        lengths = _LENGTHS * rng.uniform(*_BODY_SCALE) * rng.uniform(*_BONE_SCALE, len(_LENGTHS))
        frequencies = rng.uniform(*_FREQUENCY, _OSCILLATORS)
        return cls(lengths, frequencies, rng.uniform(0, 2 * np.pi, _OSCILLATORS))

    def pose(self, times: np.ndarray, walked: np.ndarray, speed: np.ndarray) -> np.ndarray:
        """[T, 19, 3] BODY_JOINTS over the origin, facing along x, with a foot on the floor.

        The numbers below are joint angles in radians, and the head's and feet's sizes in metres.
        """
        trunk, thigh, shin, upper_arm, forearm, shoulder, hip = self.lengths
        wave = np.sin(times[:, None] * self.frequencies + self.phases)
        amplitude, left = np.tanh(1.5 * speed), np.array([0.0, 1.0, 0.0])
        neck = -_limb(trunk, -0.06 - 0.08 * wave[:, _FORWARD_LEAN], 0.04 * wave[:, _SIDEWAYS_LEAN])
        head = neck + np.array([0.02, 0, 0.4 * trunk])
        by_name = {"nose": head + np.array([0.11, 0, -0.015])}
        for i, (side, sign) in enumerate(zip(SIDES, (1, -1), strict=True)):
            phase = 2 * np.pi * walked / _STRIDE + i * np.pi
            gesture = np.maximum(wave[:, _GESTURE + i], 0) ** 4
            swing = 0.4 * amplitude * np.sin(phase)
            knee_flexion = 0.1 + 0.22 * amplitude * (1 + np.cos(phase)) ** 2
            shoulder_flexion = 1.1 * gesture - 0.8 * swing
            abduction = sign * (0.2 + 0.1 * wave[:, _ABDUCTION + i])
            joints = {"ear": head + sign * 0.075 * left, "hip": 0 * neck + sign * hip * left}
            joints["shoulder"] = neck + sign * shoulder * left
            joints["elbow"] = joints["shoulder"] + _limb(upper_arm, shoulder_flexion, abduction)
            joints["wrist"] = joints["elbow"] + _limb(forearm, shoulder_flexion + 0.4 + gesture)
            joints["knee"] = joints["hip"] + _limb(thigh, swing + knee_flexion / 3)
            joints["ankle"] = joints["knee"] + _limb(shin, swing - 2 * knee_flexion / 3)
            joints["heel"] = joints["ankle"] + _limb(0.08, swing / 2 - knee_flexion / 3 - 0.7)
            joints["big_toe"] = joints["ankle"] + _limb(0.18, swing / 2 - knee_flexion / 3 + 1.2)
            by_name |= {f"{side}_{name}": point for name, point in joints.items()}
        points = np.stack([by_name[name] for name in BODY_JOINTS], axis=1)
        points[..., 2] += _FOOT_CLEARANCE - points[..., 2].min(axis=1, keepdims=True)
        return points


def _loop_clip(clip: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Play a clip [N, 19, 3] forwards and backwards in turn, with its hips over the origin."""
    last = max(len(clip) - 1, 1)
    points = np.array(clip[np.minimum(last - np.abs(frames % (2 * last) - last), len(clip) - 1)])
    points[..., :2] -= points[:, _HIPS, :2].mean(axis=1, keepdims=True)
    return points


def crowd_poses(
    paths: CubicSpline, bodies: Sequence[Walker | np.ndarray], frames: np.ndarray, fps: float
) -> np.ndarray:
    """[T, people, 19, 3] metres: each body, a Walker or a clip at `fps`, carried along its path."""
    times, poses = frames / fps, []
    now, before = paths(times), paths(np.maximum(times - _SPEED_LOOKBACK, 0))
    after, interval = paths(times + _STEP), np.minimum(times, _SPEED_LOOKBACK) + _STEP
    for p, body in enumerate(bodies):
        x, y, heading, walked = now[:, p].T[..., None]
        if isinstance(body, Walker):
            speed = (after[:, p, _WALKED] - before[:, p, _WALKED]) / interval
            local = body.pose(times, walked[:, 0], speed)
        else:
            local = _loop_clip(body, frames)
        ahead, left, up = np.moveaxis(local, -1, 0)
        cos, sin = np.cos(heading), np.sin(heading)
        poses.append(np.stack([x + cos * ahead - sin * left, y + sin * ahead + cos * left, up], -1))
    return np.stack(poses, axis=1)
