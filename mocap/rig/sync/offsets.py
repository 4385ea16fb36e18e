"""The time offsets between cameras: estimated, given as text, or read from sync.json."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from calib.camera import Rig
from calib.names import pair_names
from calib.text import read_text
from mocap.data import Detections, Progress
from mocap.errors import MocapError
from mocap.io.filesystem import atomic_path
from mocap.rig.orientation import orient_to_views
from mocap.rig.prepare import pair_rig
from mocap.rig.sync.pairwise import MIN_CERTAINTY, PairOffset, chain_offsets
from mocap.rig.sync.sound import sound_offsets
from mocap.rig.sync.timeline import frame_interval

SYNC_FILE = "sync.json"
DEFAULT_MAX_OFFSET = 10.0  # The keypoint search takes time in proportion to these seconds.
_MAX_OFFSET_LIMIT = 120.0
_RATE_TOLERANCE = 0.15  # A smaller relative difference is a variable frame rate, not another one.
_SOUND_DELAY = 0.03  # Sound takes this many seconds to cross 10 m.
_OFF = ("none", "off")


@dataclass(frozen=True)
class SyncResult:
    """Each camera's offset, by name, and how it was found."""

    offsets: dict[str, float]  # seconds added to a camera's own times to get the first camera's
    certainty: dict[str, float] = field(default_factory=dict)  # 0 to 1
    methods: dict[str, str] = field(default_factory=dict)  # reference, sound, keypoints, file, none
    warnings: tuple[str, ...] = ()
    fps: float | None = None  # of the first camera

    @property
    def trusted(self) -> bool:
        return all(value >= MIN_CERTAINTY for value in self.certainty.values())

    @property
    def notes(self) -> tuple[str, ...]:
        """What was found, and the warnings."""
        entries = [
            f"{name} {self.offsets[name]:+.3f} s ({method}, certainty {self.certainty[name]:.2f})"
            for name, method in self.methods.items()
            if method in ("sound", "keypoints")
        ]
        found = f"Offsets from {next(iter(self.offsets), '')}: {', '.join(entries)}."
        return (found, *self.warnings) if entries else self.warnings


def find_offsets(
    detections: Detections,
    rig: Rig | None = None,
    *,
    max_offset: float = DEFAULT_MAX_OFFSET,
    progress: Progress | None = None,
) -> SyncResult:
    """Estimate the offsets from the videos' sound and, where that is unclear, the keypoints.

    The keypoints are searched up to `max_offset` seconds. `rig` need not be paired with the views.
    """
    check_max_offset(max_offset)
    names = [view.name for view in detections.views]
    pairs = _sound_offsets_in_take_time(detections)
    if len(names) > 1 and not _summarise(names, pairs, detections.fps).trusted:
        from mocap.rig.sync.keypoints import keypoint_offsets

        rig = rig and orient_to_views(rig, detections)
        rig = rig and pair_rig(rig, {view.name: view.size for view in detections.views})[0]
        pairs += keypoint_offsets(detections, rig, max_offset, progress)
    return _summarise(names, pairs, detections.fps)


def clear_sound_offsets(detections: Detections) -> dict[str, float]:
    """The offsets that the videos' sound gives beyond doubt, and beyond its own travel time."""
    reached = chain_offsets(_sound_offsets_in_take_time(detections))
    return {
        detections.views[v].name: pair.offset
        for v, pair in reached.items()
        if pair.trusted and abs(pair.offset) > _SOUND_DELAY
    }


def check_max_offset(max_offset: float) -> None:
    if not 0 < max_offset <= _MAX_OFFSET_LIMIT:
        raise MocapError(
            f"`max_offset=` is {max_offset:g}. Give seconds above 0, up to {_MAX_OFFSET_LIMIT:g}."
        )


def offsets_by_sound(sources: dict[str, Path]) -> SyncResult:
    """Estimate the offsets from the videos' sound alone, which needs no detection."""
    from mocap.io.video.reading import probe

    fps = probe(next(iter(sources.values()))).fps
    return _summarise(list(sources), sound_offsets(list(sources.values())), fps)


def resolve_offsets(
    value: str,
    detections: Detections,
    rig: Rig | None = None,
    *,
    max_offset: float = DEFAULT_MAX_OFFSET,
    progress: Progress | None = None,
) -> SyncResult:
    """What `sync=` asks for: auto, off, "cam2=0.5,cam3=-1", or a file from `mocap sync`."""
    if value.lower() == "auto":
        return find_offsets(detections, rig, max_offset=max_offset, progress=progress)
    return parse_offsets(value, [view.name for view in detections.views])


