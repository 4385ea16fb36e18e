"""The report's charts as values for its template: PNG timelines, SVG paths and trajectories."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from calib.arrays import subsample
from mocap.analysis.verdict.intervals import Interval
from mocap.analysis.verdict.metrics import PersonMetrics
from mocap.data import Floor, Motion, Source
from mocap.viz import palette
from mocap.viz.playback import PoseRows, StickFigure, format_time
from mocap.viz.report.timelines import PersonDetail, PersonTimeline

# The layout. report.css has the same row height and plan width.
_ROW_PIXELS = 14  # the height of one row of a timeline
_MAX_TICKS = 8
_STRIP_POSES, _STRIP_SPACING = 9, 1.15  # the number of poses, and body heights between them
_PLAN_SIZE, _PLAN_MARGIN, _PLAN_MIN_CELL = (420, 340), 44, 28  # pixels
_PLAN_EXTENT = 0.8  # of the floor's radius: the least that is shown each way from its origin
_PATH_SECONDS = 0.5  # samples farther apart than this are drawn as dots, without a line

_NO_VALUE = 65535  # NaN among the quantised values; report.js has the same


def timeline_png(counts: np.ndarray, colours: Sequence[palette.Colour | None]) -> str:
    """A PNG data URL of counts [columns, (rows,) S] as stacked shares, the first state on top.

    A state that occurs at all gets a pixel, so that one lost frame shows in an hour.
    """
    counts = counts.reshape(len(counts), -1, len(colours))
    total = counts.sum(axis=-1, keepdims=True)
    heights = np.maximum(counts * _ROW_PIXELS // np.maximum(total, 1), counts > 0)
    largest = np.arange(counts.shape[-1]) == counts.argmax(axis=-1)[..., None]
    heights += largest * (total > 0) * (_ROW_PIXELS - heights.sum(axis=-1, keepdims=True))
    states = (np.arange(_ROW_PIXELS)[:, None] >= heights.cumsum(axis=-1)[:, :, None]).sum(-1)
    image = Image.fromarray(states.reshape(len(counts), -1).T.astype(np.uint8))
    image.putpalette(b"".join(bytes([*c, 255] if c else 4) for c in (*colours, None)), "RGBA")
    image.save(file := io.BytesIO(), "PNG")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def source_timeline_png(
    counts: np.ndarray,
    missing: palette.Colour | None = palette.MISSING,
    measured: palette.Colour = palette.MEASURED,
) -> str:
    """`timeline_png` of counts [columns, (rows,) 3] by Source."""
    order = [Source.MISSING, Source.GENERATED, Source.MEASURED]
    return timeline_png(counts[..., order], (missing, palette.GENERATED, measured))


def time_ticks(span: Interval, fps: float) -> list[dict[str, Any]]:
    """Round frame numbers, with their time and their position in percent."""
    step = max(int(round_step(span.length / _MAX_TICKS)), 1)
    decimals = 0 if step >= 4 * fps else 1 if step >= fps / 10 else 2
    return [
        {
            "frame": frame,
            "time": format_time(frame / fps, decimals),
            "at": 100 * (frame - span.first + 0.5) / span.length,
        }
        for frame in range(math.ceil(span.first / step) * step, span.last + 1, step)
    ]


def round_step(least: float) -> float:
    """The smallest 1, 2 or 5 times a power of ten that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)


def floor_plan(motion: Motion, people: list[PersonTimeline], floor: Floor) -> dict[str, Any]:
    """The floor from above: the cameras, and the path of each person's hips."""
    cameras = motion.rig.cameras if motion.rig else ()
    centres = [floor.from_world(camera.centre)[:2] for camera in cameras]
    extent = floor.radius * _PLAN_EXTENT * np.array([[-1, -1], [1, 1]])
    low, high = np.min([*extent, *centres], axis=0), np.max([*extent, *centres], axis=0)
    scale = float(np.min((np.array(_PLAN_SIZE) - 2 * _PLAN_MARGIN) / (high - low)))

    def pixels(points: np.ndarray) -> np.ndarray:
        return (points[..., :2] - (low + high) / 2) * [scale, -scale] + np.array(_PLAN_SIZE) / 2

    paths = []
    for timeline in people:
        if timeline.detail:
            person, stride = timeline.metrics, timeline.detail.stride
            points = pixels(floor.from_world(person.hips[::stride]))
            known = points[np.isfinite(points).all(axis=1)]
            longest = min(stride * person.step, max(_PATH_SECONDS * motion.fps, 1))
            path = _svg_path(points, np.diff(person.frames[::stride]) > longest)
            paths += [{"person": person, "path": path, "start": start} for start in known[:1]]
    directions = [floor.axes @ camera.rotation[2] for camera in cameras]
    markers = [
        {"name": camera.name, "at": pixels(centre), "angle": -math.degrees(math.atan2(y, x))}
        for camera, centre, (x, y, _) in zip(cameras, centres, directions, strict=True)
    ]
    grid = round_step(_PLAN_MIN_CELL / scale)
    return {
        "size": _PLAN_SIZE,
        "grid": grid,
        "cell": grid * scale,
        "cameras": markers,
        "paths": paths,
    }


