"""Validation of settings, which are frozen dataclasses filled from TOML or JSON tables."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import is_dataclass, replace
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

import msgspec

from mmdm.errors import ModelError

Settings = TypeVar("Settings")
Names = tuple[str, ...]

_TYPE_WORDS = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "str": "text in quotes",
    "array": "a list",
}


def check_settings(
    what: str, checks: Mapping[str, bool], error: type[Exception] = ModelError
) -> None:
    """Raise one `error` that lists every requirement in `checks` that is false."""
    if problems := [problem for problem, holds in checks.items() if not holds]:
        raise error(f"Bad {what} settings: {'; '.join(problems)}.")


def convert_setting(value: Any, kind: Any) -> Any:
    """Return `value` as the annotated type `kind`, or raise a `msgspec.ValidationError`.

    A path counts as text, and NumPy's numbers as numbers. Names may be numbers, or one text with
    commas. A choice may be in any letter case.
    """
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if Names in (kind, *get_args(kind)):
        given = str(value).split(",") if type(value) in (str, int) else value
        names = (str(name).strip() for name in msgspec.convert(given, list[str | int]))
        return tuple(name for name in names if name)
    if get_origin(kind) is Literal and isinstance(value, str):
        value = value.strip().lower()
    return msgspec.convert(value, kind)


def suggest(key: str, known: Collection[str]) -> str:
    """Return advice on a name that is not among the known ones."""
    near = difflib.get_close_matches(key, known, n=1)
    return f"did you mean {near[0]}?" if near else f"choose from {', '.join(sorted(known))}"


def convert_table(
    table: Mapping[str, Any],
    types: Mapping[str, Any],
    advise: Callable[[str, Collection[str]], str] = suggest,
) -> tuple[dict[str, Any], list[str]]:
    """Return a table's valid values by field name, and the problem with each of the others."""
    values, problems = {}, []
    for written, value in table.items():
        key = written.replace("-", "_")
        if key not in types:
            problems.append(f"{written} is unknown ({advise(key, types)})")
            continue
        try:
            values[key] = convert_setting(value, types[key])
        except msgspec.ValidationError as error:
            problems.append(f"{written} is {value!r:.60}, and {_in_words(error, types[key])}")
    return values, problems


def _in_words(error: msgspec.ValidationError, kind: Any) -> str:
    if get_origin(kind) is Literal:
        return f"must be one of {', '.join(get_args(kind))}"
    expected = re.fullmatch(r"Expected `(\w+)[^`]*`(?:, got .*)?(.*)", str(error))
    if expected is None:
        return f"is not allowed: {error}"
    return f"must be {_TYPE_WORDS.get(expected[1], 'a table')}{expected[2]}"


def setting_types(kind: type) -> dict[str, Any]:
    """Return the type of each field of a dataclass, with its `msgspec.Meta` limits."""
    return get_type_hints(kind, include_extras=True)


def override_settings(
    defaults: Settings, table: Mapping[str, Any], where: str = "model"
) -> Settings:
    """Return the dataclass `defaults` with the table's values; `where` names it in an error."""
    template: Any = defaults
    types = setting_types(type(defaults))
    nested = {
        key: override_settings(getattr(defaults, key), value, f"{where}.{key}")
        for key, value in table.items()
        if is_dataclass(types.get(key)) and isinstance(value, Mapping)
    }
    values, problems = convert_table({**table, **nested}, types)
    if problems:
        raise ModelError(f"[{where}]: {'; '.join(problems)}.")
    return replace(template, **values)
