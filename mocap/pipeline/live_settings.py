"""Settings of `record` and `live`."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from mocap.errors import MocapError
from mocap.pipeline.settings import TakeSettings
from mocap.stages.detection.settings import DetectSettings

_SIZE = re.compile(r"\s*([1-9]\d{1,3})\s*[xX*\u00d7]\s*([1-9]\d{1,3})\s*")
_FPS_RANGE = (1, 1000)


@dataclass(frozen=True)
class CameraSettings:
    """What is asked of the cameras, and for how long.

    Args:
        size: The image size that devices are asked for.
        fps: The frame rate that devices are asked for. Streams and files keep their own.
        seconds: When to stop. None goes on until every file has ended, or else for ever.
    """

    size: str = "1280x720"
    fps: float = 30.0
    seconds: float | None = None

    def __post_init__(self) -> None:
        if not _SIZE.fullmatch(self.size):
            raise MocapError(f"`size=` is '{self.size}'. Give it as in `size=1280x720`.")
        if not _FPS_RANGE[0] <= self.fps <= _FPS_RANGE[1]:
            raise MocapError(f"`fps=` is {self.fps}. Give {_FPS_RANGE[0]} to {_FPS_RANGE[1]}.")
        if self.seconds is not None and not 0 < self.seconds < math.inf:
            raise MocapError(f"`seconds=` is {self.seconds}. Give more than 0.")

    @property
    def pixels(self) -> tuple[int, int]:
        """The width and the height."""
        width, height = re.findall(r"\d+", self.size)
        return int(width), int(height)


@dataclass(frozen=True)
class LiveSettings(CameraSettings):
    """The options of `mocap live`. docs/live.md explains each."""

    calib: str | None = None
    height: float | None = None  # metres; it asks for a calibration from the people
    units: str | None = None
    up: str | None = None
    sync: str = "check"
    people: int | None = None
    hands: bool = False
    quality: str = "balanced"
    vmc: tuple[str, ...] = ()  # HOST:PORT of each person's receiver

    def __post_init__(self) -> None:
        super().__post_init__()
        # These two check the options that `mocap run` has too.
        TakeSettings(units=self.units, up=self.up, height=self.height)
        DetectSettings(people=self.people, quality=self.quality)

    @property
    def estimates_offsets(self) -> bool:
        return self.sync.lower() in ("check", "auto")
