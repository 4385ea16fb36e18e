"""The training loop of every model, on Lightning: AdamW or Muon, deterministic and resumable."""

from __future__ import annotations

import json
import logging
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from mmdm.checkpoint import Checkpoint, read_checkpoint, save_checkpoint
from mmdm.devices import has_fast_bfloat16, pick_device
from mmdm.errors import ModelError
from mmdm.training.muon import Muon
from mmdm.training.settings import TrainSettings

Batch = dict[str, Tensor]
Report = Callable[[int, int], None]  # steps done, steps in all
Log = Callable[[str], None]

WEIGHTS_FILE = "weights.safetensors"
STATE_FILE = "state.safetensors"
_STATE_KIND = "training-state"
_LOG_LINES, _MAX_SILENCE = 20, 60  # Progress is logged so often in a run, or after so many seconds.
_MUON_MIN_SIDE = 32  # thinner matrices (inputs, heads, tables) learn better with AdamW
_ADAMW_BETAS, _ADAMW_WEIGHT_DECAY = (0.9, 0.98), 0.01


class Task(nn.Module):
    """A model with its objective. Draw noise from torch's own generator: the loop seeds it."""

    kind: str
    score = "loss", "loss"  # the entry of `losses` that is shown to the user, and what it means

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """Scalars to log; the one called `loss` is minimised."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """The plain settings that rebuild this model from its checkpoint."""
        raise NotImplementedError

    def migrate(self, state: Checkpoint) -> bool:
        """Load the weights of an earlier architecture of this model; False if they are not that."""
        return False


def learning_rate_factor(step: int, settings: TrainSettings) -> float:
    """The warmup-stable-decay schedule. A run can be lengthened until its decay starts."""
    decay_steps = max(settings.decay_share * settings.steps, 1)
    return min((step + 1) / max(settings.warmup, 1), 1.0, (settings.steps - step) / decay_steps)


class _Batches(Dataset):
    def __init__(self, make: Callable[[int], Batch], indices: range) -> None:
        self.make, self.indices = make, indices

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, item: int) -> Batch:
        return self.make(self.indices[item])


class _Loop(lightning.LightningModule):
    def __init__(
        self,
        task: Task,
        batches: Callable[[int], Batch],
        validation: Sequence[Batch],
        settings: TrainSettings,
        out: Path,
        report: Report | None,
        log: Log,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.task, self.batches, self.validation = task, batches, validation
        self.settings, self.out, self.report = settings, out, report
        self.losses = torch.compile(task.losses) if settings.compile else task.losses
        self.write, self.logged_at, self.logged_step = log, time.monotonic(), 0
        self.done = 0
        self.resumed_state: dict[str, Tensor] = {}
        self.recent_losses: list[dict[str, float]] = []

    def resume(self) -> None:
        path = self.out / STATE_FILE
        if not path.exists():
            return
        state = read_checkpoint(path, (_STATE_KIND,))
        weights, self.done = _strip_prefix("model/", state.tensors), state.settings["step"]
        if state.settings["model"] == _json_round_trip(self.task.describe()):
            self.task.load_state_dict(weights)
            self.resumed_state = state.tensors
            return
        arrays = {name: values.numpy() for name, values in weights.items()}
        if not self.task.migrate(replace(state, settings=state.settings["model"], arrays=arrays)):
            raise ModelError(
                f"{path} is from the training of another model. Choose another `out=` folder."
            )

    def train_dataloader(self) -> DataLoader:
        world, rank = self.trainer.world_size, self.global_rank
        indices = range(self.done * world + rank, self.settings.steps * world, world)
        return DataLoader(_Batches(self.batches, indices), batch_size=None)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        s = self.settings
        learned = [p for p in self.task.parameters() if p.requires_grad]
        use_muon = [s.optimizer == "muon" and p.ndim == 2 and min(p.shape) >= _MUON_MIN_SIDE
                for p in learned]  # fmt: skip
        rest = [p for p, w in zip(learned, use_muon, strict=True) if not w]
        optimizers: list[torch.optim.Optimizer] = [
            torch.optim.AdamW(
                rest, s.learning_rate, _ADAMW_BETAS, weight_decay=_ADAMW_WEIGHT_DECAY, fused=True
            )
        ]
        if matrices := [p for p, w in zip(learned, use_muon, strict=True) if w]:
            optimizers.append(Muon(matrices, s.learning_rate, s.weight_decay))
        for name, parameter in self.task.named_parameters():
            for number, optimizer in enumerate(optimizers):
                if stored := _strip_prefix(f"optimizer{number}/{name}/", self.resumed_state):
                    optimizer.state[parameter] = {k: v.to(self.device) for k, v in stored.items()}
        self.resumed_state = {}
        return optimizers

    def training_step(self, batch: Batch) -> None:
        s = self.settings
        torch.manual_seed(hash((s.seed, self.done, self.global_rank)) % 2**63)
        with torch.autocast(self.device.type, torch.bfloat16, has_fast_bfloat16(self.device)):
            losses = self.losses(batch)
        self.task.zero_grad()
        self.manual_backward(losses["loss"])
        norm = nn.utils.clip_grad_norm_(self.task.parameters(), s.clip_norm)
        if norm.isfinite():
            for optimizer in self.trainer.optimizers:
                for group in optimizer.param_groups:
                    group["lr"] = s.learning_rate * learning_rate_factor(self.done, s)
                optimizer.step()
        self.done += 1
        self.recent_losses.append({name: value.item() for name, value in losses.items()})
        if self.trainer.is_global_zero:
            self.log_progress()
        if self.done % s.save_every == 0 or self.done == s.steps:
            self.record()
        if self.report and self.trainer.is_global_zero:
            self.report(self.done, s.steps)

    def on_train_start(self) -> None:
        self.logged_at, self.logged_step = time.monotonic(), self.done

    def log_progress(self) -> None:
        total, now = self.settings.steps, time.monotonic()
        steps, seconds = self.done - self.logged_step, now - self.logged_at
        if steps >= total / _LOG_LINES or seconds >= _MAX_SILENCE:
            loss = _mean(self.recent_losses[-steps:])["loss"]
            minutes = (total - self.done) * seconds / steps / 60
            self.write(f"Step {self.done} of {total}: loss {loss:.4f}, {minutes:.0f} min left")
            self.logged_at, self.logged_step = now, self.done

    def log_score(self, when: str) -> None:
        name, meaning = self.task.score
        if self.validation:
            self.write(f"Score {when}: {self.validate()[name]:.4f} ({meaning}; lower is better)")

    def on_train_end(self) -> None:
        if self.trainer.is_global_zero:
            self.log_score("after")

    def record(self) -> None:
        """Log the losses since the last record, and save the weights and the state."""
        row, self.recent_losses = _mean(self.recent_losses), []
        if not self.trainer.is_global_zero:
            return
        row |= {f"val_{name}": value for name, value in self.validate().items()}
        if self.logger:
            self.logger.log_metrics(row, self.done)
            self.logger.save()
        weights = self.task.state_dict()
        state = {f"model/{name}": value for name, value in weights.items()}
        for number, optimizer in enumerate(self.trainer.optimizers):
            for name, parameter in self.task.named_parameters():
                for key, value in optimizer.state.get(parameter, {}).items():
                    state[f"optimizer{number}/{name}/{key}"] = value
        model = self.task.describe()
        info = asdict(self.settings) | {"step": self.done}
        save_checkpoint(
            self.out / WEIGHTS_FILE, self.task.kind, model, weights, half=True, info=info
        )
        save_checkpoint(
            self.out / STATE_FILE, _STATE_KIND, {"model": model, "step": self.done}, state
        )

    @torch.no_grad()
    def validate(self) -> dict[str, float]:
        self.task.eval()
        torch.manual_seed(self.settings.seed)
        rows = [
            self.task.losses({name: value.to(self.device) for name, value in batch.items()})
            for batch in self.validation
        ]
        self.task.train()
        return _mean([{name: value.item() for name, value in row.items()} for row in rows])


def _strip_prefix(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Select the tensors whose names start with `prefix`, and remove it from their names."""
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


