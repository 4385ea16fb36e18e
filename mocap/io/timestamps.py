"""Frame rates from timestamps, and the capture times that Caliscope and FreeMoCap store."""

from __future__ import annotations

import glob
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from calib.names import try_pairing
from calib.text import open_text
from mocap.io.limits import MAX_CAMERAS, MAX_FRAMES, check_limit
from mocap.io.parsing import explain_parse_errors, parse_row, read_rows

_NTSC_RATES = [base * 1000 / 1001 for base in (24, 30, 48, 60, 120, 240)]
_JITTER_TOLERANCE = 5e-4  # A measured rate this close to a standard one, relatively, is that one.
_STEP_RANGE = (0.4, 1.6)  # A step outside these multiples of the median is not one frame long.
_CALISCOPE_FILES = ("timestamps.csv", "frame_time_history.csv")
_FREEMOCAP_VIDEO = re.compile(r"(.+)\.id-([^.]+)\.idx-\d+")
_FREEMOCAP_TIME = "timestamp.from_recording_start.sec"
_FIRST_CELL = r"[^,;\t|]*(?=[,;\t|].*(?:frame_time|cam_id|port|timestamp\.))"


@dataclass(frozen=True, eq=False)
class CaptureTimes:
    """When each frame of one camera was taken."""

    path: Path  # the file that says so
    seconds: np.ndarray  # [T] increasing, on a clock that the take's cameras share

    @property
    def rate(self) -> float:
        return typical_rate(self.seconds)


def snap_rate(rate: float, tolerance: float) -> float:
    """The whole or NTSC rate within a relative `tolerance` of `rate`; else `rate` itself."""
    if np.isfinite(rate):
        for candidate in (float(round(rate)), *_NTSC_RATES):
            if abs(candidate - rate) <= tolerance * rate:
                return candidate
    return rate


def typical_rate(times: np.ndarray) -> float:
    """The frame rate of increasing times [T] in seconds, whatever frames were dropped."""
    steps = np.diff(times)
    ratios = steps / np.quantile(steps, 0.5, method="lower")
    single = steps[(ratios > _STEP_RANGE[0]) & (ratios < _STEP_RANGE[1])]
    return snap_rate(float(1 / single.mean()), _JITTER_TOLERANCE)


def find_timestamps(folder: Path, camera: str) -> Path | None:
    """The file that may hold the times of a camera whose video or keypoints are in `folder`."""
    candidates = [folder / name for name in _CALISCOPE_FILES]
    if found := _FREEMOCAP_VIDEO.fullmatch(camera):
        name = glob.escape(f"{found[1]}.camera{found[2]}.timestamps.csv")
        for base in (folder, *folder.absolute().parents[:2]):
            candidates += sorted(base.glob(f"*timestamps/**/{name}"))
    return next((path for path in candidates if path.is_file()), None)


def capture_times(folder: Path, camera: str) -> CaptureTimes | None:
    """The times that the session states for a camera; None if it states none."""
    if (path := find_timestamps(folder, camera)) is None:
        return None
    status = path.stat()
    cameras = _read_times(path.absolute(), status.st_size, status.st_mtime_ns)
    name = "" if "" in cameras else try_pairing([camera], list(cameras))[0].get(camera)
    if name is None or len(cameras[name]) < 2:
        return None
    return CaptureTimes(path, cameras[name])


@lru_cache(maxsize=MAX_CAMERAS)
def _read_times(path: Path, size: int, modified: int) -> dict[str, np.ndarray]:
    """The times by camera, which is "" in a file of one. `size` and `modified` key the cache."""
    values: dict[str, array[float]] = defaultdict(lambda: array("d"))
    with explain_parse_errors(path, "a table of timestamps", "Correct it, or move it away."):
        for camera, time in _read_rows(path):
            values[camera].append(time)
            check_limit(path, len(values), MAX_CAMERAS, "or more cameras")
            check_limit(path, len(values[camera]), MAX_FRAMES, "or more frames")
        times = {camera: np.sort(own) for camera, own in values.items()}
        if not all(np.isfinite(own).all() and np.diff(own).all() for own in times.values()):
            raise ValueError("a camera's times are missing or repeated")
    start = 0.0 if "" in times else min((own[0] for own in times.values()), default=0.0)
    return {camera: own - start for camera, own in times.items()}


def _read_rows(path: Path) -> Iterator[tuple[str, float]]:
    """Yield each row's camera and time; nothing if the table is another program's."""
    with open_text(path) as file:
        try:
            rows = read_rows(file, _FIRST_CELL)
            header = [cell.strip("# ").lower() for cell in next(rows)[1]]
        except ValueError:
            return
        time = next((header.index(n) for n in ("frame_time", _FREEMOCAP_TIME) if n in header), None)
        camera = next((header.index(n) for n in ("cam_id", "port") if n in header), None)
        if time is None or (camera is None and _FREEMOCAP_TIME not in header):
            return
        for line, cells in rows:
            if len(cells) <= max(time, camera or 0):
                raise ValueError(f"line {line} is cut off")
            name = "" if camera is None else f"cam_{cells[camera].strip().removesuffix('.0')}"
            yield name, float(parse_row([cells[time]], 1, line)[0])
