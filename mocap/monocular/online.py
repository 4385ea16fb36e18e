"""Causal lifting for live capture: each frame's 3D points from that frame and the ones before."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from calib.camera import Camera
from mocap.monocular.camera import estimate_up, place_camera, relative_heights
from mocap.monocular.fitting import ViewFit
from mocap.monocular.network import OFFSETS, lift
from mocap.monocular.sighting import Sighting, body_keypoints, shows_person, to_cues
from mocap.monocular.tracking import ImageTrack, Tracker

_MIN_SECONDS = 0.2  # Somebody who is seen for less is not given yet.
# The camera and each person's size are estimated again from a sample of frames while it grows.
_SAMPLE_INTERVAL, _SAMPLE_FRAMES = 0.15, 40


@dataclass(eq=False)
class _Person:
    recent: deque[tuple[float, np.ndarray]] = field(default_factory=deque)  # times and cues
    sample: list[Sighting] = field(default_factory=list)
    size: float = 1.0  # as in `ViewFit`


@dataclass(frozen=True, eq=False)
class LiftedPerson:
    points: np.ndarray  # [19, 3] in ground axes; the network's guess where a joint is unseen
    covariance: np.ndarray  # [19, 3, 3]
    is_seen: np.ndarray  # bool [19]


class OnlineLifter:
    """The first person to appear is `height` metres tall, and shows where the floor is."""

    def __init__(self, camera: Camera, joint_names: Sequence[str], height: float) -> None:
        self.camera = camera  # in ground axes, once somebody has been lifted
        self._names, self._height = joint_names, height
        self._tracker, self._time = Tracker(), -np.inf
        self._people: dict[ImageTrack, _Person] = {}
        self._first: _Person | None = None

    def step(self, time: float, keypoints: np.ndarray) -> dict[ImageTrack, LiftedPerson]:
        """Add a frame's detections [P, J, 3]. A track stays the same object while it lasts."""
        poses = body_keypoints(keypoints, self._names)
        poses = poses[shows_person(poses)].astype(float)
        period, self._time = min(time - self._time, _MIN_SECONDS / 2), time
        tracks = self._tracker.step(time, poses[..., :2], period)
        self._people = {each: self._people.get(each) or _Person() for each in self._tracker.active}
        lifted = {}
        for track, pose in zip(tracks, poses, strict=True):
            person = self._people[track]
            sighting = self._sight(person, time, pose)
            if track.seconds >= _MIN_SECONDS:
                self._measure(person, sighting)
                seen = ViewFit(sighting, self.camera, person.size).seen
                is_seen = sighting.confidence[0] > 0
                lifted[track] = LiftedPerson(seen.points[0], seen.covariance[0], is_seen)
        return lifted

    def _sight(self, person: _Person, time: float, pose: np.ndarray) -> Sighting:
        person.recent.append((time, to_cues(self.camera, pose)))
        while len(person.recent) > 2 and person.recent[1][0] < time + OFFSETS[0]:
            person.recent.popleft()
        times, cues = map(np.array, zip(*person.recent, strict=True))
        is_placed = self._first is not None and len(self._first.sample) == _SAMPLE_FRAMES
        lifted = lift(cues, times, self.camera.rotation[:, 1] if is_placed else None, times[-1:])
        return Sighting(times[-1:], cues[-1:], lifted)

    def _measure(self, person: _Person, sighting: Sighting) -> None:
        is_due = (
            not person.sample or sighting.times[0] > person.sample[-1].times[0] + _SAMPLE_INTERVAL
        )
        if not is_due or len(person.sample) == _SAMPLE_FRAMES:
            return
        person.sample.append(sighting)
        self._first, sample = self._first or person, Sighting.join(person.sample)
        height = self._height
        if person is self._first:
            self.camera = place_camera(self.camera, sample, height, estimate_up(sample))
        else:
            both = Sighting.join(self._first.sample), sample
            height *= relative_heights(both, self.camera.rotation[:, 1], height)[1]
        person.size = height / sample.height
