from dataclasses import replace

import numpy as np
import pytest

from mocap.body.stage import as_body
from mocap.data import Source, Track
from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.io.motion.bvh import parse_bvh
from mocap.pipeline.export import export
from mocap.rows import spill_to
from mocap.skeleton import BODY_JOINTS

NTSC = 30000 / 1001


@pytest.fixture
def motion(walker):
    """Two people, of whom the first has a generated knee and a gap in a wrist."""
    motion = walker(first=300, fps=NTSC, people=2)
    wrist, track = BODY_JOINTS.index("left_wrist"), motion.people["0"]
    track.source[3:6, BODY_JOINTS.index("right_knee")] = Source.GENERATED
    track.source[8, wrist], track.positions[8, wrist] = Source.MISSING, np.nan
    return motion


@pytest.fixture(scope="module")
def body(walker):
    return as_body(walker(first=300, people=2))


def bvh_joints(path):
    return parse_bvh(path.read_text(), "").forward()[0]


@pytest.mark.parametrize("kind", ["trc", "c3d", "csv"])
def test_round_trip_of_the_point_formats(motion, tmp_path, kind):
    export(motion, tmp_path, kind)
    back = import_path(tmp_path)
    assert (back.joint_names, back.fps, list(back.people)) == (BODY_JOINTS, NTSC, ["0", "1"])
    assert back.up.tolist() == ([0, 1, 0] if kind == "trc" else [0, 0, 1])
    for person, track in motion.people.items():
        expected = (
            track.positions[..., [0, 2, 1]] * [1, 1, -1] if kind == "trc" else track.positions
        )
        assert np.array_equal(back.people[person].frames, track.frames)
        np.testing.assert_allclose(back.people[person].positions, expected, atol=1e-6)
        source = np.minimum(track.source, Source.MEASURED) if kind == "trc" else track.source
        assert np.array_equal(back.people[person].source, source)


@pytest.mark.parametrize("kind", ["trc", "c3d", "bvh"])
@pytest.mark.parametrize("up", [(0, 0, -1), (0, -1, 0), (1, 0, 0), (0.2, -0.9, -0.4)])
def test_any_world_comes_out_upright_and_not_mirrored(walker, tmp_path, kind, up):
    back = import_path(export(walker(3, up=up), tmp_path, kind)[0])
    at = dict(zip(back.joint_names, back.people["0"].positions[0], strict=True))
    assert back.up.tolist() == ([0, 0, 1] if kind == "c3d" else [0, 1, 0])
    assert at["left_shoulder"] @ back.up == pytest.approx(1.45, abs=0.02)
    forward = np.cross(at["left_hip"] - at["right_hip"], back.up)
    assert forward @ (at["left_big_toe"] - at["left_ankle"]) > 0.01


def test_missing_frames_keep_the_timing(motion, tmp_path):
    track, kept = motion.people["0"], np.r_[0:20, 45:60]
    track = Track(track.frames[kept], track.positions[kept], track.source[kept])
    notes = []
    paths = export(replace(motion, people={"0": track}), tmp_path, "trc,c3d,bvh", notes=notes)
    trc, c3d, bvh = (import_path(path).people["0"] for path in paths)
    assert np.array_equal(trc.frames, track.frames)
    assert len(c3d.frames) == len(bvh.frames) == 60
    assert np.isnan(c3d.positions[20:45]).all() and np.isfinite(bvh.positions).all()
    assert "interpolated" in notes[0]


def test_blocks_and_spilling_change_no_byte(body, tmp_path, monkeypatch):
    whole = export(body, tmp_path / "whole", "all", ground=True, rate=24)
    monkeypatch.setattr("mocap.rows.BLOCK_ROWS", 17)
    with spill_to(tmp_path):
        parts = export(body, tmp_path / "parts", "all", ground=True, rate=24)
    assert len(whole) == 13
    assert [path.read_bytes() for path in whole] == [path.read_bytes() for path in parts]


def test_without_hips_the_point_formats_are_still_written(motion, tmp_path):
    notes = []
    for track in motion.people.values():
        track.positions[:, BODY_JOINTS.index("left_hip") :] = np.nan
    paths = export(motion, tmp_path, "all", ground=True, notes=notes)
    assert {path.suffix for path in paths} == {".trc", ".c3d", ".csv"}
    assert "both hips" in notes[0] and "No feet" in notes[1]


