"""Whether the map to joint centres, which is learned on renders, also helps on real footage."""

from __future__ import annotations

import json
import os
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import mocap
from benchmarks.results import publish
from calib import Camera, read_rig
from mocap.body.person import tree_of
from mocap.body.signals import resample
from mocap.geometry.vectors import length
from mocap.pipeline.config import load_settings
from mocap.research.evaluation.rendered import capture
from mocap.skeleton import LIMB_JOINTS, SIDES, both_sides
from mocap.stages.anatomy.correction import to_joint_centres

_ZJU_SPLITS = ((("1", "5"), ("13", "21")), (("1", "21"), ("5", "13")))
_STANDING_SECONDS = 0.5  # The person of opencap-walk stands still for this long at the start.


def _data() -> Path:
    return Path(os.environ.get("MOCAP_DATA", "data"))


@cache
def detections_of(take: str) -> mocap.Detections:
    return mocap.detect(_data() / take / "videos")


@cache
def matches_of(take: str, cameras: tuple[str, ...] | None = None) -> mocap.Matches:
    """A pair keeps the calibration as it is, so that all pairs measure in the same axes."""
    rig = read_rig(_data() / take / ("extri.yml" if take == "zju" else "calibration.toml"))
    mode = "fixed" if cameras else None
    return mocap.match(detections_of(take), rig, cameras=cameras, rig_mode=mode)


def _capture(matches: mocap.Matches, anatomy: bool) -> mocap.Body:
    settings = load_settings()
    return capture(
        matches, replace(settings, triangulate=mocap.TriangulateSettings(anatomy=anatomy))
    )


def phone_errors(take: str, anatomy: bool) -> tuple[np.ndarray, ...]:
    """[T, 12] mm from each keypoint to its true joint centre, across the ray.

    The first array is for the stated pose of the camera, which was fitted to BlazePose's keypoints.
    For the second, the pose is fitted again to the keypoints that are scored. The third [T, 2]
    has the errors of the knees' angles in the image, in degrees.
    """
    folder, detections = _data() / "phone" / take, detections_of(f"phone/{take}")
    truth, lens = np.load(folder / "truth.npz"), json.loads((folder / "camera.json").read_text())
    (view,), names = detections.views, detections.joint_names
    times = view.frames / detections.fps
    rows = (view.counts > 0) & (times >= truth["times"][0]) & (times <= truth["times"][-1])
    landmarks = view.landmarks[:][view.starts[:-1][rows]]
    keypoints = to_joint_centres(landmarks, names)[0] if anatomy else landmarks
    order = truth["joint_names"].tolist()
    pixels = keypoints[:, [names.index(name) for name in order], :2]
    flat = truth["positions"].reshape(len(truth["times"]), -1)
    points = resample(times[rows], truth["times"], flat).reshape(len(pixels), -1, 3)
    matrix, distortion = np.array(lens["matrix"]), np.array(lens["distortions"])
    camera = Camera(take, matrix, distortion, np.eye(3), np.zeros(3))
    plane = camera.normalise(pixels)

    def local(pose: np.ndarray) -> np.ndarray:
        return points @ Rotation.from_rotvec(pose[:3]).as_matrix().T + pose[3:]

    def residuals(pose: np.ndarray) -> np.ndarray:
        return 1000 * (plane * local(pose)[..., 2:] - local(pose)[..., :2])

    stated = np.array(lens["fitted_rotation"] + lens["fitted_translation"])
    fitted = least_squares(
        lambda pose: np.nan_to_num(residuals(pose)).ravel(), stated, loss="soft_l1", f_scale=20
    )
    true = local(fitted.x)
    knees = _knee_angles(plane, order) - _knee_angles(true[..., :2] / true[..., 2:], order)
    return length(residuals(stated)), length(residuals(fitted.x)), np.abs(knees)


def _knee_angles(points: np.ndarray, names: list[str]) -> np.ndarray:
    """[T, 2] the signed degrees from each thigh to its shank, in an image."""
    hips, knees, ankles = (
        points[:, [names.index(name) for name in both_sides(part)]] @ [1, 1j]
        for part in ("hip", "knee", "ankle")
    )
    return np.degrees(np.angle((ankles - knees) / (knees - hips)))


