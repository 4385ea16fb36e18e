import numpy as np
import pytest

from mocap.data import Source
from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.pipeline.export import export
from mocap.world.estimate import world_of

TRC = """PathFileType\t4\t(X/Y/Z)\tjump.trc
DataRate\tCameraRate\tNumFrames\tNumMarkers\tUnits\tOrigDataRate\tOrigDataStartFrame\tOrigNumFrames
59.94\t59.94\t3\t2\tmm\t59.94\t7\t3
Frame#\tTime\tRKNE\t\t\tRKNM\t\t
\t\tX1\tY1\tZ1\tX2\tY2\tZ2

7\t0.000\t100.5\t500.0\t-20.0\t200.5\t500.0\t-20.0
8\t0.017\t\t\t\t201.5\t501.0\t-21.0
9\t0.033\t102.5\t502.0\t-22.0
"""
GAP = [np.nan] * 3
TRC_POINTS = [
    [[0.1005, 0.5, -0.02], [0.2005, 0.5, -0.02]],
    [GAP, [0.2015, 0.501, -0.021]],
    [[0.1025, 0.502, -0.022], GAP],
]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        TRC,
        TRC.replace("\n", "\r\n\t\t\r\n"),
        TRC.replace(".", ","),
        TRC.replace(".", ",").replace("\t", ";"),
        TRC.replace("\t", ","),
        TRC.replace("17\t\t\t", "17 nan NaN nan").replace("\t", "  "),
        TRC.replace("17\t\t\t", "17\t0.0\t0.0\t0.0"),
        "Süß\n\n" + TRC,
    ],
    ids=range(8),
)
def test_any_encoding_delimiter_and_decimal_mark_is_read(write_text, text, encoding):
    motion = import_path(write_text("take.TRC", text, encoding))
    track = motion.people["0"]
    assert (motion.joint_names, motion.fps) == (("rkne", "rknm"), 60000 / 1001)
    assert track.frames.tolist() == [7, 8, 9]
    np.testing.assert_allclose(track.positions, TRC_POINTS, 1e-6)
    assert track.source[1].tolist() == [Source.MISSING, Source.MEASURED]


def test_a_truncated_file_keeps_its_complete_rows(write_text):
    motion = import_path(write_text("a.trc", TRC[: TRC.index("1.5\t501")]))
    assert motion.people["0"].frames.tolist() == [7]
    assert "announces 3 frames and holds 1" in motion.notes[0]


def test_times_override_a_wrong_header_rate(write_text):
    motion = import_path(write_text("a.trc", TRC.replace("0.017", "0.1").replace("0.033", "0.2")))
    assert motion.fps == 10
    assert "times give 10" in motion.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "DataRate"),
        (TRC.replace("100.5", "1.0.5"), "line 7, '1.0.5' is not a number"),
        (TRC[: TRC.index("7\t0.0")], "no frames"),
        (TRC.replace("9\t0.033", "7\t0.0"), "increase"),
        (TRC.replace("9\t0.033", "99999999\t"), "limit is 10,000,000"),
    ],
    ids=range(5),
)
def test_bad_files_are_refused_by_name_and_cause(write_text, text, message):
    with pytest.raises(MocapError, match=rf"a\.trc.*{message}"):
        import_path(write_text("a.trc", text))


@pytest.mark.parametrize(
    ("name", "shape", "up"),
    [("Gait.trc", (280, 47, 3), [0, 0, 1]), ("caliscope.trc", (267, 81, 3), [1, 0, 0])],
)
def test_real_trc_files(data, name, shape, up):
    motion = import_path(data / "formats" / "motion" / name)
    assert (motion.people["0"].positions.shape, motion.up.tolist()) == (shape, up)


def test_trc_has_the_header_that_opensim_and_pose2sim_expect(motion, tmp_path):
    rows = [line.split("\t") for line in export(motion, tmp_path)[0].read_text().splitlines()]
    facts = dict(zip(rows[1], rows[2], strict=True))
    assert len(facts) == 8
    assert (facts["NumFrames"], facts["NumMarkers"], facts["Units"]) == ("60", "19", "m")
    assert rows[3][2::3][:5] == ["Nose", "LEar", "REar", "LShoulder", "RShoulder"]
    assert rows[3][-4:] == ["RBigToe", "", "", ""]  # three tabs, where Pose2Sim adds its markers
    assert rows[5][:2] == ["300", "10.01000000"]
    assert rows[13][-3:] == ["NaN"] * 3


def timed_trc(times, rate, first=1):
    """A marker that moves along X at 1 m/s."""
    rows = [f"{first + i}\t{t:.6f}\t{1 + t:.6f}\t1\t1" for i, t in enumerate(times)]
    return "\n".join(["DataRate\tUnits", f"{rate}\tm", "Frame#\tTime\tA", *rows])


@pytest.mark.parametrize("rate", ["0", "NaN", "90"])
@pytest.mark.parametrize("fps", [None, 90])
def test_the_times_give_the_rate_and_the_clock(write_text, rate, fps):
    motion = import_path(write_text("a.trc", timed_trc(0.96 + np.arange(90) / 90, rate)), fps=fps)
    assert (motion.fps, len(motion.people["0"].frames)) == (90, 90)
    assert 1 / 90 + world_of(motion).time_offset == pytest.approx(0.96)


@pytest.mark.parametrize("kind", ["trc", "c3d"])
def test_an_export_keeps_the_clock(write_text, tmp_path, kind):
    motion = import_path(write_text("a.trc", timed_trc(0.96 + np.arange(5) / 100, 100)))
    back = import_path(export(motion, tmp_path / "out", kind)[0])
    assert back.people["0"].frames[0] / 100 + world_of(back).time_offset == pytest.approx(0.96)


@pytest.mark.parametrize("jitter", [0, 0.003])
@pytest.mark.parametrize("dropped", [[20], [3, 20, 21, 22, 50, 70]])
def test_dropped_and_uneven_rows_are_put_at_their_times(write_text, dropped, jitter):
    times = np.arange(100) / 50 + np.random.default_rng(0).uniform(-jitter, jitter, 100)
    motion = import_path(write_text("a.trc", timed_trc(np.delete(times, dropped), 50)))
    track, seconds = motion.people["0"], world_of(motion).time_offset
    assert motion.fps == pytest.approx(50, rel=0.01)
    assert len(track.frames) == 100 - len(dropped)
    expected = 1 + seconds + track.frames / motion.fps
    np.testing.assert_allclose(track.positions[:, 0, 0], expected, atol=1e-5 + 3 * jitter)


@pytest.mark.parametrize("rate", [1e6, 0.001])
def test_an_impossible_rate_is_refused(write_text, rate):
    path = write_text("a.trc", timed_trc(np.arange(5) / rate, rate))
    with pytest.raises(MocapError, match=r"a\.trc: a frame rate of .* is impossible.*`fps=`"):
        import_path(path)
    assert import_path(path, fps=100).fps == 100
