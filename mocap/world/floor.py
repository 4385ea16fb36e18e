"""Floor estimation: a robust plane fit to footprints, with a prior on the tilt.

1. A foot point that stands still is a footprint. Two footprints of the same point on the same
   level are equally high, whatever that point's height above the sole. The tilt maximises a
   Gaussian kernel of these height differences, so stairs and platforms do not tilt the floor.
2. The floor's height is that of the lowest level on which a subject's soles rest. Bystanders,
   who are seen or move much less than the main subject, do not count.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import median, subsample
from mocap.data import Floor, Motion, Source, Track, collect
from mocap.geometry.vectors import Z_UP, align_up, length, ramp, unit
from mocap.rows import blocks
from mocap.skeleton import ADULT_HEIGHT, ADULT_LENGTHS, ADULT_LEVELS, BODY_JOINTS, FOOT_PARTS, SIDES
from mocap.world.scale import Bodies, body_up, stature

# Metres above the floor of an adult who stands, for poses whose feet are unknown.
_STANDING_LEVELS = {
    "knee": ADULT_LEVELS["ankle"] + ADULT_LENGTHS["shank"],
    "hip": ADULT_LEVELS["shoulder"] - ADULT_LENGTHS["trunk"],
    "shoulder": ADULT_LEVELS["shoulder"],
    "ear": ADULT_LEVELS["ear"],
}

# The other constants are not fitted to data. Lengths are in metres.
_SAMPLE_PEOPLE = 8
_SAMPLE_BLOCKS, _SAMPLE_BLOCK_ROWS = 8, 512  # of each person's track
_STILL_SECONDS, _STILL_DISTANCE = 0.13, 0.025  # a foot point that moves less stands still
_IDLE_SPEED = 0.1  # m/s: somebody who stands still counts as moving this fast
_SUBJECT_SHARE = 1 / 3  # a person with less of the main subject's activity is a bystander
_FOOTPRINT_CELL = 0.15  # one footprint to a cell, so that standing long has no more weight
_MAX_FOOTPRINTS = 30  # of one point of one person
_RAISED_FOOT = 0.15  # a point this far above the pose's lowest may be held in the air
_BASELINES = (0.2, 0.8)  # between two footprints: too short to show a tilt, and long enough
_HEIGHT_SIGMA = 0.015  # of the difference between two footprints on one level
_TILT_SIGMA = np.radians(3)  # of the prior
_TILT_STEP, _MAX_TILT = np.radians([1, 15])  # of the grid search
_POSTURE_PENALTY = 1.5  # log odds of the take's up direction against the bodies' own
_MIN_GAIN = 0.3  # footprints that a tilt must bring into agreement, to overrule a world axis
_REFINEMENTS = 5
_LOWEST_QUANTILE, _LEVEL_THICKNESS = 0.03, 0.05  # where the lowest level starts, and its depth
_BODY_CLEARANCE = 0.03  # of any joint but the feet's, when its limb lies on the floor
_MIN_FEET_FRACTION = 0.1  # of the poses; with fewer, the feet count as unseen
_EXTENT_QUANTILES = (0.03, 0.97)  # of the poses' centres, to ignore outliers
_MARGIN = 0.8  # around the poses' centres, for the limbs
_EMPTY_RADIUS = 2.0  # of a take with nobody in it


@dataclass(frozen=True, eq=False)
class _Sample:
    """Poses from all over one person's track."""

    poses: np.ndarray  # [N, J, 3], each with a known joint
    still: np.ndarray  # bool [N, J]
    activity: float = 1.0  # the frames, times the cameras that see them, times the limbs' speed


