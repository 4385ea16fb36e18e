"""The world of a motion: the stored one, or else a new estimate."""

from __future__ import annotations

import numpy as np

from mocap.data import Motion, World
from mocap.geometry.vectors import Y_UP, align_up
from mocap.world.floor import find_floor


def world_of(motion: Motion) -> World:
    """Return the motion's world. It is estimated only if the motion carries none."""
    if motion.world is not None:
        return motion.world
    floor, upright = find_floor(motion), align_up(motion.up, Y_UP)
    rotation = align_up(upright @ floor.axes[2], Y_UP) @ upright
    to_ground = np.column_stack([rotation, [0, -floor.axes[2] @ floor.origin, 0]])
    return World(floor, to_ground, float(motion.stats.get("time_offset", 0.0)))
