"""The moments at which matching could not tell who is who, as the user's edits leave them."""

from __future__ import annotations

from dataclasses import replace

from mocap.analysis.verdict.metrics import TakeMetrics
from mocap.io.frame_range import parse_range
from mocap.io.stagefile.edit_list import OUTCOMES, Edit
from mocap.stages.matching.summary import AMBIGUITIES, Ambiguity

_NEAR_SECONDS = 0.5  # A swap that starts or ends this near to an ambiguity settles it.


def open_ambiguities(take: TakeMetrics) -> list[Ambiguity]:
    """The ambiguities that no edit has settled, under the people's present names."""
    motion = take.motion
    ambiguities = list(motion.stat(AMBIGUITIES) or ())
    for outcome in motion.stat(OUTCOMES) or ():
        if outcome.problem is None:
            edited = (
                _apply(outcome.applied, each, _NEAR_SECONDS * motion.fps) for each in ambiguities
            )
            ambiguities = [each for each in edited if each]
    spans, still_open = {person.name: person.span for person in take.people}, []
    for ambiguity in ambiguities:  # One of whose sides was deleted or trimmed away is settled too.
        people = tuple(name for name in ambiguity.people if name in spans)
        before = any(spans[name].first <= ambiguity.first for name in people)
        after = any(spans[name].last >= ambiguity.last for name in people)
        if before and after:
            still_open.append(replace(ambiguity, people=people))
    return still_open


def _apply(edit: Edit, ambiguity: Ambiguity, near: float) -> Ambiguity | None:
    """The ambiguity after a swap or a merge; None if that settles it."""
    if edit.kind not in ("swap", "merge"):
        return ambiguity
    first, second = edit.people
    if frames := parse_range(edit.range):
        ends = frames.start, frames.stop
        is_near = any(ambiguity.first - near <= end <= ambiguity.last + near for end in ends)
        if is_near and not {first, second}.isdisjoint(ambiguity.people):
            return None
        names = {first: second, second: first} if ambiguity.first in frames else {}
    elif {first, second} <= set(ambiguity.people):
        return None
    else:
        names = {second: first}
    return replace(ambiguity, people=tuple(names.get(name, name) for name in ambiguity.people))
