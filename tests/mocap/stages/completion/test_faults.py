"""What completion must not invent, and what refinement must not lose."""

import numpy as np
import pytest

from mmdm import body
from mmdm.classical.baseline import rotate_by_heading
from mocap import complete, refine
from mocap.skeleton import BODY_JOINTS

LEGS = body.indices("knee", "ankle", "heel", "big_toe")
HEEL = BODY_JOINTS.index("left_heel")


def result(motion):
    return refine(complete(motion)).people["0"].positions


def with_noise(truth, metres):
    return truth + np.random.default_rng(0).normal(0, metres, truth.shape)


def hips_speed(positions):
    return 30 * np.linalg.norm(np.diff(positions[:, body.HIPS].mean(1), axis=0), axis=-1)


def test_nobody_is_generated_before_or_after_they_are_seen(walk, motion_of):
    truth = walk(4)
    positions = truth.copy()
    positions[:40] = positions[90:] = np.nan
    positions[20, 7] = truth[20, 7]  # One stray wrist is not yet a person.
    done = complete(motion_of(positions))
    np.testing.assert_array_equal(done.people["0"].positions, positions.astype(np.float32))
    assert not done.notes


def test_a_detectors_short_guess_at_hidden_legs_invents_no_legs(walk, motion_of):
    truth = walk(6)
    positions, sigma = with_noise(truth, 0.005), np.zeros(truth.shape[:2])
    positions[:50, LEGS] = positions[75:, LEGS] = np.nan
    sigma[:, LEGS] = 1
    assert np.isnan(result(motion_of(positions, error=sigma))[:, LEGS]).all()
    # The same legs are real if they are measured well, and are then filled in up to them.
    assert np.isfinite(result(motion_of(positions))[:75, LEGS]).all()


@pytest.mark.parametrize("scale", [1.0, 0.6])  # Detectors' confidences differ in scale.
def test_steady_guesses_at_both_legs_invent_none_but_a_far_leg_is_filled(walk, motion_of, scale):
    positions = with_noise(walk(4), 0.005)
    positions[50:70, LEGS] = np.nan

    def filled(doubtful):
        confidence = np.isfinite(positions[..., 0]) * 2 * scale
        confidence[:, doubtful] *= 0.4
        motion = motion_of(positions, confidence=confidence, views=2 * (confidence > 0))
        return np.isfinite(result(motion)[50:70, LEGS])

    assert not filled(LEGS).any()
    assert filled(LEGS[::2]).all()


def test_a_long_gap_does_not_depend_on_where_the_take_ends(walk, motion_of):
    truth = walk(8)
    positions = truth.copy()
    positions[80:137] = np.nan
    found = [result(motion_of(positions[:end]))[78:139] for end in (210, 217, 224)]
    errors = [np.linalg.norm(own - truth[78:139], axis=-1).mean() for own in found]
    assert max(errors) < 1.05 * min(errors)
    assert hips_speed(found[1]).max() < 1.3 * hips_speed(truth[78:139]).max()


def test_somebody_who_turned_round_unseen_does_not_flip(motion_of):
    yaw = np.interp(np.arange(120), [45, 75], [0, 0.98 * np.pi])
    truth = rotate_by_heading(np.tile(body.REST_POSE, (120, 1, 1)), np.exp(1j * yaw))
    positions = with_noise(truth, 0.005)
    positions[45:75] = np.nan
    left, right = result(motion_of(positions))[:, body.HIPS].swapaxes(0, 1)
    turns = np.diff(np.unwrap(np.arctan2(*(left - right)[:, :2].T)))
    assert np.degrees(np.abs(turns)).max() < 30


@pytest.mark.parametrize("noise", [0, 0.0005])
def test_markers_keep_their_impacts_and_lose_their_spikes(walk, motion_of, noise):
    truth = walk(2, 250)
    since = (np.arange(len(truth)) + 60) % 125 / 250
    truth[:, HEEL, 2] += 0.05 * np.exp(-since / 0.04) * np.sin(2 * np.pi * 15 * since)
    truth = np.concatenate([truth, truth[:, [HEEL]] + [0.02, 0, 0]], axis=1)  # a skin marker
    positions = with_noise(truth, noise)
    positions[200, 7] += 0.1
    positions[300:330, 11] = np.nan
    found = result(motion_of(positions, 250, (*BODY_JOINTS, "lhee")))
    errors = np.linalg.norm(found - truth, axis=-1)
    assert np.delete(errors, 11, axis=1).max() < 0.004
    assert errors[[300, 329], 11].max() < 0.003
