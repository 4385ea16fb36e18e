"""Find the repetitions of each task, from the hips' height and the feet's contacts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from mocap.analysis.kinetics.support import KNEELING_HEIGHT, Soles
from mocap.analysis.stretches import Stretch
from mocap.body.contact import GRAVITY
from mocap.body.signals import derivative, low_pass
from mocap.geometry.vectors import dot
from mocap.skeleton import SIDES

_CUTOFF_HZ = 5.0
_MIN_DIP = 0.045  # The hips sink or rise by this share of the person's height. Walking has 0.03.
_MIN_KNEE_DEGREES = 45.0  # Both knees bend this far, unlike in stooping or hopping.
# A descent or an ascent covers the heights between these shares of its range. It goes on beyond
# them for as long as it keeps this share of its top speed.
_CORE_SHARES, _MOVING_SHARE = (0.15, 0.85), 0.05
_MIN_RETURN = 0.6  # A squat's descent and ascent differ by no more than this factor.
_MAX_STAGGER = 0.35  # In a squat the feet are fewer metres ahead of each other than in a lunge.
_MIN_PLANTED = 0.9  # Both feet are down for this share of a squat.
_MIN_GROUNDED = 0.6  # A descent with a foot down for less of its time is a landing.
_MIN_SEAT_HEIGHT = 0.17  # On a seat the hips are above the feet by this share of the height.
_MAX_STANDING_KNEE = 30.0  # An ascent that the recording ends is complete below these degrees.
_FLIGHT_SECONDS = (0.15, 1.2)
_TOGETHER_SECONDS = 0.15  # In a jump both feet leave within this time, and land so.
_MIN_DROP = 0.12  # A drop jump starts from a surface that is this many metres higher.
_MAX_REBOUND_SECONDS = 1.2  # A longer contact after a drop is a landing, and then another jump.
_MIN_PUSH_SECONDS = 0.45  # A shorter contact on level ground is a bounce, as in skipping.
_MAX_PAUSE_SECONDS = 1.0  # A longer pause at the bottom makes a squat jump.


@dataclass(frozen=True)
class Phases:
    """One repetition's events in seconds. Those that it lacks, or that were not seen, are NaN."""

    task: str
    start: float
    bottom: float
    end: float  # the end of the ascent, which in a jump is the take-off
    descent_end: float = np.nan
    ascent_start: float = np.nan
    landing: float = np.nan
    drop_height: float = np.nan  # metres
    lands_level: bool = False  # The feet land as high as they left.


@dataclass(frozen=True)
class _Dip:
    """The hips' descent and ascent, as rows. There is no descent if the recording starts low."""

    descent: tuple[int, int] | None
    bottom: int
    ascent: tuple[int, int]


def find_repetitions(stretch: Stretch, soles: Soles, is_supported: np.ndarray) -> list[Phases]:
    """`is_supported` [N] tells where something other than the feet carries the person."""
    height = low_pass(stretch.hips[:, 1], stretch.rate, _CUTOFF_HZ)
    dips = list(_dips(height, stretch.rate, _MIN_DIP * stretch.shape.height))
    knees = np.minimum(*(stretch.angles[f"{side}_knee_flexion"] for side in SIDES))
    dips = [dip for dip in dips if knees[dip.bottom] > _MIN_KNEE_DEGREES]
    found = [_rise(dip, stretch, soles, is_supported, knees) for dip in dips]
    found += [_jump(*flight, dips, stretch, is_supported) for flight in stretch.flights()]
    return sorted(filter(None, found), key=lambda phases: phases.start)


def _dips(height: np.ndarray, rate: float, least: float) -> Iterator[_Dip]:
    turns, speed = _turning_points(height, least), np.abs(derivative(height, rate))

    def movement(first: int, last: int) -> tuple[int, int]:
        progress = (height[first : last + 1] - height[first]) / (height[last] - height[first])
        stop = first + int(np.argmax(progress > _CORE_SHARES[1]))
        start = first + int(np.flatnonzero(progress[: stop - first] < _CORE_SHARES[0])[-1])
        least_speed = _MOVING_SHARE * speed[start : stop + 1].max()
        while start > first and speed[start] > least_speed:
            start -= 1
        while stop < last and speed[stop] > least_speed:
            stop += 1
        return start, stop

    for index, (bottom, top) in enumerate(pairwise(turns)):
        if height[top] > height[bottom]:
            descent = movement(turns[index - 1], bottom) if index else None
            yield _Dip(descent, bottom, movement(bottom, top))


def _turning_points(values: np.ndarray, least: float) -> list[int]:
    """The rows of alternate maxima and minima, each `least` or more away from the next."""
    turns, low, high, direction = [], 0, 0, 0
    for row, value in enumerate(values.tolist()):
        low = row if value < values[low] else low
        high = row if value > values[high] else high
        if direction <= 0 and value > values[low] + least:
            turns.append(low)
            direction, high = 1, row
        elif direction >= 0 and value < values[high] - least:
            turns.append(high)
            direction, low = -1, row
    return [*turns, high if direction > 0 else low] if turns else []


