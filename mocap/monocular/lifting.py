"""The triangulation stage for one view: each track is lifted to 3D, a window at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from calib.arrays import subsample
from calib.camera import Camera
from mmdm import body
from mocap.body.monocular import ONE_VIEW, has_path
from mocap.body.person import PersonModel
from mocap.body.signals import resample
from mocap.data import MatchedPerson, Matches, Motion, Progress, Source, Track, collect
from mocap.errors import MocapError
from mocap.geometry.vectors import Y_UP, align_up, unit
from mocap.monocular.camera import sample_person
from mocap.monocular.fitting import SOLE_LEVELS, ViewFit
from mocap.monocular.network import SOLES, to_rays
from mocap.monocular.sighting import (
    MIN_CONFIDENCE,
    Sighting,
    body_keypoints,
    ray_covariance,
    rows_at_rate,
    shows_person,
)
from mocap.parallel import parallel_map, usable_cores
from mocap.rows import read_rows, sample_rows
from mocap.skeleton import LIMB_JOINTS
from mocap.stages.anatomy.correction import LASTING_ERROR
from mocap.stages.triangulation.reprojection import REPROJECTION_PIXELS, measure_reprojection
from mocap.stages.triangulation.settings import TriangulateSettings

_RATE = 30.0  # A faster take is fitted at about this many frames a second, and interpolated.
_WINDOW_SECONDS, _MARGIN_SECONDS = 8.0, 0.8  # Windows are cross-faded within their margins.
_MAX_THREADS = 4
_SAMPLED_POSES = 80
# The errors of a lifted joint in metres, across the ray and along it. The second adds to the
# network's own estimate, which is relative to the pelvis.
_ACROSS_SIGMA, _ALONG_SIGMA = 0.02, 0.04
_ERROR = 0.05  # Track.error. It is small, so that only a keypoint that is doubtful is masked.
# The part of the 90% radius, in metres, that smoothing does not reduce. Tuned on the rendered `val`
# takes and on single cameras of real ones.
_LASTING_ERROR = 0.07
_RADIUS_SIGMAS = 1.64  # A normal error is within this many standard deviations 90% of the time.
_CENTRES = {"hip": "hip", "neck": "shoulder", "head": "ear", "eye": "nose", "toe": "big_toe"}


@dataclass(frozen=True, eq=False)
class _Window:
    rows: slice
    frames: np.ndarray
    keypoints: np.ndarray  # [T, J, 3 or 6] as `MatchedPerson.landmarks`
    known: np.ndarray  # [T, 19, 3] what several cameras measured, in world axes; mostly NaN


@dataclass(frozen=True, eq=False)
class Lifter:
    """Lifts one person as one camera sees them."""

    matches: Matches
    person: MatchedPerson
    view: int
    to_ground: np.ndarray  # [3, 4] from world axes
    model: PersonModel
    size: float  # as in `ViewFit`
    place: np.ndarray | None  # [3] in ground axes: where they are kept if the camera moves

    @classmethod
    def measure(
        cls,
        matches: Matches,
        name: str,
        view: int,
        to_ground: np.ndarray,
        height: float,
        model: PersonModel | None = None,
    ) -> Lifter | None:
        """For a person `height` metres tall, whose `model` may be known; None if unseen."""
        person, camera = matches.people[name], _in_ground(matches.rig.cameras[view], to_ground)
        sample = sample_person(person, view, camera, matches.joint_names, matches.fps)
        if sample is None:
            return None
        sample = sample.seen_anew(camera.rotation[:, 1])
        fit = ViewFit(sample, camera, height / sample.height)
        place = None if has_path(matches) else np.median(fit.seen.joints.middle("hip"), axis=0)
        return cls(matches, person, view, to_ground, model or fit.measure(), fit.size, place)

    @property
    def camera(self) -> Camera:
        return self.matches.rig.cameras[self.view]

    @property
    def names(self) -> tuple[str, ...]:
        return self.matches.joint_names

    def lift_rows(self, rows: slice, known: Track | None = None) -> Iterator[dict[str, np.ndarray]]:
        """Yield a `Track`'s arrays for these rows in order. They join up with `known` positions."""
        margin = max(round(_MARGIN_SECONDS * self.matches.fps), 1)
        size = max(round(_WINDOW_SECONDS * self.matches.fps), 2 * margin)
        # Consecutive windows share two margins, and the first and the last reach beyond the rows.
        starts = range(rows.start, max(rows.stop - margin, rows.start + 1), size)
        stops = (*starts[1:], rows.stop)
        windows = (
            self._read(slice(max(start - margin, 0), stop + margin), known)
            for start, stop in zip(starts, stops, strict=True)
        )
        overlap, done = np.zeros((0, len(body.JOINTS), 4)), rows.start
        solved = parallel_map(self._lift, windows, min(usable_cores(), _MAX_THREADS))
        for stop, (window, lifted) in zip(stops, solved, strict=True):
            fade = np.linspace(-0.5, 1.5, len(overlap)).clip(0, 1)[:, None, None]
            lifted[: len(overlap)] = overlap + fade * (lifted[: len(overlap)] - overlap)
            ready = stop if stop == rows.stop else stop - margin
            own = slice(done - window.rows.start, ready - window.rows.start)
            yield self._track_fields(window.keypoints[own], lifted[own])
            overlap, done = lifted[own.stop :], ready

    def _read(self, rows: slice, known: Track | None) -> _Window:
        frames = self.person.frames[rows]
        points = np.full((len(frames), len(body.JOINTS), 3), np.nan)
        if known is not None:
            columns = [self.names.index(name) for name in LIMB_JOINTS]
            points[:, body.indices(*LIMB_JOINTS)] = known.positions[rows][:, columns]
        return _Window(rows, frames, self.person.landmarks[rows][:, self.view], points)

    def _lift(self, window: _Window) -> np.ndarray:
        """[T, 19, 4] each joint's place in the world and its expected error in depth, or NaN."""
        lifted = np.full((len(window.frames), len(body.JOINTS), 4), np.nan)
        keypoints = body_keypoints(window.keypoints, self.names)
        times = window.frames / self.matches.fps
        shown = np.flatnonzero(shows_person(keypoints))
        if not len(shown):
            return lifted
        rows = np.union1d(
            shown[rows_at_rate(window.frames[shown], self.matches.fps, _RATE)], shown[-1]
        )
        camera = _in_ground(self.camera, self.to_ground)
        rotation, shift = np.split(self.to_ground, [3], 1)
        up = camera.rotation[:, 1]
        sighting = Sighting.from_keypoints(camera, keypoints[rows], times[rows], up)
        fit = ViewFit(sighting, camera, self.size, has_floor=self.place is None)
        points = fit.points(self.model, window.known[rows] @ rotation.T + shift.T)
        if self.place is not None:
            hips = points[:, body.HIPS].mean(axis=1) - self.place
            hips[:, 1] = (points[:, SOLES, 1] - SOLE_LEVELS * self.model.shape.height).min(axis=1)
            points -= hips[:, None]
        values = np.dstack([(points - shift.T) @ rotation, self.size * sighting.lifted.depth_error])
        flat = resample(times[shown], times[rows], values.reshape(len(rows), -1))
        lifted[shown] = flat.reshape(len(shown), -1, 4)
        return lifted

    def _track_fields(self, keypoints: np.ndarray, lifted: np.ndarray) -> dict[str, np.ndarray]:
        """A `Track`'s arrays. A joint that the body lacks is as far away as the one beside it."""
        anchors = [_anchors(name) for name in self.names]
        points, errors = np.split(np.stack([lifted[:, a].mean(1) for a in anchors], 1), [3], -1)
        rays = to_rays(self.camera.normalise(keypoints[..., :2])) @ self.camera.rotation
        pixels = body_keypoints(keypoints, self.names)[..., :2]
        own = to_rays(self.camera.normalise(pixels)) @ self.camera.rotation
        beside = np.stack([own[:, a].mean(axis=1) for a in anchors], axis=1)
        depths = (points - self.camera.centre) @ self.camera.rotation[2, :, None]
        others = ~np.isin(self.names, body.JOINTS)
        points[:, others] += ((rays - beside) * depths)[:, others]
        is_seen = (keypoints[..., 2] >= MIN_CONFIDENCE) & np.isfinite(points[..., 0])
        points[~is_seen] = np.nan
        across = np.full(is_seen.shape, _ACROSS_SIGMA)
        along = np.hypot(errors[..., 0], _ALONG_SIGMA)
        covariance = ray_covariance(unit(points - self.camera.centre), across, along)
        return {
            "positions": points.astype("f4"),
            "source": np.where(is_seen, Source.MEASURED, Source.MISSING).astype("u1"),
            "confidence": np.where(is_seen, keypoints[..., 2], 0).astype("f4"),
            "error": np.where(is_seen, _ERROR, 1).astype("f4"),
            "views": is_seen.astype("u1"),
            "covariance": covariance.astype("f4"),
            "ray_camera": np.full(is_seen.shape, -1, "i2"),
            "ray_direction": np.full(points.shape, np.nan, "f4"),
            "ray_noise": np.full(is_seen.shape, np.nan, "f4"),
        }


