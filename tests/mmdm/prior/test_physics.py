import numpy as np
import pytest

from mmdm import body
from mmdm.prior.guidance import plant_feet, project_to_flight, project_to_floor

RATE, FRAMES, GAP = 30.0, 60, slice(20, 40)
LEFT_FOOT = body.indices("ankle", "heel", "big_toe", side="left")


def standing(belt=0.0):
    """Poses carried along at `belt` m/s, a lost left foot, its expected error, and contacts."""
    time = np.arange(FRAMES)[:, None, None] / RATE
    free, held = np.zeros((FRAMES, 19), bool), np.zeros((FRAMES, 19))
    free[GAP, LEFT_FOOT], held[:, body.FEET] = True, 1
    return body.REST_POSE + time * [belt, 0, 0], free, np.where(free, 0.05, 0.005), held


@pytest.mark.parametrize("belt", [0.0, -1.2])
def test_a_sliding_foot_is_held_to_the_ground_or_the_belt(belt):
    truth, free, scale, held = standing(belt)
    sliding = truth.copy()
    sliding[GAP, LEFT_FOOT, 1] += 0.1 * np.sin(np.linspace(0, np.pi, 20))[:, None]
    planted = plant_feet(sliding, scale, free, held, RATE)
    assert np.abs(planted - truth).max() < 0.005
    np.testing.assert_array_equal(planted[~free], sliding[~free])
    np.testing.assert_array_equal(plant_feet(sliding, scale, free, 0 * held, RATE), sliding)


def test_a_sunken_foot_is_lifted_but_not_on_steps_or_without_contact():
    truth, free, _, held = standing()
    sunk = truth - free[..., None] * [0, 0, 0.1]
    assert np.abs(project_to_floor(sunk, free, held) - truth).max() < 0.01
    np.testing.assert_array_equal(project_to_floor(sunk, free, 0 * held), sunk)
    sunk[45:, :, 2] -= 0.18
    np.testing.assert_array_equal(project_to_floor(sunk, free, held), sunk)


def test_a_flattened_jump_becomes_a_parabola():
    time = (np.arange(FRAMES) - 30) / RATE
    truth = body.REST_POSE - (body.GRAVITY / 2 * time**2)[:, None, None] * [0, 0, 1]
    free, airborne = np.zeros((FRAMES, 19), bool), np.zeros(FRAMES)
    free[23:38], airborne[22:39] = True, 1
    flat = np.where(free[..., None], truth[22], truth)
    scale = np.where(free, 0.1, 0.005)
    assert np.abs(flat - truth).max() > 0.3
    flying = project_to_flight(flat, scale, free, airborne, RATE, body.GRAVITY)
    assert np.abs(flying - truth).max() < 0.03
    grounded = project_to_flight(flat, scale, free, 0 * airborne, RATE, body.GRAVITY)
    np.testing.assert_array_equal(grounded, flat)


def test_a_flight_keeps_its_take_off_velocity_against_a_drifting_estimate():
    time = np.arange(FRAMES) / RATE
    truth = body.REST_POSE - (body.GRAVITY / 2 * time**2)[:, None, None] * [0, 0, 1]
    free, airborne = np.zeros((FRAMES, 19), bool), np.zeros(FRAMES)
    free[3:], airborne[:13] = True, 1
    drift = 0.3 * np.maximum(time - time[2], 0)
    drifting, scale = truth + drift[:, None, None] * [0, 0, 1], 0.005 + drift[:, None] * np.ones(19)
    flying = project_to_flight(drifting, scale, free, airborne, RATE, body.GRAVITY)
    assert np.abs(flying - truth)[12].max() < 0.15 * drift[12]
