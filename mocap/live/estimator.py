"""From each camera's keypoints to bodies, causally: alignment in time, matching, and the fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count

import numpy as np

from calib.camera import Rig
from mocap.data import World
from mocap.errors import MocapError
from mocap.geometry.observations import KEYPOINT_CONFIDENCE, MeasurementModel
from mocap.geometry.vectors import length
from mocap.live.camera import Notify
from mocap.live.correction import correct_rig
from mocap.live.delays import DelayEstimator
from mocap.live.detection import Sighting
from mocap.live.history import KeypointHistory
from mocap.live.person import LivePerson, PersonTracker, triangulate
from mocap.live.scene import SceneEstimator
from mocap.pipeline.live_settings import LiveSettings
from mocap.rig.prepare import face_the_scene, prepare_rig
from mocap.rig.sync.timeline import align
from mocap.stages.matching.online import OnlineMatcher
from mocap.stages.matching.settings import MatchSettings

_MATCHING = MatchSettings(min_seconds=0.2)  # half of the offline time, since the user waits for it
_SAMPLE_SECONDS = 1.0  # from which the unit, up and the first noise are estimated
_MIN_SAMPLE_STEPS = 3
_MAX_LATENESS = 0.25  # seconds; a camera that is further behind than its offset is not waited for
_DISAGREEMENT_SECONDS = 3.0  # in which two cameras see somebody and nobody is matched
_MAX_NOISE = 0.04  # metres; with a sound calibration, the keypoints' noise is 0.01 to 0.02
_CHECKED_SECONDS = 8.0  # the rig is checked on so many, and not again before they have passed
# Someone who appears this soon and this near is taken for the person who was lost there.
_RETURN_SECONDS, _RETURN_METRES, _RETURN_SPEED = 3.0, 0.5, 1.5  # the last in m/s


@dataclass(frozen=True, eq=False)
class Poses:
    """Everybody's body at one instant.

    Args:
        time: Seconds since the start, on the clock of the camera with the longest delay.
        people: A `LivePerson` by name. Names are "0", "1", ..., and one who comes takes the lowest
            that is free.
        joint_names: The names along the J axis.
        world: The floor, and the ground axes of the coordinates. None until somebody was seen.
        latency: Seconds from the arrival of the earliest frame that was used.
    """

    time: float
    people: dict[str, LivePerson]
    joint_names: tuple[str, ...]
    world: World | None
    latency: float = 0.0


class PoseEstimator:
    """`rig` has the history's cameras, in any unit. `offsets` are theirs, as far as known."""

    def __init__(
        self,
        history: KeypointHistory,
        rig: Rig,
        offsets: np.ndarray,
        settings: LiveSettings,
        notify: Notify,
    ) -> None:
        self._history, self._settings = history, settings
        self._given, self._start_offsets, self._notify = rig, offsets, notify
        self._delays = DelayEstimator(rig, history, offsets)
        self.rig: Rig | None = None  # in metres and with `up`, once somebody has been matched
        self._matcher: OnlineMatcher | None = None
        self._scene: SceneEstimator | None = None
        self._notes: tuple[str, ...] = ()  # on the unit and up, held back until they prove right
        self._trackers: dict[int, PersonTracker] = {}  # by the person's number
        self._numbers: dict[int, int] = {}  # the person's number, by the matcher's
        self._time = -math.inf
        self._unmatched: list[float] = []  # times at which two cameras saw somebody, in a row
        self._check_at, self._check_interval = -math.inf, _CHECKED_SECONDS

    def step(self, sightings: Mapping[str, Sighting]) -> Poses | None:
        """Add these cameras' newest frames. Returns None if time has not advanced."""
        self._history.add(sightings)
        offsets = dict(zip(self._given.names, self._delays.offsets, strict=True))
        times = [sighting.time + offsets[name] for name, sighting in sightings.items()]
        time = min(t for t in times if t >= max(times) - max(offsets.values()) - _MAX_LATENESS)
        if time <= self._time:
            return None
        self._time = time
        views = [self._view_at(name, time - offset) for name, offset in offsets.items()]
        if sum(len(view) > 0 for view in views) >= 2:
            self._unmatched.append(time)
        else:
            self._unmatched.clear()
        if self._matcher is None and len(self._unmatched) >= _MIN_SAMPLE_STEPS:
            self._set_up(offsets)
        matched = self._matcher.step(time, views) if self._matcher else {}
        people = self._fit(time, matched) if matched else {}
        world = self._scene.world if self._scene else None
        self._check_agreement(bool(matched))
        if self._settings.estimates_offsets:
            self._delays.update(time)
        return Poses(time, people, self._history.joint_names, world)

    def _view_at(self, name: str, time: float) -> np.ndarray:
        (people,) = self._history.at(name, np.array([time]))
        return people[people[..., KEYPOINT_CONFIDENCE].any(axis=1)]

    def _set_up(self, offsets: dict[str, float]) -> None:
        sample = align(self._history.take(self._time - _SAMPLE_SECONDS), offsets)
        rig, units, up = self.rig, self._settings.units, self._settings.up
        if rig is None:
            try:
                rig, turned = face_the_scene(self._given, sample)
                rig, notes = prepare_rig(rig, sample, units=units, up=up)
                self._notes = turned + notes
            except MocapError:  # someone who is just coming into view may fit no unit
                if self._has_waited_long():
                    raise
                return
        self._matcher = OnlineMatcher(sample, rig, _MATCHING)
        if self.rig is None:
            self._scene = SceneEstimator(self._matcher.model, self._history.joint_names)

    def _check_agreement(self, has_matched: bool) -> None:
        if has_matched:
            self._unmatched.clear()
            if self._scene and self._scene.settled_noise > _MAX_NOISE:
                self._correct()
        elif self._has_waited_long():
            self._unmatched.clear()
            self._matcher, self._numbers = None, {}  # the first sample may have misled it
            self._correct()

    def _has_waited_long(self) -> bool:
        return bool(self._unmatched) and self._time - self._unmatched[0] > _DISAGREEMENT_SECONDS

    def _correct(self) -> None:
        """Check the rig, which interrupts the poses for about a second, so ever more rarely."""
        if self._time < self._check_at:
            return
        self._check_at = self._time + self._check_interval
        self._check_interval *= 2
        take = self._history.take(self._time - _CHECKED_SECONDS)
        found = correct_rig(take, self.rig or self._given, self._start_offsets, self._settings)
        if found is None:
            self._notify(
                "The cameras see somebody, but disagree on where. If one has moved since "
                f"{self._given.source} was made, calibrate again: give `height=` in its place."
            )
            return
        for note in found.notes:
            self._notify(note)
        self._given, self._start_offsets = found.rig, found.offsets
        self._delays = DelayEstimator(found.rig, self._history, found.offsets)
        self.rig, self._matcher, self._numbers, self._trackers = None, None, {}, {}

    def _fit(self, time: float, matched: dict[int, np.ndarray]) -> dict[str, LivePerson]:
        scene = self._scene
        assert scene is not None
        scene.update(time, list(matched.values()))
        if scene.world is None:
            return {}
        if self.rig is None:
            self.rig = scene.model.rig
            for note in self._notes:
                self._notify(note)
        self._assign_numbers(time, matched, scene.model)
        people: dict[str, LivePerson] = {}
        for label, number in sorted(self._numbers.items(), key=lambda entry: entry[1]):
            if label in matched:
                person = self._trackers[number].step(time, matched[label], scene.model, scene.world)
                people |= {} if person is None else {str(number): person}
        return people

    def _assign_numbers(
        self, time: float, matched: dict[int, np.ndarray], model: MeasurementModel
    ) -> None:
        """Give each new track the number of one who was lost there, or else the lowest free one."""
        trackers = self._trackers.items()
        self._trackers = {n: each for n, each in trackers if time - each.seen_at < _RETURN_SECONDS}
        self._numbers = {label: n for label, n in self._numbers.items() if n in self._trackers}
        for label in [label for label in matched if label not in self._numbers]:
            (points,), _ = triangulate(model, matched[label][None])
            present = {number for other, number in self._numbers.items() if other in matched}
            lost = {n: each for n, each in self._trackers.items() if n not in present}
            distances = {n: np.fmin.reduce(length(lost[n].positions - points)) for n in lost}
            near = [n for n in lost if distances[n] < _reach(time - lost[n].measured_at)]
            free = next(number for number in count() if number not in self._trackers)
            number = min(near, key=distances.__getitem__, default=free)
            if number < (self._settings.people or math.inf):
                self._numbers = {other: n for other, n in self._numbers.items() if n != number}
                self._numbers[label] = number
                # It may be somebody else after all, so the body is measured afresh.
                self._trackers[number] = PersonTracker(self._history.joint_names)


def _reach(seconds: float) -> float:
    """How many metres from their last pose someone may be, so long after two cameras saw them."""
    return _RETURN_METRES + _RETURN_SPEED * seconds
