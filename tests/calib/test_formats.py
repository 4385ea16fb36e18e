import json
import re
from dataclasses import replace

import cv2
import numpy as np
import pytest

from calib import CalibrationError, Rig, find_calibration, read_rig, rotations, write_rig
from calib.formats import read_intrinsics


def ideal(rig):
    return replace(rig, cameras=tuple(replace(c, distortion=np.zeros(5)) for c in rig.cameras))


def projections(rig, folder, row=lambda values: " ".join(map(str, values)), scale=1.0):
    folder.mkdir(exist_ok=True)
    for camera in rig.cameras:
        matrix = scale * camera.matrix @ np.column_stack([camera.rotation, camera.translation])
        (folder / f"P{camera.name[3:]}.txt").write_text("\n".join(map(row, matrix.tolist())))
    return folder


def panoptic(rig):
    def entry(c):
        pose = {"R": c.rotation.tolist(), "t": (100 * c.translation[:, None]).tolist()}
        return {"name": c.name, "K": c.matrix.tolist(), "distCoef": c.distortion.tolist(), **pose}

    return json.dumps({"cameras": [entry(c) for c in rig.cameras]})


def voxelpose(rig):
    def entry(c):
        lens = dict(
            zip(["fx", "fy", "cx", "cy"], c.matrix[[0, 1, 0, 1], [0, 1, 2, 2]], strict=True)
        )
        terms = {"k": c.distortion[[0, 1, 4]].tolist(), "p": c.distortion[2:4].tolist()}
        return {"R": c.rotation.tolist(), "T": (1000 * c.centre).tolist(), **lens, **terms}

    return json.dumps({c.name: entry(c) for c in rig.cameras})


def caliscope(rig):
    tables = [
        f"[cameras.{c.name[3:]}]\nrotation_count = 1\nmatrix = {c.matrix.tolist()}\n"
        f"distortions = {c.distortion.tolist()}\ntranslation = {c.translation.tolist()}\n"
        f"rotation = {(c.rotation if i else rotations.to_vector(c.rotation)).tolist()}\n"
        for i, c in enumerate(rig.cameras)
    ]
    lens = f'rotation_count = 0\nmatrix = {rig.cameras[0].matrix.tolist()}\nrotation = "null"'
    return "".join(tables) + f"[cameras.7]\n{lens}\n"


def qualisys(rig):
    def entry(c):
        rows = c.rotation * [[1], [-1], [-1]]
        pose = {f"r{i + 1}{j + 1}": rows[i, j] for i in range(3) for j in range(3)}
        pose |= dict(zip("xyz", 1000 * c.centre, strict=True))
        keys = ["focalLengthU", "focalLengthV", "centerPointU", "centerPointV"]
        values = c.matrix[[0, 1, 0, 1], [0, 1, 2, 2]] + [0, 0, 16, 0]
        lens = dict(zip(keys, 64 * values, strict=True))
        keys = [f"{k}Distortion{n}" for k, n in ("r1", "r2", "t1", "t2", "r3")]
        keys = [{"r": "radial", "t": "tangental"}[key[0]] + key[1:] for key in keys]
        lens |= dict(zip(keys, c.distortion, strict=True))
        pose, lens = (" ".join(f'{k}="{v}"' for k, v in x.items()) for x in (pose, lens))
        view = '<fov_video left="16" top="0" right="1295" bottom="719"/>'
        return f'<camera serial="{c.name}">{view}<transform {pose}/><intrinsic {lens}/></camera>'

    cameras = "".join(map(entry, rig.cameras)) + '<camera active="0" serial="off"/>'
    return f"<?xml version='1.0'?><calibration><cameras>{cameras}</cameras></calibration>"


WRITERS = [panoptic, voxelpose, caliscope, qualisys]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("writer", WRITERS)
def test_formats_are_detected_by_content_and_give_metres(
    tmp_path, rig, same_view, writer, encoding
):
    (tmp_path / "any.txt").write_text(writer(rig), encoding=encoding, newline="\r\n")
    found = read_rig(tmp_path / "any.txt")
    same_view(found, rig)
    assert found.metric and found.unposed == (("7",) if writer is caliscope else ())


