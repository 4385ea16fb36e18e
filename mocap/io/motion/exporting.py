"""Export of a motion to TRC, C3D, BVH, GLB, FBX and CSV: the library side of `mocap export`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

import numpy as np

from mocap.data import Floor, Motion, Progress
from mocap.errors import MocapError
from mocap.geometry.vectors import angle_between
from mocap.io.filesystem import atomic_path
from mocap.io.limits import MAX_EMPTY_FRAMES, MAX_FRAMES
from mocap.io.motion.bvh_writer import write_bvh
from mocap.io.motion.c3d import write_c3d
from mocap.io.motion.csv_motion import write_csv
from mocap.io.motion.fbx import write_fbx
from mocap.io.motion.trc import write_trc
from mocap.kinematics.animation import Animation, fit_animation
from mocap.kinematics.gaps import frame_span
from mocap.skeleton import has_fingers
from mocap.world.floor import find_floor, place_on_floor

FORMATS = ("trc", "c3d", "bvh", "glb", "fbx", "csv")
_SKELETON_FORMATS = ("bvh", "glb", "fbx")
_BINARY_SUFFIXES = (".c3d", ".glb", ".fbx")
_FIT_WARNING_ERROR = (
    0.015  # metres; chosen: several times the error of refined motion (docs/export.md)
)
_FAR_FLOOR_METRES, _FAR_FLOOR_DEGREES = 0.1, 2.0  # chosen: plain to see in an animation
Writer = Callable[[Any], None]  # takes the open file


def export(
    motion: Motion,
    folder: Path | str,
    formats: str | Iterable[str] = "trc",
    *,
    ground: bool = False,
    hands: bool | None = None,
    notes: list[str] | None = None,
    progress: Progress | None = None,
) -> list[Path]:
    """Write a motion in other tools' formats. docs/export.md describes the files.

    Args:
        motion: The 3D motion, from triangulation or any later stage.
        folder: Where to write. It is created if needed, and files of the same name are replaced.
        formats: Any of trc, c3d, bvh, glb, fbx and csv, as a list or with commas; or "all".
        ground: Level the floor, and put it at height 0 with the origin under the performance. In
            BVH, GLB and FBX, also hold planted feet still.
        hands: Whether the skeleton has fingers. By default, if the take was run with `hands`.
        notes: A list to which warnings for the user are appended.
        progress: Called with the number of steps done and the number in all.

    Returns:
        The paths written: `person_<id>.<format>` for each person, but one `people.glb` for all.

    Raises:
        MocapError: A format is unknown, the motion has no people, or only skeleton formats are
            asked for and nobody has both hips and both shoulders.

    Example:
        >>> import mocap
        >>> motion = mocap.load("mocap-out/refined.h5")
        >>> paths = mocap.export(motion, "walk", ["trc", "bvh"])
    """
    wanted = parse_formats(formats)
    notes = [] if notes is None else notes
    motion = _validate_motion(motion)
    wanted = _formats_for_gaps(motion, wanted, notes)
    floor = find_floor(motion)
    floor_notes = _floor_notes(floor, motion.up, ground)
    motion = place_on_floor(motion, floor) if ground else motion
    hands = "hands" in motion.settings if hands is None else hands
    fingers = hands and has_fingers(motion.joint_names)
    fits = len(motion.people) if set(wanted) & set(_SKELETON_FORMATS) else 0
    total = fits + sum(1 if name == "glb" else len(motion.people) for name in wanted)
    report = progress or (lambda done, total: None)
    animations = {}
    for done, person in enumerate(motion.people if fits else (), 1):
        if animation := fit_animation(
            motion, motion.people[person], ground=ground, fingers=fingers
        ):
            animations[person] = animation
        report(done, total)
    if fits:
        notes += _skeleton_notes(motion, animations, wanted) + _finger_notes(motion, hands)
    notes += floor_notes
    paths = []
    for kind in wanted:
        for name, write in _writers(motion, animations, kind):
            paths.append(Path(folder) / name)
            with _open_atomically(paths[-1]) as file:
                write(file)
            report(fits + len(paths), total)
    report(total, total)
    return paths


def parse_formats(formats: str | Iterable[str]) -> list[str]:
    """Parse format names from a list or a comma-separated text; 'all' is every one."""
    text = formats if isinstance(formats, str) else ",".join(formats)
    names = [word.lstrip(".") for word in re.findall(r"[^,\s]+", text.lower())]
    unknown = [name for name in names if name not in (*FORMATS, "all")]
    if unknown or not names:
        raise MocapError(
            f"Unknown format {', '.join(unknown)!r}. Choose from {', '.join(FORMATS)} or all."
        )
    return list(FORMATS if "all" in names else dict.fromkeys(names))


def _validate_motion(motion: Motion) -> Motion:
    """Drop the people with no frames, and refuse a motion that cannot be exported."""
    people = {person: track for person, track in motion.people.items() if len(track.frames)}
    if not people:
        raise MocapError("There is nobody in this motion, so nothing to export. See `mocap info`.")
    if max(map(frame_span, people.values())) > MAX_FRAMES:
        raise MocapError(f"This motion spans over {MAX_FRAMES:,} frames. Split the take.")
    return replace(motion, people=people)


def _formats_for_gaps(motion: Motion, wanted: list[str], notes: list[str]) -> list[str]:
    """Where a person's frames are mostly absent, keep the formats that number their frames."""
    for person, track in motion.people.items():
        absent = frame_span(track) - len(track.frames)
        numbered = [name for name in wanted if name in ("trc", "csv")]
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


