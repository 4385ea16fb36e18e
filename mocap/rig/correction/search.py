"""The diagnosis of a take's rig.

Some faults are too large for a local fit, because they change which detections belong together:
a lag of many frames, a mirrored image, exchanged names, a large rotation. Each is a start for the
local fit, and the most probable result is kept. `hypotheses` then explains what that fit changed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from calib.arrays import subsample
from mocap.rig.correction.adjustment import adjust, fit_take
from mocap.rig.correction.bumps import find_step, recover_camera
from mocap.rig.correction.clocks import drop_slight_changes, round_clocks, search_offsets
from mocap.rig.correction.equations import INDEPENDENT_JOINTS, Equations
from mocap.rig.correction.estimate import CLOCK, GEOMETRY, OFFSET, POSITION, ROTATION, Estimate
from mocap.rig.correction.fit import Fit, evaluate
from mocap.rig.correction.hypotheses import MAX_ERROR_LEFT, Explanation, explain
from mocap.rig.correction.mirroring import flips, is_wrong_handed
from mocap.rig.correction.sample import THRESHOLD, Sampler

_GROSS_LOG_PRIOR = -6.0  # The log prior of a flip, an exchanged name, a step or a long lag.
_LONG_LAG = 0.1  # A lag of more seconds than this is beyond the local fit.
_MIN_GAIN = 2.0  # Another start must raise the log probability by this much.
_LOOSE = 1.0  # People this far apart, over their size, may be one in a rotated camera.

# Other starts are tried only while a camera's agreement is below one of these: an absolute value,
# or a share of the best camera's. Sound cameras with a real detector have 0.4 to 0.9.
_DOUBTFUL, _DOUBTFUL_OF_BEST = 0.33, 0.5
_CERTAIN_PAIR = 0.9  # Two cameras need more, as they can agree roughly although one is mirrored.
_MAX_UNMATCHED = 0.08  # A camera with no match in more of its frames may have been bumped far.
# These bound the time.
_MAX_STEPS, _MAX_FITTED, _MAX_EXCHANGES, _ROUGH_FRAMES, _MAX_PASSES = 4, 2, 10, 16, 5

_UNEXPLAINED = 0.22  # A camera whose agreement stays below this is left as given.
# So is one that needs a large rotation, and still has less than this share of the best agreement.
_LARGE_ROTATION, _LARGE_OF_BEST = np.radians(3.0), 0.75
_MIN_SHARED_FRAMES = 8  # With fewer frames of the sample, a camera cannot be said to disagree.
_MIN_CERTAINTY = 0.1  # Below this certainty of a lag, the motion repeats itself.
# A real detector's bias can be fitted too, though no noise model foresees it. The calibration is in
# question only if the local fit lowers some camera's error to this share.
_MAX_FITTED_ERROR = 0.6
# Triangulation rejects keypoints whose error is above this fraction of the person's size. To halve
# such an error is worthwhile, if no other camera's error grows by more than this factor.
_REJECTED, _MAX_RISE = 0.025, 1.3
_CONVERGED = 0.003  # The last change of the correction is below this, in radians or relative.


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What a take shows to be wrong with its rig."""

    explanation: Explanation
    fit: Fit  # with the faults fitted
    compared: np.ndarray  # bool [V] whether a camera shared enough frames to be judged


def diagnose(sampler: Sampler, start: Estimate, lags: bool) -> Diagnosis:
    """Find the faults of `start`. Without `lags`, its offsets are only refined."""
    search = _Search(sampler, start, lags)
    equations = search.add_steps(search.fit(start))
    compared = equations.fit.sample.shared.sum(0) >= _MIN_SHARED_FRAMES
    equations = search.improve(equations)
    while True:
        estimate = search.leave_out_worst(equations.fit)
        if estimate is equations.fit.estimate:
            explanation, fit = _explain(sampler, equations)
            if explanation.estimate.changed_views() and len(equations.views) > 2:
                estimate = search.leave_out_worst(fit)  # The fault may be larger than it seemed.
            if estimate.ignored == fit.estimate.ignored:
                compared[equations.views] = True
                return Diagnosis(explanation, fit, compared)
        if len(sampler.active(estimate)) < 2:
            break
        equations = search.add_steps(search.fit(estimate))
    nothing = Explanation(estimate, {}, np.full(len(compared), np.nan), 0.0, 0.0)
    return Diagnosis(nothing, equations.fit, compared)


