"""One camera against markers, and against the result from all cameras.

python -m benchmarks.monocular [phone] [views] [stretch] [speed] [--data DIR] [--work DIR]

Detections are kept in `--work`, so that a second run need not make them again.
"""

from __future__ import annotations

import argparse
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import calib
import mocap
from benchmarks import processes
from calib.camera import Camera
from mocap.body.signals import resample, true_runs
from mocap.commands import console
from mocap.data import Body, Detections, Matches, Motion
from mocap.geometry.vectors import dot, length, unit
from mocap.rig.from_people import standing_height
from mocap.rig.sync.timeline import OFFSETS
from mocap.skeleton import LIMB_BONES, LIMB_JOINTS, both_sides
from mocap.stages.triangulation.stage import triangulate

_PHONE_HEIGHTS = {"walk": 1.60, "squat": 1.68}
_TAKES = {"zju": "intri.yml", "opencap-walk": "calibration.toml"}
_HIPS = [LIMB_JOINTS.index(name) for name in both_sides("hip")]
_SOLES = ("left_heel", "left_big_toe", "right_heel", "right_big_toe")
_FLIP_DEPTH = (
    0.1  # metres by which a bone points into depth, one way in truth and the other in ours
)
_WALKING_SPEED = 0.5  # m/s; slower frames do not count in the speed
_STRETCH_SECONDS = 3.0


def finish(matches: Matches) -> Body:
    """Run the stages after matching."""
    return mocap.fit(mocap.refine(mocap.complete(mocap.triangulate(matches))))


def points_at(
    motion: Motion, times: np.ndarray, names: tuple[str, ...] = LIMB_JOINTS
) -> np.ndarray:
    """[T, names, 3] of the first person."""
    track = motion.people["0"]
    points = track.positions[:][:, [motion.joint_names.index(name) for name in names]]
    flat = resample(times, track.frames / motion.fps, points.reshape(len(points), -1))
    return flat.reshape(len(times), -1, 3)


