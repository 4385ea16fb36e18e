"""The world of a motion: the stored one, or else a new estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calib.arrays import subsample
from mocap.data import Anchor, Body, Floor, Motion, Stat, World
from mocap.geometry.vectors import Y_UP, align_up
from mocap.rows import sample_rows
from mocap.world.floor import find_floor, longest_tracks
from mocap.world.scale import body_up

TIME_OFFSET = Stat("time_offset", float)  # seconds on an imported file's own clock at frame 0

# An imported file has a floor of its own at height 0 if the soles rest between these heights, in
# metres. The lower allows for errors, and the upper for a treadmill or a box.
_OWN_FLOOR_RANGE = (-0.1, 0.5)
_SOLE_ERROR = 0.04  # metres: the uncertainty of the soles' height, given markers on a shoe
_LEVEL_COSINE = np.cos(np.radians(3))  # a smaller tilt of a file's floor is an error of the fit
_UP_COSINE = np.cos(np.radians(25))  # no floor is estimated to be steeper
_ANCHORS = 5
_ANCHOR_TOLERANCE = 0.01  # metres
_POSTURE_ROWS = 100


def world_of(motion: Motion) -> World:
    """Return the motion's world. It is estimated only if it carries none, or was moved since."""
    if motion.world is not None and (isinstance(motion, Body) or _holds(motion.world, motion)):
        return motion.world
    floor, upright = find_floor(motion), align_up(motion.up, Y_UP)
    own = _own_floor(motion, floor) if motion.rig is None else None
    if own is None:
        rotation = align_up(upright @ floor.axes[2], Y_UP) @ upright
        to_ground = np.column_stack([rotation, [0, -floor.axes[2] @ floor.origin, 0]])
    else:
        floor, to_ground = own, np.column_stack([upright, np.zeros(3)])
    return World(floor, to_ground, motion.stat(TIME_OFFSET) or 0.0, _pick_anchors(motion))


def _own_floor(motion: Motion, fitted: Floor) -> Floor | None:
    """Return the floor in an imported file's own axes; None if they are not set up on one."""
    normal = fitted.axes[2]
    if normal @ motion.up < _LEVEL_COSINE and not _is_ramp(motion, normal):
        return None
    floor = find_floor(motion, level_axes=True)
    height = floor.origin @ motion.up
    if not _OWN_FLOOR_RANGE[0] < height < _OWN_FLOOR_RANGE[1]:
        return None
    if abs(height) < _SOLE_ERROR:
        return replace(floor, origin=floor.origin - height * motion.up)
    return floor


def _is_ramp(motion: Motion, normal: np.ndarray) -> bool:
    """Tell a ramp from tilted axes: people stand along the true vertical."""
    track = motion.people[longest_tracks(motion, 1)[0]]
    poses = sample_rows(track.positions, _POSTURE_ROWS)
    posture = body_up(dict(zip(motion.joint_names, poses.swapaxes(0, 1), strict=True)))
    return posture is None or bool(posture @ motion.up > posture @ normal)


def _pick_anchors(motion: Motion) -> tuple[Anchor, ...]:
    anchors = []
    for person in longest_tracks(motion, 1):
        track = motion.people[person]
        for row in subsample(np.arange(len(track.frames)), _ANCHORS):
            pose = track.positions[row : row + 1][0]
            for joint in np.flatnonzero(np.isfinite(pose[:, 0]))[-1:]:
                name = motion.joint_names[joint]
                anchors.append(Anchor(person, int(track.frames[row]), name, pose[joint]))
    return tuple(anchors)


def _holds(world: World, motion: Motion) -> bool:
    """Tell whether the motion is where it was. Cutting or repairing a part changes nothing."""
    is_in_place = []
    for anchor in world.anchors:
        track = motion.people.get(anchor.person)
        if track is not None and anchor.joint in motion.joint_names:
            for row in np.flatnonzero(track.frames == anchor.frame):
                point = track.positions[row : row + 1][0, motion.joint_names.index(anchor.joint)]
                is_in_place.append(np.linalg.norm(point - anchor.position) < _ANCHOR_TOLERANCE)
    is_upright = world.floor.axes[2] @ motion.up > _UP_COSINE
    return bool(is_upright and (any(is_in_place) or not is_in_place))
