import numpy as np
import pytest

from mocap.body.contact import GRAVITY, estimate_contacts
from mocap.body.landmarks import Joints
from mocap.body.signals import positive_spans

FPS = 60
TIMES = np.arange(4 * FPS) / FPS
STANDING = {"hip": (0, 0.9), "ankle": (0, 0.08), "heel": (-0.06, 0.02), "big_toe": (0.16, 0.02)}


def contacts(noise=0.0, parts=STANDING, keep=slice(None), **lifts):
    """Of a person who stands, with some points raised: `left_heel`, or `left` for a whole foot."""
    points = {}
    for side, z in (("left", -0.1), ("right", 0.1)):
        for part in parts:
            x, y = STANDING[part]
            groups = (f"{side}_{part}", "all", "hips" if part == "hip" else side)
            y += sum(lifts.get(name, 0.0) for name in groups)
            points[f"{side}_{part}"] = np.column_stack(
                np.broadcast_arrays(x + 0 * (TIMES + y), y, z)
            )
    stacked = np.stack(list(points.values()), axis=1)
    stacked += np.random.default_rng(0).normal(0, noise, stacked.shape)
    return estimate_contacts(Joints(list(points), stacked[keep]), TIMES[keep])


def rise(start, stop, height):
    share = np.clip((TIMES - start) / (stop - start), 0, 1)
    return height * share**2 * (3 - 2 * share)


def swings(found, foot=0):
    return np.array(positive_spans(TIMES, 0.5 - found.probability[:, foot].max(axis=1)))


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_someone_who_stands_has_both_feet_down_and_no_belt(noise):
    found = contacts(noise)
    assert found.probability[2:-2].max(axis=2).min() > 0.5
    assert (found.probability > 0.5).mean() > 0.9
    assert not found.belt.any()


@pytest.mark.parametrize("parts", [STANDING, ("hip", "ankle")], ids=["feet", "ankles"])
@pytest.mark.parametrize("flight", [0.3, 0.6])
def test_the_top_of_a_jump_is_no_contact(parts, flight):
    air = (GRAVITY / 2 * (TIMES - 1.5) * (1.5 + flight - TIMES)).clip(0)
    push = (TIMES - 1.5).clip(-0.2, 0) + (1.5 + flight - TIMES).clip(-0.2, 0)
    found = contacts(parts=parts, all=air, hips=GRAVITY * flight / 2 * push)
    assert swings(found) == pytest.approx(np.array([[1.5, 1.5 + flight]]), abs=0.02)


def test_a_foot_that_is_held_up_rests_on_nothing():
    found = contacts(left=rise(0.5, 1.0, 0.2) - rise(3.0, 3.5, 0.2))
    assert swings(found) == pytest.approx(np.array([[0.55, 3.45]]), abs=0.04)
    assert len(swings(found, 1)) == 0


def test_a_foot_on_a_box_rests_on_it():
    found = contacts(left=rise(0.5, 1.0, 0.3), right=rise(2.0, 2.5, 0.3), hips=rise(1.5, 2.5, 0.3))
    assert swings(found) == pytest.approx(np.array([[0.5, 1.0]]), abs=0.05)
    assert swings(found, 1) == pytest.approx(np.array([[2.0, 2.5]]), abs=0.07)


@pytest.mark.parametrize("lift", [0.1, rise(1.0, 2.0, 0.1)], ids=["throughout", "rising"])
def test_a_heel_on_tiptoe_is_up_although_it_is_still(lift):
    found = contacts(left_heel=lift, left_ankle=lift)
    assert found.probability[-FPS:, 0] == pytest.approx(np.tile([0, 1], (FPS, 1)))


def test_the_feet_of_a_handstand_rest_on_nothing():
    assert not contacts(left=1.7, right=1.7).probability.any()


def test_a_lost_foot_has_no_contact_but_a_lost_toe_changes_nothing():
    gap = np.where((TIMES > 1) & (TIMES < 2), np.nan, 0)
    down = contacts(left=gap, right_big_toe=gap).probability.max(axis=2)
    assert down[:, 0] == pytest.approx(np.nan_to_num(gap + 1))
    assert down[:, 1] == pytest.approx(1)


@pytest.mark.parametrize("keep", [[0], [0, 1], [0, 1, 2], [0, 1, 2, 100, 200, 201, 202, 204]])
def test_a_few_frames_with_gaps_between_them_give_probabilities(keep):
    found = contacts(keep=keep)
    assert found.probability.shape == (len(keep), 2, 2)
    assert found.probability[0] == pytest.approx(np.full((2, 2), float(len(keep) > 2)))
