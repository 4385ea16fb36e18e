import numpy as np

from mocap.geometry.vectors import length
from mocap.live.detection import Sighting
from mocap.live.one_view import OneViewEstimator
from mocap.skeleton import BODY_JOINTS


def test_one_live_camera_gives_upright_bodies_on_the_floor(film):
    scene = film(people=2, seconds=2, seed=2)
    (view,), (true,) = scene.detections.views, scene.rig.cameras
    live = OneViewEstimator(true, BODY_JOINTS, 1.7, people=None)
    for row in view.frames:
        keypoints = view.keypoints[view.starts[row] : view.starts[row + 1]]
        poses = live.step({"phone": Sighting(row / 30, keypoints)})
    assert list(poses.people) == ["0", "1"]
    assert live.step({"phone": Sighting(1.0, keypoints)}) is None
    ours = np.array([person.positions for person in poses.people.values()])
    assert abs(ours[..., 1].min(axis=1)).max() < 0.15
    assert ours[:, 0, 1].min() > 1.3
    misses = length(live.rig.cameras[0].project(ours)[:, None] - keypoints[..., :2]).mean(axis=-1)
    assert misses.min(axis=1).max() < 20
    assert np.linalg.det(live.rig.cameras[0].rotation) > 0
