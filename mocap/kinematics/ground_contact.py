"""Contact of a fitted skeleton with the ground: level soles, bent toes, and no penetration.

Y is up. Each function changes the motion's arrays in place.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from mocap.geometry.vectors import axis_angle_rotation, length, ramp, rotate, unit
from mocap.kinematics.filters import hann_filter
from mocap.kinematics.skeleton_model import SkeletonMotion
from mocap.skeleton import SIDES

_X, _Y = np.eye(3)[:2]  # at rest: left and up

# The constants of this module are chosen, not fitted to data.
_SUPPORT_SECONDS = 0.5  # the ground is as high as the lowest toe within this time
_TOE_LIFT = (0.02, 0.07)  # metres above the ground: the toes rest on it, and have left it
_MAX_TOE_BEND = np.radians(60)
_TOE_SECONDS = 0.07  # the radius of the window that smooths the bend
_UPRIGHT_COSINES = np.cos(np.radians([70, 45]))  # of a sole's tilt: not stood on, stood on
_BODY_TOLERANCE = 0.005  # metres by which a joint may be below the floor before the body is raised
_LIFT_SECONDS = 0.25  # over which the body is raised and lowered


def level_sole(fitted: SkeletonMotion, side: str, weights: np.ndarray) -> None:
    """Lay a foot whose toes are unknown flat, as far as it is planted, `weights` [T]."""
    bone = fitted.skeleton.names.index(f"{side.title()}Foot")
    world = fitted.world()[1][:, bone]
    up = world[:, :, 1]
    angle = np.arccos(up[:, 1].clip(-1, 1)) * weights * ramp(up[:, 1], *_UPRIGHT_COSINES)
    _rotate_in_world(fitted, bone, world, np.cross(up, _Y), angle)


def bend_toes(fitted: SkeletonMotion, side: str, fps: float) -> None:
    """Keep the toes flat while the heel rises. No detector has a point that shows their bend."""
    names, (positions, world) = fitted.skeleton.names, fitted.world()
    heights = {s: positions[:, names.index(f"{s.title()}ToeBase"), 1] for s in SIDES}
    window = 2 * round(_SUPPORT_SECONDS * fps) + 1
    ground = minimum_filter1d(np.minimum(*heights.values()), window, mode="nearest")
    sole = world[:, names.index(f"{side.title()}Foot")]
    pitch = np.arctan2(np.maximum(-sole[:, 1, 2], 0), np.abs(sole[:, 1, 1]))
    bend = np.minimum(pitch, _MAX_TOE_BEND) * (1 - ramp(heights[side] - ground, *_TOE_LIFT))
    toes = axis_angle_rotation(_X, -hann_filter(bend, _TOE_SECONDS * fps))
    fitted.rotations[:, names.index(f"{side.title()}ToeBase")] = toes


def keep_above_floor(fitted: SkeletonMotion, fps: float) -> None:
    """Swing feet, toes and hands up to height 0, and raise the body if a joint is still below."""
    skeleton = fitted.skeleton
    for part in ("Foot", "ToeBase", "Hand"):
        positions, world = fitted.world()
        for bone in (skeleton.names.index(side.title() + part) for side in SIDES):
            reach = rotate(world[:, bone], skeleton.tip(bone))
            size = length(reach)
            lowest = np.arcsin((-positions[:, bone, 1] / size).clip(-1, 0))
            angle = np.maximum(lowest - np.arcsin((reach[:, 1] / size).clip(-1, 1)), 0)
            _rotate_in_world(fitted, bone, world[:, bone], np.cross(reach, _Y), angle)
    positions, world = fitted.world()
    leaves = [skeleton.names.index(name) for name in skeleton.end_sites]
    tips = positions[:, leaves] + rotate(world[:, leaves], np.array([*skeleton.end_sites.values()]))
    depth = np.maximum(-np.hstack([positions, tips])[..., 1].min(axis=1) - _BODY_TOLERANCE, 0)
    # The average of a dilation over the same window is smooth, and never less than the depth.
    radius = _LIFT_SECONDS * fps
    dilated = maximum_filter1d(depth, 2 * int(radius) + 1, mode="nearest")
    fitted.root[:, 1] += hann_filter(dilated, radius)


def _rotate_in_world(
    fitted: SkeletonMotion, bone: int, world: np.ndarray, axis: np.ndarray, angle: np.ndarray
) -> None:
    """Turn a bone, whose rotation is `world` [T, 3, 3], about the world's `axis` [T, 3]."""
    turn = axis_angle_rotation(np.nan_to_num(unit(axis))[:, None], angle)
    fitted.rotations[:, bone] = fitted.rotations[:, bone] @ world.swapaxes(1, 2) @ turn @ world
