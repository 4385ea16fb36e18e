"""A person's body as evenly spaced samples, read a window at a time so that memory stays flat."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from mocap.analysis.curves import LEG_ANGLES
from mocap.body.angles import joint_angles
from mocap.body.contact import MAX_GAP_SECONDS
from mocap.body.model import PELVIS_POSITION, SUFFIX
from mocap.body.observations import point_names
from mocap.body.person import tree_of
from mocap.body.signals import positive_spans, resample, true_runs, without_short_gaps
from mocap.body.tree import Posed, Tree
from mocap.data import Body, Shape, Source, frame_span, read_dense
from mocap.rows import sample_rows
from mocap.skeleton import SIDES, both_sides
from mocap.stages.anatomy.correction import LASTING_ERROR

FOOT_PARTS = ("heel", "big_toe", "metatarsal", "small_toe", "ankle")
_WINDOW_SECONDS = 40.0
_MAX_HIP_GAP_SECONDS = 0.5  # The hips move smoothly, and their markers are often covered.
_SAMPLE_FRAMES = 500  # So many frames show which points a person has.
_MIN_SECONDS = 0.5  # A shorter stretch is dropped.


@dataclass(frozen=True, eq=False)
class Stretch:
    """N consecutive frames in ground axes, in all of which the hips and both feet are known."""

    times: np.ndarray  # [N] seconds on the input's own clock
    rate: float  # frames a second
    owned: tuple[float, float]  # What starts outside these seconds belongs to another window.
    has_path: bool  # Without it the person is posed in place, and distances mean nothing.
    lasting_error: float  # metres, as in `LASTING_ERROR`; 0 where none is known
    shape: Shape
    tree: Tree
    poses: np.ndarray  # [N, Q]
    is_observed: np.ndarray  # bool [N, Q]
    contacts: np.ndarray  # [N, 2, 2] as in `BodyTrack`
    belt: np.ndarray  # [N, 3]
    generated: dict[str, np.ndarray]  # bool [N] for each known point: generated or interpolated

    @cached_property
    def posed(self) -> Posed:
        return self.tree.forward(self.poses)

    @cached_property
    def coordinates(self) -> dict[str, np.ndarray]:
        """[N] by name, in degrees or metres. NaN where nothing observed the coordinate."""
        values = np.where(self.is_observed, self.poses, np.nan).T
        return {
            name: column if name in PELVIS_POSITION else np.degrees(column)
            for name, column in zip(self.tree.coordinates, values, strict=True)
        }

    @cached_property
    def angles(self) -> dict[str, np.ndarray]:
        """[N] degrees by their clinical names, as in the CSV export."""
        return joint_angles(self.coordinates, self.shape)

    @cached_property
    def hips(self) -> np.ndarray:
        """[N, 3] midway between the hip joints."""
        return np.mean([self.origin("femur", side) for side in SIDES], axis=0)

    def leg_angles(self, side: str) -> dict[str, np.ndarray]:
        """[N] degrees for each of LEG_ANGLES."""
        return {name: self.angles[f"{side}_{name}"] for name in LEG_ANGLES}

    def origin(self, segment: str, side: str) -> np.ndarray:
        """[N, 3]. That of the "calcn" is the heel, and that of the "toes" the ball of the foot."""
        return self.posed.origins[:, self.tree.names.index(segment + SUFFIX[side])]

    def _point(self, side: str, *parts: str) -> np.ndarray | None:
        """[N, 3] the first of these points that the body has on one side, such as its "heel"."""
        for part in parts:
            place = self.shape.markers.get(f"{side}_{part}")
            if place and f"{side}_{part}" in self.generated:
                index = self.tree.names.index(place[0])
                return self.posed.origins[:, index] + self.posed.rotations[:, index] @ place[1]
        return None

    def heel(self, side: str) -> np.ndarray:
        """[N, 3] the heel's point, or else the heel bone's origin."""
        point = self._point(side, "heel")
        return self.origin("calcn", side) if point is None else point

    def forefoot(self, side: str) -> np.ndarray | None:
        """[N, 3] the middle of the forefoot's points; None if the body has none."""
        inner = self._point(side, "metatarsal", "big_toe")
        outer = self._point(side, "metatarsal", "small_toe", "big_toe")
        return None if inner is None or outer is None else (inner + outer) / 2

    def axes(self, segment: str, side: str | None = None) -> np.ndarray:
        """[N, 3, 3] a segment's forward, upward and rightward axes as columns."""
        name = segment + SUFFIX[side] if side else segment
        return self.posed.rotations[:, self.tree.names.index(name)]

    def sole_height(self, side: str) -> np.ndarray:
        """[N] the height of the heel or of the ball of the foot, whichever is lower."""
        return np.minimum(self.origin("calcn", side)[:, 1], self.origin("toes", side)[:, 1])

    def down(self, side: str) -> np.ndarray:
        """[N] the probability that a foot rests on something."""
        return self.contacts[:, SIDES.index(side)].max(axis=1)

    def stances(self, side: str) -> list[tuple[float, float]]:
        """Each strike of a foot with its toe-off. One outside the stretch is infinite."""
        return positive_spans(self.times, self.down(side) - 0.5)

    def flights(self) -> list[tuple[float, float]]:
        """Each take-off of the last foot with the landing of the first, as in `stances`."""
        return positive_spans(self.times, 0.5 - self.contacts.max(axis=(1, 2)))

    def generated_points(self, side: str, parts: Sequence[str]) -> np.ndarray:
        """bool [P, N] for those of a leg's points that are usually known."""
        names = [name for part in parts if (name := f"{side}_{part}") in self.generated]
        return np.array(
            [self.generated[name] for name in names] or [np.ones(len(self.times), bool)]
        )

    def generated_share(self, rows: slice) -> float:
        """Of the worse leg's joints, or of its sole's points if that is more."""
        sole = [part for part in FOOT_PARTS if part != "ankle" and f"left_{part}" in self.generated]
        groups = (("hip", "knee", *FOOT_PARTS), sole or FOOT_PARTS)
        points = [self.generated_points(side, parts) for side in SIDES for parts in groups]
        return float(max(own[:, rows].mean() for own in points))

    def at(self, values: np.ndarray, time: float) -> np.ndarray:
        """Interpolate values [N, ...] at a time in seconds."""
        index, share = divmod((time - self.times[0]) * self.rate, 1)
        before, after = values[np.clip([int(index), int(index) + 1], 0, len(values) - 1)]
        return before + share * (after - before)

    def between(self, start: float, stop: float) -> slice:
        return slice(*np.searchsorted(self.times, [start, stop]))

    def owns(self, time: float) -> bool:
        return self.owned[0] <= time < self.owned[1]


