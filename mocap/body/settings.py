"""Settings of the body's fit, and of a subject."""

from __future__ import annotations

from dataclasses import dataclass

from mmdm.settings import check_settings
from mocap.errors import MocapError


def check_mass_and_height(what: str, mass: float | None, height: float | None) -> None:
    checks = {
        "mass must be from 1 to 500 kilograms": mass is None or 1 <= mass <= 500,
        "height must be from 0.3 to 3 metres": height is None or 0.3 <= height <= 3,
    }
    check_settings(what, checks, MocapError)


@dataclass(frozen=True)
class FitSettings:
    """Settings of `fit`.

    Args:
        subject: The path of a `subject.toml`, whose body is used and not scaled again.

    Example:
        >>> settings = mocap.FitSettings(subject="ann/subject.toml")
    """

    subject: str | None = None


@dataclass(frozen=True)
class SubjectSettings:
    """Settings of `subject`.

    Args:
        mass: The body mass in kilograms, if it is known.
        height: The standing height in metres. None estimates it from the limbs.
        person: Who is meant, such as "0". It is needed if there are several people.

    Example:
        >>> settings = mocap.SubjectSettings(mass=59, height=1.68)
    """

    mass: float | None = None
    height: float | None = None
    person: str | None = None

    def __post_init__(self) -> None:
        check_mass_and_height("subject", self.mass, self.height)
