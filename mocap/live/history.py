"""Each camera's latest keypoints, from which a common instant or a short take is read."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from itertools import islice

import numpy as np

from mocap.data import Detections, View
from mocap.live.detection import Sighting
from mocap.rig.sync.timeline import bracket_instants, frame_interval, interpolate_keypoints

_MAX_FRAMES = 2000  # of a camera: about a minute, which is enough to calibrate from
_MARGIN_FRAMES = 3  # read before an instant, from which the camera's frame interval is taken
_DEFAULT_FPS = 30.0  # of a camera that has given fewer than two frames


class KeypointHistory:
    """Times are each camera's capture times, without any correction for its delay."""

    def __init__(self, joint_names: tuple[str, ...], sizes: Mapping[str, tuple[int, int]]) -> None:
        self.joint_names, self.sizes = joint_names, dict(sizes)
        self._sightings = {name: deque[Sighting](maxlen=_MAX_FRAMES) for name in sizes}

    def add(self, sightings: Mapping[str, Sighting]) -> None:
        for name, sighting in sightings.items():
            own = self._sightings[name]
            if not own or sighting.time > own[-1].time:
                own.append(sighting)

    def at(self, name: str, instants: np.ndarray) -> np.ndarray:
        """[T, P, J, 3] a camera's people at increasing instants, padded as unseen."""
        view = self._view(name, instants[0])
        fps = 1 / frame_interval(view, _DEFAULT_FPS)
        return interpolate_keypoints(view, bracket_instants(view, fps, instants))

    def take(self, since: float = -np.inf) -> Detections:
        """The frames from about this time on."""
        views = tuple(self._view(name, since) for name in self.sizes)
        fps = 1 / frame_interval(views[0], _DEFAULT_FPS)
        return Detections(joint_names=self.joint_names, fps=fps, views=views)

    def _view(self, name: str, since: float) -> View:
        own = self._sightings[name]
        later = next((i for i, each in enumerate(reversed(own)) if each.time <= since), len(own))
        recent = list(islice(reversed(own), later + _MARGIN_FRAMES))[::-1]
        nobody = np.empty((0, len(self.joint_names), 3), np.float32)
        return View(
            name,
            frames=np.arange(len(recent)),
            counts=np.array([len(each.keypoints) for each in recent], np.int32),
            keypoints=np.concatenate([nobody, *(each.keypoints for each in recent)]),
            times=np.array([each.time for each in recent]),
            size=self.sizes[name],
        )
