"""Restarts of the search for a rig, for detections with gross errors.

Where people hide each other, a detector swaps left and right, or joins parts of two bodies. The
search then ends in a local minimum that fails validation, or has a focal length dragged far off.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from calib.bundle import IntrinsicsPrior
from calib.errors import CalibrationError
from calib.people.association import MultiViewKeypoints
from calib.people.reconstruction import Reconstruction, count_support, reconstruct
from calib.people.swaps import correct_swaps
from calib.people.validation import validate

# A focal length is doubtful this many standard deviations from its prior's mean.
_FAR_FOCAL_SIGMAS = 3
_NARROW_FOCAL_SIGMA = 0.1
_MAX_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class _Candidate:
    keypoints: MultiViewKeypoints
    result: Reconstruction
    support: float
    valid: bool
    far_focal: bool  # whether a focal length is far from its prior


def restart_if_doubtful(
    keypoints: MultiViewKeypoints,
    first: Reconstruction,
    priors: Sequence[IntrinsicsPrior],
    mirror: np.ndarray,
    seed: int = 0,
) -> tuple[MultiViewKeypoints, Reconstruction]:
    """The valid rig with most support, or else one to refuse, and the keypoints as it labels them.

    `mirror` is the permutation [J] that swaps left and right.
    """
    best = _assess(keypoints, first, priors)
    if best.valid and not best.far_focal:
        return keypoints, first
    found = [best]
    for round_seed in range(seed, seed + _MAX_ROUNDS):
        found += [_assess(*x, priors) for x in _search_again(keypoints, priors, mirror, round_seed)]
        best = max(found, key=lambda candidate: (candidate.valid, candidate.support))
        # A lens that is truly long or wide explains more keypoints than a normal one does.
        better = [x for x in found if x.support > best.support and not x.far_focal]
        if not (best.far_focal and better):
            break
    else:  # only a local minimum is valid: let the better rig's fault be reported
        best = max(better, key=lambda candidate: candidate.support)
    return best.keypoints, best.result


def _assess(
    keypoints: MultiViewKeypoints, result: Reconstruction, priors: Sequence[IntrinsicsPrior]
) -> _Candidate:
    valid = False
    with suppress(CalibrationError):
        validate(keypoints, result, [prior.mean.name for prior in priors])
        valid = True
    far_focal = any(
        abs(np.log(camera.focal / priors[v].mean.focal)) > _FAR_FOCAL_SIGMAS * priors[v].focal
        for v, camera in result.cameras.items()
        if priors[v].focal  # 0 fixes the focal length
    )
    return _Candidate(keypoints, result, count_support(keypoints, result), valid, far_focal)


def _search_again(
    given: MultiViewKeypoints, priors: Sequence[IntrinsicsPrior], mirror: np.ndarray, seed: int
) -> Iterator[tuple[MultiViewKeypoints, Reconstruction]]:
    """Rigs found with the swaps corrected, with a narrow prior on the focal lengths, and both."""
    corrected = correct_swaps(given, priors, mirror, seed)
    attempts = [(corrected, priors)]
    if any(prior.focal for prior in priors):
        narrow = [replace(prior, focal=_NARROW_FOCAL_SIGMA) for prior in priors]
        attempts += [(given, narrow), (corrected, narrow)]
    for keypoints, tried in attempts:
        with suppress(CalibrationError):
            yield keypoints, reconstruct(keypoints, tried, seed)
