"""Settings of the kinetics."""

from __future__ import annotations

from dataclasses import dataclass

from mmdm.settings import check_settings
from mocap.body.settings import check_mass_and_height
from mocap.errors import MocapError


@dataclass(frozen=True)
class KineticsSettings:
    """Settings of `kinetics`.

    Args:
        mass: The body mass in kilograms. None takes the subject's, or else that which measured
            forces show. Without any, the results are in body weights.
        forces: The path of measured forces, as an OpenSim `.mot` or a C3D file with force plates.
            None estimates them from the motion.
        cutoff: The motion's low-pass filter in Hz. None is 6, or 15 with a run, or 20 with a jump.
        person: One person, such as "0", or None for everybody.

    Example:
        >>> settings = mocap.KineticsSettings(mass=59)
    """

    mass: float | None = None
    forces: str | None = None
    cutoff: float | None = None
    person: str | None = None

    def __post_init__(self) -> None:
        check_mass_and_height("kinetics", self.mass, None)
        is_valid = self.cutoff is None or 1 <= self.cutoff <= 100
        check_settings("kinetics", {"cutoff must be from 1 to 100 Hz": is_valid}, MocapError)
