"""One camera against markers, rendered truth, and the result from all cameras.

python -m benchmarks.monocular [TABLE...] [--cache DIR]

Detections are kept in `--cache`, so that a second run need not make them again.
"""

from __future__ import annotations

import argparse
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

import calib
import mocap
from benchmarks import processes
from benchmarks.results import publish
from calib.camera import Camera, Rig
from mocap.body.signals import resample, true_runs
from mocap.data import Body, Detections, Matches, Motion
from mocap.geometry.vectors import dot, length, unit
from mocap.monocular.sighting import ray_covariance
from mocap.pipeline.config import load_settings
from mocap.research.evaluation.rendered import detect_take
from mocap.research.rendering.takes import WALKS, Truth, rendered_take
from mocap.rig.from_people import standing_height
from mocap.rig.prepare import select_cameras
from mocap.rig.sync.timeline import OFFSETS
from mocap.skeleton import BODY_JOINTS, LIMB_BONES, LIMB_JOINTS, both_sides
from mocap.stages.anatomy.correction import at_joint_centres
from mocap.stages.triangulation.stage import triangulate

_TOPIC = "One camera"
_PHONE_HEIGHTS = {"walk": 1.60, "squat": 1.68}
_TAKES = {"zju": "intri.yml", "opencap-walk": "calibration.toml"}
_SIDES = {"cam1": "the front", "cam2": "the side", "cam3": "behind"}
_LENSES = {"calibrated": True, "video alone": False}
_LEG_KINDS = ("hip_flexion", "hip_adduction", "hip_rotation", "knee_angle", "ankle_angle")
_LEG_ANGLES = [kind + side for side in ("_r", "_l") for kind in _LEG_KINDS]
_HIPS = [LIMB_JOINTS.index(name) for name in both_sides("hip")]
_SOLES = ("left_heel", "left_big_toe", "right_heel", "right_big_toe")
_FLIP_DEPTH = 0.1  # A bone is flipped if it points this many metres the wrong way in depth.
_WALKING_SPEED = 0.5  # m/s. Slower frames do not count in the speed.
_STRETCH_SECONDS = 3.0
_BLAZEPOSE_SIGMAS = (0.02, 0.12)  # metres, across a ray and along it
_DECIMALS = {"mm from pelvis": 0, "mm aligned": 0, "in radius %": 0, "focal %": 0, "flip s": 2}
_COLUMNS = (
    *("mm from pelvis", "mm aligned", "degrees", "speed %", "focal %"),
    *("flip s", "sliding cm/s", "in radius %"),
)
_LEGEND = (
    "Millimetres are over the twelve limb joints: from the pelvis in the camera's axes, or after "
    "one rigid alignment a take. Degrees are over ten coordinates of the hips, knees and ankles. "
    "A flip is the longest time for which a bone points over 10 cm the wrong way in depth. Sliding "
    "is the mean speed of heels and toes that rest. The stated radius should hold 90%."
)

Scores = dict[str, float]


@dataclass(frozen=True, eq=False)
class Case:
    """One camera's detections, and the truth at T times on its clock."""

    name: str
    detections: Detections
    height: float
    times: np.ndarray
    points: np.ndarray  # [T, LIMB_JOINTS, 3] in the camera's axes, if there is a `camera`
    angles: np.ndarray  # [T, _LEG_ANGLES] degrees
    camera: Camera | None = None
    rig: Rig | None = None

    def match(self, is_calibrated: bool = False) -> Matches:
        return mocap.match(self.detections, self.rig if is_calibrated else None, height=self.height)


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
    if walks.sum() < lag:
        return np.nan
    return float(100 * (ours[walks].mean() / true[walks].mean() - 1))


def in_camera(points: np.ndarray, camera: Camera) -> np.ndarray:
    return points @ camera.rotation.T + camera.translation


def leg_angles(body: Body, times: np.ndarray) -> np.ndarray:
    angles = body.coordinates("0")
    return resample(times, body.times("0"), np.column_stack([angles[n] for n in _LEG_ANGLES]))


