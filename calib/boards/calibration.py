"""Calibration from a planar board, by resection and bundle adjustment.

Each camera's intrinsics are fitted to its own images. The cameras are then posed one by one from
the instants at which they see the board together, and everything is adjusted at once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib import rotations
from calib.boards.board import Board
from calib.bundle import BundleFit, IntrinsicsPrior, Observations, RigidBodies, bundle_adjust
from calib.camera import Camera, Rig, at_origin, ideal_camera
from calib.errors import CalibrationError
from calib.quality import Calibration, CameraQuality, image_coverage
from calib.resection import resect

_MIN_IMAGES = 3  # Fewer views of a plane do not determine a general camera matrix.

_CORNER_NOISE = 0.5  # This is a detected corner's error in pixels.
# A corner is an outlier past this multiple of its camera's median error, unless more than this
# fraction of the image's corners are: then the image is wrong, and the error must show it.
_OUTLIER_FACTOR, _MAX_OUTLIER_FRACTION = 6.0, 0.25

# Wide, normal and long lenses, over the image's long side. Each gets a few iterations.
_INITIAL_FOCALS = (0.45, 0.9, 2.0)
_TRIAL_ITERATIONS, _FULL_ITERATIONS, _INLIER_ITERATIONS = 6, 60, 3
# The prior's standard deviations: nearly square pixels, a nearly centred principal point, and
# mostly radial distortion. They matter where the board leaves a parameter undetermined.
_FOCAL_SIGMA, _ASPECT_SIGMA, _PRINCIPAL_POINT_SIGMA = 1.0, 0.003, 0.03
_PINHOLE_SIGMAS = (0.5, 0.3, 0.002, 0.002, 0.1)  # k1 k2 p1 p2 k3
_FISHEYE_SIGMAS = (0.2, 0.1, 0.02, 0.01, 0.0)  # k1 to k4

# Initial poses. A symmetric board is ambiguous if a pose that is rotated by more than the angle
# costs less than the margin more than the best.
_MAX_HYPOTHESES = 30
_COST_SCALE, _MAX_COST_ERROR = 2, 1e3  # pixels
_AMBIGUOUS_DEGREES, _AMBIGUOUS_MARGIN = 60, 0.3
_STATIC_RANGE = 0.02  # A board that moves by fewer metres counts as lying still.

# Past a _WARN limit the user is warned, and past a _MAX limit the calibration is refused.
_WARN_ERROR, _MAX_ERROR = 0.001, 0.005  # RMS, over the image's long side
_WARN_ERROR_PIXELS = 1.0  # Small images get this limit instead.
_WARN_FOCAL_SIGMA, _MAX_FOCAL_SIGMA = 0.02, 0.1  # relative
_WARN_COVERAGE = 0.25


@dataclass(frozen=True, eq=False)
class BoardView:
    """One camera's observations of the board at N instants, which a rig's views share."""

    name: str
    size: tuple[int, int]  # width, height in pixels
    corners: np.ndarray  # [N, M, 2] pixels; NaN where unseen

    @property
    def detected(self) -> np.ndarray:
        """[n, M, 2] the corners of the images in which the board was found."""
        return self.corners[np.isfinite(self.corners[..., 0]).any(1)]


def calibrate_intrinsics(
    views: Sequence[BoardView], board: Board, *, fisheye: bool = False
) -> Calibration:
    """Calibrate each camera by itself. The cameras get no pose: their translation is NaN."""
    fits = [_fit_intrinsics(view, board, fisheye) for view in views]
    cameras = tuple(replace(fit.cameras[0], translation=np.full(3, np.nan)) for fit in fits)
    quality = tuple(_camera_quality(view, fit, 0) for view, fit in zip(views, fits, strict=True))
    return Calibration(Rig(cameras), quality, _check_quality(views, quality, posed=False))


def calibrate_rig(
    views: Sequence[BoardView],
    board: Board,
    intrinsics: Mapping[str, Camera] | None = None,
    *,
    fisheye: bool = False,
    floor: bool = False,
) -> Calibration:
    """Find the cameras' poses in metres, and the intrinsics that are not given.

    The axes are the first camera's. With `floor`, or if the board never moves, they are the board's
    when two cameras first see it, with Z towards the cameras.
    """
    given = intrinsics or {}
    cameras = [
        given.get(view.name) or _fit_intrinsics(view, board, fisheye).cameras[0] for view in views
    ]
    priors = [IntrinsicsPrior(c) if c.name in given else _default_prior(c) for c in cameras]
    cameras, corners = _initial_poses(cameras, board, np.stack([v.corners for v in views], 2))
    for _ in range(2):  # the second pass has no outliers, and corrects flipped board poses
        boards = _locate_boards(cameras, board, corners)
        used = np.isfinite(boards.origins[:, 0])
        corners = corners[used]
        boards = RigidBodies(boards.shape, boards.rotations[used], boards.origins[used])
        fit = bundle_adjust(priors, cameras, boards, Observations(corners, _CORNER_NOISE))
        cameras = list(fit.cameras)
        corners[_find_outliers(fit.errors)] = np.nan
    quality = tuple(_camera_quality(view, fit, v) for v, view in enumerate(views))
    notes = _check_quality(views, quality, posed=True)
    return Calibration(_choose_world_frame(fit, floor), quality, notes)


def board_poses(camera: Camera, board: Board, corners: np.ndarray) -> list[Camera | None]:
    """The camera in the board's axes, for each image's corners [N, M, 2]."""
    return [resect(camera, board.corners, pixels) for pixels in corners]


def _find_outliers(errors: np.ndarray) -> np.ndarray:
    """bool [N, M, V] the single corners that were detected in the wrong position."""
    large = errors > _OUTLIER_FACTOR * np.maximum(np.nanmedian(errors, axis=(0, 1)), _CORNER_NOISE)
    allowed = (~np.isnan(errors)).sum(1, keepdims=True) * _MAX_OUTLIER_FRACTION
    return large & (large.sum(1, keepdims=True) <= allowed)


# Intrinsics of one camera


def _fit_intrinsics(view: BoardView, board: Board, fisheye: bool) -> BundleFit:
    """Fit a camera at the origin to the view's corners, from several initial focal lengths."""
    name, size, corners = view.name, view.size, view.detected
    starts = [ideal_camera(name, size, f * max(size), fisheye=fisheye) for f in _INITIAL_FOCALS]
    trials = [fit for c in starts if (fit := _adjust_camera(c, board, corners, _TRIAL_ITERATIONS))]
    best = min(trials, key=lambda fit: np.nanmedian(fit.errors), default=None)
    fit = best and _adjust_camera(best.cameras[0], board, corners, _FULL_ITERATIONS)
    if fit is None:
        raise CalibrationError(
            f"{name} shows the {board} in {len(corners)} images, and its intrinsics need at least "
            f"{_MIN_IMAGES}. Check the board's description, film it larger and sharper, or give "
            "`intrinsics=`."
        )
    if fit.focal_sigma[0] > _MAX_FOCAL_SIGMA:
        raise CalibrationError(
            f"The images of {name} do not determine its focal length: the board is too small in "
            "them, or always faces the same way. Hold it nearer and tilt it, or give `intrinsics=`."
        )
    return fit


