"""The prior with one view and with no future, beside the lifting network and the live filter.

python -m benchmarks.evidence [--split val] [--ckpt FILE]

The detector is the simulated one of the prior's training, which favours the prior.
"""

from __future__ import annotations

import argparse
from dataclasses import replace

import numpy as np

import mocap
from benchmarks.gaps import TOPIC, Bench, Clips, as_motion, stacked
from benchmarks.results import publish
from mmdm import body
from mocap import Motion, RefineSettings
from mocap.body.sliding import OneEuroFilter
from mocap.geometry.vectors import Z_UP, length, orthonormal_frame, unit
from mocap.monocular.network import lift
from mocap.monocular.sighting import Sighting, ray_covariance, shows_person
from mocap.research.evaluation.cmu_completion import FPS
from mocap.research.simulation.keypoint_noise import KeypointNoise, draw_keypoint_noise
from mocap.research.training.corruption import OneView, film_one_view, triangulate_rays
from mocap.skeleton import LIMB_JOINTS

_LIMBS = body.indices(*LIMB_JOINTS)
_CLIPS, _FRAMES = 32, 96
_DEPTH_NOISE = 0.07  # metres; BlazePose's own 3D poses are about so far from markers
_ENDS = (40, 68, 96)  # the frames after which a clip is cut off
_CAMERAS = np.array([[5.0, 2.5, 1.5], [5.0, -2.5, 1.5]])
_SIGMA = 0.014  # metres: all of the errors of `KeypointNoise` together


def refine_each_way(points: Clips, covariances: Clips, ckpt: str | None) -> dict[str, np.ndarray]:
    """The stacked positions after the Kalman smoother and after the prior."""
    motion: Motion = as_motion(points, FPS)
    tracks = zip(motion.people.items(), covariances, strict=True)
    people = {name: replace(track, covariance=own) for (name, track), own in tracks}
    methods = {"Kalman": RefineSettings("classical"), "prior": RefineSettings(ckpt=ckpt)}
    motion = replace(motion, people=people)
    return {name: stacked(mocap.refine(motion, settings)) for name, settings in methods.items()}


def lift_view(view: OneView) -> tuple[np.ndarray, np.ndarray]:
    """The lifting network's points from the rays alone, and their covariances."""
    forward = np.nanmean(view.points, (0, 1)) - view.camera
    right = np.cross(forward, Z_UP)
    axes = orthonormal_frame(right, np.cross(forward, right))
    rays, rows = (view.points - view.camera) @ axes, np.flatnonzero(shows_person(view.points))
    plane, confidence = rays[..., :2] / rays[..., 2:], view.confidence[..., None]
    cues = np.concatenate([plane, confidence + 0 * plane[..., :1], np.nan * confidence], -1)[rows]
    sighting = Sighting(rows / FPS, cues, lift(cues, rows / FPS, axes[2]))
    points, covariance = np.full_like(view.points, np.nan), view.covariance.copy()
    points[rows] = view.camera + sighting.points @ axes.T
    directions = unit(points[rows] - view.camera)
    covariance[rows] = ray_covariance(directions, sighting.sigma, 2 * sighting.lifted.depth_error)
    return np.where(np.isnan(view.points), np.nan, points), covariance


def one_view(clips: Clips, ckpt: str | None) -> None:
    rng = np.random.default_rng(0)
    views = [film_one_view(clip, FPS, rng, _DEPTH_NOISE) for clip in clips]
    sources = {
        "a detector's noisy depths": ([v.points for v in views], [v.covariance for v in views]),
        "the lifting network": tuple(map(list, zip(*map(lift_view, views), strict=True))),
    }
    found = [
        [np.concatenate(points), *refine_each_way(points, covariances, ckpt).values()]
        for points, covariances in sources.values()
    ]
    offsets = np.array(found) - np.concatenate(clips)
    errors = length(offsets - offsets[..., body.HIPS, :].mean(-2, keepdims=True))[..., _LIMBS]
    means = 1000 * errors[:, :, np.isfinite(errors).all((0, 1))].mean(-1)
    note = (
        f"{len(clips)} CMU clips in one simulated camera. The seen limb joints' error from the "
        "mid-hip in mm, before any body fit. A take with one camera uses the second row."
    )
    rows = [[name, *row.round(1)] for name, row in zip(sources, means, strict=True)]
    publish(TOPIC, "One view", ("depths from", "as they are", "Kalman", "prior"), rows, note)


def no_future(clips: Clips, ckpt: str | None) -> None:
    rng, points, covariances, truth, filtered = np.random.default_rng(0), [], [], [], []
    for clip in clips:
        noise = draw_keypoint_noise(rng, len(clip), len(_CAMERAS), FPS, KeypointNoise())
        seen = triangulate_rays(clip, _CAMERAS, *noise, _SIGMA)
        live = OneEuroFilter(len(body.JOINTS))
        followed = [live(frame / FPS, pose) for frame, pose in enumerate(seen.positions)]
        for end in _ENDS:
            points.append(seen.positions[:end])
            covariances.append(np.linalg.inv(seen.precision[:end] + 1e-6 * np.eye(3)))
            truth.append(clip[end - 1])
            filtered.append(followed[end - 1])
    newest = np.cumsum([len(own) for own in points]) - 1
    found = {"triangulated": np.concatenate(points)[newest], "the live filter": np.array(filtered)}
    found |= {name: x[newest] for name, x in refine_each_way(points, covariances, ckpt).items()}
    errors = [1000 * np.nanmean(length(x - truth)[:, _LIMBS]) for x in found.values()]
    note = (
        f"{len(clips)} CMU clips in two simulated cameras, cut off at {len(_ENDS)} places. The "
        "measured limb joints' error in the newest frame, in mm, before any body fit."
    )
    publish(TOPIC, "No future", list(found), [np.round(errors, 1)], note)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("test", "val"), default="test")
    parser.add_argument("--ckpt")
    given = parser.parse_args()
    long = [clip[:_FRAMES] for clip in Bench(given.split, None, []).cmu if len(clip) >= _FRAMES]
    # The lifting network takes everybody to be of the reference size.
    clips = [clip / body.body_size(body.bone_lengths(clip[0])) for clip in long]
    clips = [clip - clip.mean((0, 1)) * [1, 1, 0] for clip in clips]
    chosen = [clips[i] for i in np.linspace(0, len(clips) - 1, min(_CLIPS, len(clips)), dtype=int)]
    one_view(chosen, given.ckpt)
    no_future(chosen, given.ckpt)


if __name__ == "__main__":
    main()
