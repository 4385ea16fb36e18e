import contextlib
import re
from dataclasses import replace

import numpy as np
import pytest

from calib.errors import CalibrationError
from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.pipeline.export import export
from mocap.skeleton import BODY_JOINTS, LIMB_JOINTS


@pytest.mark.parametrize("up", [(0, 0, 1), (0, -1, 0), (1, 0, 0)])
def test_a_trc_with_another_up_keeps_its_axes(walker, tmp_path, up):
    motion = walker(up=up)
    (path,) = export(replace(motion, up=np.array([0, 1.0, 0])), tmp_path)
    back = import_path(path)
    assert back.up.tolist() == list(up)
    np.testing.assert_allclose(back.people["0"].positions, motion.people["0"].positions, atol=1e-6)
    assert import_path(path, up="-z").up.tolist() == [0, 0, -1]


@pytest.mark.parametrize("kind", ["trc", "c3d", "bvh"])
def test_somebody_lying_down_does_not_change_the_up_axis(walker, pose_body, tmp_path, kind):
    motion = walker(5)
    lying = replace(motion.people["0"], positions=pose_body(5, lean=-90) - [0, 0, 0.85])
    back = import_path(export(replace(motion, people={"0": lying}), tmp_path, kind)[0])
    assert back.up.tolist() == ([0, 0, 1] if kind == "c3d" else [0, 1, 0])


@pytest.mark.parametrize("metres", [1, 0.01, 0.001, 0.0254, 0.0254 / 0.45])
def test_the_unit_of_a_bvh_is_found_from_the_limbs(walker, tmp_path, metres):
    motion = walker(5)
    scaled = replace(motion.people["0"], positions=motion.people["0"].positions / metres)
    (path,) = export(replace(motion, people={"0": scaled}), tmp_path, "bvh")
    hip = import_path(path).joint_names.index("left_hip")
    assert import_path(path).people["0"].positions[0, hip, 1] == pytest.approx(0.95, abs=0.01)
    assert import_path(path, units="cm").people["0"].positions[0, hip, 1] == pytest.approx(
        0.0095 / metres, 0.01
    )


def test_a_size_that_fits_no_unit_is_not_guessed(walker, tmp_path):
    motion = walker(5)
    scaled = replace(motion.people["0"], positions=motion.people["0"].positions * 3.6)
    with pytest.raises(MocapError, match=r"no usual one fits.*`units=0\.2"):
        import_path(export(replace(motion, people={"0": scaled}), tmp_path)[0])


def test_an_implausible_stated_unit_is_corrected(walker, tmp_path, write_text):
    (path,) = export(walker(5), tmp_path)
    right = import_path(path)
    wrong = import_path(write_text("b.trc", path.read_text().replace("\tm\t", "\tmm\t")))
    assert np.array_equal(wrong.people["0"].positions, right.people["0"].positions)
    assert "`units=`" in wrong.notes[0]


@pytest.mark.parametrize("kind", ["trc", "c3d", "bvh", "csv"])
def test_a_corrupt_file_gives_a_result_or_a_message(walker, tmp_path, kind):
    (path,) = export(walker(3), tmp_path, kind)
    whole, rng = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(0)
    results = 0
    for trial in range(60):
        damaged = whole[: rng.integers(len(whole))].copy() if trial % 3 == 0 else whole.copy()
        damaged[rng.integers(len(damaged), size=2)] = rng.integers(
            *((48, 58) if trial % 2 else (0, 256)), size=2
        )
        path.write_bytes(damaged.tobytes())
        with contextlib.suppress(MocapError, CalibrationError):
            results += not np.isinf(import_path(path).people["0"].positions).any()
    assert 0 < results < 60


@pytest.fixture
def write_trc(write_text):
    """Writes named points [T, J, 3] in metres."""

    def write(names, points, encoding="utf-8"):
        rows = [[i + 1, i / 30, *row.ravel()] for i, row in enumerate(points)]
        rows = [["DataRate", "Units"], [30, "m"], ["Frame#", "Time", *names], *rows]
        return write_text("a.trc", "\n".join("\t".join(map(str, row)) for row in rows), encoding)

    return write


