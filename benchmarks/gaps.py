"""The prior on lost limbs and lost people: accuracy, physics, personal style and uncertainty.

python -m benchmarks.gaps [--split val] [--ckpt FILE] [STUDY ...]

Every study runs the prior, the prior with a part switched off, and the Kalman smoother on the same
corrupted motion.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import mocap
from benchmarks.results import publish
from mmdm import body
from mocap import CompleteSettings, Motion, RefineSettings, Source, Track
from mocap.geometry.vectors import angle_between, length
from mocap.research.evaluation import cmu_completion as cmu
from mocap.research.motion_sets import read_motion_sets
from mocap.research.simulation.camera_ring import ring_rig
from mocap.research.simulation.detector import DetectorNoise
from mocap.research.simulation.keypoint_noise import KeypointNoise
from mocap.research.simulation.scene import simulate_detections
from mocap.skeleton import BODY_JOINTS, LIMB_JOINTS, SIDES
from mocap.stages.completion.methods import load_method
from mocap.stages.completion.stage import complete_with
from mocap.stages.completion.windowing import TrackReader

DATA = Path(os.environ.get("MOCAP_DATA", "data"))
TOPIC = "The motion model"
NOISE = 0.01  # metres a coordinate
_FILMED_CLIPS = 40  # five cameras leave few joints to generate
_PLANTED_SPEED, _PLANTED_HEIGHT = 0.15, 0.03  # m/s; metres above the joint's lowest
_SLOW_SPEED = 0.6  # m/s: the mean over the limb joints of a slow clip
_LEG = ("knee", "ankle", "heel", "big_toe")
# The simulator's own detector, and one with slow, correlated errors. Both often lose a limb.
_OCCLUDED = KeypointNoise(occlusion_rate=0.8, gap_rate=0.4, max_occlusion_time=1.5)
_CORRELATED = replace(_OCCLUDED, jitter=0.004, slow_drift=0.008, shift=0.004, correlation=0.4)
_DETECTORS = DetectorNoise(_OCCLUDED), DetectorNoise(_CORRELATED)
Clips = list[np.ndarray]
_VARIANTS: dict[str, dict[str, object]] = {
    "two steps": {"steps": 2},
    "no decoder": {"steps": 0},
    "no physics": {"physics": False},
    "no retrieval": {},
}


@dataclass
class Bench:
    split: str
    ckpt: str | None
    only: list[str]

    @cached_property
    def cmu(self) -> Clips:
        return cmu.read_truth(DATA / "cmu", self.split)

    @cached_property
    def sets(self) -> dict[str, Clips]:
        """The clips to score by their set's name. ACCAD has no validation split."""
        if self.split != "test":
            return {"CMU val": self.cmu}
        clips = read_motion_sets(DATA / "motion", "test", np.random.default_rng(0))
        return {"CMU test": self.cmu, "Female1": [points for _, points, _ in clips]}

    def complete(self, motion: Motion, *variants: str) -> Iterator[tuple[str, Motion]]:
        """Yield the result of the prior, of these variants of it, and of the Kalman smoother."""
        for name in ("prior", *variants, "Kalman"):
            if self.only and name not in self.only:
                continue
            if name == "Kalman":
                yield name, mocap.complete(motion, CompleteSettings("classical"))
                continue
            method = replace(
                load_method(CompleteSettings(ckpt=self.ckpt)), **_VARIANTS.get(name, {})
            )
            context = _own_window_only if name == "no retrieval" else TrackReader.context
            with mock.patch.object(TrackReader, "context", context):
                done = complete_with(method, motion, CompleteSettings(ckpt=self.ckpt))
            yield name, done

    def refine(self, name: str, done: Motion) -> Motion:
        """Refine what `complete` yielded for the prior or for the Kalman smoother."""
        is_kalman = name == "Kalman"
        return mocap.refine(
            done, RefineSettings("classical") if is_kalman else RefineSettings(ckpt=self.ckpt)
        )


_READ_CONTEXT = TrackReader.context


def _own_window_only(*arguments):
    """A context in which no pose counts as measured, so that nothing is retrieved."""
    context = _READ_CONTEXT(*arguments)
    unmeasured = np.zeros_like(context.exemplars.measured)
    return replace(context, exemplars=replace(context.exemplars, measured=unmeasured))


