import pytest
import torch

from mmdm.errors import ModelError
from mmdm.nn.diffusion import Schedule


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.fixture(params=["cosine", "linear"])
def pair(request):
    """Our schedule, and the arguments that make the same one in diffusers."""
    shape = {
        "cosine": {"beta_schedule": "squaredcos_cap_v2"},
        "linear": {"beta_schedule": "linear", "beta_start": 0.002, "beta_end": 0.4},
    }[request.param]
    return Schedule(50, request.param), {"num_train_timesteps": 50, "clip_sample": False, **shape}


@pytest.fixture
def values():
    return 3 * torch.randn(2, 4, 7, 3, generator=seeded(1))


def test_forward_diffusion_matches_diffusers(pair, values):
    ours, arguments = pair
    theirs = pytest.importorskip("diffusers").DDPMScheduler(**arguments)
    step = torch.tensor([0, 9, 30, 49])
    torch.testing.assert_close(torch.from_numpy(ours.alpha_bar).float(), theirs.alphas_cumprod)
    torch.testing.assert_close(ours.add_noise(*values, step), theirs.add_noise(*values, step))


@pytest.mark.parametrize("objective", ["sample", "epsilon"])
@pytest.mark.parametrize("step", [0, 1, 25, 49])
def test_ddpm_step_matches_diffusers(pair, values, objective, step):
    ours, arguments = pair
    theirs = pytest.importorskip("diffusers").DDPMScheduler(prediction_type=objective, **arguments)
    noisy, output = values
    signal = output if objective == "sample" else ours.signal_from_noise(noisy, output, step)
    expected = theirs.step(output, step, noisy, generator=seeded()).prev_sample
    result = ours.ddpm_step(noisy, signal, step, seeded())
    torch.testing.assert_close(result, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("eta", [0.0, 0.5])
def test_ddim_matches_diffusers(pair, values, eta):
    ours, arguments = pair
    theirs = pytest.importorskip("diffusers").DDIMScheduler(
        prediction_type="sample", timestep_spacing="trailing", **arguments
    )
    theirs.set_timesteps(10)
    pairs = ours.ddim_timesteps(10)
    assert [step for step, _ in pairs] == theirs.timesteps.tolist()
    noisy, signal = values
    for step, previous in pairs:
        expected = theirs.step(signal, step, noisy, eta=eta, generator=seeded()).prev_sample
        result = ours.ddim_step(noisy, signal, step, previous, eta=eta, generator=seeded())
        torch.testing.assert_close(result, expected, rtol=1e-4, atol=1e-4)


def test_signal_and_noise_convert_both_ways(values):
    schedule, step = Schedule(), torch.tensor([0, 10, 30, 45])
    signal, noise = values.double()
    noisy = schedule.add_noise(signal, noise, step)
    torch.testing.assert_close(schedule.signal_from_noise(noisy, noise, step), signal)
    torch.testing.assert_close(schedule.noise_from_signal(noisy, signal, step), noise)
    assert torch.equal(schedule.add_noise(signal, noise, -1), signal)


def test_timesteps_start_anywhere_and_end_clean():
    assert Schedule().ddim_timesteps(10, start=2) == [(2, 1), (1, 0), (0, -1)]
    assert Schedule().ddim_timesteps(1) == [(49, -1)]
    with pytest.raises(ModelError, match="0 steps"):
        Schedule().ddim_timesteps(0)
