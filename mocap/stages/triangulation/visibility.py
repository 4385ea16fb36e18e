"""Hysteresis thresholding of keypoint confidences over time, which tells guesses from sightings.

A detector places hidden joints too, with a low confidence, and two cameras' guesses may even agree.
So an unsure keypoint is kept only in a short gap between sightings of its joint. There it helps to
place a joint that would be filled in anyway, and it never decides that a limb was seen.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

# A joint's evidence in a frame is the sum over the cameras of its relative confidence, cubed so
# that many guesses do not add up to a sighting. Tuned on BlazePose's guesses at covered legs, which
# stay under 0.04, and on Shelf's camera pairs, which lose true joints to a higher limit.
_EXPONENT = 3
_CERTAIN = 1.2  # a sighting by itself: two cameras at 85% of the usual confidence
_LIKELY = 0.1  # a sighting if it holds in half of the frames nearby: one camera at 46%, two at 37%
_NEARBY = 0.5  # seconds to either side
_MAX_GAP = 2.0  # Completion fills gaps of this many seconds by default.
CONTEXT = _MAX_GAP + _NEARBY  # seconds to either side on which a frame's result depends
# A person who is far away or badly lit is judged by their own better keypoints.
_OWN_QUANTILE, _MIN_OWN_SHARE = 0.75, 0.5  # The share is of the camera's typical confidence.


def usual_confidence(confidence: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """[V] that of a well-seen joint, from a person's sample [N, V, J] and the cameras' own [V]."""
    seen = [view[view > 0] for view in confidence.swapaxes(0, 1)]
    own = [np.quantile(values, _OWN_QUANTILE) if len(values) else np.inf for values in seen]
    return np.clip(own, _MIN_OWN_SHARE * typical, typical)


def find_guesses(
    relative: np.ndarray, frames: np.ndarray, fps: float, head: Sequence[int] = ()
) -> np.ndarray:
    """bool [T, J]: the joints that nobody saw, given confidences [T, V, J] over the usual ones.

    The points of the `head` are sighted together, since completion fills in each from the others.
    """
    evidence = (np.minimum(relative, 1) ** _EXPONENT).sum(1)
    likely, detected = evidence >= _LIKELY, evidence.any(1, keepdims=True)
    votes = np.cumsum(np.pad(2 * likely - detected, ((1, 0), (0, 0))), axis=0)
    start = np.searchsorted(frames, frames - _NEARBY * fps)
    stop = np.searchsorted(frames, frames + _NEARBY * fps, "right")
    sighted = (evidence >= _CERTAIN) | (likely & (votes[stop] >= votes[start]))
    sighted[:, list(head)] = sighted[:, list(head)].any(1, keepdims=True)
    numbers, first, last = frames[:, None], frames[0] - 1, frames[-1] + 1
    before = np.maximum.accumulate(np.where(sighted, numbers, first), axis=0)
    after = np.minimum.accumulate(np.where(sighted, numbers, last)[::-1], axis=0)[::-1]
    return (after - before - 1 > _MAX_GAP * fps) | ~sighted.any(0)
