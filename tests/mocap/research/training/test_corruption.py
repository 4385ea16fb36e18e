"""Training triangulates with a fast stand-in, which must agree with the triangulation stage."""

from types import SimpleNamespace

import numpy as np
import pytest

import mocap
from mmdm.body import REST_POSE
from mocap.geometry.point_fit import INLIER_SIGMAS
from mocap.research.simulation.keypoint_noise import KeypointNoise, draw_keypoint_noise
from mocap.research.simulation.scene import simulate
from mocap.research.training.corruption import (
    ASSUMED_NOISE_FACTOR,
    film_one_view,
    triangulate_rays,
)
from mocap.stages.completion.masking import masking_weight

SIGMA = 0.01  # metres


def detect(scene, truth, offsets, confidence):
    """The keypoints of the joints, displaced by `offsets` to each camera's left and up."""
    views, frames = [], np.arange(len(truth))
    for v, camera in enumerate(scene.rig.cameras):
        left = np.cross([0, 0, 1], truth - camera.centre)
        left /= np.linalg.norm(left, axis=-1, keepdims=True)
        points = truth + offsets[:, v, :, :1] * left + offsets[:, v, :, 1:] * [0, 0, 1]
        keypoints = np.concatenate([camera.project(points), confidence[:, v, :, None]], axis=-1)
        keypoints[confidence[:, v] == 0, :2] = np.nan
        counts = np.ones(len(frames), np.int32)
        views.append(
            mocap.View(camera.name, frames, counts, keypoints.astype("f4"), size=camera.size)
        )
    return mocap.Detections(joint_names=scene.truth.joint_names, fps=30.0, views=tuple(views))


@pytest.fixture(scope="module", params=(2, 3, 5))
def both(request):
    """The same noisy views of a person, through the pipeline and through the stand-in."""
    cameras, rng = request.param, np.random.default_rng(0)
    scene = simulate(people=1, cameras=cameras, seconds=10)
    truth = scene.truth.people["0"].positions.astype(float)
    noise = KeypointNoise(jitter=SIGMA, drift=0, bias=0, dropout_rate=0, outlier_rate=1.0)
    offsets, confidence = draw_keypoint_noise(rng, len(truth), cameras, 30.0, noise)
    matches = mocap.match(detect(scene, truth, offsets, confidence), scene.rig)
    (real,) = mocap.mask(mocap.triangulate(matches)).people.values()
    truth, offsets, confidence = (values[real.frames] for values in (truth, offsets, confidence))
    centres = np.array([camera.centre for camera in scene.rig.cameras])
    assumed = SIGMA * np.sqrt(np.prod(ASSUMED_NOISE_FACTOR))  # the median in training
    ours = triangulate_rays(truth, centres, offsets, confidence, assumed)
    shared = np.isfinite(real.positions + ours.positions).all(-1)
    assert shared.sum() > 4000
    return SimpleNamespace(real=real, ours=ours, truth=truth, shared=shared)


def test_the_outlier_gate_is_the_stages_default():
    assert mocap.TriangulateSettings().outlier_sigmas == INLIER_SIGMAS


def test_the_same_views_are_used(both):
    real, ours = both.real, both.ours
    assert (np.isnan(real.positions) == np.isnan(ours.positions)).mean() > 0.98
    assert np.isclose(real.confidence, ours.confidence, atol=1e-4).mean() > 0.96
    single_view = (real.ray_camera >= 0) & np.isnan(ours.positions[..., 0])
    same_ray = np.linalg.norm(real.ray_direction - ours.ray_direction, axis=-1) < 1e-5
    assert same_ray[single_view].sum() >= 0.95 * single_view.sum()


def test_the_points_have_the_same_errors(both):
    real, ours = ((x.positions - both.truth)[both.shared] for x in (both.real, both.ours))
    real_error, our_error, difference = np.linalg.norm([real, ours, real - ours], axis=-1)
    assert our_error.mean() == pytest.approx(real_error.mean(), rel=0.05)
    assert np.median(difference) < 0.25 * np.median(real_error)


def test_the_covariances_and_the_masking_weights_agree(both):
    real, ours, shared = both.real, both.ours, both.shared
    ratios = np.sort(np.linalg.eigvals(ours.precision[shared] @ real.covariance[shared]).real)
    assert np.median(ratios) == pytest.approx(1, rel=0.12)
    assert np.median(ratios, axis=0) == pytest.approx([1] * 3, rel=0.3)  # along each axis
    sigma_ratio = np.median(real.error[shared] / ours.error[shared])
    assert sigma_ratio == pytest.approx(1, rel=0.1)
    weight = masking_weight(ours.confidence, ours.error, mocap.MaskSettings())
    assert np.median(weight / real.weight) == pytest.approx(1, abs=0.15)


def test_one_views_errors_lie_along_the_rays_and_are_as_large_as_their_covariance_says():
    rng, clean, sizes = np.random.default_rng(0), np.tile(REST_POSE, (48, 1, 1)), []
    for _ in range(20):
        view = film_one_view(clean, 30, rng, depth_noise=0.07)
        seen = view.confidence > 0
        assert np.array_equal(seen, np.isfinite(view.points[..., 0]))
        variances, axes = np.linalg.eigh(view.covariance[seen])
        errors = np.einsum("nca,nc->na", axes, (view.points - clean)[seen])
        sizes.append(np.median(np.abs([errors, errors / np.sqrt(variances)]), axis=1))
    metres, sigmas = np.median(sizes, axis=0)
    assert metres[2] > 3 * metres[:2].max()
    assert sigmas == pytest.approx(0.67, rel=0.3)  # the median of a Gaussian's absolute value
