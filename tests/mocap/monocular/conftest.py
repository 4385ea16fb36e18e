from dataclasses import replace

import numpy as np
import pytest

from calib.camera import Rig, ideal_camera
from mocap.research.simulation.detector import DetectorNoise
from mocap.research.simulation.scene import simulate


def _camera(centre, target=(0, 0, 0.9), focal=1000.0, name="phone"):
    forward = np.subtract(target, centre) / np.linalg.norm(np.subtract(target, centre))
    right = np.cross(forward, [0, 0, 1])
    right /= np.linalg.norm(right)
    rotation = np.array([right, np.cross(forward, right), forward])
    camera = ideal_camera(name, (1280, 720), focal)
    return replace(camera, rotation=rotation, translation=-rotation @ centre)


@pytest.fixture(scope="session")
def camera_at():
    return _camera


@pytest.fixture(scope="session")
def film():
    """Simulated walkers in front of cameras, by default one that looks down from 1.6 m."""

    def film(people=1, seconds=3.0, seed=0, cameras=None, **options):
        rig = Rig(tuple(cameras or [_camera((5.0, 0, 1.6))]), up=np.array([0, 0, 1.0]))
        noise = DetectorNoise.noise_only(0.004)
        return simulate(people, 1, seconds, seed, rig=rig, detector_noise=noise, **options)

    return film
