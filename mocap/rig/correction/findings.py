"""What the check of a take's rig found, as plain values in `stats["rig_check"]` and as notes.

docs/calibration.md specifies the values.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from calib import rotations
from calib.camera import Camera
from mocap.rig.correction.estimate import mirror_axis

Finding = dict[str, Any]

STATS_KEY = "rig_check"
CLOCK_KINDS = ("offset", "drift")


def corrections(stats: Mapping[str, Any], *kinds: str) -> list[Finding]:
    """The corrections of these kinds that were applied to a result's take."""
    return [x for x in stats.get(STATS_KEY, {}).get("corrected", ()) if x["kind"] in kinds]


def with_bumps(camera: Camera, stats: Mapping[str, Any], frame: float = np.inf) -> Camera:
    """A camera of the result's rig, with the rotation that it had in a frame of the take."""
    bumps = [x for x in corrections(stats, "bump") if x["camera"] == camera.name]
    if not (turns := [x["rotation"] for x in bumps if x["frame"] <= frame]):
        return camera
    turn = rotations.from_vector(np.sum(turns, axis=0))
    return replace(camera, rotation=turn @ camera.rotation, translation=turn @ camera.translation)


def as_filmed(camera: Camera, stats: Mapping[str, Any], frame: int) -> Camera:
    """The camera that projects onto the footage of a frame, which may be bumped and mirrored."""
    camera = with_bumps(camera, stats, frame)
    if not any(x["camera"] == camera.name for x in corrections(stats, "mirror")):
        return camera
    flip = np.array([[-1, 0, 2 * mirror_axis(camera)], [0, 1, 0], [0, 0, 1]])
    return replace(camera, matrix=flip @ camera.matrix)


def describe(check: Mapping[str, Any]) -> Iterator[str]:
    """A note on each kind of correction, and on each fault that was found but left."""
    for kind in dict.fromkeys(x["kind"] for x in check["corrected"]):
        found = [x for x in check["corrected"] if x["kind"] == kind]
        flag = "--sync none" if kind in CLOCK_KINDS else "--rig fixed"
        yield f"Corrected: {'; '.join(map(_detail, found))}. {flag} turns this off."
    if len(check["cameras"]) == 2 and any(x["kind"] == "pose" for x in check["corrected"]):
        yield "Two cameras show only part of such an error, so distances may still be off."
    for x in check["uncertain"]:
        if x["reason"] == "ambiguous":
            yield (
                f"{_detail(x)}, as far as the keypoints tell, but other offsets fit too. It is not "
                f"corrected: if it is right, give --sync {x['camera']}={x['seconds']:.3f}."
            )
        elif x["reason"] == "disabled":
            flag = "--sync" if x["kind"] in CLOCK_KINDS else "--rig fixed"
            yield f"{_detail(x)}. Run without {flag} to correct it."


def _detail(x: Finding) -> str:
    match x["kind"]:
        case "offset":
            when = "late" if x["seconds"] > 0 else "early"
            amount = f"{abs(x['seconds']):.3f} s ({abs(x['frames']):.1f} frames)"
            text = f"is out of sync, and started {amount} {when}"
        case "drift":
            text = f"has a clock that drifts by {x['rate']:+.3%} ({x['frames']:+.1f} frames in all)"
        case "mirror":
            text = "films a mirrored image"
        case "bump":
            text = f"was bumped at frame {x['frame']}, and rotated by {x['degrees']:.1f} degrees"
        case _:
            text = f"is off its calibration by {x['degrees']:.1f} degrees"
            if x["metres"]:
                text += f" and {100 * x['metres']:.0f} cm, with {x['focal']:+.1%} focal length"
    return f"{x['camera']} {text}"
