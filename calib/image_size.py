"""Adapting a camera to images that were resized or rotated after it was calibrated."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from calib.camera import Camera, intrinsic_matrix
from calib.errors import CalibrationError

Size = tuple[int, int]  # width, height in pixels

_QUARTER_TURN = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])  # about the optical axis
_CODEC_BLOCKS = (2, 8, 16)  # Codecs pad the size to chroma samples, blocks or macroblocks.
_ROUNDING = 1.5  # Scalers round sizes to even numbers, which changes them by this many pixels.
_MAX_OFF_CENTRE = 0.15  # Real principal points are within this share of the image from its centre.
# This bounds log(fy / fx). PAL DV, at 16:15, has the pixels that are nearest to square.
_SQUARE_TOLERANCE = 0.04


def parse_size(text: str) -> Size:
    """Parse two positive integers from text such as "1920x1080"."""
    found = re.fullmatch(r"\s*([1-9]\d{0,5})\s*[x\u00d7*,]\s*([1-9]\d{0,5})\s*", text.lower())
    if not found:
        raise CalibrationError(f"{text!r} is not two numbers with an x between, such as 7x5.")
    return int(found[1]), int(found[2])


def adapt_to_size(camera: Camera, size: Size | None, source: str) -> tuple[Camera, str | None]:
    """The camera for images of this size, and a note for the user if one is due."""
    if size is None or tuple(size) == camera.size:
        return camera, None
    size = (int(size[0]), int(size[1]))
    if stretched := _make_pixels_square(camera, size):
        return stretched, "the calibration is for the video's non-square pixels; rescaled."
    if camera.size is None:
        return replace(camera, size=size), _off_centre_warning(camera, size)
    sizes = f"the images are {size[0]}x{size[1]}, the calibration {camera.size[0]}x{camera.size[1]}"
    if all(_is_padding(a, b) for a, b in zip(size, camera.size, strict=True)):
        return replace(camera, size=size), f"{sizes}; taken as codec padding."
    scale = _find_scale(camera.size, size)
    if scale is None:
        rotated = _find_scale(camera.size[::-1], size) is not None
        remedy = "Rotate the video as it was when calibrated" if rotated else "Use uncropped video"
        raise CalibrationError(
            f"Camera {camera.name} does not fit {source}: {sizes}, which is another aspect ratio. "
            f"{remedy}, or calibrate at this size."
        )
    return _resize(camera, *scale, size), f"{sizes}; rescaled."


def is_sideways(camera: Camera, size: Size | None) -> bool:
    """Whether one of the calibration and the images is portrait, and the other landscape."""
    if size is None or camera.size is None:
        return False
    return (size[0] - size[1]) * (camera.size[0] - camera.size[1]) < 0


def rotate_image(camera: Camera, turns: int) -> Camera:
    """The camera whose images are this one's, turned clockwise by quarter turns."""
    for _ in range(turns % 4):
        assert camera.size is not None
        (fx, _, cx), (_, fy, cy) = camera.matrix[:2]
        width, height = camera.size
        distortion = camera.distortion.copy()
        if not camera.fisheye:  # the tangential and thin prism terms turn with the image
            distortion[2:4] = distortion[3], -distortion[2]
            if len(distortion) >= 12:
                distortion[8:12] = *-distortion[10:12], *distortion[8:10]
        camera = replace(
            camera,
            matrix=intrinsic_matrix(fy, fx, height - 1 - cy, cx),
            distortion=distortion,
            rotation=_QUARTER_TURN @ camera.rotation,
            translation=_QUARTER_TURN @ camera.translation,
            size=(height, width),
        )
    return camera


def _resize(camera: Camera, x: float, y: float, size: Size) -> Camera:
    """Pixel centres are whole numbers, so the corner at -0.5 stays put."""
    resize = np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]])
    return replace(camera, matrix=resize @ camera.matrix, size=size)


def _make_pixels_square(camera: Camera, size: Size) -> Camera | None:
    """The camera for stretched images, if it was calibrated on a video's non-square pixels."""
    aspect = camera.matrix[1, 1] / camera.matrix[0, 0]
    if abs(np.log(aspect)) < _SQUARE_TOLERANCE:
        return None
    if camera.size is not None:
        x, y = size[0] / camera.size[0], size[1] / camera.size[1]
        return (
            _resize(camera, x, y, size) if abs(np.log(x / y / aspect)) < _SQUARE_TOLERANCE else None
        )
    options = (camera, _resize(camera, aspect, 1, size), _resize(camera, 1, 1 / aspect, size))
    best = min(options, key=lambda option: _off_centre(option, size))
    return None if best is camera else best


def _off_centre(camera: Camera, size: Size) -> float:
    """How far the principal point is from the image's centre, as a share of the image."""
    return float(np.abs(camera.matrix[:2, 2] / size - 0.5).max())


def _is_padding(a: int, b: int) -> bool:
    """Whether one length is the other, padded to whole blocks."""
    return a == b or any(max(a, b) == -(-min(a, b) // n) * n for n in _CODEC_BLOCKS)


def _find_scale(old: Size, new: Size) -> tuple[float, float] | None:
    """The factors in x and y of a resize that keeps the aspect ratio, if it is one."""
    x, y = new[0] / old[0], new[1] / old[1]
    if min(abs(old[0] * y - new[0]), abs(old[1] * x - new[1])) <= _ROUNDING:
        return x, y
    for scale, axis in ((x, 1), (y, 0)):  # padded, then resized
        if _is_padding(round(new[axis] / scale), old[axis]):
            return scale, scale
    for scale, axis in ((x, 1), (y, 0)):  # resized, then padded
        if _is_padding(round(old[axis] * scale), new[axis]):
            return scale, scale
    return None


def _off_centre_warning(camera: Camera, size: Size) -> str | None:
    if _off_centre(camera, size) <= _MAX_OFF_CENTRE:
        return None
    width, height = (2 * camera.matrix[:2, 2]).round(-1)
    return (
        f"the calibration states no image size and seems made for about {width:.0f}x"
        f"{height:.0f}, but the images are {size[0]}x{size[1]}. Use the original size."
    )
