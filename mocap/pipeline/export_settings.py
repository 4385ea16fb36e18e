"""The options of an export, which are also the keys of the config file's table [export]."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from mocap.errors import MocapError

POINT_FORMATS = ("trc", "c3d", "csv")
FORMATS = ("trc", "c3d", "bvh", "glb", "fbx", "vrma", "csv")
BONES = ("mixamo", "unreal")
_RATES = (1, 1000)  # frames per second


@dataclass(frozen=True)
class ExportSettings:
    """`mocap.export` describes each field."""

    ground: bool = False
    hands: bool | None = None
    range: str | None = None
    person: str | int | None = None
    rate: float | None = None
    bones: str = "mixamo"
    character: str | None = None
    mapping: str | None = None

    def __post_init__(self) -> None:
        if self.bones.lower() not in BONES:
            raise MocapError(f"`bones=` is {self.bones!r}. Choose {' or '.join(BONES)}.")
        if self.rate is not None and not _RATES[0] <= self.rate <= _RATES[1]:
            raise MocapError(
                f"`rate=` is {self.rate:g}. Give {_RATES[0]} to {_RATES[1]} frames per second."
            )
        if self.mapping is not None and self.character is None:
            raise MocapError("`mapping=` names a character's bones. Give `character=` too.")

    def formats(self, formats: str | Iterable[str] | None) -> list[str]:
        """Parse a list or a text with commas. The default is TRC, or with a character nothing."""
        if formats is None:
            return [] if self.character else ["trc"]
        text = formats if isinstance(formats, str) else ",".join(formats)
        names = [word.lstrip(".") for word in re.findall(r"[^,\s]+", text.lower())]
        unknown = [name for name in names if name not in (*FORMATS, "all")]
        if unknown or not names:
            raise MocapError(
                f"Unknown format {', '.join(unknown)!r}. Choose from {', '.join(FORMATS)} or all."
            )
        return list(FORMATS if "all" in names else dict.fromkeys(names))
