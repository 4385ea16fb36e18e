"""Fitting a calibration to a take: camera names, image sizes, unit of length and up direction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from calib import arrays
from calib.camera import Rig
from calib.epipolar import essential_matrix, match_people
from calib.image_size import adapt_to_size
from calib.names import filter_by_camera, pair_names
from calib.people.association import triangulate
from calib.units import METRES, describe_up, parse_unit, parse_up
from mocap.data import Detections
from mocap.errors import MocapError
from mocap.rig.keypoint_arrays import body_columns, pixels_at, shared_frames
from mocap.rig.orientation import orient_to_views
from mocap.world import scale as world
from mocap.world.vertical import MAX_DOUBT, estimate_up

Notes = tuple[str, ...]
ImageSizes = Mapping[str, tuple[int, int] | None]  # width and height by camera name, if known

# The unit and up are estimated from a small sample of people. Its matching is lenient, so that a
# rough calibration or half-hidden people still give some.
_MAX_FRAMES, _MAX_PAIRS, _MAX_PEOPLE = 32, 16, 6
_MATCH_THRESHOLD = 0.06  # This is a fraction of a person's size.
_MIN_JOINTS = 4
_BEHIND_RATIO = 10  # The scene is behind the cameras if this many times more points lie there.
_FILE_RELIABILITY = 0.98  # This is the prior probability that the up which a file states is right.


def select_cameras(detections: Detections, cameras: Sequence[str] | None) -> Detections:
    """Keep the named cameras, in their natural order; all of them for None."""
    views = filter_by_camera({view.name: view for view in detections.views}, cameras, "the take")
    return replace(detections, views=tuple(views.values()))


def require_two_cameras(cameras: Sequence[str]) -> None:
    """Raise unless there are enough cameras to triangulate."""
    if len(cameras) < 2:
        raise MocapError(
            f"There is only one camera ({', '.join(cameras)}), and 3D motion needs at least two. "
            "Give a folder with the recordings of two or more, and check `cameras=`."
        )


def pair_rig(rig: Rig, sizes: ImageSizes) -> tuple[Rig, Notes]:
    """The rig's cameras for these recordings: in their order, with their names and sizes."""
    pairs = pair_names(sizes, rig.names + rig.unposed, where=rig.source)
    if unposed := [name for name, partner in pairs.items() if partner in rig.unposed]:
        raise MocapError(
            f"{rig.source} has no pose for {', '.join(unposed)}. Calibrate again, or choose the "
            "other cameras with `cameras=`."
        )
    by_name = dict(zip(rig.names, rig.cameras, strict=True))
    fitted = [
        adapt_to_size(replace(by_name[pairs[name]], name=name), size, rig.source)
        for name, size in sizes.items()
    ]
    affected: dict[str, list[str]] = {}
    for camera, note in fitted:
        if note:
            affected.setdefault(note, []).append(camera.name)
    notes = tuple(f"{', '.join(names)}: {note}" for note, names in affected.items())
    return replace(rig, cameras=tuple(camera for camera, _ in fitted), unposed=()), notes


def prepare_rig(
    rig: Rig,
    detections: Detections,
    *,
    units: str | float | None = None,
    up: str | Sequence[float] | np.ndarray | None = None,
) -> tuple[Rig, Notes]:
    """Pair the rig with the views, convert it to metres, and give it an up direction.

    The unit and up come from the arguments, else from the file, else from the take.
    Align the detections first if the cameras were out of sync.
    """
    rig = orient_to_views(rig, detections)
    rig, notes = pair_rig(rig, {view.name: view.size for view in detections.views})
    rig = override_world(rig, units, up)
    bodies = _sample_bodies(rig, detections)
    height = world.stature(bodies)
    if not rig.metric:
        unit, note = _infer_unit(rig, height)
        rig, notes = replace(rig.transformed(METRES[unit]), metric=True), (*notes, note)
        bodies = {name: points * METRES[unit] for name, points in bodies.items()}
    elif height and not world.PLAUSIBLE_HEIGHTS[0] <= height <= world.PLAUSIBLE_HEIGHTS[1]:
        notes += (
            f"With {rig.source} the people are about {height:.3g} m tall. If they are not, "
            "check the calibration's unit (`units=`) and the cameras' names.",
        )
    direction, up_notes = _find_up(rig, bodies, given=up is not None)
    return replace(rig, up=direction), notes + up_notes


