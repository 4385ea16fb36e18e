"""Recording from a real RTSP server on loopback. `make check-live` runs this; it needs MediaMTX."""

import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager, suppress

import av
import numpy as np
import pytest
import yaml

from mocap.errors import MocapError
from mocap.io.video.reading import probe, read_frames
from mocap.live.cameras import Cameras
from mocap.live.sources import parse_sources
from mocap.pipeline.live_settings import CameraSettings

RATE, BITS = 30, 12


@pytest.fixture
def server(tmp_path, eventually):
    """The URL of a MediaMTX that speaks only RTSP over TCP, and asks for a password."""
    program = shutil.which(os.environ.get("MEDIAMTX", "mediamtx"))
    assert program, "Install MediaMTX, or set MEDIAMTX to its path."
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    rights = [{"action": "publish"}, {"action": "read"}]
    config = dict.fromkeys(("rtmp", "hls", "webrtc", "srt"), False) | {
        "rtspAddress": f"127.0.0.1:{port}",
        "rtspTransports": ["tcp"],
        "authInternalUsers": [{"user": "admin", "pass": "s3cret", "permissions": rights}],
        "paths": {"all_others": {}},
        "logLevel": "error",
    }
    (tmp_path / "mediamtx.yml").write_text(yaml.safe_dump(config))

    def listens():
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([program, tmp_path / "mediamtx.yml"]) as process:
        try:
            eventually(listens)
            yield f"rtsp://admin:s3cret@127.0.0.1:{port}"
        finally:
            process.kill()


@contextmanager
def filming(url, start, options=None):
    """Publish H.264 whose images show, in binary, the number of frames since `start`."""
    stop, ready = threading.Event(), threading.Event()

    def publish():
        with av.open(url, "w", "rtsp", container_options={"rtsp_transport": "tcp"}) as container:
            settings = options or {"tune": "zerolatency"}
            stream = container.add_stream("libx264", RATE, {"g": "15"} | settings)
            stream.width, stream.height = 16 * BITS, 48
            number = first = int((time.monotonic() - start) * RATE) + 1
            while not stop.wait(start + number / RATE - time.monotonic()):
                bits = (255 * (number >> np.arange(BITS) & 1)).astype(np.uint8)
                frame = av.VideoFrame.from_ndarray(np.tile(bits.repeat(16), (48, 1)), "gray")
                frame.pts, number = number - first, number + 1
                if packets := stream.encode(frame):
                    container.mux(packets)
                    ready.set()

    thread = threading.Thread(target=publish)
    thread.start()
    try:
        assert ready.wait(30)
        yield
    finally:
        stop.set()
        thread.join()


def clock_errors(video):
    """Each frame's recorded time less the time that it shows."""
    rows = [(f.time, f.image[24, 8::16, 0] > 127) for f in read_frames(video)]
    return np.array([time - bits @ (1 << np.arange(BITS)) / RATE for time, bits in rows])


def test_two_cameras_share_one_clock_and_one_rejoins(server, eventually, tmp_path):
    start, notes = time.monotonic(), []
    sources = parse_sources([f"{server}/cam1", f"{server}/cam2"])
    with filming(f"{server}/cam1", start):
        with filming(f"{server}/cam2", start):
            cameras = Cameras(sources, CameraSettings(), tmp_path / "take", notes.append)
            writer = cameras.all[1].writer
            eventually(lambda: writer.frames > 60)
        eventually(lambda: notes)
        with filming(f"{server}/cam2", start), closing(cameras):
            eventually(lambda: writer.frames > 150)
            assert eventually(cameras.take)
    first, second = (clock_errors(camera.writer.path) for camera in cameras.all)
    # FFmpeg guesses the time of the last frame before the break.
    second = np.delete(second, np.diff([f.time for f in read_frames(writer.path)]).argmax())
    errors = np.abs(np.concatenate([first, second]) - np.median(first))
    print(f"{notes}\nClock error: median {np.median(errors):.4f} s, worst {errors.max():.4f} s")
    assert errors.max() < 0.5 / RATE
    assert probe(writer.path).fps == RATE
    assert notes[-1].endswith("is back.")
    assert "s3cret" not in "".join(notes)


def test_a_killed_recording_of_reordered_frames_opens(server, eventually, tmp_path):
    video = tmp_path / "take/videos/cam1.mkv"
    arguments = ["record", f"{server}/cam1", "--out", tmp_path / "take", "--no-preview"]

    def recorded():
        with suppress(MocapError):
            return len(clock_errors(video)) > 60

    with (
        filming(f"{server}/cam1", time.monotonic(), {"g": "90", "bf": "2", "preset": "superfast"}),
        subprocess.Popen([sys.executable, "-c", "import cli; cli.main()", *arguments]) as process,
    ):
        try:
            eventually(lambda: time.sleep(0.5) or recorded())
        finally:
            process.kill()
    assert np.ptp(clock_errors(video)) < 0.5 / RATE


def test_a_wrong_password_or_path_is_named(server):
    for url, cause in ((server.replace("s3cret", "x"), "password is wrong"), (server, "no stream")):
        with pytest.raises(MocapError, match=cause):
            Cameras(parse_sources(f"{url}/cam1"), CameraSettings(), None, print)
