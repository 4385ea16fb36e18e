import numpy as np
import pytest

from mocap.viz import palette
from mocap.viz.framing import choose_azimuth, fit_view, view_axes
from mocap.viz.overlay.tiles import FollowTile
from mocap.viz.playback import Playback
from mocap.world.floor import find_floor


@pytest.mark.parametrize("seed", range(5))
def test_the_points_just_fit(seed):
    rng = np.random.default_rng(seed)
    points, tangents = rng.normal(0, rng.uniform(0.2, 3, 3), (30, 3)), rng.uniform(0.2, 1, 2)
    seen = points - fit_view(points, tangents, 0)
    assert np.abs(seen[:, :2] / seen[:, 2:] / tangents).max() == pytest.approx(1)


def test_a_row_of_people_is_seen_nearly_end_on_in_a_tall_tile(pose_body):
    row, tangents = pose_body(3) + np.outer([-3, 0, 3], [0, 1, 0])[:, None], np.array([0.33, 0.6])
    assert choose_azimuth([row[:1]], tangents, 0) == 0
    along = abs(view_axes(choose_azimuth([row], tangents, 0))[2, 1])
    assert np.cos(np.radians(45)) < along < np.cos(np.radians(17))


def test_a_person_with_fingers_fills_a_tall_tile(walker, with_fingers):
    motion = with_fingers(walker(5))
    playback = Playback(motion)
    tile = FollowTile("", -65, (380, 680), find_floor(motion), motion.fps)
    image = tile.draw(playback.at(0), playback.figure, -1)
    rows = np.flatnonzero((image == palette.person_colour(0)).all(axis=-1).any(axis=1))
    assert np.ptp(rows) > 0.6 * 680
    assert len(playback.figure.bones) > 42
