"""The Jinja environment of the report and the clinician's page, which share their templates."""

from __future__ import annotations

from pathlib import Path

import jinja2

ASSETS = Path(__file__).parent / "assets"


def new_environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
