"""An output folder as the viewer works on it: opened, edited and exported."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import Any

from mocap.data import Body, Motion
from mocap.errors import MocapError
from mocap.io.filesystem import temporary_copy
from mocap.io.motion.character_file import read_character
from mocap.io.stagefile.edit_list import Edit, read_edits
from mocap.io.stagefile.hdf5 import opened
from mocap.io.stagefile.workspace import find_stage_file, stage_file
from mocap.pipeline import editing
from mocap.pipeline.body import opened_body
from mocap.pipeline.edits.applying import apply_edit
from mocap.pipeline.export import export_take
from mocap.pipeline.export_settings import ExportSettings
from mocap.pipeline.runner import Listener
from mocap.viz.playback import opened_motion, take_name
from mocap.viz.viewer.take import ExportChoice, Take, Warn


class ViewedFolder:
    """The viewer reads copies of the stage files, so that any command can replace those."""

    def __init__(
        self, out: Path, stage: str | None, character: Path | None, mapping: Path | None
    ) -> None:
        self._out, self._stage = out, stage
        if mapping and not character:
            raise MocapError("`mapping=` names a character's bones. Give `character=` too.")
        self._files: dict[str, Any] = {
            "character": character and str(character),
            "mapping": mapping and str(mapping),
        }
        self._character = read_character(character, mapping).character if character else None
        self._copies: list[ExitStack] = []

    def open(self, warn: Warn) -> Take:
        """The take as it is now. The one before stays readable, and earlier ones are closed."""
        while len(self._copies) > 1:
            self._copies.pop(0).close()
        self._copies.append(ExitStack())
        with opened_motion(self._out, self._stage, "detections") as (_, detections):
            motion = self._copy(find_stage_file(self._out, self._stage))
        body = motion if isinstance(motion, Body) else self._body(warn)
        if self._character and self._stage and body is None:
            raise MocapError("A character needs the body of the last stage. Leave out `stage=`.")
        footage = detections and self._copy(stage_file(self._out, "detections"))
        edits = tuple(read_edits(self._out))
        return Take(take_name(self._out), motion, body, footage, self._character, edits)

    def close(self) -> None:
        for copies in self._copies:
            copies.close()

    def prepare(self) -> None:
        import_module("mocap.stages.inbetween.stage")

    def preview(self, motion: Motion, edit: Edit) -> Motion:
        return apply_edit(motion, edit)

    def apply(self, edit: Edit, warn: Warn) -> Take:
        editing.edit(self._out, edit, listener=_Warnings(warn))
        return self.open(warn)

    def undo(self, warn: Warn) -> Take:
        editing.undo(self._out, listener=_Warnings(warn))
        return self.open(warn)

    def export(self, choice: ExportChoice, warn: Warn) -> list[Path]:
        options = asdict(choice)
        formats = options.pop("format")
        settings = ExportSettings(**options | ({} if formats else self._files))
        return export_take(self._out, settings, formats, self._stage, warn)

    def _body(self, warn: Warn) -> Body | None:
        if self._stage is not None:
            return None
        try:
            with opened_body(self._out):
                return self._copy(stage_file(self._out, "body"))
        except MocapError as error:  # as in a folder that cannot be written to
            warn(f"Only the joints are shown. {error}")
            return None

    def _copy(self, path: Path) -> Any:
        copies = self._copies[-1]
        return copies.enter_context(opened(copies.enter_context(temporary_copy(path))))


class _Warnings(Listener):
    def __init__(self, warn: Warn) -> None:
        self._warn = warn

    def warn(self, message: str) -> None:
        self._warn(message)
