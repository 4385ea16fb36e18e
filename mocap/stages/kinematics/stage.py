"""A scaled OpenSim model and its joint angles for each person: `mocap kinematics`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import numpy as np

from mocap.data import Motion, Progress
from mocap.errors import MocapError
from mocap.geometry.vectors import Y_UP, align_up
from mocap.io.filesystem import atomic_path
from mocap.io.joint_names import marker_names
from mocap.io.motion.mot import write_mot
from mocap.skeleton import SIDES, both_sides
from mocap.stages.kinematics.keypoints import KEYPOINTS, KeypointReader, by_name
from mocap.stages.kinematics.model import load_model
from mocap.stages.kinematics.person import PersonFit, fit_person
from mocap.stages.kinematics.scaling import relative_size
from mocap.stages.kinematics.settings import KinematicsSettings
from mocap.world.floor import find_floor

# When to warn. All chosen.
_MAX_MARKER_ERROR = 0.03  # metres, root mean square; OpenSim's guide asks for under 2 to 4 cm
_MAX_HEIGHT_MISMATCH = 0.1  # relative: well beyond how much people's proportions differ
_MAX_HEADING_DEGREES = 30
_MAX_INTERPOLATED = 0.005  # of the keypoints
_REQUIREMENT = "both hips and both knees, or both hips and both shoulders"


@dataclass(frozen=True)
class PersonSummary:
    paths: tuple[Path, Path]  # the .osim and the .mot
    mass: float  # kilograms
    marker_error: float  # metres, root mean square


def inverse_kinematics(
    motion: Motion,
    folder: Path | str,
    settings: KinematicsSettings | None = None,
    *,
    notes: list[str] | None = None,
    progress: Progress | None = None,
) -> list[Path]:
    """Scale an OpenSim model to each person and solve its joint angles. See docs/kinematics.md.

    It needs the extra `opensim`, and switches OpenSim's logging off.

    Args:
        motion: The 3D motion, from triangulation or any later stage.
        folder: Where to write. It is created if needed, and files of the same name are replaced.
        settings: The person's mass and height, and the model; None for the defaults.
        notes: A list to which warnings for the user are appended.
        progress: Called with the frames done and the frames in all, summed over the people.

    Returns:
        The paths written: `person_<id>.osim` and `person_<id>.mot` for each person.

    Raises:
        MocapError: The extra is missing, the model cannot be used, or nobody has enough joints.

    Example:
        >>> import mocap
        >>> motion = mocap.load("mocap-out/refined.h5")
        >>> paths = mocap.inverse_kinematics(motion, "walk", mocap.KinematicsSettings(mass=59))
    """
    settings, notes = settings or KinematicsSettings(), [] if notes is None else notes
    summaries = solve_people(motion, Path(folder), settings, notes, progress)
    return [path for summary in summaries.values() for path in summary.paths]


def solve_people(
    motion: Motion,
    folder: Path,
    settings: KinematicsSettings,
    notes: list[str],
    progress: Progress | None = None,
) -> dict[str, PersonSummary]:
    """Run `inverse_kinematics`, and give a summary of each person who has enough joints."""
    people = _select_people(motion, settings, notes)
    generic = load_model(Path(settings.model) if settings.model else None)
    to_ground, summaries = _ground_transform(motion, notes), {}
    done, total = 0, sum(len(motion.people[person].frames) for person in people)

    def advance(frames: int) -> None:
        nonlocal done
        done += frames
        if progress:
            progress(done, total)

    for person in people:
        reader = KeypointReader(motion, motion.people[person], to_ground)
        if not _has_pelvis(reader):
            notes.append(f"Person {person} is left out: joint angles need {_REQUIREMENT}.")
            advance(len(reader.track.frames))
            continue
        fit = fit_person(generic, reader, settings)
        summaries[person], fit_notes = _write(fit, folder / file_stem(person), motion.fps, advance)
        if settings.height:
            joints = by_name(reader.sample)
            ratio = relative_size(generic.tree, joints)
            ratio /= relative_size(generic.tree, joints, settings.height)
            fit_notes += _height_notes(settings.height, ratio)
        notes += [f"Person {person} {note}" for note in (*_pose_notes(reader), *fit_notes)]
    if not summaries:
        raise MocapError(
            f"Joint angles need {_REQUIREMENT}, which nobody in this motion has. "
            "If they are there under other names, name them with `mocap import --mapping FILE`."
        )
    return summaries


def file_stem(person: str) -> str:
    return f"person_{quote(person, safe='')}"


def _select_people(motion: Motion, settings: KinematicsSettings, notes: list[str]) -> list[str]:
    people = [person for person, track in motion.people.items() if len(track.frames)]
    if not people:
        raise MocapError("There is nobody in this motion, so no joint angles. See `mocap info`.")
    if settings.person is not None:
        if settings.person not in people:
            raise MocapError(
                f"There is no person {settings.person!r}. Choose from {', '.join(people)}."
            )
        return [settings.person]
    if len(people) > 1 and (settings.mass or settings.height):
        notes.append(f"--mass and --height apply to all {len(people)} people. Add --person ID.")
    return people


def _ground_transform(motion: Motion, notes: list[str]) -> np.ndarray:
    """[3, 4] to Y up as in the TRC export, then levelled, with the floor at height 0."""
    floor, upright = find_floor(motion), align_up(motion.up, Y_UP)
    if not floor.measured:
        notes.append("No feet were seen, so the floor is where it would be if the people stood.")
    rotation = align_up(upright @ floor.axes[2], Y_UP) @ upright
    return np.column_stack([rotation, [0, -floor.axes[2] @ floor.origin, 0]])


def _has_pelvis(reader: KeypointReader) -> bool:
    hips, knees, shoulders = (
        reader.seen[[KEYPOINTS.index(name) for name in both_sides(part)]].all()
        for part in ("hip", "knee", "shoulder")
    )
    return bool(hips and (knees or shoulders))


def _write(
    fit: PersonFit, stem: Path, fps: float, advance: Callable[[int], None]
) -> tuple[PersonSummary, list[str]]:
    """Stream the .mot, then write the .osim. The notes continue "Person N"."""
    unobserved, count = fit.unobserved(), len(fit.reader.track.frames)
    columns = [column for column in fit.model.columns if not unobserved[column.value.coordinate]]
    names, scale = [c.name for c in columns], [np.degrees(1) if c.is_angle else 1 for c in columns]
    extremes, squares, known = [], [], []

    def parts() -> Iterator[np.ndarray]:
        for poses in fit.poses():
            values = np.column_stack([column.value(poses.coordinates)[0] for column in columns])
            extremes.extend([values.min(axis=0), values.max(axis=0)])
            squares.append(np.nansum(poses.errors**2))
            known.append(np.isfinite(poses.errors).sum())
            advance(len(values))
            yield np.column_stack([poses.frames / fps, values * scale])

    osim, mot = (stem.with_name(stem.name + suffix) for suffix in (".osim", ".mot"))
    with atomic_path(mot) as partial:
        with partial.open("w", encoding="utf-8", newline="") as file:
            write_mot(names, count, parts(), file)
        ranges = np.column_stack([np.min(extremes, axis=0), np.max(extremes, axis=0)])
        extent = dict(zip(names, ranges, strict=True))
        fit.model.save(osim, fit.solver.markers, marker_names(KEYPOINTS), extent)
    error, notes = float(np.sqrt(sum(squares) / sum(known))), []
    if absent := [column.name for column in fit.model.columns if column.name not in names]:
        notes.append(f"has no keypoints that show {', '.join(absent)}. These are left out.")
    if (interpolated := 1 - sum(known) / (count * fit.reader.seen.sum())) > _MAX_INTERPOLATED:
        notes.append(f"lacks {interpolated:.1%} of their keypoints, which were interpolated.")
    if error > _MAX_MARKER_ERROR:
        notes.append(f"lies {error * 1000:.0f} mm from their model. See `mocap report`.")
    return PersonSummary((osim, mot), fit.model.mass, error), notes


def _pose_notes(reader: KeypointReader) -> Iterator[str]:
    joints, seen = by_name(reader.sample), dict(zip(KEYPOINTS, reader.seen, strict=True))
    if not all(seen[name] for name in both_sides("shoulder")):
        yield "has no shoulders, so pelvis tilt and hip flexion assume an upright trunk."
    for side in SIDES:
        if seen[f"{side}_ankle"] and not seen[f"{side}_knee"]:
            yield f"has no {side} knee, so that leg's angles rest on its hip and its foot alone."
    x, _, z = np.nan_to_num(joints["right_hip"] - joints["left_hip"]).T
    if np.median(np.degrees(np.abs(np.arctan2(x, z)))) > _MAX_HEADING_DEGREES:
        yield (
            "does not face +X. OpenSim's pelvis_tilt and pelvis_list are about the ground's axes, "
            "so they are not the anatomical angles here (docs/kinematics.md)."
        )


def _height_notes(height: float, ratio: float) -> list[str]:
    if abs(ratio - 1) <= _MAX_HEIGHT_MISMATCH:
        return []
    return [
        f"has the limbs of someone {height * ratio:.2f} m tall, not {height:.2f} m. The measured "
        "lengths are kept. Check --height and the calibration's scale."
    ]
