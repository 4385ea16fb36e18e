"""Each detection's label and swap: setting them in a pass of the tracker, and reading by label."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mocap.data import KEYPOINT, MatchedPerson, split_landmarks
from mocap.rows import RowWriter, read_rows
from mocap.stages.matching.inputs import MatchInput, concatenate_ranges
from mocap.stages.matching.joint_set import SWAP_ALL, swap_orders
from mocap.stages.matching.tracker import Tracker

UNSEEN = np.array([np.nan, np.nan, 0, np.nan, np.nan, np.nan], "f4")  # a landmark
# A person has no rows in an absence of more seconds than this, the most that completion can fill.
_MAX_ABSENCE = 3.0


@dataclass(frozen=True, eq=False)
class Labels:
    """Whose each detection is. At five bytes a detection, a whole take's stay in memory."""

    owner: list[np.ndarray]  # for each view, int32 [N]; -1 for nobody's
    swap: list[np.ndarray]  # uint8 [N] the parts whose left and right are swapped

    @classmethod
    def empty(cls, take: MatchInput) -> Labels:
        sizes = [len(view.keypoints) for view in take.detections.views]
        return cls([np.full(n, -1, "i4") for n in sizes], [np.zeros(n, "u1") for n in sizes])

    def relabel(self, new: np.ndarray) -> None:
        """Turn each label i into new[i]; -1 frees its detections."""
        table = np.append(new, -1).astype("i4")
        for owner, swap in zip(self.owner, self.swap, strict=True):
            owner[:] = table[owner]
            swap[owner < 0] = 0

    def swapped_shares(self, take: MatchInput) -> np.ndarray:
        """[V] the share of each view's labelled detections whose whole body has swapped sides."""
        shares = []
        for owner, swap, throughout in zip(self.owner, self.swap, take.swapped, strict=True):
            swapped = swap[owner >= 0] == (0 if throughout else SWAP_ALL)
            shares.append(swapped.sum() / max(len(swapped), 1))
        return np.array(shares)

    def amend(
        self,
        take: MatchInput,
        rows: np.ndarray,
        numbers: np.ndarray,
        owners: np.ndarray,
        swaps: np.ndarray,
    ) -> None:
        """Give the detections `numbers` [N, V] of some rows new owners [N] and more swaps."""
        for v, view in enumerate(take.detections.views):
            seen = numbers[:, v] >= 0
            indices = view.starts[rows[seen]] + numbers[seen, v]
            self.owner[v][indices] = owners[seen]
            self.swap[v][indices] ^= swaps[seen, v]


def run_pass(
    take: MatchInput,
    labels: Labels,
    advance: Callable[[int], None],
    known: np.ndarray | None = None,
    backwards: bool = False,
) -> np.ndarray:
    """Label the take's detections in place, and return HISTORY [labels].

    `known` is as in `Tracker`. `advance` is called with each block's number of frames.
    """
    tracker, sign = Tracker(take.model.cameras, take.body, known), -1 if backwards else 1
    tracker.reserve(take.max_detections)
    for part in list(take.blocks())[::sign]:
        batch = take.read_block(part)
        records = batch.records
        views = list(enumerate(zip(batch.slots, batch.indices, strict=True)))
        for v, (slots, indices) in views:
            records["label"][slots] = labels.owner[v][indices]
            records["swap"][slots] = labels.swap[v][indices]
        times = sign * take.frames[part][::sign] / take.detections.fps
        tracker.advance(records, batch.bounds[::sign].copy(), times, take.period)
        for v, (slots, indices) in views:
            labels.owner[v][indices] = records["label"][slots]
            labels.swap[v][indices] = records["swap"][slots]
        advance(len(times))
    return tracker.histories.copy()


@dataclass(frozen=True, eq=False)
class Sightings:
    """The detections of one label, in the rows of one block in which a camera sees it."""

    label: int
    rows: np.ndarray  # int [N] of the take
    numbers: np.ndarray  # int16 [N, V] the index among the frame's detections; -1 for none
    swaps: np.ndarray  # uint8 [N, V] the parts whose sides the detector had the other way round
    landmarks: np.ndarray  # float32 [N, V, J, 3 or 6]

    @property
    def keypoints(self) -> np.ndarray:
        return self.landmarks[..., KEYPOINT]


