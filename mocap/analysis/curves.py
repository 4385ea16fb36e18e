"""What the analyses share: clinical angles, time-normalised curves, and means."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

DISCLAIMER = "This is not a medical device. Do not use it for diagnosis or treatment."
CURVE_POINTS = 101  # A curve has a value at each of 0 to 100% of its period.
MAX_GENERATED = 0.5  # What has a larger share of generated joints is kept out of the means.
LEG_ANGLES = {
    "hip_flexion": "Hip flexion",
    "hip_abduction": "Hip abduction",
    "knee_flexion": "Knee flexion",
    "ankle_dorsiflexion": "Ankle dorsiflexion",
    "hip_rotation": "Hip internal rotation",
}


@dataclass(frozen=True)
class Parameter:
    """How a parameter is shown to the user."""

    label: str
    unit: str
    decimals: int
    has_ratio: bool = True  # False if it belongs to both legs or lies near zero

    def format_mean(self, values: Sequence[float]) -> str:
        """Such as "1.32 ± 0.04"; a dash for no value."""
        known = [value for value in mean_and_deviation(values) if np.isfinite(value)]
        rounded = (f"{round(value, self.decimals) + 0.0:.{self.decimals}f}" for value in known)
        return " ± ".join(rounded) or "\N{EN DASH}"

    def symmetry(self, left: Sequence[float], right: Sequence[float]) -> float:
        """The symmetry index in percent: the difference of the two means over their mean."""
        first, second = mean_and_deviation(left)[0], mean_and_deviation(right)[0]
        is_defined = self.has_ratio and min(first, second) > 0
        return 200 * (first - second) / (first + second) if is_defined else np.nan


@dataclass(frozen=True, eq=False)
class Measures:
    """The cycles or repetitions of one activity. Each inner dictionary has a key for each side.

    A parameter of the whole body has the one key "both" instead.
    """

    counts: dict[str, dict[str, int]]  # by what is counted, such as "Repetitions"
    values: dict[Parameter, dict[str, list[float]]]
    curves: dict[str, dict[str, list[np.ndarray]]]  # by the angle's label
    marks: dict[str, list[float]]  # percent of the period at toe-off

    def rows(self) -> Iterator[tuple[Parameter, dict[str, list[float]]]]:
        """The parameters that have a value."""
        for parameter, sides in self.values.items():
            if any(np.isfinite(values).any() for values in sides.values()):
                yield parameter, sides


def mean_and_deviation(values: Sequence[float]) -> tuple[float, float]:
    """The mean and the sample standard deviation of the known values; NaN with too few."""
    known = np.array([value for value in values if np.isfinite(value)])
    mean = known.mean() if len(known) else np.nan
    return float(mean), float(known.std(ddof=1) if len(known) > 1 else np.nan)


def normalised(
    times: np.ndarray, signals: Mapping[str, np.ndarray], start: float, end: float
) -> dict[str, np.ndarray]:
    """[CURVE_POINTS] from `start` to `end`, of each signal [N] that is known throughout."""
    phases = np.linspace(start, end, CURVE_POINTS)
    curves = {name: np.interp(phases, times, values) for name, values in signals.items()}
    return {name: c.astype(np.float32) for name, c in curves.items() if np.isfinite(c).all()}
