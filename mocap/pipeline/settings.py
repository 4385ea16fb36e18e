"""The settings of every stage, and the rules for which option applies to which stage."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any

from mocap.body.settings import FitSettings
from mocap.errors import MocapError
from mocap.io.frame_range import parse_range
from mocap.stages.completion.settings import CompleteSettings, MaskSettings, RefineSettings
from mocap.stages.detection.settings import DetectSettings
from mocap.stages.matching.settings import MatchSettings
from mocap.stages.triangulation.settings import TriangulateSettings

Options = dict[str, Any]  # an option's name, with underscores, and its plain value

_MAX_FPS = 100_000  # a sanity limit, far above the rates used for human motion
_MIN_HEIGHT, _MAX_HEIGHT = 0.4, 3  # metres; outside these, the unit was probably mistaken
# Options that describe the take. Given to any command, they apply to earlier stages too.
TAKE_OPTIONS = frozenset(
    {"calib", "fps", "sync", "units", "up", "skeleton", "mapping", "encoding"}
    | {"rig", "height", "range"}
)
PATH_OPTIONS = frozenset(
    {"calib", "mapping", "ckpt", "pose_model", "pose_config", "person_model", "subject"}
)
# Options that may stand at the top level of a config file, and that `mocap batch` passes on.
COMMON = (
    TAKE_OPTIONS
    | PATH_OPTIONS
    | {"cameras", "people", "detector", "quality", "method", "device", "seed", "steps", "hands"}
)


@dataclass(frozen=True)
class TakeSettings:
    """The options that describe the recording. docs/commands.md explains each."""

    calib: str | None = None
    fps: float | None = None
    cameras: tuple[str, ...] | None = None
    sync: str = "check"  # or "auto", "none", "cam2=0.5,cam3=-1" in seconds, or a sync.json
    units: str | None = None
    up: str | None = None
    skeleton: str | None = None
    mapping: str | None = None
    encoding: str | None = None
    rig: str = "refine"  # or "fixed"
    height: float | None = None  # metres
    range: str | None = None  # "START:END"

    def __post_init__(self) -> None:
        from calib.units import parse_unit, parse_up

        if self.fps is not None and not 0 < self.fps <= _MAX_FPS:
            raise MocapError(f"`fps=` is {self.fps:g}. Give a rate above 0, up to {_MAX_FPS:,}.")
        if self.cameras is not None and not self.cameras:
            raise MocapError('`cameras=` names no camera. Write it like `cameras="cam01,cam02"`.')
        if self.units is not None:
            parse_unit(self.units)
        if self.up is not None:
            parse_up(self.up)
        if self.rig not in ("refine", "fixed"):
            raise MocapError(
                f"`rig=` is {self.rig}. Choose refine or fixed; a calibration goes with `calib=`."
            )
        check_height(self.height)
        parse_range(self.range)


def check_height(height: float | None) -> None:
    if height is not None and not _MIN_HEIGHT <= height <= _MAX_HEIGHT:
        raise MocapError(f"`height=` is {height:g} m. Write it like `height=1.75`.")


@dataclass(frozen=True)
class Settings:
    """The settings of each step, in the order in which the steps run."""

    source: TakeSettings  # as detection and import see it
    detect: DetectSettings
    take: TakeSettings  # as matching sees it
    match: MatchSettings
    triangulate: TriangulateSettings
    mask: MaskSettings
    complete: CompleteSettings
    refine: RefineSettings
    fit: FitSettings


# The config file's tables: one for each step, in the order in which they run.
TABLES: dict[str, Any] = {
    "detect": DetectSettings,
    "match": MatchSettings,
    "triangulate": TriangulateSettings,
    "mask": MaskSettings,
    "complete": CompleteSettings,
    "refine": RefineSettings,
    "fit": FitSettings,
}
_STEPS = list(TABLES)


@dataclass(frozen=True)
class Request:
    """The flags and the config file of one command."""

    command: str
    options: Options = field(default_factory=dict)  # its flags
    config: Options = field(default_factory=dict)  # its config file: common options, and TABLES
    config_path: str | None = None

    def for_step(self, step: str) -> Options:
        """Return the values for a step. Flags override tables, and tables the top level."""
        # `subject` is both a common option and the table of a command.
        plain = {key: value for key, value in self.config.items() if not isinstance(value, dict)}
        common = {key: value for key, value in plain.items() if key in COMMON}
        layers = self._options_for(step, common), self.config.get(step, {})
        values: Options = {}
        for layer in (*layers, self._options_for(step, self.options)):
            implied = {"method": "mmdm"} if "ckpt" in layer else {}
            values |= implied | layer
        return values

    def _options_for(self, step: str, options: Options) -> Options:
        """Select the options for `step`: all from the command's own step on, and few before."""
        if self.command not in _STEPS or _STEPS.index(step) >= _STEPS.index(self.command):
            return options
        retroactive = {"detect": TAKE_OPTIONS, "match": TAKE_OPTIONS | {"cameras", "people"}}.get(
            step, frozenset()
        )
        return {key: value for key, value in options.items() if key in retroactive}


def resolve(requests: Iterable[Request]) -> Settings:
    """Combine requests into settings. A later request overrides an earlier one."""
    given: dict[str, Options] = {step: {} for step in TABLES}
    for request in requests:
        for step, values in given.items():
            values |= request.for_step(step)
    return Settings(
        source=_build(TakeSettings, given["detect"]),
        take=_build(TakeSettings, given["match"]),
        **{step: _build(kind, given[step]) for step, kind in TABLES.items()},
    )


def non_default_fields(settings: Any) -> Options:
    """Return the fields that differ from their defaults, for the staleness check.

    Paths are left out because a file counts by its contents, which are recorded separately. The
    device is left out because it changes only rounding.
    """
    values = {f.name: getattr(settings, f.name) for f in fields(settings)}
    changed = {f.name for f in fields(settings) if values[f.name] != f.default}
    return {name: values[name] for name in sorted(changed - PATH_OPTIONS - {"device"})}


def _build(kind: Any, values: Options) -> Any:
    arguments = {f.name: values[f.name] for f in fields(kind) if f.name in values}
    return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in arguments.items()})
