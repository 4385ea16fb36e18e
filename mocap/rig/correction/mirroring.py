"""Hypotheses on which cameras mirror their image, and the handedness of the people they give."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mocap.rig.correction.estimate import Estimate
from mocap.skeleton import SIDES

# Bends that only point forwards: the joints that span the body, and the way from `low` to `high`
# that points up, past which `front` lies.
_FORWARD_BENDS = (
    ("hip", "ankle", "hip", "knee"),
    ("hip", "ankle", "knee", "big_toe"),
    ("shoulder", "shoulder", "ear", "nose"),
)
_WRONG_HANDED = 0.35  # Real people's bends point forwards far more often than this.


def flips(estimate: Estimate, views: Sequence[int], together: bool) -> Iterator[Estimate]:
    """The estimate with each of these cameras flipped, and with all if `together`.

    A detector takes a mirrored person for a real one, so left and right are exchanged too. Where
    keypoints were flipped after detection, or only relabelled, one comes without the other.
    """
    groups = [{v} for v in views]
    if together:
        groups.append(set(views))
    for group in groups:
        mirrored, swapped = estimate.mirrored ^ group, estimate.swapped ^ group
        yield replace(estimate, mirrored=mirrored, swapped=swapped)
        yield replace(estimate, mirrored=mirrored)
        if len(group) == 1:
            yield replace(estimate, swapped=swapped)


def is_wrong_handed(points: np.ndarray, joints: Sequence[str]) -> bool:
    """Whether people [N, J, 3] are mirror images: their knees, toes and noses point backwards.

    Two distant cameras fit a person and the depth-reversed one about equally well.
    """
    named = dict(zip(joints, points.swapaxes(0, 1), strict=True))

    def sides(part: str) -> np.ndarray:
        missing = np.full((len(points), 3), np.nan)
        return np.stack([named.get(f"{side}_{part}", named.get(part, missing)) for side in SIDES])

    volumes = []
    for across, low, high, front in _FORWARD_BENDS:
        left, right = sides(across)
        start, end = (
            sides(part).mean(0) if front == "nose" else sides(part) for part in (low, high)
        )
        volumes.append(
            (np.cross(left - right, end - start) * (sides(front) - start)).sum(-1).ravel()
        )
    known = (values := np.concatenate(volumes))[np.isfinite(values)]
    return bool(len(known) and (known > 0).mean() < _WRONG_HANDED)
