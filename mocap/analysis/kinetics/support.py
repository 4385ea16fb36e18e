"""Where the soles lie, and whether the feet alone can carry the body."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mocap.analysis.kinetics.dynamics import Dynamics
from mocap.analysis.stretches import Stretch
from mocap.body.contact import HORIZONTAL
from mocap.body.signals import derivative, true_runs, without_short_gaps
from mocap.geometry.vectors import Y_UP, dot, length, unit
from mocap.skeleton import SIDES

# The sole's outline lies this far behind the heel's pad, ahead of the ball, and to each side, in m.
HEEL_MARGIN, TOE_MARGIN, SIDE_MARGIN = 0.03, 0.07, 0.045
_DIRECTIONS = np.array([[np.cos(a), 0, np.sin(a)] for a in np.arange(16) * np.pi / 8])
# Something else helps if the feet lack this moment, in body weights times metres, on average
# over the longer time. It is about twice what errors in the segments' masses and places amount to.
# The shorter time is enough while the hips are slower than so many m/s, as on a seat.
_MAX_UNBALANCED, _BALANCE_SECONDS = 0.05, (0.3, 1.2)
_RESTING_SPEED = 0.3
_MIN_SUPPORT_SECONDS = 0.1  # Anything briefer is put down to noise.
_MAX_AIRBORNE_FORCE = 0.5  # With no foot down, more body weights than this mean no free fall.
KNEELING_HEIGHT = 0.1  # A knee or a hip that is fewer metres above the feet is on the ground.
# A seat goes on carrying while the knees are bent by these degrees, and the hips stay this low.
_SEATED_KNEE, _SEAT_OFF_RISE = 45.0, 0.03


@dataclass(frozen=True, eq=False)
class Soles:
    """The left and the right sole in N frames, seen from above. Their heights are the feet's."""

    heel: np.ndarray  # [N, 2, 3] the middle of the heel's pad
    ball: np.ndarray  # [N, 2, 3]
    forward: np.ndarray  # [N, 2, 3] horizontal unit vectors
    down: np.ndarray  # bool [N, 2]

    @classmethod
    def of(cls, stretch: Stretch) -> Soles:
        heels, balls, forwards = [], [], []
        for side in SIDES:
            heel, axes = stretch.heel(side), stretch.axes("calcn", side)
            forefoot = stretch.forefoot(side)
            along = axes[..., 0] if forefoot is None else unit(forefoot - heel)
            level = np.outer(stretch.sole_height(side), Y_UP)
            reach = length(stretch.origin("toes", side) - heel)[:, None]
            heels.append((heel + HEEL_MARGIN * along) * HORIZONTAL + level)
            balls.append((heel + reach * along) * HORIZONTAL + level)
            # The foot's own cross axis stays level while the heel rises.
            forwards.append(np.nan_to_num(unit(np.cross(Y_UP, np.cross(along, axes[..., 1])))))
        down = np.column_stack([stretch.down(side) > 0.5 for side in SIDES])
        return cls(np.stack(heels, 1), np.stack(balls, 1), np.stack(forwards, 1), down)

    @property
    def across(self) -> np.ndarray:
        return np.cross(self.forward, Y_UP)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """[N, 2, 3] the point of each sole that is nearest to points [N, 1 or 2, 3]."""
        offsets, reach = points - self.heel, dot(self.ball - self.heel, self.forward).clip(0)
        along = dot(offsets, self.forward).clip(-HEEL_MARGIN, reach + TOE_MARGIN)
        aside = dot(offsets, self.across).clip(-SIDE_MARGIN, SIDE_MARGIN)
        return self.heel + along[..., None] * self.forward + aside[..., None] * self.across


def otherwise_supported(stretch: Stretch, dynamics: Dynamics, soles: Soles) -> np.ndarray:
    """bool [N]: the frames in which a chair, the hands, a knee or the like carries the person."""
    is_airborne = ~soles.down.any(axis=1)
    unbalanced, rate = _unbalanced_moments(dynamics, soles), stretch.rate
    briefly, for_long = (_moving_mean(unbalanced, s * rate).max(axis=1) for s in _BALANCE_SECONDS)
    speed = length(derivative(stretch.hips, rate) - stretch.belt)
    lacking = np.where(speed < _RESTING_SPEED, np.maximum(briefly, for_long), for_long)
    airborne_force = (dynamics.force[:, 1] * is_airborne)[:, None]
    lift = _moving_mean(airborne_force, _BALANCE_SECONDS[0] * rate)[:, 0]
    joints = [stretch.origin(name, side)[:, 1] for name in ("femur", "tibia") for side in SIDES]
    is_low = np.min(joints, axis=0) < soles.heel[..., 1].min(axis=1) + KNEELING_HEIGHT
    supported = (lacking > _MAX_UNBALANCED) | (lift > _MAX_AIRBORNE_FORCE) | (is_low & ~is_airborne)
    supported = ~without_short_gaps(~supported, _MIN_SUPPORT_SECONDS * stretch.rate)
    # Someone who leans forward on a seat could be balanced on their feet, but has not left it.
    height = stretch.hips[:, 1]
    knees = np.fmin(*(stretch.angles[f"{side}_knee_flexion"] for side in SIDES))
    for start, stop in true_runs(supported & (knees > _SEATED_KNEE)):
        is_seated = (knees > _SEATED_KNEE) & (height < height[start:stop].min() + _SEAT_OFF_RISE)
        for first, last in true_runs(is_seated):
            supported[first:last] |= first < stop and start < last
    return supported


def _unbalanced_moments(dynamics: Dynamics, soles: Soles) -> np.ndarray:
    """[N, D] the moment that tips the body over the feet's edge in each direction; 0 in the air."""
    ends = np.array(
        [soles.heel - HEEL_MARGIN * soles.forward, soles.ball + TOE_MARGIN * soles.forward]
    )
    corners = np.concatenate([ends + side * SIDE_MARGIN * soles.across for side in (-1, 1)])
    moments = dynamics.moment[:, None] + np.cross(
        dynamics.centre[:, None] - corners, dynamics.force[:, None]
    )
    tipping = (np.cross(Y_UP, moments) @ _DIRECTIONS.T).min(axis=0)
    least = np.where(soles.down[..., None], tipping, np.inf).min(axis=1)
    return np.where(np.isfinite(least), least, 0)


def _moving_mean(values: np.ndarray, rows: float) -> np.ndarray:
    """Of rows [N, D]. Zeros lie beyond the ends, where accelerations are least sure."""
    half = round(rows / 2)
    sums = np.cumsum(np.pad(values, [(half + 1, half), (0, 0)]), axis=0)
    return (sums[2 * half + 1 :] - sums[: len(values)]) / (2 * half + 1)