def _anchors(name: str) -> np.ndarray:
    """The body's joints whose middle is nearest to a keypoint. Any unknown one is on a hand."""
    if name in body.JOINTS:
        return np.array([body.JOINTS.index(name)])
    words = name.split("_")
    part = next((_CENTRES[word] for word in words if word in _CENTRES), None)
    side = words[0] if words[0] in ("left", "right") and part != "nose" else ""
    return body.indices(part or ("wrist" if side else "shoulder"), side=side)


def _in_ground(camera: Camera, to_ground: np.ndarray) -> Camera:
    rotation = camera.rotation @ to_ground[:, :3].T
    return replace(
        camera, rotation=rotation, translation=camera.translation - rotation @ to_ground[:, 3]
    )


def lift_matches(
    matches: Matches, settings: TriangulateSettings | None = None, progress: Progress | None = None
) -> Motion:
    """Lift every person of a take with one camera."""
    summary, up = matches.stat(ONE_VIEW), matches.rig.up
    if summary is None or up is None:
        raise MocapError("These matches have one camera and no scale. Match again, with `height=`.")
    to_ground = np.column_stack([align_up(up, Y_UP), [0, -summary.floor, 0]])
    done, total = 0, sum(len(person.frames) for person in matches.people.values())

    def parts(lifter: Lifter) -> Iterator[dict[str, np.ndarray]]:
        nonlocal done
        for fields in lifter.lift_rows(slice(0, len(lifter.person.frames))):
            yield fields
            done += len(fields["source"])
            if progress:
                progress(done, total)

    people = {}
    for name, person in matches.people.items():
        height = summary.heights.get(name) or float(np.mean([*summary.heights.values()]))
        if lifter := Lifter.measure(matches, name, 0, to_ground, height):
            people[name] = Track(person.frames, **collect(parts(lifter)))
    motion = Motion(
        joint_names=matches.joint_names,
        fps=matches.fps,
        settings={**matches.settings, "triangulate": asdict(settings or TriangulateSettings())},
        stats=matches.stats,
        notes=matches.notes,
        stage="triangulated",
        up=up,
        people=people,
        rig=matches.rig,
    )
    motion = motion.with_stat(LASTING_ERROR, _lasting_error(motion, summary.focal_sigma))
    return motion.with_stat(
        REPROJECTION_PIXELS, _reprojection(matches, motion) if has_path(matches) else {}
    )


def _lasting_error(motion: Motion, focal_sigma: float) -> float:
    """The value of `LASTING_ERROR`. A wrong focal length stretches the first person's path."""
    assert motion.rig is not None
    first = (sample_rows(track.positions, _SAMPLED_POSES) for track in motion.people.values())
    depths = next(first, np.zeros((1, 3))) @ motion.rig.cameras[0].rotation[2]
    return float(np.hypot(_LASTING_ERROR, _RADIUS_SIGMAS * focal_sigma * np.nanstd(depths)))


def _reprojection(matches: Matches, motion: Motion) -> dict[str, float]:
    """The value of `REPROJECTION_PIXELS`, from the most prominent person."""
    for name, track in motion.people.items():
        rows = subsample(np.arange(len(track.frames)), _SAMPLED_POSES)
        keypoints = read_rows(matches.people[name].keypoints, rows)
        points = read_rows(track.positions, rows)
        return measure_reprojection(matches.rig, keypoints, points, MIN_CONFIDENCE)
    return {}
