"""The repair of a range of frames: in-betweening, for some or all joints."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from calib.arrays import median
from mmdm.settings import override_settings, suggest
from mocap.data import Motion, Source, Track
from mocap.errors import MocapError
from mocap.io.stagefile.edit_list import Edit
from mocap.skeleton import ADULT_LENGTHS, SIDES, bones
from mocap.splicing import Part, rows_at, splice
from mocap.stages.inbetween.settings import InbetweenSettings

_CONTEXT_SECONDS = 4  # on each side of a repair; the model sees less than this
_LEG_BONES = (("thigh", "hip", "knee"), ("shank", "knee", "ankle"))


def repair(motion: Motion, edit: Edit, span: range) -> Motion:
    """Generate the edit's joints again in these frames. Everything else stays as it is."""
    for joint in edit.joints:
        if joint not in motion.joint_names:
            raise MocapError(f"There is no joint {joint} ({suggest(joint, motion.joint_names)}).")
    given = edit.settings | {"text": edit.text, "seed": edit.seed, "samples": 1, "person": None}
    settings = override_settings(InbetweenSettings(), given, "edit.settings")
    from mocap.stages.inbetween.stage import regenerate

    selected = {person: motion.people[person] for person in edit.people or motion.people}
    posed = {person: _with_legs(track, motion, span) for person, track in selected.items()}
    sources = replace(motion, people={person: track for person, (track, _) in posed.items()})
    result = regenerate(sources, span.start, span.stop, settings)
    frames, people = np.arange(span.start, span.stop), dict(motion.people)
    for person, track in selected.items():
        generated = rows_at(result.people.get(person, track), "positions", frames)
        generated[:, posed[person][1]] = np.nan
        old = rows_at(track, "positions", frames)
        if not np.array_equal(generated, old, equal_nan=True):
            if edit.joints:
                generated = _attach(generated, old, motion.joint_names, edit.joints)
            people[person] = _patch(track, frames, generated)
    return replace(motion, people=people, notes=result.notes)


def _with_legs(track: Track, motion: Motion, span: range) -> tuple[Track, list[int]]:
    """The track and its stand-in joints. In-betweening needs legs, so unseen ones hang straight."""
    margin, names = round(_CONTEXT_SECONDS * motion.fps), motion.joint_names
    rows = slice(*np.searchsorted(track.frames, [span.start - margin, span.stop + margin]))
    positions, source, unseen = np.array(track.positions[rows]), np.array(track.source[rows]), []
    for side, (bone, *ends) in product(SIDES, _LEG_BONES):
        if set(joints := [f"{side}_{end}" for end in ends]) <= set(names):
            upper, lower = map(names.index, joints)
            if len(positions) and not source[:, lower].any():
                positions[:, lower] = positions[:, upper] - ADULT_LENGTHS[bone] * motion.up
                source[:, lower] = source[:, upper]
                unseen.append(lower)
    return Track(track.frames[rows], positions, source) if unseen else track, unseen


def _attach(
    generated: np.ndarray, old: np.ndarray, names: tuple[str, ...], joints: tuple[str, ...]
) -> np.ndarray:
    """Keep only `joints` of the poses [T, J, 3], each moved with its nearest unchanged parent."""
    parents = {child: parent for parent, child in reversed(bones(names))}
    wanted = [names.index(joint) for joint in joints]
    shifts = old - generated
    shifts[:, wanted] = np.nan
    of_body = median(shifts, axis=1, empty=0.0)
    attached = np.full_like(generated, np.nan)
    for joint in wanted:
        parent = joint
        while parent in wanted and parent in parents:
            parent = parents[parent]
        shift = np.where(np.isnan(shifts[:, parent]), of_body, shifts[:, parent])
        attached[:, joint] = generated[:, joint] + shift
    return attached


def _patch(track: Track, frames: np.ndarray, positions: np.ndarray) -> Track:
    """Put generated positions into a track. Of what was measured there, only `measured` stays."""
    source = np.where(np.isnan(positions[..., 0]), Source.MISSING, Source.GENERATED)
    measured = None if track.measured is None else rows_at(track, "measured", frames)
    patch = Track(frames, positions, source.astype(np.uint8), measured=measured)
    return splice([Part(patch, frames), Part(track, track.frames)])
