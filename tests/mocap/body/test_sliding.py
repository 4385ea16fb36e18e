import numpy as np
import pytest

from mocap.body.sliding import OneEuroFilter

TIMES = np.arange(90) / 30


def filtered(points):
    smooth = OneEuroFilter(points.shape[1])
    return np.array([smooth(time, frame) for time, frame in zip(TIMES, points, strict=True)])


def test_the_filter_steadies_a_point_at_rest():
    noise = np.random.default_rng(0).normal(0, 0.005, (90, 20, 3))
    assert filtered(noise)[30:].std() < 0.3 * noise.std()


@pytest.mark.parametrize(("speed", "lag"), [(0.3, 0.05), (1.0, 0.025), (3.0, 0.005)])
def test_the_filter_follows_a_moving_point_closely(speed, lag):
    points = speed * TIMES[:, None, None] * [1, 0, 0]
    assert 0 < (points - filtered(points))[-1, 0, 0] / speed < lag


def test_an_unknown_point_stays_unknown_and_spoils_nothing():
    points = np.ones((90, 2, 3))
    points[:5, 0] = points[40:50, 1] = np.nan
    np.testing.assert_array_equal(filtered(points), points)