def _adjust_camera(
    camera: Camera, board: Board, corners: np.ndarray, iterations: int
) -> BundleFit | None:
    poses = {i: pose for i, pose in enumerate(board_poses(camera, board, corners)) if pose}
    if len(poses) < _MIN_IMAGES:
        return None
    boards = RigidBodies(
        board.corners,
        np.array([pose.rotation for pose in poses.values()]),
        np.array([pose.translation for pose in poses.values()]),
    )
    priors = [_default_prior(camera)]
    observations = Observations(corners[list(poses)][:, :, None], _CORNER_NOISE)
    fit = bundle_adjust(priors, [at_origin(camera)], boards, observations, iterations)
    observations.pixels[_find_outliers(fit.errors)] = np.nan
    return bundle_adjust(priors, fit.cameras, fit.bodies, observations, _INLIER_ITERATIONS)


def _default_prior(camera: Camera) -> IntrinsicsPrior:
    assert camera.size is not None
    mean = ideal_camera(camera.name, camera.size, camera.focal, fisheye=camera.fisheye)
    distortion = _FISHEYE_SIGMAS if camera.fisheye else _PINHOLE_SIGMAS
    return IntrinsicsPrior(mean, _FOCAL_SIGMA, _ASPECT_SIGMA, _PRINCIPAL_POINT_SIGMA, distortion)


