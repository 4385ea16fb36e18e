"""Frames of a video or an image sequence, streamed upright, in RGB and with square pixels."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import cv2
import numpy as np

from mocap.errors import MocapError
from mocap.io.timestamps import CaptureTimes, capture_times
from mocap.io.video.decoding import (
    UNROTATED,
    Decoder,
    Orientation,
    opened_container,
    read_orientation,
    to_upright_rgb,
)
from mocap.io.video.planes import Image, Planes
from mocap.io.video.sources import numbered_images, video_files

Stamp = tuple[int, float | None]  # a frame's number and time

_MIN_SEEK_FRAMES = 300  # Seeking pays only beyond x264's key frame interval of 250.
_MAX_UNLISTED_FRAMES = 2  # A recorder that is stopped may not list its last frames.


@dataclass(frozen=True)
class Footage:
    """The size, rate and length of a video or an image folder."""

    size: tuple[int, int]  # width, height in square pixels, upright
    fps: float | None  # None for images
    count: int | None  # frames, as the files state them
    orientation: Orientation = UNROTATED  # from the stored frames to the upright ones
    pixel_aspect: float = 1.0  # the factor by which the stored frames are widened
    timed: bool = False  # whether the rate and the times are from the session's timestamps


@dataclass(eq=False)
class Frame:
    """One frame. It is converted to RGB on first use, so skipping it costs little."""

    number: int
    time: float | None  # seconds from the start of the file; None for images
    convert: Callable[[], np.ndarray] = field(repr=False)
    planes: Planes | None = field(default=None, repr=False)

    @cached_property
    def image(self) -> np.ndarray:
        """uint8 [height, width, 3] RGB, upright."""
        return self.convert()

    @property
    def pixels(self) -> Image:
        """What `planes.warp` crops most cheaply: the decoder's own planes, or else `image`."""
        return self.planes or self.image

    def release(self) -> None:
        """Drop the RGB image and keep the decoder's YUV frame, which takes half the memory."""
        vars(self).pop("image", None)


def probe(path: Path) -> Footage:
    """Read the size, rate and length. Raises MocapError if no frame can be read."""
    path = Path(path)
    if not (videos := video_files(path)):
        with closing(read_frames(path)) as frames:
            height, width = next(frames).image.shape[:2]
        return Footage((width, height), None, len(numbered_images(path)))
    first, *others = parts = [_probe_video(video) for video in videos]
    for video, part in zip(videos[1:], others, strict=True):
        if part.size != first.size:
            raise MocapError(
                f"{video} is named as a continuation of {videos[0].name}, but has another image "
                "size. Move or rename it."
            )
    footage = replace(first, count=sum(part.count or 0 for part in parts) or None)
    if capture := _session_times(videos, []):
        return replace(footage, fps=capture.rate, timed=True)
    return footage


def _session_times(videos: list[Path], notes: list[str]) -> CaptureTimes | None:
    """The capture times that a session's own file states for a video, if they fit its length."""
    if len(videos) != 1 or not (capture := capture_times(videos[0].parent, videos[0].stem)):
        return None
    count = _probe_video(videos[0]).count or len(capture.seconds)
    if abs(count - len(capture.seconds)) > _MAX_UNLISTED_FRAMES:
        notes.append(
            f"{capture.path} lists {len(capture.seconds)} frames of {videos[0].name}, which has "
            f"{count}, so its times are not used."
        )
        return None
    notes.append(f"The frames' times are those in {capture.path}.")
    return capture


def _probe_video(path: Path) -> Footage:
    with opened_container(path) as container:
        video = Decoder(container, path)
        if (frame := next(video.frames(), None)) is None:
            raise _undecodable(path)
        orientation = read_orientation(frame)
        width, height = round(frame.width * video.pixel_aspect), frame.height
        size = (height, width) if orientation[0] else (width, height)
        count = video.stated_frames() or None
        return Footage(size, video.rate, count, orientation, video.pixel_aspect)


