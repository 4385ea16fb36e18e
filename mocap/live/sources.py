"""What the user names as a source: a device, a stream's URL or a file, and its camera's name."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import Path
from urllib.parse import urlsplit

from calib.names import is_camera_name, natural_key
from mocap.errors import MocapError
from mocap.io.limits import MAX_CAMERAS, check_limit
from mocap.io.video.sources import find_sources
from mocap.live.devices import Device, list_devices

_SCHEMES = ("rtsp", "rtsps", "http", "https")
_MAX_STREAM_NAME = 12  # characters at the end of a URL's path; more may be an access token
_NAMED = re.compile(r"(\w[\w-]{0,63})=(.+)", re.S)
_URL = re.compile(r"([a-z][a-z0-9+]+):(?://)?(?:(.*)@)?(.*)", re.I | re.S)


class Kind(Enum):
    DEVICE = "device"
    STREAM = "stream"
    FILE = "file"


@dataclass(frozen=True)
class CameraSource:
    """Where one camera's frames come from. Only `address` may hold a password."""

    name: str
    kind: Kind
    shown: str  # what messages call it
    address: str = field(repr=False)
    longer_name: str = ""  # used if another source has the same name

    def __str__(self) -> str:
        return f"{self.name} ({self.shown})"


def parse_sources(given: Iterable[str | Path] | str | Path) -> list[CameraSource]:
    """Return the cameras in natural name order. `NAME=SOURCE` names one, and a folder is many."""
    texts = [given] if isinstance(given, str | Path) else given
    sources = [source for text in texts for source in _parse(str(text))]
    if not sources:
        raise MocapError("No source was given. Give devices, stream URLs or video files.")
    check_limit("The command", len(sources), MAX_CAMERAS, "cameras")
    counts = Counter(source.name.casefold() for source in sources)
    sources = [
        replace(source, name=source.longer_name)
        if counts[source.name.casefold()] > 1 and source.longer_name
        else source
        for source in sources
    ]
    for index, source in enumerate(sources):
        for other in sources[:index]:
            if other.name.casefold() == source.name.casefold():
                raise MocapError(
                    f"{other.shown} and {source.shown} are both camera '{source.name}'. Give each "
                    "camera once, and name them: left=SOURCE right=SOURCE."
                )
    return sorted(sources, key=lambda source: natural_key(source.name))


def _parse(text: str) -> list[CameraSource]:
    path = Path(text)
    if os.path.isdir(text):
        videos = {name: video for name, video in find_sources(path).items() if video.is_file()}
        if not videos:
            raise MocapError(f"{path} holds no videos. Give a folder with one for each camera.")
        return [CameraSource(n, Kind.FILE, str(video), str(video)) for n, video in videos.items()]
    if os.path.isfile(text):
        return [CameraSource(path.stem, Kind.FILE, text, text, path.absolute().parent.name)]
    if named := _NAMED.fullmatch(text):
        return [replace(source, name=named[1], longer_name="") for source in _parse(named[2])]
    if "@" in text or "://" in text or text.lower().startswith(tuple(f"{s}:" for s in _SCHEMES)):
        return [_parse_url(text)]
    device = _find_device(text)
    return [CameraSource(device.name, Kind.DEVICE, device.description, device.address)]


def _parse_url(text: str) -> CameraSource:
    """Only the host is ever shown, since cameras also take passwords in the path and the query."""
    parts = _URL.fullmatch(text)
    if not parts or parts[1].lower() not in _SCHEMES:
        raise MocapError(
            "A source is neither a file nor a URL that begins with rtsp:// or http://. Check it. "
            "It is not shown here, as it may hold a password."
        )
    scheme, credentials, rest = parts[1].lower(), parts[2], parts[3]
    if re.search("[/?#]", credentials or ""):
        raise MocapError(
            "A URL has /, ? or # before its @. In a password write them as %2F, %3F and %23, and "
            "after the host write @ as %40."
        )
    try:
        url = urlsplit(f"{scheme}://{rest}")
        host, port = url.hostname, url.port
    except ValueError:
        host = port = None
    if not host:
        raise MocapError(f"A URL has no valid host. Write it as {scheme}://HOST:PORT/PATH.")
    stem = Path(url.path).stem
    if not re.fullmatch(r"[\w/.-]*", url.path) or len(stem) > _MAX_STREAM_NAME:
        stem = ""
    longer = "-".join(re.findall(r"\w+", f"{host} {port or ''} {stem}"))
    name = stem if is_camera_name(stem) and re.search(r"\d", stem) else longer
    address = f"{scheme}://{f'{credentials}@' if credentials else ''}{rest}"
    return CameraSource(name, Kind.STREAM, f"{scheme}://{url.netloc}", address, longer)


def _find_device(text: str) -> Device:
    devices = list_devices()
    found = [
        device
        for number, device in enumerate(devices)
        if text.casefold() in (str(number), device.name, device.description.casefold())
        or os.path.realpath(text) == os.path.realpath(device.address)
    ]
    if len(found) == 1:
        return found[0]
    shown = text.partition("?")[0]
    if found:
        names = " or ".join(device.name for device in found)
        raise MocapError(f"{shown} could be {names}. Give one of those names.")
    raise MocapError(
        f"{shown} is neither a file nor a camera that is plugged in. `mocap record` without "
        "sources lists the cameras."
    )
