"""A leave-one-camera-out check of the rig, which names a faulty camera and the likely cause.

It runs on the matched people, and so finds what `mocap.rig.correction` has left.
A camera's detections are compared with the joints that at least two other cameras agree on. If its
residual is large, each possible fault is corrected in turn: a wrong name, a mirrored image, a time
offset and a rotation. The correction that leaves the smallest residual gives the cause.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from calib.arrays import median, subsample
from calib.camera import Camera
from mocap.data import MatchedPerson
from mocap.geometry.keypoint_blocks import multiview_rows
from mocap.geometry.observations import KEYPOINT_CONFIDENCE, ZERO_CONFIDENCE
from mocap.rig.correction.findings import RigCheck
from mocap.skeleton import mirror_order
from mocap.stages.matching.initial_noise import prepare_input
from mocap.stages.matching.inputs import MatchInput

# The sample and the searches, chosen to bound the time.
_FRAMES = 32
_FRAMES_PER_PERSON = 4 * _FRAMES  # from which those are drawn
_MIN_FRAMES = 4  # that give a residual
_PEOPLE = 12  # the most prominent
_MAX_LAG = 3.0  # seconds
_LAG_STEP = 0.1  # seconds, before the best lag is refined to the frame
_ROTATION_ITERATIONS = 4
_MAX_CAMERAS_TO_EXCHANGE = 5  # up to this many, every exchange of two names is tried

# Which cameras are checked. Chosen generously, since a needless check costs only time.
_NOISY = 1.4  # times the median camera's noise
_LOW_RELATIVE_USE, _LOW_USE = 0.85, 0.75  # share of detections matched: of the median's, and as is

# Which are reported. Chosen: lower thresholds find smaller faults, and give more false warnings.
_EPIPOLAR_THRESHOLD = 0.045  # metres between two cameras' rays, beyond which they disagree
_SLIGHT_SIGMAS, _MIN_SLIGHT = 2.5, 0.02  # a residual that is reported if it has a cause; metres
_GROSS_SIGMAS, _MIN_GROSS = 6, 0.12  # one that is reported even without
_CLEARLY = (
    1.5  # times a slight residual: the most a cause may leave, and the least in part of a take
)
_MAX_REMAINDER = 0.55  # the share of the residual that a cause may leave
_MAX_PARTIAL_REMAINDER = 0.4  # the same, in part of a take

# The flag that turns each correction off, and what helps where it was on.
_REMEDIES = {
    "clocks": ("--sync", "Give its offset in seconds, as in --sync cam2=0.5."),
    "cameras": ("--rig fixed", "Leave it out with --cameras, or check --calib."),
}


@dataclass(frozen=True)
class _Cause:
    residual: float  # metres that remain once it is corrected
    description: str
    remedy: str


_Faults = dict[int, tuple[float, _Cause]]  # for each faulty view, its residual and the cause


def _wrong_name(residual: float, right_name: str) -> _Cause:
    description = f"it is mislabelled: its images fit the calibration of {right_name}"
    return _Cause(residual, description, "Correct the names of the files.")


@dataclass(frozen=True, eq=False)
class _HeldOutView:
    """One camera's detections, and the joints that the other cameras agree on."""

    take: MatchInput
    view: int
    rows: np.ndarray  # int [N] of the take, increasing
    points: np.ndarray  # [N, P, joints, 3] metres; NaN = unknown

    @property
    def camera(self) -> Camera:
        return self.take.model.rig.cameras[self.view]

    def remedy(self, part: str) -> str:
        """The advice for a fault of the "clocks" or "cameras" that is still there."""
        flag, by_hand = _REMEDIES[part]
        if part in RigCheck.of(self.take.detections).checked:
            return f"This take does not show how to correct it. {by_hand}"
        return f"Run without {flag} to correct it."

    def subset(self, part: slice) -> _HeldOutView:
        return replace(self, rows=self.rows[part], points=self.points[part])

    def pixels(self, lag: int = 0) -> np.ndarray:
        """[N, D, joints, 2]: the camera's detections `lag` rows later, padded with NaN."""
        inside = np.flatnonzero((self.rows + lag >= 0) & (self.rows + lag < len(self.take.frames)))
        keypoints = self.take.read_keypoints(self.view, self.rows[inside] + lag)[0]
        counts = self.take.detections.views[self.view].counts[self.rows[inside] + lag]
        padded = np.full((len(self.rows), counts.max(initial=1), keypoints.shape[1], 2), np.nan)
        at, slot = np.nonzero(np.arange(padded.shape[1]) < counts[:, None])
        threshold = max(self.take.model.min_confidence, ZERO_CONFIDENCE)
        seen = keypoints[..., KEYPOINT_CONFIDENCE, None] >= threshold
        padded[inside[at], slot] = np.where(seen, keypoints[..., :2], np.nan)
        return padded

    def _distances(self, camera: Camera, pixels: np.ndarray) -> np.ndarray:
        """[N, P, D] each person's median reprojection error to each detection, in metres.

        It is infinite unless the two share more than a third of the joints.
        """
        scale = np.linalg.norm(self.points - camera.centre, axis=-1) / camera.focal
        errors = np.linalg.norm(camera.project(self.points)[:, :, None] - pixels[:, None], axis=-1)
        enough = 3 * np.isfinite(errors).sum(-1) > errors.shape[-1]
        return np.where(enough, median(errors * scale[:, :, None]), np.inf)

    def residual(self, camera: Camera, pixels: np.ndarray) -> float:
        """The median distance in metres from people to their nearest detections.

        A frame counts the reverse direction if that is less, as either set may have extra members.
        """
        distances = self._distances(camera, pixels)
        frames = np.minimum(median(distances.min(1)), median(distances.min(2)))
        enough = np.isfinite(frames).sum() >= max(len(frames) / 4, min(_MIN_FRAMES, len(frames)))
        return float(median(frames)) if enough else np.inf

    def try_causes(self) -> Iterator[_Cause]:
        pixels, camera = self.pixels(), self.camera
        for other in self.take.model.rig.cameras:
            if other is not camera:
                yield _wrong_name(self.residual(other, pixels), other.name)
        flipped = pixels * [-1, 1] + [camera.size[0] if camera.size else 2 * camera.matrix[0, 2], 0]
        for mirrored in flipped, flipped[:, :, mirror_order(self.take.joints.names)]:
            residual = self.residual(camera, mirrored)
            yield _Cause(residual, "its image is mirrored", self.remedy("cameras"))
        yield self.fit_lag()
        yield self.fit_rotation()

    def fit_lag(self) -> _Cause:
        """Find the camera's time offset by a coarse search and then a fine one."""

        def search(lags: range) -> tuple[float, int]:
            return min((self.residual(self.camera, self.pixels(lag)), lag) for lag in lags)

        step = max(round(_LAG_STEP / self.take.period), 1)
        limit = step * int(min(_MAX_LAG / self.take.period, len(self.take.frames) / 2) / step)
        coarse = search(range(-limit, limit + 1, step))[1]
        residual, lag = search(range(coarse - step + 1, coarse + step))
        frames = round(abs(lag) * self.take.period * self.take.detections.fps)
        description = f"it is out of sync: it shows everything {frames} frames "
        description += "later than they do" if lag > 0 else "earlier than they do"
        return _Cause(residual, description, self.remedy("clocks"))

    def fit_rotation(self) -> _Cause:
        """Find the camera's rotation about its centre, by trimmed ICP with Kabsch's algorithm."""
        camera, pixels = self.camera, self.pixels()
        for _ in range(_ROTATION_ITERATIONS):
            distances = self._distances(camera, pixels)
            nearest = distances.min(2)
            at, person = np.nonzero(np.isfinite(nearest) & (nearest <= median(nearest.ravel())))
            rays = camera.rays(pixels[at, distances.argmin(2)[at, person]])
            toward = self.points[at, person] - camera.centre
            toward /= np.linalg.norm(toward, axis=-1, keepdims=True)
            known = np.isfinite(rays + toward).all(-1)
            left, _, right = np.linalg.svd(rays[known].T @ toward[known] + 1e-9 * np.eye(3))
            rotation = camera.rotation @ left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
            camera = replace(camera, rotation=rotation, translation=-rotation @ camera.centre)
        cosine = (np.trace(camera.rotation @ self.camera.rotation.T) - 1) / 2
        angle = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
        description = (
            f"it has moved since the calibration, by a rotation of about {angle:.1f} degrees"
        )
        return _Cause(self.residual(camera, pixels), description, self.remedy("cameras"))