def _explain(sampler: Sampler, equations: Equations) -> tuple[Explanation, Fit]:
    """Compare the hypotheses, and again at the correction for as long as that is far away."""
    fit = equations.fit
    as_calibrated = evaluate(fit.estimate.with_values(np.s_[:, GEOMETRY], 0), fit.sample)
    recalibrate = (fit.camera_errors < _MAX_FITTED_ERROR * as_calibrated.camera_errors).any()
    # Noise in the velocities favours the clocks at which the sample was read. So a slight change
    # of a clock has to prove itself on a sample that is read without it.
    simpler = drop_slight_changes(fit.estimate, fit.sample.times)
    if sampler.is_stale(fit.sample, simpler):
        sample = sampler.sample(simpler, fit.sample.frames)
        equations = Equations(evaluate(simpler, sample), equations.views)
    for _ in range(_MAX_PASSES):
        explanation = explain(equations, bool(recalibrate))
        estimate, fit = explanation.estimate, equations.fit
        corrects = estimate.changed_views()
        change = estimate.values - fit.estimate.values
        change[:, POSITION] /= equations.distances[:, None]
        if sampler.is_stale(fit.sample, estimate):
            equations = adjust(
                estimate, sampler.sample(estimate, fit.sample.frames), equations.views
            )
        elif corrects and np.abs(change[:, GEOMETRY]).max() > _CONVERGED:
            equations = Equations(evaluate(estimate, fit.sample), equations.views, equations.noise)
        else:
            break
    estimate = round_clocks(estimate, float(np.ptp(fit.sample.times)), sampler.fps)
    explanation = replace(explanation, estimate=estimate)
    if corrects and not _is_worthwhile(explanation, equations):
        explanation = replace(explanation, withheld=True)
    return explanation, fit


def _is_worthwhile(explanation: Explanation, equations: Equations) -> bool:
    """Whether a correction is safe, brings the people clearly nearer, or saves their joints."""
    views, error = equations.views, explanation.position_error
    if 2 * len(explanation.estimate.changed_views()) < len(views):
        return True  # The other cameras hold the people in place.
    if error < MAX_ERROR_LEFT * explanation.uncorrected_error:
        return True
    before, after = equations.uncorrected.camera_errors[views], equations.fit.camera_errors[views]
    saved = before > np.maximum(_REJECTED, 2 * after)
    if len(views) > 3:
        harmless = error < explanation.uncorrected_error and (after < _MAX_RISE * before).all()
        return bool(saved.any() and harmless)
    # Of three cameras, triangulation sides with the two that agree, and may well be right.
    return bool(saved.all())


