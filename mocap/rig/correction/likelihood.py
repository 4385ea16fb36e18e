"""A Gaussian likelihood in information form, and its posteriors and evidence under priors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# A cause may have these multiples of its typical size. The larger ones are less probable.
SCALES = 3.0 ** np.arange(-1, 6.5, 0.5)
SCALE_LOG_PRIORS = -np.log1p((SCALES / 3) ** 2)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The log likelihood of K unknowns x is gradient @ x - x @ hessian @ x / 2.

    A `prior` [K] holds their standard deviations about zero. An unknown with 0 is not free.
    """

    hessian: np.ndarray  # [K, K]
    gradient: np.ndarray  # [K]

    def factor(self, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the free unknowns, and a triangular R with their covariance R.T @ R."""
        free = np.flatnonzero(prior)
        precision = self.hessian[np.ix_(free, free)] * np.outer(prior[free], prior[free])
        lower = np.linalg.cholesky(precision + np.eye(len(free)))
        return free, np.linalg.inv(lower) * prior[free]

    def posterior(self, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean [K] and the covariance [K, K] of the unknowns."""
        free, root = self.factor(prior)
        covariance = np.zeros_like(self.hessian)
        covariance[np.ix_(free, free)] = root.T @ root
        return covariance @ self.gradient, covariance

    def beyond(self, prior: np.ndarray) -> Likelihood:
        """The likelihood of a further change, with the one that the prior allows integrated out."""
        free, root = self.factor(prior)
        coupling = root @ self.hessian[free]
        gradient = self.gradient - coupling.T @ (root @ self.gradient[free])
        return Likelihood(self.hessian - coupling.T @ coupling, gradient)


def log_bayes_factors(
    hessians: np.ndarray, gradients: np.ndarray, sigmas: np.ndarray
) -> np.ndarray:
    """[N, scales] the evidence for N causes of k unknowns, at each scale and with its prior."""
    values, vectors = np.linalg.eigh(hessians * sigmas[:, :, None] * sigmas[:, None])
    projections = (gradients * sigmas)[:, None] @ vectors
    variances = SCALES[:, None] ** 2
    precisions = 1 + variances * values.clip(0)[:, None]
    evidence = (variances * projections**2 / precisions - np.log(precisions)).sum(-1) / 2
    return evidence + SCALE_LOG_PRIORS
