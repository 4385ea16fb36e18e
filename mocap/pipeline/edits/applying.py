"""What each kind of edit does to matches or to motion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mocap.data import Body, Matches, Motion
from mocap.errors import MocapError
from mocap.io.frame_range import parse_range
from mocap.io.stagefile.edit_list import EDITS_FILE, OUTCOMES, Edit, EditOutcome, edits_of, without
from mocap.pipeline.edits.identity import identify, timeline
from mocap.pipeline.edits.repair import repair
from mocap.splicing import Part, Person, splice

Take = TypeVar("Take", Matches, Motion)


def apply_edit(take: Take, edit: Edit) -> Take:
    """Apply an edit to a result in memory, as for a preview. No file changes.

    Args:
        take: `Matches`, or a `Motion` that is no `Body`. A repair needs a `Motion`.
        edit: The edit.

    Returns:
        The edited result.

    Raises:
        MocapError: The edit does not fit the take.

    Example:
        >>> motion = mocap.load("mocap-out/refined.h5")
        >>> start = mocap.apply_edit(motion, mocap.Edit("trim", range=":20"))
    """
    if isinstance(take, Body):
        raise MocapError("A body cannot be edited. Edit the motion, and fit the body again.")
    edit = identify(edit, take)
    span = parse_range(edit.range) or range(0)
    if edit.kind == "repair":
        if not isinstance(take, Motion):
            raise MocapError("A repair needs 3D motion. Triangulate first.")
        return repair(take, edit, span)
    people: dict[str, Any] = dict(take.people)
    if edit.kind == "swap":
        people |= _swap(people, edit, span)
    elif edit.kind == "merge":
        kept, merged = edit.people
        people[kept] = _merge(people[kept], people.pop(merged), timeline(take))
    elif edit.kind == "trim":
        people |= _trim(people, edit, span)
        if isinstance(take, Matches) and not edit.people:
            take = replace(take, frames=_within(take.frames, span))
    else:
        people = {name: person for name, person in people.items() if name not in edit.people}
    return replace(take, people={name: each for name, each in people.items() if len(each.frames)})


def apply_pending(take: Take, edits: Sequence[Edit]) -> Take:
    """Apply the edits that a result has not met yet. One that does not fit leaves a note."""
    for edit in without(edits, edits_of(take)):
        try:
            outcome = EditOutcome(edit, people=identify(edit, take).people)
            take = apply_edit(take, outcome.applied)
        except MocapError as error:
            outcome = EditOutcome(edit, str(error))
            note = (
                f"The edit '{edit}' no longer fits the take, and is not applied. {error} It stays "
                f"in {EDITS_FILE} until `mocap edit undo` removes it."
            )
            take = replace(take, notes=(*take.notes, note))
        take = take.with_stat(OUTCOMES, (*(take.stat(OUTCOMES) or ()), outcome))
    return take


def _within(frames: np.ndarray, span: range) -> np.ndarray:
    return frames[(frames >= span.start) & (frames < span.stop)]


def _require_frames(people: dict[str, Person], names: Sequence[str], span: range) -> None:
    frames = np.concatenate([np.zeros(0, np.int64), *(people[name].frames for name in names)])
    if not len(_within(frames, span)):
        present = f" They are in frames {frames.min()} to {frames.max()}." if len(frames) else ""
        raise MocapError(f"The range holds no frame of these people.{present}")


def _swap(people: dict[str, Person], edit: Edit, span: range) -> dict[str, Person]:
    _require_frames(people, edit.people, span)
    swapped = {}
    for name, other in (edit.people, edit.people[::-1]):
        own, taken = people[name], people[other]
        outside = np.setdiff1d(own.frames, _within(own.frames, span))
        swapped[name] = splice([Part(own, outside), Part(taken, _within(taken.frames, span))])
    return swapped


def _merge(first: Person, second: Person, frames: np.ndarray) -> Person:
    """The frames between the two tracks get empty rows, which completion may fill."""
    ends = np.concatenate([first.frames[-1:], second.frames[-1:]])
    starts = np.concatenate([first.frames[:1], second.frames[:1]])
    between = _within(frames, range(ends.min(), starts.max()))
    return splice([Part(first, first.frames), Part(second, second.frames)], between)


def _trim(people: dict[str, Person], edit: Edit, span: range) -> dict[str, Person]:
    names = edit.people or tuple(people)
    _require_frames(people, names, span)
    return {
        name: splice([Part(people[name], _within(people[name].frames, span))]) for name in names
    }
