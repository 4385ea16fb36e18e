import errno
import shutil
import subprocess
import sys
import threading
import traceback
from contextlib import closing

import av
import numpy as np
import pytest

from mocap.errors import MocapError
from mocap.io.video.reading import probe, read_frames
from mocap.live import connection
from mocap.live.cameras import Cameras
from mocap.live.clock import Clock
from mocap.live.recording import record
from mocap.live.sources import CameraSource, Kind, parse_sources
from mocap.pipeline.inputs import locate
from mocap.pipeline.live_settings import CameraSettings

WEBCAM = CameraSource("webcam", Kind.DEVICE, "A webcam", "nowhere")


def payloads(path):
    with av.open(path) as container:
        return [bytes(packet) for packet in container.demux() if packet.size]


def times(path):
    return np.array([frame.time for frame in read_frames(path)])


@pytest.mark.parametrize(("codec", "suffix"), [("libx264", "mp4"), ("mjpeg", "avi")])
def test_a_take_holds_the_same_packets_at_the_same_times(write_video, tmp_path, codec, suffix):
    videos = [write_video(tmp_path / f"cam{n}.{suffix}", 8 + n, codec=codec) for n in (1, 2)]
    statuses = record(videos, tmp_path / "take")
    assert [(s.name, s.frames, s.dropped) for s in statuses] == [("cam1", 9, 0), ("cam2", 10, 0)]
    for video, recorded in zip(videos, locate(tmp_path / "take").sources().values(), strict=True):
        assert payloads(recorded) == payloads(video)
        assert times(recorded) == pytest.approx(times(video), abs=6e-4)
        assert probe(recorded).fps == pytest.approx(60)


def test_a_phones_rotation_is_kept(write_video, tmp_path):
    video = write_video(tmp_path / "cam1.mov", rotation=90)
    record(video, tmp_path / "take")
    assert probe(tmp_path / "take/videos/cam1.mkv").orientation == probe(video).orientation
    assert probe(video).size == (48, 64)


def test_raw_video_is_compressed(write_video, tmp_path):
    record(write_video(tmp_path / "cam1.avi", codec="rawvideo"), tmp_path / "take")
    recorded = tmp_path / "take/videos/cam1.mkv"
    levels = [frame.image.mean() for frame in read_frames(recorded)]
    assert levels == pytest.approx(8 * np.arange(12), abs=3)
    assert all(payload.startswith(b"\xff\xd8") for payload in payloads(recorded))


def test_dropped_frames_are_counted_and_leave_a_gap(write_video, tmp_path):
    whole, video = write_video(tmp_path / "whole.mkv", codec="mjpeg"), tmp_path / "cam1.mkv"
    with av.open(whole) as source, av.open(video, "w") as target:
        stream = target.add_stream_from_template(source.streams[0])
        for index, packet in zip(range(12), source.demux(), strict=False):
            packet.stream = stream
            target.mux([] if index in (4, 5, 9) else packet)
    (status,) = record(video, tmp_path / "take")
    assert (status.frames, status.dropped) == (9, 3)
    assert times(tmp_path / "take/videos/cam1.mkv") == pytest.approx(times(video), abs=1e-3)


def test_only_the_newest_frame_is_taken(write_video, eventually, tmp_path):
    sources = parse_sources(write_video(tmp_path / "cam1.avi", codec="mjpeg"))
    with closing(Cameras(sources, CameraSettings(), None, print)) as cameras:
        eventually(lambda: not cameras.are_running())
        frame = cameras.take()["cam1"].frame
        assert (frame.number, frame.image.mean()) == (11, pytest.approx(88, abs=3))
        assert cameras.take() == {}


def test_a_file_is_never_played_early(write_video, tmp_path):
    (source,) = parse_sources(write_video(tmp_path / "cam1.avi", codec="mjpeg"))
    with closing(connection.Connection(source, CameraSettings())) as opened:
        clock = Clock()
        early = [p.pts / 1000 - clock.now() for p in opened.packets(clock, threading.Event())]
    assert len(early) == 12
    assert max(early) <= 1e-9


def test_a_take_is_never_overwritten(write_video, tmp_path):
    video = write_video(tmp_path / "cam1.mp4", 3)
    record(video, tmp_path / "take")
    with pytest.raises(MocapError, match="holds a take already"):
        record(video, tmp_path / "take")


