"""Each person's body as a scaled OpenSim model and its joint angles: `mocap kinematics`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import numpy as np

from mocap.body.model import SUFFIX
from mocap.body.opensim.model import Model, load_model
from mocap.body.opensim.settings import KinematicsSettings
from mocap.body.opensim.transfer import Transfer, scale_factors
from mocap.body.person import tree_of
from mocap.body.registration import REQUIREMENT
from mocap.body.stage import as_body
from mocap.body.tree import Markers
from mocap.data import Body, BodyTrack, Motion, Progress, Shape
from mocap.errors import MocapError
from mocap.geometry.vectors import length
from mocap.io.filesystem import atomic_path
from mocap.io.joint_names import marker_names
from mocap.io.motion.mot import write_mot
from mocap.rows import blocks
from mocap.skeleton import ADULT_HEIGHT, LIMB_JOINTS, both_sides

_MARKERS = (*LIMB_JOINTS, *both_sides("heel", "big_toe", "small_toe"))  # saved with the model
_FRAMES_AT_ONCE = 512
_MAX_MARKER_ERROR = 0.03  # metres, root mean square; OpenSim's guide asks for under 2 to 4 cm
_MAX_HEIGHT_MISMATCH = 0.1  # relative: well beyond how much people's proportions differ


@dataclass(frozen=True)
class PersonSummary:
    paths: tuple[Path, Path]  # the .osim and the .mot
    mass: float | None  # kilograms; None if nobody gave it
    marker_error: float  # metres from the OpenSim model's markers to the body's, root mean square


@dataclass(frozen=True, eq=False)
class _PersonModel:
    """An OpenSim model of one person, and how the body's poses become its own."""

    model: Model
    mass: float | None
    convert: Callable[[np.ndarray], np.ndarray]
    is_set: np.ndarray  # bool [model's Q]: the coordinates that `convert` sets


def inverse_kinematics(
    motion: Motion,
    folder: Path | str,
    settings: KinematicsSettings | None = None,
    *,
    notes: list[str] | None = None,
    progress: Progress | None = None,
) -> list[Path]:
    """Write each person as a scaled OpenSim model and its joint angles. See docs/kinematics.md.

    It needs the extra `opensim`, and switches OpenSim's logging off.

    Args:
        motion: A `Body`, or any other 3D motion, to which one is then fitted.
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
        >>> motion = mocap.load("mocap-out/body.h5")
        >>> paths = mocap.inverse_kinematics(motion, "walk", mocap.KinematicsSettings(mass=59))
    """
    settings, notes = settings or KinematicsSettings(), [] if notes is None else notes
    summaries = write_people(as_body(motion), Path(folder), settings, notes, progress)
    return [path for summary in summaries.values() for path in summary.paths]


def write_people(
    body: Body,
    folder: Path,
    settings: KinematicsSettings,
    notes: list[str],
    progress: Progress | None = None,
) -> dict[str, PersonSummary]:
    """Run `inverse_kinematics` on a body, and give a summary of each person."""
    people = _select_people(body, settings, notes)
    generic, summaries = load_model(Path(settings.model) if settings.model else None), {}
    done, total = 0, sum(len(body.people[person].frames) for person in people)
    for person in people:
        track = body.people[person]
        scale = _users_model if settings.model else _default_model
        scaled = scale(generic, track.shape, settings)
        summaries[person], own_notes = _write(body, person, scaled, folder / file_stem(person))
        if settings.height and abs(track.shape.height / settings.height - 1) > _MAX_HEIGHT_MISMATCH:
            own_notes.append(
                f"has the limbs of someone {track.shape.height:.2f} m tall, not "
                f"{settings.height:.2f} m. The measured lengths are kept. Check `height=` and the "
                "calibration's scale."
            )
        notes += [f"Person {person} {note}" for note in own_notes]
        done += len(track.frames)
        if progress:
            progress(done, total)
    return summaries


def file_stem(person: str) -> str:
    return f"person_{quote(person, safe='')}"


def _select_people(body: Body, settings: KinematicsSettings, notes: list[str]) -> list[str]:
    people = list(body.people)
    if not people:
        raise MocapError(
            f"Joint angles need {REQUIREMENT}, which nobody in this motion has. If they are there "
            "under other names, import the file again with `mapping=`."
        )
    if settings.person is not None:
        if settings.person not in people:
            raise MocapError(
                f"There is no person {settings.person!r} with a body. "
                f"Choose from {', '.join(people)}."
            )
        return [settings.person]
    if len(people) > 1 and (settings.mass or settings.height):
        notes.append(f"`mass=` and `height=` apply to all {len(people)} people. Add `person=`.")
    return people


