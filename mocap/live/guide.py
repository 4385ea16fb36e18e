"""Guides the user through a calibration from their own body: stand, then walk around."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from calib import arrays
from calib.errors import CalibrationError
from mocap.errors import MocapError
from mocap.geometry.vectors import length
from mocap.live.camera import Notify
from mocap.live.detection import Sighting
from mocap.live.history import KeypointHistory
from mocap.rig.from_take import TakeCalibration, calibrate_take
from mocap.rig.keypoint_arrays import confident_pixels
from mocap.skeleton import both_sides

_BODY = both_sides("shoulder", "wrist", "hip", "knee", "ankle")
_WHOLE = [_BODY.index(name) for name in both_sides("shoulder", "hip", "ankle")]
_NEW_POSE = 0.03  # a pose is new once its joints have moved by this share of the person's size
# New poses that each camera must see before the first attempt to calibrate, and before another.
_FIRST_POSES, _FURTHER_POSES = 50, 25
_BAR_CELLS = 20


class CalibrationGuide:
    """Counts the new poses that each camera has seen whole, to know when to calibrate."""

    def __init__(self, history: KeypointHistory, height: float, sync: str, notify: Notify) -> None:
        self._history, self._height, self._sync, self._notify = history, height, sync, notify
        self._columns = [history.joint_names.index(name) for name in _BODY]
        self._counts = dict.fromkeys(history.sizes, 0)
        self._last: dict[str, np.ndarray] = {}
        self._needed = _FIRST_POSES

    @property
    def has_begun(self) -> bool:
        return all(self._counts.values())

    @property
    def has_enough(self) -> bool:
        return min(self._counts.values()) >= self._needed

    @property
    def instruction(self) -> str:
        if blind := [name for name, count in self._counts.items() if not count]:
            return f"Stand where {', '.join(blind)} can see you from head to feet."
        fewest = min(self._counts, key=self._counts.__getitem__)
        done = _BAR_CELLS * min(self._counts[fewest], self._needed) // self._needed
        bar = "#" * done + "-" * (_BAR_CELLS - done)
        return f"Walk around, turn and swing your arms, above all in view of {fewest}. [{bar}]"

    def add(self, sightings: Mapping[str, Sighting]) -> None:
        self._history.add(sightings)
        for name, sighting in sightings.items():
            if not len(sighting.keypoints):
                continue
            pose = confident_pixels(sighting.keypoints[None, :, self._columns], 1)[0, 0]
            if np.isnan(pose[_WHOLE]).any():
                continue
            moved = np.nanmean(length(pose - self._last[name])) if name in self._last else np.inf
            if moved > _NEW_POSE * arrays.extent(pose):
                self._counts[name] += 1
                self._last[name] = pose

    def calibrate(self) -> TakeCalibration | None:
        """Returns None if it fails, and then asks for more poses."""
        self._notify("Calibrating. That takes a few seconds.")
        try:
            found = calibrate_take(self._history.take(), self._sync, self._height)
        except CalibrationError as error:
            self._needed = min(self._counts.values()) + _FURTHER_POSES
            self._notify(f"That was not enough yet. {error}")
            return None
        if found.plan.mirrored:
            raise MocapError(
                f"The image of {', '.join(found.plan.mirrored)} is mirrored against the others. "
                "Turn mirroring off in every camera's settings, and start again."
            )
        return found
