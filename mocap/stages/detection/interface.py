"""The protocol that every 2D pose detector implements."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from mocap.io.video.reading import Frame

State = dict[str, np.ndarray]  # all that a detector remembers of one camera; empty at the start

XY, CONFIDENCE = slice(0, 2), 2  # the columns of a keypoint
UNSEEN = (np.nan, np.nan, 0)


class Detector(Protocol):
    """A detector holds networks but no state, so the threads of all cameras can share it.

    A person is float32 [J, 3], or [J, 6] as in `View.landmarks`. After the joints, a detector may
    add points of confidence 0 that help it to place a crop. They are interpolated with the joints,
    and are not saved.
    """

    @property
    def joint_names(self) -> tuple[str, ...]: ...

    def __call__(self, frames: Iterable[Frame], state: State, /) -> tuple[list[np.ndarray], State]:
        """Detect in one chunk's key frames: each one's people [P, J, 3], and the next state."""
        ...

    def redetect(
        self, frame: Frame, expected: np.ndarray, wanted: Sequence[int], /
    ) -> list[np.ndarray | None]:
        """Crop at each of the `wanted` among the `expected` people, [P, J, 2] pixels.

        Returns the person whom each crop shows, or None.
        """
        ...
