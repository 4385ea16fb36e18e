"""Export to other tools' formats: the library side of `mocap export`.

TRC, C3D and CSV hold a motion's joints. The CSV's angles and all animation come from its body.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from mocap.body.retarget.animation import Performance, Scene
from mocap.body.retarget.figure import BVH_CONVENTIONS, CONVENTIONS, PLAIN, build_figure
from mocap.body.retarget.humanoid import Humanoid
from mocap.body.retarget.timeline import Timeline
from mocap.body.stage import REQUIREMENT, as_body
from mocap.data import Body, Motion, Progress, Source, Track, World, frame_span
from mocap.errors import MocapError
from mocap.geometry.vectors import Y_UP, align_up, angle_between
from mocap.io.filesystem import atomic_path, discard, lock_folder, results_below
from mocap.io.frame_range import parse_range
from mocap.io.limits import MAX_EMPTY_FRAMES, MAX_FRAMES
from mocap.io.motion.bvh_writer import write_bvh
from mocap.io.motion.c3d import write_c3d
from mocap.io.motion.character import Figure
from mocap.io.motion.character_file import CharacterFile, read_character
from mocap.io.motion.csv_motion import write_csv
from mocap.io.motion.fbx import write_fbx
from mocap.io.motion.glb import write_glb, write_vrma
from mocap.io.motion.trc import write_trc
from mocap.io.stagefile.hdf5 import opened
from mocap.io.stagefile.workspace import find_stage_file
from mocap.pipeline.body import opened_body
from mocap.pipeline.export_points import angle_blocks, resample
from mocap.pipeline.export_settings import POINT_FORMATS, ExportSettings
from mocap.rows import blocks, spill_to
from mocap.skeleton import LIMB_JOINTS, has_fingers
from mocap.viz.palette import person_colour
from mocap.world.estimate import world_of
from mocap.world.floor import place_on_floor

FOLDER = "export"
_TEXT_SUFFIXES = (".trc", ".csv", ".bvh")
_FAR_FLOOR_METRES, _FAR_FLOOR_DEGREES = 0.1, 2.0  # errors that are plain to see in an animation
_CHARACTER = "character"  # stands among the formats for the user's character

File = tuple[str, Callable[[Any], None]]  # its name, and the function that writes the open file


def export(
    motion: Motion,
    folder: Path | str,
    formats: str | Iterable[str] | None = None,
    *,
    ground: bool = False,
    hands: bool | None = None,
    range: str | None = None,
    person: str | int | None = None,
    rate: float | None = None,
    bones: str = "mixamo",
    character: Path | str | None = None,
    mapping: Path | str | None = None,
    notes: list[str] | None = None,
    progress: Progress | None = None,
) -> list[Path]:
    """Write a motion in other tools' formats. docs/export.md describes the files.

    Args:
        motion: A `Body`, or the 3D motion of any stage. To the latter a body is fitted first,
            unless only TRC and C3D are asked for.
        folder: Where to write. It is created if needed, and files of the same name are replaced.
        formats: Any of trc, c3d, bvh, glb, fbx, vrma and csv, as a list or with commas; or "all".
            The default is trc or, with a `character`, only that.
        ground: Level the floor, and put it at height 0 with the origin under the performance. In
            animation, also hold the planted feet still.
        hands: Whether fingers are animated. By default, if the take was run with `hands`.
        range: Only these source frames, such as "100:400" for 100 to 399.
        person: Only this person, or several with commas, such as "0,2".
        rate: Frames per second. By default, the take's.
        bones: The names and axes of the skeleton's bones: "mixamo" or "unreal".
        character: A rigged GLB or VRM file, of which each person gets an animated copy.
        mapping: A file that names the character's bones, if they are not recognised.
        notes: A list to which warnings for the user are appended.
        progress: Called with the number of files written and the number in all.

    Returns:
        The paths written: `person_<id>.<format>` for each person, but one `people.glb` for all,
        and `person_<id>_<character's name>` for a character.

    Raises:
        MocapError: An option or the character is invalid, the motion has no people, or only
            animation is asked for and nobody has a body.

    Example:
        >>> import mocap
        >>> body = mocap.load("mocap-out/body.h5")
        >>> paths = mocap.export(body, "walk", ["trc", "fbx"], ground=True)
    """
    files = (None if path is None else str(path) for path in (character, mapping))
    settings = ExportSettings(ground, hands, range, person, rate, bones, *files)
    job = _plan(motion, settings, formats, [] if notes is None else notes)
    return job.write(Path(folder), as_body(job.motion) if job.needs_body else None, progress)


def export_take(
    out: Path,
    settings: ExportSettings,
    formats: str | Iterable[str] | None = None,
    stage: str | None = None,
    warn: Callable[[str], None] = lambda _: None,
    progress: Progress | None = None,
) -> list[Path]:
    """Export the take in an output folder, with its stored body, into `export/<stage>` there."""
    source, notes = find_stage_file(out, stage), list[str]()
    with lock_folder(out, warn), spill_to(out), ExitStack() as stack:
        motion = stack.enter_context(opened(source))
        if not isinstance(motion, Motion):
            raise MocapError(f"{source} holds no 3D motion. Choose triangulated or a later stage.")
        job = _plan(motion, settings, formats, notes)
        body = stack.enter_context(opened_body(out, stage, progress)) if job.needs_body else None
        paths = job.write(out / FOLDER / source.stem, body, progress)
        _discard_people_who_are_gone(paths, motion)
        for note in notes:
            warn(note)
    return paths


@dataclass(frozen=True, eq=False)
class _Job:
    """An export whose options have been checked against the take."""

    motion: Motion  # of the people to export
    world: World
    settings: ExportSettings
    formats: list[str]
    character: CharacterFile | None
    timeline: Timeline
    colours: dict[str, tuple[int, int, int]]  # by person, as in the viewer
    notes: list[str]

    @property
    def needs_body(self) -> bool:
        return not {"trc", "c3d"}.issuperset(self.formats)

    @property
    def fingers(self) -> bool:
        hands = self.settings.hands
        return "hands" in self.motion.settings if hands is None else hands

    def write(self, folder: Path, body: Body | None, progress: Progress | None) -> list[Path]:
        animated = [kind for kind in self.formats if kind not in POINT_FORMATS]
        people = [person for person in self.motion.people if body and person in body.people]
        if animated and body:
            self._note_animation(body, people)
        self._note_floor()
        points = self._points() if animated != self.formats else None
        counts = {kind: len(people) for kind in animated} | {"glb": 1}
        total = sum(counts.get(kind, len(self.motion.people)) for kind in self.formats)
        paths = []
        for kind in self.formats:
            if points and kind in POINT_FORMATS:
                files = self._point_files(kind, points, body)
            elif body:
                files = self._animation_files(kind, body, people)
            for name, write in files:
                paths.append(folder / name)
                _write_file(paths[-1], write)
                if progress:
                    progress(len(paths), total)
        if not paths:
            raise MocapError("No key falls on a frame with a person. Give a longer `range=`.")
        return paths

    def _points(self) -> Motion:
        motion = self.motion
        if self.settings.range is not None or self.settings.rate is not None:
            motion = resample(motion, self.timeline)
        return place_on_floor(motion, self.world.floor) if self.settings.ground else motion

    def _point_files(self, kind: str, points: Motion, body: Body | None) -> Iterator[File]:
        for person, track in points.people.items():
            name = f"{_stem(person)}.{kind}"
            if kind == "trc":
                yield name, partial(write_trc, points, track, name=name)
            elif kind == "c3d":
                yield name, partial(write_c3d, points, track)
            elif body and person in body.people:
                angles = angle_blocks(body, person, self.timeline)
                yield name, partial(write_csv, points, track, angles=angles)
            else:
                yield name, partial(write_csv, points, track)

    def _animation_files(self, kind: str, body: Body, people: list[str]) -> Iterator[File]:
        bones, scene = self.settings.bones.lower(), self._scene(body.world)
        convention = {"bvh": BVH_CONVENTIONS[bones], "vrma": PLAIN}.get(kind, CONVENTIONS[bones])
        own = self.character if kind == _CHARACTER else None
        figures = []
        for person in people:
            track, stem = body.people[person], _stem(person)
            humanoid = Humanoid(track.shape, self.fingers)
            character = own.character if own else build_figure(humanoid, convention)
            clip = Performance(track, humanoid, character, scene).clip(self.timeline)
            if clip is None:
                continue
            if own:
                yield f"{stem}_{own.path.stem}{own.suffix}", partial(own.write, clip)
            elif kind == "bvh":
                yield f"{stem}.bvh", partial(write_bvh, character.armature, clip)
            elif kind == "vrma":
                yield f"{stem}.vrma", partial(write_vrma, character, clip)
            elif kind == "fbx":
                figure = Figure(stem, self.colours[person], character, clip)
                yield f"{stem}.fbx", partial(write_fbx, figure)
            else:
                figures.append(Figure(stem, self.colours[person], character, clip))
        if figures:
            yield "people.glb", partial(write_glb, figures)

    def _scene(self, world: World) -> Scene:
        """The axes of a TRC file of the same export."""
        if self.settings.ground:
            return Scene.on_floor(world, lock_feet=True)
        return Scene.of(world, align_up(self.motion.up, Y_UP), np.zeros(3))

    def _note_animation(self, body: Body, people: list[str]) -> None:
        if not people:
            cause = (
                f"Animation needs {REQUIREMENT}, which nobody here has. Film them, or name them "
                "when you import the take, with `mapping=`."
            )
            if set(self.formats).isdisjoint(POINT_FORMATS):
                raise MocapError(f"{cause} Or export trc, c3d or csv.")
            self.notes.append(f"{cause} Only the other formats were written.")
            return
        for person in self.motion.people:
            if person not in people:
                self.notes.append(f"Person {person} is not animated, which needs {REQUIREMENT}.")
            elif share := _unknown_share(body, person):
                self.notes.append(
                    f"A skeleton cannot hold gaps: {share:.1%} of person {person}'s limb joints "
                    "are unknown and were interpolated or left at rest."
                )
        if self.fingers and not has_fingers(body.joint_names):
            self.notes.append("This take has no fingers. To detect them, run it with `hands=True`.")
        if not self.fingers and has_fingers(body.joint_names):
            self.notes.append("This take has fingers. `hands=True` animates them.")
        if self.character:
            humanoid = Humanoid(body.people[people[0]].shape, self.fingers)
            self.notes.extend(_character_notes(self.character, humanoid))

    def _note_floor(self) -> None:
        floor, up = self.world.floor, self.motion.up
        height, tilt = floor.origin @ up, np.degrees(angle_between(floor.axes[2], up))
        is_far = abs(height) >= _FAR_FLOOR_METRES or tilt >= _FAR_FLOOR_DEGREES
        if self.settings.ground and not floor.measured:
            self.notes.append(
                "No feet were seen, so the floor is where it would be if the people stood."
            )
        if not self.settings.ground and floor.measured and is_far:
            self.notes.append(
                f"The floor is at a height of {height:.2f} m and tilts by {tilt:.0f} degrees. "
                "`ground=True` makes it level, at height 0."
            )


def _plan(
    motion: Motion, settings: ExportSettings, formats: str | Iterable[str] | None, notes: list[str]
) -> _Job:
    wanted, character = settings.formats(formats), None
    if settings.character:
        wanted.append(_CHARACTER)
        character = read_character(settings.character, settings.mapping)
    colours = {person: person_colour(index) for index, person in enumerate(motion.people)}
    people, timeline = _select(motion, settings)
    world = world_of(motion)
    motion = replace(motion, people=people, world=replace(world, anchors=()))
    wanted = _formats_for_gaps(motion, wanted, notes)
    return _Job(motion, world, settings, wanted, character, timeline, colours, notes)


def _select(motion: Motion, settings: ExportSettings) -> tuple[dict[str, Track], Timeline]:
    """The people to export, and their timeline. Its start does not depend on who is chosen."""
    people = {person: track for person, track in motion.people.items() if len(track.frames)}
    if not people:
        raise MocapError("There is nobody in this motion, so nothing to export. See `mocap info`.")
    start = min(int(track.frames[0]) for track in people.values())
    if settings.person is not None:
        text = str(settings.person)
        names = [text] if text in people else [name.strip() for name in text.split(",")]
        if unknown := [name for name in names if name not in people]:
            raise MocapError(
                f"The take has no person {unknown[0]!r}. Give `person=` one of {', '.join(people)}."
            )
        people = {person: track for person, track in people.items() if person in names}
    first = min(int(track.frames[0]) for track in people.values())
    last = max(int(track.frames[-1]) for track in people.values())
    if frames := parse_range(settings.range):
        people = {
            person: track
            for person, track in people.items()
            if ((track.frames >= frames.start) & (track.frames < frames.stop)).any()
        }
        if not people:
            raise MocapError(
                f"Nobody to export is in the frames {settings.range}. Choose a `range=` within "
                f"{first}:{last + 1}."
            )
        start, last = max(frames.start, start), min(frames.stop - 1, last)
    timeline = Timeline(start, last, motion.fps, settings.rate or motion.fps)
    longest = max(last - start, *map(frame_span, people.values()))
    if longest * timeline.rate / timeline.fps > MAX_FRAMES:
        raise MocapError(f"This export spans over {MAX_FRAMES:,} frames. Split the take.")
    return people, timeline


def _formats_for_gaps(motion: Motion, wanted: list[str], notes: list[str]) -> list[str]:
    """Where a person's frames are mostly absent, keep the formats that number their frames."""
    numbered = [name for name in wanted if name in ("trc", "csv")]
    for person, track in motion.people.items():
        absent = frame_span(track) - len(track.frames)
        if absent > max(MAX_EMPTY_FRAMES, len(track.frames)) and numbered != wanted:
            problem = (
                f"Person {person} has {len(track.frames):,} frames and {absent:,} absent between "
                "them, which only TRC and CSV can leave out. Check the frame numbers, or split "
                "the take."
            )
            if not numbered:
                raise MocapError(problem)
            notes.append(problem)
            return numbered
    return wanted


