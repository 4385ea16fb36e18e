"""The matching stage: multi-view tracking, tracklet linking, and the checks that follow them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from calib.camera import Rig
from mocap.data import Detections, MatchedPerson, Matches, Progress
from mocap.errors import MocapError
from mocap.geometry.keypoint_blocks import multiview_rows, sample_keypoints
from mocap.geometry.noise_estimation import estimate_noise
from mocap.geometry.observations import NOISE_FACTORS, KeypointNoise
from mocap.rig.correction.findings import RigCheck
from mocap.stages.matching.identities import find_identities
from mocap.stages.matching.initial_noise import prepare_input
from mocap.stages.matching.inputs import MatchInput, max_detections_per_frame
from mocap.stages.matching.joint_set import JointSet
from mocap.stages.matching.labels import Labels, gather_people
from mocap.stages.matching.mirrors import find_mirror_images
from mocap.stages.matching.settings import MatchSettings
from mocap.stages.matching.summary import AMBIGUITIES, COVERAGE, measure_coverage

_PASSES = 5  # The tracker makes three, one triangulates the tracks, and one gathers the people.
_MAX_DETECTIONS = 5000  # The workspace grows with the square of a frame's detections.
_NOISE_KEYPOINTS = 12_000  # The noise is estimated from a sample of this size.
_MIN_NOISE_POSES = 40


def _check_input(detections: Detections, rig: Rig) -> None:
    views = detections.views
    if len(views) < 2:
        raise MocapError(
            f"Matching needs two cameras or more, and the take has {len(views)}. "
            "Record with a second one, or add its video or keypoints to the folder."
        )
    if tuple(view.name for view in views) != rig.names:
        raise MocapError(
            f"The calibration's cameras ({', '.join(rig.names)}) are not those of the detections "
            f"({', '.join(view.name for view in views)}). Pair them first with `prepare_rig`."
        )
    if not all(np.array_equal(view.frames, views[0].frames) for view in views):
        raise MocapError(
            "The cameras have different frames. Put them on one timeline with `align`."
        )
    if (count := max_detections_per_frame(detections)) > _MAX_DETECTIONS:
        raise MocapError(
            f"The cameras have up to {count} detections a frame, "
            f"and the limit is {_MAX_DETECTIONS}. "
            "Raise the detector's threshold, or choose fewer cameras with `cameras=`."
        )


def _estimate_final_noise(take: MatchInput, people: list[MatchedPerson]) -> KeypointNoise:
    """Estimate the noise of every camera and joint from a sample of the matched poses."""
    joints = len(take.detections.joint_names)
    noise = replace(take.model.noise, joints=np.ones(joints))
    if not any(len(multiview_rows(person)) for person in people):
        return noise
    count = max(_NOISE_KEYPOINTS / joints / len(noise.pixels), _MIN_NOISE_POSES)
    return estimate_noise(take.model.with_noise(noise), sample_keypoints(people, count))


def _camera_notes(take: MatchInput, swapped_shares: np.ndarray) -> Iterator[str]:
    views = take.detections.views
    any_shared_frame = (np.sum([view.counts > 0 for view in views], axis=0) >= 2).any()
    for view, share in zip(views, swapped_shares, strict=True):
        if share > 0.5:
            yield f"Camera {view.name} has left and right swapped in most frames."
        if any_shared_frame and not len(view.keypoints):
            yield f"Camera {view.name} saw nobody. Check where it points, and its image."


def match(
    detections: Detections,
    rig: Rig,
    settings: MatchSettings | None = None,
    *,
    progress: Progress | None = None,
) -> Matches:
    """Sort detections into people, the most prominent first.

    The views must share their frames, and `rig` must have their cameras in their order, in metres.
    The public `mocap.match` prepares both and then calls this.
    """
    settings, done = settings or MatchSettings(), 0
    _check_input(detections, rig)
    joints = JointSet.choose(detections.joint_names, settings.cost)
    take, gaps = prepare_input(detections, rig, joints, settings.min_confidence)

    def advance(frames: int) -> None:
        nonlocal done
        done += frames
        if progress:
            progress(done, _PASSES * len(take.frames))

    labels = Labels.empty(take)
    identities = find_identities(take, labels, settings, advance)
    everyone = gather_people(take, labels, identities.count, settings.mend_swaps, advance)
    images = find_mirror_images(take, everyone)
    real = np.flatnonzero(~images).tolist()
    names = {label: str(rank) for rank, label in enumerate(real[: settings.people])}
    people = {name: everyone[label] for label, name in names.items()}
    noise = _estimate_final_noise(take, [everyone[label] for label in real])

    notes = list(_camera_notes(take, labels.swapped_shares(take)))
    if images.any():
        notes.append(f"Left out {images.sum()} mirror image(s) of people.")
    if identities.pictures:
        notes.append(f"Left out {identities.pictures} flat, motionless picture(s) of people.")
    explained = identities.pictures or RigCheck.of(detections).uncertain
    if not people and np.isfinite(gaps).any() and not explained:
        notes.append(
            "The cameras agree on nothing of a person's size for long enough. If somebody is "
            "there, check the calibration's unit (`units=`) and the offsets (`sync=`)."
        )
    if people and len(people) < (settings.people or 0):
        notes.append(f"Asked for {settings.people} people, but found {len(people)}.")
    matches = Matches(
        joint_names=detections.joint_names,
        fps=detections.fps,
        settings={**detections.settings, "match": asdict(settings)},
        stats=detections.stats,
        notes=(*detections.notes, *notes),
        rig=rig,
        frames=take.frames,
        noise=noise.pixels,
        people=people,
    )
    matches = matches.with_stat(NOISE_FACTORS, noise.factors)
    matches = matches.with_stat(COVERAGE, measure_coverage(people.values(), rig.names))
    return matches.with_stat(AMBIGUITIES, identities.ambiguities(names, detections.fps))
