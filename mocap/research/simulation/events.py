"""Seeded takes with a sound rig, in which something makes it hard to tell who is who."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calib.camera import Rig
from mocap.data import Detections, Motion, View
from mocap.geometry.vectors import length
from mocap.research.simulation.camera_ring import UP
from mocap.research.simulation.crowd import Walker, crowd_poses, walk_paths
from mocap.research.simulation.detector import detect_people
from mocap.research.simulation.faults import FPS, FaultyTake, place_cameras, scaled_noise
from mocap.skeleton import BODY_JOINTS, LIMB_JOINTS
from mocap.stages.matching.joint_set import SWAP_ALL, SWAP_HIPS, SWAP_LEGS, swap_orders

# Pairs are uniform ranges.
_FRAMES = 120
_CAMERA_COUNTS = (2, 3, 3, 4, 5)
_PAIR_DEGREES, _ARC_DEGREES = (55, 120), (200, 360)  # between two cameras, and spanned by more
_NOISE_FACTOR = (0.25, 1.3)  # This scales the simulated detector's default errors.
_FLOOR_RADIUS, _SPACING = 1.4, 0.8  # metres
_CLOSE_RADIUS, _CLOSE_SPACING = 0.6, 0.45
_HIDDEN_SECONDS = (0.1, 0.9)
_LIMBS = [BODY_JOINTS.index(name) for name in LIMB_JOINTS]
# A track is on a person if its limbs are within this many metres of theirs, on average.
_ON_PERSON = 0.25
_MIN_WRONG_FRAMES = 10

EVENTS = (
    "relay", "hidden", "exchange", "twins", "close", "flips", "poster", "statue", "passer",
)  # fmt: skip


@dataclass(eq=False)
class _Stage:
    """A take before it is filmed. Each event is a method that sets its people."""

    rng: np.random.Generator
    clips: Sequence[np.ndarray]
    cameras: int
    poses: np.ndarray = field(init=False)  # [T, people, 19, 3]; NaN where somebody is absent
    pictures: int = 0  # The last so many of `poses` are no people.
    swaps: np.ndarray = field(init=False)  # int [T, V] the parts that the detector swaps

    def __post_init__(self) -> None:
        self.swaps = np.zeros((_FRAMES, self.cameras), int)

    def walk(self, bodies: Sequence[Walker], radius: float, spacing: float) -> np.ndarray:
        paths = walk_paths(len(bodies), _FRAMES / FPS, radius, spacing, self.rng)
        return crowd_poses(paths, bodies, np.arange(_FRAMES), FPS)

    def crowd(self, count: int) -> np.ndarray:
        return self.walk([Walker.draw(self.rng) for _ in range(count)], _FLOOR_RADIUS, _SPACING)

    def performer(self) -> np.ndarray:
        """[T, 1, 19, 3] a recorded motion, or a walker if there is none."""
        clips = [clip for clip in self.clips if len(clip) >= _FRAMES]
        if not clips:
            return self.crowd(1)
        clip = clips[self.rng.integers(len(clips))]
        poses = clip[self.rng.integers(len(clip) - _FRAMES + 1) :][:_FRAMES, None].astype(float)
        return poses - poses.mean((0, 1, 2)) * [1, 1, 0]

    def gap(self) -> slice:
        start = int(self.rng.uniform(0.3, 0.5) * _FRAMES)
        return slice(start, start + round(self.rng.uniform(*_HIDDEN_SECONDS) * FPS))

    def relay(self) -> None:
        """One person vanishes, and another goes on along their path."""
        paths, gap = walk_paths(1, _FRAMES / FPS, _FLOOR_RADIUS, _SPACING, self.rng), self.gap()
        both = [crowd_poses(paths, [Walker.draw(self.rng)], np.arange(_FRAMES), FPS) for _ in "ab"]
        self.poses = np.concatenate(both, axis=1)
        self.poses[gap.start :, 0] = self.poses[: gap.stop, 1] = np.nan

    def hidden(self) -> None:
        """One person vanishes for a moment."""
        self.poses = self.performer()
        self.poses[self.gap()] = np.nan

    def exchange(self, bodies: Sequence[Walker] = ()) -> None:
        """Two people vanish together, and in half of the takes go on along each other's path."""
        bodies, gap = bodies or [Walker.draw(self.rng) for _ in "ab"], self.gap()
        paths = walk_paths(2, _FRAMES / FPS, _CLOSE_RADIUS, _CLOSE_SPACING, self.rng)
        self.poses = crowd_poses(paths, bodies, np.arange(_FRAMES), FPS)
        if self.rng.random() < 0.5:
            exchanged = crowd_poses(paths, bodies[::-1], np.arange(_FRAMES), FPS)[:, ::-1]
            self.poses[gap.stop :] = exchanged[gap.stop :]
        self.poses[gap] = np.nan

    def twins(self) -> None:
        """Two people of one build vanish together for up to 2 s, and walk on."""
        first, gap = Walker.draw(self.rng), self.gap()
        bodies = first, replace(Walker.draw(self.rng), lengths=first.lengths)
        self.poses = self.walk(bodies, _CLOSE_RADIUS, _CLOSE_SPACING)
        self.poses[gap.start : 2 * gap.stop - gap.start] = np.nan

    def close(self) -> None:
        """Three people walk shoulder to shoulder."""
        self.poses = self.walk(
            [Walker.draw(self.rng) for _ in "abc"], _CLOSE_RADIUS, _CLOSE_SPACING
        )

    def flips(self) -> None:
        """All views but one swap left and right for 1 to 3 s, perhaps from the start."""
        self.poses, start = self.performer(), max(int(self.rng.integers(-30, 60)), 0)
        frames = slice(start, start + self.rng.integers(30, 90))
        swap = self.rng.choice([SWAP_ALL, SWAP_ALL, SWAP_LEGS | SWAP_HIPS, SWAP_LEGS])
        self.swaps[frames, self.rng.permutation(self.cameras)[1:]] = swap

    def statue(self) -> None:
        """A second person stands perfectly still."""
        still, angle = self.crowd(1)[:1], self.rng.uniform(0, 2 * np.pi)
        place = (_FLOOR_RADIUS + 0.3) * np.array([np.cos(angle), np.sin(angle), 0])
        still += place - still.mean((0, 1, 2)) * [1, 1, 0]
        walker = self.walk([Walker.draw(self.rng)], _CLOSE_RADIUS, _SPACING)
        self.poses = np.concatenate([walker, np.repeat(still, _FRAMES, axis=0)], axis=1)

    def poster(self) -> None:
        """That second person is a flat picture."""
        self.statue()
        picture, self.pictures = self.poses[:, 1], 1
        left = (
            picture[0, BODY_JOINTS.index("left_hip")] - picture[0, BODY_JOINTS.index("right_hip")]
        )
        normal = np.cross(left, UP) / length(np.cross(left, UP))
        picture -= ((picture - picture.mean((0, 1))) @ normal)[..., None] * normal

    def passer(self) -> None:
        """A second person is there for about a second."""
        self.poses, gap = self.crowd(2), self.gap()
        self.poses[: gap.start, 1] = self.poses[gap.stop + 15 :, 1] = np.nan


