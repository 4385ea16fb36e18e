"""A first estimate of each camera's noise, from epipolar distances of mutual nearest neighbours.

Nothing is matched yet, so two detections in different views are taken for one person if each is
the other's nearest. The same pairs show which cameras have left and right swapped throughout.
"""

from __future__ import annotations

import numpy as np

from calib.arrays import subsample
from calib.camera import Rig
from mocap.data import Detections
from mocap.geometry.algebra import Record, add_scaled, kernel, subroutine, subtract, vector
from mocap.geometry.observations import (
    DEFAULT_CONFIDENCE,
    KEYPOINT_CONFIDENCE,
    NOISE,
    KeypointNoise,
    MeasurementModel,
)
from mocap.stages.matching.inputs import MatchInput
from mocap.stages.matching.joint_set import SWAP_ALL, JointSet
from mocap.stages.matching.likelihoods import closest_approach, keypoint_index

_GAP, _DEPTH, _SWAP_GAIN = range(3)  # the columns of `nearest`, all in metres

# The noise, in metres at the person, sets the thresholds of matching. Finer ones would lose people
# to small errors of timing, and coarser ones would match different people.
_NOISE_RANGE = 0.006, 0.06
# The geometric mean of a normal variable's absolute value is about this many standard deviations.
_GAP_TO_SIGMA = 0.52

# The sample is small, to bound the time.
_MIN_FRAMES, _MAX_FRAMES = 2, 40
_MAX_PAIRS = 100_000  # of detections, in all of the frames

# These keep wrong pairs and wrong joints out of the estimate.
_MIN_DEPTH = 0.3  # metres
_MIN_SQUARE, _MAX_SQUARE = 0.002**2, 1.0  # One joint's squared gap is clipped to this range in m^2.
_SAME_PERSON = 3  # A pair within this many times the cameras' typical gap votes on swapped sides.
_WELL_SEEN_QUANTILE = 0.75  # of the detections, by their number of joints
_DEFAULT_DISTANCE = 4.0  # metres, for a camera that has no pair

# Lower values find a swapped camera from less evidence, and report more that are not.
_MIN_EIGENVALUE = 1.2  # With no evidence, the leading eigenvalue is 1.
_MIN_LOADING = 0.3  # A camera takes a side if its entry exceeds this share of the typical one.


@subroutine
def _mean_gap(
    cameras: np.ndarray, body: Record, a: Record, b: Record, swap: int, min_joints: int
) -> tuple[float, float, float]:
    """The geometric mean distance between two detections' rays, and each one's depth, in metres."""
    baseline = subtract(vector(cameras[b.camera].centre), vector(cameras[a.camera].centre))
    count, product, sums = 0, 1.0, (0.0, 0.0, 0.0)
    for j in range(body.joints):
        i = keypoint_index(body, j, swap)
        if a.point[i, NOISE] > 0 and b.point[j, NOISE] > 0:
            ray_a, ray_b = vector(a.ray[i]), vector(b.ray[j])
            square, depth_a, depth_b, sine2 = closest_approach(baseline, ray_a, ray_b)
            count += 1
            if depth_a > _MIN_DEPTH and depth_b > _MIN_DEPTH:
                product *= min(square + _MIN_SQUARE, _MAX_SQUARE)
                sums = add_scaled(sums, sine2, (depth_a, depth_b, 1.0))
    sum_a, sum_b, weight = sums
    if count < min_joints or weight == 0:
        return np.inf, 0.0, 0.0
    return product ** (0.5 / count), sum_a / weight, sum_b / weight


