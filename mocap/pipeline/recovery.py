"""Reprojection-guided re-detection: the second pass, which recovers people whom a view missed.

The first pass is matched, triangulated and projected into each view. Where a view disagrees,
the detector runs again on a crop there, in the key frames. The projection only places the crop:
every keypoint still comes from the image, so a poor calibration or sync only makes it find less.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calib import arrays
from calib.camera import Camera, Rig
from calib.errors import CalibrationError
from mocap.data import Detections, Motion, Progress, Stat, Track, View
from mocap.errors import MocapError
from mocap.io.video.reading import Frame, FramePicker
from mocap.rig.prepare import prepare_rig
from mocap.rig.sync.timeline import align, source_frames
from mocap.stages.detection.blazepose.occlusion import is_mostly_occluded, lies_on_others
from mocap.stages.detection.blazepose.pose import (
    MAIN_JOINTS,
    ImagePerson,
    fit_body,
    is_same_person,
    pose_distance,
    region_radius,
    to_landmarks,
)
from mocap.stages.detection.blazepose.search import has_plausible_size
from mocap.stages.detection.bridging import bridge
from mocap.stages.detection.chunks import Job, make_keypoint_record, read_keypoints, run_jobs
from mocap.stages.detection.interface import CONFIDENCE, XY, Detector
from mocap.stages.detection.journal import Journal
from mocap.stages.detection.settings import QUALITIES, DetectSettings
from mocap.stages.matching.hungarian import solve_assignment
from mocap.stages.matching.settings import MatchSettings
from mocap.stages.matching.stage import match
from mocap.stages.triangulation.stage import triangulate

RECOVERED = Stat("recovered", dict[str, int])  # the detections that were added, by camera

_CHUNK_FRAMES = 60  # frames in each record of the journal

# A longer gap spans more occlusions, but places the crop less accurately.
_MAX_GAP_SECONDS = 0.5  # a joint is expected for so long before and after it is triangulated

# These are tuned with BlazePose's other thresholds. Distances are from the reprojected body, in
# units of its radius.
_ACCEPT_DISTANCE = 0.2  # a new pose this near is the expected person
_ASSIGNMENT_GATE = 0.35  # a detection this near is of that person, and a nearer pose replaces it
_MIN_SHARE_IN_IMAGE = 0.5  # this share of the main joints must project into the image
_MIN_SUPPORT = 0.9  # a new pose needs this share of the summed confidence of the one it replaces


def recover(
    found: Detections,
    rig: Rig,
    detector: Detector,
    settings: DetectSettings,
    folder: Path,
    key: Any,
    progress: Progress | None = None,
) -> Detections:
    """Return the detections with missed people added. `key` is what the first pass depends on."""
    try:
        reprojector = Reprojector(found, rig, settings.people)
    except (MocapError, CalibrationError) as error:
        note = f"The other cameras could not be used to recover missed people. {error}"
        return replace(found, notes=(*found.notes, note))
    key = [key, found.fps, rig.to_dict()]
    journals = [Journal(folder, f"second pass/{view.name}", key) for view in found.views]
    pairs = list(zip(found.views, journals, strict=True))
    agreement = QUALITIES[settings.quality].agreement
    jobs = [_recover_view(v, reprojector, detector, journal, agreement) for v, journal in pairs]
    run_jobs(jobs, sum(len(view.frames) for view in found.views), progress)
    views, added = [], {}
    for view, journal in pairs:
        counts, keypoints = read_keypoints(journal)
        views.append(bridge(replace(view, counts=counts).with_landmarks(keypoints)))
        added[view.name] = len(views[-1].keypoints) - len(view.keypoints)
    return replace(found, views=tuple(views)).with_stat(RECOVERED, added)


def _recover_view(
    view: View, reprojector: Reprojector, detector: Detector, journal: Journal, agreement: float
) -> Job:
    """Re-detect in one view. Only key frames with a candidate are read again."""
    assert view.path is not None and view.size is not None
    picker = FramePicker(Path(view.path), view.frames, view.times)
    with journal.resume() as last, closing(picker):
        done = 0 if last is None else int(last["done"])
        yield done
        for start in range(done, len(view.frames), _CHUNK_FRAMES):
            rows = slice(start, min(start + _CHUNK_FRAMES, len(view.frames)))
            people, expected = reprojector.project(view, rows)
            for i, detected in enumerate(people):
                if view.bridged is not None and view.bridged[start + i]:
                    continue
                plan = find_candidates(
                    detected, expected[:, i], view.size, detector.joint_names, agreement
                )
                if plan.candidates:
                    people[i] = redetect(detector, picker.at(start + i), detected, plan)
                    yield start + i
            journal.append(make_keypoint_record(people) | {"done": np.array(rows.stop)})
            yield rows.stop


class Reprojector:
    """Triangulates the first pass and projects its people into any view. It is thread-safe."""

    def __init__(self, detections: Detections, rig: Rig, people: int | None) -> None:
        aligned = align(detections)
        rig, _ = prepare_rig(rig, aligned)
        settings = MatchSettings(people=people)
        if max(len(view.frames) for view in aligned.views) < settings.min_seconds * aligned.fps:
            # In still images, only the other views can confirm a person whom just two have found.
            settings = replace(settings, min_seconds=0)
        self._motion: Motion = triangulate(match(aligned, rig, settings))
        self._cameras: dict[str, Camera] = dict(zip(rig.names, rig.cameras, strict=True))
        self._frames, self._sources = source_frames(detections)
        self._read_lock = threading.Lock()  # spilled rows share one file

    def project(self, view: View, rows: slice) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the detections [P, J, 3] of each of these rows, and the expected pixels.

        The expected pixels are [people, rows, J, 2], with NaN where a joint's position is unknown.
        """
        numbers, starts = view.frames[rows], view.starts[rows.start : rows.stop + 1]
        sources = self._sources[view.name]
        recorded = sources >= 0
        instants = np.full(len(numbers), np.nan)
        if recorded.any():
            instants = np.interp(numbers, sources[recorded], self._frames[recorded], np.nan, np.nan)
        max_gap = _MAX_GAP_SECONDS * self._motion.fps
        with self._read_lock:
            keypoints = view.landmarks[starts[0] : starts[-1]]
            interpolated = [
                _interpolate(track, instants, max_gap) for track in self._motion.people.values()
            ]
        shape = (-1, len(numbers), keypoints.shape[1], 3)
        points = np.array([p for p in interpolated if p is not None]).reshape(shape)
        detected = np.split(keypoints, starts[1:-1] - starts[0])
        return detected, self._cameras[view.name].project(points)


