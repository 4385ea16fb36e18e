import math

import pytest
import torch

from mmdm.inbetween import smpl
from mmdm.inbetween.curves import resample_held
from mmdm.inbetween.features import (
    CONTACTS,
    GAP,
    decode,
    encode,
    interpolate,
    known_frames,
    mirror_features,
)
from mmdm.inbetween.labelling import Signals, find_standing, mirror
from mmdm.inbetween.postprocessing import clean_up
from mmdm.nn.vectors import rotate_about_z

RATE = torch.full((8,), 30.0)


@pytest.mark.parametrize("limbs_only", [False, True])
def test_decode_inverts_encode(windows, limbs_only):
    if limbs_only:
        windows[:, :, 12:] = torch.nan
    poses = smpl.build_poses(windows)
    features, placement = encode(poses, RATE)
    assert features.shape == (8, 35, 22, 12)
    torch.testing.assert_close(decode(features, placement), poses, atol=1e-4, rtol=0)
    torch.testing.assert_close(poses.rotations.det(), torch.ones(8, 35, 22))


def test_features_do_not_depend_on_position_heading_or_size(windows):
    moved = 1.3 * rotate_about_z(windows, torch.arange(8.0)) + 2
    first, second = (encode(smpl.build_poses(x), RATE)[0] for x in (windows, moved))
    torch.testing.assert_close(first, second, atol=2e-3, rtol=0)


def test_mirrored_features_are_those_of_the_mirror_image(windows, standing):
    windows[0] = standing
    windows[0, :, smpl.LANDMARKS.index("left_big_toe"), 2] = 0.25  # Only this point has no contact.
    mirrored = torch.from_numpy(mirror(windows.numpy()))
    first, second = (encode(smpl.build_poses(x), RATE)[0] for x in (windows, mirrored))
    torch.testing.assert_close(mirror_features(first), second, atol=2e-3, rtol=0)


def test_a_wide_stance_is_standing_and_walking_is_not(standing):
    clip = standing.repeat(90, 1, 1)
    clip[30:60, 10:14, 1] *= 4
    clip[60:, :, 0] += torch.arange(30.0)[:, None] / 30
    (ease, wide) = find_standing(Signals(clip.numpy()))
    assert ease == (0, 30) and wide[0] == 30 and 50 < wide[1] <= 60


def test_the_transition_does_not_leak_into_what_the_model_is_given(windows):
    spoiled = windows.clone()
    spoiled[:, GAP] = torch.randn_like(spoiled[:, GAP])
    first, second = (encode(smpl.build_poses(x), RATE)[0] for x in (windows, spoiled))
    assert torch.equal(known_frames(first), known_frames(second))
    assert torch.equal(interpolate(first, RATE), interpolate(second, RATE))


def test_a_standing_body_has_its_hinges_to_the_left_and_its_feet_planted(standing):
    poses = smpl.build_poses(standing.expand(8, 25, 17, 3))
    assert (poses.rotations[..., 1, 1] > 0.95).all()
    features, placement = encode(poses, RATE)
    assert (features[:, :, 0, CONTACTS] == 1).all()
    assert placement.yaw.abs().max() < 1e-6


def test_a_spin_goes_on_the_long_way_round(standing):
    angle = torch.arange(40.0).expand(8, 40) * 1.5 * math.pi / 21
    poses = smpl.build_poses(rotate_about_z(standing.expand(8, 40, 17, 3), angle))
    features, placement = encode(poses, RATE)
    baseline = decode(interpolate(features, RATE), placement)
    assert (baseline.positions - poses.positions)[:, GAP].norm(dim=-1).max() < 0.1


@pytest.mark.parametrize("axis", [0, 2])
def test_clean_up_holds_planted_feet_and_restores_bones(standing, axis):
    true = smpl.build_poses(standing.expand(1, 50, 17, 3))
    slid = true.positions.clone()
    bump = torch.sin(torch.linspace(0, math.pi, 30))[:, None] ** 2
    slid[:, GAP, smpl.FEET, axis] += 0.08 * bump
    slid[:, GAP, smpl.WRISTS] = (slid[:, GAP, smpl.WRISTS] + slid[:, GAP, smpl.ELBOWS]) / 2
    errors = [
        (clean_up(true._replace(positions=slid), torch.full((1, 50, 4), c))[0] - true[0]).abs()
        for c in (0.0, 1.0)
    ]
    free, held = (error[:, :, smpl.ANKLES].max() for error in errors)
    assert free > 0.04 and held < 0.55 * free
    assert errors[1][:, :, smpl.WRISTS].max() < 1e-5
    assert known_frames(errors[1]).max() == 0


def test_a_body_that_rises_comes_down_to_its_planted_feet(standing):
    true = smpl.build_poses(standing.expand(1, 50, 17, 3))
    risen = true.positions.clone()
    risen[:, GAP, :, 2] += 0.08 * torch.sin(torch.linspace(0, math.pi, 30))[:, None] ** 2
    held = clean_up(true._replace(positions=risen), torch.ones(1, 50, 4)).positions
    assert (held - true.positions).abs().max() < 0.02


def test_resampling_is_exact_for_a_parabola_and_holds_the_ends():
    values, at = torch.arange(8.0) ** 2, torch.tensor([-3.0, 1.0, 2.25, 4.5, 6.0, 9.0])
    torch.testing.assert_close(resample_held(values, at, 1, 6), at.clamp(1, 6) ** 2)
