import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch

import configs
from mmdm.checkpoint import save_checkpoint
from mmdm.inbetween.actions import LABELS
from mmdm.inbetween.features import GAP, known_frames, mirror_features, seam_envelope
from mmdm.inbetween.generation import SamplerSettings, load_denoiser, sample
from mmdm.inbetween.network import Condition, Denoiser, GaussianErrorModel, InbetweenModelSettings
from mmdm.inbetween.text import WordEncoder, make_vocabulary
from mmdm.inbetween.training import InbetweenTask
from mmdm.inbetween.windows import LabelledWindows, WindowBatches, mirror_text, vary_proportions
from mmdm.shipped import weights_path

ENCODER = {"width": 16, "depth": 1, "heads": 2, "head_size": 8, "ffn_size": 16}
FORMS = [
    {"encoder": ENCODER},
    {"encoder": ENCODER | {"joint_width": 8}, "patch": 5, "residual": True},
]


def build(model, windows, size=2, seconds=0.3):
    torch.manual_seed(0)
    net = Denoiser(InbetweenModelSettings.from_plain({"actions": LABELS} | model))
    batch = WindowBatches(list(windows), ["walk"] * 8, net, size, 0).with_duration(
        0, seconds, False
    )
    net.fit_normalisation(batch["features"], batch["rate"])
    return net, batch


def draw(net, batch, **options):
    sampling = SamplerSettings(**{"steps": 3} | options)
    condition = Condition(**batch, emphasis=torch.full_like(batch["rate"], sampling.emphasis))
    return sample(net, condition, sampling, torch.Generator().manual_seed(0))


def preset(name):
    path = Path(configs.__file__).parent / "train" / f"{name}.toml"
    return tomllib.loads(path.read_text())["model"]


@pytest.mark.parametrize("form", FORMS)
def test_known_frames_are_imputed_and_the_true_transition_is_not_read(form, windows):
    net, batch = build(form, windows)
    result = draw(net, batch)
    assert torch.equal(known_frames(result), known_frames(batch["features"]))
    batch["features"][:, GAP, 1:] = batch["features"][:, GAP, 0, :6] = 9.0
    assert torch.equal(draw(net, batch), result)


@pytest.mark.parametrize("options", [{}, {"steps": 50}, {"emphasis": 10.0}])
def test_the_sampler_returns_what_a_perfect_network_predicts(options, windows, monkeypatch):
    net, batch = build(FORMS[1], windows)
    monkeypatch.setattr(
        net, "forward", lambda noisy, step, condition, baseline: condition.features - baseline
    )
    torch.testing.assert_close(draw(net, batch, **options), batch["features"])


def test_emphasis_scales_the_roots_path_at_the_same_total_power(windows):
    net, _ = build(FORMS[0], windows)
    plain, scaled = net.projection(torch.tensor([1.0, 10.0]))[:, 0] * net.deviation
    assert (scaled[0, :3] / scaled[1, :3]).tolist() == pytest.approx([10] * 3)
    assert scaled.square().sum().item() == pytest.approx(plain.square().sum().item())


def test_guidance_brings_the_predicted_known_frames_nearer_to_the_given(windows):
    net, batch = build(FORMS[0], windows)
    outputs = []
    net.register_forward_hook(lambda _, inputs, output: outputs.append(output + inputs[3]))
    residuals = []
    for guidance in (0.0, 50.0):
        draw(net, batch, guidance=guidance)
        last = outputs[-2]  # The mirror image follows it.
        residuals.append((known_frames(last - batch["features"]) / net.deviation).norm())
    assert residuals[1] < residuals[0]


def test_the_mirror_image_gets_the_mirrored_transition(windows):
    net, batch = build(FORMS[0], windows)
    mirrored = batch | {"features": mirror_features(batch["features"])}
    first, second = (draw(net, each, steps=1, variety=0.0) for each in (batch, mirrored))
    torch.testing.assert_close(mirror_features(first), second)


def test_training_lowers_the_error(windows):
    net, batch = build(FORMS[1], windows, size=4, seconds=0.5)
    task, errors = InbetweenTask(net), []
    optimizer = torch.optim.Adam(task.parameters(), 1e-2)
    for _ in range(25):
        losses = task.losses(batch)
        optimizer.zero_grad()
        losses["loss"].backward()
        optimizer.step()
        errors.append(losses["position"].item())
    assert errors[-1] < 0.8 * errors[0]


