"""DeepLabCut's CSV and HDF5 tables, for one individual or several."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from calib.formats.fields import expect
from calib.pickles import parse_pickle
from mocap.io.keypoints.collector import KeypointCollector
from mocap.io.limits import MAX_FRAMES, MAX_JOINTS, MAX_PEOPLE, check_limit
from mocap.io.parsing import parse_number, parse_row, read_rows
from mocap.rows import blocks

if TYPE_CHECKING:
    import h5py

_HEADER = re.compile(r'^[\s"]*(individuals|bodyparts)[" ]*[,;\t|]', re.I | re.M)
_COORDS = ("x", "y", "likelihood")
_ROWS_AT_ONCE = 256
_MAX_HEADER_ROWS = 3  # individuals, bodyparts, coords


def is_deeplabcut(head: str) -> bool:
    return _HEADER.search(head) is not None


def read_deeplabcut(file: TextIO, collector: KeypointCollector) -> None:
    rows = read_rows(file, "individuals|bodyparts")
    header: dict[str, list[str]] = {}
    for _, cells in rows:
        header[cells[0].strip().lower()] = [cell.strip() for cell in cells[1:]]
        if "coords" in header or len(header) > _MAX_HEADER_ROWS:
            break
    collector.joint_labels, columns = _find_columns(header, collector.where)
    width = int(columns.max()) + 1
    for line, cells in rows:
        if len(cells) <= width:
            raise ValueError(f"line {line} is cut off")
        if any(map(str.strip, cells[len(header["coords"]) + 1 :])):
            raise ValueError(f"line {line} has more columns than the header")
        values = parse_row(cells[1 : width + 1], width, line)
        collector.add(_frame_label(cells[0]), list(values[columns]))


def find_table(file: h5py.File) -> h5py.Group | None:
    """The pandas data frame in an HDF5 file, if it has DeepLabCut's columns."""
    import h5py

    for group in (file.get(key) for key in file):
        if isinstance(group, h5py.Group) and "pandas_type" in group.attrs:
            names = (
                _fixed_names(group, "axis0") if "axis0_level0" in group else _pickled_names(group)
            )
            if any(name[-1:] == ("likelihood",) for name in names):
                return group
    return None


def read_deeplabcut_hdf5(file: h5py.File, collector: KeypointCollector) -> None:
    """Read pandas' "table" or "fixed" layout. The pickled column names are parsed, not loaded."""
    group = find_table(file)
    assert group is not None
    if "table" in group:
        table = group["table"]
        names = _pickled_names(table, "values_block_0_kind")
        index, values = table.fields("index"), table.fields("values_block_0")
    else:
        names, values = _fixed_names(group, "block0_items"), group["block0_values"]
        index = group["axis1"]
    if {len(name) for name in names} not in ({3}, {4}):
        raise ValueError("its columns are not named by scorer, body part and coordinate")
    rows = zip(
        ("coords", "bodyparts", "individuals"), list(zip(*names, strict=True))[:0:-1], strict=False
    )
    header = {key: list(cells) for key, cells in rows}
    collector.joint_labels, columns = _find_columns(header, collector.where)
    check_limit(collector.where, len(index), MAX_FRAMES, "frames")
    for part in blocks(len(index), _ROWS_AT_ONCE):
        block = values[part]
        if block.shape[1:] != (len(names),):
            raise ValueError("its values do not fit its column names")
        for label, people in zip(_texts(index[part]), block[:, columns], strict=True):
            collector.add(_frame_label(label), list(people))


def _pickled_names(node: h5py.HLObject, key: str = "non_index_axes") -> list[tuple[str, ...]]:
    raw = node.attrs.get(key)
    names = parse_pickle(raw) if isinstance(raw, bytes) else []
    match names:
        case [(1, list(inner))]:
            names = inner
    tuples = [name for name in expect(names, list, key) if isinstance(name, tuple)]
    return [tuple(word if isinstance(word, str) else "" for word in name) for name in tuples]


def _fixed_names(group: h5py.Group, axis: str) -> list[tuple[str, ...]]:
    levels: list[list[str]] = []
    while f"{axis}_level{len(levels)}" in group:
        words = dict(enumerate(_texts(group[f"{axis}_level{len(levels)}"][:])))
        levels.append([words[i] for i in group[f"{axis}_label{len(levels)}"][:].tolist()])
    return list(zip(*levels, strict=True))


def _texts(values: Any) -> Iterator[str]:
    return (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)


def _find_columns(
    header: dict[str, list[str]], where: object
) -> tuple[tuple[str, ...], np.ndarray]:
    """Give the body parts, and the column of each value as int [individuals, parts, 3]."""
    parts, coords = header.get("bodyparts", []), [c.lower() for c in header.get("coords", [])]
    if "likelihood" not in coords or "z" in coords:
        raise ValueError("it has no columns x, y and likelihood, as 2D predictions have")
    owners = header.get("individuals", [""] * len(parts))
    keys = enumerate(zip(owners, parts, coords, strict=False))
    columns = {(owner, part, coord): i for i, (owner, part, coord) in keys if coord in _COORDS}
    # DeepLabCut files its "unique body parts", which belong to no person, under "single".
    people = list(dict.fromkeys(owner for owner, _, _ in columns if owner != "single"))
    names = tuple(dict.fromkeys(part for owner, part, _ in columns if owner != "single"))
    check_limit(where, len(people), MAX_PEOPLE, "individuals")
    check_limit(where, len(names), MAX_JOINTS, "body parts")
    if not names:
        raise ValueError("it names no body part")
    return names, np.array([[[columns[p, n, c] for c in _COORDS] for n in names] for p in people])


def _frame_label(cell: str) -> str:
    """A frame number, or else the name of an image."""
    try:
        value = parse_number(cell)
    except ValueError:
        return cell.strip()
    if not 0 <= value < 1e18 or not value.is_integer():
        raise ValueError(f"{cell!r} in its first column is not a frame number")
    return str(int(value))
