"""A person's constant measures as a file: our `subject.toml`, or OpenCap's session metadata."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np
import tomli_w

from calib.text import read_text
from mocap.data import Shape
from mocap.errors import MocapError
from mocap.io.filesystem import atomic_path

OPENCAP_METADATA = "sessionMetadata.yaml"
Mass = Annotated[float, msgspec.Meta(ge=1, le=500)]  # kilograms
Height = Annotated[float, msgspec.Meta(ge=0.3, le=3)]  # metres
_Scale = Annotated[float, msgspec.Meta(ge=0.05, le=5)]
_Offset = Annotated[float, msgspec.Meta(ge=-2, le=2)]
_MAX_BYTES = 1_000_000
_DECIMALS = 5
_HEADER = """\
# A person's body, for `mocap run --subject` and `mocap fit --subject`. Metres and kilograms.
# Scales and offsets are along a segment's axes: forward, up, and to the right.
"""


class _Marker(msgspec.Struct, forbid_unknown_fields=True):
    segment: str
    offset: tuple[_Offset, _Offset, _Offset]


class _Subject(msgspec.Struct, forbid_unknown_fields=True):
    height: Height
    mass: Mass | None = None
    scales: dict[str, tuple[_Scale, _Scale, _Scale]] = {}
    markers: dict[str, _Marker] = {}


class _OpenCapSession(msgspec.Struct):
    height_m: Height
    mass_kg: Mass


def read_subject(path: Path | str) -> Shape:
    """Read a subject. OpenCap's metadata, and a file written by hand, may have no scales."""
    import yaml

    text = read_text(Path(path), limit=_MAX_BYTES)
    try:
        if Path(path).suffix.lower() in (".yaml", ".yml"):
            session = msgspec.convert(yaml.safe_load(text), _OpenCapSession, strict=False)
            return Shape({}, {}, session.height_m, session.mass_kg)
        subject = msgspec.convert(tomllib.loads(text), _Subject, strict=False)
    except (ValueError, RecursionError, yaml.YAMLError, msgspec.ValidationError) as error:
        raise MocapError(
            f"{path} is no subject file: {' '.join(str(error).split())}. Correct it, with the "
            "height in metres and the mass in kilograms, or write it again with `mocap subject`."
        ) from None
    scales = {name: np.array(scale) for name, scale in subject.scales.items()}
    markers = {name: (at.segment, np.array(at.offset)) for name, at in subject.markers.items()}
    return Shape(scales, markers, subject.height, subject.mass)


def write_subject(shape: Shape, path: Path | str) -> Path:
    def rounded(values: np.ndarray) -> list[float]:
        return (values.round(_DECIMALS) + 0.0).tolist()

    content: dict[str, Any] = {"height": round(shape.height, 3)}
    if shape.mass is not None:
        content["mass"] = shape.mass
    content["scales"] = {name: rounded(scale) for name, scale in shape.scales.items()}
    content["markers"] = {
        name: {"segment": segment, "offset": rounded(offset)}
        for name, (segment, offset) in shape.markers.items()
    }
    with atomic_path(path) as partial:
        partial.write_text(_HEADER + tomli_w.dumps(content), encoding="utf-8")
    return Path(path)


def find_opencap_metadata(take: Path) -> Path | None:
    """The metadata of the OpenCap session that holds a take, if it lies in one."""
    candidates = (folder / OPENCAP_METADATA for folder in (take, *take.absolute().parents[:5]))
    return next((path for path in candidates if path.is_file()), None)
