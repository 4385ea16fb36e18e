"""Which faults of the rig explain a take, and how far it is safe to correct them.

A hypothesis is a set of causes, such as one camera's focal length and another's clock. Hypotheses
are compared by their posterior probability, with the causes' sizes integrated out. Those that are
nearly as probable as the best span a convex region of rigs. The correction is the rig in that
region that moves the people least. Being the nearest point of a convex set, it brings them closer
to where any rig in the region puts them, and so does no harm whichever is the true one.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mocap.rig.correction.equations import Equations, parameter_sigmas
from mocap.rig.correction.estimate import CLOCK, OFFSET, Estimate
from mocap.rig.correction.likelihood import SCALE_LOG_PRIORS, SCALES, log_bayes_factors

# What may be wrong with one camera, or with all, and its typical size.
_ONE_CAMERA = {
    "rotated": parameter_sigmas(degrees=1.0),
    "moved": parameter_sigmas(degrees=1.0, position=0.03),
    "zoomed": parameter_sigmas(focal=0.05),
    "stretched": parameter_sigmas(focal=0.02, aspect=0.02),
    "decentred": parameter_sigmas(principal_point=0.015),
    "distorted": parameter_sigmas(distortion=0.05),
    "offset": parameter_sigmas(offset=0.03),
    "drift": parameter_sigmas(drift=0.002),
}
_ALL_CAMERAS = {
    "all moved": parameter_sigmas(degrees=1.0, position=0.01),
    "all lenses": parameter_sigmas(focal=0.03, distortion=0.05),
}
BUMP_SIGMA, _UNSTEADY_SIGMA = np.radians(1.0), np.radians(0.5)
_SKELETON_SIGMAS = np.array([0.01, 0.01, 0.03, 0.015])  # shift, scale and stretch
_SKELETON_SHIFT = 0.002  # The shift in an interval is this fraction of the person's size.
_CALIBRATION = ("rotated", "moved", "zoomed", "stretched", "decentred", "distorted", *_ALL_CAMERAS)
# These causes leave the cameras' geometry as it is. In a misdetection the detector shifts the
# skeleton for one interval, and it may also draw one view's skeleton too large or small.
_NOT_GEOMETRY = ("offset", "drift", "misdetection", "skeleton")
# Several causes of one family may stand in for a single one, such as "all moved" or "unsteady".
_FAMILIES = (_CALIBRATION, ("bump", "misdetection"))
_CAUSE_LOG_PRIOR = -3.0  # A given cause is present in about one take of twenty.
# These differ. The best hypothesis alone sets the clocks, so their causes must lead by more.
_LOG_PRIORS = {
    "rotated": -2.0,
    "moved": -4.0,
    "decentred": -4.0,
    "stretched": -5.0,
    "offset": -6.0,
    "drift": -7.0,
    "all moved": -4.5,
    "all lenses": -7.0,
}
# Only fine detail shows which of two cameras has turned, and a real detector's bias can mimic it.
# So with such a detector, the log prior that both have moved is higher by this much.
_BOTH_MOVED_BONUS = 3.0
_PLAUSIBLE = 4.0  # The data cannot tell apart hypotheses whose log probabilities differ by less.
# The region's radius, in standard deviations of the posterior. Two cameras whose correction brings
# no clear gain get the larger one: they are made to agree, but the people stay where they are.
_REGION_SIGMAS, _CAUTIOUS_SIGMAS = 1.5, 4.0
MAX_ERROR_LEFT = 0.67  # A clear gain leaves the joints with this share of their expected error.
# Two cameras that both moved may by chance look like one that did. So at least this share is left.
_PAIR_ERROR_LEFT = 0.15
# A movement that is known to within this fraction of the person's size is made in full.
_NEGLIGIBLE_MOVEMENT = 0.005
_MAX_CONSIDERED = 12  # Only this many of the best hypotheses are solved one by one.


@dataclass(frozen=True, eq=False)
class Cause:
    """One thing that may be wrong: some unknowns with a Gaussian prior."""

    kind: str
    view: int | None  # None for all cameras
    unknowns: np.ndarray  # int [k]
    sigmas: np.ndarray  # [k]
    log_prior: float = _CAUSE_LOG_PRIOR


Hypothesis = frozenset[tuple[Cause, float]]  # each cause with its scale


@dataclass(frozen=True, eq=False)
class Explanation:
    """The safe correction, and what remains. Lengths are in the rig's unit."""

    estimate: Estimate
    unsteady: dict[int, float]  # by view, the root mean square of its rotation in radians
    offset_sigmas: np.ndarray  # [V] seconds
    position_error: float  # the expected root mean square error of the joints, once corrected
    uncorrected_error: float  # the same with the calibration as given
    withheld: bool = False  # whether the calibration is better left, as the gain is uncertain


