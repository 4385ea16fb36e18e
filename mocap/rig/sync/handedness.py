"""Which cameras mirror their image, found without a calibration or offsets.

A detector takes a mirrored person for a real one, and so exchanges left and right. A fundamental
matrix absorbs the reflection, but fits only once the labels are exchanged back.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calib import arrays
from mocap.data import Detections
from mocap.rig.sync.epipolar_costs import select_tracklets, tracklet_costs
from mocap.rig.sync.excerpt import excerpt_columns, make_excerpts
from mocap.rig.sync.keypoints import normalise
from mocap.rig.sync.pairwise import SEARCH_RATE, camera_pairs
from mocap.skeleton import mirror_order

_TRACKLETS = 6  # This number for each camera bounds the time.
# Exchanged labels must leave at most this share of the cost. A walk looks much the same exchanged
# and half a stride later, so a small gain proves nothing.
_MAX_COST_SHARE = 0.8


def find_mirrored(
    detections: Detections, offsets: Mapping[str, float], max_offset: float
) -> tuple[str, ...]:
    """The fewest cameras whose handedness differs from the rest's; of equal groups, the later.

    The cameras in `offsets` are compared at those, and the others at any up to `max_offset`.
    """
    names = [view.name for view in detections.views]
    pixels, rate = make_excerpts(detections, max_offset)
    views, stride = normalise(pixels, None), max(1, int(rate / SEARCH_RATE))
    joints = detections.joint_names
    order = mirror_order([joints[column] for column in excerpt_columns(joints)])
    reach = int(min(max_offset * rate, len(views[0].points)) / stride) + 1
    tracklets = [select_tracklets(view, rate, _TRACKLETS) for view in views]
    votes = np.zeros((len(views), len(views)))  # positive for the same handedness
    for a, b in camera_pairs(len(views)):
        lags = np.arange(-reach, reach + 1) * stride
        if names[a] in offsets and names[b] in offsets:
            lags = np.array([round((offsets[names[b]] - offsets[names[a]]) * rate)])
        exchanged = replace(views[b], points=views[b].points[:, :, order])
        costs = np.stack(
            [tracklet_costs(views[a], tracklets[a], x, lags) for x in (views[b], exchanged)]
        )
        costs = costs[:, np.isfinite(costs).any((0, 2))]
        if costs.size:
            typical = arrays.median(np.concatenate(costs, -1))[:, None]
            same, other = np.where(np.isfinite(costs), costs, typical).mean(1).min(1) + 1e-6
            votes[a, b] = votes[b, a] = np.log(other / same)
    votes -= np.log(_MAX_COST_SHARE) * (votes != 0)
    # Spectral partitioning of the signed graph.
    leading = np.linalg.eigh(votes)[1][:, -1]
    differs = leading * leading[np.abs(leading).argmax()] < -1e-9
    if 2 * differs.sum() + differs[0] > len(views):
        differs = ~differs
    return tuple(name for name, mirrored in zip(names, differs, strict=True) if mirrored)
