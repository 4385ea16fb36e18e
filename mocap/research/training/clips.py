"""Training clips: reading them from CMU or motion files, and sampling augmented windows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mmdm import body
from mmdm.prior.features import MAX_RATE, MIN_RATE
from mmdm.resampling import resample
from mocap.data import Motion, Source
from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.io.motion.discovery import READERS
from mocap.io.stagefile.hdf5 import load
from mocap.research import cmu
from mocap.research.motion_sets import is_motion_sets, read_motion_sets
from mocap.research.simulation.cmu_keypoints import body_points
from mocap.research.training.augmentation import vary_person, vary_world
from mocap.skeleton import BODY_JOINTS, LIMB_JOINTS
from mocap.stages.completion.joint_mapping import JointMapping

_LIMBS = [BODY_JOINTS.index(name) for name in LIMB_JOINTS]
_MIN_FRAMES = 4  # Cubic interpolation needs four.
_FOLDS = 5  # One part in this many is held out of a user's motion.

# The rest give varied windows that still look like people.
_MIN_SECONDS = 0.8
# A clip is drawn in proportion to this power of its duration, so long clips do not dominate.
_DURATION_EXPONENT = 0.65
_FULL_RATE_ODDS = 4  # most CMU clips lack detail above 6 Hz, so the others are drawn more often
_COMMON_RATES, _COMMON_RATE_PROBABILITY = (30.0, 30.0, 30.0, 25.0, 25.0), 0.8
_LOG_TEMPO = (0.01, 0.1)  # mean and standard deviation
_SHORT_WINDOW_PROBABILITY = 0.06
_CONTACT_SPEEDS = (0.1, 0.25)  # m/s of a foot that rests, and of one that moves
_FREE_FALL = 0.75  # of gravity
_MIN_JUMP_TIME, _JUMP_MARGIN = 0.23, 1.5  # seconds of free fall, and before and after it
_SIZE_RANGE = (0.95, 1.05)  # relative to the reference body


@dataclass(frozen=True)
class TrainingClip:
    """An uninterrupted stretch of one person's clean motion."""

    positions: np.ndarray  # float32 [T, 19, 3] metres, Z up; NaN = unknown
    fps: float
    full_rate: bool = True  # False for motion that was rebuilt from a low rate


Described = list[tuple[TrainingClip, str]]  # clips with their descriptions


@dataclass(frozen=True)
class AugmentedClip:
    """An augmented part of a clip, near the reference size."""

    positions: np.ndarray  # [N, 19, 3]
    window: slice  # the rows to learn from; the others are their context
    rate: float
    gravity: float  # m/s^2 at this size and tempo
    contact: np.ndarray  # float32 [window, 19] the labels of `Encoding.contact`
    clip: TrainingClip


def read_training_clips(paths: Sequence[Path], seed: int) -> tuple[Described, Described]:
    """Read the clips for training and for validation, each with its description.

    Only the CMU folder has a validation split. Otherwise a fifth of the motion is held out.
    """
    rng = np.random.default_rng(seed)
    train: Described = []
    val: Described = []
    for path in paths:
        train += read_split(path, "train", rng)
        val += read_split(path, "val", rng)
    if not train:
        raise MocapError(
            f"{', '.join(map(str, paths))}: no motion has all twelve limb joints for "
            f"{_MIN_SECONDS} s without a gap. Give BVH, TRC, C3D or stage files of whole bodies."
        )
    return (train, val) if val else _hold_out(train)


def _hold_out(clips: Described) -> tuple[Described, Described]:
    """Hold out every fifth clip or, of fewer, the end of each one that is long enough."""
    if len(clips) >= _FOLDS:
        return [c for i, c in enumerate(clips, 1) if i % _FOLDS], clips[_FOLDS - 1 :: _FOLDS]
    train, val = [], []
    for clip, text in clips:
        cut = len(clip.positions)
        if cut / _FOLDS >= _MIN_SECONDS * clip.fps:
            cut -= cut // _FOLDS
            val.append((replace(clip, positions=clip.positions[cut:]), text))
        train.append((replace(clip, positions=clip.positions[:cut]), text))
    return train, val


def read_split(
    path: Path, split: str, rng: np.random.Generator
) -> Iterator[tuple[TrainingClip, str]]:
    """The motion of one split in a data set or in a user's files, with its descriptions.

    A user's files are all for training, and their names are their descriptions.
    """
    if (path / cmu.INDEX).is_file():
        for clip in cmu.read_clips(path, split):
            points = body_points(clip.bvh, rng)
            yield TrainingClip(points, clip.bvh.fps, clip.kind == "full"), clip.description
    elif is_motion_sets(path):
        for name, points, fps in read_motion_sets(path, split, rng):
            yield TrainingClip(points, fps), name
    elif split == "train":
        for file in find_motion_files(path):
            yield from ((take, file.stem) for take in read_file_clips(file))


def find_motion_files(path: Path) -> list[Path]:
    """List the motion files in a folder, where of the stage files only refined.h5 counts."""
    if not path.exists():
        raise MocapError(f"{path} does not exist. Check the path.")
    if not path.is_dir():
        return [path]
    found = (file for file in path.rglob("*") if not file.name.startswith("."))
    suffixes = READERS.keys() - {".npy", ".tsv"}  # These may be arrays or indexes, not motion.
    return sorted(f for f in found if f.suffix.lower() in suffixes or f.name == "refined.h5")


