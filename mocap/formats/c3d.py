"""Reading the points of a C3D file."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any

import numpy as np

from calib.units import parse_up
from mocap.formats.faults import reading
from mocap.formats.limits import MAX_C3D_BYTES, MAX_JOINTS, check_limit
from mocap.formats.points import Z_UP, Points
from mocap.formats.rates import snap_rate

SOFTWARE = "mmdm-mocap"
BLOCK_BYTES = 512
# Vicon stores these among the points, though they are no positions.
_NOT_POSITIONS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS")


def read_c3d(path: Path) -> Points:
    import ezc3d

    check_limit(path, path.stat().st_size, MAX_C3D_BYTES, "bytes")
    with reading(path, "a C3D file"):
        _check_header(path)
        try:
            file = ezc3d.c3d(str(path))
        except (OSError, RuntimeError, MemoryError) as error:
            raise ValueError("its parameters or data are damaged") from error
        return _points(file, path)


def _check_header(path: Path) -> None:
    with path.open("rb") as file:
        head = file.read(BLOCK_BYTES).lstrip(b"\0")
    if len(head) < 24 or head[1] != 0x50:
        raise ValueError("it does not begin as one")
    struct.unpack_from("<H", head, 2)


def _points(file: Any, path: Path) -> Points:
    groups = file["parameters"]
    positions = file["data"]["points"][:3].transpose(2, 1, 0)
    check_limit(path, positions.shape[1], MAX_JOINTS, "points")
    labels = [label for key in ("", "2", "3", "4") for label in _texts(groups, f"LABELS{key}")]
    labels = (labels + [""] * positions.shape[1])[: positions.shape[1]]
    others = {label for kind in _NOT_POSITIONS for label in _texts(groups, kind)}
    kept = [i for i, label in enumerate(labels) if label not in others]
    rate = float(file["header"]["points"]["frame_rate"])
    if not kept or not 0 < rate < np.inf:
        raise ValueError("it holds no points, or no frame rate")
    own = _texts(groups, "SOFTWARE", "MANUFACTURER") == [SOFTWARE]
    residuals = file["data"]["meta_points"]["residuals"][0].T
    vertical = "".join(_texts(groups, "Y_SCREEN")).lower()
    return Points(
        labels=tuple(labels[i] for i in kept),
        frames=_first_frame(file) + np.arange(len(positions)),
        positions=positions[:, kept].astype(np.float32),
        fps=snap_rate(rate, 1e-6),
        unit="".join(_texts(groups, "UNITS")[:1]),
        up=tuple(parse_up(vertical)) if vertical.lstrip("+-") in ("x", "y", "z") else Z_UP,
        generated=residuals[:, kept] == 0 if own else None,  # others write 0 for everything
    )


def _texts(groups: Any, name: str, group: str = "POINT") -> list[str]:
    values = groups.get(group, {}).get(name, {}).get("value", [])
    texts = (value for value in values if isinstance(value, str))
    return [
        text.encode(errors="surrogateescape").decode(errors="replace").strip() for text in texts
    ]


def _first_frame(file: Any) -> int:
    """Counted from 0. The header has only 16 bits for it."""
    words = file["parameters"].get("TRIAL", {}).get("ACTUAL_START_FIELD", {}).get("value", [])
    if len(words) == 2 and words[1] > 0:
        return int(words[0]) % 65536 + int(words[1]) * 65536 - 1
    return int(file["header"]["points"]["first_frame"])
