"""A person's shape from a sample of their frames: scaling, then marker registration.

Registration moves each point on its segment to fit all the frames, jointly with their poses. It is
Gauss-Newton with the poses eliminated by the Schur complement.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calib.arrays import median
from mocap.body.initial_pose import guess_poses
from mocap.body.landmarks import LANDMARKS, Landmark, anatomical, offset_covariance, scaled_offset
from mocap.body.model import SUFFIX
from mocap.body.observations import Observations
from mocap.body.person import PersonModel, shared_generic_tree
from mocap.body.scaling import height_from_limbs, measure_scales
from mocap.body.solver import normal_equations, solve
from mocap.data import Shape
from mocap.geometry.vectors import dot, length, rotate_inverse
from mocap.skeleton import ADULT_HEIGHT, LIMB_JOINTS, both_sides, has_fingers

REQUIREMENT = "both hips, with both knees, both shoulders or the pelvis's markers"
_ROUNDS, _FIRST_ITERATIONS, _LATER_ITERATIONS = 2, 4, 2
# Effective sample size: a detector's errors are correlated in time. Tuned on CMU `val`.
_INDEPENDENT_FRAMES = 12.0
_BIAS_FRACTION = 0.15  # of the points' noise, that is constant on the body; tuned on CMU `val`
# The segments that may carry skin markers, each with the points at its two ends.
_BONES = {
    "femur": ("hip", "knee"),
    "tibia": ("knee", "ankle"),
    "calcn": ("heel", "big_toe"),
    "humerus": ("shoulder", "elbow"),
    "ulna": ("elbow", "wrist"),
}
# Metres. A skin marker lies this near to its bone, and moves this little against it.
_MAX_LIMB_DISTANCE, _MAX_TRUNK_DISTANCE, _MAX_WANDER = 0.16, 0.22, 0.02
_DISTANCE_WEIGHT = 0.15  # against the wander: it decides between segments that move together
_SKIN_SPREAD = (0.03, 0.03, 0.03)
_MAX_MISFIT = 0.03  # Sound markers leave about a third of these metres, and keypoints two thirds.


def can_be_fitted(sample: Observations) -> bool:
    """Whether the points locate a pelvis: both hips, and the knees, the shoulders or the spines."""
    others = (sample.joints.has(*both_sides(part)) for part in ("knee", "shoulder", "asis"))
    return bool(sample.joints.has(*both_sides("hip")).any() and any(map(np.any, others)))


def measure_person(
    sample: Observations, height: float | None = None, known: Shape | None = None
) -> PersonModel:
    """Scale the generic body to a sample of frames, and place the points on it.

    A `known` shape keeps its scales and its landmarks' places. Other skin markers are placed
    in each take, since they may have been stuck on anew.
    """
    generic, noise = shared_generic_tree(has_fingers(sample.names)), sample.typical_noise()
    known = known or Shape(
        {}, {}, height or height_from_limbs(generic, sample.joints) or ADULT_HEIGHT
    )
    scales = measure_scales(generic, sample.joints, known.height, noise)
    shape = replace(
        known, scales={name: known.scales.get(name, own) for name, own in scales.items()}
    )
    landmarks = {name: LANDMARKS[name] for name in sample.names if name in LANDMARKS}
    if sample.is_anatomical:
        landmarks = {name: anatomical(name) for name in landmarks}
    fixed = {name: place for name, place in known.markers.items() if name in landmarks}
    places = {
        name: (each.segment, scaled_offset(name, shape.scales)) for name, each in landmarks.items()
    }
    model = PersonModel(replace(shape, markers=places | fixed), noise)
    guess = guess_poses(model.tree, sample.joints, sample.times)
    poses = _solve_frames(model, sample, guess)
    skin = _attach_skin_markers(model, sample, poses)
    model = PersonModel(replace(shape, markers=places | skin | fixed), noise)
    movable = {
        name: landmarks.get(name) or Landmark(segment, spread=_SKIN_SPREAD)
        for name, (segment, _) in model.shape.markers.items()
        if name not in fixed
    }
    # Straight knees do not show their axes, so a static trial leaves the feet's rotation open.
    for name in fixed:
        if landmarks[name].segment.startswith("calcn"):
            movable[name] = replace(landmarks[name], pinned=(0, 1))
    return _register(model, sample, guess, poses, movable) if movable else model


def misfits(model: PersonModel, sample: Observations) -> dict[str, float]:
    """The limb joints that no pose of the body explains, each with its usual distance in metres."""
    poses = _solve_frames(model, sample, guess_poses(model.tree, sample.joints, sample.times))
    errors = model.tree.forward(poses, model.markers).points - sample.select(model.names).points
    usual = median(length(errors), axis=0, empty=0.0).tolist()
    limit = _MAX_MISFIT * model.shape.height / ADULT_HEIGHT
    return {n: d for n, d in zip(model.names, usual, strict=True) if n in LIMB_JOINTS and d > limit}


def _solve_frames(model: PersonModel, sample: Observations, guess: np.ndarray) -> np.ndarray:
    seen = sample.select(model.names)
    terms = [model.point_term(seen), *model.pose_terms(seen, guess)]
    free = model.free_coordinates(seen)
    return solve(model.tree, model.markers, terms, guess, free, _FIRST_ITERATIONS)


def _attach_skin_markers(
    model: PersonModel, sample: Observations, poses: np.ndarray
) -> dict[str, tuple[str, np.ndarray]]:
    """Fix each point of unknown name in the segment that it moves with, if there is one."""
    others = sample.select(tuple(name for name in sample.names if name not in model.names))
    if not others.names:
        return {}
    joints, posed = sample.joints, model.tree.forward(poses)
    bones = {
        segment + suffix: (joints[f"{side}_{start}"], joints[f"{side}_{end}"], _MAX_LIMB_DISTANCE)
        for segment, (start, end) in _BONES.items()
        for side, suffix in SUFFIX.items()
    }
    bones["chest"] = (joints.middle("hip"), joints.middle("shoulder"), _MAX_TRUNK_DISTANCE)
    bones["pelvis"] = (joints["left_hip"], joints["right_hip"], _MAX_TRUNK_DISTANCE)
    costs, offsets = [], []
    for segment, (start, end, reach) in bones.items():
        index, bone = model.tree.names.index(segment), (end - start)[:, None]
        points = others.points - start[:, None]
        along = np.clip(dot(points, bone) / np.maximum(dot(bone, bone), 1e-12), 0, 1)
        distance = median(length(points - along[..., None] * bone), axis=0)
        local = others.points - posed.origins[:, index, None]
        local = rotate_inverse(posed.rotations[:, index, None], local)
        offsets.append(median(local, axis=0, empty=np.nan))
        wander = median(length(local - offsets[-1]), axis=0)
        is_attached = (distance < reach) & (wander < _MAX_WANDER)
        costs.append(np.where(is_attached, np.hypot(wander, _DISTANCE_WEIGHT * distance), np.inf))
    segments = list(bones)
    return {
        name: (segments[best], offsets[best][column])
        for column, (name, best) in enumerate(zip(others.names, np.argmin(costs, 0), strict=True))
        if np.isfinite(costs[best][column])
    }


def _register(
    model: PersonModel,
    sample: Observations,
    guess: np.ndarray,
    poses: np.ndarray,
    movable: dict[str, Landmark],
) -> PersonModel:
    """Move the `movable` markers, each as far as its landmark allows."""
    seen, count = sample.select(model.names), len(model.names)
    is_free = np.repeat([name in movable for name in model.names], 3)
    block = np.ix_(is_free, is_free)
    in_order = {name: movable[name] for name in model.names if name in movable}
    precision = np.linalg.inv(offset_covariance(in_order, _BIAS_FRACTION * model.noise))
    points, pose_terms = model.point_term(seen), model.pose_terms(seen, guess)
    free, share = model.free_coordinates(seen), _INDEPENDENT_FRAMES / len(poses)
    markers, shift = model.markers, np.zeros(3 * count)
    for _ in range(_ROUNDS):
        posed = model.tree.forward(poses, markers, free)
        system = normal_equations([points, *pose_terms], posed)
        values, by_position = points.weighted(posed)
        by_offset = by_position @ posed.rotations[:, markers.segments]
        coupling = (by_offset.mT @ by_position @ posed.jacobian).reshape(len(poses), 3 * count, -1)
        inverse = np.linalg.inv(system.blocks[:, :, 0] + np.eye(len(free)))
        response = coupling @ inverse  # of the poses to a shift of the markers, negated
        hessian = -np.tensordot(response, coupling, ([0, 2], [0, 2]))
        diagonal = np.einsum("mimj->mij", hessian.reshape(count, 3, count, 3))
        diagonal += (by_offset.mT @ by_offset).sum(axis=0)
        gradient = rotate_inverse(by_offset, values).sum(axis=0).ravel()
        gradient -= np.einsum("tof,tf->o", response, system.gradient)
        step = np.zeros(3 * count)
        step[is_free] = -np.linalg.solve(
            share * hessian[block] + precision,
            share * gradient[is_free] + precision @ shift[is_free],
        )
        shift += step
        markers = replace(markers, offsets=model.markers.offsets + shift.reshape(-1, 3))
        poses = solve(model.tree, markers, [points, *pose_terms], poses, free, _LATER_ITERATIONS)
    return model.with_offsets(markers.offsets)