def read_file_clips(path: Path) -> Iterator[TrainingClip]:
    """Yield each stretch in which all limb joints are measured. Generated joints are dropped."""
    motion = load(path) if path.suffix.lower() == ".h5" else import_path(path)
    if not isinstance(motion, Motion):
        raise MocapError(f"{path} holds 2D keypoints. Train on 3D motion, such as refined.h5.")
    mapping = JointMapping(motion.joint_names, motion.up)
    for track in motion.people.values():
        measured = (track.source[:] == Source.MEASURED)[..., None]
        points = mapping.to_model(np.where(measured, track.positions[:], np.nan)).astype(np.float32)
        rows = np.flatnonzero(np.isfinite(points[:, _LIMBS]).all((1, 2)))
        for run in np.split(rows, np.flatnonzero(np.diff(track.frames[rows]) != 1) + 1):
            if len(run) >= max(_MIN_SECONDS * motion.fps, _MIN_FRAMES):
                yield TrainingClip(points[run], motion.fps)


class WindowSampler:
    """Draws windows with a random start, frame rate, tempo and mirroring, and augments them."""

    def __init__(self, clips: Sequence[TrainingClip]) -> None:
        self.clips = clips
        odds = [
            (len(clip.positions) / clip.fps) ** _DURATION_EXPONENT
            * (_FULL_RATE_ODDS if clip.full_rate else 1)
            for clip in clips
        ]
        self.cumulative = np.cumsum(odds) / np.sum(odds)

    def draw(self, rng: np.random.Generator, frames: int, context: int = 0) -> AugmentedClip:
        """Draw a window of at most `frames`, among at most `context` further frames."""
        clip = self.clips[int(np.searchsorted(self.cumulative[:-1], rng.random()))]
        common = rng.random() < _COMMON_RATE_PROBABILITY
        rate = float(rng.choice(_COMMON_RATES) if common else rng.uniform(MIN_RATE, MAX_RATE))
        tempo = np.exp(rng.normal(*_LOG_TEMPO))
        step, total = clip.fps / rate * tempo, frames + context
        if rng.random() < _SHORT_WINDOW_PROBABILITY:
            total = int(rng.integers(max(frames // 4, 1), frames + 1))
        total = min(total, int((len(clip.positions) - 1) / step) + 1)
        start = rng.random() * (len(clip.positions) - 1 - (total - 1) * step)
        motion = vary_person(resample(clip.positions, start + step * np.arange(total)), rng)
        scale = rng.uniform(*_SIZE_RANGE) / body.body_size(body.bone_lengths(motion[total // 2]))
        motion = scale * (body.mirror(motion) if rng.random() < 0.5 else motion)
        first = int(rng.integers(max(total - frames, 0) + 1))
        window, gravity = slice(first, min(first + frames, total)), body.GRAVITY * scale * tempo**2
        contact = label_contacts(motion[window], rate, gravity)
        return AugmentedClip(vary_world(motion, window, rng), window, rate, gravity, contact, clip)


def cut_out_jumps(clips: Sequence[TrainingClip]) -> list[TrainingClip]:
    """A short clip around each jump. Jumps are too rare to be learned from whole clips."""
    jumps = []
    for clip in clips:
        step = max(round(clip.fps / _COMMON_RATES[0]), 1)  # free fall is not seen in shorter steps
        flight = label_contacts(clip.positions[::step], clip.fps / step, body.GRAVITY)
        edges = np.flatnonzero(np.diff(flight[:, body.HIPS[0]], prepend=0, append=0)) * step
        margin = round(_JUMP_MARGIN * clip.fps)
        jumps += [
            replace(clip, positions=clip.positions[max(start - margin, 0) : stop + margin])
            for start, stop in edges.reshape(-1, 2)
            if stop - start >= _MIN_JUMP_TIME * clip.fps
        ]
    return jumps


def label_contacts(motion: np.ndarray, rate: float, gravity: float) -> np.ndarray:
    """[T, 19] in [0, 1]: a foot joint has not moved since the last frame; the hips fly freely."""
    labels, (resting, moving) = np.zeros(motion.shape[:2], np.float32), _CONTACT_SPEEDS
    speed = np.linalg.norm(np.diff(motion[:, body.FEET], axis=0), axis=-1) * rate
    labels[1:, body.FEET] = np.nan_to_num(np.clip((moving - speed) / (moving - resting), 0, 1))
    labels[0] = labels[min(1, len(motion) - 1)]
    height = np.nan_to_num(motion[..., 2]) @ body.MASS
    falling = -(height[4:] - 2 * height[2:-2] + height[:-4]) * rate**2 / 4 > _FREE_FALL * gravity
    if len(falling):
        # Feet also stand still for an instant at a jump's apex, so they must rest for longer.
        planted = sliding_window_view(labels[:, body.FEET], 5, axis=0).mean(-1) > 0.5
        flying = np.pad(falling & ~planted.any(1), 2, "edge")[:, None]
        labels[:, body.HIPS], labels[:, body.FEET] = flying, labels[:, body.FEET] * ~flying
    return labels