@pytest.mark.parametrize("kind", ["trc", "c3d", "csv", "bvh"])
def test_ground_moves_everybody_to_the_floor_by_one_transform(walker, tmp_path, kind):
    motion, notes = walker(20, people=2, up=(0.1, -1, 0.2)), []
    for track in motion.people.values():
        track.positions[:] += 4 - 1.3 * motion.up
    export(motion, tmp_path, kind, notes=notes)
    assert "`ground=True`" in notes.pop()
    export(motion, tmp_path, kind, ground=True, notes=notes)
    assert not any("`ground=True`" in note for note in notes)
    back = import_path(tmp_path)
    before, after = (
        np.array([t.positions[-1, m.joint_names.index("left_hip")] for t in m.people.values()])
        for m in (motion, back)
    )
    assert after @ back.up == pytest.approx(0.95, abs=0.08)
    assert np.linalg.norm(np.cross(after.mean(axis=0), back.up)) < 0.3
    assert np.linalg.norm(np.diff(after, axis=0)) == pytest.approx(
        np.linalg.norm(np.diff(before, axis=0)), abs=0.005
    )


def test_the_skeleton_has_fingers_only_if_they_were_asked_for(walker, with_fingers, tmp_path):
    motion = as_body(with_fingers(walker(5)))
    asked = replace(motion, settings={"hands": {}})
    for take, hands, count in ((motion, None, 22), (motion, True, 52), (asked, None, 52)):
        assert export(take, tmp_path, "bvh", hands=hands)[0].read_text().count("CHANNELS") == count


def test_everybody_is_on_one_timeline_even_if_exported_alone(body, tmp_path):
    first, second = map(bvh_joints, export(body, tmp_path, "bvh"))
    (alone,) = map(bvh_joints, export(body, tmp_path, "bvh", person=1))
    assert len(first) == len(second) == 60
    assert np.array_equal(second, alone) and (second[:10] == second[10]).all()


@pytest.mark.parametrize("ground", [False, True])
def test_a_range_is_a_part_of_the_whole(body, tmp_path, ground):
    whole = export(body, tmp_path / "whole", "bvh,csv", ground=ground, person="0")
    part = export(body, tmp_path / "part", "bvh,csv", ground=ground, person="0", range="320:345")
    np.testing.assert_allclose(bvh_joints(part[0]), bvh_joints(whole[0])[20:45], atol=1e-5)
    header, *rows = whole[1].read_text().splitlines()
    assert part[1].read_text().splitlines() == [header, *rows[20:45]]


def test_another_rate_keeps_the_times_and_the_motion(body, tmp_path):
    own = export(body, tmp_path / "own", "bvh", person="0")
    bvh, table = export(body, tmp_path / "fast", "bvh,csv", person="0", rate=60, range="301:")
    fast, slow = bvh_joints(bvh), bvh_joints(own[0])[1:]
    assert parse_bvh(bvh.read_text(), "").fps == 60
    np.testing.assert_allclose(fast[::2], slow, atol=1e-5)
    np.testing.assert_allclose(fast[1::2], (slow[1:] + slow[:-1]) / 2, atol=0.01)
    (table,) = export(body, tmp_path, "csv", person="0", rate=24, range="301:")
    times = np.loadtxt(table, delimiter=",", skiprows=1, usecols=1)
    assert times == pytest.approx(301 / 30 + np.arange(47) / 24)


def test_a_joint_between_two_frames_has_the_worse_source(motion, tmp_path):
    back = import_path(export(motion, tmp_path, "c3d", person="0", rate=2 * NTSC)[0]).people["0"]
    knee, wrist = (back.source[:, BODY_JOINTS.index(n)] for n in ("right_knee", "left_wrist"))
    assert np.flatnonzero(knee == Source.GENERATED).tolist() == list(range(5, 12))
    assert np.flatnonzero(wrist == Source.MISSING).tolist() == [15, 16, 17]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"person": "0,7"}, "no person '7'.*0, 1"),
        ({"person": 1, "range": "300:305"}, "310:360"),
        ({"rate": float("nan")}, "1 to 1000"),
        ({"bones": "maya"}, "mixamo or unreal"),
        ({"character": "absent.glb"}, "absent.glb is not a file"),
        ({"mapping": "bones.toml"}, "character"),
    ],
)
def test_a_bad_option_is_refused_with_its_remedy(body, tmp_path, options, cause):
    with pytest.raises(MocapError, match=cause):
        export(body, tmp_path, "all", **options)
    assert not list(tmp_path.iterdir())


def test_refusals_write_nothing(motion, tmp_path):
    markers = replace(motion, joint_names=tuple(f"m{i}" for i in range(19)))
    for bad, formats, cause in (
        (motion, "trc,usd", "usd"),
        (markers, "fbx,bvh", "both hips"),
        (replace(motion, people={}), "trc", "nobody"),
    ):
        with pytest.raises(MocapError, match=cause):
            export(bad, tmp_path, formats)
    assert not list(tmp_path.iterdir())


def test_millions_of_absent_frames_are_not_filled_in(walker, tmp_path):
    motion, notes = walker(4), []
    motion.people["0"].frames[-1] = 9_999_999
    with pytest.raises(MocapError, match="9,999,996 absent"):
        export(motion, tmp_path, "bvh")
    assert [path.suffix for path in export(motion, tmp_path, "all", notes=notes)] == [
        ".trc",
        ".csv",
    ]
    assert "absent" in notes[0]