def score(case: Case, body: Body) -> Scores:
    assert body.rig is not None
    (own,), fps = body.rig.cameras, 1 / np.median(np.diff(case.times))
    points = in_camera(points_at(body, case.times), own)
    errors = length(aligned(points, case.points) - case.points)
    degrees = np.nanmean(abs(leg_angles(body, case.times) - case.angles), axis=0)
    scores = dict(zip(_LEG_KINDS, degrees.reshape(2, -1).mean(axis=0), strict=True)) | {
        "degrees": degrees.mean(),
        "mm aligned": 1000 * np.nanmean(errors),
        "speed %": speed_error(points, case.points, fps),
        "sliding cm/s": sliding(body),
        "in radius %": coverage(body, case.times, errors),
    }
    if case.camera:
        scores["mm from pelvis"] = millimetres(from_pelvis(points), from_pelvis(case.points))
        scores["focal %"] = 100 * (own.focal / case.camera.focal - 1)
        scores["flip s"] = longest_flip(points, case.points, fps)
    return scores


def pooled(scores: Sequence[Scores]) -> Scores:
    """The mean of the sizes of the figures that are known, but the longest flip."""
    columns = {key: np.abs([each[key] for each in scores]) for key in scores[0]}
    known = {key: values[np.isfinite(values)] for key, values in columns.items()}
    return {k: (x.max() if k == "flip s" else x.mean()) for k, x in known.items() if len(x)}


def _publish(
    title: str, rows: Iterable[tuple[str, Scores]], columns: Sequence[str], note: str
) -> None:
    def cell(value: float, column: str) -> str:
        return f"{value:z.{_DECIMALS.get(column, 1)}f}" if np.isfinite(value) else ""

    cells = [[name, *(cell(own.get(c, np.nan), c) for c in columns)] for name, own in rows]
    publish(_TOPIC, title, ["", *(c.replace("_", " ") for c in columns)], cells, note)


def _detections(footage: Path, file: Path) -> Detections:
    if not file.exists():
        mocap.save(mocap.detect(footage), file)
    return mocap.load(file)


@cache
def _all_cameras(data: Path, folder: Path, take: str) -> tuple[Detections, Rig, Matches]:
    detections = _detections(data / take, folder / f"{take}.h5")
    rig = calib.read_rig(data / take / _TAKES[take])
    return detections, rig, mocap.match(detections, rig)


def cameras_of(take: str, detections: Detections, rig: Rig, matches: Matches) -> Iterator[Case]:
    """Each camera of a take, with the result from all of them as the truth."""
    body = finish(matches)
    times, poses = body.times("0"), body.people["0"].positions[:].swapaxes(0, 1)
    height = standing_height(dict(zip(body.joint_names, poses, strict=True)))
    assert height is not None
    for camera in matches.rig.cameras:
        offset = (matches.stat(OFFSETS) or {}).get(camera.name, 0.0)
        truth = in_camera(points_at(body, times), camera), leg_angles(body, times)
        alone = select_cameras(detections, (camera.name,))
        yield Case(f"{take} {camera.name}", alone, height, times - offset, *truth, camera, rig)


@cache
def real_cases(data: Path, folder: Path) -> list[Case]:
    return [case for take in _TAKES for case in cameras_of(take, *_all_cameras(data, folder, take))]


def rendered_case(take: Path, name: str) -> Case:
    truth, rig = Truth.read(take), calib.read_rig(take / "calibration.toml")
    detections, camera = (
        detect_take(take, (name,), load_settings()),
        rig.cameras[rig.names.index(name)],
    )
    points = truth.positions[0][:, [BODY_JOINTS.index(joint) for joint in LIMB_JOINTS]]
    angles = np.column_stack([truth.angle(angle)[0] for angle in _LEG_ANGLES])
    times, height = np.arange(len(points)) / detections.fps, float(truth.heights[0])
    return Case(name, detections, height, times, in_camera(points, camera), angles, camera, rig)


