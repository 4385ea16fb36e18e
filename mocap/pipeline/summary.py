"""Summary statistics of stage results and stage files, for the console and `mocap info`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from mocap.data import Detections, Matches, Motion, Source
from mocap.errors import MocapError
from mocap.io.stagefile.hdf5 import StageValue, opened, stage_name, verify
from mocap.io.stagefile.workspace import (
    CHAIN,
    COMMAND_OF_STAGE,
    current_stages,
    has_other_edits,
    stage_file,
)
from mocap.rows import blocks
from mocap.stages.triangulation.reprojection import REPROJECTION_PIXELS

Summary = dict[str, Any]  # plain JSON values; docs/commands.md lists them under `mocap info`

_COUNT_BLOCK_ROWS = 1 << 14  # these rows have one byte per joint, so blocks can be long


def summarise(value: StageValue) -> Summary:
    """Return a result's size, cameras and people, and for motion its quality figures."""
    summary: Summary = {
        "stage": stage_name(value),
        "fps": value.fps,
        "joints": len(value.joint_names),
    }
    if isinstance(value, Detections):
        summary["cameras"] = [view.name for view in value.views]
        summary["people_a_frame"] = {
            view.name: float(view.counts.sum() / max(len(view.counts), 1)) for view in value.views
        }
        frames = [view.frames for view in value.views]
    else:
        summary["cameras"] = list(value.rig.names) if value.rig else []
        summary["people"] = len(value.people)
        frames = [person.frames for person in value.people.values()]
        frames = [value.frames] if isinstance(value, Matches) else frames
    numbers = np.unique(np.concatenate([np.zeros(0, np.int64), *frames]))
    summary["frames"] = len(numbers)
    summary["frame_range"] = [int(numbers[0]), int(numbers[-1])] if len(numbers) else None
    return summary | (_summarise_motion(value) if isinstance(value, Motion) else {})


def format_summary(summary: Summary) -> dict[str, str]:
    """Return a summary as labelled lines of text."""
    lines = {}
    if "people_a_frame" in summary:
        counts = (f"{name} {mean:.1f}" for name, mean in summary["people_a_frame"].items())
        lines["people per frame"] = ", ".join(counts)
    else:
        lines["people"] = str(summary["people"])
    span = " ({} to {})".format(*summary["frame_range"]) if summary["frame_range"] else ""
    lines["frames"] = f"{summary['frames']}{span} at {summary['fps']:.5g} fps"
    if summary["stage"] == "matches":
        lines["cameras"] = ", ".join(summary["cameras"])
    if summary.get("reprojection_px") is not None:
        lines["reprojection error"] = f"{summary['reprojection_px']:.1f} px (median of the cameras)"
    if summary.get("shares"):
        lines["joints"] = ", ".join(
            f"{part:.1%} {name}" for name, part in summary["shares"].items()
        )
    if summary.get("masked") is not None:
        lines["to be generated"] = f"{summary['masked']:.1%} of the joints"
    return lines


def _summarise_motion(motion: Motion) -> Summary:
    counts, masked = np.zeros(len(Source), np.int64), 0
    for track in motion.people.values():
        for block in blocks(len(track.frames), _COUNT_BLOCK_ROWS):
            counts += np.bincount(track.source[block].ravel(), minlength=len(Source))[: len(Source)]
            if motion.stage == "masked" and track.mask is not None:
                masked += int(track.mask[block].sum())
    total = int(counts.sum())
    order = (Source.MEASURED, Source.GENERATED, Source.MISSING)
    known = list((motion.stat(REPROJECTION_PIXELS) or {}).values())
    return {
        "reprojection_px": float(np.median(known)) if known else None,
        "shares": {s.name.lower(): int(counts[s]) / total for s in order} if total else None,
        "masked": masked / total if total and motion.stage == "masked" else None,
    }


def inspect_stage_files(path: Path) -> list[Summary]:
    """Verify and summarise one file, or each stage file in a folder, and mark the stale ones."""
    if path.is_file():
        return [_inspect_file(path)]
    files = [file for stage in COMMAND_OF_STAGE if (file := stage_file(path, stage)).is_file()]
    if not files:
        raise MocapError(f"There are no stage files in {path}. Run `mocap run INPUT` first.")
    entries = [_inspect_file(file) for file in files]
    if all(entry["state"] == "current" for entry in entries):
        current = current_stages(path)
        for file, entry in zip(files, entries, strict=True):
            if file.stem in CHAIN and (file.stem not in current or has_other_edits(file)):
                entry["state"] = "stale"
    return entries


def _inspect_file(path: Path) -> Summary:
    entry: Summary = {"file": str(path), "bytes": path.stat().st_size}
    try:
        verify(path)
        with opened(path) as value:
            metadata = {"joint_names": value.joint_names, "settings": value.settings}
            entry |= {"state": "current"} | summarise(value) | metadata
            return entry | {"notes": value.notes}
    except MocapError as error:
        return entry | {"state": "unreadable", "error": str(error)}
