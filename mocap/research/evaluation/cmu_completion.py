"""Gap filling and denoising of corrupted CMU clips: the motion prior against classical baselines.

The corruptions are lost limbs and white noise. The baselines are a Kalman smoother, a smoothing
spline, and Butterworth and Gaussian filters.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.camera import Camera, Rig
from mocap.data import Motion, Progress, Track
from mocap.errors import MocapError
from mocap.research.cmu import FPS, read_clips
from mocap.research.evaluation.table import Column, Row, Table
from mocap.research.simulation.cmu_keypoints import body_points
from mocap.skeleton import BODY_JOINTS, SIDES, both_sides
from mocap.stages.completion.classical import ClassicalMethod
from mocap.stages.completion.settings import CompleteSettings, RefineSettings
from mocap.stages.completion.stage import complete, complete_with, refine, refine_with

MODEL, NO_BONES, RATIO = "MMDM", "MMDM, no bone lengths", "MMDM / best classical"
Figures = dict[str, float]
Baseline = Callable[..., list[np.ndarray]]

_EXTREMITIES = [BODY_JOINTS.index(name) for name in both_sides("wrist", "ankle")]
_CENTRE_SMOOTHING = 2.0  # of the spline through the body's centre
_LIMBS = [
    [BODY_JOINTS.index(f"{side}_{part}") for part in parts]
    for side in SIDES
    for parts in (("elbow", "wrist"), ("knee", "ankle", "heel", "big_toe"))
]
_MARGIN = 10  # the fewest known frames before and after a gap
_CAMERA = np.array([8.0, 5.0, 2.5])  # metres; the position of the camera that gives rays


@dataclass(frozen=True)
class Trial:
    """One kind of corruption."""

    key: str
    noise: float  # metres a coordinate
    gap: float = 0.0  # seconds for which one arm or leg at a time is lost
    ray: bool = False  # one camera goes on seeing the lost limb


TRIALS = (
    Trial("gap_0.5s", noise=0.01, gap=0.5),
    Trial("gap_1s", noise=0.01, gap=1.0),
    Trial("ray_1s", noise=0.01, gap=1.0, ray=True),
    Trial("noise_5cm", noise=0.05),
    Trial("noise_10cm", noise=0.10),
    Trial("noise_1cm", noise=0.01),
)


def read_truth(folder: Path, split: str) -> list[np.ndarray]:
    """The keypoints [T, 19, 3] of each clip of the split that was recorded at its full rate."""
    rng = np.random.default_rng(0)
    clips = [body_points(c.bvh, rng) for c in read_clips(folder, split) if c.kind == "full"]
    if not clips:
        raise MocapError(f"{folder} has no full-rate clip in the {split} split. Choose another.")
    return clips


def corrupt(clips: list[np.ndarray], trial: Trial, seed: int) -> Motion:
    """Corrupt the clips, and return them as the people of one motion without covariances."""
    rng = np.random.default_rng(seed)
    camera = Camera("0", np.eye(3), np.zeros(5), np.eye(3), -_CAMERA)
    people = {str(i): _corrupt_clip(clip, trial, rng) for i, clip in enumerate(clips)}
    up = np.array([0.0, 0.0, 1.0])
    rig = Rig((camera,), up=up) if trial.ray else None
    return Motion(
        joint_names=BODY_JOINTS, fps=FPS, stage="triangulated", up=up, people=people, rig=rig
    )


def _corrupt_clip(clip: np.ndarray, trial: Trial, rng: np.random.Generator) -> Track:
    noisy = (clip + rng.normal(0, trial.noise, clip.shape)).astype(np.float32)
    lost, length = np.zeros(clip.shape[:2], bool), round(trial.gap * FPS)
    count = len(clip) // (length + 2 * _MARGIN) if length else 0
    for slot in range(count):
        room = len(clip) // count
        start = slot * room + rng.integers(_MARGIN, room - length - _MARGIN + 1)
        lost[start : start + length, _LIMBS[rng.integers(len(_LIMBS))]] = True
    positions, source = np.where(lost[..., None], np.nan, noisy), (~lost).astype(np.uint8)
    if not trial.ray:
        return Track(np.arange(len(clip)), positions, source)
    depth = np.linalg.norm(noisy - _CAMERA, axis=-1)
    return Track(
        np.arange(len(clip)),
        positions,
        source,
        ray_camera=np.where(lost, 0, -1).astype(np.int16),
        ray_direction=(noisy - _CAMERA) / depth[..., None],
        ray_noise=trial.noise / depth,
    )


def positions_of(motion: Motion) -> list[np.ndarray]:
    return [track.positions[:] for track in motion.people.values()]


def mean_error(estimates: list[np.ndarray], truth: list[np.ndarray], order: int = 0) -> float:
    """The mean error in millimetres of the positions, or of their `order`-th differences."""
    residuals = [np.diff(f - t, order, axis=0) for f, t in zip(estimates, truth, strict=True)]
    return 1000 * float(np.linalg.norm(np.concatenate(residuals), axis=-1).mean())


def gap_errors(
    estimates: list[np.ndarray], truth: list[np.ndarray], corrupted: Motion
) -> np.ndarray:
    """The error in metres of each joint that was lost."""
    lost = np.isnan(np.concatenate(positions_of(corrupted))[..., 0])
    return np.linalg.norm(np.concatenate(estimates) - np.concatenate(truth), axis=-1)[lost]


def kalman(motion: Motion, process_noise: float, time_constant: float) -> list[np.ndarray]:
    """The pipeline's `classical` method, a Kalman smoother."""
    method = ClassicalMethod(process_noise, time_constant)
    if any(np.isnan(positions).any() for positions in positions_of(motion)):
        return positions_of(complete_with(method, motion, CompleteSettings("classical")))
    return positions_of(refine_with(method, motion, RefineSettings("classical")))