def draw_event(
    seed: int, clips: Sequence[np.ndarray] = (), event: str = "", cameras: int = 0
) -> FaultyTake:
    """Draw a take of four seconds. The arguments are as in `draw_take`."""
    rng, event = np.random.default_rng([seed, 3]), event or EVENTS[seed % len(EVENTS)]
    count = cameras or int(rng.choice(_CAMERA_COUNTS))
    step = rng.uniform(*_PAIR_DEGREES) if count == 2 else rng.uniform(*_ARC_DEGREES) / count
    rig, stage = Rig(tuple(place_cameras(step * np.arange(count), rng))), _Stage(rng, clips, count)
    getattr(stage, event)()
    noise, views = scaled_noise(rng.uniform(*_NOISE_FACTOR)), []
    for camera, swaps in zip(rig.cameras, stage.swaps.T, strict=True):
        counts, keypoints, _ = detect_people(stage.poses, camera, FPS, noise, rng)
        orders = swap_orders(BODY_JOINTS)[np.repeat(swaps, counts)]
        keypoints = np.take_along_axis(keypoints, orders[..., None], axis=1).astype("f4")
        views.append(
            View(camera.name, np.arange(_FRAMES), counts.astype("i4"), keypoints, size=camera.size)
        )
    detections = Detections(joint_names=BODY_JOINTS, fps=FPS, views=tuple(views))
    people = stage.poses[:, : stage.poses.shape[1] - stage.pictures]
    return FaultyTake(event, detections, rig, None, people, np.array(UP))


def compare(take: FaultyTake, motion: Motion) -> tuple[float, str]:
    """Return the mean error of the limb joints in metres, and what is wrong with the identities.

    Each pose is compared with the person who is nearest in its frame, with no alignment. The error
    is infinite if there is no pose. The identities are "mixed" if a track is on two people,
    "false" if it is on nobody, "split" if two tracks are on one, "lost" if none is, or else "".
    """
    errors, frames_on = [np.empty(0)], np.zeros((len(motion.people), take.poses.shape[1]), int)
    for counts, track in zip(frames_on, motion.people.values(), strict=True):
        inside = (track.frames >= 0) & (track.frames < len(take.poses))
        offsets = take.poses[track.frames[inside]] - track.positions[:][inside, None]
        distances = length(offsets[:, :, _LIMBS])
        known = np.isfinite(distances).sum(axis=-1)
        means = np.where(known, np.nansum(distances, axis=-1) / np.maximum(known, 1), np.inf)
        nearest = means.argmin(axis=1)
        own = distances[np.arange(len(nearest)), nearest]
        errors.append(own[np.isfinite(own)])
        counts += np.bincount(nearest[means.min(axis=1) < _ON_PERSON], minlength=len(counts))
    joined, on = np.concatenate(errors), frames_on >= _MIN_WRONG_FRAMES
    faults = {
        "mixed": (on.sum(axis=1) > 1).any(),
        "false": not on.any(axis=1).all(),
        "split": (on.sum(axis=0) > 1).any(),
        "lost": not on.any(axis=0).all(),
    }
    fault = next((name for name, found in faults.items() if found), "")
    return float(joined.mean()) if len(joined) else np.inf, fault
