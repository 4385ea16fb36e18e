from dataclasses import replace

import pytest
import torch

from mmdm.checkpoint import read_checkpoint
from mmdm.devices import pick_device
from mmdm.errors import ModelError
from mmdm.training.loop import Task, fit
from mmdm.training.muon import orthogonalise
from mmdm.training.settings import TrainSettings

SETTINGS = TrainSettings(steps=12, learning_rate=0.02, optimizer="muon", warmup=2, save_every=4)


class Doubling(Task):
    kind = "doubling"

    def __init__(self, width=32):
        super().__init__()
        torch.manual_seed(0)
        self.layer = torch.nn.Linear(width, width)

    def describe(self):
        return {"width": self.layer.in_features}

    def losses(self, batch):
        noisy = batch["x"] + 0.01 * torch.randn_like(batch["x"])
        return {"loss": (self.layer(noisy) - 0.2 * batch["x"]).square().mean()}


def batches(index):
    return {"x": torch.randn(64, 32, generator=torch.Generator().manual_seed(index))}


def test_a_resumed_run_equals_an_uninterrupted_one_and_learns(tmp_path):
    def interrupt(done, total):
        if done == 6:
            raise InterruptedError

    whole = fit(Doubling(), batches, SETTINGS, tmp_path / "a", validation=[batches(99)])
    with pytest.raises(InterruptedError):
        fit(Doubling(), batches, SETTINGS, tmp_path / "b", report=interrupt)
    steps = []
    resumed = fit(
        Doubling(), batches, SETTINGS, tmp_path / "b", report=lambda d, _: steps.append(d)
    )
    assert steps == list(range(5, 13))
    assert whole.read_bytes() == resumed.read_bytes()
    trained = read_checkpoint(whole, "doubling").restore(lambda settings: Doubling(**settings))
    assert trained.losses(batches(99))["loss"] < 0.7 * Doubling().losses(batches(99))["loss"]
    assert "val_loss" in next((tmp_path / "a").rglob("metrics.csv")).read_text()


def test_another_model_does_not_resume_from_the_folder(tmp_path):
    fit(Doubling(), batches, replace(SETTINGS, steps=1), tmp_path)
    with pytest.raises(ModelError, match="another model"):
        fit(Doubling(8), batches, SETTINGS, tmp_path)


@pytest.mark.parametrize("shape", [(32, 96), (96, 32)])
def test_orthogonalised_updates_have_singular_values_near_one(shape):
    torch.manual_seed(0)
    values = torch.linalg.svdvals(orthogonalise(1e-3 * torch.randn(shape)))
    assert values.min() > 0.6 and values.max() < 1.3


def test_bad_settings_are_all_named():
    with pytest.raises(ModelError, match=r"steps.*optimizer"):
        TrainSettings(steps=0, optimizer="sgd")
    with pytest.raises(ModelError, match='device="cpu"'):
        pick_device("abacus")
