"""How far draws lie from each other, and whether they move like real people.

python -m benchmarks.draws [--split val] [--pictures docs/images]
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import Image, ImageDraw

import mocap
from benchmarks.gaps import DATA, TOPIC, Bench, as_motion, lose, lose_long_gaps, stacked
from benchmarks.results import publish
from mmdm import body
from mmdm.prior.inference import PriorMethod
from mmdm.prior.network import DiffusionDecoder
from mocap.geometry.vectors import length
from mocap.research.evaluation.cmu_completion import FPS
from mocap.research.motion_sets import read_motion_sets
from mocap.skeleton import BODY_JOINTS, bones
from mocap.stages.completion.stage import LINK_LENGTHS

_CELL, _PIXELS_PER_METRE = (130, 150), 70
_GAPS = 32
_WALK = "Female1_B03_Walk1"


def movement(positions: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The lost joints' mean speed and acceleration, and the speed of the slowest point of the feet.

    The last is foot sliding, in the frames in which a foot is lost.
    """
    inner = (lost[2:] & lost[1:-1] & lost[:-2]).nonzero()
    steps = np.diff(positions, axis=0)
    sliding = length(steps[1:, body.FEET, :2]).min(1)[lost[1:-1, body.FEET].any(1)]
    rates = (length(steps[1:])[inner], length(np.diff(steps, axis=0))[inner], sliding)
    return np.array([values.mean() for values in rates])


def measure(title: str, clips: list[np.ndarray], whole: bool) -> Iterator[list[object]]:
    """The table's rows for the best estimate and for two draws. `refine` keeps either as it is."""
    truths, givens = lose_long_gaps(clips, whole, _GAPS)
    truth, lost = np.concatenate(truths), np.isnan(np.concatenate(givens)[..., 0])
    given = as_motion(givens, FPS)
    best, *draws = (
        stacked(mocap.complete(given, mocap.CompleteSettings(draw=draw, seed=seed)))
        for draw, seed in ((False, 0), (True, 0), (True, 1))
    )
    case = f"{title}, {'the whole body' if whole else 'one limb'}"
    for name, results in (("best estimate", [best]), ("draws", draws)):
        error = np.mean([length(found - truth)[lost].mean() for found in results])
        apart = length(results[0] - results[-1])[lost].mean() / error
        ratios = np.mean([movement(found, lost) for found in results], 0) / movement(truth, lost)
        yield [case, name, f"{1000 * error:.0f}", *(f"{x:.2f}" for x in (apart, *ratios))]


def draw_rows(rows: dict[str, np.ndarray], truth: np.ndarray, path: Path) -> None:
    """Draw each row of poses [N, 19, 3] from the side, over the true ones in grey."""
    (width, height), scale = _CELL, 3  # It is drawn larger, and shrunk for smooth lines.
    image = Image.new(
        "RGB", (scale * width * (len(truth) + 1), scale * height * len(rows)), "white"
    )
    pen, hips = ImageDraw.Draw(image), truth[:, body.HIPS].mean(1)
    forward = (hips[-1] - hips[0]) * [1, 1, 0]
    axes = np.stack([forward / length(forward), [0, 0, -1]], axis=1)
    for row, (label, poses) in enumerate(rows.items()):
        pen.text((8, scale * height * (row + 0.4)), label, "black", font_size=14 * scale)
        for column, (pose, true) in enumerate(zip(poses, truth, strict=True)):
            centre = np.array([width * (column + 1.5), height * (row + 0.52)])
            for points, colours in ((true, ("#ccc", "#ccc")), (pose, ("#0072b2", "#d55e00"))):
                pixels = scale * (centre + _PIXELS_PER_METRE * (points - hips[column]) @ axes)
                for a, b in bones(BODY_JOINTS):
                    colour = colours[BODY_JOINTS[b].startswith("right")]
                    pen.line([*pixels[a], *pixels[b]], colour, 2 * scale)
    image.reduce(scale).quantize(32).save(path, optimize=True)


def make_pictures(clip: np.ndarray, folder: Path) -> None:
    """The whole person is lost for 1.8 s of a clip that fits one window."""
    clip, gap, shown = clip[:96], slice(20, 74), slice(23, 74, 8)
    given = as_motion([lose(clip, gap, slice(None))], FPS)
    rows = {"best estimate": stacked(mocap.complete(given))[shown]}
    for seed in range(3):
        drawn = mocap.complete(given, mocap.CompleteSettings(draw=True, seed=seed))
        rows[f"draw, seed {seed}"] = stacked(drawn)[shown]
    draw_rows(rows, clip[shown], folder / "draws.png")

    states, predictions = [], []
    denoise, guide = DiffusionDecoder.__call__, PriorMethod._guide

    def record_state(decoder, noisy, step, condition):
        states.append((int(step[0]), noisy[0]))
        return denoise(decoder, noisy, step, condition)

    def record_prediction(method, windows, denoised):
        predictions.append((windows[0], guide(method, windows, denoised)))
        return predictions[-1][1]

    with (
        mock.patch.object(DiffusionDecoder, "__call__", record_state),
        mock.patch.object(PriorMethod, "_guide", record_prediction),
    ):
        drawn = mocap.complete(given, mocap.CompleteSettings(draw=True))
    size, rows = drawn.stat(LINK_LENGTHS)["0"].size, {}
    for (step, noisy), (window, guided) in zip(states, predictions, strict=True):
        if rows:  # The first prediction needs no state, since that is pure noise.
            rows[f"noisy, step {step}"] = size * window.to_world(noisy)[shown]
        rows[f"predicted at {step}"] = size * guided[0, shown]
    draw_rows(rows | {"the draw": stacked(drawn)[shown]}, clip[shown], folder / "reverse.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("test", "val"), default="test")
    parser.add_argument("--pictures", type=Path, help="only draw the manual's, into this folder")
    given = parser.parse_args()
    if given.pictures:
        clips = read_motion_sets(DATA / "motion", "test", np.random.default_rng(0))
        make_pictures(
            next(points[60:] for name, points, _ in clips if name == _WALK), given.pictures
        )
        return
    sets = Bench(given.split, None, []).sets.items()
    rows = [row for one in sets for whole in (False, True) for row in measure(*one, whole)]
    header = ("lost", "", "error mm", "apart", "speed", "acceleration", "foot sliding")
    note = (
        f"{_GAPS} gaps of 1 to 2 s a row. Apart is the distance between two seeds' results over "
        "their error. The last three columns are shares of real motion's."
    )
    publish(TOPIC, "Draws", header, rows, note)


if __name__ == "__main__":
    main()
