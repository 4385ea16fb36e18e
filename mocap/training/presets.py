"""Training presets: TOML with `kind`, `[model]` and `[train]`."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import configs
from calib.text import read_text
from mmdm.settings import TrainSettings
from mocap.errors import MocapError

KINDS = ("prior", "paper", "inbetween")
Settings = TypeVar("Settings")


@dataclass(frozen=True)
class Preset:
    """What to train, and how."""

    path: Path
    kind: str
    model: dict[str, Any]
    train: TrainSettings


def shipped_presets() -> dict[str, Path]:
    return {p.stem: p for p in sorted((Path(configs.__file__).parent / "train").glob("*.toml"))}


def from_table(cls: type[Settings], table: dict[str, Any], where: str) -> Settings:
    """The dataclass `cls` from a TOML table, whose values must have the defaults' types."""
    types = {field.name: type(field.default) for field in fields(cls)}  # type: ignore[arg-type]
    problems = [
        f"{key} must be of type {types[key].__name__}" if key in types else f"{key} is unknown"
        for key, value in table.items()
        if type(value) is not types.get(key) and (type(value), types.get(key)) != (int, float)
    ]
    if problems:
        raise MocapError(f"{where}: {'; '.join(problems)}. The settings are {', '.join(types)}.")
    return cls(**table)


def read_preset(name: str, overrides: dict[str, Any]) -> Preset:
    """The preset called `name`, or in the file `name`, with `overrides` on its `[train]`."""
    shipped = shipped_presets()
    path = shipped.get(name, Path(name))
    if not path.is_file():
        raise MocapError(f"{name} is no preset and no file. The presets: {', '.join(shipped)}.")
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise MocapError(f"{path} is not valid TOML: {error}. Mend that line.") from error
    kind, model, train = values.pop("kind", None), values.pop("model", {}), values.pop("train", {})
    if kind not in KINDS or values or not isinstance(model, dict) or not isinstance(train, dict):
        raise MocapError(
            f"{path} is not a training preset. It must hold just `kind` ({', '.join(KINDS)}), "
            f"[model] and [train]; start from {shipped['default']}."
        )
    return Preset(path, kind, model, from_table(TrainSettings, train | overrides, str(path)))
