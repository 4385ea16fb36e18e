"""`mocap calibrate`: from people, from a board, or from another tool's file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from mocap.commands import console, options
from mocap.commands.sync import MaxOffset, TakeInput, open_detections, save_offsets, show_offsets
from mocap.errors import MocapError

if TYPE_CHECKING:
    from calib.boards.board import Board
    from calib.quality import Calibration

_INTRINSICS_IMAGES = 60  # This number for each camera trades time against accuracy.

app = typer.Typer(
    help="Calibrate the cameras: from people, from a board, or from another tool's file.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

FootageFolder = Annotated[
    Path, Argument(metavar="FOLDER", help="A video, or a folder of photos, for each camera.")
]
Intrinsics = Annotated[
    Path | None,
    Option(metavar="FILE", help="Take the intrinsics from this calibration. Default: estimated."),
]
Description = Annotated[
    Path | None,
    Option("--board", metavar="FILE", help="Default: the board.toml or charuco.toml nearby."),
]
Checkerboard = Annotated[
    str | None, Option(metavar="7x4", help="A checkerboard with so many inner corners.")
]
Charuco = Annotated[
    str | None, Option(metavar="7x5", help="A ChArUco board with so many squares across and down.")
]
Square = Annotated[str | None, Option(metavar="LENGTH", help="A square's side, such as 60mm.")]
Dictionary = Annotated[
    str | None, Option(metavar="NAME", help="The ChArUco markers. Default: DICT_4X4_250.")
]
Fisheye = Annotated[bool, Option("--fisheye", help="The lenses are wider than about 120 degrees.")]
Offsets = Annotated[
    str | None,
    Option("--sync", metavar="auto|none", help="Or cam2=0.5, or a sync.json. Default: auto."),
]


@app.command()
def people(
    path: TakeInput = None,
    height: Annotated[
        str | None, Option(metavar="METRES", help="How tall the people are, on average.")
    ] = None,
    intrinsics: Intrinsics = None,
    size: Annotated[
        str | None, Option(metavar="WxH", help="The image size, for imported keypoints.")
    ] = None,
    sync: Offsets = None,
    max_offset: MaxOffset = 10.0,
    out: options.Out = options.DEFAULT_OUT,
    fps: options.Fps = None,
    cameras: options.Cameras = None,
    skeleton: options.Skeleton = None,
    seed: options.Seed = None,
) -> None:
    """Calibrate from people who move about. No board is needed."""
    from calib.formats import read_intrinsics
    from calib.image_size import parse_size
    from calib.units import parse_length
    from mocap.pipeline.settings import check_height
    from mocap.rig.from_take import calibrate_take, require_height
    from mocap.rig.sync.offsets import check_max_offset

    metres = None if height is None else parse_length(height)
    check_height(metres)
    metres = require_height(metres or _remembered_height(path, out))
    check_max_offset(max_offset)
    known = read_intrinsics(intrinsics) if intrinsics else None
    image_size = parse_size(size) if size else None
    flags = {"fps": fps, "skeleton": skeleton}
    with open_detections("calibrate", path, out, cameras, **flags) as (detections, take):
        sync = sync or take.settings.take.sync  # as from `mocap sync`
        with console.progress("Calibrating") as advance:
            calibrated = calibrate_take(
                detections,
                sync,
                metres,
                known,
                size=image_size,
                max_offset=max_offset,
                seed=seed or 0,
                progress=advance,
            )
    result, found = calibrated.calibration, calibrated.sync
    if found.certainty:
        show_offsets(found)
    about = {"made_from": str(take.input.path)} if take.input else {}
    _report_and_write(result, out, "median px", about)
    if any(found.offsets.values()) and "file" not in found.methods.values():
        save_offsets("calibrate", found, path, out, cameras=cameras, **flags)
    source = path or (take.input and take.input.path)
    console.next_step(["run", str(source)] if source else ["triangulate"], out)


@app.command()
def board(
    path: FootageFolder,
    description: Description = None,
    checkerboard: Checkerboard = None,
    charuco: Charuco = None,
    square: Square = None,
    dictionary: Dictionary = None,
    intrinsics: Intrinsics = None,
    fisheye: Fisheye = False,
    floor: Annotated[
        bool, Option("--floor", help="The board starts on the floor: that is the origin, Z up.")
    ] = False,
    sync: Offsets = None,
    out: options.Out = options.DEFAULT_OUT,
    cameras: options.Cameras = None,
) -> None:
    """Calibrate from a checkerboard or ChArUco board that the cameras film together."""
    from calib.boards.calibration import calibrate_rig
    from calib.formats import read_intrinsics
    from mocap.io.video.reading import probe
    from mocap.rig.from_board import detect_board
    from mocap.rig.prepare import pair_rig, require_two_cameras
    from mocap.rig.sync.offsets import offsets_by_sound, parse_offsets

    sources = _find_footage(path, cameras)
    require_two_cameras(list(sources))
    pattern = _find_board(path, out, description, checkerboard, charuco, square, dictionary)
    known = None
    if intrinsics:
        paired, notes = pair_rig(
            read_intrinsics(intrinsics), {n: probe(p).size for n, p in sources.items()}
        )
        known = dict(zip(paired.names, paired.cameras, strict=True))
        console.notes(notes)
    found = (
        offsets_by_sound(sources)
        if sync is None or sync == "auto"
        else parse_offsets(sync, list(sources))
    )
    if "sound" in found.methods.values():
        show_offsets(found)
    with console.progress("Finding the board") as advance:
        views, notes = detect_board(sources, pattern, found.offsets, progress=advance)
    console.notes(notes)
    result = calibrate_rig(views, pattern, known, fisheye=fisheye, floor=floor)
    _report_and_write(result, out, "RMS px", {})
    console.next_step(["run", "VIDEOS"], out)


@app.command("intrinsics")
def intrinsics_only(
    path: FootageFolder,
    description: Description = None,
    checkerboard: Checkerboard = None,
    charuco: Charuco = None,
    square: Square = None,
    dictionary: Dictionary = None,
    fisheye: Fisheye = False,
    out: options.Out = options.DEFAULT_OUT,
    cameras: options.Cameras = None,
) -> None:
    """Measure the intrinsics alone, from each camera's own images of a board."""
    from calib.boards.calibration import calibrate_intrinsics
    from mocap.rig.from_board import detect_board

    sources = _find_footage(path, cameras)
    pattern = _find_board(path, out, description, checkerboard, charuco, square, dictionary)
    with console.progress("Finding the board") as advance:
        views, notes = detect_board(
            sources, pattern, None, max_instants=_INTRINSICS_IMAGES, progress=advance
        )
    console.notes(notes)
    result = calibrate_intrinsics(views, pattern, fisheye=fisheye)
    file = _report_and_write(result, out, "RMS px", {})
    console.next_step(["calibrate", "people", "VIDEOS", "--intrinsics", str(file)], out)


