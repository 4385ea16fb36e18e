"""The whole product on rendered videos, with and without the map to joint centres."""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib import read_rig
from mocap.body.stage import fit
from mocap.data import Body, Detections, Matches, Progress
from mocap.geometry.vectors import length
from mocap.io.stagefile.hdf5 import load, save
from mocap.pipeline import api
from mocap.pipeline.graph import METHOD_VERSIONS
from mocap.pipeline.inputs import FOOTAGE
from mocap.pipeline.settings import Settings
from mocap.pipeline.triangulation import triangulate
from mocap.research.evaluation.datasets import find_dataset
from mocap.research.evaluation.table import Column, Row, Table
from mocap.research.rendering.takes import FRONT_PAIR, GAITS, TAKES, WALKS, Truth, rendered_take
from mocap.skeleton import BODY_JOINTS, LIMB_JOINTS
from mocap.stages.completion.masking import mask
from mocap.stages.completion.stage import complete, refine

_RIGS = {"two cameras": FRONT_PAIR, "four cameras": None}
_METHODS = {"keypoints": False, "joint centres": True}
_ANGLES = {
    **{name: (f"pelvis_{name}",) for name in ("tilt", "list", "rotation")},
    **{
        name: (f"{name}_l", f"{name}_r")
        for name in ("hip_flexion", "hip_adduction", "hip_rotation", "knee_angle", "ankle_angle")
    },
}
_THIRTEEN = [name for names in _ANGLES.values() for name in names]
_KINDS = ("lab", "everyday", "sport", "contact")
_ANGLES_NOTE = (
    "The pelvis's and the legs' 13 coordinates, with no offset removed. In the test split they are "
    "of a gait lab's eight trials. The two cameras stand 60 to 90 degrees apart."
)
_POSITIONS_NOTE = "Nothing is aligned. The rows of keypoints have `triangulate.anatomy` off."
_GAITS_NOTE = "Three walks are filmed as they are and altered, with the same body and cameras."
_MAX_DISTANCE = 0.3  # A person whose joints are further off on average, in metres, is another one.


@dataclass(frozen=True, eq=False)
class Score:
    """The errors of one take's P true people in its T frames; NaN where nobody was found."""

    distances: np.ndarray  # [P, T, LIMB_JOINTS] metres
    radii: np.ndarray  # [P, T, LIMB_JOINTS] the stated 90% radius
    angles: np.ndarray  # [P, T, 13] signed degrees
    switches: int  # how often a true person passed from one found person to another
    truth: Truth


Scores = Mapping[str, Score]  # by take


def evaluate_rendered(
    data: Path | None,
    settings: Settings,
    split: str | None = None,
    progress: Progress | None = None,
) -> list[Table]:
    """Film the takes that the cache lacks, and score the pipeline on those of the split."""
    root = find_dataset("lab", data).parent
    find_dataset("cmu", root)
    kinds = ("val",) if split == "val" else (*_KINDS, *GAITS)
    names = [name for name in TAKES if name.split("/")[0] in kinds]
    rows: dict[str, dict[str, Score]] = defaultdict(dict)
    for done, name in enumerate(names, 1):
        take = rendered_take(name, root)
        for rig, cameras in _RIGS.items():
            if cameras is None and name.split("/")[0] in GAITS:
                continue
            matches = match_take(take, cameras, settings)
            for method, anatomy in _METHODS.items():
                own = replace(settings, triangulate=replace(settings.triangulate, anatomy=anatomy))
                rows[f"{rig}, {method}"][name] = score(capture(matches, own), Truth.read(take))
        if progress:
            progress(done, len(names))
    return tables(rows)


def detect_take(take: Path, cameras: tuple[str, ...] | None, settings: Settings) -> Detections:
    """Detect people in a rendered take. The result is kept there, for these settings."""
    inputs = repr((cameras, settings.detect, METHOD_VERSIONS[FOOTAGE]))
    path = take / f"detections-{zlib.crc32(inputs.encode()):08x}.h5"
    if not path.exists():
        rig = read_rig(take / "calibration.toml")
        save(api.detect(take / "videos", settings.detect, rig=rig, cameras=cameras), path)
    return load(path)


def match_take(take: Path, cameras: tuple[str, ...] | None, settings: Settings) -> Matches:
    rig = read_rig(take / "calibration.toml")
    return api.match(detect_take(take, cameras, settings), rig, settings.match, up="y")


def capture(matches: Matches, settings: Settings) -> Body:
    """Run the stages after matching."""
    masked = mask(triangulate(matches, settings.triangulate), settings.mask)
    return fit(refine(complete(masked, settings.complete), settings.refine), settings.fit)