@kernel
def _find_nearest(
    cameras: np.ndarray,
    bodies: np.ndarray,
    detections: np.ndarray,
    bounds: np.ndarray,
    min_joints: int,
    partner: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """Fill `partner` [N, V] and `nearest` [N, V, 3] for each detection's nearest in each view."""
    for t in range(len(bounds)):
        for a in range(bounds[t, 0], bounds[t, -1]):
            u, unswapped = detections[a].camera, 0.0
            for b in range(bounds[t, u + 1], bounds[t, -1]):
                v = detections[b].camera
                for swap in range(0, SWAP_ALL + 1, SWAP_ALL):  # none, and the whole body
                    gap, depth_a, depth_b = _mean_gap(
                        cameras, bodies[0], detections[a], detections[b], swap, min_joints
                    )
                    unswapped = gap if swap == 0 else unswapped
                    if gap < nearest[a, v, _GAP]:
                        partner[a, v], nearest[a, v, _GAP], nearest[a, v, _DEPTH] = b, gap, depth_a
                    if gap < nearest[b, u, _GAP]:
                        partner[b, u], nearest[b, u, _GAP], nearest[b, u, _DEPTH] = a, gap, depth_b
                    if partner[a, v] == b:
                        nearest[a, v, _SWAP_GAIN] = unswapped - gap


def _min_shared_joints(detections: np.ndarray) -> int:
    """Half of the joints that a well-seen person has in this take, which may show only legs."""
    seen = (detections["point"][..., NOISE] > 0).sum(1)
    return int(np.ceil(np.quantile(seen, _WELL_SEEN_QUANTILE) / 2)) if len(seen) else 1


def _find_swapped_cameras(votes: np.ndarray) -> np.ndarray:
    """Return bool [V]: the minority whose sides disagree with the rest, by spectral partitioning.

    `votes` [V, V] holds, above its diagonal, the share of two cameras' pairs that fit better when
    swapped, less the share that fit worse.
    """
    values, vectors = np.linalg.eigh(np.eye(len(votes)) - (votes + votes.T))
    leading = vectors[:, -1]
    side = np.where(np.abs(leading) > _MIN_LOADING / np.sqrt(len(votes)), leading, 0)
    majority = np.sign(side).sum()
    return side * majority < 0 if values[-1] > _MIN_EIGENVALUE else np.zeros(len(votes), bool)


def _camera_noise(gaps: np.ndarray) -> np.ndarray:
    """Each camera's noise [V] in metres, from its lower-tercile gap to the others.

    A pair's variance is the sum of its cameras', and a bad camera spoils every pair that it is in.
    """
    known = np.isfinite(gaps).sum(1)
    tercile = np.take_along_axis(np.sort(gaps, axis=1), known[:, None] // 3, axis=1)[:, 0]
    pair = np.minimum(tercile / _GAP_TO_SIGMA, 1.0)
    median = np.sort(pair)[(len(pair) - 1) // 2]
    return np.clip(np.sqrt(np.maximum(pair**2 - median**2 / 2, pair**2 / 4)), *_NOISE_RANGE)


def prepare_input(
    detections: Detections, rig: Rig, joints: JointSet, min_confidence: float
) -> tuple[MatchInput, np.ndarray]:
    """Return the take with its estimated noise, and the gaps [V, V].

    A gap is the typical distance in metres between two cameras' rays to one joint. It is infinite
    for cameras that have no pair.
    """
    count, factors = len(rig.cameras), np.ones(len(joints.names))
    unit_noise = KeypointNoise(np.ones(count), np.zeros(count), np.ones(count), factors)
    model = MeasurementModel(rig, unit_noise, min_confidence)
    take = MatchInput(detections, model, joints, np.zeros(count, bool))
    shared = np.flatnonzero(sum((view.counts > 0).astype("u1") for view in detections.views) >= 2)
    frames = np.clip(_MAX_PAIRS // max(take.max_detections, 1) ** 2, _MIN_FRAMES, _MAX_FRAMES)
    rows = subsample(shared, int(frames))
    batch = take.read_batch(rows)
    partner = np.full((len(batch.records), count), -1)
    nearest = np.full((*partner.shape, 3), np.inf)
    body, min_joints = joints.to_record(0.0), _min_shared_joints(batch.records)
    _find_nearest(model.cameras, body, batch.records, batch.bounds, min_joints, partner, nearest)

    gaps, votes = np.full((count, count), np.inf), np.zeros((count, count))
    distance, confidence = np.full(count, _DEFAULT_DISTANCE), np.full(count, DEFAULT_CONFIDENCE)
    for u, own in enumerate(batch.slots):
        mutual = (partner[own] >= 0) & (partner[partner[own], u] == own[:, None])
        for v in u + np.flatnonzero(mutual[:, u:].any(0)):
            gap, _, gain = nearest[own[mutual[:, v]], v].T
            # The lower tercile, because some of the pairs are different people.
            gaps[u, v] = gaps[v, u] = np.sort(gap)[len(gap) // 3]
            votes[u, v] = np.sign(gain[gap < _SAME_PERSON * gaps[u, v]]).sum() / (len(gap) + 2)
        if mutual.any():
            gap, depth, _ = nearest[own][mutual].T
            distance[u] = np.median(depth[gap <= np.median(gap)])
        scores = take.read_keypoints(u, rows)[0][..., KEYPOINT_CONFIDENCE]
        if len(scores := scores[(scores >= min_confidence) & (scores > 0) & np.isfinite(scores)]):
            confidence[u] = np.median(scores)
    pixels = _camera_noise(gaps) / distance * [camera.focal for camera in rig.cameras]
    model = model.with_noise(KeypointNoise(pixels, distance, confidence, factors))
    return MatchInput(detections, model, joints, _find_swapped_cameras(votes)), gaps
