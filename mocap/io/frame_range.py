"""The range of source frames to which a take is cut."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from mocap.data import Detections, Motion, Track, View
from mocap.errors import MocapError
from mocap.rows import Rows, RowWriter, blocks

if TYPE_CHECKING:
    from mocap.io.video.reading import Frame

Take = TypeVar("Take", bound=Detections | Motion)

_NO_END = 2**62
_SAME_RATE = 0.05  # A phone's rate varies by less than this share, and 25 differs from 30 by more.


def parse_range(text: str | None) -> range | None:
    """The frame numbers from START to END - 1. Either may be left out."""
    if text is None:
        return None
    if found := re.fullmatch(r"\s*(\d{0,18})\s*:\s*(\d{0,18})\s*", text):
        frames = range(int(found[1] or 0), int(found[2] or _NO_END))
        if frames:
            return frames
    raise MocapError(f"`range=` is {text}. Write it like 100:400, for frames 100 to 399, or 100:.")


def at_rate(frames: range, rate: float | None, first_rate: float | None) -> range:
    """The frames of a camera that cover the same time as these of the first camera."""
    if not rate or not first_rate or abs(rate / first_rate - 1) < _SAME_RATE:
        return frames
    return range(*(min(round(n * rate / first_rate), _NO_END) for n in (frames.start, frames.stop)))


def frames_within(
    source: Iterator[Frame], frames: range | None, path: Path, resumed: bool
) -> Iterator[Frame]:
    """The footage's frames in the range; nothing after it is decoded."""
    found = resumed or frames is None
    for frame in source:
        if frames and frame.number >= frames.stop:
            break
        if not frames or frame.number >= frames.start:
            found = True
            yield frame
    if not found:
        raise MocapError(f"`range=` holds no frame of {path}. Choose another, or leave it out.")


def cut(take: Take, frames: range | None) -> Take:
    """Keep these frames of every camera or person. Frames keep their numbers."""
    if frames is None:
        return take
    parts: tuple[View | Track, ...]
    parts = take.views if isinstance(take, Detections) else tuple(take.people.values())
    rates = [_rate(part) for part in parts]
    spans = [at_rate(frames, rate, rates[0]) for rate in rates]
    rows = [
        slice(*np.searchsorted(part.frames, [span.start, span.stop]))
        for part, span in zip(parts, spans, strict=True)
    ]
    if not any(own.stop > own.start for own in rows):
        numbers = np.concatenate([np.zeros(0, np.int64), *(part.frames for part in parts)])
        has = f"frames {numbers.min()} to {numbers.max()}" if len(numbers) else "none there"
        raise MocapError(f"`range=` holds no frame of the take, which has {has}. Choose another.")
    if isinstance(take, Detections):
        return replace(take, views=tuple(map(_cut_view, take.views, rows)))
    people = {
        name: Track(track.frames[own], **{k: _copy(x, own) for k, x in track.arrays().items()})
        for (name, track), own in zip(take.people.items(), rows, strict=True)
        if own.stop > own.start
    }
    return replace(take, people=people)


def _rate(part: View | Track) -> float | None:
    if not isinstance(part, View) or part.times is None or len(part.times) < 2:
        return None
    return float(np.ptp(part.frames) / np.ptp(part.times))


def _cut_view(view: View, rows: slice) -> View:
    values = {f.name: getattr(view, f.name) for f in fields(view)}
    by_frame: dict[str, Any]
    by_frame = {k: x[rows] for k, x in values.items() if isinstance(x, np.ndarray) and x.ndim == 1}
    keypoints = _copy(view.landmarks, slice(view.starts[rows.start], view.starts[rows.stop]))
    return replace(view, **by_frame).with_landmarks(keypoints)


def _copy(rows: Rows, part: slice) -> Rows:
    writer = RowWriter(rows.shape[1:], rows.dtype)
    for block in blocks(part.stop - part.start):
        writer.append(rows[part.start + block.start : part.start + block.stop])
    return writer.finish()
