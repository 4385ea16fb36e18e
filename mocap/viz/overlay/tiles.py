"""The tiles of the overlay video: the real cameras, and virtual ones that follow the people."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from calib.camera import Camera
from mocap.data import Floor, View
from mocap.errors import MocapError
from mocap.io.video.reading import Frame, read_frames
from mocap.rig.correction.findings import RigCheck
from mocap.viz.framing import fit_view, image_size, view_axes
from mocap.viz.overlay import drawing
from mocap.viz.playback import PersonPose, StickFigure

_KEYPOINT_FRAMES = 256  # frames of keypoints that are read at a time
_CAPTION_POSITION = (10, 20)

# These describe the virtual camera.
_FOLLOW_SECONDS = 0.6  # the time constant with which it follows the people
_FOCAL = 1.5  # its focal length, in units of the tile's shorter side
_MIN_MARGIN = 0.1  # metres around the joints, while it catches up
_CUT_DISTANCE = 4.0  # metres: it cuts to a position that is farther away than this


class FootageReader:
    """Reads a camera's images by increasing frame number. Errors become lines in `notes`."""

    def __init__(self, path: str, notes: list[str]) -> None:
        self._notes = notes
        self._frames: Generator[Frame, None, None] = read_frames(Path(path))
        self._frame: Frame | None = None

    def read(self, number: int) -> np.ndarray | None:
        try:
            while self._frame is None or self._frame.number < number:
                self._frame = next(self._frames)
        except StopIteration:
            return None
        except MocapError as error:
            self._notes.append(f"{error} Its view is drawn without the footage.")
            return None
        return self._frame.image if self._frame.number == number else None

    def close(self) -> None:
        self._frames.close()


class CameraTile:
    """Skeletons and keypoints over a camera's footage or, without it, over the floor."""

    def __init__(
        self,
        camera: Camera,
        max_size: tuple[int, int],
        floor: Floor,
        view: View | None = None,
        footage: FootageReader | None = None,
    ) -> None:
        width, height = image_size(camera)
        scale = min(max_size[0] / width, max_size[1] / height)
        self._size = (max(round(width * scale), 1), max(round(height * scale), 1))
        self._scale = np.divide(self._size, (width, height))
        matrix = np.diag([*self._scale, 1]) @ camera.matrix
        matrix[:2, 2] += (self._scale - 1) / 2  # pixel centres, as resizing moves them
        self._camera = replace(camera, matrix=matrix, size=self._size)
        self._calibrated, self._floor = self._camera, floor
        self._view, self._footage = view, footage
        self._keypoint_block: tuple[int, np.ndarray] = (-1, np.empty(0))
        self._blank = self._draw_blank()

    def follow_corrections(self, check: RigCheck, frame: int) -> None:
        """Project as the camera filmed this frame of the take: mirrored, or after a bump."""
        old, self._camera = self._camera, check.as_filmed(self._calibrated, frame)
        if (old.matrix @ old.rotation != self._camera.matrix @ self._camera.rotation).any():
            self._blank = self._draw_blank()

    def _draw_blank(self) -> np.ndarray:
        blank = np.full((*self._size[::-1], 3), drawing.BACKGROUND, np.uint8)
        drawing.draw_floor(blank, self._camera, self._floor, np.zeros(3))
        return blank

    def draw(self, people: list[PersonPose], figure: StickFigure, number: int) -> np.ndarray:
        """`number` is the camera's own frame; -1 where it has none."""
        footage_image = self._footage.read(number) if self._footage and number >= 0 else None
        image = self._blank.copy() if footage_image is None else _resize(footage_image, self._size)
        drawing.draw_people(image, self._camera, people, figure)
        if self._view is not None and number >= 0:
            # Dots would hide the fingers, which are drawn thin.
            pixels = self._keypoints(self._view, number)[
                :, figure.joints[figure.thickness == 1], :2
            ]
            drawing.draw_keypoints(image, (pixels + 0.5) * self._scale - 0.5)
        drawing.draw_text(image, self._camera.name, _CAPTION_POSITION)
        return image

    def _keypoints(self, view: View, number: int) -> np.ndarray:
        """[N, J, 3] all that was detected in a frame."""
        row = int(np.searchsorted(view.frames, number))
        first = row - row % _KEYPOINT_FRAMES
        starts = view.starts[first : first + _KEYPOINT_FRAMES + 1]
        if self._keypoint_block[0] != first:
            self._keypoint_block = (first, view.keypoints[starts[0] : starts[-1]])
        begin, end = starts[row - first : row - first + 2] - starts[0]
        return self._keypoint_block[1][begin:end]


def _resize(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Halving first avoids aliasing as well as OpenCV's area filter does, and is much faster."""
    while image.shape[1] >= 2 * size[0] and image.shape[0] >= 2 * size[1]:
        image = cv2.resize(image, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return cv2.resize(image, size, interpolation=cv2.INTER_LINEAR)


def follow_tangents(size: tuple[int, int]) -> np.ndarray:
    """[2] the tangents of half the field of view of a virtual camera with a tile of this size."""
    return np.divide(size, 2 * _FOCAL * min(size))


class FollowTile:
    """A virtual camera that looks from a fixed direction and follows the people smoothly."""

    def __init__(
        self, caption: str, azimuth_degrees: float, size: tuple[int, int], floor: Floor, fps: float
    ) -> None:
        self._caption, self._size, self._floor = caption, size, floor
        self._axes, self._focal = view_axes(azimuth_degrees), _FOCAL * min(size)
        self._tangents = follow_tangents(size)
        self._gain = min(1 / (_FOLLOW_SECONDS * fps), 1.0)
        self._position: np.ndarray | None = None  # in its own axes
        self._focus = np.zeros(3)  # in floor coordinates

    def draw(self, people: list[PersonPose], figure: StickFigure, number: int) -> np.ndarray:
        (width, height), focal = self._size, self._focal
        centre = self._floor.to_world(self._follow(people) @ self._axes)
        rotation = self._axes @ self._floor.axes
        matrix = np.array([[focal, 0, width / 2], [0, focal, height / 2], [0, 0, 1]])
        camera = Camera("", matrix, np.zeros(4), rotation, -rotation @ centre)
        image = np.full((height, width, 3), drawing.BACKGROUND, np.uint8)
        drawing.draw_floor(image, camera, self._floor, self._focus)
        drawing.draw_people(image, camera, people, figure)
        drawing.draw_text(image, self._caption, _CAPTION_POSITION)
        return image

    def _follow(self, people: list[PersonPose]) -> np.ndarray:
        """Update and return the position by exponential smoothing, with nobody out of the tile."""
        if not people:
            empty = fit_view(np.zeros((1, 3)), self._tangents, self._floor.radius)
            return empty if self._position is None else self._position
        points = self._floor.from_world(np.concatenate([p.pose.positions for p in people]))
        self._focus, points = np.nanmean(points, axis=0), points @ self._axes.T
        wanted, position = fit_view(points, self._tangents), self._position
        if position is None or not np.linalg.norm(wanted - position) < _CUT_DISTANCE:
            position = wanted
        position = position + self._gain * (wanted - position)
        needed = (np.abs(points[:, :2] - position[:2]) + _MIN_MARGIN) / self._tangents
        position[2] = min(position[2], np.nanmin(points[:, 2:] - needed))
        self._position = position
        return position
