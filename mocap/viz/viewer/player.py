"""The viewer's viser server and playback controls.

viser's thread only queues actions. One thread applies them, reads the take and draws, in `step`.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np
import viser

from mocap.analysis.verdict.metrics import measure_take
from mocap.analysis.verdict.rules import assess
from mocap.data import Motion
from mocap.viz import palette
from mocap.viz.framing import choose_azimuth, fit_view, sample_poses, view_axes
from mocap.viz.playback import Playback, was_cleaned
from mocap.viz.server import LocalServer
from mocap.viz.viewer import panel, scene
from mocap.viz.viewer.bodies import BodiesNode
from mocap.viz.viewer.images import CameraImages
from mocap.viz.viewer.take import Take
from mocap.world.estimate import world_of

_TICK_SECONDS = 1 / 60
_MAX_STEP_SECONDS = 0.2  # a machine that draws more slowly than this plays more slowly too
_SPEEDS = {"0.1x": 0.1, "0.25x": 0.25, "0.5x": 0.5, "1x": 1.0, "2x": 2.0, "8x": 8.0}
_CLEANING_CHOICES = ("After", "Before", "Both")
_STEP_KEYS: dict[int, tuple[Any, Any]] = {
    -10: ("arrowleft", "shift"),
    -1: ("arrowleft", None),
    1: ("arrowright", None),
    10: ("arrowright", "shift"),
}
_PANEL_WIDTH, _IMAGES_WIDTH = 340, 380  # pixels
# The first view looks from the front right and from above.
_PREFERRED_AZIMUTH, _FIELD_OF_VIEW = -61, 0.9  # degrees; vertical, in radians
_FREE_ASPECT = 0.75  # width over height of the part of a window that the panels leave free


class Player:
    """A take served on loopback. The controls are shared by every open browser tab."""

    def __init__(self, take: Take, port: int, frame: int | None = None) -> None:
        self.take, self.playing = take, False
        self._playback, self.floor = Playback(take.motion), world_of(take.motion).floor
        self._actions: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self.server = LocalServer(port, take.name)
        self.server.gui.configure_theme(
            show_logo=False, show_share_button=False, brand_color=palette.person_colour(0)
        )
        rig = take.motion.rig
        scene.add_lights(self.server.scene)
        scene.add_floor(self.server.scene, self.floor, rig)
        self._cameras = rig and scene.add_cameras(self.server.scene, self.floor, rig)
        self.people = scene.PeopleNode(self.server.scene, self._playback.figure, self.floor)
        self.bodies = BodiesNode(self.server.scene, take.character, self.floor)
        self._images: CameraImages | None = None
        self._notes: list[str] = []  # on footage that cannot be read
        self._frame_people()
        self._add_transport()
        self.tabs = self.server.gui.add_tab_group()
        self._add_view_controls()
        self._add_images_panel()
        self.frame, self._row = frame or 0, 0.0  # `_row` has the fraction that playback has reached
        self.load(take)
        self.step(0.0)

    @property
    def url(self) -> str:
        return self.server.url

    def later(self, action: Callable[[], None]) -> None:
        """Have the drawing thread run an action. Any thread may call this."""
        self._actions.put(action)

    def handler(self, action: Callable[[Any], None]) -> Callable[[Any], Any]:
        """A callback for viser that queues the action, with the value that the user gave."""

        # viser calls a coroutine at once, before the next message can change the value.
        async def callback(event: Any) -> None:
            if event.client is not None:
                self.later(partial(action, getattr(event.target, "value", None)))

        return callback

    def load(self, take: Take) -> None:
        """Show a new state of the take, at the same frame."""
        self._close_images()
        self.take, motion = take, take.motion
        self.bodies.clear()
        if motion.rig and take.detections:
            self._images = CameraImages(
                motion, motion.rig, take.detections, self.floor, self._notes
            )
        self.preview(None)
        self._span = range(self._frames[0], self._frames[-1] + 1)
        metrics = measure_take(motion)
        self.timeline.content = panel.timeline_html(metrics.people, self._span)
        self.findings.content = panel.findings_html(assess(metrics))
        self._play.disabled = len(self._span) == 1
        self.go_to(self.frame)

    def preview(self, motion: Motion | None, frames: range | None = None) -> None:
        """Show the joints of a motion in place of the take, and play only these frames of it."""
        self._playback, self._is_preview = Playback(motion or self.take.motion), motion is not None
        own = self._playback.frames
        own = own[(own >= frames.start) & (own < frames.stop)] if frames else own
        self._frames = own if len(own) else np.zeros(1, int)
        self._row = float(np.searchsorted(self._frames, self.frame))
        self._shown: object = None

    def set_playing(self, playing: bool) -> None:
        self.playing = playing
        self._play.label = "Pause" if playing else "Play"
        self._play.icon = viser.Icon.PLAYER_PAUSE if playing else viser.Icon.PLAYER_PLAY

    def toggle(self) -> None:
        if self.playing:
            self.go_to(self.frame)
        else:
            self.set_playing(True)

    def seek(self, frame: float) -> None:
        """Pause at a frame, and leave the box alone, in which the user may be typing."""
        self.frame = round(min(max(frame, self._span.start), self._span.stop - 1))
        self._row = float(np.searchsorted(self._frames, self.frame))
        self.set_playing(False)

    def go_to(self, frame: int) -> None:
        """Pause at a frame, and show its number in the box."""
        self.seek(frame)
        self._box.value = self.frame

    def step(self, seconds: float) -> None:
        """Advance by this much time and draw what changed. Playback skips frames with nobody."""
        while not self._actions.empty():
            self._actions.get()()
        if self.playing:
            self._row += seconds * self.take.motion.fps * _SPEEDS[self._speed.value]
            self._row %= len(self._frames)
            self.frame = int(self._frames[int(self._row)])
        body = self.show_body.value and self.take.body is not None and not self._is_preview
        joints, show = self.show_joints.value or not body, self.show.value
        layers = scene.Layers(
            joints and show != "Before", joints and show != "After", self.uncertainty.value
        )
        wanted = (self.frame, layers, body, self.show_images.value)
        if self._shown != wanted:
            self._shown = wanted
            self._draw(layers, body)

    def run(self) -> None:
        """Play until Ctrl-C. Playback pauses while no browser is connected."""
        before = time.monotonic()
        while True:
            time.sleep(_TICK_SECONDS)
            now = time.monotonic()
            self.step(min(now - before, _MAX_STEP_SECONDS) if self.server.get_clients() else 0.0)
            before = now

    def close(self) -> None:
        self._close_images()
        self.server.close()

    def _close_images(self) -> None:
        if self._images:
            self._images.close()

    def _draw(self, layers: scene.Layers, body: bool) -> None:
        people, mosaic = self._playback.at(self.frame), None
        if self._images and self.show_images.value:
            mosaic = self._images.draw(self.frame, people, self._playback.figure)
        with self.server.atomic():
            self.people.show(people, layers)
            if self.take.body:
                over_joints = layers.after or layers.before
                self.bodies.show(self.take.body, people if body else [], self.frame, over_joints)
            if mosaic is not None:
                self.image.image = mosaic
            self._images_panel.visible = mosaic is not None
            notes = [panel.message_html(note) for note in dict.fromkeys(self._notes)]
            self._image_notes.content = panel.panel_html(notes, panel.QUIET)
            self.status.content = panel.status_html(
                self.frame, self.take.motion, people, self._span
            )

    def _frame_people(self) -> None:
        """Open on a view that holds everybody, at the start and at times all over the take."""
        poses = sample_poses(self._playback, self.floor)
        tangents = np.tan(_FIELD_OF_VIEW / 2) * np.array([_FREE_ASPECT, 1])
        axes = view_axes(choose_azimuth(poses, tangents, _PREFERRED_AZIMUTH))
        points = np.concatenate(poses or [np.diag([self.floor.radius] * 3)]).reshape(-1, 3) @ axes.T
        position = fit_view(points, tangents)
        camera = self.server.initial_camera
        camera.position, camera.fov = position @ axes, _FIELD_OF_VIEW
        camera.look_at = np.array([*position[:2], np.nanmean(points[:, 2])]) @ axes

    def _add_transport(self) -> None:
        gui = self.server.gui
        gui.main_panel.dock_right()
        gui.main_panel.set_width(_PANEL_WIDTH)
        gui.add_html(panel.page_additions())
        self._play = gui.add_button("Play", icon=viser.Icon.PLAYER_PLAY)
        steps = gui.add_button_group("Step", [f"{frames:+d}" for frames in _STEP_KEYS])
        self._box: Any = gui.add_number(
            "Go to frame", 0, step=1
        )  # mypy takes `value` for read-only
        self.timeline, self.status = gui.add_html(""), gui.add_html("")

        def move(frames: int | str, _: object = None) -> None:
            self.go_to(self.frame + int(frames))

        toggle = self.handler(lambda _: self.toggle())
        self._play.on_click(toggle)
        gui.add_command("Play or pause", hotkey="space").on_trigger(toggle)
        steps.on_click(self.handler(move))
        self._box.on_update(self.handler(self.seek))
        for frames, (key, modifier) in _STEP_KEYS.items():
            command = gui.add_command(f"Step by {frames}", hotkey=key, modifier=modifier)
            command.on_trigger(self.handler(partial(move, frames)))

    def _add_view_controls(self) -> None:
        gui, take, cleaned = self.server.gui, self.take, was_cleaned(self.take.motion)
        uncertain = any(track.uncertainty is not None for track in take.motion.people.values())
        has_body, has_images = take.body is not None, take.detections is not None
        has_footage = take.detections is not None and any(v.path for v in take.detections.views)
        with self.tabs.add_tab("View"):
            self._speed = gui.add_dropdown("Speed", tuple(_SPEEDS), initial_value="1x")
            label = "Character" if take.character else "Body"
            self.show_body = gui.add_checkbox(label, True, visible=has_body)
            self.show_joints = gui.add_checkbox("Joints", not take.character, visible=has_body)
            self.show = gui.add_dropdown("Cleaning", _CLEANING_CHOICES, visible=cleaned)
            self.uncertainty = gui.add_checkbox("Uncertainty", uncertain, visible=uncertain)
            cameras = gui.add_checkbox("Cameras", True, visible=bool(self._cameras))
            self.show_images = gui.add_checkbox("Images", has_footage, visible=has_images)
            gui.add_html(panel.legend_html(take.motion.stage, cleaned, uncertain))
        with self.tabs.add_tab("Findings"):
            self.findings = gui.add_html("")
        cameras.on_update(lambda _: setattr(self._cameras, "visible", cameras.value))

    def _add_images_panel(self) -> None:
        gui = self.server.gui
        self._images_panel = gui.add_panel(visible=False)
        with self._images_panel.add_tab("Images"):
            self.image = gui.add_image(
                np.zeros((1, 1, 3), np.uint8), format="jpeg", jpeg_quality=80
            )
            self._image_notes = gui.add_html("")
        self._images_panel.dock_left()
        self._images_panel.set_width(_IMAGES_WIDTH)
