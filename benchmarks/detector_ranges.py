"""Measure the activation ranges of BlazePose's networks: python -m benchmarks.detector_ranges

Pruning and quantisation read the file that this writes. No take on which the detector's accuracy
is scored takes part.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
from safetensors.numpy import save_file

from mocap.io.video.reading import probe, read_frames
from mocap.io.video.sources import find_sources
from mocap.stages.detection.blazepose.networks import RANGES, crop_to_image, fetch_recipe
from mocap.stages.detection.blazepose.search import TILE_SIDES, UP_DIRECTIONS, make_tiles
from mocap.stages.detection.blazepose.tracking import BlazePose
from mocap.stages.detection.ranges import Ranges, measure_ranges, name_convolutions

_TAKES = ("treadmill-two", "boxing", "desk", "charuco")
_FRAMES, _MAX_STEP = 5, 20  # Each video gives this many frames, at most so far apart.
_VARIANTS = 2  # Each person is also cropped this many times in an altered image.

Scene = tuple[np.ndarray, np.ndarray]  # an image, and the regions [P, 2, 2] of its people


def read_scenes(data: Path) -> Iterator[Scene]:
    detector = BlazePose(sweeps=False)
    for take in _TAKES:
        for video in find_sources(data / take / "videos").values():
            step = min((probe(video).count or 0) // _FRAMES, _MAX_STEP)
            frames = list(islice(read_frames(video), 0, _FRAMES * step, step))
            for frame, people in zip(frames, detector(frames, {})[0], strict=True):
                yield frame.image, people[:, -2:, :2].astype(float)


def cut(image: np.ndarray, region: np.ndarray, side: int, margin: float) -> np.ndarray:
    affine, flags = crop_to_image(region, side, margin), cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(image, affine, (side, side), None, flags, cv2.BORDER_REPLICATE)


def alter(crop: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The crop at another place, angle and size, in other colours and light, and with noise."""
    side = len(crop)
    affine = cv2.getRotationMatrix2D((side / 2,) * 2, rng.normal(0, 8), rng.lognormal(0.05, 0.15))
    affine[:, 2] = affine[:, 2] + rng.normal(0, 0.03 * side, 2)
    moved = cv2.warpAffine(crop, affine, (side, side), borderMode=cv2.BORDER_REPLICATE)
    values = (moved[:, :: rng.choice([-1, 1]), rng.permutation(3)] / 255) ** rng.lognormal(0, 0.35)
    values *= rng.lognormal(0, 0.3) * rng.lognormal(0, 0.1, 3)
    noise = rng.normal(0, rng.uniform(0, 0.02), values.shape)
    return (255 * (values + noise).clip(0, 1)).astype(np.uint8)


def make_inputs(scenes: list[Scene], side: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Crops of the people, and tiles that may show anything, as in the search."""
    for image, regions in scenes:
        level, up = rng.integers(len(TILE_SIDES)), rng.integers(len(UP_DIRECTIONS))
        tiles = make_tiles(image, int(level), int(up))
        yield cut(image, tiles[rng.integers(len(tiles))], side, 1.0)
        for region in regions:
            yield (crop := cut(image, region, side, 1.25))
            yield from (alter(crop, rng) for _ in range(_VARIANTS))


def main() -> None:
    scenes = list(read_scenes(Path(os.environ.get("MOCAP_DATA", "data"))))
    ranges: Ranges = {}
    for network in ("detector", "full", "heavy"):
        model = fetch_recipe(network).read()
        name_convolutions(model)
        side = model.input().shape[1]
        ranges |= measure_ranges(model, make_inputs(scenes, side, np.random.default_rng(0)))
    save_file({name: values.astype(np.float16) for name, values in ranges.items()}, RANGES)
    print(f"Wrote {RANGES}, from {sum(len(regions) for _, regions in scenes)} sightings of people.")


if __name__ == "__main__":
    main()
