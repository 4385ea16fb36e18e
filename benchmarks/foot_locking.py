"""The skeleton with and without foot locking, on simulated takes: python -m benchmarks.foot_locking

Each clip is filmed by four cameras with white keypoint noise, triangulated and refined.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from calib.arrays import subsample
from mocap.data import MatchedPerson, Matches, Motion
from mocap.geometry.vectors import Y_UP, Z_UP, align_up, angle_between, length
from mocap.kinematics.animation import fit_animation, joint_positions
from mocap.kinematics.skeleton_model import BONE_AT_JOINT, SkeletonMotion
from mocap.research import cmu
from mocap.research.motion_sets import read_motion_sets
from mocap.research.simulation.camera_ring import ring_rig
from mocap.research.simulation.cmu_keypoints import body_points
from mocap.skeleton import BODY_JOINTS, both_sides
from mocap.world.floor import find_floor, place_on_floor

JOINTS = list(BONE_AT_JOINT)
_HIPS, _KNEES, _ANKLES = (
    [JOINTS.index(name) for name in both_sides(part)] for part in ("hip", "knee", "ankle")
)
_NOISE_PIXELS, _CAMERAS, _RING_RADIUS = 4.0, 4, 5.0
_MAX_FRAMES = 300  # of a clip
_PLANTED_SPEED, _PLANTED_HEIGHT = 0.05, 0.15  # m/s and metres: a true ankle below both is planted
_POP_DEGREES = 10  # a knee pops where its angle's change in one frame is this far from the true one


def film(truth: np.ndarray, rng: np.random.Generator) -> Motion:
    """The refined motion of a simulated take of `truth` [T, BODY_JOINTS, 3]."""
    from mocap.stages.completion.stage import refine
    from mocap.stages.triangulation.stage import triangulate

    rig, frames = ring_rig(_CAMERAS, _RING_RADIUS, rng), np.arange(len(truth))
    pixels = np.stack([camera.project(truth) for camera in rig.cameras], axis=1)
    pixels += rng.normal(0, _NOISE_PIXELS, pixels.shape)
    keypoints = np.concatenate([pixels, np.full_like(pixels[..., :1], 0.9)], axis=-1)
    person = MatchedPerson(frames, np.zeros(pixels.shape[:2], "i2"), keypoints.astype("f4"))
    matches = Matches(
        joint_names=BODY_JOINTS,
        fps=cmu.FPS,
        rig=rig,
        frames=frames,
        noise=np.full(_CAMERAS, _NOISE_PIXELS),
        people={"0": person},
    )
    return refine(triangulate(matches))


def measure(truth: np.ndarray, motion: Motion, ground: bool) -> dict[str, np.ndarray]:
    """The samples of each figure. Both variants are placed on the same floor."""
    floor, to_y_up = find_floor(motion), align_up(np.array(Z_UP), Y_UP)
    placed = place_on_floor(motion, floor)
    animation = fit_animation(placed, placed.people["0"], ground=ground)
    assert animation is not None
    fitted = SkeletonMotion(animation.skeleton, animation.root[:], animation.rotations[:])
    ours = joint_positions(fitted, JOINTS)
    true = floor.from_world(truth[:, [BODY_JOINTS.index(name) for name in JOINTS]]) @ to_y_up.T
    speed, true_speed = (length(np.diff(x[:, _ANKLES], axis=0)) * motion.fps for x in (ours, true))
    planted = (true_speed < _PLANTED_SPEED) & (true[1:, _ANKLES, 1] < _PLANTED_HEIGHT)
    knee, true_knee = (
        np.degrees(angle_between(x[:, _HIPS] - x[:, _KNEES], x[:, _ANKLES] - x[:, _KNEES]))
        for x in (ours, true)
    )
    return {
        "speed": speed[planted],
        "true speed": true_speed[planted],
        "height": fitted.world()[0][..., 1].min(axis=1),
        "knee": np.abs(np.diff(knee - true_knee, axis=0)).ravel(),
        "error": length(ours - true).ravel(),
    }


def report(title: str, takes: Iterable[tuple[np.ndarray, Motion]]) -> None:
    takes = list(takes)
    for ground in (False, True):
        results = [measure(truth, motion, ground) for truth, motion in takes]
        pooled = {key: np.concatenate([one[key] for one in results]) for key in results[0]}
        print(
            f"{title}, {len(takes)} clips, {'locked' if ground else 'as it is'}: planted ankles "
            f"{pooled['speed'].mean() * 100:.1f} cm/s "
            f"(true {pooled['true speed'].mean() * 100:.1f}), "
            f"lowest joint {pooled['height'].min() * 100:.1f} cm, "
            f"knee pops {(pooled['knee'] > _POP_DEGREES).sum()} in {len(pooled['knee'])}, "
            f"error {pooled['error'].mean() * 1000:.2f} mm"
        )


def read_truths(data: Path, split: str, count: int) -> dict[str, list[np.ndarray]]:
    """Evenly chosen clips [T, BODY_JOINTS, 3] of each data set, centred in the ring of cameras."""
    rng = np.random.default_rng(0)
    accad = read_motion_sets(data / "motion", "train" if split == "val" else split, rng)
    sets = {
        "CMU": [body_points(clip.bvh, rng) for clip in cmu.read_clips(data / "cmu", split)],
        "ACCAD": [points for name, points, _ in accad if name.startswith(("Male1", "Female1"))],
    }
    chosen = {
        name: [clips[i][:_MAX_FRAMES] for i in subsample(np.arange(len(clips)), count)]
        for name, clips in sets.items()
    }
    return {
        name: [clip - clip.mean(axis=(0, 1)) * [1, 1, 0] for clip in clips]
        for name, clips in chosen.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--split", choices=("val", "test"), default="test")
    parser.add_argument("--clips", type=int, default=16, help="of each data set")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    for name, clips in read_truths(arguments.data, arguments.split, arguments.clips).items():
        report(f"{name} {arguments.split}", ((truth, film(truth, rng)) for truth in clips))


if __name__ == "__main__":
    main()