def aligned(points: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The points after the one rigid motion that takes them nearest to the truth."""
    known = np.isfinite(points + truth).all(axis=-1)
    ours, theirs = points[known], truth[known]
    left, _, right = np.linalg.svd((ours - ours.mean(0)).T @ (theirs - theirs.mean(0)))
    rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
    return (points - ours.mean(0)) @ rotation + theirs.mean(0)


def millimetres(points: np.ndarray, truth: np.ndarray) -> float:
    return float(1000 * np.nanmean(length(points - truth)))


def from_pelvis(points: np.ndarray) -> np.ndarray:
    return points - points[:, _HIPS].mean(axis=1, keepdims=True)


def sliding(body: Body) -> float:
    """The mean horizontal speed in cm/s of the heels and toes that rest."""
    track = body.people["0"]
    soles = body.world.in_ground(points_at(body, track.frames / body.fps, _SOLES))
    speeds = length(np.diff(soles[..., ::2], axis=0)) * body.fps
    rests = track.contacts[:].reshape(-1, len(_SOLES)) > 0.9
    return float(100 * np.nanmean(speeds[rests[1:] & rests[:-1]]))


def coverage(body: Body, times: np.ndarray, errors: np.ndarray) -> float:
    """The percentage of the errors [T, LIMB_JOINTS] that lie within the stated radius."""
    track = body.people["0"]
    assert track.uncertainty is not None
    radii = track.uncertainty[:][:, [body.joint_names.index(name) for name in LIMB_JOINTS]]
    radii = resample(times, track.frames / body.fps, radii)
    return float(100 * (errors < radii)[np.isfinite(errors + radii)].mean())


def longest_flip(points: np.ndarray, truth: np.ndarray, fps: float) -> float:
    """The seconds for which a bone points the wrong way in depth. Both are in camera axes."""
    start, end = np.array([[LIMB_JOINTS.index(name) for name in bone] for bone in LIMB_BONES]).T
    ours, true = (dot(x[:, end] - x[:, start], unit(x[:, start])) for x in (points, truth))
    is_flipped = (ours * true < 0) & (np.minimum(abs(ours), abs(true)) > _FLIP_DEPTH)
    return max(np.diff(true_runs(bone)).max(initial=0) for bone in is_flipped.T) / fps


def speed_error(points: np.ndarray, truth: np.ndarray, fps: float) -> float:
    """The pelvis's speed over half-seconds of walking, in percent above the true one."""
    lag = round(fps / 2)
    ours, true = (
        length((x[lag:] - x[:-lag])[:, _HIPS].mean(1)) * fps / lag for x in (points, truth)
    )
    walks = (true > _WALKING_SPEED) & np.isfinite(ours)
    return (
        float(100 * (ours[walks].mean() / true[walks].mean() - 1)) if walks.sum() > fps else np.nan
    )


def in_camera(points: np.ndarray, camera: Camera) -> np.ndarray:
    return points @ camera.rotation.T + camera.translation


def _detections(footage: Path, file: Path) -> Detections:
    if not file.exists():
        mocap.save(mocap.detect(footage), file)
    return mocap.load(file)


def _all_cameras(data: Path, work: Path, take: str) -> tuple[Detections, calib.Rig, Matches]:
    detections = _detections(data / take, work / f"{take}.h5")
    rig, file = calib.read_rig(data / take / _TAKES[take]), work / f"{take}-matches.h5"
    if not file.exists():
        mocap.save(mocap.match(detections, rig), file)
    return detections, rig, mocap.load(file)


def phone(data: Path, work: Path) -> Iterator[list[str]]:
    yield [
        "take",
        "degrees",
        "hip flexion, adduction, rotation, knee, ankle",
        "mm",
        "in radius %",
        "sliding cm/s",
    ]
    for take, height in _PHONE_HEIGHTS.items():
        detections = _detections(data / "phone" / take, work / f"phone-{take}.h5")
        body = finish(mocap.match(detections, None, height=height))
        truth = np.load(data / "phone" / take / "truth.npz")
        times, angles = truth["times"], body.coordinates("0")
        ours = np.column_stack([angles[name] for name in truth["coordinate_names"]])
        degrees = np.nanmean(abs(resample(times, body.times("0"), ours) - truth["angles"]), axis=0)
        true = truth["positions"][:, [list(truth["joint_names"]).index(n) for n in LIMB_JOINTS]]
        errors = length(aligned(points_at(body, times), true) - true)
        each = ", ".join(f"{x:.1f}" for x in degrees.reshape(2, -1).mean(axis=0))
        scores = 1000 * np.nanmean(errors), coverage(body, times, errors)
        yield [
            take,
            f"{degrees.mean():.1f}",
            each,
            *(f"{x:.0f}" for x in scores),
            f"{sliding(body):.1f}",
        ]


def views(data: Path, work: Path) -> Iterator[list[str]]:
    yield [
        "camera",
        "lens",
        "mm from pelvis",
        "mm aligned",
        "leg degrees",
        "speed %",
        "focal %",
        "flip s",
        "in radius %",
        "sliding cm/s",
    ]
    for take in _TAKES:
        detections, rig, matches = _all_cameras(data, work, take)
        if not (file := work / f"{take}-body.h5").exists():
            mocap.save(finish(matches), file)
        reference = mocap.load(file)
        poses = reference.people["0"].positions.swapaxes(0, 1)
        height = standing_height(dict(zip(reference.joint_names, poses, strict=True)))
        legs = [n for n in reference.coordinate_names if n.startswith(("hip", "knee", "ankle"))]
        for camera in matches.rig.cameras:
            times = reference.times("0") - (matches.stat(OFFSETS) or {}).get(camera.name, 0.0)
            truth = in_camera(points_at(reference, reference.times("0")), camera)
            for lens, given in (("known", rig), ("unknown", None)):
                alone = mocap.match(detections, given, cameras=[camera.name], height=height)
                body, (own,) = finish(alone), alone.rig.cameras
                points = in_camera(points_at(body, times), own)
                errors = length(aligned(points, truth) - truth)
                angles = (
                    np.column_stack([x.coordinates("0")[n] for n in legs])
                    for x in (body, reference)
                )
                degrees = np.nanmean(
                    abs(resample(times, body.times("0"), next(angles)) - next(angles))
                )
                yield [
                    f"{take} {camera.name}",
                    lens,
                    f"{millimetres(from_pelvis(points), from_pelvis(truth)):.0f}",
                    f"{1000 * np.nanmean(errors):.0f}",
                    f"{degrees:.1f}",
                    f"{speed_error(points, truth, body.fps):.1f}",
                    f"{100 * (own.focal / camera.focal - 1):.0f}",
                    f"{longest_flip(points, truth, body.fps):.2f}",
                    f"{coverage(body, times, errors):.0f}",
                    f"{sliding(body):.1f}",
                ]


def stretch(data: Path, work: Path) -> Iterator[list[str]]:
    """All cameras but one lose the person for some seconds."""
    yield ["camera", "mm with lifting", "mm with the prior and rays alone"]
    for take in _TAKES:
        matches = _all_cameras(data, work, take)[2]
        person = matches.people["0"]
        count = round(_STRETCH_SECONDS * matches.fps)
        rows = np.arange(count) + len(person.frames) * 3 // 4 - count * 2 // 3
        times = person.frames[rows] / matches.fps
        truth = points_at(triangulate(matches), times)
        for view, name in enumerate(matches.rig.names):
            lost = np.ix_(rows, np.arange(len(matches.rig.names)) != view)
            detection, keypoints = person.detection[:].copy(), person.keypoints[:].copy()
            detection[lost], keypoints[lost] = -1, (np.nan, np.nan, 0)
            hidden = replace(
                matches, people={"0": replace(person, detection=detection, keypoints=keypoints)}
            )
            results = (
                mocap.refine(mocap.complete(f(hidden))) for f in (mocap.triangulate, triangulate)
            )
            yield [
                f"{take} {name}",
                *(f"{millimetres(points_at(x, times), truth):.0f}" for x in results),
            ]


def speed(data: Path, work: Path) -> Iterator[list[str]]:
    yield ["video", "its seconds", *processes.COST_HEADER]
    video = Path(shutil.copy(data / "phone/squat/videos/phone.mp4", work))
    cost = processes.mocap("run", video, "--height", "1.68", "--force", "--out", work / "speed")
    found = mocap.load(work / "speed/detections.h5")
    yield ["squat, 720p", f"{len(found.views[0].frames) / found.fps:.1f}", *cost.cells()]


def main() -> None:
    parts = {part.__name__: part for part in (phone, views, stretch, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA"))
    parser.add_argument("--work", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = arguments.work or Path(scratch)
        work.mkdir(parents=True, exist_ok=True)
        for name in arguments.parts or parts:
            header, *rows = parts[name](arguments.data, work)
            console.table(header, rows)


if __name__ == "__main__":
    main()
