"""Lenses and poses of a rig from the corners of a board."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.boards.board import Board
from calib.boards.lenses import CORNER_NOISE, fit_lens, lens_prior, outliers
from calib.boards.placing import locate, place
from calib.bundle import Adjusted, Bodies, LensPrior, Observations, adjust
from calib.camera import Camera, Rig
from calib.errors import CalibrationError
from calib.quality import Calibration, Quality, coverage

_GOOD_ERROR = 0.001  # of the picture's long side, as is the next
_WORST_ERROR = 0.005


@dataclass(frozen=True, eq=False)
class Filmed:
    """One camera's sightings of the board, at N moments that are the same for all cameras."""

    name: str
    size: tuple[int, int]  # width, height in pixels
    corners: np.ndarray  # [N, M, 2] pixels; NaN where unseen

    @property
    def sightings(self) -> np.ndarray:
        return self.corners[np.isfinite(self.corners[..., 0]).any(1)]


def calibrate_lenses(
    films: Sequence[Filmed], board: Board, *, fisheye: bool = False
) -> Calibration:
    """Each camera by itself. The cameras get no pose: their translation is NaN."""
    fits = [fit_lens(f.name, f.size, board, f.sightings, fisheye=fisheye) for f in films]
    cameras = tuple(replace(fit.cameras[0], translation=np.full(3, np.nan)) for fit in fits)
    quality = tuple(_quality(f, fit, 0) for f, fit in zip(films, fits, strict=True))
    return Calibration(Rig(cameras), quality, _judge(films, quality, together=False))


def calibrate_rig(
    films: Sequence[Filmed],
    board: Board,
    lenses: Mapping[str, Camera] | None = None,
    *,
    fisheye: bool = False,
    floor: bool = False,
) -> Calibration:
    """Lenses, but for those given, and poses in metres, in the first camera's axes.

    With `floor`, or if the board never moves, the axes are the board's when it is first seen by
    two cameras, with Z towards them.
    """
    lenses = lenses or {}
    cameras = [
        lenses.get(f.name)
        or fit_lens(f.name, f.size, board, f.sightings, fisheye=fisheye).cameras[0]
        for f in films
    ]
    priors = [LensPrior(c) if c.name in lenses else lens_prior(c) for c in cameras]
    cameras, corners = place(cameras, board, np.stack([film.corners for film in films], 2))
    for _ in range(2):  # the second time without outliers, and with flipped boards set right
        bodies = locate(cameras, board, corners)
        used = np.isfinite(bodies.origins[:, 0])
        corners = corners[used]
        bodies = Bodies(bodies.shape, bodies.rotations[used], bodies.origins[used])
        fit = adjust(priors, cameras, bodies, Observations(corners, CORNER_NOISE))
        cameras = list(fit.cameras)
        corners[outliers(fit.errors)] = np.nan
    quality = tuple(_quality(film, fit, v) for v, film in enumerate(films))
    notes = _judge(films, quality, together=True)
    return Calibration(_world(fit, floor), quality, notes)


def _quality(film: Filmed, fit: Adjusted, v: int) -> Quality:
    errors = fit.errors[..., v]
    return Quality(
        name=film.name,
        pictures=int((~np.isnan(errors)).any(1).sum()),
        error=float(np.sqrt(np.nanmean(errors**2))),
        coverage=coverage(film.corners, film.size),
        focal_sigma=float(fit.focal_sigma[v]),
        turn_sigma=float(fit.turn_sigma[v]),
    )


def _judge(films: Sequence[Filmed], quality: Sequence[Quality], together: bool) -> tuple[str, ...]:
    causes = "a bent or blurred board, a zoom that changed, or a wide lens that needs --fisheye"
    if together:
        causes = (
            "cameras that are out of step (see --sync) or were moved, pictures not taken at the "
            f"same moments (use `mocap calibrate intrinsics` for those), {causes}"
        )
    notes = []
    for film, own in zip(films, quality, strict=True):
        fault = f"The board's corners miss by {own.error:.1f} px in {film.name}. Look for {causes}."
        if not own.error < _WORST_ERROR * max(film.size):
            raise CalibrationError(fault)
        if own.error > max(1.0, _GOOD_ERROR * max(film.size)):
            notes.append(fault)
        if own.focal_sigma > 0.02 or (own.focal_sigma and own.coverage < 0.25):
            notes.append(
                f"The lens of {film.name} is poorly covered. Show it the board nearer, tilted, "
                "and in the picture's corners."
            )
    return tuple(notes)


def _world(fit: Adjusted, floor: bool) -> Rig:
    rig, bodies = Rig(fit.cameras), fit.bodies
    shared = np.flatnonzero((~np.isnan(fit.errors)).any(1).sum(1) >= 2)
    still = np.ptp(bodies.origins[shared], axis=0).max() < 0.02
    if not floor and not still:
        return rig
    axes, origin = bodies.rotations[shared[0]].T, bodies.origins[shared[0]]
    heights = (np.array([camera.centre for camera in rig.cameras]) - origin) @ axes[2]
    if np.median(heights) < 0:
        axes, heights = axes * np.array([[1], [-1], [-1]]), -heights
    if floor and heights.min() < 0:
        raise CalibrationError(
            f"The board is not on the floor when first seen: {rig.names[heights.argmin()]} would "
            "be below it. Leave out --floor, and up is found from the people."
        )
    rig = rig.transformed(1.0, axes, -axes @ origin)
    return replace(rig, up=np.array([0.0, 0.0, 1.0]) if floor else None)
