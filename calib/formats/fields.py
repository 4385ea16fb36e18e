"""Checked cameras from the fields of any format. Faults are raised without the file's name."""

from __future__ import annotations

from typing import Any

import numpy as np

from calib import rotations
from calib.camera import Camera
from calib.errors import CalibrationError
from calib.lens import MAX_COEFFICIENTS

MAX_FILE_BYTES = 32_000_000
_LARGEST = 1e12


def numbers(value: Any, what: str, *counts: int) -> np.ndarray:
    """A flat array of finite numbers, of one of the lengths `counts` if any is given."""
    if value is None:
        raise CalibrationError(f"{what} is missing")
    if isinstance(value, str):
        value = value.replace(",", ".").split()
    try:
        flat = np.array(value, float).ravel()
    except (TypeError, ValueError, OverflowError):
        raise CalibrationError(f"{what} holds something other than numbers") from None
    if counts and len(flat) not in counts:
        expected = " or ".join(map(str, counts))
        raise CalibrationError(f"{what} has {len(flat)} numbers where {expected} belong")
    if not (np.abs(flat) < _LARGEST).all():
        raise CalibrationError(f"{what} holds a value that is not a finite number")
    return flat


def intrinsic_matrix(fx: float, fy: float, cx: float, cy: float, skew: float = 0) -> np.ndarray:
    return np.array([[fx, skew, cx], [0, fy, cy], [0, 0, 1]], float)


def make_camera(
    name: str,
    matrix: Any,
    distortion: Any,
    *,
    rotation: Any = None,
    translation: Any = None,
    centre: Any = None,
    size: Any = None,
    fisheye: bool = False,
) -> Camera:
    """The rotation is a vector or a matrix. A camera without a pose gets a NaN translation."""
    turn, shift = np.eye(3), np.full(3, np.nan)
    if any(part is not None for part in (rotation, translation, centre)):
        turn = _rotation(rotation, f"the rotation of camera {name}")
        if centre is None:
            shift = numbers(translation, f"the translation of camera {name}", 3)
        else:
            shift = -turn @ numbers(centre, f"the position of camera {name}", 3)
    return Camera(
        name=name,
        matrix=_matrix(matrix, f"the matrix of camera {name}"),
        distortion=_distortion(distortion, fisheye, f"the distortion of camera {name}"),
        rotation=turn,
        translation=shift,
        size=_size(size, f"the image size of camera {name}"),
        fisheye=fisheye,
    )


def has_pose(camera: Camera) -> bool:
    return bool(np.isfinite(camera.translation).all())


def _matrix(value: Any, what: str) -> np.ndarray:
    matrix = numbers(value, what, 9).reshape(3, 3)
    if not np.allclose(matrix[[1, 2, 2, 2], [0, 0, 1, 2]], [0, 0, 0, 1], atol=1e-6):
        raise CalibrationError(f"{what} is not of the form [[fx, s, cx], [0, fy, cy], [0, 0, 1]]")
    if min(matrix[0, 0], matrix[1, 1]) < 1:
        raise CalibrationError(f"{what} needs positive focal lengths, in pixels")
    return matrix


def _rotation(value: Any, what: str) -> np.ndarray:
    flat = numbers(value, what, 3, 9)
    if len(flat) == 3:
        return rotations.from_vector(flat)
    matrix = rotations.nearest(flat.reshape(3, 3))
    if not np.allclose(matrix.ravel(), flat, atol=0.01):
        raise CalibrationError(f"{what} is not a rotation: it stretches or mirrors")
    return matrix


def _distortion(value: Any, fisheye: bool, what: str) -> np.ndarray:
    """Padded to a length that OpenCV takes."""
    flat = np.zeros(0) if value is None else numbers(value, what)
    lengths = (4,) if fisheye else (4, 5, 8, MAX_COEFFICIENTS)
    if flat[lengths[-1] :].any():
        raise CalibrationError(f"{what} has {len(flat)} terms; this lens model has {lengths[-1]}")
    flat = flat[: lengths[-1]]
    return np.pad(flat, (0, min(n for n in lengths if n >= len(flat)) - len(flat)))


def _size(value: Any, what: str) -> tuple[int, int] | None:
    flat = np.zeros(0) if value is None else numbers(value, what, 0, 2)
    if not len(flat) or flat.min() < 1:  # tools write 0 or -1 for unknown
        return None
    return round(float(flat[0])), round(float(flat[1]))
