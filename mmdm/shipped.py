"""The paths of the shipped weights. This module does not import PyTorch."""

from __future__ import annotations

from pathlib import Path

NAMES = ("prior", "paper", "inbetween")  # of the shipped models, and of their kinds


def weights_path(name: str) -> Path:
    """The file of the shipped model `name`."""
    return Path(__file__).parent / "weights" / f"{name}.safetensors"


def checkpoint_path(ckpt: str | Path | None) -> Path:
    """The file that `ckpt` names: a user's own, or else the shipped model of that name."""
    if not ckpt:
        return weights_path("prior")
    shipped = str(ckpt) in NAMES and not Path(ckpt).is_file()
    return weights_path(str(ckpt)) if shipped else Path(ckpt)
