"""What a take with one camera records about itself, and what it cannot measure."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mocap.body.model import PELVIS_POSITION
from mocap.data import Result, Stat
from mocap.skeleton import FINGERS

SLIDING_SIGMA = 0.04  # m/s. It is small, because one view hardly sees a foot slide in depth.
_HAND_ANGLES = ("pro_sup", "wrist_flex", "wrist_dev", *FINGERS)


@dataclass(frozen=True)
class OneView:
    """The camera's pose and focal length are in the take's rig."""

    heights: dict[str, float]  # metres, by person
    floor: float  # its height along the rig's up
    focal_source: Literal["calibration", "metadata", "take"]
    camera_moves: bool | None  # None if there was no footage to look at
    focal_sigma: float = 0.0  # the focal length's relative standard deviation


ONE_VIEW = Stat("one_view", OneView)


def has_path(take: Result) -> bool:
    """False if the only camera moves. People then stay in place, and no distance is measured."""
    view = take.stat(ONE_VIEW)
    return view is None or not view.camera_moves


def measurable_coordinates(take: Result, names: Sequence[str]) -> np.ndarray:
    """bool [Q]: false for the hands' angles with one camera, and for the path if that one moves."""
    hidden: tuple[str, ...] = _HAND_ANGLES if take.stat(ONE_VIEW) else ()
    if not has_path(take):
        hidden += (*PELVIS_POSITION, "pelvis_rotation")
    return np.array([not name.startswith(hidden) for name in names])
