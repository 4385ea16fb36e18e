import base64
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import av
import cv2
import numpy as np
import pytest


@pytest.fixture(scope="session")
def write_video():
    """Writes a video in which frame i has the grey level 8 i."""

    def write(path, frames=12, rate=60, codec="libx264", rotation=0, noise=0):
        path.parent.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(0)
        with av.open(path, "w") as container:
            stream = container.add_stream(codec, rate, width=64, height=48)
            stream.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
            if rotation:
                stream.set_display_rotation(rotation)
            for index in range(frames):
                image = (8 * index + rng.integers(0, noise + 1, (48, 64, 3))).astype(np.uint8)
                container.mux(stream.encode(av.VideoFrame.from_ndarray(image)))
            container.mux(stream.encode())
        return path

    return write


@pytest.fixture(scope="session")
def eventually():
    """Waits for a condition. The limit only ends a test that has already failed."""

    def wait(condition):
        deadline = time.monotonic() + 120
        while not (value := condition()):
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return value

    return wait


class NetworkCamera(BaseHTTPRequestHandler):
    """Streams MJPEG of `server.size` to the user admin, for as long as `server.is_on`."""

    def do_GET(self):
        if self.headers["Authorization"] != f"Basic {base64.b64encode(b'admin:s3cret').decode()}":
            self.send_response(401)
            self.send_header("WWW-Authenticate", 'Basic realm="camera"')
            return self.end_headers()
        if not self.server.is_on:
            return self.send_error(503)
        self.send_response(200)
        self.send_header("Content-Type", "multipart/x-mixed-replace; boundary=frame")
        self.end_headers()
        while self.server.is_on:
            image = np.full((*self.server.size[::-1], 3), 100, np.uint8)
            jpeg = cv2.imencode(".jpg", image)[1].tobytes()
            head = b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n" % len(jpeg)
            try:
                self.wfile.write(head + jpeg + b"\r\n")
            except OSError:
                return
            time.sleep(0.02)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def network_camera():
    with ThreadingHTTPServer(("127.0.0.1", 0), NetworkCamera) as server:
        server.is_on, server.size = True, (64, 48)
        server.url = f"http://admin:s3cret@127.0.0.1:{server.server_port}/cam1.mjpg"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.is_on = False
        server.shutdown()
