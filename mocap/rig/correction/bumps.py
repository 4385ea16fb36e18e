"""When a camera was bumped during a take, by change-point detection on its rotation.

The intervals of the sample propose a time. The frames around it then give the exact frame, and
show whether the change is sudden. If the image jumps at that frame, the jump is measured: it shows
which of two cameras was bumped, and also the part of the rotation along their epipolar lines.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calib import arrays
from mocap.rig.correction.adjustment import adjust, wide_prior
from mocap.rig.correction.equations import Equations
from mocap.rig.correction.estimate import ROTATION, Estimate, Step, rotation_jacobian
from mocap.rig.correction.fit import MIN_NOISE, Fit, evaluate
from mocap.rig.correction.hypotheses import BUMP_SIGMA
from mocap.rig.correction.likelihood import log_bayes_factors
from mocap.rig.correction.sample import THRESHOLD, Sampler

_MIN_EVIDENCE = 4.0  # The log Bayes factor for a step anywhere must be above this.
_MAX_TRIED = 2  # It is looked for at this many times.
_MIN_SIDE = 3  # This many sampled frames must lie before and after a step.
# On each side of a sudden step, the wrong rotation has this many times the error of the right one.
_MIN_CONTRAST = 1.4
_NEAR_FRAMES = 32  # The search for the exact frame reads this many at a time.
_ALIKE = 0.06  # Two poses that differ only by a shift have this error, over the person's size.
# A jump is looked for in this many frames to either side. It must be several times any other there.
_JUMP_FRAMES, _JUMP_CONTRAST = 9, 3.5
# It must agree with the fit within these standard deviations, to which this share of it is added.
_JUMP_SIGMAS, _JUMP_TOLERANCE = 4.0, 0.2


def find_step(sampler: Sampler, equations: Equations) -> Estimate | None:
    """The estimate with one more step, if there is one."""
    starts, fit = equations.runs.starts, equations.fit
    if len(starts) < 2:
        return None
    likelihood = equations.likelihood.beyond(wide_prior(equations))
    # A step before an interval is the same turn in it and in all later ones.
    count = len(starts)
    later = np.kron(np.triu(np.ones((count, count))), np.eye(3))[3:]
    patterns = np.concatenate([later, np.eye(3 * count)]).reshape(-1, 3, 3 * count)
    sigmas = np.full((len(patterns), 3), BUMP_SIGMA)
    scores = np.empty((len(equations.views), count - 1))
    for row, v in zip(scores, equations.views, strict=True):
        own = equations.turns[:, v].ravel()
        hessians = patterns @ likelihood.hessian[np.ix_(own, own)] @ patterns.swapaxes(1, 2)
        evidence = log_bayes_factors(hessians, patterns @ likelihood.gradient[own], sigmas).max(1)
        steps, misdetections = np.split(evidence, [count - 1])
        # A shift in a single interval within the take is a misdetection.
        rival = misdetections[1:-1].max(initial=0)
        row[:] = np.where(steps > rival, steps - np.log(scores.size), -np.inf)
    for _ in range(_MAX_TRIED):
        place, interval = np.unravel_index(scores.argmax(), scores.shape)
        if scores[place, interval] < _MIN_EVIDENCE:
            break
        scores[:, max(interval - 1, 0) : interval + 1] = -np.inf
        step = Step.at(starts[interval + 1], len(fit.estimate.given))
        estimate = replace(fit.estimate, steps=(*fit.estimate.steps, step))
        stepped = adjust(estimate, fit.sample, equations.views)
        found = _locate(sampler, stepped, equations.views[place])
        if found and all(abs(x.frame - found.steps[-1].frame) > 1 for x in fit.estimate.steps):
            return found
    return None


def recover_camera(sampler: Sampler, fit: Fit, v: int) -> Estimate | None:
    """Rotate a camera that has lost the people whom the others see, for all or part of the take.

    Each pairing of such a person with one of its detections votes for a shift of the image.
    """
    estimate = fit.estimate.with_given_geometry()
    without = replace(estimate, ignored=estimate.ignored | {v})
    sample = sampler.sample(without, fit.sample.frames, moving=False)
    plane = sampler.read(estimate, v, sample.times)
    projected = evaluate(without, sample).projected[:, v]
    shifts = plane[sample.rows] - projected[:, None]  # [N, P, J, 2]
    votes, size = arrays.median(shifts, axis=2, empty=np.nan), arrays.extent(projected)[:, None]
    alike = arrays.median(np.linalg.norm(shifts - votes[:, :, None], axis=-1)) < _ALIKE * size
    in_place = alike & (np.linalg.norm(votes, axis=-1) < THRESHOLD / 2 * size)
    seen, found = (np.bincount(sample.rows, x.any(1), len(plane)) > 0 for x in (alike, in_place))
    lost = seen & ~found
    if lost.sum() < _MIN_SIDE:
        return None
    n, p = np.nonzero(alike & lost[sample.rows, None])
    close = np.linalg.norm(votes[n, p, None] - votes[n, p], axis=-1) < THRESHOLD * size[n]
    x, y = np.median(votes[n, p][close[close.sum(1).argmax()]], axis=0)
    rotation = np.array([-y, x, 0])
    # Find the run of frames from the start, or to the end, in which the camera is lost most.
    runs = np.append(0, np.cumsum(2.0 * lost - seen))
    if runs.max() < runs[-1] - runs.min():
        row = int(runs.argmin())
    else:
        row = int(runs.argmax())
        estimate = estimate.with_values((v, ROTATION), rotation)
        if seen[row:].sum() < _MIN_SIDE:
            return estimate
        rotation = -rotation
    step = Step.at(sample.frames[row], len(estimate.given))
    step.rotations[v] = rotation
    estimate = replace(estimate, steps=(step,))
    sample = sampler.sample(estimate, sample.frames)
    return _locate(sampler, adjust(estimate, sample, sampler.active(estimate)), v)


def _locate(sampler: Sampler, equations: Equations, view: int) -> Estimate | None:
    """Move the last step to its frame, at most an interval away. Return None if it is gradual."""
    estimate, starts = equations.fit.estimate, equations.runs.starts
    shared = sampler.shared_frames(estimate)
    place = int(np.searchsorted(starts, estimate.steps[-1].frame))
    low, high = starts[max(place - 1, 0)], np.append(starts, shared[-1:])[place + 1]
    between = shared[(shared >= low) & (shared <= high)]
    while len(frames := arrays.subsample(between, _NEAR_FRAMES)) > 1:
        before, after = (
            _frame_errors(evaluate(trial, sampler.sample(trial, frames, moving=False)), view)
            for trial in (_with_frame(estimate, frames[-1] + 1), _with_frame(estimate, frames[0]))
        )
        ratios = np.log((after + 1e-9) / (before + 1e-9))  # positive before the step
        ratios[before == after] = np.nan  # The camera has no match either way.
        split = int(np.nancumsum(ratios)[:-1].argmax()) + 1
        sides = (arrays.median(side, empty=0) for side in (ratios[:split], -ratios[split:]))
        sudden = min(map(float, sides)) > np.log(_MIN_CONTRAST)
        estimate = _with_frame(estimate, frames[split])
        if sudden and len(frames) < len(between):
            # Narrow the interval, but keep frames in which the camera has a match on both sides.
            known = np.flatnonzero(np.isfinite(ratios))
            low = frames[known[known < split][-_MIN_SIDE:][0]]
            high = frames[known[known >= split][:_MIN_SIDE][-1]]
            if (low, high) != (between[0], between[-1]):
                between = between[(between >= low) & (between <= high)]
                continue
        jumped = _with_jump(sampler, estimate)
        if jumped and _agrees(equations, jumped.steps[-1]):
            return jumped
        return estimate if sudden else None
    return None


def _agrees(equations: Equations, step: Step) -> bool:
    """Whether the jumps agree with the rotations that the cameras' geometry gives the last step.

    Those were fitted at a nearby frame, and so may be too small.
    """
    mean, covariance = equations.least_squares().posterior(wide_prior(equations))
    own, jacobians, jumps = equations.steps[-1], step.jumps[..., :3], step.jumps[..., 3:]
    spread = jacobians @ covariance[own[:, :, None], own[:, None]] @ jacobians.swapaxes(1, 2)
    spread += np.eye(2) + _JUMP_TOLERANCE**2 * jumps @ jumps.swapaxes(1, 2)
    errors = jumps - jacobians @ mean[own, None]
    return bool((errors * np.linalg.solve(spread, errors)).sum((1, 2)).max() < _JUMP_SIGMAS**2)


def _with_frame(estimate: Estimate, frame: int) -> Estimate:
    *others, last = estimate.steps
    return replace(estimate, steps=(*others, replace(last, frame=int(frame))))


def _frame_errors(fit: Fit, v: int) -> np.ndarray:
    """[T] a camera's median error in each frame, or the threshold where it has no match."""
    rows, errors = fit.sample.rows, fit.errors[:, v]
    frames = range(len(fit.sample.frames))
    return np.fmin([arrays.median(errors[rows == t].ravel()) for t in frames], THRESHOLD)


