"""Settings of the OpenSim export."""

from __future__ import annotations

from dataclasses import dataclass

from mocap.body.settings import check_mass_and_height


@dataclass(frozen=True)
class KinematicsSettings:
    """Settings of `inverse_kinematics`.

    Args:
        mass: The body mass in kilograms. None takes the subject's; without one, the model
            keeps its body mass index, which is no measurement of the person.
        height: The standing height in metres. It scales what the keypoints do not measure, such
            as the segments' depth. None estimates it from the limbs.
        model: The path of an `.osim` file, or None for Rajagopal's model.
        person: One person, such as "0", or None for everybody.

    Example:
        >>> import mocap
        >>> settings = mocap.KinematicsSettings(mass=59, height=1.68)
    """

    mass: float | None = None
    height: float | None = None
    model: str | None = None
    person: str | None = None

    def __post_init__(self) -> None:
        check_mass_and_height("kinematics", self.mass, self.height)
