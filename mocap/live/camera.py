"""One camera: a thread that reads and records it, reopens it when it is lost, and counts frames.

The thread only gathers packets. They are decoded when a frame is taken, so slow work on the frames
never delays the recording, and never leaves a queue of them.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial

import av

from mocap.errors import MocapError
from mocap.io.video.decoding import Orientation, read_orientation, to_upright_rgb
from mocap.io.video.planes import Planes
from mocap.io.video.reading import Frame
from mocap.live.clock import Clock
from mocap.live.connection import Connection, seconds
from mocap.live.sources import CameraSource, Kind
from mocap.live.writing import VideoWriter
from mocap.pipeline.live_settings import CameraSettings

Notify = Callable[[str], None]  # takes a message for the user; any thread may call it

_REOPEN_SECONDS = 0.5  # between attempts
_RATE_SECONDS = 2.0  # over which the true frame rate is measured
_RATE_TOLERANCE = 0.2  # so that 59.9 frames a second count as twice 30
_DROP_INTERVALS = 1.75  # a longer gap between two frames means that some were dropped
_STALL_INTERVALS, _MIN_STALL_SECONDS = 2.5, 0.12  # without a frame, after which none is awaited
_MAX_BEHIND = 8  # packets; with more of them waiting, decoding skips to the next key frame
_MAX_WAITING = 1000  # packets, for a stream that has no key frames


@dataclass(frozen=True, eq=False)
class Capture:
    """A camera's newest frame. Its time is that of its capture, on the shared clock."""

    frame: Frame
    arrival: float  # when the packet that completed it was read


@dataclass(frozen=True)
class CameraStatus:
    """How a camera is doing."""

    name: str
    state: str  # "running", "waiting" or "ended"
    size: tuple[int, int]
    fps: float  # as measured over the last seconds
    frames: int
    dropped: int  # frames that never arrived, by the gaps between capture times


