"""What a draw needs besides the reverse process: its noise, and feet that stay on the ground.

`python -m benchmarks.draws` measures what the constants trade against each other.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from mmdm import body
from mmdm.evidence import MEASURED
from mmdm.prior.guidance import Guide, plant_feet, project_to_floor, project_to_lengths

# The decoder's covariance was trained for each joint alone. Guidance removes the part of it that
# no body can follow, so the noise is made larger by this factor.
SPREAD = 1.7
_NOISE_TIME = 0.22  # The sigma in seconds of the kernel that smooths the noise.
_SHARED, _BONE_CORRELATION = 0.4, 0.6  # The share of its variance that all joints have in common.
_BLOCK = 64  # Noise is seeded in blocks of this many frames, and a kernel is as long.
_SMOOTHING_TIME = 0.04  # The sigma in seconds that smooths a draw's offset from the best estimate.
# The likeliest contact of a frame is held, unless even its probability is below the first value.
# The others go from free to held between these shares of its probability.
_LEAST_CONTACT, _CONTACT_RAMP = 0.3, (0.6, 0.9)


def smooth_noise(key: Sequence[int], first: int, frames: int, rate: float) -> np.ndarray:
    """Noise [frames, J, 3] of unit variance from the take's frame `first` on.

    Overlapping windows get the same noise, so blending them does not average the draw away.
    """
    start = first - _BLOCK // 2
    blocks = range(start // _BLOCK, (start + frames) // _BLOCK + 2)
    shape = _BLOCK, len(body.JOINTS) * 3
    white = [np.random.default_rng([*key, b % 2**32]).standard_normal(shape) for b in blocks]
    needed = np.concatenate(white)[start % _BLOCK :][: frames + _BLOCK]
    kernel = _gaussian(np.arange(frames) + _BLOCK // 2, len(needed), _NOISE_TIME * rate)
    kernel /= np.linalg.norm(kernel, axis=1, keepdims=True)
    return _joint_factor() @ (kernel @ needed).reshape(frames, -1, 3)


def settle(
    drawn: np.ndarray, best: np.ndarray, guide: Guide, scale: np.ndarray, contact: np.ndarray
) -> np.ndarray:
    """Smooth a draw's [T, J, 3] offset from the `best` estimate, and plant its feet.

    Where no foot shows the phase of a stride, the network thinks no contact likely. A real motion
    has one nonetheless, so the likeliest is held.
    """
    kernel = _gaussian(np.arange(len(drawn)), len(drawn), _SMOOTHING_TIME * guide.rate)
    offset = np.tensordot(kernel / kernel.sum(1, keepdims=True), drawn - best, 1)
    positions, free = best + offset, guide.evidence.kind != MEASURED
    likeliest = np.where(free, contact, 1)[:, body.FEET].max(1, keepdims=True)
    held = np.interp(contact / np.maximum(likeliest, _LEAST_CONTACT), _CONTACT_RAMP, (0, 1))
    positions = project_to_lengths(positions, scale, guide.lengths)
    return plant_feet(project_to_floor(positions, free, held), scale, free, held, guide.rate)


def _gaussian(centres: np.ndarray, count: int, sigma: float) -> np.ndarray:
    return np.exp(-0.5 * ((np.arange(count) - centres[:, None]) / sigma) ** 2)


@cache
def _joint_factor() -> np.ndarray:
    correlation = _SHARED + (1 - _SHARED) * _BONE_CORRELATION ** body.graph_distances()
    return np.linalg.cholesky(correlation)
