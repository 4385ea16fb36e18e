"""The report as one self-contained HTML page, rendered from a Jinja template."""

from __future__ import annotations

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup, escape

from mocap.analysis.verdict import rig_rules
from mocap.analysis.verdict import rules as verdict
from mocap.analysis.verdict.metrics import TakeMetrics, measure_take
from mocap.data import Source
from mocap.io.filesystem import atomic_path
from mocap.viz import palette
from mocap.viz.playback import format_time, opened_motion, take_name
from mocap.viz.report import charts, gait

PAGE_NAME = "report.html"
_ASSETS = Path(__file__).parent / "assets"
_BONE_NAMES = {"elbow": "upper arm", "wrist": "forearm", "knee": "thigh", "ankle": "shank"}
_VERTICAL = 0.9  # the cosine with up beyond which an axis is labelled as up or down; chosen


def report(out: Path | str = "mocap-out", stage: str | None = None) -> dict[str, Any]:
    """Write `report.html`, and return the verdict as `mocap report --json` prints it.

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


def report_take(out_dir: Path | str, stage: str | None = None) -> tuple[Path, verdict.Verdict]:
    """As `write_report`, with the verdict too."""
    out = Path(out_dir)
    with opened_motion(out, stage, "matches") as (motion, matches):
        metrics = measure_take(motion, matches)
        gaits = gait.analyse_people(metrics)
    assessment = verdict.assess(metrics)
    with atomic_path(out / PAGE_NAME) as partial:
        page = render(metrics, assessment, take_name(out), gaits)
        partial.write_text(page, "utf-8", errors="replace")
    return out / PAGE_NAME, assessment


def _load_template() -> jinja2.Template:
    """Compiling takes half the time of a short take's report, so the bytecode is cached."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": _format_number,
        "percent": _format_percent,
        "code": _format_advice,
    }
    with suppress(OSError, RuntimeError, EOFError):
        cached = environment.overlay(bytecode_cache=jinja2.FileSystemBytecodeCache())
        return cached.get_template("report.html")
    return environment.get_template("report.html")


def _read_asset(name: str) -> Markup:
    return Markup((_ASSETS / name).read_text("utf-8"))


def render(
    metrics: TakeMetrics, assessment: verdict.Verdict, name: str, gaits: gait.Gaits = ()
) -> str:
    """The HTML of the page, with `name` as its title."""
    up = metrics.floor.axes[2]
    axes = [
        f"{a}{' (up)' * (u > _VERTICAL)}{' (down)' * (u < -_VERTICAL)}"
        for a, u in zip("XYZ", up.tolist(), strict=True)
    ]
    return _load_template().render(
        asset=_read_asset,
        name=name,
        metrics=metrics,
        verdict=assessment,
        limits=rig_rules,
        charts=charts,
        gait=gait,
        gaits=gaits,
        palette=palette,
        Source=Source,
        format_time=format_time,
        isfinite=math.isfinite,
        bone_names=_BONE_NAMES,
        recorded=metrics.span.sum_by_column(metrics.frames, np.ones((len(metrics.frames), 1), int)),
        script_data={"fps": metrics.motion.fps, "axes": axes, "cleaned": metrics.cleaned},
    )


def _format_number(value: float, decimals: int = 0, unit: str = "") -> str:
    return f"{value:,.{decimals}f}{unit}" if math.isfinite(value) else "\N{EN DASH}"


def _format_percent(share: float) -> str:
    """A share strictly between 0 and 1 is never rounded to 0% or 100%."""
    return _format_number(
        min(max(100 * share, 0.1), 99.9) if 0 < share < 1 else 100 * share, 1, "%"
    )


def _format_advice(advice: str) -> Markup:
    """Escape the text, and set its `commands` as code."""
    parts = [escape(part) for part in advice.split("`")]
    parts[1::2] = [Markup("<code>%s</code>") % part for part in parts[1::2]]
    return Markup().join(parts)
