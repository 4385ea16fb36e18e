"""Estimated joint centres against a laboratory's own: python -m benchmarks.markers"""

from __future__ import annotations

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.results import publish
from calib.units import parse_unit
from mocap.geometry.vectors import length
from mocap.io.motion.discovery import READERS
from mocap.io.motion.marker_sets import add_joint_centres
from mocap.skeleton import both_sides

# The joints for which a recording has centres of its own, or medial markers.
_RECORDINGS = {
    "crouch/walk.c3d": ("hip", "knee", "ankle"),
    "treadmill/walk.c3d": ("hip", "knee", "ankle"),
    "gait-lab/static1.trc": ("hip", "knee", "ankle", "elbow"),
    "forces/walker/DJ1.trc": ("hip", "elbow"),
}
_JOINTS = ("hip", "knee", "ankle", "elbow")
_HIDDEN = ("JC", "JC_reg", "FEP", "FEO", "TIO", "MEK", "MM", "_mknee", "_mankle", "_elbow_med")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    lab = parser.parse_args().data / "lab"
    rows = []
    for name, joints in _RECORDINGS.items():
        file = READERS[Path(name).suffix](lab / name)
        labels = tuple("" if label.endswith(_HIDDEN) else label for label in file.labels)
        versions = [add_joint_centres(f, {}, name) for f in (file, replace(file, labels=labels))]
        errors = dict.fromkeys(_JOINTS, "")
        for joint in joints:
            own, estimated = (
                f.positions[:][:, [f.labels.index(n) for n in both_sides(joint)]] for f in versions
            )
            metres = np.nanmean(length(own - estimated)) * parse_unit(str(file.unit))
            errors[joint] = f"{1000 * metres:.0f}"
        rows.append([name, *errors.values()])
    note = "Distance in mm from the laboratory's centres or medial markers, which were hidden."
    publish("The body", "Joint centres from markers", ("recording", *_JOINTS), rows, note)


if __name__ == "__main__":
    main()
