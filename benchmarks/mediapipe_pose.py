"""MediaPipe's own Pose on some videos, in the peer's environment: OUT.npz THREADS VIDEO..."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
from mediapipe.python.solutions.pose import Pose


def landmarks(path: str) -> np.ndarray:
    """[T, 33, 2] pixels; NaN where nobody is found. Unsmoothed, as ours are."""
    video, rows = cv2.VideoCapture(path), []
    with Pose(model_complexity=1, smooth_landmarks=False) as pose:
        while (image := video.read()[1]) is not None:
            found = pose.process(cv2.cvtColor(image, cv2.COLOR_BGR2RGB)).pose_landmarks
            points = [(p.x, p.y) for p in found.landmark] if found else np.full((33, 2), np.nan)
            rows.append(np.multiply(points, image.shape[1::-1]))
    return np.array(rows)


def main(out: str, threads: str, *videos: str) -> None:
    start, cpu = time.perf_counter(), time.process_time()
    with ThreadPoolExecutor(int(threads)) as pool:
        points = list(pool.map(landmarks, videos))
    np.savez(out, points=points, seconds=[time.perf_counter() - start, time.process_time() - cpu])


if __name__ == "__main__":
    main(*sys.argv[1:])
