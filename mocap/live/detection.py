"""2D keypoints of the cameras' newest frames, by the offline detector with its search rationed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mocap.io.video.reading import Frame
from mocap.parallel import parallel_map, usable_cores
from mocap.skeleton import FINGER_JOINTS
from mocap.stages.anatomy.correction import to_joint_centres
from mocap.stages.detection.blazepose.tracking import BlazePose
from mocap.stages.detection.hands.landmarks import HandNetwork
from mocap.stages.detection.hands.search import HandSearch
from mocap.stages.detection.interface import State

_SEARCH_SECONDS = 0.5  # between two searches for new people in one camera, as offline


@dataclass(frozen=True, eq=False)
class Sighting:
    """The people in one frame of one camera."""

    time: float
    keypoints: np.ndarray  # float32 [P, J, 3] as in View, but at the joint centres


@dataclass(eq=False)
class _CameraState:
    hands: HandSearch | None
    tracker: State = field(default_factory=dict)
    searched_at: float = -math.inf


class LiveDetector:
    """Follows the known people in every frame. In each step, at most one camera is searched."""

    def __init__(self, people: int | None, heavy: bool, hands: bool) -> None:
        self._people, self.is_heavy = people, heavy
        self._detector = BlazePose(people, heavy=heavy, sweeps=False)
        self._hand_network = HandNetwork() if hands else None
        self.joint_names = (*self._detector.joint_names, *(FINGER_JOINTS if hands else ()))
        self._cameras: dict[str, _CameraState] = {}

    def lighten(self) -> None:
        """Go on with the smaller landmark network."""
        self._detector, self.is_heavy = BlazePose(self._people, sweeps=False), False

    def __call__(self, frames: Mapping[str, Frame]) -> dict[str, Sighting]:
        for name in frames.keys() - self._cameras.keys():
            network = self._hand_network
            hands = HandSearch(network, self._detector.joint_names) if network else None
            self._cameras[name] = _CameraState(hands)
        next_to_search = min(frames, key=lambda name: self._cameras[name].searched_at, default="")

        def detect(name: str) -> Sighting:
            return self._detect(frames[name], self._cameras[name], name == next_to_search)

        return dict(parallel_map(detect, frames, usable_cores()))

    def _detect(self, frame: Frame, camera: _CameraState, may_search: bool) -> Sighting:
        time = frame.time or 0.0
        if not camera.tracker or (may_search and time - camera.searched_at >= _SEARCH_SECONDS):
            (people,), camera.tracker = self._detector([frame], camera.tracker)
            camera.searched_at = time
        else:
            people, camera.tracker = self._detector.follow(frame, camera.tracker)
        names = self._detector.joint_names
        landmarks = people[:, : len(names)]
        keypoints, _ = to_joint_centres(landmarks, names)
        if camera.hands is not None:
            hands = camera.hands(partial(getattr, frame, "image"), landmarks[..., :3])
            keypoints = np.hstack([keypoints, hands])
        return Sighting(time, keypoints.astype(np.float32))
