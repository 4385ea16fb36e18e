"""Footskate cleanup on a character, from the body's contacts. The floor is at height 0.

1. While a foot rests, it is levelled, and its lowest point rolls on the ground without slipping.
   On a treadmill it moves with the belt. The corrections fade out during the swing.
2. The hips follow the feet up or down. For a leg that cannot reach, a heel that has left the ground
   rises farther, and then the hips sink. They rise if another joint would be below the ground.
3. Two-bone inverse kinematics fits each leg between its hip and its foot.

A contact may last the whole take, so the few values that this needs are not read in blocks.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mocap.body.retarget.humanoid import LEFT, UP, Pose, TPose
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
# Fractions of the hips' height.
_MAX_SLIP = 0.12  # a foot that moves farther than this during a contact is sliding
_MAX_FLOOR_ERROR = 0.11  # a foot that rests farther from the floor is on another level
_MAX_HIPS_DROP = 0.08
_MIN_GAIN = 0.03  # per radian; a heel is not lifted where that brings the ankle no nearer the hip
_MAX_REACH = 0.998  # of the leg's length; a straighter knee would snap
_MAX_STRETCH = 0.03  # of the leg's length, by which a bent leg may straighten
_MAX_TWIST = np.radians(20)  # a resting foot that turns farther than this is pivoting
_MAX_HEEL_LIFT = np.radians(20)
_LEVELLED_TILTS = np.radians([25, 50])  # a sole is levelled fully up to one, and not past the other
_TOE_PITCHES = np.radians([0, 75, 130])  # of the foot: the toes bend with it, and then stretch out
_TOE_RELEASE = 1.5  # toe lengths above the ground, at which the toes are straight again


@dataclass(frozen=True, eq=False)
class _Foot:
    """One foot's corrected motion."""

    ankle: np.ndarray  # [T, 3]
    rotation: np.ndarray  # [T, 3, 3]
    ball: np.ndarray  # [3] from the ankle to the point that it pivots on, in the T-pose
    clearance: np.ndarray  # [T] the height of the sole under that point, above the ground
    is_resting: np.ndarray  # bool [T]
    heel_rests: np.ndarray  # bool [T]
    ground: np.ndarray  # [T] the height that it must not go below


