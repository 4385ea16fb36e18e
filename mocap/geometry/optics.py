"""Cameras and keypoints as compiled code reads them, with the noise that sets every threshold."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calib.camera import Camera, Rig
from mocap.data import Matches
from mocap.errors import MocapError
from mocap.geometry.algebra import Record, Vector, dot, kernel, minus, tiny, vector

MAX_CAMERAS = 255
CAMERA = np.dtype(
    [
        ("right", "f8", 3),  # the camera's axes in the world
        ("down", "f8", 3),
        ("forward", "f8", 3),
        ("centre", "f8", 3),  # metres
        ("usual_distance", "f8"),  # metres to the people; 0 where unknown
        ("field", "f8", 2),  # half the image's width and height on the plane z = 1
        ("usual_confidence", "f8"),
        ("spread", "f8"),  # a usual keypoint's standard deviation on the plane z = 1
        ("unproject", "f8", (2, 3)),  # pixels to the distorted plane
        ("lens", "f8", 5),  # k1 k2 p1 p2 k3; NaN for a lens of any other model
    ]
)
KNOTS = 11  # of the curve from confidence to noise
_SUREST = 1.25  # times the usual confidence: a higher score says no more about the noise
_IN_PIXELS = 0.25  # share of the variance that is fixed in pixels, not in metres at the person


@dataclass(frozen=True, eq=False)
class Noise:
    """How far keypoints lie from the truth: one standard deviation a coordinate."""

    pixels: np.ndarray  # [V] at the camera's usual distance and confidence
    distance: np.ndarray  # [V] metres: the usual one
    confidence: np.ndarray  # [V] the usual one
    joints: np.ndarray  # [J] a factor for each joint, about 1
    # [KNOTS] factors on the law that noise is inverse to confidence, from none up to _SUREST
    curve: np.ndarray = field(default_factory=lambda: np.ones(KNOTS))

    def knots(self, confidence: np.ndarray) -> np.ndarray:
        """Where confidences [..., V] lie on the curve."""
        return np.minimum(confidence / self.confidence / _SUREST, 1) * (KNOTS - 1)

    def details(self) -> dict[str, Any]:
        """What `Matches.stats["noise"]` keeps beside `Matches.noise`."""
        return {
            "distance_m": self.distance.tolist(),
            "confidence": self.confidence.tolist(),
            "joint_factor": self.joints.tolist(),
            "confidence_factor": self.curve.tolist(),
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
            np.array(kept.get("confidence_factor", [1.0] * KNOTS)),
        )


def _lens(camera: Camera) -> np.ndarray:
    padded = np.append(camera.distortion, np.zeros(5))
    return np.full(5, np.nan) if camera.fisheye or padded[5:].any() else padded[:5]


@tiny
def _undistort(lens: np.ndarray, u: float, v: float) -> tuple[float, float]:
    """A fast path of `Camera.normalise` by Newton's method; NaN where that must decide."""
    k1, k2, p1, p2, k3 = lens[0], lens[1], lens[2], lens[3], lens[4]
    x, y = u, v
    for _ in range(8):
        r2 = x * x + y * y
        gain = 1.0 + r2 * (k1 + r2 * (k2 + r2 * k3)) + 2.0 * (p1 * y + p2 * x)
        slope = 2.0 * (k1 + r2 * (2.0 * k2 + 3.0 * r2 * k3))
        du, dv = u - x * gain - p2 * r2, v - y * gain - p1 * r2
        if not (gain > 0.5 and gain + slope * r2 > 0.3):  # near the fold of the polynomial
            break
        if du * du + dv * dv < 1e-18:
            return x, y
        xx, yy = gain + slope * x * x + 4.0 * p2 * x, gain + slope * y * y + 4.0 * p1 * y
        xy = slope * x * y + 2.0 * (p1 * x + p2 * y)
        scale = 1.0 / (xx * yy - xy * xy)
        x, y = x + scale * (yy * du - xy * dv), y + scale * (xx * dv - xy * du)
    return np.nan, np.nan


@kernel
def _observe(
    cameras: np.ndarray,
    views: np.ndarray,
    keypoints: np.ndarray,
    factors: np.ndarray,
    curve: np.ndarray,
    least: float,
    seen: np.ndarray,
) -> int:
    left = 0
    for n in range(len(views)):
        camera = cameras[views[n]]
        for j in range(len(factors)):
            x, y, confidence = keypoints[n, j, 0], keypoints[n, j, 1], keypoints[n, j, 2]
            if confidence >= least and confidence > 1e-6 and abs(x) + abs(y) + confidence < 1e7:
                u = camera.unproject[0, 0] * x + camera.unproject[0, 1] * y + camera.unproject[0, 2]
                v = camera.unproject[1, 0] * x + camera.unproject[1, 1] * y + camera.unproject[1, 2]
                seen[n, j, 0], seen[n, j, 1] = _undistort(camera.lens, u, v)
                sureness = min(confidence / camera.usual_confidence, _SUREST)
                at = sureness / _SUREST * (KNOTS - 1)
                knot = min(int(at), KNOTS - 2)
                factor = factors[j] * (curve[knot] + (at - knot) * (curve[knot + 1] - curve[knot]))
                seen[n, j, 2], seen[n, j, 3] = camera.spread * factor / sureness, confidence
                left += np.isnan(seen[n, j, 0])
    return left


