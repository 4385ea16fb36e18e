import tomllib
from pathlib import Path

import pytest
import torch

import configs
from mmdm.checkpoint import read_checkpoint, save_checkpoint
from mmdm.errors import ModelError
from mmdm.paper.model import build_task, restore
from mmdm.paper.preprocessing import UNIT
from mmdm.shipped import weights_path

TINY = {"encoder": {"width": 32, "depth": 1, "heads": 2, "head_size": 8, "ffn_size": 32}}
TINY |= {"decoder_depth": 1, "window": 3}


def preset(name):
    return tomllib.loads((Path(configs.__file__).parent / "train" / f"{name}.toml").read_text())


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def tiny(**settings):
    torch.manual_seed(0)
    return build_task(TINY | settings, None)


def make_batch(size=2, frames=3):
    clean = 0.3 * torch.randn(size, frames, 19, 3, generator=seeded()) + 2
    draws = torch.rand(size, frames, 19, generator=seeded(1))
    noisy = clean + 0.05 * torch.randn(clean.shape, generator=seeded(2))
    return {"clean": clean, "noisy": noisy, "known": draws > 0.1, "weight": draws}


def loss_of(task, batch):
    torch.manual_seed(0)
    return task.losses(batch)["loss"]


@pytest.mark.parametrize(
    ("name", "width", "depth"),
    [("paper", 512, 9), ("lite", 256, 6), ("small", 256, 9), ("large", 512, 12)],
)
def test_each_preset_builds_and_takes_a_training_step(name, width, depth):
    values = preset(name)
    torch.manual_seed(0)
    task = build_task(values["model"], None)
    s = task.settings
    assert (s.encoder.width, len(task.encoder.rounds), s.window) == (width, depth, 10)
    assert (s.pattern, s.ratio, task.schedule.steps) == ("A", 0.5, 50)
    batch = make_batch(1, task.window)
    before = loss_of(task, batch)
    before.backward()
    assert all(p.grad is not None and p.grad.any() for p in task.parameters())
    torch.optim.SGD(task.parameters(), 1e-4).step()
    assert loss_of(task, batch) < before


@pytest.mark.parametrize(
    "name", ["paper-finetune", "paper-refine", "paper-cpu-finetune", "paper-cpu-refine"]
)
def test_later_phases_keep_the_checkpoints_network(name, tmp_path):
    first, path = tiny(), tmp_path / "first.safetensors"
    save_checkpoint(path, first.kind, first.describe(), first.state_dict())
    task = build_task(preset(name)["model"], path)
    s = task.settings
    assert (s.phase, s.pattern, s.ratio) == (name.split("-")[-1], "C", 0.3)
    assert torch.equal(task.embed.weight, first.embed.weight)


@pytest.mark.parametrize("phase", ["pretrain", "finetune", "refine"])
def test_only_later_phases_see_noise_and_unknown_joints_are_not_read(phase):
    task, batch = tiny(phase=phase), make_batch()
    loss = loss_of(task, batch)
    assert (loss == loss_of(task, batch | {"noisy": batch["clean"]})) == (phase == "pretrain")
    holed = batch["noisy"].masked_fill(~batch["known"][..., None], torch.nan)
    assert loss == loss_of(task, batch | {"noisy": holed})
    batch["clean"][:, :, :3] = torch.nan
    assert loss_of(task, batch).isfinite()


def record_predictions(model, monkeypatch):
    """The state and the step of each call of the network."""
    calls, predict = [], model.predict

    def recording(state, step, encoding):
        calls.append((state, int(step)))
        return predict(state, step, encoding)

    monkeypatch.setattr(model, "predict", recording)
    return calls


@pytest.mark.parametrize("variant", ["kaa", "trajectory-first", "s", "t", "s&t"])
@pytest.mark.parametrize(("steps", "residual"), [(6, False), (3, True)])
def test_masked_values_cannot_leak_and_the_rest_is_untouched(variant, steps, residual):
    encoder = TINY["encoder"] | {"variant": variant}
    model, batch = tiny(encoder=encoder, diffusion_steps=6, residual=residual), make_batch()
    positions, mask = batch["clean"], batch["weight"] < 0.4
    mask[0, 1] = True
    result = model.complete(positions, mask, seeded(), steps)
    assert result.isfinite().all()
    assert torch.equal(result[0, ~mask], positions[~mask])
    for rubbish in (1e3, torch.nan):
        spoiled = positions.masked_fill(mask[..., None], rubbish)
        assert torch.equal(model.complete(spoiled, mask, seeded(), steps), result)
    assert not torch.equal(model.complete(positions, mask, seeded(1), steps), result)