class FootLock:
    """The corrections of one character's whole motion."""

    def __init__(
        self,
        rest: TPose,
        poses: Iterable[Pose],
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
        planted = [
            self._plant(side, ankles[:, side], feet[:, side], contacts[:, side] > 0.5, belt)
            for side in range(len(SIDES))
        ]
        rise, reach = self._follow_feet(planted, ankles), length(ankles - hips)
        hips = hips + np.outer(rise, UP)[:, None]
        self._feet = [
            self._lift_heel(foot, hips[:, side], reach[:, side])
            for side, foot in enumerate(planted)
        ]
        rise -= self._hips_drop(hips, reach)
        ground = np.min([np.minimum(foot.ground, 0) for foot in planted], axis=0)
        self._rise = rise + self._envelope(np.maximum(ground - np.concatenate(lowest) - rise, 0))

    def apply(self, pose: Pose, rows: slice) -> Pose:
        """Correct the poses of these rows."""
        rest = self._rest
        pose = Pose(pose.centre + np.outer(self._rise[rows], UP), pose.rotations.copy())
        positions, rotations = rest.positions(pose), pose.rotations
        for side, foot, tip in zip(SIDES, self._feet, rest.toe_tips, strict=True):
            leg = [rest.bones.index(side + part) for part in ("UpperLeg", "LowerLeg", "Foot")]
            hip, knee, ankle = positions[:, leg].swapaxes(0, 1)
            hinge = rotations[:, leg[0], :, 0]
            turns = _two_bone_ik(knee - hip, ankle - knee, hinge, foot.ankle[rows] - hip)
            rotations[:, leg[:2]] = turns @ rotations[:, leg[:2]]
            rotations[:, leg[2]] = foot.rotation[rows]
            if f"{side}Toes" in rest.bones:
                bend = axis_angle_rotation(LEFT, -_toe_bend(foot, tip, rows))
                rotations[:, rest.bones.index(f"{side}Toes")] = foot.rotation[rows] @ bend
        return pose

    def _plant(
        self,
        side: int,
        ankle: np.ndarray,
        rotation: np.ndarray,
        contacts: np.ndarray,
        belt: np.ndarray,
    ) -> _Foot:
        rest, size = self._rest, self._rest.hip_height
        heel_rests, toes_rest = contacts.T
        is_resting = without_short_gaps(heel_rests | toes_rest, _DROPOUT_SECONDS * self._rate)
        is_flat = without_short_gaps(heel_rests & toes_rest, _DROPOUT_SECONDS * self._rate)
        rotation = self._level(rotation, is_resting, is_flat)
        # The foot rolls on its heel and on the toes' joint, which stays above the sole.
        heel, tip, toes = rest.heels[side], rest.toe_tips[side], f"{SIDES[side]}Toes"
        ball = rest.offsets[rest.bones.index(toes)] if toes in rest.bones else tip
        points = ankle[:, None] + rotate(rotation[:, None], np.array([heel, ball]))
        heights = points[..., 1] - [0, ball[1] - tip[1]]
        steps = np.diff(points, axis=0, prepend=points[:1])
        slip = steps[np.arange(len(steps)), heights.argmin(axis=1)] - belt / self._rate
        lowest, shift, level = heights.min(axis=1), np.zeros_like(ankle), np.zeros(len(ankle))
        for stance in _runs(is_resting):
            drift = np.cumsum(slip[stance] * [1, 0, 1], axis=0)
            drift -= drift.mean(axis=0)
            shift[stance] = -drift / np.maximum(length(drift) / (_MAX_SLIP * size), 1)[:, None]
            height = np.median(lowest[stance])
            level[stance] = height if abs(height) > _MAX_FLOOR_ERROR * size else 0
            shift[stance, 1] = level[stance] - lowest[stance]
        shift = np.column_stack([self._spread(axis, is_resting) for axis in shift.T])
        ground = np.minimum(*_nearest_known(level, is_resting))
        shift[:, 1] = np.maximum(shift[:, 1], ground - lowest)
        clearance = heights[:, 1] + shift[:, 1] - _interpolate(level, is_resting)
        return _Foot(ankle + shift, rotation, ball, clearance, is_resting, heel_rests, ground)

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

    def _lift_heel(self, foot: _Foot, hip: np.ndarray, reach: np.ndarray) -> _Foot:
        """Pivot a foot that stands on its ball, so that the leg keeps its `reach` [T]."""
        lever, leg = -rotate(foot.rotation, foot.ball), hip - foot.ankle
        gain = dot(unit(leg), np.cross(foot.rotation[:, :, 0], lever))  # metres per radian
        needed = (length(leg) - reach) / np.maximum(gain, length(lever) / 2)
        seconds_up = ndimage.distance_transform_edt(~foot.heel_rests) / self._rate
        lift = np.clip(needed, 0, _MAX_HEEL_LIFT) * ramp(seconds_up, 0, _SMOOTHING_SECONDS)
        lift = self._spread(
            lift * ramp(gain, 0, _MIN_GAIN * self._rest.hip_height), foot.is_resting
        )
        rotation = foot.rotation @ axis_angle_rotation(LEFT, lift)
        ankle = foot.ankle - lever - rotate(rotation, foot.ball)
        return replace(foot, ankle=ankle, rotation=rotation)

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


def _nearest_known(values: np.ndarray, is_known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the known value at or before it, and the one at or after it."""
    rows, known = np.arange(len(values)), np.flatnonzero(is_known)
    if not len(known):
        return values, values
    before, after = np.searchsorted(known, rows, "right") - 1, np.searchsorted(known, rows)
    return values[known.take(before, mode="clip")], values[known.take(after, mode="clip")]


def _pitch(rotation: np.ndarray) -> np.ndarray:
    """[T] radians by which a foot points down."""
    return np.arctan2(-rotation[:, 1, 2], rotation[:, 1, 1])


def _toe_bend(foot: _Foot, tip: np.ndarray, rows: slice) -> np.ndarray:
    """[T] radians by which the toes bend up, to stay on the ground while the heel rises."""
    bend = np.interp(_pitch(foot.rotation[rows]), _TOE_PITCHES, _TOE_PITCHES * [0, 1, 0])
    release = _TOE_RELEASE * max(tip[2] - foot.ball[2], 1e-6)
    return bend * (1 - ramp(foot.clearance[rows], 0, release))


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