def _rise(
    dip: _Dip, stretch: Stretch, soles: Soles, is_supported: np.ndarray, knees: np.ndarray
) -> Phases | None:
    """The sit-to-stand or the squat that a dip is, if either."""
    times, height, (rise, end) = stretch.times, stretch.hips[:, 1], dip.ascent
    ground = soles.heel[dip.bottom, :, 1].min()
    lowest_knee = min(stretch.origin("tibia", side)[dip.bottom, 1] for side in SIDES)
    is_cut_off = end == len(times) - 1 and knees[end] > _MAX_STANDING_KNEE
    takes_off = not soles.down[(rise + end) // 2 : end + 1].any(axis=1).all()
    lands = dip.descent and soles.down[slice(*dip.descent)].any(axis=1).mean() < _MIN_GROUNDED
    if is_cut_off or takes_off or lands or lowest_knee < ground + KNEELING_HEIGHT:
        return None
    low = slice(dip.descent[1] if dip.descent else 0, rise + 1)
    is_raised = height[dip.bottom] > ground + _MIN_SEAT_HEIGHT * stretch.shape.height
    if is_raised and is_supported[low].mean() > 0.5:
        return Phases(
            "sit_to_stand", times[rise], times[rise], times[end], ascent_start=times[rise]
        )
    if dip.descent is None:
        return None
    start, bottom = dip.descent[0], dip.bottom
    ranges = height[[start, end]] - height[bottom]
    stagger = dot(soles.heel[bottom, 0] - soles.heel[bottom, 1], soles.forward[bottom].mean(axis=0))
    is_squat = (
        ranges.min() > _MIN_RETURN * ranges.max()
        and abs(stagger) < _MAX_STAGGER
        and soles.down[start : end + 1].all(axis=1).mean() > _MIN_PLANTED
        and soles.down[start : end + 1].any(axis=1).all()
    )
    return Phases("squat", *times[[start, bottom, end, dip.descent[1], rise]]) if is_squat else None


def _jump(
    take_off: float, landing: float, dips: list[_Dip], stretch: Stretch, is_supported: np.ndarray
) -> Phases | None:
    """The jump from both feet onto both that a flight belongs to, if any."""
    if np.isinf(take_off):
        return None
    times, stances = stretch.times, {side: stretch.stances(side) for side in SIDES}
    air = stretch.between(take_off, landing)
    seconds = landing - take_off
    if np.isinf(landing):  # A laboratory often cuts a trial off just after the take-off.
        seconds = 2 * stretch.at(derivative(stretch.hips[:, 1], stretch.rate), take_off) / GRAVITY
    pushes = [
        s for own in stances.values() for s in own if abs(s[1] - take_off) < _TOGETHER_SECONDS
    ]
    lands = [s for own in stances.values() for s in own if abs(s[0] - landing) < _TOGETHER_SECONDS]
    is_seen_landing = landing < times[-1] - _TOGETHER_SECONDS
    if (
        not (_FLIGHT_SECONDS[0] < seconds < _FLIGHT_SECONDS[1])
        or len(pushes) != len(SIDES)
        or (is_seen_landing and len(lands) != len(SIDES))
        or is_supported[air].mean() > 0.5
    ):
        return None

    lowest = np.minimum(*(stretch.sole_height(side) for side in SIDES))
    strike = min(start for start, _ in pushes)
    level = lowest[stretch.between(max(strike, take_off - _MAX_REBOUND_SECONDS), take_off)].min()
    climb = lowest[air.stop :][: round(stretch.rate / 2)].min() - level if is_seen_landing else 0.0
    if climb < -_MIN_DROP:  # This is the drop itself.
        return None
    lands_level = bool(np.isfinite(landing) and climb < _MIN_DROP / 2)
    jump = partial(
        Phases,
        end=take_off,
        landing=landing if np.isfinite(landing) else np.nan,
        lands_level=lands_level,
    )
    drop = _height_before(strike, stretch) - level
    if take_off - strike < _MAX_REBOUND_SECONDS and not drop < _MIN_DROP:
        rows = stretch.between(strike, take_off)
        bottom = times[rows][stretch.hips[rows, 1].argmin()]
        return jump(
            "drop_jump", strike, bottom, descent_end=bottom, ascent_start=bottom, drop_height=drop
        )
    if take_off - max(strike, times[0]) < _MIN_PUSH_SECONDS:
        return None
    for dip in dips:
        if times[dip.ascent[0]] < take_off < times[dip.ascent[1]]:
            bottom, rise = times[dip.bottom], times[dip.ascent[0]]
            if dip.descent is None or rise - times[dip.descent[1]] > _MAX_PAUSE_SECONDS:
                return jump("squat_jump", rise, rise, ascent_start=rise)
            start, stop = max(times[dip.descent[0]], strike), times[dip.descent[1]]
            return jump("countermovement_jump", start, bottom, descent_end=stop, ascent_start=rise)
    return None


def _height_before(strike: float, stretch: Stretch) -> float:
    """The height of the surface that the feet last left before a strike; NaN if none was seen."""
    earlier = [
        (toe_off, start, side)
        for side in SIDES
        for start, toe_off in stretch.stances(side)
        if start < strike and toe_off < strike + _TOGETHER_SECONDS
    ]
    if not earlier:
        return np.nan
    toe_off, start, side = max(earlier)
    return float(stretch.sole_height(side)[stretch.between(start, toe_off)].min())
