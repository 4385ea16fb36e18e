"""Frame differencing on a thumbnail: where something moves that no tracked person explains."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from mocap.io.video.planes import Image, warp
from mocap.stages.detection.blazepose.occlusion import draw_silhouette
from mocap.stages.detection.blazepose.pose import ImagePerson, region_radius
from mocap.stages.detection.interface import State

# The smallest person who can be detected covers about 16 cells.
_CELLS = 48  # The image's long side is divided into this many cells.
_SAMPLES = 6  # This many pixels are sampled along a cell's side.
# A cell has changed if one colour's mean moves by this much of 255, far above noise.
_MIN_CHANGE = 16
_MIN_CELLS = 4  # A tile has changed if this many of its cells have.
_LIMB_WIDTH = 0.3  # A limb explains changes across this many radii, loose clothes included.
_LONG_AGO = 100  # Chunks since a change are counted up to this.


def update_changes(image: Image, people: Sequence[ImagePerson], state: State) -> State:
    """Compare an image with the last one given. "still" counts the calls since a cell changed."""
    cell = max(image.shape[:2]) / _CELLS
    width, height = (max(1, round(side / cell)) for side in image.shape[1::-1])
    scale = np.eye(2, 3) * cell / _SAMPLES
    samples = warp(image, scale, (width * _SAMPLES, height * _SAMPLES), cv2.BORDER_REPLICATE)
    thumbnail = cv2.resize(samples, (width, height), interpolation=cv2.INTER_AREA)
    mask = np.zeros(samples.shape[:2], np.uint8)
    for body in people:
        draw_silhouette(mask, np.eye(2, 3) * _SAMPLES / cell, body, _LIMB_WIDTH, 1)
    covered = mask.reshape(height, _SAMPLES, width, _SAMPLES).max((1, 3)) > 0
    still = np.full(covered.shape, _LONG_AGO, np.uint8)
    if "thumbnail" in state:
        changed = cv2.absdiff(thumbnail, state["thumbnail"]).max(2) > _MIN_CHANGE
        still = np.minimum(state["still"] + 1, still)
        still[changed & ~covered & ~state["covered"]] = 0
    return {"thumbnail": thumbnail, "covered": covered, "still": still}


def has_changed(image: Image, tile: np.ndarray, changes: State, calls: int) -> bool:
    """Whether a square tile, given as a region, has changed within the last `calls` updates."""
    corners = tile[0] + np.array([[-1], [1]]) * region_radius(tile)
    (left, top), (right, bottom) = (corners * _CELLS / max(image.shape[:2])).round().clip(0)
    cells = changes["still"][int(top) : int(bottom), int(left) : int(right)]
    return bool((cells < calls).sum() >= _MIN_CELLS)
