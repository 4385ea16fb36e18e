"""`mocap view`."""

import os
import sys
from contextlib import closing
from typing import Annotated

from typer import Option

from mocap.commands import console
from mocap.commands.exit_codes import until_interrupted
from mocap.commands.options import DEFAULT_OUT, Out, Stage

Port = Annotated[int, Option(min=0, max=65535, help="If it is busy, or 0, any free port is taken.")]
Browser = Annotated[bool, Option(help="Open the page in your browser.")]


def view(
    out: Out = DEFAULT_OUT,
    stage: Stage = None,
    port: Port = 8080,
    browser: Browser = True,
) -> None:
    """Play the take in 3D in the browser. Only this machine can connect."""
    from mocap.io.filesystem import temporary_copy
    from mocap.io.stagefile.hdf5 import opened
    from mocap.io.stagefile.workspace import find_stage_file
    from mocap.viz.playback import opened_motion, take_name

    with opened_motion(out, stage):  # any error names the file itself
        path = find_stage_file(out, stage)
    with temporary_copy(path) as copy, opened(copy) as motion:
        from mocap.viz.viewer.player import Player

        with closing(Player(motion, take_name(out), port)) as player, until_interrupted():
            console.say(f"The {motion.stage} motion is at {player.url}", "bold")
            console.say("Ctrl-C stops the viewer.")
            if browser:
                open_page(player.url)
            player.run()


def open_page(url: str) -> None:
    import webbrowser

    # Without a screen, Python would start a text browser in this terminal.
    if sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
        webbrowser.open(url)
