"""Runs the stages in an output folder, and only those that are missing or stale."""
