"""Synthetic multi-view scenes with ground truth, for tests, benchmarks and the demo."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.camera import Rig
from mocap.data import Detections, Motion, Source, Track, View
from mocap.errors import MocapError
from mocap.research.simulation.camera_ring import UP, ring_rig
from mocap.research.simulation.crowd import Walker, crowd_poses, walk_paths
from mocap.research.simulation.detector import DetectorNoise, detect_people
from mocap.rows import Rows, RowWriter, blocks
from mocap.skeleton import BODY_JOINTS

_CHUNK = 600  # frames whose noise is drawn together; fixed, so that a seed means one scene
# The floor plan, in metres, keeps everyone in view. The floor's area grows with the crowd.
_FLOOR_MARGIN, _FLOOR_RADIUS_PER_PERSON, _SPACING = 0.7, 0.55, 0.8
_CLOSE_SPACING = 0.45  # shoulder to shoulder
_RING_MARGIN, _RING_RADIUS_FACTOR = 2.8, 1.2


@dataclass(frozen=True, eq=False)
class Scene:
    """Cameras, their detections, and the motion that they show."""

    rig: Rig  # in metres with Z up: ready for `match`
    detections: Detections  # of BODY_JOINTS, aligned
    truth: Motion
    owners: tuple[Rows, ...]  # for each view, int16 [N]: each detection's person, or -1 if false


def _gather_poses(truth: Motion, frames: np.ndarray) -> np.ndarray:
    """[T, people, J, 3] in some consecutive frames of the take; NaN where somebody is absent."""
    poses = np.full((len(frames), len(truth.people), len(BODY_JOINTS), 3), np.nan)
    for p, track in enumerate(truth.people.values()):
        own = slice(*np.searchsorted(track.frames, [frames[0], frames[-1] + 1]))
        poses[np.searchsorted(frames, track.frames[own]), p] = track.positions[own]
    return poses


def simulate_detections(
    truth: Motion, rig: Rig, detector_noise: DetectorNoise | None = None, seed: int = 0
) -> Scene:
    """Simulate detections of a motion of BODY_JOINTS. Inside `spill_to`, memory is bounded."""
    if truth.joint_names != BODY_JOINTS or not truth.people:
        raise MocapError(f"The simulator needs people with the joints {', '.join(BODY_JOINTS)}.")
    frames = np.unique(np.concatenate([track.frames for track in truth.people.values()]))
    detector_noise, views, owners = detector_noise or DetectorNoise(), [], []
    for v, camera in enumerate(rig.cameras):
        rng, counts = np.random.default_rng([seed, 1, v]), np.zeros(len(frames), "i4")
        keypoints, owner = RowWriter((len(BODY_JOINTS), 3), "f4"), RowWriter((), "i2")
        for part in blocks(len(frames), _CHUNK):
            poses = _gather_poses(truth, frames[part])
            counts[part], points, people = detect_people(
                poses, camera, truth.fps, detector_noise, rng
            )
            keypoints.append(points)
            owner.append(people)
        views.append(View(camera.name, frames, counts, keypoints.finish(), size=camera.size))
        owners.append(owner.finish())
    detections = Detections(joint_names=BODY_JOINTS, fps=truth.fps, views=tuple(views))
    return Scene(rig, detections, truth, tuple(owners))


def simulate(
    people: int = 2,
    cameras: int = 4,
    seconds: float = 4.0,
    seed: int = 0,
    *,
    fps: float = 30.0,
    close: bool = False,
    clips: Sequence[np.ndarray] = (),
    detector_noise: DetectorNoise | None = None,
    rig: Rig | None = None,
) -> Scene:
    """Simulate people who walk about inside a ring of cameras, or in front of `rig`.

    With `close` they walk shoulder to shoulder. `clips`, each [T, 19, 3] at `fps` as from
    `body_points`, replace the procedural bodies.
    """
    if min(people, cameras) < 1 or round(seconds * fps) < 1:
        raise MocapError("A scene needs a person, a camera and a frame at least.")
    rng, frames = np.random.default_rng([seed, 0]), np.arange(round(seconds * fps))
    if close:
        radius, spacing = _CLOSE_SPACING * np.sqrt(people), _CLOSE_SPACING
    else:
        radius, spacing = _FLOOR_MARGIN + _FLOOR_RADIUS_PER_PERSON * np.sqrt(people), _SPACING
    bodies = [clips[p % len(clips)] if clips else Walker.draw(rng) for p in range(people)]
    paths = walk_paths(people, seconds, radius, spacing, rng)
    rig = rig or ring_rig(cameras, _RING_MARGIN + _RING_RADIUS_FACTOR * radius, rng)
    shape = (len(BODY_JOINTS), 3)
    writers = [(RowWriter(shape, "f4"), RowWriter(shape[:1], "u1")) for _ in bodies]
    for part in blocks(len(frames), _CHUNK):
        poses = crowd_poses(paths, bodies, frames[part], fps)
        for p, (positions, source) in enumerate(writers):
            positions.append(poses[:, p])
            source.append(np.full(poses.shape[::2], Source.MEASURED))
    tracks = {str(p): Track(frames, a.finish(), b.finish()) for p, (a, b) in enumerate(writers)}
    truth = Motion(
        joint_names=BODY_JOINTS,
        fps=fps,
        stage="triangulated",
        up=np.array(UP),
        people=tracks,
        rig=rig,
    )
    return simulate_detections(truth, rig, detector_noise, seed)
