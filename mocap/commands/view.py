"""`mocap view`."""

import os
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Option

from mocap.commands import console
from mocap.commands.exit_codes import until_interrupted
from mocap.commands.export import BoneMapping
from mocap.commands.options import DEFAULT_OUT, Out, Stage

Port = Annotated[int, Option(min=0, max=65535, help="If it is busy, or 0, any free port is taken.")]
Browser = Annotated[bool, Option(help="Open the page in your browser.")]
Frame = Annotated[int | None, Option(metavar="N", help="Open at this frame.")]
CharacterPath = Annotated[
    Path | None, Option(metavar="FILE", help="Show the motion on this rigged GLB or VRM.")
]


def view(
    out: Out = DEFAULT_OUT,
    stage: Stage = None,
    frame: Frame = None,
    character: CharacterPath = None,
    mapping: BoneMapping = None,
    port: Port = 8080,
    browser: Browser = True,
) -> None:
    """Play, edit and export the take in the browser. Only this machine can connect."""
    from mocap.pipeline.viewing import ViewedFolder

    with closing(ViewedFolder(out, stage, character, mapping)) as folder:
        take = folder.open(lambda note: console.notes([note]))
        from mocap.viz.viewer.editing import Workbench
        from mocap.viz.viewer.player import Player

        with (
            closing(Player(take, port, frame)) as player,
            closing(Workbench(player, folder, can_edit=stage is None)),
            until_interrupted(),
        ):
            console.say(f"The {take.motion.stage} motion is at {player.url}", "bold")
            console.say("Ctrl-C stops the viewer.")
            if frame not in (None, player.frame):
                console.notes([f"The take has no frame {frame}, so it opens at {player.frame}."])
            if browser:
                open_page(player.url)
            player.run()


def open_page(url: str) -> None:
    import webbrowser

    # Without a screen, Python would start a text browser in this terminal.
    if sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
        webbrowser.open(url)
