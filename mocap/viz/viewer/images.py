"""Every camera's image of any frame, with the overlay, as one mosaic."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from calib.camera import Rig
from mocap.data import Detections, Floor, Motion, View
from mocap.errors import MocapError
from mocap.io.video.reading import FramePicker
from mocap.rig.correction.findings import RigCheck
from mocap.viz.framing import image_size
from mocap.viz.overlay.mosaic import camera_frames, paste
from mocap.viz.overlay.tiles import CameraTile, FootageReader
from mocap.viz.playback import PersonPose, StickFigure

_WIDTH, _MAX_HEIGHT = 640, 1200  # pixels, in the proportions of a panel beside the scene
_GUTTER = 4


class CameraImages:
    def __init__(
        self, motion: Motion, rig: Rig, detections: Detections, floor: Floor, notes: list[str]
    ) -> None:
        self._check = RigCheck.of(motion)
        self._frames, self._numbers = camera_frames(motion, detections, np.zeros(0, np.int64))
        views = {view.name: view for view in detections.views}
        self._footage = {name: _SeekingReader(v, notes) for name, v in views.items() if v.path}
        aspect = float(np.median([np.divide(*image_size(camera)) for camera in rig.cameras]))
        count, columns = len(rig.cameras), 1
        while math.ceil(count / columns) * _WIDTH / columns / aspect > _MAX_HEIGHT:
            columns += 1
        self._size = (_WIDTH // columns, int(_WIDTH / columns / aspect))
        self._shape = (math.ceil(count / columns) * self._size[1], columns * self._size[0], 3)
        inner = (self._size[0] - _GUTTER, self._size[1] - _GUTTER)
        self._tiles = {
            c.name: CameraTile(c, inner, floor, views.get(c.name), self._footage.get(c.name))
            for c in rig.cameras
        }

    def draw(self, frame: int, people: list[PersonPose], figure: StickFigure) -> np.ndarray:
        """uint8 [height, width, 3] RGB."""
        row = min(int(np.searchsorted(self._frames, frame)), len(self._frames) - 1)
        mosaic = np.full(self._shape, 255, np.uint8)
        for index, (name, tile) in enumerate(self._tiles.items()):
            is_filmed = self._frames[row] == frame and name in self._numbers
            tile.follow_corrections(self._check, frame)
            number = int(self._numbers[name][row]) if is_filmed else -1
            paste(mosaic, tile.draw(people, figure, number), index, self._size)
        return mosaic

    def close(self) -> None:
        for reader in self._footage.values():
            reader.close()


class _SeekingReader(FootageReader):
    """Reads a camera's images in any order."""

    def __init__(self, view: View, notes: list[str]) -> None:
        self._view, self._notes = view, notes
        self._picker: FramePicker | None = None
        self._row, self._image = -1, np.zeros(0)
        self._has_failed = False

    def read(self, number: int) -> np.ndarray | None:
        view, row = self._view, int(np.searchsorted(self._view.frames, number))
        if row < self._row:
            self.close()
        if row != self._row and not self._has_failed:
            try:
                self._picker = self._picker or FramePicker(
                    Path(str(view.path)), view.frames, view.times
                )
                self._row, self._image = row, self._picker.at(row).image
            except MocapError as error:
                self._notes.append(f"{error} Its view is drawn without the footage.")
                self._has_failed = True
        return None if self._has_failed else self._image

    def close(self) -> None:
        if self._picker is not None:
            self._picker.close()
        self._picker = None
