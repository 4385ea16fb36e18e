"""Tables of 3D points: our own CSV, FreeMoCap's, Anipose's, and Motive's, Nexus's and QTM's.

Each format's header is turned into a `_Layout`, and one reader takes the rows that follow.
"""

from __future__ import annotations

import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import TextIO

import numpy as np

from calib.text import open_text
from calib.units import METRES
from mocap.geometry.vectors import Y_UP, Z_UP
from mocap.io.limits import MAX_FRAMES, MAX_JOINTS, check_limit
from mocap.io.motion import freemocap
from mocap.io.motion.clock import apply_clock
from mocap.io.motion.trajectories import Trajectories
from mocap.io.parsing import (
    Row,
    are_frame_numbers,
    explain_parse_errors,
    parse_number,
    parse_row,
    read_lines,
    read_rows,
)
from mocap.rows import RowWriter

_WHAT = "a table of 3D points"
_SNIFF_CHARACTERS = 1 << 17
_ROWS_AT_ONCE = 256
MIN_JOINTS = 4  # Tables of fewer points hold centres of mass, forces or a board's corners.
_MAX_LONG_POINTS = 10**8  # A long table is gathered in memory, at 12 bytes a point.
_MAX_START = 86_400  # A clock that starts after more seconds is the computer's, not the trial's.

_FRAME_COLUMNS = ("frame", "frame#", "frame_number", "frame_index", "sync_index", "fnum")
_POINT_COLUMNS = ("keypoint", "joint", "marker", "landmark", "bodypart", "name")
_TIME_COLUMN = re.compile(r"(?:t|time|timestamp|frame_time)(?:[\W_]+([mun]?)\w*\W*)?|seconds")
_SECONDS = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9}  # by the unit's first letter
_CELL = r"[^,;\t|]*"
_AXIS_COLUMN = re.compile(r"(.+?)[_. ]([xyz])(?: ?[(\[](\w+)[)\]])?", re.I)  # as in "knee_x (mm)"
_WIDE_HEADER = rf"{_CELL}(?=[,;\t|].*\w[_. ]z\b)"
_LONG_HEADER = (
    "".join(rf'(?=(?:.*[,;\t|])?[ "]*{axis}[ "]*(?:[,;\t|]|$))' for axis in "xyz") + _CELL
)
_NEXUS_SECTIONS = "Trajectories|Devices|Model Outputs|Events|Gait Cycle Parameters|Segments|Joints"
_NEXUS_TITLE = rf'\A(?:sep=.)?[\s"]*(?:{_NEXUS_SECTIONS})[",;\t ]*$'


@dataclass(frozen=True, kw_only=True)
class _Layout:
    """Where a table with one row for each frame keeps its values, and what its header states."""

    points: dict[str, Sequence[int]]  # by label: the columns of x, y and z
    header: Sequence[str]  # the columns' names in lower case, for those of the frame and the time
    rows: Iterator[Row]
    fps: float | None = None
    unit: str | None = None
    up: tuple[float, ...] = Z_UP
    first_frame: int = 0  # the number of the frame at time 0, for a table without times


def is_point_table(path: Path) -> bool:
    try:
        with open_text(path) as file:
            read_header = _detect_format(file)
            if read_header is _long_header:
                return _find_column(_long_header(file, path).header, _POINT_COLUMNS) is not None
            if read_header is _wide_header:
                layout = _wide_header(file, path)
                return len(layout.points) >= (1 if layout.unit == "m" else MIN_JOINTS)
            return read_header is not None
    except ValueError:
        return False


def read_point_table(path: Path) -> Trajectories:
    """A number that is too large for a position becomes a gap."""
    with explain_parse_errors(path, _WHAT), open_text(path) as file, np.errstate(over="ignore"):
        read_header = _detect_format(file) or _wide_header
        layout = read_header(file, path)
        return (_read_long if read_header is _long_header else _read_wide)(layout, path)


def read_point_names(path: Path) -> tuple[str, ...]:
    """The names of a table's points, in its order."""
    with explain_parse_errors(path, _WHAT), open_text(path) as file:
        names = tuple((_detect_format(file) or _wide_header)(file, path).points)
    return names or read_point_table(path).labels