def find_floor(motion: Motion, *, level_axes: bool = False) -> Floor:
    """Estimate one flat floor for all the people. Memory and time do not grow with the take.

    With `level_axes`, the floor is taken to be perpendicular to `motion.up`. To get a take's
    floor, call `world_of`.
    """
    # A file's other points may be anything, such as virtual markers below the floor.
    names = tuple(name for name in motion.joint_names if name in BODY_JOINTS) or motion.joint_names
    columns = [motion.joint_names.index(name) for name in names]
    samples = [
        _sample_track(motion.people[person], columns, motion.fps)
        for person in longest_tracks(motion, _SAMPLE_PEOPLE)
    ]
    samples = [sample for sample in samples if len(sample.poses)]
    upright = align_up(motion.up, Z_UP)
    if not samples:
        cameras = [camera.centre for camera in motion.rig.cameras] if motion.rig else [np.zeros(3)]
        origin = (upright @ np.mean(cameras, axis=0) * [1, 1, 0]) @ upright
        return Floor(upright, origin, _EMPTY_RADIUS, measured=False)
    return _fit_floor(samples, names, upright, level_axes)


def floor_of_poses(bodies: Bodies, up: np.ndarray) -> Floor:
    """Estimate the floor from poses in metres that are not in sequence, and a rough `up`.

    Each pose is taken to stand on its lowest foot point.
    """
    names, poses = tuple(bodies), np.stack(list(bodies.values()), axis=1)
    poses = poses[np.isfinite(poses[..., 0]).any(axis=1)]
    above_sole = {j: ADULT_LEVELS[part] for part in FOOT_PARTS for j in _columns(names, part)}
    soles = poses @ up - [above_sole.get(j, np.nan) for j in range(len(names))]
    still = soles <= np.fmin.reduce(soles, axis=1, keepdims=True) + _HEIGHT_SIGMA
    return _fit_floor([_Sample(poses, still)], names, align_up(up, Z_UP), level_axes=False)


def _fit_floor(
    samples: list[_Sample], names: tuple[str, ...], upright: np.ndarray, level_axes: bool
) -> Floor:
    most = max(sample.activity for sample in samples)
    subjects = [sample for sample in samples if sample.activity >= _SUBJECT_SHARE * most]
    axes = upright
    if not level_axes:
        # The fit's grids are laid out from the first pose, so that the world's heading and origin
        # change nothing.
        turn, origin = _heading_of(samples[0].poses[0], upright)
        local = [replace(sample, poses=sample.poses - origin) for sample in samples]
        axes = align_up(_fit_normal(local, names, turn @ upright) @ turn, Z_UP) @ upright
    level, measured = _fit_level([sample.poses @ axes.T for sample in subjects], names)
    centres = np.concatenate([np.nanmean(sample.poses, axis=1) for sample in samples]) @ axes[:2].T
    low, high = np.quantile(centres, _EXTENT_QUANTILES, axis=0)
    origin = np.array([*(low + high) / 2, level])
    return Floor(axes, origin @ axes, float(length(high - low)) / 2 + _MARGIN, measured)


def _heading_of(pose: np.ndarray, upright: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a rotation about Z to axes that turn with a pose, and the pose's centre."""
    centre = np.nanmean(pose, axis=0)
    offsets = np.nan_to_num(pose - centre) @ upright[:2].T
    x, y = np.arange(len(pose)) ** 2 @ offsets  # unequal weights, since a body is symmetric
    cos, sin = np.cos(np.arctan2(y, x)), np.sin(np.arctan2(y, x))
    return np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]), centre


def place_on_floor(motion: Motion, floor: Floor) -> Motion:
    """The same motion in floor coordinates, without its cameras and their rays."""

    def move(track: Track, part: slice) -> dict[str, np.ndarray]:
        moved = {"positions": floor.from_world(track.positions[part])}
        if track.measured is not None:
            moved["measured"] = floor.from_world(track.measured[part])
        if track.covariance is not None:
            moved["covariance"] = floor.axes @ track.covariance[part] @ floor.axes.T
        return {name: block.astype(np.float32) for name, block in moved.items()}

    world = motion.world and replace(
        motion.world,
        floor=replace(floor, axes=np.eye(3), origin=np.zeros(3)),
        to_ground=np.column_stack(
            [motion.world.to_ground[:, :3] @ floor.axes.T, motion.world.in_ground(floor.origin)]
        ),
        anchors=(),
    )
    people = {
        person: replace(
            track,
            ray_camera=None,
            ray_direction=None,
            ray_noise=None,
            **collect(move(track, part) for part in blocks(len(track.frames))),
        )
        for person, track in motion.people.items()
    }
    return replace(motion, people=people, up=np.array(Z_UP), rig=None, world=world)


