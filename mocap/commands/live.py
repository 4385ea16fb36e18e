"""`mocap live`."""

from __future__ import annotations

import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mocap.commands import console
from mocap.commands.exit_codes import until_interrupted
from mocap.commands.options import Calib, Config, Hands, People, Quality, Units, Up
from mocap.commands.record import SOURCES_HELP, Display, Preview, Seconds, Size, note, report_take
from mocap.commands.view import Browser, Port

if TYPE_CHECKING:
    from mocap.live.session import LiveStatus

_TEXT_SECONDS = 0.25  # between two updates of the status and of the cameras' images


def live(
    sources: Annotated[list[str], Argument(metavar="SOURCE...", help=SOURCES_HELP)],
    calib: Calib = None,
    height: Annotated[
        float | None, Option(metavar="METRES", help="Your height, to calibrate by walking around.")
    ] = None,
    vmc: Annotated[
        list[str] | None,
        Option(metavar="HOST:PORT", help="Send VMC there. Further people take the next ports."),
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also record a take there.")] = None,
    people: People = None,
    hands: Hands = None,
    quality: Quality = None,
    sync: Annotated[
        str | None, Option(metavar="HOW", help="check (the default), none, or cam2=0.1,...")
    ] = None,
    units: Units = None,
    up: Up = None,
    size: Size = None,
    fps: Annotated[
        float | None, Option(help="Asked of devices, and about the most poses. Default: 30.")
    ] = None,
    seconds: Seconds = None,
    config: Config = None,
    preview: Preview = True,
    port: Port = 8080,
    browser: Browser = True,
) -> None:
    """Capture people as they move, and stream them to an avatar."""
    from mocap.live.session import live_poses

    count = 0
    with ExitStack() as stack, until_interrupted():
        display = stack.enter_context(closing(Display("mocap live", preview, port, browser)))
        watcher = _Watcher(display)
        poses = live_poses(
            sources,
            out,
            config=config,
            notify=note,
            watch=watcher.show,
            calib=calib,
            height=height,
            vmc=vmc or None,
            people=people,
            hands=hands,
            quality=quality,
            sync=sync,
            units=units,
            up=up,
            size=size,
            fps=fps,
            seconds=seconds,
        )
        for each in stack.enter_context(closing(poses)):
            count += bool(each.people)
    console.say(f"Captured {count} poses.")
    if out is not None:
        report_take(display.cameras, out)


class _Watcher:
    """Shows the people after every step, and the rest a few times a second."""

    def __init__(self, display: Display) -> None:
        self._display, self._shown_at, self._instruction = display, 0.0, ""

    def show(self, status: LiveStatus) -> None:
        display, poses = self._display, status.poses
        if time.monotonic() - self._shown_at > _TEXT_SECONDS:
            self._shown_at = time.monotonic()
            display.show(status.instruction or _headline(status), status.cameras)
            if status.instruction != self._instruction and not display.is_terminal:
                self._instruction = status.instruction
                console.say(status.instruction or "Capturing.")
            if status.instruction:
                display.show_images({name: frame.pixels for name, frame in status.frames.items()})
        page = display.page
        if page and page.is_watched and poses and poses.world and status.rig:
            people = {name: (each.positions, each.source) for name, each in poses.people.items()}
            page.show_people(people, poses.joint_names, poses.world.floor, status.rig)


def _headline(status: LiveStatus) -> str:
    count = len(status.poses.people) if status.poses else 0
    people = {0: "Nobody", 1: "1 person"}.get(count, f"{count} people")
    return f"{people}, {status.rate:.0f} poses a second, {1000 * status.latency:.0f} ms latency"
