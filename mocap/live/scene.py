"""The keypoints' noise and the floor, estimated again and again from a sample of recent poses."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.rotations import nearest
from mocap.data import Motion, Source, Track, World
from mocap.geometry.noise_estimation import estimate_noise
from mocap.geometry.observations import MeasurementModel
from mocap.live.person import triangulate
from mocap.world.estimate import world_of

_POSE_INTERVAL, _MAX_POSES = 0.15, 100  # seconds between two sampled poses, and how many are kept
_FIRST_INTERVAL, _LONGEST_INTERVAL = 0.5, 16.0  # seconds between two estimates; it doubles
_SETTLED_INTERVAL = 4.0  # it is longer from the fourth estimate on
_GLIDE_SECONDS = 2.0  # in which the ground axes follow a new floor, so that no avatar jumps


class SceneEstimator:
    """`model` starts with the noise that matching measured."""

    def __init__(self, model: MeasurementModel, joint_names: tuple[str, ...]) -> None:
        self.model, self._names = model, joint_names
        self.world: World | None = None  # until some joint has been triangulated
        self._latest: World | None = None
        self._sample = deque[np.ndarray](maxlen=_MAX_POSES)
        self._time = self._sampled_at = self._due_at = -math.inf
        self._interval = _FIRST_INTERVAL

    @property
    def settled_noise(self) -> float:
        """The worst camera's noise in metres; 0 while the time offsets may still be wrong."""
        return float(self.model.noise_metres.max()) if self._interval > _SETTLED_INTERVAL else 0.0

    def update(self, time: float, people: Sequence[np.ndarray]) -> None:
        """Take each person's keypoints [V, J, 3]."""
        if time - self._sampled_at >= _POSE_INTERVAL:
            self._sampled_at = time
            self._sample.extend(people)
            if time >= self._due_at:
                self._estimate(time)
        if self._latest is not None:
            share = 1 - math.exp((self._time - time) / _GLIDE_SECONDS)
            self.world = _towards(self.world or self._latest, self._latest, share)
        self._time = time

    def _estimate(self, time: float) -> None:
        keypoints, rig = np.array(self._sample), self.model.rig
        self.model = self.model.with_noise(estimate_noise(self.model, keypoints))
        points = triangulate(self.model, keypoints)[0].astype(np.float32)
        if np.isnan(points).all() or rig.up is None:
            return
        source = np.where(np.isnan(points[..., 0]), Source.MISSING, Source.MEASURED)
        motion = Motion(
            joint_names=self._names,
            fps=1 / _POSE_INTERVAL,
            stage="triangulated",
            up=rig.up,
            people={"0": Track(np.arange(len(points)), points, source.astype(np.uint8))},
            rig=rig,
        )
        self._latest, self._due_at = world_of(motion), time + self._interval
        self._interval = min(2 * self._interval, _LONGEST_INTERVAL)


def _towards(world: World, target: World, share: float) -> World:
    """Move the ground axes by this share. The floor's origin stays where the first person stood."""
    blend = world.to_ground + share * (target.to_ground - world.to_ground)
    moved = replace(target, to_ground=np.column_stack([nearest(blend[:, :3]), blend[:, 3]]))
    origin = moved.from_ground(moved.in_ground(world.floor.origin) * [1, 0, 1])
    return replace(moved, floor=replace(target.floor, origin=origin))
