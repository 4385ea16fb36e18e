"""Size limits of imported data, so that a wrong or corrupt file cannot exhaust the memory."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mocap.errors import MocapError

if TYPE_CHECKING:
    import numpy as np

# Each limit is far beyond real use. docs/import.md lists them.
MAX_CAMERAS = 64
MAX_PEOPLE = 100  # in one frame of one camera; also motion files in one folder
MAX_JOINTS = 1000
MAX_FRAMES = 10_000_000  # from the first to the last
MAX_EMPTY_FRAMES = 100_000  # to be filled in by a format that has no frame numbers
FPS_RANGE = (0.1, 10_000)
MAX_FILE_BYTES = 16 * 2**30
MAX_RECORD_BYTES = 8 * 2**20  # one line, one JSON record, or one per-frame file


def check_limit(where: object, count: int, limit: int, things: str) -> None:
    if count > limit:
        raise MocapError(
            f"{where}: {count:,} {things}, and the limit is {limit:,}. "
            "Check that this is the right input, or import it in parts."
        )


def check_rate(where: object, fps: float) -> None:
    if not FPS_RANGE[0] <= fps <= FPS_RANGE[1]:
        raise MocapError(
            f"{where}: a frame rate of {fps:,.7g} is impossible. Give the true one with `fps=`, "
            f"from {FPS_RANGE[0]:g} to {FPS_RANGE[1]:,}."
        )


def no_rate_error(where: object) -> MocapError:
    return MocapError(
        f"{where} states no frame rate, and every time and speed depends on it. Give the rate at "
        "which it was recorded, as in `fps=60`."
    )


def check_frame_span(where: object, frames: np.ndarray) -> None:
    """Refuse increasing frame numbers [T] whose first and last are too far apart."""
    check_limit(where, int(frames[-1] - frames[0]) + 1, MAX_FRAMES, "frames")
