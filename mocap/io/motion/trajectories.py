"""The value that every reader of a motion file returns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mocap.rows import Rows, RowWriter, blocks

SOFTWARE = "mmdm-mocap"  # how exported files name the program that wrote them


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectories:
    """One file's 3D points over time, with its own names, unit and axes."""

    labels: tuple[str, ...]  # [J]
    frames: np.ndarray  # int64 [T], increasing
    positions: Rows  # [T, J, 3]; NaN = a gap
    fps: float | None  # None where the format states none
    unit: str | None  # as the file states it
    up: tuple[float, ...]  # by the file, or by its format's convention
    hierarchy: bool = False  # the points are a rig's joints, not markers
    generated: Rows | None = None  # bool [T, J]
    time_offset: float = 0.0  # seconds: the file's own times, minus frame / fps
    notes: tuple[str, ...] = ()

    def select(self, points: list[int]) -> Trajectories:
        """Keep the points with these indices."""
        return replace(
            self,
            labels=tuple(self.labels[i] for i in points),
            positions=_select_points(self.positions, points),
            generated=None if self.generated is None else _select_points(self.generated, points),
        )


def _select_points(rows: Rows, points: list[int]) -> Rows:
    writer = RowWriter((len(points), *rows.shape[2:]), rows.dtype)
    for part in blocks(len(rows)):
        writer.append(rows[part][:, points])
    return writer.finish()
