"""The search for what is wrong with a take's rig: hypotheses are fitted, and the best is kept.

A sound rig costs one local fit and one search over lags. The other hypotheses are tried only while
some camera is in doubt.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from calib.arrays import subsample
from calib.camera import Camera
from mocap.rig.correction.adjustment import Fit, evaluate
from mocap.rig.correction.bumps import find_bump, recover_camera
from mocap.rig.correction.clocks import (
    fit_clocks,
    is_stale,
    keep_certain,
    search_offsets,
)
from mocap.rig.correction.estimate import CLOCK, GEOMETRY, OFFSET, ROTATION, Estimate
from mocap.rig.correction.mirroring import flips, is_wrong_handed
from mocap.rig.correction.poses import fit_poses
from mocap.rig.correction.sample import THRESHOLD, Sampler

_LOOSE_THRESHOLD = 1.0  # of a person's size, for the association; chosen
# Limits on a camera's agreement; chosen. Sound cameras with a real detector have 0.4 to 0.9.
_DOUBTFUL, _DOUBTFUL_OF_BEST, _UNEXPLAINED = 0.33, 0.5, 0.22
_MIN_SHARED_FRAMES = 8  # of the sample: with fewer, a camera cannot be said to disagree
_LARGE_ROTATION, _LARGE_OF_BEST = np.radians(3.0), 0.75  # what such a correction must reach
_CERTAIN_PAIR = 0.9  # two cameras can agree roughly although one is mirrored
_MAX_UNMATCHED = 0.08  # of a camera's frames: more suggest a bump beyond the threshold
# A hypothesis must lower the odds against agreement to this share; chosen. A large rotation
# is tested again on held-out frames, and needs less.
_MAX_ODDS, _MAX_ODDS_LOOSE = 0.6, 0.9
_MIN_CERTAINTY = 0.1  # of a lag that the fit confirms; below it the motion repeats itself
# These bound the time; chosen.
_MAX_BUMPS, _MAX_FLIPS_FITTED, _MAX_EXCHANGES, _ROUGH_FRAMES = 4, 2, 10, 16


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What a take shows to be wrong with its rig."""

    fit: Fit  # with every correction that is certain
    cameras: tuple[Camera, ...]  # corrected, as they were before any bump
    offset_sigmas: np.ndarray  # [V] seconds
    compared: np.ndarray  # bool [V] whether a camera shared enough frames to be judged


def diagnose(sampler: Sampler, start: Estimate, search: bool) -> Diagnosis:
    """Correct `start`. Without `search`, its offsets are only refined."""
    finder = _Search(sampler, start, search)
    fit = finder.fit(start)
    compared = fit.sample.shared.sum(0) >= _MIN_SHARED_FRAMES
    if exchanged := finder.find_exchanged(fit):
        finder = replace(finder, start=replace(start, ignored=exchanged))
        if len(sampler.active(finder.start)) < 2:
            return _undiagnosed(replace(fit, estimate=finder.start), compared)
        fit = finder.fit(finder.start)
    fit = finder.try_lags(fit)
    fit = finder.try_flips(finder.try_large_rotations(fit))
    if _doubtful(sampler, fit):
        fit = finder.try_lags(fit, centred=True)
    fit = finder.leave_out_unexplained(fit)
    views = sampler.active(fit.estimate)
    if len(views) < 2:
        return _undiagnosed(fit, compared)
    estimate, sigmas = keep_certain(sampler, fit, start.values[:, OFFSET])
    sample = fit.sample
    if is_stale(sample, estimate, sampler.fps):
        sample = sampler.sample(estimate, sample.frames)
    return Diagnosis(
        *fit_poses(evaluate(estimate, sample), views),
        sigmas,
        compared | np.isin(range(len(compared)), views),
    )


def _undiagnosed(fit: Fit, compared: np.ndarray) -> Diagnosis:
    return Diagnosis(fit, fit.estimate.given, np.full(len(compared), np.nan), compared)


