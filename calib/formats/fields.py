"""Validation of a camera's fields, shared by all formats. The caller adds the file's name."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from calib import rotations
from calib.camera import Camera
from calib.distortion import MAX_COEFFICIENTS
from calib.errors import CalibrationError

# These limits are far beyond any real calibration.
MAX_FILE_BYTES = 32_000_000
_MAX_VALUE = 1e12
_ROTATION_TOLERANCE = 0.01  # This passes a matrix that was rounded to a few digits.

T = TypeVar("T")


def expect(value: Any, kind: type[T], what: str) -> T:
    """Check that a value from JSON, TOML or YAML is a `dict` or a `list`, before it is used."""
    if not isinstance(value, kind):
        raise ValueError(f"{what} is not a {'list' if kind is list else 'table of named values'}")
    return value


def parse_numbers(value: Any, what: str, *counts: int) -> np.ndarray:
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
        raise CalibrationError(f"{what} has {len(flat)} numbers where {expected} are expected")
    if not (np.abs(flat) < _MAX_VALUE).all():
        raise CalibrationError(f"{what} holds a value that is not a finite number")
    return flat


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
    """Validate a file's values and build the camera.

    The rotation is a vector or a matrix. A camera without a pose gets a NaN translation.
    """
    rotation_matrix, translation_vector = np.eye(3), np.full(3, np.nan)
    if any(part is not None for part in (rotation, translation, centre)):
        rotation_matrix = _parse_rotation(rotation, f"the rotation of camera {name}")
        if centre is None:
            translation_vector = parse_numbers(translation, f"the translation of camera {name}", 3)
        else:
            translation_vector = -rotation_matrix @ parse_numbers(
                centre, f"the position of camera {name}", 3
            )
    return Camera(
        name=name,
        matrix=_parse_matrix(matrix, f"the matrix of camera {name}"),
        distortion=_parse_distortion(distortion, fisheye, f"the distortion of camera {name}"),
        rotation=rotation_matrix,
        translation=translation_vector,
        size=_parse_size(size, f"the image size of camera {name}"),
        fisheye=fisheye,
    )


def _parse_matrix(value: Any, what: str) -> np.ndarray:
    matrix = parse_numbers(value, what, 9).reshape(3, 3)
    if not np.allclose(matrix[[1, 2, 2, 2], [0, 0, 1, 2]], [0, 0, 0, 1], atol=1e-6):
        raise CalibrationError(f"{what} is not of the form [[fx, s, cx], [0, fy, cy], [0, 0, 1]]")
    if min(matrix[0, 0], matrix[1, 1]) < 1:
        raise CalibrationError(f"{what} needs positive focal lengths, in pixels")
    return matrix


def _parse_rotation(value: Any, what: str) -> np.ndarray:
    flat = parse_numbers(value, what, 3, 9)
    if len(flat) == 3:
        return rotations.from_vector(flat)
    matrix = rotations.nearest(flat.reshape(3, 3))
    if not np.allclose(matrix.ravel(), flat, atol=_ROTATION_TOLERANCE):
        raise CalibrationError(f"{what} is not a rotation: it stretches or mirrors")
    return matrix


def _parse_distortion(value: Any, fisheye: bool, what: str) -> np.ndarray:
    """The coefficients, padded to a length that OpenCV accepts."""
    flat = np.zeros(0) if value is None else parse_numbers(value, what)
    lengths = (4,) if fisheye else (4, 5, 8, MAX_COEFFICIENTS)
    if flat[lengths[-1] :].any():
        raise CalibrationError(f"{what} has {len(flat)} terms; this lens model has {lengths[-1]}")
    flat = flat[: lengths[-1]]
    return np.pad(flat, (0, min(n for n in lengths if n >= len(flat)) - len(flat)))


def _parse_size(value: Any, what: str) -> tuple[int, int] | None:
    flat = np.zeros(0) if value is None else parse_numbers(value, what, 0, 2)
    if not len(flat) or flat.min() < 1:  # tools write 0 or -1 for unknown
        return None
    return round(float(flat[0])), round(float(flat[1]))
