"""One camera's video in a take: Matroska, which opens wherever it is cut off."""

from __future__ import annotations

import threading
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from mocap.errors import MocapError
from mocap.io.filesystem import is_disk_full, write_error
from mocap.io.video.decoding import SHARED_CLOCK_TAG
from mocap.live.connection import TIME_BASE, Connection, seconds

_MUXER_OPTIONS = {
    "cluster_time_limit": "200",  # milliseconds, which are the most that a kill loses
    "flush_packets": "1",
    "avoid_negative_ts": "disabled",  # it would shift this video against the others
}
_JPEG_OPTIONS = {"qmin": "3", "qmax": "3"}  # for uncompressed cameras; 2 is best and 31 worst


class VideoWriter:
    """Copies compressed packets as they are, and compresses raw ones as MJPEG.

    The file is made with the first key frame from time 0 on. Any thread may close it.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.frames = path, 0
        self._lock, self._is_closed = threading.Lock(), False
        self._container: av.container.OutputContainer | None = None
        self._stream: Any = None
        self._connection: Connection | None = None  # that of the last packet
        self._last_dts: int | None = None

    def write(self, packet: av.Packet, connection: Connection) -> None:
        with self._lock:
            is_new = connection is not self._connection
            can_start = packet.is_keyframe and seconds(packet.pts) >= 0
            if self._is_closed or (is_new and not can_start):
                return
            try:
                if self._container is None:
                    self._open(connection)
                if is_new:
                    self._connection, self._raw_decoder = connection, connection.new_decoder()
                self._mux(packet)
            except OSError as error:
                raise self._explain(error) from error

    def close(self) -> None:
        """Write the index. A video that lacks it, as on a full disk, opens all the same."""
        with self._lock, suppress(av.FFmpegError):
            self._is_closed = True
            if self._container is not None:
                self._container.close()

    def _open(self, connection: Connection) -> None:
        codec, rate = connection.decoder.name, Fraction(connection.rate).limit_denominator(1001)
        self._container = av.open(
            f"file:{self.path.absolute()}", "w", "matroska", container_options=_MUXER_OPTIONS
        )
        self._container.metadata[SHARED_CLOCK_TAG] = "1"
        if codec == "rawvideo":
            self._stream = self._container.add_stream("mjpeg", rate, _JPEG_OPTIONS)
            self._stream.width, self._stream.height = connection.size
            self._stream.pix_fmt, self._stream.codec_context.time_base = "yuvj420p", TIME_BASE
            return
        try:
            self._stream = self._container.add_stream_from_template(connection.stream, opaque=True)
        except ValueError as error:
            raise MocapError(
                f"{self.path} cannot hold {codec} video. Set the camera to MJPEG or H.264."
            ) from error
        self._stream.codec_context.framerate = rate

    def _mux(self, packet: av.Packet) -> None:
        assert self._container is not None
        self._keep_in_order(packet)
        if self._raw_decoder.name == "rawvideo":
            for frame in self._raw_decoder.decode(packet):
                self._container.mux(self._stream.encode(frame))
        else:
            packet.stream = self._stream
            self._container.mux(packet)
        self.frames += 1

    def _keep_in_order(self, packet: av.Packet) -> None:
        """Frames that arrive in a burst may share a millisecond, which the muxer refuses."""
        if packet.dts is None or packet.pts is None:
            return
        if self._last_dts is not None and packet.dts <= self._last_dts:
            packet.dts = self._last_dts + 1
        packet.pts, self._last_dts = max(packet.pts, packet.dts), packet.dts

    def _explain(self, error: OSError) -> MocapError:
        if is_disk_full(error):
            return MocapError(
                f"Cannot write {self.path}: the disk is full, or a size limit is reached. What "
                "was recorded until now is intact. Free some space before the next take."
            )
        return write_error(self.path, error)
