"""Draws the manual's diagrams into docs/images: python -m benchmarks.pictures"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from benchmarks.peers import ROOT
from mmdm import body
from mocap.body.person import shared_generic_tree
from mocap.body.retarget.figure import BVH_CONVENTIONS
from mocap.body.retarget.humanoid import Humanoid
from mocap.data import Shape
from mocap.skeleton import ADULT_HEIGHT

_INK, _GREY, _BLUE, _LIGHT_BLUE = "#222", "#8a93a0", "#2763c4", "#8fb4ee"
_AXIS_COLOURS = {"X": "#d23b32", "Y": "#23893c", "Z": _BLUE}
_FORWARD, _LEFT, _UP = np.eye(3)
# Pixels on the page for a metre forward, left and up: a view from the person's front left.
_OBLIQUE = np.array([[-0.62, 0.36], [0.95, 0.12], [0.0, -1.0]])
_POSE = body.REST_POSE.copy()
_POSE[body.indices("wrist")] = [[0.04, 0.33, -0.25], [0.04, -0.33, -0.25]]  # clear of the hips
_POSE[body.JOINTS.index("nose")] = [0.0, 0.0, 0.45]
_LINKS = [(joint, int(parent)) for joint, parent in enumerate(body.PARENTS) if joint != parent]
_LINKS += [tuple(body.indices(part)) for part in ("hip", "shoulder")]
_LINKS.append((body.JOINTS.index("nose"), body.JOINTS.index("right_ear")))


def draw_cameras() -> Iterator[str]:
    for centre, title, angles in (
        ((190, 105), "Two phones, 60 to 90 degrees apart", (-40, 40)),
        ((570, 105), "One phone, 30 to 45 degrees off the front", (38,)),
    ):
        person = np.array(centre)
        yield _text(person - (0, 82), title, bold=True)
        for angle in angles:
            camera = person + 175 * _heading(angle)
            corners = [camera, *(camera - 210 * _heading(angle + side) for side in (-20, 20))]
            points = " ".join(f"{x:.0f},{y:.0f}" for x, y in corners)
            yield f'<polygon points="{points}" fill="{_BLUE}" opacity=".13"/>'
            across = 15 * _heading(angle + 90)
            yield _line(camera - across, camera + across, _INK, 7)
        yield _line(person - (15, 0), person + np.array([15, 0]), _GREY, 12)
        yield _dot(person, _INK, 7)
        yield from _arrow(person + np.array([0, 14]), person + np.array([0, 70]), _INK)
        yield _text(person + np.array([0, 90]), "front")


def draw_skeleton() -> Iterator[str]:
    yield _text((165, 24), "Joints, as left_knee and right_knee", bold=True)
    joints = _POSE @ _OBLIQUE * 215 + (135, 142)
    yield from _stick_figure(joints, 5)
    for name, point in zip(body.JOINTS, joints, strict=True):
        if not name.startswith("right"):
            shift = {"nose": (-40, -4), "left_ankle": (10, -8), "left_big_toe": (10, 14)}
            label = name.removeprefix("left_")
            yield _text(point + shift.get(name, (12, 4)), label, anchor="start")
    yield _text((555, 24), "Exported bones, as LeftLeg and RightLeg", bold=True)
    scales = dict.fromkeys(shared_generic_tree().names, np.ones(3))
    rest = Humanoid(Shape(scales, {}, ADULT_HEIGHT), fingers=False).rest
    starts = rest.standing @ [[215, 0], [0, -215], [0, 70]] + (555, 400)
    for bone, start, parent in zip(rest.bones, starts, rest.parents, strict=True):
        colour = _LIGHT_BLUE if bone.startswith("Left") else _BLUE
        yield _line(start, starts[max(parent, 0)], colour, 4) + _dot(start, colour, 5)
    for bone, start in zip(rest.bones, starts, strict=True):
        name = BVH_CONVENTIONS["mixamo"].name(bone)
        if name.startswith("Left"):
            shifts = {
                "Shoulder": (4, -10),
                "Arm": (-8, 19),
                "ForeArm": (-12, -10),
                "Hand": (-14, 19),
            }
            label = name.removeprefix("Left")
            yield _text(start + shifts.get(label, (10, 4)), label, anchor="start")
        elif not name.startswith("Right"):
            yield _text(start + np.array([-10, -4 if name == "Neck" else 4]), name, anchor="end")


def draw_axes() -> Iterator[str]:
    panels = {
        "C3D, and CSV with --ground": {"X": _FORWARD, "Y": _LEFT, "Z": _UP},
        "TRC and OpenSim": {"X": _FORWARD, "Y": _UP, "Z": -_LEFT},
        "BVH, GLB and FBX, at rest": {"X": _LEFT, "Y": _UP, "Z": _FORWARD},
    }
    standing = _POSE - _POSE[:, 2].min() * _UP
    for index, (title, axes) in enumerate(panels.items()):
        origin = np.array([130 + 250 * index, 225])
        yield _text((origin[0], 24), title, bold=True)
        yield from _stick_figure(standing @ _OBLIQUE * 90 + origin, 2.5)
        for name, axis in axes.items():
            step = axis @ _OBLIQUE * (165 if axis is _UP else 85)
            yield from _arrow(origin, origin + step, _AXIS_COLOURS[name])
            place = origin + step + 13 * step / np.linalg.norm(step) + (0, 4)
            yield _text(place, name, _AXIS_COLOURS[name], bold=True)


def _stick_figure(joints: np.ndarray, radius: float) -> Iterator[str]:
    colours = [_LIGHT_BLUE if name.startswith("left") else _BLUE for name in body.JOINTS]
    yield from (_line(joints[a], joints[b], colours[a], 0.8 * radius) for a, b in _LINKS)
    yield from (_dot(joint, colour, radius) for joint, colour in zip(joints, colours, strict=True))


def _heading(degrees: float) -> np.ndarray:
    """The direction on the page that is so far from straight down."""
    return np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])


def _arrow(start: np.ndarray, end: np.ndarray, colour: str) -> Iterator[str]:
    degrees = np.degrees(np.arctan2(*(start - end)))
    yield _line(start, end, colour, 2)
    yield from (_line(end, end + 9 * _heading(degrees + side), colour, 2) for side in (-25, 25))


def _line(start: np.ndarray, end: np.ndarray, colour: str, width: float) -> str:
    path = "M{:.0f} {:.0f}L{:.0f} {:.0f}".format(*start, *end)
    return f'<path d="{path}" stroke="{colour}" stroke-width="{width:g}"/>'


def _dot(centre: np.ndarray, colour: str, radius: float) -> str:
    return f'<circle cx="{centre[0]:.0f}" cy="{centre[1]:.0f}" r="{radius}" fill="{colour}"/>'


def _text(
    at: Iterable[float], text: str, colour: str = _INK, anchor: str = "middle", bold: bool = False
) -> str:
    place, weight = 'x="{:.0f}" y="{:.0f}"'.format(*at), ' font-weight="bold"' if bold else ""
    return f'<text {place} fill="{colour}" text-anchor="{anchor}"{weight}>{text}</text>'


def main() -> None:
    for name, draw, height in (
        ("cameras", draw_cameras, 275),
        ("skeleton", draw_skeleton, 425),
        ("axes", draw_axes, 285),
    ):
        head = (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="760" height="{height}" '
            f'viewBox="0 0 760 {height}" font-family="sans-serif" font-size="13" '
            'stroke-linecap="round"><rect width="100%" height="100%" fill="white"/>'
        )
        path = ROOT / "docs" / "images" / f"{name}.svg"
        path.write_text("\n".join([head, *draw(), "</svg>\n"]), "utf-8")


if __name__ == "__main__":
    main()
