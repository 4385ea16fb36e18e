"""Calibration and sync on the real data: `make test-calibration` publishes the figures."""

from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import mocap
from benchmarks.results import publish
from calib import find_calibration, read_rig, rotations
from calib.boards.board import Board
from calib.boards.calibration import board_poses, calibrate_intrinsics
from calib.bundle import IntrinsicsPrior, Observations, RigidBodies, bundle_adjust
from calib.camera import at_origin
from mocap.io.frame_range import cut
from mocap.io.video.sources import find_sources
from mocap.research.evaluation.datasets import load_benchmark
from mocap.research.evaluation.protocol import score
from mocap.rig.from_board import detect_board
from mocap.rig.from_people import calibrate_people
from mocap.rig.sync.offsets import find_offsets
from mocap.skeleton import LIMB_JOINTS
from mocap.stages.matching.stage import match
from mocap.stages.triangulation.stage import triangulate


@pytest.fixture(scope="module")
def figures():
    """Each result by what was measured. They are published after the last test."""
    rows = {}
    yield rows
    note = (
        "Sync by sound, drift, bumps, mirroring, fisheye lenses and the printed board are tested "
        "on made-up recordings alone. The readers for Vicon, Panoptic, EasyMocap, Anipose and "
        "FreeMoCap are checked without footage."
    )
    header, command = ["what", "result"], "make test-calibration"
    publish("Cameras and matching", "Calibration", header, rows.items(), note, command)


def centres(rig):
    return np.array([camera.centre for camera in rig.cameras])


def spacing(rig):
    return pdist(centres(rig))


def test_charuco_agrees_with_caliscope(data, tmp_path, command, figures):
    table = command("calibrate", "board", data / "charuco" / "videos").out
    errors = [float(line.split()[2]) for line in table.splitlines() if line.startswith("cam_")]
    ratios = spacing(read_rig(tmp_path / "mocap-out")) / spacing(read_rig(data / "charuco"))
    figures["ChArUco videos"] = (
        f"{min(errors):.1f} to {max(errors):.1f} px RMS; "
        f"cameras' distances within {np.abs(ratios - 1).max():.1%} of Caliscope's"
    )
    assert len(errors) == 4 and max(errors) < 1 and np.abs(ratios - 1).max() < 0.02


@pytest.fixture(scope="module")
def treadmill(data):
    board, folder = Board(5, 8, 0.06, None), data / "treadmill-one"
    views, _ = detect_board(find_sources(folder / "checkerboard" / "intrinsics"), board, None)
    return board, views, read_rig(folder)


def test_treadmill_focal_lengths_agree_with_qualisys(treadmill, figures):
    board, views, qualisys = treadmill
    pairs = zip(calibrate_intrinsics(views, board).rig.cameras, qualisys.cameras, strict=True)
    worst = max(abs(ours.focal / theirs.focal - 1) for ours, theirs in pairs)
    figures["checkerboard photos"] = f"focal lengths within {worst:.1%} of Qualisys's"
    assert worst < 0.02


def test_qualisys_distortion_is_not_scaled_by_64(treadmill):
    board, views, qualisys = treadmill

    def error(view, camera, divisor):
        camera = at_origin(replace(camera, distortion=camera.distortion / divisor))
        poses = board_poses(camera, board, view.detected)
        orientations, positions = (
            np.array([getattr(p, k) for p in poses]) for k in ("rotation", "translation")
        )
        seen, free = Observations(view.detected[:, :, None], 0.5), IntrinsicsPrior(camera, 1, 0, 1)
        return np.nanmean(
            bundle_adjust(
                [free], [camera], RigidBodies(board.corners, orientations, positions), seen
            ).errors
        )

    pairs = list(zip(views, qualisys.cameras, strict=True))
    written, divided = (np.array([error(*pair, d) for pair in pairs]) for d in (1, 64))
    assert written.mean() < divided.mean()


