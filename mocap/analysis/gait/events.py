"""Foot strikes and toe-offs by thresholds on the foot's speed over the ground or the belt.

Thresholds that scale with the walking speed follow Bruening and Ridge (Gait & Posture, 2014) and
Bonci et al. (Frontiers in Bioengineering and Biotechnology, 2022). They need no floor height and
no heel strike, and so suit a crouch, toe walking and slopes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mocap.analysis.gait.signals import Stretch, low_pass, true_runs
from mocap.geometry.vectors import angle_between, dot, length, unit
from mocap.kinematics.skeleton_model import midpoint
from mocap.skeleton import SIDES

# A foot is on the ground while one of its points is slower than this share of the body's speed.
# The heel's and the toe's are Bonci's. The ankle's is tuned on the walks of CMU `train` to give
# the same events, and so are the shares for the toe-off of a foot that has no toe.
_CONTACT_SHARES = {"heel": 0.5, "big_toe": 0.8, "ankle": 0.7}
_TOE_OFF_SHARES = {"heel": 1.9, "big_toe": _CONTACT_SHARES["big_toe"], "ankle": 1.65}
# m/s: those thresholds stop growing at a brisk walk. Tuned on the runs of CMU `train` to put
# toe-off at the knee's peak extension, where force plates find it (Fellin et al., 2010).
_MAX_WALKING_SPEED = 1.6
_RUNNING_SHARES = {"heel": 0.5, "big_toe": 0.0, "ankle": 0.5}  # the rear foot's go on growing

# The rest are chosen, and checked on CMU `train`, ACCAD's Male1 and 100STYLE.
_BODY_CUTOFF_HZ = 0.5  # below the stride frequency, so that the body's velocity has no sway
_MIN_SPEED = 0.15  # m/s, of the body or of a belt; slower is standing
_MIN_STRIDE_SECONDS = 0.3  # a swing carries the foot at least as far as the body goes in this time
_MIN_PASSING_SPEED = 0.4  # m/s of one foot against the other, at which one of them swings
_MID_SWING_SHARE = 0.8  # of the peak of that speed
_BELT_TOLERANCE = 0.25  # of a belt's speed: its scatter from step to step, and the pelvis's drift
_BELT_NEIGHBOURS = 2  # steps on each side, in the running median of the belt's velocity
_STEP_SECONDS = (0.15, 2.0)
_MIN_STEP_RATIO = 0.25  # of a stride's shorter step time to its longer; in a jump it is 0
_MIN_SPEED_RATIO = 0.6  # of the lowest speed in a stride to the highest; less is a start or stop
_MAX_STRIDE_MISMATCH = 0.3  # between the foot's stride and the body's; more is a tracking error
_MAX_TURN = np.radians(20)  # of the direction of travel, in one stride
_MAX_PELVIS_TURN = np.radians(30)  # the same of the pelvis, whose heading is noisier
_MAX_CRAB_ANGLE = np.radians(45)  # between the pelvis's heading and the direction of travel
_MAX_LEG_TILT = np.radians(30)  # of the leg at its most upright; more is crawling or sitting


@dataclass(frozen=True)
class Swing:
    """One foot's time in the air, in seconds. An event outside the stretch is NaN."""

    side: str
    toe_off: float
    strike: float
    start: float  # `toe_off`, or else the start of the stretch
    stop: float  # `strike`, or else the end of the stretch


Stride = tuple[Swing, Swing, Swing]  # of one foot, of the other, and of the first again


@dataclass(frozen=True, eq=False)
class Progression:
    """How the ground and the body move, as horizontal vectors [N, 3]."""

    belt: np.ndarray  # m/s; zero overground
    body: np.ndarray  # m/s against the belt, without the sway of each stride
    paths: dict[str, np.ndarray]  # metres: each foot's rear point, on the ground or the belt

    @classmethod
    def estimate(cls, stretch: Stretch) -> Progression:
        pelvis = low_pass(midpoint(stretch.joints, "hip"), stretch.rate, _BODY_CUTOFF_HZ)
        velocity = stretch.horizontal(stretch.velocity(pelvis))
        belt = _belt_velocity(stretch, velocity)
        travel = np.cumsum(belt, axis=0) / stretch.rate
        paths = {side: stretch.horizontal(stretch.foot(side)[0]) - travel for side in SIDES}
        return cls(belt, velocity - belt, paths)


def _belt_velocity(stretch: Stretch, pelvis_velocity: np.ndarray) -> np.ndarray:
    """[N, 3] the velocity of the foot in mid-stance, which is when the other passes it fastest.

    There is a belt where the lower foot moves backwards at one speed, step after step, and the
    pelvis stays in place.
    """
    feet = [stretch.foot(side) for side in SIDES]
    heights = np.array([np.mean(points, axis=0) @ stretch.up for points in feet])
    toes = np.array([stretch.horizontal(stretch.velocity(points[-1])) for points in feet])
    passing = dot(toes[0] - toes[1], unit(_heading(stretch)))
    middles, velocities, lifts = [], [], []
    for start, stop in true_runs(np.abs(passing) > _MIN_PASSING_SPEED):
        speed = np.abs(passing[start:stop])
        rows = start + np.flatnonzero(speed > _MID_SWING_SHARE * speed.max())
        stance = int(passing[rows[0]] > 0)
        middles.append(int(rows.mean()))
        velocities.append(np.median(toes[stance, rows], axis=0))
        lifts.append(np.mean(heights[1 - stance, rows] - heights[stance, rows]))
    if len(middles) < 2:
        return np.zeros_like(pelvis_velocity)
    steps = np.pad(np.arange(len(middles)), _BELT_NEIGHBOURS, "reflect")
    nearby = np.lib.stride_tricks.sliding_window_view(steps, 2 * _BELT_NEIGHBOURS + 1)
    samples = np.array(velocities)[nearby]
    belt = np.median(samples, axis=1)
    scatter = np.median(length(samples - belt[:, None]), axis=1)
    drift = np.median(length(pelvis_velocity[middles])[nearby], axis=1)
    is_belt = length(belt) > np.maximum(np.maximum(scatter, drift) / _BELT_TOLERANCE, _MIN_SPEED)
    belt[~is_belt | (np.array(lifts)[nearby].mean(axis=1) < 0)] = 0
    return np.column_stack([np.interp(np.arange(len(passing)), middles, axis) for axis in belt.T])


