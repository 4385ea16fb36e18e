"""The completion stage, which generates masked joints, and the refinement stage, which denoises."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mmdm import body
from mocap.data import Motion, Progress, Source, collect
from mocap.errors import MocapError
from mocap.kinematics.finger_lengths import constrain_fingers
from mocap.skeleton import LIMB_JOINTS
from mocap.stages.completion.blending import (
    BlendedRows,
    WindowBlender,
    blend_tracks,
    measure_lengths,
)
from mocap.stages.completion.masking import mask
from mocap.stages.completion.methods import Method, open_method
from mocap.stages.completion.settings import CompleteSettings, RefineSettings
from mocap.stages.completion.windowing import TrackReader

# The radius that holds the truth 90% of the time, over the deviation. Tuned on CMU `val`, with
# `python -m benchmarks.gaps --split val cameras`.
_MEASURED_RADIUS_FACTOR, _GENERATED_RADIUS_FACTOR = 2.3, 2.0
_MIN_LIMB_JOINTS = 4  # chosen: with fewer, the joints' names are probably not mapped
_MAX_NAMES_IN_NOTE = 4
_LENGTHS = "link_lengths"  # the key in `stats`
Arrays = dict[str, np.ndarray]


def complete(
    motion: Motion, settings: CompleteSettings | None = None, *, progress: Progress | None = None
) -> Motion:
    """Generate the masked and the missing joints. The others stay bit for bit as they are.

    A joint that no camera sees for more than `max_gap` seconds stays missing, with a note.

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

    The model runs the reverse diffusion from an intermediate step. It starts from the generated
    joints, and is conditioned on the original measurements. It draws no noise.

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
    settings = settings or RefineSettings()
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

    def fill(reader: TrackReader, blended: BlendedRows) -> Arrays:
        track, rows = reader.track, blended.rows
        assert track.mask is not None
        masked, positions = track.mask[rows], track.positions[rows].astype(np.float32)
        generated = masked & _is_fillable(reader, blended, settings.max_gap)
        generated &= np.isfinite(blended.positions).all(-1)
        positions[generated] = blended.positions[generated]
        unknown = ~np.isfinite(positions).all(-1)
        still_missing.update(motion.joint_names[joint] for joint in np.flatnonzero(unknown.any(0)))
        source = np.select(
            [unknown, generated], [Source.MISSING, Source.GENERATED], track.source[rows]
        )
        arrays: Arrays = {"positions": positions, "source": source.astype(np.uint8)}
        if settings.method == "mmdm":
            radius = np.where(generated, _GENERATED_RADIUS_FACTOR * blended.deviation, np.nan)
            arrays["uncertainty"] = radius.astype(np.float32)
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

    def denoise(reader: TrackReader, blended: BlendedRows) -> Arrays:
        positions = reader.track.positions[blended.rows]
        both = np.isfinite(positions + blended.positions).all(-1, keepdims=True)
        arrays = {"positions": np.where(both, blended.positions, positions).astype(np.float32)}
        if settings.method == "mmdm":
            generated = reader.track.source[blended.rows] == Source.GENERATED
            factor = np.where(generated, _GENERATED_RADIUS_FACTOR, _MEASURED_RADIUS_FACTOR)
            radius = np.where(both[..., 0], factor * blended.deviation, np.nan)
            arrays["uncertainty"] = radius.astype(np.float32)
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
            "Name them with `mocap import --mapping`."
        )
    done, total = 0, sum(len(track.frames) for track in motion.people.values())

    measured: dict[str, Any] = {}

    def lengths_of(name: str, reader: TrackReader) -> np.ndarray:
        """Refinement reuses completion's lengths, unless the measurements have changed since."""
        if not (settings.bones and (estimator := method.length_estimator)):
            return np.full(len(body.LINKS), np.nan)
        stored = motion.stats.get(_LENGTHS, {}).get(name, {})
        if isinstance(settings, CompleteSettings) or stored.get("size") != reader.size:
            lengths = measure_lengths(reader, estimator).tolist()
            stored = {"size": reader.size, "links": [x if x > 0 else None for x in lengths]}
        measured[name] = stored
        return np.array(stored["links"], float)

    def make_blender(name: str) -> WindowBlender:
        reader = TrackReader(motion, motion.people[name], settings.rays)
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
    stats = {**motion.stats, _LENGTHS: measured} if measured else motion.stats
    return replace(motion, people=people, stats=stats)


def _is_fillable(reader: TrackReader, blended: BlendedRows, max_gap: float) -> np.ndarray:
    """bool [T, J]: the joint is seen, or is in a gap of at most `max_gap` seconds."""
    limit, segment = round(max_gap * reader.fps), blended.segment
    start = max(blended.rows.start - limit - 1, segment.start)
    rows = slice(start, min(blended.rows.stop + limit + 1, segment.stop))
    seen, frames = reader.seen(rows), reader.track.frames[rows][:, None]
    head = reader.mapping.modelled[np.isin(reader.mapping.model_index, body.HEAD)]
    seen[:, head] = seen[:, head].any(1, keepdims=True)  # any point of the head locates the others
    before = np.maximum.accumulate(np.where(seen, frames, frames[0] - 1), axis=0)
    after = np.minimum.accumulate(np.where(seen, frames, frames[-1] + 1)[::-1], axis=0)[::-1]
    return (after - before - 1 <= limit)[blended.rows.start - start : blended.rows.stop - start]


def _missing_note(joints: set[str], motion: Motion, max_gap: float) -> tuple[str, ...]:
    if not joints:
        return ()
    names = [name for name in motion.joint_names if name in joints]
    listed = ", ".join(names[:_MAX_NAMES_IN_NOTE])
    if len(names) > _MAX_NAMES_IN_NOTE:
        listed += f" and {len(names) - _MAX_NAMES_IN_NOTE} more"
    return (f"Joints that no camera saw for more than {max_gap:g} s stay missing there: {listed}.",)
