"""One camera's lens from its pictures of a board."""

from __future__ import annotations

import numpy as np

from calib.boards.board import Board
from calib.bundle import Adjusted, Bodies, LensPrior, Observations, adjust
from calib.camera import Camera
from calib.errors import CalibrationError
from calib.resection import at_origin, blank_camera, resect

CORNER_NOISE = 0.5  # pixels
LEAST_PICTURES = 3
_FIRST_FOCALS = (0.45, 0.9, 2.0)  # of the picture's long side
_WORST_FOCAL_SIGMA = 0.1
_OUTLIER = 6.0  # times the camera's median error


def lens_prior(camera: Camera) -> LensPrior:
    """What lenses are like: nearly square pixels, nearly centred, mostly radial distortion."""
    assert camera.size is not None
    guess = blank_camera(camera.name, camera.size, camera.focal, fisheye=camera.fisheye)
    terms = (0.2, 0.1, 0.02, 0.01, 0.0) if camera.fisheye else (0.5, 0.3, 0.002, 0.002, 0.1)
    return LensPrior(guess, focal=1.0, aspect=0.003, centre=0.03, distortion=terms)


def board_poses(camera: Camera, board: Board, corners: np.ndarray) -> list[Camera | None]:
    """For each picture's corners [N, M, 2], the camera in the board's axes."""
    return [resect(camera, board.corners, picture) for picture in corners]


def fit_lens(
    name: str, size: tuple[int, int], board: Board, corners: np.ndarray, *, fisheye: bool = False
) -> Adjusted:
    """The camera, at the origin, that best explains corners [N, M, 2]."""
    starts = [blank_camera(name, size, f * max(size), fisheye=fisheye) for f in _FIRST_FOCALS]
    tries = [fit for camera in starts if (fit := _fit(camera, board, corners, steps=6))]
    best = min(tries, key=lambda fit: np.nanmedian(fit.errors), default=None)
    fit = best and _fit(best.cameras[0], board, corners, steps=60)
    if fit is None:
        raise CalibrationError(
            f"{name} shows the {board} in {len(corners)} pictures, and its lens needs at least "
            f"{LEAST_PICTURES}. Check the board's description, film it larger and sharper, or "
            "give the lenses with --intrinsics."
        )
    if fit.focal_sigma[0] > _WORST_FOCAL_SIGMA:
        raise CalibrationError(
            f"The pictures of {name} do not fix its focal length: the board is too small in them, "
            "or always faces the same way. Hold it nearer and tilt it, or give --intrinsics."
        )
    return fit


def _fit(camera: Camera, board: Board, corners: np.ndarray, steps: int) -> Adjusted | None:
    poses = {i: pose for i, pose in enumerate(board_poses(camera, board, corners)) if pose}
    if len(poses) < LEAST_PICTURES:
        return None
    bodies = Bodies(
        board.corners,
        np.array([pose.rotation for pose in poses.values()]),
        np.array([pose.translation for pose in poses.values()]),
    )
    seen = Observations(corners[list(poses)][:, :, None], CORNER_NOISE)
    fit = adjust([lens_prior(camera)], [at_origin(camera)], bodies, seen, steps)
    seen.pixels[outliers(fit.errors)] = np.nan
    return adjust([lens_prior(camera)], fit.cameras, fit.bodies, seen, 3)


def outliers(errors: np.ndarray) -> np.ndarray:
    """bool [N, M, V]: single corners found in the wrong place. A wrong picture is not excused."""
    wrong = errors > _OUTLIER * np.maximum(np.nanmedian(errors, axis=(0, 1)), CORNER_NOISE)
    return wrong & (wrong.sum(1, keepdims=True) <= (~np.isnan(errors)).sum(1, keepdims=True) / 4)
