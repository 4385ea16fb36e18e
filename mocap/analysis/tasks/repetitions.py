"""Measure each repetition of a task. docs/tasks.md defines the parameters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mocap.analysis.curves import LEG_ANGLES, MAX_GENERATED, Measures, Parameter, normalised
from mocap.analysis.kinetics.dynamics import Dynamics, default_cutoff, missing_joints
from mocap.analysis.kinetics.estimate import estimate_loads
from mocap.analysis.kinetics.support import Soles, otherwise_supported
from mocap.analysis.stretches import Stretch, read_stretches
from mocap.analysis.tasks.finding import Phases, find_repetitions
from mocap.body.contact import GRAVITY
from mocap.body.signals import derivative
from mocap.data import Body
from mocap.skeleton import SIDES

TASKS = ("squat", "sit_to_stand", "countermovement_jump", "squat_jump", "drop_jump")
PARAMETERS = {
    "duration_s": Parameter("Duration", "s", 2),
    "descent_time_s": Parameter("Descent", "s", 2),
    "ascent_time_s": Parameter("Ascent", "s", 2),
    "contact_time_s": Parameter("Contact time", "s", 3),
    "flight_time_s": Parameter("Flight time", "s", 3),
    "jump_height_m": Parameter("Jump height", "m", 3),
    "reactive_strength_m_s": Parameter("Reactive strength", "m/s", 2),
    "drop_height_m": Parameter("Drop height", "m", 2),
    "depth_m": Parameter("Depth", "m", 3),
    "com_lowest_m": Parameter("Centre of mass, lowest", "m", 3),
    "com_flight_rise_m": Parameter("Centre of mass, rise in flight", "m", 3),
    "com_peak_velocity_m_s": Parameter("Centre of mass, peak upward speed", "m/s", 2),
    "peak_trunk_flexion_deg": Parameter("Peak trunk lean", "deg", 1),
}
# Each of these has a value for each side, whose name begins with "left_" or "right_".
SIDED_PARAMETERS = {
    "peak_hip_flexion_deg": Parameter("Peak hip flexion", "deg", 1),
    "peak_knee_flexion_deg": Parameter("Peak knee flexion", "deg", 1),
    "peak_ankle_dorsiflexion_deg": Parameter("Peak ankle dorsiflexion", "deg", 1),
    "peak_hip_adduction_deg": Parameter("Peak hip adduction", "deg", 1, has_ratio=False),
    "load_percent": Parameter("Share of the load, estimated", "%", 1),
}
COLUMNS = (*PARAMETERS, *(f"{side}_{name}" for name in SIDED_PARAMETERS for side in SIDES))
_WITHOUT_A_PATH = ("_deg", "_time_s", "duration_s", "depth_m", "com_lowest_m")  # names' endings
_MARGIN_SECONDS = 20.0  # The windows of a long take overlap by the slowest repetition.


@dataclass(frozen=True, eq=False)
class Repetition:
    """One squat, rise from a seat, or jump. Times are seconds on the input's own clock."""

    task: str  # one of TASKS
    start: float
    bottom: float
    end: float  # the end of the ascent, which in a jump is the take-off
    generated_share: float  # of the legs' joints
    parameters: dict[str, float]  # by COLUMNS; NaN where the task has none, or it was not seen
    curves: dict[str, dict[str, np.ndarray]]  # by side and angle: degrees from start to end

    @property
    def generated(self) -> bool:
        """Whether so much was generated that it is kept out of the means."""
        return self.generated_share > MAX_GENERATED


