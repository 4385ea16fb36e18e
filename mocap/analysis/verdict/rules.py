"""Threshold rules that turn a take's metrics into findings, advice and an overall verdict."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from mocap.analysis.verdict.findings import (
    MAX_NAMED,
    Finding,
    Level,
    combine_results,
    grade,
    join_facts,
)
from mocap.analysis.verdict.metrics import PersonMetrics, TakeMetrics
from mocap.analysis.verdict.rig_rules import check_cameras, rig_findings
from mocap.data import Source

# docs/viewing.md lists the limits for users. In each pair, a value above the first is CHECK, and
# above the second POOR. The first is tuned on the seeds below 1050 of `python -m
# benchmarks.verdict`, and the rest are chosen.
_ERROR_METRES = (0.04, 0.1)
_MISSING_SHARE = (0.05, 0.25)
_GENERATED_SHARE = (0.35, 0.6)
_BONE_VARIATION = (0.07, 0.15)

_LEG_METRES = (0.13, 1.3)  # from a newborn's to a giant's
_MAX_LEAN_DEGREES = 60.0
_MAX_FLOOR_METRES = 0.12
_ABSENCE_SECONDS = 0.5
_BRIEF_SECONDS, _BRIEF_SHARE = 1.0, 0.25


@dataclass(frozen=True)
class Verdict:
    level: Level
    headline: str
    summary: str
    findings: list[Finding]  # the most serious first
    people: dict[str, Level]
    cameras: dict[str, Level]
    notes: tuple[str, ...]  # the warnings of the stages

    def to_dict(self) -> dict[str, Any]:
        """What `mocap report --json` prints."""
        return {
            "verdict": self.level.label,
            "headline": self.headline,
            "findings": [vars(f) | {"level": f.level.label} for f in self.findings],
            "people": {name: level.label for name, level in self.people.items()},
            "cameras": {name: level.label for name, level in self.cameras.items()},
            "notes": list(self.notes),
        }


@dataclass(frozen=True)
class _Rule:
    """A check of one person, which gives a level and the fact behind it."""

    title: str
    advice: str
    check: Callable[[PersonMetrics], tuple[Level, str]]


def assess(metrics: TakeMetrics) -> Verdict:
    """Apply all rules.

    The take has the level of the worst finding, except that it is poor on account of people only
    if those rated poor have half of all people's frames.
    """
    checks, notes = check_cameras(metrics), metrics.motion.notes
    cameras = {name: level for name, (level, _) in checks.items()}
    if not metrics.people:
        headline, summary = "Nobody was found in this take", "There is no motion to judge."
        findings = [_empty_take_finding(metrics)]
        return Verdict(Level.POOR, headline, summary, findings, {}, cameras, notes)
    findings = [*rig_findings(metrics, checks), *_unseen_joints(metrics)]
    level = max((finding.level for finding in findings), default=Level.GOOD)
    people = dict.fromkeys((person.name for person in metrics.people), Level.GOOD)
    for rule in _person_rules(metrics):
        results = {person.name: rule.check(person) for person in metrics.people}
        people = {name: max(people[name], results[name][0]) for name in people}
        named = {f"Person {name}": result for name, result in results.items()}
        findings.extend(combine_results(rule.title, named, rule.advice))
    poor = sum(person.present for person in metrics.people if people[person.name] is Level.POOR)
    mostly_poor = 2 * poor >= sum(person.present for person in metrics.people)
    level = max(level, min(max(people.values()), Level.POOR if mostly_poor else Level.CHECK))
    headline = {
        Level.GOOD: "This take can be trusted",
        Level.CHECK: "This take is usable, with care",
        Level.POOR: "Do not rely on this take as it is",
    }[level]
    findings.sort(key=lambda finding: -finding.level)
    return Verdict(level, headline, _summarise(people, cameras), findings, people, cameras, notes)


def _summarise(people: dict[str, Level], cameras: dict[str, Level]) -> str:
    """Say what is right, since the findings say only what is wrong."""
    good = [f"Person {name}" for name, level in people.items() if level is Level.GOOD]
    good_limbs = "the limbs in view are nearly complete, mostly measured, and keep their length."
    sentences = (
        ["The cameras agree with each other."] if cameras and not any(cameras.values()) else []
    )
    if len(good) == len(people):
        sentences.append(good_limbs.capitalize())
    elif good:
        who = " and ".join(good) if len(good) <= 2 else f"{len(good)} of the {len(people)} people"
        sentences.append(f"For {who}, {good_limbs}")
    return " ".join(sentences)


def _empty_take_finding(metrics: TakeMetrics) -> Finding:
    facts, advice = "No joint has a position.", "Check that the imported file holds motion."
    if metrics.cameras:
        facts = "No person was seen by two cameras at once."
        advice = (
            "If people were there, look at what each camera detected with `mocap report --video`. "
            "If they are detected, check that the calibration belongs to this take, and that the "
            "cameras filmed at the same time."
        )
    return Finding(Level.POOR, "The take is empty", facts, advice)


def _unseen_joints(metrics: TakeMetrics) -> Iterator[Finding]:
    """Part of a body that is out of view is no fault of the rest."""
    if facts := [f"Person {p.name}: {_name_joints(p.unseen)}" for p in metrics.people if p.unseen]:
        yield Finding(
            Level.GOOD,
            "Some joints are not in view, and stay missing",
            join_facts(facts),
            "The verdict is on the other joints.",
        )


def _name_joints(names: list[str]) -> str:
    """Such as "knees, left ankle"."""
    parts = [name.partition("_")[2] for name in names]
    named = (f"{p}s" if parts.count(p) == 2 else n for p, n in zip(parts, names, strict=True))
    return ", ".join(dict.fromkeys(named)).replace("_", " ")


def _person_rules(metrics: TakeMetrics) -> list[_Rule]:
    fps = metrics.motion.fps
    fill = "Run `mocap complete` to fill short gaps."
    if metrics.motion.stage not in ("triangulated", "masked"):
        fill = "Long gaps are left missing rather than invented."
    return [
        _Rule(
            "The size is not that of a person",
            "The unit of length is probably wrong. Give it with `--units` and run again.",
            lambda p: (
                Level.POOR
                if p.leg_length < _LEG_METRES[0] or p.leg_length > _LEG_METRES[1]
                else Level.GOOD,
                f"the leg is {p.leg_length:.3g} m long",
            ),
        ),
        _Rule(
            "Not upright",
            "That is right for exercise on the floor. Otherwise give the up axis with `--up`.",
            lambda p: (
                Level(p.trunk_lean > _MAX_LEAN_DEGREES and not metrics.cameras),
                f"the trunk leans by {p.trunk_lean:.0f}°",
            ),
        ),
        _Rule(
            "The joints are imprecise",
            "More cameras, at about right angles and closer, more light and tighter clothes give "
            "better joints. Check the calibration too, if there is one.",
            _check_error,
        ),
        _Rule(
            "The feet do not keep to one floor",
            "That is right on stairs, a slope or a box. Otherwise the calibration or the up "
            "direction is off.",
            _check_floor,
        ),
        _Rule(
            "Identities may be mixed up",
            "Look at those frames in `mocap view`: two people may have been swapped.",
            _check_jumps,
        ),
        _Rule(
            "Joints are missing",
            f"{fill} Every joint should be in view of two cameras.",
            lambda p: _check_share(p, Source.MISSING, _MISSING_SHARE),
        ),
        _Rule(
            "Much of the motion is generated",
            "Generated joints are plausible, not observed. Leave them out of measurements: the "
            "CSV and C3D exports mark them.",
            lambda p: _check_share(p, Source.GENERATED, _GENERATED_SHARE),
        ),
        _Rule(
            "Bones change their length",
            "Real bones do not, so the joints are off by about as much."
            + ("" if metrics.motion.stage == "refined" else " `mocap refine` reduces that."),
            lambda p: (
                grade(p.variation, _BONE_VARIATION) if not metrics.cameras else Level.GOOD,
                f"by {p.variation:.0%}",
            ),
        ),
        _Rule(
            "Somebody is lost for a while",
            "That is right if they left the scene. Otherwise add a camera that sees that place.",
            lambda p: _check_absence(p, fps),
        ),
        _Rule(
            "Somebody appears only briefly",
            "It may be a passer-by, a reflection or a piece of another person's track. "
            "`--people N` keeps the N main subjects.",
            lambda p: (
                Level(p.present < min(_BRIEF_SECONDS * fps, _BRIEF_SHARE * len(metrics.frames))),
                f"{p.present / fps:.2g} s from frame {p.span.first}",
            ),
        ),
    ]


def _check_share(
    person: PersonMetrics, source: Source, limits: tuple[float, float]
) -> tuple[Level, str]:
    share = person.shares_in_view[source]
    return grade(float(share), limits), f"{share:.0%} of the limb joints"


def _check_jumps(person: PersonMetrics) -> tuple[Level, str]:
    frames = ", ".join(map(str, person.jumps[:MAX_NAMED]))
    more = f" and {len(person.jumps) - MAX_NAMED} more" if len(person.jumps) > MAX_NAMED else ""
    return Level(bool(person.jumps)), f"the hips jump at frame {frames}{more}"


def _check_error(person: PersonMetrics) -> tuple[Level, str]:
    errors = person.errors
    evidence = {
        errors.from_prior: "how far refinement had to move them",
        errors.from_bones: "the bones' changing lengths before cleaning",
        errors.from_cameras: "the cameras' geometry and noise, and the gaps",
    }.get(errors.largest)
    fact = f"off by about {1000 * errors.largest:.0f} mm on average, judged by {evidence}"
    return grade(errors.largest, _ERROR_METRES), fact


def _check_floor(person: PersonMetrics) -> tuple[Level, str]:
    uneven = person.floor_variation > _MAX_FLOOR_METRES and person.trunk_lean < _MAX_LEAN_DEGREES
    return Level(uneven), f"the floor under them varies by {100 * person.floor_variation:.0f} cm"


def _check_absence(person: PersonMetrics, fps: float) -> tuple[Level, str]:
    if person.longest_absence is None or person.longest_absence.length < _ABSENCE_SECONDS * fps:
        return Level.GOOD, ""
    return (
        Level.CHECK,
        f"{person.longest_absence.length / fps:.1f} s from frame {person.longest_absence.first}",
    )