def seen_parts(body: Body, person: str) -> set[str]:
    """The parts, such as "knee", whose left and right point are known in some frames."""
    if person not in body.people:
        return set()
    is_seen = (sample_rows(body.people[person].source, _SAMPLE_FRAMES) != Source.MISSING).any(0)
    names = set(compress(point_names(body.joint_names), is_seen))
    parts = {name.partition("_")[2] for name in names}
    return {part for part in parts if names >= set(both_sides(part))}


def has_path(body: Body, person: str) -> bool:
    """False if the pelvis's place was never observed, as with one camera that moves."""
    coordinates = sample_rows(body.people[person].coordinates, _SAMPLE_FRAMES)
    return bool(np.isfinite(coordinates[:, body.coordinate_names.index("pelvis_tx")]).any())


def read_stretches(body: Body, person: str, margin_seconds: float) -> Iterator[Stretch]:
    """Cut a track at the long gaps of the hips and the feet, and into overlapping windows."""
    track, fps = body.people[person], body.fps
    size, margin = max(round(_WINDOW_SECONDS * fps), 1), round(margin_seconds * fps)
    first_time, tree = body.times(person)[0], tree_of(track.shape)
    is_placed = has_path(body, person)
    for begin in (np.unique((track.frames - track.frames[0]) // size) * size).tolist():
        window = slice(max(begin - margin, 0), min(begin + size + margin, frame_span(track)))
        owned = first_time + (np.array([begin, begin + size]) - 0.5) / fps
        times = first_time + np.arange(window.start, window.stop) / fps
        source = read_dense(track, track.source, window, Source.MISSING)
        observed = np.isfinite(read_dense(track, track.coordinates, window)).T
        observed = np.array([without_short_gaps(own, MAX_GAP_SECONDS * fps) for own in observed]).T
        poses, contacts, belt = (
            read_dense(track, rows, window).astype(float)
            for rows in (track.pose, track.contacts, track.belt)
        )
        points = dict(zip(body.joint_names, source.T, strict=True))
        hips = [
            without_short_gaps(points[name] != Source.MISSING, _MAX_HIP_GAP_SECONDS * fps)
            for name in both_sides("hip")
        ]
        feet = [_foot_is_known(points, side, fps) for side in SIDES]
        for start, stop in true_runs(np.all([*hips, *feet], axis=0)):
            if stop - 1 - start >= max(_MIN_SECONDS * fps, 2):
                rows = slice(start, stop)
                yield Stretch(
                    times=times[rows],
                    rate=fps,
                    owned=(owned[0], owned[1]),
                    has_path=is_placed,
                    lasting_error=body.stat(LASTING_ERROR) or 0.0,
                    shape=track.shape,
                    tree=tree,
                    poses=_fill(poses[rows]),
                    is_observed=observed[rows],
                    contacts=_fill(contacts[rows]),
                    belt=_fill(belt[rows]),
                    generated={
                        name: own[rows] != Source.MEASURED
                        for name, own in points.items()
                        if (own[rows] != Source.MISSING).mean() > 0.5
                    },
                )


def _foot_is_known(sources: dict[str, np.ndarray], side: str, fps: float) -> np.ndarray:
    """bool [T]: the frames that have a point of the foot, or are in a short gap."""
    known = np.array([own != Source.MISSING for own in sources.values()])
    known = known[[name in [f"{side}_{part}" for part in FOOT_PARTS] for name in sources]]
    return without_short_gaps(np.asarray(known.any(axis=0)), MAX_GAP_SECONDS * fps)


def _fill(values: np.ndarray) -> np.ndarray:
    """Interpolate the rows [N, ...] of the frames that the track lacks."""
    table, rows = values.reshape(len(values), -1), np.arange(len(values))
    present = np.isfinite(table[:, 0])
    if present.all():
        return values
    return resample(rows, rows[present], table[present]).reshape(values.shape)