def _writers(
    motion: Motion, animations: Mapping[str, Animation], kind: str
) -> Iterator[tuple[str, Writer]]:
    """Yield each file's name, and the function that writes it."""
    if kind == "glb":
        from mocap.io.motion.glb import write_glb  # its libraries are slow to import

        if animations:
            yield "people.glb", partial(write_glb, animations, motion.fps)
        return
    for index, (person, track) in enumerate(motion.people.items()):
        stem = f"person_{quote(person, safe='')}"
        name = f"{stem}.{kind}"
        if kind not in _SKELETON_FORMATS:
            writers: dict[str, Callable[..., None]] = {"c3d": write_c3d, "csv": write_csv}
            writers["trc"] = partial(write_trc, name=name)
            yield name, partial(writers[kind], motion, track)
        elif person in animations:
            writers = {"bvh": write_bvh, "fbx": partial(write_fbx, name=stem, index=index)}
            yield name, partial(writers[kind], animations[person], motion.fps)


@contextmanager
def _open_atomically(path: Path) -> Iterator[IO[Any]]:
    with atomic_path(path) as temporary:
        if path.suffix in _BINARY_SUFFIXES:
            with temporary.open("wb") as binary:
                yield binary
        else:
            with temporary.open("w", encoding="utf-8", newline="") as text:
                yield text


def _skeleton_notes(
    motion: Motion, animations: Mapping[str, Animation], wanted: list[str]
) -> list[str]:
    if not animations:
        cause = (
            "BVH, GLB and FBX need both hips and both shoulders, which nobody in this motion has. "
            "Film them, or name them with `mocap import --mapping FILE`."
        )
        if set(wanted) <= set(_SKELETON_FORMATS):
            raise MocapError(f"{cause} Or export trc, c3d or csv.")
        return [f"{cause} Only the other formats were written."]
    notes = [
        f"Person {person} has no hips or shoulders, and is left out of BVH, GLB and FBX."
        for person in motion.people
        if person not in animations
    ]
    first = min(animation.frames[0] for animation in animations.values())
    for person, animation in animations.items():
        if animation.filled_fraction > 0:
            notes.append(
                f"A skeleton cannot hold gaps: {animation.filled_fraction:.1%} of person "
                f"{person}'s joints are unknown and were interpolated or left at rest."
            )
        if animation.error > _FIT_WARNING_ERROR:
            notes.append(
                f"Person {person}'s bone lengths vary, so the skeleton lies "
                f"{animation.error * 1000:.0f} mm from their joints on average."
            )
        own = " and ".join(kind.upper() for kind in ("bvh", "fbx") if kind in wanted)
        if own and (delay := animation.frames[0] - first):
            notes.append(f"In {own}, person {person} starts {delay} frames after the first person.")
    return notes


def _finger_notes(motion: Motion, hands: bool) -> list[str]:
    if hands == has_fingers(motion.joint_names):
        return []
    if hands:
        return ["This motion has no fingers. Detect them with `mocap run --hands`."]
    return ["This motion has fingers. `mocap export --hands` gives them to the skeleton."]


def _floor_notes(floor: Floor, up: np.ndarray, ground: bool) -> list[str]:
    if not floor.measured:
        guessed = "No feet were seen, so the floor is where it would be if the people stood."
        return [guessed] if ground else []
    height, tilt = floor.origin @ up, np.degrees(angle_between(floor.axes[2], up))
    if ground or (abs(height) < _FAR_FLOOR_METRES and tilt < _FAR_FLOOR_DEGREES):
        return []
    return [
        f"The floor is at a height of {height:.2f} m and tilts by {tilt:.0f} degrees. "
        "`mocap export --ground` makes it level, at height 0."
    ]