@pytest.mark.parametrize("lenses", ["given", "estimated"])
def test_shelf_from_its_people(data, lenses, figures):
    shelf = load_benchmark("shelf", data)
    rig = calibrate_people(shelf.detections, 1.75, shelf.rig if lenses == "given" else None).rig
    pairs = zip(rig.cameras, shelf.rig.cameras, strict=True)
    orientations = [a.rotation.T @ b.rotation for a, b in pairs]
    worst = max(rotations.degrees_between(a, b) for a in orientations for b in orientations)
    ours, theirs = (centres(r) - centres(r).mean(0) for r in (rig, shelf.rig))
    rotation = rotations.nearest(theirs.T @ ours)
    scale = (theirs * (ours @ rotation.T)).sum() / (ours**2).sum()
    shift = centres(shelf.rig).mean(0) - scale * rotation @ centres(rig).mean(0)
    rigs = (rig.transformed(scale, rotation, shift), shelf.rig)
    found, true = (score(triangulate(match(shelf.detections, r)), shelf).pcp for r in rigs)
    figures[f"Shelf from its people, intrinsics {lenses}"] = (
        f"rotations within {worst:.1f} degrees; PCP {found - true:+z.1f} from the true rig's"
    )
    assert found > true - 1 and rotation[2, 2] > np.cos(np.radians(2))
    assert worst < (1 if lenses == "given" else 4)


@pytest.mark.parametrize("calibrated", [True, False])
def test_shelf_is_synced_to_the_frame(data, calibrated, figures):
    shelf, late = load_benchmark("shelf", data), [0, 50, -50, 13, -31]
    pairs = zip(shelf.detections.views, late, strict=True)
    shifted = replace(shelf.detections, views=[replace(v, frames=v.frames - n) for v, n in pairs])
    found = find_offsets(shifted, shelf.rig if calibrated else None)
    worst = np.abs(np.array(list(found.offsets.values())) * 25 - late).max()
    rig = "with" if calibrated else "without"
    figures[f"Shelf shifted by up to 2 s, {rig} its rig"] = f"found within {worst:.2f} frames"
    assert worst < 0.25


def limb_joints(motion, first=0):
    """[1000, 12, 3] the main person's, with `first` added to the frame numbers."""
    track, joints = motion.people["0"], np.full((1000, len(LIMB_JOINTS), 3), np.nan)
    columns = [motion.joint_names.index(name) for name in LIMB_JOINTS]
    joints[track.frames + first] = track.positions[:, columns]
    return joints


def distance_after_similarity(ours, theirs):
    known = np.isfinite(ours + theirs).all(-1)
    ours, theirs = (x[known] - x[known].mean(0) for x in (ours, theirs))
    ours = ours @ rotations.nearest(theirs.T @ ours).T
    return np.linalg.norm(ours * (ours * theirs).sum() / (ours**2).sum() - theirs, axis=-1).mean()


def detect_take(folder):
    rig = read_rig(find_calibration(folder))
    return mocap.detect(folder / "videos", rig=rig), rig


@pytest.mark.parametrize("name", ["shelf", "campus"])
def test_the_check_leaves_a_sound_rig_alone(data, name):
    checked = load_benchmark(name, data)
    off = replace(checked.take, sync="none", rig="fixed")
    plain = checked.from_inputs(*checked.unprepared, off, checked.truth)
    after, before = (score(triangulate(match(x.detections, x.rig)), x) for x in (checked, plain))
    assert after.pcp > before.pcp - 0.1


