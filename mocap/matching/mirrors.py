"""People who are another person's image in a mirror, a window or a polished floor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mocap.matching.gathering import sightings_in, spans
from mocap.matching.passes import Labels
from mocap.matching.spots import Take
from mocap.skeleton import mirror_order
from mocap.triangulation.optics import camera_records, observe_all
from mocap.triangulation.points import covariance_matrices, fit_joints
from mocap.triangulation.sampling import evenly

_FRAMES = 16  # in which two people are compared
_LEAST_JOINTS = 30


@dataclass(frozen=True, eq=False)
class _Poses:
    points: np.ndarray  # [N, joints, 3] metres
    variance: np.ndarray  # [N, joints] m^2
    watching: np.ndarray  # bool [V] the cameras that see them


def _reflects(person: _Poses, image: _Poses, order: np.ndarray, centres: np.ndarray) -> bool:
    """Whether one fixed plane reflects `person` onto `image`, with the cameras in front of it.

    Two real people may move alike, but not to within the noise, and with every camera that sees
    the one on the other's side.
    """
    known = np.isfinite(person.points[:, order] + image.points).all(-1)
    if known.sum() < max(_LEAST_JOINTS, np.isfinite(image.variance).sum() / 2):
        return False
    a, b = person.points[:, order][known], image.points[known]
    normal = np.median(a - b, axis=0)
    normal /= np.linalg.norm(normal) + 1e-12
    offset = np.median((a + b) / 2 @ normal)
    if not (centres[image.watching] @ normal > offset).all():
        return False
    misses = np.linalg.norm(a - 2 * (a @ normal - offset)[:, None] * normal - b, axis=-1)
    noise = np.sqrt(person.variance[:, order] + image.variance)[known]
    return bool(np.mean(misses < np.minimum(2 * noise + 0.02, 0.2)) > 0.8)


def _poses(take: Take, labels: Labels, rows: np.ndarray, people: np.ndarray) -> list[_Poses]:
    which, keypoints = map(np.stack, zip(*sightings_in(take, labels, rows, people, True), strict=True))
    flat = take.body.select(keypoints.reshape(-1, *keypoints.shape[2:]))
    seen = observe_all(take.rig, take.noise, flat, take.least)
    fits = fit_joints(camera_records(take.rig, take.noise), seen, 4.0)[0]
    return [
        _Poses(fit["point"], np.einsum("...ii", covariance_matrices(fit)), (own >= 0).mean(0) > 0.2)
        for fit, own in zip(fits.reshape(len(people), len(rows), -1), which, strict=True)
    ]


def mirror_images(take: Take, labels: Labels, people: np.ndarray) -> np.ndarray:
    """bool [len(people)]"""
    span = spans(take, labels)[people]
    centres = np.array([camera.centre for camera in take.rig.cameras])
    # A detector takes an image for a person, so it mostly calls their left hand the right.
    orders = mirror_order(take.body.names), np.arange(len(take.body.names))
    images = np.zeros(len(people), bool)
    for start, stop in np.unique(span, axis=0):
        present = np.flatnonzero((span[:, 0] < stop) & (span[:, 1] > start))
        if len(present) < 2:
            continue
        poses = _poses(take, labels, evenly(np.arange(start, stop), _FRAMES), people[present])
        for i, image in zip(present, poses, strict=True):
            if tuple(span[i]) == (start, stop):
                others = [person for person in poses if person is not image]
                images[i] = any(_reflects(p, image, o, centres) for p in others for o in orders)
    return images
