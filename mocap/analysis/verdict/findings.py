"""Findings and their levels: what the rules of the verdict produce."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

MAX_NAMED = 4  # people, cameras or frames that one finding names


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
class Finding:
    level: Level
    title: str
    facts: str
    advice: str


Results = dict[str, tuple[Level, str]]  # of one check, with the fact behind it, by whom it concerns


def grade(value: float, limits: tuple[float, float]) -> Level:
    """The level of a value against a pair of limits. NaN is GOOD."""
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
