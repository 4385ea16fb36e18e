"""Footskate cleanup on a character, from the body's contacts. The floor is at height 0.

1. While a foot rests, it is levelled, and its lowest point rolls on the ground without slipping.
   On a treadmill it moves with the belt. The corrections fade out during the swing.
2. The hips follow the feet up or down. Where a leg cannot reach, a foot whose heel has left the
   ground rolls on towards its toe tips and lifts the heel farther, and then the hips sink. They
   rise if another joint would be below the ground.
3. Two-bone inverse kinematics fits each leg between its hip and its foot.

A contact may last the whole take, so the few values that this needs are not read in blocks.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mocap.body.retarget.humanoid import LEFT, UP, HumanoidPose, TPose
from mocap.body.signals import true_runs, without_short_gaps
from mocap.geometry.vectors import (
    axis_angle_rotation,
    dot,
    length,
    ramp,
    rotate,
    shortest_arc,
    unit,
)
from mocap.io.motion.character import SIDES

_DROPOUT_SECONDS = 0.1  # a shorter break does not end a contact
_FADE_SECONDS = 0.3  # over which a correction fades out, away from the contacts
_SMOOTHING_SECONDS = 0.1  # the radius of the window that smooths the hips and the heels
_TOE_RELEASE = 1.5  # toe lengths above the ground, at which the toes are straight again
# Fractions of the hips' height.
_MAX_SLIP = 0.12  # a foot that moves farther than this during a contact is sliding
_MAX_FLOOR_ERROR = 0.11  # a foot that rests farther from the person's floor is on another level
_MAX_FLOOR_OFFSET = 0.16  # of the person's floor from the take's; a stair's riser is higher
_MAX_HIPS_DROP = 0.08
_MIN_GAIN = 0.03  # per radian; a foot is not turned where that brings the ankle no nearer the hip
# Fractions of the leg's length.
_MAX_REACH = 0.998  # a straighter knee would snap
_MAX_STRETCH = 0.03  # a bent leg may straighten by this much
# Angles.
_MAX_TWIST = np.radians(20)  # a resting foot that turns farther than this is pivoting
_MAX_HEEL_LIFT = np.radians(20)
_MAX_ROLL = np.radians(45)  # of the toes, about their tips
_ROLLING_PITCH = np.radians(10)  # a foot that points down less than this keeps its toes flat
_LIFT_SPEED, _TOE_SPEED = np.radians([240, 600])  # per second, at most
_LEVELLED_TILTS = np.radians([25, 50])  # a sole is levelled fully up to one, and not past the other
_TOE_PITCHES = np.radians([0, 75, 130])  # of the foot: the toes bend with it, and then stretch out


@dataclass(frozen=True, eq=False)
class _Foot:
    """One foot's motion. Its sole touches the ground with the heel, the ball or the toe tips."""

    points: np.ndarray  # [3, 3] from the ankle to the heel, the toes' joint and their tips, at rest
    ankle: np.ndarray  # [T, 3]
    rotation: np.ndarray  # [T, 3, 3]
    roll: np.ndarray  # [T] radians by which the toes point down instead of lying flat
    is_resting: np.ndarray  # bool [T]
    heel_rests: np.ndarray  # bool [T]

    @property
    def toe_bend(self) -> np.ndarray:
        """[T] radians by which the toes bend up, to stay on the ground while the heel rises."""
        flat = np.interp(_pitch(self.rotation), _TOE_PITCHES, _TOE_PITCHES * [0, 1, 0])
        return np.maximum(flat - self.roll, 0)

    def sole(self) -> np.ndarray:
        """[T, 3, 3] where the heel, the ball and the toe tips are."""
        heel, joint, tip = self.points
        toes = self.rotation @ axis_angle_rotation(LEFT, -self.toe_bend)
        at_joint, thickness = rotate(self.rotation, joint), max(joint[1] - heel[1], 0)
        # A skinned sole bends, so the ball is taken to roll about a point half way up to the joint.
        ball = at_joint - thickness * (UP + toes[:, :, 1] * [0.5, 0, 0.5])
        offsets = [rotate(self.rotation, heel), ball, at_joint + rotate(toes, tip - joint)]
        return self.ankle[:, None] + np.stack(offsets, axis=1)


