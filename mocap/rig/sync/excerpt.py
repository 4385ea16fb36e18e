"""A bounded excerpt of a take, with each camera's people tracked by nearest neighbours in 2D."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calib import arrays
from calib.epipolar import MIN_JOINTS
from mocap.data import Detections, View
from mocap.rig.keypoint_arrays import MAX_JOINTS, body_columns, confident_pixels
from mocap.rig.sync.timeline import bracket_instants, frame_times, interpolate_keypoints
from mocap.rows import blocks
from mocap.skeleton import LIMB_JOINTS

# The excerpt's size trades time and memory against certainty. It lasts this long, plus the largest
# offset at either end.
_SECONDS = 40.0
_MAX_RATE = 65.0  # Video with more frames a second is subsampled.
_SLOTS = 6  # people in an image
_STARTS_TRIED = 500
_BLOCK_STEPS = 256
_MIN_LIMB_JOINTS = 8  # A skeleton with fewer limb joints uses its other joints too.
# A track continues if the person moves by less than this fraction of their size. Higher values keep
# tracks longer, and confuse more people.
_MAX_MOTION = 0.25
_MAX_UNSEEN_SECONDS = 0.3


@dataclass(frozen=True, eq=False)
class Excerpt:
    """One camera's people over L evenly spaced steps. A person keeps one of P slots."""

    points: np.ndarray  # [L, P, J, 2] NaN where unseen
    tracks: np.ndarray  # int [L, P] the track in each slot; -1 for none

    def points_after(self, steps: np.ndarray, slots: np.ndarray, shift: int) -> np.ndarray:
        """[N, J, 2] the people of these steps and slots, `shift` steps later; NaN if lost."""
        same = self.tracks[steps + shift, slots] == self.tracks[steps, slots]
        return np.where(same[:, None, None], self.points[steps + shift, slots], np.nan)


def make_excerpts(detections: Detections, max_offset: float) -> tuple[list[Excerpt], float]:
    """Each camera's excerpt in pixels, at the same times on its own clock, and the step rate.

    It is the interval in which the cameras see people most, widened by `max_offset` seconds at
    either end.
    """
    rate = detections.fps / np.ceil(detections.fps / _MAX_RATE)
    start, stop = busiest_interval(detections, _SECONDS + 2 * max_offset)
    instants = start + np.arange(round((stop - start) * rate) + 1) / rate
    columns = excerpt_columns(detections.joint_names)
    max_unseen = round(_MAX_UNSEEN_SECONDS * rate) + 1
    excerpts = [
        _track(_resample_pixels(view, detections.fps, instants, columns), max_unseen)
        for view in detections.views
    ]
    return excerpts, float(rate)


def excerpt_columns(joint_names: tuple[str, ...]) -> list[int]:
    """The indices of the joints that an excerpt holds."""
    columns = [i for i, name in enumerate(joint_names) if name in LIMB_JOINTS]
    enough = len(columns) >= _MIN_LIMB_JOINTS
    return columns if enough else body_columns(joint_names)[0][:MAX_JOINTS]


def busiest_interval(detections: Detections, seconds: float) -> tuple[float, float]:
    """The start and end of the interval, of at most this length, that shows most people."""
    times = [frame_times(view, detections.fps)[view.counts > 0] for view in detections.views]
    all_times = np.concatenate(times)
    if not len(all_times):
        return 0.0, 0.0
    starts = arrays.subsample(np.unique(all_times), _STARTS_TRIED)
    counts = [np.searchsorted(t, starts + seconds) - np.searchsorted(t, starts) for t in times]
    start = starts[np.sqrt(counts).sum(0).argmax()]
    return float(start), float(all_times[all_times <= start + seconds].max())


def _resample_pixels(
    view: View, fps: float, instants: np.ndarray, columns: list[int]
) -> np.ndarray:
    pixels: np.ndarray = np.full((len(instants), _SLOTS, len(columns), 2), np.nan, np.float32)
    for block in blocks(len(instants), _BLOCK_STEPS):
        people = interpolate_keypoints(view, bracket_instants(view, fps, instants[block]), columns)
        people = confident_pixels(people, _SLOTS)
        pixels[block, : people.shape[1]] = people
    pixels[np.isfinite(pixels[..., 0]).sum(-1) < min(MIN_JOINTS, len(columns))] = np.nan
    return pixels


def _track(pixels: np.ndarray, max_unseen: int) -> Excerpt:
    """Reorder the people [L, P, J, 2] so that each keeps one slot from step to step."""
    out, tracks = np.full_like(pixels, np.nan), np.full(pixels.shape[:2], -1)
    last, seen_at = out[0].copy(), np.full(_SLOTS, -max_unseen - 1)
    track_ids, sizes = np.full(_SLOTS, -1), arrays.extent(pixels)
    for step, people in enumerate(pixels):
        present = np.flatnonzero(sizes[step] > 0)
        if not len(present):
            continue
        moves = arrays.median(np.linalg.norm(last[:, None] - people[present], axis=-1))
        moves[step - seen_at > max_unseen] = np.inf
        _, slots, matched = arrays.mutual_best((moves / sizes[step, present])[None], _MAX_MOTION)
        new: np.ndarray = np.delete(present, matched)
        oldest_first = np.argsort(np.maximum(seen_at, step - max_unseen - 1), kind="stable")
        free = [slot for slot in oldest_first if slot not in slots]
        track_ids[free[: len(new)]] = track_ids.max() + 1 + np.arange(len(new))
        slots = np.append(slots, free[: len(new)]).astype(int)
        assigned: np.ndarray = np.append(present[matched], new)
        out[step, slots] = last[slots] = people[assigned]
        tracks[step, slots], seen_at[slots] = track_ids[slots], step
    used = max(1, int((tracks >= 0).any(0).sum()))
    return Excerpt(out[:, :used], tracks[:, :used])