def _heading(stretch: Stretch) -> np.ndarray:
    """[N, 3] the horizontal direction in which the pelvis faces, not normalised."""
    return np.cross(stretch.joints["left_hip"] - stretch.joints["right_hip"], stretch.up)


def find_strides(stretch: Stretch, progression: Progression) -> list[Stride]:
    """Every three consecutive swings that are steady, straight and forward walking or running."""
    swings = [swing for side in SIDES for swing in _find_swings(stretch, progression, side)]
    swings.sort(key=lambda swing: swing.start + swing.stop)
    return [
        stride
        for stride in zip(swings, swings[1:], swings[2:], strict=False)
        if _alternates(stride) and _is_straight_and_steady(stride, stretch, progression)
    ]


def _find_swings(stretch: Stretch, progression: Progression, side: str) -> Iterator[Swing]:
    speeds = length(np.array([stretch.velocity(p) for p in stretch.foot(side)]) - progression.belt)
    body_speed = np.maximum(length(progression.body), _MIN_SPEED)
    walking_speed = np.minimum(body_speed, _MAX_WALKING_SPEED)
    thresholds = [
        np.maximum(_CONTACT_SHARES[part] * walking_speed, _RUNNING_SHARES[part] * body_speed)
        for part in stretch.foot_parts
    ]
    # Both are positive in the air. They differ only for a foot that has no toe.
    landing = np.min(speeds - thresholds, axis=0)
    front_threshold = _TOE_OFF_SHARES[stretch.foot_parts[-1]] * walking_speed
    leaving = np.minimum(landing, speeds[-1] - front_threshold)
    times, path = stretch.times, progression.paths[side]
    for start, stop in true_runs(landing > 0):
        lifted = start + np.flatnonzero(leaving[start:stop] > 0)
        has_toe_off, has_strike = len(lifted) > 0 and lifted[0] > 0, stop < len(times)
        # Noise also exceeds the thresholds, but carries the foot nowhere.
        advance = (path[stop - 1] - path[start]) @ unit(progression.body[(start + stop) // 2])
        least = _MIN_STRIDE_SECONDS * body_speed[start] if start > 0 and has_strike else 0.0
        if advance >= least and (has_toe_off or start == 0):
            toe_off = _zero_crossing(times, leaving, lifted[0] - 1) if has_toe_off else np.nan
            strike = _zero_crossing(times, landing, stop - 1) if has_strike else np.nan
            ends = np.fmax(toe_off, times[0]), np.fmin(strike, times[-1])
            yield Swing(side, toe_off, strike, *ends)


def _zero_crossing(times: np.ndarray, values: np.ndarray, row: int) -> float:
    """The time at which `values` changes its sign between `row` and the next."""
    share = values[row] / (values[row] - values[row + 1])
    return float(times[row] + share * (times[row + 1] - times[row]))


def _alternates(stride: Stride) -> bool:
    """Whether the feet take turns at a walk's or a run's rhythm, unlike in hops and jumps."""
    steps = np.diff([swing.strike for swing in stride])
    steps = np.where(np.isnan(steps), np.diff([swing.toe_off for swing in stride]), steps)
    return bool(
        stride[0].side == stride[2].side != stride[1].side
        and steps.min() > max(_STEP_SECONDS[0], _MIN_STEP_RATIO * steps.max())
        and steps.max() < _STEP_SECONDS[1]
    )


def _is_straight_and_steady(stride: Stride, stretch: Stretch, progression: Progression) -> bool:
    first, _, last = stride
    cut_off = np.isnan(last.strike)  # then the stride from toe-off to toe-off is judged
    rows = stretch.between(*((first.start, last.start) if cut_off else (first.stop, last.stop)))
    if rows.stop <= rows.start:
        return False
    velocity, facing = progression.body[rows], _heading(stretch)[rows]
    speed, foot = length(velocity), stretch.foot(first.side)[0]
    leg = stretch.joints[f"{first.side}_hip"][rows] - foot[rows]
    path = progression.paths[first.side][rows]
    mismatch = length(path[-1] - path[0]) * stretch.rate / max(speed.sum(), _MIN_SPEED) - 1
    return bool(
        speed.min() > max(_MIN_SPEED, _MIN_SPEED_RATIO * speed.max())
        and (cut_off or abs(mismatch) < _MAX_STRIDE_MISMATCH)
        and angle_between(velocity[0], velocity[-1]) < _MAX_TURN
        and angle_between(facing[0], facing[-1]) < _MAX_PELVIS_TURN
        and angle_between(facing.mean(axis=0), velocity.mean(axis=0)) < _MAX_CRAB_ANGLE
        and dot(unit(leg), stretch.up).max() > np.cos(_MAX_LEG_TILT)
    )
