"""Sub-pixel detection of ChArUco and checkerboard corners, with OpenCV."""

from __future__ import annotations

from itertools import product

import cv2
import numpy as np

from calib.boards.board import Board

_MIN_CORNERS = 6  # With fewer corners, the board's pose is unreliable.
_SEARCH_SIZE = 1000  # For speed, a checkerboard is first sought in a copy this many pixels long.
_STYLE_DETECTIONS = 5  # After this many detections in one style, the others are no longer tried.
# Sub-pixel refinement. A large window corrects a coarse detection, and a small one is then precise.
_CHECKERBOARD_RADIUS = 0.25  # squares
_MIN_WINDOW, _FINE_WINDOW, _COARSE_WINDOW = 3, 11, 40  # half-widths in pixels
_REFINE_ITERATIONS, _REFINE_TOLERANCE = 40, 0.005


class CornerDetector:
    """Detects one board in a series of images.

    A ChArUco board may be white on black, in OpenCV's old pattern, or mirrored, as on the back of
    a two-sided board. The detector learns this style from the first detections.
    """

    def __init__(self, board: Board) -> None:
        self.board = board
        patterns = (False, True) if board.rows % 2 == 0 else (False,)
        self._style_counts = dict.fromkeys(
            product((False, True), patterns), 0
        )  # by inverted, legacy
        self._detectors = {
            legacy: cv2.aruco.CharucoDetector(board.charuco(legacy))
            for legacy in (patterns if board.dictionary else ())
        }

    def __call__(self, image: np.ndarray) -> np.ndarray | None:
        """Pixels [M, 2], NaN for hidden corners, from a grey or RGB image; None for no board."""
        grey = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
        return (
            self._detect_charuco(grey) if self.board.dictionary else self._detect_checkerboard(grey)
        )

    def _detect_charuco(self, grey: np.ndarray) -> np.ndarray | None:
        styles = sorted(self._style_counts, key=lambda style: -self._style_counts[style])
        styles = styles[:1] if self._style_counts[styles[0]] >= _STYLE_DETECTIONS else styles
        for mirrored, (inverted, legacy) in product((False, True), styles):
            image = cv2.flip(grey, 1) if mirrored else grey
            image = 255 - image if inverted else image
            found, ids = self._detectors[legacy].detectBoard(image)[:2]
            if ids is None or not self._spans_plane(ids.ravel()):
                continue
            self._style_counts[inverted, legacy] += 1
            corners = np.full((len(self.board.corners), 2), np.nan)
            corners[ids.ravel().astype(np.intp)] = found.reshape(-1, 2)
            if mirrored:
                corners[:, 0] = grey.shape[1] - 1 - corners[:, 0]
            return self._refine(grey, corners, (1 - self.board.marker) / 2)
        return None

    def _spans_plane(self, ids: np.ndarray) -> bool:
        positions = self.board.corners[ids, :2]
        return len(ids) >= min(_MIN_CORNERS, len(self.board.corners)) and (
            np.linalg.matrix_rank(positions - positions[0], tol=1e-6) == 2
        )

    def _detect_checkerboard(self, grey: np.ndarray) -> np.ndarray | None:
        inner = (self.board.columns - 1, self.board.rows - 1)
        for scale in sorted({min(1, _SEARCH_SIZE * k / max(grey.shape)) for k in (1, 2)}):
            small = cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
            quick = cv2.CALIB_CB_FAST_CHECK if max(small.shape) > _SEARCH_SIZE else 0
            flags = cv2.CALIB_CB_ADAPTIVE_THRESH + cv2.CALIB_CB_NORMALIZE_IMAGE + quick
            found, corners = cv2.findChessboardCorners(small, inner, flags=flags)
            if found:
                corners = (corners.reshape(-1, 2) + 0.5) / scale - 0.5
                return self._refine(grey, self._order_corners(grey, corners), _CHECKERBOARD_RADIUS)
        return None

    def _order_corners(self, grey: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Number the corners as seen from the front, with a dark first square if possible."""
        grid = corners.reshape(self.board.rows - 1, self.board.columns - 1, 2)
        if np.linalg.det([grid[0, -1] - grid[0, 0], grid[-1, 0] - grid[0, 0]]) < 0:
            grid = grid[:, ::-1]
        for quarter_turns in range(4):
            rotated = np.rot90(grid, quarter_turns)
            centres = ((rotated[:-1, :-1] + rotated[1:, 1:]) / 2).round().astype(int)
            shades = grey[centres[..., 1], centres[..., 0]]
            even = np.indices(shades.shape).sum(0) % 2 == 0
            if rotated.shape == grid.shape and shades[even].mean() < shades[~even].mean():
                return rotated.reshape(-1, 2)
        return grid.reshape(-1, 2)

    def _refine(self, grey: np.ndarray, corners: np.ndarray, radius: float) -> np.ndarray:
        """Refine to sub-pixel accuracy, looking at most `radius` squares around each corner."""
        known = np.isfinite(corners[:, 0])
        points = corners[known].astype(np.float32)
        distances = np.linalg.norm(points[:, None] - points, axis=-1)
        window = max(_MIN_WINDOW, round(radius * distances[distances > 0].min(initial=1e3)))
        criteria = (
            cv2.TERM_CRITERIA_COUNT + cv2.TERM_CRITERIA_EPS,
            _REFINE_ITERATIONS,
            _REFINE_TOLERANCE,
        )
        points = np.ascontiguousarray(points.clip(0, np.array(grey.shape[::-1], np.float32) - 1))
        for half in sorted({min(window, _COARSE_WINDOW), min(window, _FINE_WINDOW)}, reverse=True):
            points = cv2.cornerSubPix(grey, points, (half, half), (-1, -1), criteria)
        result: np.ndarray = corners.astype(float)
        result[known] = points.reshape(-1, 2)
        return result
