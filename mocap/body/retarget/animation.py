"""A person's motion as a clip for a character, at any rate, and with its feet locked if asked."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from mocap.body.retarget.foot_locking import FootLock
from mocap.body.retarget.humanoid import Humanoid, HumanoidPose
from mocap.body.retarget.target import Target
from mocap.body.retarget.timeline import Samples, Timeline
from mocap.data import BodyTrack, World, collect
from mocap.geometry.vectors import Y_UP, Z_UP, align_up
from mocap.io.motion.character import Character, Clip
from mocap.rows import blocks, sample_rows

_MAX_VISIBLE_GAP = 0.5  # seconds; hiding a person for less would look like flicker
_PLACE_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class Scene:
    """Where the clips play."""

    from_ground: np.ndarray  # [3, 4] the rigid transform from ground axes to the clips', with Y up
    floor_height: float  # in ground axes
    lock_feet: bool = False  # this needs the floor to be level, at the clips' height 0

    @classmethod
    def of(cls, world: World, rotation: np.ndarray, origin: np.ndarray) -> Scene:
        """The scene whose origin [3] is given in the world, with a rotation [3, 3] from that."""
        shift = rotation @ (world.from_ground(np.zeros(3)) - origin)
        from_ground = np.column_stack([rotation @ world.to_ground[:, :3].T, shift])
        return cls(from_ground, world.floor_height)

    @classmethod
    def on_floor(cls, world: World, lock_feet: bool = False) -> Scene:
        """The scene with a level floor at height 0, and its origin under the action."""
        scene = cls.of(world, align_up(np.array(Z_UP), Y_UP) @ world.floor.axes, world.floor.origin)
        return replace(scene, lock_feet=lock_feet)


class Performance:
    """One person's poses on one character.

    A character with other legs than the person's takes steps of its own size. Its path is scaled
    about the person's mean place on the floor, so that several people stay where they were.
    """

    def __init__(
        self, track: BodyTrack, humanoid: Humanoid, character: Character, scene: Scene
    ) -> None:
        self._track, self._humanoid, self._scene = track, humanoid, scene
        self.target = Target(character, humanoid.rest)
        self._scale = self.target.rest.hip_height / humanoid.rest.hip_height
        self._place = humanoid.pose(sample_rows(track.pose, _PLACE_SAMPLES)).centre.mean(axis=0)
        self._place[1] = scene.floor_height
        sources = (track.source[part] for part in blocks(len(track.frames)))
        # A frame without any joint has no pose of its own, and counts as a gap.
        self._known = np.flatnonzero(np.concatenate([each.any(axis=1) for each in sources]))

    def pose(self, samples: Samples) -> HumanoidPose:
        before, after = samples.read(self._track.pose)
        pose = self._humanoid.pose(before)
        if samples.fractions.any():
            pose = _interpolate(pose, self._humanoid.pose(after), samples.fractions)
        centre = self._place + self._scale * (pose.centre - self._place)
        turn, shift = self._scene.from_ground[:, :3], self._scene.from_ground[:, 3]
        return HumanoidPose(centre @ turn.T + shift, turn @ pose.rotations[:, self.target.columns])

    def clip(self, timeline: Timeline) -> Clip | None:
        """The keys that lie on the timeline; None if the person is not there then."""
        samples = timeline.across_gaps(self._track.frames, self._known)
        kept = timeline.within(samples.keys)
        if kept.start == kept.stop:
            return None
        # All of the track is locked, so that a part of the take has the same keys as the whole.
        lock = self._lock(samples, timeline.rate) if self._scene.lock_feet else None

        def keys(part: slice) -> dict[str, np.ndarray]:
            rows = slice(kept.start + part.start, kept.start + part.stop)
            pose = self.pose(samples[rows])
            rotations, translations = self.target.keys(lock.apply(pose, rows) if lock else pose)
            return {"rotations": rotations.astype("f4"), "translations": translations.astype("f4")}

        return Clip(
            rate=timeline.rate,
            start=int(samples.keys[kept.start]),
            turned=self.target.turned,
            moved=self.target.moved,
            is_present=samples.gaps[kept] <= _MAX_VISIBLE_GAP * timeline.fps,
            **collect(map(keys, blocks(kept.stop - kept.start))),
        )

    def _lock(self, samples: Samples, rate: float) -> FootLock:
        parts = [samples[part] for part in blocks(len(samples.keys))]
        contacts = np.concatenate([part.interpolate(self._track.contacts) for part in parts])
        contacts[(samples.gaps > 0) & (samples.fractions > 0)] = 0  # the feet may have moved there
        belt = np.concatenate([part.interpolate(self._track.belt) for part in parts])
        belt = self._scale * belt @ self._scene.from_ground[:, :3].T
        return FootLock(self.target.rest, map(self.pose, parts), contacts, belt, rate)


def _interpolate(before: HumanoidPose, after: HumanoidPose, fractions: np.ndarray) -> HumanoidPose:
    """Linear for the position, and spherical for the rotations."""
    shape = before.rotations.shape
    steps = Rotation.from_matrix((before.rotations.mT @ after.rotations).reshape(-1, 3, 3))
    parts = Rotation.from_rotvec(steps.as_rotvec() * np.repeat(fractions, shape[1])[:, None])
    centre = before.centre + fractions[:, None] * (after.centre - before.centre)
    return HumanoidPose(centre, before.rotations @ parts.as_matrix().reshape(shape))
