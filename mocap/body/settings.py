"""Settings of the body's fit."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class FitSettings:
    """Settings of `fit`.

    Args:
        subject: The path of a `subject.toml`, whose body is used and not scaled again.

    Example:
        >>> settings = mocap.FitSettings(subject="ann/subject.toml")
    """

    subject: str | None = None