def _diagnose(view: _HeldOutView, noise: float) -> tuple[float, _Cause] | None:
    """Return the camera's residual and its cause, unless the others' `noise` explains it."""
    slight = max(_SLIGHT_SIGMAS * noise, _MIN_SLIGHT)
    gross = max(_GROSS_SIGMAS * noise, _MIN_GROSS)
    residual = view.residual(view.camera, view.pixels())
    if slight < residual:
        cause = min(view.try_causes(), key=lambda cause: cause.residual)
        if cause.residual < min(_MAX_REMAINDER * residual, _CLEARLY * slight):
            return residual, cause
        if gross < residual < np.inf:
            description = (
                "it has moved since the calibration, "
                "or has another camera's or lens setting's calibration"
            )
            return residual, _Cause(residual, description, view.remedy("cameras"))
        return None
    third = len(view.rows) // 3
    for name, rows in (("start", slice(0, third)), ("end", slice(-third, None))) if third else ():
        part = view.subset(rows)
        residual = part.residual(part.camera, part.pixels())
        allowed = min(_MAX_PARTIAL_REMAINDER * residual, slight)
        if _CLEARLY * slight < residual < np.inf and part.fit_rotation().residual < allowed:
            description = f"it was moved during the take, and is off towards the {name}"
            return residual, _Cause(residual, description, view.remedy("cameras"))
    return None


