"""The Virtual Motion Capture protocol (protocol.vmc.info): a humanoid's bones, as OSC over UDP."""

from __future__ import annotations

import re
import socket
from collections.abc import Iterator, Sequence

import numpy as np
from pythonosc.osc_bundle_builder import IMMEDIATELY, OscBundleBuilder
from pythonosc.osc_message import OscMessage
from pythonosc.osc_message_builder import build_msg

from mocap.errors import MocapError

DEFAULT_PORT, MAX_PORT = 39539, 65535
_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[\w:.%]+)\]|(?P<host>[\w.-]+))(?::(?P<port>\d{1,5}))?")
_MAX_BUNDLE_BYTES = 1400  # with the headers of IP and UDP, it fits one Ethernet frame
_BUNDLE_HEADER_BYTES, _SIZE_BYTES = 16, 4
# Unity's axes are left-handed. With Y up and Z forward, X points to the right and not to the left.
_MIRROR_POSITION, _MIRROR_QUATERNION = np.array([-1, 1, 1]), np.array([1, -1, -1, 1])


class VmcSender:
    """Sends to one host, at `port` or a later one. It neither listens nor waits."""

    def __init__(self, receiver: str) -> None:
        parts = _ADDRESS.fullmatch(receiver.strip())
        self.port = int(parts["port"] or DEFAULT_PORT) if parts else 0
        if not parts or not 0 < self.port <= MAX_PORT or (parts["host"] or "").isdigit():
            raise MocapError(f"`vmc=` is '{receiver}'. Write it like `vmc=127.0.0.1:39539`.")
        host = parts["ipv6"] or parts["host"]
        try:
            found = socket.getaddrinfo(host, self.port, type=socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            raise MocapError(f"The VMC receiver {host} is unknown. Check its name.") from error
        # Receivers listen on IPv4, while "localhost" often resolves to IPv6 first.
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        self.host, self._socket = str(address[0]), socket.socket(family, socket.SOCK_DGRAM)

    def send(self, datagrams: Sequence[bytes], port: int) -> None:
        for datagram in datagrams:
            self._socket.sendto(datagram, (self.host, port))

    def close(self) -> None:
        self._socket.close()


def encode_frame(
    time: float, bones: Sequence[str], positions: np.ndarray, quaternions: np.ndarray
) -> list[bytes]:
    """One frame as OSC bundles. The root stays at the origin, and the hips move.

    Args:
        time: Seconds.
        bones: [B] the names of Unity's HumanBodyBones.
        positions: [B, 3] metres from each bone's parent, right-handed with Y up and Z forward.
        quaternions: [B, 4] x, y, z, w against the parent in those axes; the identity in the T-pose.
    """
    rows = np.hstack([positions * _MIRROR_POSITION, quaternions * _MIRROR_QUATERNION]).tolist()
    messages = [
        build_msg("/VMC/Ext/OK", [1]),
        build_msg("/VMC/Ext/T", [float(time)]),
        build_msg("/VMC/Ext/Root/Pos", ["root", 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0]),
    ]
    messages += [
        build_msg("/VMC/Ext/Bone/Pos", [bone, *row]) for bone, row in zip(bones, rows, strict=True)
    ]
    return list(_bundles(messages))


def _bundles(messages: Sequence[OscMessage]) -> Iterator[bytes]:
    bundle, size = OscBundleBuilder(IMMEDIATELY), _BUNDLE_HEADER_BYTES
    for message in messages:
        if size + _SIZE_BYTES + message.size > _MAX_BUNDLE_BYTES:
            yield bundle.build().dgram
            bundle, size = OscBundleBuilder(IMMEDIATELY), _BUNDLE_HEADER_BYTES
        bundle.add_content(message)
        size += _SIZE_BYTES + message.size
    yield bundle.build().dgram
