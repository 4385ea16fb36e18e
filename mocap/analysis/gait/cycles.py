"""Measure each step and each gait cycle of a body."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mocap.analysis.curves import normalised
from mocap.analysis.gait.events import Progression, Stride, Swing, find_strides
from mocap.analysis.gait.parameters import PARAMETERS, STEP_PARAMETERS, Cycle, Event, Gait, Step
from mocap.analysis.stretches import FOOT_PARTS, Stretch, has_path, read_stretches, seen_parts
from mocap.body.stage import REQUIREMENT
from mocap.data import Body
from mocap.geometry.vectors import Y_UP, length, unit
from mocap.skeleton import SIDES

_MARGIN_SECONDS = 8.0  # The windows of a long take overlap by the slowest two strides.
_MIN_FPS = 24.0
# A step is on stairs if it rises or falls by so many metres, and more steeply than any ramp.
_MIN_STAIR_RISE, _MIN_STAIR_SLOPE = 0.1, 0.25
_FOOT_FLAT = 0.4  # The foot's direction is read at this share of the stance.
_NEED_A_PATH = (
    "speed_m_s",
    "stride_length_m",
    "step_length_m",
    "step_width_m",
    "foot_progression_deg",
)
_OUTWARD = {"left": 1, "right": -1}  # along the vector that points to the walker's left


def analyse_gait(body: Body, person: str) -> Gait:
    """Find one person's gait events, steps and cycles."""
    if person not in body.people:
        return Gait(notes=(f"No gait was found: it needs {REQUIREMENT}.",))
    parts = seen_parts(body, person)
    if parts.isdisjoint(FOOT_PARTS):
        return Gait(notes=("No gait was found: it needs the heel, toe or ankle of both feet.",))
    events, cycles, steps = list[Event](), list[Cycle](), list[Step]()
    for stretch in read_stretches(body, person, _MARGIN_SECONDS):
        walk = _Walk(stretch, Progression.of(stretch))
        events += [event for event in walk.events() if stretch.owns(event.time)]
        cycles += [cycle for cycle in walk.cycles() if stretch.owns(cycle.start)]
        steps += [step for step in walk.steps() if stretch.owns(step.strike)]
    gait = Gait(tuple(sorted(events)), tuple(cycles), tuple(steps))
    return replace(gait, notes=tuple(_notes(gait, parts, body, has_path(body, person))))