def test_a_batch_depends_on_its_number_alone(windows):
    net, _ = build(FORMS[1], windows)
    batches = WindowBatches(list(windows), [""] * 8, net, 16, 0)
    first, other, again = (batches(i)["features"] for i in (3, 4, 3))
    assert first.isfinite().all() and torch.equal(first, again) and not torch.equal(first, other)


def test_words_are_found_in_any_form():
    vocabulary = make_vocabulary(["RunStop, dance", "running dances", "stopped", "once"])
    assert vocabulary == ("danc", "run", "stop")
    encoder = WordEncoder(vocabulary, 4)
    assert encoder.unknown_words("The person runs, Dancing once, 走る") == ["once", "走る"]
    assert torch.equal(*encoder.prepare(["stops and runs", "run stop zorb"]))
    assert mirror_text("TurnLeft, right foot") == "Turn right left foot"


def test_the_shipped_weights_are_small_and_are_the_presets():
    assert weights_path("inbetween").stat().st_size < 15e6
    settings = load_denoiser(weights_path("inbetween")).settings
    model = preset("inbetween") | {"vocabulary": list(settings.vocabulary), "actions": LABELS}
    assert InbetweenModelSettings.from_plain(model) == settings


def test_the_papers_preset_takes_a_step(windows):
    net, batch = build(preset("inbetween-paper"), windows, size=1, seconds=0.1)
    assert (net.settings.encoder.width, len(net.encoder.rounds)) == (512, 8)
    InbetweenTask(net).losses(batch)["loss"].backward()
    assert all(p.grad is not None and p.grad.any() for p in net.encoder.parameters())


@pytest.mark.parametrize("clip", ["", "openai/clip-vit-base-patch32"])
def test_a_released_checkpoint_gives_the_same_transition_without_text(windows, tmp_path, clip):
    net, batch = build(FORMS[1] | {"actions": []}, windows)
    task = InbetweenTask(net)
    settings, weights = task.describe() | {"clip": clip, "clip_size": 6}, task.state_dict()
    del settings["actions"], weights["denoiser.action_code"]
    if clip:
        del weights["denoiser.text.vectors.weight"]
        weights["denoiser.text.project.weight"] = torch.ones(16, 6)
    save_checkpoint(tmp_path / "old", task.kind, settings, weights)
    assert torch.equal(draw(load_denoiser(tmp_path / "old"), batch), draw(net, batch))
    assert load_denoiser(tmp_path / "old", LABELS).settings.actions == LABELS


def test_a_jump_is_found_and_spliced_between_standing(standing):
    clip = np.tile(standing.numpy(), (150, 1, 1))
    clip[..., 2] += (0.3 - 4.9 * ((np.arange(150) - 100) / 30) ** 2).clip(0)[:, None]
    labelled, rng = LabelledWindows([clip]), np.random.default_rng(0)
    assert list(labelled.examples) == ["jump"]
    for _ in range(5):
        points, _, labels = labelled.draw(rng, 80, 30.0)
        lift = points[:, :, 2] - standing.numpy()[:, 2]
        assert labels == ["jump"] and lift[39:41].min() > 0.2
        np.testing.assert_allclose(lift[np.r_[:10, 70:80]], 0, atol=1e-5)


def test_the_error_model_keeps_errors_like_those_it_saw_and_removes_the_rest():
    torch.manual_seed(0)
    model, rate, correction = (
        GaussianErrorModel(),
        torch.full((4,), 30.0),
        torch.zeros(4, 30, 22, 12),
    )
    seen, other = torch.zeros(2, 4, 30, 22, 12)
    seen[:, :, 20, 0] = other[:, :, 21, 0] = 0.1 * seam_envelope(50, rate)[:, GAP]
    model.update(seen, correction, rate, torch.ones(4))
    denoise = model.wiener_filter(correction, rate, torch.ones(22, 12))
    noisy = seen + other + 1e-3 * torch.randn_like(seen)
    torch.testing.assert_close(denoise(noisy, 1e-6), seen, atol=3e-3, rtol=0)
    assert denoise(noisy, 1.0).abs().max() < 1e-3


def test_other_proportions_keep_each_limbs_direction_and_a_steady_length(windows):
    varied = vary_proportions(windows, np.random.default_rng(0))
    old, new = (x[:, :, 4:6] - x[:, :, 2:4] for x in (windows, varied))  # the forearms
    stretch = new.norm(dim=-1, keepdim=True) / old.norm(dim=-1, keepdim=True)
    torch.testing.assert_close(new, stretch[:, :1, :1] * old, atol=1e-4, rtol=0)
    assert 0.01 < stretch.std() < 0.1