@dataclass(frozen=True, eq=False)
class _Search:
    sampler: Sampler
    start: Estimate
    lags: bool  # whether to search for offsets

    def fit(self, estimate: Estimate, loosely: bool = False) -> Equations:
        """The local fit. `loosely` first associates people who are far apart."""
        if loosely:
            estimate = self.add_steps(fit_take(self.sampler, estimate, _LOOSE), _LOOSE).fit.estimate
        return fit_take(self.sampler, estimate)

    def add_steps(self, equations: Equations, threshold: float = THRESHOLD) -> Equations:
        while len(equations.fit.estimate.steps) < _MAX_STEPS:
            stepped = find_step(self.sampler, equations)
            if stepped is None:
                break
            equations = fit_take(self.sampler, stepped, threshold)
        return equations

    def improve(self, equations: Equations) -> Equations:
        """Move to the most probable alternative, until there is none or no camera is in doubt."""
        for _ in self.sampler.views:
            best, needed = equations, self._log_probability(equations.fit) + _MIN_GAIN
            for other in self._alternatives(equations.fit):
                score = self._log_probability(other.fit)
                if score > needed and self._is_possible(other.fit):
                    best, needed = other, score
                    if self._is_sound(best.fit):
                        return self.add_steps(best)
            if best is equations:
                break
            equations = self.add_steps(best)
        return equations

    def _log_probability(self, fit: Fit) -> float:
        estimate = fit.estimate
        flipped = (estimate.mirrored ^ self.start.mirrored) | (
            estimate.swapped ^ self.start.swapped
        )
        faults = (
            len(flipped) + len(estimate.exchanged) + len(estimate.steps) + _lagging(estimate).any()
        )
        # A short overlap is easier to fit, so a lag that shortens it has to fit better.
        overlap = np.log1p(len(self.sampler.shared_frames(estimate))) / 2
        return float(
            INDEPENDENT_JOINTS * (fit.log_likelihood + overlap) + _GROSS_LOG_PRIOR * faults
        )

    def _is_possible(self, fit: Fit) -> bool:
        """False if the people come out as mirror images, or if a lag fits but poorly."""
        estimate = fit.estimate
        flipped = (estimate.mirrored, estimate.swapped) != (self.start.mirrored, self.start.swapped)
        if (flipped or estimate.exchanged) and is_wrong_handed(fit.points, self.sampler.joints):
            return False
        lagging = set(np.flatnonzero(_lagging(estimate)))
        return not lagging or not lagging <= set(self._doubtful(fit))

    def _doubtful(self, fit: Fit) -> list[int]:
        limit = max(_DOUBTFUL, _DOUBTFUL_OF_BEST * fit.agreement.max())
        return [v for v in self.sampler.active(fit.estimate) if fit.agreement[v] < limit]

    def _is_sound(self, fit: Fit) -> bool:
        """Whether the cameras agree so well that no other start is worth trying."""
        return not self._suspects(fit) and fit.unmatched.max() <= _MAX_UNMATCHED

    def _suspects(self, fit: Fit) -> list[int]:
        """The cameras that may be flipped or have each other's names."""
        views = self.sampler.active(fit.estimate)
        if len(views) == 2 and fit.agreement.max() < _CERTAIN_PAIR:
            return views
        return self._doubtful(fit)

    def _alternatives(self, fit: Fit) -> Iterator[Equations]:
        """The local fits from other starts. A sound rig costs only one search over lags."""
        views, doubtful = self.sampler.active(fit.estimate), self._doubtful(fit)
        relabelled = []
        for estimate in self._relabellings(fit):
            relabelled.append(self.fit(estimate))
            yield relabelled[-1]
        yield from self._with_lags(fit)
        worst = min(views, key=lambda v: fit.agreement[v] - fit.unmatched[v])
        lost = fit.unmatched[worst] > _MAX_UNMATCHED
        if len(views) > 2 and (lost or worst in doubtful):
            recovered = recover_camera(self.sampler, fit, worst)
            yield from [self.fit(recovered)] if recovered else []
        if doubtful or (len(views) == 2 and lost):
            yield self.fit(fit.estimate.with_given_geometry(), loosely=True)
        if doubtful:
            for other in relabelled:
                yield from self._with_lags(other.fit)
            yield from self._with_lags(fit, rotated=True)

    def _with_lags(self, fit: Fit, rotated: bool = False) -> Iterator[Equations]:
        """The fit at the offsets of least epipolar error, if they are new."""
        start = replace(fit.estimate, values=self.start.values, steps=(), ambiguous={})
        found = search_offsets(self.sampler, start, rotated) if self.lags else None
        if found is None:
            return
        estimate, certainty = found
        before = fit.estimate.values[:, OFFSET]
        moved = np.abs(estimate.values[:, OFFSET] - before) * self.sampler.fps > 1.5
        if moved.any():
            other = self.fit(estimate, loosely=rotated)
            estimate = other.fit.estimate
            offsets = estimate.values[:, OFFSET]
            unsure = (np.abs(offsets - before) > _LONG_LAG) & (certainty < _MIN_CERTAINTY)
            if unsure.any():
                ambiguous = {int(v): float(offsets[v]) for v in np.flatnonzero(unsure)}
                other = Equations(
                    replace(other.fit, estimate=replace(estimate, ambiguous=ambiguous)), other.views
                )
            yield other

    def _relabellings(self, fit: Fit) -> list[Estimate]:
        """The flips and the exchanges of two names that do best on a few frames, unfitted."""
        views, suspects = self.sampler.active(fit.estimate), self._suspects(fit)
        if not suspects:
            return []
        synced = [v for v in views if v not in suspects]
        start = replace(fit.estimate, values=self.start.values, steps=(), ambiguous={})
        start = start.with_values((synced, CLOCK), fit.estimate.values[synced, CLOCK])
        pairs = () if start.exchanged else islice(combinations(suspects, 2), _MAX_EXCHANGES)
        frames = subsample(fit.sample.frames, _ROUGH_FRAMES)
        unchanged, *changed = (
            evaluate(estimate, self.sampler.sample(estimate, frames, moving=False))
            for estimate in (
                start,
                *flips(start, suspects, suspects == views),
                *(_exchange(start, a, b) for a, b in pairs),
            )
        )
        least = -np.inf if self._doubtful(fit) else unchanged.log_likelihood
        likely = [x for x in changed if x.log_likelihood > least and self._is_possible(x)]
        likely.sort(key=lambda rough: -rough.log_likelihood)
        return [rough.estimate for rough in likely[:_MAX_FITTED]]

    def leave_out_worst(self, fit: Fit) -> Estimate:
        """Ignore cameras with each other's names, or else the worst that still disagrees.

        Exchanged names are not corrected: in a symmetric rig, mirrored images would fit as well.
        """
        estimate, views = fit.estimate, self.sampler.active(fit.estimate)
        # With a large enough change, a camera roughly fits other people who move alike.
        far = np.linalg.norm(estimate.values[:, ROTATION], axis=1) > _LARGE_ROTATION
        unsure = far & (fit.agreement < _LARGE_OF_BEST * fit.agreement.max())
        unsure[list(estimate.ambiguous)] = True
        scores = np.where(unsure, fit.agreement - 1, fit.agreement)[views]
        left = set(estimate.exchanged) - estimate.ignored
        if not left and min(scores) >= _UNEXPLAINED:
            return estimate
        left = left or {views[int(np.argmin(scores))]}
        kept = [v for v in views if v not in left]
        if len(kept) < 2:
            left, kept = set(views), []
        values = self.start.values.copy()
        if kept:  # The first camera that is kept has the reference clock.
            clocks = estimate.values[kept, CLOCK]
            values[kept] = estimate.values[kept]
            values[kept, CLOCK] = clocks - clocks[0] + self.start.values[kept[0], CLOCK]
        return replace(
            estimate,
            given=self.start.given,
            values=values,
            steps=(),
            mirrored=estimate.mirrored - left | self.start.mirrored & left,
            swapped=estimate.swapped - left | self.start.swapped & left,
            ignored=estimate.ignored | left,
        )


def _lagging(estimate: Estimate) -> np.ndarray:
    """bool [V] the cameras whose offset is far from the given one."""
    return np.abs(estimate.values[:, OFFSET] - estimate.given_offsets) > _LONG_LAG


def _exchange(estimate: Estimate, a: int, b: int) -> Estimate:
    given = list(estimate.given)
    given[a], given[b] = given[b], given[a]
    return replace(estimate, given=tuple(given), exchanged=(a, b))
