"""Motion in-betweening: joins two motions, or generates a range of one motion again."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from itertools import count

import numpy as np

from mmdm.devices import one_thread
from mmdm.inbetween.actions import SIDED, UNSIDED
from mmdm.inbetween.generation import context_frames
from mocap.data import Body, Motion, Progress, Stat, Track
from mocap.errors import MocapError
from mocap.rows import sample_rows
from mocap.skeleton import LIMB_JOINTS
from mocap.stages.inbetween.alignment import convert_to_common, find_alignment, transform_motion
from mocap.stages.inbetween.gap_filling import (
    GapFiller,
    Segment,
    concatenate,
    generated_segment,
    load_model,
)
from mocap.stages.inbetween.prompts import Prompt, read_prompt
from mocap.stages.inbetween.settings import InbetweenSettings

TRAINED_SECONDS = 3.0  # the longest transition in training: 1.5 times 60 frames at 30 a second
MAX_SECONDS = 10.0
_ACTION_SECONDS = 0.9  # No shorter action was learned.
_EXAMPLE_POSES = 100  # of each track, from which the attached points' parent bones are found
_SEAM_SECONDS = 0.35  # of motion at each seam, which gives its velocity and must show the limbs
_MIN_EXTENT = 1e-3  # metres; a pose that is smaller has collapsed to a point
# A transition gets a note if its distance exceeds (factor * speed at the seams + margin) * time
# by more than the tolerance.
_SPEED_FACTOR, _SPEED_MARGIN, _DISTANCE_TOLERANCE = 2, 1.2, 0.05  # none, m/s, metres


@dataclass(frozen=True)
class InbetweenRecord:
    """What in-betweening generated."""

    range: list[int]  # the first frame, and the first after the transition
    samples: dict[str, list[str]]  # by person: the people who hold their alternatives
    actions: tuple[str, ...] = ()  # what the model made of the text, in its order


INBETWEEN = Stat("inbetween", InbetweenRecord)


@dataclass(frozen=True)
class _Gap:
    """One person's motion on both sides of a transition."""

    before: Segment
    after: Segment

    @property
    def frames(self) -> int:
        return int(self.after.frames[0] - self.before.frames[-1]) - 1


def inbetween(
    first: Motion,
    second: Motion,
    settings: InbetweenSettings | None = None,
    *,
    progress: Progress | None = None,
) -> Motion:
    """Join two motions with a generated transition.

    Args:
        first: The motion before the transition. It keeps its frame numbers.
        second: The motion after it, which is converted to the first's frame rate and up axis.
        settings: The transition's length and how it is sampled; None for the defaults.
        progress: Called with the number of people done, and their total.

    Returns:
        One motion: `first`, the transition, and `second` with its frames renumbered to follow.

    Example:
        >>> import mocap
        >>> walk, run = mocap.load("walk/refined.h5"), mocap.load("run/refined.h5")
        >>> joined = mocap.inbetween(walk, run, mocap.InbetweenSettings(frames=20, align=True))
    """
    s, first, second = settings or InbetweenSettings(), _points_only(first), _points_only(second)
    own, _, other = (s.person or "").partition(":")
    first, second = _select_people(first, own, "A"), _select_people(second, other or own, "B")
    _check_length(s.frames, first.fps)
    if len(first.people) == len(second.people) == 1:
        second = replace(
            second, people=dict(zip(first.people, second.people.values(), strict=True))
        )
    first, second, notes = convert_to_common(first, second)
    last = max(int(track.frames[-1]) for track in first.people.values())
    delay = last + s.frames + 1 - min(int(track.frames[0]) for track in second.people.values())
    gaps = _gaps_between(first, second, delay)
    if len(first.people | second.people) > 1:
        notes.append(
            'People with the same number in A and B were joined. `person="0:1"` picks one.'
        )
    if s.align and (ready := [gap for gap in gaps.values() if not _find_problem(gap, first)]):
        seam_frames = _seam_frames(first)
        ends = ready[0].before.tail(seam_frames), ready[0].after.head(seam_frames)
        actions = [cue.action for cue in read_prompt(s.text, load_model(s)).cues]
        second = transform_motion(second, *find_alignment(*ends, ready[0].frames, first, actions))
        gaps = _gaps_between(first, second, delay)
    later = {key: Segment.whole(track, delay) for key, track in second.people.items()}
    unjoined = {key: [Segment.whole(track)] for key, track in first.people.items()}
    for key, segment in later.items():
        unjoined.setdefault(key, []).append(segment)
    notes = [*dict.fromkeys((*first.notes, *second.notes)), *notes]
    result = replace(first, rig=None, stats={}, notes=tuple(notes))
    return _fill_gaps(result, gaps, unjoined, (last + 1, last + 1 + s.frames), s, progress)


