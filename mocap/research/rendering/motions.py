"""Recorded motion in our model's coordinates, to be played on any body."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from mocap.body.model import PELVIS_ANGLES, PELVIS_POSITION
from mocap.body.person import shared_generic_tree, tree_of
from mocap.body.stage import fit
from mocap.body.tree import Tree
from mocap.data import Body, Motion, Source, Track
from mocap.geometry.vectors import Z_UP
from mocap.research import cmu
from mocap.research.motion_sets import read_motion_sets
from mocap.research.simulation.cmu_keypoints import body_points
from mocap.skeleton import BODY_JOINTS

_LAB_LEG = 0.79  # The gait lab's subject has this many metres from hip to ankle.
# The training poses come from every so many CMU clips, and so many frames of each clip.
_CLIP_STEP, _CMU_FRAMES, _OTHER_FRAMES = 3, 20, 25


@dataclass(frozen=True, eq=False)
class Movement:
    times: np.ndarray  # [T] seconds from 0
    poses: np.ndarray  # [T, Q] radians, and the pelvis's position in lengths of a leg

    @classmethod
    def of_body(cls, body: Body) -> Movement:
        (track,) = body.people.values()
        poses, tree = np.array(track.pose, float), tree_of(track.shape)
        poses[:, tree.columns(PELVIS_POSITION)] /= leg_length(tree)
        return cls((track.frames - track.frames[0]) / body.fps, poses)

    def at(self, times: np.ndarray, tree: Tree) -> np.ndarray:
        """[T, Q] the poses of a body with this tree."""
        poses = make_interp_spline(self.times, self.poses)(times)
        poses[:, tree.columns(PELVIS_POSITION)] *= leg_length(tree)
        return poses

    def changed(self, **degrees: float | np.ndarray) -> Movement:
        """Add to some coordinates."""
        poses = self.poses.copy()
        for name, change in degrees.items():
            poses[:, shared_generic_tree().coordinates.index(name)] += np.radians(change)
        return replace(self, poses=poses)

    def degrees(self, name: str) -> np.ndarray:
        return np.degrees(self.poses[:, shared_generic_tree().coordinates.index(name)])


def leg_length(tree: Tree) -> float:
    return -sum(tree.segments[tree.names.index(n)].before[1, 3] for n in ("tibia_r", "talus_r"))


def fit_movement(points: np.ndarray, fps: float) -> Movement:
    """Fit our model to BODY_JOINTS [T, 19, 3] with Z up."""
    measured = np.full(points.shape[:2], Source.MEASURED, np.uint8)
    people = {"0": Track(np.arange(len(points)), points, measured)}
    motion = Motion(
        joint_names=BODY_JOINTS, fps=fps, stage="refined", up=np.array(Z_UP), people=people
    )
    return Movement.of_body(fit(motion))


def lab_movement(path: Path) -> Movement:
    """A gait lab's inverse kinematics, from a .mot file of Rajagopal's model."""
    names, *rows = path.read_text().split("endheader")[1].strip().splitlines()
    table = dict(zip(names.split(), np.loadtxt(rows).T, strict=True))
    # OpenSim's pelvis tilts, lists and turns. Ours does so in the opposite order.
    pelvis = Rotation.from_euler("ZXY", np.column_stack([table[n] for n in PELVIS_ANGLES]), True)
    table |= zip(PELVIS_ANGLES[::-1], pelvis.as_euler("YXZ", True).T, strict=True)
    tree = shared_generic_tree()
    poses = np.tile(tree.rest, (len(rows), 1))
    for column, name in enumerate(tree.coordinates):
        if name in table:
            poses[:, column] = table[name] * (
                1 / _LAB_LEG if name in PELVIS_POSITION else np.pi / 180
            )
    return Movement(table["time"] - table["time"][0], poses)


def cmu_clips(folder: Path, rows: list[dict[str, str]]) -> Iterator[tuple[str, np.ndarray]]:
    """The name and BODY_JOINTS [T, 19, 3] of the clips in these rows of the CMU index."""
    rng, names = np.random.default_rng(0), {row["clip"] for row in rows}
    for archive in sorted({row["archive"] for row in rows}):
        for name, bvh in cmu.read_archive(folder / archive, names.__contains__):
            yield name, body_points(bvh, rng)


def training_poses(data: Path) -> np.ndarray:
    """[N, Q] single poses from the `train` splits, of CMU and of the other motion sets."""
    index = cmu.read_index(data / "cmu")
    rows = [row for row in index if row["split"] == "train" and row["glitch_frames"] == "0"]
    clips = [(points, _CMU_FRAMES) for _, points in cmu_clips(data / "cmu", rows[::_CLIP_STEP])]
    others = read_motion_sets(data / "motion", "train", np.random.default_rng(0))
    clips += [(points, _OTHER_FRAMES) for _, points, _ in others]
    # At one frame a second, the fit does not smooth.
    samples = (points[:: len(points) // count + 1] for points, count in clips)
    return np.vstack([fit_movement(points, 1.0).poses for points in samples])