@app.command()
def convert(
    path: Annotated[Path, Argument(metavar="FILE", help="A calibration in any known format.")],
    target: Annotated[
        Path | None,
        Argument(metavar="[TARGET]", help="A .toml file, or a folder. Default: in --out."),
    ] = None,
    format: Annotated[
        str | None,
        Option("--format", metavar="toml|easymocap", help="toml is Pose2Sim's and Anipose's."),
    ] = None,
    units: options.Units = None,
    up: options.Up = None,
    cameras: options.Cameras = None,
    out: options.Out = options.DEFAULT_OUT,
) -> None:
    """Write a calibration as Pose2Sim/Anipose TOML or EasyMocap YAML, in metres."""
    from mocap.pipeline.config import load_settings
    from mocap.rig.conversion import convert_rig

    chosen = load_settings(None, cameras=cameras).take.cameras
    files, notes = convert_rig(path, target, out, format, units=units, up=up, cameras=chosen)
    console.notes(notes)
    console.say(f"Wrote {' and '.join(map(str, files))}", "bold")


@app.command("print")
def print_board(
    paper: Annotated[str, Option(metavar="NAME", help="a4 to a0, letter or tabloid.")] = "a4",
    charuco: Charuco = None,
    square: Square = None,
    dictionary: Dictionary = None,
    out: options.Out = options.DEFAULT_OUT,
) -> None:
    """Write a ChArUco board to print, and its description."""
    from calib.boards.board import board_pdf, board_toml, choose_board, fit_to_paper
    from mocap.io.filesystem import atomic_path

    pattern = choose_board(None, None, charuco or "7x5", square or "1cm", dictionary)
    pattern = pattern if square else fit_to_paper(pattern, paper)
    files = {"board.pdf": board_pdf(pattern, paper), "board.toml": board_toml(pattern).encode()}
    for name, content in files.items():
        with atomic_path(out / name) as partial:
            partial.write_bytes(content)
    facts = {"board": pattern, "square": f"{pattern.square * 1000:g} mm: measure it on the print"}
    console.summary(f"Wrote {out / 'board.pdf'} and {out / 'board.toml'}", facts)
    console.next_step(["calibrate", "board", "VIDEOS"], out)


