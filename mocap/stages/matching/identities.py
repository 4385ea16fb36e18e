"""Whose each detection is: the tracker's passes, and the decisions that need the whole take."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from mocap.stages.matching.duplicates import is_duplicate, lies_on
from mocap.stages.matching.inputs import MatchInput
from mocap.stages.matching.labels import Labels, run_pass
from mocap.stages.matching.linking import CERTAIN, LIKELY, POSSIBLE, CloseCall, TrackletLinker
from mocap.stages.matching.pictures import is_picture
from mocap.stages.matching.settings import MatchSettings
from mocap.stages.matching.sides import find_pairing_swaps, find_swaps
from mocap.stages.matching.summary import Ambiguity
from mocap.stages.matching.tracker import MAX_AGE
from mocap.stages.matching.tracklets import (
    PosedTrack,
    Tracklet,
    confirm_tracks,
    cut_track,
    triangulate_tracks,
)


@dataclass(frozen=True, eq=False)
class Identities:
    """The people of a take have the labels 0 to `count` - 1, the most prominent first."""

    count: int
    pictures: int  # how many were left out
    labels: np.ndarray  # int [tracklets] the person of each
    close_calls: list[CloseCall]

    def ambiguities(self, names: Mapping[int, str], fps: float) -> tuple[Ambiguity, ...]:
        """The close calls, in the order of time, for the people who are kept under `names`."""
        found: list[Ambiguity] = []
        latest: dict[tuple[str, ...], int] = {}  # by the people, the index of their last ambiguity
        for call in sorted(self.close_calls, key=lambda call: call.start):
            labels = sorted({int(self.labels[tracklet]) for tracklet in call.tracklets})
            people = tuple(names[label] for label in labels if label in names)
            if len(people) < (1 if call.linked else 2):
                continue
            first, last = round(call.start * fps), round(call.stop * fps)
            if people in latest and found[latest[people]].last >= first:
                earlier = found[latest[people]]
                found[latest[people]] = replace(earlier, last=max(earlier.last, last))
            else:
                latest[people] = len(found)
                found.append(Ambiguity(people, first, last))
        return tuple(found)


def _min_duration(take: MatchInput, seconds: float) -> float:
    """`seconds`, or half of the take's longest unbroken stretch if that is less."""
    times = take.frames / take.detections.fps
    stretches = np.split(times, np.flatnonzero(np.diff(times) > MAX_AGE) + 1)
    return min(seconds, max(len(stretch) for stretch in stretches) * take.period / 2)


def _prominence(tracklet: Tracklet, histories: np.ndarray) -> float:
    """How long and by how many cameras it is seen, times how well they agree."""
    history, track = histories[tracklet.label], tracklet.track
    agreement = history["score_sum"] / max(history["multiview_time"], 1e-9)
    share = (track.posed[tracklet.part].sum() + 1e-9) / (track.posed.sum() + 1e-9)
    return float(share * history["views_sum"] * agreement)


def _pair_and_triangulate(
    take: MatchInput, labels: Labels, count: int, advance: Callable[[int], None]
) -> list[PosedTrack]:
    """Triangulate the tracks, and do so again if the sides of two views were wrongly paired."""
    tracks, changed = triangulate_tracks(take, labels, count, advance), False
    for label, track in enumerate(tracks):
        swaps = find_pairing_swaps(track, take)
        if swaps.any():
            labels.amend(take, track.rows, track.numbers, np.full(len(swaps), label), swaps)
            changed = True
    return triangulate_tracks(take, labels, count, lambda _: None) if changed else tracks


def find_identities(
    take: MatchInput, labels: Labels, settings: MatchSettings, advance: Callable[[int], None]
) -> Identities:
    """Fill `labels` with each detection's person, and with the swap that mends its sides."""
    histories = run_pass(take, labels, advance)
    confirmed = confirm_tracks(histories, take.body, _min_duration(take, settings.min_seconds))
    labels.relabel(np.where(confirmed, np.cumsum(confirmed) - 1, -1))
    backwards = run_pass(take, labels, advance, histories[confirmed], backwards=True)
    forwards = run_pass(take, labels, advance, histories[confirmed])

    tracklets: list[Tracklet] = []
    tracks = _pair_and_triangulate(take, labels, len(forwards), advance)
    pieces = [list(cut_track(label, track, take)) for label, track in enumerate(tracks)]
    pictures: list[Tracklet] = []
    for tracklet in chain(*pieces):
        if is_picture(tracklet, take) and not any(lies_on(tracklet, x) for x in pictures):
            pictures.append(tracklet)
    for track, own in zip(tracks, pieces, strict=True):
        owners = np.full(len(track.rows), -1)
        for tracklet in own:
            # A brief or noisy piece does not show that it is a picture, but its place does.
            if not (any(lies_on(tracklet, x) for x in pictures) or is_duplicate(tracklet, tracks)):
                owners[tracklet.part] = len(tracklets)
                tracklets.append(tracklet)
        swaps = np.broadcast_to(find_swaps(track, take)[:, None], track.numbers.shape)
        labels.amend(take, track.rows, track.numbers, owners, swaps)

    linker = TrackletLinker(tracklets, forwards, backwards, take)
    linker.link(CERTAIN)
    linker.link(LIKELY)
    if settings.people and len(linker.people()) > settings.people:
        linker.link(POSSIBLE)
    people, ranks = linker.people(), np.zeros(len(tracklets), int)
    prominence = np.bincount(linker.person, [_prominence(t, forwards) for t in tracklets])
    ranks[people[np.argsort(-prominence[people], kind="stable")]] = np.arange(len(people))
    labels.relabel(ranks[linker.person])
    return Identities(len(people), len(pictures), ranks[linker.person], linker.close_calls)
