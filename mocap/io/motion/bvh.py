"""The BVH (Biovision Hierarchy) format: a parser with forward kinematics."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import accumulate, islice
from pathlib import Path

import numpy as np

from calib.text import open_text
from mocap.errors import MocapError
from mocap.geometry.vectors import Y_UP
from mocap.io.joint_names import standard_names
from mocap.io.limits import MAX_JOINTS, check_limit
from mocap.io.motion.trajectories import Trajectories
from mocap.io.parsing import explain_parse_errors, read_lines
from mocap.io.timestamps import snap_rate
from mocap.rows import Rows, RowWriter, blocks
from mocap.skeleton import SIDES

_ALL = slice(None)
_CHANNELS = {axis + kind for axis in "xyz" for kind in ("position", "rotation")}
_END_SITE = -1  # in place of a joint's index, while parsing
_LINES_AT_ONCE = 2048
_FRAMES_AT_ONCE = 512
_MAX_PARSED_JOINTS = 2 * MAX_JOINTS  # This stops a runaway hierarchy early.
_FRAME_TIME_RANGE = (1e-5, 100)  # seconds
_RATE_TOLERANCE_RANGE = (1e-6, 5e-3)  # It bounds the rounding of the frame time, relatively.


@dataclass(frozen=True, eq=False)
class Bvh:
    """A BVH file in its own unit and axes. Parents come before their children."""

    names: tuple[str, ...]  # [J]
    parents: np.ndarray  # int [J]; -1 for a root
    offsets: np.ndarray  # [J, 3] from the parent, in the rest pose
    end_sites: dict[str, np.ndarray]  # joint name -> [3] its End Site's offset
    channels: tuple[tuple[str, ...], ...]  # [J] in lower case: "xposition", "zrotation" ...
    values: Rows  # float64 [T, channels]; rotations in degrees
    fps: float
    announced: int | None = None  # frames, by the header

    def __len__(self) -> int:
        return len(self.values)

    def local(self, rows: slice = _ALL) -> tuple[np.ndarray, np.ndarray]:
        """Translations [T, J, 3] and rotations [T, J, 3, 3] relative to the parents."""
        values = self.values[rows].T
        translations = np.repeat(self.offsets[:, :, None], values.shape[1], axis=2)
        rotations = np.zeros((len(self.names), 3, 3, values.shape[1]))
        rotations[:, range(3), range(3)] = 1.0
        owners = [(joint, name) for joint, names in enumerate(self.channels) for name in names]
        for (joint, channel), column in zip(owners, values, strict=True):
            axis = "xyz".index(channel[0])
            if channel.endswith("position"):  # it replaces the offset, as in Blender
                translations[joint, axis] = column
            elif column.any():
                _rotate_in_place(rotations[joint], axis, np.radians(column))
        return np.moveaxis(translations, -1, 0), np.moveaxis(rotations, -1, 0)

    def forward(self, rows: slice = _ALL) -> tuple[np.ndarray, np.ndarray]:
        """World positions [T, J, 3] and rotations [T, J, 3, 3]."""
        return forward_kinematics(self.parents, *self.local(rows))

    def end_site(self, name: str, positions: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        """The positions [T, 3] of a joint's End Site, from the result of `forward`."""
        joint = self.names.index(name)
        return positions[:, joint] + rotations[:, joint] @ self.end_sites[name]


