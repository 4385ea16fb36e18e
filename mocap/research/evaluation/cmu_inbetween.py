"""The in-betweening benchmark on CMU clips: L2-P, L2-Q and NPSS against interpolation baselines.

A transition has 30 frames, between two known segments of 10. N counts transitions, T frames and J
joints. Quaternions are x, y, z, w.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from mmdm.inbetween.curves import hermite
from mmdm.inbetween.text import Cue
from mocap.data import Progress
from mocap.errors import MocapError
from mocap.geometry.vectors import Y_UP, axis_angle_rotation
from mocap.io.joint_names import standard_names
from mocap.io.motion.bvh import forward_kinematics
from mocap.io.motion.import_3d import CMU_UNIT
from mocap.research.cmu import FPS, read_clips
from mocap.research.evaluation.table import Column, Row, Table
from mocap.stages.inbetween.gap_filling import GapFiller
from mocap.stages.inbetween.settings import InbetweenSettings

CONTEXT, FRAMES = 10, 30
HOP = 10  # frames from one window of a clip to the next
GAP = slice(CONTEXT, CONTEXT + FRAMES)
_ENDS = [CONTEXT - 2, CONTEXT - 1, GAP.stop, GAP.stop + 1]  # two known frames on each side
_SEAMS = _LAST_BEFORE, _FIRST_AFTER = _ENDS[1:3]
_SIDED = ("Foot", "ToeBase", "UpLeg", "Leg", "Shoulder", "Arm", "ForeArm", "Hand")
_SCORED = (  # the feet first
    *(side + part for part in _SIDED for side in ("Left", "Right")),
    *("Hips", "Spine", "Spine1", "Neck", "Neck1", "Head"),
)
_FEET = slice(0, 4)  # of _SCORED
_HORIZONTAL = slice(0, 3, 2)  # X and Z
_DAMPING_FRAMES = 0.2 * FPS  # the time constant of the cubic that the model corrects
_PLANTED_SPEED = 0.1  # m/s
_EXAMPLE_POSES = 200  # from which the parent bones are found
_BATCH = 64
_COLUMNS = (
    Column("l2_p", "L2-P m", 3),
    Column("l2_q", "L2-Q", 3),
    Column("npss", "NPSS", 3),
    Column("sliding_cm_s", "foot sliding\ncm/s"),
    Column("seam_cm_s", "seam jump\ncm/s"),
)
LINEAR, MODEL = "linear and slerp", "MMDM"

Result = tuple[np.ndarray, np.ndarray]  # world positions and rotations [N, FRAMES, J, ...]


def to_quaternions(rotations: np.ndarray) -> np.ndarray:
    """Quaternions [N, T, J, 4] of rotations [N, T, J, 3, 3], with signs continuous in time."""
    flat = Rotation.from_matrix(rotations.reshape(-1, 3, 3)).as_quat(canonical=True)
    values = flat.reshape(*rotations.shape[:3], 4)
    flips = np.where((values[:, 1:] * values[:, :-1]).sum(axis=-1, keepdims=True) < 0, -1, 1)
    values[:, 1:] *= np.cumprod(flips, axis=1)
    return values


def to_matrices(values: np.ndarray) -> np.ndarray:
    return Rotation.from_quat(values.reshape(-1, 4)).as_matrix().reshape(*values.shape[:-1], 3, 3)


def slerp(start: np.ndarray, end: np.ndarray, frames: int) -> np.ndarray:
    """Spherical linear interpolation [N, frames, J, 3, 3] between rotations [N, J, 3, 3]."""
    whole = Rotation.from_matrix((start.swapaxes(-1, -2) @ end).reshape(-1, 3, 3)).as_rotvec()
    parts = _phases(frames)[:, None, None] * whole.reshape(len(start), 1, -1, 3)
    increments = Rotation.from_rotvec(parts.reshape(-1, 3)).as_matrix().reshape(*parts.shape, 3)
    return start[:, None] @ increments


def _phases(frames: int) -> np.ndarray:
    """How far each frame of a transition is from the first seam (0) to the second (1)."""
    return np.arange(1, frames + 1) / (frames + 1)


def cubic(ends: np.ndarray, frames: int, time_constant: float) -> np.ndarray:
    """A Hermite cubic [N, frames, J, C] from two frames on each side, `ends` [N, 4, J, C]."""
    before, start, end, after = torch.from_numpy(ends).split(1, dim=1)
    phase = torch.from_numpy(_phases(frames))[:, None, None]
    return hermite(
        start, start - before, end, after - end, phase, frames + 1, time_constant
    ).numpy()


def l2_p(positions: np.ndarray, truth: np.ndarray) -> float:
    """The norm in metres of all the joints' errors [N, T, J, 3], averaged over the frames."""
    return float(np.sqrt(np.square(positions - truth).sum(axis=(2, 3))).mean())


