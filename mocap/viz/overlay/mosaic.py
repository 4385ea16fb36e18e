"""The overlay video: an H.264 mosaic of every camera's view, with the skeletons reprojected."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from mocap.data import Detections, Motion, Progress
from mocap.io.filesystem import atomic_path, lock_folder
from mocap.rig.correction.findings import RigCheck
from mocap.rig.sync.timeline import DRIFTS, OFFSETS, source_frames
from mocap.viz import palette
from mocap.viz.framing import choose_azimuth, image_size, sample_poses
from mocap.viz.overlay import drawing
from mocap.viz.overlay.tiles import CameraTile, FollowTile, FootageReader, follow_tangents
from mocap.viz.playback import Playback, format_time, opened_motion
from mocap.world.estimate import world_of

VIDEO_NAME = "overlay.mp4"

# The layout is in pixels, and fits a 1920x1080 screen.
_MAX_GRID_SIZE = (1920, 1048)
_MAX_TILE_SIDE = 720
_FOOTER, _GUTTER = 32, 2
_SHAPE_WITHOUT_CAMERAS = (8, 9)  # a tile's width to height: two of them make 16:9

_MAX_FPS = 61.0  # a faster take drops frames, so that it still plays in real time
_VIRTUAL_VIEWS = {"3D": 0, "3D, from the side": 90, "3D, from opposite": 180}  # degrees
_PREFERRED_AZIMUTH = -65  # degrees, of the first of them
_BT601 = 6  # the colour matrix that PyAV converts with; without this tag browsers assume another


def write_video(
    out_dir: Path | str,
    stage: str | None = None,
    *,
    progress: Progress | None = None,
    notes: list[str] | None = None,
) -> Path:
    """Write overlay.mp4 beside the stage files. Unreadable footage adds a line to `notes`."""
    path = Path(out_dir) / VIDEO_NAME
    notes = [] if notes is None else notes
    with (
        opened_motion(Path(out_dir), stage, "detections") as (motion, detections),
        lock_folder(Path(out_dir), notes.append),
    ):
        stride = math.ceil(motion.fps / _MAX_FPS)
        images = render_mosaics(motion, detections, stride, progress, notes)
        with closing(images), atomic_path(path) as partial:
            _encode(images, partial, motion.fps / stride)
    return path


def render_mosaics(
    motion: Motion,
    detections: Detections | None,
    stride: int,
    progress: Progress | None,
    notes: list[str],
) -> Generator[np.ndarray, None, None]:
    """uint8 [height, width, 3] RGB for each `stride`th frame, and one image for an empty take."""
    playback, check = Playback(motion), RigCheck.of(motion)
    frames, numbers = camera_frames(motion, detections, playback.frames)
    columns, rows, size = layout = _choose_layout(motion)
    with ExitStack() as stack:
        tiles = _make_tiles(motion, detections, layout, motion.fps / stride, stack, notes)
        for row in range(0, len(frames), stride):
            people = playback.at(int(frames[row]))
            image = np.zeros((rows * size[1] + _FOOTER, columns * size[0], 3), np.uint8)
            for index, (name, tile) in enumerate(tiles):
                number = int(numbers[name][row]) if name in numbers else -1
                if isinstance(tile, CameraTile):
                    tile.follow_corrections(check, int(frames[row]))
                paste(image, tile.draw(people, playback.figure, number), index, size)
            _draw_footer(image, motion, int(frames[row]), bool(numbers))
            yield image
            if progress:
                progress(min(row + stride, len(frames)), len(frames))


def camera_frames(
    motion: Motion, detections: Detections | None, with_people: np.ndarray
) -> tuple[np.ndarray, dict[str | None, np.ndarray]]:
    """The frames [T] to show, and the cameras' own frame numbers [T] where those are known."""
    if detections is not None and motion.rig is not None:
        views = tuple(view for view in detections.views if view.name in motion.rig.names)
        frames, numbers = source_frames(
            replace(detections, views=views),
            motion.stat(OFFSETS),
            motion.stat(DRIFTS),
        )
        if len(frames):
            return frames, dict(numbers.items())
    return with_people if len(with_people) else np.zeros(1, np.int64), {}


