"""Detection of a calibration board's corners in footage, interpolated to common instants."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from calib import arrays
from calib.boards.board import Board
from calib.boards.calibration import BoardView
from calib.boards.corners import CornerDetector
from mocap.data import Progress
from mocap.errors import MocapError
from mocap.io.video.reading import Footage, Frame, probe, read_frames
from mocap.io.video.sources import numbered_images

_MAX_INSTANTS = 150  # The number of instants trades time against accuracy.
_SAME_INSTANT = 0.1  # A frame that is nearer than this many frames is used without interpolation.
# Corners are not interpolated across a longer gap, nor if they move further.
_MAX_GAP = 2.5  # frames
_MAX_MOTION = 0.02  # This is a fraction of the image's long side.


def detect_board(
    sources: Mapping[str, Path],
    board: Board,
    offsets: Mapping[str, float] | None,
    *,
    max_instants: int = _MAX_INSTANTS,
    progress: Progress | None = None,
) -> tuple[list[BoardView], tuple[str, ...]]:
    """Each camera's corners at evenly spaced instants, and warnings.

    With `offsets` (which may be empty) the instants are the same for all: by time in videos, by
    number in image folders. With None each camera has its own.
    """
    footage = {name: probe(path) for name, path in sources.items()}
    shifts = {  # photos have no clock to shift
        name: (offsets or {}).get(name, 0.0) * (footage[name].fps is not None) for name in sources
    }
    times = {name: _frame_times(sources[name], footage[name]) + shifts[name] for name in sources}
    shared = None if offsets is None else _shared_instants(times, footage, max_instants)
    detector = CornerDetector(board)
    views: list[BoardView] = []
    notes: list[str] = []
    for name, path in sources.items():
        instants = arrays.subsample(times[name], max_instants) if shared is None else shared
        corners = np.full((len(instants), len(board.corners), 2), np.nan)
        frames = read_frames(path, notes=notes)
        for n, weighted in _frames_at(frames, instants - shifts[name], footage[name]):
            corners[n] = _interpolate_corners(detector, weighted, name, footage[name].size)
            if progress:
                done = len(views) * max_instants + n * max_instants // len(instants)
                progress(done, len(sources) * max_instants)
        views.append(BoardView(name, footage[name].size, corners))
    if not any(len(view.detected) for view in views):
        raise MocapError(
            f"The {board} is in none of the images. Check the counts (inner corners for "
            "`checkerboard=`, squares for `charuco=`, across and then down) and `dictionary=`."
        )
    return views, tuple(dict.fromkeys(notes))


def _frame_times(path: Path, footage: Footage) -> np.ndarray:
    """A video's nominal frame times, or the numbers of a folder's images."""
    if footage.fps is None:
        return np.array([number for number, _ in numbered_images(path)], float)
    return np.arange(footage.count or sum(1 for _ in read_frames(path))) / footage.fps


def _shared_instants(
    times: dict[str, np.ndarray], footage: dict[str, Footage], count: int
) -> np.ndarray:
    """Evenly spaced instants at which two cameras or more are recording."""
    fps = next(iter(footage.values())).fps
    if fps is None:
        return arrays.subsample(np.unique(np.concatenate(list(times.values()))), count)
    start = sorted(t[0] for t in times.values())[1]
    stop = sorted(t[-1] for t in times.values())[-2]
    fps = fps or 1
    return arrays.subsample(np.arange(np.ceil(start * fps - 1e-6), stop * fps + 1e-6) / fps, count)


def _frames_at(
    frames: Iterator[Frame], instants: np.ndarray, footage: Footage
) -> Iterator[tuple[int, list[tuple[Frame, float]]]]:
    """For each instant that the footage holds: its frame, or the two around it, with weights."""
    step = 1 / (footage.fps or 1)
    n, previous, previous_time = 0, None, -np.inf
    for frame in frames:
        now = frame.number if frame.time is None else frame.time
        while n < len(instants) and instants[n] <= now + _SAME_INSTANT * step:
            if instants[n] >= now - _SAME_INSTANT * step:
                yield n, [(frame, 1.0)]
            elif previous and footage.fps and now - previous_time < _MAX_GAP * step:
                weight = (instants[n] - previous_time) / (now - previous_time)
                yield n, [(previous, 1 - weight), (frame, weight)]
            n += 1
        if n == len(instants):
            return
        previous, previous_time = frame, now


def _interpolate_corners(
    detector: CornerDetector, weighted: list[tuple[Frame, float]], name: str, size: tuple[int, int]
) -> np.ndarray | float:
    found = []
    for frame, _ in weighted:
        height, width = frame.image.shape[:2]
        if (width, height) != size:
            raise MocapError(
                f"Image {frame.number} of {name} is {width}x{height}, and the first is "
                f"{size[0]}x{size[1]}. Take all of a camera's images in one orientation and size."
            )
        corners = detector(frame.image)
        if corners is None:
            return np.nan
        found.append(corners)
    steady = np.linalg.norm(found[0] - found[-1], axis=-1, keepdims=True) < _MAX_MOTION * max(size)
    interpolated = sum(
        corners * weight for corners, (_, weight) in zip(found, weighted, strict=True)
    )
    return np.where(steady, interpolated, np.nan)
