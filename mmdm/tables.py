"""Settings from the plain tables of presets and checkpoints."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from mmdm.errors import ModelError

Settings = TypeVar("Settings")


def overridden(defaults: Settings, table: Mapping[str, Any], where: str = "model") -> Settings:
    """The dataclass `defaults` with the table's values, which must be of the defaults' types."""
    template: Any = defaults
    known = {field.name: getattr(template, field.name) for field in fields(template)}
    values, problems = {}, []
    for key, value in table.items():
        default = known.get(key)
        if default is None:
            problems.append(f"{key} is unknown")
        elif is_dataclass(default) and isinstance(value, Mapping):
            values[key] = overridden(default, value, f"{where}.{key}")
        elif type(value) is type(default):
            values[key] = value
        elif (type(value), type(default)) in ((int, float), (list, tuple)):
            values[key] = type(default)(value)
        else:
            problems.append(f"{key} must be of type {type(default).__name__}")
    if problems:
        raise ModelError(f"[{where}]: {'; '.join(problems)}. The settings are {', '.join(known)}.")
    return replace(template, **values)