def spline(motion: Motion, smoothing: float) -> list[np.ndarray]:
    """A cubic smoothing spline through each joint's offset from the joints that are never lost."""
    from scipy.interpolate import make_smoothing_spline

    def fill(clip: np.ndarray) -> np.ndarray:
        known, frames, out = np.isfinite(clip[..., 0]), np.arange(len(clip)), clip.copy()
        centre = make_smoothing_spline(
            frames, clip[:, known.all(0)].mean(1), lam=_CENTRE_SMOOTHING
        )(frames)
        for joint in np.flatnonzero(~known.all(0)):
            rows = known[:, joint]
            offsets = (clip[:, joint] - centre)[rows]
            curve = make_smoothing_spline(frames[rows], offsets, lam=smoothing)
            out[:, joint] = centre + curve(frames)
        return out

    return [fill(clip) for clip in positions_of(motion)]


def butterworth(motion: Motion, cutoff: float) -> list[np.ndarray]:
    """A fourth-order zero-lag Butterworth low-pass with `cutoff` in Hz."""
    from scipy.signal import butter, sosfiltfilt

    low_pass = butter(2, cutoff, fs=FPS, output="sos")
    return [sosfiltfilt(low_pass, clip, axis=0) for clip in positions_of(motion)]


def gaussian(motion: Motion, sigma: float) -> list[np.ndarray]:
    """A Gaussian filter with `sigma` in frames."""
    from scipy.ndimage import gaussian_filter1d

    return [gaussian_filter1d(clip, sigma, axis=0, mode="nearest") for clip in positions_of(motion)]


# The baselines' parameters by trial, tuned on `val` by `python -m benchmarks.tune_classical`.
TUNED: dict[str, dict[Baseline, tuple[float, ...]]] = {
    "gap_0.5s": {kalman: (3.7, 0.08), spline: (2.0,)},
    "gap_1s": {kalman: (2.8, 0.08), spline: (4.0,)},
    "ray_1s": {kalman: (1.6, 0.08), spline: (4.0,)},
    "noise_1cm": {kalman: (2.5, 0.16), butterworth: (4.2,), gaussian: (1.0,)},
    "noise_5cm": {kalman: (3.6, 0.16), butterworth: (2.1,), gaussian: (2.4,)},
    "noise_10cm": {kalman: (3.0, 0.13), butterworth: (1.4,), gaussian: (3.6,)},
}


