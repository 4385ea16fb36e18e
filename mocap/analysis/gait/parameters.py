"""What is measured of gait, and the values that hold it. docs/gait.md defines each parameter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mocap.analysis.curves import LEG_ANGLES, MAX_GENERATED, Measures, Parameter
from mocap.skeleton import SIDES

MODES = ("walking", "running", "upstairs", "downstairs")
ANGLES = {
    **LEG_ANGLES,
    "pelvis_anterior_tilt": "Anterior pelvic tilt",
    "pelvis_obliquity": "Pelvic obliquity",
    "pelvis_rotation": "Pelvic rotation",
}
PARAMETERS = {
    "speed_m_s": Parameter("Speed", "m/s", 2),
    "cadence_steps_min": Parameter("Cadence", "steps/min", 1),
    "stride_length_m": Parameter("Stride length", "m", 3),
    "step_length_m": Parameter("Step length", "m", 3),
    "step_width_m": Parameter("Step width", "m", 3, has_ratio=False),
    "stride_time_s": Parameter("Stride time", "s", 3),
    "step_time_s": Parameter("Step time", "s", 3),
    "stance_time_s": Parameter("Stance time", "s", 3),
    "stance_percent": Parameter("Stance", "%", 1),
    "double_support_percent": Parameter("Double support", "%", 1, has_ratio=False),
    **{
        f"{name}_range_deg": Parameter(f"{label} range", "deg", 1) for name, label in ANGLES.items()
    },
    "swing_time_s": Parameter("Swing time", "s", 3),
    "flight_time_s": Parameter("Flight time", "s", 3),
    "foot_progression_deg": Parameter("Foot progression (toe-out)", "deg", 1, has_ratio=False),
}
# One step is enough to measure these. The others need a whole cycle.
STEP_PARAMETERS = (
    "step_length_m",
    "step_width_m",
    "step_time_s",
    "stance_time_s",
    "swing_time_s",
    "flight_time_s",
    "foot_progression_deg",
)


@dataclass(frozen=True, order=True)
class Event:
    """A foot strike or a toe-off."""

    time: float  # seconds on the input's own clock
    side: str
    kind: str  # "foot_strike" or "toe_off"
    generated: bool  # A point of the foot was generated or interpolated at that time.


@dataclass(frozen=True, eq=False, kw_only=True)
class Period:
    """What a step and a cycle share. Times are in seconds, as in `Event`."""

    side: str
    mode: str  # one of MODES
    treadmill: bool
    steady: bool  # It is neither a start nor a stop.
    generated_share: float  # of the joints of the leg that has more of them generated
    parameters: dict[str, float]  # NaN where the joints or the events are missing

    @property
    def generated(self) -> bool:
        """Whether so much was generated that it is kept out of the means."""
        return self.generated_share > MAX_GENERATED


@dataclass(frozen=True, eq=False, kw_only=True)
class Step(Period):
    """A foot's strike, with the swing before it and the stance after it."""

    strike: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Cycle(Period):
    """From a foot's strike to its next."""

    start: float
    opposite_toe_off: float  # before `start` in running; NaN if before the recording
    opposite_strike: float
    toe_off: float
    end: float
    curves: dict[str, np.ndarray]  # [CURVE_POINTS] degrees, for each of ANGLES that is known


AnyPeriod = TypeVar("AnyPeriod", bound=Period)


@dataclass(frozen=True, eq=False)
class Gait:
    """One person's straight walking and running, in order of time."""

    events: tuple[Event, ...] = ()
    cycles: tuple[Cycle, ...] = ()
    steps: tuple[Step, ...] = ()
    notes: tuple[str, ...] = ()  # They say what is missing, and why.

    @property
    def modes(self) -> list[str]:
        """Those of MODES that have a step which counts."""
        return [mode for mode in MODES if self.measured_steps(mode)]

    def measured(self, mode: str | None = None, side: str | None = None) -> list[Cycle]:
        """The cycles that count towards the means; by default of all modes and both sides."""
        return _counted(self.cycles, mode, side)

    def measured_steps(self, mode: str | None = None, side: str | None = None) -> list[Step]:
        """The steps that count towards the means."""
        return _counted(self.steps, mode, side)

    def sample(self, mode: str) -> Measures:
        """What counts towards the means of one mode."""
        cycles = {side: self.measured(mode, side) for side in SIDES}
        seen = [step.side for step in self.steps if step.mode == mode and not step.generated]
        return Measures(
            counts={
                "Steps seen": {side: seen.count(side) for side in SIDES},
                "Steps in the means": {s: len(self.measured_steps(mode, s)) for s in SIDES},
                "Cycles in the means": {side: len(own) for side, own in cycles.items()},
            },
            values={
                shown: {side: self._values(name, mode, side) for side in SIDES}
                for name, shown in sorted(PARAMETERS.items(), key=lambda item: "range" in item[0])
                if name != "flight_time_s" or mode == "running"
            },
            curves={
                label: {
                    side: [cycle.curves[name] for cycle in own if name in cycle.curves]
                    for side, own in cycles.items()
                }
                for name, label in ANGLES.items()
            },
            marks={side: self._values("stance_percent", mode, side) for side in SIDES},
        )

    def _values(self, parameter: str, mode: str, side: str) -> list[float]:
        periods = self.measured_steps if parameter in STEP_PARAMETERS else self.measured
        return [period.parameters[parameter] for period in periods(mode, side)]


def _counted(periods: Sequence[AnyPeriod], mode: str | None, side: str | None) -> list[AnyPeriod]:
    """The measured periods. A start or a stop counts only if its side has nothing steady."""
    measured = [period for period in periods if not period.generated]
    steady = {(period.mode, period.side) for period in measured if period.steady}
    return [
        period
        for period in measured
        if mode in (None, period.mode) and side in (None, period.side)
        if period.steady or (period.mode, period.side) not in steady
    ]
