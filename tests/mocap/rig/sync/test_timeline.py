from dataclasses import replace

import numpy as np
import pytest

from mocap.data import Detections, View
from mocap.errors import MocapError
from mocap.rig.sync.timeline import align, source_frames
from mocap.rows import spill_to

BODY = np.array([[0, 0, 1], [40, 100, 1], [0, 300, 1]], np.float32)


def view(name, times, frames=None, late=0.0, stamped=True):
    """Two people who move 100 pixels a second, listed in changing order."""
    people = np.array(
        [[BODY + np.array([100 * (t + late) + x, 0, 0]) for x in (0, 5000)] for t in times]
    )
    people[1::2] = people[1::2, ::-1]
    frames = np.arange(len(times)) if frames is None else np.array(frames)
    counts, points = np.full(len(times), 2, np.int32), np.float32(people.reshape(-1, 3, 3))
    return View(name, frames, counts, points, np.array(times) if stamped else None)


def take(*views, fps=30.0):
    return Detections(joint_names=("a", "b", "c"), fps=fps, views=views)


def assert_on_time(aligned, fps=30.0):
    for own in aligned.views:
        x = np.sort(own.keypoints[:][:, 0, 0].reshape(-1, 2))
        expected = 100 * own.frames[own.counts > 0, None] / fps + [0, 5000]
        np.testing.assert_allclose(x, expected, atol=0.2)


def test_mixed_and_variable_rates_and_offsets_land_on_the_first_cameras_frames(tmp_path):
    uneven = np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.02, 0.06, 90)))
    raw = take(
        view("a", np.arange(60) / 30),
        view("b", np.arange(99) * 1.001 / 30),
        view("c", np.arange(200) / 60, late=-0.512),
        view("d", uneven),
        view("e", np.arange(37) / 12),
    )
    aligned = align(raw, {"C": -0.512})
    assert_on_time(aligned)
    assert all(np.array_equal(v.frames, np.arange(len(v.frames))) for v in aligned.views)
    assert (
        all(v.counts[:60].all() for v in aligned.views) and aligned.stats["offsets"]["c"] == -0.512
    )
    with spill_to(tmp_path):
        spilled = align(raw, {"C": -0.512})
        assert np.array_equal(spilled.views[3].keypoints[:], aligned.views[3].keypoints[:])


def test_a_first_camera_that_drops_frames_is_resampled_uniformly():
    times = np.delete(np.arange(60) / 30, [10, 20, 21, 40])
    aligned = align(take(view("a", times), view("b", np.arange(60) / 30)))
    assert_on_time(aligned)
    assert aligned.views[0].counts.tolist() == [2] * 60 and "evenly" in aligned.notes[0]


def test_gaps_stay_gaps_and_nothing_is_copied():
    frames = [*range(350, 360), *range(650, 660)]
    raw = take(*(view(n, np.array(frames) / 30, frames, stamped=False) for n in "ab"))
    aligned = align(raw)
    assert aligned.views[1].frames.tolist() == frames and not aligned.notes
    assert aligned.views[1].keypoints is raw.views[1].keypoints


def test_the_take_goes_on_while_two_cameras_run():
    lengths = {"a": 20, "b": 50, "c": 90}
    aligned = align(take(*(view(name, np.arange(n) / 30) for name, n in lengths.items())))
    assert aligned.views[0].counts.tolist() == [2] * 20 + [0] * 30
    assert aligned.notes == ("a covers only 40% of the take's 50 frames.",)


def test_source_frames_are_each_cameras_own_numbers():
    raw = take(view("a", np.arange(5) / 30), view("b", np.arange(20) / 60))
    frames, own = source_frames(raw, {"b": 2 / 30})
    assert frames.tolist() == [0, 1, 2, 3, 4] and own["b"].tolist() == [-1, -1, 0, 2, 4]


def test_swapped_joints_are_not_averaged():
    flipping = view("b", np.arange(10) / 30, late=0.4 / 30)
    points = flipping.keypoints.reshape(10, 2, 3, 3)
    points[5, :, 2, 0] += 200
    aligned = align(take(view("a", np.arange(10) / 30), flipping), {"b": 0.4 / 30})
    spread = np.ptp(aligned.views[1].keypoints[:][:, [0, 2], 0], axis=1)
    assert ((spread < 3) | (spread > 197)).all() and spread.max() > 197


def test_empty_cameras_and_bad_offsets():
    first = view("a", np.arange(5) / 30)
    empty = View("b", first.frames[:0], first.counts[:0], first.keypoints[:0])
    assert align(take(first, empty)).views[1].counts.tolist() == [0] * 5
    assert len(align(take(replace(empty, name="a"), empty)).views[0].frames) == 0
    with pytest.raises(MocapError, match="seconds"):
        align(take(first, empty), {"b": float("nan")})
