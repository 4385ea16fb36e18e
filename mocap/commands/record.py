"""`mocap record`, and the options and the display that `mocap live` shares with it."""

from __future__ import annotations

import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mocap.commands import console
from mocap.commands.exit_codes import until_interrupted
from mocap.commands.options import DEFAULT_OUT, Config
from mocap.commands.view import Browser, Port, open_page

if TYPE_CHECKING:
    from mocap.io.video.planes import Image
    from mocap.live.camera import CameraStatus
    from mocap.live.cameras import Cameras
    from mocap.viz.live import LivePage

SOURCES_HELP = "A camera's number or name, an RTSP or HTTP URL, or a video. NAME=SOURCE names it."
Size = Annotated[
    str | None,
    Option("--size", metavar="WIDTHxHEIGHT", help="Asked of devices. Default: 1280x720."),
]
Seconds = Annotated[
    float | None, Option("--seconds", help="Stop after so long. Default: at Ctrl-C.")
]
Preview = Annotated[bool, Option(help="Serve a page that shows what the cameras see.")]


def record(
    sources: Annotated[list[str] | None, Argument(metavar="SOURCE...", help=SOURCES_HELP)] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The take's folder. Default: take-DATE-TIME.")
    ] = None,
    size: Size = None,
    fps: Annotated[float | None, Option(help="Asked of devices. Default: 30.")] = None,
    seconds: Seconds = None,
    config: Config = None,
    preview: Preview = True,
    port: Port = 8080,
    browser: Browser = True,
) -> None:
    """Record cameras into a take for `mocap run`. Without sources, list the cameras."""
    if not sources:
        return _list_cameras()
    from mocap.live import recording

    out = out or Path(time.strftime("take-%Y%m%d-%H%M%S"))
    with closing(Display("mocap record", preview, port, browser)) as display, until_interrupted():

        def watch(cameras: Cameras) -> None:
            display.show(f"Recording into {out}: {cameras.elapsed():.0f} s", cameras.statuses())
            if display.page and display.page.is_watched:
                display.show_images({n: each.frame.pixels for n, each in cameras.take().items()})

        options = {"size": size, "fps": fps, "seconds": seconds}
        display.cameras = recording.record(
            sources, out, config=config, notify=note, watch=watch, **options
        )
    report_take(display.cameras, out)


def note(message: str) -> None:
    console.notes([message])


def report_take(cameras: Sequence[CameraStatus], out: Path) -> None:
    if any(camera.frames for camera in cameras):
        rows = [(c.name, "{}x{}".format(*c.size), f"{c.fps:.1f}", c.dropped) for c in cameras]
        console.table(("camera", "size", "fps", "dropped frames"), rows, f"Recorded {out}")
        console.next_step(["run", str(out)], DEFAULT_OUT)


class Display:
    """A headline and each camera's status, in the terminal and on the page."""

    def __init__(self, title: str, preview: bool, port: int, browser: bool) -> None:
        from rich.console import Console
        from rich.live import Live

        self._terminal = Live(console=Console(stderr=True), transient=True, auto_refresh=False)
        self.is_terminal, self._browser = self._terminal.console.is_terminal, browser
        self.cameras: Sequence[CameraStatus] = ()  # as last shown
        self.page: LivePage | None = None
        if preview:  # before the cameras start, since loading it takes a second
            from mocap.viz import live

            self.page = live.LivePage(title, port)

    def show(self, headline: str, cameras: Sequence[CameraStatus]) -> None:
        from rich.text import Text

        if not self.cameras:
            self._start()
        self.cameras, lines = cameras, list(map(_describe, cameras))
        if self.is_terminal:
            self._terminal.update(Text("\n  ".join([headline, *lines])), refresh=True)
        if self.page:
            self.page.show_status(headline, lines)

    def show_images(self, images: Mapping[str, Image]) -> None:
        if self.page and self.page.is_watched:
            self.page.show_images([camera.name for camera in self.cameras], images)

    def close(self) -> None:
        self._terminal.stop()
        if self.page:
            self.page.close()

    def _start(self) -> None:
        console.say("The cameras are running. Ctrl-C stops.", "bold")
        if self.page:
            console.say(f"The preview is at {self.page.server.url}")
            if self._browser:
                threading.Thread(target=open_page, args=[self.page.server.url], daemon=True).start()
        if self.is_terminal:
            self._terminal.start()


def _describe(camera: CameraStatus) -> str:
    rate = f"{camera.fps:.1f} fps" if camera.state == "running" else camera.state
    return f"{camera.name}: {camera.size[0]}x{camera.size[1]}, {rate}, {camera.dropped} dropped"


def _list_cameras() -> None:
    from mocap.live.devices import list_devices

    devices = list_devices()
    if not devices:
        console.say("No camera is plugged in. Streams and files are sources too: see --help.")
        return
    rows = [(number, device.name, device.description) for number, device in enumerate(devices)]
    console.table(("number", "name", "camera"), rows)
    console.next_step(["record", *(device.name for device in devices)], DEFAULT_OUT)
