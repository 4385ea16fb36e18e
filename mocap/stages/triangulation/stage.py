"""The triangulation stage: robust multi-view triangulation of every person, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import groupby

import numpy as np

from mocap.data import Matches, Motion, Progress, Source, Track, collect
from mocap.errors import MocapError
from mocap.geometry.keypoint_blocks import sample_keypoints, small_blocks
from mocap.geometry.noise_estimation import fit_reweighted
from mocap.geometry.observations import (
    CONFIDENCE,
    KEYPOINT_CONFIDENCE,
    NOISE,
    NOISE_FACTORS,
    KeypointNoise,
    MeasurementModel,
)
from mocap.geometry.point_fit import covariance_matrices, fit_joints
from mocap.parallel import parallel_map
from mocap.skeleton import bones, both_sides
from mocap.stages.anatomy.correction import CentredPerson
from mocap.stages.finger_lengths import reject_finger_outliers
from mocap.stages.triangulation.gating import Reach
from mocap.stages.triangulation.plausibility import WINDOW, apply_priors, measure_bones
from mocap.stages.triangulation.reprojection import REPROJECTION_PIXELS, measure_reprojection
from mocap.stages.triangulation.settings import TriangulateSettings
from mocap.stages.triangulation.visibility import CONTEXT, find_guesses, usual_confidence

# Track.error = 1 - exp(-expected 3D error / ERROR_SCALE). Stored files and the training data of
# the shipped models use this scale.
ERROR_SCALE = 0.16  # m
# A ray that another view contradicts may be the wrong one of the two, so its noise is multiplied.
_CONTRADICTED_RAY_FACTOR = 2.0
_SAMPLED_POSES = 40  # This many poses of each person give their bone lengths.
_REPROJECTED_POSES = 80  # This many of the whole take give the reprojection errors.
_THREADS = 2
_HEAD = ("nose", *both_sides("ear"))
# The fields of a joint that no camera sees.
_UNSEEN = dict.fromkeys(("positions", "covariance", "ray_direction", "ray_noise"), np.nan)
_UNSEEN |= {"source": Source.MISSING, "confidence": 0, "error": 1, "views": 0, "ray_camera": -1}


@dataclass(frozen=True, eq=False)
class _Block:
    """Some of a person's rows, with a margin on either side for what depends on time."""

    person: str
    frames: np.ndarray  # int64 [T]
    keypoints: np.ndarray  # [T, V, J, 3]
    sigmas: np.ndarray | None  # [T, V, J] as in CentredPerson
    own: slice  # the rows that are not margin
    bones: np.ndarray  # BONE
    reach: Reach
    usual_confidence: np.ndarray  # [V]


@dataclass(frozen=True, eq=False)
class _Triangulator:
    matches: Matches
    settings: TriangulateSettings
    model: MeasurementModel

    def triangulate_poses(self, keypoints: np.ndarray) -> np.ndarray:
        """Return the points [N, J, 3] of keypoints [N, V, J, 3], each frame on its own."""
        observations = self.model.observe_poses(keypoints)
        fits, _ = fit_joints(self.model.cameras, observations, self.settings.outlier_sigmas)
        return fits["point"]

    def reprojection(self) -> dict[str, float]:
        """Each camera's error in pixels, in which people count by the time that they are seen."""
        if not self.matches.people:
            return {}
        keypoints = sample_keypoints(list(self.matches.people.values()), _REPROJECTED_POSES)
        points = self.triangulate_poses(keypoints)
        return measure_reprojection(self.model.rig, keypoints, points, self.model.min_confidence)

    def split(self, name: str) -> Iterator[_Block]:
        """Cut a person's rows into blocks, each with what a sample of their poses tells of them."""
        person, names = self.matches.people[name], self.matches.joint_names
        keypoints = sample_keypoints([person], _SAMPLED_POSES)
        points = self.triangulate_poses(keypoints)
        skeleton, reach = measure_bones(points, bones(names)), Reach.measure(names, points)
        usual = usual_confidence(self._confidence(keypoints), self.model.noise.confidence)
        for part in small_blocks(len(person.frames), len(self.model.cameras) * len(names)):
            wide, own = self._widen(part, CONTEXT + WINDOW)
            frames, keypoints = person.frames[wide], person.keypoints[wide]
            sigmas = person.sigmas[wide] if isinstance(person, CentredPerson) else None
            yield _Block(name, frames, keypoints, sigmas, own, skeleton, reach, usual)

    def solve(self, block: _Block) -> dict[str, np.ndarray]:
        """Return the fields of a Track for the block's own rows."""
        fps, limit, cameras = self.matches.fps, self.settings.outlier_sigmas, self.model.cameras
        rows, own = self._widen(block.own, WINDOW)
        relative = self._confidence(block.keypoints) / block.usual_confidence[:, None].astype("f4")
        observations = self.model.observe_poses(block.keypoints[rows])
        if block.sigmas is not None:
            _blend_noise(observations, block.sigmas[rows], self.model.noise.distance)
        head = [i for i, name in enumerate(self.matches.joint_names) if name in _HEAD]
        observations[find_guesses(relative, block.frames, fps, head)[rows]] = 0
        fits, inliers = fit_reweighted(cameras, observations, limit)
        rays = apply_priors(
            cameras, observations, block.frames[rows], fps, block.bones, limit, fits, inliers
        )
        fields = self._track_fields(observations[own], fits[own], inliers[own], rays[own])
        _drop_out_of_reach(fields, block.reach, cameras)
        return fields

    def _widen(self, rows: slice, seconds: float) -> tuple[slice, slice]:
        """The rows with a margin on either side, and their place within those."""
        margin = int(seconds * self.matches.fps)
        start = max(rows.start - margin, 0)
        return slice(start, rows.stop + margin), slice(rows.start - start, rows.stop - start)

    def _confidence(self, keypoints: np.ndarray) -> np.ndarray:
        confidence = keypoints[..., KEYPOINT_CONFIDENCE]
        return np.where(confidence >= self.settings.min_confidence, confidence, 0)

    def _track_fields(
        self, observations: np.ndarray, fits: np.ndarray, inliers: np.ndarray, rays: np.ndarray
    ) -> dict[str, np.ndarray]:
        measured, covariance = fits["inliers"] >= 2, covariance_matrices(fits)
        expected = np.sqrt(np.einsum("tjii->tj", covariance))
        confidence = np.einsum("tjv,tjv->tj", observations[..., CONFIDENCE], inliers)
        direction, noise = np.full((*rays.shape, 3), np.nan), np.full(rays.shape, np.nan)
        single = np.nonzero(rays >= 0)
        x, y, sigma, confidence[single] = observations[(*single, rays[single])].T
        camera, length = self.model.cameras[rays[single]], np.sqrt(1 + x**2 + y**2)
        toward = x[:, None] * camera["right"] + y[:, None] * camera["down"] + camera["forward"]
        direction[single] = toward / length[:, None]
        # To radians: the geometric mean of the radial scale, length^-2, and the tangential one.
        factor = np.where(fits["visible"][single] > 1, _CONTRADICTED_RAY_FACTOR, 1.0)
        noise[single] = sigma / length**1.5 * factor
        return {
            "positions": fits["point"].astype("f4"),
            "source": np.where(measured, Source.MEASURED, Source.MISSING).astype("u1"),
            "confidence": confidence.astype("f4"),
            "error": np.where(measured, 1 - np.exp(-expected / ERROR_SCALE), 1).astype("f4"),
            "views": np.where(measured, fits["inliers"], rays >= 0).astype("u1"),
            "covariance": np.where(measured[..., None, None], covariance, np.nan).astype("f4"),
            "ray_camera": rays,
            "ray_direction": direction.astype("f4"),
            "ray_noise": noise.astype("f4"),
        }