def test_vicon_distortion_goes_from_distorted_to_ideal_pixels(tmp_path):
    terms = np.array([2.6e-7, 6.3e-14, 8e-20])
    (tmp_path / "a.xcp").write_text(
        '<Cameras><Camera DEVICEID="21" SENSOR_SIZE="1920 1080"><KeyFrames><KeyFrame '
        'FOCAL_LENGTH="1285" ORIENTATION="0.70710678 0 0 0.70710678" POSITION="0 -3000 1000" '
        'PRINCIPAL_POINT="960 540" VICON_RADIAL2="Vicon3Parameter 960 540 2.6e-7 6.3e-14 8e-20"'
        "/></KeyFrames></Camera></Cameras>"
    )
    camera = read_rig(tmp_path / "a.xcp").cameras[0]
    np.testing.assert_allclose(camera.project(np.array([0, 0, 1.0])), [960, 540], atol=1e-4)
    for seen in (200, 500, 900):
        straight = seen * (1 + terms @ float(seen) ** np.array([2, 4, 6]))
        pixel = camera.project(np.array([3 * straight / 1285, 0, 1]))
        assert pixel[0] == pytest.approx(960 + seen, abs=0.5)


@pytest.mark.parametrize("scale", [1, -0.004])
@pytest.mark.parametrize(
    "row",
    [
        lambda v: ",".join(map(str, v)),
        lambda v: ", ".join(map(str, v)) + "\n",
        lambda v: "\t".join(map(str, v)).replace(".", ","),
        lambda v: ";".join(map(str, v)).replace(".", ",") + ";",
        str,
    ],
)
def test_projection_matrices(tmp_path, rig, same_view, row, scale):
    folder = projections(rig, tmp_path / "Calibration", row, scale)
    for path in (folder, folder / "P2.txt"):
        same_view(read_rig(path), ideal(rig))
    assert read_rig(folder).names == ("1", "2", "10") and not read_rig(folder).metric


@pytest.mark.parametrize(("format", "name"), [("toml", "a.toml"), ("easymocap", "yaml")])
@pytest.mark.parametrize("seed", range(3))
def test_round_trip_keeps_unit_and_up(
    tmp_path, rig, same_view, random_rotation, format, name, seed
):
    turned = rig.transformed(1, random_rotation(np.random.default_rng(seed)))
    turned = replace(turned, metric=bool(seed))
    for file in write_rig(turned, tmp_path / name, format):
        found = read_rig(file)
        same_view(found, turned)
        assert (found.names, found.metric) == (rig.names, bool(seed))
        assert found.cameras[0].size == (1280, 720)
        np.testing.assert_allclose(found.up, turned.up)


def test_opencv_reads_the_easymocap_files(tmp_path, rig):
    write_rig(rig, tmp_path, "easymocap")
    intri, extri = (cv2.FileStorage(str(tmp_path / n), 0) for n in ("intri.yml", "extri.yml"))
    assert intri.getNode("names").at(2).string() == "cam10"
    np.testing.assert_allclose(intri.getNode("K_cam2").mat(), rig.cameras[1].matrix)
    np.testing.assert_allclose(extri.getNode("T_cam1").mat()[:, 0], rig.cameras[0].translation)


def test_toml_holds_fisheyes_and_any_name(tmp_path, aim, same_view):
    odd = Rig((aim('K\u00fcche "1"\n[x]', (1, 2, 1), 400, (0.05, -0.01, 0, 0), fisheye=True),))
    write_rig(odd, tmp_path / "a.toml")
    same_view(read_rig(tmp_path / "a.toml"), odd)
    assert read_rig(tmp_path / "a.toml").names == odd.names
    with pytest.raises(CalibrationError, match="fisheye"):
        write_rig(odd, tmp_path, "easymocap")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("900.0", "nan", "not a finite number"),
        ("900.0", "-900.0", "positive focal"),
        ("900.0", '"x"', "other than numbers"),
        ('"cam2"', '"cam1"', "2 cameras are named 'cam1'"),
        ("translation", "shift", "translation of camera cam1 is missing"),
        ("fisheye = false", "fisheye = true", "5 terms"),
        ("[cam_1]", "[cam_1", "line"),
    ],
)
def test_an_error_names_its_cause_and_file(tmp_path, rig, old, new, message):
    (path,) = write_rig(rig, tmp_path / "a.toml")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(CalibrationError, match=rf"a\.toml.*{message}"):
        read_rig(path)


@pytest.mark.parametrize("writer", [*WRITERS, "toml", "easymocap"])
def test_a_corrupted_file_gives_a_rig_or_a_message(tmp_path, rig, writer):
    path = tmp_path / "a.txt"
    if isinstance(writer, str):
        path = write_rig(rig, tmp_path / "a", writer)[0]
    text, rng = path.read_text() if path.exists() else writer(rig), np.random.default_rng(0)
    words, refused = list(re.finditer(r"[\w.-]+|\S", text)), 0
    for index in rng.choice(len(words), 20):
        new = rng.choice(["", "[]", "0", '"x"', "{}", "null", "1e999"])
        path.write_text(text[: words[index].start()] + new + text[words[index].end() :])
        try:
            assert all(np.isfinite(c.centre).all() for c in read_rig(path).cameras)
        except CalibrationError as error:
            refused += path.name in str(error)
    assert refused >= 5


