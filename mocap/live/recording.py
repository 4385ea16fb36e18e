"""`mocap.record`: several cameras into a take."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

from mocap.errors import MocapError
from mocap.live.camera import CameraStatus, Notify
from mocap.live.cameras import Cameras
from mocap.live.sources import parse_sources
from mocap.pipeline.config import load_table

_WATCH_SECONDS = 0.1


def record(
    sources: Iterable[str | Path] | str | Path,
    out: str | Path,
    *,
    config: str | Path | None = None,
    notify: Notify = warnings.warn,
    watch: Callable[[Cameras], None] | None = None,
    **options: Any,
) -> tuple[CameraStatus, ...]:
    """Record cameras into a take that `run` reads.

    It ends after `seconds=`, when every file has ended, or with KeyboardInterrupt.

    Args:
        sources: Devices, stream URLs and video files, each optionally as "NAME=SOURCE".
        out: A folder that holds no take yet.
        config: A TOML file with a table [record].
        notify: Called with each message, such as that a camera is lost.
        watch: Called ten times a second with the running cameras, for a preview.
        **options: `size`, `fps` and `seconds`, as in `mocap record`.

    Returns:
        Each camera's `name`, `size`, `fps`, and counts of `frames` and of those `dropped`.

    Raises:
        MocapError: If a source cannot be opened, or the disk is full. What was recorded stays.

    Example:
        >>> import mocap
        >>> mocap.record(["0", "1"], "take1", seconds=10)
    """
    settings = load_table("record", config, **options)
    with closing(Cameras(parse_sources(sources), settings, Path(out), notify)) as cameras:
        while cameras.are_running():
            if watch is not None:
                watch(cameras)
            time.sleep(_WATCH_SECONDS)
    if not any(camera.writer and camera.writer.frames for camera in cameras.all):
        raise MocapError(f"No frame arrived, so {out} holds nothing. Record for longer.")
    return cameras.statuses()
