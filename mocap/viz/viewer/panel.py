"""The HTML of the viewer's panel. All text from a take is escaped here."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from html import escape
from importlib.resources import files

import numpy as np
from PIL import Image

from mocap.analysis.verdict.metrics import PersonMetrics
from mocap.analysis.verdict.rules import Verdict
from mocap.data import Motion, Source
from mocap.errors import with_flags
from mocap.viz import palette
from mocap.viz.playback import PersonPose, format_time
from mocap.viz.viewer.scene import DOUBTFUL_METRES

QUIET = "#5f6b7c"
_MAX_LISTED = 12  # people in the status
_STATUS_LINES, _LINE_HEIGHT = 4, 20  # shown without scrolling, each of so many pixels
_MAX_STRIPS, _MAX_JUMPS = 40, 6  # people on the timeline, and moments of one finding
_STRIP_WIDTH, _BAR_HEIGHT, _DOUBT_HEIGHT = 300, 12, 4  # pixels
_LEVEL_COLOURS = (QUIET, palette.to_css(palette.DOUBTFUL), palette.to_css(palette.MISSING))


def page_additions() -> str:
    """Our styles and our script. HTML that is inserted into a page runs only event handlers."""
    style, script = (files(__package__).joinpath(f"panel.{kind}") for kind in ("css", "js"))
    handler = escape(script.read_text("utf-8"))
    return f'<style>{style.read_text("utf-8")}</style><img hidden src="data:," onerror="{handler}">'


def status_html(frame: int, motion: Motion, people: list[PersonPose], span: range) -> str:
    """The frame, with the timeline's playhead, and the state of each person's joints."""
    lines = []
    for person in people[:_MAX_LISTED]:
        counts = np.bincount(person.pose.source, minlength=len(Source))
        states = [
            f"{counts[s]} {s.name.lower()}" for s in (Source.GENERATED, Source.MISSING) if counts[s]
        ]
        text = f"Person {person.name}: {', '.join(states) or 'all measured'}"
        lines.append(legend_entry(palette.person_colour(person.index), text))
    if len(people) > _MAX_LISTED:
        lines.append(f"and {len(people) - _MAX_LISTED} more")
    playhead = (
        f"<style>.mocap-playhead{{left:{(frame + 0.5 - span.start) / len(span):.2%}}}</style>"
    )
    heading = panel_html([f"<b>Frame {frame} at {format_time(frame / motion.fps, 2)}</b>"])
    listed = panel_html(lines or ["Nobody is in this frame."])
    # A fixed height keeps the controls below in place while people come and go.
    height = _LINE_HEIGHT * (np.clip(len(motion.people), 1, _STATUS_LINES) + 0.5)
    return f'{playhead}{heading}<div style="height:{height}px;overflow-y:auto">{listed}</div>'


def timeline_html(people: Sequence[PersonMetrics], span: range) -> str:
    """A strip for each person, on which a click or a drag goes to a frame."""
    longest = sorted(people, key=lambda person: -len(person.frames))[:_MAX_STRIPS]
    shown = sorted(longest, key=lambda person: person.index)
    names = "".join(f"<div>{_name(person)}</div>" for person in shown)
    strips = "".join(f'<img draggable="false" src="{_png(strip(p, span))}">' for p in shown)
    key = " ".join(
        legend_entry(colour, text)
        for colour, text in (
            (palette.MEASURED, "measured"),
            (palette.GENERATED, "generated"),
            (palette.MISSING, "missing"),
            (palette.DOUBTFUL, "doubtful"),
        )
    )
    return (
        f'<div class="mocap-timeline"><div class="mocap-names">{names}</div>'
        f'<div class="mocap-strips" data-first="{span.start}" data-count="{len(span)}">{strips}'
        f'<div class="mocap-playhead"></div></div></div>{panel_html([key], QUIET)}'
    )


def strip(person: PersonMetrics, span: range) -> np.ndarray:
    """uint8 [height, width, 4]. A column shows its worst frame, so that a single one is seen."""
    width = min(len(span), _STRIP_WIDTH)
    columns = (person.frames - span.start) * width // len(span)
    is_doubtful = (person.errors > DOUBTFUL_METRES).any(axis=1)
    shares = np.column_stack([np.ones(len(columns)), person.generated, person.missing, is_doubtful])
    worst = np.zeros((width, 4))
    np.maximum.at(worst, columns, shares)
    present, generated, missing, doubtful = worst.T
    image = np.zeros((_BAR_HEIGHT + _DOUBT_HEIGHT, width, 4), np.uint8)
    bar, heights = image[:_BAR_HEIGHT], np.arange(_BAR_HEIGHT)[:, None] / _BAR_HEIGHT
    bar[:, present > 0] = (*palette.MEASURED, 255)
    bar[heights[::-1] < np.sqrt(generated)] = (*palette.GENERATED, 255)
    bar[heights < np.sqrt(missing)] = (*palette.MISSING, 255)
    image[_BAR_HEIGHT:, doubtful > 0] = (*palette.DOUBTFUL, 255)
    return image


def findings_html(verdict: Verdict) -> str:
    """The verdict, with a button that jumps to each moment of each finding."""
    parts = [panel_html([f"<b>{escape(verdict.headline)}.</b>"], _LEVEL_COLOURS[verdict.level])]
    for finding in verdict.findings:
        title = f'<b style="color:{_LEVEL_COLOURS[finding.level]}">{escape(finding.title)}</b>'
        jumps = " ".join(
            f'<button data-frame="{moment.first}">Person {escape(str(moment.person))}, '
            f"{moment.first}:{moment.last + 1}</button>"
            for moment in finding.moments[:_MAX_JUMPS]
        )
        advice = message_html(finding.advice) if finding.level else ""
        parts.append(panel_html([title, f"{message_html(finding.facts)} {advice}", jumps]))
    return "".join(parts)


def legend_html(stage: str, cleaned: bool, uncertain: bool) -> str:
    lines = [legend_entry(palette.GENERATED, "A generated joint")]
    lines += ["A halo contains the true joint nine times in ten."] if uncertain else []
    lines += [legend_entry(palette.BEFORE, "As measured, before cleaning")] if cleaned else []
    lines.append(escape(f"The left side is lighter. Stage: {stage}."))
    return panel_html([*lines, "Space plays. The arrows step, with Shift by ten."], QUIET)


def message_html(text: str) -> str:
    return escape(with_flags(text))


def legend_entry(colour: palette.Colour, text: str) -> str:
    return f'<span style="color:{palette.to_css(colour)}">&#9679;</span> {escape(text)}'


def panel_html(lines: Sequence[str], colour: str = "inherit") -> str:
    """Lines of HTML as a paragraph of the panel."""
    style = f"padding:4px 12px;font-size:12px;line-height:1.6;overflow-wrap:anywhere;color:{colour}"
    return f'<div style="{style}">{"<br>".join(lines)}</div>'


def _name(person: PersonMetrics) -> str:
    return legend_entry(palette.person_colour(person.index), person.name)


def _png(image: np.ndarray) -> str:
    file = io.BytesIO()
    Image.fromarray(image).save(file, "png")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
