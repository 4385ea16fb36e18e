"""Finding a board's corners in a picture."""

from __future__ import annotations

from itertools import product

import cv2
import numpy as np

from calib.boards.board import Board

_LEAST_CORNERS = 6
_SEARCH_SIZE = 1000  # pixels: a checkerboard is first looked for in a copy this long
_SETTLED = 5  # sightings after which a board's colours and pattern are known


class CornerFinder:
    """Finds one board in picture after picture.

    A ChArUco board may be white on black, in OpenCV's old pattern, or mirrored, as on the back of
    a two-sided board. The finder learns which from the first sightings.
    """

    def __init__(self, board: Board) -> None:
        self.board = board
        patterns = (False, True) if board.rows % 2 == 0 else (False,)
        self._hits = dict.fromkeys(product((False, True), patterns), 0)  # by inverted, legacy
        self._detectors = {
            legacy: cv2.aruco.CharucoDetector(board.charuco(legacy))
            for legacy in (patterns if board.dictionary else ())
        }

    def __call__(self, image: np.ndarray) -> np.ndarray | None:
        """Pixels [M, 2], NaN for hidden corners, from a grey or RGB picture; None for no board."""
        grey = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
        return self._charuco(grey) if self.board.dictionary else self._checkerboard(grey)

    def _charuco(self, grey: np.ndarray) -> np.ndarray | None:
        styles = sorted(self._hits, key=lambda style: -self._hits[style])
        styles = styles[:1] if self._hits[styles[0]] >= _SETTLED else styles
        for mirrored, (inverted, legacy) in product((False, True), styles):
            picture = cv2.flip(grey, 1) if mirrored else grey
            picture = 255 - picture if inverted else picture
            found, ids = self._detectors[legacy].detectBoard(picture)[:2]
            if ids is None or not self._spans_plane(ids.ravel()):
                continue
            self._hits[inverted, legacy] += 1
            corners = np.full((len(self.board.corners), 2), np.nan)
            corners[ids.ravel().astype(np.intp)] = found.reshape(-1, 2)
            if mirrored:
                corners[:, 0] = grey.shape[1] - 1 - corners[:, 0]
            return self._refined(grey, corners, (1 - self.board.marker) / 2)
        return None

    def _spans_plane(self, ids: np.ndarray) -> bool:
        places = self.board.corners[ids, :2]
        return len(ids) >= min(_LEAST_CORNERS, len(self.board.corners)) and (
            np.linalg.matrix_rank(places - places[0], tol=1e-6) == 2
        )

    def _checkerboard(self, grey: np.ndarray) -> np.ndarray | None:
        inner = (self.board.columns - 1, self.board.rows - 1)
        for scale in sorted({min(1, _SEARCH_SIZE * k / max(grey.shape)) for k in (1, 2)}):
            small = cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
            quick = cv2.CALIB_CB_FAST_CHECK if max(small.shape) > _SEARCH_SIZE else 0
            flags = cv2.CALIB_CB_ADAPTIVE_THRESH + cv2.CALIB_CB_NORMALIZE_IMAGE + quick
            found, corners = cv2.findChessboardCorners(small, inner, flags=flags)
            if found:
                corners = (corners.reshape(-1, 2) + 0.5) / scale - 0.5
                return self._refined(grey, self._oriented(grey, corners), 0.25)
        return None

    def _oriented(self, grey: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Numbered as seen from the front, and with a dark first square where that can be."""
        grid = corners.reshape(self.board.rows - 1, self.board.columns - 1, 2)
        if np.linalg.det([grid[0, -1] - grid[0, 0], grid[-1, 0] - grid[0, 0]]) < 0:
            grid = grid[:, ::-1]
        for turns in range(4):
            turned = np.rot90(grid, turns)
            middles = ((turned[:-1, :-1] + turned[1:, 1:]) / 2).round().astype(int)
            shades = grey[middles[..., 1], middles[..., 0]]
            even = np.indices(shades.shape).sum(0) % 2 == 0
            if turned.shape == grid.shape and shades[even].mean() < shades[~even].mean():
                return turned.reshape(-1, 2)
        return grid.reshape(-1, 2)

    def _refined(self, grey: np.ndarray, corners: np.ndarray, reach: float) -> np.ndarray:
        """To a fraction of a pixel, looking at most `reach` squares round each corner."""
        known = np.isfinite(corners[:, 0])
        points = corners[known].astype(np.float32)
        apart = np.linalg.norm(points[:, None] - points, axis=-1)
        window = max(3, round(reach * apart[apart > 0].min(initial=1e3)))
        stop = (cv2.TERM_CRITERIA_COUNT + cv2.TERM_CRITERIA_EPS, 40, 0.005)
        points = np.ascontiguousarray(points.clip(0, np.array(grey.shape[::-1], np.float32) - 1))
        for half in sorted({min(window, 40), min(window, 11)}, reverse=True):
            points = cv2.cornerSubPix(grey, points, (half, half), (-1, -1), stop)
        result: np.ndarray = corners.astype(float)
        result[known] = points.reshape(-1, 2)
        return result