def evaluate_completion(
    data: Path,
    *,
    split: str = "test",
    seeds: Sequence[int] = (0,),
    ckpt: Path | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> list[Table]:
    """Tables for gaps and for noise. A seed draws both the corruption and the model's samples."""
    truth = read_truth(data, split)
    runs: dict[str, list[Figures]] = defaultdict(lambda: [{} for _ in seeds])
    for run, seed in enumerate(seeds):
        settings = RefineSettings(ckpt=str(ckpt) if ckpt else None, device=device, seed=seed)
        for step, trial in enumerate(TRIALS, 1):
            score = _score_gaps if trial.gap else _score_noise
            for name, figures in score(corrupt(truth, trial, seed), truth, trial, settings):
                runs[name][run] |= figures
            if progress:
                progress(run * len(TRIALS) + step, len(seeds) * len(TRIALS))
    rows = [Row.of_runs(name, figures) for name, figures in runs.items()]
    about = f"CMU {split}, {len(truth)} clips"
    gaps = [
        Column("gap_0.5s_mm", "0.5 s\nmm"),
        Column("gap_1s_mm", "1 s\nmm"),
        Column("ray_1s_mm", "1 s, one\ncamera mm"),
        Column("gap_0.5s_held", "0.5 s\nheld %"),
        Column("gap_1s_held", "1 s\nheld %"),
    ]
    noise = [
        Column("noise_5cm_mm", "5 cm\nMPJPE"),
        Column("noise_5cm_accel", "5 cm\naccel"),
        Column("noise_10cm_mm", "10 cm\nMPJPE"),
        Column("noise_10cm_accel", "10 cm\naccel"),
        Column("noise_1cm_mm", "1 cm\nMPJPE"),
        Column("noise_1cm_peak", "1 cm peak\nspeed %"),
    ]
    return [
        _build_table(
            f"{about}: a limb lost, 10 mm noise", gaps, rows, "Held: within the 90% radius."
        ),
        _build_table(
            f"{about}: white noise",
            noise,
            rows,
            "Millimetres, and millimetres a frame squared. Peak speed: the mean of each clip's "
            "fastest wrist or ankle, as a share of the true one.",
        ),
    ]


def _build_table(title: str, columns: list[Column], rows: list[Row], note: str) -> Table:
    rows = sorted((r for r in rows if columns[0].key in r.values), key=lambda r: "MMDM" in r.name)
    baselines = [row for row in rows if MODEL not in row.name]
    model = next(row for row in rows if row.name == MODEL)
    ratios = {
        c.key: 100 * model.values[c.key] / min(row.values[c.key] for row in baselines)
        for c in columns
        if c.key.endswith(("_mm", "_accel"))
    }
    return Table(title, columns, [*rows, Row(f"{RATIO}, %", ratios)], [note])


def _run_baselines(corrupted: Motion, trial: Trial) -> Iterator[tuple[str, list[np.ndarray]]]:
    for baseline, parameters in TUNED[trial.key].items():
        yield baseline.__name__.title(), baseline(corrupted, *parameters)


def _score_gaps(
    corrupted: Motion, truth: list[np.ndarray], trial: Trial, settings: RefineSettings
) -> Iterator[tuple[str, Figures]]:
    for name, estimates in _run_baselines(corrupted, trial):
        yield name, {f"{trial.key}_mm": 1000 * gap_errors(estimates, truth, corrupted).mean()}
    for name in (NO_BONES, MODEL):
        done = complete(corrupted, CompleteSettings(**vars(replace(settings, bones=name == MODEL))))
        errors = gap_errors(positions_of(done), truth, corrupted)
        tracks = done.people.values()
        radii = np.concatenate(
            [
                t.uncertainty[:][t.mask[:]]
                for t in tracks
                if t.uncertainty is not None and t.mask is not None
            ]
        )
        coverage = 100 * (errors <= radii).mean()
        yield name, {f"{trial.key}_mm": 1000 * errors.mean(), f"{trial.key}_held": coverage}


def _score_noise(
    corrupted: Motion, truth: list[np.ndarray], trial: Trial, settings: RefineSettings
) -> Iterator[tuple[str, Figures]]:
    results = dict(_run_baselines(corrupted, trial))
    for name in (NO_BONES, MODEL):
        results[name] = positions_of(refine(corrupted, replace(settings, bones=name == MODEL)))
    for name, estimates in results.items():
        figures = {
            "mm": mean_error(estimates, truth),
            "accel": mean_error(estimates, truth, 2),
            "peak": 100 * _peak_speeds(estimates).sum() / _peak_speeds(truth).sum(),
        }
        yield name, {f"{trial.key}_{key}": float(value) for key, value in figures.items()}


def _peak_speeds(clips: list[np.ndarray]) -> np.ndarray:
    return np.array(
        [np.linalg.norm(np.diff(c[:, _EXTREMITIES], axis=0), axis=-1).max() for c in clips]
    )