def forward_kinematics(
    parents: np.ndarray, translations: np.ndarray, rotations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """World positions [T, J, 3] and rotations [T, J, 3, 3] from those relative to the parents.

    `translations` may be one constant [J, 3]. Parents must come before their children.
    """
    # Time is the last axis here: long rows are several times faster than many 3x3 products.
    world = np.moveaxis(rotations, 0, -1).astype(np.float64, order="C")
    points = np.broadcast_to(translations, rotations.shape[:-1])
    points = np.moveaxis(points, 0, -1).astype(np.float64, order="C")
    for joint, parent in enumerate(parents):
        if parent >= 0:
            points[joint] = points[parent] + np.einsum("ijt,jt->it", world[parent], points[joint])
            world[joint] = np.einsum("ijt,jkt->ikt", world[parent], world[joint])
    return (
        np.ascontiguousarray(np.moveaxis(points, -1, 0)),
        np.ascontiguousarray(np.moveaxis(world, -1, 0)),
    )


def read_bvh(path: Path) -> Trajectories:
    """Read the joints' world positions, and those End Sites that stand for a joint."""
    with explain_parse_errors(path, "a BVH file"), open_text(path) as file:
        bvh = _parse_lines(read_lines(file), str(path))
    check_limit(path, len(bvh.names), MAX_JOINTS, "joints")
    sites = _end_site_labels(bvh)
    writer = RowWriter((len(bvh.names) + len(sites), 3), np.float32)
    for part in blocks(len(bvh), _FRAMES_AT_ONCE):
        pose = bvh.forward(part)
        ends = [bvh.end_site(name, *pose)[:, None] for name in sites]
        writer.append(np.concatenate([pose[0], *ends], axis=1))
    miscounted = f"{path} announces {bvh.announced} frames and holds {len(bvh)}, which are read."
    return Trajectories(
        labels=(*bvh.names, *sites.values()),
        frames=np.arange(len(bvh)),
        positions=writer.finish(),
        fps=bvh.fps,
        unit=None,
        up=Y_UP,
        hierarchy=True,
        notes=(miscounted,) if bvh.announced != len(bvh) else (),
    )


def _end_site_labels(bvh: Bvh) -> dict[str, str]:
    """By joint: the top of the head, and the wrist or ankle of a limb without a hand or foot."""
    labels: dict[str, str] = {}
    for prefix in dict.fromkeys(name[: name.rfind(":") + 1] for name in bvh.names):
        names = [name for name in bvh.names if name[: name.rfind(":") + 1] == prefix]
        joints = dict(zip(standard_names(names, hierarchy=True), names, strict=True))
        heads = [
            name
            for name in names
            if np.any(bvh.end_sites.get(name, 0)) and name.lower().endswith("head")
        ]
        labels |= {name: f"{prefix}HeadTop" for name in heads[:1]}
        for side in SIDES:
            for hinge, end in (("elbow", "wrist"), ("knee", "ankle")):
                name = joints.get(f"{side}_{hinge}", "")
                if f"{side}_{end}" not in joints and np.any(bvh.end_sites.get(name, 0)):
                    labels[name] = f"{prefix}{side}_{end}"
    return labels


def parse_bvh(text: str, name: str) -> Bvh:
    """Parse the text of a complete BVH file; `name` is for messages."""
    bvh = _parse_lines(text.splitlines(), name)
    if bvh.announced != len(bvh):
        raise MocapError(
            f"{name} is not a valid BVH file: it announces {bvh.announced} frames and holds "
            f"{len(bvh)}. Export it again."
        )
    return bvh


def _parse_lines(lines: Iterable[str], name: str) -> Bvh:
    nonblank = (line.replace(",", ".") for line in lines if line and not line.isspace())
    try:
        joints = _read_hierarchy(nonblank)
        count = int(_after_colon(next(nonblank), "frames"))
        fps = _parse_rate(_after_colon(next(nonblank), "frame time"))
        values = _read_values(nonblank, sum(len(joint.channels) for joint in joints), count)
    except (ValueError, ArithmeticError, StopIteration) as error:
        cause = str(error) if isinstance(error, ValueError) else "its header is incomplete"
        raise MocapError(f"{name} is not a valid BVH file: {cause}. Export it again.") from error
    roots = list(accumulate(joint.parent < 0 for joint in joints))
    if roots[-1] > 1 and len({joint.name for joint in joints}) < len(joints):
        for joint, root in zip(joints, roots, strict=True):
            joint.name = f"Skeleton{root:d}:{joint.name.rpartition(':')[2]}"
    return Bvh(
        names=tuple(joint.name for joint in joints),
        parents=np.array([joint.parent for joint in joints]),
        offsets=np.array([joint.offset for joint in joints]),
        end_sites={joint.name: np.array(joint.end) for joint in joints if joint.end},
        channels=tuple(joint.channels for joint in joints),
        values=values,
        fps=fps,
        announced=count,
    )


@dataclass
class _ParsedJoint:
    name: str
    parent: int
    offset: tuple[float, ...] = (0.0, 0.0, 0.0)
    channels: tuple[str, ...] = ()
    end: tuple[float, ...] = ()


def _rotate_in_place(matrix: np.ndarray, axis: int, angle: np.ndarray) -> None:
    """Multiply `matrix` [3, 3, T] from the right by a rotation about one axis, in place."""
    cos, sin = np.cos(angle), np.sin(angle)
    i, j = (axis + 1) % 3, (axis + 2) % 3
    first, second = matrix[:, i], matrix[:, j]
    matrix[:, i], matrix[:, j] = first * cos + second * sin, second * cos - first * sin


def _split_statements(lines: Iterator[str]) -> Iterator[list[str]]:
    """The hierarchy's statements as words; a brace is a statement of its own."""
    for line in lines:
        if line.strip().upper() == "MOTION":
            return
        parts = line.replace("{", "\n{\n").replace("}", "\n}\n").split("\n")
        yield from filter(None, map(str.split, parts))
    raise ValueError("it has no MOTION section")


def _read_hierarchy(lines: Iterator[str]) -> list[_ParsedJoint]:
    joints: list[_ParsedJoint] = []
    stack: list[int] = []  # the blocks that are open
    for keyword, *words in _split_statements(lines):
        keyword = keyword.upper()
        if keyword in ("ROOT", "JOINT") and _END_SITE not in stack:
            joints.append(_ParsedJoint(" ".join(words), stack[-1] if stack else -1))
            stack.append(len(joints) - 1)
        elif keyword == "END" and stack and _END_SITE not in stack:
            stack.append(_END_SITE)
        elif keyword == "}" and stack:
            stack.pop()
        elif keyword == "OFFSET" and stack and stack[-1] == _END_SITE:
            joints[stack[-2]].end = _parse_offset(words)
        elif keyword == "OFFSET" and stack:
            joints[stack[-1]].offset = _parse_offset(words)
        elif keyword == "CHANNELS" and stack and stack[-1] != _END_SITE:
            joints[stack[-1]].channels = _parse_channels(words)
        elif keyword not in ("HIERARCHY", "{") and not keyword.startswith("#"):
            raise ValueError(f"{keyword[:30]!r} is out of place in the hierarchy")
        if len(joints) > _MAX_PARSED_JOINTS:
            raise ValueError(f"it has more than {_MAX_PARSED_JOINTS} joints")
    if stack or not joints:
        raise ValueError("its hierarchy is empty or has an unclosed brace")
    return joints


def _parse_offset(words: list[str]) -> tuple[float, ...]:
    offset = tuple(map(float, words))
    if len(offset) != 3 or not all(map(math.isfinite, offset)):
        raise ValueError(f"OFFSET {' '.join(words)[:60]} is not three numbers")
    return offset


def _parse_channels(words: list[str]) -> tuple[str, ...]:
    channels = tuple(word.lower() for word in words[1:])
    if words[:1] != [str(len(channels))] or not _CHANNELS.issuperset(channels):
        raise ValueError(f"CHANNELS {' '.join(words)[:90]} is not a count and that many channels")
    return channels


def _after_colon(line: str, key: str) -> str:
    found, _, value = line.partition(":")
    if " ".join(found.lower().split()) != key:
        raise ValueError(f"expected '{key.title()}:' and found {line.strip()[:30]!r}")
    return value.strip()


def _parse_rate(frame_time: str) -> float:
    seconds = float(frame_time)
    if not _FRAME_TIME_RANGE[0] < seconds < _FRAME_TIME_RANGE[1]:
        raise ValueError(f"its frame time is {frame_time} s")
    last_digit = 10.0 ** int(Decimal(frame_time).as_tuple().exponent)
    low, high = _RATE_TOLERANCE_RANGE
    return snap_rate(1 / seconds, min(max(last_digit / seconds, low), high))


def _read_values(lines: Iterator[str], width: int, count: int) -> Rows:
    writer = RowWriter((width,), np.float64)
    following = list(islice(lines, _LINES_AT_ONCE))
    while block := following:
        following = list(islice(lines, _LINES_AT_ONCE))
        is_last = not following and 1 < len(writer) + len(block) <= count
        if is_last and len(block[-1].split()) < width:  # the file is cut off
            block.pop()
        try:
            writer.append(
                np.loadtxt(block, ndmin=2, comments=None) if block else np.empty((0, width))
            )
        except ValueError as error:
            frame = len(writer) + next(
                (i for i, line in enumerate(block) if not _holds_numbers(line, width)), 0
            )
            raise ValueError(f"motion row {frame + 1} does not hold {width} numbers") from error
    return writer.finish()


def _holds_numbers(line: str, width: int) -> bool:
    try:
        return len([float(word) for word in line.split()]) == width
    except ValueError:
        return False