def _unrotated(estimate: Estimate) -> Estimate:
    return replace(estimate.with_values(np.s_[:, GEOMETRY], 0), bumps=())


def _doubtful(sampler: Sampler, fit: Fit) -> list[int]:
    limit = max(_DOUBTFUL, _DOUBTFUL_OF_BEST * fit.agreement.max())
    return [v for v in sampler.active(fit.estimate) if fit.agreement[v] < limit]


def _is_better(fit: Fit, other: Fit, max_ratio: float = _MAX_ODDS) -> bool:
    """Whether some camera, and the whole rig, agrees clearly better in `fit`.

    This compares the odds against agreement, which grow as the squared error does.
    """
    new, old = (1 / x.agreement.clip(0.01, 0.99) - 1 for x in (fit, other))
    explained = (new < max_ratio * old) & (fit.agreement > _UNEXPLAINED)
    return bool(explained.any() and (new / old).prod() < max_ratio)


@dataclass(frozen=True, eq=False)
class _Search:
    sampler: Sampler
    start: Estimate
    lags: bool  # whether to search for offsets

    def fit(self, estimate: Estimate, threshold: float = THRESHOLD) -> Fit:
        """The local fit of clocks, rotations and bumps."""
        fit = fit_clocks(self.sampler, estimate, threshold)
        while len(fit.estimate.bumps) < _MAX_BUMPS and (bumped := find_bump(self.sampler, fit)):
            fit = bumped
        if fit.estimate.bumps or threshold > THRESHOLD:
            return fit_clocks(self.sampler, fit.estimate, THRESHOLD)
        return fit

    def find_exchanged(self, fit: Fit) -> frozenset[int]:
        """Two cameras that have each other's calibration, if any.

        They are not corrected: in a symmetric rig, mirroring every image would fit as well.
        """
        doubtful, frames = _doubtful(self.sampler, fit), subsample(fit.sample.frames, _ROUGH_FRAMES)
        for a, b in islice(combinations(doubtful, 2), _MAX_EXCHANGES):
            given = list(self.start.given)
            given[a], given[b] = given[b], given[a]
            rough = self._evaluate(replace(self.start, given=tuple(given)), frames)
            if (
                _is_better(rough, fit)
                and not _doubtful(self.sampler, rough)
                and not self._is_reversed(rough)
            ):
                return frozenset((a, b))
        return frozenset()

    def _evaluate(self, estimate: Estimate, frames: np.ndarray) -> Fit:
        return evaluate(estimate, self.sampler.sample(estimate, frames))

    def try_lags(self, fit: Fit, centred: bool = False) -> Fit:
        """Search for other offsets, and keep them if they fit clearly better."""
        start = self._restart(fit)
        found = search_offsets(self.sampler, start, centred) if self.lags else None
        if found is None:
            return fit
        estimate, certainty = found
        other = self.fit(estimate, _LOOSE_THRESHOLD if centred else THRESHOLD)
        if not _is_better(other, fit):
            return fit
        offsets = other.estimate.values[:, OFFSET]
        moved = np.abs(offsets - fit.estimate.values[:, OFFSET]) * self.sampler.fps > 1
        if set(np.flatnonzero(moved)) <= set(_doubtful(self.sampler, other)) and moved.any():
            return fit  # unrelated people have a best offset too
        unsure = {int(v): offsets[v] for v in np.flatnonzero(moved & (certainty < _MIN_CERTAINTY))}
        return replace(other, estimate=replace(other.estimate, ambiguous=unsure))

    def try_large_rotations(self, fit: Fit) -> Fit:
        """Look for rotations and bumps that take people beyond the association's threshold."""
        views = self.sampler.active(fit.estimate)
        worst = min(views, key=lambda v: fit.agreement[v] - fit.unmatched[v])
        if len(views) > 2 and (
            fit.unmatched[worst] > _MAX_UNMATCHED or worst in _doubtful(self.sampler, fit)
        ):
            estimate = recover_camera(self.sampler, fit, worst)
            if estimate and _is_better(other := self.fit(estimate), fit, _MAX_ODDS_LOOSE):
                fit = other
        if _doubtful(self.sampler, fit) or (
            len(views) == 2 and fit.unmatched.max() > _MAX_UNMATCHED
        ):
            other = self.fit(_unrotated(fit.estimate), _LOOSE_THRESHOLD)
            fit = other if _is_better(other, fit, _MAX_ODDS_LOOSE) else fit
        return fit

    def try_flips(self, fit: Fit) -> Fit:
        """Flip one camera after another, for as long as that clearly helps."""
        for _ in self.sampler.views:
            fits = [self.fit(estimate) for estimate in self._likely_flips(fit)]
            if all(_doubtful(self.sampler, other) for other in fits):
                fits = [self.try_lags(other) for other in fits]
            fits = [other for other in fits if not self._is_reversed(other)]
            best = max(fits, key=lambda other: other.agreement.sum(), default=None)
            if best is None or not _is_better(best, fit):
                break
            fit = best
        return fit

    def _restart(self, fit: Fit) -> Estimate:
        """The start, with the flips that `fit` has."""
        return replace(self.start, mirrored=fit.estimate.mirrored, swapped=fit.estimate.swapped)

    def _likely_flips(self, fit: Fit) -> list[Estimate]:
        """The flips that do best on a few frames, without fitting anything."""
        views, doubtful = self.sampler.active(fit.estimate), _doubtful(self.sampler, fit)
        suspects = views if len(views) == 2 and fit.agreement.max() < _CERTAIN_PAIR else doubtful
        if not suspects:
            return []
        synced = [v for v in views if v not in suspects]
        start = self._restart(fit).with_values((synced, CLOCK), fit.estimate.values[synced, CLOCK])
        frames = subsample(fit.sample.frames, _ROUGH_FRAMES)
        unflipped, *flipped = (
            self._evaluate(estimate, frames)
            for estimate in (start, *flips(start, suspects, suspects == views))
        )
        least = -1 if doubtful else unflipped.agreement.sum()
        likely = [x for x in flipped if x.agreement.sum() > least and not self._is_reversed(x)]
        likely.sort(key=lambda rough: -rough.agreement.sum())
        return [rough.estimate for rough in likely[:_MAX_FLIPS_FITTED]]

    def _is_reversed(self, fit: Fit) -> bool:
        return is_wrong_handed(fit.points, self.sampler.joints)

    def leave_out_unexplained(self, fit: Fit) -> Fit:
        """Leave each camera that still disagrees as it was given, and fit the rest without it."""
        start = self.start
        while len(views := self.sampler.active(estimate := fit.estimate)) > 1:
            # With a large enough change, a camera roughly fits other people who move alike.
            far = np.linalg.norm(estimate.values[:, ROTATION], axis=1) > _LARGE_ROTATION
            unsure = far & (fit.agreement < _LARGE_OF_BEST * fit.agreement.max())
            unsure[list(estimate.ambiguous)] = True
            scores = np.where(unsure, fit.agreement - 1, fit.agreement)[views]
            if min(scores) >= _UNEXPLAINED:
                break
            worst = views[int(np.argmin(scores))]
            if len(views) == 2:
                ignored = estimate.ignored | set(views)
                left = replace(start, ignored=ignored, ambiguous=estimate.ambiguous)
                return replace(fit, estimate=left)
            estimate = replace(
                estimate.with_values(worst, start.values[worst]),
                bumps=tuple(bump for bump in estimate.bumps if bump.view != worst),
                mirrored=estimate.mirrored - {worst} | start.mirrored & {worst},
                swapped=estimate.swapped - {worst} | start.swapped & {worst},
                ignored=estimate.ignored | {worst},
            )
            if worst == views[0]:  # the next camera's clock becomes the reference
                clocks = estimate.values[views[1:], CLOCK]
                clocks += start.values[views[1], CLOCK] - clocks[0]
                estimate = estimate.with_values((views[1:], CLOCK), clocks)
            fit = self.fit(estimate)
        return fit