def _mean(rows: list[dict[str, float]]) -> dict[str, float]:
    return {name: sum(row[name] for row in rows) / len(rows) for name in rows[0]} if rows else {}


def _json_round_trip(values: dict[str, Any]) -> Any:
    """Return the values as they read back from a checkpoint, where tuples become lists."""
    return json.loads(json.dumps(values))


def fit(
    task: Task,
    batches: Callable[[int], Batch],
    settings: TrainSettings,
    out: Path,
    *,
    validation: Sequence[Batch] = (),
    report: Report | None = None,
    log: Log = lambda line: None,
) -> Path:
    """Train `task`, resuming from the state in `out` if there is one. Returns the weights' path.

    `batches(i)` makes batch number i, and must depend on nothing else: that is what makes a
    resumed run equal an uninterrupted one, and gives each process batches of its own. `log`
    gets lines on the progress, and the score on `validation` before and after.
    """
    out.mkdir(parents=True, exist_ok=True)
    device = pick_device(settings.device)
    loop = _Loop(task.train(), batches, validation, settings, out, report, log)
    loop.log_score("before")
    loop.resume()
    if loop.done >= settings.steps:
        loop.log_score("after")
        return out / WEIGHTS_FILE
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    distributed = settings.processes > 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        lightning.Trainer(
            accelerator=device.type,
            devices=settings.processes if distributed or device.index is None else [device.index],
            strategy="ddp_find_unused_parameters_true" if distributed else "auto",
            max_epochs=1,
            logger=CSVLogger(out, name="log"),
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        ).fit(loop)
    return out / WEIGHTS_FILE
