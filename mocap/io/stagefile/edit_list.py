"""The user's edits of a take, and their file `edits.toml`. docs/edits.md specifies it."""

from __future__ import annotations

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from calib.text import assume_code_page, read_text
from mmdm.settings import convert_table, setting_types
from mocap.data import Result, Stat, to_plain
from mocap.errors import MocapError
from mocap.io.filesystem import atomic_path
from mocap.io.frame_range import parse_range
from mocap.io.limits import MAX_RECORD_BYTES

EDITS_FILE = "edits.toml"

# By kind of edit: the number of people that it takes, and the field that it cannot do without.
_PEOPLE = {"swap": 2, "merge": 2}
_NEEDED = {"delete": "people", "swap": "range", "trim": "range", "repair": "range"}
_REPAIR_FIELDS = ("joints", "text", "seed", "settings")
_HEADER = "# The edits of this take, oldest first. After changing them, run `mocap edit apply`."


@dataclass(frozen=True)
class Whereabouts:
    """Where a person was when an edit was made, by which they are found again."""

    person: str
    frame: int
    at: tuple[float, ...]  # pixels in the camera, or metres in the world if there is none
    camera: str = ""


@dataclass(frozen=True)
class Edit:
    """One change that the user makes to a take.

    Args:
        kind: "swap" exchanges two people within the range. "merge" joins the second person's track
            to the first's. "delete" removes people. "trim" keeps only the range. "repair"
            generates the range again.
        people: Their ids. For "trim" and "repair", none means everybody.
        range: Frames, such as "120:150" for 120 to 149, or "120:" for 120 and all later ones.
        joints: The joints to repair; none means all.
        text: A few English words on what happens in the repair.
        seed: Each seed gives another repair.
        settings: Further fields of `InbetweenSettings` for the repair.
        seen: Where the people were. `mocap.edit` fills it in.

    Example:
        >>> swap = mocap.Edit("swap", people=("0", "1"), range="120:")
    """

    kind: Literal["swap", "merge", "delete", "trim", "repair"]
    people: tuple[str, ...] = ()
    range: str | None = None
    joints: tuple[str, ...] = ()
    text: str = ""
    seed: int = 0
    settings: dict[str, Any] = field(default_factory=dict)
    seen: tuple[Whereabouts, ...] = ()

    def __post_init__(self) -> None:
        values, problems = convert_table(vars(self), setting_types(Edit))
        if problems:
            raise MocapError(f"Bad edit: {'; '.join(problems)}.")
        vars(self).update(values)
        if problem := self._find_problem():
            raise MocapError(f"Bad edit: {self.kind} {problem}.")

    def _find_problem(self) -> str | None:
        frames, needed = parse_range(self.range), _NEEDED.get(self.kind)
        if len(set(self.people)) != _PEOPLE.get(self.kind, len(self.people)):
            return "needs two different people" if self.kind in _PEOPLE else "names a person twice"
        if needed and not getattr(self, needed):
            return f"needs its {needed}"
        if frames and needed != "range":
            return "takes no range"
        if self.kind != "repair":
            given = [name for name in _REPAIR_FIELDS if getattr(self, name)]
            return f"takes no {given[0]}" if given else None
        if not all(end.strip() for end in str(self.range).split(":")):
            return "needs both ends of its range, as in 120:150"
        return None

    def __str__(self) -> str:
        who = " and ".join(f"person {person}" for person in self.people) or "everybody"
        parts = [self.kind, f"{', '.join(self.joints)} of" if self.joints else "", who]
        if self.range:
            parts.append(f"{'to' if self.kind == 'trim' else 'in'} frames {self.range}")
        parts += [
            f'as "{self.text}"' if self.text else "",
            f"(seed {self.seed})" if self.seed else "",
        ]
        return " ".join(filter(None, parts))

    def to_table(self) -> dict[str, Any]:
        """Return the fields that are set, in TOML's types."""
        return {name: value for name, value in to_plain(self).items() if value}