def score(body: Body, truth: Truth) -> Score:
    """Pair each true person, in each frame, with the nearest found one. Nothing is aligned."""
    true = truth.positions[:, :, [BODY_JOINTS.index(name) for name in LIMB_JOINTS]]
    true_angles = np.stack([truth.angle(name) for name in _THIRTEEN], axis=-1)
    joints = [body.joint_names.index(name) for name in LIMB_JOINTS]
    columns = [body.coordinate_names.index(name) for name in _THIRTEEN]
    distances, radii = np.full((2, *true.shape[:3]), np.nan)
    angles = np.full_like(true_angles, np.nan)
    nearest, owners = np.full(true.shape[:2], _MAX_DISTANCE), np.full(true.shape[:2], -1)
    for number, track in enumerate(body.people.values()):
        errors = length(track.positions[:][:, joints] - true[:, track.frames])
        means = np.ma.masked_invalid(errors).mean(axis=-1).filled(np.inf)
        person, row = np.nonzero(means < nearest[:, track.frames])
        at = person, track.frames[row]
        nearest[at], owners[at], distances[at] = means[person, row], number, errors[person, row]
        angles[at] = track.coordinates[:][row][:, columns] - true_angles[at]
        if track.uncertainty is not None:
            radii[at] = track.uncertainty[:][row][:, joints]
    switches = sum(int(np.count_nonzero(np.diff(own[own >= 0]))) for own in owners)
    return Score(distances, radii, (angles + 180) % 360 - 180, switches, truth)


def tables(rows: Mapping[str, Scores]) -> list[Table]:
    angles = [Column("mean_deg", "all 13")]
    angles += [Column(f"{name}_deg", name.replace("_", "\n")) for name in _ANGLES]
    positions = [Column("mpjpe_mm", "all"), *(Column(f"{kind}_mm", kind) for kind in _KINDS)]
    positions += [
        Column("found", "found %"),
        Column("in_radius", "in the 90%\nradius %"),
        Column("switches", "identity\nswitches", 0),
    ]
    gaits = [Column(gait, gait, 0) for gait in GAITS]
    found = []
    for title, columns, figures, note in (
        ("angles, mean absolute error in degrees", angles, _angle_figures, _ANGLES_NOTE),
        ("limb joints, mean error in mm", positions, _position_figures, _POSITIONS_NOTE),
        ("unusual gaits, % of the change that is measured", gaits, _gait_figures, _GAITS_NOTE),
    ):
        own = [Row(name, values) for name, scores in rows.items() if (values := figures(scores))]
        found += [Table(f"Rendered videos: {title}", columns, own, [note])] if own else []
    return found


def _of_kinds(scores: Scores, kinds: Iterable[str]) -> list[Score]:
    return [score for take, score in scores.items() if take.split("/")[0] in kinds]


def _angle_figures(scores: Scores) -> dict[str, float]:
    by_take = [np.nanmean(np.abs(s.angles), axis=(0, 1)) for s in _of_kinds(scores, ["lab", "val"])]
    errors = dict(zip(_THIRTEEN, np.mean(by_take, axis=0), strict=True))
    groups = {"mean": _THIRTEEN, **_ANGLES}
    return {f"{key}_deg": float(np.mean([errors[n] for n in own])) for key, own in groups.items()}


def _position_figures(scores: Scores) -> dict[str, float]:
    def millimetres(takes: list[Score]) -> float:
        return 1000 * float(np.mean([np.nanmean(s.distances) for s in takes])) if takes else np.nan

    usual = _of_kinds(scores, (*_KINDS, "val"))
    distances = np.concatenate([score.distances.ravel() for score in usual])
    radii = np.concatenate([score.radii.ravel() for score in usual])
    return {f"{kind}_mm": millimetres(_of_kinds(scores, [kind])) for kind in _KINDS} | {
        "mpjpe_mm": millimetres(usual),
        "found": 100 * np.isfinite(distances).mean(),
        "in_radius": 100 * np.mean((distances <= radii)[np.isfinite(radii)]),
        "switches": sum(score.switches for score in usual),
    }


def _gait_figures(scores: Scores) -> dict[str, float]:
    """The slope of the measured change on the true one, against the same walks unchanged."""
    figures = {}
    for gait, name in GAITS.items():
        if f"{gait}/{WALKS[0]}" not in scores:
            continue
        pairs = [(scores[f"{gait}/{walk}"], scores[f"lab/{walk}"]) for walk in WALKS]
        true = np.hstack([a.truth.angle(name) - b.truth.angle(name) for a, b in pairs])
        error = np.hstack([(a.angles - b.angles)[..., _THIRTEEN.index(name)] for a, b in pairs])
        known = np.isfinite(error)
        figures[gait] = 100 * (1 + error[known] @ true[known] / (true[known] @ true[known]))
    return figures
