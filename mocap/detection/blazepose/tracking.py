"""Follows several people through one camera's frames.

Each person is cropped where the landmark network last saw them. The picture is searched for
newcomers at the end of each chunk, and they are followed back to the chunk's start.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mocap.detection.blazepose.networks import BlazeNetworks
from mocap.detection.blazepose.pose import JOINT_NAMES, Pose, radius, same_person, shift
from mocap.detection.blazepose.search import LEVELS, UPWARDS, quarter_turn, search, settle, tiles
from mocap.detection.interface import State
from mocap.video.reading import Frame

_KEEP = 0.42  # the quality at which a person is still there
_RETURN = 0.52  # and at which one who was missed is there again
_PATIENCE = 10  # frames for which a missed person is looked for where they were
_RIVAL = 0.7  # with a number of people: whoever is this large beside the last one stays too
_HISTORY_PIXELS = 64_000_000  # of past frames, kept to follow a newcomer back
_CYCLE = (1, 2, 6)  # chunks in which each level's tiles all have their turn
_IDLE_CYCLE = 4  # chunks between searches while enough people are followed


@dataclass(frozen=True, eq=False)
class Lead:
    """Where to look for a person in the next frame."""

    region: np.ndarray
    missed: int = 0  # frames since they were seen


class BlazePose:
    """The default detector."""

    joint_names = JOINT_NAMES

    def __init__(self, people: int | None = None) -> None:
        self.networks = BlazeNetworks()
        self._people = people

    def __call__(self, frames: Iterable[Frame], state: State) -> tuple[list[np.ndarray], State]:
        leads = [
            Lead(*lead)
            for lead in zip(state.get("regions", ()), state.get("missed", ()), strict=True)
        ]
        votes, chunk = state.get("votes", np.zeros(len(UPWARDS))), int(state.get("chunk", 0))
        seen: list[list[Pose]] = []
        history: deque[Frame] = deque()
        for frame in frames:
            if state or seen:
                poses, leads = self._step(frame.image, leads, [])
            else:
                poses = self._first_search(frame.image)
                leads = [Lead(pose.region) for pose in poses]
            seen.append(poses)
            history.append(frame)
            if len(history) * frame.image[..., 0].size > _HISTORY_PIXELS and len(history) > 1:
                history.popleft()
            frame.release()
        votes = votes + np.bincount(
            [quarter_turn(p.region) for p in seen[-1]], minlength=len(votes)
        )
        if state or len(seen) > 1:
            new = self._next_search(history.pop().image, seen[-1], chunk, int(votes.argmax()))
            seen[-1] += new
            leads = [*(Lead(pose.region) for pose in new), *leads]
            self._follow_back(new, history, seen[:-1])
        leads = [lead for lead in leads if radius(lead.region) >= self._smallest(seen[-1])]
        return [stack(poses) for poses in seen], {
            "regions": np.array([lead.region for lead in leads]),
            "missed": np.array([lead.missed for lead in leads], int),
            "votes": votes,
            "chunk": np.array(chunk + 1),
        }

    def _step(
        self, image: np.ndarray, leads: Sequence[Lead], taken: Sequence[Pose]
    ) -> tuple[list[Pose], list[Lead]]:
        """Of two leads that end on one person, the one that moved less has them."""
        poses = settle(self.networks, image, [lead.region for lead in leads], tries=2)
        pairs = list(zip(leads, poses, strict=True))
        pairs.sort(key=lambda pair: (pair[0].missed, shift(pair[0].region, pair[1].region)))
        kept: list[Pose] = []
        onward = []
        for lead, pose in pairs:
            good = pose.quality >= (_RETURN if lead.missed else _KEEP)
            if good and not any(same_person(pose, other) for other in (*taken, *kept)):
                kept.append(pose)
                onward.append(Lead(pose.region))
            elif lead.missed < _PATIENCE:
                onward.append(Lead(lead.region, lead.missed + 1))
        return kept, onward

    def _follow_back(self, new: list[Pose], history: deque[Frame], seen: list[list[Pose]]) -> None:
        leads = [Lead(pose.region) for pose in new]
        while leads and history:
            earlier = seen.pop()
            poses, leads = self._step(history.pop().image, leads, earlier)
            earlier += poses

    def _first_search(self, image: np.ndarray) -> list[Pose]:
        """From large tiles to small ones; sideways and upside down too, if nobody is upright."""
        found: list[Pose] = []
        turn = 0
        for level in range(len(LEVELS)):
            found += search(self.networks, image, tiles(image, level, turn), found)
            if not found and level == 1:
                turned = [t for k in (1, 2, 3) for size in (0, 1) for t in tiles(image, size, k)]
                found = search(self.networks, image, turned, [])
            if self._enough(found):
                break
            if found:
                turn = quarter_turn(max(found, key=lambda pose: pose.quality).region)
        return [pose for pose in found if radius(pose.region) >= self._smallest(found)]

    def _next_search(
        self, image: np.ndarray, known: list[Pose], chunk: int, turn: int
    ) -> list[Pose]:
        """A share of the tiles, and the whole picture turned another way."""
        levels = range(len(LEVELS))
        if self._enough(known):
            chunk, rest = divmod(chunk + 1, _IDLE_CYCLE)
            if rest:
                return []
            levels = levels[:2]
        squares = [t for n in levels for t in tiles(image, n, turn)[chunk % _CYCLE[n] :: _CYCLE[n]]]
        squares += tiles(image, 0, (turn + 1 + chunk % 3) % len(UPWARDS))
        new = search(self.networks, image, squares, known)
        return [pose for pose in new if radius(pose.region) >= self._smallest([*known, *new])]

    def _enough(self, poses: Sequence[Pose]) -> bool:
        return self._people is not None and len(poses) >= self._people

    def _smallest(self, poses: Sequence[Pose]) -> float:
        """The radius below which a person is a bystander."""
        if self._people is None or not self._enough(poses):
            return 0.0
        return _RIVAL * sorted(radius(pose.region) for pose in poses)[-self._people]


def stack(poses: Sequence[Pose]) -> np.ndarray:
    """float32 [P, J, 3] as in View."""
    rows = [pose.keypoints() for pose in poses]
    return np.array(rows, np.float32).reshape(len(poses), len(JOINT_NAMES), 3)