@dataclass(frozen=True, eq=False)
class Tasks:
    """One person's repetitions, in order of time."""

    repetitions: tuple[Repetition, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def tasks(self) -> list[str]:
        """Those of TASKS that have a repetition which counts."""
        return [task for task in TASKS if self.measured(task)]

    def measured(self, task: str) -> list[Repetition]:
        """The repetitions that count towards the means."""
        return [each for each in self.repetitions if each.task == task and not each.generated]

    def sample(self, task: str) -> Measures:
        """What counts towards the means of one task."""
        own = self.measured(task)

        def column(name: str) -> list[float]:
            return [each.parameters[name] for each in own]

        values = {shown: {"both": column(name)} for name, shown in PARAMETERS.items()}
        for name, shown in SIDED_PARAMETERS.items():
            values[shown] = {side: column(f"{side}_{name}") for side in SIDES}
        curves = {
            label: {s: [r.curves[s][name] for r in own if name in r.curves[s]] for s in SIDES}
            for name, label in LEG_ANGLES.items()
        }
        return Measures({"Repetitions": {"both": len(own)}}, values, curves, marks={})


def analyse_tasks(body: Body, person: str) -> Tasks:
    """Find and measure one person's repetitions."""
    if missing := missing_joints(body, person):
        return Tasks(notes=(f"No task was found: that needs both {missing}.",))
    cutoff, repetitions = default_cutoff(body, person), list[Repetition]()
    for stretch in read_stretches(body, person, _MARGIN_SECONDS):
        repetitions += _repetitions(stretch, Dynamics.of(stretch, cutoff), body.world.floor_height)
    notes = []
    if not repetitions:
        notes.append("No squat, sit-to-stand or jump was found. For walking, run `mocap gait`.")
    if any(
        r.task.endswith("jump") and np.isnan(r.parameters["flight_time_s"]) for r in repetitions
    ):
        notes.append("The recording ends in a jump's flight, so that jump has no flight time.")
    if generated := sum(each.generated for each in repetitions):
        notes.append(
            f"{generated} of {len(repetitions)} repetitions are largely generated, not measured, "
            "and are kept out of the means."
        )
    return Tasks(tuple(repetitions), tuple(notes))


def _repetitions(stretch: Stretch, dynamics: Dynamics, floor: float) -> Iterator[Repetition]:
    soles = Soles.of(stretch)
    is_supported = otherwise_supported(stretch, dynamics, soles)
    vertical = estimate_loads(stretch, dynamics, soles, floor).forces[..., 1]
    vertical[is_supported] = 0
    for phases in find_repetitions(stretch, soles, is_supported):
        if not stretch.owns(phases.start):
            continue
        rows = stretch.between(phases.start, phases.end)
        parameters = _timing(phases) | _heights(phases, stretch, dynamics.centre[:, 1])
        parameters["peak_trunk_flexion_deg"] = stretch.angles["trunk_flexion"][rows].max()
        impulses = vertical[rows].sum(axis=0)
        for side, impulse in zip(SIDES, impulses, strict=True):
            angles = stretch.leg_angles(side)
            for name in ("hip_flexion", "knee_flexion", "ankle_dorsiflexion"):
                parameters[f"{side}_peak_{name}_deg"] = angles[name][rows].max()
            parameters[f"{side}_peak_hip_adduction_deg"] = -angles["hip_abduction"][rows].min()
            if impulses.any():
                parameters[f"{side}_load_percent"] = 100 * impulse / impulses.sum()
        if not stretch.has_path:  # Then a flight's height and the accelerations are unknown.
            parameters = {n: v for n, v in parameters.items() if n.endswith(_WITHOUT_A_PATH)}
        yield Repetition(
            task=phases.task,
            start=float(phases.start),
            bottom=float(phases.bottom),
            end=float(phases.end),
            generated_share=stretch.generated_share(rows),
            parameters={name: float(parameters.get(name, np.nan)) for name in COLUMNS},
            curves={
                side: normalised(stretch.times, stretch.leg_angles(side), phases.start, phases.end)
                for side in SIDES
            },
        )


def _timing(phases: Phases) -> dict[str, float]:
    times = {
        "duration_s": phases.end - phases.start,
        "descent_time_s": phases.descent_end - phases.start,
        "ascent_time_s": phases.end - phases.ascent_start,
    }
    if phases.task.endswith("jump"):
        times |= {
            "contact_time_s": times["duration_s"],
            "flight_time_s": phases.landing - phases.end,
        }
    return times


def _heights(phases: Phases, stretch: Stretch, centre: np.ndarray) -> dict[str, float]:
    """What the height [N] of the centre of mass shows."""
    rows = stretch.between(phases.start, phases.end + 1 / stretch.rate)
    ground = min(stretch.at(stretch.sole_height(side), phases.bottom) for side in SIDES)
    top = phases.start if phases.start < phases.bottom else phases.end
    heights = {
        "depth_m": stretch.at(centre, top) - centre[rows].min(),
        "com_lowest_m": centre[rows].min() - ground,
        "com_peak_velocity_m_s": derivative(centre, stretch.rate)[rows].max(),
    }
    if phases.task.endswith("jump"):
        flight = centre[stretch.between(phases.end, np.fmin(phases.landing, np.inf))]
        saw_the_top = flight.argmax() < len(flight) - 1
        rise = flight.max() - stretch.at(centre, phases.end) if saw_the_top else np.nan
        from_flight_time = GRAVITY * (phases.landing - phases.end) ** 2 / 8
        height = from_flight_time if phases.lands_level else rise
        heights |= {
            "com_flight_rise_m": rise,
            "jump_height_m": height,
            "reactive_strength_m_s": height / (phases.end - phases.start),
            "drop_height_m": phases.drop_height,
        }
    return heights
