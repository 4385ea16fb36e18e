"""Calibration from the people in a take: structure from motion, then scale and the floor.

`calib.people` poses the cameras up to a similarity. The people's height then gives the scale, and
the floor under their feet gives the origin and the up direction.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib import arrays
from calib.bundle import IntrinsicsPrior
from calib.camera import Rig, at_origin, ideal_camera
from calib.errors import CalibrationError
from calib.people.association import MultiViewKeypoints
from calib.people.limbs import refine_by_limbs
from calib.people.reconstruction import reconstruct
from calib.people.restarts import restart_if_doubtful
from calib.people.validation import SYNC_ADVICE, check_shared_frames, validate
from calib.quality import Calibration, CameraQuality
from mocap.data import Detections, Progress
from mocap.errors import MocapError
from mocap.geometry.vectors import orthonormal_frame
from mocap.rig.correction.estimate import mirror_axis
from mocap.rig.keypoint_arrays import MAX_JOINTS, body_columns, pixels_at, shared_frames
from mocap.rig.prepare import ImageSizes, Notes, pair_rig
from mocap.skeleton import ADULT_HEIGHT, ADULT_LEVELS, LONG_SEGMENTS, SIDES, mirror_order
from mocap.world import scale as world
from mocap.world.floor import floor_of_poses
from mocap.world.scale import Bodies
from mocap.world.vertical import estimate_up

# The size of the sample, which trades time against accuracy.
_MAX_CAMERAS, _MAX_PEOPLE = 32, 8
_MIN_FRAMES, _MAX_FRAMES, _TARGET_DETECTIONS = 50, 200, 2500
# A rig is refused if both the limb lengths' scatter and the keypoint noise exceed these. Either
# alone is harmless: children beside adults scatter, and some detectors are noisy.
_MAX_LIMB_SCATTER, _SUSPECT_NOISE = 0.13, 0.014
# The prior on unknown intrinsics: a phone's main camera.
_TYPICAL_FOCAL = 0.9  # This is a multiple of the image's long side.
_FOCAL_SIGMA, _K1_SIGMA = 0.3, 0.05
_PRINCIPAL_POINT_SIGMA = 0.01  # focal lengths; only where the image size is a guess

# This is a fraction of a typical adult's standing height.
_ANKLE_TO_EAR = (ADULT_LEVELS["ear"] - ADULT_LEVELS["ankle"]) / ADULT_HEIGHT
_EAR_SPAN = 0.4  # The distance between the ears, over that between the shoulders.


def calibrate_people(
    detections: Detections,
    height: float,
    intrinsics: Rig | None = None,
    *,
    size: tuple[int, int] | None = None,
    mirrored: tuple[str, ...] = (),
    seed: int = 0,
    progress: Progress | None = None,
) -> Calibration:
    """Find the rig, in metres with Z up, from aligned detections of people `height` metres tall.

    The poses in `intrinsics` are ignored. `size` is the image size of the views that have none.
    The cameras named in `mirrored` are calibrated for their images flipped back.
    """
    names = [view.name for view in detections.views]
    if not 2 <= len(names) <= _MAX_CAMERAS:
        raise MocapError(
            f"Calibrating from people takes 2 to {_MAX_CAMERAS} cameras, not {len(names)}. Check "
            "the folder and `cameras=`."
        )
    columns, joints = body_columns(detections.joint_names)
    keypoints = _sample_keypoints(detections, columns[:MAX_JOINTS])
    check_shared_frames(keypoints, names)
    sizes = {view.name: view.size or size for view in detections.views}
    priors, notes = (
        _fixed_priors(intrinsics, sizes) if intrinsics else _typical_priors(keypoints, sizes)
    )
    for v in map(names.index, mirrored):
        # The check of a take flips about the principal point where it knows no size.
        priors[v], pixels = replace(priors[v], principal_point=0.0), keypoints.pixels[:, v]
        pixels[:] = pixels[:, :, mirror_order(joints[:MAX_JOINTS])]
        pixels[..., 0] = 2 * mirror_axis(priors[v].mean) - pixels[..., 0]
    result = reconstruct(keypoints, priors, seed, progress)
    if len(names) > 2 and not mirrored:
        mirror = mirror_order(joints[:MAX_JOINTS])
        keypoints, result = restart_if_doubtful(keypoints, result, priors, mirror, seed)
    if len(names) == 2 and not intrinsics and len(limbs := _limbs(joints[:MAX_JOINTS])):
        result = refine_by_limbs(keypoints, priors, result, limbs)
    quality, warnings = validate(keypoints, result, names)
    well_seen = result.groups.view_counts >= min(3, np.median(result.groups.view_counts))
    bodies = dict(zip(joints, result.bodies[well_seen].transpose(1, 0, 2), strict=False))
    if world.limb_scatter(bodies) > _MAX_LIMB_SCATTER and result.noise > _SUSPECT_NOISE:
        raise CalibrationError(
            f"No rig keeps the people's limbs at a constant length. {SYNC_ADVICE}"
        )
    rig = Rig(tuple(result.cameras.values()), position_error=_position_error(bodies, quality))
    rig, floor_notes = _align_to_floor(rig, bodies, height)
    notes += warnings + floor_notes
    if not intrinsics and len(names) == 2:
        notes += (
            "Two cameras show their focal lengths only roughly: add one, or give `intrinsics=`.",
        )
    cameras = tuple(
        replace(camera, size=sizes[camera.name] or (camera.size if intrinsics else None))
        for camera in rig.cameras
    )
    return Calibration(replace(rig, cameras=cameras), quality, notes)


def _limbs(joints: Sequence[str]) -> np.ndarray:
    """int [B, 2, 2] the ends of the arms' and the legs' bones, as `refine_by_limbs` takes them."""
    bones = [ends for name, ends in LONG_SEGMENTS.items() if name != "trunk"]
    named = [[[f"{side}_{end}" for end in ends] for side in SIDES] for ends in bones]
    known = [bone for bone in named if {*bone[0], *bone[1]} <= set(joints)]
    return np.array([[[joints.index(end) for end in ends] for ends in bone] for bone in known], int)


def _sample_keypoints(detections: Detections, columns: list[int]) -> MultiViewKeypoints:
    """Evenly spaced frames; fewer of them where there are many cameras or people."""
    per_frame = sum(
        min(v.counts[v.counts > 0].mean(), _MAX_PEOPLE) for v in detections.views if v.counts.any()
    )
    count = int(np.clip(_TARGET_DETECTIONS / max(per_frame, 1), _MIN_FRAMES, _MAX_FRAMES))
    frames = shared_frames(detections, count)
    pixels = np.full((len(frames), len(detections.views), _MAX_PEOPLE, len(columns), 2), np.nan)
    for v, view in enumerate(detections.views):
        people = pixels_at(view, frames, columns, _MAX_PEOPLE)
        pixels[:, v, : people.shape[1]] = people
    used = MultiViewKeypoints(pixels).usable.any((0, 1))
    return MultiViewKeypoints(pixels[:, :, used | (np.arange(_MAX_PEOPLE) == 0)])


def _fixed_priors(intrinsics: Rig, sizes: ImageSizes) -> tuple[list[IntrinsicsPrior], Notes]:
    paired, notes = pair_rig(intrinsics, sizes)
    return [IntrinsicsPrior(at_origin(camera)) for camera in paired.cameras], notes


def _typical_priors(
    keypoints: MultiViewKeypoints, sizes: ImageSizes
) -> tuple[list[IntrinsicsPrior], Notes]:
    """Priors with a centred principal point, and a free focal length and radial distortion."""
    largest = np.fmax.reduce(keypoints.pixels.reshape(-1, 2), axis=0).clip(16).round()
    width, height = map(int, largest)
    priors = []
    for name, known in sizes.items():
        size = known or (width, height)
        priors.append(
            IntrinsicsPrior(
                ideal_camera(name, size, _TYPICAL_FOCAL * max(size)),
                focal=_FOCAL_SIGMA,
                principal_point=0.0 if known else _PRINCIPAL_POINT_SIGMA,
                distortion=(_K1_SIGMA, 0, 0, 0, 0),
            )
        )
    if all(sizes.values()):
        return priors, ()
    return priors, (
        f"The keypoints do not state the image size; they reach {width}x{height}. "
        '`mocap calibrate people` with `size="WIDTHxHEIGHT"` gives better intrinsics.',
    )


def _align_to_floor(rig: Rig, bodies: Bodies, height: float) -> tuple[Rig, Notes]:
    """The rig in metres with Z up and the origin on the floor amid the people, and warnings."""
    stature, up = standing_height(bodies), world.body_up(bodies)
    if stature is None or up is None:
        raise MocapError(
            "The keypoints hold no shoulders, hips and legs to take the scale from. Film whole "
            "bodies, or use `mocap calibrate board`."
        )
    rig = rig.transformed(height / stature)
    bodies = {name: points * height / stature for name, points in bodies.items()}
    estimate = estimate_up(bodies, rig=rig)
    if estimate.doubt(up) > 1 / 2:  # The people lie, sit or bend over.
        up = estimate.up
    floor = floor_of_poses(bodies, up)
    up = floor.axes[2]
    notes = () if floor.measured else ("The feet are not seen, so the floor's height is a guess.",)
    # X follows whichever of the first camera's image axes is nearer to horizontal.
    right = rig.cameras[0].rotation[np.abs(rig.cameras[0].rotation[:2] @ up).argmin()]
    axes = orthonormal_frame(up, right).T[[1, 2, 0]]
    rig = rig.transformed(1.0, axes, -axes @ floor.origin)
    return replace(rig, metric=True, up=np.array([0.0, 0.0, 1.0]), file_unit=1.0), notes


def standing_height(bodies: Bodies) -> float | None:
    """The people's mean height, from the chain of ankle, knee, hip, shoulder and ear.

    The chain's length is the same wherever a detector places the joints along it, which is not so
    for the single limbs that `world.stature` uses.
    """
    parts = ("ankle", "knee", "hip", "shoulder", "ear")
    if any(f"{side}_{part}" not in bodies for side in SIDES for part in parts):
        return world.stature(bodies)
    ankle, knee, hip, shoulder, ear = (np.stack([bodies[f"{s}_{p}"] for s in SIDES]) for p in parts)
    ear = np.where(np.isnan(ear), ear[::-1] + (shoulder - shoulder[::-1]) * _EAR_SPAN, ear)
    segments = (knee - ankle, hip - knee, (shoulder - hip).mean(0), (ear - shoulder).mean(0))
    total = sum(_trimmed_mean(np.linalg.norm(segment, axis=-1)) for segment in segments)
    return total / _ANKLE_TO_EAR if np.isfinite(total) else world.stature(bodies)


def _trimmed_mean(values: np.ndarray) -> float:
    """The mean of the middle three quarters. A median would pick one of two people's values."""
    finite = np.sort(values[np.isfinite(values)])
    cut = len(finite) // 8
    return float(finite[cut : len(finite) - cut].mean()) if len(finite) else np.nan


def _position_error(bodies: Bodies, quality: Sequence[CameraQuality]) -> float:
    """How far the least certain camera's rotation displaces joints from their centre."""
    points = np.concatenate(list(bodies.values()))
    distances = np.linalg.norm(points - arrays.median(points, axis=0), axis=-1)
    return float(arrays.median(distances) * np.radians(max(q.rotation_sigma for q in quality)))
