"""Moving BlazePose's keypoints, in each image, to where the joint centres project."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mocap.data import KEYPOINT, MatchedPerson, Matches, Stat, collect
from mocap.geometry.keypoint_blocks import small_blocks
from mocap.rows import Rows
from mocap.skeleton import mirror_order
from mocap.stages.anatomy.features import INPUTS, MOVED, describe, mirrored
from mocap.stages.anatomy.network import predict

# Only a result at the joint centres has this. It is the part of a joint's 90% radius, in metres,
# that all views and frames share, so that neither more cameras nor smoothing reduce it.
LASTING_ERROR = Stat("lasting_error", float)
_LASTING_ERROR = 0.015  # Tuned on the rendered `val` takes.
_MEMORY_FACTOR = 10  # The network needs this many times a keypoint's memory in triangulation.
_MIRROR = mirror_order(MOVED)


@dataclass(frozen=True, eq=False, kw_only=True)
class CentredPerson(MatchedPerson):
    """A person whose keypoints have been moved to the joint centres."""

    sigmas: Rows  # float32 [T, V, J] as `to_joint_centres` returns them


def is_blazepose(joint_names: Sequence[str]) -> bool:
    """Only BlazePose has these three points on each hand, and a toe without a small toe."""
    return set(INPUTS) <= set(joint_names) and "left_small_toe" not in joint_names


def to_joint_centres(
    landmarks: np.ndarray, joint_names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Turn landmarks [..., J, 3 or 6] into keypoints [..., J, 3] at the joint centres.

    Also returns each one's standard deviation [..., J], in metres at an adult. That is NaN for a
    keypoint that stays as it is: the face's, another detector's, and any without a trunk.
    """
    keypoints = np.array(landmarks[..., KEYPOINT], np.float32, order="C")
    sigmas = np.full(keypoints.shape[:-1], np.nan, np.float32)
    if is_blazepose(joint_names):
        columns, count = [joint_names.index(name) for name in INPUTS], len(joint_names)
        people = landmarks.reshape(-1, count, landmarks.shape[-1])[:, columns]
        # The mean with the mirror image makes the map the same for the left and the right side.
        (shifts, own), (other, others) = _predict_pixels(people), _predict_pixels(mirrored(people))
        shifts = np.nan_to_num(shifts - other[:, _MIRROR].conj()) / 2
        moved = columns[: len(MOVED)]
        keypoints.reshape(-1, count, 3)[:, moved, :2] += np.dstack([shifts.real, shifts.imag])
        sigmas.reshape(-1, count)[:, moved] = np.sqrt(own * others[:, _MIRROR])
    return keypoints, sigmas


def _predict_pixels(landmarks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`predict` for landmarks [N, INPUTS, 3 or 6], with offsets in pixels; NaN without a trunk."""
    features = describe(landmarks)
    offsets, sigmas = predict(features.values)
    to_pixels = features.to_pixels[:, None]
    return offsets * to_pixels, np.where(np.isfinite(to_pixels), sigmas, np.nan)


def at_joint_centres(matches: Matches) -> Matches:
    """The matches with `CentredPerson`s and `LASTING_ERROR`; another detector's as they are."""
    names = matches.joint_names

    def move(person: MatchedPerson) -> CentredPerson:
        blocks = small_blocks(
            len(person.frames), _MEMORY_FACTOR * len(matches.rig.cameras) * len(names)
        )
        parts = (to_joint_centres(person.landmarks[block], names) for block in blocks)
        moved = collect({"keypoints": keypoints, "sigmas": sigmas} for keypoints, sigmas in parts)
        return CentredPerson(person.frames, person.detection, relative=person.relative, **moved)

    if not is_blazepose(names):
        return matches
    people = {name: move(person) for name, person in matches.people.items()}
    return replace(matches, people={**people}).with_stat(LASTING_ERROR, _LASTING_ERROR)
