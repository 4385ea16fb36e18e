"""The viewer's viser server and playback controls.

viser's threads only queue actions. One thread applies them, reads the take and draws, in `step`.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from html import escape
from queue import SimpleQueue
from typing import Any

import numpy as np
import viser

from mocap.data import Floor, Motion, Source
from mocap.viz import palette
from mocap.viz.framing import choose_azimuth, fit_view, sample_poses, view_axes
from mocap.viz.playback import PersonPose, Playback, format_time, was_cleaned
from mocap.viz.server import LocalServer
from mocap.viz.viewer import scene
from mocap.world.floor import find_floor

_TICK_SECONDS = 1 / 60
_SPEEDS = {"0.1x": 0.1, "0.25x": 0.25, "0.5x": 0.5, "1x": 1.0, "2x": 2.0, "8x": 8.0}
_CLEANING_CHOICES = ("After", "Before", "Both")
_MAX_LISTED = 12  # people in the panel
# The first view, chosen by eye: from the front right and above.
_PREFERRED_AZIMUTH, _FIELD_OF_VIEW = -61, 0.9  # degrees; vertical, in radians
_FREE_ASPECT = 0.75  # width over height of the middle of a window, which the panel leaves free


class Player:
    """A take served on loopback. The controls are shared by every open browser tab."""

    def __init__(self, motion: Motion, name: str, port: int) -> None:
        self._motion, self._playback = motion, Playback(motion)
        self._frames = self._playback.frames if len(self._playback.frames) else np.zeros(1, int)
        floor = find_floor(motion)
        self.server = LocalServer(port, name)
        self.server.gui.configure_theme(
            show_logo=False, show_share_button=False, brand_color=palette.person_colour(0)
        )
        scene.add_lights(self.server.scene)
        scene.add_floor(self.server.scene, floor, motion.rig)
        self._cameras = motion.rig and scene.add_cameras(self.server.scene, floor, motion.rig)
        self.people = scene.PeopleNode(self.server.scene, self._playback.figure, floor)
        self._frame_people(floor)
        self._actions: SimpleQueue[Callable[[], None]] = SimpleQueue()  # from viser's threads
        self.playing, self._current_frame = False, int(self._frames[0])
        self._add_controls()
        self._row = 0.0  # of `_frames`, with the fraction of a frame that playback has reached
        self._shown: tuple[int, scene.Layers] | None = None
        self.step(0.0)

    @property
    def url(self) -> str:
        return self.server.url

    def _frame_people(self, floor: Floor) -> None:
        """Open on a view that holds everybody, at the start and at times all over the take."""
        poses = sample_poses(self._playback, floor)
        tangents = np.tan(_FIELD_OF_VIEW / 2) * np.array([_FREE_ASPECT, 1])
        axes = view_axes(choose_azimuth(poses, tangents, _PREFERRED_AZIMUTH))
        points = np.concatenate(poses or [np.diag([floor.radius] * 3)]).reshape(-1, 3) @ axes.T
        position = fit_view(points, tangents)
        camera = self.server.initial_camera
        camera.position, camera.fov = position @ axes, _FIELD_OF_VIEW
        camera.look_at = np.array([*position[:2], np.nanmean(points[:, 2])]) @ axes

    def _add_controls(self) -> None:
        gui, cleaned = self.server.gui, was_cleaned(self._motion)
        first, last = int(self._frames[0]), int(self._frames[-1])
        uncertain = any(track.uncertainty is not None for track in self._motion.people.values())
        self._play = gui.add_button("Play", icon=viser.Icon.PLAYER_PLAY, disabled=first == last)
        # Any: mypy takes viser's `value` for read-only.
        self.frame: Any = gui.add_slider("Frame", first, last, 1, first, disabled=first == last)
        steps = gui.add_button_group("Step", ("-10", "-1", "+1", "+10"))
        self._speed = gui.add_dropdown("Speed", tuple(_SPEEDS), initial_value="1x")
        self.show = gui.add_dropdown("Cleaning", _CLEANING_CHOICES, visible=cleaned)
        self.uncertainty = gui.add_checkbox("Uncertainty", uncertain, visible=uncertain)
        cameras = gui.add_checkbox("Cameras", True, visible=bool(self._cameras))
        self.status = gui.add_html("")
        gui.add_html(_legend_html(self._motion.stage, cleaned, uncertain))
        self._play.on_click(lambda _: self._actions.put(self.toggle))
        self.frame.on_update(self._on_scrub)
        steps.on_click(lambda _: self._actions.put(partial(self._move, int(steps.value))))
        cameras.on_update(lambda _: setattr(self._cameras, "visible", cameras.value))

    async def _on_scrub(self, event: viser.GuiEvent[Any]) -> None:
        """A coroutine, so that viser calls it in the order of the user's moves."""
        if event.client is not None:  # moved by the user, not by playback
            self._actions.put(partial(self.seek, self.frame.value))

    def toggle(self) -> None:
        self.playing = not self.playing
        self._play.label = "Pause" if self.playing else "Play"
        self._play.icon = viser.Icon.PLAYER_PAUSE if self.playing else viser.Icon.PLAYER_PLAY

    def seek(self, frame: float) -> None:
        """Pause at a frame."""
        self._current_frame = round(min(max(frame, self._frames[0]), self._frames[-1]))
        self._row = float(np.searchsorted(self._frames, self._current_frame))
        if self.playing:
            self.toggle()
            # Played frames are still on their way to the slider, and viser sends only a change.
            with self.server.atomic():
                self.frame.value = self._current_frame + 1
                self.frame.value = self._current_frame

    def _move(self, frames: int) -> None:
        self.seek(self._current_frame + frames)
        self.frame.value = self._current_frame

    def step(self, seconds: float) -> None:
        """Advance by this much time and draw what changed. Playback skips frames with nobody."""
        while not self._actions.empty():
            self._actions.get()()
        if self.playing:
            self._row += seconds * self._motion.fps * _SPEEDS[self._speed.value]
            self._row %= len(self._frames)
            self.frame.value = self._current_frame = int(self._frames[int(self._row)])
        show = self.show.value
        layers = scene.Layers(show != "Before", show != "After", self.uncertainty.value)
        if self._shown != (wanted := (self._current_frame, layers)):
            self._shown, people = wanted, self._playback.at(self._current_frame)
            with self.server.atomic():
                self.people.show(people, layers)
                self.status.content = _status_html(self._current_frame, self._motion.fps, people)

    def run(self) -> None:
        """Play until Ctrl-C. Playback pauses while no browser is connected."""
        before = time.monotonic()
        while True:
            time.sleep(_TICK_SECONDS)
            now = time.monotonic()
            self.step(now - before if self.server.get_clients() else 0.0)
            before = now

    def close(self) -> None:
        self.server.close()


