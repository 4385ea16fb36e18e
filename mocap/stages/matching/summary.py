"""What matching measures for the verdict. Importing this loads no compiled code."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mocap.data import MatchedPerson, Stat
from mocap.rows import blocks


@dataclass(frozen=True)
class Ambiguity:
    """Frames across which it is uncertain who is who.

    Two people may have been exchanged there, or be one. A single person may be two.
    """

    people: tuple[str, ...]
    first: int
    last: int


AMBIGUITIES = Stat("ambiguous_identities", tuple[Ambiguity, ...])
# By camera: of the frames in which some camera sees a person, the share in which this one does.
COVERAGE = Stat("camera_coverage", dict[str, float])


def measure_coverage(people: Iterable[MatchedPerson], cameras: Sequence[str]) -> dict[str, float]:
    """Return the value of `COVERAGE`, which is empty if there is nobody."""
    seen, frames = np.zeros(len(cameras)), 0
    for person in people:
        for block in blocks(len(person.frames)):
            sees = person.detection[block] >= 0
            seen += sees.sum(axis=0)
            frames += int(sees.any(axis=1).sum())
    return dict(zip(cameras, (seen / frames).tolist(), strict=True)) if frames else {}
