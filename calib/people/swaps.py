"""Correction of left-right swaps, by registering each camera again with both labellings.

A detector that takes someone's back for their front swaps left and right. If it does so for most
of a take, the camera fits nearly as well on the opposite side of the people, and ends up there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from calib import arrays
from calib.bundle import IntrinsicsPrior
from calib.people.association import MultiViewKeypoints, associate, reprojection_costs, triangulate
from calib.people.initialisation import register_camera
from calib.people.reconstruction import initial_pairs

_PAIR_FRAMES = 50  # A pair of cameras is compared on this many frames.
_MATCH_THRESHOLD = 0.03  # Two detections match within this fraction of a person's size.
_MAX_COST = 0.1  # A detection that is off by a larger fraction is an outlier.


def correct_swaps(
    keypoints: MultiViewKeypoints,
    priors: Sequence[IntrinsicsPrior],
    mirror: np.ndarray,
    seed: int = 0,
) -> MultiViewKeypoints:
    """Give each detection the labelling that fits the people as the best pair of cameras sees them.

    `mirror` is the permutation [J] that swaps left and right.
    """
    rng, pixels = np.random.default_rng(seed), keypoints.pixels.copy()
    pairs = initial_pairs(MultiViewKeypoints(arrays.subsample(pixels, _PAIR_FRAMES)), priors, rng)
    if not pairs:
        return keypoints
    groups = associate(keypoints, pairs[0].cameras, _MATCH_THRESHOLD)
    bodies = triangulate(pairs[0].cameras, groups.gather(pixels))
    labellings = [keypoints, MultiViewKeypoints(keypoints.pixels[..., mirror, :])]
    for v in sorted(set(range(len(priors))) - pairs[0].cameras.keys()):
        fits = []  # for each pose of the camera, each detection's cost under either labelling
        for labelling in labellings:
            if pose := register_camera(labelling, v, priors[v].mean, groups.frames, bodies, rng):
                costs = np.full((2, *keypoints.usable[:, v].shape), _MAX_COST)
                for lowest, other in zip(costs, labellings, strict=True):
                    each = reprojection_costs(other, v, pose[0], groups.frames, bodies)
                    np.minimum.at(lowest, groups.frames, each)
                fits.append(costs)
        if fits:
            given, swapped = min(fits, key=lambda costs: costs.min(0).sum())
            pixels[:, v][swapped < given] = labellings[1].pixels[:, v][swapped < given]
    return MultiViewKeypoints(pixels)