def _choose_layout(motion: Motion) -> tuple[int, int, tuple[int, int]]:
    """Columns, rows and the tile size that shows the images largest. H.264 needs even sides."""
    sizes = (
        [image_size(camera) for camera in motion.rig.cameras]
        if motion.rig
        else [_SHAPE_WITHOUT_CAMERAS]
    )
    count, aspect = len(sizes) + 1, float(np.median([width / height for width, height in sizes]))

    def height(columns: int) -> float:
        fitting = min(
            _MAX_GRID_SIZE[0] / columns / aspect, _MAX_GRID_SIZE[1] / math.ceil(count / columns)
        )
        return min(fitting, _MAX_TILE_SIDE / max(aspect, 1))

    columns = max(range(1, count + 1), key=lambda columns: (height(columns), -(-count % columns)))
    size = (2 * max(int(height(columns) * aspect / 2), 8), 2 * max(int(height(columns) / 2), 8))
    return columns, math.ceil(count / columns), size


def _make_tiles(
    motion: Motion,
    detections: Detections | None,
    layout: tuple[int, int, tuple[int, int]],
    fps: float,
    stack: ExitStack,
    notes: list[str],
) -> list[tuple[str | None, CameraTile | FollowTile]]:
    """Each tile with its camera's name; None for a virtual view."""
    columns, rows, size = layout
    floor, max_size = world_of(motion).floor, (size[0] - _GUTTER, size[1] - _GUTTER)
    views = {view.name: view for view in detections.views} if detections else {}
    tiles: list[tuple[str | None, CameraTile | FollowTile]] = []
    for camera in motion.rig.cameras if motion.rig else ():
        view, footage = views.get(camera.name), None
        if view is not None and view.path:
            footage = stack.enter_context(closing(FootageReader(view.path, notes)))
        tiles.append((camera.name, CameraTile(camera, max_size, floor, view, footage)))
    virtual = list(_VIRTUAL_VIEWS.items())[: columns * rows - len(tiles)]
    poses = sample_poses(Playback(motion), floor)
    azimuth = choose_azimuth(poses, follow_tangents(max_size), _PREFERRED_AZIMUTH)
    return tiles + [
        (None, FollowTile(text, azimuth + turn, max_size, floor, fps)) for text, turn in virtual
    ]


def paste(image: np.ndarray, tile: np.ndarray, index: int, size: tuple[int, int]) -> None:
    row, column = divmod(index, image.shape[1] // size[0])
    height, width = tile.shape[:2]
    top, left = row * size[1] + (size[1] - height) // 2, column * size[0] + (size[0] - width) // 2
    image[top : top + height, left : left + width] = tile


def _draw_footer(image: np.ndarray, motion: Motion, frame: int, keypoints: bool) -> None:
    y, black = len(image) - 11, (0, 0, 0)
    drawing.draw_text(
        image, f"frame {frame}   {format_time(frame / motion.fps, 2)}", (10, y), black
    )
    x = drawing.draw_text(
        image, f"{motion.stage} motion; the left side is lighter", (230, y), black
    )
    x = drawing.draw_text(image, "amber: generated", (x + 30, y), black, palette.GENERATED)
    if keypoints:
        drawing.draw_text(image, "white dots: detected keypoints", (x + 30, y), black)


def _encode(images: Iterator[np.ndarray], path: Path, fps: float) -> None:
    options = {"movflags": "+faststart"}  # a browser starts before it has the whole file
    with av.open(f"file:{path.absolute()}", "w", format="mp4", options=options) as container:
        rate = Fraction(fps).limit_denominator(1001)
        stream = container.add_stream("libx264", rate, {"preset": "veryfast", "crf": "23"})
        stream.pix_fmt = "yuv420p"
        stream.codec_context.colorspace = _BT601
        for index, image in enumerate(images):
            if index == 0:
                stream.height, stream.width = image.shape[:2]
            container.mux(stream.encode(av.VideoFrame.from_ndarray(image, format="rgb24")))
        container.mux(stream.encode())