def as_motion(clips: Clips, fps: float) -> Motion:
    """Clips [T, 19, 3] with Z up, as the people of one motion."""
    people = {
        str(i): Track(np.arange(len(c)), c.astype("f4"), np.isfinite(c[..., 0]).astype("u1"))
        for i, c in enumerate(clips)
    }
    up = np.array([0.0, 0.0, 1.0])
    return Motion(joint_names=BODY_JOINTS, fps=fps, stage="triangulated", up=up, people=people)


def lose(clip: np.ndarray, rows: slice, joints: np.ndarray | slice) -> np.ndarray:
    out = clip.copy()
    out[rows, joints] = np.nan
    return out


def stacked(motion: Motion, name: str = "positions") -> np.ndarray:
    return np.concatenate([getattr(track, name)[:] for track in motion.people.values()])


def read_lab(name: str) -> tuple[np.ndarray, float]:
    """A recording of `lab` as [T, 19, 3] with Z up, and its frame rate."""
    motion = mocap.import_path(DATA / "lab" / name)
    reader = TrackReader(motion, *motion.people.values(), rays=False)
    return reader.mapping.to_model(stacked(motion)), motion.fps


def limbs(bench: Bench) -> None:
    """One limb at a time is lost; the error, and how the lost feet behave."""
    columns: dict[str, dict[str, str]] = {}
    for title, clips in bench.sets.items():
        truth = np.concatenate(clips)
        floor = np.concatenate(
            [np.tile(np.quantile(c[..., 2], 0.05, 0), (len(c), 1)) for c in clips]
        )
        speed = (
            np.concatenate([length(np.diff(c, axis=0, prepend=np.nan)) for c in clips]) * cmu.FPS
        )
        planted = (speed < _PLANTED_SPEED) & (truth[..., 2] < floor + _PLANTED_HEIGHT)
        for trial in cmu.TRIALS[:2]:
            given = cmu.corrupt(clips, trial, 0)
            lost = np.isnan(stacked(given)[..., 0])
            feet = lost & planted & np.isin(np.arange(len(BODY_JOINTS)), body.FEET)
            column = columns[f"{title}, {trial.gap:g} s"] = {}
            column["real motion"] = f"0 / {100 * speed[feet].mean():.1f}"
            for name, done in bench.complete(given, *_VARIANTS):
                error = length(stacked(done) - truth)[lost].mean()
                slide = length(np.diff(stacked(done), axis=0, prepend=np.nan))[feet].mean()
                column[name] = f"{1000 * error:.1f} / {100 * cmu.FPS * slide:.1f}"
    note = (
        "One limb at a time is lost, in clips with 10 mm of noise. A cell is the error in the gaps "
        "in mm after `complete`, and the speed in cm/s of a lost foot that is truly planted."
    )
    _publish_columns("Lost limbs, and what each part adds", columns, note)


def _publish_columns(title: str, columns: dict[str, dict[str, str]], note: str) -> None:
    """Publish a table whose `columns` hold their cells by the rows' names."""
    names = dict.fromkeys(name for cells in columns.values() for name in cells)
    rows = [[name, *(cells.get(name, "") for cells in columns.values())] for name in names]
    publish(TOPIC, title, ["", *columns], rows, note)


def lose_long_gaps(clips: Clips, whole: bool, count: int = 48) -> tuple[Clips, Clips]:
    """True and corrupted stretches, in which a limb or the `whole` body is lost for 1 to 2 s."""
    rng, truths, givens = np.random.default_rng(0), [], []
    long = [clip for clip in clips if len(clip) >= 110]
    limbs = [body.indices(*p, side=s) for s in SIDES for p in (("elbow", "wrist"), _LEG)]
    for case in range(count):
        clip = long[case % len(long)]
        clip = clip[rng.integers(max(len(clip) - 150, 0) + 1) :][:150]
        frames = rng.integers(30, 60)
        start = rng.integers(20, len(clip) - frames - 20)
        joints = slice(None) if whole else limbs[rng.integers(len(limbs))]
        noisy = clip + rng.normal(0, NOISE / 2, clip.shape)
        truths.append(clip)
        givens.append(lose(noisy, slice(start, start + frames), joints))
    return truths, givens


