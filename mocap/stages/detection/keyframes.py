"""Adaptive key frame selection: a regular grid, subdivided where interpolation would be poor.

The detector tracks people on the grid. A span between two key frames is then bisected for as long
as someone's joints accelerate in it, or someone appears or disappears. Only those people are
detected again, in crops at their interpolated positions.
"""

from __future__ import annotations

import math
import re
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from calib import arrays
from mocap.io.video.reading import Frame
from mocap.stages.detection.bridging import Key, Span, link
from mocap.stages.detection.interface import CONFIDENCE, XY, Detector, State
from mocap.stages.detection.settings import Quality

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # Its multiples are evenly spread, modulo 1.
_RATE_TOLERANCE = 0.02  # This lets 60.1 frames a second count as 60.
_MAX_STRIDE = 12  # The frames between two key frames are held in memory.
_CONTACT_TOLERANCE = 0.7  # This scales the tolerance of people whose boxes overlap.
_UNKNOWN_BEND = 0.3  # At a chunk's end, the velocity may change by this share of itself.
_PAST = ("older", "newer")  # The state keeps the last two key frames under these names.


@dataclass(frozen=True)
class KeyFrames:
    """One camera's grid of key frames, and the tolerance at which it is subdivided."""

    stride: int = 1  # frames
    phase: int = 0
    tolerance: float = math.inf

    @classmethod
    def for_camera(cls, name: str, fps: float | None, quality: Quality) -> KeyFrames:
        """The phase staggers the cameras. It follows from the name, so each can run on its own."""
        if fps is None or quality.key_rate is None:
            return cls()
        stride = min(max(1, math.ceil(fps / quality.key_rate - _RATE_TOLERANCE)), _MAX_STRIDE)
        numbers = re.findall(r"\d{1,9}", name)
        number = int(numbers[-1]) if numbers else zlib.crc32(name.encode(errors="replace"))
        return cls(stride, int(number * _GOLDEN_RATIO % 1 * stride), quality.tolerance)

    def is_on_grid(self, number: int, previous: int) -> bool:
        """Whether a grid point lies after the previous frame's number, and up to this one's."""
        return (number - self.phase) // self.stride > (previous - self.phase) // self.stride

    def detect(
        self, detector: Detector, frames: Iterable[Frame], state: State
    ) -> tuple[list[np.ndarray | None], State]:
        """Each frame's people, or None if it is no key frame; and the next state.

        A chunk's last frame is always a key frame, and so is the footage's first.
        """
        past = [Key(int(state[f"{n}_frame"]), state[f"{n}_people"]) for n in _PAST if state]
        chunk: dict[int, Frame] = {}
        grid: list[int] = []

        def grid_frames() -> Iterator[Frame]:
            previous = int(past[-1].time) if past else None
            for frame in frames:
                chunk[frame.number] = frame
                if previous is None or self.is_on_grid(frame.number, previous):
                    grid.append(frame.number)
                    yield frame
                previous = frame.number
            if grid[-1:] != [frame.number]:
                grid.append(frame.number)
                yield frame

        people, state = detector(grid_frames(), state)
        keys = [*past, *map(Key, grid, people)]
        self._subdivide(detector, chunk, keys)
        for name, key in zip(_PAST, [keys[0], *keys][-2:], strict=True):
            state = state | {f"{name}_frame": np.array(key.time), f"{name}_people": key.people}
        found = {key.time: key.people[:, : len(detector.joint_names)] for key in keys}
        return [found.get(number) for number in chunk], state

    def _subdivide(self, detector: Detector, chunk: dict[int, Frame], keys: list[Key]) -> None:
        """Insert key frames, by halving the spans that need it until none does."""
        index = 1
        while index < len(keys):
            start, end = keys[index - 1 : index + 1]
            inner = [number for number in chunk if start.time < number < end.time]
            before = keys[index - 2] if index > 1 else None
            span = Span(before, start, end, keys[index + 1] if index + 1 < len(keys) else None)
            if inner and (key := self._bisect(detector, span, chunk[inner[len(inner) // 2]])):
                keys.insert(index, key)
            else:
                index += 1

    def _bisect(self, detector: Detector, span: Span, frame: Frame) -> Key | None:
        """Detect in a frame within the span those who need it. None if nobody does."""
        (people,) = span.at(np.array([frame.number]))
        unpaired = [
            np.delete(key.people, paired, 0)
            for key, paired in zip((span.start, span.end), span.pairs, strict=True)
        ]
        expected = np.concatenate([people, *unpaired])
        errors = np.full(len(expected), np.inf)
        errors[: len(people)] = interpolation_error(span)
        tolerances = self.tolerance * np.where(_overlaps(expected), _CONTACT_TOLERANCE, 1)
        wanted = np.flatnonzero(errors > tolerances).tolist()
        if not wanted:
            return None
        kept = dict(enumerate(people))
        found = detector.redetect(frame, expected[..., XY], wanted)
        frame.release()
        for index, person in zip(wanted, found, strict=True):
            if person is not None and index in link(expected, person[None])[0]:
                kept[index] = person
        rows = np.array(list(kept.values()), np.float32).reshape(-1, *expected.shape[1:])
        return Key(frame.number, rows)


def interpolation_error(span: Span) -> np.ndarray:
    """[N] how far each person's worst joint may stray from its chord, as a share of their size.

    A parabola strays by a quarter of its tangent's difference from the chord. Joints are weighted
    by their squared confidence, since more frames do not help where the detector only guesses.
    """
    confidence = span.ends[..., CONFIDENCE].min(0)
    bends = np.linalg.norm(span.bends, axis=-1).max(0)
    if span.after is None:
        chords = np.linalg.norm(span.ends[1, ..., XY] - span.ends[0, ..., XY], axis=-1)
        bends = np.fmax(bends, _UNKNOWN_BEND * chords)
    return (bends / 4 * confidence**2).max(1) / np.fmax(arrays.extent(span.ends[0, ..., XY]), 1)


def _overlaps(people: np.ndarray) -> np.ndarray:
    """bool [P]: whose bounding box meets another's."""
    joints = np.where(people[..., CONFIDENCE, None] > 0, people[..., XY], np.nan)
    low, high = np.fmin.reduce(joints, 1), np.fmax.reduce(joints, 1)
    return ((low[:, None] < high) & (low < high[:, None])).all(2).sum(1) > 1