class FootLock:
    """The corrections of one character's whole motion."""

    def __init__(
        self,
        rest: TPose,
        poses: Iterable[HumanoidPose],
        contacts: np.ndarray,
        belt: np.ndarray,
        rate: float,
    ) -> None:
        """Plan them from blocks of poses, `contacts` [T, 2, 2] and the `belt` [T, 3] in m/s."""
        self._rest, self._rate = rest, rate
        others = [i for i, bone in enumerate(rest.bones) if not bone.endswith(("Foot", "Toes"))]
        legs, rotations, lowest = [], [], []
        for pose in poses:
            positions = rest.positions(pose)
            legs.append(positions[:, [rest.pair("UpperLeg"), rest.pair("Foot")]])
            rotations.append(pose.rotations[:, rest.pair("Foot")].astype(np.float32))
            lowest.append(positions[:, others, 1].min(axis=1))
        (hips, ankles), feet = np.concatenate(legs).swapaxes(0, 1), np.concatenate(rotations)
        both = range(len(SIDES))
        found = [self._foot(s, ankles[:, s], feet[:, s], contacts[:, s] > 0.5) for s in both]
        levels = self._levels(found)
        planted = [self._plant(found[s], levels[s], belt) for s in both]
        rise, reach = self._follow_feet(planted, ankles), length(ankles - hips)
        hips, ankles = (points + np.outer(rise, UP)[:, None] for points in (hips, ankles))
        pushing = [self._push_off(planted[s], hips[:, s], reach[:, s]) for s in both]
        self._feet = [
            self._plant(replace(pushing[s], ankle=ankles[:, s]), levels[s], belt) for s in both
        ]
        self._toe_bends = [self._released_toes(self._feet[s], levels[s]) for s in both]
        rise -= self._hips_drop(hips, reach)
        ground = np.min([_ground(levels[s], found[s].is_resting) for s in both], axis=0).clip(max=0)
        self._rise = rise + self._envelope(np.maximum(ground - np.concatenate(lowest) - rise, 0))

    def apply(self, pose: HumanoidPose, rows: slice) -> HumanoidPose:
        """Correct the poses of these rows."""
        rest = self._rest
        pose = HumanoidPose(pose.centre + np.outer(self._rise[rows], UP), pose.rotations.copy())
        positions, rotations = rest.positions(pose), pose.rotations
        for side, foot, toe_bend in zip(SIDES, self._feet, self._toe_bends, strict=True):
            leg = [rest.bones.index(side + part) for part in ("UpperLeg", "LowerLeg", "Foot")]
            hip, knee, ankle = positions[:, leg].swapaxes(0, 1)
            hinge = rotations[:, leg[0], :, 0]
            turns = _two_bone_ik(knee - hip, ankle - knee, hinge, foot.ankle[rows] - hip)
            rotations[:, leg[:2]] = turns @ rotations[:, leg[:2]]
            rotations[:, leg[2]] = foot.rotation[rows]
            if f"{side}Toes" in rest.bones:
                bend = axis_angle_rotation(LEFT, -toe_bend[rows])
                rotations[:, rest.bones.index(f"{side}Toes")] = foot.rotation[rows] @ bend
        return pose

    def _foot(
        self, side: int, ankle: np.ndarray, rotation: np.ndarray, contacts: np.ndarray
    ) -> _Foot:
        """A foot where the body has it, but levelled while it rests."""
        rest, (heel_rests, toes_rest) = self._rest, contacts.T
        is_resting = without_short_gaps(heel_rests | toes_rest, _DROPOUT_SECONDS * self._rate)
        is_flat = without_short_gaps(heel_rests & toes_rest, _DROPOUT_SECONDS * self._rate)
        tip, toes = rest.toe_tips[side], f"{SIDES[side]}Toes"
        joint = rest.offsets[rest.bones.index(toes)] if toes in rest.bones else tip
        rotation = self._level(rotation, is_resting, is_flat)
        points, roll = np.array([rest.heels[side], joint, tip]), np.zeros(len(ankle))
        return _Foot(points, ankle, rotation, roll, is_resting, heel_rests)

    def _levels(self, feet: list[_Foot]) -> np.ndarray:
        """[2, T] the height of the surface that each foot rests on, while it does.

        Errors of the calibration shift all of a person's steps alike. Those near the lower ones
        are on the floor, so that two steps on one surface never end up at different heights.
        """
        levels, size = np.zeros((len(feet), len(feet[0].ankle))), self._rest.hip_height
        heights = []
        for level, foot in zip(levels, feet, strict=True):
            lowest = foot.sole()[..., 1].min(axis=1)
            for stance in _runs(foot.is_resting):
                level[stance] = np.median(lowest[stance])
                heights.append(level[stance.start])
        near = [height for height in heights if abs(height) < _MAX_FLOOR_OFFSET * size]
        offset = np.quantile(near, 0.25) if near else 0
        is_on_floor = np.minimum(abs(levels - offset), abs(levels)) < _MAX_FLOOR_ERROR * size
        return np.where(is_on_floor, 0, levels)

    def _plant(self, foot: _Foot, level: np.ndarray, belt: np.ndarray) -> _Foot:
        """Move a foot so that it rolls on its `level` [T] without slipping while it rests."""
        sole, limit = foot.sole(), _MAX_SLIP * self._rest.hip_height
        steps, lowest = np.diff(sole, axis=0, prepend=sole[:1]), sole[..., 1].min(axis=1)
        slip = steps[np.arange(len(steps)), sole[..., 1].argmin(axis=1)] - belt / self._rate
        shift = np.outer(level - lowest, UP)
        for stance in _runs(foot.is_resting):
            drift = np.cumsum(slip[stance] * [1, 0, 1], axis=0)
            drift -= drift.mean(axis=0)
            shift[stance] -= drift / np.maximum(length(drift) / limit, 1)[:, None]
        shift = np.column_stack([self._spread(axis, foot.is_resting) for axis in shift.T])
        shift[:, 1] = np.maximum(shift[:, 1], _ground(level, foot.is_resting) - lowest)
        return replace(foot, ankle=foot.ankle + shift)

    def _level(
        self, rotation: np.ndarray, is_resting: np.ndarray, is_flat: np.ndarray
    ) -> np.ndarray:
        """Remove a resting foot's roll and turning, and a flat one's pitch."""
        across = rotation[:, :, 0]
        roll = self._spread(_levelling(np.arcsin(np.clip(across[:, 1], -1, 1))), is_resting)
        heading = np.unwrap(np.arctan2(-across[:, 2], across[:, 0]))
        forward = np.column_stack([np.sin(heading), np.zeros(len(heading)), np.cos(heading)])
        rotation = axis_angle_rotation(forward[:, None], roll) @ rotation
        pitch = self._spread(_levelling(_pitch(rotation)), is_flat)
        twist = np.zeros(len(rotation))
        for run in _runs(is_resting):
            twist[run] = np.clip(np.median(heading[run]) - heading[run], -_MAX_TWIST, _MAX_TWIST)
        turn = axis_angle_rotation(UP, self._spread(twist, is_resting))
        return turn @ rotation @ axis_angle_rotation(LEFT, pitch)

    def _follow_feet(self, feet: list[_Foot], ankles: np.ndarray) -> np.ndarray:
        """[T] the mean by which the resting feet were raised from the `ankles` [T, 2, 3]."""
        raised = sum(
            (foot.ankle - ankles[:, side])[:, 1] * foot.is_resting for side, foot in enumerate(feet)
        )
        supports = np.sum([foot.is_resting for foot in feet], axis=0)
        return self._smooth(self._spread(raised / np.maximum(supports, 1), supports > 0))

    def _push_off(self, foot: _Foot, hip: np.ndarray, reach: np.ndarray) -> _Foot:
        """Turn a foot whose heel is up, so that once planted again its leg has its `reach` [T]."""
        _, joint, tip = foot.points
        leg, across = hip - foot.ankle, foot.rotation[:, :, 0]
        seconds_up = ndimage.distance_transform_edt(~foot.heel_rests) / self._rate
        lacking = np.maximum(length(leg) - reach, 0) * ramp(seconds_up, 0, _SMOOTHING_SECONDS)
        toes = foot.rotation @ axis_angle_rotation(LEFT, -foot.toe_bend)
        max_roll = np.clip(_pitch(foot.rotation) - _ROLLING_PITCH, 0, _MAX_ROLL)
        angles = []
        for lever, limit, speed in (
            (rotate(toes, joint - tip), max_roll, _TOE_SPEED),
            (rotate(foot.rotation, -joint), _MAX_HEEL_LIFT, _LIFT_SPEED),
        ):
            gain = dot(unit(leg), np.cross(across, lever))  # metres per radian
            angle = np.clip(lacking / np.maximum(gain, length(lever) / 2 + 1e-9), 0, limit)
            angle *= ramp(gain, 0, _MIN_GAIN * self._rest.hip_height)
            angles.append(_limit_slope(self._spread(angle, foot.is_resting), speed / self._rate))
            lacking = lacking - gain * angles[-1]
        roll, lift = angles
        return replace(foot, rotation=foot.rotation @ axis_angle_rotation(LEFT, lift), roll=roll)

    def _released_toes(self, foot: _Foot, level: np.ndarray) -> np.ndarray:
        """[T] the toes' bend, which ends as they leave the ground."""
        (_, joint, tip), bend = foot.points, foot.toe_bend
        clearance = foot.sole()[:, 1:, 1].min(axis=1) - _interpolate(level, foot.is_resting)
        released = bend * (1 - ramp(clearance, 0, _TOE_RELEASE * max(tip[2] - joint[2], 1e-6)))
        return np.minimum(bend, -_limit_slope(-released, _TOE_SPEED / self._rate))

    def _hips_drop(self, hips: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """[T] by which the hips [T, 2, 3] must sink for the legs to reach the resting feet."""
        rest = self._rest
        legs = sum(length(rest.offsets[rest.pair(part)]) for part in ("LowerLeg", "Foot"))
        reach = np.clip(_MAX_REACH * legs, reach, reach + _MAX_STRETCH * legs)
        up = hips - np.stack([foot.ankle for foot in self._feet], axis=1)
        excess = up[..., 1] - np.sqrt(np.maximum(reach**2 - length(up * [1, 0, 1]) ** 2, 0))
        is_resting = np.stack([foot.is_resting for foot in self._feet], axis=1)
        drop = (excess * (is_resting & (up[..., 1] > reach / 2))).max(axis=1)
        return self._envelope(np.clip(drop, 0, _MAX_HIPS_DROP * rest.hip_height))

    def _spread(self, values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
        """Interpolate values [T] between the known ones, and fade them to 0 far from those."""
        seconds = ndimage.distance_transform_edt(~is_known) / self._rate
        fade = np.cos(np.pi / 2 * ramp(seconds, 0, _FADE_SECONDS)) ** 2
        return _interpolate(values, is_known) * fade

    def _smooth(self, values: np.ndarray) -> np.ndarray:
        window = np.hanning(self._window + 2)[1:-1]
        return ndimage.convolve1d(values, window / window.sum(), mode="nearest")

    def _envelope(self, values: np.ndarray) -> np.ndarray:
        """A smooth curve [T] that is nowhere below the values."""
        return self._smooth(ndimage.maximum_filter1d(values, self._window, mode="nearest"))

    @property
    def _window(self) -> int:
        return 2 * int(_SMOOTHING_SECONDS * self._rate) + 1


def _runs(flags: np.ndarray) -> list[slice]:
    return [slice(start, stop) for start, stop in true_runs(flags)]


def _interpolate(values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(is_known)
    if not len(rows):
        return np.zeros(len(values))
    return np.interp(np.arange(len(values)), rows, values[rows])


def _ground(level: np.ndarray, is_resting: np.ndarray) -> np.ndarray:
    """[T] the height that a foot must not go below: the lower of its last and its next level."""
    rows, known = np.arange(len(level)), np.flatnonzero(is_resting)
    if not len(known):
        return level
    before, after = np.searchsorted(known, rows, "right") - 1, np.searchsorted(known, rows)
    return level[known.take([before, after], mode="clip")].min(axis=0)


def _limit_slope(values: np.ndarray, step: float) -> np.ndarray:
    """The highest curve [T] that is nowhere above the values, and changes by at most `step`."""
    slope = step * np.arange(len(values))
    forwards = np.minimum.accumulate(values - slope) + slope
    return np.minimum.accumulate((forwards + slope)[::-1])[::-1] - slope


def _pitch(rotation: np.ndarray) -> np.ndarray:
    """[T] radians by which a foot points down."""
    return np.arctan2(-rotation[:, 1, 2], rotation[:, 1, 1])


def _levelling(tilt: np.ndarray) -> np.ndarray:
    """[T] the correction of a resting sole's tilt."""
    small, large = _LEVELLED_TILTS
    return np.interp(tilt, [-large, -small, small, large], [0, small, -small, 0])


def _two_bone_ik(
    thigh: np.ndarray, shank: np.ndarray, hinge: np.ndarray, goal: np.ndarray
) -> np.ndarray:
    """The rotations [T, 2, 3, 3] of a thigh and a shank [T, 3] that make their sum the goal."""
    along_hinge = dot(thigh, hinge) * dot(shank, hinge)
    cosine, sine = dot(thigh, shank) - along_hinge, dot(hinge, np.cross(thigh, shank))
    flexion = np.arctan2(sine, cosine)
    needed = (dot(goal, goal) - dot(thigh, thigh) - dot(shank, shank)) / 2 - along_hinge
    bend = np.arccos(np.clip(needed / np.hypot(cosine, sine), -1, 1))
    # A hyperextended knee stays so, and passes smoothly into flexion if it has to bend farther.
    backwards = np.maximum(-flexion, 1e-6)
    bend -= 2 * np.minimum(backwards, bend) * np.clip(2 - bend / backwards, 0, 1)
    knee = axis_angle_rotation(hinge[:, None], bend - flexion)
    swing = shortest_arc(thigh + rotate(knee, shank), goal)
    return np.stack([swing, swing @ knee], axis=1)