class LiveCamera:
    """An open source. `arrived` is notified of each packet, and guards this object's state."""

    def __init__(
        self,
        source: CameraSource,
        settings: CameraSettings,
        arrived: threading.Condition,
        notify: Notify,
    ) -> None:
        self.source, self._settings, self._arrived, self._notify = source, settings, arrived, notify
        self._connection = first = Connection(source, settings)
        self.is_recording, self._size, self._codec = first.is_recording, first.size, _codec(first)
        if source.kind is Kind.DEVICE and self._size != settings.pixels:
            notify(
                f"{source} was asked for {_text(settings.pixels)}, and gives {_text(self._size)}. "
                "A calibration holds only for the size that it was made with."
            )
        self.has_ended = False
        self.failure: Exception | None = None  # what stops all cameras, such as a full disk
        self.writer: VideoWriter | None = None
        self._thread: threading.Thread | None = None
        self._waiting: list[av.Packet] = []
        self._recent_times: deque[float] = deque()
        self._last_arrival, self._last_time = -float("inf"), -float("inf")
        self._frames = self._frames_taken = self._dropped = 0
        self._orientation: Orientation | None = None
        self._problem = ""  # why it is lost, as the user was last told

    def start(self, clock: Clock, stop: threading.Event) -> None:
        # A daemon, since a device's driver may block in a read for ever.
        self._thread = threading.Thread(target=self._run, args=(clock, stop), daemon=True)
        self._thread.start()

    def close(self, patience: float) -> None:
        """Call this after setting `stop`."""
        if self._thread is None:
            self._connection.close()
        else:
            self._thread.join(patience)

    @property
    def rate(self) -> float:
        """The nominal frames a second."""
        return self._connection.rate

    def is_due(self, fps: float) -> bool:
        """Whether a frame is waiting. Of a camera at twice this rate, every second one counts."""
        stride = max(int(self.rate / fps + _RATE_TOLERANCE), 1)
        return self._frames - self._frames_taken >= stride

    def stalls_at(self) -> float:
        """The time after which the next frame is overdue."""
        patience = max(_STALL_INTERVALS / self.rate, _MIN_STALL_SECONDS)
        return -float("inf") if self.has_ended else self._last_arrival + patience

    def take(self) -> Capture | None:
        """Decode what has arrived, and return the newest frame, if there is a new one."""
        with self._arrived:
            packets, self._waiting = self._waiting, []
            self._frames_taken = self._frames
            connection, arrival = self._connection, self._last_arrival
        decoded = None
        for packet in packets:
            with suppress(av.FFmpegError):  # a damaged packet loses its own frame
                decoded = [decoded, *connection.decoder.decode(packet)][-1]
        if decoded is None or decoded.pts is None:
            return None
        self._orientation = self._orientation or read_orientation(decoded)
        view = (decoded, self._orientation, connection.pixel_aspect)
        planes = Planes(*view) if Planes.supports(decoded) else None
        time = seconds(decoded.pts)
        number = round(time * connection.rate)
        return Capture(Frame(number, time, partial(to_upright_rgb, *view), planes), arrival)

    def status(self, now: float) -> CameraStatus:
        with self._arrived:
            recent = [time for time in self._recent_times if time > now - _RATE_SECONDS]
        span = recent[-1] - recent[0] if recent else 0
        state = "ended" if self.has_ended else "running" if span else "waiting"
        fps = (len(recent) - 1) / span if span else 0.0
        return CameraStatus(self.source.name, state, self._size, fps, self._frames, self._dropped)

    def _run(self, clock: Clock, stop: threading.Event) -> None:
        try:
            connection: Connection | None = self._connection
            while connection is not None:
                with closing(connection):
                    self._read(connection, clock, stop)
                connection = None if self.is_recording else self._reopen(stop)
        except Exception as error:  # raised again on the caller's thread
            self.failure = error
        finally:
            with self._arrived:
                self.has_ended = True
                self._arrived.notify_all()

    def _read(self, connection: Connection, clock: Clock, stop: threading.Event) -> None:
        """Hand on the packets until the source ends or is lost."""
        packets = connection.packets(clock, stop)
        while not stop.is_set():
            try:
                packet = next(packets, None)
                if packet is not None:
                    self._check_format(packet, connection)
            except MocapError as error:
                return self._report(str(error))
            if packet is None:
                return None if self.is_recording else self._report(f"{self.source} stopped.")
            if self.writer is not None:
                self.writer.write(packet, connection)
            self._receive(packet, connection, clock.now())

    def _reopen(self, stop: threading.Event) -> Connection | None:
        while not stop.wait(_REOPEN_SECONDS):
            with suppress(MocapError):
                return Connection(self.source, self._settings)
        return None

    def _check_format(self, packet: av.Packet, connection: Connection) -> None:
        """Neither a video nor a calibration can follow a change of size."""
        size = connection.size_at(packet)
        if (size, _codec(connection)) != (self._size, self._codec):
            raise MocapError(
                f"{self.source} changed from {_text(self._size)} {self._codec} to {_text(size)} "
                f"{_codec(connection)}. Set it back, and close programs that change it."
            )

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            self._notify(problem if self.is_recording else f"{problem} It rejoins when it is back.")
        self._problem = problem

    def _receive(self, packet: av.Packet, connection: Connection, now: float) -> None:
        if self._problem:
            self._problem = ""
            self._notify(f"{self.source} is back.")
        time = seconds(packet.pts if packet.dts is None else packet.dts)
        intervals = (time - self._last_time) * connection.rate
        with self._arrived:
            if self._frames and packet.dts is not None and intervals > _DROP_INTERVALS:
                self._dropped += round(intervals) - 1
            self._frames, self._last_time, self._last_arrival = self._frames + 1, time, now
            self._recent_times.append(time)
            while self._recent_times[0] < time - _RATE_SECONDS:
                self._recent_times.popleft()
            behind = 0 if connection.decoder.codec.intra_only else _MAX_BEHIND
            limit = behind if packet.is_keyframe else _MAX_WAITING
            if connection is not self._connection or len(self._waiting) > limit:
                self._connection, self._waiting = connection, []
            self._waiting.append(packet)
            self._arrived.notify_all()


def _codec(connection: Connection) -> str:
    return connection.decoder.name


def _text(size: tuple[int, int]) -> str:
    return "{}x{}".format(*size)
