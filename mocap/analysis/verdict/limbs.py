"""The part of a track that the verdict judges: its limb joints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calib.arrays import median
from mocap.data import Source, Track
from mocap.geometry.vectors import length
from mocap.rows import Rows, read_rows
from mocap.skeleton import LIMB_BONES, LIMB_JOINTS, both_sides


@dataclass(frozen=True, eq=False)
class Limbs:
    """Some rows of a track's K limb joints, or of all its joints if it has no limb joint."""

    names: tuple[str, ...]
    frames: np.ndarray  # int64 [T]
    positions: np.ndarray  # [T, K, 3] metres; NaN if missing
    source: np.ndarray  # uint8 [T, K]
    measured: np.ndarray  # [T, K, 3] the positions before completion; NaN if there was none
    sigma: np.ndarray  # [T, K] the root of the trace of the measurement's covariance, or NaN
    radius: np.ndarray  # [T, K] the 90% uncertainty, or NaN
    views: np.ndarray  # [T, K] the cameras that see the joint; without cameras, 1 if it is known
    triangulated: bool

    @classmethod
    def read(cls, track: Track, joint_names: tuple[str, ...], rows: np.ndarray) -> Limbs:
        names = tuple(name for name in LIMB_JOINTS if name in joint_names) or joint_names
        columns = [joint_names.index(name) for name in names]

        def read(array: Rows) -> np.ndarray:
            return read_rows(array, rows)[:, columns]

        positions = read(track.positions)
        known = np.isfinite(positions).all(axis=-1)
        positions[~known] = np.nan
        source = np.where(known, read(track.source), np.uint8(Source.MISSING))
        if track.measured is None:
            measured = np.where((source == Source.MEASURED)[..., None], positions, np.nan)
        else:
            measured = read(track.measured)
        sigma = radius = np.full(known.shape, np.nan, np.float32)
        if track.covariance is not None:
            sigma = np.sqrt(np.einsum("tkii->tk", read(track.covariance)))
        if track.uncertainty is not None:
            radius = read(track.uncertainty)
        views = known if track.views is None else np.maximum(read(track.views), known)
        frames, triangulated = track.frames[rows], track.covariance is not None
        return cls(names, frames, positions, source, measured, sigma, radius, views, triangulated)

    @property
    def bones(self) -> list[tuple[str, str]]:
        """The B limb bones whose two joints the track has."""
        return [bone for bone in LIMB_BONES if set(bone) <= set(self.names)]

    def bone_lengths(self, points: np.ndarray) -> np.ndarray:
        """[T, B] metres, of `positions` or `measured`."""
        ends = [[self.names.index(joint) for joint in bone] for bone in self.bones]
        start, end = np.array(ends, int).reshape(-1, 2).T
        return length(points[:, start].astype(float) - points[:, end])

    def shifts(self) -> np.ndarray:
        """[T] how far the measured body moves into each row, beyond its pace around it; or 0."""
        moves = np.diff(self.measured, axis=0, prepend=np.float32(np.nan))
        moves = median(moves, max(len(self.names) // 2, 1), axis=1, empty=np.nan)
        steps = np.diff(self.frames)
        moves[1:][steps > median(steps)] = np.nan
        around = sliding_window_view(np.pad(moves, ((2, 2), (0, 0)), constant_values=np.nan), 5, 0)
        return np.nan_to_num(length(moves - median(around, 3, empty=np.nan)))

    def midpoint(self, part: str) -> np.ndarray:
        """[T, 3] the point between a left and a right joint; NaN without both."""
        if not set(both_sides(part)) <= set(self.names):
            return np.full((len(self.frames), 3), np.nan, np.float32)
        return self.positions[:, [self.names.index(name) for name in both_sides(part)]].mean(axis=1)