def _blend_noise(observations: np.ndarray, sigmas: np.ndarray, distances: np.ndarray) -> None:
    """Give observations [T, J, V, 4] the geometric mean of their noise and `sigmas` [T, V, J].

    The first is measured on this take, and the second knows which joints a pose and a view hide.
    """
    learned = sigmas.swapaxes(1, 2) / np.where(distances > 0, distances, np.nan)
    noise = observations[..., NOISE]
    np.sqrt(noise * learned, out=noise, where=np.isfinite(learned))


def _drop_out_of_reach(fields: dict[str, np.ndarray], reach: Reach, cameras: np.ndarray) -> None:
    """Make the points, and then the rays, that cannot belong to the body unseen, in place."""

    def drop(joints: np.ndarray) -> None:
        for name, value in _UNSEEN.items():
            fields[name][joints] = value

    drop(reach.exceeded(fields["positions"]))
    views, directions = fields["ray_camera"], fields["ray_direction"]
    drop(reach.exceeded_by_rays(fields["positions"], cameras, views, directions))


def _solve_blocks(
    solver: _Triangulator, blocks: Iterator[_Block], total: int, progress: Progress | None
) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """Yield each block's person and fields, in order. Only this thread reads and writes rows."""
    done = 0
    for block, fields in parallel_map(solver.solve, blocks, _THREADS):
        yield block.person, fields
        done += len(fields["source"])
        if progress:
            progress(done, total)


def triangulate(
    matches: Matches,
    settings: TriangulateSettings | None = None,
    *,
    progress: Progress | None = None,
) -> Motion:
    """Triangulate every person's joints. The public `mocap.triangulate` also lifts one view."""
    settings, rig = settings or TriangulateSettings(), matches.rig
    if rig.up is None:
        raise MocapError("The matches' calibration has no up axis. Match again, with `up=`.")
    model = MeasurementModel(rig, KeypointNoise.from_matches(matches), settings.min_confidence)
    solver, notes = _Triangulator(matches, settings, model), matches.notes
    if matches.stat(NOISE_FACTORS) is None:
        notes += ("The matches have no measured noise model, so `noise` holds for every joint.",)
    blocks = (block for name in matches.people for block in solver.split(name))
    total = sum(len(person.frames) for person in matches.people.values())
    solved = _solve_blocks(solver, blocks, total, progress)
    people = {
        name: Track(matches.people[name].frames, **collect(fields for _, fields in parts))
        for name, parts in groupby(solved, lambda part: part[0])
    }
    motion = Motion(
        joint_names=matches.joint_names,
        fps=matches.fps,
        settings={**matches.settings, "triangulate": asdict(settings)},
        stats=matches.stats,
        notes=notes,
        stage="triangulated",
        up=rig.up,
        people=people,
        rig=rig,
    )
    return reject_finger_outliers(motion.with_stat(REPROJECTION_PIXELS, solver.reprojection()))