def _with_jump(sampler: Sampler, estimate: Estimate) -> Estimate | None:
    """Move the last step to a jump of some image near it, and add its size. None without one."""
    *others, last = estimate.steps
    frames = last.frame + np.arange(-_JUMP_FRAMES - 2, _JUMP_FRAMES + 2)
    people = [sampler.read(estimate, v, sampler.times(frames)) for v in range(len(sampler.views))]
    jumps, frames = np.stack([_image_jumps(seen) for seen in people]), frames[2:-1]
    # A jump also disturbs the two frames beside it, so it is compared with the other frames.
    apart = np.abs(frames[:, None] - frames) > 1
    lengths = np.linalg.norm(jumps, axis=-1)
    sizes = np.array([arrays.median(arrays.extent(seen).ravel()) for seen in people])
    largest = np.fmax.reduce(np.where(apart, lengths[:, None], np.nan), axis=-1)
    largest = np.maximum(largest, MIN_NOISE * sizes[:, None])
    contrast = np.nan_to_num(lengths / largest).max(0)
    row = int(contrast.argmax())
    if contrast[row] < _JUMP_CONTRAST:
        return None
    places = np.array([arrays.median(seen.reshape(-1, 2), axis=0, empty=0) for seen in people])
    rows = np.concatenate([rotation_jacobian(places), jumps[:, row, :, None]], -1)
    rows /= largest[:, row, None, None]
    rows[np.isnan(rows).any((1, 2))] = 0
    return replace(estimate, steps=(*others, Step(int(frames[row]), last.rotations, rows)))


def _image_jumps(people: np.ndarray) -> np.ndarray:
    """[T - 3, 2] how far people [T, P, J, 2] move into a frame, beyond their pace around it.

    The first value is that of the third frame.
    """

    def follow(current: np.ndarray, others: np.ndarray) -> np.ndarray:
        distances = arrays.median(np.linalg.norm(current[:, :, None] - others[:, None], axis=-1))
        t, p, q = arrays.mutual_best(distances, arrays.extent(current)[..., None])
        followed = np.full_like(current, np.nan)
        followed[t, p] = others[t, q]
        return followed

    second = people[1:-2]
    first, third = follow(second, people[:-3]), follow(second, people[2:-1])
    fourth = follow(third, people[3:])
    excess = (third - second) - ((second - first) + (fourth - third)) / 2
    # A jump moves all joints alike. Otherwise one person was taken for another.
    scatter = np.linalg.norm(excess - arrays.median(excess, axis=2, empty=0)[:, :, None], axis=-1)
    excess[~(arrays.median(scatter) < _ALIKE * arrays.extent(second))] = np.nan
    return arrays.median(excess.reshape(len(excess), -1, 2), 3, axis=1, empty=np.nan)