def read_sightings(
    take: MatchInput, labels: Labels, correct_swaps: bool, advance: Callable[[int], None]
) -> Iterator[Sightings]:
    """Read the labelled detections a block at a time, each label's in the order of time."""
    views, orders = take.detections.views, swap_orders(take.detections.joint_names)
    for part in take.blocks():
        block, by_view = np.arange(part.start, part.stop), []
        for v, view in enumerate(views):
            indices, rows = take.indices(v, block), np.repeat(block, view.counts[part])
            swaps = labels.swap[v][indices] ^ np.uint8(SWAP_ALL if take.swapped[v] else 0)
            found = (
                labels.owner[v][indices],
                rows,
                np.full(len(rows), v),
                indices - view.starts[rows],
            )
            rows_of_view = view.landmarks if _has_relative(take) else view.keypoints
            by_view.append((*found, swaps, read_rows(rows_of_view, indices).astype("f4")))
        owners, rows, cameras, numbers, swaps, keypoints = map(
            np.concatenate, zip(*by_view, strict=True)
        )
        if correct_swaps:
            swapped = np.flatnonzero(swaps)
            keypoints[swapped] = keypoints[swapped[:, None], orders[swaps[swapped]]]
        for label in np.unique(owners[owners >= 0]).tolist():
            own = np.flatnonzero(owners == label)
            own_rows, at = np.unique(rows[own], return_inverse=True)
            sightings = _unseen(take, label, own_rows)
            sightings.numbers[at, cameras[own]] = numbers[own]
            sightings.swaps[at, cameras[own]] = swaps[own]
            sightings.landmarks[at, cameras[own]] = keypoints[own]
            yield sightings
        advance(len(block))


def _has_relative(take: MatchInput) -> bool:
    return all(view.relative is not None for view in take.detections.views)


def _unseen(take: MatchInput, label: int, rows: np.ndarray) -> Sightings:
    shape = len(rows), len(take.detections.views)
    blank = UNSEEN if _has_relative(take) else UNSEEN[KEYPOINT]
    landmarks = np.tile(blank, (*shape, len(take.detections.joint_names), 1))
    return Sightings(label, rows, np.full(shape, -1, "i2"), np.zeros(shape, "u1"), landmarks)


def _fill_short_absences(take: MatchInput, rows: np.ndarray) -> np.ndarray:
    """Some increasing rows of the take, with those in the short gaps between them."""
    seconds = np.diff(take.frames[rows]) / take.detections.fps - take.period
    counts = np.append(np.where(seconds < _MAX_ABSENCE + take.period / 2, np.diff(rows), 1), 1)
    return concatenate_ranges(rows + counts, counts)


def gather_people(
    take: MatchInput,
    labels: Labels,
    count: int,
    correct_swaps: bool,
    advance: Callable[[int], None],
) -> list[MatchedPerson]:
    """Collect the detections of each of `count` labels, from its first frame to its last."""
    shape = _unseen(take, 0, np.zeros(0, int)).landmarks.shape[1:]
    rows = [[np.zeros(0, int)] for _ in range(count)]
    numbers = [RowWriter(shape[:1], "i2") for _ in range(count)]
    landmarks = [RowWriter(shape, "f4") for _ in range(count)]
    for seen in read_sightings(take, labels, correct_swaps, advance):
        previous = rows[seen.label][-1][-1:]
        filled = _fill_short_absences(take, np.append(previous, seen.rows))[len(previous) :]
        padded, at = _unseen(take, seen.label, filled), np.searchsorted(filled, seen.rows)
        padded.numbers[at], padded.landmarks[at] = seen.numbers, seen.landmarks
        rows[seen.label].append(filled)
        numbers[seen.label].append(padded.numbers)
        landmarks[seen.label].append(padded.landmarks)
    return [
        MatchedPerson(
            take.frames[np.concatenate(rows[i])],
            numbers[i].finish(),
            *split_landmarks(landmarks[i].finish()),
        )
        for i in range(count)
    ]
