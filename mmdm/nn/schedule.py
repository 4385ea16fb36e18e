"""Variance schedules of diffusion, and the steps at which to sample them.

Steps count from 0 (nearly clean) to ``steps - 1`` (nearly pure noise); step -1 is the clean signal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmdm.errors import ModelError

SHAPES = ("cosine", "linear")
# From Nichol and Dhariwal (2021).
MAX_BETA = 0.999
_COSINE_OFFSET = 0.008
# From Ho et al. (2020): the first and the last beta, and the number of steps that they are for.
_LINEAR_BETAS, _LINEAR_STEPS = (1e-4, 0.02), 1000


@dataclass(frozen=True)
class VarianceSchedule:
    """A variance schedule: cosine (Nichol and Dhariwal) or linear (Ho et al., scaled to fit)."""

    steps: int = 50
    shape: str = "cosine"

    def __post_init__(self) -> None:
        if self.steps < 1:
            raise ModelError(f"a schedule needs at least one step, not {self.steps}")
        if self.shape not in SHAPES:
            raise ModelError(f"unknown schedule {self.shape!r}: use one of {', '.join(SHAPES)}")

    @cached_property
    def betas(self) -> np.ndarray:
        """[steps]: the variance that each forward step adds."""
        if self.shape == "linear":
            betas = np.linspace(*_LINEAR_BETAS, self.steps)
            betas = betas * _LINEAR_STEPS / self.steps
        else:
            time = np.linspace(0, 1, self.steps + 1)
            alpha_bar = np.cos((time + _COSINE_OFFSET) / (1 + _COSINE_OFFSET) * np.pi / 2) ** 2
            betas = 1 - alpha_bar[1:] / alpha_bar[:-1]
        return betas.clip(max=MAX_BETA)

    @cached_property
    def alpha_bar(self) -> np.ndarray:
        """[steps]: the share of the variance that is still signal after each step."""
        return np.cumprod(1 - self.betas)

    def posterior_variance(self, step: int, previous: int) -> float:
        """The variance of q(x_previous | x_step, x_0): Song et al., equation 16."""
        if previous < 0:
            return 0.0
        current, earlier = float(self.alpha_bar[step]), float(self.alpha_bar[previous])
        return (1 - earlier) / (1 - current) * (1 - current / earlier)

    def ddim_timesteps(self, count: int, start: int | None = None) -> list[tuple[int, int]]:
        """At most `count` evenly spaced (step, previous) pairs, from `start` or the top to -1."""
        top = self.steps if start is None else start + 1
        if count < 1 or not 1 <= top <= self.steps:
            raise ModelError(
                f"cannot take {count} steps from step {top - 1} of a {self.steps}-step schedule"
            )
        count = min(count, top)
        steps = [round(top - i * top / count) - 1 for i in range(count)]
        return list(zip(steps, [*steps[1:], -1], strict=True))