def explain(equations: Equations, recalibrate: bool) -> Explanation:
    """Compare the hypotheses, and choose the correction.

    Without `recalibrate`, whatever looks like a lasting fault is put down to the detector.
    """
    kept = _NOT_GEOMETRY if recalibrate else _NOT_GEOMETRY + _CALIBRATION
    scores = _search(equations, list(_causes(equations)))
    ranked = sorted(scores, key=lambda hypothesis: -scores[hypothesis])
    best = ranked[0]
    plausible = [x for x in ranked if scores[x] > scores[best] - _PLAUSIBLE]
    # A cause that a plausible hypothesis does without is not corrected.
    faults = [{cause for cause, _ in x if cause.kind not in kept} for x in plausible]
    minimal = [
        [(cause, scale) for cause, scale in hypothesis if cause in own]
        for hypothesis, own in zip(plausible, faults, strict=True)
        if not any(other < own for other in faults)
    ]
    needed = [x for causes in minimal for x in causes]
    others = [(cause, scale) for cause, scale in best if cause.kind in kept]
    prior = _prior(equations, needed + others)
    mean, _ = equations.likelihood.posterior(prior)
    rivals = len({cause for cause, _ in needed}) > len(minimal[0])
    alone = not rivals and all(cause.view is not None for cause, _ in needed)
    correction = _least_movement(equations, needed, others, alone)
    # One hypothesis is simpler than a blend of several, if it puts the people in the same place.
    for causes in minimal[:_MAX_CONSIDERED] if rivals else ():
        simpler = _least_movement(equations, causes, others, alone=False)
        distance = np.sqrt((simpler - correction) @ equations.movement @ (simpler - correction))
        if distance < _NEGLIGIBLE_MOVEMENT * equations.person_size:
            correction = simpler
            break
    averaged = {x: scores[x] - scores[best] for x in plausible[:_MAX_CONSIDERED]}
    errors = _position_errors(equations, averaged, kept, correction)
    if len(equations.views) == 2 and errors[0] > MAX_ERROR_LEFT * errors[1]:
        correction = _least_movement(equations, needed, others, False, _CAUTIOUS_SIGMAS)
        errors = _position_errors(equations, averaged, kept, correction)
    elif len(equations.views) == 2 and any(cause.kind in _CALIBRATION for cause, _ in needed):
        errors = max(errors[0], _PAIR_ERROR_LEFT * errors[1]), errors[1]
    clocks = equations.cameras[:, CLOCK]
    correction[clocks] = mean[clocks]
    unsteady = {
        cause.view: float(np.linalg.norm(mean[cause.unknowns]) / np.sqrt(len(equations.turns)))
        for cause, _ in needed
        if cause.kind == "unsteady" and cause.view is not None
    }
    sigmas = _offset_sigmas(equations, prior)
    return Explanation(equations.to_estimate(correction), unsteady, sigmas, *errors)


def _causes(equations: Equations) -> Iterator[Cause]:
    def cause(kind: str, view: int | None, prior: np.ndarray) -> Cause:
        unknowns = np.flatnonzero(prior)
        log_prior = _LOG_PRIORS.get(kind, _CAUSE_LOG_PRIOR)
        # An offset that the sound gave is an estimate, and so is expected to be slightly off.
        if kind == "offset" and equations.fit.estimate.given_offsets[view]:
            log_prior = 0.0
        if kind == "all moved" and len(equations.views) == 2:
            log_prior += _BOTH_MOVED_BONUS * equations.noise.roughness
        return Cause(kind, view, unknowns, prior[unknowns], log_prior)

    for kind, sigmas in _ALL_CAMERAS.items():
        yield cause(kind, None, equations.spread(sigmas, equations.views))
    for v in equations.views:
        for kind, sigmas in _ONE_CAMERA.items():
            yield cause(kind, v, equations.spread(sigmas, [v]))
        # The point about which a skeleton is scaled moves with the pose, and so shifts it.
        prior = np.zeros(equations.size)
        prior[equations.skeletons[v]] = _SKELETON_SIGMAS
        size = equations.apparent_sizes[v] or 1.0  # A camera that matches nobody has no size.
        prior[equations.turns[:, v, :2]] = _SKELETON_SHIFT * size
        yield cause("skeleton", v, prior)
        for unknowns in equations.steps[:, v]:
            yield Cause("bump", v, unknowns, np.full(3, BUMP_SIGMA))
        for unknowns in equations.turns[:, v]:
            yield Cause("misdetection", v, unknowns, np.full(3, BUMP_SIGMA))
        turns = equations.turns[:, v].ravel()
        yield Cause("unsteady", v, turns, np.full(len(turns), _UNSTEADY_SIGMA))


def _prior(equations: Equations, causes: Iterable[tuple[Cause, float]]) -> np.ndarray:
    """[K] the standard deviations that allow for all of these causes."""
    prior = np.zeros(equations.size)
    for cause, scale in causes:
        prior[cause.unknowns] = np.maximum(prior[cause.unknowns], scale * cause.sigmas)
    return prior


