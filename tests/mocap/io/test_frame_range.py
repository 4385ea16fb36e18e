from dataclasses import replace

import numpy as np
import pytest

import mocap
from mocap.io.frame_range import cut, frames_within, parse_range
from mocap.io.video.reading import Frame


@pytest.mark.parametrize("text", ["5", "9:3", "4:4", "-3:", "a:b", "1:2:3"])
def test_a_bad_range_is_refused(text):
    with pytest.raises(mocap.MocapError, match="100:400"):
        parse_range(text)


def test_import_keeps_the_frames_and_their_numbers(command, small_take, small_scene):
    command("import", small_take, "--fps", 30, "--range", "10:25")
    view, whole = mocap.load("mocap-out/detections.h5").views[0], small_scene.detections.views[0]
    assert view.frames.tolist() == list(range(10, 25))
    assert view.counts.tolist() == whole.counts[10:25].tolist()
    assert "options changed" in command("import", small_take, "--fps", 30, "--range", "40:").out
    assert (
        "frames 0 to 44"
        in command("import", small_take, "--fps", 30, "--range", "45:", status=1).err
    )


def test_motion_loses_people_who_are_outside(walker):
    motion = walker(people=2)
    short = cut(motion, parse_range(":8"))
    assert list(short.people) == ["0"]
    np.testing.assert_array_equal(short.people["0"].positions, motion.people["0"].positions[:8])


def test_a_faster_camera_is_cut_at_the_same_times(small_scene):
    pairs = zip(small_scene.detections.views, (30, 60, 29.97), strict=True)
    views = tuple(replace(view, times=view.frames / rate) for view, rate in pairs)
    short = cut(replace(small_scene.detections, views=views), range(10, 20))
    assert [view.frames[[0, -1]].tolist() for view in short.views] == [[10, 19], [20, 39], [10, 19]]
    np.testing.assert_array_equal(
        short.views[0].keypoints, views[0].keypoints[views[0].starts[10] : views[0].starts[20]]
    )


def test_footage_is_read_no_further_than_the_range():
    source = (Frame(number, None, list) for number in range(100))
    assert [x.number for x in frames_within(source, range(3, 6), "a.mp4", False)] == [3, 4, 5]
    assert next(source).number == 7
    with pytest.raises(mocap.MocapError, match="no frame of a"):
        list(frames_within(source, range(200, 300), "a.mp4", False))
