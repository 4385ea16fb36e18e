"""Several cameras on one clock, optionally recorded into a take."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mocap.errors import MocapError
from mocap.io.filesystem import write_error
from mocap.io.video.sources import find_sources
from mocap.live.camera import CameraStatus, Capture, LiveCamera, Notify
from mocap.live.clock import Clock
from mocap.live.sources import CameraSource
from mocap.live.writing import VideoWriter
from mocap.parallel import parallel_map, usable_cores
from mocap.pipeline.live_settings import CameraSettings

_VIDEO_FOLDER = "videos"
_CLOSE_SECONDS = 0.5  # that a camera's thread is given to end
_POLL_SECONDS = 0.1  # the longest wait while no camera sends anything


class Cameras:
    """Opens all sources, or none. They run from here until `close`.

    With `out`, each is recorded as `out/videos/NAME.mkv`.
    """

    def __init__(
        self,
        sources: Sequence[CameraSource],
        settings: CameraSettings,
        out: Path | None,
        notify: Notify,
    ) -> None:
        self._settings, self._arrived = settings, threading.Condition()
        self._stop = threading.Event()
        self.all: list[LiveCamera] = []
        self.clock = Clock()  # before the opening, during which streams already send frames
        if out is not None:
            _require_new_take(out)
        try:
            self._open(sources, notify)
            if out is not None:
                self._record(out / _VIDEO_FOLDER)
        except BaseException:
            self.close()
            raise
        self._started = self.clock.now()
        for camera in self.all:
            camera.start(self.clock, self._stop)

    def _open(self, sources: Sequence[CameraSource], notify: Notify) -> None:
        with ThreadPoolExecutor(len(sources)) as pool:
            attempts = [
                pool.submit(LiveCamera, source, self._settings, self._arrived, notify)
                for source in sources
            ]
        self.all = [attempt.result() for attempt in attempts if attempt.exception() is None]
        for attempt in attempts:
            attempt.result()

    def _record(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(folder, error) from error
        for camera in self.all:
            camera.writer = VideoWriter(folder / f"{camera.source.name}.mkv")

    def elapsed(self) -> float:
        """Seconds since all cameras were open."""
        return self.clock.now() - self._started

    def are_running(self) -> bool:
        """False once the time is up or every file has ended. Raises what stopped a recording."""
        for camera in self.all:
            if camera.failure is not None:
                raise camera.failure
        if self._settings.seconds is not None and self.elapsed() >= self._settings.seconds:
            return False
        files = [camera for camera in self.all if camera.is_recording]
        return not (files and all(camera.has_ended for camera in files))

    @property
    def slowest_rate(self) -> float:
        return min(camera.rate for camera in self.all)

    def wait(self, fps: float) -> None:
        """Wait until each camera that has not stalled has a frame due, at about this rate."""
        with self._arrived:
            self._arrived.wait_for(lambda: any(c.is_due(fps) for c in self.all), _POLL_SECONDS)
            while awaited := [camera.stalls_at() for camera in self.all if not camera.is_due(fps)]:
                remaining = max(awaited) - self.clock.now()
                if remaining <= 0:
                    break
                self._arrived.wait(remaining)

    def take(self) -> dict[str, Capture]:
        """The newest frame of each camera that has a new one. Older ones are dropped."""
        taken = parallel_map(LiveCamera.take, self.all, usable_cores())
        return {camera.source.name: capture for camera, capture in taken if capture is not None}

    def statuses(self) -> tuple[CameraStatus, ...]:
        return tuple(camera.status(self.clock.now()) for camera in self.all)

    def close(self) -> None:
        self._stop.set()
        for camera in self.all:
            if camera.writer is not None:
                camera.writer.close()
        for camera in self.all:
            camera.close(_CLOSE_SECONDS)


def _require_new_take(out: Path) -> None:
    """A recording cannot be made again, so none is ever overwritten or mixed with another."""
    if out.is_file():
        raise MocapError(f"{out} is a file. Give `out=` a new folder.")
    if find_sources(out) or find_sources(out / _VIDEO_FOLDER):
        raise MocapError(f"{out} holds a take already. Give `out=` a new folder for each take.")