def _search(equations: Equations, causes: list[Cause]) -> dict[Hypothesis, float]:
    """The log probabilities of the best hypothesis and of its rivals, by stepwise selection.

    A rival lacks one of the best one's causes or a whole family of them, and may have another.
    """
    scores: dict[Hypothesis, float] = {frozenset(): 0.0}
    extended: set[Hypothesis] = set()
    while True:
        best = max(scores, key=scores.__getitem__)
        without = [frozenset(x for x in best if x[0].kind not in kinds) for kinds in _FAMILIES]
        fewer = [best - {x} for x in sorted(best, key=lambda x: causes.index(x[0]))]
        start = next((x for x in (best, *without, *fewer) if x not in extended), None)
        if start is None:
            return scores
        extended.add(start)
        scores.update(_extensions(equations, start, causes))


def _extensions(
    equations: Equations, start: Hypothesis, causes: list[Cause]
) -> Iterator[tuple[Hypothesis, float]]:
    """A hypothesis with its log probability, and then the same with each further cause."""
    likelihood, prior = equations.likelihood, _prior(equations, start)
    free, root = likelihood.factor(prior)
    coupling, fitted = root @ likelihood.hessian[free], root @ likelihood.gradient[free]
    score = fitted @ fitted / 2 + np.log(np.diag(root) / prior[free]).sum()
    score += sum(x.log_prior + np.interp(scale, SCALES, SCALE_LOG_PRIORS) for x, scale in start)
    yield start, float(score)
    gradient = likelihood.gradient - coupling.T @ fitted
    for kind in dict.fromkeys(cause.kind for cause in causes):
        alike = [x for x in causes if x.kind == kind and not prior[x.unknowns].any()]
        if not alike:
            continue
        unknowns, sigmas = (
            np.array([x.unknowns for x in alike]),
            np.array([x.sigmas for x in alike]),
        )
        known = coupling.T[unknowns]
        hessians = likelihood.hessian[unknowns[:, :, None], unknowns[:, None]]
        gains = log_bayes_factors(
            hessians - known @ known.swapaxes(1, 2), gradient[unknowns], sigmas
        )
        for cause, gain in zip(alike, gains, strict=True):
            scale = float(SCALES[gain.argmax()])
            yield start | {(cause, scale)}, float(score + cause.log_prior + gain.max())


def _least_movement(
    equations: Equations,
    faults: list[tuple[Cause, float]],
    others: list[tuple[Cause, float]],
    alone: bool,
    radius: float = _REGION_SIGMAS,
) -> np.ndarray:
    """[K] the correction of the faults, within its confidence region, that moves the people least.

    The other causes are fitted too, but not corrected. Neither is an unsteady camera. Faults of
    single cameras that have no rival (`alone`) are corrected in full, if that surely does no harm.
    """
    correction = np.zeros(equations.size)
    free = np.setdiff1d(np.flatnonzero(_prior(equations, faults)), equations.turns)
    if not len(free):
        return correction
    mean, covariance = equations.likelihood.posterior(_prior(equations, faults + others))
    # In these axes the region is a ball, and each axis moves the people independently.
    root = np.linalg.cholesky(covariance[np.ix_(free, free)])
    variances, axes = np.linalg.eigh(root.T @ equations.movement[np.ix_(free, free)] @ root)
    centre = axes.T @ np.linalg.solve(root, mean[free])
    # The full correction does harm only if the truth lies less than half way along it.
    if alone and variances @ centre**2 > 2 * radius * np.linalg.norm(variances * centre):
        correction[free] = mean[free]
        return correction
    costs = (variances / (_NEGLIGIBLE_MOVEMENT * equations.person_size) ** 2 - 1).clip(0)
    # The solution lies on this path, by the method of Lagrange multipliers.
    path = centre / (1 + np.append(0, np.geomspace(1e-6, 1e3, 200))[:, None] * costs)
    inside = np.linalg.norm(path - centre, axis=1) <= radius
    correction[free] = root @ axes @ path[inside][-1]
    return correction


def _position_errors(
    equations: Equations,
    scores: dict[Hypothesis, float],
    harmless: tuple[str, ...],
    correction: np.ndarray,
) -> tuple[float, float]:
    """The joints' expected root mean square error, with the correction and without."""
    errors = np.zeros((len(scores), 2))
    for row, hypothesis in zip(errors, scores, strict=True):
        moving = _prior(equations, (x for x in hypothesis if x[0].kind not in harmless)) > 0
        if moving.any():
            mean, covariance = equations.likelihood.posterior(_prior(equations, hypothesis))
            movement = equations.movement
            spread = (movement * covariance)[np.ix_(moving, moving)].sum()
            offsets = np.array([mean * moving - correction, mean * moving])
            row[:] = np.sqrt(spread + (offsets @ movement * offsets).sum(1))
    corrected, left = np.average(errors, 0, np.exp(list(scores.values())))
    return float(corrected), float(left)


def _offset_sigmas(equations: Equations, prior: np.ndarray) -> np.ndarray:
    """[V] the standard deviation of each offset from the reference camera's."""
    prior, offsets = prior.copy(), equations.cameras[:, OFFSET]
    prior[equations.cameras[equations.views[0], CLOCK]] = 0
    prior[offsets[equations.views[1:]]] = SCALES[-1] * _ONE_CAMERA["offset"][OFFSET]
    return np.sqrt(np.diag(equations.likelihood.posterior(prior)[1])[offsets])
