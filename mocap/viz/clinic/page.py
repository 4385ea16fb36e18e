"""One person's pooled trials as a self-contained HTML page that prints on A4 or Letter."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterator
from dataclasses import dataclass

from mocap.analysis.curves import Measures
from mocap.analysis.gait.parameters import Gait
from mocap.analysis.tasks.repetitions import Tasks
from mocap.viz.report import gait
from mocap.viz.report.templates import new_environment

_TASK_PLOTS = ("Hip flexion", "Knee flexion", "Ankle dorsiflexion")
_MAX_NAMES = 12  # The page lists no more trials than this by name.


@dataclass(frozen=True, eq=False)
class Trial:
    name: str
    gait: Gait
    tasks: Tasks
    is_filmed: bool
    mass: float | None = None
    has_pelvis_markers: bool = False  # They give the pelvis's tilt another zero.
    needs_care: bool = False  # Its report has a warning.


@dataclass(frozen=True, eq=False)
class Visit:
    """The trials that are pooled: of one visit, or of a reference group."""

    name: str
    trials: list[Trial]
    left_out: list[str]  # the names of those that cannot be trusted

    @property
    def gait(self) -> Gait:
        return Gait(
            cycles=tuple(cycle for trial in self.trials for cycle in trial.gait.cycles),
            steps=tuple(step for trial in self.trials for step in trial.gait.steps),
        )

    @property
    def tasks(self) -> Tasks:
        return Tasks(tuple(each for trial in self.trials for each in trial.tasks.repetitions))


@dataclass(frozen=True, eq=False)
class _Activity:
    title: str
    trials: int
    sample: Measures
    reference: Measures | None
    plots: list[gait.Plot]
    is_gait: bool


def render(visit: Visit, date: str | None, occasion: str, reference: Visit | None) -> str:
    """The page's HTML. `occasion` is the visit's name in a study, or is empty."""
    environment = new_environment()
    trials = visit.trials + (reference.trials if reference else [])
    environment.filters["names"] = _list_names
    return environment.get_template("gait_clinic.html").render(
        visit=visit,
        date=date,
        occasion=occasion,
        reference=reference,
        mixes_zeros=len({trial.has_pelvis_markers for trial in trials}) > 1,
        activities=list(_activities(visit, reference)),
        today=datetime.date.today().isoformat(),
        gait=gait,
        isfinite=math.isfinite,
    )


def _activities(visit: Visit, reference: Visit | None) -> Iterator[_Activity]:
    for mode in visit.gait.modes:
        sample = visit.gait.sample(mode)
        other = reference.gait.sample(mode) if reference and mode in reference.gait.modes else None
        on_belt = {step.treadmill for step in visit.gait.measured_steps(mode)}
        places = {frozenset([True]): " on a treadmill", frozenset([False]): ""}
        title = mode.capitalize() + places.get(frozenset(on_belt), ", partly on a treadmill")
        trials = sum(mode in trial.gait.modes for trial in visit.trials)
        yield _Activity(title, trials, sample, other, list(gait.plots(sample, other)), is_gait=True)
    for task in visit.tasks.tasks:
        sample = visit.tasks.sample(task)
        other = (
            reference.tasks.sample(task) if reference and task in reference.tasks.tasks else None
        )
        plots = [plot for plot in gait.plots(sample, other) if plot.title in _TASK_PLOTS]
        trials = sum(task in trial.tasks.tasks for trial in visit.trials)
        title = task.replace("_", " ").capitalize()
        yield _Activity(title, trials, sample, other, plots, is_gait=False)


def _list_names(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_NAMES} more" if len(names) > _MAX_NAMES else ""
    return ", ".join(names[:_MAX_NAMES]) + more