def l2_q(values: np.ndarray, truth: np.ndarray) -> float:
    """The same for global quaternions [N, T, J, 4], each with the nearer sign."""
    squares = 2 - 2 * np.abs((values * truth).sum(axis=-1))
    return float(np.sqrt(squares.clip(min=0).sum(axis=2)).mean())


def npss(values: np.ndarray, truth: np.ndarray) -> float:
    """Normalised power spectrum similarity (Gopalakrishnan et al.) of quaternions [N, T, J, 4].

    As in the LaFAN1 benchmark, power is the square of the transform's real part.
    """
    powers = [np.square(np.fft.fft(x, axis=1).real) + 1e-20 for x in (values, truth)]
    spectra = [np.cumsum(p, axis=1) / p.sum(axis=1, keepdims=True) for p in powers]
    distance = np.abs(spectra[0] - spectra[1]).sum(axis=1)
    return float(np.average(distance, weights=powers[1].sum(axis=1)))


def foot_sliding(feet: np.ndarray, truth: np.ndarray, fps: float) -> float:
    """The speed in m/s of the slowest foot point [N, T, 4, 2], while one is truly planted."""
    speed, real = (np.linalg.norm(np.diff(x, axis=1), axis=-1).min(-1) * fps for x in (feet, truth))
    planted = real < _PLANTED_SPEED
    return float(speed[planted].mean()) if planted.any() else np.nan


def seam_jump(positions: np.ndarray, fps: float) -> float:
    """The mean change of a joint's velocity in m/s, at the second and the last but one frame."""
    change = np.diff(positions, n=2, axis=1)[:, [0, -1]]
    return float(np.linalg.norm(change, axis=-1).mean() * fps)


@dataclass(frozen=True)
class Cases:
    """N windows of 50 frames, Y up, each turned so that its hips face +Z at the first seam."""

    names: tuple[str, ...]  # [J] as in the files
    parents: np.ndarray  # [J]
    translations: np.ndarray  # [N, 50, J, 3] local, metres
    local: np.ndarray  # [N, 50, J, 3, 3]
    texts: list[str]  # [N]

    def to_world(self, translations: np.ndarray, local: np.ndarray) -> Result:
        flat = (x.reshape(-1, *x.shape[2:]) for x in (translations, local))
        positions, rotations = forward_kinematics(self.parents, *flat)
        return positions.reshape(translations.shape), rotations.reshape(local.shape)


def read_cases(data: Path, split: str) -> Cases:
    """Cut the clips of a split into overlapping windows."""
    windows, texts = [], []
    for clip in read_clips(data, split):
        bvh = clip.bvh
        for start in range(0, len(bvh) - 2 * CONTEXT - FRAMES + 1, HOP):
            translations, local = bvh.local(slice(start, start + 2 * CONTEXT + FRAMES))
            left = local[CONTEXT - 1, 0, :, 0]
            rotation = axis_angle_rotation(np.asarray(Y_UP, float), np.arctan2(left[2], left[0]))
            translations[:, 0], local[:, 0] = (
                translations[:, 0] @ rotation.T,
                rotation @ local[:, 0],
            )
            windows.append((translations * CMU_UNIT, local))
            texts.append(clip.description)
    if not windows:
        raise MocapError(f"{data} has no {split} clip of 50 frames or more. Check its index.tsv.")
    translations, local = (np.stack(part) for part in zip(*windows, strict=True))
    return Cases(bvh.names, bvh.parents, translations, local, texts)


def _interpolate_linearly(cases: Cases) -> Result:
    start, end = (
        cases.translations[:, _LAST_BEFORE, None],
        cases.translations[:, _FIRST_AFTER, None],
    )
    translations = start + _phases(FRAMES)[:, None, None] * (end - start)
    local = slerp(cases.local[:, _LAST_BEFORE], cases.local[:, _FIRST_AFTER], FRAMES)
    return cases.to_world(translations, local)


def _interpolate_cubically(cases: Cases, time_constant: float) -> Result:
    """A cubic whose velocities decay with `time_constant` in frames, except along the floor."""
    translations = cubic(cases.translations[:, _ENDS], FRAMES, time_constant)
    undamped = cubic(cases.translations[:, _ENDS], FRAMES, math.inf)
    translations[..., _HORIZONTAL] = undamped[..., _HORIZONTAL]
    local = cubic(to_quaternions(cases.local[:, _ENDS]), FRAMES, time_constant)
    return cases.to_world(translations, to_matrices(local))


