"""The page of `record` and `live`: the cameras' images, and then the people among the cameras."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import cv2
import numpy as np
import viser

from calib.camera import Rig
from mocap.data import Floor
from mocap.io.video.planes import Image, warp
from mocap.viz.playback import PersonPose, PoseRows, StickFigure
from mocap.viz.server import LocalServer
from mocap.viz.viewer import scene

_TILE_PIXELS = 480  # along an image's long side
_TILE_PITCH = 1.12  # from one tile to the next, in long sides
_FIELD_OF_VIEW = 0.5  # vertical, in radians
# The people are seen from beside the first camera, in metres and radians.
_EYE_DISTANCE, _EYE_HEIGHT, _TARGET_HEIGHT = 4.5, 2.6, 0.9
_BESIDE_CAMERA, _SCENE_FIELD_OF_VIEW = 0.5, 0.9
_FACING_VIEWER = (math.sqrt(0.5), -math.sqrt(0.5), 0.0, 0.0)  # stands an image up, to face -Y


class LivePage:
    """Served on loopback. Callers skip their work while `is_watched` is false."""

    def __init__(self, title: str, port: int) -> None:
        self.server = LocalServer(port, title)
        self.server.gui.configure_theme(show_logo=False, show_share_button=False)
        self._status = self.server.gui.add_html("")
        self._tiles: dict[str, viser.ImageHandle] = {}
        self._figure: StickFigure | None = None
        self._people: scene.PeopleNode | None = None
        self._wall = self.server.scene.add_frame("/images", show_axes=False)
        self._places: dict[str, np.ndarray] = {}

    @property
    def is_watched(self) -> bool:
        return bool(self.server.get_clients())

    def show_status(self, headline: str, lines: Sequence[str]) -> None:
        text = "<br>".join([f"<b>{escape(headline)}</b>", *map(escape, lines)])
        self._status.content = f'<div style="padding:6px 12px;font-size:13px">{text}</div>'

    def show_images(self, cameras: Sequence[str], images: Mapping[str, Image]) -> None:
        """Update the tiles of some of the cameras."""
        if not self._places:
            self._lay_out(cameras)
        for name, image in images.items():
            small = _thumbnail(image)
            if name in self._tiles:
                self._tiles[name].image = small
                continue
            height, width = np.divide(small.shape[:2], _TILE_PIXELS)
            self._tiles[name] = self.server.scene.add_image(
                f"/images/{len(self._tiles)}",
                small,
                width,
                height,
                format="jpeg",
                cast_shadow=False,
                receive_shadow=False,
                wxyz=_FACING_VIEWER,
                position=self._places[name],
            )

    def show_people(
        self,
        people: Mapping[str, tuple[np.ndarray, np.ndarray]],
        joint_names: Sequence[str],
        floor: Floor,
        rig: Rig,
    ) -> None:
        """Draw each person's positions [J, 3] and sources [J]. They replace the images."""
        figure = self._figure = self._figure or StickFigure.from_joint_names(joint_names, True)
        if self._people is None:
            self._wall.visible = False
            scene.add_lights(self.server.scene)
            scene.add_floor(self.server.scene, floor, rig)
            scene.add_cameras(self.server.scene, floor, rig)
            self._people = scene.PeopleNode(self.server.scene, figure, floor)
            x, y, _ = floor.from_world(rig.cameras[0].centre)
            azimuth = math.atan2(y, x) + _BESIDE_CAMERA
            eye = [
                _EYE_DISTANCE * math.cos(azimuth),
                _EYE_DISTANCE * math.sin(azimuth),
                _EYE_HEIGHT,
            ]
            self._look(np.array(eye), np.array([0, 0, _TARGET_HEIGHT]), _SCENE_FIELD_OF_VIEW)
        shown = []
        for name, (positions, source) in people.items():
            points, unknown = positions[figure.joints], np.full(len(figure.joints), np.nan)
            pose = PoseRows(np.zeros((), int), points, source[figure.joints], points, unknown)
            shown.append(PersonPose(name, int(name), pose))
        with self.server.atomic():
            self._people.show(shown, scene.Layers())

    def close(self) -> None:
        self.server.close()

    def _lay_out(self, cameras: Sequence[str]) -> None:
        columns = math.ceil(math.sqrt(len(cameras)))
        rows = math.ceil(len(cameras) / columns)
        self._places = {
            name: _TILE_PITCH * np.array([index % columns, 0, -(index // columns)])
            for index, name in enumerate(cameras)
        }
        for index, (name, place) in enumerate(self._places.items()):
            above = place + np.array([0, 0, 0.5])
            self.server.scene.add_label(
                f"/images/name-{index}", name, position=above, anchor="bottom-center"
            )
        # The middle is shifted to the right, where the panel covers the window.
        middle = _TILE_PITCH * np.array([0.6 * columns - 0.5, 0, (1 - rows) / 2])
        distance = 0.6 * _TILE_PITCH * max(rows, 0.8 * columns) / math.tan(_FIELD_OF_VIEW / 2)
        self._look(middle - np.array([0, distance, 0]), middle, _FIELD_OF_VIEW)

    def _look(self, position: np.ndarray, target: np.ndarray, field_of_view: float) -> None:
        cameras: list[Any] = [client.camera for client in self.server.get_clients().values()]
        for camera in (self.server.initial_camera, *cameras):
            camera.position, camera.look_at, camera.fov = position, target, field_of_view


def _thumbnail(image: Image) -> np.ndarray:
    height, width = image.shape[:2]
    step = max(height, width) / _TILE_PIXELS
    size = (max(round(width / step), 1), max(round(height / step), 1))
    return warp(image, step * np.eye(2, 3), size, cv2.BORDER_REPLICATE)
