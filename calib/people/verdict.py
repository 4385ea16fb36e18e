"""Whether the people really fixed the rig, and how well."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from calib import arrays
from calib.errors import CalibrationError
from calib.people.crowd import Crowd
from calib.people.refine import Solution
from calib.people.solve import parallax
from calib.quality import Quality, coverage

LEAST_PICTURES = 10
_LEAST_PLACES = 4.0
_LEAST_MATCHED = 0.5  # of the instants at which a camera, and the others, see somebody
_LEAST_PARALLAX = 8.0  # degrees
_GOOD_NOISE, _WORST_NOISE = 0.02, 0.03  # of a person's size
_GOOD_TURN, _WORST_TURN = 0.5, 2.0  # degrees
_GOOD_FOCAL = 0.03
_MORE = "Film 20 seconds in which someone walks through the whole space, in view of all cameras."
IN_STEP = "Check that the videos are of one take and in step (--sync), and that no camera moved."


def check_input(crowd: Crowd, names: Sequence[str]) -> None:
    """Raise at once what no search could mend."""
    busy = crowd.busy
    for v, name in enumerate(names):
        pictures = int((busy[:, v] & (busy.sum(1) >= 2)).sum())
        if pictures < LEAST_PICTURES:
            raise CalibrationError(
                f"{name} sees a person together with another camera in {pictures} frames, and at "
                f"least {LEAST_PICTURES} are needed. {_MORE} Or leave it out with --cameras."
            )


def judge(
    crowd: Crowd, solution: Solution, names: Sequence[str]
) -> tuple[tuple[Quality, ...], tuple[str, ...]]:
    """Each camera's quality, and warnings. Raises if the rig is not to be trusted."""
    _check_agreement(crowd, solution, names)
    _check_geometry(solution, names)
    quality = tuple(_quality(crowd, solution, v, name) for v, name in enumerate(names))
    notes = []
    if solution.noise > _GOOD_NOISE:
        notes.append(f"The cameras agree poorly on the people's joints. {IN_STEP}")
    if loose := [
        q.name for q in quality if q.turn_sigma > _GOOD_TURN or q.focal_sigma > _GOOD_FOCAL
    ]:
        notes.append(f"The people cover little space, so {', '.join(loose)} may be off. {_MORE}")
    return quality, tuple(notes)


def _check_agreement(crowd: Crowd, solution: Solution, names: Sequence[str]) -> None:
    groups, busy = solution.groups, crowd.busy
    lost = []
    for v, name in enumerate(names):
        # Any two cameras can be made to agree roughly; a third one is a real test.
        needed = np.minimum(busy.sum(1), 3).clip(2)[groups.instants]
        matched = np.unique(groups.instants[(groups.members[:, v] >= 0) & (groups.views >= needed)])
        if len(matched) < _LEAST_MATCHED * (busy[:, v] & (busy.sum(1) >= 2)).sum():
            lost.append(name)
    if lost:
        raise CalibrationError(
            f"The people in {', '.join(lost)} do not fit those in the other cameras. {IN_STEP}"
        )
    if solution.noise > _WORST_NOISE:
        raise CalibrationError(
            f"The cameras disagree on the joints by {solution.noise:.0%} of a person's size. "
            f"{IN_STEP}"
        )


def _check_geometry(solution: Solution, names: Sequence[str]) -> None:
    if solution.places < _LEAST_PLACES:
        raise CalibrationError(f"The people hardly move, which cannot fix the cameras. {_MORE}")
    widest = max(parallax(solution, 0, v) for v in range(1, len(names)))
    if widest < _LEAST_PARALLAX:
        raise CalibrationError(
            f"The cameras see the people from nearly one direction ({widest:.0f} degrees apart). "
            "Set them 45 to 120 degrees apart."
        )
    worst = int(solution.fit.turn_sigma.argmax())
    if not solution.fit.turn_sigma[worst] < _WORST_TURN:
        raise CalibrationError(
            f"The people cover too little space to fix {names[worst]}: its direction is open by "
            f"{solution.fit.turn_sigma[worst]:.0f} degrees. {_MORE}"
        )


def _quality(crowd: Crowd, solution: Solution, v: int, name: str) -> Quality:
    groups = solution.groups
    return Quality(
        name=name,
        pictures=len(np.unique(groups.instants[groups.members[:, v] >= 0])),
        error=float(arrays.median(solution.errors[:, v].ravel())),
        coverage=coverage(crowd.of(groups, crowd.pixels)[:, v], solution.cameras[v].size),
        focal_sigma=float(solution.fit.focal_sigma[v]),
        turn_sigma=float(solution.fit.turn_sigma[v]),
    )
