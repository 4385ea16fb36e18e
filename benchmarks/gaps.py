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
from mmdm import body
from mmdm.prior.inference import PriorMethod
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
from mocap.stages.completion.stage import complete_with, refine_with
from mocap.stages.completion.windowing import TrackReader

DATA = Path(os.environ.get("MOCAP_DATA", "data"))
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
Results = Iterator[tuple[str, Motion, Motion]]  # the method's name, completed and refined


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

    @cached_property
    def methods(self) -> tuple[PriorMethod, PriorMethod]:
        kinds = CompleteSettings, RefineSettings
        return tuple(load_method(kind(ckpt=self.ckpt)) for kind in kinds)

    def run(self, motion: Motion, *variants: str) -> Results:
        """Yield the results of the prior, of these variants of it, and of the baselines."""
        changes = {
            "prior": {},
            "no decoder": {"steps": 0},
            "two steps": {"steps": 2},
            "no physics": {"physics": False},
            "no retrieval": {},
        }
        names = ("prior", *variants, "Kalman")
        for name in (name for name in names if not self.only or name in self.only):
            if name == "Kalman":
                done = mocap.complete(motion, CompleteSettings("classical"))
                yield name, done, mocap.refine(done, RefineSettings("classical"))
            else:
                first, second = (replace(method, **changes[name]) for method in self.methods)
                context = _own_window_only if name == "no retrieval" else TrackReader.context
                with mock.patch.object(TrackReader, "context", context):
                    done = complete_with(first, motion, CompleteSettings())
                    refined = refine_with(second, done, RefineSettings(steps=second.steps or 1))
                yield name, done, refined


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
    """One limb at a time is lost; the error after `refine`, and how the lost feet behave."""
    for title, clips in bench.sets.items():
        truth = np.concatenate(clips)
        floor = np.concatenate(
            [np.tile(np.quantile(c[..., 2], 0.05, 0), (len(c), 1)) for c in clips]
        )
        speed = (
            np.concatenate([length(np.diff(c, axis=0, prepend=np.nan)) for c in clips]) * cmu.FPS
        )
        planted = (speed < _PLANTED_SPEED) & (truth[..., 2] < floor + _PLANTED_HEIGHT)
        ground = floor[:, body.FEET].min(1, keepdims=True)
        for trial in cmu.TRIALS[:2]:
            given = cmu.corrupt(clips, trial, 0)
            lost = np.isnan(stacked(given)[..., 0])
            feet = lost & np.isin(np.arange(len(BODY_JOINTS)), body.FEET)
            true = 100 * speed[feet & planted].mean()
            print(f"{title}, {trial.gap} s; planted feet truly {true:.1f} cm/s")
            variants = ("no decoder", "two steps", "no physics", "no retrieval")
            for name, done, refined in bench.run(given, *variants):
                found = stacked(refined)
                errors = [1000 * length(stacked(m) - truth)[lost].mean() for m in (done, refined)]
                slide = length(np.diff(found, axis=0, prepend=np.nan))[feet & planted].mean()
                sunk = (found[..., 2] < ground - 0.02)[feet].mean()
                print(
                    f"  {name:13} completed {errors[0]:.1f} mm, refined {errors[1]:.1f} mm, "
                    f"planted {100 * cmu.FPS * slide:.1f} cm/s, {100 * sunk:.1f}% 2 cm too low"
                )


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
    for title, clips in bench.sets.items():
        truths, givens = lose_long_gaps(clips, whole=True)
        lost = np.isnan(np.concatenate(givens)[..., 0])
        print(title)
        for name, _, refined in bench.run(as_motion(givens, cmu.FPS), "two steps"):
            error = length(stacked(refined) - np.concatenate(truths))[lost].mean()
            cases = zip(refined.people.values(), truths, givens, strict=True)
            ratios = [_top_speed(t.positions, g) / _top_speed(true, g) for t, true, g in cases]
            over = np.sum(np.array(ratios) > 1.3)
            print(
                f"  {name:13} {1000 * error:.1f} mm; over 1.3 in {over}, at most {max(ratios):.2f}"
            )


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
    print(f"{len(clips)} slow clips; the best spline {1000 * best:.1f} mm")
    for name, done, _ in bench.run(as_motion(noisy, cmu.FPS)):
        error = length(stacked(done)[:, twelve] - truth)[lost].mean()
        print(f"  {name:13} {1000 * error:.1f} mm, {error / best:.2f} of the spline")


def clean(bench: Bench) -> None:
    """How far motion without noise or gaps is moved."""
    given = as_motion(bench.cmu[::4], cmu.FPS)
    for name, _, refined in bench.run(given):
        print(f"  {name:13} {1000 * length(stacked(refined) - stacked(given)).mean():.1f} mm")