def people(bench: Bench) -> None:
    """The whole person is lost for 1 to 2 s; the error, and the hips' top speed over the true."""
    columns: dict[str, dict[str, str]] = {}
    for title, clips in bench.sets.items():
        truths, givens = lose_long_gaps(clips, whole=True)
        lost = np.isnan(np.concatenate(givens)[..., 0])
        errors, speeds = columns[f"{title}: mm"], columns[f"{title}: too fast"] = {}, {}
        for name, done in bench.complete(as_motion(givens, cmu.FPS)):
            refined = bench.refine(name, done)
            error = length(stacked(refined) - np.concatenate(truths))[lost].mean()
            cases = zip(refined.people.values(), truths, givens, strict=True)
            ratios = [_top_speed(t.positions, g) / _top_speed(true, g) for t, true, g in cases]
            errors[name] = f"{1000 * error:.0f}"
            over = np.sum(np.array(ratios) > 1.3)
            speeds[name] = f"{over} of {len(ratios)}, at most {max(ratios):.2f}"
    note = (
        "The whole person is lost for 1 to 2 s. Too fast are the gaps in which the hips' top "
        "speed is over 1.3 times the true one."
    )
    _publish_columns("Lost people", columns, note)


def _top_speed(clip: np.ndarray, given: np.ndarray) -> float:
    return length(np.diff(clip[:, body.HIPS].mean(1), axis=0))[np.isnan(given[1:, 0, 0])].max()


def slow(bench: Bench) -> None:
    """Slow clips of twelve joints; each limb in turn is lost for 0.6 s, one every 0.4 s."""
    rng, twelve = np.random.default_rng(0), [BODY_JOINTS.index(name) for name in LIMB_JOINTS]
    speeds = [length(np.diff(c[:, twelve], axis=0)).mean() * cmu.FPS for c in bench.cmu]
    clips = [c for c, speed in zip(bench.cmu, speeds, strict=True) if speed < _SLOW_SPEED]
    parts = [("elbow", "wrist"), ("knee", "ankle")]
    order = [body.indices(*part, side=side) for side in SIDES for part in parts]
    noisy = [np.full(clip.shape, np.nan) for clip in clips]
    for clip, own in zip(clips, noisy, strict=True):
        own[:, twelve] = clip[:, twelve] + rng.normal(0, NOISE, (len(clip), 12, 3))
        for turn, start in enumerate(range(10, len(clip) - 28, 12)):
            own[start : start + 18, order[turn % 4]] = np.nan
    truth, lost = np.concatenate(clips)[:, twelve], np.isnan(np.concatenate(noisy)[:, twelve, 0])
    bare = as_motion([clip[:, twelve] for clip in noisy], cmu.FPS)
    splines = (np.concatenate(cmu.spline(bare, smoothing)) for smoothing in (2, 8, 32, 128))
    best = min(length(found - truth)[lost].mean() for found in splines)
    errors = {"the best spline": f"{1000 * best:.1f}"}
    for name, done in bench.complete(as_motion(noisy, cmu.FPS)):
        errors[name] = f"{1000 * length(stacked(done)[:, twelve] - truth)[lost].mean():.1f}"
    note = f"CMU's {len(clips)} slow clips, with twelve joints and often two limbs lost at once."
    _publish_columns("Slow motion", {"mm": errors}, note)


def jumps(bench: Bench) -> None:
    """The person is lost for 0.5 s over the apex. It comes 0.1 s into these recordings."""
    clips, rates = zip(*(read_lab(f"gait-lab/joints/DJ{n}.trc") for n in (1, 2, 3)), strict=True)
    columns: dict[str, dict[str, str]] = {}
    for start in (0.02, 0.05):  # at the model's rate, only the second shows a velocity before it
        gap = slice(round(start * rates[0]), round((start + 0.5) * rates[0]))
        given = as_motion([lose(clip, gap, slice(None)) for clip in clips], rates[0])
        column = columns[f"lost from {start} s on"] = {}
        for name, done in bench.complete(given, "no physics"):
            pairs = zip(clips, done.people.values(), strict=True)
            heights = [(t.positions - clip)[gap][:, body.HIPS, 2].mean(1) for clip, t in pairs]
            column[name] = ", ".join(f"{1000 * np.abs(errors).max():.0f}" for errors in heights)
    note = (
        "The hips' largest error in height, in mm, in three drop jumps from markers. The whole "
        "person is lost for 0.5 s, over an apex that comes 0.1 s into the recording. The jumps "
        "were looked at while the handling of flight was designed."
    )
    _publish_columns("Lost jumps", columns, note)


