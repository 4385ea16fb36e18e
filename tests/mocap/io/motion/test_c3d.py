import struct
from dataclasses import replace

import ezc3d
import numpy as np
import pytest

from mocap.data import Source, Track
from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.pipeline.export import export
from mocap.skeleton import BODY_JOINTS

NTSC = 30000 / 1001
KNEE = BODY_JOINTS.index("right_knee")


@pytest.fixture
def foreign_c3d(tmp_path):
    """A file from ezc3d with analog data, a gap and an angle among its points."""
    file = ezc3d.c3d()
    file["parameters"]["POINT"]["RATE"]["value"] = [100]
    file["parameters"]["POINT"]["UNITS"]["value"] = ["cm"]
    file["parameters"]["POINT"]["LABELS"]["value"] = ["Ann:RKnee", "KneeAngles", "Knöchel"]
    file.add_parameter("POINT", "ANGLES", ["KneeAngles"])
    file["parameters"]["ANALOG"]["RATE"]["value"] = [1000]
    file["parameters"]["ANALOG"]["LABELS"]["value"] = ["Fx", "Fy"]
    points = np.random.default_rng(0).uniform(1, 99, (4, 3, 20))
    points[:3, 0, 4] = np.nan
    file["data"]["points"], file["data"]["analogs"] = points, np.ones((1, 2, 200))
    file.write(str(tmp_path / "a.c3d"))
    return tmp_path / "a.c3d", points[:3, [0, 2]].T / 100


def test_a_c3d_from_ezc3d(foreign_c3d):
    path, expected = foreign_c3d
    motion = import_path(path)
    assert (motion.joint_names, motion.fps) == (("right_knee", "knöchel"), 100)
    np.testing.assert_allclose(motion.people["0"].positions, expected, 1e-6)
    assert Source.GENERATED not in motion.people["0"].source
    path.write_bytes(path.read_bytes()[:-1100])
    assert "cut off" in import_path(path).notes[0]


@pytest.mark.parametrize("processor", [85, 86], ids=["DEC", "MIPS"])
@pytest.mark.parametrize("scale", [-1.0, 0.5], ids=["float", "integer"])
def test_a_c3d_from_another_processor(tmp_path, processor, scale):
    def words(*values):
        return struct.pack((">" if processor == 86 else "<") + "h" * len(values), *values)

    def real(value):
        dec = struct.pack("<f", value * 4)
        return struct.pack(">f", value) if processor == 86 else dec[2:] + dec[:2]

    header = b"\2\x50" + words(1, 0, 1, 1, 0) + real(scale) + words(3, 0) + real(50)
    parameters = bytes([1, 0x50, 1, processor]) + b"\5\xffPOINT" + words(3) + b"\0"
    parameters += b"\5\1UNITS" + words(8) + b"\xff\1\2mm\0"
    point = b"".join(map(real, (100, -200.5, 300, 0))) if scale < 0 else words(200, -401, 600, 0)
    content = b"".join(part.ljust(512, b"\0") for part in (header, parameters, point))
    (tmp_path / "a.c3d").write_bytes(content)
    motion = import_path(tmp_path / "a.c3d")
    assert motion.fps == 50
    np.testing.assert_allclose(motion.people["0"].positions, [[[0.1, -0.2005, 0.3]]], 1e-6)


def test_a_real_c3d_reads_as_in_ezc3d(data):
    path = data / "formats" / "motion" / "Eb015pi.c3d"
    motion = import_path(path)
    expected = ezc3d.c3d(str(path))["data"]["points"][:3].T / 1000
    np.testing.assert_allclose(motion.people["0"].positions, expected, atol=1e-6)
    assert "`mapping=`" in motion.notes[0]


def test_another_format_is_refused(write_text):
    with pytest.raises(MocapError, match=r"a\.c3d.*does not begin"):
        import_path(write_text("a.c3d", "PathFileType\t4\t(X/Y/Z)\tjump.trc\n"))


def test_ezc3d_reads_the_c3d_and_can_tell_generated_joints(motion, tmp_path):
    file, track = ezc3d.c3d(str(export(motion, tmp_path, "c3d")[0])), motion.people["0"]
    point = file["parameters"]["POINT"]
    assert (point["UNITS"]["value"], point["LABELS"]["value"][KNEE]) == (["mm"], "RKnee")
    assert point["RATE"]["value"] == pytest.approx([NTSC])
    assert file["header"]["points"]["first_frame"] == 300
    np.testing.assert_allclose(file["data"]["points"][:3].T / 1000, track.positions, atol=1e-6)
    signs = np.sign(file["data"]["meta_points"]["residuals"][0].T)
    assert np.array_equal(signs, np.array([-1, 1, 0])[track.source])


@pytest.mark.parametrize(
    ("count", "joints", "first"), [(70_000, 1, 5), (65_535, 1, 0), (4, 2, 70_000), (2, 300, 0)]
)
def test_round_trip_beyond_the_16_bit_and_8_bit_counters(motion, tmp_path, count, joints, first):
    positions = np.random.default_rng(0).normal(size=(count, joints, 3)).astype(np.float32)
    track = Track(first + np.arange(count), positions, np.ones((count, joints), np.uint8))
    names = tuple(f"p{i}" for i in range(joints))
    (path,) = export(replace(motion, joint_names=names, people={"0": track}), tmp_path, "c3d")
    back = import_path(path)
    assert back.joint_names == names
    assert np.array_equal(back.people["0"].frames, track.frames)
    np.testing.assert_allclose(back.people["0"].positions, positions, atol=1e-6)
    assert ezc3d.c3d(str(path))["data"]["points"].shape == (4, joints, count)


@pytest.mark.parametrize(
    ("offset", "value"),
    [(4, b"\2\0"), (4, b"\0\0"), (2, b"\0\0"), (12, bytes(4)), (16, b"\0\0"), (20, bytes(4))],
    ids=["channels for samples", "no analog", "no points", "no scale", "no start", "no rate"],
)
def test_the_parameters_make_up_for_a_wrong_header(foreign_c3d, offset, value):
    path, expected = foreign_c3d
    content = bytearray(path.read_bytes())
    content[offset : offset + len(value)] = value
    path.write_bytes(content)
    motion = import_path(path)
    assert motion.fps == 100
    np.testing.assert_allclose(motion.people["0"].positions, expected, 1e-6)


def test_a_wrong_y_screen_does_not_turn_a_walker_upside_down(motion, tmp_path):
    unnamed = replace(motion, joint_names=tuple(f"m{i}" for i in range(len(BODY_JOINTS))))
    path = export(unnamed, tmp_path, "c3d")[0]
    path.write_bytes(path.read_bytes().replace(b"+Z", b"-Z", 1))
    back = import_path(path)
    assert back.up.tolist() == [0, 0, 1]
    assert any("up is z" in note for note in back.notes)
