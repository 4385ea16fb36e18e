"""The clock that all cameras share, and the capture time of a camera's frames on it."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

_MAX_DRIFT = 5e-4  # how much slower a camera's clock may run than ours; crystals differ by less
_MAX_DELAY = 5.0  # a frame that seems to be this many seconds late follows a jump of its clock


class Clock:
    """Seconds since it was made."""

    def __init__(self) -> None:
        self._origin = time.monotonic()
        self._held_at: float | None = None

    def now(self) -> float:
        held_at = self._held_at
        return time.monotonic() - self._origin if held_at is None else held_at

    @contextmanager
    def held(self) -> Iterator[None]:
        """Stand still during the block, which makes files wait."""
        self._held_at = held_at = self.now()
        try:
            yield
        finally:
            self._origin, self._held_at = time.monotonic() - held_at, None


class ClockOffset:
    """What is added to a camera's own timestamps to put them on the shared clock.

    Frames are only ever delayed on their way, so this is a running minimum of arrival time less
    timestamp. It leaks upwards, to follow a clock that drifts.
    """

    def __init__(self) -> None:
        self.seconds = math.inf
        self._stamp = -math.inf

    def update(self, stamp: float, arrival: float) -> None:
        delay, step = arrival - stamp, stamp - self._stamp
        if step < 0 or delay - self.seconds > _MAX_DELAY:
            self.seconds = delay
        else:
            self.seconds = min(self.seconds + _MAX_DRIFT * step, delay)
        self._stamp = stamp
