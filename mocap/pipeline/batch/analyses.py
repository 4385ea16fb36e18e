"""The analyses that follow each take of a study, and the config tables that set them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from mocap.analysis.kinetics.dynamics import missing_joints
from mocap.analysis.kinetics.settings import KineticsSettings
from mocap.analysis.stretches import has_path
from mocap.body.opensim.settings import KinematicsSettings
from mocap.data import Body
from mocap.errors import MocapError
from mocap.io.forces import NoPlatesError
from mocap.pipeline import gait, kinetics, tasks
from mocap.pipeline.analyses import discard_others
from mocap.pipeline.body import opened_body
from mocap.pipeline.export import export_take
from mocap.pipeline.export_settings import ExportSettings
from mocap.pipeline.kinematics import write_kinematics
from mocap.pipeline.settings import TABLES, Request
from mocap.rows import spill_to

_OWN_TABLES = ("kinetics", "kinematics", "export")
_FORCE_ENDINGS = ("_grf.mot", "_forces.mot")  # Such a file beside a marker file has its forces.


@dataclass(frozen=True)
class Analyses:
    """What to do with each body. OpenSim's files and the exports are written only if asked for."""

    kinetics: KineticsSettings
    kinematics: KinematicsSettings | None = None
    export: ExportSettings | None = None

    @classmethod
    def of(cls, request: Request, subjects: int) -> Analyses:
        """Refuse a config that a study of so many subjects would ignore in part, or misuse."""
        tables = {name: own for name, own in request.config.items() if isinstance(own, dict)}
        if ignored := [f"[{name}]" for name in tables if name not in (*TABLES, *_OWN_TABLES)]:
            raise MocapError(
                f"{request.config_path} has {', '.join(ignored)}, which a batch would ignore. "
                "Remove that, and run its command on a take's folder."
            )
        if "forces" in tables.get("kinetics", {}):
            raise MocapError(
                f"{request.config_path} gives every take the same forces. Remove that, and put "
                "TRIAL_grf.mot beside each marker file."
            )
        personal = any(
            key in tables.get(name, {}) for name in _OWN_TABLES for key in ("mass", "height")
        )
        if subjects > 1 and personal:
            raise MocapError(
                f"{request.config_path} gives all {subjects} subjects one mass or height. Remove "
                "that, and put a subject.toml in each subject's folder."
            )
        return cls(
            KineticsSettings(**tables.get("kinetics", {})),
            KinematicsSettings(**tables["kinematics"]) if "kinematics" in tables else None,
            ExportSettings(**tables["export"]) if "export" in tables else None,
        )


@dataclass(frozen=True)
class AnalysisSummary:
    """What the analyses found in one take."""

    steps: int = 0
    repetitions: int = 0
    forces: str = ""  # "measured" or "estimated"; empty if there are none
    notes: tuple[str, ...] = ()


def analyse_take(out: Path, source: Path, analyses: Analyses) -> AnalysisSummary:
    """Write the results of the take in the locked folder `out`, whose input is `source`."""
    notes: list[str] = []
    with opened_body(out) as body, spill_to(out):
        if not body.people:
            for analysis in (gait, tasks, kinetics):
                discard_others(out / analysis.FOLDER, ())
            return AnalysisSummary()
        steps = sum(len(own.steps) for own in gait.gait(body, out / gait.FOLDER).values())
        found = tasks.tasks(body, out / tasks.FOLDER).values()
        forces = _write_kinetics(body, out / kinetics.FOLDER, source, analyses.kinetics, notes)
    if analyses.kinematics:
        write_kinematics(out, analyses.kinematics, warn=notes.append)
    if analyses.export:
        export_take(out, analyses.export, warn=notes.append)
    return AnalysisSummary(steps, sum(len(own.repetitions) for own in found), forces, tuple(notes))


def _write_kinetics(
    body: Body, folder: Path, source: Path, settings: KineticsSettings, notes: list[str]
) -> str:
    """Use the take's measured forces if it has any. Return where the forces are from."""

    def write(forces: Path | None) -> str:
        own = replace(settings, forces=str(forces) if forces else None)
        for person, result in kinetics.kinetics(body, folder, own).items():
            notes.extend(f"Person {person}: {note}" for note in result.notes)
        return "measured" if forces else "estimated"

    beside = (source.with_name(source.stem + ending) for ending in _FORCE_ENDINGS)
    if forces := next(filter(Path.is_file, beside), None):
        return write(forces)
    if source.suffix.lower() == ".c3d":
        try:
            return write(source)
        except NoPlatesError:
            pass
        except MocapError as error:
            notes.append(f"No measured forces were used. {error}")
    if all(missing_joints(body, name) or not has_path(body, name) for name in body.people):
        discard_others(folder, ())
        return ""
    return write(None)
