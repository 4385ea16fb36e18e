"""Our CSV format: one row per frame, with each joint's position and source, and joint angles."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Mapping
from typing import TextIO

import numpy as np

from mocap.data import Motion, Source, Track
from mocap.io.tables import escape_formula
from mocap.rows import blocks

_ROWS_AT_ONCE = 256  # formatted as text at a time, which bounds the memory
_SOURCE_NAMES = np.array([source.name.lower() for source in sorted(Source)], object)


def write_csv(
    motion: Motion,
    track: Track,
    file: TextIO,
    angles: Iterator[Mapping[str, np.ndarray]] | None = None,
) -> None:
    """Write metres in the motion's own axes, seconds and degrees. A gap is an empty cell.

    `angles` yields each angle's values for one block of the track's rows after another.
    """
    for part in blocks(len(track.frames)):
        columns = list(_joint_columns(motion, track, part))
        if angles is not None:
            columns += [(f"{name}_deg", "%.3f", values) for name, values in next(angles).items()]
        if part.start == 0:
            csv.writer(file, lineterminator="\n").writerow(
                escape_formula(name) for name, _, _ in columns
            )
        row = ",".join(style for _, style, _ in columns) + "\n"
        for lines in blocks(part.stop - part.start, _ROWS_AT_ONCE):
            rows = zip(*(values[lines].tolist() for _, _, values in columns), strict=True)
            file.write("".join(row % values for values in rows).replace("nan", ""))


def _joint_columns(
    motion: Motion, track: Track, part: slice
) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield each column's name, format and values [T]."""
    frames, positions, source = track.frames[part], track.positions[part], track.source[part]
    uncertainty = None if track.uncertainty is None else track.uncertainty[part]
    yield "frame", "%d", frames
    yield "time", "%.8f", frames / motion.fps + (motion.world.time_offset if motion.world else 0)
    for joint, name in enumerate(motion.joint_names):
        for axis, letter in enumerate("xyz"):
            yield f"{name}_{letter}", "%.6f", positions[:, joint, axis]
        yield f"{name}_source", "%s", _SOURCE_NAMES[source[:, joint]]
        if uncertainty is not None:
            yield f"{name}_uncertainty", "%.4f", uncertainty[:, joint]
