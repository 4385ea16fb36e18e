"""The matching stage for one view: tracks, and a rig of one camera that stands on their floor."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Literal

import numpy as np

from calib.arrays import extent, median
from calib.camera import Camera, Rig, ideal_camera
from calib.units import METRES
from mocap.body.monocular import ONE_VIEW, OneView
from mocap.data import Detections, Matches, View
from mocap.errors import MocapError
from mocap.geometry.vectors import Y_UP, Z_UP, align_up, angle_between
from mocap.monocular.camera import (
    TYPICAL_FOCAL,
    estimate_up,
    lean_in_image,
    locate_camera,
    relative_heights,
    sample_person,
)
from mocap.monocular.footage import read_background, stated_focal
from mocap.monocular.sighting import Sighting
from mocap.monocular.tracking import track_people
from mocap.rig.orientation import orient_to_views
from mocap.rig.prepare import pair_rig
from mocap.rig.sync.timeline import align
from mocap.rows import sample_rows
from mocap.skeleton import LIMB_JOINTS
from mocap.stages.matching.settings import MatchSettings
from mocap.stages.matching.summary import AMBIGUITIES, COVERAGE, measure_coverage

_FOCAL_SIGMA = 0.25  # of the log of an unknown focal length, about the typical one
_STATED_FOCAL_SIGMA = 0.08  # Stabilisation crops a video by an amount that is not stated.
_MAX_UP_ERROR = np.radians(12)  # A calibration's up that is further from the take's is not used.
_MAX_ROLL, _SIDEWAYS = np.radians([20, 60])  # of a level camera, and of a person who is not upright
_IMAGE_UP = np.array([0.0, -1.0, 0.0])
_TYPICAL_DISTANCE = 3.5  # metres
_NOISE = 0.008  # of a person's extent in the image
# Those with less than this share of the first person's prominence do not count in the mean height.
_SUBJECT_SHARE = 0.5
_GUESSED_SIDES = ((640, 480), (1280, 720), (1920, 1080), (2560, 1440), (3840, 2160))


@dataclass(frozen=True, eq=False)
class _Lens:
    camera: Camera  # with the calibration's pose, if there is one
    source: Literal["calibration", "metadata", "take"]
    sigma: float  # of the log of the focal length
    up: np.ndarray | None = None  # [3] in that pose's world, if the calibration states it
    notes: tuple[str, ...] = ()


def match_one_view(
    detections: Detections,
    rig: Rig | None,
    height: float,
    settings: MatchSettings | None = None,
    *,
    is_mean_height: bool = True,
) -> Matches:
    """Sort one camera's detections into people, and locate the camera from them.

    `height` is the mean of the most prominent people, or else that of the first of them.
    """
    background = read_background(detections.views[0], detections.fps)
    moves = background.moves
    settings, detections = settings or MatchSettings(), align(detections)
    (view,), names, fps = detections.views, detections.joint_names, detections.fps
    if lacking := [name for name in LIMB_JOINTS if name not in names]:
        raise MocapError(
            f"One camera needs every limb joint, and these keypoints lack {', '.join(lacking)}. "
            "Name them with `mapping=`, or add a second camera."
        )
    lens = _find_lens(detections, rig)
    tracking = track_people(view, names, fps, settings)
    people = {str(label): person for label, person in enumerate(tracking.people)}
    samples = (sample_person(each, 0, lens.camera, names, fps, True) for each in tracking.people)
    sightings, notes = [each for each in samples if each], [*detections.notes, *lens.notes]
    camera, up, floor, heights = lens.camera, -lens.camera.rotation[1], 0.0, np.zeros(0)
    focal_sigma = lens.sigma
    if sightings:
        known_up = _calibrated_up(lens, sightings[0])
        if known_up is None and lean_in_image(sightings[0], _IMAGE_UP) > _SIDEWAYS:
            notes.append(
                "Person 0 is taken to be lying, as they are not upright in the image. If the video "
                "is on its side, turn it upright and run again."
            )
        found, focal_sigma = locate_camera(
            lens.camera, sightings[0], height, background, up=known_up, focal_sigma=lens.sigma
        )
        heights = np.full(len(people), height)
        if not moves and len(people) > 1:
            vertical, zoom = found.rotation[:, 1], found.focal / lens.camera.focal
            heights *= relative_heights(
                [x.seen_anew(vertical, zoom) for x in sightings], vertical, height
            )
        is_subject = tracking.prominence >= _SUBJECT_SHARE * tracking.prominence[0]
        scale = height / heights[is_subject].mean() if is_mean_height else 1.0
        heights = scale * heights
        camera, up, floor = _in_world(replace(found, translation=scale * found.translation), lens)
    by_person = dict(zip(people, heights.tolist(), strict=True))
    summary = OneView(by_person, floor, lens.source, moves, focal_sigma)
    matches = Matches(
        joint_names=names,
        fps=fps,
        settings={**detections.settings, "match": asdict(settings)},
        stats=detections.stats,
        notes=(*notes, *_notes(summary, height, settings)),
        rig=Rig((camera,), up=up),
        frames=view.frames,
        noise=np.array(
            [_NOISE * median(extent(sample_rows(view.keypoints, 99)[..., :2]), empty=1)]
        ),
        people=people,
    )
    coverage = measure_coverage(people.values(), [view.name])
    matches = matches.with_stat(AMBIGUITIES, tracking.ambiguities)
    return matches.with_stat(ONE_VIEW, summary).with_stat(COVERAGE, coverage)


def _find_lens(detections: Detections, rig: Rig | None) -> _Lens:
    (view,) = detections.views
    if rig is not None:
        if not rig.metric:
            rig = replace(rig.transformed(_guess_unit(rig)), metric=True)
        paired, notes = pair_rig(orient_to_views(rig, detections), {view.name: view.size})
        return _Lens(paired.cameras[0], "calibration", 0.0, rig.up, notes)
    size, notes = view.size or _guess_size(view), ()
    if view.size is None:
        notes = (
            f"The keypoints do not state the image's size, which is taken as {size[0]}x{size[1]}. "
            "A calibration, with `calib=`, gives better distances.",
        )
    focal = stated_focal(view)
    camera = ideal_camera(view.name, size, focal or TYPICAL_FOCAL * max(size))
    camera = replace(camera, size=view.size)
    if focal:
        return _Lens(camera, "metadata", _STATED_FOCAL_SIGMA)
    return _Lens(camera, "take", _FOCAL_SIGMA, notes=notes)


def _guess_unit(rig: Rig) -> float:
    """The metres in a unit that puts the cameras a few metres from the origin. It only shifts."""
    distance = max(float(np.median([np.linalg.norm(camera.centre) for camera in rig.cameras])), 1)
    units = [METRES[name] for name in ("m", "cm", "mm")]
    return min(units, key=lambda unit: abs(np.log(unit * distance / _TYPICAL_DISTANCE)))


def _guess_size(view: View) -> tuple[int, int]:
    """The usual size of image that holds the keypoints and has them nearest to its middle."""
    pixels = sample_rows(view.keypoints, 500)[..., :2].reshape(-1, 2)
    pixels = pixels[np.isfinite(pixels).all(axis=1)]
    reach, middle = np.quantile(pixels if len(pixels) else [[1, 1]], [0.995, 0.5], axis=0)
    sizes = np.array([*_GUESSED_SIDES, *(size[::-1] for size in _GUESSED_SIDES), 2 * reach])
    sizes = sizes[(sizes >= reach).all(axis=1)]
    width, height = sizes[np.linalg.norm(sizes / 2 - middle, axis=1).argmin()].clip(16)
    return int(width), int(height)


def _has_world(lens: _Lens) -> bool:
    """Whether a calibration says where the camera stands, in a world that is not its own."""
    return not np.allclose(lens.camera.rotation, np.eye(3))


def _calibrated_up(lens: _Lens, sighting: Sighting) -> np.ndarray | None:
    """The calibration's up in the camera's axes, if it states one that the take bears out."""
    if lens.up is None or not _has_world(lens):
        return None
    up = lens.camera.rotation @ lens.up
    if abs(np.arctan2(up[0], -up[1])) > _MAX_ROLL:  # Then the network cannot tell where up is.
        return up if lean_in_image(sighting, up) < _MAX_ROLL else None
    return up if angle_between(up, estimate_up(sighting)) < _MAX_UP_ERROR else None


def _in_world(found: Camera, lens: _Lens) -> tuple[Camera, np.ndarray, float]:
    """The camera, up and the floor's height in the calibration's world, or else with Z up."""
    if _has_world(lens):
        up = lens.camera.rotation.T @ found.rotation[:, 1]
        return lens.camera, up, float(lens.camera.centre @ up - found.centre[1])
    rotation = found.rotation @ align_up(np.array(Z_UP), Y_UP)
    return replace(found, rotation=rotation), np.array(Z_UP), 0.0


def _notes(summary: OneView, height: float, settings: MatchSettings) -> list[str]:
    notes, count = [], len(summary.heights)
    if summary.camera_moves:
        notes.append(
            "The camera moves, so the people are kept in place: there are joint angles, but no "
            "path, step lengths or forces. Stand the camera on something to get those."
        )
    if count > 1:
        listed = ", ".join(
            f"{name}: {own:.2f} m" for name, own in list(summary.heights.items())[:6]
        )
        notes.append(
            f"From {height:.2f} m and one floor for all, the people's heights are {listed}."
        )
    if 0 < count < (settings.people or 0):
        notes.append(f"Asked for {settings.people} people, but found {count}.")
    return notes