def zju_disagreement(anatomy: bool) -> np.ndarray:
    """Mean mm between the limb joints of disjoint pairs: as triangulated, and as fitted."""

    frames = 1 + max(view.frames[-1] for view in detections_of("zju").views)

    def limbs(cameras: tuple[str, ...]) -> np.ndarray:
        matches = matches_of("zju", cameras)
        first = mocap.triangulate(matches, mocap.TriangulateSettings(anatomy=anatomy))
        points = np.full((2, frames, len(LIMB_JOINTS), 3), np.nan)
        for own, motion in zip(points, (first, _capture(matches, anatomy)), strict=True):
            track, columns = motion.people["0"], [*map(motion.joint_names.index, LIMB_JOINTS)]
            own[track.frames] = track.positions[:][:, columns]
        return points

    distances = [length(limbs(a) - limbs(b)) for a, b in _ZJU_SPLITS]
    return 1000 * np.nanmean(distances, axis=(0, 2, 3))


def walk_figures(anatomy: bool) -> dict[str, list[float]]:
    """The figures of opencap-walk, each for the left and the right side."""
    body = _capture(matches_of("opencap-walk"), anatomy)
    track, angles, times = body.people["0"], body.coordinates("0"), body.times("0")
    points = dict(zip(body.joint_names, track.positions[:].swapaxes(0, 1), strict=True))
    is_standing = times < times[0] + _STANDING_SECONDS
    tree, figures = tree_of(track.shape), []
    for index, side in enumerate(SIDES):
        knee, ankle, adduction = (
            angles[f"{name}_{side[0]}"] for name in ("knee_angle", "ankle_angle", "hip_adduction")
        )
        is_down = track.contacts[:][:, index].max(axis=1) > 0.5
        toe_offs = np.flatnonzero(is_down[:-1] & ~is_down[1:])
        near = [np.abs(times - times[row]) < 0.1 for row in toe_offs]
        foot = np.nanmedian(length(points[f"{side}_big_toe"] - points[f"{side}_heel"]))
        toes = tree.segments[tree.names.index(f"toes_{side[0]}")]
        figures.append(
            {
                "heel to big toe, mm": 1000 * foot,
                "the model's heel to its toes' joint, mm": 1000 * toes.before[0, 3],
                "standing knee flexion, degrees": np.nanmean(knee[is_standing]),
                "standing dorsiflexion, degrees": np.nanmean(ankle[is_standing]),
                "plantar flexion at toe-off, degrees": -np.median([ankle[r].min() for r in near]),
                "range of hip adduction, degrees": np.nanmax(adduction) - np.nanmin(adduction),
            }
        )
    return {name: [side[name] for side in figures] for name in figures[0]}


def _figures(anatomy: bool) -> dict[str, str]:
    figures = {}
    for take in ("walk", "squat"):
        stated, fitted, knees = map(np.nanmean, phone_errors(take, anatomy))
        figures[f"phone/{take}: mm from the markers' joint centres, stated camera"] = [stated]
        figures[f"phone/{take}: the same, camera fitted again"] = [fitted]
        figures[f"phone/{take}: degrees of error in the knee's angle in the image"] = [knees]
    triangulated, body = zju_disagreement(anatomy)
    figures["zju: mm between disjoint pairs, triangulated"] = [triangulated]
    figures["zju: the same, fitted body"] = [body]
    figures |= {f"opencap-walk: {name}": sides for name, sides in walk_figures(anatomy).items()}
    return {name: " / ".join(f"{value:.1f}" for value in own) for name, own in figures.items()}


def main() -> None:
    without, moved = _figures(False), _figures(True)
    publish(
        "Against markers",
        "The map to joint centres on real footage",
        ["", "keypoints", "joint centres"],
        [[name, without[name], moved[name]] for name in moved],
        "None of this footage was trained on. The phone's errors are in the image, at the person. "
        "Its stated camera was fitted to the unmoved keypoints. Two figures are left / right.",
    )


if __name__ == "__main__":
    main()
