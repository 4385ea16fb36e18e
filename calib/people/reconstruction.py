"""Incremental structure from motion on people's keypoints: camera poses, and unknown intrinsics.

Two cameras initialise the rig and the others are registered one by one. After each step the people
are associated again and a bundle adjustment follows. Several initial pairs are tried, because a
pair alone can fit a wrong geometry well.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from calib import arrays
from calib.bundle import BundleFit, IntrinsicsPrior, Observations, RigidBodies, bundle_adjust
from calib.camera import Camera
from calib.errors import CalibrationError
from calib.people.association import Groups, MultiViewKeypoints, associate, triangulate
from calib.people.initialisation import fit_two_views, register_camera, relative_pose

# This budget trades time against the chance of a wrong rig. The search runs on few frames and
# points; only its best result is adjusted on all frames.
_SEARCH_FRAMES, _SEARCH_POINTS = 50, 700
_SEARCH_ITERATIONS, _COMPLETE_RIG_ITERATIONS = 10, 15
_PAIRS_TRIED, _PAIRS_GROWN = 6, 3
_FINAL_ROUNDS = ((10, 1500), (40, 5000))  # iterations and points
# The search ends once this share of each camera's detections is in groups of three views.
_CONCLUSIVE_FRACTION = 0.7

# The association threshold is a multiple of the estimated noise, within limits that are fractions
# of a person's size. A higher one keeps noisier detections, and more wrong ones.
_THRESHOLD_SIGMAS, _MIN_THRESHOLD, _MAX_THRESHOLD = 4, 0.03, 0.08
_INLIER_SCALE = _MIN_THRESHOLD / 2
# An initial pair's score is scaled by min(1, base + slope * sin(parallax)). Pairs less than about
# 30 degrees apart match many people, but give poor depth.
_PARALLAX_BASE, _PARALLAX_SLOPE = 0.2, 1.5

_MIN_POINTS = 20  # This is about one body.
_MIN_NOISE = 0.001  # This fraction of a person's size keeps the weights finite on exact input.
_MEDIAN_ERROR_SIGMAS = 1.1  # This is near the median length of a 2D Gaussian error (1.18).
# A joint that stays in a cube of this fraction of a person's size repeats its error.
_VOXEL_SIZE = 0.1


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Some or all of the cameras, and the people, in arbitrary axes and scale."""

    cameras: dict[int, Camera]  # by their index in the keypoints
    groups: Groups
    bodies: np.ndarray  # [N, J, 3]
    errors: np.ndarray  # [N, V, J] pixels; NaN where unused
    noise: float  # standard deviation of a keypoint's coordinate, over the person's size
    voxels_per_joint: float  # how many distinct positions a joint takes, on average
    fit: BundleFit

    def parallax(self, a: int, b: int) -> float:
        """The median angle in degrees between two cameras, as seen from the people."""
        points = self.bodies[np.isfinite(self.bodies[..., 0])]
        to_a, to_b = (self.cameras[v].centre - points for v in (a, b))
        sines = np.linalg.norm(np.cross(to_a, to_b), axis=-1)
        return float(np.degrees(np.median(np.arctan2(sines, (to_a * to_b).sum(-1)))))


