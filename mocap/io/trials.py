"""Several trials in one folder, as Anipose keeps them: walk-camA, walk-camB, jump-camA and so on.

One of them is named by a path that does not exist: the folder, and then the trial, as in
pose-2d/walk.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from calib.names import filter_by_camera
from mocap.errors import MocapError
from mocap.io.limits import MAX_CAMERAS, check_limit

T = TypeVar("T")

_CAMERA = re.compile(r"(?<![a-z])(?:cam|camera|port)[_. -]?(\d+|[a-z](?![a-z]))", re.I)


def split_trials(cameras: dict[str, T]) -> dict[str, dict[str, T]]:
    """Each trial's cameras; empty unless the names show some camera twice."""
    matches = [found for name in cameras if (found := _CAMERA.search(name))]
    numbers = {found[1].lower() for found in matches}
    if len(matches) < len(cameras) or not 1 < len(numbers) < len(cameras):
        return {}
    trials: dict[str, dict[str, T]] = {}
    for found in matches:
        name, separators = found.string, "_.- "
        around = (name[: found.start()].strip(separators), name[found.end() :].strip(separators))
        trials.setdefault("_".join(filter(None, around)) or "cam", {})[name] = cameras[name]
    return trials if len(trials) > 1 else {}


def select_cameras(
    found: dict[str, T], cameras: Sequence[str] | None, folder: Path
) -> dict[str, T]:
    """The cameras that are named, or else all, which must be those of one trial."""
    if cameras is None and (trials := split_trials(found)):
        raise several_takes_error(folder, [folder / name for name in trials])
    selected = filter_by_camera(found, cameras, str(folder))
    check_limit(folder, len(selected), MAX_CAMERAS, "cameras")
    return selected


def several_takes_error(folder: Path, takes: Sequence[Path]) -> MocapError:
    return MocapError(
        f"{folder} holds {len(takes)} takes. Give one of them, such as {takes[0]}, or run them "
        "all with `mocap batch`."
    )
