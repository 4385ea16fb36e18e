import av
import numpy as np
import pytest

RATE = 16000


@pytest.fixture(scope="session")
def record():
    """Writes RGB images, and sound at 16 kHz if there is any, as a phone would."""

    def write(path, images, fps, sound=None):
        path.parent.mkdir(parents=True, exist_ok=True)
        with av.open(str(path), "w", format="mov") as file:
            video = file.add_stream(
                "libx264", rate=fps, options={"preset": "ultrafast", "crf": "18"}
            )
            video.height, video.width = images[0].shape[:2]
            if sound is not None:
                audio = file.add_stream("aac", rate=RATE, layout="mono")
                frame = av.AudioFrame.from_ndarray(np.float32(sound)[None], "fltp", "mono")
                frame.sample_rate, frame.pts = RATE, 0
                file.mux(audio.encode(frame) + audio.encode(None))
            for image in images:
                file.mux(video.encode(av.VideoFrame.from_ndarray(image, "rgb24")))
            file.mux(video.encode(None))
        return path

    return write