def _interpolate(track: Track, instants: np.ndarray, max_gap: float) -> np.ndarray | None:
    """[T, J, 3] at these instants, linear over short gaps; None if the track has none nearby."""
    ends = np.fmin.reduce(instants) - max_gap, np.fmax.reduce(instants) + max_gap + 1
    near = slice(*np.searchsorted(track.frames, ends))
    if near.start == near.stop:
        return None
    frames, positions = track.frames[near], track.positions[near]
    interpolated = np.full((len(instants), *positions.shape[1:]), np.nan)
    for joint, trajectory in enumerate(positions.swapaxes(0, 1)):
        known = np.isfinite(trajectory).all(1)
        if known.any():
            close = np.abs(instants[:, None] - frames[known]).min(1) <= max_gap
            for axis in range(3):
                values = np.interp(instants[close], frames[known], trajectory[known, axis])
                interpolated[close, joint, axis] = values
    return interpolated


@dataclass(frozen=True, eq=False)
class Candidate:
    """A person who should be visible in an image, but was missed or detected in the wrong place."""

    index: int  # among everybody in the image
    detection: int | None  # the index of the detection that is assigned to them
    distance: float  # its distance in radii; inf without one


@dataclass(frozen=True, eq=False)
class Plan:
    """Whom to look for again in one image."""

    everybody: np.ndarray  # [N, J, 2] the expected people, then those whom only this view sees
    candidates: list[Candidate]
    blends: list[int]  # the detections that are of no one person, but lie on the expected ones


