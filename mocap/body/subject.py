"""A subject: one person's shape, measured once and then held fixed across their trials."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from calib.arrays import median
from mocap.body.initial_pose import guess_poses, segment_axes
from mocap.body.landmarks import Joints
from mocap.body.model import NECK_ANGLES, SUFFIX
from mocap.body.observations import Observations, read_sample
from mocap.body.person import PersonModel, shared_generic_tree
from mocap.body.registration import REQUIREMENT, can_be_fitted, measure_person
from mocap.body.scaling import height_from_limbs, standing_joints
from mocap.body.settings import SubjectSettings
from mocap.body.solver import solve
from mocap.body.terms import PosePrior
from mocap.data import Motion, Shape
from mocap.errors import MocapError
from mocap.geometry.vectors import length, rotate, rotate_inverse, unit
from mocap.io.subject_file import read_subject, write_subject
from mocap.skeleton import LIMB_JOINTS
from mocap.world.estimate import world_of

_MAX_SWAY = 0.03  # metres, by which the joints of someone who stands still move
_MAX_LEAN = np.radians(15)  # of an upright trunk or leg, and the bend of a straight knee
_MAX_FOOT_PITCH = np.radians(25)  # a steeper foot is on tiptoe
_ZERO_SIGMA = np.radians(0.05)
_MAX_HEIGHT_MISMATCH = 0.15  # relative; beyond it, the limbs are somebody else's


def subject(
    motion: Motion,
    path: Path | str | None = None,
    settings: SubjectSettings | None = None,
    *,
    notes: list[str] | None = None,
) -> Shape:
    """Measure one person's body, for `FitSettings(subject=path)`. See docs/body.md.

    Args:
        motion: The 3D points of a static trial, which also sets the zero pose, or of any take.
        path: The `subject.toml` to write; None writes nothing.
        settings: The mass, the height, and who is meant if there are several people.
        notes: A list to which remarks for the user are appended.

    Returns:
        The segments' scales, the markers' places, the height and the mass.

    Raises:
        MocapError: Nobody has enough joints, or it is not clear who is meant.

    Example:
        >>> static = mocap.load("static/refined.h5")
        >>> shape = mocap.subject(static, "subject.toml", mocap.SubjectSettings(mass=59))
    """
    settings, notes = settings or SubjectSettings(), [] if notes is None else notes
    sample = _select_person(motion, settings.person)
    model = measure_person(sample, settings.height)
    limbs = height_from_limbs(shared_generic_tree(), sample.joints) or model.shape.height
    if abs(limbs / model.shape.height - 1) > _MAX_HEIGHT_MISMATCH:
        raise MocapError(
            f"The limbs are those of someone {limbs:.2f} m tall, not {model.shape.height:.2f} m. "
            "Check `height=`, `person=` and the calibration's scale."
        )
    if _stands_still(sample.joints):
        model = _with_zero_pose(model, sample.select(model.names))
        notes.append("The person stands still, so this pose sets the zero of the angles.")
    shape = replace(model.shape, mass=settings.mass)
    if path is not None:
        write_subject(shape, path)
    return shape


def load_subject(path: Path | str) -> Shape:
    """Read a subject file, and check its segments' names."""
    shape = read_subject(path)
    used = {*shape.scales, *(segment for segment, _ in shape.markers.values())}
    if unknown := sorted(used - set(shared_generic_tree(True).names)):
        raise MocapError(
            f"{path} names segments that the body lacks: {', '.join(unknown)}. "
            "Correct them, or write the file again with `mocap subject`."
        )
    return shape


def identify_subject(shape: Shape, samples: dict[str, Observations], path: Path | str) -> str:
    """The person whose limbs are most like the subject's. `path` names its file in the error."""
    generic = shared_generic_tree()
    expected = height_from_limbs(generic, standing_joints(generic, shape)) or shape.height
    heights = {
        person: height_from_limbs(generic, sample.joints) or expected
        for person, sample in samples.items()
    }
    person = min(heights, key=lambda name: abs(heights[name] - expected))
    if abs(heights[person] / expected - 1) > _MAX_HEIGHT_MISMATCH:
        raise MocapError(
            f"Nobody in this take fits {path}: its limbs are those of someone {expected:.2f} m "
            f"tall, and the nearest here of someone {heights[person]:.2f} m. Check `subject=` and "
            "the calibration's scale."
        )
    return person


def _select_person(motion: Motion, person: str | None) -> Observations:
    world = world_of(motion)
    samples = {name: read_sample(motion, track, world) for name, track in motion.people.items()}
    samples = {name: sample for name, sample in samples.items() if can_be_fitted(sample)}
    if not samples:
        raise MocapError(f"A subject needs {REQUIREMENT}, which nobody in this motion has.")
    if person is None and len(samples) == 1:
        return next(iter(samples.values()))
    if person not in samples:
        raise MocapError(f"Name the subject with `person=`. Choose from {', '.join(samples)}.")
    return samples[person]


def _stands_still(joints: Joints) -> bool:
    points = np.stack([joints[name] for name in LIMB_JOINTS], axis=1)
    sway = length(points - median(points, axis=0, empty=np.nan))
    legs = unit(joints.middle("hip") - joints.middle("ankle"))[:, 1]
    trunk = unit(joints.middle("shoulder") - joints.middle("hip"))[:, 1]
    upright = median(np.fmin(legs, trunk), empty=0) > np.cos(_MAX_LEAN)
    return bool(upright and np.nanquantile(sway, 0.9) < _MAX_SWAY)


def _with_zero_pose(model: PersonModel, seen: Observations) -> PersonModel:
    """Place the points so that a standing person's head is level and their soles are flat.

    Keypoints do not lie on bony landmarks, so without skin markers the knees count as straight too.
    """
    tree, guess = model.tree, guess_poses(model.tree, seen.joints, seen.times)
    terms, free = (
        [model.point_term(seen), *model.pose_terms(seen, guess)],
        model.free_coordinates(seen),
    )
    poses = solve(tree, model.markers, terms, guess, free)
    zeroed = tree.columns(NECK_ANGLES)
    if "left_asis" not in model.names:
        knees = tree.columns(tuple(f"knee_angle{suffix}" for suffix in SUFFIX.values()))
        zeroed += [knee for knee in knees if abs(np.median(poses[:, knee])) < _MAX_LEAN]
    at_zero = PosePrior(np.zeros(len(tree.rest)), np.eye(len(tree.rest))[zeroed] / _ZERO_SIGMA)
    posed = tree.forward(solve(tree, model.markers, [*terms, at_zero], poses, free))
    rotations, origins = posed.rotations, posed.origins
    for suffix in SUFFIX.values():
        ankle, foot = (tree.names.index(name + suffix) for name in ("talus", "calcn"))
        if np.median(rotations[:, foot, 1, 1]) > np.cos(_MAX_FOOT_PITCH):
            rotations[:, foot] = segment_axes(
                np.array([[0.0, 1, 0]] * len(poses)), rotations[:, foot, :, 0]
            )
            lever = rotate(rotations[:, foot], tree.segments[foot].before[:3, 3])
            origins[:, foot] = origins[:, ankle] + lever
    segments = model.markers.segments
    local = rotate_inverse(rotations[:, segments], seen.points - origins[:, segments])
    offsets = median(local, axis=0, empty=np.nan)
    return model.with_offsets(np.where(np.isnan(offsets), model.markers.offsets, offsets))