def regenerate(
    motion: Motion,
    start: int,
    end: int,
    settings: InbetweenSettings | None = None,
    *,
    progress: Progress | None = None,
) -> Motion:
    """Replace a range of frames with a generated transition.

    Args:
        motion: The motion, which must have a frame on each side of the range.
        start: The number of the first frame to replace.
        end: The number of the first frame after the range, which is kept.
        settings: How the transition is sampled. Its `frames` and `align` are ignored.
        progress: Called with the number of people done, and their total.

    Returns:
        The motion with the frames `start` to `end` - 1 generated.

    Example:
        >>> import mocap
        >>> repaired = mocap.regenerate(mocap.load("walk/refined.h5"), 10, 25)
    """
    if end <= start:
        raise MocapError(f"The range {start}:{end} is empty. END is the first frame that is kept.")
    s = replace(settings or InbetweenSettings(), frames=end - start, align=False)
    _check_length(s.frames, motion.fps)
    motion = _points_only(motion) if isinstance(motion, Body) else motion
    selected, gaps = _select_people(motion, s.person or "", "The motion").people, {}
    for key, track in selected.items():
        stop, resume = map(int, np.searchsorted(track.frames, [start, end]))
        if stop > 0 and resume < len(track.frames):
            gaps[key] = _Gap(Segment(track, 0, stop), Segment(track, resume, len(track.frames)))
    if not gaps:
        spans = ", ".join(f"{t.frames[0]} to {t.frames[-1]}" for t in list(selected.values())[:5])
        raise MocapError(
            f"The range {start}:{end} needs a frame of the same person on each side, and the "
            f"frames are {spans}. Choose a range inside them."
        )
    unjoined = {key: [Segment.whole(t)] for key, t in motion.people.items() if len(t.frames)}
    return _fill_gaps(motion, gaps, unjoined, (start, end), s, progress)


def _points_only(motion: Motion) -> Motion:
    """The motion with positions and sources alone. The rest belongs to its cameras or its fit."""
    people = {key: Track(t.frames, t.positions, t.source) for key, t in motion.people.items()}
    values = {field.name: getattr(motion, field.name) for field in fields(Motion)}
    return replace(Motion(**values), people=people)


def _select_people(motion: Motion, person: str, label: str) -> Motion:
    """The motion with only `person`, or with everybody who has a frame."""
    people = {key: track for key, track in motion.people.items() if len(track.frames)}
    if not people:
        raise MocapError(f"{label} holds no person. Give a motion with somebody in it.")
    if absent := [name for name in LIMB_JOINTS if name not in motion.joint_names]:
        raise MocapError(
            f"{label} lacks {', '.join(absent)}. In-betweening needs the twelve limb joints: "
            "name them with `mapping=`."
        )
    if person and person not in people:
        raise MocapError(f"{label} has no person {person!r}. Choose from {', '.join(people)}.")
    return replace(motion, people={person: people[person]} if person else people)


def _check_length(frames: int, fps: float) -> None:
    if frames > MAX_SECONDS * fps:
        raise MocapError(
            f"{frames} frames last {frames / fps:.1f} s, and a transition can last "
            f"{MAX_SECONDS:g} s at most. Ask for {int(MAX_SECONDS * fps)} frames or fewer."
        )


def _gaps_between(first: Motion, second: Motion, delay: int) -> dict[str, _Gap]:
    gaps = {
        key: _Gap(Segment.whole(track), Segment.whole(second.people[key], delay))
        for key, track in first.people.items()
        if key in second.people
    }
    if not gaps:
        raise MocapError(
            f"A has the people {', '.join(first.people)} and B has {', '.join(second.people)}. "
            'Say whom to join, as in `person="0:1"`.'
        )
    return gaps


def _seam_frames(motion: Motion) -> int:
    return max(round(_SEAM_SECONDS * motion.fps), 2)


def _find_problem(gap: _Gap, motion: Motion) -> str | None:
    """The reason why no transition can be made, or None if one can."""
    if gap.frames > MAX_SECONDS * motion.fps:
        return f"is away for {gap.frames / motion.fps:.0f} s"
    seam_frames, limbs = (
        _seam_frames(motion),
        [motion.joint_names.index(name) for name in LIMB_JOINTS],
    )
    for side, points in (
        ("before", gap.before.tail(seam_frames)),
        ("after", gap.after.head(seam_frames)),
    ):
        lost = [motion.joint_names[j] for j in limbs if np.isnan(points[:, j]).any()]
        if lost:
            return f"has no {', '.join(lost)} in the {_SEAM_SECONDS} s {side} the transition"
        if np.ptp(points[:, limbs], axis=1).max(axis=1).min() < _MIN_EXTENT:
            return f"has all joints in one place just {side} the transition"
    return None