def read_frames(
    path: Path, *, after: Stamp | None = None, notes: list[str] | None = None
) -> Generator[Frame, None, None]:
    """Every readable frame, or those `after` the one with that number and time.

    Warnings about damage are added to `notes`.
    """
    path, notes = Path(path), [] if notes is None else notes
    last, time = after or (-1, None)
    if not (videos := video_files(path)):
        yield from _read_images(path, last, notes)
        return
    if capture := _session_times(videos, notes):
        with closing(_read_videos(videos, notes, None)) as frames:
            for frame, seconds in zip(frames, capture.seconds.tolist(), strict=False):
                if frame.number > last:
                    yield replace(frame, time=seconds)
        return
    if time is not None:
        with closing(_read_videos(videos, notes, (last, time))) as frames:
            if next(frames, None) is not None:
                yield from frames
                return
    with closing(_read_videos(videos, notes, None)) as frames:
        yield from (frame for frame in frames if frame.number > last)


class FramePicker:
    """Reads some frames in increasing order, by the numbers and times of an earlier reading."""

    def __init__(self, path: Path, numbers: np.ndarray, times: np.ndarray | None) -> None:
        self._path, self._numbers, self._times = path, numbers, times
        self._frames, self._next = read_frames(path), 0
        # A video cannot be searched by its session's times, so it is decoded from start to end.
        self._can_skip = _session_times(video_files(path), []) is None

    def at(self, row: int) -> Frame:
        """The frame with the number `numbers[row]`."""
        if self._can_skip and row - self._next > (0 if self._times is None else _MIN_SEEK_FRAMES):
            self.close()
            time = None if self._times is None else float(self._times[row - 1])
            self._frames = read_frames(self._path, after=(int(self._numbers[row - 1]), time))
        self._next = row + 1
        for frame in self._frames:
            if frame.number == self._numbers[row]:
                return frame
        raise MocapError(f"{self._path} changed while it was read. Run the command again.")

    def close(self) -> None:
        self._frames.close()


def _read_images(folder: Path, last: int, notes: list[str]) -> Iterator[Frame]:
    images, broken = numbered_images(folder), 0
    for number, path in images:
        if number <= last:
            continue
        image = _load_image(path)
        if image is not None:
            yield Frame(number, None, image.view)
        elif (broken := broken + 1) == len(images):
            raise MocapError(f"{folder}: no image can be read. Save the frames as JPEG or PNG.")
        else:
            notes.append(f"{path} is not a readable image: frame {number} is left out.")


def _load_image(path: Path) -> np.ndarray | None:
    """Apply the EXIF orientation. NumPy reads the file: on Windows, OpenCV needs ASCII paths."""
    try:
        return cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR_RGB)
    except (OSError, cv2.error):
        return None


def _read_videos(
    paths: list[Path], notes: list[str], start: tuple[int, float] | None
) -> Generator[Frame, None, None]:
    """Read the parts of a recording as one video.

    With `start`, that frame comes first, or none at all if seeking does not find it.
    """
    number, time, part_start = start[0] if start else 0, -np.inf, None
    for path in paths:
        with opened_container(path) as container:
            video = Decoder(container, path, part_start)
            part_start, orientation, first = video.end, None, number
            if start and path != paths[-1] and start[1] >= video.end:
                continue
            damaged = f"{path} is damaged: the frames that cannot be decoded are left out."
            for decoded in video.frames_from(start[1]) if start else video.frames():
                if video.pop_errors() and damaged not in notes:
                    notes.append(damaged)
                stamp, orientation = video.time(decoded), orientation or read_orientation(decoded)
                time = stamp if stamp > time else max(time + 1 / video.rate, 0.0)
                convert = partial(to_upright_rgb, decoded, orientation, video.pixel_aspect)
                planes = Planes(decoded, orientation, video.pixel_aspect)
                yield Frame(number, time, convert, planes if Planes.supports(decoded) else None)
                number += 1
            if orientation is None:
                if start:
                    return
                raise _undecodable(path)
            if video.pop_errors() or video.ends_early(decoded, time):
                count = number - (0 if path == paths[0] else first)
                notes.append(f"{path} is cut off: its {count} readable frames are used.")
            start = None
    if len(paths) > 1:
        names = ", ".join(path.name for path in paths)
        notes.append(f"{paths[0].parent}: {names} are joined, as parts of one recording.")


def _undecodable(path: Path) -> MocapError:
    return MocapError(f"{path}: no frame can be decoded. Copy it again or re-encode it.")
