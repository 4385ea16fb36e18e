"""Video decoding with PyAV (FFmpeg): frames, timestamps, pixel shape and the display matrix."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

import av
import cv2
import numpy as np
from av.container import InputContainer

from mocap.errors import MocapError
from mocap.parallel import usable_cores

Orientation = tuple[bool, bool, bool]  # transpose, then mirror x, then mirror y
UNROTATED: Orientation = (False, False, False)

# Containers that hold their own media. A playlist under a video's name would open other files.
CONTAINERS = "mov,matroska,avi,mpegts,mpeg,mpegvideo,asf,mxf,flv,h264,hevc"
# Videos with this tag were recorded on one clock, so they need not begin at time 0.
SHARED_CLOCK_TAG = "SHARED_CLOCK"

# These store no presentation timestamps (PTS), so with B-frames their times are in decoding order.
_FORMATS_WITHOUT_PTS = ("avi", "h264", "hevc", "mpegvideo")

_MAX_MISSING_FRAMES = 2.5  # A video that lacks more of its stated frames is cut off.
# The nominal rate is believed within these multiples of the mean rate.
_NOMINAL_RATE_RANGE = (0.95, 1.3)
_SQUARE_TOLERANCE = 0.005  # A scaler that rounds a size leaves pixels this far from square.
_CLOCK_TOLERANCE = 2.0  # Creation times are rounded, so they agree only to this many seconds.


@contextmanager
def opened_container(path: Path) -> Iterator[InputContainer]:
    """Open a local media file for reading."""
    try:
        container = av.open(
            f"file:{Path(path).absolute()}",
            mode="r",
            container_options={"format_whitelist": CONTAINERS, "protocol_whitelist": "file"},
            metadata_errors="replace",
        )
    except OSError as error:
        raise MocapError(f"{path} cannot be opened ({error.strerror}). Check it.") from error
    except av.FFmpegError as error:
        raise MocapError(
            f"{path} is not a readable video: it is empty, of another kind, or cut off before "
            "its index was written. Copy it from the camera again, or move it out of the folder."
        ) from error
    with container:
        yield container


class Decoder:
    """Decodes a container's first video stream that is not cover art.

    `start` is the time of the first frame, for a video that continues another.
    """

    def __init__(self, container: InputContainer, path: Path, start: float | None = None) -> None:
        cover = av.stream.Disposition.attached_pic
        streams = [
            s for s in container.streams.video if s.codec_context and not s.disposition & cover
        ]
        if not streams:
            raise MocapError(f"{path} holds no video that can be decoded. Re-encode it as H.264.")
        self._container, self.stream, self._path = container, streams[0], path
        self.stream.codec_context.thread_count = usable_cores()  # FFmpeg would take all cores
        self.origin = (container.start_time or 0) / av.time_base  # the timestamp of time 0, in s
        if SHARED_CLOCK_TAG in container.metadata:
            self.origin = 0.0
        self._time_base = float(self.stream.time_base or 1)
        first_time = (self.stream.start_time or 0) * self._time_base
        if start is not None:
            self.origin = first_time - start
        self._start = first_time - self.origin
        aspect = float(self.stream.sample_aspect_ratio or 1)
        self.pixel_aspect = aspect if abs(aspect - 1) > _SQUARE_TOLERANCE else 1.0
        reordered = self.stream.codec_context.has_b_frames
        self._has_pts = not (reordered and container.format.name in _FORMATS_WITHOUT_PTS)
        self._had_errors = False

    @property
    def rate(self) -> float:
        """The nominal rate where the mean is near it: a dropped frame does not change 30 fps."""
        nominal, mean = float(self.stream.guessed_rate or 0), float(self.stream.average_rate or 0)
        low, high = _NOMINAL_RATE_RANGE
        if nominal and (not mean or low < nominal / mean < high):
            return nominal
        if not mean:
            raise MocapError(f"{self._path} states no frame rate. Re-encode it at its true one.")
        return mean

    @property
    def end(self) -> float:
        """The time at which a further frame would come, by the stated duration."""
        return self._start + self._stated_seconds()

    def stated_frames(self) -> int:
        """The number of frames that the file states; 0 if it states none."""
        return self.stream.frames or round(self._stated_seconds() * self.rate)

    def frames(self) -> Iterator[av.VideoFrame]:
        """Yield all frames, skipping damaged packets and flushing the decoder at the end."""
        try:
            for packet in self._container.demux(self.stream):
                if packet.is_corrupt:
                    self._had_errors = True
                elif packet.size:
                    yield from self._decode(packet)
        except av.FFmpegError:
            self._had_errors = True
        yield from self._decode(None)

    def frames_from(self, time: float) -> Iterator[av.VideoFrame]:
        """Yield the frame at exactly this time and all after it; none if seeking misses it."""
        try:
            self._container.seek(round((time + self.origin) / self._time_base), stream=self.stream)
        except av.FFmpegError:
            return
        frames = self.frames()
        first = next((f for f in frames if not -np.inf < self.time(f) < time), None)
        if first is not None and self.time(first) == time:
            self._had_errors = False  # a seek causes decoding errors of its own
            yield first
            yield from frames

    def time(self, frame: av.VideoFrame) -> float:
        """Seconds from the start of the file; -inf where the file does not say."""
        if frame.pts is None or not self._has_pts:
            return -np.inf
        return frame.pts * self._time_base - self.origin

    def pop_errors(self) -> bool:
        """Whether something could not be decoded since the last call."""
        had_errors, self._had_errors = self._had_errors, False
        return had_errors

    def ends_early(self, last: av.VideoFrame, time: float) -> bool:
        """Whether the file's stated duration goes well past this last frame, at this time."""
        duration = max((last.duration or 0) * self._time_base, 1 / self.rate)
        return (self.end - time - duration) * self.rate > _MAX_MISSING_FRAMES

    def _decode(self, packet: av.Packet | None) -> list[av.VideoFrame]:
        try:
            return self.stream.codec_context.decode(packet)
        except av.FFmpegError:
            self._had_errors = True
            return []

    def _stated_seconds(self) -> float:
        if self.stream.duration:
            return self.stream.duration * self._time_base
        tag = re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", self.stream.metadata.get("DURATION", ""))
        if tag is None:
            return 0.0
        end = 3600 * int(tag[1]) + 60 * int(tag[2]) + float(tag[3])  # Matroska's
        return end - (self.stream.start_time or 0) * self._time_base


