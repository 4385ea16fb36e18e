"""The stage files of an output folder: their names, and which are up to date."""

from __future__ import annotations

from pathlib import Path

from mocap.errors import MocapError
from mocap.io.filesystem import file_digest
from mocap.io.stagefile.edit_list import EDITS_FILE, Edit, due_at, edits_of, read_edits, without
from mocap.io.stagefile.hdf5 import opened, read_inputs

# Each stage's command, and the file that it writes.
STAGE_OF_COMMAND = {
    "detect": "detections",
    "match": "matches",
    "triangulate": "triangulated",
    "mask": "masked",
    "complete": "completed",
    "refine": "refined",
    "inbetween": "inbetween",
    "fit": "body",
}
# The stages of `mocap run`. Each is computed from the one before.
CHAIN = ("detections", "matches", "triangulated", "masked", "completed", "refined", "body")
# The stages that hold 3D points, to which a body can be fitted.
MOTION_STAGES = ("triangulated", "masked", "completed", "refined", "inbetween")
COMMAND_OF_STAGE = {stage: command for command, stage in STAGE_OF_COMMAND.items()}
UNEDITED_FOLDER = "unedited"


def stage_file(out: Path, stage: str) -> Path:
    """Return the path of a stage's file, whether or not it exists."""
    return Path(out) / f"{stage}.h5"


def find_stage_file(out: Path, stage: str | None = None) -> Path:
    """Return the existing file of a stage or command name; by default, the latest 3D points."""
    path = _last_motion(Path(out)) if stage is None else _named_file(out, stage)
    if has_other_edits(path):
        raise MocapError(
            f"{path} does not show the edits that {EDITS_FILE} now lists. Run `mocap edit apply`."
        )
    return path


def _named_file(out: Path, stage: str) -> Path:
    name = stage.removesuffix(".h5")
    name = STAGE_OF_COMMAND.get(name, name)
    if name not in COMMAND_OF_STAGE:
        raise MocapError(f"There is no stage {stage!r}. Choose from {', '.join(COMMAND_OF_STAGE)}.")
    path = stage_file(out, name)
    if not path.is_file():
        raise MocapError(
            f"{path} is missing. Run `mocap {COMMAND_OF_STAGE[name]}` first, or check `out=`."
        )
    return path


def find_motion_file(out: Path, stage: str | None = None) -> Path:
    """As `find_stage_file`, but only for a stage to which a body can be fitted."""
    path = find_stage_file(out, stage)
    if path.stem not in MOTION_STAGES:
        raise MocapError(
            f"A body cannot be fitted to {path}. Choose a `stage=` from {', '.join(MOTION_STAGES)}."
        )
    return path


def current_stages(out: Path) -> dict[str, Path]:
    """Return the files of the folder's current take, without those that earlier runs left stale."""
    current: dict[str, Path] = {}
    for stage in CHAIN:
        path = stage_file(out, stage)
        if not path.is_file():
            continue
        inputs = read_inputs(path)
        parent = next((Path(out, name) for name in inputs if name.endswith(".h5")), None)
        if parent is None and stage != "body":  # imported, or saved by the user
            current = {stage: path}
            continue
        is_alone = parent is None or not parent.is_file()
        if is_alone or (
            parent and parent.stem in (*current, "inbetween") and is_made_from(path, parent)
        ):
            current[stage] = path
    return current


def is_made_from(path: Path, parent: Path) -> bool:
    """Tell whether a stage file was computed from another, as that is now."""
    return path.is_file() and read_inputs(path).get(parent.name) == file_digest(parent)


def unedited_file(path: Path) -> Path:
    """Return where a stage file's result before its own edits is kept."""
    return path.parent / UNEDITED_FOLDER / path.name


def edits_in(path: Path) -> list[Edit]:
    """Return the edits that a stage file has met."""
    with opened(path) as result:
        return edits_of(result)


def has_other_edits(path: Path) -> bool:
    """Tell whether the folder's list of edits has changed since a stage file was written."""
    out = path.parent
    if path.stem not in CHAIN or not (out / EDITS_FILE).is_file():
        return False
    # A take that starts from a file which was edited elsewhere has those edits for good.
    first = next(iter(current_stages(out).values()), path)
    lasting = edits_in(unedited_file(first) if unedited_file(first).is_file() else first)
    due = due_at(path.stem, read_edits(out))
    return without(edits_in(path), lasting) != without(due, lasting)


def has_newer_transition(out: Path) -> bool:
    """Tell whether `inbetween.h5`, which is no part of the take, is the latest motion made."""
    transition = stage_file(out, "inbetween")
    if not transition.is_file():
        return False
    motions = [path for stage, path in current_stages(out).items() if stage in MOTION_STAGES]
    return all(transition.stat().st_mtime_ns >= path.stat().st_mtime_ns for path in motions)


def _last_motion(out: Path) -> Path:
    if has_newer_transition(out):
        return stage_file(out, "inbetween")
    current = current_stages(out)
    if motions := [path for stage, path in current.items() if stage in MOTION_STAGES]:
        return motions[-1]
    if "body" in current:
        return current["body"]
    remedy = "mocap triangulate" if current else "mocap run INPUT"
    raise MocapError(f"{out} holds no up-to-date 3D motion. Run `{remedy}` first, or check `out=`.")
