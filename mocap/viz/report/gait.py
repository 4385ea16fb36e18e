"""Left against right as a table and as angle curves, for the report and the clinician's page."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mocap.analysis import curves
from mocap.analysis.curves import CURVE_POINTS, Measures, Parameter, mean_and_deviation
from mocap.analysis.gait.parameters import Gait
from mocap.io.stagefile.hdf5 import opened
from mocap.io.stagefile.workspace import find_stage_file, is_made_from, stage_file
from mocap.skeleton import SIDES
from mocap.viz.report.charts import round_step

DISCLAIMER = curves.DISCLAIMER
PLOT_SIZE = (220, 170)  # pixels inside the axes
_MAX_TICKS = 5
_MIN_PLOT_DEGREES = 10.0
_X = np.linspace(0, PLOT_SIZE[0], CURVE_POINTS)


@dataclass(frozen=True)
class Row:
    parameter: Parameter
    cells: list[str]  # left, right and both
    symmetry: float  # percent; NaN if it means nothing
    reference: str


@dataclass(frozen=True)
class Line:
    """A mean curve and its band of one standard deviation, as the points of SVG shapes."""

    kind: str  # a side, or "reference"
    mean: str
    band: str
    mark: float  # pixels to toe-off; NaN for none


@dataclass(frozen=True)
class Plot:
    title: str
    ticks: list[tuple[float, float]]  # degrees, and pixels from the top
    lines: list[Line]


def analyse_people(out: Path, stage: str | None, people: Sequence[str]) -> dict[str, Gait]:
    """The gait of these people, from the folder's body if that was fitted to the stage."""
    path, source = stage_file(out, "body"), find_stage_file(out, stage)
    if path != source and not is_made_from(path, source):
        note = f"No body was fitted to {source.name}, so there is no gait. Run `mocap fit`."
        return {person: Gait(notes=(note,)) for person in people}
    from mocap.analysis.gait.cycles import analyse_gait  # It loads Numba.

    with opened(path) as body:
        return {person: analyse_gait(body, person) for person in people}


def rows(sample: Measures, reference: Measures | None = None) -> Iterator[Row]:
    for parameter, sides in sample.rows():
        own = [sides.get(side, []) for side in SIDES]
        cells = [parameter.format_mean(sides[side]) if side in sides else "" for side in SIDES]
        others = reference.values.get(parameter, {}) if reference else {}
        yield Row(
            parameter,
            [*cells, parameter.format_mean(_pooled(sides))],
            parameter.symmetry(*own),
            parameter.format_mean(_pooled(others)),
        )


def plots(sample: Measures, reference: Measures | None = None) -> Iterator[Plot]:
    for title, sides in sample.curves.items():
        others = _pooled(reference.curves.get(title, {})) if reference else []
        groups = {"reference": others, **sides}
        if _pooled(sides):
            yield _plot(title, {kind: _band(own) for kind, own in groups.items() if own}, sample)


def _pooled(sides: dict[str, list]) -> list:
    return [value for values in sides.values() for value in values]


def _band(group: list[np.ndarray]) -> np.ndarray:
    """[3, CURVE_POINTS] the mean, with one standard deviation below it and above."""
    deviation = np.std(group, axis=0, ddof=min(len(group) - 1, 1))
    return np.mean(group, axis=0) + np.outer([-1, 0, 1], deviation)


def _plot(title: str, bands: dict[str, np.ndarray], sample: Measures) -> Plot:
    values, (width, height) = np.array(list(bands.values())), PLOT_SIZE
    step = round_step(max(np.ptp(values), _MIN_PLOT_DEGREES) / _MAX_TICKS)
    ticks = step * np.arange(np.floor(values.min() / step), np.floor(values.max() / step) + 2)

    def y(degrees: np.ndarray) -> np.ndarray:
        return np.interp(degrees, ticks[[0, -1]], [height, 0])

    lines = [
        Line(
            kind,
            mean=_points(_X, y(mean)),
            band=f"{_points(_X, y(low))} {_points(_X[::-1], y(high[::-1]))}",
            mark=width * mean_and_deviation(sample.marks.get(kind, []))[0] / 100,
        )
        for kind, (low, mean, high) in bands.items()
    ]
    return Plot(title, list(zip((ticks + 0.0).tolist(), y(ticks).tolist(), strict=True)), lines)


def _points(x: np.ndarray, y: np.ndarray) -> str:
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True))
