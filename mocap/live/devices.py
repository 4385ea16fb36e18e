"""The cameras that are plugged in, each with a name and an address that outlast unplugging it."""

from __future__ import annotations

import re
import sys
import zlib
from dataclasses import dataclass
from pathlib import Path

import av
from av.device import DeviceInfo

DRIVER = {"win32": "dshow", "darwin": "avfoundation"}.get(sys.platform, "v4l2")
_LINKS = Path("/dev/v4l")  # where udev names each camera by its serial number and by its port
_NAME_WORDS = 3  # of the camera's description


@dataclass(frozen=True)
class Device:
    """A camera that the operating system lists."""

    name: str
    description: str
    address: str  # what FFmpeg opens


def list_devices() -> list[Device]:
    """List the cameras, in the order of their names."""
    try:
        found = av.enumerate_input_devices(DRIVER)
    except av.FFmpegError:
        return []
    # v4l2 states no media types, and macOS lists its screens among the cameras.
    found = [info for info in found if "video" in (info.media_types or ["video"])]
    found = [info for info in found if not info.description.startswith("Capture screen")]
    devices = []
    for info in found:
        same_model = [other for other in found if other.description == info.description]
        address = _lasting_address(info, same_model)
        devices.append(Device(_name(info.description, address), info.description, address))
    return sorted(devices, key=lambda device: device.name)


def _lasting_address(info: DeviceInfo, same_model: list[DeviceInfo]) -> str:
    """The listed address is a number on Linux and macOS, which depends on the order of plugging."""
    if DRIVER == "dshow":
        return f"video={info.name}"
    if DRIVER == "avfoundation":
        return info.description if len(same_model) == 1 else info.name
    by_serial, node = _links("by-id"), Path(info.name).resolve()
    # Cameras of one model may share a serial number, and then only one of them has its link.
    if all(Path(other.name).resolve() in by_serial for other in same_model):
        return str(by_serial[node])
    return str(_links("by-path").get(node, info.name))


def _links(kind: str) -> dict[Path, Path]:
    """The link to each device node."""
    return {link.resolve(): link for link in sorted((_LINKS / kind).glob("*"))}


def _name(description: str, address: str) -> str:
    """Such as hd-pro-webcam-48213. Five digits count as a serial number when names are paired."""
    words = re.findall(r"[a-z0-9]+", description.lower())[:_NAME_WORDS] or ["camera"]
    return "-".join([*words, str(10_000 + zlib.crc32(address.encode()) % 90_000)])
