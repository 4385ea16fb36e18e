"""The actions that the in-betweening model learns from labelled windows."""

from __future__ import annotations

UNSIDED = ("jump", "crouch", "sit down", "bow", "raise arms", "walk", "run")
SIDED = ("kick", "punch", "wave", "turn around")  # Each has a left and a right form.
LOCOMOTION = ("walk", "run")  # These may go on during another action.
LABELS = (*UNSIDED, *(f"{action} {side}" for action in SIDED for side in ("left", "right")))
