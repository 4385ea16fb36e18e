"""Findings and their levels: what the rules of the verdict produce."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from enum import IntEnum
from typing import Any

MAX_NAMED = 4  # The text of a finding names at most this many people, cameras or intervals.


class Level(IntEnum):
    """How serious a finding is. One that is GOOD only informs."""

    GOOD = 0
    CHECK = 1
    POOR = 2

    @property
    def label(self) -> str:
        """The name in JSON."""
        return ("trusted", "care", "poor")[self]


@dataclass(frozen=True)
class Moment:
    """The frames `first` to `last` of one person, both included."""

    person: str | None  # A rule may give None for everybody. A `Verdict` names each of them.
    first: int
    last: int


@dataclass(frozen=True)
class Finding:
    level: Level
    title: str
    facts: str
    advice: str
    moments: tuple[Moment, ...] = ()  # The worst is first. A rule gives none for the whole take.

    @property
    def people(self) -> list[str]:
        return list(dict.fromkeys(m.person for m in self.moments if m.person is not None))

    @property
    def frame(self) -> int | None:
        """The frame at which to start looking; None in a take with nobody in it."""
        return self.moments[0].first if self.moments else None

    def to_dict(self) -> dict[str, Any]:
        return {
            "level": self.level.label,
            "title": self.title,
            "facts": self.facts,
            "advice": self.advice,
            "people": self.people,
            "frames": [asdict(moment) for moment in self.moments],
        }


Results = dict[str, tuple[Level, str]]  # One check's level and fact, by whom it concerns.


def grade(value: float, limits: tuple[float, float]) -> Level:
    """CHECK above the first limit, and POOR above the second. NaN is GOOD."""
    return Level(sum(value > limit for limit in limits))


def combine_results(title: str, results: Results, advice: str) -> Iterator[Finding]:
    """Yield one finding that names the worst of the results, or none if all are good."""
    found = [(level, f"{name}: {fact}") for name, (level, fact) in results.items() if level]
    found.sort(key=lambda item: -item[0])
    if found:
        yield Finding(found[0][0], title, join_facts([fact for _, fact in found]), advice)


def join_facts(facts: list[str]) -> str:
    more = f". And {len(facts) - MAX_NAMED} more" if len(facts) > MAX_NAMED else ""
    return ". ".join(fact.rstrip(".") for fact in facts[:MAX_NAMED]) + f"{more}."
