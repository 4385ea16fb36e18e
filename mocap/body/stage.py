"""Fit one articulated, scaled body to each person: `mocap fit`. See docs/body.md."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from itertools import groupby

import numpy as np

from mocap.body.contact import CONTEXT_SECONDS, Contacts, estimate_contacts
from mocap.body.initial_pose import guess_poses
from mocap.body.model import PELVIS_POSITION
from mocap.body.monocular import ONE_VIEW, SLIDING_SIGMA, measurable_coordinates
from mocap.body.observability import observed_coordinates
from mocap.body.observations import Observations, point_names, read_observations, read_sample
from mocap.body.person import PersonModel, shared_generic_tree
from mocap.body.registration import REQUIREMENT, can_be_fitted, measure_person, misfits
from mocap.body.settings import FitSettings
from mocap.body.subject import identify_subject, load_subject
from mocap.body.terms import Reprojection
from mocap.body.views import read_views
from mocap.data import (
    Body,
    BodyTrack,
    Matches,
    Motion,
    Progress,
    Shape,
    Source,
    World,
    collect,
)
from mocap.parallel import parallel_map, usable_cores
from mocap.rows import blocks, read_rows
from mocap.skeleton import has_fingers
from mocap.stages.anatomy.correction import LASTING_ERROR, at_joint_centres
from mocap.world.estimate import world_of

_WINDOW_FRAMES = 400  # solved at once, apart from the margins; it bounds the memory
_MARGIN_SECONDS = 0.3  # solved on either side of a window and dropped, so that no seam shows
_MAX_THREADS = 4


@dataclass(frozen=True, eq=False)
class _Window:
    person: str
    model: PersonModel
    seen: Observations  # with the margins
    guess: np.ndarray  # [T, Q] with the margins
    contacts: Contacts
    views: list[Reprojection]
    kept: slice  # of these rows
    rows: np.ndarray  # those kept, in the track


def fit(
    motion: Motion,
    settings: FitSettings | None = None,
    *,
    matches: Matches | None = None,
    progress: Progress | None = None,
) -> Body:
    """Fit an articulated, scaled body to each person's points.

    Args:
        motion: The 3D motion, from triangulation or any later stage, or imported.
        settings: The subject; None to scale a body to each person.
        matches: The 2D keypoints that the motion came from, to fit those as well.
        progress: Called with the frames done and the frames in all, summed over the people.

    Returns:
        Each person's sizes, coordinates and foot contacts, and the fitted body's points. A person
        with too few joints is left out, with a note.

    Example:
        >>> body = mocap.fit(mocap.load("mocap-out/refined.h5"))
        >>> knee = body.coordinates("0")["knee_angle_r"]
    """
    settings, world = settings or FitSettings(), world_of(motion)
    samples = {name: read_sample(motion, track, world) for name, track in motion.people.items()}
    samples = {name: sample for name, sample in samples.items() if can_be_fitted(sample)}
    notes = [
        f"Person {name} gets no body, which needs {REQUIREMENT}."
        for name in motion.people
        if name not in samples
    ]
    known: dict[str, Shape] = {}
    if settings.subject and samples:
        shape = load_subject(settings.subject)
        known = {identify_subject(shape, samples, settings.subject): shape}
        if len(samples) > 1:
            notes.append(f"The subject is taken to be person {next(iter(known))}, by their limbs.")

    if matches is not None and motion.stat(LASTING_ERROR) is not None:
        matches = at_joint_centres(matches)
    threads = min(usable_cores(), _MAX_THREADS)
    measured = parallel_map(
        lambda name: measure_person(samples[name], known=known.get(name)), samples, threads
    )
    models = dict(measured)
    if motion.stat(ONE_VIEW):
        models = {name: replace(own, sliding_sigma=SLIDING_SIGMA) for name, own in models.items()}
    if motion.rig is None:
        notes += [note for name in models for note in _check(name, models[name], samples[name])]
    windows = (
        window
        for name, model in models.items()
        for window in _windows(motion, matches, world, name, model)
    )
    done, total = 0, sum(len(motion.people[name].frames) for name in models)

    def parts(solved: Iterator[tuple[_Window, np.ndarray]]) -> Iterator[dict[str, np.ndarray]]:
        nonlocal done
        for window, poses in solved:
            yield _track_rows(motion, world, window, poses)
            done += len(window.rows)
            if progress:
                progress(done, total)

    solved = parallel_map(_solve, windows, threads)
    people = {
        name: BodyTrack(motion.people[name].frames, **collect(parts(own)), shape=models[name].shape)
        for name, own in groupby(solved, lambda result: result[0].person)
    }
    shared = {field.name: getattr(motion, field.name) for field in fields(Motion)}
    shared |= {"stage": "body", "people": people, "world": world}
    shared["settings"] = motion.settings | {"fit": asdict(settings)}
    shared["notes"] = (*motion.notes, *notes)
    tree = shared_generic_tree(has_fingers(motion.joint_names))
    return Body(**shared, coordinate_names=tree.coordinates)


def as_body(motion: Motion, progress: Progress | None = None) -> Body:
    """Return the motion itself if it is a body, or else fit one with the default settings."""
    return motion if isinstance(motion, Body) else fit(motion, progress=progress)


def _check(person: str, model: PersonModel, sample: Observations) -> Iterator[str]:
    """An imported joint that does not move with the body was taken from the wrong marker."""
    if far := misfits(model, sample):
        listed = ", ".join(f"{name} by {1000 * metres:.0f} mm" for name, metres in far.items())
        yield (
            f"No body fits person {person}'s joints. It misses {listed}, so the angles there are "
            "doubtful. Check the markers' names, and correct them with `mapping=`."
        )


def _windows(
    motion: Motion, matches: Matches | None, world: World, person: str, model: PersonModel
) -> Iterator[_Window]:
    track = motion.people[person]
    count, guess = len(track.frames), np.zeros((0, len(model.tree.coordinates)))
    margin, previous_start = round(_MARGIN_SECONDS * motion.fps) + 2, 0
    context = max(round(CONTEXT_SECONDS * motion.fps), margin)
    for part in blocks(count, _WINDOW_FRAMES):
        around = np.arange(max(part.start - context, 0), min(part.stop + context, count))
        seen = read_observations(motion, track, world, around).select(model.names)
        contacts = estimate_contacts(seen.joints, seen.times)
        start = max(part.start - margin, 0)
        solved = slice(start - around[0], part.stop + margin - around[0])
        # Two windows start from the same poses where they overlap, so that they end up alike.
        shared = guess[start - previous_start :]
        ahead = seen[solved.start + max(len(shared) - 1, 0) :]
        guess = guess_poses(model.tree, ahead.joints, ahead.times, *shared[-1:])
        guess, previous_start = np.vstack([shared[:-1], guess])[: len(around[solved])], start
        kept = slice(part.start - start, part.stop - start)
        rows = np.arange(part.start, part.stop)
        views = (
            read_views(matches, person, track, around[solved], world, model.names)
            if matches
            else []
        )
        yield _Window(person, model, seen[solved], guess, contacts[solved], views, kept, rows)


def _solve(window: _Window) -> np.ndarray:
    poses = window.model.fit(window.seen, window.guess, window.contacts, window.views)
    return window.model.with_flat_toes(poses, window.seen.times, window.contacts)[window.kept]


def _track_rows(
    motion: Motion, world: World, window: _Window, poses: np.ndarray
) -> dict[str, np.ndarray]:
    """The window's rows of each array of a `BodyTrack`."""
    model, track = window.model, motion.people[window.person]
    seen, contacts = window.seen[window.kept], window.contacts[window.kept]
    posed = model.tree.forward(poses, model.markers)
    points = world.from_ground(np.where(np.isnan(seen.points), np.nan, posed.points))
    names = point_names(motion.joint_names)
    positions = np.full((len(poses), len(names), 3), np.nan, np.float32)
    positions[:, [names.index(name) for name in model.names]] = points
    is_known = np.isfinite(positions[..., 0])
    units = [1 if name in PELVIS_POSITION else np.degrees(1) for name in model.tree.coordinates]
    is_shown = observed_coordinates(model.tree, seen.joints)
    is_shown &= measurable_coordinates(motion, model.tree.coordinates)
    coordinates = np.where(is_shown, poses * units, np.nan)
    rows: dict[str, np.ndarray] = {
        "positions": positions,
        "source": np.where(is_known, read_rows(track.source, window.rows), Source.MISSING).astype(
            np.uint8
        ),
        "coordinates": coordinates.astype(np.float32),
        "pose": poses.astype(np.float32),
        "contacts": contacts.probability.astype(np.float32),
        "belt": contacts.belt.astype(np.float32),
    }
    if track.uncertainty is not None:
        rows["uncertainty"] = np.where(is_known, read_rows(track.uncertainty, window.rows), np.nan)
    return rows