def face_the_scene(rig: Rig, detections: Detections) -> tuple[Rig, Notes]:
    """Replace a flat board's second solution, which has the scene behind every camera.

    That solution projects the scene's mirror image in the board to the same pixels.
    """

    def points_in_front(option: Rig) -> int:
        return sum(int(np.isfinite(x).sum()) for x in _sample_bodies(option, detections).values())

    cameras = tuple(
        replace(camera, rotation=camera.rotation * [-1, -1, 1], translation=-camera.translation)
        for camera in rig.cameras
    )
    turned = replace(rig, cameras=cameras)
    # Cameras that look towards each other have the scene in front, and need no search.
    centres = np.array([camera.centre for camera in rig.cameras])
    inward = [c.rotation[2] @ (centres.mean(axis=0) - c.centre) for c in rig.cameras]
    if sum(inward) > 0 or points_in_front(turned) <= _BEHIND_RATIO * points_in_front(rig):
        return rig, ()
    return turned, (
        f"{rig.source} puts the scene behind every camera, as a flat board's second solution "
        "does. The first solution is used.",
    )


def _find_up(rig: Rig, bodies: world.Bodies, given: bool) -> tuple[np.ndarray, Notes]:
    """The user's up is always kept, and the file's unless the take clearly contradicts it."""
    estimate = estimate_up(bodies, rig=rig)
    found = describe_up(estimate.up)
    if rig.up is None:
        note = f"The calibration names no up axis; from the cameras and the people, up is {found}"
        note += "" if estimate.upright else ", and the people lie or bend over"
        if estimate.doubt() > MAX_DOUBT:
            note += ". The evidence for that is weak or conflicts, so check it in `mocap view`"
        return estimate.up, (f"{note}. `up=` overrides this.",)
    if estimate.doubt(rig.up) < 1 - MAX_DOUBT:
        return rig.up, ()
    stated, conflict = describe_up(rig.up), f"but the cameras and the people suggest {found}"
    if given:
        return rig.up, (f"`up=` is {stated}, {conflict}. Check it in `mocap view`.",)
    weighed = estimate_up(bodies, rig.up, rig, reliability=_FILE_RELIABILITY)
    if weighed.doubt(estimate.up) > MAX_DOUBT:
        return rig.up, (f"{rig.source} has up as {stated}, {conflict}. `up=` overrides the file.",)
    return estimate.up, (
        f"{rig.source} has up as {stated}, {conflict}, which is used. `up=` overrides this.",
    )


def override_world(
    rig: Rig, units: str | float | None, up: str | Sequence[float] | np.ndarray | None
) -> Rig:
    """Replace the file's unit and up axis by those that the user gave, if any."""
    if units is not None:
        rig = replace(rig.transformed(parse_unit(units) / rig.file_unit), metric=True)
    return rig if up is None else replace(rig, up=parse_up(up))


def _sample_bodies(rig: Rig, detections: Detections) -> dict[str, np.ndarray]:
    """For each joint [N, 3]: some of the take's people, triangulated from pairs of cameras.

    Only the better two thirds of the matches are kept.
    """
    columns, names = body_columns(detections.joint_names)
    frames = shared_frames(detections, _MAX_FRAMES)
    pairs = arrays.subsample(np.array(list(combinations(range(len(rig.cameras)), 2))), _MAX_PAIRS)
    pixels = {
        v: pixels_at(detections.views[v], frames, columns, _MAX_PEOPLE) for v in np.unique(pairs)
    }
    planes = {v: rig.cameras[v].normalise(points) for v, points in pixels.items()}
    bodies, costs = [np.empty((0, len(columns), 3))], [np.empty(0)]
    for a, b in pairs:
        first, second = rig.cameras[a], rig.cameras[b]
        if np.array_equal(first.centre, second.centre):  # no baseline, so no depth
            continue
        essential = essential_matrix(first, second)
        t, p, q, cost = match_people(essential, planes[a], planes[b], _MATCH_THRESHOLD, _MIN_JOINTS)
        matched = np.stack([pixels[a][t, p], pixels[b][t, q]], 1)
        bodies.append(triangulate({0: first, 1: second}, matched))
        costs.append(cost)
    order = np.argsort(np.concatenate(costs), kind="stable")
    best = np.concatenate(bodies)[order[: (2 * len(order) + 2) // 3]]
    return {name: best[:, i] for i, name in enumerate(names)}


def _infer_unit(rig: Rig, height: float | None) -> tuple[str, str]:
    if height is None:
        guess = world.unit_from_cameras(rig)
        return guess, (
            f"The calibration names no unit, and no person could be measured; from the cameras' "
            f"spacing, it is {guess}. `units=` overrides this."
        )
    unit = world.unit_from_stature(height)
    if unit is None:
        raise MocapError(
            f"{rig.source} names no unit, and none of {', '.join(METRES)} fits: the people are "
            f"about {height:.3g} units tall. Give the unit's length with `units=`, such as "
            "`units=\"58mm\"` for a board's square, and check the cameras' names."
        )
    return unit, (
        f"The calibration names no unit; from the people, it is {unit} (they are then about "
        f"{height * METRES[unit]:.1f} m tall). `units=` overrides this."
    )
