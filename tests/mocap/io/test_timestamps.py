import json

import numpy as np
import pytest

from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.io.video.reading import FramePicker, probe, read_frames

# The second camera starts 10 ms late, and drops two frames.
TIMES = {0: np.arange(12) / 25, 1: 0.01 + np.delete(np.arange(12), [3, 7]) / 25}


def write_timestamps(folder, name="timestamps.csv", camera_column="cam_id"):
    rows = [f"0,{camera},{48033 + t:.6f}" for camera, own in TIMES.items() for t in own]
    (folder / name).write_text("\n".join([f"sync_index,{camera_column},frame_time", *rows]))


@pytest.fixture
def keypoints(tmp_path):
    person = {"people": [{"pose_keypoints_2d": [50.0, 60.0, 0.9] * 17}]}
    for camera, own in TIMES.items():
        (tmp_path / f"cam_{camera}").mkdir()
        for frame in range(len(own)):
            (tmp_path / f"cam_{camera}" / f"{frame}.json").write_text(json.dumps(person))
    return tmp_path


@pytest.mark.parametrize("fps", [None, 25])
@pytest.mark.parametrize("names", [(), ("frame_time_history.csv", "port")])
def test_keypoints_take_the_sessions_times(keypoints, names, fps):
    write_timestamps(keypoints, *names)
    found = import_path(keypoints, fps=fps)
    assert found.fps == 25
    for view, expected in zip(found.views, TIMES.values(), strict=True):
        np.testing.assert_allclose(view.times, expected, atol=1e-6)


def test_without_times_that_are_understood_no_rate_is_assumed(keypoints):
    (keypoints / "timestamps.csv").write_text("event,when\nclap,1.5\n")
    with pytest.raises(MocapError, match="states no frame rate"):
        import_path(keypoints)


def test_a_videos_frames_take_the_sessions_times_if_they_fit(tmp_path, encode):
    write_timestamps(tmp_path)
    for name, count in (("port_1.mp4", 10), ("port_0.mp4", 20)):
        encode(tmp_path / name, np.zeros((count, 16, 16, 3), np.uint8), fps=30)
    video, notes = tmp_path / "port_1.mp4", []
    assert (probe(video).fps, probe(tmp_path / "port_0.mp4").fps) == (25, 30)
    np.testing.assert_allclose([f.time for f in read_frames(video)], TIMES[1], atol=1e-6)
    assert [f.number for f in read_frames(video, after=(7, TIMES[1][7]))] == [8, 9]
    assert FramePicker(video, np.arange(10), TIMES[1]).at(6).number == 6
    assert len(list(read_frames(tmp_path / "port_0.mp4", notes=notes))) == 20
    assert "its times are not used" in notes[0]


def test_freemocaps_times_are_found_by_the_cameras_id(tmp_path, encode):
    folder = tmp_path / "timestamps" / "camera_timestamps"
    folder.mkdir(parents=True)
    rows = [f"{i},{t}" for i, t in enumerate(TIMES[1])]
    header = "# recording_frame_number,timestamp.from_recording_start.sec"
    (folder / "walk.camera8042.timestamps.csv").write_text("\n".join([header, *rows]))
    encode(video := tmp_path / "walk.id-8042.idx-0.mp4", np.zeros((10, 16, 16, 3), np.uint8))
    np.testing.assert_allclose([frame.time for frame in read_frames(video)], TIMES[1])