def phone(data: Path, folder: Path) -> None:
    rows = []
    for take, height in _PHONE_HEIGHTS.items():
        detections = _detections(data / "phone" / take, folder / f"phone-{take}.h5")
        truth = np.load(data / "phone" / take / "truth.npz")
        joints, names = truth["joint_names"].tolist(), truth["coordinate_names"].tolist()
        points = truth["positions"][:, [joints.index(name) for name in LIMB_JOINTS]]
        angles = truth["angles"][:, [names.index(name) for name in _LEG_ANGLES]]
        case = Case(take, detections, height, truth["times"], points, angles)
        rows.append((take, score(case, finish(case.match()))))
    _publish(
        "One phone against markers",
        rows,
        ("degrees", *_LEG_KINDS, "mm aligned", "sliding cm/s", "in radius %"),
        "`phone`, given only the video and the height. The authors of OpenCap Monocular report 4.4 "
        "degrees and 37 mm for the walk, and 4.0 degrees and 37 mm for the squat.",
    )


def views(data: Path, folder: Path) -> None:
    rows = [
        (f"{case.name}, {label}", score(case, finish(case.match(is_calibrated))))
        for case in real_cases(data, folder)
        for label, is_calibrated in _LENSES.items()
    ]
    note = f"The reference is our own result from all cameras, so its errors count too. {_LEGEND}"
    _publish("Each camera against all cameras", rows, _COLUMNS, note)


def parts(data: Path, folder: Path) -> None:
    """Leave out the relative depth or the background, and compare with BlazePose's own pose."""
    cases = real_cases(data, folder)

    def without(**absent: None) -> Scores:
        own = (
            replace(c.detections, views=(replace(*c.detections.views, **absent),)) for c in cases
        )
        changed = [replace(c, detections=each) for c, each in zip(cases, own, strict=True)]
        return pooled([score(case, finish(case.match())) for case in changed])

    def prior_alone(case: Case) -> Scores:
        """Each joint is put on its ray at BlazePose's depth from our pelvis, and then refined."""
        matches = case.match()
        motion, (camera,) = mocap.triangulate(matches), matches.rig.cameras
        track, relative = motion.people["0"], matches.people["0"].relative
        assert relative is not None
        offsets = track.positions[:] - camera.centre
        hips = offsets[:, [motion.joint_names.index(name) for name in both_sides("hip")]]
        distances = length(hips.mean(axis=1, keepdims=True)) + relative[:][:, 0, :, 2]
        points = (camera.centre + unit(offsets) * distances[..., None]).astype("f4")
        across, along = (np.full(distances.shape, sigma) for sigma in _BLAZEPOSE_SIGMAS)
        covariance = ray_covariance(unit(offsets), across, along).astype("f4")
        people = {"0": replace(track, positions=points, covariance=covariance)}
        return score(case, mocap.fit(mocap.refine(mocap.complete(replace(motion, people=people)))))

    def own_pose(case: Case) -> Scores:
        matches = case.match()
        person, names = matches.people["0"], matches.joint_names
        assert person.relative is not None
        poses = person.relative[:][:, 0, [names.index(name) for name in LIMB_JOINTS]]
        flat = resample(case.times, person.frames / matches.fps, poses.reshape(len(poses), -1))
        points = flat.reshape(case.points.shape)
        return {"mm from pelvis": millimetres(from_pelvis(points), from_pelvis(case.points))}

    rows = {
        "everything": without(),
        "without BlazePose's relative depth": without(relative=None),
        "without the background's edges": without(path=None),
        "the motion prior on rays and relative depth": pooled([prior_alone(c) for c in cases]),
        "BlazePose's own 3D pose": pooled([own_pose(case) for case in cases]),
    }
    note = "The mean size of each error over the same six cameras, from the video alone."
    _publish("What each part adds with one camera", rows.items(), _COLUMNS[:6], note)


