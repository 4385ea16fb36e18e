"""The camera model, and a rig of cameras in one world frame."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

_UNDISTORT_STEPS = 50


@dataclass(frozen=True, eq=False)
class Camera:
    """A pinhole or fisheye camera in OpenCV's convention: x_cam = rotation @ X + translation."""

    name: str
    matrix: np.ndarray  # [3, 3] pixels
    distortion: np.ndarray  # OpenCV's order: k1 k2 p1 p2 k3 ..., or k1..k4 for a fisheye
    rotation: np.ndarray  # [3, 3]
    translation: np.ndarray  # [3] the rig's unit
    size: tuple[int, int] | None = None  # width, height in pixels
    fisheye: bool = False

    @property
    def centre(self) -> np.ndarray:
        """[3] the camera's place in the world."""
        return -self.rotation.T @ self.translation

    @property
    def focal(self) -> float:
        """The mean focal length in pixels."""
        return float(abs(self.matrix[0, 0]) + abs(self.matrix[1, 1])) / 2

    def project(self, points: np.ndarray) -> np.ndarray:
        """World points [..., 3] to pixels [..., 2]; NaN behind the camera."""
        local = np.asarray(points, np.float64) @ self.rotation.T + self.translation
        plane = local[..., :2] / np.where(local[..., 2:] > 0, local[..., 2:], np.nan)
        if plane.size and (self.fisheye or self.distortion.any()):
            import cv2

            flat = np.ascontiguousarray(plane.reshape(-1, 1, 2))
            if self.fisheye:
                flat = cv2.fisheye.distortPoints(flat, np.eye(3), self.distortion)
            else:
                rays, zero = np.dstack([flat, np.ones((len(flat), 1))]), np.zeros(3)
                flat = cv2.projectPoints(rays, zero, zero, np.eye(3), self.distortion)[0]
            plane = flat.reshape(plane.shape)
        return plane @ self.matrix[:2, :2].T + self.matrix[:2, 2]

    def normalise(self, pixels: np.ndarray) -> np.ndarray:
        """Pixels [..., 2] to undistorted points [..., 2] on the plane z = 1; NaN stays NaN."""
        centred = np.asarray(pixels, np.float64) - self.matrix[:2, 2]
        plane = centred @ np.linalg.inv(self.matrix[:2, :2]).T
        known = np.isfinite(plane).all(-1)
        if known.any() and (self.fisheye or self.distortion.any()):
            import cv2

            flat, eye = np.ascontiguousarray(plane[known][:, None]), np.eye(3)
            stop = (cv2.TERM_CRITERIA_COUNT + cv2.TERM_CRITERIA_EPS, _UNDISTORT_STEPS, 1e-9)
            solve = cv2.fisheye.undistortPoints if self.fisheye else cv2.undistortPoints
            plane[known] = solve(flat, eye, self.distortion, R=eye, P=eye, criteria=stop)[:, 0]
        return plane


@dataclass(frozen=True, eq=False)
class Rig:
    """Cameras that share one world frame."""

    cameras: tuple[Camera, ...]
    metric: bool = True  # lengths are known to be metres; False where the file names no unit
    up: np.ndarray | None = None  # [3] unit vector, where it is known

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(camera.name for camera in self.cameras)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, from which `from_dict` makes the same rig."""
        cameras = [
            {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(camera).items()}
            for camera in self.cameras
        ]
        up = None if self.up is None else self.up.tolist()
        return {"cameras": cameras, "metric": self.metric, "up": up}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Rig:
        cameras = tuple(
            Camera(
                name=c["name"],
                matrix=np.array(c["matrix"], float),
                distortion=np.array(c["distortion"], float),
                rotation=np.array(c["rotation"], float),
                translation=np.array(c["translation"], float),
                size=None if c["size"] is None else (c["size"][0], c["size"][1]),
                fisheye=c["fisheye"],
            )
            for c in values["cameras"]
        )
        up = values["up"]
        return cls(cameras, values["metric"], None if up is None else np.array(up, float))
