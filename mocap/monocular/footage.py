"""What one camera's footage says of the camera: its focal length, and its background."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import cv2
import numpy as np

from mocap.data import View
from mocap.geometry.vectors import length
from mocap.io.video.reading import FramePicker
from mocap.io.video.sources import video_files
from mocap.monocular.vanishing import find_edges

# Phones state the focal length in the metadata of the video's track, which FFmpeg does not read.
_FOCAL_KEY = b"camera.focal_length.35mm_equivalent"
_FILM_WIDTH = 34.6  # mm: the long side of a 4:3 sensor with the diagonal of 35 mm film
_PLAUSIBLE_FOCALS = (8, 600)  # mm
_MAX_BOX_BYTES = 1 << 20

_SAMPLED_FRAMES, _MIN_SAMPLE_SECONDS = 8, 0.3
_TRACKED_SIDE, _EDGE_SIDE = 480, 960  # pixels of the long side, for optical flow and for edges
_CORNERS, _MIN_CORNERS = 150, 12
_PERSON_MARGIN = 0.2  # of a person's extent, around their keypoints
# Fractions of the image's long side. A turn by the first is about half a degree, which shifts a
# foot on the floor by some centimetres.
_MOVED, _MAX_ROUND_TRIP = 0.006, 0.002
_STILL_SHARE = 0.3  # The camera stands still if this share of the background does.
_LOST_SHARE = 0.1  # It has also moved if no more of the background is found again.


@dataclass(frozen=True, eq=False)
class Background:
    moves: bool | None  # None if there is nothing to tell by
    edges: np.ndarray  # [N, 2, 2] the ends of its straight edges, in pixels


def stated_focal(view: View) -> float | None:
    """The focal length in pixels that the video's metadata implies, if it states one."""
    if not (view.path and view.size and Path(view.path).exists()):
        return None
    for path in video_files(Path(view.path))[:1]:
        with path.open("rb") as file, suppress(struct.error, ValueError):
            for key, value in _metadata(file, 0, path.stat().st_size):
                if key.endswith(_FOCAL_KEY) and (millimetres := _parse_focal(value)):
                    return millimetres / _FILM_WIDTH * max(view.size)
    return None


def _boxes(file: BinaryIO, start: int, stop: int) -> Iterator[tuple[bytes, int, int]]:
    """The type of each QuickTime box in a part of the file, and the bounds of its content."""
    while start + 8 <= stop:
        file.seek(start)
        (size, kind), header = struct.unpack(">I4s", file.read(8)), 8
        if size == 1:
            (size,), header = struct.unpack(">Q", file.read(8)), 16
        if not header <= size <= stop - start:
            return
        yield kind, start + header, start + size
        start += size


def _metadata(
    file: BinaryIO, start: int, stop: int, depth: int = 3
) -> Iterator[tuple[bytes, bytes]]:
    """The keys and values of the `meta` boxes of the movie and its tracks."""

    def read(first: int, last: int) -> bytes:
        file.seek(first)
        return file.read(min(max(last - first, 0), _MAX_BOX_BYTES))

    for kind, first, last in _boxes(file, start, stop):
        if kind in (b"moov", b"trak", b"udta") and depth:
            yield from _metadata(file, first, last, depth - 1)
        elif kind == b"meta":
            first += 4 * (read(first, first + 4) == bytes(4))  # MP4 has a version here
            parts = {name: (a, b) for name, a, b in _boxes(file, first, last)}
            if b"keys" in parts and b"ilst" in parts:
                keys = [
                    read(a, b) for _, a, b in _boxes(file, parts[b"keys"][0] + 8, parts[b"keys"][1])
                ]
                for number, a, b in _boxes(file, *parts[b"ilst"]):
                    if 0 < int.from_bytes(number) <= len(keys):
                        yield keys[int.from_bytes(number) - 1], read(a + 8, b)


def _parse_focal(data: bytes) -> float | None:
    """Millimetres from a `data` box, which holds a type, a locale, and then text or an integer."""
    kind, value = int.from_bytes(data[:4]), data[8:]
    text = re.match(rb"\d+(\.\d+)?", value)
    millimetres = float(text[0]) if kind == 1 and text else int.from_bytes(value[:8])
    return millimetres if _PLAUSIBLE_FOCALS[0] <= millimetres <= _PLAUSIBLE_FOCALS[1] else None


def read_background(view: View, fps: float) -> Background:
    """Look at what lies outside the people, in frames from all over the take.

    It moves if optical flow finds its corners elsewhere than in the middle one of those frames.
    """
    occupied = np.flatnonzero(view.counts)
    if not (view.path and Path(view.path).exists() and len(occupied) > 1):
        return Background(None, np.zeros((0, 2, 2)))
    seconds = np.ptp(view.frames[occupied]) / fps
    count = int(np.clip(seconds / _MIN_SAMPLE_SECONDS, 2, _SAMPLED_FRAMES))
    # Somebody often touches the camera as the recording starts and stops.
    rows = np.unique(occupied[((np.arange(count) + 0.5) / count * len(occupied)).astype(int)])
    images, middle = {}, rows[len(rows) // 2]
    with closing(FramePicker(Path(view.path), view.frames, view.times)) as frames:
        for row in rows.tolist():
            image = frames.at(row).image
            images[row] = _shrink(image, view, row, _TRACKED_SIDE)
            if row == middle:
                grey, mask = _shrink(image, view, row, _EDGE_SIDE)
                edges = (find_edges(grey, mask) + 0.5) * max(image.shape) / max(grey.shape) - 0.5
    first = images.pop(middle)
    answers = {_has_moved(*first, *other) for other in images.values()} - {None}
    return Background(any(answers) if answers else None, edges)


def _shrink(image: np.ndarray, view: View, row: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The small grey image, and a mask that is 0 around the people."""
    scale = min(side / max(image.shape), 1)
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    grey = cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    mask = np.ones_like(grey)
    for pose in view.keypoints[view.starts[row] : view.starts[row + 1]][..., :2] * scale:
        low, high = np.fmin.reduce(pose), np.fmax.reduce(pose)
        margin = _PERSON_MARGIN * (high - low).max()
        (left, top), (right, bottom) = (
            np.nan_to_num([low - margin, high + margin]).clip(0).astype(int)
        )
        mask[top:bottom, left:right] = 0
    return grey, mask


def _has_moved(
    image: np.ndarray, mask: np.ndarray, other: np.ndarray, other_mask: np.ndarray
) -> bool | None:
    corners = cv2.goodFeaturesToTrack(image, _CORNERS, 0.02, 8, mask=mask & other_mask)
    if corners is None or len(corners) < _MIN_CORNERS or image.shape != other.shape:
        return None
    there, is_found, _ = cv2.calcOpticalFlowPyrLK(image, other, corners, corners.copy())
    back, _, _ = cv2.calcOpticalFlowPyrLK(other, image, there, there.copy())
    side = max(image.shape)
    is_tracked = (is_found > 0) & (length(back - corners) < _MAX_ROUND_TRIP * side)
    if is_tracked.mean() <= _LOST_SHARE:
        return True
    return bool(np.mean(length(there - corners)[is_tracked] < _MOVED * side) < _STILL_SHARE)
