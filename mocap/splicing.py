"""Building one person's track from parts of others, a block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mocap.data import MatchedPerson, Source, Track, collect
from mocap.rows import Rows, blocks, read_rows

Person = MatchedPerson | Track

# What an array holds where nothing is known. It is NaN for the arrays that are not listed.
_BLANKS: dict[str, Any] = {
    "detection": -1,
    "keypoints": (np.nan, np.nan, 0),
    "source": Source.MISSING,
    "confidence": 0,
    "error": 1,
    "views": 0,
    "ray_camera": -1,
    "weight": 0,
    "mask": True,
}


class Part(NamedTuple):
    """Some frames of a person."""

    person: Person
    frames: np.ndarray


def splice(parts: Sequence[Part], blank_frames: np.ndarray | None = None) -> Any:
    """Join parts into one person, who also gets empty rows for `blank_frames`.

    Where parts overlap, each camera's detection, or each joint, is from the first that has it.
    """
    extra = [] if blank_frames is None else [blank_frames]
    frames = np.unique(np.concatenate([*(part.frames for part in parts), *extra]))
    layout = {name: rows for part in parts for name, rows in _arrays(part.person).items()}

    def joined() -> Iterator[dict[str, np.ndarray]]:
        for block in blocks(len(frames)) if len(frames) else [slice(0, 0)]:
            arrays = _read(parts[0], frames[block], layout)
            for part in parts[1:]:
                is_open, other = ~_is_known(arrays), _read(part, frames[block], layout)
                is_open &= np.isin(frames[block], part.frames)[:, None]
                for name, values in arrays.items():
                    values[is_open] = other[name][is_open]
            yield arrays

    return type(parts[0].person)(frames, **collect(joined()))


def rows_at(person: Person, name: str, frames: np.ndarray) -> np.ndarray:
    """Return one of a person's arrays in these frames, blank in those that they lack."""
    return _read(Part(person, person.frames), frames, {name: _arrays(person)[name]})[name]


def _arrays(person: Person) -> dict[str, Rows]:
    if isinstance(person, Track):
        return person.arrays()
    arrays = {"detection": person.detection, "keypoints": person.keypoints}
    return arrays if person.relative is None else arrays | {"relative": person.relative}


def _read(part: Part, frames: np.ndarray, layout: dict[str, Rows]) -> dict[str, np.ndarray]:
    is_present, own = np.isin(frames, part.frames), _arrays(part.person)
    rows = np.searchsorted(part.person.frames, frames[is_present])
    arrays = {}
    for name, like in layout.items():
        arrays[name] = np.full(
            (len(frames), *like.shape[1:]), _BLANKS.get(name, np.nan), like.dtype
        )
        if name in own:
            arrays[name][is_present] = read_rows(own[name], rows)
    return arrays


def _is_known(arrays: dict[str, np.ndarray]) -> np.ndarray:
    if "detection" in arrays:
        return arrays["detection"] >= 0
    return np.isfinite(arrays["positions"][..., 0])
