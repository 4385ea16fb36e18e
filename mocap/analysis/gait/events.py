"""The swings of the feet, and which of them are straight walking or running."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mocap.analysis.stretches import Stretch
from mocap.body.belt import MIN_SPEED
from mocap.body.contact import HORIZONTAL, SWAY_CUTOFF_HZ
from mocap.body.signals import derivative, low_pass, positive_spans
from mocap.geometry.vectors import Y_UP, angle_between, length, unit
from mocap.skeleton import SIDES

# These were checked on CMU `train`, ACCAD's Male1 and 100STYLE.
_STEP_SECONDS = (0.15, 2.0)
_MIN_STEP_RATIO = 0.25  # This is a stride's shorter step time over its longer. In a jump it is 0.
_MIN_STEADY_RATIO = 0.6  # The speeds at a stride's two ends differ more in a start or a stop.
_SPEED_CUTOFF_HZ = 3.0
_MAX_STRIDE_MISMATCH = 0.5  # A foot's stride that differs more from the body's is a tracking error.
_MAX_TURN = np.radians(20)  # The direction of travel turns by less than this in a stride.
_MAX_PELVIS_TURN = np.radians(30)  # The pelvis's heading is noisier.
_MAX_CRAB_ANGLE = np.radians(45)  # This lies between the pelvis's heading and the travel.
_MAX_LEG_TILT = np.radians(30)  # A leg that never stands more upright crawls or sits.


@dataclass(frozen=True)
class Swing:
    """One foot's time in the air, in seconds. An event outside the stretch is NaN."""

    side: str
    toe_off: float
    strike: float
    start: float  # `toe_off`, or else the start of the stretch
    stop: float  # `strike`, or else the end of the stretch


@dataclass(frozen=True)
class Stride:
    """Three consecutive swings: of one foot, of the other, and of the first again."""

    swings: tuple[Swing, Swing, Swing]
    steady: bool  # It is neither a start nor a stop.


@dataclass(frozen=True, eq=False)
class Progression:
    """How the body and the feet move against the ground or the belt, as horizontal vectors."""

    body: np.ndarray  # [N, 3] m/s, without the sway of each stride
    speed: np.ndarray  # [N] m/s, with that sway
    heels: dict[str, np.ndarray]  # [N, 3] metres, by side

    @classmethod
    def of(cls, stretch: Stretch) -> Progression:
        travel = np.cumsum(stretch.belt, axis=0) / stretch.rate
        heels = {side: stretch.heel(side) * HORIZONTAL - travel for side in SIDES}
        hips = stretch.hips * HORIZONTAL - travel
        body, swaying = (
            derivative(low_pass(hips, stretch.rate, cutoff), stretch.rate)
            for cutoff in (SWAY_CUTOFF_HZ, _SPEED_CUTOFF_HZ)
        )
        return cls(body, length(swaying), heels)


def find_strides(stretch: Stretch, progression: Progression) -> Iterator[Stride]:
    """Every three consecutive swings that are straight and forward walking or running."""
    swings = [swing for side in SIDES for swing in _swings(stretch, side)]
    swings.sort(key=lambda swing: swing.start + swing.stop)
    for three in zip(swings, swings[1:], swings[2:], strict=False):
        first, _, last = three
        # A stride whose end is cut off is judged from toe-off to toe-off.
        ends = (first.start, last.start) if np.isnan(last.strike) else (first.stop, last.stop)
        rows = stretch.between(*ends)
        if _alternates(three) and _goes_straight(first.side, rows, stretch, progression):
            # The ends are at one phase of the stride, so a limp's surges do not count.
            speeds = [stretch.at(progression.speed, time) for time in ends]
            yield Stride(three, bool(min(speeds) > _MIN_STEADY_RATIO * max(speeds)))


def _swings(stretch: Stretch, side: str) -> Iterator[Swing]:
    for span in positive_spans(stretch.times, 0.5 - stretch.down(side)):
        toe_off, strike = np.where(np.isinf(span), np.nan, span).tolist()
        yield Swing(side, toe_off, strike, *np.clip(span, *stretch.times[[0, -1]]).tolist())


def _alternates(swings: tuple[Swing, ...]) -> bool:
    """Whether the feet take turns at a walk's or a run's rhythm, unlike in hops and jumps."""
    steps = np.diff([swing.strike for swing in swings])
    steps = np.where(np.isnan(steps), np.diff([swing.toe_off for swing in swings]), steps)
    return bool(
        swings[0].side == swings[2].side != swings[1].side
        and steps.min() > max(_STEP_SECONDS[0], _MIN_STEP_RATIO * steps.max())
        and steps.max() < _STEP_SECONDS[1]
    )


def _goes_straight(side: str, rows: slice, stretch: Stretch, progression: Progression) -> bool:
    if rows.stop <= rows.start:
        return False
    velocity, path = progression.body[rows], progression.heels[side][rows]
    across = stretch.origin("femur", "left") - stretch.origin("femur", "right")
    speed, facing = length(velocity), np.cross(across[rows], Y_UP)
    leg = stretch.origin("femur", side)[rows] - stretch.heel(side)[rows]
    mismatch = length(path[-1] - path[0]) * stretch.rate / max(speed.sum(), MIN_SPEED) - 1
    return bool(
        speed.min() > MIN_SPEED
        and abs(mismatch) < _MAX_STRIDE_MISMATCH
        and angle_between(velocity[0], velocity[-1]) < _MAX_TURN
        and angle_between(facing[0], facing[-1]) < _MAX_PELVIS_TURN
        and angle_between(facing.mean(axis=0), velocity.mean(axis=0)) < _MAX_CRAB_ANGLE
        and unit(leg)[:, 1].max() > np.cos(_MAX_LEG_TILT)
    )
