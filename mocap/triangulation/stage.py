"""From matched keypoints to 3D joints."""

from __future__ import annotations

from dataclasses import asdict
from itertools import combinations

import numpy as np

from calib.camera import Rig
from mocap.data import Matches, Motion, Progress, Track, collect
from mocap.rows import blocks
from mocap.triangulation.settings import TriangulateSettings


def rays(rig: Rig, keypoints: np.ndarray) -> np.ndarray:
    """Keypoints [..., V, J, 3] to unit world directions [..., J, V, 3]; zero where unseen."""
    out = []
    for v, camera in enumerate(rig.cameras):
        plane = camera.normalise(keypoints[..., v, :, :2])
        out.append(np.concatenate([plane, np.ones_like(plane[..., :1])], -1) @ camera.rotation)
    d = np.stack(out, -2)
    return np.nan_to_num(d / np.linalg.norm(d, axis=-1, keepdims=True))


def intersect(d: np.ndarray, centres: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The point nearest to weighted rays, and its covariance."""
    across = (np.eye(3) - d[..., :, None] * d[..., None, :]) * w[..., None, None]
    inverse = np.linalg.inv(across.sum(-3) + 1e-6 * np.eye(3))
    return np.einsum("...ij,...j", inverse, np.einsum("...vij,vj->...i", across, centres)), inverse


def _block(matches: Matches, keypoints: np.ndarray, s: TriangulateSettings) -> dict:
    cameras = matches.rig.cameras
    centres = np.array([c.centre for c in cameras])
    d = rays(matches.rig, keypoints)
    conf = np.swapaxes(keypoints[..., 2], -1, -2)
    conf = np.where(conf > s.min_confidence, conf, 0)
    noise = matches.noise / np.array([c.focal for c in cameras])

    def misses(x: np.ndarray) -> np.ndarray:
        to = x[..., None, :] - centres
        return np.linalg.norm(to / np.linalg.norm(to, axis=-1, keepdims=True) - d, axis=-1) / noise

    best, used = np.full(conf.shape[:-1], -1.0), np.zeros(conf.shape, bool)
    for pair in combinations(range(len(cameras)), 2):
        r = misses(intersect(d, centres, conf * np.isin(np.arange(len(cameras)), pair))[0])
        score = (conf * np.maximum(1 - (r / s.outlier_sigmas) ** 2, 0)).sum(-1)
        used[score > best] = ((r < s.outlier_sigmas) & (conf > 0))[score > best]
        best = np.maximum(best, score)
    x = intersect(d, centres, conf * used)[0]
    reach = np.linalg.norm(x[..., None, :] - centres, axis=-1)
    x, cov = intersect(d, centres, conf * used / (noise * reach) ** 2)
    count = used.sum(-1)
    good, camera = count > 1, conf.argmax(-1)
    ray = ~good & (conf.max(-1) > 0)
    rms = np.sqrt((misses(x) ** 2 * used).sum(-1) / np.maximum(2 * count - 3, 1))
    direction = np.take_along_axis(d, camera[..., None, None], -2)[..., 0, :]
    return {
        "positions": np.where(good[..., None], x, np.nan).astype("f4"),
        "source": good.astype("u1"),
        "confidence": np.where(good, (conf * used).sum(-1), conf.max(-1)).astype("f4"),
        "error": np.where(good, 1 - np.exp(-rms / 5), 1).astype("f4"),
        "views": np.where(good, count, ray).astype("u1"),
        "covariance": np.where(good[..., None, None], cov, np.nan).astype("f4"),
        "ray_camera": np.where(ray, camera, -1).astype("i2"),
        "ray_direction": np.where(ray[..., None], direction, np.nan).astype("f4"),
        "ray_noise": np.where(ray, noise[camera], np.nan).astype("f4"),
    }


def triangulate(
    matches: Matches,
    settings: TriangulateSettings | None = None,
    *,
    progress: Progress | None = None,
) -> Motion:
    """Every person's joints in 3D, each with its error, or the one ray that sees it."""
    s = settings or TriangulateSettings()
    people = {
        name: Track(
            p.frames, **collect(_block(matches, p.keypoints[b], s) for b in blocks(len(p.frames)))
        )
        for name, p in matches.people.items()
    }
    assert matches.rig.up is not None
    errors = dict(zip(matches.rig.names, matches.noise.tolist(), strict=True))
    return Motion(
        joint_names=matches.joint_names,
        fps=matches.fps,
        settings={**matches.settings, "triangulate": asdict(s)},
        stats={**matches.stats, "reprojection_px": errors},
        notes=matches.notes,
        stage="triangulated",
        up=matches.rig.up,
        people=people,
        rig=matches.rig,
    )
