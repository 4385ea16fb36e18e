"""The viewer's tabs for edits and export. Their work runs on a thread, so that playback goes on."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

from mocap.data import Motion
from mocap.errors import MocapError
from mocap.io.frame_range import parse_range
from mocap.io.stagefile.edit_list import Edit
from mocap.skeleton import SIDES
from mocap.viz import palette
from mocap.viz.viewer import panel
from mocap.viz.viewer.player import Player
from mocap.viz.viewer.take import Editor, ExportChoice, Take

_EVERYBODY, _ALL_JOINTS, _ORIGINAL, _CHARACTER = "everybody", "all", "Original", "the character"
_GENERATING = "Generating the draws..."
_DRAWS = 4  # of a repair, at a time
_LEAD_SECONDS = 0.5  # played before and after a repair
_LIMB_PARTS = {
    "arm": ("elbow", "wrist"),
    "leg": ("knee", "ankle", "heel", "big_toe", "small_toe"),
}
_JOINT_SETS = {
    f"{side} {limb}": tuple(f"{side}_{part}" for part in parts)
    for limb, parts in _LIMB_PARTS.items()
    for side in SIDES
}
_FORMATS = ("glb", "fbx", "bvh", "vrma", "trc", "c3d", "csv")
_RATES = ("the take's", "24", "25", "30", "50", "60", "120")


class Selection:
    """The controls that choose people and frames."""

    def __init__(self, player: Player) -> None:
        self._player, gui = player, player.server.gui
        self.person: Any = gui.add_dropdown("Person", [_EVERYBODY])
        self.frames: Any = gui.add_text("Frames", "", hint="Such as 120:150, for 120 to 149.")
        marks = gui.add_button_group("This frame", ("is the first", "is the last"))
        marks.on_click(player.handler(self._mark))

    @property
    def people(self) -> tuple[str, ...]:
        return () if self.person.value == _EVERYBODY else (self.person.value,)

    @property
    def range(self) -> str | None:
        return self.frames.value.strip() or None

    def _mark(self, button: str) -> None:
        start, _, stop = self.frames.value.partition(":")
        frame = self._player.frame
        self.frames.value = f"{frame}:{stop}" if "first" in button else f"{start}:{frame + 1}"


class Workbench:
    """Adds the tabs to a player. Without `can_edit` it only exports."""

    def __init__(self, player: Player, editor: Editor, can_edit: bool = True) -> None:
        self._player, self._editor = player, editor
        self._worker, self._pending = ThreadPoolExecutor(1), list[str]()
        self._notes: list[str] = []
        self._draws: dict[str, tuple[Edit, Motion]] = {}
        self._next_seed = 0
        self._selections: list[Selection] = []
        self._can_edit = can_edit
        if can_edit:
            with player.tabs.add_tab("Edit"):
                self._add_edit_controls()
            self._worker.submit(editor.prepare)
        with player.tabs.add_tab("Export"):
            self._add_export_controls()
        self.message = player.server.gui.add_html("", order=player.status.order + 1e-3)
        self._refresh()

    @property
    def is_busy(self) -> bool:
        return bool(self._pending)

    def close(self) -> None:
        """Let the work that has begun finish."""
        self._worker.shutdown(cancel_futures=True)

    def press(self, button: str) -> None:
        """Do what a button says, or show why that cannot be done."""
        actions: dict[str, Callable[[], None]] = {
            "Repair": self._draw_repairs,
            "Keep": self._keep_draw,
            "Discard": self._discard_draws,
            "Undo": partial(self._change, "Undid the last edit.", self._editor.undo),
            "Export": self._export,
        }
        try:
            if self._pending and not (button == "Keep" and self._pending == [_GENERATING]):
                raise MocapError("Still working. Try again in a moment.")
            self._notes = []
            actions.get(button, partial(self._edit, button.lower()))()
        except MocapError as error:
            self._say(str(error), is_error=True)

    def _add_edit_controls(self) -> None:
        gui, press = self._player.server.gui, self._player.handler(self.press)
        self.selection = Selection(self._player)
        self._selections.append(self.selection)
        self.other: Any = gui.add_dropdown("With", [""], hint="The second of a swap or a merge.")
        gui.add_button_group("People", ("Swap", "Merge", "Delete", "Trim")).on_click(press)
        gui.add_divider()
        self.joints = gui.add_dropdown("Joints", (_ALL_JOINTS, *_JOINT_SETS))
        self.text = gui.add_text("Text", "", hint="A few words on what happens, such as: jump.")
        gui.add_button_group("Motion", ("Repair",)).on_click(press)
        self.draw: Any = gui.add_dropdown("Showing", [_ORIGINAL], visible=False)
        self.draw.on_update(self._player.handler(self.show_draw))
        self._choice = gui.add_button_group("This draw", ("Keep", "Discard"), visible=False)
        self._choice.on_click(press)
        gui.add_divider()
        self.history = gui.add_html("")
        self._undo = gui.add_button_group("Last edit", ("Undo",))
        self._undo.on_click(press)

    def _add_export_controls(self) -> None:
        gui = self._player.server.gui
        self.exported = Selection(self._player)
        self._selections.append(self.exported)
        formats = (_CHARACTER, *_FORMATS) if self._player.take.character else _FORMATS
        self.format: Any = gui.add_dropdown("Format", formats)
        self._bones = gui.add_dropdown("Bones", ("mixamo", "unreal"))
        self._rate = gui.add_dropdown("Rate", _RATES)
        self._ground = gui.add_checkbox("Ground", True, hint="Level the floor and lock the feet.")
        gui.add_button("Export").on_click(self._player.handler(lambda _: self.press("Export")))

    def _refresh(self) -> None:
        take = self._player.take
        people = list(take.motion.people)
        for selection in self._selections:
            selection.person.options = [_EVERYBODY, *people]
        if self._can_edit:
            self.other.options = people or [""]
            listed = [escape(f"{number}. {edit}") for number, edit in enumerate(take.edits, 1)]
            self.history.content = panel.panel_html(listed or ["No edits yet."], panel.QUIET)
            self._undo.visible = bool(take.edits)

    def _edit(self, kind: Any) -> None:
        people, frames = self.selection.people, self.selection.range
        if kind != "trim" and not people:
            raise MocapError(f"Choose the person to {kind}.")
        if kind in ("swap", "merge"):
            people += (self.other.value,)
        if kind == "swap":
            frames = frames or f"{self._player.frame}:"
        self._apply(Edit(kind, people, frames if kind in ("swap", "trim") else None))

    def _apply(self, edit: Edit) -> None:
        self._change(f"Done: {edit}.", partial(self._editor.apply, edit))

    def _change(self, done: str, work: Callable[..., Take]) -> None:
        def show(take: Take) -> None:
            self._discard_draws()
            self._player.load(take)
            self._refresh()
            self._say(done)

        self._start("Updating the take...", partial(work, self._notes.append), show)

    def _draw_repairs(self) -> None:
        """Generate the next few seeds. The first is shown while the others are made."""
        motion, wanted = self._player.take.motion, _JOINT_SETS.get(self.joints.value, ())
        joints = tuple(joint for joint in wanted if joint in motion.joint_names)
        if wanted and not joints:
            raise MocapError(f"The take has no joints of the {self.joints.value}.")
        people, frames = self.selection.people, self.selection.range
        edit = Edit("repair", people, frames, joints, self.text.value.strip())
        self._discard_draws()
        self._draw_next(replace(edit, seed=self._next_seed))

    def _draw_next(self, edit: Edit) -> None:
        def add(repaired: Motion) -> None:
            name, self._next_seed = f"Seed {edit.seed}", edit.seed + 1
            self._draws[name] = edit, repaired
            self.draw.options = [_ORIGINAL, *self._draws]
            if len(self._draws) == 1:
                self.draw.value, self.draw.visible, self._choice.visible = name, True, True
                self.show_draw(name)
                self._player.set_playing(True)
            if len(self._draws) < _DRAWS and not self.is_busy:
                self._draw_next(replace(edit, seed=self._next_seed))
            elif not self.is_busy:
                self._say("Choose a draw and keep it, or press Repair for others.")

        work = partial(self._editor.preview, self._player.take.motion, edit)
        self._start(_GENERATING, work, add)

    def show_draw(self, name: str) -> None:
        if self._draws:
            edit, _ = next(iter(self._draws.values()))
            motion = self._draws[name][1] if name in self._draws else self._player.take.motion
            span, lead = parse_range(edit.range) or range(0), round(_LEAD_SECONDS * motion.fps)
            self._player.preview(motion, range(span.start - lead, span.stop + lead))

    def _keep_draw(self) -> None:
        if self.draw.value not in self._draws:
            raise MocapError("Choose the draw to keep.")
        self._apply(self._draws[self.draw.value][0])

    def _discard_draws(self) -> None:
        self._draws, self.message.content = {}, ""
        self.draw.visible = self._choice.visible = False
        self._player.preview(None)

    def _export(self) -> None:
        choice = ExportChoice(
            format=None if self.format.value == _CHARACTER else self.format.value,
            person=next(iter(self.exported.people), None),
            range=self.exported.range,
            rate=None if self._rate.value == _RATES[0] else float(self._rate.value),
            bones=self._bones.value,
            ground=self._ground.value,
        )

        def show(paths: list[Path]) -> None:
            self._say(f"Wrote {', '.join(path.name for path in paths)} to {paths[0].parent}.")

        self._start("Exporting...", partial(self._editor.export, choice, self._notes.append), show)

    def _start(self, doing: str, work: Callable[[], Any], then: Callable[[Any], None]) -> None:
        """Run `work` on the worker's thread, and `then` with its result on the drawing thread."""

        def finish(future: Future[Any]) -> None:
            self._pending.remove(doing)
            try:
                then(future.result())
            except MocapError as error:
                self._say(str(error), is_error=True)

        self._pending.append(doing)
        self._say(doing)
        future = self._worker.submit(work)
        future.add_done_callback(lambda _: self._player.later(partial(finish, future)))

    def _say(self, text: str, is_error: bool = False) -> None:
        lines = [f"<b>{panel.message_html(text)}</b>", *map(panel.message_html, self._notes)]
        colour = palette.to_css(palette.MISSING) if is_error else "inherit"
        self.message.content = panel.panel_html(lines, colour)
