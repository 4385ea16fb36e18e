"""The pinhole and fisheye camera model, and a rig of cameras in one world frame."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calib.distortion import distort, undistort


@dataclass(frozen=True, eq=False)
class Camera:
    """A pinhole or fisheye camera in OpenCV's convention: x_cam = rotation @ X + translation.

    Args:
        name: The name by which the camera is paired with its recording.
        matrix: [3, 3] the intrinsic matrix, in pixels.
        distortion: OpenCV's coefficients: k1 k2 p1 p2 k3 ..., or k1 to k4 for a fisheye.
        rotation: [3, 3] from the world's axes to the camera's.
        translation: [3] in the rig's unit of length.
        size: The image's width and height in pixels, if known.
        fisheye: Whether `distortion` belongs to OpenCV's fisheye model.

    Example:
        >>> import calib, numpy as np
        >>> matrix = np.array([[900.0, 0, 640], [0, 900, 360], [0, 0, 1]])
        >>> camera = calib.Camera("cam1", matrix, np.zeros(5), np.eye(3), np.zeros(3))
        >>> camera.project([1.0, 0.0, 3.0])
        array([940., 360.])
    """

    name: str
    matrix: np.ndarray
    distortion: np.ndarray
    rotation: np.ndarray
    translation: np.ndarray
    size: tuple[int, int] | None = None
    fisheye: bool = False

    @property
    def centre(self) -> np.ndarray:
        """[3] the camera's position in the world."""
        return -self.rotation.T @ self.translation

    @property
    def focal(self) -> float:
        """The mean focal length in pixels."""
        return float(abs(self.matrix[0, 0]) + abs(self.matrix[1, 1])) / 2

    def project(self, points: np.ndarray) -> np.ndarray:
        """Project points into the image.

        Args:
            points: [..., 3] in the world.

        Returns:
            [..., 2] pixels; NaN behind the camera and outside the distortion model's valid range.
        """
        local = np.asarray(points, np.float64) @ self.rotation.T + self.translation
        plane = local[..., :2] / np.where(local[..., 2:] > 0, local[..., 2:], np.nan)
        plane = distort(plane, self.distortion, self.fisheye)
        return plane @ self.matrix[:2, :2].T + self.matrix[:2, 2]

    def normalise(self, pixels: np.ndarray) -> np.ndarray:
        """Undistort pixels to normalised image coordinates.

        Args:
            pixels: [..., 2], which may hold NaN.

        Returns:
            [..., 2] on the plane z = 1; NaN for a pixel that no ray is projected to.
        """
        centred = np.asarray(pixels, np.float64) - self.matrix[:2, 2]
        plane = centred @ np.linalg.inv(self.matrix[:2, :2]).T
        return undistort(plane, self.distortion, self.fisheye)

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        """Back-project pixels to rays from `centre`.

        Args:
            pixels: [..., 2], which may hold NaN.

        Returns:
            [..., 3] unit directions in the world; NaN where `normalise` gives NaN.
        """
        plane = self.normalise(pixels)
        local = np.concatenate([plane, np.ones_like(plane[..., :1])], -1)
        return local @ self.rotation / np.linalg.norm(local, axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Rig:
    """Cameras that share one world frame.

    Args:
        cameras: The cameras.
        metric: Whether lengths are known to be metres. False where a file names no unit.
        up: [3] the unit vector that points up, if known.
        source: What messages call the file that the rig was read from.
        file_unit: The factor by which that file's lengths have been multiplied.
        unposed: The names of the cameras that the file lists without a pose.
        upright_turns: By camera name, the clockwise quarter turns that the file states for
            showing a sideways camera's images.
        ignores_rotation: Whether the cameras describe videos as they are stored, before the
            rotation that their metadata asks for.
        position_error: How far the calibration's known uncertainty may displace the people, as a
            root mean square in the rig's unit. It is 0 where none is known.

    Example:
        >>> import calib, numpy as np
        >>> camera = calib.Camera("cam1", np.eye(3), np.zeros(5), np.eye(3), np.ones(3))
        >>> rig = calib.Rig((camera,), up=np.array([0.0, 0.0, 1.0]))
        >>> rig.transformed(scale=2).cameras[0].centre
        array([-2., -2., -2.])
    """

    cameras: tuple[Camera, ...]
    metric: bool = True
    up: np.ndarray | None = None
    source: str = "the calibration"
    file_unit: float = 1.0
    unposed: tuple[str, ...] = ()
    upright_turns: dict[str, int] = field(default_factory=dict)
    ignores_rotation: bool = False
    position_error: float = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        """The cameras' names, in order."""
        return tuple(camera.name for camera in self.cameras)

    def transformed(
        self,
        scale: float = 1.0,
        rotation: np.ndarray | None = None,
        shift: np.ndarray | None = None,
    ) -> Rig:
        """Express the rig in the world frame X' = scale * rotation @ X + shift.

        Args:
            scale: New units of length in one old unit.
            rotation: [3, 3]; the identity by default.
            shift: [3] in the new unit; zero by default.

        Returns:
            A rig that projects X' to the pixels to which this one projects X.
        """
        world_rotation = np.eye(3) if rotation is None else rotation
        world_shift = np.zeros(3) if shift is None else shift
        cameras = tuple(
            replace(
                camera,
                rotation=camera.rotation @ world_rotation.T,
                translation=scale * camera.translation
                - camera.rotation @ world_rotation.T @ world_shift,
            )
            for camera in self.cameras
        )
        up = None if self.up is None else world_rotation @ self.up
        return replace(
            self,
            cameras=cameras,
            up=up,
            file_unit=self.file_unit * scale,
            position_error=self.position_error * scale,
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the cameras, `metric`, `up` and any `position_error` as plain values for JSON."""
        cameras = [
            {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(camera).items()}
            for camera in self.cameras
        ]
        up = None if self.up is None else self.up.tolist()
        error = {"position_error": self.position_error} if self.position_error else {}
        return {"cameras": cameras, "metric": self.metric, "up": up, **error}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Rig:
        """Rebuild a rig from the values that `to_dict` returned."""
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
        up = None if values["up"] is None else np.array(values["up"], float)
        return cls(cameras, values["metric"], up, position_error=values.get("position_error", 0.0))


def intrinsic_matrix(fx: float, fy: float, cx: float, cy: float) -> np.ndarray:
    return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]], float)


def ideal_camera(
    name: str, size: tuple[int, int], focal: float, *, fisheye: bool = False
) -> Camera:
    """A camera at the origin, with a centred principal point and no distortion."""
    matrix = intrinsic_matrix(focal, focal, (size[0] - 1) / 2, (size[1] - 1) / 2)
    distortion = np.zeros(4 if fisheye else 5)
    return Camera(name, matrix, distortion, np.eye(3), np.zeros(3), size, fisheye)


def at_origin(camera: Camera) -> Camera:
    """The camera with the identity as its pose."""
    return replace(camera, rotation=np.eye(3), translation=np.zeros(3))


def has_pose(camera: Camera) -> bool:
    """False for a camera of which only the intrinsics are known: its translation is NaN."""
    return bool(np.isfinite(camera.translation).all())
