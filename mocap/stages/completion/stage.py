"""The completion stage, which generates masked joints, and the refinement stage, which denoises."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from mmdm import body
from mocap.data import Motion, Progress, Source, Stat, collect
from mocap.errors import MocapError
from mocap.skeleton import LIMB_JOINTS
from mocap.stages.anatomy.correction import LASTING_ERROR
from mocap.stages.completion.blending import (
    BlendedRows,
    WindowBlender,
    blend_tracks,
    measure_lengths,
)
from mocap.stages.completion.coverage import find_fillable
from mocap.stages.completion.masking import mask
from mocap.stages.completion.methods import PRIOR_STEPS, Method, open_method
from mocap.stages.completion.settings import CompleteSettings, RefineSettings
from mocap.stages.completion.windowing import TrackReader
from mocap.stages.finger_lengths import constrain_fingers

# The radius that holds the truth 90% of the time, over the deviation. Tuned on CMU `val`, with
# `python -m benchmarks.gaps --split val cameras`.
_MEASURED_RADIUS_FACTOR, _GENERATED_RADIUS_FACTOR = 2.3, 2.0
_MIN_LIMB_JOINTS = 4  # With fewer, the joints' names are probably not mapped.
_MAX_NAMES_IN_NOTE = 4
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class LinkLengths:
    """A person's lengths, which completion measures and refinement uses again."""

    size: float  # relative to the reference body
    links: np.ndarray  # [L] of body.LINKS at the reference size; NaN where unknown


LINK_LENGTHS = Stat("link_lengths", dict[str, LinkLengths])


def complete(
    motion: Motion, settings: CompleteSettings | None = None, *, progress: Progress | None = None
) -> Motion:
    """Generate the masked and the missing joints. The others stay bit for bit as they are.

    A joint that no camera sees for more than `max_gap` seconds is left missing, with a note. Nobody
    is generated before they are first seen, or after they last are.

    Args:
        motion: 3D motion. If it has no mask, it is first masked with the default settings.
        settings: The method and its options. None for the shipped model.
        progress: Called with the frames done and the frames in all, summed over the people.

    Returns:
        The motion at the stage "completed". In each track, `source` marks the generated joints and
        `measured` keeps the input positions. The method "mmdm" also adds `uncertainty`.

    Example:
        >>> motion = mocap.load("mocap-out/masked.h5")
        >>> completed = mocap.complete(motion, mocap.CompleteSettings(max_gap=1.0))
        >>> generated = completed.people["0"].source == mocap.Source.GENERATED
    """
    settings = settings or CompleteSettings()
    with open_method(settings) as (method, threads):
        return constrain_fingers(complete_with(method, motion, settings, progress, threads))


def refine(
    motion: Motion, settings: RefineSettings | None = None, *, progress: Progress | None = None
) -> Motion:
    """Denoise every joint that has a position. Missing joints stay missing.

    The model is conditioned on the original measurements. If `complete` gave a draw, the result is
    that same draw, and its settings say so.

    Args:
        motion: 3D motion, usually the result of `complete`.
        settings: The method and its options. None for the shipped model.
        progress: Called with the frames done and the frames in all, summed over the people.

    Returns:
        The motion at the stage "refined". Each track's `measured` keeps the original positions.
        The method "mmdm" gives every joint an `uncertainty`.

    Example:
        >>> motion = mocap.load("mocap-out/completed.h5")
        >>> positions = mocap.refine(motion).people["0"].positions  # [T, J, 3] metres
    """
    settings, earlier = settings or RefineSettings(), motion.settings.get("complete", {})
    if earlier.get("draw") and settings.method == "mmdm" and not settings.draw:
        settings = replace(settings, draw=True, seed=earlier["seed"], steps=earlier["steps"])
    with open_method(settings) as (method, threads):
        return constrain_fingers(refine_with(method, motion, settings, progress, threads))


def complete_with(
    method: Method,
    motion: Motion,
    settings: CompleteSettings,
    progress: Progress | None = None,
    threads: int = 1,
) -> Motion:
    """Run `complete` with a method that is already loaded."""
    if any(track.mask is None for track in motion.people.values()):
        motion = mask(motion)
    still_missing: set[str] = set()
    lasting = motion.stat(LASTING_ERROR) or 0.0

    def fill(reader: TrackReader, blended: BlendedRows) -> Arrays:
        track, rows = reader.track, blended.rows
        assert track.mask is not None
        masked, positions = track.mask[rows], track.positions[rows].astype(np.float32)
        generated = masked & np.isfinite(blended.positions).all(-1)
        if blended.segment:
            generated &= find_fillable(reader, rows, blended.segment, settings.max_gap)
        positions[masked] = np.where(generated[..., None], blended.positions, np.nan)[masked]
        unknown = ~np.isfinite(positions).all(-1)
        if blended.segment:
            still_missing.update(motion.joint_names[j] for j in np.flatnonzero(unknown.any(0)))
        source = np.select(
            [unknown, generated], [Source.MISSING, Source.GENERATED], track.source[rows]
        )
        arrays: Arrays = {"positions": positions, "source": source.astype(np.uint8)}
        if settings.method == "mmdm":
            radius = np.where(generated, _GENERATED_RADIUS_FACTOR * blended.deviation, np.nan)
            arrays["uncertainty"] = np.hypot(radius, lasting, dtype=np.float32)
        return arrays

    done = _estimate_tracks(motion, method, settings, fill, progress, threads)
    return replace(
        done,
        stage="completed",
        settings={**motion.settings, "complete": asdict(settings)},
        notes=(*motion.notes, *_missing_note(still_missing, motion, settings.max_gap)),
    )


