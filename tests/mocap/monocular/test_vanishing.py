from dataclasses import replace

import cv2
import numpy as np
import pytest

from mocap.geometry.vectors import Y_UP, Z_UP, align_up, angle_between
from mocap.monocular.terms import corrected_camera
from mocap.monocular.vanishing import find_edges, fit_edges

SIGMAS = np.array([0.05, 0.05, 0.25])


def edges_of(camera, starts, directions):
    image = np.full((720, 1280), 200, np.uint8)
    for ends in camera.project(np.stack([starts, starts + directions], axis=1)):
        cv2.line(image, *(256 * ends).round().astype(int).tolist(), 40, 2, cv2.LINE_AA, 8)
    return find_edges(image, np.ones_like(image))


def in_ground(camera):
    return replace(camera, rotation=camera.rotation @ align_up(np.array(Z_UP), Y_UP).T)


@pytest.mark.parametrize("seed", range(3))
def test_a_rooms_edges_give_the_focal_length_and_the_tilt(camera_at, seed):
    rng = np.random.default_rng(seed)
    camera = camera_at((4, rng.uniform(1.5, 4), 1.8), focal=rng.uniform(700, 1200))
    directions = np.vstack([np.eye(3).repeat(20, axis=0), rng.normal(0, 0.5, (20, 3))])
    edges = edges_of(camera, rng.uniform([-3, -3, -0.5], [1, 1, 2], (80, 3)), directions)
    true = in_ground(camera)
    guess = corrected_camera(true, np.array([0.05, -0.04, 0, 0.25]))
    (x, z, zoom), covariance = fit_edges(edges, guess, SIGMAS)
    found = corrected_camera(guess, np.array([x, z, 0, zoom]))
    assert found.focal == pytest.approx(true.focal, rel=0.04)
    assert np.degrees(angle_between(found.rotation[:, 1], true.rotation[:, 1])) < 1
    assert covariance[2, 2] < 0.05**2


@pytest.mark.parametrize("count", [0, 1, 150])
def test_edges_in_any_direction_change_nothing(camera_at, count):
    rng, camera = np.random.default_rng(0), camera_at((4, 3, 1.8))
    edges = edges_of(camera, rng.uniform(-2, 1, (count, 3)), rng.normal(0, 0.4, (count, 3)))
    mean, covariance = fit_edges(edges, in_ground(camera), SIGMAS)
    np.testing.assert_allclose(mean, 0, atol=0.005)
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), SIGMAS, rtol=0.05)