def gaits(bench: Bench) -> None:
    """One leg is lost for 1 s, in a crouch gait and on a treadmill."""
    columns: dict[str, dict[str, str]] = {}
    for title in ("crouch", "treadmill"):
        clip, fps = read_lab(f"{title}/walk.c3d")
        starts = np.linspace(0.3 * fps, len(clip) - 1.3 * fps, 4).astype(int)
        cases = [(slice(s, s + round(fps)), side) for s in starts for side in SIDES]
        given = as_motion([lose(clip, rows, body.indices(*_LEG, side=s)) for rows, s in cases], fps)
        lost = np.isnan(stacked(given)[..., 0]) & np.isfinite(
            np.tile(clip[..., 0], (len(cases), 1))
        )
        true = np.mean([_least_knee_flexion(clip[rows], side) for rows, side in cases])
        column = columns[title] = {"real motion": f"0 / {true:.1f}"}
        for name, done in bench.complete(given, "no retrieval"):
            error = np.nanmean(length(stacked(done) - np.tile(clip, (len(cases), 1, 1)))[lost])
            pairs = zip(done.people.values(), cases, strict=True)
            least = np.mean([_least_knee_flexion(t.positions[rows], s) for t, (rows, s) in pairs])
            column[name] = f"{1000 * error:.1f} / {least:.1f}"
    note = (
        "Marker recordings that nothing was fitted to, with one leg lost for 1 s. A cell is the "
        "error in mm, and the least angle of the knee in degrees."
    )
    _publish_columns("Unusual gaits", columns, note)


def _least_knee_flexion(clip: np.ndarray, side: str) -> float:
    hip, knee, ankle = clip[:, body.indices("hip", "knee", "ankle", side=side)].swapaxes(0, 1)
    return float(np.degrees(np.nanmin(angle_between(knee - hip, ankle - knee))))


def cameras(bench: Bench) -> None:
    """The share of the joints within their 90% radius, through cameras and every stage."""
    clips = [clip[:150] for clip in bench.cmu if len(clip) >= 90][:_FILMED_CLIPS]
    columns: dict[str, dict[str, str]] = {}
    for count in (2, 3, 5):
        tracks, truths = {}, []
        rig = ring_rig(count, 6.0, np.random.default_rng(count))
        for seed, clip in enumerate(clips):
            clip = clip - clip.mean((0, 1)) * [1, 1, 0]
            scene = simulate_detections(as_motion([clip], cmu.FPS), rig, _DETECTORS[seed % 2], seed)
            motion = mocap.triangulate(mocap.match(scene.detections, rig, sync="none"))
            tracks[str(seed)] = max(motion.people.values(), key=lambda track: len(track.frames))
            truths.append(clip[tracks[str(seed)].frames])
        column = columns[f"{count} cameras"] = {}
        for name, done in bench.complete(replace(motion, people=tracks)):
            refined = bench.refine(name, done)
            errors = length(stacked(refined) - np.concatenate(truths))
            for kind in (Source.MEASURED, Source.GENERATED):
                own = stacked(done, "source") == kind
                cell = f"{1000 * errors[own].mean():.1f}"
                if name == "prior":
                    cell += f" ({(errors <= stacked(refined, 'uncertainty'))[own].mean():.0%})"
                column[f"{name}, {kind.name.lower()} joints"] = cell
    note = (
        f"{len(clips)} CMU clips, through a simulated detector and every stage up to `refine`. A "
        "cell is the error in mm, and the share of the joints within their 90% radius."
    )
    _publish_columns("Simulated cameras", columns, note)


STUDIES: dict[str, Callable[[Bench], None]] = {
    study.__name__: study for study in (limbs, people, slow, cameras, jumps, gaits)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--split", choices=("test", "val"), default="test")
    parser.add_argument("--ckpt")
    parser.add_argument("--only", action="append", default=[], help="run this method alone")
    given = parser.parse_args()
    bench = Bench(given.split, given.ckpt, given.only)
    with threadpool_limits(1, "blas"):
        for name in given.studies or STUDIES:
            STUDIES[name](bench)


if __name__ == "__main__":
    main()