def _screen_cameras(take: MatchInput, people: list[MatchedPerson], noise: np.ndarray) -> np.ndarray:
    """Return bool [V]: cameras that are noisier than the rest, or have fewer detections matched."""
    matched = np.zeros(len(noise))
    for person in people:
        seen = person.detection[:] >= 0
        matched += seen[seen.sum(1) >= min(3, len(noise))].sum(0)
    detected = np.array([len(view.keypoints) for view in take.detections.views])
    share = matched / np.maximum(detected, 1)
    little_used = share < max(_LOW_RELATIVE_USE * np.median(share), _LOW_USE)
    return ((noise > _NOISY * np.median(noise)) | little_used) & (detected > 0)


def _leave_one_out(take: MatchInput, people: list[MatchedPerson], noise: np.ndarray) -> _Faults:
    """Check each doubtful camera against the joints that two others agree on."""
    views = np.flatnonzero(_screen_cameras(take, people, noise))
    if len(noise) < 3 or not people or not len(views):
        return {}
    people = people[:_PEOPLE]
    samples = [
        person.frames[subsample(multiview_rows(person), _FRAMES_PER_PERSON)] for person in people
    ]
    frames = subsample(np.unique(np.concatenate(samples)), _FRAMES)
    poses = [take.sample_poses(person, frames) for person in people]
    points = np.stack([pose.points for pose in poses], 1)
    inliers = np.stack([pose.inliers for pose in poses], 1)
    faults, rows = {}, np.searchsorted(take.frames, frames)
    for v in views:
        others = np.where((inliers.sum(-1) - inliers[..., v] >= 2)[..., None], points, np.nan)
        others_noise = np.sort(np.delete(noise, v))[(len(noise) - 2) // 2]
        if fault := _diagnose(_HeldOutView(take, int(v), rows, others), others_noise):
            faults[int(v)] = fault
    return faults


def _worst_gap(gaps: np.ndarray) -> float:
    """The largest gap between any camera and the one that it agrees with best."""
    best = gaps.min(1)
    return float(best[np.isfinite(best)].max()) if np.isfinite(best).any() else np.inf


def _diagnose_whole_rig(take: MatchInput, gaps: np.ndarray) -> _Faults:
    """Explain a rig in which no two cameras agree. Exchanged names have to halve the gap."""
    rig, residual = take.model.rig, float(gaps.min())
    for a, b in combinations(range(len(gaps)), 2) if len(gaps) <= _MAX_CAMERAS_TO_EXCHANGE else ():
        cameras = list(rig.cameras)
        cameras[a], cameras[b] = cameras[b], cameras[a]
        exchanged = replace(rig, cameras=tuple(cameras))
        _, new_gaps = prepare_input(
            take.detections, exchanged, take.joints, take.model.min_confidence
        )
        if _worst_gap(new_gaps) < residual / 2:
            return {u: (residual, _wrong_name(0, rig.names[v])) for u, v in ((a, b), (b, a))}
    description = "the calibration is not this take's, or the cameras are out of sync"
    cause = _Cause(residual, description, "Check --calib and --sync, and that this is one take.")
    return dict.fromkeys(range(len(gaps)), (residual, cause))


def check_rig(
    take: MatchInput, gaps: np.ndarray, people: list[MatchedPerson], noise: np.ndarray
) -> tuple[dict[str, str], list[str]]:
    """Return the likely cause for each suspect camera, and the warnings for the user.

    `gaps` [V, V] come from `prepare_input`, and `noise` [V] is in metres at the person.
    """
    names, views = take.model.rig.names, take.detections.views
    any_shared_frame = (np.sum([view.counts > 0 for view in views], axis=0) >= 2).any()
    # Half-hidden people may be matched although they have too few joints to give a gap.
    measurable = np.isfinite(gaps).any() or not people
    if any_shared_frame and measurable and gaps.min() > _EPIPOLAR_THRESHOLD:
        faults = _diagnose_whole_rig(take, gaps)
    else:
        faults = _leave_one_out(take, people, noise)
    groups: dict[_Cause, list[int]] = {}
    for v, (_, cause) in faults.items():
        groups.setdefault(cause, []).append(v)
    notes = []
    for cause, group in groups.items():
        residual, who = faults[group[0]][0], ", ".join(names[v] for v in group)
        by = f" by about {100 * residual:.0f} cm" if residual < 1 else ""
        finding = (
            f"Cameras {who} disagree" if group[1:] else f"Camera {who} disagrees with the rest"
        )
        notes.append(f"{finding}{by}. Likely {cause.description}. {cause.remedy}")
    for name, view, swapped in zip(names, views, take.swapped, strict=True):
        if swapped:
            notes.append(f"Camera {name} has left and right the other way round from the rest.")
        if any_shared_frame and not len(view.keypoints):
            notes.append(f"Camera {name} saw nobody. Check where it points, and its image.")
    return {names[v]: cause.description for v, (_, cause) in faults.items()}, notes