@dataclass(frozen=True)
class EditOutcome:
    """What became of an edit when the take was computed."""

    edit: Edit
    problem: str | None = None  # why it was not applied
    people: tuple[str, ...] = ()  # the ids that its people had, which may differ from the edit's

    @property
    def applied(self) -> Edit:
        """The edit with the ids to which it was applied."""
        return replace(self.edit, people=self.people or self.edit.people, seen=())


OUTCOMES = Stat("edits", tuple[EditOutcome, ...])


def edits_of(result: Result) -> list[Edit]:
    """Return the edits that a result has met, whether or not they fitted."""
    return [outcome.edit for outcome in result.stat(OUTCOMES) or ()]


def without(edits: Sequence[Edit], others: Sequence[Edit]) -> list[Edit]:
    """Return the edits less the others. One that was made twice is taken out once for each."""
    rest = list(edits)
    for edit in others:
        if edit in rest:
            rest.remove(edit)
    return rest


def due_at(stage: str, edits: Sequence[Edit]) -> list[Edit]:
    """Return the edits that a stage's file shows, in the order in which they are applied.

    Who is who is settled before triangulation, and repairs follow the refinement.
    """
    of_people = [edit for edit in edits if edit.kind != "repair" and stage != "detections"]
    repairs = [edit for edit in edits if edit.kind == "repair" and stage in ("refined", "body")]
    return of_people + repairs


def read_edits(out: Path | str = "mocap-out") -> list[Edit]:
    """Read the edits of a take.

    Args:
        out: The folder of the stage files.

    Returns:
        The edits in its `edits.toml`, oldest first.

    Example:
        >>> kinds = [edit.kind for edit in mocap.read_edits("mocap-out")]
    """
    path = Path(out, EDITS_FILE)
    try:
        content = tomllib.loads(_read_file(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise MocapError(f"{path} is not valid TOML ({error}). Correct it.") from None
    tables = content.pop("edit", [])
    if content or not isinstance(tables, list) or not all(isinstance(t, dict) for t in tables):
        raise MocapError(f"{path} must hold only tables that are headed [[edit]]. Correct it.")
    return [_from_table(table, f"{path}, edit {number}") for number, table in enumerate(tables, 1)]


def _from_table(table: dict[str, Any], where: str) -> Edit:
    values, problems = convert_table({"kind": "", **table}, setting_types(Edit))
    if problems:
        raise MocapError(f"{where}: {'; '.join(problems)}.")
    try:
        return Edit(**values)
    except MocapError as error:
        raise MocapError(f"{where}: {error}") from None


def append_edit(out: Path, edit: Edit) -> None:
    """Add an edit to the file, whose text otherwise stays as it is."""
    import tomlkit

    table = tomlkit.table()
    table.trivia.indent = "\n"
    table.update({name: value for name, value in edit.to_table().items() if name != "seen"})
    if edit.settings:
        table["settings"] = tomlkit.inline_table()
        table["settings"].update(edit.settings)
    if edit.seen:
        seen = tomlkit.array()
        seen.extend(
            {name: x for name, x in to_plain(each).items() if x != ""} for each in edit.seen
        )
        table["seen"] = seen.multiline(True)
    document: Any = tomlkit.parse(f"{_read_file(out / EDITS_FILE).strip() or _HEADER}\n")
    if not isinstance(document.get("edit"), tomlkit.items.AoT):  # none yet, or inline tables
        document["edit"] = tomlkit.items.AoT(
            [tomlkit.item(inline.unwrap()) for inline in document.pop("edit", ())]
        )
    document["edit"].append(table)
    _write_file(out / EDITS_FILE, document.as_string())


def remove_edit(out: Path, index: int) -> None:
    """Take an edit out of the file, and keep the rest with its comments."""
    import tomlkit

    document: Any = tomlkit.parse(_read_file(out / EDITS_FILE))
    del document["edit"][index]
    if not document["edit"]:
        del document["edit"]
    _write_file(out / EDITS_FILE, document.as_string())


def _read_file(path: Path) -> str:
    if not path.exists():
        return ""
    with assume_code_page("cp1252"):
        return read_text(path, limit=MAX_RECORD_BYTES)


def _write_file(path: Path, text: str) -> None:
    with atomic_path(path, backup=False) as partial:
        partial.write_text(text, "utf-8")