@pytest.mark.parametrize("separator", [":", "_"])
def test_each_subject_in_a_file_is_a_person(walker, write_trc, y_up, separator):
    first = y_up(walker(5).people["0"].positions)
    names = [f"{who}{separator}{joint}" for who in ("Ann", "Bob") for joint in BODY_JOINTS]
    points = np.concatenate([first, first + np.float32([1, 0, 0]), first[:, :1]], axis=1)
    motion = import_path(write_trc([*names, f"Box{separator}M1"], points))
    assert (motion.joint_names, list(motion.people)) == (BODY_JOINTS, ["0", "1"])
    np.testing.assert_allclose(motion.people["1"].positions, first + np.float32([1, 0, 0]))
    assert "Ann, Bob" in motion.notes[0] and "left out: 1" in motion.notes[0]


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("up", [(0, 0, 1), (0, 1, 0), (0, -1, 0)])
def test_up_is_found_from_legs_alone_and_from_unnamed_markers(walker, write_trc, up, named):
    legs = [i for i, name in enumerate(BODY_JOINTS) if re.search("hip|knee|ankle|heel", name)]
    names = [BODY_JOINTS[i] if named else f"M{i}" for i in legs]
    motion = import_path(write_trc(names, walker(up=up).people["0"].positions[:, legs]))
    assert motion.up.tolist() == list(up)
    assert any("`up=`" in note for note in motion.notes) == (up != (0, 1, 0))


def test_lying_with_the_feet_near_the_origin_is_not_standing(pose_body, write_trc, y_up):
    lying = y_up(pose_body(5, lean=-90, heading=90) - [0, 1.05, 0.85])
    assert 0.1 < lying[0, :, 2].min() < 0.2
    assert import_path(write_trc(BODY_JOINTS, lying)).up.tolist() == [0, 1, 0]


def test_a_code_page_is_noted_and_can_be_named(walker, write_trc, y_up):
    name = "\u0433\u0440\u0443\u0434\u044c"
    path = write_trc([name, *BODY_JOINTS[1:]], y_up(walker(2).people["0"].positions), "cp1251")
    assert any("`encoding=" in note for note in import_path(path).notes)
    motion = import_path(path, encoding="cp1251")
    assert motion.joint_names[0] == name
    assert not any("`encoding=" in note for note in motion.notes)
    with pytest.raises(CalibrationError, match="Unknown encoding"):
        import_path(path, encoding="hex")


def test_doubled_tabs_in_a_trc_header(write_text):
    text = "DataRate\tNumFrames\tUnits\n 50\t\t 1\t\t cm\nFrame#\tTime\tA\n1\t0\t100\t200\t300"
    assert import_path(write_text("a.trc", text)).people["0"].positions.tolist() == [[[1, 2, 3]]]


@pytest.mark.parametrize("suffix", [".csv", ".npy"])
def test_freemocaps_body_is_read_with_its_videos_rate(walker, tmp_path, encode, suffix):
    from mocap.io.layouts import LAYOUTS

    names, body = LAYOUTS["blazepose33"], walker(4).people["0"].positions
    points = np.full((4, 33, 3), np.nan)
    for joint in LIMB_JOINTS:
        points[1:, names.index(joint)] = body[1:, BODY_JOINTS.index(joint)]
    for folder in ("output_data", "synchronized_videos"):
        (tmp_path / folder).mkdir()
    encode(tmp_path / "synchronized_videos/a.mp4", np.zeros((2, 16, 16, 3), np.uint8), fps=25)
    header = ",".join(f"body_{name}_{axis}" for name in names for axis in "xyz")
    rows = [",".join(map(str, row.ravel() * 1000)).replace("nan", "") for row in points]
    for part in ("body", "left_hand"):
        path = tmp_path / "output_data" / f"mediapipe_{part}_3d_xyz{suffix}"
        np.save(path, points * 1000) if suffix == ".npy" else path.write_text(
            "\n".join([header, *rows])
        )
    motion = import_path(tmp_path)
    assert (motion.joint_names, motion.fps, list(motion.people)) == (names, 25, ["0"])
    np.testing.assert_allclose(motion.people["0"].positions, points[1:], 1e-6)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.fbx", b"Kaydara FBX\0", "an FBX file"),
        ("a.trc", b"PK\3\4\0\0\0\1" + bytes(range(256)), "a zip archive"),
        ("a.pkl", b"\x80\4\x95\0", "a Python pickle"),
    ],
)
def test_a_known_format_that_is_not_read_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises((MocapError, CalibrationError), match=message):
        import_path(tmp_path / name)
