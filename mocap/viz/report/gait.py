"""The report's gait section, as values for gait.html: left against right, and angle curves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mocap.analysis.gait import cycles as analysis
from mocap.analysis.gait.cycles import Cycle, Gait
from mocap.analysis.verdict.metrics import PersonMetrics
from mocap.data import Motion
from mocap.skeleton import SIDES
from mocap.viz.report.charts import round_step

Gaits = Sequence[tuple[PersonMetrics, Gait]]

DISCLAIMER = analysis.DISCLAIMER
# The layout, chosen for appearance.
PLOT_SIZE = (220, 170)  # pixels inside the axes
_MAX_TICKS = 5
_MIN_PLOT_DEGREES = 10.0
# The ratio of left to right means little for these: they belong to both legs, or are near zero.
_NO_SYMMETRY = ("step_width_m", "double_support_percent")


def analyse_people(motion: Motion, people: list[PersonMetrics]) -> Gaits:
    """The gait of each person who has a section in the report."""
    return [(p, analysis.analyse_gait(motion, motion.people[p.name])) for p in people]


def summaries(gait: Gait) -> Iterator[dict[str, Any]]:
    """A table and plots for walking and for running, of the cycles that were measured."""
    for mode in filter(gait.measured, analysis.MODES):
        sides = {side: gait.measured(mode, side) for side in SIDES}
        yield {
            "mode": mode,
            "treadmill": any(cycle.treadmill for cycle in gait.measured(mode)),
            "counts": [len(cycles) for cycles in sides.values()],
            "rows": list(_rows(*sides.values())),
            "plots": [plot for angle in analysis.ANGLES if (plot := _plot(angle, sides))],
        }


def _rows(left: list[Cycle], right: list[Cycle]) -> Iterator[dict[str, Any]]:
    for name, parameter in analysis.PARAMETERS.items():
        means = np.array([analysis.mean_and_deviation(side, name)[0] for side in (left, right)])
        if np.isfinite(means).any():
            compared = name not in _NO_SYMMETRY and means.mean() > 0
            yield {
                "parameter": parameter,
                "cells": [analysis.format_mean(side, name) for side in (left, right, left + right)],
                "symmetry": 100 * (means[0] - means[1]) / means.mean() if compared else np.nan,
            }


def _plot(angle: str, sides: dict[str, list[Cycle]]) -> dict[str, Any] | None:
    """Each side's mean curve, its band of one standard deviation, and its mean toe-off."""
    bands = {}
    for side, cycles in sides.items():
        if curves := [cycle.curves[angle] for cycle in cycles if angle in cycle.curves]:
            deviation = np.std(curves, axis=0, ddof=min(len(curves) - 1, 1))
            bands[side] = np.mean(curves, axis=0) + np.outer([-1, 0, 1], deviation)
    if not bands:
        return None
    values, (width, height) = np.array(list(bands.values())), PLOT_SIZE
    step = round_step(max(np.ptp(values), _MIN_PLOT_DEGREES) / _MAX_TICKS)
    ticks = step * np.arange(np.floor(values.min() / step), np.floor(values.max() / step) + 2)
    x = np.linspace(0, width, analysis.CURVE_POINTS)

    def y(degrees: np.ndarray) -> np.ndarray:
        return np.interp(degrees, ticks[[0, -1]], [height, 0])

    lines = [
        {
            "side": side,
            "mean": _points(x, y(mean)),
            "band": f"{_points(x, y(low))} {_points(x[::-1], y(high[::-1]))}",
            "toe_off": width * analysis.mean_and_deviation(sides[side], "stance_percent")[0] / 100,
        }
        for side, (low, mean, high) in bands.items()
    ]
    return {
        "title": angle.replace("_", " ").capitalize(),
        "ticks": list(zip((ticks + 0.0).tolist(), y(ticks).tolist(), strict=True)),
        "lines": lines,
    }


def _points(x: np.ndarray, y: np.ndarray) -> str:
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True))
