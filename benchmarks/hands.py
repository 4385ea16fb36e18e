"""The main person's hands in a take that was run with --hands: python -m benchmarks.hands OUT"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.results import publish
from mocap.data import Matches, Motion, Source
from mocap.geometry.vectors import dot, length
from mocap.io.stagefile.hdf5 import load
from mocap.skeleton import FINGERS, HAND_PARTS, bones, mirror_name

_WELL_SEEN = 0.5  # the body detector's confidence in a wrist
_MIN_MEASURED = 0.8  # of a hand's points, for it to count as found


def score_hands(matches: Matches, motion: Motion) -> Iterator[list[str]]:
    names, track = motion.joint_names, motion.people["0"]
    at = dict(zip(names, track.positions[:].swapaxes(0, 1), strict=True))
    for side, outward in (("left", 1), ("right", -1)):
        hand = [f"{side}_{part}" for part in HAND_PARTS]
        measured = track.source[:][:, [names.index(name) for name in hand]] == Source.MEASURED
        found = measured.mean(axis=1) >= _MIN_MEASURED
        wrists = matches.people["0"].keypoints[:][:, :, names.index(f"{side}_wrist"), 2]
        seen = (wrists >= _WELL_SEEN).sum(axis=1) >= 2
        lengths = np.array([length(at[hand[a]] - at[hand[b]]) for a, b in bones(hand)])
        variation = np.nanstd(lengths, axis=1) / np.nanmean(lengths, axis=1)
        # Two signs of an exchange: the wrong wrist is nearer, or the fingers bend backwards.
        root, wrist = at[hand[0]], f"{side}_wrist"
        misplaced = length(root - at[mirror_name(wrist)]) < length(root - at[wrist])
        index, pinky = (at[f"{side}_{finger}1"] - root for finger in (FINGERS[1], FINGERS[-1]))
        tips = np.mean([at[f"{side}_{finger}4"] for finger in FINGERS], axis=0) - root
        mirrored = outward * dot(np.cross(index, pinky), tips) > 0
        yield [
            f"{motion.stage}, {side}",
            f"{found[seen].mean():.0%} of {seen.sum()}",
            f"{variation.mean():.1%} (at most {variation.max():.1%})",
            str(misplaced.sum()),
            str(mirrored.sum()),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the take's folder of stage files")
    out = parser.parse_args().out
    motions = [load(out / f"{stage}.h5") for stage in ("triangulated", "refined")]
    rows = [row for motion in motions for row in score_hands(load(out / "matches.h5"), motion)]
    header = ("hand", "frames measured", "bone lengths vary by", "at the other wrist", "mirrored")
    note = (
        f"The main person of `{out.name}`, with `--hands` and no ground truth. The hand detector's "
        "constants were tuned on `desk`."
    )
    publish("Detection", "Hands", header, rows, note)


if __name__ == "__main__":
    main()
