"""The up axis of a motion file, from its format's convention and the person's posture."""

from __future__ import annotations

import numpy as np

from calib.units import describe_up
from mocap.world.scale import Bodies, body_up

# The thresholds are chosen from the sizes of people, and checked on ACCAD's Male1.
_UPRIGHT_COSINE = np.cos(np.radians(30))  # of the largest lean that counts as standing
_FLOOR_RANGE = (-0.1, 0.2)  # metres: the height of the lowest point if the floor is at zero
_RESTING_RANGE, _RESTING_PERCENTILES = (-0.05, 0.2), (10, 90)  # the same, in most frames
_SOLE_DISTANCE = 0.07  # metres from a plane, within which the feet are unlikely to be by chance
_MAX_LYING_HEIGHT = 1.3  # metres: the highest joint of a person on the floor or a bench
_MIN_UPRIGHT_SHARE = 0.05  # of the frames, for somebody who lies down or gets up
_MIN_CLOUD_HEIGHT = 0.6  # metres, of unnamed markers on a standing person's legs
_MIN_ELONGATION = 1.15  # their height over their width


def infer_up(bodies: Bodies, default: np.ndarray, hierarchy: bool) -> tuple[np.ndarray, str | None]:
    """The `default` unless the person, in metres, stands along another axis; and a note."""
    points = np.stack(list(bodies.values()), axis=1)
    points = points[np.isfinite(points).all(axis=-1).any(axis=-1)]
    if not len(points):
        return default, None
    upright = _long_axis(bodies)
    if upright is None:
        upright = _cloud_axis(points, default)
    if upright is None or upright @ default > _UPRIGHT_COSINE:
        return default, None
    index = np.argmax(np.abs(upright))
    axis = np.eye(3)[index] * np.sign(upright[index]) + 0.0
    on_floor = _is_floor(points, axis)
    lowest, highest = _height_range(points, default)
    lies = np.median(lowest) > _FLOOR_RANGE[0] and np.median(highest) < _MAX_LYING_HEIGHT
    # The feet of somebody lying may be near another plane through the origin by chance.
    low, high = np.percentile(lowest, _RESTING_PERCENTILES)
    rests = _RESTING_RANGE[0] < low and high < _RESTING_RANGE[1]
    rests &= np.median(np.abs(_height_range(points, axis)[0])) > _SOLE_DISTANCE
    on_floor &= not (lies and (rests or _is_ever_upright(bodies, default)))
    # Animated characters also swim and fly, so a rig changes only to Z up, and on the floor.
    changes = on_floor and axis[2] > 0 if hierarchy else on_floor or not lies
    if changes and upright @ axis > _UPRIGHT_COSINE:
        return axis, f"the person stands along {describe_up(axis)}; --up overrides this."
    return default, (
        f"up is taken as {describe_up(default)}, as the file or its format has it, though the "
        "person is seldom upright by it; --up overrides this."
    )


def _long_axis(bodies: Bodies) -> np.ndarray | None:
    """The direction from feet to head, by the trunk or else by the legs."""
    if (direction := body_up(bodies)) is not None:
        return direction
    spans = _leg_spans(bodies)
    if not len(spans):
        return None
    direction = np.median(spans, axis=0)
    return direction / max(float(np.linalg.norm(direction)), 1e-300)


def _leg_spans(bodies: Bodies) -> np.ndarray:
    """[N, 3] unit vectors up the legs, between the furthest two joints that the file has."""
    for upper, lower in (("hip", "ankle"), ("hip", "heel"), ("knee", "ankle"), ("hip", "knee")):
        ends = [(f"{side}_{upper}", f"{side}_{lower}") for side in ("left", "right")]
        spans = [bodies[a] - bodies[b] for a, b in ends if a in bodies and b in bodies]
        vectors = np.mean(spans, axis=0) if spans else np.empty((0, 3))
        lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
        if (known := lengths[:, 0] > 0).any():
            return vectors[known] / lengths[known]
    return np.empty((0, 3))


def _is_ever_upright(bodies: Bodies, axis: np.ndarray) -> bool:
    spans = _leg_spans(bodies)
    return bool(len(spans) and np.mean(spans @ axis > _UPRIGHT_COSINE) > _MIN_UPRIGHT_SHARE)


def _cloud_axis(points: np.ndarray, default: np.ndarray) -> np.ndarray | None:
    """For unnamed markers [T, J, 3]: the axis along which they rise from a floor at zero."""
    if _is_floor(points, default):
        lowest, highest = _height_range(points, default)
        if np.median(highest - lowest) > _MIN_CLOUD_HEIGHT:
            return None
    extent = np.median(np.nanmax(points, axis=1) - np.nanmin(points, axis=1), axis=0)
    second, longest = np.sort(extent)[1:]
    if longest < max(_MIN_CLOUD_HEIGHT, _MIN_ELONGATION * second):
        return None
    axis = np.eye(3)[np.argmax(extent)]
    return next((up for up in (axis, -axis) if _is_floor(points, up)), None)


def _height_range(points: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[T] the heights of the lowest and of the highest point."""
    return np.nanmin(points @ axis, axis=1), np.nanmax(points @ axis, axis=1)


def _is_floor(points: np.ndarray, axis: np.ndarray) -> bool:
    return bool(_FLOOR_RANGE[0] < np.median(_height_range(points, axis)[0]) < _FLOOR_RANGE[1])