class Optics:
    """A rig with its noise, which turns keypoints into observations.

    An observation is x, y and their noise on the undistorted plane z = 1, and the confidence. All
    four are 0 for a keypoint that is unseen or less sure than `least`.
    """

    def __init__(self, rig: Rig, noise: Noise, least: float) -> None:
        if len(rig.cameras) > MAX_CAMERAS:
            raise MocapError(
                f"The take has {len(rig.cameras)} cameras, and the limit is {MAX_CAMERAS}. "
                "Choose some with --cameras."
            )
        self.rig, self.noise, self.least = rig, noise, float(least)
        self.cameras = cameras = np.zeros(len(rig.cameras), CAMERA)
        matrices = np.array([camera.matrix for camera in rig.cameras], float)
        focals = np.array([camera.focal for camera in rig.cameras])
        axes = np.array([camera.rotation for camera in rig.cameras]).swapaxes(0, 1)
        cameras["right"], cameras["down"], cameras["forward"] = axes
        cameras["centre"] = [camera.centre for camera in rig.cameras]
        cameras["field"] = np.abs(matrices[:, :2, 2]) / focals[:, None]
        cameras["usual_distance"], cameras["usual_confidence"] = noise.distance, noise.confidence
        cameras["spread"] = np.maximum(noise.pixels, 1e-3) / focals
        cameras["unproject"] = np.linalg.inv(matrices)[:, :2]
        cameras["lens"] = [_lens(camera) for camera in rig.cameras]

    @property
    def metres(self) -> np.ndarray:
        """[V] each camera's noise at its usual distance."""
        return self.cameras["spread"] * self.noise.distance

    def observe(self, views: np.ndarray, keypoints: np.ndarray) -> np.ndarray:
        """Keypoints [N, J, 3] in the cameras `views` [N] as observations [N, J, 4]."""
        keypoints, seen = np.array(keypoints, "f4", order="C"), np.zeros((*keypoints.shape[:2], 4))
        if _observe(
            self.cameras, views, keypoints, self.noise.joints, self.noise.curve, self.least, seen
        ):
            left = np.isnan(seen[..., 0])
            for v in np.unique(views[left.any(1)]):
                camera, own = self.rig.cameras[v], np.nonzero(left & (views == v)[:, None])
                plane, spread = camera.normalise(keypoints[own][:, :2]), seen[own][:, 2]
                if camera.fisheye:  # undistortion stretches the rim, and the noise with it
                    spread = spread * (1 + (plane**2).sum(-1)) ** 0.75
                seen[own[0], own[1], :3] = np.column_stack([plane, spread])
            seen[np.isnan(seen[..., 0])] = 0
        return seen

    def observe_poses(self, keypoints: np.ndarray) -> np.ndarray:
        """One person's keypoints [T, V, J, 3] as observations [T, J, V, 4]."""
        rows, views, joints, _ = keypoints.shape
        seen = self.observe(np.tile(np.arange(views), rows), keypoints.reshape(-1, joints, 3))
        return seen.reshape(rows, views, joints, 4).swapaxes(1, 2).copy()


@tiny
def variance_at(camera: Record, spread: float, reach: float) -> float:
    """A keypoint's variance in m^2 across its ray, `reach` metres from the camera.

    Most of a detector's error grows with the person in the image.
    """
    usual = camera.usual_distance if camera.usual_distance > 0 else reach
    return spread * spread * (_IN_PIXELS * reach * reach + (1.0 - _IN_PIXELS) * usual * usual)


@tiny
def project(camera: Record, point: Vector) -> Vector:
    """x and y on the plane z = 1, and the depth."""
    to = minus(point, vector(camera.centre))
    depth = dot(to, vector(camera.forward))
    return dot(to, vector(camera.right)) / depth, dot(to, vector(camera.down)) / depth, depth


@tiny
def direction(camera: Record, x: float, y: float) -> Vector:
    """The unit ray in the world through a point on the plane z = 1."""
    s = 1.0 / np.sqrt(1.0 + x * x + y * y)
    return (
        s * (x * camera.right[0] + y * camera.down[0] + camera.forward[0]),
        s * (x * camera.right[1] + y * camera.down[1] + camera.forward[1]),
        s * (x * camera.right[2] + y * camera.down[2] + camera.forward[2]),
    )
