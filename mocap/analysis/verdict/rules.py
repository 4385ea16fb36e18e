"""The verdict: the findings of all rules, and the level of the take, each person and camera."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mocap.analysis.verdict.findings import MAX_NAMED, Finding, Level, Moment, join_facts
from mocap.analysis.verdict.identities import open_ambiguities
from mocap.analysis.verdict.intervals import Interval
from mocap.analysis.verdict.metrics import TakeMetrics
from mocap.analysis.verdict.one_view import one_view_findings
from mocap.analysis.verdict.person_rules import Fault, Rule, person_rules
from mocap.analysis.verdict.rig_rules import check_cameras, rig_findings

_HEADLINES = {
    Level.GOOD: "This take can be trusted",
    Level.CHECK: "This take is usable, with care",
    Level.POOR: "Do not rely on this take as it is",
}
_MAX_INTERVALS = 100  # A finding keeps the worst intervals of each person.


@dataclass(frozen=True)
class Verdict:
    level: Level
    headline: str
    summary: str
    findings: list[Finding]  # The most serious is first.
    people: dict[str, Level]
    bystanders: list[str]  # Their faults are notes, which leave the take's level alone.
    cameras: dict[str, Level]
    notes: tuple[str, ...]  # the warnings of the stages

    def to_dict(self) -> dict[str, Any]:
        """The verdict in JSON's types."""
        return {
            "verdict": self.level.label,
            "headline": self.headline,
            "findings": [finding.to_dict() for finding in self.findings],
            "people": {name: level.label for name, level in self.people.items()},
            "bystanders": self.bystanders,
            "cameras": {name: level.label for name, level in self.cameras.items()},
            "notes": list(self.notes),
        }


def assess(take: TakeMetrics) -> Verdict:
    """Apply all rules. The take has the worst level of its rig and its subjects."""
    checks, notes = check_cameras(take), take.motion.notes
    cameras = {name: level for name, (level, _) in checks.items()}
    if not take.people:
        headline, summary = "Nobody was found in this take", "There is no motion to judge."
        return Verdict(Level.POOR, headline, summary, [_empty_take(take)], {}, [], cameras, notes)
    on_cameras = *one_view_findings(take), *rig_findings(take, checks)
    findings = [_name_everybody(finding, take) for finding in on_cameras]
    rig_level = max((finding.level for finding in findings), default=Level.GOOD)
    people = {person.name: Level.GOOD for person in take.people}
    for finding in _ambiguous_identities(take):
        findings.append(finding)
        people |= dict.fromkeys(finding.people, Level.CHECK)
    for rule in person_rules(take.motion.stage):
        faults = {p.name: fault for p in take.people if (fault := rule.check(p, take))}
        people |= {name: max(people[name], fault.level) for name, fault in faults.items()}
        findings.extend(_person_findings(rule, faults, take))
    findings.sort(key=lambda finding: -finding.level)
    level = max(rig_level, _level_of_subjects(people, take))
    bystanders = [name for name in people if name in take.bystanders]
    summary = "" if rig_level is Level.POOR else _summarise(people, bystanders, cameras)
    return Verdict(level, _HEADLINES[level], summary, findings, people, bystanders, cameras, notes)


def _level_of_subjects(levels: dict[str, Level], take: TakeMetrics) -> Level:
    """The worst level, but POOR only if those who are rated so have half of the frames."""
    frames = {p.name: len(p.frames) for p in take.people if p.name not in take.bystanders}
    poor = sum(count for name, count in frames.items() if levels[name] is Level.POOR)
    if 2 * poor >= sum(frames.values()):
        return Level.POOR
    return min(max(levels[name] for name in frames), Level.CHECK)


def _name_everybody(finding: Finding, take: TakeMetrics) -> Finding:
    """Give a finding on the rig the people who are present in its frames."""
    moments = [
        Moment(person.name, max(given.first, person.span.first), min(given.last, person.span.last))
        for given in finding.moments or [Moment(None, take.span.first, take.span.last)]
        for person in take.people
        if given.person in (None, person.name)
    ]
    named = replace(finding, moments=tuple(m for m in moments if m.first <= m.last))
    if not (named.level and named.moments):
        return named
    intervals = [Interval(given.first, given.last) for given in finding.moments] or [take.span]
    whom = f"This concerns {_name_people(named.people)}, in {_name_frames(intervals)}."
    return replace(named, facts=f"{named.facts} {whom}")