def reconstruct(
    keypoints: MultiViewKeypoints,
    priors: Sequence[IntrinsicsPrior],
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Reconstruction:
    """Find the rig that explains most keypoints. It may lack cameras, so `validate` it."""
    report = progress or (lambda done, total: None)
    rng = np.random.default_rng(seed)
    subset = MultiViewKeypoints(arrays.subsample(keypoints.pixels, _SEARCH_FRAMES))
    candidates = []
    for done, pair in enumerate(initial_pairs(subset, priors, rng)[:_PAIRS_GROWN]):
        report(done + 1, _PAIRS_GROWN + 2)
        candidates.append(_register_others(subset, priors, pair, rng))
        if _is_conclusive(subset, candidates[-1]):
            break
    best: Reconstruction | None = max(
        candidates, key=lambda c: count_support(subset, c), default=None
    )
    report(_PAIRS_GROWN + 1, _PAIRS_GROWN + 2)
    for iterations, max_points in _FINAL_ROUNDS:
        best = best and reassociate(keypoints, priors, best, iterations, max_points)
    if best is None:
        raise CalibrationError(
            "No two cameras agree on where the people are. They must see the same people at the "
            "same moments, from positions well apart: check that the videos are of one take and "
            'in sync (`sync="auto"`).'
        )
    return best


def initial_pairs(
    keypoints: MultiViewKeypoints, priors: Sequence[IntrinsicsPrior], rng: np.random.Generator
) -> list[Reconstruction]:
    """Reconstructions from two cameras with fixed intrinsics, the most promising first."""
    pairs = list(combinations(range(len(priors)), 2))
    pairs = [pairs[i] for i in rng.permutation(len(pairs))]
    # By the fraction of shared frames, in quarters, so that near ties stay in random order.
    pairs.sort(key=lambda pair: -round(4 * keypoints.occupied[:, list(pair)].all(1).mean()))
    pixels = np.where(keypoints.usable[..., None, None], keypoints.pixels, np.nan)
    fixed = [IntrinsicsPrior(prior.mean) for prior in priors]
    ranked = []
    for a, b in pairs[:_PAIRS_TRIED]:
        first, second = priors[a].mean, priors[b].mean
        matched = fit_two_views(first.normalise(pixels[:, a]), second.normalise(pixels[:, b]), rng)
        posed = matched and relative_pose(first, second, matched.a, matched.b)
        if not posed:
            continue
        cameras = {a: posed[0], b: posed[1]}
        pair = _adjust(keypoints, fixed, cameras, associate(keypoints, cameras, _MIN_THRESHOLD))
        if pair:
            sine = np.sin(np.radians(pair.parallax(a, b)))
            weight = min(1, _PARALLAX_BASE + _PARALLAX_SLOPE * sine)
            ranked.append((count_support(keypoints, pair) * weight, pair))
    return [pair for _, pair in sorted(ranked, key=lambda entry: -entry[0])]


def _register_others(
    keypoints: MultiViewKeypoints,
    priors: Sequence[IntrinsicsPrior],
    current: Reconstruction,
    rng: np.random.Generator,
) -> Reconstruction:
    """Add the remaining cameras. One that fails is tried again after another has been added."""
    waiting = [v for v in range(len(priors)) if v not in current.cameras]
    failed: list[int] = []
    while waiting:
        frames = current.groups.frames
        v = max(waiting, key=lambda v: keypoints.usable[frames, v].any(-1).sum())
        waiting.remove(v)
        larger = None
        if registered := register_camera(keypoints, v, priors[v].mean, frames, current.bodies, rng):
            groups = Groups(frames, current.groups.members.copy())
            camera, groups.members[:, v] = registered
            larger = _adjust(keypoints, priors, {**current.cameras, v: camera}, groups)
        larger = larger and reassociate(keypoints, priors, larger, _SEARCH_ITERATIONS)
        if larger:
            current, waiting, failed = larger, waiting + failed, []
        else:
            failed.append(v)
    return reassociate(keypoints, priors, current, _COMPLETE_RIG_ITERATIONS) or current


def count_support(keypoints: MultiViewKeypoints, candidate: Reconstruction) -> float:
    """A soft count of the keypoints that the reconstruction explains."""
    relative = candidate.errors / candidate.groups.gather(keypoints.sizes)[..., None]
    return float(np.nansum(1 / (1 + (relative / _INLIER_SCALE) ** 2)))


def _is_conclusive(keypoints: MultiViewKeypoints, candidate: Reconstruction) -> bool:
    """Whether three or more cameras agree closely on most of every camera's people."""
    groups = candidate.groups[candidate.groups.view_counts >= 3]
    matched = (groups.members >= 0).sum(0) / np.maximum(keypoints.usable.sum((0, 2)), 1)
    return bool(matched.min() > _CONCLUSIVE_FRACTION and candidate.noise < _INLIER_SCALE)


def reassociate(
    keypoints: MultiViewKeypoints,
    priors: Sequence[IntrinsicsPrior],
    current: Reconstruction,
    iterations: int,
    max_points: int = _SEARCH_POINTS,
) -> Reconstruction | None:
    """Associate the people afresh with the current cameras, and adjust."""
    threshold = float(np.clip(_THRESHOLD_SIGMAS * current.noise, _MIN_THRESHOLD, _MAX_THRESHOLD))
    cameras = dict(sorted(current.cameras.items()))
    groups = associate(keypoints, cameras, threshold)
    return _adjust(keypoints, priors, cameras, groups, iterations, max_points)


def _adjust(
    keypoints: MultiViewKeypoints,
    priors: Sequence[IntrinsicsPrior],
    cameras: Mapping[int, Camera],
    groups: Groups,
    iterations: int = _SEARCH_ITERATIONS,
    max_points: int = _SEARCH_POINTS,
) -> Reconstruction | None:
    """Bundle adjustment on a sample of the groups' joints. None if too few can be triangulated."""
    pixels, sizes = groups.gather(keypoints.pixels), groups.gather(keypoints.sizes)
    bodies, views = triangulate(cameras, pixels), list(cameras)
    valid = np.isfinite(bodies[..., 0])
    if valid.sum() < _MIN_POINTS:
        return None
    noise = _estimate_noise(_reprojection_errors(cameras, bodies, pixels) / sizes[..., None])
    voxel_weights = _voxel_weights(bodies, valid)
    sample, weights = _systematic_resample(voxel_weights, max_points)
    n, j = np.argwhere(valid)[sample].T
    observations = Observations(
        pixels[n, :, j][:, None, views], noise * sizes[n][:, None, views], weights[:, None, None]
    )
    points = RigidBodies.from_points(bodies[n, j])
    fit = bundle_adjust(
        [priors[v] for v in views], list(cameras.values()), points, observations, iterations
    )
    cameras = dict(zip(views, fit.cameras, strict=True))
    bodies = triangulate(cameras, pixels)
    if np.isfinite(bodies[..., 0]).sum() < _MIN_POINTS:
        return None
    errors = _reprojection_errors(cameras, bodies, pixels)
    noise = _estimate_noise(errors / sizes[..., None])
    voxels_per_joint = float(voxel_weights.sum() / valid.any(0).sum())
    return Reconstruction(cameras, groups, bodies, errors, noise, voxels_per_joint, fit)


def _reprojection_errors(
    cameras: Mapping[int, Camera], bodies: np.ndarray, pixels: np.ndarray
) -> np.ndarray:
    errors = np.full(pixels.shape[:-1], np.nan)
    for v, camera in cameras.items():
        errors[:, v] = np.linalg.norm(camera.project(bodies) - pixels[:, v], axis=-1)
    return errors


def _estimate_noise(errors: np.ndarray) -> float:
    """The keypoints' standard deviation, from their relative reprojection errors [N, V, J].

    A point seen in n views absorbs 3 of its 2n degrees of freedom, which shrinks its errors.
    """
    views = np.maximum((~np.isnan(errors)).sum(1, keepdims=True), 2)
    median = arrays.median((errors / np.sqrt(1 - 1.5 / views)).ravel())
    return float(np.clip(median / _MEDIAN_ERROR_SIGMAS, _MIN_NOISE, 1))


def _voxel_weights(bodies: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """[K] weights of the valid joints, which count a joint once per voxel however long it stays."""
    voxel = _VOXEL_SIZE * float(arrays.median(arrays.extent(bodies))) + 1e-12
    keys = np.column_stack([np.nonzero(valid)[1], np.floor(bodies[valid] / voxel)])
    return 1 / arrays.row_counts(keys)


def _systematic_resample(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` indices, drawn in proportion to the weights, and weights of the same sum."""
    if len(weights) <= count:
        return np.arange(len(weights)), weights
    step = weights.sum() / count
    drawn = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) * step)
    indices, repeats = np.unique(drawn, return_counts=True)
    return indices, repeats * step