def lenses(data: Path, folder: Path) -> None:
    """The focal length, on a take whose person stays in one place."""
    take, rows = data / "treadmill-one", []
    detections = _detections(take / "videos", folder / "treadmill-one.h5")
    for view, true in zip(
        detections.views, calib.read_rig(take / "Calib.qca.txt").cameras, strict=True
    ):
        both = (replace(detections, views=(own,)) for own in (view, replace(view, path=None)))
        found = (mocap.match(each, None, height=1.72).rig.cameras[0] for each in both)
        rows.append([view.name, *(f"{100 * (own.focal / true.focal - 1):z.0f}" for own in found)])
    header = ["camera", "focal % with edges", "focal % from the person alone"]
    note = "Each camera of `treadmill-one`, from the video alone, against its calibration."
    publish(_TOPIC, "The focal length from the background's edges", header, rows, note)


def rendered(data: Path, _: Path) -> None:
    takes, rows = [rendered_take(f"views/{walk}", data) for walk in WALKS], []
    for name, side in _SIDES.items():
        cases = [rendered_case(take, name) for take in takes]
        rows += [
            (f"from {side}, {lens}", pooled([score(c, finish(c.match(given))) for c in cases]))
            for lens, given in _LENSES.items()
        ]
    note = (
        "The mean size of each error over three rendered walks. Their backgrounds have no "
        "vanishing points, so the video alone hardly shows the focal length."
    )
    _publish("Rendered walks from one side", rows, _COLUMNS, note)


def stretch(data: Path, folder: Path) -> None:
    """All cameras but one lose the person for some seconds."""
    rows = []
    for take in _TAKES:
        matches = _all_cameras(data, folder, take)[2]
        person = matches.people["0"]
        count = round(_STRETCH_SECONDS * matches.fps)
        lost = np.arange(count) + len(person.frames) * 3 // 4 - count * 2 // 3
        times = person.frames[lost] / matches.fps
        truth = points_at(mocap.triangulate(matches), times)
        for view, name in enumerate(matches.rig.names):
            others = np.ix_(lost, np.arange(len(matches.rig.names)) != view)
            detection, keypoints = person.detection[:].copy(), person.keypoints[:].copy()
            detection[others], keypoints[others] = -1, (np.nan, np.nan, 0)
            people = {"0": replace(person, detection=detection, keypoints=keypoints)}
            hidden = replace(matches, people=people)
            both = mocap.triangulate(hidden), triangulate(at_joint_centres(hidden))
            results = (mocap.refine(mocap.complete(motion)) for motion in both)
            errors = (f"{millimetres(points_at(each, times), truth):.0f}" for each in results)
            rows.append([f"{take} {name}", *errors])
    header = ["the camera that is left", "mm with lifting", "mm with the prior and rays alone"]
    note = "All cameras but one lose the person for 3 s. Against all cameras, with no alignment."
    publish(_TOPIC, "A stretch that one of several cameras sees", header, rows, note)


def speed(data: Path, folder: Path) -> None:
    video, out = Path(shutil.copy(data / "phone/squat/videos/phone.mp4", folder)), folder / "speed"
    cost = processes.mocap("run", video, "--height", "1.68", "--force", "--out", out)
    found = mocap.load(out / "detections.h5")
    row = ["720p at 60 fps", f"{len(found.views[0].frames) / found.fps:.1f}", *cost.cells()]
    header = ["video", "its seconds", *processes.COST_HEADER]
    publish(_TOPIC, "The whole job with one phone", header, [row], "`mocap run` on `phone/squat`.")


def main() -> None:
    tables = {f.__name__: f for f in (phone, views, parts, lenses, rendered, stretch, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(tables))
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA"))
    parser.add_argument("--cache", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.cache or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for name in arguments.tables or tables:
            tables[name](arguments.data, folder)


if __name__ == "__main__":
    main()
