"""The TRC (Track Row Column) marker format of Motion Analysis, OpenSim and Pose2Sim."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from calib.text import open_text
from mocap.data import Motion, Track
from mocap.geometry.vectors import Y_UP, align_up
from mocap.io.joint_names import marker_names
from mocap.io.limits import MAX_FRAMES, MAX_JOINTS, check_limit
from mocap.io.motion.clock import apply_clock
from mocap.io.motion.trajectories import Trajectories
from mocap.io.parsing import (
    Row,
    explain_parse_errors,
    parse_number,
    parse_row,
    read_rows,
)
from mocap.rows import RowWriter, blocks
from mocap.world.estimate import world_of

_STAMP_COLUMNS = 2  # Frame# and Time come before the coordinates
_ROWS_AT_ONCE = 512


def read_trc(path: Path) -> Trajectories:
    """Read the named markers. A truncated file gives its complete rows."""
    with explain_parse_errors(path, "a TRC file"), open_text(path) as file:
        rows = read_rows(file, "DataRate")
        keys, values, names = (next(rows, (0, []))[1] for _ in range(3))
        fields = _header_fields(keys, values)
        markers = _marker_indices(names)
        check_limit(path, len(markers), MAX_JOINTS, "markers")
        announced = parse_number(fields.get("numframes", ""))
        counter, times, positions = _read_data(rows, list(markers), announced, path)
        cut_off = f"{path} announces {announced:.0f} frames and holds {len(positions)}."
        found = Trajectories(
            labels=tuple(markers.values()),
            frames=np.arange(len(positions)),
            positions=positions.finish(),
            fps=parse_number(fields["datarate"]),
            unit=fields.get("units"),
            up=Y_UP,
            notes=(cut_off,) if len(positions) < announced else (),
        )
        return apply_clock(found, counter, times, path)


def _header_fields(keys: Sequence[str], values: Sequence[str]) -> dict[str, str]:
    """Some writers align the values with doubled tabs or with spaces; others leave one empty."""
    words = [" ".join(cells).split() for cells in (keys, values)]
    pairs = zip(*(words if len(words[0]) == len(words[1]) else (keys, values)), strict=False)
    return {key.strip().lower(): value.strip() for key, value in pairs}


def _marker_indices(cells: Sequence[str]) -> dict[int, str]:
    """Each marker's name, by its index among the X, Y, Z triples of a row."""
    if not cells or not cells[0].strip().lower().startswith("frame"):
        raise ValueError("its header has no line that starts with Frame#")
    named = {i: cell.strip() for i, cell in enumerate(cells[_STAMP_COLUMNS:]) if cell.strip()}
    if not named:
        raise ValueError("its header names no marker")
    if any(i % 3 for i in named):  # the names are not spaced out over their columns
        return dict(enumerate(named.values()))
    return {i // 3: name for i, name in named.items()}


def _read_data(
    rows: Iterator[Row], markers: list[int], announced: float, path: Path
) -> tuple[np.ndarray, np.ndarray, RowWriter]:
    """Frame numbers [T], times [T] and positions. Columns past the named markers are ignored."""
    width = _STAMP_COLUMNS + 3 * (max(markers) + 1)
    data = (row for row in rows if not _is_axis_row(row[1]))
    stamps, positions = array("d"), RowWriter((len(markers), 3), np.float32)
    block = list(islice(data, _ROWS_AT_ONCE))
    while block:
        following = list(islice(data, _ROWS_AT_ONCE))
        cut_off = not following and len(positions) + len(block) < announced
        if cut_off and len(block[-1][1]) < width:
            block.pop()  # its last number may have lost digits
        table = np.array([parse_row(cells[:width], width, line) for line, cells in block])
        table = table.reshape(-1, width)
        stamps.extend(table[:, :_STAMP_COLUMNS].ravel())
        positions.append(table[:, _STAMP_COLUMNS:].reshape(-1, max(markers) + 1, 3)[:, markers])
        check_limit(path, len(positions), MAX_FRAMES, "frames")
        block = following
    if not len(positions):
        raise ValueError("it holds no frames")
    counter, times = np.reshape(stamps, (-1, _STAMP_COLUMNS)).T
    return counter, times, positions


def _is_axis_row(cells: list[str]) -> bool:
    return next(filter(None, map(str.strip, cells)), "")[:1] in ("X", "x")


def write_trc(motion: Motion, track: Track, file: TextIO, name: str) -> None:
    """Write metres, Y up, seconds on the input's own clock, and NaN for a gap."""
    markers = marker_names(motion.joint_names)
    rate, count = f"{motion.fps:.12g}", len(track.frames)
    fields = {
        "DataRate": rate,
        "CameraRate": rate,
        "NumFrames": count,
        "NumMarkers": len(markers),
        "Units": "m",
        "OrigDataRate": rate,
        "OrigDataStartFrame": track.frames[0],
        "OrigNumFrames": count,
    }
    header = [
        ["PathFileType", "4", "(X/Y/Z)", name],
        list(fields),
        [str(value) for value in fields.values()],
        # Pose2Sim adds its markers where this row ends with three tabs.
        ["Frame#", "Time", *(cell for marker in markers for cell in (marker, "", "")), ""],
        ["", "", *(f"{axis}{i + 1}" for i in range(len(markers)) for axis in "XYZ")],
    ]
    file.writelines("\t".join(cells) + "\n" for cells in header)
    to_y_up, start = align_up(motion.up, Y_UP), world_of(motion).time_offset
    row = "%d\t%.8f" + "\t%.6f" * (3 * len(markers)) + "\n"
    for part in blocks(count, _ROWS_AT_ONCE):
        frames = track.frames[part]
        points = (track.positions[part] @ to_y_up.T).reshape(len(frames), -1)
        times = (start + frames / motion.fps).round(8) + 0.0
        table = np.column_stack([frames, times, points]).tolist()
        file.write("".join(row % tuple(values) for values in table).replace("nan", "NaN"))