@dataclass(frozen=True, eq=False)
class _Walk:
    """The strides of one stretch."""

    stretch: Stretch
    progression: Progression

    @cached_property
    def strides(self) -> list[Stride]:
        return list(find_strides(self.stretch, self.progression))

    def events(self) -> Iterator[Event]:
        for swing in {swing for stride in self.strides for swing in stride.swings}:
            generated = self.stretch.generated_points(swing.side, FOOT_PARTS)
            for time, kind in ((swing.toe_off, "toe_off"), (swing.strike, "foot_strike")):
                if np.isfinite(time):
                    row = np.searchsorted(self.stretch.times[:-1], time)
                    yield Event(time, swing.side, kind, bool(generated[:, row].any()))

    def steps(self) -> Iterator[Step]:
        """A step for each strike that belongs to a stride."""
        strides: dict[Swing, list[Stride]] = {}
        for stride in self.strides:
            for swing in stride.swings:
                strides.setdefault(swing, []).append(stride)
        for swing, own in strides.items():
            if np.isnan(swing.strike):
                continue
            # The first stride that holds the swing has the swings before it, and the last those
            # after it.
            index = own[0].swings.index(swing)
            before = own[0].swings[index - 1] if index else None
            toe_off = own[-1].swings[2].toe_off if own[-1].swings[0] is swing else np.nan
            rows = self.stretch.between(swing.start, swing.stop + 1 / self.stretch.rate)
            yield Step(
                side=swing.side,
                mode=self._mode(own[0]),
                treadmill=self.stretch.has_path and bool(self.stretch.belt[rows].any()),
                steady=any(stride.steady for stride in own),
                generated_share=self.stretch.generated_share(rows),
                parameters=self._known(
                    STEP_PARAMETERS,
                    {
                        **(self._step(before, swing, self._forward(own[0])) if before else {}),
                        **self._stance(swing, toe_off, self._forward(own[-1])),
                        "swing_time_s": swing.strike - swing.toe_off,
                    },
                ),
                strike=swing.strike,
            )

    def cycles(self) -> Iterator[Cycle]:
        for stride in self.strides:
            first, opposite, last = stride.swings
            if np.isnan(last.strike):
                continue
            side, start, end = first.side, first.strike, last.strike
            forward, rows = self._forward(stride), self.stretch.between(start, end)
            angles = self.stretch.leg_angles(side) | self._pelvis_angles(side, forward)
            curves = normalised(self.stretch.times, angles, start, end)
            distance = length(self._footfall(last) - self._footfall(first))
            double_support = _double_support(stride).clip(0).sum()
            parameters = {
                **self._step(opposite, last, forward),
                **self._stance(first, last.toe_off, forward),
                "speed_m_s": distance / (end - start),
                "cadence_steps_min": 2 * 60 / (end - start),
                "stride_length_m": distance,
                "stride_time_s": end - start,
                "swing_time_s": end - last.toe_off,
                "stance_percent": 100 * (last.toe_off - start) / (end - start),
                "double_support_percent": 100 * double_support / (end - start),
                **{f"{name}_range_deg": np.ptp(curve) for name, curve in curves.items()},
            }
            yield Cycle(
                side=side,
                mode=self._mode(stride),
                treadmill=self.stretch.has_path and bool(self.stretch.belt[rows].any()),
                steady=stride.steady,
                generated_share=self.stretch.generated_share(rows),
                parameters=self._known(PARAMETERS, parameters),
                start=start,
                opposite_toe_off=opposite.toe_off,
                opposite_strike=opposite.strike,
                toe_off=last.toe_off,
                end=end,
                curves=curves,
            )

    def _known(self, names: Iterable[str], values: dict[str, Any]) -> dict[str, float]:
        """A value for each name, or NaN. Lengths and directions need the person's path."""
        hidden = () if self.stretch.has_path else _NEED_A_PATH
        return {
            name: np.nan if name in hidden else float(values.get(name, np.nan)) for name in names
        }

    def _pelvis_angles(self, side: str, forward: np.ndarray) -> dict[str, np.ndarray]:
        """Positive are a tilt forwards, and this side being higher or ahead."""
        coordinates = self.stretch.coordinates
        turn = coordinates["pelvis_rotation"] - np.degrees(np.arctan2(-forward[2], forward[0]))
        return {
            "pelvis_anterior_tilt": self.stretch.angles["pelvis_anterior_tilt"],
            "pelvis_obliquity": _OUTWARD[side] * coordinates["pelvis_list"],
            "pelvis_rotation": -_OUTWARD[side] * ((turn + 180) % 360 - 180),
        }

    def _footfall(self, swing: Swing) -> np.ndarray:
        return self.stretch.at(self.progression.heels[swing.side], swing.stop)

    def _forward(self, stride: Stride) -> np.ndarray:
        """[3] the direction from a foot's strike to its next."""
        first, _, last = stride.swings
        if np.isnan(last.strike):
            return unit(self.stretch.at(self.progression.body, first.stop))
        return unit(self._footfall(last) - self._footfall(first))

    def _step(self, before: Swing, swing: Swing, forward: np.ndarray) -> dict[str, float]:
        """From the strike of the opposite foot to this one."""
        step = self._footfall(swing) - self._footfall(before)
        opposite = SIDES[1 - SIDES.index(swing.side)]
        toe_off = next(end for _, end in self._stances[opposite] if end > before.stop)
        return {
            "step_length_m": float(step @ forward),
            "step_width_m": float(step @ np.cross(Y_UP, forward)) * _OUTWARD[swing.side],
            "step_time_s": swing.strike - before.strike,
            "flight_time_s": max(swing.strike - toe_off, 0.0),
        }

    @cached_property
    def _stances(self) -> dict[str, list[tuple[float, float]]]:
        return {side: self.stretch.stances(side) for side in SIDES}

    def _stance(self, swing: Swing, toe_off: float, forward: np.ndarray) -> dict[str, float]:
        """The stance that follows a swing."""
        parameters = {"stance_time_s": toe_off - swing.strike}
        time = swing.strike + _FOOT_FLAT * (toe_off - swing.strike)
        if np.isfinite(time):
            foot = self.stretch.at(self._foot_axes[swing.side], time)
            angle = np.degrees(np.arctan2(foot @ np.cross(Y_UP, forward), foot @ forward))
            parameters["foot_progression_deg"] = float(angle) * _OUTWARD[swing.side]
        return parameters

    @cached_property
    def _foot_axes(self) -> dict[str, np.ndarray]:
        """[N, 3] by side, from the heel to the middle of the forefoot; NaN without toes."""
        forefeet = {side: self.stretch.forefoot(side) for side in SIDES}
        return {
            side: (np.nan if forefoot is None else forefoot) - self.stretch.heel(side)
            for side, forefoot in forefeet.items()
        }

    def _mode(self, stride: Stride) -> str:
        landed = [swing for swing in stride.swings if np.isfinite(swing.strike)]
        rises = np.diff([self.stretch.at(self._soles[s.side], s.strike) for s in landed])
        runs = length(np.diff([self._footfall(swing) for swing in landed], axis=0))
        on_stairs = np.abs(rises) > np.maximum(_MIN_STAIR_RISE, _MIN_STAIR_SLOPE * runs)
        if on_stairs.any():
            return "upstairs" if rises[on_stairs].sum() > 0 else "downstairs"
        return "running" if _double_support(stride).sum() < 0 else "walking"

    @cached_property
    def _soles(self) -> dict[str, np.ndarray]:
        return {side: self.stretch.sole_height(side) for side in SIDES}


