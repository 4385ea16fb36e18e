"""The normal equations of a window of frames: a symmetric band matrix, solved by Cholesky.

The factorisation is our own because loading SciPy's takes longer than a short take's whole fit.
"""

from __future__ import annotations

import numpy as np

from mmdm.compiling import FAST_MATH, compiled


class BandedSystem:
    """J^T J and J^T r for T frames of F unknowns, where J couples frames up to `reach` apart."""

    def __init__(self, frames: int, unknowns: int, reach: int) -> None:
        # blocks[t, :, d] is the block of frame t's rows and frame t + d's columns.
        self.blocks = np.zeros((frames, unknowns, reach + 1, unknowns))
        self.gradient = np.zeros((frames, unknowns))

    def add(self, values: np.ndarray, jacobians: tuple[np.ndarray, ...]) -> None:
        """Add the rows of a `Residual`."""
        diagonals = np.einsum("tidi->tdi", self.blocks)
        for first, left in enumerate(jacobians):
            frames = slice(first, first + len(values))
            if left.ndim == 2:
                self.gradient[frames] += left * values
            else:
                self.gradient[frames] += (values[:, None] @ left)[:, 0]
            for lag, right in enumerate(jacobians[first:]):
                if left.ndim == 2:
                    diagonals[frames, lag] += left * right
                else:
                    self.blocks[frames, :, lag] += left.mT @ right

    def solve(self, damping: np.ndarray) -> np.ndarray:
        """The Gauss-Newton step [T, F], with `damping` [T] on the diagonal. It uses up `blocks`."""
        frames, unknowns = self.gradient.shape
        np.einsum("tii->ti", self.blocks[:, :, 0])[...] += damping[:, None]
        step = -self.gradient.ravel()
        _solve_in_place(self.blocks.reshape(frames * unknowns, -1), unknowns, step)
        return step.reshape(frames, unknowns)


@compiled(fastmath=FAST_MATH)
def _solve_in_place(rows: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Factor into U^T D U and substitute. Each row starts at its own frame's first column."""
    count, width = rows.shape
    ends = np.empty(count, np.int64)  # the column after each row's last entry that is not zero
    for r in range(count):
        row, own = rows[r], r % size
        start, end = r - own, min(width, count - (r - own))
        while end > own + 1 and row[end - 1] == 0:
            end -= 1
        ends[r], inverse = end, 1 / row[own]
        for block in range(0, end, size):
            for c in range(max(block, own + 1), min(block + size, end)):
                factor = row[c] * inverse
                vector[start + c] -= factor * vector[r]
                source, target = row[c:end], rows[start + c, c - block : end - block]
                for k in range(len(source)):
                    target[k] -= factor * source[k]
    for r in range(count - 1, -1, -1):
        row, own = rows[r], r % size
        total = vector[r]
        for c in range(own + 1, ends[r]):
            total -= row[c] * vector[r - own + c]
        vector[r] = total / row[own]