def _status_html(frame: int, fps: float, people: list[PersonPose]) -> str:
    lines = [f"<b>Frame {frame} at {format_time(frame / fps, 2)}</b>"]
    for person in people[:_MAX_LISTED]:
        counts = np.bincount(person.pose.source, minlength=len(Source))
        states = [
            f"{counts[s]} {s.name.lower()}" for s in (Source.GENERATED, Source.MISSING) if counts[s]
        ]
        text = f"Person {person.name}: {', '.join(states) or 'all measured'}"
        lines.append(_legend_entry(palette.person_colour(person.index), text))
    if len(people) > _MAX_LISTED:
        lines.append(f"and {len(people) - _MAX_LISTED} more")
    return _panel_html(lines if people else [*lines, "Nobody is in this frame."])


def _legend_html(stage: str, cleaned: bool, uncertain: bool) -> str:
    lines = [_legend_entry(palette.GENERATED, "A generated joint")]
    lines += ["A halo contains the true joint nine times in ten."] if uncertain else []
    lines += [_legend_entry(palette.BEFORE, "As measured, before cleaning")] if cleaned else []
    return _panel_html([*lines, escape(f"The left side is lighter. Stage: {stage}.")], "#5f6b7c")


def _legend_entry(colour: palette.Colour, text: str) -> str:
    return f'<span style="color:{palette.to_css(colour)}">&#9679;</span> {escape(text)}'


def _panel_html(lines: list[str], colour: str = "inherit") -> str:
    style = f"padding:6px 12px;font-size:12px;line-height:1.6;overflow-wrap:anywhere;color:{colour}"
    return f'<div style="{style}">{"<br>".join(lines)}</div>'