def _detect_format(file: TextIO) -> Callable[[TextIO, Path], _Layout] | None:
    head = file.read(_SNIFF_CHARACTERS)
    file.seek(0)
    for pattern, read_header in (
        (r'^[ "]*Format Version\b', _motive_header),
        (r'^[ "]*MARKER_NAMES\b', _qtm_header),
        (_NEXUS_TITLE, _nexus_header),
        (rf'^[ "]*{_WIDE_HEADER}', _wide_header),
        (rf'^[ "]*{_LONG_HEADER}', _long_header),
    ):
        if re.search(pattern, head, re.I | re.M):
            return read_header
    return None


def _next_cells(rows: Iterator[Row]) -> list[str]:
    return [cell.strip() for cell in next(rows, (0, []))[1]]


def _find_column(header: Sequence[str], names: Sequence[str]) -> int | None:
    return next((header.index(name) for name in names if name in header), None)


def _axis_columns(cells: Sequence[str]) -> dict[str, Sequence[int]]:
    """The columns of x, y and z of each point that has all three."""
    matches = [_AXIS_COLUMN.fullmatch(cell) for cell in cells]
    columns = {(m[1].lower(), m[2].lower()): i for i, m in enumerate(matches) if m}
    names = [m[1] for m in matches if m and m[2] in "xX"]
    complete = (name for name in names if all((name.lower(), axis) in columns for axis in "yz"))
    return {name: [columns[name.lower(), axis] for axis in "xyz"] for name in complete}


def _skip_units(rows: Iterator[Row], column: int) -> tuple[Iterator[Row], str | None]:
    """Take off a first row of units, and return the one in this column of positions."""
    first = list(islice(rows, 1))
    cells = [cell.strip(" ()[]") for _, row in first for cell in row]
    if METRES.keys().isdisjoint(cells):
        return chain(first, rows), None
    return rows, "".join(cells[column : column + 1]) or None


def _wide_header(file: TextIO, path: Path) -> _Layout:
    """Columns NAME_x, NAME_y and NAME_z. Ours begin with the frame and the time."""
    rows = read_rows(file, _WIDE_HEADER, keep_empty=True)
    cells = _next_cells(rows)
    header, points = [cell.lower() for cell in cells], _axis_columns(cells)
    points = {label: points[label] for label in freemocap.body_labels(list(points), path)}
    rows, unit = _skip_units(rows, next((columns[0] for columns in points.values()), 0))
    unit = unit or next((m[3] for m in map(_AXIS_COLUMN.fullmatch, cells) if m), None)
    unit = unit or ("m" if header[:2] == ["frame", "time"] else freemocap.stated_unit(path))
    return _Layout(points=points, header=header, rows=rows, unit=unit)


def _long_header(file: TextIO, path: Path) -> _Layout:
    """Columns x, y and z, with a row for each point in each frame."""
    rows = read_rows(file, _LONG_HEADER)
    header = [cell.lower() for cell in _next_cells(rows)]
    rows, unit = _skip_units(rows, header.index("x"))
    return _Layout(points={}, header=header, rows=rows, unit=unit or freemocap.stated_unit(path))


def _motive_header(file: TextIO, path: Path) -> _Layout:
    """Rows of types and names stand over the axes. Only the measured markers are read."""
    rows = read_rows(file, "Format Version")
    cells = _next_cells(rows)
    facts = dict(zip(cells[::2], cells[1::2], strict=False))
    types, names = _next_cells(rows), _next_cells(rows)
    header = next(
        (cells for _, cells in islice(rows, 5) if cells[0].strip().lower() == "frame"), []
    )
    header = [cell.strip().lower() for cell in header]
    kind = "Marker" if "Marker" in types else "Bone Marker"
    points: dict[str, Sequence[int]] = {
        name: range(i, i + 3)
        for i, (own, name, axis) in enumerate(zip(types, names, header, strict=False))
        if own == kind and axis == "x" and not name.startswith("Unlabeled")
    }
    fps, unit = parse_number(facts.get("Export Frame Rate", "")), facts.get("Length Units")
    return _Layout(points=points, header=header, rows=rows, fps=fps, unit=unit, up=Y_UP)