def find_candidates(
    detected: np.ndarray,
    expected: np.ndarray,
    size: tuple[int, int],
    joint_names: Sequence[str],
    agreement: float,
) -> Plan:
    """Assign detections to the expected people (Hungarian), and find those without a good one.

    `detected` is [P, J, 3] as in View, `expected` [N, J, 2] pixels, and `size` width and height.
    `agreement` is as in `Quality`.
    """
    fitted = [fit_body(points, joint_names) for points in expected]
    plausible = [body is not None and has_plausible_size(body.region, size) for body in fitted]
    bodies = [body for body, is_kept in zip(fitted, plausible, strict=True) if body and is_kept]
    distances = np.array(
        [[_relative_distance(body, rows, joint_names) for rows in detected] for body in bodies]
    )
    distances = distances.reshape(len(bodies), len(detected))
    assigned = dict(solve_assignment(np.fmax(_ASSIGNMENT_GATE - distances, 0)))
    unassigned = {
        k: body
        for k, rows in enumerate(detected)
        if k not in assigned.values() and (body := fit_body(rows, joint_names))
    }
    strangers = {k: body for k, body in unassigned.items() if not lies_on_others(body, bodies)}
    found = []
    for i, body in enumerate(bodies):
        distance = distances[i, assigned[i]] if i in assigned else np.inf
        inside = np.asarray(((body.points >= 0) & (body.points < size)).all(1))
        others = [other for other in (*bodies, *strangers.values()) if other is not body]
        in_image = inside[MAIN_JOINTS].mean() >= _MIN_SHARE_IN_IMAGE
        agrees = (
            distance < _ACCEPT_DISTANCE
            and _shifted_distance(body, detected[assigned[i]], joint_names) <= agreement
        )
        if not agrees and in_image and not is_mostly_occluded(body, others):
            found.append(Candidate(i, assigned.get(i), distance))
    everybody = [expected[np.array(plausible, bool)], detected[list(strangers)][..., XY]]
    return Plan(np.concatenate(everybody), found, [k for k in unassigned if k not in strangers])


def redetect(
    detector: Detector,
    frame: Frame,
    detected: np.ndarray,
    plan: Plan,
) -> np.ndarray:
    """Crop at each candidate. Returns the detections [P, J, 3] with confirmed people put in.

    A detection is only replaced by one that the image supports about as well, since the fault may
    be the projection's. The blends are dropped if a missed person is found.
    """
    people, names = list(detected), detector.joint_names
    found = detector.redetect(frame, plan.everybody, [c.index for c in plan.candidates])
    for candidate, rows in zip(plan.candidates, found, strict=True):
        body = fit_body(plan.everybody[candidate.index], names)
        gate = min(candidate.distance, _ACCEPT_DISTANCE)
        if rows is None or body is None or not _relative_distance(body, rows, names) < gate:
            continue
        if candidate.detection is None:
            seen = fit_body(rows, names) or body
            known = (
                fit_body(person, names) for k, person in enumerate(people) if k not in plan.blends
            )
            if not any(other and is_same_person(seen, other) for other in known):
                people.append(rows)
        elif _support(rows) >= _MIN_SUPPORT * _support(people[candidate.detection]):
            people[candidate.detection] = rows
    if len(people) > len(detected):
        people = [person for k, person in enumerate(people) if k not in plan.blends]
    return np.array(people, np.float32).reshape(-1, *detected.shape[1:])


def _shifted_distance(body: ImagePerson, rows: np.ndarray, joint_names: Sequence[str]) -> float:
    """A detection's distance in radii, as it is or shifted as by a poor calibration."""
    points = to_landmarks(rows, joint_names)
    shift = arrays.median((body.points - points)[MAIN_JOINTS], axis=0, empty=0.0)
    distance = min(pose_distance(body.points, points + by) for by in (0, shift))
    return distance / region_radius(body.region)


def _support(rows: np.ndarray) -> float:
    return float(rows[:, CONFIDENCE].sum())


def _relative_distance(body: ImagePerson, points: np.ndarray, joint_names: Sequence[str]) -> float:
    landmarks = to_landmarks(points, joint_names)
    return pose_distance(body.points, landmarks) / region_radius(body.region)