@one_thread()
def _fill_gaps(
    motion: Motion,
    gaps: dict[str, _Gap],
    unjoined: dict[str, list[Segment]],
    frame_range: tuple[int, int],
    s: InbetweenSettings,
    progress: Progress | None,
) -> Motion:
    """Generate a transition in each gap that allows one. Others keep their `unjoined` track."""
    problems = {key: why for key, gap in gaps.items() if (why := _find_problem(gap, motion))}
    notes = [f"No transition for person {key}, who {why}." for key, why in problems.items()]
    if len(problems) == len(gaps):
        raise MocapError(
            f"{' '.join(notes)} Run `mocap complete` first, or cut the motion shorter."
        )
    filler = GapFiller(motion.joint_names, motion.up, motion.fps, s)
    prompt = read_prompt(s.text, filler.net)
    if len(prompt.cues) > min(gap.frames for gap in gaps.values()):
        raise MocapError("The text has more actions than the transition has frames. Shorten it.")
    free_ids = (str(number) for number in count() if str(number) not in unjoined)
    joined: dict[str, Track] = {}
    samples = {
        k: [k, *(next(free_ids) for _ in range(s.samples - 1))] for k in gaps if k not in problems
    }
    for done, (key, keys) in enumerate(samples.items(), start=1):
        joined |= zip(keys, _generate_tracks(filler, gaps[key], motion, prompt, s), strict=True)
        notes += _check_plausibility(key, gaps[key], motion, s)
        if progress:
            progress(done, len(samples))
    if unpaired := [key for key in unjoined if key not in gaps and not s.person]:
        notes.append(
            f"Not on both sides of the transition, so left alone: person {', '.join(unpaired)}."
        )
    notes += _check_prompt(prompt, s.frames / motion.fps)
    actions = tuple(cue.action or cue.words for cue in prompt.cues)
    return replace(
        motion,
        stage="inbetween",
        people={k: joined.get(k) or concatenate(*parts) for k, parts in unjoined.items()} | joined,
        settings={**motion.settings, "inbetween": asdict(s)},
        notes=(*motion.notes, *dict.fromkeys(notes)),
    ).with_stat(INBETWEEN, InbetweenRecord(list(frame_range), samples, actions))


def _generate_tracks(
    filler: GapFiller, gap: _Gap, motion: Motion, prompt: Prompt, s: InbetweenSettings
) -> Iterator[Track]:
    """Generate one whole track for each sample."""
    context = max(context_frames(filler.net, gap.frames, motion.fps), _seam_frames(motion))
    before, after = gap.before.tail(context), gap.after.head(context)
    examples = [
        sample_rows(side.track.positions, _EXAMPLE_POSES) for side in (gap.before, gap.after)
    ]
    parent_bones = filler.assign_bones(np.concatenate([before[-1:], after[:1], *examples]))
    before, after = (np.repeat(points[None], s.samples, axis=0) for points in (before, after))
    for positions in filler.perform(before, after, gap.frames, prompt.cues, parent_bones):
        yield concatenate(
            gap.before, generated_segment(gap.before.frames[-1] + 1, positions), gap.after
        )


def _check_prompt(prompt: Prompt, seconds: float) -> Iterator[str]:
    if prompt.ignored:
        yield f"Unknown words, which the model ignores: {', '.join(prompt.ignored)}."
    if vague := [cue.words for cue in prompt.cues if cue.words]:
        actions = ", ".join((*UNSIDED, *SIDED))
        yield f"{', '.join(vague)}: this has little effect, since it is none of {actions}."
    needed = _ACTION_SECONDS * (len(prompt.cues) - len(vague))
    if seconds < needed:
        yield f"The text needs {needed:g} s or more, and the transition lasts {seconds:.1f} s."


def _check_plausibility(
    person: str, gap: _Gap, motion: Motion, s: InbetweenSettings
) -> Iterator[str]:
    """Notes on a transition that is too long or too fast to be plausible."""
    seconds, seam_frames = (gap.frames + 1) / motion.fps, _seam_frames(motion)
    if gap.frames > TRAINED_SECONDS * motion.fps:
        yield f"The model has learned transitions up to {TRAINED_SECONDS:g} s, not {seconds:.1f} s."
    hips = [motion.joint_names.index(f"{side}_hip") for side in ("left", "right")]
    before, after = (
        x[:, hips].mean(axis=1) for x in (gap.before.tail(seam_frames), gap.after.head(seam_frames))
    )
    speed = np.mean([np.linalg.norm(x[-1] - x[0]) / max(len(x) - 1, 1) for x in (before, after)])
    distance = float(np.linalg.norm(after[0] - before[-1]))
    if (
        distance
        > (_SPEED_FACTOR * speed * motion.fps + _SPEED_MARGIN) * seconds + _DISTANCE_TOLERANCE
    ):
        yield (
            f"Person {person} has to cover {distance:.1f} m in {seconds:.2f} s, far above their "
            "pace, and will slide. Give `align=True`, or more frames."
        )
