"""Camera poses, and lenses where they are unknown, from people's keypoints.

Two cameras start the rig, the others join one by one, and a bundle adjustment follows each step.
Several pairs are tried as the start, because a pair alone can be fitted well and wrongly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from calib import arrays
from calib.bundle import LensPrior
from calib.errors import CalibrationError
from calib.people import starts
from calib.people.crowd import Crowd, Groups, group
from calib.people.refine import SEARCH_POINTS, Solution, refine

_SEARCH_INSTANTS = 50
_PAIRS_TRIED = 6
_STARTS = 3
_LOOSE, _TIGHT = 0.08, 0.03  # limits on a detection's median error, as a share of its size


def solve(
    crowd: Crowd,
    priors: Sequence[LensPrior],
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Solution:
    """The rig that explains most of the detections. It may lack cameras: `judge` it."""
    report = progress or (lambda done, total: None)
    rng = np.random.default_rng(seed)
    few = Crowd(arrays.spread(crowd.pixels, _SEARCH_INSTANTS))
    grown = []
    for done, start in enumerate(_first_pairs(few, priors, rng)[:_STARTS]):
        report(done + 1, _STARTS + 2)
        grown.append(_grow(few, priors, start, rng))
        if _convincing(few, grown[-1]):
            break
    best: Solution | None = max(grown, key=lambda s: _explained(few, s), default=None)
    report(_STARTS + 1, _STARTS + 2)
    for steps, points in ((10, 1500), (40, 5000)):
        best = best and _regrouped(crowd, priors, best, steps, points)
    if best is None:
        raise CalibrationError(
            "No two cameras agree on where the people are. They must see the same people at the "
            "same moments, from places well apart: check that the videos are of one take and in "
            "step (--sync auto)."
        )
    return best


def _first_pairs(
    crowd: Crowd, priors: Sequence[LensPrior], rng: np.random.Generator
) -> list[Solution]:
    """Rigs of two cameras, the most promising first."""
    busy = crowd.busy
    pairs = [(a, b) for a, b in combinations(range(len(priors)), 2)]
    pairs = [pairs[i] for i in rng.permutation(len(pairs))]
    pairs.sort(key=lambda pair: -round(4 * busy[:, list(pair)].all(1).mean()))
    usable = np.where(crowd.present[..., None, None], crowd.pixels, np.nan)
    ranked = []
    for a, b in pairs[:_PAIRS_TRIED]:
        first, second = priors[a].guess, priors[b].guess
        matched = starts.pair_up(first.normalise(usable[:, a]), second.normalise(usable[:, b]), rng)
        posed = matched and starts.relative_pose(first, second, matched.a, matched.b)
        if not matched or not posed:
            continue
        cameras = {a: posed[0], b: posed[1]}
        start = refine(crowd, _fixed(priors), cameras, group(crowd, cameras, _TIGHT), 10)
        if start:
            sine = np.sin(np.radians(parallax(start, a, b)))
            ranked.append((_explained(crowd, start) * min(1, 0.2 + 1.5 * sine), start))
    return [start for _, start in sorted(ranked, key=lambda entry: -entry[0])]


def _fixed(priors: Sequence[LensPrior]) -> list[LensPrior]:
    return [LensPrior(prior.guess) for prior in priors]


def _grow(
    crowd: Crowd, priors: Sequence[LensPrior], solution: Solution, rng: np.random.Generator
) -> Solution:
    waiting = [v for v in range(len(priors)) if v not in solution.cameras]
    failed: list[int] = []
    while waiting:
        instants = solution.groups.instants
        v = max(waiting, key=lambda v: crowd.present[instants, v].any(-1).sum())
        waiting.remove(v)
        joined = starts.join(crowd, v, priors[v].guess, instants, solution.bodies, rng)
        larger = None
        if joined:
            groups = Groups(instants, solution.groups.members.copy())
            groups.members[:, v] = joined[1]
            larger = refine(crowd, priors, {**solution.cameras, v: joined[0]}, groups, 10)
        larger = larger and _regrouped(crowd, priors, larger, 10)
        if larger:
            solution, waiting, failed = larger, waiting + failed, []
        else:
            failed.append(v)
    return _regrouped(crowd, priors, solution, 15) or solution


def _regrouped(
    crowd: Crowd,
    priors: Sequence[LensPrior],
    solution: Solution,
    steps: int,
    points: int = SEARCH_POINTS,
) -> Solution | None:
    limit = float(np.clip(4 * solution.noise, _TIGHT, _LOOSE))
    cameras = dict(sorted(solution.cameras.items()))
    return refine(crowd, priors, cameras, group(crowd, cameras, limit), steps, points)


def _explained(crowd: Crowd, solution: Solution) -> float:
    """A soft count of the keypoints that the solution accounts for."""
    shares = solution.errors / crowd.of(solution.groups, crowd.sizes)[..., None]
    return float(np.nansum(1 / (1 + (shares / (_TIGHT / 2)) ** 2)))


def _convincing(crowd: Crowd, solution: Solution) -> bool:
    """Three cameras or more agree closely on most of every camera's people."""
    groups = solution.groups[solution.groups.views >= 3]
    matched = (groups.members >= 0).sum(0) / np.maximum(crowd.present.sum((0, 2)), 1)
    return bool(matched.min() > 0.7 and solution.noise < _TIGHT / 2)


def parallax(solution: Solution, a: int, b: int) -> float:
    """The median angle in degrees between two cameras, as seen from the people."""
    points = solution.bodies[np.isfinite(solution.bodies[..., 0])]
    to_a, to_b = (solution.cameras[v].centre - points for v in (a, b))
    sines = np.linalg.norm(np.cross(to_a, to_b), axis=-1)
    return float(np.degrees(np.median(np.arctan2(sines, (to_a * to_b).sum(-1)))))