def _default_model(generic: Model, shape: Shape, settings: KinematicsSettings) -> _PersonModel:
    """Rajagopal's model has the body's own joints, so it takes the angles as they are."""
    size, given_size = shape.height / ADULT_HEIGHT, (settings.height or shape.height) / ADULT_HEIGHT
    factors = {
        name: np.where(scales == size, given_size, scales)  # the axes that were not measured
        for name, scales in shape.scales.items()
        if name in generic.tree.names
    }
    factors |= {f"patella{suffix}": factors[f"femur{suffix}"] for suffix in SUFFIX.values()}
    mass = settings.mass or shape.mass
    model = generic.scaled(factors, mass or generic.mass * given_size**2)
    columns = tree_of(shape).columns(model.tree.coordinates)
    return _PersonModel(model, mass, lambda poses: poses[:, columns], np.ones(len(columns), bool))


def _users_model(model: Model, shape: Shape, settings: KinematicsSettings) -> _PersonModel:
    """A model that is scaled already keeps its sizes, and its mass unless one is given."""
    tree, mass = tree_of(shape), settings.mass or shape.mass
    if model.is_scaled:
        mass = settings.mass or model.mass
        model = model.scaled({}, mass) if settings.mass else model
    else:
        size = (settings.height or shape.height) / ADULT_HEIGHT
        model = model.scaled(scale_factors(model.tree, tree), mass or model.mass * size**2)
    transfer = Transfer.between(model.tree, tree)
    return _PersonModel(model, mass, transfer, transfer.free)


def _write(
    body: Body, person: str, scaled: _PersonModel, stem: Path
) -> tuple[PersonSummary, list[str]]:
    """Stream the .mot, then write the .osim. The notes continue "Person N"."""
    track, tree, times = body.people[person], scaled.model.tree, body.times(person)
    frames_seen = dict(zip(body.coordinate_names, _frames_with_values(track), strict=True))
    counts = [frames_seen.get(name, len(times)) for name in tree.coordinates] * scaled.is_set
    columns = [column for column in scaled.model.columns if counts[column.value.coordinate]]
    names, units = [c.name for c in columns], [np.degrees(1) if c.is_angle else 1 for c in columns]
    places = {name: place for name, place in track.shape.markers.items() if name in _MARKERS}
    segments = np.array([tree.names.index(segment) for segment, _ in places.values()])
    markers = Markers(segments, np.array([offset for _, offset in places.values()]))
    joints = [body.joint_names.index(name) for name in places]
    extremes, squares, known = [], [], []

    def parts() -> Iterator[np.ndarray]:
        for rows in blocks(len(times), _FRAMES_AT_ONCE):
            poses = scaled.convert(track.pose[rows].astype(float))
            values = np.column_stack([column.value(poses) for column in columns])
            extremes.extend([values.min(axis=0), values.max(axis=0)])
            points = body.world.in_ground(track.positions[rows][:, joints])
            errors = length(tree.forward(poses, markers).points - points)
            squares.append(np.nansum(errors**2))
            known.append(np.isfinite(errors).sum())
            yield np.column_stack([times[rows], values * units])

    osim, mot = (stem.with_name(stem.name + suffix) for suffix in (".osim", ".mot"))
    with atomic_path(mot) as partial:
        with partial.open("w", encoding="utf-8", newline="") as file:
            write_mot(names, len(times), parts(), file)
        ranges = np.column_stack([np.min(extremes, axis=0), np.max(extremes, axis=0)])
        labelled = dict(zip(marker_names(tuple(places)), places.values(), strict=True))
        scaled.model.save(osim, labelled, dict(zip(names, ranges, strict=True)))
    error, notes = float(np.sqrt(sum(squares) / sum(known))), []
    if absent := [name for name, count in zip(tree.coordinates, counts, strict=True) if not count]:
        notes.append(f"has no points that show {', '.join(absent)}. These have no column.")
    if gaps := [name for name in names if frames_seen.get(name, len(times)) < len(times)]:
        notes.append(
            f"has gaps in {', '.join(gaps)}. The .mot interpolates them so that it plays; "
            "the CSV export leaves them empty."
        )
    if error > _MAX_MARKER_ERROR:
        notes.append(f"lies {error * 1000:.0f} mm from their OpenSim model.")
    return PersonSummary((osim, mot), scaled.mass, error), notes


def _frames_with_values(track: BodyTrack) -> np.ndarray:
    """int [Q]: in how many frames each coordinate has a value."""
    parts = (track.coordinates[rows] for rows in blocks(len(track.frames)))
    return np.sum([np.isfinite(part).sum(axis=0) for part in parts], axis=0)
