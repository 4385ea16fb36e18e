"""The joints and the angles that TRC, C3D and CSV files get, for a range and a rate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mocap.body.angles import joint_angles
from mocap.body.landmarks import Joints
from mocap.body.observability import observed_coordinates
from mocap.body.observations import point_names
from mocap.body.person import tree_of
from mocap.body.retarget.timeline import Samples, Timeline
from mocap.data import Body, Motion, Source, Track, collect
from mocap.rows import blocks
from mocap.world.estimate import world_of


def resample(motion: Motion, timeline: Timeline) -> Motion:
    """The motion at the timeline's keys, with frames that are counted at the new rate."""
    first = round(timeline.first * timeline.rate / timeline.fps)
    people = {}
    for person, track in motion.people.items():
        if len((samples := _samples(track, timeline)).keys):
            parts = (_track_rows(track, samples[part]) for part in blocks(len(samples.keys)))
            people[person] = Track(first + samples.keys, **collect(parts))
    world = world_of(motion)
    delay = timeline.first / timeline.fps - first / timeline.rate
    return Motion(
        joint_names=motion.joint_names,
        fps=timeline.rate,
        stage=motion.stage,
        up=motion.up,
        people=people,
        world=replace(world, time_offset=world.time_offset + delay),
    )


def angle_blocks(body: Body, person: str, timeline: Timeline) -> Iterator[dict[str, np.ndarray]]:
    """Blocks of a person's angles, with the rows of `resample`.

    An angle is left out if the take's joints could never show it.
    """
    track, names = body.people[person], point_names(body.joint_names)
    all_seen = Joints(names, np.zeros((1, len(names), 3)))
    possible = np.where(observed_coordinates(tree_of(track.shape), all_seen), 0.0, np.nan)

    def angles(coordinates: np.ndarray) -> dict[str, np.ndarray]:
        return joint_angles(
            dict(zip(body.coordinate_names, coordinates.T, strict=True)), track.shape
        )

    columns = [name for name, values in angles(possible).items() if np.isfinite(values).all()]
    samples = _samples(track, timeline)
    for part in blocks(len(samples.keys)):
        found = angles(samples[part].interpolate(track.coordinates, period=360))
        yield {name: found[name] for name in columns}


def _samples(track: Track, timeline: Timeline) -> Samples:
    """The keys on the timeline, less those among frames that the track lacks."""
    samples = timeline.on_frames(track.frames)
    return samples[timeline.within(samples.keys)]


def _track_rows(track: Track, samples: Samples) -> dict[str, np.ndarray]:
    """A joint between two frames is as missing, generated or uncertain as the worse of them."""
    before, after = samples.read(track.source)
    source = np.where(np.minimum(before, after) == Source.MISSING, 0, np.maximum(before, after))
    rows = {"positions": samples.interpolate(track.positions), "source": source}
    if track.uncertainty is not None:
        rows["uncertainty"] = np.fmax(*samples.read(track.uncertainty))
    if track.covariance is not None:
        rows["covariance"] = samples.interpolate(track.covariance)
    if track.views is not None:
        rows["views"] = np.minimum(*samples.read(track.views))
    return rows
