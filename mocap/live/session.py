"""`mocap.live_poses`: the loop that takes the newest frames, steps, and sends the poses."""

from __future__ import annotations

import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

from calib.camera import Rig
from mocap.io.video.reading import Frame
from mocap.live.avatar import Avatars
from mocap.live.camera import CameraStatus, Notify
from mocap.live.cameras import Cameras
from mocap.live.estimator import Poses
from mocap.live.pipeline import LivePipeline
from mocap.live.sources import parse_sources
from mocap.pipeline.config import load_table

_RECENT_STEPS = 30  # over which the rate, the latency and the load are measured
_MIN_STEPS, _MIN_SECONDS = 5, 0.5  # of work, before the load is judged


@dataclass(frozen=True, eq=False)
class LiveStatus:
    """What there is to show after a step."""

    instruction: str  # what the user should do to get poses; empty once they have some
    cameras: tuple[CameraStatus, ...]
    frames: dict[str, Frame]  # those of this step
    rig: Rig | None  # in metres; None until somebody has been matched
    poses: Poses | None
    rate: float  # poses a second
    latency: float  # seconds, the median


def live_poses(
    sources: Iterable[str | Path] | str | Path,
    out: str | Path | None = None,
    *,
    config: str | Path | None = None,
    notify: Notify = warnings.warn,
    watch: Callable[[LiveStatus], None] | None = None,
    **options: Any,
) -> Generator[Poses, None, None]:
    """Capture people as they move, as `mocap live` does.

    Frames that arrive while the caller is busy are dropped. The cameras close when the iterator
    ends or is closed. It ends after `seconds=`, or when every file has ended.

    Args:
        sources: Two or more devices, stream URLs or video files, each optionally "NAME=SOURCE".
        out: A folder to record the take into, which holds none yet.
        config: A TOML file with a table [live].
        notify: Called with each message, such as that a camera is lost.
        watch: Called after each step, also while calibrating, with what there is to show.
        **options: The flags of `mocap live`, such as `calib="rig.toml"` or `vmc="localhost:39539"`.

    Returns:
        An iterator of `Poses`, which may hold nobody.

    Example:
        >>> for poses in mocap.live_poses(["0", "1"], calib="calibration.toml"):
        ...     for name, person in poses.people.items():
        ...         print(poses.time, name, person.coordinates["knee_angle_r"])
    """
    settings, parsed = load_table("live", config, **options), parse_sources(sources)
    folder = None if out is None else Path(out)
    with ExitStack() as stack:
        avatars = stack.enter_context(closing(Avatars(settings.vmc, notify)))
        pipeline = LivePipeline(parsed, settings, folder, notify)
        cameras = stack.enter_context(closing(Cameras(parsed, settings, folder, notify)))
        # Files can wait for what is done only once, and cameras cannot.
        can_wait = all(camera.is_recording for camera in cameras.all)
        hold = cameras.clock.held if can_wait else nullcontext
        pace = _Pace()
        while cameras.are_running():
            cameras.wait(settings.fps)
            began, captures = cameras.clock.now(), cameras.take()
            frames = {name: capture.frame for name, capture in captures.items()}
            poses = pipeline.step(frames, hold) if frames else None
            if poses is not None:
                avatars.send(poses, pipeline.rig)
                now = cameras.clock.now()
                poses = replace(poses, latency=now - min(c.arrival for c in captures.values()))
                pace.add(now - began, poses.latency)
            may_lighten = settings.quality == "balanced" and pipeline.detector.is_heavy
            if may_lighten and pace.is_slower_than(min(settings.fps, cameras.slowest_rate)):
                notify('To keep up, the smaller pose network takes over, as with `quality="fast"`.')
                with hold():
                    pipeline.detector.lighten()
            if watch is not None:
                shown = (pipeline.instruction, cameras.statuses(), frames, pipeline.rig, poses)
                watch(LiveStatus(*shown, pace.rate, pace.latency))
            if poses is not None:
                yield poses
    pipeline.finish()


class _Pace:
    """The timing of the latest steps."""

    def __init__(self) -> None:
        self._ends, self._durations, self._latencies = (
            deque[float](maxlen=_RECENT_STEPS) for _ in range(3)
        )

    def add(self, duration: float, latency: float) -> None:
        self._ends.append(time.monotonic())
        self._durations.append(duration)
        self._latencies.append(latency)

    @property
    def rate(self) -> float:
        """It falls while no step ends."""
        if len(self._ends) < 2:
            return 0.0
        return (len(self._ends) - 1) / max(time.monotonic() - self._ends[0], 1e-9)

    @property
    def latency(self) -> float:
        return median(self._latencies or [0.0])

    def is_slower_than(self, rate: float) -> bool:
        is_known = len(self._durations) >= _MIN_STEPS and sum(self._durations) > _MIN_SECONDS
        return is_known and median(self._durations) > 1 / rate