def _nexus_header(file: TextIO, path: Path) -> _Layout:
    """The section Trajectories has the rate, the names, the axes and the units, each on a line."""
    lines = (re.split("[,;\t]", line.replace('"', "")) for line in read_lines(file))
    filled = (cells for cells in lines if any(map(str.strip, cells)))
    if not any(cells[0].strip() == "Trajectories" for cells in filled):
        raise ValueError("it is from Nexus, and has no section of Trajectories")
    fps, names = parse_number(next(filled, [""])[0]), next(filled, [])
    rows = read_rows(file, "Frame")
    header, units = [cell.lower() for cell in _next_cells(rows)], _next_cells(rows)
    points: dict[str, Sequence[int]] = {
        name.strip(): range(i, i + 3)
        for i, (name, axis) in enumerate(zip(names, header, strict=False))
        if name.strip() and axis == "x"
    }
    section = takewhile(lambda row: not row[1][0].strip()[:1].isalpha(), rows)
    unit = next(filter(None, units), None)
    return _Layout(points=points, header=header, rows=section, fps=fps, unit=unit, first_frame=1)


def _qtm_header(file: TextIO, path: Path) -> _Layout:
    """Lines of keys and values. The columns' names, the frame and the time are optional."""
    rows, facts, first = read_rows(file, "NO_OF_FRAMES"), {}, None
    for line, cells in rows:
        if not re.fullmatch("[A-Z]+_[A-Z_]+|FREQUENCY|DESCRIPTION|EVENT", cells[0].strip()):
            first = (line, cells)
            break
        facts[cells[0].strip()] = [cell.strip() for cell in cells[1:] if cell.strip()]
    if first is None or facts.get("DATA_INCLUDED", ["3D"]) != ["3D"]:
        raise ValueError("it is from QTM, and holds no 3D positions")
    cells = [cell.strip() for cell in first[1]]
    header, points = [cell.lower() for cell in cells], _axis_columns(cells)
    if points:
        rows = _skip_units(rows, 0)[0]
    else:
        names, rows = facts["MARKER_NAMES"], chain([first], rows)
        has_stamps = max(i for i, cell in enumerate(cells, 1) if cell) % 3 == 2
        header = ["frame", "time"] if has_stamps else []
        starts = range(len(header), len(header) + 3 * len(names), 3)
        points = {name: range(i, i + 3) for name, i in zip(names, starts, strict=True)}
    fps = parse_number("".join(facts.get("FREQUENCY", [])[:1]))
    return _Layout(points=points, header=header, rows=rows, fps=fps, unit="mm", first_frame=1)


def _stamp_columns(header: Sequence[str]) -> list[int | None]:
    """The columns of the frame number and of the time."""
    time = next((i for i, name in enumerate(header) if _TIME_COLUMN.fullmatch(name)), None)
    return [_find_column(header, _FRAME_COLUMNS), time]


def _parse_columns(block: Sequence[Row], columns: Sequence[int | None]) -> np.ndarray:
    """float64 [rows, columns]; NaN for a column that is None."""
    last = max(column or 0 for column in columns)
    if short := [line for line, cells in block if len(cells) <= last]:
        raise ValueError(f"line {short[0]} is cut off")
    picked = ((line, ["" if i is None else cells[i] for i in columns]) for line, cells in block)
    return np.array([parse_row(cells, len(columns), line) for line, cells in picked])


