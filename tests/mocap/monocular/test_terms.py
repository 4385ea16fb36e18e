from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from mmdm import body
from mocap.body.landmarks import LANDMARKS
from mocap.body.model import generic_tree
from mocap.body.tree import Markers
from mocap.monocular.fitting import ViewFit
from mocap.monocular.network import SOLES
from mocap.monocular.sighting import Sighting
from mocap.monocular.terms import CAMERA_COORDINATES, PAIRS, OnFloor, Sight


def test_a_body_at_the_networks_depths_has_no_residual(film):
    scene = film(seconds=0.5)
    (camera,), truth = scene.rig.cameras, scene.truth.people["0"].positions.astype(float)
    keypoints = np.dstack([camera.project(truth), np.ones(truth.shape[:2])])
    seen = Sighting.from_keypoints(camera, keypoints, np.arange(len(truth)) / 30)
    pose = (truth - truth[:, body.HIPS].mean(axis=1, keepdims=True)) @ camera.rotation.T
    term = ViewFit(replace(seen, lifted=replace(seen.lifted, pose=pose)), camera, 1.0)._sight(False)
    posed = SimpleNamespace(
        points=truth, poses=np.zeros((len(truth), 4)), jacobian=np.zeros((*truth.shape, 4))
    )
    assert abs(term.residual(posed).values).max() < 0.01


@pytest.mark.parametrize("kind", ["sight", "floor"])
def test_jacobians_are_the_residuals_derivatives(kind):
    rng, tree = np.random.default_rng(0), generic_tree()
    tree = replace(tree, coordinates=(*tree.coordinates, *CAMERA_COORDINATES))
    segments = np.array([tree.names.index(LANDMARKS[name].segment) for name in body.JOINTS])
    markers = Markers(segments, np.array([LANDMARKS[name].offset for name in body.JOINTS]))
    free = np.arange(len(tree.coordinates))
    poses = rng.normal(0, 0.2, (2, len(free)))
    poses[:, -4:] /= 50
    # Small weights keep the robust losses quadratic.
    rotation, centre = np.array([[0, 0, 1.0], [0, -1, 0], [1, 0, 0]]), np.array([-4.0, 1, 0])
    keypoints, depths = np.zeros((2, 19, 2)), np.zeros((2, len(PAIRS)))
    term = Sight(rotation, centre, keypoints, np.full((2, 19), 0.01), depths, depths, True)
    if kind == "floor":
        term = OnFloor(SOLES, np.zeros(4), np.ones((2, 4)), 100.0)
    step = rng.normal(0, 1e-6, poses.shape)
    before, after = (term.residual(tree.forward(q, markers, free)) for q in (poses, poses + step))
    change, predicted = after.values - before.values, before.jacobians[0] @ step[..., None]
    np.testing.assert_allclose(predicted[..., 0], change, atol=0.02 * abs(change).max())
