"""Parse and validate a command's flags and its TOML config file into a `Request`."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import configs
from calib.text import assume_code_page, read_text
from mmdm.settings import convert_table, setting_types, suggest
from mocap.analysis.kinetics.settings import KineticsSettings
from mocap.body.opensim.settings import KinematicsSettings
from mocap.body.settings import SubjectSettings
from mocap.errors import MocapError
from mocap.io.limits import MAX_FILE_BYTES, MAX_RECORD_BYTES
from mocap.pipeline.clinic_settings import ClinicSettings
from mocap.pipeline.export_settings import ExportSettings
from mocap.pipeline.live_settings import CameraSettings, LiveSettings
from mocap.pipeline.settings import (
    COMMON,
    PATH_OPTIONS,
    TABLES,
    Options,
    Request,
    Settings,
    TakeSettings,
    resolve,
)

# The tables of the commands that `mocap run` does not run.
_COMMAND_TABLES: dict[str, Any] = {
    "kinematics": KinematicsSettings,
    "kinetics": KineticsSettings,
    "clinic": ClinicSettings,
    "subject": SubjectSettings,
    "record": CameraSettings,
    "live": LiveSettings,
}
# This is far above any real config file, and below a video that is given by mistake.
_MAX_CONFIG_BYTES = 1_000_000
_EXPORT_TYPES = setting_types(ExportSettings)  # the table [export], which no stage reads


def load_settings(config: Path | str | None = None, **options: Any) -> Settings:
    """Return every stage's settings from a config file or preset, overridden by `options`."""
    return resolve([make_request("run", config, options)])


def load_table(name: str, config: Path | str | None, /, **options: Any) -> Any:
    """Return the settings of one of `_COMMAND_TABLES`: its config table, overridden by flags."""
    types, problems = _types_by_table()[name], list[str]()
    given = {key: value for key, value in options.items() if value is not None}
    given = _check_options(given, types, Path(), "", problems)
    if problems:
        raise MocapError(f"Bad options: {'; '.join(problems)}.")
    content = {} if config is None else read_config(_find_config(Path(config)))
    common = {key: value for key, value in content.items() if key in types}
    return _COMMAND_TABLES[name](**common | content.get(name, {}) | given)


def make_request(command: str, config: Path | str | None, options: Options) -> Request:
    """Validate the options. None means not given. Paths must exist, and are made absolute."""
    tables = (table for name, table in _types_by_table().items() if name not in _COMMAND_TABLES)
    types = {key: kind for table in tables for key, kind in table.items()}
    given = {key: value for key, value in options.items() if value is not None}
    problems: list[str] = []
    given = _check_options(given, types, Path(), "", problems)
    if problems:
        raise MocapError(f"Bad options: {'; '.join(problems)}.")
    if config is None:
        return Request(command, given)
    path = _find_config(Path(config))
    return Request(command, given, read_config(path), str(path))


def export_options(config: Path | None, **flags: object) -> Options:
    """Return the options of `mocap export`: the config file's, overridden by the flags given."""
    table = make_request("export", config, {}).config.get("export", {})
    return table | {key: value for key, value in flags.items() if value is not None}


def read_config(path: Path) -> Options:
    """Return the file's top-level options and its tables. One error lists all its problems."""
    try:
        with assume_code_page("cp1252"):
            content = tomllib.loads(read_text(path, limit=_MAX_CONFIG_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise MocapError(
            f"{path} is not valid TOML: {error}. Write lines like people = 2 or "
            "calib = 'rig.toml', with Windows paths in single quotes."
        ) from None
    except RecursionError:
        raise MocapError(f"{path} is nested too deeply. Write lines like people = 2.") from None
    types, problems = _types_by_table(), list[str]()
    common = {key: kind for table in types.values() for key, kind in table.items() if key in COMMON}
    tables = {name: table for name, table in content.items() if isinstance(table, dict)}
    top_level = {key: value for key, value in content.items() if key not in tables}
    config = _check_options(top_level, common, path.parent, "", problems)
    for name, table in tables.items():
        if name and name in types:
            config[name] = _check_options(table, types[name], path.parent, f"[{name}] ", problems)
        elif name == "export":
            config[name] = _check_options(table, _EXPORT_TYPES, path.parent, "[export] ", problems)
        else:
            known = ", ".join([*TABLES, *_COMMAND_TABLES, "export"])
            problems.append(f"there is no table [{name}] (choose from {known})")
    if problems:
        raise MocapError(f"{path}: {'; '.join(problems)}.")
    return config


def presets() -> dict[str, Path]:
    """Return the shipped config files by name."""
    return {path.stem: path for path in sorted(Path(configs.__file__).parent.glob("*.toml"))}


def _find_config(config: Path) -> Path:
    if config.is_file():
        return config.absolute()
    if str(config) in presets():
        return presets()[str(config)]
    raise MocapError(
        f"The config {config} is neither a file nor a preset ({', '.join(presets())})."
    )


def _types_by_table() -> dict[str, Options]:
    """Return the type of each setting, by table. The take's own settings are under ""."""
    tables = {**TABLES, **_COMMAND_TABLES, "": TakeSettings}
    return {name: setting_types(kind) for name, kind in tables.items()}


def _check_options(
    values: Options, types: Options, base: Path, table: str, problems: list[str]
) -> Options:
    """Return the valid options, with paths resolved against `base`; append to `problems`."""
    checked, found = convert_table(values, types, _suggest)
    for key, value in checked.items():
        if _is_path_option(key, value, base):
            limit = MAX_RECORD_BYTES if key in ("mapping", "sync") else MAX_FILE_BYTES
            try:
                checked[key] = _require_path(base / os.path.expanduser(value), limit)
            except ValueError as error:
                found.append(f"{key} {error}")
    problems += [f"{table}{problem}" for problem in found]
    return checked


def _is_path_option(key: str, value: Any, base: Path) -> bool:
    if (key, value) == ("ckpt", "paper"):  # the shipped weights, unless a file has that name
        return (base / value).is_file()
    if key == "sync":
        return value.lower().endswith(".json")
    return key in {*PATH_OPTIONS, "model", "character", "forces", "compare"} and (key, value) != (
        "person_model",
        "blazepose",
    )


def _suggest(key: str, known: Collection[str]) -> str:
    skipped = {"", *(_COMMAND_TABLES if key in COMMON else ())}
    if tables := [f"[{n}]" for n, t in _types_by_table().items() if n not in skipped and key in t]:
        return f"it belongs under {' or '.join(tables)}"
    if key in _EXPORT_TYPES.keys() - COMMON:
        return "it belongs under [export]"
    if key in COMMON:
        return "it belongs above the first table"
    return suggest(key, known)


def _require_path(path: Path, max_bytes: int) -> str:
    if not path.exists():
        raise ValueError(f"names {path}, which does not exist")
    if (size := path.stat().st_size) > max_bytes and not path.is_dir():
        raise ValueError(f"names {path}, which has {size:,} bytes; the limit is {max_bytes:,}")
    return os.path.abspath(path)