def _remembered_height(path: Path | None, out: Path) -> float | None:
    """The height that an earlier command was given for this input."""
    from mocap.pipeline.config import make_request
    from mocap.pipeline.history import read_history
    from mocap.pipeline.inputs import locate
    from mocap.pipeline.settings import resolve

    request = make_request("calibrate", None, {})
    history = read_history(out).with_request(request, locate(path) if path else None)
    return resolve(history.requests).take.height


def _find_footage(path: Path, cameras: str | None) -> dict[str, Path]:
    from mocap.pipeline.config import load_settings
    from mocap.pipeline.inputs import locate_board_footage

    return locate_board_footage(path, load_settings(None, cameras=cameras).take.cameras)


def _find_board(path: Path, out: Path, description: Path | None, *flags: str | None) -> Board:
    from calib.boards.board import DESCRIPTION_NAMES, choose_board

    checkerboard, charuco, square, dictionary = flags
    if not (description or checkerboard or charuco):
        nearby = [f / name for f in (path, path / "..", out) for name in DESCRIPTION_NAMES]
        description = next((file for file in nearby if file.is_file()), None)
    if not (description or checkerboard or charuco):
        raise MocapError(
            f"There is no board.toml in or beside {path}. Describe the board: --charuco 7x5 or "
            "--checkerboard 7x4, with --square 60mm."
        )
    pattern = choose_board(description, checkerboard, charuco, square, dictionary)
    console.say(f"Looking for a {pattern}; a square is {pattern.square * 1000:g} mm.")
    return pattern


def _report_and_write(
    result: Calibration, out: Path, error_heading: str, about: dict[str, Any]
) -> Path:
    """Show the quality table and write the file."""
    from calib.camera import has_pose
    from calib.formats.files import CALIBRATION_FILE
    from mocap.rig.conversion import write_with_backup

    posed = has_pose(result.rig.cameras[0])
    rows = [
        (
            q.name,
            q.images,
            f"{q.error:.2f}",
            f"{camera.focal:.0f}" + (f" +-{q.focal_margin:.1%}" if q.focal_sigma else " given"),
            f"{q.coverage:.0%}" if camera.size else "-",
            f"{q.rotation_sigma:.2f} deg" if q.rotation_sigma else "-",
            " ".join(f"{x + 0.0:.2f}" for x in camera.centre.round(2)) if posed else "-",
        )
        for q, camera in zip(result.quality, result.rig.cameras, strict=True)
    ]
    console.table(
        ("camera", "images", error_heading, "focal px", "coverage", "rotation sigma", "position m"),
        rows,
    )
    file = out / (CALIBRATION_FILE if posed else "intrinsics.toml")
    mean = sum(q.error for q in result.quality) / len(rows)
    metadata = {"adjusted": True, "error": mean, **about}
    _, backup_notes = write_with_backup(result.rig, file, "toml", metadata)
    console.notes((*result.notes, *backup_notes))
    console.say(f"Wrote {file}", "bold")
    return file
