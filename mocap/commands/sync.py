"""`mocap sync`: the offsets between the cameras' clocks."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mocap.commands import console, options

if TYPE_CHECKING:
    from mocap.data import Detections
    from mocap.pipeline.graph import StageGraph
    from mocap.rig.sync.offsets import SyncResult

TakeInput = Annotated[
    Path | None,
    typer.Argument(
        metavar="[INPUT]", help="A folder of videos or keypoints. Default: the detections in --out."
    ),
]
MaxOffset = Annotated[
    float,
    typer.Option(metavar="SECONDS", help="The largest offset to look for in the keypoints."),
]


def sync(
    path: TakeInput = None,
    out: options.Out = options.DEFAULT_OUT,
    calib: options.Calib = None,
    fps: options.Fps = None,
    cameras: options.Cameras = None,
    skeleton: options.Skeleton = None,
    max_offset: MaxOffset = 10.0,
    as_json: options.Json = False,
) -> None:
    """Find the cameras' time offsets, from sound or else from the keypoints."""
    from mocap.rig.sync.offsets import SYNC_FILE, check_max_offset

    check_max_offset(max_offset)
    with redirect_stdout(sys.stderr if as_json else sys.stdout):
        found = None if fps else _sync_by_sound(path, cameras)
        if found is None or not found.trusted:
            found = _sync_with_detections(
                path, out, calib, cameras, max_offset, fps=fps, skeleton=skeleton
            )
    save_offsets("sync", found, path, out, calib=calib, fps=fps, skeleton=skeleton, cameras=cameras)
    if as_json:
        typer.echo((out / SYNC_FILE).read_text(), nl=False)
        return
    show_offsets(found)
    console.say(f"Wrote {out / SYNC_FILE}; later commands on this take use it.", "bold")
    console.next_step(["run", str(path)] if path else ["triangulate"], out)


def save_offsets(
    command: str, found: SyncResult, path: Path | None, out: Path, **flags: object
) -> None:
    """Write the offsets, and remember them and the flags for the take's later commands."""
    from mocap.io.filesystem import lock_folder
    from mocap.pipeline.config import make_request
    from mocap.pipeline.history import read_history
    from mocap.pipeline.inputs import locate
    from mocap.rig.sync.offsets import SYNC_FILE, write_offsets

    with lock_folder(out, lambda note: console.notes([note])):
        write_offsets(found, out / SYNC_FILE)
        given = {**flags, "sync": str((out / SYNC_FILE).absolute())}
        request = make_request(command, None, given)
        read_history(out).with_request(request, locate(path) if path else None).save(out)


def show_offsets(found: SyncResult) -> None:
    rate = found.fps
    rows = [
        (
            name,
            f"{seconds:+.3f}",
            f"{seconds * rate:+.1f}" if rate else "-",
            found.methods[name],
            f"{found.certainty[name]:.2f}",
        )
        for name, seconds in found.offsets.items()
    ]
    title = "Offsets to add to each camera's times"
    console.table(("camera", "seconds", "frames", "from", "certainty"), rows, title)
    console.notes(found.warnings)


def _sync_by_sound(path: Path | None, cameras: str | None) -> SyncResult | None:
    """Try the sound first: it needs no detection, which takes minutes. None without videos."""
    from mocap.pipeline import inputs
    from mocap.pipeline.config import load_settings
    from mocap.rig.prepare import require_two_cameras
    from mocap.rig.sync.offsets import offsets_by_sound

    source = None if path is None else inputs.locate(path)
    if source is None or source.kind != inputs.FOOTAGE:
        return None
    sources = source.sources(load_settings(None, cameras=cameras).take.cameras)
    require_two_cameras(list(sources))
    return offsets_by_sound(sources)


def _sync_with_detections(
    path: Path | None,
    out: Path,
    calib: Path | None,
    cameras: str | None,
    max_offset: float,
    **flags: object,
) -> SyncResult:
    from calib.formats import read_rig
    from mocap.rig.sync.offsets import find_offsets

    given_rig = read_rig(calib) if calib else None
    with (
        open_detections("sync", path, out, cameras, **flags) as (detections, take),
        console.progress("Comparing movement") as advance,
    ):
        return find_offsets(
            detections, given_rig or take.rig, max_offset=max_offset, progress=advance
        )


@contextmanager
def open_detections(
    command: str, path: Path | None, out: Path, cameras: str | None, **flags: object
) -> Iterator[tuple[Detections, StageGraph]]:
    """The chosen cameras' detections of `path`, or those already in `out`, and their take."""
    from mocap.commands.running import update_detections
    from mocap.io.stagefile.hdf5 import opened
    from mocap.pipeline.config import load_settings
    from mocap.pipeline.graph import StageGraph
    from mocap.pipeline.history import read_history
    from mocap.pipeline.settings import resolve
    from mocap.rig.prepare import require_two_cameras, select_cameras
    from mocap.rows import spill_to

    file = update_detections(command, out, path, cameras=cameras if path else None, **flags)
    history = read_history(out)
    with opened(file) as stored, spill_to(out):
        detections = select_cameras(stored, load_settings(None, cameras=cameras).take.cameras)
        require_two_cameras([view.name for view in detections.views])
        yield detections, StageGraph(out, history.input, resolve(history.requests))
