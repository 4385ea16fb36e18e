"""The values that pass from one stage to the next.

T counts frames, V cameras and J joints. A frame's time is its number over `fps`. Frame numbers
increase and may have holes. Fields typed `Rows` may lie on disk: read them by slices.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from calib.camera import Rig
from mocap.rows import Rows, RowWriter

Progress = Callable[[int, int], None]  # called with the work done and the work in all


class Source(IntEnum):
    """Where a joint's position comes from."""

    MISSING = 0
    MEASURED = 1
    GENERATED = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What every stage's value holds."""

    joint_names: tuple[str, ...]
    fps: float
    settings: dict[str, Any] = field(default_factory=dict)  # by stage; plain JSON values
    stats: dict[str, Any] = field(default_factory=dict)  # measurements; plain JSON values
    notes: tuple[str, ...] = ()  # warnings of this and the earlier stages, in the user's words


@dataclass(frozen=True, eq=False)
class View:
    """One camera's detections: any number of people a frame, in no order."""

    name: str
    frames: np.ndarray  # int64 [T] the source's frame numbers, those with nobody in them too
    counts: np.ndarray  # int32 [T] detections in each frame
    keypoints: Rows  # float32 [sum(counts), J, 3] x, y in pixels, confidence; unseen: NaN, NaN, 0
    times: np.ndarray | None = None  # float64 [T] seconds, where the source has timestamps
    size: tuple[int, int] | None = None  # width, height in pixels
    path: str | None = None  # the video or image folder

    @cached_property
    def starts(self) -> np.ndarray:
        """int64 [T + 1]: row t's detections are keypoints[starts[t] : starts[t + 1]]."""
        return np.concatenate([[0], np.cumsum(self.counts, dtype=np.int64)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Detections(Result):
    """2D keypoints of every camera."""

    views: tuple[View, ...]  # in natural name order


@dataclass(frozen=True, eq=False)
class Sightings:
    """One person as the cameras see them, from their first frame to their last."""

    frames: np.ndarray  # int64 [T]
    detection: Rows  # int16 [T, V] which of the frame's detections; -1 for none
    keypoints: Rows  # float32 [T, V, J, 3] as in View, with left-right swaps mended


@dataclass(frozen=True, eq=False, kw_only=True)
class Matches(Result):
    """Detections sorted into people."""

    rig: Rig  # in metres, with `up`; its cameras are the V axis
    frames: np.ndarray  # int64 every frame of the take
    noise: np.ndarray  # [V] each camera's measured keypoint noise, pixels a coordinate
    people: dict[str, Sightings]  # "0", "1", ...


@dataclass(frozen=True, eq=False)
class Track:
    """One person's motion. The optional fields are there as far as a stage has them."""

    frames: np.ndarray  # int64 [T]
    positions: Rows  # float32 [T, J, 3] metres; NaN = unknown
    source: Rows  # uint8 [T, J] a Source
    confidence: Rows | None = None  # float32 [T, J] the sum of the used views' confidences
    error: Rows | None = None  # float32 [T, J] triangulation error sigma in [0, 1]; 1 if missing
    views: Rows | None = None  # uint8 [T, J] cameras used; 1 where there is only a ray
    covariance: Rows | None = None  # float32 [T, J, 3, 3] m^2 of the measurement; NaN for none
    ray_camera: Rows | None = None  # int16 [T, J] the one camera that sees a joint; else -1
    ray_direction: Rows | None = None  # float32 [T, J, 3] unit, world axes, from that camera
    ray_noise: Rows | None = None  # float32 [T, J] that ray's standard deviation in radians
    weight: Rows | None = None  # float32 [T, J] the masking weight
    mask: Rows | None = None  # bool [T, J] True = to be generated
    measured: Rows | None = None  # float32 [T, J, 3] the positions before completion
    uncertainty: Rows | None = None  # float32 [T, J] metres: the radius that holds the truth at 90%

    def arrays(self) -> dict[str, Rows]:
        """Every field that is there, by name, but `frames`."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "frames"}
        return {name: rows for name, rows in values.items() if rows is not None}


@dataclass(frozen=True, eq=False, kw_only=True)
class Motion(Result):
    """3D motion of every person, in the input's own world axes."""

    stage: str  # triangulated, masked, completed, refined or inbetween
    up: np.ndarray  # [3] unit vector
    people: dict[str, Track]
    rig: Rig | None = None  # None for imported motion


def collect(parts: Iterable[Mapping[str, np.ndarray]]) -> dict[str, Any]:
    """Join consecutive blocks of named arrays, as keyword arguments for `Track` or `replace`."""
    writers: dict[str, RowWriter] = {}
    for part in parts:
        for name, block in part.items():
            if name not in writers:
                writers[name] = RowWriter(block.shape[1:], block.dtype)
            writers[name].append(block)
    return {name: writer.finish() for name, writer in writers.items()}