def _read_wide(layout: _Layout, path: Path) -> Trajectories:
    """Without frame numbers or times, each row is a frame, also one with empty cells."""
    count, stamps = len(layout.points), _stamp_columns(layout.header)
    if not count:
        raise ValueError("it names no markers or joints")
    check_limit(path, count, MAX_JOINTS, "joints")
    columns = [*stamps, *chain.from_iterable(layout.points.values())]
    sources = [_find_column(layout.header, [f"{name.lower()}_source"]) for name in layout.points]
    is_stamped = stamps != [None, None]
    rows = (row for row in layout.rows if not is_stamped or any(map(str.strip, row[1])))
    clock, positions = array("d"), RowWriter((count, 3), np.float32)
    generated, empty = RowWriter((count,), bool), 0
    while block := list(islice(rows, _ROWS_AT_ONCE)):
        table = _parse_columns(block, columns)
        clock.extend(table[:, :2].ravel())
        positions.append(table[:, 2:].reshape(len(block), count, 3))
        if any(sources):
            words = [["".join(c[i : i + 1]) if i else "" for i in sources] for _, c in block]
            generated.append(np.char.lower(np.char.strip(words)) == "generated")
        empty += int(np.isnan(table).all(axis=1).sum())
        check_limit(path, len(positions), MAX_FRAMES, "frames")
    note = f"{path}: rows without numbers count as frames with nobody in them: {empty}."
    file = Trajectories(
        labels=tuple(layout.points),
        frames=np.arange(len(positions)),
        positions=positions.finish(),
        fps=layout.fps,
        unit=layout.unit,
        up=layout.up,
        generated=generated.finish() if any(sources) else None,
        notes=(note,) if empty else (),
    )
    return _with_clock(file, np.reshape(clock, (-1, 2)), layout, path)


def _read_long(layout: _Layout, path: Path) -> Trajectories:
    """The rows may come in any order. Of FreeMoCap's models, the body's measurements are read."""
    header, stamps = layout.header, _stamp_columns(layout.header)
    point = _find_column(header, _POINT_COLUMNS)
    if point is None or stamps == [None, None]:
        raise ValueError("it needs a column of frames or times, and one that names the point")
    columns = [*stamps, *(header.index(axis) for axis in "xyz")]
    rows = (row for row in layout.rows if freemocap.is_body_row(header, row[1]))
    labels: dict[str, int] = {}
    values, joints = array("d"), array("l")
    while block := list(islice(rows, _ROWS_AT_ONCE)):
        values.extend(_parse_columns(block, columns).ravel())
        names = ("".join(cells[point : point + 1]).strip() for _, cells in block)
        joints.extend(labels.setdefault(name, len(labels)) for name in names)
        check_limit(path, len(labels), MAX_JOINTS, "or more joints")
        check_limit(path, len(joints), _MAX_LONG_POINTS, "or more rows")
    table = np.reshape(values, (-1, len(columns)))
    key = table[:, 1] if stamps[0] is None else table[:, 0]
    _, firsts, frames = np.unique(key, return_index=True, return_inverse=True)
    if len(np.unique(frames * len(labels) + joints)) < len(joints):
        raise ValueError("a point is listed twice in one frame, as if it held several people")
    check_limit(path, len(firsts) * len(labels), _MAX_LONG_POINTS, "points")
    positions = np.full((len(firsts), len(labels), 3), np.nan, np.float32)
    positions[frames, joints] = table[:, 2:]
    file = Trajectories(
        labels=tuple(labels),
        frames=np.arange(len(firsts)),
        positions=positions,
        fps=None,
        unit=layout.unit,
        up=layout.up,
    )
    return _with_clock(file, table[firsts, :2], layout, path)


def _with_clock(file: Trajectories, clock: np.ndarray, layout: _Layout, path: Path) -> Trajectories:
    """`clock` [T, 2] holds the columns of the frame and the time."""
    if not len(clock):
        raise ValueError("it holds no frames")
    frame, time = _stamp_columns(layout.header)
    counter = None if frame is None else clock[:, 0]
    times = None if time is None else _in_seconds(clock[:, 1], layout.header[time])
    if times is None and counter is not None and layout.fps and are_frame_numbers(counter):
        times = (counter - layout.first_frame) / layout.fps
    return apply_clock(file, counter, times, path)


def _in_seconds(times: np.ndarray, column: str) -> np.ndarray | None:
    """A column's unit is in its name, or else is the largest that gives over one frame a second."""
    named = _TIME_COLUMN.fullmatch(column)
    known = np.flatnonzero(np.isfinite(times))
    if len(known) < 2:
        return None
    step = float(np.median(np.diff(times[known]) / np.diff(known)))
    if named and named[1] is not None:
        unit = _SECONDS[named[1]]
    elif step == 1:  # The column counts frames.
        return None
    else:
        unit = next((unit for unit in _SECONDS.values() if step * unit < 1), 1.0)
    is_trials_own = unit == 1 and abs(times[known[0]]) < _MAX_START
    return times if is_trials_own else (times - times[known[0]]) * unit
