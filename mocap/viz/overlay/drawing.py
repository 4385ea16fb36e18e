"""OpenCV drawing of skeletons, a floor grid and captions, projected through a camera."""

from __future__ import annotations

import cv2
import numpy as np

from calib.camera import Camera
from mocap.data import Floor, Source
from mocap.viz import palette
from mocap.viz.playback import PersonPose, StickFigure

BACKGROUND: palette.Colour = (22, 27, 36)
WHITE: palette.Colour = (240, 243, 247)
_GRID: palette.Colour = (56, 65, 80)
_SUBPIXEL_BITS = 4  # OpenCV's `shift`: coordinates are in 16ths of a pixel
_MAX_PIXELS = 1e5  # points farther out are not drawn, so that their coordinates fit an int32

# These set only the appearance.
_GRID_METRES = 8  # from the grid's centre to its edge
_BONE_METRES, _BONE_PIXELS = 0.02, (1, 4)  # a bone's width, and its limits in the image
_KEYPOINT_RADIUS, _KEYPOINT_OUTLINE_RADIUS = 1.3, 2.4  # pixels
_FONT, _FONT_SCALE = cv2.FONT_HERSHEY_SIMPLEX, 0.5


def draw_floor(image: np.ndarray, camera: Camera, floor: Floor, around: np.ndarray) -> None:
    """Draw a one-metre grid around a point [3] in floor coordinates."""
    steps = np.arange(-_GRID_METRES, _GRID_METRES + 1)
    nodes = np.stack(np.meshgrid(steps, steps, [0]), axis=-1)[:, :, 0] + around.round() * [1, 1, 0]
    pixels = camera.project(floor.to_world(nodes))
    for rows in (pixels, pixels.swapaxes(0, 1)):
        ends = np.stack([rows[:, :-1], rows[:, 1:]], axis=2).reshape(-1, 2, 2)
        lines = _to_fixed_point(ends[_is_drawable(ends).all(axis=1)])
        cv2.polylines(image, list(lines), False, _GRID, 1, cv2.LINE_AA, _SUBPIXEL_BITS)


def draw_people(
    image: np.ndarray, camera: Camera, people: list[PersonPose], figure: StickFigure
) -> None:
    """Draw the people from far to near, each with their name above them."""
    distances = [
        float(np.nanmean(np.linalg.norm(person.pose.positions - camera.centre, axis=-1)))
        for person in people
    ]
    for index in np.argsort(distances)[::-1]:
        person = people[index]
        width = round(_BONE_METRES * camera.focal / max(distances[index], 0.1))
        width = int(np.clip(width, *_BONE_PIXELS))
        pixels = camera.project(person.pose.positions)
        _draw_skeleton(image, pixels, person, figure, width)
        inside = pixels[((pixels >= 0) & (pixels < image.shape[1::-1])).all(axis=1)]
        if len(inside):
            x, y = inside[inside[:, 1].argmin()]
            draw_text(image, person.name, (x - 6, y - 14), palette.person_colour(person.index))


def _draw_skeleton(
    image: np.ndarray, pixels: np.ndarray, person: PersonPose, figure: StickFigure, width: int
) -> None:
    shown = _is_drawable(pixels)
    points = [
        tuple(point) for point in _to_fixed_point(np.where(shown[:, None], pixels, 0)).tolist()
    ]
    joint_colours, bone_colours = figure.colours(person.index, person.pose.source)
    bones = np.flatnonzero(shown[figure.bones].all(axis=1))
    # Dark outlines first, then the bones on top of them.
    for colours, outline in (([BACKGROUND] * len(bone_colours), 2), (bone_colours.tolist(), 0)):
        for bone in bones:
            start, end = (points[joint] for joint in figure.bones[bone])
            size = max(round(width * figure.thickness[figure.bones[bone, 1]]), 1) + outline
            cv2.line(image, start, end, colours[bone], size, cv2.LINE_AA, _SUBPIXEL_BITS)
    for joint in np.flatnonzero(shown):
        radius = width + (2 if person.pose.source[joint] == Source.GENERATED else 0.5)
        _draw_dot(
            image, points[joint], radius * figure.thickness[joint], joint_colours[joint].tolist()
        )


def draw_keypoints(image: np.ndarray, pixels: np.ndarray) -> None:
    """Draw detected points [..., 2], small enough to leave the skeleton visible."""
    pixels = pixels.reshape(-1, 2)
    for point in _to_fixed_point(pixels[_is_drawable(pixels)]).tolist():
        _draw_dot(image, tuple(point), _KEYPOINT_OUTLINE_RADIUS, BACKGROUND)
        _draw_dot(image, tuple(point), _KEYPOINT_RADIUS, WHITE)


def draw_text(
    image: np.ndarray,
    text: str,
    at: tuple[float, float],
    background: palette.Colour = BACKGROUND,
    colour: palette.Colour = WHITE,
) -> int:
    """Draw text in a filled box, from the left end of its baseline. Returns the x of its end."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    (width, height), _ = cv2.getTextSize(text, _FONT, _FONT_SCALE, 1)
    x, y = round(at[0]), round(at[1])
    cv2.rectangle(image, (x - 4, y - height - 2), (x + width + 3, y + 5), background, cv2.FILLED)
    cv2.putText(image, text, (x, y), _FONT, _FONT_SCALE, colour, 1, cv2.LINE_AA)
    return x + width


def _draw_dot(
    image: np.ndarray, at: tuple[int, ...], radius: float, colour: palette.Colour
) -> None:
    cv2.circle(
        image,
        at,
        round(radius * 2**_SUBPIXEL_BITS),
        colour,
        cv2.FILLED,
        cv2.LINE_AA,
        _SUBPIXEL_BITS,
    )


def _is_drawable(pixels: np.ndarray) -> np.ndarray:
    return np.asarray((np.abs(pixels) < _MAX_PIXELS).all(axis=-1))


def _to_fixed_point(pixels: np.ndarray) -> np.ndarray:
    return np.rint(pixels * 2**_SUBPIXEL_BITS).astype(np.int32)
