"""The repair of a range of frames: in-betweening, for some or all joints."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calib.arrays import median
from mmdm.settings import override_settings, suggest
from mocap.data import Motion, Source, Track
from mocap.errors import MocapError
from mocap.io.stagefile.edit_list import Edit
from mocap.skeleton import bones
from mocap.splicing import Part, rows_at, splice
from mocap.stages.inbetween.settings import InbetweenSettings


def repair(motion: Motion, edit: Edit, span: range) -> Motion:
    """Generate the edit's joints again in these frames. Everything else stays as it is."""
    for joint in edit.joints:
        if joint not in motion.joint_names:
            raise MocapError(f"There is no joint {joint} ({suggest(joint, motion.joint_names)}).")
    given = edit.settings | {"text": edit.text, "seed": edit.seed, "samples": 1, "person": None}
    settings = override_settings(InbetweenSettings(), given, "edit.settings")
    from mocap.stages.inbetween.stage import regenerate

    selected = {person: motion.people[person] for person in edit.people or motion.people}
    result = regenerate(replace(motion, people=selected), span.start, span.stop, settings)
    frames, people = np.arange(span.start, span.stop), dict(motion.people)
    for person, track in selected.items():
        generated = rows_at(result.people.get(person, track), "positions", frames)
        old = rows_at(track, "positions", frames)
        if not np.array_equal(generated, old, equal_nan=True):
            if edit.joints:
                generated = _attach(generated, old, motion.joint_names, edit.joints)
            people[person] = _patch(track, frames, generated)
    return replace(motion, people=people, notes=result.notes)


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