def _double_support(stride: Stride) -> np.ndarray:
    """[2] the seconds in which both feet are down. They are negative where both are in the air."""
    first, opposite, last = stride.swings
    return np.array([opposite.start - first.stop, last.start - opposite.stop])


def _notes(gait: Gait, parts: set[str], body: Body, is_placed: bool) -> Iterator[str]:
    if not gait.events:
        yield (
            "No gait was found: there are no three steps in a row of straight walking or running. "
            "For squats, jumps and rising from a chair, run `mocap tasks`."
        )
        return
    if not gait.cycles:
        yield "There are steps but no whole cycle, from a foot's strike to its next."
    if generated := sum(cycle.generated for cycle in gait.cycles):
        yield (
            f"{generated} of {len(gait.cycles)} cycles are largely generated, not measured, and "
            "are kept out of the means."
        )
    if not all(cycle.steady for cycle in gait.measured()):
        yield "A side has no steady cycle, so its means are those of a start or a stop."
    if not is_placed:
        yield "The camera moves, so there are no lengths and no speed."
    if "knee" not in parts:
        yield "There are no leg angles, because there are no knee joints or knee markers."
    elif "ankle" not in parts:
        yield "There are no knee or ankle angles, because there are no ankles."
    if parts.isdisjoint(("shoulder", "asis")):
        yield "Nothing shows the pelvis's tilt, so the hip's angles are taken from the vertical."
    if parts.isdisjoint(("big_toe", "metatarsal", "small_toe")):
        yield "There are no toes, so there is no ankle angle, and toe-off is less accurate."
    if body.rig and "refine" not in body.settings:
        yield "The detector's noise in these joints blurs the events. Run `mocap refine`."
    if body.fps < _MIN_FPS:
        yield f"At {body.fps:g} fps the events are coarse. Record gait at 60 fps or more."
