"""`mocap record`, and the options and the display that `mocap live` shares with it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mocap.commands import console
from mocap.commands.exit_codes import until_interrupted
from mocap.commands.options import DEFAULT_OUT, Config
from mocap.commands.view import Browser, Port, open_page

if TYPE_CHECKING:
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
    latest: Sequence[CameraStatus] = ()
    with ExitStack() as stack, until_interrupted():
        page: LivePage | None = None
        show: Callable[[str, Sequence[str]], None] | None = None

        def watch(cameras: Cameras) -> None:
            nonlocal latest, page, show
            latest = cameras.statuses()
            if show is None:
                console.say(f"Recording into {out}. Ctrl-C stops.", "bold")
                if preview:
                    page = stack.enter_context(served_page(latest, "mocap record", port, browser))
                show = stack.enter_context(status_display(page))
            show(f"Recording: {cameras.elapsed():.0f} s", list(map(describe, latest)))
            if page is not None and page.is_watched:
                page.show_images({n: c.frame.pixels for n, c in cameras.take().items()})

        latest = recording.record(
            sources,
            out,
            config=config,
            notify=note,
            watch=watch,
            size=size,
            fps=fps,
            seconds=seconds,
        )
    if any(status.frames for status in latest):
        report_take(latest, out)


def note(message: str) -> None:
    console.notes([message])


def describe(status: CameraStatus) -> str:
    rate = f"{status.fps:.1f} fps" if status.state == "running" else status.state
    return f"{status.name}: {status.size[0]}x{status.size[1]}, {rate}, {status.dropped} dropped"


def report_take(statuses: Sequence[CameraStatus], out: Path, *options: str) -> None:
    rows = [(s.name, f"{s.size[0]}x{s.size[1]}", s.frames, s.dropped) for s in statuses]
    console.table(("camera", "size", "frames", "dropped"), rows, f"Recorded {out}")
    console.next_step(["run", str(out), *options], DEFAULT_OUT)


@contextmanager
def served_page(
    cameras: Sequence[CameraStatus], title: str, port: int, browser: bool
) -> Iterator[LivePage]:
    from mocap.viz.live import LivePage

    with closing(LivePage([camera.name for camera in cameras], title, port)) as page:
        console.say(f"The preview is at {page.server.url}")
        if browser:
            open_page(page.server.url)
        yield page


@contextmanager
def status_display(page: LivePage | None) -> Iterator[Callable[[str, Sequence[str]], None]]:
    """Yield a function that shows a headline and some lines, in the terminal and on the page."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    terminal = Console(stderr=True)
    with ExitStack() as stack:
        display = Live(console=terminal, transient=True, auto_refresh=False)
        if terminal.is_terminal:
            stack.enter_context(display)

        def show(headline: str, lines: Sequence[str]) -> None:
            if terminal.is_terminal:
                display.update(Text("\n  ".join([headline, *lines])), refresh=True)
            if page is not None:
                page.show_status(headline, lines)

        yield show


def _list_cameras() -> None:
    from mocap.live.devices import list_devices

    devices = list_devices()
    if not devices:
        console.say("No camera is plugged in. Streams and files are sources too: see --help.")
        return
    rows = [(number, device.name, device.description) for number, device in enumerate(devices)]
    console.table(("number", "name", "camera"), rows)
    console.next_step(["record", *(device.name for device in devices)], DEFAULT_OUT)