# Initial poses of the cameras and of the board


def _initial_poses(
    cameras: Sequence[Camera], board: Board, corners: np.ndarray
) -> tuple[list[Camera], np.ndarray]:
    """The cameras in the first one's axes, and corners [N, M, V, 2] numbered alike in all."""
    corners = corners.copy()
    visible = np.isfinite(corners[..., 0]).any(1)  # [N, V]
    posed = {0: at_origin(cameras[0])}
    while len(posed) < len(cameras):
        shared = (visible & visible[:, list(posed)].any(1, keepdims=True)).sum(0)
        shared[list(posed)] = -1
        v = int(shared.argmax())
        points = _locate_boards(list(posed.values()), board, corners[:, :, list(posed)]).points
        registered = _register_camera(cameras[v], board, points, corners[:, :, v])
        if registered is None:
            others = ", ".join(c.name for i, c in enumerate(cameras) if i not in posed)
            raise CalibrationError(
                f"The board is never seen by {others} at the same moment as by "
                f"{', '.join(c.name for c in posed.values())}. Film it where neighbouring "
                "cameras see it together."
            )
        posed[v], corners[:, :, v] = registered
    return [posed[v] for v in range(len(cameras))], corners


def _locate_boards(cameras: Sequence[Camera], board: Board, corners: np.ndarray) -> RigidBodies:
    """The board's pose at each instant: the single-view pose that suits all views best, or NaN."""

    def unknown_poses() -> RigidBodies:
        count = len(corners)
        return RigidBodies(
            board.corners, np.full((count, 3, 3), np.nan), np.full((count, 3), np.nan)
        )

    best, lowest = unknown_poses(), np.full(len(corners), np.inf)
    for v, camera in enumerate(cameras):
        boards = unknown_poses()
        for n, pose in enumerate(board_poses(camera, board, corners[:, :, v])):
            if pose is not None:
                boards.rotations[n] = camera.rotation.T @ pose.rotation
                boards.origins[n] = camera.rotation.T @ (pose.translation - camera.translation)
        costs = [_robust_costs(c, boards.points, corners[:, :, i]) for i, c in enumerate(cameras)]
        total = np.where(np.isfinite(boards.origins[:, 0]), np.sum(costs, axis=0), np.inf)
        better = total < lowest
        best.rotations[better] = boards.rotations[better]
        best.origins[better] = boards.origins[better]
        lowest[better] = total[better]
    return best


