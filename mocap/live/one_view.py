"""From one camera's keypoints to bodies, causally. `mocap.monocular` lifts them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import count

import numpy as np

from calib.camera import Camera, Rig
from mocap.body.landmarks import Joints
from mocap.body.sliding import SlidingFit
from mocap.data import Floor, World
from mocap.geometry.vectors import Y_UP, Z_UP, align_up
from mocap.live.detection import Sighting
from mocap.live.estimator import Poses
from mocap.live.person import describe_person
from mocap.monocular.online import OnlineLifter
from mocap.monocular.tracking import ImageTrack
from mocap.skeleton import BODY_JOINTS

_FLOOR_RADIUS = 2.0  # metres


class OneViewEstimator:
    """Like `PoseEstimator`. The world's axes are the ground's, with the origin below the camera."""

    def __init__(
        self, camera: Camera, joint_names: tuple[str, ...], height: float, people: int | None
    ) -> None:
        self._lifter, self._most = OnlineLifter(camera, joint_names, height), people or math.inf
        self._fits: dict[ImageTrack, tuple[int, SlidingFit]] = {}
        self._world: World | None = None
        self._time = -math.inf

    @property
    def rig(self) -> Rig | None:
        return Rig((self._lifter.camera,), up=np.array(Y_UP)) if self._world else None

    def step(self, sightings: Mapping[str, Sighting]) -> Poses | None:
        """Add the camera's newest frame. Returns None if time has not advanced."""
        (sighting,) = sightings.values()
        if sighting.time <= self._time:
            return None
        self._time, people = sighting.time, {}
        lifted = self._lifter.step(sighting.time, sighting.keypoints)
        self._fits = {track: own for track, own in self._fits.items() if track.lasts(sighting.time)}
        for track, seen in lifted.items():
            taken = {number for number, _ in self._fits.values()}
            if track not in self._fits and len(taken) < self._most:
                free = next(number for number in count() if number not in taken)
                self._fits[track] = free, SlidingFit(BODY_JOINTS)
            if track not in self._fits:
                continue
            if self._world is None:
                origin = seen.points.mean(axis=0) * [1, 0, 1]
                floor = Floor(align_up(np.array(Y_UP), Z_UP), origin, _FLOOR_RADIUS)
                self._world = World(floor, np.eye(3, 4))
            number, fit = self._fits[track]
            posed = fit.step(sighting.time, seen.points, seen.covariance)
            if posed is not None and fit.model is not None:
                shown = Joints(
                    BODY_JOINTS, np.where(seen.is_seen[:, None], seen.points, np.nan)[None]
                )
                people[str(number)] = describe_person(
                    fit.model, posed, posed.points[0], shown, seen.is_seen
                )
        return Poses(sighting.time, dict(sorted(people.items())), BODY_JOINTS, self._world)