def continues(first: Path, second: Path) -> bool | None:
    """Whether one video starts where another ends, by the camera's clock; None if unknown."""
    starts, ends = [], []
    with suppress(MocapError, KeyError, ValueError):
        for path in (first, second):
            with opened_container(path) as container:
                # AVCHD has no creation time, but its timestamps run on from part to part.
                running = container.format.name == "mpegts"
                starts.append(
                    (container.start_time or 0) / av.time_base
                    if running
                    else datetime.fromisoformat(container.metadata["creation_time"]).timestamp()
                )
                ends.append(starts[-1] + Decoder(container, path).end)
        if running or abs(starts[1] - starts[0]) > _CLOCK_TOLERANCE:
            return starts[1] > starts[0] and abs(starts[1] - ends[0]) < _CLOCK_TOLERANCE
    return None


def read_orientation(frame: av.VideoFrame) -> Orientation:
    """Read the display matrix.

    Call this once per video: afterwards, only the garbage collector can free that frame.
    """
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return UNROTATED
    a, b, _, c, d = struct.unpack_from("5i", bytes(matrix))  # x' = a x + c y, y' = b x + d y
    return (True, c < 0, b < 0) if abs(b) > abs(a) else (False, a < 0, d < 0)


def to_upright_rgb(
    frame: av.VideoFrame, orientation: Orientation, pixel_aspect: float = 1.0
) -> np.ndarray:
    """Convert to uint8 [height, width, 3] RGB, stretched and oriented as a player shows it."""
    transpose, mirror_x, mirror_y = orientation
    width = round(frame.width * pixel_aspect)
    image: np.ndarray = frame.to_ndarray(width=width, format="rgb24", threads=1)
    if transpose:
        image = cv2.transpose(image)
    if mirror_x or mirror_y:
        image = cv2.flip(image, -1 if mirror_x and mirror_y else int(mirror_x))
    return image