def _stem(person: str) -> str:
    return f"person_{quote(person, safe='')}"


def _write_file(path: Path, write: Callable[[Any], None]) -> None:
    with atomic_path(path) as temporary:
        if path.suffix in _TEXT_SUFFIXES:
            with temporary.open("w", encoding="utf-8", newline="") as text:
                write(text)
        else:
            with temporary.open("wb") as binary:
                write(binary)


def _discard_people_who_are_gone(written: list[Path], motion: Motion) -> None:
    """Remove the files that an earlier export wrote of people whom the take no longer has."""
    stems = tuple(_stem(person) + separator for person in motion.people for separator in "._")
    for path in sorted(results_below(written[0].parent)):
        if path.name.startswith("person_") and not path.name.startswith(stems):
            discard(path)


def _unknown_share(body: Body, person: str) -> float:
    """The share of a person's limb joints that is missing, from their first frame to their last."""
    track = body.people[person]
    columns = [index for index, name in enumerate(body.joint_names) if name in LIMB_JOINTS]
    known = sum(
        np.count_nonzero(track.source[part][:, columns] != Source.MISSING)
        for part in blocks(len(track.frames))
    )
    return float(1 - known / (frame_span(track) * len(LIMB_JOINTS)))


def _character_notes(file: CharacterFile, humanoid: Humanoid) -> Iterator[str]:
    if lacking := [bone for bone in humanoid.rest.bones if bone not in file.character.bones]:
        yield (
            f"{file.path.name} has no bone that is known as {', '.join(lacking)}. If it has them, "
            "name them in a file given as `mapping=`."
        )
    if file.animations:
        yield f"{file.path.name} keeps its own animations. The new one is {file.clip_name!r}."