def _robust_costs(camera: Camera, points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """[N] the mean logarithmic reprojection error of points [N, M, 3] at corners [N, M, 2]."""
    errors = np.fmin(np.linalg.norm(camera.project(points) - corners, axis=-1), _MAX_COST_ERROR)
    visible = np.isfinite(corners[..., 0])
    return (np.log1p(errors / _COST_SCALE) * visible).sum(1) / np.maximum(visible.sum(1), 1)


def _register_camera(
    camera: Camera, board: Board, points: np.ndarray, corners: np.ndarray
) -> tuple[Camera, np.ndarray] | None:
    """The pose that most instants agree on, and the corners renumbered to suit it."""
    shared = np.flatnonzero(np.isfinite(points[:, 0, 0]) & np.isfinite(corners[..., 0]).any(1))
    hypotheses = [
        pose
        for n in shared[:: len(shared) // _MAX_HYPOTHESES + 1]
        for order in board.symmetries
        if (pose := resect(camera, points[n], corners[n, order]))
    ]
    if not hypotheses:
        return None
    orderings = np.array([corners[shared][:, order] for order in board.symmetries])
    costs = np.array([[_robust_costs(h, points[shared], o) for o in orderings] for h in hypotheses])
    totals = costs.min(1).mean(1)
    best = hypotheses[totals.argmin()]
    distinct = [
        rotations.degrees_between(h.rotation, best.rotation) > _AMBIGUOUS_DEGREES
        for h in hypotheses
    ]
    if len(orderings) > 1 and (totals[distinct] < totals.min() + _AMBIGUOUS_MARGIN).any():
        raise CalibrationError(
            f"The {board} looks the same when rotated, so {camera.name} could stand on either "
            "side of it. Show it in several positions, or use one from `mocap calibrate print`."
        )
    corners = corners.copy()
    corners[shared] = orderings[costs[totals.argmin()].argmin(0), np.arange(len(shared))]
    pooled = resect(camera, points[shared].reshape(-1, 3), corners[shared].reshape(-1, 2))
    if pooled and _robust_costs(pooled, points[shared], corners[shared]).mean() < totals.min():
        best = pooled
    return replace(camera, rotation=best.rotation, translation=best.translation), corners


# The result


def _camera_quality(view: BoardView, fit: BundleFit, v: int) -> CameraQuality:
    errors = fit.errors[..., v]
    return CameraQuality(
        name=view.name,
        images=int((~np.isnan(errors)).any(1).sum()),
        error=float(np.sqrt(np.nanmean(errors**2))),
        coverage=image_coverage(view.corners, view.size),
        focal_sigma=float(fit.focal_sigma[v]),
        rotation_sigma=float(fit.rotation_sigma[v]),
    )


def _check_quality(
    views: Sequence[BoardView], quality: Sequence[CameraQuality], posed: bool
) -> tuple[str, ...]:
    """Return warnings, or raise if a camera's error is too large."""
    causes = (
        "a bent or blurred board, a zoom that changed, or a wide lens that needs `fisheye=True`"
    )
    if posed:
        causes = (
            "cameras that are out of sync (see `sync=`) or were moved, photos not taken at the "
            f"same moments (use `mocap calibrate intrinsics` for those), {causes}"
        )
    notes = []
    for view, q in zip(views, quality, strict=True):
        message = f"The reprojection error in {view.name} is {q.error:.1f} px. Look for {causes}."
        if not q.error < _MAX_ERROR * max(view.size):
            raise CalibrationError(message)
        if q.error > max(_WARN_ERROR_PIXELS, _WARN_ERROR * max(view.size)):
            notes.append(message)
        if q.focal_sigma > _WARN_FOCAL_SIGMA or (q.focal_sigma and q.coverage < _WARN_COVERAGE):
            notes.append(
                f"The intrinsics of {view.name} are poorly determined. Show it the board nearer, "
                "tilted, and in the image's corners."
            )
    return tuple(notes)


def _choose_world_frame(fit: BundleFit, floor: bool) -> Rig:
    rig, boards = Rig(fit.cameras), fit.bodies
    shared = np.flatnonzero((~np.isnan(fit.errors)).any(1).sum(1) >= 2)
    static = np.ptp(boards.origins[shared], axis=0).max() < _STATIC_RANGE
    if not floor and not static:
        return rig
    axes, origin = boards.rotations[shared[0]].T, boards.origins[shared[0]]
    heights = (np.array([camera.centre for camera in rig.cameras]) - origin) @ axes[2]
    if np.median(heights) < 0:
        axes, heights = axes * np.array([[1], [-1], [-1]]), -heights
    if floor and heights.min() < 0:
        raise CalibrationError(
            f"The board is not on the floor when first seen: {rig.names[heights.argmin()]} would "
            "be below it. Leave out `floor=True`, and the up direction is found from the people."
        )
    rig = rig.transformed(1.0, axes, -axes @ origin)
    return replace(rig, up=np.array([0.0, 0.0, 1.0]) if floor else None)