def test_three_shelf_cameras_with_one_late_and_one_rotated(data, figures):
    clean = load_benchmark("shelf", data).with_cameras(("Camera0", "Camera1", "Camera2"))
    (a, b, c), (*others, last) = clean.detections.views, clean.rig.cameras
    turn = rotations.from_vector(np.radians([0, 2.0, 0]))
    last = replace(last, rotation=turn @ last.rotation, translation=turn @ last.translation)
    detections = replace(clean.detections, views=(a, replace(b, frames=b.frames + 3), c))
    faulty = detections, replace(clean.rig, cameras=(*others, last))
    true, corrected, left = (
        score(triangulate(matches), clean).to_dict()
        for matches in (
            match(clean.detections, clean.rig),
            mocap.match(*faulty),
            mocap.match(*faulty, sync="none", rig_mode="fixed"),
        )
    )
    figures["three of Shelf's cameras, one late and one rotated"] = (
        f"PCP {left['pcp']:.1f}; corrected {corrected['pcp']:.1f}; sound {true['pcp']:.1f}"
    )
    assert corrected["pcp"] > true["pcp"] - 0.5 and corrected["mpjpe_mm"] < true["mpjpe_mm"] + 3


def test_the_treadmills_cameras_are_corrected(data, figures):
    detections, rig = detect_take(data / "treadmill-one")
    errors = []
    for options in {"sync": "none", "rig_mode": "fixed"}, {}:
        matches = mocap.match(detections, rig, **options)
        columns = [matches.joint_names.index(name) for name in LIMB_JOINTS]
        points = triangulate(matches).people["0"].positions[:, columns]
        keypoints = matches.people["0"].keypoints[:, :, columns]
        metres = [
            np.linalg.norm(camera.project(points) - keypoints[:, v, :, :2], axis=-1)
            * np.linalg.norm(points - camera.centre, axis=-1)
            / camera.focal
            for v, camera in enumerate(matches.rig.cameras)
        ]
        errors.append(1000 * np.nanmean(metres))
    figures["`treadmill-one`"] = f"reprojection error {errors[0]:.0f} mm; corrected {errors[1]:.0f}"
    assert errors[1] < 0.7 * errors[0]


def test_opencaps_phones_are_synchronised(data, figures):
    detections, rig = detect_take(data / "opencap-walk")
    reference = np.load(data / "opencap-walk" / "reference.npz")
    columns = [list(reference["joint_names"]).index(name) for name in LIMB_JOINTS]
    distances = []
    for sync in "none", None:
        motion = triangulate(mocap.match(detections, rig, sync=sync))
        ours = limb_joints(mocap.refine(mocap.complete(mocap.mask(motion))))[reference["frames"]]
        gaps = np.linalg.norm(ours - reference["positions"][:, columns], axis=-1)
        distances.append(1000 * np.nanmean(gaps))
    figures["`opencap-walk`"] = (
        f"{distances[0]:.0f} mm from OpenCap's result; synchronised {distances[1]:.0f}"
    )
    assert distances[1] < 0.8 * distances[0]


def test_any_three_zju_views_calibrate_themselves(data, figures):
    detections, rig = detect_take(data / "zju")
    whole = limb_joints(triangulate(mocap.match(detections, rig)))
    for views, starts in zip(
        combinations(detections.views, 3), permutations((0, 17, 41)), strict=False
    ):
        late = []
        for view, start in zip(views, starts, strict=True):
            (view,) = cut(replace(detections, views=(view,)), range(start, 1000)).views
            late.append(replace(view, frames=view.frames - start, times=view.times - view.times[0]))
        take = replace(detections, views=tuple(late))
        given, found = mocap.match(take, rig), mocap.match(take, None, height=1.75)
        true, ours = (
            1000 * distance_after_similarity(limb_joints(triangulate(x), starts[0]), whole)
            for x in (given, found)
        )
        sigmas = [x["focal_sigma"] for x in found.stats["calibrated_from_people"].values()]
        errors = [
            a.focal / b.focal - 1 for a, b in zip(found.rig.cameras, given.rig.cameras, strict=True)
        ]
        figures[f"`--height` on `zju`'s cameras {', '.join(view.name for view in views)}"] = (
            f"{ours:.0f} mm from four calibrated ones; "
            f"focal lengths within {np.abs(errors).max():.0%}"
        )
        assert ours < true + 3 and (np.abs(errors) < 3 * np.array(sigmas)).all()
