import contextlib

import numpy as np
import pytest

from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.skeleton import BODY_JOINTS as NAMES
from mocap.world.estimate import world_of

COUNT = 12
WIDE = [f"{name}_{axis}" for name in NAMES for axis in "xyz"]


@pytest.fixture
def points(walker):
    return walker(COUNT).people["0"].positions.round(4)


def rows(points, start):
    """A row for each frame, in millimetres."""
    return [[*start(i), *(f"{x:.1f}" for x in 1000 * row.ravel())] for i, row in enumerate(points)]


def text(table, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in table)


def thrice(cells, spaced=False):
    return [own for cell in cells for own in ([cell, "", ""] if spaced else [cell] * 3)]


def motive(points):
    bone = np.concatenate([0 * points[:, :1] + 1, points], axis=1)
    return [
        ["Format Version", "1.23", "Export Frame Rate", 60, "Length Units", "Millimeters"],
        [],
        ["", "Type", *thrice(["Bone"] + ["Marker"] * len(NAMES))],
        ["", "Name", *thrice(f"Ann:{name}" for name in ("Hip", *NAMES))],
        ["", "ID", *thrice(range(1 + len(NAMES)))],
        ["", "", *thrice(["Position"] * (1 + len(NAMES)))],
        ["Frame", "Time (Seconds)", *"XYZ" * (1 + len(NAMES))],
        *rows(bone, lambda i: [30 + i, f"{(30 + i) / 60:.6f}"]),
    ]


def nexus(points):
    plates = [["Devices"], [1000], ["", "", "Plate"], ["Frame", "Sub Frame", "Fx"], [1, 0, 5], []]
    return [
        *plates,
        ["Trajectories"],
        [60],
        ["", "", *thrice((f"Ann:{name}" for name in NAMES), spaced=True)],
        ["Frame", "Sub Frame", *"XYZ" * len(NAMES)],
        ["", "", *thrice(["mm"] * len(NAMES))],
        *rows(points, lambda i: [31 + i, 0]),
        [],
        *plates,
    ]


def qtm(points, named=True):
    columns = ["Frame", "Time", *(f"{name} {axis}" for name in NAMES for axis in "XYZ")]
    return [
        ["NO_OF_FRAMES", COUNT],
        ["FREQUENCY", 60],
        ["DESCRIPTION", "--"],
        ["DATA_INCLUDED", "3D"],
        ["MARKER_NAMES", *NAMES],
        columns if named else [],
        *rows(points, lambda i: [31 + i, f"{(30 + i) / 60:.5f}"]),
    ]


def seconds(points):
    return [["Time (s)", *WIDE], *rows(points, lambda i: [f"{(30 + i) / 60:.5f}"])]


def by_hand(points):
    """Spaces in the names, a row of units, and two times left blank."""
    _, *table = seconds(points)
    table[0][0] = table[4][0] = ""
    names = [f"{name} {axis}" for name in NAMES for axis in "XYZ"]
    return [["time", *names], ["s", *["mm"] * len(names)], *table]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("make", [motive, nexus, qtm, lambda x: qtm(x, False), seconds, by_hand])
def test_a_table_gives_its_points_on_its_own_clock(write_text, points, make, separator):
    content = text(make(points), separator)
    content = content.replace(".", ",") if separator == ";" else content
    motion = import_path(write_text("a.tsv" if separator == "\t" else "a.csv", content))
    assert (motion.joint_names, motion.fps) == (NAMES, 60)
    np.testing.assert_allclose(motion.people["0"].positions, points, atol=1e-5)
    start = motion.people["0"].frames[0] / 60 + world_of(motion).time_offset
    assert start == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize(
    ("column", "per_second"),
    [("timestamp", 1e9), ("timestamp", 1e6), ("time", 1e3), ("time_ms", 1e3), ("t", 1)],
)
def test_the_unit_of_a_computers_timestamps_is_found(write_text, points, column, per_second):
    table = rows(points, lambda i: [(1.7e6 + i / 60) * per_second, '"{a: 1, b: 2}"'])
    motion = import_path(
        write_text("a.csv", text([[column, "timestamp_by_camera", *WIDE], *table]))
    )
    assert motion.fps == pytest.approx(60, 1e-6)
    assert world_of(motion).time_offset == 0


@pytest.mark.parametrize("column", ["frame", "time"])
def test_a_table_without_times_needs_a_rate(write_text, points, column):
    path = write_text("a.csv", text([[column, *WIDE], *rows(points, lambda i: [i])]))
    with pytest.raises(MocapError, match=r"a\.csv states no frame rate.*`fps=60`"):
        import_path(path)
    assert import_path(path, fps=25).fps == 25


def test_a_long_table_gives_the_bodys_measurements_in_any_order(write_text, points):
    table = [
        [i, name, *(1000 * points[i, j] + shift), model, trajectory]
        for j, name in enumerate(NAMES)
        for i in reversed(range(COUNT))
        for model, trajectory, shift in (
            ("mediapipe.body", "3d_xyz", 0),
            ("mediapipe.body", "rigid_3d_xyz", 9),
            ("mediapipe.left_hand", "3d_xyz", 9),
        )
    ]
    header = ["frame", "keypoint", "x", "y", "z", "model", "trajectory"]
    motion = import_path(write_text("data_by_frame.csv", text([header, *table])), fps=30)
    assert motion.joint_names == NAMES
    np.testing.assert_allclose(motion.people["0"].positions, points, atol=1e-5)
    with pytest.raises(MocapError, match="listed twice"):
        import_path(write_text("a.csv", text(row[:5] for row in [header, *table])), fps=30)


def test_nobody_is_there_before_the_first_point_and_after_the_last(write_text, points):
    points[:3] = points[5] = points[-2:] = np.nan
    track = import_path(write_text("a.csv", text(seconds(points)))).people["0"]
    assert track.frames.tolist() == list(range(3, COUNT - 2))


def long(points):
    table = [[i, i / 60, n, *row[j]] for i, row in enumerate(points) for j, n in enumerate(NAMES)]
    return [["frame", "time", "keypoint", "x", "y", "z"], *table]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [motive, nexus, qtm, by_hand, long])
def test_a_damaged_table_gives_a_result_or_a_message(write_text, points, make):
    whole, rng, results = text(make(points[:5])), np.random.default_rng(0), 0
    for trial in range(60):
        lines = whole.splitlines()
        row = rng.integers(min(len(lines), 14))
        cells = lines[row].split(",")
        cells[rng.integers(min(len(cells), 4))] = rng.choice(["", "0", "-1", "inf", "1e300", "x"])
        lines[row : row + 1] = [[",".join(cells)], [], [lines[row][:9]], [lines[row]] * 2][
            trial % 4
        ]
        with contextlib.suppress(MocapError):
            results += import_path(write_text("a.csv", "\n".join(lines))).fps > 0
    assert 0 < results < 60