def test_nothing_is_made_unless_all_sources_open(write_video, touch, tmp_path):
    touch("cam2.mp4")
    with pytest.raises(MocapError, match=r"cam2\.mp4 is not a readable video"):
        record([write_video(tmp_path / "cam1.mp4"), tmp_path / "cam2.mp4"], tmp_path / "take")
    assert not (tmp_path / "take").exists()


def test_what_is_on_disk_opens_while_it_is_written(write_video, eventually, tmp_path):
    """That is what a kill leaves."""
    sources = parse_sources(write_video(tmp_path / "cam1.mp4", 30))
    with closing(Cameras(sources, CameraSettings(), tmp_path / "take", print)) as cameras:
        eventually(lambda: not cameras.are_running())
        left = shutil.copy(tmp_path / "take/videos/cam1.mkv", tmp_path)
    assert 30 - 0.3 * 60 <= len(times(left)) < 30


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_a_full_disk_stops_the_take_and_leaves_it_readable(write_video, tmp_path):
    video = write_video(tmp_path / "cam1.avi", 90, rate=120, codec="mjpeg", noise=100)
    limit = video.stat().st_size // 2
    code = f"import cli, resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))"
    arguments = ["record", video, "--out", tmp_path / "take", "--no-preview"]
    done = subprocess.run(
        [sys.executable, "-B", "-c", f"{code}; cli.main()", *arguments],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "the disk is full" in done.stderr
    assert "Traceback" not in done.stderr
    assert len(times(tmp_path / "take/videos/cam1.mkv")) >= 24


def test_a_stream_rejoins_unless_its_size_changed(network_camera, eventually, tmp_path):
    notes, sources = [], parse_sources(network_camera.url)
    with closing(Cameras(sources, CameraSettings(), tmp_path / "take", notes.append)) as cameras:
        writer = cameras.all[0].writer
        eventually(lambda: writer.frames)
        network_camera.size = (32, 24)
        eventually(lambda: any("changed from 64x48 mjpeg to 32x24" in note for note in notes))
        network_camera.is_on = False
        before = writer.frames
        network_camera.size, network_camera.is_on = (64, 48), True
        eventually(lambda: writer.frames > before and notes[-1].endswith("is back."))
        assert eventually(cameras.take)["cam1"].frame.image.shape == (48, 64, 3)
        assert cameras.are_running()
    frames = list(read_frames(writer.path))
    assert {frame.image.shape for frame in frames} == {(48, 64, 3)}
    assert len(frames) == writer.frames
    assert frames[0].time > 0.4  # on the shared clock, which started before the stream settled
    assert frames[before].time - frames[before - 1].time > 0.5
    assert "s3cret" not in "".join(notes)
    assert b"s3cret" not in writer.path.read_bytes()


def test_a_wrong_password_is_named_but_not_shown(network_camera, tmp_path):
    url = network_camera.url.replace("s3cret", "wr0ng")
    with pytest.raises(MocapError, match="password is wrong") as raised:
        record(url, tmp_path / "take")
    assert "wr0ng" not in "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize(
    ("code", "message"),
    [(errno.ENOSPC, "USB bandwidth"), (errno.EBUSY, "another program"), (errno.EACCES, "may not")],
)
def test_a_devices_error_is_put_plainly(monkeypatch, code, message):
    monkeypatch.setattr(av, "open", lambda *_, **__: av.error.err_check(-code))
    with pytest.raises(MocapError, match=message):
        Cameras([WEBCAM], CameraSettings(), None, print)


def test_a_device_without_mjpeg_that_picks_another_size_says_so(monkeypatch, write_video, tmp_path):
    video, real_open, notes = write_video(tmp_path / "raw.avi", codec="rawvideo"), av.open, []

    def open_device(*_, container_options, **__):
        if "mjpeg" in container_options.values():
            av.error.err_check(-errno.EINVAL)
        return real_open(video)

    monkeypatch.setattr(av, "open", open_device)
    Cameras([WEBCAM], CameraSettings(), None, notes.append).close()
    assert "was asked for 1280x720, and gives 64x48" in notes[0]


def test_the_command_records_and_names_the_next_step(command, write_video, tmp_path):
    printed = command(
        "record", write_video(tmp_path / "cam1.mp4"), "--out", "take", "--port", 0, "--no-browser"
    )
    assert "The preview is at http://127.0.0.1:" in printed.out
    assert "Next: mocap run take" in printed.out
    assert "--size 1280x720" in command("record", "cam1.mp4", "--size", "big", status=1).err
