"""Receive VMC on loopback with the package vmcp, and print each event as JSON, until killed."""

import json
import sys
import time

from vmcp import events
from vmcp.facades import on_receive
from vmcp.osc import OSC
from vmcp.osc.backend.osc4py3 import as_eventloop


def show(event):
    row = {"event": type(event).__name__}
    if isinstance(event, events.BoneTransformEvent):
        p, q = event.position, event.rotation
        row |= {"bone": event.joint.value, "at": [p.x, p.y, p.z], "turn": [q.x, q.y, q.z, q.w]}
    print(json.dumps(row), flush=True)


osc = OSC(as_eventloop)
with osc.open():
    receiver = osc.create_receiver("127.0.0.1", int(sys.argv[1]), "mocap").open()
    for kind in ("State", "RelativeTime", "RootTransform", "BoneTransform"):
        on_receive(receiver, getattr(events, f"{kind}Event"), show)
    print(json.dumps({"event": "ready"}), flush=True)
    while True:
        osc.run()
        time.sleep(0.002)
