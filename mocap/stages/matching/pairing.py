"""Whether two views have their left and right sides paired rightly.

Wrongly paired rays miss each other, or meet far in front of and behind the body.
"""

from __future__ import annotations

import numpy as np

from mocap.geometry.algebra import kernel
from mocap.geometry.vectors import length
from mocap.skeleton import both_sides, mirror_order
from mocap.stages.matching.inputs import MatchInput, PoseSample, fill_records
from mocap.stages.matching.joint_set import PARTS, UPPER
from mocap.stages.matching.labels import Sightings
from mocap.stages.matching.likelihoods import add_epipolar
from mocap.stages.matching.state import DETECTION

# Nobody's shoulders are wider than their trunk is long, by more than so many standard deviations.
_WIDTH_SIGMAS = 2.0
# A detector's bias can favour the wrong pairing slightly, so its labels outweigh unclear geometry.
_DETECTOR_WEIGHT = 0.5


@kernel
def _score_pairs(
    cameras: np.ndarray, bodies: np.ndarray, detections: np.ndarray, scores: np.ndarray
) -> None:
    for n in range(len(scores)):
        first, second = detections[2 * n], detections[2 * n + 1]
        add_epipolar(cameras, bodies[0], first, second, np.int64(0), scores[n])


def _is_too_wide(poses: PoseSample, names: tuple[str, ...]) -> np.ndarray:
    """bool [N]: the poses whose shoulders are impossibly far apart."""
    if not set(both_sides("shoulder", "hip")) <= set(names):
        return np.zeros(len(poses.points), bool)
    upper, lower = (
        [names.index(name) for name in both_sides(part)] for part in ("shoulder", "hip")
    )
    width = length(poses.points[:, upper[0]] - poses.points[:, upper[1]])
    trunk = length(poses.points[:, upper].mean(axis=1) - poses.points[:, lower].mean(axis=1))
    return width - _WIDTH_SIGMAS * np.sqrt(poses.variance[:, upper].sum(axis=1)) > trunk


def score_pairing(take: MatchInput, seen: Sightings, poses: PoseSample) -> np.ndarray:
    """[N, PARTS] the evidence for the sides as they are, against swapped in one view.

    Clear evidence of one kind gives 1 or -1. It is 0 unless exactly two cameras see the person.
    """
    sees, names = seen.numbers >= 0, take.joints.names
    paired = np.flatnonzero(sees.sum(axis=1) == 2)
    rows, views = np.repeat(paired, 2), np.nonzero(sees[paired])[1].copy()
    records, scores = np.zeros(len(rows), DETECTION), np.zeros((len(paired), PARTS, 2))
    observed = take.model.observe(views, take.joints.select(seen.keypoints[rows, views]))
    fill_records(take.model.cameras, views, observed, np.arange(len(rows)), records)
    _score_pairs(take.model.cameras, take.body, records, scores)
    epipolar = np.clip(scores[..., 0] - scores[..., 1], -1, 1)

    keypoints, first = seen.keypoints[paired], (np.arange(len(paired)), views[::2])
    keypoints[first] = keypoints[first][:, mirror_order(take.detections.joint_names)]
    width = _is_too_wide(take.triangulate(keypoints), names).astype(int)
    width -= _is_too_wide(poses, names)[paired]

    swaps = seen.swaps[rows, views].reshape(-1, 2)
    as_detected = 1 - 2 * ((swaps[:, :1] ^ swaps[:, 1:]) >> np.arange(PARTS) & 1)
    geometry = epipolar + np.outer(width, np.arange(PARTS) == UPPER)
    # If geometry shows that the detector has swapped some parts, it has probably swapped them all.
    support = (geometry * as_detected).sum(axis=1, keepdims=True)
    detector_is_right = np.clip(1 + 2 * support, -1, 1)
    evidence = np.zeros((len(sees), PARTS), "f4")
    evidence[paired] = geometry + _DETECTOR_WEIGHT * detector_is_right * as_detected
    return evidence