def test_batched_samples_each_attend_to_their_own_window(monkeypatch):
    monkeypatch.setattr("mmdm.paper.model.draw_noise", lambda shape, *_: torch.zeros(shape))
    model, batch = tiny(residual=True), make_batch(3)
    positions, mask = batch["clean"], ~batch["known"]
    together = model.complete(positions, mask, seeded(), 2, samples=2)
    alone = model.complete(positions[1:2], mask[1:2], seeded(), 2)
    torch.testing.assert_close(together[:, 1:2], alone.expand(2, -1, -1, -1, -1))


def test_unmasked_joints_are_restored_at_each_step(monkeypatch):
    model, batch = tiny(), make_batch()
    calls, known = record_predictions(model, monkeypatch), batch["known"]
    model.complete(batch["clean"], ~known, seeded(), 4)
    given = model.encode(batch["clean"], ~known).given.positions[known]
    assert [torch.equal(state[0, known], given) for state, _ in calls] == [True] * 4


@pytest.mark.parametrize("task", ["complete", "refine"])
@pytest.mark.parametrize("steps", [1, 7, 49, 50])
def test_steps_are_counted_exactly_and_fifty_are_ddpm(task, steps, monkeypatch):
    model, batch, generator = tiny(phase="refine"), make_batch(1), seeded()
    calls, draws = record_predictions(model, monkeypatch), []
    monkeypatch.setattr("mmdm.nn.diffusion.draw_noise", lambda *_: draws.append(1) or 0)
    getattr(model, task)(batch["noisy"], ~batch["known"], generator, steps)
    assert len({step for _, step in calls}) == len(calls) == steps
    assert len(draws) == (49 if steps == 50 else 0)  # the last step adds no noise


def test_more_steps_than_the_model_has_are_refused():
    batch = make_batch()
    with pytest.raises(ModelError, match=r"steps is 7.* 1 to 6"):
        tiny(diffusion_steps=6).complete(batch["clean"], ~batch["known"], seeded(), 7)


@pytest.mark.parametrize("phase", ["pretrain", "refine"])
def test_refinement_enters_where_the_motion_survives_and_moves_with_it(phase, monkeypatch):
    model, noisy = tiny(phase=phase), make_batch()["noisy"]
    calls, mask = record_predictions(model, monkeypatch), noisy[..., 0].isnan()
    result = model.refine(noisy, mask, seeded(), 3)
    state, step = calls[0]
    kept = model.fine_schedule.alpha_bar[step].item()
    assert 0.8 < kept < 0.95
    if phase == "refine":
        torch.testing.assert_close(UNIT * state.diff(dim=2), kept**0.5 * noisy.diff(dim=2))
    assert (result != noisy).all()
    moved = model.refine(noisy + 5, mask, seeded(), 3)
    torch.testing.assert_close(moved, result + 5, atol=1e-3, rtol=0)


@pytest.mark.parametrize("objective", ["signal", "noise"])
def test_a_network_that_meets_its_objective_gives_back_the_motion(objective, monkeypatch):
    """Ties the sampler's reading of the output to the loss's."""
    model, batch = tiny(objective=objective, rotate=False, flip=False), make_batch()

    def oracle(state, step, encoding):
        signal = encoding.given.from_metres(batch["clean"]).expand_as(state)
        noise = model.fine_schedule.noise_from_signal(state, signal, step)
        return signal if objective == "signal" else noise

    monkeypatch.setattr(model, "predict", oracle)
    assert loss_of(model, batch) < 1e-4
    result = model.complete(batch["clean"], ~batch["known"], seeded(), 50)
    torch.testing.assert_close(result[0], batch["clean"], atol=1e-4, rtol=0)


def test_a_checkpoint_of_the_first_release_completes_as_it_did():
    """The expected positions come from that release's `complete`, with the same seed."""
    model = restore(read_checkpoint(Path(__file__).parent / "version1.safetensors", "paper"))
    batch = make_batch()
    result = model.complete(batch["clean"], ~batch["known"], seeded(), 5)[0, ~batch["known"]]
    expected = torch.tensor([[1.86037, 1.58744, 1.95604], [1.85647, 1.60479, 2.0392]])
    torch.testing.assert_close(result[:2], expected, atol=1e-3, rtol=0)


def test_the_cpu_presets_are_those_of_the_shipped_weights():
    shipped = read_checkpoint(weights_path("paper"), "paper")
    first, last = preset("paper-cpu"), preset("paper-cpu-refine")
    assert build_task(first["model"] | last["model"], None).describe() == shipped.settings
    assert last["train"].items() <= shipped.info.items()
    assert shipped.info["step"] == last["train"]["steps"]


def test_a_misspelt_setting_is_named():
    with pytest.raises(
        ModelError, match=r"model\.encoder.*widht is unknown.*; depth is .*whole number"
    ):
        build_task({"encoder": {"widht": 3, "depth": "9"}}, None)
