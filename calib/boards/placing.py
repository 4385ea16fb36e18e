"""A first guess at where cameras stand, from the moments at which two of them see the board."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib import rotations
from calib.boards.board import Board
from calib.boards.lenses import board_poses
from calib.bundle import Bodies
from calib.camera import Camera
from calib.errors import CalibrationError
from calib.resection import at_origin, resect

_MOST_GUESSES = 30


def place(
    cameras: Sequence[Camera], board: Board, corners: np.ndarray
) -> tuple[list[Camera], np.ndarray]:
    """Cameras in the first one's axes, and corners [N, M, V, 2] numbered alike in all of them."""
    corners = corners.copy()
    sees = np.isfinite(corners[..., 0]).any(1)  # [N, V]
    placed = {0: at_origin(cameras[0])}
    while len(placed) < len(cameras):
        shared = (sees & sees[:, list(placed)].any(1, keepdims=True)).sum(0)
        shared[list(placed)] = -1
        v = int(shared.argmax())
        points = locate(list(placed.values()), board, corners[:, :, list(placed)]).points
        found = _join(cameras[v], board, points, corners[:, :, v])
        if found is None:
            apart = ", ".join(c.name for i, c in enumerate(cameras) if i not in placed)
            raise CalibrationError(
                f"The board is never seen by {apart} at the same moment as by "
                f"{', '.join(c.name for c in placed.values())}. Film it where neighbouring "
                "cameras see it together."
            )
        placed[v], corners[:, :, v] = found
    return [placed[v] for v in range(len(cameras))], corners


def locate(cameras: Sequence[Camera], board: Board, corners: np.ndarray) -> Bodies:
    """The board at each moment, as the camera whose view best suits all has it; NaN for none."""
    turns, origins = np.full((len(corners), 3, 3), np.nan), np.full((len(corners), 3), np.nan)
    least = np.full(len(corners), np.inf)
    for v, camera in enumerate(cameras):
        own = Bodies(board.corners, np.full_like(turns, np.nan), np.full_like(origins, np.nan))
        for n, pose in enumerate(board_poses(camera, board, corners[:, :, v])):
            if pose is not None:
                own.rotations[n] = camera.rotation.T @ pose.rotation
                own.origins[n] = camera.rotation.T @ (pose.translation - camera.translation)
        misses = [_misses(c, own.points, corners[:, :, i]) for i, c in enumerate(cameras)]
        total = np.where(np.isfinite(own.origins[:, 0]), np.sum(misses, axis=0), np.inf)
        better = total < least
        turns[better], origins[better] = own.rotations[better], own.origins[better]
        least[better] = total[better]
    return Bodies(board.corners, turns, origins)


def _misses(camera: Camera, points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """[N] a robust cost for seeing points [N, M, 3] at corners [N, M, 2]."""
    errors = np.fmin(np.linalg.norm(camera.project(points) - corners, axis=-1), 1e3)
    known = np.isfinite(corners[..., 0])
    return (np.log1p(errors / 2) * known).sum(1) / np.maximum(known.sum(1), 1)


def _join(
    camera: Camera, board: Board, points: np.ndarray, corners: np.ndarray
) -> tuple[Camera, np.ndarray] | None:
    """The pose that most moments agree on, and the corners turned to suit it."""
    shared = np.flatnonzero(np.isfinite(points[:, 0, 0]) & np.isfinite(corners[..., 0]).any(1))
    guesses = [
        guess
        for n in shared[:: len(shared) // _MOST_GUESSES + 1]
        for order in board.turns
        if (guess := resect(camera, points[n], corners[n, order]))
    ]
    if not guesses:
        return None
    turned = np.array([corners[shared][:, order] for order in board.turns])
    costs = np.array([[_misses(g, points[shared], t) for t in turned] for g in guesses])
    totals = costs.min(1).mean(1)
    best = guesses[totals.argmin()]
    rivals = [rotations.degrees_between(g.rotation, best.rotation) > 60 for g in guesses]
    if len(turned) > 1 and (totals[rivals] < totals.min() + 0.3).any():
        raise CalibrationError(
            f"The {board} looks the same when turned, so {camera.name} could stand on either "
            "side of it. Show it in several places, or use one from `mocap calibrate print`."
        )
    corners = corners.copy()
    corners[shared] = turned[costs[totals.argmin()].argmin(0), np.arange(len(shared))]
    pooled = resect(camera, points[shared].reshape(-1, 3), corners[shared].reshape(-1, 2))
    if pooled and _misses(pooled, points[shared], corners[shared]).mean() < totals.min():
        best = pooled
    return replace(camera, rotation=best.rotation, translation=best.translation), corners