def _person_findings(rule: Rule, faults: dict[str, Fault], take: TakeMetrics) -> Iterator[Finding]:
    """Yield one finding on the subjects who have this fault, and one note on the bystanders."""
    spans = {person.name: person.span for person in take.people}
    worst_first = sorted(faults, key=lambda name: -faults[name].level)
    subjects = [name for name in worst_first if name not in take.bystanders]
    bystanders = [name for name in worst_first if name in take.bystanders]
    for names, role in ((subjects, ""), (bystanders, ", a bystander")):
        facts, moments = [], []
        for name in names:
            intervals = faults[name].intervals or [spans[name]]
            facts.append(f"Person {name}{role}: {faults[name].fact}, in {_name_frames(intervals)}")
            moments += [Moment(name, i.first, i.last) for i in intervals[:_MAX_INTERVALS]]
        if names:
            level = faults[names[0]].level if names is subjects else Level.GOOD
            yield Finding(level, rule.title, join_facts(facts), rule.advice, tuple(moments))


def _ambiguous_identities(take: TakeMetrics) -> Iterator[Finding]:
    """Yield the moments at which matching could not tell who is who."""
    facts, moments = [], []
    for ambiguity in open_ambiguities(take):
        frames = _name_frames([Interval(ambiguity.first, ambiguity.last)])
        if len(ambiguity.people) == 1:
            facts.append(f"Person {ambiguity.people[0]} may be somebody else after {frames}")
        else:
            facts.append(f"Persons {' and '.join(ambiguity.people)}, in {frames}")
        moments += [Moment(name, ambiguity.first, ambiguity.last) for name in ambiguity.people]
    if moments:
        only_bystanders = all(moment.person in take.bystanders for moment in moments)
        yield Finding(
            Level.GOOD if only_bystanders else Level.CHECK,
            "People cannot be told apart",
            join_facts(facts),
            "Neither their paths nor their limb lengths show who is who. Look at those frames, "
            "and correct the identities with `mocap edit` if they are wrong.",
            tuple(moments),
        )


def _name_frames(intervals: Sequence[Interval]) -> str:
    """Such as "frame 7", or "frames 7 to 9, 20 to 31"."""
    noun = "frames" if sum(interval.length for interval in intervals) > 1 else "frame"
    named = sorted(intervals[:MAX_NAMED], key=lambda interval: interval.first)
    more = f" and {len(intervals) - MAX_NAMED} more places" if len(intervals) > MAX_NAMED else ""
    return f"{noun} {', '.join(map(str, named))}{more}"


def _summarise(people: dict[str, Level], bystanders: list[str], cameras: dict[str, Level]) -> str:
    """Say what is right, since the findings say only what is wrong."""
    good = [name for name, level in people.items() if level is Level.GOOD]
    good_limbs = "the limbs in view are nearly complete, mostly measured, and keep their length."
    sentences = []
    if len(cameras) > 1 and not any(cameras.values()):
        sentences.append("The cameras agree with each other.")
    if len(good) == len(people):
        sentences.append(good_limbs.capitalize())
    elif good:
        sentences.append(f"For {_name_people(good)}, {good_limbs}")
    if doubtful := [name for name in bystanders if people[name]]:
        sentences.append(f"The headline leaves out {_name_people(doubtful)}, seen far less.")
    return " ".join(sentences)


def _name_people(names: list[str]) -> str:
    if len(names) > 2:
        return f"{len(names)} people"
    return " and ".join(f"Person {name}" for name in names)


def _empty_take(take: TakeMetrics) -> Finding:
    facts, advice = "No limb joint has a position.", "Check that the imported file holds motion."
    if len(take.cameras) == 1:
        facts = "The camera saw nobody's trunk and limbs for long enough."
        advice = "Film the whole body, and look at the detections with `mocap report --video`."
    elif take.cameras:
        facts = "No person was seen by two cameras at once."
        advice = (
            "If people were there, look at what each camera detected, with `mocap report` and "
            "`video=True`. If they are detected, check that the calibration belongs to this take, "
            "and that the cameras filmed at the same time."
        )
    return Finding(Level.POOR, "The take is empty", facts, advice)
