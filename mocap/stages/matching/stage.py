"""The matching stage: multi-view tracking, tracklet linking, and the checks that follow them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np

from calib.arrays import subsample
from calib.camera import Rig
from mocap.data import Detections, MatchedPerson, Matches, Progress
from mocap.errors import MocapError
from mocap.geometry.keypoint_blocks import multiview_rows
from mocap.geometry.noise_estimation import estimate_noise
from mocap.geometry.observations import KeypointNoise
from mocap.rows import read_rows
from mocap.stages.matching.initial_noise import prepare_input
from mocap.stages.matching.inputs import MatchInput, max_detections_per_frame
from mocap.stages.matching.joint_set import JointSet
from mocap.stages.matching.labels import Labels, gather_people
from mocap.stages.matching.mirrors import find_mirror_images
from mocap.stages.matching.rigcheck import check_rig
from mocap.stages.matching.settings import MatchSettings
from mocap.stages.matching.summary import COVERAGE, measure_coverage
from mocap.stages.matching.tracker import MAX_AGE, run_pass
from mocap.stages.matching.tracklets import (
    CERTAIN,
    LIKELY,
    POSSIBLE,
    TrackletLinker,
    confirm_tracks,
)

_PASSES = 4  # three of the tracker, and one that gathers the people
# Chosen to bound memory and time.
_MAX_DETECTIONS = 5000  # in one frame of all the cameras; the workspace grows with its square
_NOISE_KEYPOINTS = 12_000  # from which the noise is estimated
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
            "Raise the detector's threshold, or choose fewer cameras with --cameras."
        )


def _min_duration(take: MatchInput, seconds: float) -> float:
    """`seconds`, or half of the take's longest unbroken stretch if that is less."""
    times = take.frames / take.detections.fps
    stretches = np.split(times, np.flatnonzero(np.diff(times) > MAX_AGE) + 1)
    return min(seconds, max(len(stretch) for stretch in stretches) * take.period / 2)


def _track_people(
    take: MatchInput, labels: Labels, settings: MatchSettings, advance: Callable[[int], None]
) -> np.ndarray:
    """Track forwards, extend the confirmed tracks both ways, and link them into people.

    Fill `labels`, and return the people's labels, the most prominent first.
    """
    histories = run_pass(take, labels, advance)
    confirmed = confirm_tracks(histories, take.body, _min_duration(take, settings.min_seconds))
    labels.relabel(np.where(confirmed, np.cumsum(confirmed) - 1, -1))
    backwards = run_pass(take, labels, advance, histories[confirmed], backwards=True)
    forwards = run_pass(take, labels, advance, histories[confirmed])
    linker = TrackletLinker(forwards, backwards, take.median_noise)
    linker.link(CERTAIN)
    linker.link(LIKELY)
    if settings.people and len(linker.people()) > settings.people:
        linker.link(POSSIBLE)
    labels.relabel(linker.person)
    people, totals = linker.people(), linker.histories
    seconds = np.maximum(totals["multiview_time"], 1e-9)
    prominence = totals["views_sum"] * totals["score_sum"] / seconds
    return people[np.argsort(-prominence[people], kind="stable")]


def _estimate_final_noise(take: MatchInput, people: list[MatchedPerson]) -> KeypointNoise:
    """Estimate the noise of every camera and joint from a sample of the matched poses."""
    joints = len(take.detections.joint_names)
    noise = replace(take.model.noise, joints=np.ones(joints))
    rows = [multiview_rows(person) for person in people]
    if not (total := sum(map(len, rows))):
        return noise
    share = max(_NOISE_KEYPOINTS / joints / len(noise.pixels), _MIN_NOISE_POSES) / total
    poses = [
        read_rows(person.keypoints, subsample(own, int(np.ceil(share * len(own)))))
        for person, own in zip(people, rows, strict=True)
    ]
    return estimate_noise(take.model.with_noise(noise), np.concatenate(poses))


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
    order = _track_people(take, labels, settings, advance)
    everyone = gather_people(take, labels, order, settings.mend_swaps, advance)
    images = find_mirror_images(take, everyone)
    real = [person for person, image in zip(everyone, images, strict=True) if not image]
    people = {str(i): person for i, person in enumerate(real[: settings.people])}
    noise = _estimate_final_noise(take, real)
    suspects, notes = check_rig(take, gaps, real, take.model.with_noise(noise).noise_metres)
    if images.any():
        notes.append(f"Left out {images.sum()} mirror image(s) of people.")
    if not people and np.isfinite(gaps).any() and not suspects:
        notes.append(
            "The cameras agree on nothing of a person's size for long enough. If somebody is "
            "there, check the calibration's unit (--units) and the offsets (--sync)."
        )
    if people and len(people) < (settings.people or 0):
        notes.append(f"Asked for {settings.people} people, but found {len(people)}.")
    matches = Matches(
        joint_names=detections.joint_names,
        fps=detections.fps,
        settings={**detections.settings, "match": asdict(settings)},
        stats={**detections.stats, "noise": noise.to_stats(), "suspect_cameras": suspects},
        notes=(*detections.notes, *notes),
        rig=rig,
        frames=take.frames,
        noise=noise.pixels,
        people=people,
    )
    return matches.with_stat(COVERAGE, measure_coverage(people.values(), rig.names))
