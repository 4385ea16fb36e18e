import base64
import io
import json
import re
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import mocap
from mocap.analysis.verdict.metrics import measure_take
from mocap.data import Source, Track
from mocap.viz import palette
from mocap.viz.playback import StickFigure
from mocap.viz.report import charts, timelines
from mocap.viz.report.page import write_report


def images(html, alt):
    """uint8 [height, width, 4] for each image whose description starts so."""
    found = re.findall(rf'src="data:image/png;base64,([^"]+)" alt="{alt}', html)
    return [np.array(Image.open(io.BytesIO(base64.b64decode(f))).convert("RGBA")) for f in found]


def repeated(motion, times):
    def tiled(rows):
        return np.tile(rows, (times,) + (1,) * (rows.ndim - 1))

    people = {
        name: Track(
            np.arange(times * len(track.frames)),
            **{field: tiled(rows) for field, rows in track.arrays().items()},
        )
        for name, track in motion.people.items()
    }
    return replace(motion, people=people)


def test_the_map_marks_each_joint_in_its_own_frames(walker, cleaned, save_take):
    motion = cleaned(walker(first=300))
    wrist, knee = map(motion.joint_names.index, ("left_wrist", "right_knee"))
    motion.people["0"].positions[50:, knee] = np.nan
    (image,) = images(write_report(save_take(motion)).read_text("utf-8"), "Each joint")
    expected = np.tile(palette.MEASURED, (len(motion.joint_names), 60, 1))
    expected[wrist, 20:35], expected[knee, 50:] = palette.GENERATED, palette.MISSING
    np.testing.assert_array_equal(image[7::14, :, :3], expected)


def test_an_absence_looks_the_same_whether_or_not_its_frames_are_listed(walker, save_take):
    motion = walker(count=300)
    track, kept = motion.people["0"], np.r_[:75, 225:300]
    track.positions[75:225] = np.nan
    omitted = {"0": Track(kept, track.positions[kept], track.source[kept])}
    takes = motion, replace(motion, people=omitted)
    pages = [write_report(save_take(take)).read_text("utf-8") for take in takes]
    assert all("50.0% missing" in page for page in pages)
    np.testing.assert_array_equal(*(images(page, "Each joint") for page in pages))


def test_one_missing_frame_in_a_thousand_still_shows():
    html = f'src="{charts.source_timeline_png(np.array([[1, 998, 1], [0, 0, 0]]))}" alt="x"'
    (image,) = images(html, "x")
    top = [palette.MISSING, palette.GENERATED, palette.MEASURED]
    np.testing.assert_array_equal(image[:3, 0, :3], top)
    assert image[:, 0, 3].all()
    assert not image[:, 1, 3].any()


def test_the_block_size_changes_nothing(with_cameras, cleaned, save_take, monkeypatch):
    out = save_take(cleaned(with_cameras(count=700, people=2)))
    whole = write_report(out).read_bytes()
    monkeypatch.setattr("mocap.rows.BLOCK_ROWS", 37)
    assert write_report(out).read_bytes() == whole


def test_a_long_track_has_a_close_up_of_its_worst_interval(walker, cleaned):
    motion = cleaned(repeated(walker(), 100), rows=slice(4000, 4030))
    figure = StickFigure.from_joint_names(motion.joint_names)
    detail = timelines.read_people(measure_take(motion), figure)[0].detail
    assert len(detail.sample.frames) == 600
    assert abs(detail.close_ups[0].frames.mean() - 4015) < 2
    assert (detail.close_ups[0].source == Source.GENERATED).sum() == 30


def test_ten_minutes_of_a_crowd_give_a_page_under_10_mb(walker, cleaned, save_take):
    motion = cleaned(walker())
    times = [300] + [20] * 9 + [1] * 35  # from 1,000 frames on, a person takes all their room
    people = {str(n): repeated(motion, count).people["0"] for n, count in enumerate(times)}
    page = write_report(save_take(replace(motion, people=people)))
    assert page.stat().st_size < 10_000_000
    assert "Of 45 people, the 40 with the longest tracks" in page.read_text("utf-8")


def test_memory_does_not_hold_the_joints_of_a_long_take(walker, cleaned, save_take):
    motion = repeated(cleaned(walker()), 1500)
    out = save_take(motion)
    tracemalloc.start()
    write_report(out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < motion.people["0"].positions.nbytes * 0.75


def odd_takes(motion):
    track = motion.people["0"]
    one = Track(track.frames[:1], track.positions[:1], track.source[:1])
    yield "Nobody was found", replace(motion, people={})
    yield "Nobody was found", replace(motion, people={}, rig=None)
    none = Track(track.frames[:0], track.positions[:0], track.source[:0])
    yield "Nobody was found", replace(motion, people={"0": none})
    yield "without cameras", replace(motion, rig=None, stats={})
    yield "in frames 0 to 0", replace(motion, people={"0": one})
    yield "marker 18", replace(motion, joint_names=("nose", *(f"marker_{n}" for n in range(1, 19))))
    yield "Person 0", replace(motion, people={"0": replace(track, positions=0 * track.positions)})
    far = replace(track, frames=track.frames + 10**9 * (track.frames > 30))
    yield "99.9% missing", replace(motion, people={"0": far})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", range(8))
def test_odd_takes_get_a_page_with_no_nan(with_cameras, save_take, case):
    expected, motion = list(odd_takes(with_cameras()))[case]
    html = write_report(save_take(motion)).read_text("utf-8")
    assert expected in html
    assert not re.search(r"[ >\":(M-](nan|inf|NaN|Infinity)\b", html.rpartition("<script>")[0])


def test_the_page_needs_nothing_heavy(walker, save_take):
    code = (
        "import sys; from mocap.viz.report.page import write_report; write_report(sys.argv[1]); "
        "print(*{'torch', 'cv2', 'av', 'scipy', 'numba', 'viser', 'matplotlib'} & {*sys.modules})"
    )
    command = [sys.executable, "-c", code, str(save_take(walker()))]
    assert subprocess.run(command, capture_output=True, check=True).stdout.strip() == b""


def test_the_command_prints_the_verdict_of_the_chosen_stage(command, walker, save_take):
    out = save_take(replace(walker(), stage="triangulated", people={}))
    assert "Nobody was found" in command("report").out
    save_take(walker())
    assert "This take can be trusted" in command("report").out
    assert "Nobody was found" in command("report", "--stage", "triangulated").out
    assert "Triangulated motion" in (out / "report.html").read_text("utf-8")


def test_the_verdict_as_json(command, walker, save_take):
    motion = walker()
    motion.people["0"].source[15:] = Source.GENERATED
    save_take(motion)
    printed = json.loads(command("report", "--json").out)
    assert printed == mocap.report() and printed["verdict"] == "poor"
    assert [(f["level"], f["title"]) for f in printed["findings"]] == [
        ("poor", "Much of the motion is generated")
    ]
    assert printed["findings"][0]["people"] == ["0"]
    assert printed["findings"][0]["frames"] == [{"person": "0", "first": 15, "last": 59}]


@pytest.mark.parametrize("name", ["report", "view"])
def test_with_no_motion_the_commands_say_what_to_run(command, name):
    assert "mocap run INPUT" in command(name, status=1).err


def test_a_damaged_stage_leaves_the_earlier_page_whole(command, walker, save_take):
    out = save_take(walker())
    page = write_report(out).read_bytes()
    (out / "refined.h5").write_bytes((out / "refined.h5").read_bytes()[:3000])
    assert "refined.h5 is damaged" in command("report", status=1).err
    assert (out / "report.html").read_bytes() == page
