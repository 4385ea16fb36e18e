"""What the viewer shows, and what it may ask the pipeline to do."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from mocap.data import Body, Detections, Motion
from mocap.io.motion.character import Character
from mocap.io.stagefile.edit_list import Edit

Warn = Callable[[str], None]


@dataclass(frozen=True, eq=False)
class Take:
    name: str
    motion: Motion
    body: Body | None = None
    detections: Detections | None = None  # they name each camera's footage
    character: Character | None = None  # the user's, to show in place of our figure
    edits: tuple[Edit, ...] = ()


@dataclass(frozen=True)
class ExportChoice:
    """The options of `mocap.export` that the viewer offers."""

    format: str | None  # None for the user's character
    person: str | None
    range: str | None
    rate: float | None
    bones: str
    ground: bool


class Editor(Protocol):
    """A take's output folder. The viewer calls these on one thread, and not on its own."""

    def prepare(self) -> None:
        """Load what a repair needs, so that the first one is quick."""

    def preview(self, motion: Motion, edit: Edit) -> Motion:
        """The motion with the edit, which is not stored."""

    def apply(self, edit: Edit, warn: Warn) -> Take: ...

    def undo(self, warn: Warn) -> Take: ...

    def export(self, choice: ExportChoice, warn: Warn) -> list[Path]: ...
