"""The local fit of a rig: Gauss-Newton on all cameras' poses, focal lengths, clocks and steps.

It finds how well the cameras can be made to agree. It does not say which of them is at fault.
"""

from __future__ import annotations

import numpy as np

from mocap.rig.correction.equations import Equations, parameter_sigmas
from mocap.rig.correction.estimate import CLOCK, Estimate
from mocap.rig.correction.fit import evaluate
from mocap.rig.correction.sample import THRESHOLD, Sample, Sampler

# Wide priors, which only keep the world's frame and what the take leaves open.
_WIDE = parameter_sigmas(degrees=2.0, position=0.03, focal=0.1, offset=10.0, drift=0.01)
_STEP_SIGMA = np.radians(5.0)
_ITERATIONS = 8
_MIN_DECREASE = 0.2  # A step that lowers chi-squared by less, for each camera, is not taken.
# A drifting clock is followed outwards through windows that grow.
_FIRST_WINDOW, _WINDOW_GROWTH = 30.0, 3  # seconds to either side, and the factor
_MAX_READINGS = 8
_MIN_GAIN = 0.01  # The sample is not read again once the log likelihood gains less.


def wide_prior(equations: Equations) -> np.ndarray:
    """[K] the standard deviations that leave every camera free."""
    prior = equations.spread(_WIDE, equations.views)
    prior[equations.cameras[equations.views[0], CLOCK]] = 0
    prior[equations.steps[:, equations.views]] = _STEP_SIGMA
    return prior


def adjust(estimate: Estimate, sample: Sample, views: list[int]) -> Equations:
    """Fit these views to the sample, and return the equations at the result."""
    equations = Equations(evaluate(estimate, sample), views)
    for _ in range(_ITERATIONS):
        likelihood = equations.least_squares()
        mean, _ = likelihood.posterior(wide_prior(equations))
        change = mean - equations.origin
        if change @ likelihood.hessian @ change <= _MIN_DECREASE * len(views):
            break
        equations = Equations(evaluate(equations.to_estimate(mean), sample), views)
    return equations


def fit_take(sampler: Sampler, estimate: Estimate, threshold: float = THRESHOLD) -> Equations:
    """Fit the whole take, which is read again as the clocks change."""
    window = _FIRST_WINDOW
    while True:
        frames = sampler.shared_frames(estimate)
        near = np.abs(sampler.times(frames) - np.mean(sampler.busiest)) <= window
        equations = _settle(sampler, estimate, sampler.choose(frames[near]), threshold)
        if near.all():
            return equations
        estimate, window = equations.fit.estimate, window * _WINDOW_GROWTH


def _settle(
    sampler: Sampler, estimate: Estimate, frames: np.ndarray, threshold: float
) -> Equations:
    likelihood = -np.inf
    for _ in range(_MAX_READINGS):
        sample = sampler.sample(estimate, frames, threshold)
        equations = adjust(estimate, sample, sampler.active(estimate))
        fit, estimate = equations.fit, equations.fit.estimate
        if not sampler.is_stale(sample, estimate) or fit.log_likelihood < likelihood + _MIN_GAIN:
            break
        likelihood = fit.log_likelihood
    return equations
