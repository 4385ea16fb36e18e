"""Training presets: TOML with `kind`, `[model]`, `[train]` and, for the prior, `[windows]`."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import configs
from calib.text import read_text
from mmdm.checkpoint import read_checkpoint
from mmdm.settings import check_settings, override_settings
from mmdm.shipped import NAMES, checkpoint_path
from mmdm.training.settings import TrainSettings
from mocap.errors import MocapError

_PRESET_OF_KIND = {"prior": "finetune", "paper": "paper-cpu-finetune", "inbetween": "inbetween"}


@dataclass(frozen=True)
class WindowShares:
    """The `[windows]` table: the shares of the prior's training windows of two special kinds."""

    one_view: float = 0.0  # One camera gives rays and noisy relative depths throughout.
    no_future: float = 0.0  # Nothing is known after the window's last frame, as in live capture.

    def __post_init__(self) -> None:
        checks = {f"{name} must be from 0 to 1": 0 <= x <= 1 for name, x in vars(self).items()}
        check_settings("windows", checks)


@dataclass(frozen=True)
class Preset:
    """What to train, and how."""

    path: Path
    kind: str
    model: dict[str, Any]
    train: TrainSettings
    windows: WindowShares


def shipped_presets() -> dict[str, Path]:
    return {p.stem: p for p in sorted((Path(configs.__file__).parent / "train").glob("*.toml"))}


def preset_for(ckpt: Path | None) -> str:
    """The name of the shipped preset that goes on training these weights."""
    return _PRESET_OF_KIND[read_checkpoint(checkpoint_path(ckpt), NAMES).kind]


def read_preset(name: str, overrides: dict[str, Any]) -> Preset:
    """Read a shipped preset or a TOML file, and apply `overrides` to its `[train]` table."""
    shipped = shipped_presets()
    path = shipped.get(name, Path(name))
    if not path.is_file():
        raise MocapError(
            f"{name} is neither a preset nor a file. The presets: {', '.join(shipped)}."
        )
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise MocapError(f"{path} is not valid TOML: {error}. Correct that line.") from error
    kind, model, train = values.pop("kind", None), values.pop("model", {}), values.pop("train", {})
    windows = values.pop("windows", {}) if kind == "prior" else {}
    if kind not in NAMES or values or not all(isinstance(x, dict) for x in (model, train, windows)):
        raise MocapError(
            f"{path} is not a training preset. It must hold just `kind` ({', '.join(NAMES)}), "
            f"[model], [train] and for the prior [windows]; start from {shipped['default']}."
        )
    settings = override_settings(TrainSettings(), train | overrides, f"train in {path}")
    shares = override_settings(WindowShares(), windows, f"windows in {path}")
    return Preset(path, kind, model, settings, shares)
