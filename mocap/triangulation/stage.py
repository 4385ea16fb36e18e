"""From matched keypoints to 3D joints."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass

import numpy as np

from mocap.data import Matches, Motion, Progress, Sightings, Source, Track, collect
from mocap.errors import MocapError
from mocap.skeleton import bones
from mocap.triangulation.context import SECONDS, measure_bones, review
from mocap.triangulation.optics import Noise, camera_records, observe_all
from mocap.triangulation.points import covariance_matrices, fit_joints
from mocap.triangulation.residuals import reprojection_errors
from mocap.triangulation.sampling import evenly, light_blocks, rows_in_3d, take
from mocap.triangulation.settings import TriangulateSettings

ERROR_SCALE = 0.16  # metres: sigma = 1 - exp(-expected 3D error / ERROR_SCALE)
_SAMPLE = 64  # poses of each person, for their bones and the reprojection error


@dataclass(frozen=True, eq=False)
class _Triangulator:
    matches: Matches
    settings: TriangulateSettings
    noise: Noise
    cameras: np.ndarray  # CAMERA [V]

    def observe(self, keypoints: np.ndarray) -> np.ndarray:
        return observe_all(self.matches.rig, self.noise, keypoints, self.settings.min_confidence)

    def sample(self, person: Sightings) -> tuple[np.ndarray, np.ndarray]:
        """The person's BONE records, and reprojection errors [N, V, J] in pixels."""
        keypoints = take(person.keypoints, evenly(rows_in_3d(person), _SAMPLE))
        fits, _ = fit_joints(self.cameras, self.observe(keypoints), self.settings.outlier_sigmas)
        least = self.settings.min_confidence
        errors = reprojection_errors(self.matches.rig, keypoints, fits["point"], least)
        return measure_bones(fits["point"], bones(self.matches.joint_names)), errors

    def blocks(self, person: Sightings, skeleton: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
        """The fields of the person's Track. Each block is solved with its context around it."""
        fps, limit = self.matches.fps, self.settings.outlier_sigmas
        margin, width = int(SECONDS * fps), len(self.cameras) * len(self.matches.joint_names)
        for part in light_blocks(len(person.frames), width):
            wide = slice(max(part.start - margin, 0), min(part.stop + margin, len(person.frames)))
            seen = self.observe(person.keypoints[wide])
            fits, used = fit_joints(self.cameras, seen, limit)
            rays = review(self.cameras, seen, person.frames[wide], fps, skeleton, limit, fits, used)
            own = slice(part.start - wide.start, part.stop - wide.start)
            yield self._fields(seen[own], fits[own], used[own], rays[own])

    def _fields(
        self, seen: np.ndarray, fits: np.ndarray, used: np.ndarray, rays: np.ndarray
    ) -> dict[str, np.ndarray]:
        measured, covariance = fits["views"] >= 2, covariance_matrices(fits)
        expected = np.sqrt(np.trace(covariance, axis1=-2, axis2=-1))
        confidence = (seen[..., 3] * used).sum(-1)
        direction, noise = np.full((*rays.shape, 3), np.nan), np.full(rays.shape, np.nan)
        alone = np.nonzero(rays >= 0)
        x, y, spread, confidence[alone] = seen[(*alone, rays[alone])].T
        camera, length = self.cameras[rays[alone]], np.sqrt(1 + x**2 + y**2)
        toward = x[:, None] * camera["right"] + y[:, None] * camera["down"] + camera["forward"]
        direction[alone] = toward / length[:, None]
        # A ray that another view contradicts may well be the wrong one of the two.
        noise[alone] = spread / length**1.5 * np.where(fits["offered"][alone] > 1, 2.0, 1.0)
        return {
            "positions": fits["point"].astype("f4"),
            "source": np.where(measured, Source.MEASURED, Source.MISSING).astype("u1"),
            "confidence": confidence.astype("f4"),
            "error": np.where(measured, 1 - np.exp(-expected / ERROR_SCALE), 1).astype("f4"),
            "views": np.where(measured, fits["views"], rays >= 0).astype("u1"),
            "covariance": covariance.astype("f4"),
            "ray_camera": rays,
            "ray_direction": direction.astype("f4"),
            "ray_noise": noise.astype("f4"),
        }


def _medians(names: tuple[str, ...], errors: list[np.ndarray]) -> dict[str, float]:
    """Each camera's median of the errors [N, V, J]; a camera that sees nobody is left out."""
    medians = {}
    for v, name in enumerate(names):
        own = np.concatenate([[], *(e[:, v][np.isfinite(e[:, v])] for e in errors)])
        if own.size:
            medians[name] = round(float(np.median(own)), 3)
    return medians


def triangulate(
    matches: Matches,
    settings: TriangulateSettings | None = None,
    *,
    progress: Progress | None = None,
) -> Motion:
    """Every person's joints in 3D, each with its error, or else the one ray that sees it."""
    settings, rig, noise = settings or TriangulateSettings(), matches.rig, Noise.of(matches)
    if rig.up is None:
        raise MocapError("The matches' calibration has no up axis. Match again, with --up.")
    solver = _Triangulator(matches, settings, noise, camera_records(rig, noise))
    done, total = 0, sum(len(person.frames) for person in matches.people.values())

    def counted(parts: Iterator[dict[str, np.ndarray]]) -> Iterator[dict[str, np.ndarray]]:
        nonlocal done
        for part in parts:
            yield part
            done += len(part["source"])
            if progress:
                progress(done, total)

    people, errors = {}, []
    for name, person in matches.people.items():
        skeleton, sampled = solver.sample(person)
        errors.append(sampled.astype("f4"))
        people[name] = Track(person.frames, **collect(counted(solver.blocks(person, skeleton))))
    return Motion(
        joint_names=matches.joint_names,
        fps=matches.fps,
        settings={**matches.settings, "triangulate": asdict(settings)},
        stats={**matches.stats, "reprojection_px": _medians(rig.names, errors)},
        notes=matches.notes,
        stage="triangulated",
        up=rig.up,
        people=people,
        rig=rig,
    )
