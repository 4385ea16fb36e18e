"""Reading the detections of every camera into the tracker's records."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.camera import Rig
from mocap.data import Detections
from mocap.matching.body import Body
from mocap.matching.records import MAX_JOINTS, SPOT
from mocap.skeleton import mirror_order
from mocap.triangulation.optics import Noise, observe
from mocap.triangulation.sampling import light_blocks, take

_FEWEST_JOINTS = 3


def _runs(stops: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The `counts` integers before each of `stops`, one run after another."""
    return np.repeat(stops - np.cumsum(counts), counts) + np.arange(counts.sum())


@dataclass(frozen=True, eq=False)
class Spots:
    """Some frames' detections, ordered by frame and then by view."""

    records: np.ndarray  # SPOT [N]
    bounds: np.ndarray  # int [T, V + 1]: frame t's in view v are bounds[t, v] up to bounds[t, v + 1]
    places: list[np.ndarray]  # for each view, where its detections lie in `records`
    indices: list[np.ndarray]  # and where in the view's keypoints


@dataclass(frozen=True, eq=False)
class Take:
    """Aligned detections, and all that is needed to turn them into rays."""

    detections: Detections
    rig: Rig
    body: Body
    least: float  # confidence
    noise: Noise  # over the body's joints
    mirrored: np.ndarray  # bool [V] cameras that have left and right the other way round throughout

    @property
    def frames(self) -> np.ndarray:
        return self.detections.views[0].frames

    @cached_property
    def period(self) -> float:
        """The usual seconds from one row to the next."""
        steps = np.diff(self.frames)
        return (float(np.median(steps)) if len(steps) else 1.0) / self.detections.fps

    @property
    def usual_noise(self) -> float:
        """Metres at the person, in the median camera."""
        focals = [camera.focal for camera in self.rig.cameras]
        return float(np.median(self.noise.pixels * self.noise.distance / focals))

    @cached_property
    def crowd(self) -> int:
        """No frame has more detections than this in all of its views."""
        return sum(int(view.counts.max(initial=0)) for view in self.detections.views)

    def blocks(self) -> Iterator[slice]:
        width = max(len(self.detections.joint_names), MAX_JOINTS)
        return light_blocks(len(self.frames), self.crowd * width)

    def indices(self, view: int, rows: np.ndarray) -> np.ndarray:
        """Where the detections of some increasing rows lie in a view's keypoints."""
        source = self.detections.views[view]
        return _runs(source.starts[rows + 1], source.counts[rows])

    def keypoints(self, view: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A view's keypoints [N, joints, 3] in some increasing rows, and their indices in it."""
        indices = self.indices(view, rows)
        keypoints = self.body.select(take(self.detections.views[view].keypoints, indices))
        if self.mirrored[view]:
            keypoints = keypoints[:, mirror_order(self.body.names)]
        return keypoints, indices

    def spots(self, rows: np.ndarray) -> Spots:
        counts = np.stack([view.counts[rows] for view in self.detections.views], 1).astype(np.int64)
        ends = np.cumsum(counts).reshape(counts.shape)
        bounds = np.concatenate([ends[:, :1] - counts[:, :1], ends], axis=1)
        records, joints = np.zeros(counts.sum(), SPOT), len(self.body.names)
        records["camera"] = np.repeat(np.tile(np.arange(counts.shape[1]), len(rows)), counts.ravel())
        records["label"] = -1
        places, indices = [], []
        for v, camera in enumerate(self.rig.cameras):
            keypoints, index = self.keypoints(v, rows)
            place = _runs(ends[:, v], counts[:, v])
            seen = observe(self.rig, self.noise, v, keypoints, self.least)
            x, y, (right, down, forward) = seen[..., :1], seen[..., 1:2], camera.rotation
            records["point"][place, :joints] = seen[..., :3]
            rays = (x * right + y * down + forward) / np.sqrt(1 + x * x + y * y)
            records["ray"][place, :joints] = rays
            records["closed"][place] = (seen[..., 2] > 0).sum(1) < min(_FEWEST_JOINTS, joints)
            places.append(place)
            indices.append(index)
        return Spots(records, bounds, places, indices)
