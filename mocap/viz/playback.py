"""Random access to the frames of a stage file, as stick figures, reading a block at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mocap.data import Motion, Source, Track
from mocap.errors import MocapError
from mocap.io.stagefile.hdf5 import opened
from mocap.io.stagefile.workspace import MOTION_STAGES, current_stages, find_stage_file
from mocap.skeleton import BODY_JOINTS, FINGER_JOINTS, LIMB_JOINTS, bones
from mocap.viz import palette

_MAX_MARKERS = 30  # are drawn of an unknown skeleton, which keeps the report legible
_FINGER_THICKNESS = 0.3  # as a fraction of the limbs' thickness

_BLOCK_ROWS = 256  # are read at a time, so that a seek stays quick


@dataclass(frozen=True, eq=False)
class StickFigure:
    """The K joints and B bones that are drawn: the body, perhaps with fingers, but no face.

    Of a marker set with no known bones, the first markers are drawn.
    """

    names: tuple[str, ...]
    joints: np.ndarray  # int [K] their indices on the motion's J axis
    bones: np.ndarray  # int [B, 2] indices into `names`

    @classmethod
    def from_joint_names(cls, joint_names: Sequence[str], fingers: bool = False) -> StickFigure:
        names = tuple(n for n in (*BODY_JOINTS, *FINGER_JOINTS * fingers) if n in joint_names)
        names = names if bones(names) else tuple(joint_names[:_MAX_MARKERS])
        joints = np.array([joint_names.index(name) for name in names], int)
        return cls(names, joints, np.array(bones(names), int).reshape(-1, 2))

    @property
    def limbs(self) -> list[int]:
        """The indices of the limb joints, on which a take is assessed; all, if there are none."""
        return self.indices(LIMB_JOINTS) or list(range(len(self.names)))

    @cached_property
    def thickness(self) -> np.ndarray:
        """[K] the size at which each joint is drawn, and the bone that leads to it: 1 or less."""
        return np.where(np.isin(self.names, FINGER_JOINTS), _FINGER_THICKNESS, 1.0)

    def indices(self, wanted: Sequence[str]) -> list[int]:
        """The indices in `names` of the wanted joints, skipping those that the figure lacks."""
        return [self.names.index(name) for name in wanted if name in self.names]

    def colours(self, index: int, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """uint8 [K, 3] and [B, 3] for a person's joints and bones. The left side is lighter."""
        colour = palette.person_colour(index)
        left = np.array([name.startswith("left_") for name in self.names])
        tones = np.array([colour, palette.lighten(colour)], np.uint8)
        joints = tones[left.astype(int)]
        joints[source == Source.GENERATED] = palette.GENERATED
        return joints, tones[left[self.bones].all(axis=1).astype(int)]


@dataclass(frozen=True, eq=False)
class PoseRows:
    """Rows of one person's track, reduced to a stick figure's K joints."""

    frames: np.ndarray  # int64 [N]
    positions: np.ndarray  # [N, K, 3] metres
    source: np.ndarray  # [N, K]
    before: np.ndarray  # [N, K, 3] as measured, before completion
    uncertainty: np.ndarray  # [N, K] metres; NaN for none

    @classmethod
    def read(cls, track: Track, rows: slice, figure: StickFigure) -> PoseRows:
        positions = track.positions[rows][:, figure.joints]
        known = np.isfinite(positions).all(axis=-1)
        positions = np.where(known[..., None], positions, np.nan)
        source = np.where(known, track.source[rows][:, figure.joints], np.uint8(Source.MISSING))
        if track.measured is None:
            before = np.where((source == Source.MEASURED)[..., None], positions, np.nan)
        else:
            before = track.measured[rows][:, figure.joints]
        if track.uncertainty is None:
            uncertainty = np.full(source.shape, np.nan, np.float32)
        else:
            uncertainty = track.uncertainty[rows][:, figure.joints]
        return cls(track.frames[rows], positions, source, before, uncertainty)

    @classmethod
    def join(cls, parts: list[PoseRows]) -> PoseRows:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, key: int | np.ndarray) -> PoseRows:
        """Some rows; an integer gives one, without the N axis."""
        return PoseRows(*(array[key] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class PersonPose:
    """One person in one frame."""

    name: str
    index: int  # their index in Motion.people, which gives the colour
    pose: PoseRows  # one row, without the N axis


class Playback:
    """Reads any frame. It caches one block of rows for each person in the latest frame."""

    def __init__(self, motion: Motion) -> None:
        self.motion = motion
        self.figure = StickFigure.from_joint_names(motion.joint_names, fingers=True)
        self.frames = frames_with_people(motion)
        self._tracks = [
            (index, name, track)
            for index, (name, track) in enumerate(motion.people.items())
            if len(track.frames)
        ]
        self._blocks: dict[tuple[str, int], PoseRows] = {}

    def at(self, frame: int) -> list[PersonPose]:
        """Everybody with a known joint in this frame."""
        people, blocks = [], {}
        for index, name, track in self._tracks:
            if not track.frames[0] <= frame <= track.frames[-1]:
                continue
            row = int(np.searchsorted(track.frames, frame))
            start = row - row % _BLOCK_ROWS
            blocks[name, start] = block = self._blocks.get((name, start)) or PoseRows.read(
                track, slice(start, start + _BLOCK_ROWS), self.figure
            )
            if track.frames[row] == frame and block.source[row - start].any():
                people.append(PersonPose(name, index, block[row - start]))
        self._blocks = blocks
        return people


def frames_with_people(motion: Motion) -> np.ndarray:
    """int64, increasing: every frame that is in somebody's track."""
    frames = [track.frames for track in motion.people.values()]
    return np.unique(np.concatenate([np.empty(0, np.int64), *frames]))


def was_cleaned(motion: Motion) -> bool:
    """Whether the motion also holds the measured positions from before completion."""
    return any(track.measured is not None for track in motion.people.values())


def format_time(seconds: float, decimals: int = 1) -> str:
    """Format as "4.2 s", or as "12:04.2" from a minute on."""
    minutes, rest = divmod(round(seconds, decimals), 60)
    if minutes <= 0:
        return f"{seconds:.{decimals}f} s"
    return f"{minutes:.0f}:{rest:0{decimals + 2 + (decimals > 0)}.{decimals}f}"


@contextmanager
def opened_motion(
    out: Path, stage: str | None, earlier: str | None = None
) -> Iterator[tuple[Motion, Any]]:
    """Open a motion stage, and the `earlier` stage if the motion was made from it (else None)."""
    path = find_stage_file(out, stage)
    with ExitStack() as stack:
        motion = stack.enter_context(opened(path))
        if not isinstance(motion, Motion):
            raise MocapError(
                f"{path} holds no 3D motion. Choose a `stage=` from {', '.join(MOTION_STAGES)}."
            )
        current = current_stages(out) if earlier and motion.rig else {}
        is_current = earlier is not None and {earlier, path.stem} <= current.keys()
        yield motion, stack.enter_context(opened(current[str(earlier)])) if is_current else None


def take_name(out: Path) -> str:
    """A title from the last two folder names, since the last alone is usually `mocap-out`."""
    return " / ".join(out.resolve().parts[1:][-2:])
