"""The camera model, and a rig of cameras in one world frame."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calib import lens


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
        """World points [..., 3] to pixels [..., 2]; NaN behind the camera or beyond its lens."""
        local = np.asarray(points, np.float64) @ self.rotation.T + self.translation
        plane = local[..., :2] / np.where(local[..., 2:] > 0, local[..., 2:], np.nan)
        plane = lens.distort(plane, self.distortion, self.fisheye)
        return plane @ self.matrix[:2, :2].T + self.matrix[:2, 2]

    def normalise(self, pixels: np.ndarray) -> np.ndarray:
        """Pixels [..., 2] to undistorted points [..., 2] on the plane z = 1.

        NaN stays NaN, and a pixel that no ray reaches under the lens model becomes NaN.
        """
        centred = np.asarray(pixels, np.float64) - self.matrix[:2, 2]
        plane = centred @ np.linalg.inv(self.matrix[:2, :2]).T
        return lens.undistort(plane, self.distortion, self.fisheye)

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        """Pixels [..., 2] to unit directions [..., 3] in the world."""
        plane = self.normalise(pixels)
        local = np.concatenate([plane, np.ones_like(plane[..., :1])], -1)
        return local @ self.rotation / np.linalg.norm(local, axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Rig:
    """Cameras that share one world frame."""

    cameras: tuple[Camera, ...]
    metric: bool = True  # lengths are known to be metres; False where the file names no unit
    up: np.ndarray | None = None  # [3] unit vector, where it is known
    # About the file that the rig was read from; `to_dict` leaves these out.
    source: str = "the calibration"  # what to call it in messages
    file_unit: float = 1.0  # the factor by which its lengths have been multiplied
    unposed: tuple[str, ...] = ()  # cameras that it lists without a pose

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(camera.name for camera in self.cameras)

    def transformed(
        self,
        scale: float = 1.0,
        rotation: np.ndarray | None = None,
        shift: np.ndarray | None = None,
    ) -> Rig:
        """The same cameras in the world X' = scale * rotation @ X + shift."""
        turn = np.eye(3) if rotation is None else rotation
        move = np.zeros(3) if shift is None else shift
        cameras = tuple(
            replace(
                camera,
                rotation=camera.rotation @ turn.T,
                translation=scale * camera.translation - camera.rotation @ turn.T @ move,
            )
            for camera in self.cameras
        )
        up = None if self.up is None else turn @ self.up
        return replace(self, cameras=cameras, up=up, file_unit=self.file_unit * scale)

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