def test_intrinsics_alone_are_not_a_rig(tmp_path, rig):
    for position in (0.0, np.nan):
        cameras = tuple(replace(c, translation=np.full(3, position)) for c in rig.cameras)
        (path,) = write_rig(Rig(cameras), tmp_path / "a.toml")
        assert read_intrinsics(path).names == rig.names and find_calibration(tmp_path) is None
        with pytest.raises(CalibrationError, match="`intrinsics=`"):
            read_rig(path)


def test_find_calibration(tmp_path, rig):
    take, out = tmp_path / "take" / "videos", tmp_path / "out"
    take.mkdir(parents=True)
    for name, text in {"._a.toml": "[a]\nmatrix = 1", "notes.txt": "1 2 3", "b.json": "[]"}.items():
        (take / name).write_text(text)
    assert find_calibration(take) is None
    folder = projections(rig, take.parent / "Calibration")
    assert find_calibration(take) == folder / "P1.txt"
    (take.parent / "same.json").write_text(voxelpose(rig))
    assert find_calibration(take) == take.parent / "same.json"
    other = rig.transformed(shift=np.array([0.05, 0, 0]))
    (own,) = write_rig(other, out / "calibration.toml")
    with pytest.raises(CalibrationError, match=r"several calibrations.*`calib=`"):
        find_calibration(take, out)
    write_rig(other, own, about={"made_from": str(take)})
    assert find_calibration(take, out) == own


@pytest.mark.parametrize(
    ("name", "count", "metric"),
    [
        ("formats/calibration/anipose.toml", 7, False),
        ("formats/calibration/freemocap.toml", 3, False),
        ("formats/calibration/pose2sim.toml", 4, False),
        ("formats/calibration/easymocap/intri.yml", 11, False),
        ("formats/calibration/panoptic.json", 520, True),
        ("formats/calibration/vicon.xcp", 25, True),
        ("charuco/camera_array.toml", 4, True),
        ("treadmill-one/Calib.qca.txt", 4, True),
    ],
)
def test_real_files_have_cameras_that_face_one_space(data, name, count, metric):
    found = read_rig(data / name)
    assert (len(found.cameras), found.metric) == (count, metric)
    centres = np.array([c.centre for c in found.cameras])
    axes = np.array([c.rotation[2] for c in found.cameras])
    across = np.eye(3) - axes[:, :, None] * axes[:, None]
    focus = np.linalg.solve(across.sum(0), np.einsum("nij,nj->i", across, centres))
    towards = (focus - centres) / np.linalg.norm(focus - centres, axis=1, keepdims=True)
    assert np.median((towards * axes).sum(1)) > 0.9
    assert not metric or 0.5 < np.linalg.norm(focus - centres, axis=1).mean() < 8


@pytest.mark.parametrize("name", ["shelf", "campus"])
def test_a_benchmarks_two_files_are_one_rig(data, same_view, name):
    assert find_calibration(data / name / "keypoints") == data / name / f"calibration_{name}.json"
    same_view(read_rig(data / name / "Calibration"), read_rig(data / name), pixels=0.2)


def test_qualisys_is_as_pose2sim_converts_it_but_for_the_distortion(data, same_view):
    ours = read_rig(data / "treadmill-one")
    cameras = tuple(replace(c, distortion=c.distortion / 64) for c in ours.cameras)
    same_view(Rig(cameras), read_rig(data / "formats/calibration/pose2sim.toml"), pixels=0.01)


def test_tables_that_are_no_cameras_are_ignored(tmp_path, rig, same_view):
    (path,) = write_rig(rig, tmp_path / "a.toml")
    extra = "[stereo_0_1]\nrotation = [0, 0, 1]\ntranslation = [1, 0, 0]\n[floor]\nmatrix = [1]\n"
    path.write_text(path.read_text() + extra)
    same_view(read_rig(path), rig)


def test_easymocaps_distortion_may_be_called_d(tmp_path, rig, same_view):
    intri, _ = write_rig(rig, tmp_path, "easymocap")
    intri.write_text(intri.read_text().replace("dist_", "D_"))
    same_view(read_rig(intri), rig)


def test_a_bug_is_not_blamed_on_the_file(tmp_path, rig, monkeypatch):
    monkeypatch.setattr("calib.formats.toml_rigs.make_camera", lambda: None)
    with pytest.raises(TypeError):
        read_rig(write_rig(rig, tmp_path / "a.toml")[0])