def refine_with(
    method: Method,
    motion: Motion,
    settings: RefineSettings,
    progress: Progress | None = None,
    threads: int = 1,
) -> Motion:
    """Run `refine` with a method that is already loaded."""
    # One step of the model that generated the joints could only compute them again.
    earlier = motion.settings.get("complete", {})
    same_model = all(earlier.get(key) == getattr(settings, key) for key in ("method", "ckpt"))
    one_step = (settings.steps or PRIOR_STEPS) == 1 and not settings.draw
    keeps_generated = method.is_prior and same_model and one_step
    lasting = motion.stat(LASTING_ERROR) or 0.0

    def denoise(reader: TrackReader, blended: BlendedRows) -> Arrays:
        positions = reader.track.positions[blended.rows]
        both = np.isfinite(positions + blended.positions).all(-1, keepdims=True)
        arrays = {"positions": np.where(both, blended.positions, positions).astype(np.float32)}
        if settings.method == "mmdm":
            generated = reader.track.source[blended.rows] == Source.GENERATED
            if keeps_generated:
                arrays["positions"][generated] = positions[generated]
            factor = np.where(generated, _GENERATED_RADIUS_FACTOR, _MEASURED_RADIUS_FACTOR)
            radius = np.where(both[..., 0], factor * blended.deviation, np.nan)
            arrays["uncertainty"] = np.hypot(radius, lasting, dtype=np.float32)
        return arrays

    done = _estimate_tracks(motion, method, settings, denoise, progress, threads)
    stored = {**motion.settings, "refine": asdict(settings)}
    return replace(done, stage="refined", settings=stored)


def _estimate_tracks(
    motion: Motion,
    method: Method,
    settings: RefineSettings,
    finish: Callable[[TrackReader, BlendedRows], Arrays],
    progress: Progress | None,
    threads: int,
) -> Motion:
    """Run the method over every track. `finish` turns its estimates into the track's arrays."""
    if motion.people and len(set(LIMB_JOINTS) & set(motion.joint_names)) < _MIN_LIMB_JOINTS:
        raise MocapError(
            f"The motion has fewer than {_MIN_LIMB_JOINTS} of a person's limb joints "
            f"({', '.join(LIMB_JOINTS[::2])} ...), so it cannot be completed or refined. "
            "Name them with `mapping=` when importing it."
        )
    done, total = 0, sum(len(track.frames) for track in motion.people.values())

    stored = {} if isinstance(settings, CompleteSettings) else motion.stat(LINK_LENGTHS) or {}
    measured: dict[str, LinkLengths] = {}

    def lengths_of(name: str, reader: TrackReader) -> np.ndarray:
        """Refinement reuses completion's lengths, unless the measurements have changed since."""
        if not (settings.bones and (estimator := method.length_estimator)):
            return np.full(len(body.LINKS), np.nan)
        lengths = stored.get(name)
        if lengths is None or lengths.size != reader.size:
            lengths = LinkLengths(reader.size, measure_lengths(reader, estimator))
        measured[name] = lengths
        return lengths.links

    def make_blender(name: str) -> WindowBlender:
        reader = TrackReader(motion, motion.people[name], settings.rays, name)
        needed = reader.track.mask if isinstance(settings, CompleteSettings) else None
        return WindowBlender(reader, method, lengths_of(name, reader), needed)

    def parts(reader: TrackReader, rows: Iterator[BlendedRows]) -> Iterator[Arrays]:
        nonlocal done
        for blended in rows:
            yield finish(reader, blended)
            done += len(blended.positions)
            if progress:
                progress(done, total)

    people = dict(motion.people)
    names = [name for name, track in people.items() if len(track.frames)]
    tracks = blend_tracks(map(make_blender, names), threads)
    for name, (reader, rows) in zip(names, tracks, strict=True):
        arrays = collect(parts(reader, rows))
        people[name] = replace(reader.track, measured=reader.measurements, **arrays)
    result = replace(motion, people=people)
    return result.with_stat(LINK_LENGTHS, measured) if measured else result


def _missing_note(joints: set[str], motion: Motion, max_gap: float) -> tuple[str, ...]:
    if not joints:
        return ()
    names = [name for name in motion.joint_names if name in joints]
    listed = ", ".join(names[:_MAX_NAMES_IN_NOTE])
    if len(names) > _MAX_NAMES_IN_NOTE:
        listed += f" and {len(names) - _MAX_NAMES_IN_NOTE} more"
    return (f"Joints that no camera saw for more than {max_gap:g} s stay missing there: {listed}.",)
