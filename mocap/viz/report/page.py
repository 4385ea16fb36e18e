"""The report as one self-contained HTML page, rendered from a Jinja template."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup, escape

from mocap.analysis.verdict import rig_rules
from mocap.analysis.verdict.metrics import TakeMetrics, measure_take
from mocap.analysis.verdict.rules import Verdict, assess
from mocap.data import Matches, Source
from mocap.errors import with_flags
from mocap.io.filesystem import atomic_path, lock_folder
from mocap.viz import palette
from mocap.viz.playback import StickFigure, format_time, opened_motion, take_name, was_cleaned
from mocap.viz.report import charts, gait, timelines
from mocap.viz.report.templates import ASSETS, new_environment
from mocap.world.estimate import world_of

PAGE_NAME = "report.html"
_BONE_NAMES = {"elbow": "upper arm", "wrist": "forearm", "knee": "thigh", "ankle": "shank"}
_VERTICAL = 0.9  # An axis is labelled as up or down if its cosine with up is beyond this.


def report(out: Path | str = "mocap-out", stage: str | None = None) -> dict[str, Any]:
    """Write `report.html`, and return the verdict as the command `mocap report` does in JSON.

    Args:
        out: The folder of the stage files.
        stage: The motion stage to judge; None for the last.

    Returns:
        Plain values, among them `verdict` ("trusted", "care" or "poor") and `findings`.

    Example:
        >>> usable = mocap.report("mocap-out")["verdict"] != "poor"
    """
    page, assessment = report_take(out, stage)
    return assessment.to_dict() | {"report": str(page)}


def write_report(out_dir: Path | str, stage: str | None = None) -> Path:
    """Write report.html beside the stage files, of the last motion stage unless one is named."""
    return report_take(out_dir, stage)[0]


def report_take(
    out_dir: Path | str, stage: str | None = None, warn: Callable[[str], None] = lambda _: None
) -> tuple[Path, Verdict]:
    """As `write_report`, with the verdict too. `warn` is told of a wait or a backup."""
    out = Path(out_dir)
    with opened_motion(out, stage, "matches") as (motion, matches):
        metrics = measure_take(motion)
        verdict = assess(metrics)
        page = _render(metrics, verdict, matches, out, stage)
    with lock_folder(out, warn), atomic_path(out / PAGE_NAME) as partial:
        partial.write_text(page, "utf-8", errors="replace")
    return out / PAGE_NAME, verdict


def _load_template() -> jinja2.Template:
    """Compiling takes half the time of a short take's report, so the bytecode is cached."""
    environment = new_environment()
    environment.filters |= {
        "number": _format_number,
        "percent": _format_percent,
        "code": _format_advice,
        "flags": with_flags,
    }
    with suppress(OSError, RuntimeError, EOFError):
        cached = environment.overlay(bytecode_cache=jinja2.FileSystemBytecodeCache())
        return cached.get_template("report.html")
    return environment.get_template("report.html")


def _read_asset(name: str) -> Markup:
    return Markup((ASSETS / name).read_text("utf-8"))


def _render(
    metrics: TakeMetrics, verdict: Verdict, matches: Matches | None, out: Path, stage: str | None
) -> str:
    """The HTML of the page for the folder `out`. `stage` is the one that was asked for."""
    motion = metrics.motion
    figure, floor = StickFigure.from_joint_names(motion.joint_names), world_of(motion).floor
    people = timelines.read_people(metrics, figure)
    axes = [_name_axis(axis, cosine) for axis, cosine in zip("XYZ", floor.axes[2], strict=True)]
    return _load_template().render(
        asset=_read_asset,
        name=take_name(out),
        stage=stage,
        metrics=metrics,
        verdict=verdict,
        figure=figure,
        floor=floor,
        people=people,
        counts=sum((person.counts for person in people), np.zeros(len(Source))),
        seen=timelines.read_cameras(matches, metrics.span) if matches else {},
        cleaned=was_cleaned(motion),
        limits=rig_rules,
        charts=charts,
        gait=gait,
        gaits=gait.analyse_people(out, stage, [p.metrics.name for p in people if p.detail]),
        palette=palette,
        Source=Source,
        format_time=format_time,
        isfinite=math.isfinite,
        bone_names=_BONE_NAMES,
        script_data={"fps": motion.fps, "axes": axes, "cleaned": was_cleaned(motion)},
    )


def _name_axis(axis: str, cosine_with_up: float) -> str:
    if abs(cosine_with_up) <= _VERTICAL:
        return axis
    return f"{axis} (up)" if cosine_with_up > 0 else f"{axis} (down)"


def _format_number(value: float, decimals: int = 0, unit: str = "") -> str:
    return f"{value:,.{decimals}f}{unit}" if math.isfinite(value) else "\N{EN DASH}"


def _format_percent(share: float) -> str:
    """A share strictly between 0 and 1 is never rounded to 0% or 100%."""
    return _format_number(
        min(max(100 * share, 0.1), 99.9) if 0 < share < 1 else 100 * share, 1, "%"
    )


def _format_advice(advice: str) -> Markup:
    """Escape the text, show its keywords as flags, and set its `commands` as code."""
    parts = [escape(part) for part in with_flags(advice).split("`")]
    parts[1::2] = [Markup("<code>%s</code>") % part for part in parts[1::2]]
    return Markup().join(parts)
