"""In a take with several cameras, lift the stretches in which only one of them sees a person."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import subsample
from mmdm import body
from mocap.body.observations import SAMPLE_FRAMES, Observations, read_observations
from mocap.body.signals import true_runs, without_short_gaps
from mocap.data import MatchedPerson, Matches, Motion, Track, World, collect
from mocap.monocular.sighting import body_keypoints, shows_person
from mocap.rows import blocks
from mocap.skeleton import LIMB_JOINTS, both_sides
from mocap.world.estimate import world_of

_MIN_SECONDS = 1.0  # The motion prior bridges a shorter stretch as well from the rays alone.
_MAX_GAP_SECONDS = 0.2  # The camera may lose the person for this long within a stretch.
_MIN_FEET_SHARE = 0.5  # of a stretch's frames. Without feet, one view hardly shows the distance.


@dataclass(frozen=True)
class _Stretch:
    view: int
    rows: slice


def lift_stretches(matches: Matches, motion: Motion) -> Motion:
    """The triangulated motion with positions where one camera alone sees somebody for long."""
    if not set(LIMB_JOINTS) <= set(motion.joint_names):
        return motion
    found = {name: _find_stretches(person, matches) for name, person in matches.people.items()}
    if not any(found.values()):
        return motion
    world, people = world_of(motion), dict(motion.people)
    for name, stretches in found.items():
        if stretches:
            sample = _measured_sample(motion, people[name], world)
            parts = _with_stretches(matches, name, people[name], stretches, world, sample)
            people[name] = Track(people[name].frames, **collect(parts))
    return replace(motion, people=people)


def _find_stretches(person: MatchedPerson, matches: Matches) -> list[_Stretch]:
    count = len(person.frames)
    views, has_feet = np.full(count, -1, np.int16), np.zeros(count, bool)
    is_shared = np.zeros(count, bool)
    for block in blocks(count):
        sees = person.detection[block] >= 0
        is_shared[block] = sees.sum(axis=1) > 1
        if len(alone := np.flatnonzero(sees.sum(axis=1) == 1)):
            view = sees[alone].argmax(axis=1)
            keypoints = body_keypoints(person.keypoints[block][alone, view], matches.joint_names)
            views[block][alone] = np.where(shows_person(keypoints), view, -1)
            has_feet[block][alone] = np.isfinite(keypoints[:, body.FEET, 0]).any(axis=1)
    stretches: list[_Stretch] = []
    for view in np.unique(views[views >= 0]).tolist():
        is_own = without_short_gaps(views == view, _MAX_GAP_SECONDS * matches.fps)
        for start, stop in true_runs(is_own & ~is_shared & np.isin(views, (view, -1))).tolist():
            seconds = (person.frames[stop - 1] - person.frames[start]) / matches.fps
            if seconds >= _MIN_SECONDS and has_feet[start:stop].mean() >= _MIN_FEET_SHARE:
                stretches.append(_Stretch(view, slice(start, stop)))
    return sorted(stretches, key=lambda stretch: stretch.rows.start)


def _measured_sample(motion: Motion, track: Track, world: World) -> Observations:
    """Frames from all over a track in which several cameras measured the hips."""
    hips = [motion.joint_names.index(name) for name in both_sides("hip")]
    parts = (np.isfinite(track.positions[rows][:, hips, 0]) for rows in blocks(len(track.frames)))
    rows = subsample(np.flatnonzero(np.concatenate([*parts]).all(axis=1)), SAMPLE_FRAMES)
    return read_observations(motion, track, world, rows).select(body.JOINTS)


def _with_stretches(
    matches: Matches,
    name: str,
    track: Track,
    stretches: list[_Stretch],
    world: World,
    sample: Observations,
) -> Iterator[dict[str, np.ndarray]]:
    """Yield the track's arrays in order, with those of the stretches replaced."""
    from mocap.body.registration import can_be_fitted, measure_person
    from mocap.monocular.lifting import Lifter
    from mocap.rig.from_people import standing_height

    def unchanged(start: int, stop: int) -> Iterator[dict[str, np.ndarray]]:
        for block in blocks(stop - start):
            rows = slice(start + block.start, start + block.stop)
            yield {key: values[rows] for key, values in track.arrays().items()}

    height = standing_height(sample.joints.as_dict()) or 0.0
    # Several cameras measure the bones' lengths far better than one.
    model = measure_person(sample, height) if height and can_be_fitted(sample) else None
    lifters: dict[int, Lifter | None] = {}
    done = 0
    for stretch in stretches if model else ():
        if stretch.view not in lifters:
            lifters[stretch.view] = Lifter.measure(
                matches, name, stretch.view, world.to_ground, height, model
            )
        if (lifter := lifters[stretch.view]) and stretch.rows.start >= done:
            yield from unchanged(done, stretch.rows.start)
            yield from lifter.lift_rows(stretch.rows, track)
            done = stretch.rows.stop
    yield from unchanged(done, len(track.frames))
