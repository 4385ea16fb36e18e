"""Give each force plate's load to the foot that stands on it."""

from __future__ import annotations

import numpy as np

from mocap.analysis.kinetics.dynamics import Loads
from mocap.analysis.kinetics.support import Soles
from mocap.analysis.stretches import Stretch
from mocap.body.contact import HORIZONTAL
from mocap.body.signals import resample, true_runs
from mocap.geometry.vectors import length
from mocap.io.forces import ForcePlate
from mocap.skeleton import SIDES

_LOADED_NEWTONS = 20.0  # This is the usual threshold for contact.
_MAX_DISTANCE = 0.06  # A foot's centre of pressure stays, on average, this near its sole, in m.
_MIN_LOADED_SHARE = 0.7  # A foot is on the plates if they are loaded for this much of its stance.


def measured_loads(stretch: Stretch, soles: Soles, plates: list[ForcePlate]) -> Loads:
    """The loads in newtons. They are NaN for a foot that is down, and not on plates of its own."""
    forces, moments = np.zeros((2, len(stretch.times), 2, 3))  # The moments are about the origin.
    heights = soles.heel[..., 1].copy()
    for plate in plates:
        force, point, torque = (
            resample(stretch.times, plate.times, values)
            for values in (plate.force, plate.point, plate.torque)
        )
        # Between two samples the centre of pressure may jump, but the moment is continuous.
        moment = resample(stretch.times, plate.times, np.cross(plate.point, plate.force)) + torque
        distances = length((soles.nearest(point[:, None]) - point[:, None]) * HORIZONTAL)
        for start, stop in true_runs(force[:, 1] > _LOADED_NEWTONS):
            rows = slice(start, stop)
            mean = np.average(distances[rows], axis=0, weights=force[rows, 1] ** 2)
            if mean.min() < _MAX_DISTANCE:
                foot = int(mean.argmin())
                forces[rows, foot] += force[rows]
                moments[rows, foot] += moment[rows]
                heights[rows, foot] = point[rows, 1]
    is_loaded = forces[..., 1] > 0
    origins = soles.heel * HORIZONTAL + heights[..., None] * (1 - HORIZONTAL)
    about_origins = moments - np.cross(origins, forces)
    vertical = np.where(is_loaded, forces[..., 1], np.inf)[..., None]
    points = origins + np.cross(1 - HORIZONTAL, about_origins) / vertical
    loads = Loads(forces, points, moments - np.cross(points, forces))
    first, last = plates[0].times[[0, -1]] + np.array([-0.5, 0.5]) / stretch.rate
    is_unknown = np.tile(((stretch.times < first) | (stretch.times > last))[:, None], 2)
    for foot in range(len(SIDES)):
        for start, stop in true_runs(soles.down[:, foot]):
            is_covered = ~is_unknown[start:stop, foot]
            loaded = is_loaded[start:stop, foot]
            if loaded[is_covered].sum() < _MIN_LOADED_SHARE * is_covered.sum():
                is_unknown[start:stop, foot] = True
    return without(loads, is_unknown)


def without(loads: Loads, is_unknown: np.ndarray) -> Loads:
    """The loads with NaN for the feet and frames of bool [N, 2]."""
    blank = np.where(is_unknown, np.nan, 0)[..., None]
    return Loads(loads.forces + blank, loads.points + blank, loads.torques + blank)
