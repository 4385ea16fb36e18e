from dataclasses import replace

import numpy as np
import pytest

from mocap.body import terms
from mocap.body.landmarks import LANDMARKS
from mocap.body.model import generic_tree
from mocap.body.prior import pose_prior
from mocap.body.solver import solve
from mocap.body.tree import Markers
from mocap.skeleton import BODY_JOINTS

TREE, TIMES = generic_tree(), np.array([0.0, 0.1, 0.25, 0.3])
MARKERS = Markers(
    np.array([TREE.names.index(LANDMARKS[name].segment) for name in BODY_JOINTS]),
    np.array([LANDMARKS[name].offset for name in BODY_JOINTS], float),
)
FREE = np.setdiff1d(
    np.flatnonzero(TREE.coordinates_moving(MARKERS.segments)), TREE.columns(("pro_sup_r",))
)
POSES = np.random.default_rng(0).uniform(0.05, 0.4, (len(TIMES), len(TREE.coordinates)))
POSES[:, TREE.columns(("pro_sup_r",))] = 1.4
POINTS = TREE.forward(POSES, MARKERS).points
ALL = np.arange(len(BODY_JOINTS))


def view(projection, points=POINTS):
    local = points @ projection[:, :3].T + projection[:, 3]
    keypoints = local[..., :2] / local[..., 2:]
    return terms.Reprojection(projection, ALL, keypoints, np.full(points.shape[:2], 2000.0))


FRONT = np.array([[0, 0, 1, 0], [0, 1, 0, 0], [-1, 0, 0, 4.0]])
SIDE = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 4.0]])
SPREAD = np.random.default_rng(1).normal(0, 0.01, (*POINTS.shape, 3))
COVARIANCE = SPREAD @ SPREAD.mT + 1e-6 * np.eye(3)


@pytest.mark.parametrize(
    "term",
    [
        terms.Points.from_covariance(POINTS + 0.01, COVARIANCE),
        view(FRONT, POINTS + 0.01),
        terms.Smoothness(TIMES, np.full(len(TREE.rest), 50.0)),
        terms.GimbalDamping(TIMES, TREE.columns(("arm_flex_r",)), TREE.columns(("pro_sup_r",))),
        terms.SlowTwist(TIMES, [TREE.columns(("arm_flex_r", "pro_sup_r", "arm_rot_r"))]),
        terms.FootContact(TIMES, ALL[-4:], np.full((4, 4), 0.7), np.ones((4, 3)), 0.1),
        terms.JointLimits(np.full(len(TREE.rest), 0.1), np.full(len(TREE.rest), 0.3)),
        pose_prior(TREE),
    ],
    ids=lambda term: type(term).__name__,
)
def test_a_jacobian_predicts_its_residuals_change(term, monkeypatch):
    monkeypatch.setattr(terms, "_HUBER_SIGMAS", 1e9)
    monkeypatch.setattr(terms, "_CAUCHY_SIGMAS", 1e9)
    nudge, nudged = np.random.default_rng(2).normal(0, 1e-7, (len(TIMES), len(FREE))), POSES.copy()
    nudged[:, FREE] += nudge
    before, after = (term.residual(TREE.forward(poses, MARKERS, FREE)) for poses in (POSES, nudged))
    predicted = 0
    for lag, jacobian in enumerate(before.jacobians):
        own = nudge[lag : lag + len(before.values)]
        predicted += jacobian * own if jacobian.ndim == 2 else (jacobian @ own[..., None])[..., 0]
    change = after.values - before.values
    assert np.abs(change - predicted).max() < 1e-4 * np.abs(change).max()


def test_whitening_inverts_the_covariance():
    whitening = terms.Points.from_covariance(POINTS, COVARIANCE).whitening
    np.testing.assert_allclose(whitening @ COVARIANCE @ whitening.mT - np.eye(3), 0, atol=1e-8)


def solved_points(*data):
    prior = replace(pose_prior(TREE), mean=POSES)
    poses = solve(TREE, MARKERS, [*data, prior], POSES + 0.15, FREE)
    return TREE.forward(poses, MARKERS).points


def test_two_views_alone_locate_the_body_despite_an_outlier():
    wrong = POINTS.copy()
    wrong[:, BODY_JOINTS.index("left_knee"), 1] += 0.3
    assert np.abs(solved_points(view(FRONT), view(SIDE, wrong)) - POINTS).max() < 0.005


def test_a_point_counts_only_across_its_long_axis():
    knee, points = BODY_JOINTS.index("left_knee"), POINTS.copy()
    points[:, knee, 0] += 0.03
    covariance = np.broadcast_to(0.005**2 * np.eye(3), COVARIANCE.shape).copy()
    errors = []
    for variance in (0.005**2, 0.2**2):
        covariance[:, knee, 0, 0] = variance
        found = solved_points(terms.Points.from_covariance(points, covariance))
        errors.append(np.abs(found - POINTS)[:, knee].max())
    assert errors[1] < errors[0] / 10