def _svg_path(points: np.ndarray, breaks: np.ndarray) -> str:
    """An SVG path through points [N, 2], broken at NaN and where breaks [N - 1] is true."""
    known = np.isfinite(points).all(axis=1)
    joined = np.concatenate([[False], known[:-1] & ~breaks])
    steps = zip(points[known].tolist(), joined[known].tolist(), strict=True)
    return "".join(f"{'L' if line else 'M'}{x:.1f} {y:.1f}h0" for (x, y), line in steps)


def pose_strip(
    person: PersonMetrics, sample: PoseRows, figure: StickFigure, floor: Floor
) -> dict[str, Any]:
    """Some poses side by side, in units of a hundredth of the tallest, the floor at y = 0."""
    rows = subsample(np.flatnonzero(sample.source.any(axis=1)), _STRIP_POSES)
    if not len(rows):
        return {"poses": []}
    shown = sample[rows]
    points = floor.from_world(shown.positions)
    points = np.stack([points[..., :2] @ _principal_direction(points), points[..., 2]], axis=-1)
    points[..., 0] -= np.nanmean(points[..., 0], axis=1, keepdims=True)
    bottom = min(float(np.median(np.nanmin(points[..., 1], axis=1))), 0.0)
    height = max(float(np.median(np.nanmax(points[..., 1], axis=1))) - bottom, 1e-3)
    points = (points - [0, bottom]) * [100 / height, -100 / height]
    poses = []
    for slot, (joints, source) in enumerate(zip(points, shown.source, strict=True)):
        joint_colours, bone_colours = figure.colours(person.index, source)
        poses.append(
            {
                "x": 100 * _STRIP_SPACING * (slot + 0.5),
                "frame": int(shown.frames[slot]),
                "bones": _paths_by_colour(joints[figure.bones], bone_colours),
                "joints": _paths_by_colour(np.stack([joints, joints], axis=1), joint_colours),
            }
        )
    return {"poses": poses, "width": 100 * _STRIP_SPACING * _STRIP_POSES}


def _principal_direction(points: np.ndarray) -> np.ndarray:
    """[2] the first principal component on the floor of poses [N, K, 3]: their widest side."""
    spread = points[..., :2] - np.nanmean(points[..., :2], axis=1, keepdims=True)
    spread = np.nan_to_num(spread).reshape(-1, 2)
    return np.linalg.eigh(spread.T @ spread)[1][:, -1]


def _paths_by_colour(ends: np.ndarray, colours: np.ndarray) -> dict[str, str]:
    """An SVG path for each colour, of the lines between known ends [N, 2, 2]."""
    known, paths = np.isfinite(ends).all(axis=(1, 2)), dict[str, str]()
    for line, colour in zip(
        ends[known].reshape(-1, 4).tolist(), colours[known].tolist(), strict=True
    ):
        name = palette.to_css(colour)
        paths[name] = paths.get(name, "") + "M{:.1f} {:.1f} {:.1f} {:.1f}".format(*line)
    return paths


def trajectories(detail: PersonDetail, figure: StickFigure) -> list[dict[str, Any]]:
    """The intervals that the page's script draws: all of the track, then its close-ups."""
    sample, stride = detail.sample, detail.stride
    whole = "The whole track" + (f", 1 frame in {stride}" if stride > 1 else "")
    close_ups = [
        _encode_interval(f"Frames {poses.frames[0]} to {poses.frames[-1]}", poses, 1, figure)
        for poses in detail.close_ups
    ]
    return [_encode_interval(whole, sample, stride, figure), *close_ups]


def _encode_interval(
    label: str, poses: PoseRows, stride: int, figure: StickFigure
) -> dict[str, Any]:
    """Quantise to uint16 [K, 7, N] (after xyz, before xyz, uncertainty), each over its range."""
    values = np.concatenate([poses.positions, poses.before, poses.uncertainty[..., None]], axis=-1)
    values = values.transpose(1, 2, 0).astype(float)
    known = np.isfinite(values)
    low = np.where(known.any(axis=-1), values.min(axis=-1, where=known, initial=np.inf), 0)
    step = (values.max(axis=-1, where=known, initial=-np.inf) - low).clip(1e-6) / (_NO_VALUE - 1)
    quantised = np.where(known, np.rint((values - low[..., None]) / step[..., None]), _NO_VALUE)
    generated = poses.source.T == Source.GENERATED
    return {
        "label": label,
        "frames": poses.frames.tolist(),
        "stride": stride,
        "low": low.ravel().tolist(),
        "step": step.ravel().tolist(),
        "levels": base64.b64encode(quantised.astype("<u2").tobytes()).decode(),
        "generated": base64.b64encode(np.packbits(generated).tobytes()).decode(),
        "joint": _default_joint(poses, figure),
    }


def _default_joint(poses: PoseRows, figure: StickFigure) -> int:
    """The limb joint that is most often generated; on a tie, the one that travels farthest."""
    generated = (poses.source == Source.GENERATED).sum(axis=0)
    travel = np.nansum(np.abs(np.diff(poses.positions, axis=0)), axis=(0, 2))
    return max(figure.limbs, key=lambda joint: (generated[joint], travel[joint]))