class Scorer:
    """Runs the model on what `mocap inbetween` would get, and scores against the truth."""

    def __init__(self, cases: Cases) -> None:
        self.cases = cases
        self.scored = [cases.names.index(name) for name in _SCORED]
        self.positions, self.rotations = cases.to_world(cases.translations, cases.local)
        self.quaternions = self._quaternions(self.rotations[:, GAP])

    def run_model(self, settings: InbetweenSettings, texts: Sequence[str]) -> Result:
        """Run the model on positions alone, and attach each true rotation to its parent bone."""
        names = standard_names(self.cases.names, hierarchy=True)
        filler = GapFiller(names, np.asarray(Y_UP, float), FPS, settings)
        bones = filler.assign_bones(self.positions[:: math.ceil(len(texts) / _EXAMPLE_POSES), 0])
        before, after = self.positions[:, :CONTEXT], self.positions[:, GAP.stop :]
        batches = (slice(start, start + _BATCH) for start in range(0, len(texts), _BATCH))
        cues = [Cue(words=text) for text in texts]
        parts = [filler.fill(before[b], after[b], FRAMES, cues[b], bones) for b in batches]
        positions, bone_rotations = (np.concatenate(part) for part in zip(*parts, strict=True))
        relative = bone_rotations[:, [0, -1]].swapaxes(-1, -2) @ self.rotations[:, _SEAMS]
        return positions, bone_rotations[:, 1:-1] @ slerp(relative[:, 0], relative[:, 1], FRAMES)

    def score(self, result: Result) -> dict[str, float]:
        truth = self.positions[:, _ENDS[0] : _ENDS[-1] + 1, self.scored]
        positions = truth.copy()
        positions[:, 2:-2] = result[0][:, :, self.scored]
        quaternions = self._quaternions(result[1])
        feet, true_feet = (x[:, 1:-1, _FEET, _HORIZONTAL] for x in (positions, truth))
        return {
            "l2_p": l2_p(positions[:, 2:-2], truth[:, 2:-2]),
            "l2_q": l2_q(quaternions, self.quaternions),
            "npss": npss(quaternions, self.quaternions),
            "sliding_cm_s": 100 * foot_sliding(feet, true_feet, FPS),
            "seam_cm_s": 100 * seam_jump(positions, FPS),
        }

    def _quaternions(self, rotations: np.ndarray) -> np.ndarray:
        """The scored joints' quaternions, with signs that continue the last known frame's."""
        extended = np.concatenate([self.rotations[:, _LAST_BEFORE, None], rotations], axis=1)
        return to_quaternions(extended[:, :, self.scored])[:, 1:]


def draw_wrong_texts(texts: Sequence[str], seed: int) -> list[str]:
    """For each window the description of a random other one that reads differently."""
    rng = np.random.default_rng(seed)
    return [str(rng.choice([t for t in texts if t != text] or [""])) for text in texts]


def evaluate_inbetween(
    data: Path,
    *,
    split: str = "test",
    seeds: Sequence[int] = (0,),
    ckpt: Path | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> list[Table]:
    """The model at its default settings, with no, the right and a wrong text, beside baselines."""
    cases = read_cases(data, split)
    scorer = Scorer(cases)
    real = scorer.score((scorer.positions[:, GAP], scorer.rotations[:, GAP]))
    rows = [
        Row("real motion", {key: real[key] for key in ("sliding_cm_s", "seam_cm_s")}),
        Row(LINEAR, scorer.score(_interpolate_linearly(cases))),
        Row("cubic", scorer.score(_interpolate_cubically(cases, math.inf))),
        Row("damped cubic", scorer.score(_interpolate_cubically(cases, _DAMPING_FRAMES))),
    ]
    settings = InbetweenSettings(ckpt=str(ckpt) if ckpt else None, device=device)
    names = (MODEL, f"{MODEL}, right text", f"{MODEL}, wrong text")
    runs: list[dict[str, float]] = []
    for seed in seeds:
        for texts in ([""] * len(cases.texts), cases.texts, draw_wrong_texts(cases.texts, seed)):
            runs.append(scorer.score(scorer.run_model(replace(settings, seed=seed), texts)))
            if progress:
                progress(len(runs), len(names) * len(seeds))
    rows += [Row.of_runs(name, runs[i :: len(names)]) for i, name in enumerate(names)]
    values = {row.name: row.values for row in rows}
    ratios = ", ".join(
        f"{column.heading.split()[0]} {values[MODEL][column.key] / values[LINEAR][column.key]:.2f}"
        for column in _COLUMNS[:3]
    )
    title = f"CMU {split}: {len(cases.texts)} transitions of {FRAMES} frames"
    return [Table(title, _COLUMNS, rows, [f"{MODEL} over {LINEAR}: {ratios}."])]
