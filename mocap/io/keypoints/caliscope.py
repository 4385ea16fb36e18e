"""Caliscope's xy_TRACKER.csv: one table for all cameras, with a row for each point seen."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from operator import itemgetter
from pathlib import Path

import numpy as np

from calib.text import open_text
from mocap.io.keypoints.collector import KeypointCollector
from mocap.io.layouts import LAYOUTS
from mocap.io.limits import MAX_CAMERAS, MAX_FRAMES, MAX_JOINTS, check_limit
from mocap.io.parsing import explain_parse_errors, parse_row, read_rows
from mocap.io.timestamps import snap_rate

WHAT = "a table of Caliscope's keypoints"
_HEADER = re.compile(r"^(?=.*sync_index).*img_loc_x", re.I | re.M)
_NOT_A_BODY = re.compile("charuco|aruco|chessboard|^xy_(hand|face|skull)", re.I)  # by the tracker
_MEDIAPIPE = re.compile("holistic|^xy_pose", re.I)
_BLAZEPOSE = LAYOUTS["blazepose33"]
# The holistic trackers add hands and a face from id 100 on. Some have only the hands' wrists.
_HAND_WRISTS = {100: _BLAZEPOSE.index("right_wrist"), 200: _BLAZEPOSE.index("left_wrist")}
# The values of a row, each with its column's names. The last three may be absent.
_COLUMNS = (
    ("sync_index",),
    ("port", "cam_id"),
    ("point_id", "keypoint_id"),
    ("img_loc_x",),
    ("img_loc_y",),
    ("confidence",),
    ("object_id",),
    ("frame_time",),
)
_REQUIRED = 5
_RATE_TOLERANCE = 1e-3  # Webcams' timestamps jitter, so a rate is known only to this share.


@dataclass(frozen=True)
class Summary:
    """What only a pass over the whole table can tell."""

    cameras: tuple[int, ...]
    points: int  # the highest id, plus 1
    fps: float | None
    times: dict[int, dict[int, float]]  # seconds by camera and frame, where the table has them


def is_caliscope(head: str, name: str) -> bool:
    return _HEADER.search(head[:4096]) is not None and not _NOT_A_BODY.search(name)


def summarise(path: Path) -> Summary:
    status = path.stat()
    return _summarise(path.absolute(), status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=8)
def _summarise(path: Path, size: int, modified: int) -> Summary:
    cameras, points, first, last = set(), 0, (np.inf, 0.0), (-np.inf, 0.0)
    times: dict[int, dict[int, float]] = {}
    with explain_parse_errors(path, WHAT):
        for frame, camera, point, *_, time in _read_rows(path):
            cameras.add(int(camera))
            check_limit(path, len(cameras), MAX_CAMERAS, "or more cameras")
            points = max(points, int(point) + 1)
            if np.isfinite(time):
                times.setdefault(int(camera), {})[int(frame)] = time
                first, last = min(first, (frame, time)), max(last, (frame, time), key=itemgetter(0))
    frames, seconds = last[0] - first[0], last[1] - first[1]
    fps = snap_rate(frames / seconds, _RATE_TOLERANCE) if frames > 0 and seconds > 0 else None
    return Summary(tuple(sorted(cameras)), points, fps, times)


def frame_times(path: Path, camera: int, frames: np.ndarray) -> np.ndarray | None:
    """[T] the seconds at which a camera took these frames; None if the table does not say."""
    summary = summarise(path)
    if summary.fps is None or camera not in summary.times:
        return None
    # The frames in which the camera saw nobody are as late or early as their neighbours.
    listed, seconds = np.array(sorted(summary.times[camera].items())).T
    first_frame, first_time = min(min(own.items()) for own in summary.times.values())
    delays = seconds - first_time - (listed - first_frame) / summary.fps
    times = frames / summary.fps + np.interp(frames, listed, delays)
    return times if (np.diff(times) > 0).all() else None


def read_caliscope(path: Path, camera: int, collector: KeypointCollector) -> None:
    """Read one camera's rows, which may come in any order."""
    count = _point_count(path)
    mediapipe = count == len(_BLAZEPOSE)
    collector.joint_labels = _BLAZEPOSE if mediapipe else None
    starts: dict[tuple[int, int], int] = {}  # by frame and person: where their values begin
    values = array("f")
    for frame, seen_by, point, x, y, confidence, person, _ in _read_rows(path):
        joint = _HAND_WRISTS.get(int(point), int(point)) if mediapipe else int(point)
        if seen_by != camera or joint >= count:
            continue
        start = starts.setdefault((int(frame), int(person) if person > 0 else 0), len(values))
        if start == len(values):
            check_limit(path, len(starts), MAX_FRAMES, "detections")
            values.extend([0.0] * (3 * count))
        at = start + 3 * joint
        if joint == point or not values[at + 2]:
            values[at : at + 3] = array("f", (x, y, 1.0 if np.isnan(confidence) else confidence))
    for (number, _), start in sorted(starts.items()):
        collector.add(str(number), [values[start : start + 3 * count]])


def _point_count(path: Path) -> int:
    """The size of the tracker's layout. Its last points may never have been seen."""
    used = summarise(path).points
    if _MEDIAPIPE.search(path.stem) or used > max(map(len, LAYOUTS.values())):
        return len(_BLAZEPOSE)
    named = [len(joints) for name, joints in LAYOUTS.items() if name in path.stem.lower()]
    check_limit(path, used, MAX_JOINTS, "keypoints a person")
    return max([used, *named])


def _read_rows(path: Path) -> Iterator[list[float]]:
    """Yield the values of `_COLUMNS`, with NaN for an absent one."""
    with open_text(path) as file:
        rows = read_rows(file, r"[^,;\t|]*(?=[,;\t|].*(?:img_loc_|sync_index))")
        header = [cell.strip().lower() for cell in next(rows)[1]]
        columns = [next((header.index(n) for n in names if n in header), -1) for names in _COLUMNS]
        if -1 in columns[:_REQUIRED]:
            raise ValueError(f"it has no column {_COLUMNS[columns.index(-1)][0]}")
        for line, cells in rows:
            if len(cells) <= max(columns):
                raise ValueError(f"line {line} is cut off")
            row = parse_row(
                [cells[i] if i >= 0 else "" for i in columns], len(columns), line
            ).tolist()
            if not all(0 <= value < 2**31 for value in row[:3]):
                raise ValueError(f"line {line} has no frame, camera or point number")
            yield row
