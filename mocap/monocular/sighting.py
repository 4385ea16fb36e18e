"""One person as one camera sees them: their keypoints, and the lifting network's 3D poses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.camera import Camera
from mmdm import body
from mocap.data import RELATIVE
from mocap.geometry.vectors import length, rotate, unit
from mocap.monocular.network import CONFIDENCE, PLANE, Lifted, lift, to_rays
from mocap.rig.from_people import standing_height
from mocap.skeleton import ADULT_HEIGHT

# A keypoint below this counts as unseen. It is a guess, and no second view can overrule it.
MIN_CONFIDENCE = 0.25
_MIN_JOINTS, _MIN_TORSO_JOINTS = 6, 2  # A frame with fewer does not show where the person is.
# A keypoint's standard deviation in metres at the person, at full confidence. It includes the
# distance between a detector's keypoints and the points of a rigid body.
_KEYPOINT_SIGMA, _HIP_FACTOR = 0.010, 1.5
_UNSEEN_SIGMA = 0.08  # metres, of the network's guess at a joint that is unseen
_MIN_DEPTH = 0.2  # metres


def body_keypoints(keypoints: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """[..., 19, C] the models' joints among landmarks [..., J, C]; NaN where unseen or absent."""
    chosen = keypoints[..., [names.index(n) if n in names else 0 for n in body.JOINTS], :]
    is_seen = np.isin(body.JOINTS, names) & (chosen[..., 2] >= MIN_CONFIDENCE)
    return np.where(is_seen[..., None], chosen, np.nan)


def shows_person(keypoints: np.ndarray) -> np.ndarray:
    """bool [...]: whether `body_keypoints` [..., 19, 3] are enough to lift."""
    is_seen = np.isfinite(keypoints[..., 0])
    has_torso = is_seen[..., body.TORSO].sum(axis=-1) >= _MIN_TORSO_JOINTS
    return has_torso & (is_seen.sum(axis=-1) >= _MIN_JOINTS)


def rows_at_rate(frames: np.ndarray, fps: float, rate: float) -> np.ndarray:
    """The rows that thin these frame numbers to about `rate` a second."""
    steps = (frames - frames[:1]) // max(round(fps / rate), 1)
    return np.flatnonzero(np.diff(steps, prepend=-1))


def to_cues(camera: Camera, landmarks: np.ndarray) -> np.ndarray:
    """[..., 19, 4] the network's cues, from `body_keypoints` with or without a relative pose."""
    plane, confidence = camera.normalise(landmarks[..., :2]), landmarks[..., 2:3].clip(max=1)
    depth = landmarks[..., -1:] if landmarks.shape[-1] == RELATIVE.stop else np.nan * confidence
    return np.concatenate([plane, confidence, depth], axis=-1) + 0 * plane[..., :1]


@dataclass(frozen=True, eq=False)
class Sighting:
    """T frames in the camera's axes. Lengths are those of a person of the network's size."""

    times: np.ndarray  # [T] seconds
    cues: np.ndarray  # [T, 19, 4] as from `to_cues`; NaN where unseen
    lifted: Lifted

    @classmethod
    def from_keypoints(
        cls, camera: Camera, keypoints: np.ndarray, times: np.ndarray, up: np.ndarray | None = None
    ) -> Sighting:
        """Lift `body_keypoints` [T, 19, C] that each show the person. `up` is in camera axes."""
        cues = to_cues(camera, keypoints)
        return cls(times, cues, lift(cues, times, up))

    @classmethod
    def join(cls, parts: Sequence[Sighting]) -> Sighting:
        rows = ((x.times, x.cues, *vars(x.lifted).values()) for x in parts)
        times, cues, *lifted = map(np.concatenate, zip(*rows, strict=True))
        return cls(times, cues, Lifted(*lifted))

    def seen_anew(self, up: np.ndarray, zoom: float = 1.0) -> Sighting:
        """The same keypoints, lifted with this up and with a focal length `zoom` times as long."""
        cues = self.cues / [zoom, zoom, 1, 1]
        return Sighting(self.times, cues, lift(cues, self.times, up))

    def __getitem__(self, rows: slice | np.ndarray) -> Sighting:
        lifted = Lifted(*(values[rows] for values in vars(self.lifted).values()))
        return Sighting(self.times[rows], self.cues[rows], lifted)

    @property
    def rays(self) -> np.ndarray:
        """[T, 19, 3] on the plane z = 1; NaN where unseen."""
        return to_rays(self.cues[..., PLANE])

    @cached_property
    def confidence(self) -> np.ndarray:
        """[T, 19]; 0 where unseen."""
        return np.nan_to_num(self.cues[..., CONFIDENCE])

    @property
    def shows_legs(self) -> bool:
        return bool(np.median(self.confidence[:, body.indices("knee")].max(axis=1)) > 0)

    @cached_property
    def root(self) -> np.ndarray:
        """[T, 3] the mid-hip: where the network's pose lies nearest to the rays."""
        rays = np.nan_to_num(unit(self.rays))
        across = (np.eye(3) - rays[..., None] * rays[..., None, :]) * self.confidence[
            ..., None, None
        ]
        target = -rotate(across, self.lifted.pose).sum(axis=1)
        root = np.linalg.solve(across.sum(axis=1) + 1e-9 * np.eye(3), target[..., None])[..., 0]
        root[:, 2] = root[:, 2].clip(_MIN_DEPTH)
        return root

    @cached_property
    def points(self) -> np.ndarray:
        """[T, 19, 3] each joint on its ray at the network's depth, or else the network's own."""
        posed = self.root[:, None] + self.lifted.pose
        posed[..., 2] = posed[..., 2].clip(_MIN_DEPTH)
        on_ray = unit(self.rays) * length(posed)[..., None]
        return np.where(np.isnan(on_ray), posed, on_ray)

    @cached_property
    def sigma(self) -> np.ndarray:
        """[T, 19] metres: the standard deviation of `points` across their rays."""
        sigma = np.minimum(_KEYPOINT_SIGMA / np.maximum(self.confidence, 1e-3), _UNSEEN_SIGMA)
        sigma[:, body.HIPS] *= _HIP_FACTOR
        return sigma

    @cached_property
    def contact(self) -> np.ndarray:
        """[T, 2, 2] the network's, for the feet that are seen."""
        is_seen = self.confidence[:, body.FEET].reshape(len(self.times), -1, 2).max(axis=1) > 0
        return self.lifted.contact * is_seen[..., None]

    @cached_property
    def height(self) -> float:
        """The standing height of the person whom `points` show."""
        bodies = dict(zip(body.JOINTS, self.points.swapaxes(0, 1), strict=True))
        return standing_height(bodies) or ADULT_HEIGHT


def ray_covariance(directions: np.ndarray, across: np.ndarray, along: np.ndarray) -> np.ndarray:
    """[..., 3, 3] with these standard deviations [...] across and along unit vectors [..., 3]."""
    outer = directions[..., None] * directions[..., None, :]
    return across[..., None, None] ** 2 * (np.eye(3) - outer) + along[..., None, None] ** 2 * outer
