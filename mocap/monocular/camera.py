"""The only camera's focal length, tilt and height above the floor, from what it sees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.arrays import subsample
from calib.camera import Camera
from mmdm import body
from mocap.data import KEYPOINT, MatchedPerson
from mocap.geometry.vectors import angle_between, orthonormal_frame, unit
from mocap.monocular.fitting import SOLE_LEVELS, ViewFit
from mocap.monocular.footage import Background
from mocap.monocular.network import SOLES
from mocap.monocular.sighting import Sighting, body_keypoints, rows_at_rate, shows_person
from mocap.monocular.terms import corrected_camera
from mocap.monocular.vanishing import fit_edges
from mocap.rows import read_rows
from mocap.stages.anatomy.correction import to_joint_centres

TYPICAL_FOCAL = 0.8  # of a phone's main camera, as a multiple of the video's long side
# A person is sampled in a few excerpts from all over their track, at this many frames a second.
_EXCERPTS, _EXCERPT_SECONDS, _RATE = 4, 2.5, 15.0
# The camera's prior counts in every frame, because the network's errors last through a take.
_TILT_SIGMA, _LEVEL_SIGMA = np.radians([3, 8])  # about the posture's up, and about a level camera
_RISE_SIGMA, _KNOWN_SIGMA = 1.0, 1e-4
_BY_EDGES = [0, 1, 3]  # Of the CAMERA_COORDINATES, edges show all but the height.
_ROLL_ERROR = np.radians(
    2
)  # Cameras are held nearly level, so this much roll is put down to error.
_MIN_CAMERA_HEIGHT = 0.4  # metres. From lower down, the floor does not show how far away feet are.
_SIZE_RANGE = (0.45, 1.6)  # of another person against the first; beyond it they are on other ground


def sample_person(
    person: MatchedPerson,
    view: int,
    camera: Camera,
    names: Sequence[str],
    fps: float,
    to_centres: bool = False,
) -> Sighting | None:
    """Lift some excerpts of a track; None if they do not show the person.

    With `to_centres`, BlazePose's keypoints are first moved to the joint centres.
    """
    rows = np.flatnonzero(person.detection[:][:, view] >= 0)
    rows = rows[rows_at_rate(person.frames[rows], fps, _RATE)]
    size = round(_EXCERPT_SECONDS * _RATE)
    if len(rows) > _EXCERPTS * size:
        starts = subsample(np.arange(len(rows) - size), _EXCERPTS)
        rows = rows[np.unique(starts[:, None] + np.arange(size))]
    landmarks = read_rows(person.landmarks, rows)[:, view]
    if to_centres:
        landmarks[..., KEYPOINT] = to_joint_centres(landmarks, names)[0]
    keypoints = body_keypoints(landmarks, names)
    shown = shows_person(keypoints)
    if not shown.any():
        return None
    return Sighting.from_keypoints(camera, keypoints[shown], person.frames[rows[shown]] / fps)


def estimate_up(sighting: Sighting) -> np.ndarray:
    """[3] in the camera's axes, from the person's posture. Without legs the camera is level."""
    if not sighting.shows_legs:
        return np.array([0.0, -1.0, 0.0])
    up = np.median(sighting.lifted.up, axis=0)
    up[0] -= np.clip(up[0] / 2, -_ROLL_ERROR, _ROLL_ERROR)
    return unit(up)


def lean_in_image(sighting: Sighting, up: np.ndarray) -> float:
    """The radians in the image between `up` and the person's usual line from knees to shoulders."""
    shoulders, knees = (sighting.points[:, body.indices(part)] for part in ("shoulder", "knee"))
    return float(
        np.median(angle_between((shoulders - knees).sum(axis=1) * [1, 1, 0], up * [1, 1, 0]))
    )


def place_camera(camera: Camera, sighting: Sighting, height: float, up: np.ndarray) -> Camera:
    """The camera in ground axes, looking along +X from above their origin. See `locate_camera`."""
    right = np.eye(3)[np.abs(up[:2]).argmin()]
    rotation = orthonormal_frame(up, right)[:, [2, 0, 1]]
    centre = np.array([0, height * _camera_height(sighting, up), 0])
    return replace(camera, rotation=rotation, translation=-rotation @ centre)


def locate_camera(
    camera: Camera,
    sighting: Sighting,
    height: float,
    background: Background,
    *,
    up: np.ndarray | None = None,
    focal_sigma: float = 0.0,
) -> tuple[Camera, float]:
    """The camera in ground axes, and its `focal_sigma`, from a sighting of someone `height` m tall.

    `up` is in the camera's axes, if it is known. `focal_sigma` is relative, and 0 for a known one.
    The background's edges and then the person's steps correct what is not known.
    """
    tilt = _TILT_SIGMA if sighting.shows_legs else _LEVEL_SIGMA
    tilt = tilt if up is None else _KNOWN_SIGMA
    sigmas = np.array([tilt, tilt, _RISE_SIGMA, max(focal_sigma, _KNOWN_SIGMA)])
    covariance, corrections = np.diag(sigmas**2), np.zeros(len(sigmas))
    first = place_camera(camera, sighting, height, estimate_up(sighting) if up is None else up)
    if len(background.edges):
        found = fit_edges(background.edges, first, sigmas[_BY_EDGES])
        corrections[_BY_EDGES], covariance[np.ix_(_BY_EDGES, _BY_EDGES)] = found
    camera, focal_sigma = corrected_camera(first, corrections), float(covariance[3, 3] ** 0.5)
    sighting = sighting.seen_anew(camera.rotation[:, 1], camera.focal / first.focal)
    camera = place_camera(camera, sighting, height, camera.rotation[:, 1])
    if background.moves or len(sighting.times) < 3 or not sighting.contact.any():
        return camera, focal_sigma
    fit = ViewFit(sighting, camera, height / sighting.height)
    return fit.best_camera(fit.measure(), covariance), focal_sigma


def relative_heights(sightings: Sequence[Sighting], up: np.ndarray, height: float) -> np.ndarray:
    """[P] each person's height over the first one's, which puts all their feet on one floor.

    It is 1 where the floor does not tell. `height` is the first person's, in metres.
    """
    levels = np.array([_camera_height(sighting, up) for sighting in sightings])
    has_feet = np.array([sighting.contact.any() for sighting in sightings])
    ratios = levels[0] / np.where(levels * height > _MIN_CAMERA_HEIGHT, levels, np.nan)
    is_plausible = (ratios > _SIZE_RANGE[0]) & (ratios < _SIZE_RANGE[1])
    return np.where(is_plausible & has_feet & has_feet[0], ratios, 1.0)


def _camera_height(sighting: Sighting, up: np.ndarray) -> float:
    """The camera's height above a person's lower foot, as a multiple of their own height."""
    below = SOLE_LEVELS - sighting.points[:, SOLES] @ up / sighting.height
    return float(np.median(below.max(axis=1)))
