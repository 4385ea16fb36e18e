"""BlazePose's two networks: an SSD person detector, and a landmark regressor with heatmaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Literal

import cv2
import numpy as np

from mocap.io.downloads import MEDIAPIPE_ASSETS, MEDIAPIPE_WHEEL, Bundle, Member, fetch
from mocap.io.video.planes import Image, warp
from mocap.stages.detection.blazepose.occlusion import mask_neighbours
from mocap.stages.detection.blazepose.pose import (
    LANDMARKS,
    MIRROR,
    ImagePerson,
    ImagePose,
    consensus,
)
from mocap.stages.detection.runtime import Network, Recipe

WEIGHTS = Bundle(
    "BlazePose's weights",
    "blazepose",
    MEDIAPIPE_ASSETS,
    (
        Member(
            "pose_detection.tflite",
            "mediapipe/modules/pose_detection/pose_detection.tflite",
            "9ba9dd3d42efaaba86b4ff0122b06f29c4122e756b329d89dca1e297fd8f866c",
        ),
        Member(
            "pose_landmark_full.tflite",
            "mediapipe/modules/pose_landmark/pose_landmark_full.tflite",
            "e9a5c5cb17f736fafd4c2ec1da3b3d331d6edbe8a0d32395855aeb2cdfd64b9f",
        ),
    ),
    mirrors=(MEDIAPIPE_WHEEL,),
)
HEAVY_WEIGHTS = Bundle(
    "BlazePose's heavy model",
    "blazepose",
    MEDIAPIPE_ASSETS,
    (
        Member(
            "pose_landmark_heavy.tflite",
            "pose_landmark_heavy.tflite",
            "59e42d71bcd44cbdbabc419f0ff76686595fd265419566bd4009ef703ea8e1fe",
        ),
    ),
    mirrors=("npm:@mediapipe/pose@0.5.1675469404",),
)
# The three networks' activation ranges, as `python -m benchmarks.detector_ranges` measures them.
RANGES = Path(__file__).with_name("ranges.safetensors")

CropRequest = tuple[ImagePerson, Sequence[ImagePerson]]  # whom to crop, and whom to mask out

# The layout of the networks' inputs and outputs.
_TILE_SIDE, _CROP_SIDE, _HEATMAP_SIDE = 224, 256, 64  # pixels
_ANCHOR_GRIDS = ((28, 2), (14, 2), (7, 6))  # cells per side, anchors per cell
_FACE_CENTRE, _FACE_SIZE, _REGION = slice(0, 2), slice(2, 4), slice(4, 8)  # columns of an anchor
_LANDMARK_OUTPUTS = ("Identity", "Identity_3", "Identity_4")  # landmarks, heatmaps, 3D pose
_LANDMARK_COLUMNS = 5  # x, y, z, and the logits of visibility and presence
_XY, _VISIBILITY_AND_PRESENCE = slice(0, 2), slice(3, 5)
_REGION_LANDMARKS = (33, 34)  # These auxiliary landmarks give the next frame's region.
# The network counts x from a pixel's edge, and we from its centre. Mirrored crops show the
# difference. In y it cannot be told from where a landmark lies on the body.
_PIXEL_CENTRE = (0.5, 0.0)
# This swaps a crop's left and right.
_FLIP = np.array([[-1, 0, _CROP_SIDE - 1], [0, 1, 0], [0, 0, 1]])

# As in MediaPipe's own pose graphs.
_CROP_MARGIN = 1.25  # A crop's side is this many times the region's diameter.
_NMS_IOU = 0.3  # Face boxes that overlap this much are merged.
_REFINE_RADIUS = 3  # A landmark is refined from this many heatmap cells on each side.
_MIN_REFINE_PEAK = 0.5  # A lower heatmap leaves the regressed landmark as it is.

# Test-time augmentation takes crops of these margins, mirrored or not. More gain little.
_AUGMENTATIONS = ((_CROP_MARGIN, False), (1.15, True), (1.06, False))


class BlazePoseNetworks:
    """The person detector and the full landmark network, downloaded and compiled."""

    def __init__(self) -> None:
        self._detector = Network(fetch_recipe("detector"))
        self.landmarker = load_landmarker()
        self._anchors = _anchor_centres()

    def propose(
        self, image: Image, tiles: Sequence[np.ndarray], min_score: float
    ) -> list[tuple[float, np.ndarray]]:
        """Detect people in square tiles, given as regions. Returns (score, region), best first."""
        affines = [crop_to_image(tile, _TILE_SIDE, 1.0) for tile in tiles]
        crops = [warp(image, affine, (_TILE_SIDE,) * 2, cv2.BORDER_CONSTANT) for affine in affines]
        found = [
            (score, _transform(affine, region))
            for affine, (boxes, logits) in zip(affines, self._detector(crops), strict=True)
            for score, region in _weighted_nms(
                boxes, _sigmoid(logits[:, 0]), self._anchors, min_score
            )
        ]
        return sorted(found, key=lambda proposal: -proposal[0])


@dataclass(frozen=True)
class Landmarker:
    """The full or the heavy landmark network. They have the same inputs and outputs.

    With `augment`, each pose is the consensus of several crops (test-time augmentation).
    """

    network: Network
    augment: bool = False

    def estimate(self, image: Image, requests: Sequence[CropRequest]) -> list[ImagePose]:
        """Estimate one pose for each request."""
        variants = _AUGMENTATIONS if self.augment else _AUGMENTATIONS[:1]
        crops, affines = [], []
        for (body, others), (margin, is_mirrored) in product(requests, variants):
            affine = crop_to_image(body.region, _CROP_SIDE, margin)
            affines.append(affine := affine @ _FLIP if is_mirrored else affine)
            crops.append(crop := warp(image, affine, (_CROP_SIDE,) * 2, cv2.BORDER_REPLICATE))
            if others:
                mask_neighbours(crop, cv2.invertAffineTransform(affine), body, others)
        size, outputs = image.shape[1::-1], self.network(crops)
        poses = [_decode_pose(size, to, *out) for to, out in zip(affines, outputs, strict=True)]
        count = len(variants)
        return [consensus(poses[i : i + count]) for i in range(0, len(poses), count)]


def load_landmarker(heavy: bool = False) -> Landmarker:
    return Landmarker(Network(fetch_recipe("heavy" if heavy else "full")))


def fetch_recipe(network: Literal["detector", "full", "heavy"]) -> Recipe:
    """Download one network's file if it is missing."""
    bundle = HEAVY_WEIGHTS if network == "heavy" else WEIGHTS
    path = fetch(bundle) / bundle.members[network == "full"].name
    if network == "detector":
        return Recipe(path, mean=[127.5] * 3, std=[127.5] * 3, ranges=RANGES)
    return Recipe(path, std=[255.0] * 3, outputs=_LANDMARK_OUTPUTS, ranges=RANGES)


