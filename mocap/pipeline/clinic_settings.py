"""Settings of the clinician's page."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ClinicSettings:
    """Settings of `clinic`.

    Args:
        name: Who the page is about. None takes the study's subject, or else the folder's name.
        date: When the trials were recorded, as text. None leaves a line to write on.
        compare: A folder with the takes of another visit, or of a reference group.
        compare_name: What the page calls those. None takes the folder's name.
        person: Who is meant, such as "0", where several people move.

    Example:
        >>> settings = mocap.ClinicSettings(name="Ann", date="3 May 2026")
    """

    name: str | None = None
    date: str | None = None
    compare: str | None = None
    compare_name: str | None = None
    person: str | None = None