def longest_tracks(motion: Motion, count: int) -> list[str]:
    """The names of the `count` longest tracks, in the motion's own order."""
    longest = set(sorted(motion.people, key=lambda name: -len(motion.people[name].frames))[:count])
    return [name for name in motion.people if name in longest]


def _sample_track(track: Track, columns: list[int], fps: float) -> _Sample:
    lag, count = max(round(_STILL_SECONDS * fps), 1), len(track.frames)
    empty = np.empty((0, len(columns), 3))
    poses, steps, views = [empty], [empty], [empty[..., 0]]
    for row in range(0, count, max(count // _SAMPLE_BLOCKS, _SAMPLE_BLOCK_ROWS)):
        part = slice(row, row + _SAMPLE_BLOCK_ROWS)
        block = track.positions[part][:, columns].astype(np.float64)
        is_measured = track.source[part][:, columns] == Source.MEASURED
        if is_measured.any():  # generated feet are a guess, and no evidence of the floor
            block[~is_measured] = np.nan
        rows = np.arange(0, len(block), max(lag // 2, 1))
        before = np.maximum(rows - lag // 2, 0)
        after = np.minimum(before + lag, len(block) - 1)
        poses.append(block[rows])
        steps.append(block[after] - block[before])
        views.append(is_measured if track.views is None else track.views[part][:, columns])
    known = np.isfinite(np.concatenate(poses)[..., 0]).any(axis=1)
    step = np.concatenate(steps)[known]
    # The limbs' speed relative to the body is the same on a treadmill as on the ground.
    relative = length(step - median(step, axis=1)[:, None])
    speed = _IDLE_SPEED + np.nansum(relative) / max(np.isfinite(relative).sum(), 1) * fps / lag
    seen = np.concatenate(views)
    activity = count * seen.sum() / max(seen.size, 1) * speed
    return _Sample(np.concatenate(poses)[known], length(step) < _STILL_DISTANCE, float(activity))


def _columns(names: tuple[str, ...], part: str) -> list[int]:
    return [names.index(name) for side in SIDES if (name := f"{side}_{part}") in names]


def _footprint_pairs(
    samples: list[_Sample], names: tuple[str, ...], upright: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Vectors [P, 3] between footprints of one point, and weights [P] that count each once."""
    feet = [column for part in FOOT_PARTS for column in _columns(names, part)]
    vectors, weights = [np.empty((0, 3))], [np.empty(0)]
    for sample in samples:
        poses = sample.poses[:, feet] @ upright.T
        lowest = np.fmin.reduce(poses[..., 2], axis=1, keepdims=True, initial=np.inf)
        planted = sample.still[:, feet] & (poses[..., 2] < lowest + _RAISED_FOOT)
        for column in np.flatnonzero(planted.any(axis=0)):
            points = poses[planted[:, column], column]
            cells = np.unique(points // _FOOTPRINT_CELL, axis=0, return_inverse=True)[1].ravel()
            kept = subsample(np.arange(cells.max() + 1), _MAX_FOOTPRINTS)
            prints = np.array([np.median(points[cells == cell], axis=0) for cell in kept])
            first, second = np.triu_indices(len(prints), 1)
            vectors.append(prints[first] - prints[second])
            weights.append(np.full(len(first), 1 / len(prints)))
    return np.concatenate(vectors), np.concatenate(weights)


def _fit_normal(samples: list[_Sample], names: tuple[str, ...], upright: np.ndarray) -> np.ndarray:
    """The floor's normal [3] in the axes `upright`: a grid search, then reweighted least squares.

    The prior has two modes, the take's up direction and the bodies' own. It decides whatever the
    footprints do not, as on a treadmill or across a straight walk.
    """
    vectors, weights = _footprint_pairs(samples, names, upright)
    run, rise = vectors[:, :2], vectors[:, 2]
    weights = weights * ramp(length(run), *_BASELINES)
    variance = _HEIGHT_SIGMA**2 + (length(run) * _TILT_STEP / 2) ** 2

    def agreement(slope: np.ndarray) -> np.ndarray:
        return weights * np.exp(-((rise - run @ slope) ** 2) / (2 * variance))

    poses = np.concatenate([sample.poses for sample in samples]) @ upright.T
    posture = body_up(dict(zip(names, poses.swapaxes(0, 1), strict=True)))
    modes = np.zeros((2, 2))
    if posture is not None and posture[2] > np.cos(_MAX_TILT):
        modes[1] = -posture[:2] / posture[2]
    steps = np.arange(-_MAX_TILT, _MAX_TILT + _TILT_STEP / 2, _TILT_STEP)
    slopes = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    penalties = (length(slopes[:, None] - modes) / _TILT_SIGMA) ** 2 / 2 + [0, _POSTURE_PENALTY]
    best = np.argmax([agreement(slope).sum() for slope in slopes] - penalties.min(axis=1))
    slope, mode = slopes[best], modes[penalties[best].argmin()]
    for _ in range(_REFINEMENTS):
        weighted = run.T * agreement(slope) / variance
        information = weighted @ run + np.eye(2) / _TILT_SIGMA**2
        slope = np.linalg.solve(information, weighted @ rise + mode / _TILT_SIGMA**2)
    if np.abs(upright[2]).max() == 1 and (agreement(slope) - agreement(modes[0])).sum() < _MIN_GAIN:
        return np.array(Z_UP)  # up is a world axis, so the calibration is probably level
    return unit(np.array([*-slope, 1.0]))


def _fit_level(people: list[np.ndarray], names: tuple[str, ...]) -> tuple[float, bool]:
    """The floor's height under each person's poses [N, J, 3], and whether feet were seen."""
    feet = {j: ADULT_LEVELS[part] for part in FOOT_PARTS for j in _columns(names, part)}
    standing = {j: level for part, level in _STANDING_LEVELS.items() for j in _columns(names, part)}
    soles, guesses = list[np.ndarray](), list[np.ndarray]()
    for poses in people:
        size = stature(dict(zip(names, poses.swapaxes(0, 1), strict=True))) or ADULT_HEIGHT
        for found, table in ((soles, feet), (guesses, standing)):
            levels = np.array([table.get(j, _BODY_CLEARANCE) for j in range(len(names))])
            lowest = np.nanmin(poses[..., 2] - levels * size / ADULT_HEIGHT, axis=1)
            has_feet = np.isfinite(poses[:, list(feet), 2]).any(axis=1)
            found.append(lowest[has_feet] if table is feet else lowest)
    heights = np.concatenate(soles)
    if len(heights) < _MIN_FEET_FRACTION * sum(map(len, people)):
        return float(np.quantile(np.concatenate(guesses), _LOWEST_QUANTILE)), False
    level = np.quantile(heights, _LOWEST_QUANTILE, method="lower")
    for _ in range(_REFINEMENTS):  # mean shift, with the median
        level = np.quantile(heights[abs(heights - level) < _LEVEL_THICKNESS], 0.5, method="lower")
    # A runner is mostly in the air, and pushes off with the toes lower than they are in standing.
    joints = np.quantile(np.nanmin(np.concatenate(people)[..., 2], axis=1), _LOWEST_QUANTILE)
    return float(np.clip(joints, level - _LEVEL_THICKNESS, level)), True