def _anchor_centres() -> np.ndarray:
    """[2254, 2] in a tile's pixels."""
    grids = []
    for cells, count in _ANCHOR_GRIDS:
        steps = (np.arange(cells) + 0.5) * _TILE_SIDE / cells
        grids.append(np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2).repeat(count, 0))
    return np.concatenate(grids)


def crop_to_image(region: np.ndarray, side: int, margin: float) -> np.ndarray:
    """The affine map [2, 3] from a crop, in which the region is upright, to the image."""
    down = (region[0] - region[1]) * 2 * margin / side
    axes = np.array([[down[1], down[0]], [-down[0], down[1]]])
    return np.column_stack([axes, region[0] - axes.sum(1) * side / 2])


def _transform(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ affine[:, :2].T + affine[:, 2]


def _sigmoid(logits: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.clip(logits.astype(np.float64), -50, 50)))


def _weighted_nms(
    boxes: np.ndarray, scores: np.ndarray, anchors: np.ndarray, min_score: float
) -> list[tuple[float, np.ndarray]]:
    """Weighted non-maximum suppression: average the regions of overlapping face boxes by score."""
    order = np.flatnonzero(scores >= min_score)
    order = order[np.argsort(-scores[order], kind="stable")]
    centres, sizes = boxes[:, _FACE_CENTRE] + anchors, np.abs(boxes[:, _FACE_SIZE]) + 1e-6
    low, high = centres - sizes / 2, centres + sizes / 2
    found = []
    while len(order):
        best = order[0]
        sides = np.minimum(high[order], high[best]) - np.maximum(low[order], low[best])
        overlap = sides.clip(0).prod(1)
        same = overlap >= _NMS_IOU * (sizes[order].prod(1) + sizes[best].prod() - overlap)
        same[0] = True
        group, order = order[same], order[~same]
        regions = boxes[group, _REGION].reshape(-1, 2, 2) + anchors[group, None]
        found.append((float(scores[best]), np.average(regions, 0, scores[group])))
    return found


def _decode_pose(
    size: Sequence[int],
    affine: np.ndarray,
    values: np.ndarray,
    heatmaps: np.ndarray,
    world: np.ndarray,
) -> ImagePose:
    """Map the values [39 * 5], heatmap logits [64, 64, 39] and 3D pose [39 * 3] to the image."""
    channels = np.array([*LANDMARKS, *_REGION_LANDMARKS])
    if np.linalg.det(affine[:, :2]) < 0:  # In a mirrored crop, left and right are exchanged.
        channels[: len(LANDMARKS)] = channels[MIRROR]
    rows = values.reshape(-1, _LANDMARK_COLUMNS)[channels]
    points, peak = _refine_from_heatmaps(rows[:, _XY].astype(np.float64), heatmaps, channels)
    points = _transform(affine, points - _PIXEL_CENTRE)
    visible = _sigmoid(rows[:, _VISIBILITY_AND_PRESENCE]).min(1)
    inside = np.asarray(((points >= 0) & (points < size)).all(1))
    joints, region = slice(len(LANDMARKS)), slice(len(LANDMARKS), None)
    relative = world.reshape(-1, 3)[channels[joints]].astype(np.float64)
    relative[:, _XY] = relative[:, _XY] @ affine[:, :2].T / np.hypot(*affine[:, 0])
    return ImagePose(
        points[joints], points[region], inside[joints], visible[joints], peak[joints], relative
    )


def _refine_from_heatmaps(
    points: np.ndarray, heatmaps: np.ndarray, channels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move each point to the local centroid of its heatmap. Also returns the local peaks."""
    cell = _CROP_SIDE / _HEATMAP_SIDE
    cells = np.floor(points / cell).astype(int)[:, :, None] + np.arange(
        -_REFINE_RADIUS, _REFINE_RADIUS + 1
    )
    inside = (cells >= 0) & (cells < _HEATMAP_SIDE)
    inside &= inside[:, :, _REFINE_RADIUS].all(1)[:, None, None]
    xs, ys = cells.clip(0, _HEATMAP_SIDE - 1).transpose(1, 0, 2)
    weights = _sigmoid(heatmaps[ys[:, :, None], xs[:, None, :], channels[:, None, None]])
    weights *= inside[:, 1, :, None] & inside[:, 0, None, :]
    peak, total = weights.max((1, 2)), weights.sum((1, 2)) + 1e-12
    centroid = np.stack([(weights.sum(1) * xs).sum(1), (weights.sum(2) * ys).sum(1)], -1)
    return np.where(
        peak[:, None] >= _MIN_REFINE_PEAK, centroid / total[:, None] * cell, points
    ), peak
