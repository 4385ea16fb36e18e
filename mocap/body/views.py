"""Each camera's keypoints of one person, as reprojection terms."""

from __future__ import annotations

import numpy as np

from mocap.body.terms import Reprojection
from mocap.data import Matches, Source, Track, World
from mocap.geometry.observations import NOISE, KeypointNoise, MeasurementModel, X, Y
from mocap.rows import read_rows

_MIN_CONFIDENCE = 0.1  # a keypoint below it counts as unseen


def reprojection_terms(
    cameras: MeasurementModel, world: World, observed: np.ndarray, markers: np.ndarray
) -> list[Reprojection]:
    """A term for each camera, from the observations [T, K, V, 4] of the markers [K]."""
    from_ground = np.linalg.inv(np.vstack([world.to_ground, [0, 0, 0, 1]]))
    terms = []
    for index, camera in enumerate(cameras.rig.cameras):
        noise = observed[:, :, index, NOISE]
        if noise.any():
            projection = np.column_stack([camera.rotation, camera.translation]) @ from_ground
            weights = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
            terms.append(Reprojection(projection, markers, observed[:, :, index, [X, Y]], weights))
    return terms


def read_views(
    matches: Matches,
    person: str,
    track: Track,
    rows: np.ndarray,
    world: World,
    names: tuple[str, ...],
) -> list[Reprojection]:
    """The terms for these rows of a person's track, and the markers `names`.

    Only measured joints count. Triangulation rejected the others' keypoints, or an edit did.
    """
    matched = matches.people.get(person)
    if matched is None or not np.isin(track.frames[rows], matched.frames).all():
        return []
    cameras = MeasurementModel(matches.rig, KeypointNoise.from_matches(matches), _MIN_CONFIDENCE)
    keypoints = read_rows(matched.keypoints, np.searchsorted(matched.frames, track.frames[rows]))
    markers = np.flatnonzero(np.isin(names, matches.joint_names))
    joints = [matches.joint_names.index(names[marker]) for marker in markers]
    observed = cameras.observe_poses(keypoints)[:, joints]
    observed[read_rows(track.source, rows)[:, joints] != Source.MEASURED] = 0
    return reprojection_terms(cameras, world, observed, markers)
