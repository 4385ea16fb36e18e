"""A real take through `mocap live` into the receiver vmcp. `make check-live` runs this."""

import json
import os
import socket
import subprocess
from collections import Counter
from pathlib import Path

import pytest

from mocap.io.motion.character import HUMANOID, is_finger


@pytest.mark.parametrize(
    ("take", "options"),
    [("zju/videos", ["--seconds", 4]), ("desk/videos", ["--seconds", 4, "--hands"])],
)
def test_another_programs_receiver_gets_every_bone(
    command, data, root, eventually, tmp_path, take, options
):
    python, log = os.environ.get("VMCP", root / ".venv-vmc/bin/python"), tmp_path / "events.jsonl"
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    receiver = [python, Path(__file__).with_name("in_vmcp.py"), str(port)]
    with log.open("w") as file, subprocess.Popen(receiver, stdout=file) as process:
        try:
            eventually(log.read_text)
            sending = ["--vmc", f"127.0.0.1:{port}", "--people", 1, "--no-preview"]
            printed = command("live", data / take, *sending, *options)
            poses = int(printed.out.split("Captured ")[1].split()[0])
            bones = [bone for bone in HUMANOID if "--hands" in options or not is_finger(bone)]
            eventually(lambda: log.read_text().count(f'"{bones[-1]}"') >= poses)
        finally:
            process.kill()
    rows = [json.loads(line) for line in log.read_text().splitlines()[1:]]
    print(printed.err, poses, "poses are in", log)
    events = ["StateEvent", "RelativeTimeEvent", "RootTransformEvent", *bones]
    assert Counter(row.get("bone", row["event"]) for row in rows) == dict.fromkeys(events, poses)
