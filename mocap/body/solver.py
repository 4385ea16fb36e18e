"""Inverse kinematics of a window of frames, by damped Gauss-Newton on a sum of terms.

The cost is the sum of the terms' squared residuals r. Each iteration solves
(J^T J + damping) step = -J^T r. A term couples at most three consecutive frames, so that matrix is
banded, and the work grows linearly with the window.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mocap.body.banded import BandedSystem
from mocap.body.terms import Term
from mocap.body.tree import Markers, Posed, Tree

ITERATIONS = 12
_TOLERANCE = 0.1  # of a frame's squared step, in standard deviations
_MAX_STEP = 0.6  # radians or metres; the linearisation does not hold further
# Per squared radian or metre. A frame's damping rises whenever its step turns back.
_DAMPING, _DAMPING_RISE, _DAMPING_FALL = 2.0, 8.0, 0.7


def normal_equations(terms: Sequence[Term], posed: Posed) -> BandedSystem:
    """J^T J and J^T r of all the terms."""
    residuals = [term.residual(posed) for term in terms]
    reach = max(len(residual.jacobians) for residual in residuals) - 1
    system = BandedSystem(len(posed.poses), len(posed.free), reach)
    for residual in residuals:
        system.add(residual.values, residual.jacobians)
    return system


def solve(
    tree: Tree,
    markers: Markers,
    terms: Sequence[Term],
    initial: np.ndarray,
    free: np.ndarray,
    iterations: int = ITERATIONS,
    first_damping: float = _DAMPING,
) -> np.ndarray:
    """The poses [T, Q] of least cost near `initial`. Only the coordinates `free` [F] change."""
    poses = np.array(initial, float)
    if not len(free):
        return poses
    damping, previous = np.full(len(poses), first_damping), np.zeros((len(poses), len(free)))
    for _ in range(iterations):
        system = normal_equations(terms, tree.forward(poses, markers, free))
        step = system.solve(damping)
        gain = np.abs((step * system.gradient).sum(axis=1))
        turns_back = (step * previous).sum(axis=1) < -0.5 * (previous**2).sum(axis=1)
        damping *= np.where(turns_back, _DAMPING_RISE, _DAMPING_FALL)
        step[turns_back] /= 2
        previous = step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _MAX_STEP, 1)
        poses[:, free] += previous
        if gain.mean() < _TOLERANCE:
            break
    return poses
