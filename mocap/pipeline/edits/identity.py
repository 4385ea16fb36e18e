"""Finding the people of an edit again, after the take has been computed anew and renumbered.

An edit records where each of its people was in a few frames. That place is in a camera's image if
there is one, so that it outlasts a new calibration.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mocap.data import Matches, Motion, Track
from mocap.errors import MocapError
from mocap.io.frame_range import parse_range
from mocap.io.stagefile.edit_list import Edit, Whereabouts
from mocap.skeleton import LIMB_JOINTS
from mocap.splicing import Person, rows_at

Take = Matches | Motion

_CANDIDATES = 32  # frames of a stretch of the track, of which the best seen one is recorded
_NEARBY = np.arange(-2, 3)  # frames; a detector may miss somebody in any single one


def with_sightings(edit: Edit, take: Take) -> Edit:
    """Return the edit with the places of its people in this take."""
    _require_people(edit, take)
    seen = [
        sighting
        for person in edit.people
        for frames in _stretches(edit, take.people[person])
        if (sighting := _sight(take, person, frames))
    ]
    return replace(edit, seen=tuple(seen))


def identify(edit: Edit, take: Take) -> Edit:
    """Return the edit with the ids that its people have now. Raise if they cannot be found."""
    first, last = timeline(take)[[0, -1]] if take.people else (0, -1)
    people = []
    for person in edit.people:
        recorded = [sighting for sighting in edit.seen if sighting.person == person]
        found = {_nearest(take, each) for each in recorded if first <= each.frame <= last}
        if recorded and (len(found) != 1 or None in found):
            raise MocapError(f"Nobody's track is now the one that person {person} had.")
        people.append(str(found.pop()) if recorded else person)
    if len(set(people)) < len(people):
        raise MocapError("These people are now one person.")
    identified = replace(edit, people=tuple(people))
    _require_people(identified, take)
    return identified


def timeline(take: Take) -> np.ndarray:
    """Return the take's frame numbers."""
    if isinstance(take, Matches):
        return take.frames
    tracks = [track.frames for track in take.people.values()]
    return np.unique(np.concatenate([np.zeros(0, np.int64), *tracks]))


def _require_people(edit: Edit, take: Take) -> None:
    for person in edit.people:
        if person not in take.people:
            known = ", ".join(take.people) or "none"
            raise MocapError(f"There is no person {person}. The take's people are: {known}.")


def _stretches(edit: Edit, person: Person) -> list[np.ndarray]:
    """Return the parts of a track that must all still be one person's for the edit to hold."""
    span, frames = parse_range(edit.range), person.frames
    if span is None or edit.kind == "trim":
        return np.array_split(frames, 2)
    before, inside, after = np.split(frames, np.searchsorted(frames, [span.start, span.stop]))
    if edit.kind == "swap":
        return [before, inside, after]
    # A repair is applied after all other edits, which may trim or swap any frame beyond its ends.
    sides = before[::-1][:_CANDIDATES], after[:_CANDIDATES]
    return [_first_seen(person, side) for side in sides]


def _first_seen(person: Person, frames: np.ndarray) -> np.ndarray:
    """Return the first of these frames in which a joint is known, as an array of one or none."""
    name = "positions" if isinstance(person, Track) else "keypoints"
    ones = (frames[index : index + 1] for index in range(len(frames)))
    seen = (one for one in ones if np.isfinite(rows_at(person, name, one)[..., 0]).any())
    return next(seen, frames[:0])


def _sight(take: Take, person: str, frames: np.ndarray) -> Whereabouts | None:
    """Record the frame and camera that show most joints; of equals, the most central frame."""
    if not len(frames):
        return None
    frames = frames[np.unique(np.linspace(0, len(frames) - 1, _CANDIDATES).astype(int))]
    images = _images(take, person, frames)
    counts = np.array([np.isfinite(points[..., 0]).sum(axis=1) for points in images.values()])
    if not counts.any():
        return None
    off_centre = np.abs(np.linspace(-0.5, 0.5, len(frames)))
    camera, row = np.unravel_index((counts - off_centre).argmax(), counts.shape)
    name, frame = list(images)[camera], int(frames[row])
    centre, _ = _locate(take, person, frame, name)
    return Whereabouts(person, frame, tuple(np.round(centre, 0 if name else 3).tolist()), name)


def _nearest(take: Take, sighting: Whereabouts) -> str | None:
    """Return who is at a recorded place, to within the spread of their own joints."""
    distances = {}
    for person in take.people:
        centre, spread = _locate(take, person, sighting.frame, sighting.camera)
        if len(centre) == len(sighting.at):
            distance = float(np.linalg.norm(centre - sighting.at))
            if distance <= spread:
                distances[person] = distance
    return min(distances, key=distances.__getitem__, default=None)


def _locate(take: Take, person: str, frame: int, camera: str) -> tuple[np.ndarray, float]:
    """Return the mean of a person's joints and their root mean square distance from it."""
    for frames in (np.array([frame]), frame + _NEARBY):
        points = _images(take, person, frames).get(camera, np.empty((0, 0, 1)))
        known = points[np.isfinite(points).all(axis=-1)].astype(float)
        if len(known):
            return known.mean(axis=0), float(np.linalg.norm(known.std(axis=0)))
    return np.empty(0), 0.0


def _images(take: Take, person: str, frames: np.ndarray) -> dict[str, np.ndarray]:
    """Return a person's limb joints [T, J, 2] by camera, or [T, J, 3] under "" without cameras."""
    names = take.joint_names
    joints = [j for j, name in enumerate(names) if name in LIMB_JOINTS] or list(range(len(names)))
    if isinstance(take, Matches):
        keypoints = rows_at(take.people[person], "keypoints", frames)[:, :, joints, :2]
        return dict(zip(take.rig.names, keypoints.swapaxes(0, 1), strict=True))
    points = rows_at(take.people[person], "positions", frames)[:, joints]
    if take.rig is None:
        return {"": points}
    images = {}
    for camera in take.rig.cameras:
        pixels = camera.project(points)
        is_inside = (np.abs(pixels / camera.matrix[:2, 2] - 1) < 1).all(axis=-1, keepdims=True)
        images[camera.name] = np.where(is_inside, pixels, np.nan)
    return images
