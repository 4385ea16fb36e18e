"""Cameras and keypoints as compiled code reads them, with the noise that sets every threshold."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.camera import Rig
from mocap.data import Matches
from mocap.errors import MocapError
from mocap.triangulation.algebra import Record, Vector, dot, inner, minus, vector

MAX_CAMERAS = 255
CAMERA = np.dtype(
    [
        ("right", "f8", 3),  # the camera's axes in the world
        ("down", "f8", 3),
        ("forward", "f8", 3),
        ("centre", "f8", 3),  # metres
        ("usual_distance", "f8"),  # metres to the people; 0 where unknown
        ("field", "f8", 2),  # half the image's width and height on the plane z = 1
    ]
)
_SUREST = 1.25  # times the usual confidence: a higher score says no more about the noise


@dataclass(frozen=True, eq=False)
class Noise:
    """How far keypoints lie from the truth: one standard deviation a coordinate."""

    pixels: np.ndarray  # [V] at the camera's usual distance and confidence
    distance: np.ndarray  # [V] metres: the usual one
    confidence: np.ndarray  # [V] the usual one
    joints: np.ndarray  # [J] a factor for each joint, about 1

    def details(self) -> dict[str, Any]:
        """What `Matches.stats["noise"]` keeps beside `Matches.noise`."""
        return {
            "distance_m": self.distance.tolist(),
            "confidence": self.confidence.tolist(),
            "joint_factor": self.joints.tolist(),
        }

    @classmethod
    def of(cls, matches: Matches) -> Noise:
        """The noise that matching measured; plain pixel noise where it left no details."""
        kept, count = matches.stats.get("noise", {}), len(matches.noise)
        return cls(
            np.asarray(matches.noise, float),
            np.array(kept.get("distance_m", [0.0] * count)),
            np.array(kept.get("confidence", [0.8] * count)),
            np.array(kept.get("joint_factor", [1.0] * len(matches.joint_names))),
        )


def camera_records(rig: Rig, noise: Noise) -> np.ndarray:
    """CAMERA [V]"""
    if len(rig.cameras) > MAX_CAMERAS:
        raise MocapError(
            f"The take has {len(rig.cameras)} cameras, and the limit is {MAX_CAMERAS}. "
            "Choose some with --cameras."
        )
    records = [
        (*camera.rotation, camera.centre, usual, np.abs(camera.matrix[:2, 2]) / camera.focal)
        for camera, usual in zip(rig.cameras, noise.distance, strict=True)
    ]
    return np.array(records, CAMERA)


def observe(rig: Rig, noise: Noise, view: int, keypoints: np.ndarray, least: float) -> np.ndarray:
    """One view's keypoints [N, J, 3] as [N, J, 4]: x, y and noise on the plane z = 1, confidence.

    All four are 0 for a keypoint that is unseen or less sure than `least`.
    """
    camera = rig.cameras[view]
    confidence = keypoints[..., 2].astype(float)
    with np.errstate(all="ignore"):
        plane = camera.normalise(keypoints[..., :2])
        sureness = np.minimum(confidence / noise.confidence[view], _SUREST)
        spread = noise.pixels[view] / camera.focal * noise.joints / sureness
        if camera.fisheye:  # undistortion stretches the rim, and the noise with it
            spread = spread * (1 + (plane**2).sum(-1)) ** 0.75
    out = np.concatenate([plane, spread[..., None], confidence[..., None]], -1)
    out[~(np.isfinite(out).all(-1) & (confidence > 0) & (confidence >= least))] = 0
    return out


def observe_all(rig: Rig, noise: Noise, keypoints: np.ndarray, least: float) -> np.ndarray:
    """One person's keypoints [T, V, J, 3] as observations [T, J, V, 4]."""
    views = range(len(rig.cameras))
    return np.stack([observe(rig, noise, v, keypoints[:, v], least) for v in views], axis=2)


@inner
def variance_at(camera: Record, spread: float, reach: float) -> float:
    """A keypoint's variance in m^2 across its ray, `reach` metres from the camera.

    Half of a detector's error is fixed in pixels, and half grows with the person in the image.
    """
    usual = camera.usual_distance if camera.usual_distance > 0 else reach
    return spread * spread * (reach * reach + usual * usual) / 2


@inner
def project(camera: Record, point: Vector) -> Vector:
    """x and y on the plane z = 1, and the depth."""
    to = minus(point, vector(camera.centre))
    depth = dot(to, vector(camera.forward))
    return dot(to, vector(camera.right)) / depth, dot(to, vector(camera.down)) / depth, depth


@inner
def direction(camera: Record, x: float, y: float) -> Vector:
    """The unit ray in the world through a point on the plane z = 1."""
    s = 1.0 / np.sqrt(1.0 + x * x + y * y)
    return (
        s * (x * camera.right[0] + y * camera.down[0] + camera.forward[0]),
        s * (x * camera.right[1] + y * camera.down[1] + camera.forward[1]),
        s * (x * camera.right[2] + y * camera.down[2] + camera.forward[2]),
    )