def parse_offsets(value: str, names: Sequence[str]) -> SyncResult:
    """Parse any value of `sync=` except auto."""
    if value.lower() in _OFF:
        return SyncResult({})
    if Path(value[:4000]).suffix.lower() == ".json" or "=" not in value:
        offsets, estimated = _read_offsets(Path(value))
        partners = pair_names(names, offsets, where=value)
        methods = dict.fromkeys(names, "file") if estimated else {}
        return SyncResult({name: offsets[partners[name]] for name in names}, methods=methods)
    offsets = _parse_assignments(value)
    partners = pair_names(offsets, names, where="the take")
    typed = {partners[name]: seconds for name, seconds in offsets.items()}
    return SyncResult(dict.fromkeys(names, 0.0) | typed)


def write_offsets(result: SyncResult, path: Path) -> None:
    values = {key: getattr(result, key) for key in ("offsets", "certainty", "methods", "fps")}
    with atomic_path(path) as partial:
        partial.write_text(json.dumps(values, indent=2) + "\n")


def _sound_offsets_in_take_time(detections: Detections) -> list[PairOffset]:
    """The offsets from sound in the take's own time, which `fps=` may have stretched."""
    pairs = sound_offsets([view.path for view in detections.views])
    if not pairs:
        return []
    from mocap.io.video.reading import probe

    view = detections.views[pairs[0].a]
    stretch = frame_interval(view, detections.fps) * (probe(Path(view.path or "")).fps or 0)
    if view.times is not None and abs(stretch - 1) < _RATE_TOLERANCE:
        return pairs
    return [replace(pair, offset=pair.offset * stretch) for pair in pairs]


def _summarise(names: Sequence[str], pairs: Sequence[PairOffset], fps: float | None) -> SyncResult:
    """A camera with an uncertain offset is left unshifted, since a guess may well be worse."""
    reached = chain_offsets(pairs)
    found = {n: reached.get(v, PairOffset(0, v, 0.0, 0.0, "none")) for v, n in enumerate(names)}
    warnings: tuple[str, ...] = ()
    if uncertain := [_describe_guess(name, x) for name, x in found.items() if not x.trusted]:
        warnings = (
            f"No clear offset for {', '.join(uncertain)}: taken as in sync with {names[0]}. Clap "
            'once when all cameras run, or give the seconds, as in `sync="cam2=0.5"`.',
        )
    return SyncResult(
        offsets={n: round(x.offset, 6) + 0.0 if x.trusted else 0.0 for n, x in found.items()},
        certainty={n: round(x.certainty, 3) for n, x in found.items()},
        methods={n: x.method if x.trusted else "none" for n, x in found.items()},
        warnings=warnings,
        fps=fps,
    )


def _describe_guess(name: str, guess: PairOffset) -> str:
    if guess.certainty > 0:
        return f"{name} (best guess {guess.offset:+.3f} s, certainty {guess.certainty:.2f})"
    return name


def _parse_assignments(text: str) -> dict[str, float]:
    entry = r"\s*([^=,;]+?)\s*=\s*([-+]?(?:\d+(?:[.,]\d+)?|\.\d+))\s*s?\s*(?:[,;]|$)"
    found = re.findall(entry, text)
    if re.sub(entry, "", text).strip() or len(dict(found)) < len(found):
        raise MocapError(
            f"Cannot read `sync=` {text}. Name each camera once, with seconds: cam2=0.5,cam3=-1."
        )
    return {name: float(seconds.replace(",", ".")) for name, seconds in found}


def _read_offsets(path: Path) -> tuple[dict[str, float], bool]:
    """The file's offsets, and whether they are estimates, as `mocap sync` writes them."""
    if not path.is_file():
        raise MocapError(
            f"`sync=` {path} is not a file. Give auto, none, seconds such as cam2=0.5,cam3=-1, or "
            f"the {SYNC_FILE} that `mocap sync` writes."
        )
    text = read_text(path, limit=1_000_000)
    try:
        offsets = {name: float(value) for name, value in json.loads(text)["offsets"].items()}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        offsets = {}
    if not offsets or not all(map(math.isfinite, offsets.values())):
        raise MocapError(
            f'{path} holds no offsets. Write it like {{"offsets": {{"cam1": 0, "cam2": 0.5}}}}, '
            "or run `mocap sync` again."
        )
    return offsets, bool(json.loads(text).get("methods"))