def jumps(bench: Bench) -> None:
    """The person is lost for 0.5 s over the apex. It comes 0.1 s into these recordings."""
    clips, rates = zip(*(read_lab(f"gait-lab/joints/DJ{n}.trc") for n in (1, 2, 3)), strict=True)
    for start in (0.02, 0.05):  # at the model's rate, only the second shows a velocity before it
        print(f"From {start} s on")
        gap = slice(round(start * rates[0]), round((start + 0.5) * rates[0]))
        given = as_motion([lose(clip, gap, slice(None)) for clip in clips], rates[0])
        truth, lost = np.concatenate(clips), np.isnan(stacked(given)[..., 0])
        lost &= np.isfinite(truth[..., 0])
        for name, _, refined in bench.run(given, "no physics"):
            pairs = zip(clips, refined.people.values(), strict=True)
            heights = [(t.positions - clip)[gap][:, body.HIPS, 2].mean(1) for clip, t in pairs]
            worst = [round(1000 * float(max(errors, key=abs))) for errors in heights]
            line = f"  {name:13} the hips' height is off by at most {worst} mm"
            if name != "Kalman":
                radius = stacked(refined, "uncertainty")
                held = (length(stacked(refined) - truth) <= radius)[lost].mean()
                line += f"; the radius holds {100 * held:.0f}%"
            print(line)


def gaits(bench: Bench) -> None:
    """One leg is lost for 1 s, in a crouch gait and on a treadmill."""
    for title in ("crouch", "treadmill"):
        clip, fps = read_lab(f"{title}/walk.c3d")
        starts = np.linspace(0.3 * fps, len(clip) - 1.3 * fps, 4).astype(int)
        cases = [(slice(s, s + round(fps)), side) for s in starts for side in SIDES]
        given = as_motion([lose(clip, rows, body.indices(*_LEG, side=s)) for rows, s in cases], fps)
        lost = np.isnan(stacked(given)[..., 0]) & np.isfinite(
            np.tile(clip[..., 0], (len(cases), 1))
        )
        true = np.mean([_least_knee_flexion(clip[rows], side) for rows, side in cases])
        print(f"{title}: the least knee flexion is truly {true:.1f} degrees")
        for name, _, refined in bench.run(given, "no retrieval"):
            error = np.nanmean(length(stacked(refined) - np.tile(clip, (len(cases), 1, 1)))[lost])
            pairs = zip(refined.people.values(), cases, strict=True)
            least = np.mean([_least_knee_flexion(t.positions[rows], s) for t, (rows, s) in pairs])
            print(f"  {name:13} {1000 * error:.1f} mm, least knee flexion {least:.1f} degrees")


def _least_knee_flexion(clip: np.ndarray, side: str) -> float:
    hip, knee, ankle = clip[:, body.indices("hip", "knee", "ankle", side=side)].swapaxes(0, 1)
    return float(np.degrees(np.nanmin(angle_between(knee - hip, ankle - knee))))


def cameras(bench: Bench) -> None:
    """The share of the joints within their 90% radius, through cameras and every stage."""
    clips = [clip[:150] for clip in bench.cmu if len(clip) >= 90][:_FILMED_CLIPS]
    for count in (2, 3, 5):
        tracks, truths = {}, []
        rig = ring_rig(count, 6.0, np.random.default_rng(count))
        for seed, clip in enumerate(clips):
            clip = clip - clip.mean((0, 1)) * [1, 1, 0]
            scene = simulate_detections(as_motion([clip], cmu.FPS), rig, _DETECTORS[seed % 2], seed)
            motion = mocap.triangulate(mocap.match(scene.detections, rig, sync="none"))
            tracks[str(seed)] = max(motion.people.values(), key=lambda track: len(track.frames))
            truths.append(clip[tracks[str(seed)].frames])
        print(f"{count} cameras")
        for name, done, refined in bench.run(replace(motion, people=tracks)):
            error, source = (
                length(stacked(refined) - np.concatenate(truths)),
                stacked(done, "source"),
            )
            line = f"  {name:13}"
            for kind in (Source.MEASURED, Source.GENERATED):
                line += f" {kind.name.lower()} {1000 * error[source == kind].mean():.1f} mm"
                if name == "prior":
                    held = (error <= stacked(refined, "uncertainty"))[source == kind].mean()
                    line += f" ({100 * held:.0f}% held)"
            print(line)


STUDIES: dict[str, Callable[[Bench], None]] = {
    study.__name__: study for study in (limbs, people, slow, clean, cameras, jumps, gaits)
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
            print(f"== {name}: {STUDIES[name].__doc__}")
            STUDIES[name](bench)


if __name__ == "__main__":
    main()
